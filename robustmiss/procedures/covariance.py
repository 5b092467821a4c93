"""The name under which ``schema`` imports the fit of any family."""

from robustmiss.procedures.plain.fit import PlainFit

LeastSquaresFit = PlainFit
