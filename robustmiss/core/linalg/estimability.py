"""Which new rows the training rows determine a prediction for.

If the columns are collinear, a prediction is the same for every least-squares
solution only where the row obeys the same linear relations (it is "estimable").
Elsewhere it is an artefact of the pseudoinverse.
"""

from dataclasses import dataclass

import numpy as np

from robustmiss.core.linalg.basis import Basis, Whitening
from robustmiss.core.linalg.inverses import LOST
from robustmiss.core.linalg.row_blocks import blocks
from robustmiss.core.sample import Array

_SLACK = 1e-6  # in standard deviations


@dataclass(frozen=True, eq=False)
class Support:
    """The estimable rows: those with ``(row - centre) @ directions + offset == 0``.

    They also equal ``centre`` in the ``fixed`` columns, which were constant in
    training.
    """

    centre: Array
    fixed: Array
    directions: Array
    offset: Array
    tolerance: float

    def excludes(self, rows: Array) -> Array:
        """Flag the rows that are not estimable."""
        out = np.zeros(len(rows), bool)
        value = self.centre[self.fixed]
        slack = _SLACK * np.abs(value) + 1e-12
        for span in blocks(len(rows), self.fixed.sum() + len(self.offset)):
            out[span] = (np.abs(rows[span][:, self.fixed] - value) > slack).any(axis=1)
        for span in blocks(len(rows) if len(self.offset) else 0, len(self.centre)):
            violation = (rows[span] - self.centre) @ self.directions + self.offset
            out[span] |= (np.abs(violation) > self.tolerance).any(axis=1)
        return out


def training_support(basis: Basis, saturated: bool) -> dict[str, Support]:
    """Return the estimable rows of "x" and of "z".

    If x is ``saturated``, with as many columns as rows, almost no new row is estimable,
    so only its constant columns are checked.
    """
    d = len(basis.constant)
    return {
        "x": _support(basis.x, basis.factor[:, :d], basis.mean[:d], saturated),
        "z": _support(basis.z, basis.factor[:, d:-1], basis.mean[d:-1], False),
    }


def _support(
    whitened: Whitening, factor: Array, mean: Array, saturated: bool
) -> Support:
    """Find the constant columns and the linear relations of x, or of z."""
    fixed = np.isinf(whitened.scale)
    collinear = whitened.dependent & ~fixed
    null = np.zeros((len(mean), 0))
    if collinear.any() and not saturated:
        right = whitened.right[collinear]
        values, vectors = np.linalg.eigh(right @ right.T)  # a projection: 0 or 1
        null = np.zeros((len(mean), (values < 0.5).sum()))
        null[collinear] = vectors[:, values < 0.5]
    directions = null / whitened.scale[:, None]
    # The training rows themselves obey the relations only up to their rounding.
    rounding = np.linalg.norm(factor @ directions, axis=0).max(initial=0)
    offset = np.zeros(null.shape[1])
    return Support(mean, fixed, directions, offset, _SLACK + 100 * float(rounding))


def replicate_support(basis: Basis, moments: Array) -> tuple[Support, Array]:
    """Return the estimable rows of x in a resample, from its whitened moments.

    The second result flags which of the d coefficients the resample does not
    identify, such as that of a level with no row in it.
    """
    first = 0 if basis.centred else 1
    used = slice(first, 1 + basis.x.rank)
    values, vectors = np.linalg.eigh(moments[used, used])
    null = np.zeros((1 + basis.x.rank, (values < LOST).sum()))
    null[used] = vectors[:, values < LOST]
    to_user = basis.coefficient_map
    along_null = np.linalg.norm(to_user @ null, axis=1)
    unidentified = along_null > _SLACK * np.linalg.norm(to_user[:, used], axis=1)
    d = len(basis.constant)
    directions = basis.x.forward @ null[1:]
    support = Support(basis.mean[:d], np.zeros(d, bool), directions, null[0], _SLACK)
    return support, unidentified
