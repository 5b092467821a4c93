"""Finding the copies of a row, which give its outcome away to a flexible learner."""

import numpy as np

from robustmiss.core.resampling.folds import Folds
from robustmiss.core.sample import Array, Sample

_RARE = 0.05  # of the rows; a commoner value of y and z often recurs by chance


def _originals(sample: Sample) -> Array:
    """Return the position of each row's first copy anywhere; without one, its own.

    In a table of discrete variables, separate observations can be equal too. So rows
    count as copies only if all that share their x also share a rare value of y and z.
    Their x then gives the outcome away.
    """
    own = np.arange(len(sample))
    _, first, same_x = np.unique(sample.x_key(), return_index=True, return_inverse=True)
    outcomes = np.column_stack([sample.y, sample.z])
    differs = (outcomes != outcomes[first[same_x]]).any(axis=1)
    alike = (np.bincount(same_x) > 1) & (np.bincount(same_x, differs) == 0)
    if not alike.any():
        return own
    _, value, count = np.unique(
        outcomes, axis=0, return_inverse=True, return_counts=True
    )
    alike &= count[value.ravel()[first]] < _RARE * len(sample)
    return np.where(alike[same_x], first[same_x], own)


def first_copies(sample: Sample) -> Array:
    """Return the position of each row's first copy; without one, its own.

    Equal rows that follow one another count whatever their outcome, as that is how
    frequency weights are expanded.
    """
    differs = np.zeros(len(sample), bool)
    for values in sample.parts:
        differs[1:] |= (values[1:] != values[:-1]).any(axis=1)
    run_starts = np.maximum.accumulate(np.where(differs, np.arange(len(sample)), 0))
    return _originals(sample)[run_starts]


def copied(sample: Sample, folds: Folds) -> Array:
    """Flag the rows that some fold tests while it trains on a copy of them."""
    originals, found = _originals(sample), np.zeros(len(sample), bool)
    for fold in folds:
        trained_on = np.bincount(originals[fold.train], minlength=len(sample)) > 0
        found[fold.test] |= trained_on[originals[fold.test]]
    return found
