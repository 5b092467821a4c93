"""Ridge regression, with the penalty chosen by the errors on rows that are left out."""

from dataclasses import dataclass

import numpy as np

from robustmiss.core.sample import Array

_PENALTIES = np.logspace(-2.5, 2.5, 21)


@dataclass(frozen=True, eq=False)
class Smooth:
    """A fitted function, its penalty, and each row's error when it is left out."""

    coef: Array
    penalty: float
    left_out: Array


class _Solver:
    """Solves (gram + penalty I) coef = sums, for all the penalties at once."""

    def __init__(self, gram: Array) -> None:
        values, self.axes = np.linalg.eigh(gram)
        self.shrink = 1 / (np.maximum(values, 0)[:, None] + _PENALTIES)

    def coef(self, sums: Array) -> Array:
        return self.axes @ ((sums @ self.axes)[:, None] * self.shrink)


class Ridge:
    """Weighted ridge regressions on one design.

    The rows are left out one at a time, or by their ``blocks``. Where rows depend on
    each other, one that is left out alone is predicted by its neighbours. That would
    choose a penalty that is too small for a new cluster or a new time.
    """

    def __init__(
        self, design: Array, row_weights: Array, blocks: Array | None = None
    ) -> None:
        self.design = design
        self.row_weights = row_weights
        scaled = design * np.sqrt(row_weights)[:, None]
        self._without: list[tuple[Array, _Solver]] = []
        if blocks is not None and np.ptp(blocks) > 0:
            own = [np.flatnonzero(blocks == block) for block in np.unique(blocks)]
            grams = [part.T @ part for part in (scaled[rows] for rows in own)]
            whole = np.sum(grams, axis=0)
            self._whole = _Solver(whole)
            for rows, gram in zip(own, grams, strict=True):
                self._without.append((rows, _Solver(whole - gram)))
        else:
            self._whole = solver = _Solver(scaled.T @ scaled)
            # The leverages are most of the work, and single precision is enough.
            rotated = scaled.astype(np.float32) @ solver.axes.astype(np.float32)
            squares = np.square(rotated, out=rotated)
            self._free = np.maximum(
                1 - squares @ solver.shrink.astype(np.float32), 1e-4
            )

    def fit(self, target: Array) -> Smooth:
        """Choose the penalty by the weighted squares of the left-out errors."""
        weighted = self.row_weights * target
        sums = weighted @ self.design
        coef = self._whole.coef(sums)
        if self._without:
            left_out = np.empty((len(target), len(_PENALTIES)))
            for rows, solver in self._without:
                part = self.design[rows]
                fitted = part @ solver.coef(sums - weighted[rows] @ part)
                left_out[rows] = target[rows, None] - fitted
        else:  # a row's error without it is its residual / (1 - its leverage)
            left_out = (target[:, None] - self.design @ coef) / self._free
        best = int((self.row_weights @ left_out**2).argmin())
        return Smooth(coef[:, best], _PENALTIES[best], left_out[:, best])
