"""Errors and warnings, under one base class each."""

import inspect
import warnings


class RobustMissError(ValueError):
    """Base class of every error that robustmiss raises on purpose."""


class ArgumentError(RobustMissError):
    """An option has a value that it cannot take."""


class FormulaError(RobustMissError):
    """The formula cannot be read or evaluated."""


class DataError(RobustMissError):
    """The data cannot be used as they are."""


class DataRemovedError(RobustMissError):
    """The training rows are needed, but the results do not hold them."""


class NoCoefficientsError(ArgumentError, AttributeError):
    """Coefficients were asked of a predictor that does not have them."""


class StorageError(RobustMissError):
    """Results cannot be written to a file or read from one."""


class MissingExtraError(RobustMissError, ImportError):
    """An optional dependency is not installed."""

    @classmethod
    def for_extra(cls, feature: str, package: str, extra: str) -> "MissingExtraError":
        """Build the error that names the install command of an extra."""
        return cls(
            f"{feature} needs {package}. Run `pip install {package}`, or "
            f'`pip install ".[{extra}]"` in a checkout to get robustmiss[{extra}].'
        )


class RobustMissWarning(UserWarning):
    """Base class of every warning that robustmiss gives."""


class TailWarning(RobustMissWarning):
    """The tail region, or the rest, holds no row, or its edge falls on tied rows."""


class RankWarning(RobustMissWarning):
    """Columns are collinear, or too few or too many for the method."""


class SpecificationWarning(RobustMissWarning):
    """The model fits, but is probably not what was meant."""


class ConvergenceWarning(RobustMissWarning):
    """A solver stopped before it reached the optimum."""


class InferenceWarning(RobustMissWarning):
    """A standard error or an interval is missing or unreliable."""


class ExtrapolationWarning(RobustMissWarning):
    """The robust correction of some new rows is far beyond any seen in training."""


def warn(message: str, category: type[RobustMissWarning]) -> None:
    """Give a warning that points at the first caller outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("robustmiss", "functools"):
            break
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
