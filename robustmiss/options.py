"""The types of arguments, and their checks."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, Literal, get_args

import numpy as np

from robustmiss.exceptions import ArgumentError
from robustmiss.wording import listing, suggest

Seed = int | np.random.Generator | np.random.SeedSequence | None

Family = Literal["gaussian", "binomial", "poisson", "gamma"]
TailRule = Literal["chebyshev", "quantile"]
TailSide = Literal["upper", "lower"]
MissingZ = Literal["drop", "adjust"]
Missing = Literal["drop", "raise"]
CovType = Literal[
    "HC0",
    "HC1",
    "HC2",
    "HC3",
    "cluster",
    "stratified",
    "HAC",
    "hac-panel",
    "hac-groupsum",
    "jackknife",
    "replicate",
]
LonelyPsu = Literal["fail", "adjust", "certainty", "average"]
PenaltyMethod = Literal["ridge", "lasso", "spice"]
RegressorMethod = Literal["plain", PenaltyMethod, "tuned"]
ClassifierMethod = Literal["plain", "tuned"]
Which = Literal[
    "optimistic", "conservative", "robust", "oracle", "available", "tail_prob"
]
TunedWhich = Literal["tuned", Which]
BlockScheme = Literal["moving", "circular", "stationary"]
SchemeName = Literal["pairs", "bayesian", "cluster", "rao-wu", BlockScheme]
IntervalMethod = Literal["percentile", "basic", "normal", "bca"]
WaldOrFieller = Literal["wald", "fieller"]
Rows = Literal["all", "inlier", "tail"]
Cover = Literal["overall", "tail"]
Alternative = Literal["two-sided", "larger", "smaller", "greater", "less"]


def choice(name: str, value: Any, literal: Any) -> Any:
    """Return the member of a ``Literal`` type that equals ``value``, ignoring case."""
    allowed: Sequence[str] = get_args(literal)
    for word in allowed:
        if isinstance(value, str) and value.lower() == word.lower():
            return word
    raise ArgumentError(
        f"{name} must be one of {listing(allowed, len(allowed))}, not {value!r}."
        + suggest(value, allowed)
    )


def count(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """Return ``value`` if it is an integer from ``least`` to ``most``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ArgumentError(
            f"{name} must be an integer of at least {least}, not {value!r}."
        )
    if int(value) > most:
        raise ArgumentError(f"{name} is over the limit of {most:,}. Use fewer.")
    return int(value)


def number(
    name: str, value: Any, low: float, high: float = math.inf, ends: str = "()"
) -> float:
    """Return ``value`` if it lies in the interval, whose brackets are ``ends``."""
    if isinstance(value, Real) and not isinstance(value, bool):
        real = float(value)
        above = real >= low if ends[0] == "[" else real > low
        below = real <= high if ends[1] == "]" else real < high
        if above and below:
            return real
    raise ArgumentError(
        f"{name} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}, "
        f"not {value!r}."
    )


def level(alpha: Any) -> float:
    """Return a significance level."""
    return number("alpha", alpha, 0, 1)


def digits(value: Any) -> int | None:
    """Return a summary's number of decimals, if one is given."""
    return None if value is None else count("digits", value, 0, 16)


def generator(rng: Any) -> np.random.Generator:
    """Return the generator for a seed, a generator or None."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ArgumentError(
            "rng must be a non-negative integer seed, a numpy.random.Generator or "
            f"None, not {rng!r}."
        ) from None


def flag(name: str, value: Any) -> bool:
    """Check an argument that is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ArgumentError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


class DefaultFolds(int):
    """A number of folds that the caller did not choose, and that may thus be lowered.

    It is an int, so that signatures show the number.
    """


TEN_FOLDS, FIVE_FOLDS = DefaultFolds(10), DefaultFolds(5)
