"""Finding the held-out rows of which a fold's training rows hold a copy."""

import numpy as np

from robustmiss.core.resampling.folds import Folds
from robustmiss.core.sample import Array, Sample

_RARE = 0.05  # of the rows; a commoner value of y and z often recurs by chance


def copied(sample: Sample, folds: Folds) -> Array:
    """Flag the rows that some fold tests while it trains on a copy of them.

    In a table of discrete variables, separate observations can be equal too. So rows
    count as copies only if all that share their x also share a rare value of y and z.
    Their x then gives the outcome away.
    """
    found = np.zeros(len(sample), bool)
    _, first, same_x = np.unique(sample.x_key(), return_index=True, return_inverse=True)
    outcomes = np.column_stack([sample.y, sample.z])
    differs = (outcomes != outcomes[first[same_x]]).any(axis=1)
    alike = (np.bincount(same_x) > 1) & (np.bincount(same_x, differs) == 0)
    if not alike.any():
        return found
    _, value, count = np.unique(
        outcomes, axis=0, return_inverse=True, return_counts=True
    )
    alike &= count[value.ravel()[first]] < _RARE * len(sample)
    for fold in folds:
        trained_on = np.bincount(same_x[fold.train], minlength=len(first)) > 0
        found[fold.test] |= (alike & trained_on)[same_x[fold.test]]
    return found
