"""The sizes past which a job is refused at once. docs/limits.rst states them."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from robustmiss.exceptions import DataError, RobustMissError

MOST_CHARACTERS = 2_000_000
MOST_OPERATORS = 50_000
MOST_TERMS = 200_000
MOST_LEVELS = 20_000
ABSORB = "Least squares can fit an intercept for each of very many groups, by absorb=."
MOST_REPS = 50_000_000
MOST_FOLDS = 1_000_000
MOST_FOLD_ROWS = 1_000_000_000  # folds times rows, for more than FEW_FOLDS
FEW_FOLDS = 100
LARGEST_VALUE = 1e150  # beyond it squares overflow; below its inverse they underflow

_ALWAYS_FITS = 2**28  # bytes; a job this small is never refused


def _memory() -> float:
    """Return the bytes that this process could ever hold, as far as it can tell."""
    if sys.platform == "win32":
        return float("inf")
    import resource

    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return physical if cap == resource.RLIM_INFINITY else min(physical, cap)


def require_memory(
    numbers: float, job: str, fix: str, error: type[RobustMissError] = DataError
) -> None:
    """Refuse a job that must hold more floats at once than there is memory for."""
    needed = 8 * numbers
    if needed > _ALWAYS_FITS and needed > _memory():
        size = f"{needed / 1e9:,.1f}" if needed < 1e18 else "a billion"
        raise error(
            f"{job} needs at least {size} GB of memory, and this process can have "
            f"{_memory() / 1e9:,.1f} GB. {fix}"
        )


@contextmanager
def within_memory(job: str) -> Iterator[None]:
    """Turn a MemoryError into a DataError that names the job."""
    try:
        yield
    except MemoryError:
        raise DataError(
            f"{job} ran out of memory. Use fewer columns or rows."
        ) from None
