"""The exact lasso path under linear constraints, and SPICE as a point on it.

The problem is ``min |y - Xw|^2 / 2 + lam |w|_1`` subject to ``Cw = c``. With the
multipliers as extra, unpenalised unknowns, the optimum solves one symmetric system
on the active set, and is linear in ``lam`` until that set changes. Following it
stays exact where the fit interpolates, which is where coordinate descent stalls.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from robustmiss.core.sample import Array

_STEPS_PER_COLUMN = 40
_COLLINEAR = 1e-10
_END = 1e-11


@dataclass(frozen=True)
class _Segment:
    """A linear piece of the path, which runs down to lam = ``low``.

    On it the ``active`` unknowns are ``origin - lam * slope``, and the others are 0.
    """

    low: float
    active: Array
    signs: Array
    origin: Array
    slope: Array


class LassoPath:
    """The path of one problem. The columns of ``x`` have at most unit length.

    ``rows`` is C, of full row rank q, and ``values`` is c. The unknowns are the q
    multipliers and then w. A ``level`` is a value of lam, with y scaled to unit length.
    """

    def __init__(
        self, x: Array, y: Array, rows: Array | None = None, values: Array | None = None
    ) -> None:
        self.x = np.asfortranarray(x)
        self.unit = float(np.linalg.norm(y)) or 1.0
        self.y = y / self.unit
        self.rows = np.zeros((0, x.shape[1])) if rows is None else rows
        self.q = len(self.rows)
        values = np.zeros(0) if values is None else values / self.unit
        self.target = np.concatenate([values, self.y @ x])
        # Penalties that differ in the tenth digit break ties, so that the active
        # set changes by one column at a time.
        jitter = np.random.default_rng(0).random(x.shape[1])
        self.penalty = np.concatenate([np.zeros(self.q), 1 + 1e-10 * jitter])

    def lasso(self, alphas: Array) -> tuple[Array, bool]:
        """Return w at each of the decreasing penalties, and if the last is optimal."""
        out = np.zeros((len(alphas), self.x.shape[1]))
        levels = alphas / self.unit
        done = 0
        for segment in self._segments():
            while done < len(levels) and levels[done] >= segment.low:
                out[done] = self._point(segment, levels[done])[self.q :] * self.unit
                done += 1
            if done == len(levels):
                break
        out[done:], optimal = self._finish(segment, max(levels[-1], segment.low))
        return out, optimal and done == len(levels)

    def spice(self, n: float) -> tuple[Array, bool]:
        """Minimise ``|y - Xw| + |w|_1 / sqrt(n)``; return w and whether it is optimal.

        This is the lasso at lam = |y - Xw| / sqrt(n). On a segment, |y - Xw|^2 is its
        value at lam = 0 plus lam^2 signs'slope, which gives lam in closed form.
        """
        for segment in self._segments():
            residual = self.y - self.x @ self._point(segment, 0.0)[self.q :]
            divisor = n - segment.signs @ segment.slope
            level = (
                float(np.sqrt(residual @ residual / divisor)) if divisor > 0 else 0.0
            )
            if level >= segment.low:
                return self._finish(segment, level)
        return self._finish(segment, segment.low)[0], False

    def _point(self, segment: _Segment, level: float) -> Array:
        point = np.zeros(len(self.target))
        point[segment.active] = segment.origin - level * segment.slope
        return point

    def _finish(self, segment: _Segment, level: float) -> tuple[Array, bool]:
        """Return w, and whether it meets the Karush-Kuhn-Tucker conditions."""
        point = self._point(segment, level)
        multipliers = point[: self.q]
        w = point[self.q :]
        gradient = (self.y - self.x @ w) @ self.x - multipliers @ self.rows
        nonzero = np.abs(w) > 1e-9
        gap = np.where(
            nonzero, np.abs(gradient - level * np.sign(w)), np.abs(gradient) - level
        )
        violation = np.abs(self.rows @ w - self.target[: self.q])
        optimal = gap.max() < 1e-6 * level + 1e-9 and violation.max(initial=0) < 1e-8
        return w * self.unit, bool(optimal)

    def _row(self, unknown: int) -> Array:
        """Return one row of the symmetric matrix [[0, C], [C', X'X]]."""
        if unknown < self.q:
            return np.concatenate([np.zeros(self.q), self.rows[unknown]])
        column = unknown - self.q
        return np.concatenate([self.rows[:, column], self.x[:, column] @ self.x])

    def _start(self) -> tuple[list[int], list[float]]:
        """Return the active set and signs at lam = inf: min |w|_1 with Cw = c."""
        q = self.q
        penalty = self.penalty[self.q :]
        if q == 0:
            return [], []
        if q == 1:
            best = int(np.argmax(np.abs(self.rows[0]) / penalty))
            sign = np.copysign(penalty[best], self.rows[0, best] * self.target[0])
            return [0, 1 + best], [0.0, float(sign)]
        from scipy.optimize import linprog

        found = linprog(
            np.tile(penalty, 2),
            A_eq=np.hstack([self.rows, -self.rows]),
            b_eq=self.target[:q],
            method="highs-ds",
        )
        w = np.abs(np.subtract(*found.x.reshape(2, -1)))
        dual = found.eqlin.marginals @ self.rows
        columns: list[int] = []
        for column in np.lexsort((-np.abs(dual), -w)):
            if np.linalg.matrix_rank(self.rows[:, [*columns, column]]) > len(columns):
                columns.append(int(column))
                if len(columns) == q:
                    break
        signs = np.copysign(penalty[columns], dual[columns])
        return [*range(q), *(q + c for c in columns)], [0.0] * q + list(signs)

    def _segments(self) -> Iterator[_Segment]:
        """Yield the pieces as lam falls. Between two, one column enters or leaves."""
        active, signs = self._start()
        most = self.q + min(self.x.shape)
        active_rows = np.empty((most, len(self.target)))
        for index, unknown in enumerate(active):
            active_rows[index] = self._row(unknown)
        system = active_rows[: len(active), active]
        inverse = np.linalg.inv(system)
        free = np.ones(len(self.target), bool)
        free[active] = False
        collinear: list[int] = []
        level = np.inf
        for _ in range(_STEPS_PER_COLUMN * most + 1):
            k = len(active)
            sides = np.array([self.target[active], signs])
            solution = sides @ inverse
            solution += (sides - solution @ system) @ inverse
            origin, slope = solution
            at_zero, rate = solution @ active_rows[:k]
            at_zero = self.target - at_zero
            with np.errstate(divide="ignore", invalid="ignore"):
                # The gradient is at_zero + lam * rate. A column enters when that
                # reaches lam in size, and leaves when its coefficient reaches 0.
                divisor = self.penalty - np.sign(at_zero) * rate
                enters = np.where(free & (divisor > 0), np.abs(at_zero) / divisor, 0.0)
                leaves = np.where(sides[1] * slope < 0, origin / slope, 0.0)
            entering = enters.max() if k < most else 0.0
            leaving = leaves.max() if k > 2 * self.q else 0.0
            level = min(level, max(entering, leaving))
            level = level if level > _END else 0.0
            yield _Segment(level, np.array(active, int), sides[1], origin, slope)
            if level == 0:
                return
            if leaving >= entering:
                index = int(leaves.argmax())
                free[[active[index], *collinear]] = True
                collinear.clear()
                inverse -= np.outer(
                    inverse[index], inverse[index] / inverse[index, index]
                )
                active_rows[index] = active_rows[k - 1]
                active[index] = active[-1]
                signs[index] = signs[-1]
                del active[-1], signs[-1]
                system = _without(system, index)
                inverse = _without(inverse, index)
                continue
            unknown = int(enters.argmax())
            free[unknown] = False
            row = self._row(unknown)
            border = row[active]
            solved = inverse @ border
            solved += inverse @ (border - system @ solved)
            pivot = row[unknown] - border @ solved
            if pivot < _COLLINEAR:
                collinear.append(unknown)
                continue
            inverse += np.outer(solved, solved / pivot)
            inverse = _bordered(inverse, -solved / pivot, 1 / pivot)
            system = _bordered(system, border, row[unknown])
            active_rows[k] = row
            active.append(unknown)
            signs.append(float(np.copysign(self.penalty[unknown], at_zero[unknown])))


def _bordered(matrix: Array, border: Array, corner: float) -> Array:
    out = np.empty((len(matrix) + 1,) * 2)
    out[:-1, :-1] = matrix
    out[-1, -1] = corner
    out[-1, :-1] = out[:-1, -1] = border
    return out


def _without(matrix: Array, index: int) -> Array:
    """Delete row and column ``index``, by moving the last ones there."""
    matrix[index] = matrix[-1]
    matrix[:, index] = matrix[:, -1]
    return matrix[:-1, :-1]
