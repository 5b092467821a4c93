"""Each row's influence on the three GLMs, with lambda and the tail region held fixed.

A GLM with row weights k solves E k a s = 0, where a is a row's regressors and s its
score. With c the curvature, a row's influence is (E k c aa')^-1 k a s. Where z was
measured in some rows only, k has a factor R / pi. If a logit on g estimated pi, the
influence has a second term, (d E k a s / d gamma) times that on the logit's gamma.
"""

from dataclasses import dataclass

import numpy as np

from robustmiss.core.estimation.glm import GlmEstimator
from robustmiss.core.estimation.glm_newton import Coefficients, Glm
from robustmiss.core.inference.influence_values import InfluenceValues
from robustmiss.core.linalg.inverses import LOST, pseudoinverse
from robustmiss.core.sample import Array, Sample


@dataclass(frozen=True, eq=False)
class _Equation:
    """One GLM's (k, n) regressors, its rows' k s and k c, and (E k c aa')^-1."""

    columns: Array
    score: Array
    curvature: Array
    bread: Array
    through_chances: Array | None


class GlmInfluence(InfluenceValues):
    """The columns are w_o and w_t in whitened coordinates, and the oracle's of v."""

    def __init__(self, estimator: GlmEstimator) -> None:
        self.sample, self.basis = sample, basis = estimator.sample, estimator.basis
        self.size = sample.size
        # Sandwiches apply the frequency weights themselves.
        self.counts = np.ones(len(sample)) if sample.counts is None else sample.counts
        self.chances = None
        if sample.measured is not None and sample.z_prob is None:
            self.chances = estimator.chances
        fits, own = estimator.own_fits, sample.row_weights()
        on_x = estimator.glm(with_z=False)
        extra = estimator.tail_weight * estimator.own_tail_weights
        self.equations = [
            self._equation(on_x, fits.optimistic, own, 0 * own),
            self._equation(on_x, fits.weighted, own, extra),
            self._equation(
                estimator.glm(with_z=True),
                fits.oracle,
                0 * own,
                estimator.own_z_weights,
            ),
        ]
        k = len(on_x.columns)
        self.widths = [k, k, basis.z.rank]  # the last coefficients of each equation
        self.width = sum(self.widths)
        self.oracle_columns = slice(2 * k, self.width)
        self.blocks = {
            "w_o": slice(k),
            "w_t": slice(k, 2 * k),
            "the oracle": self.oracle_columns,
        }
        self.to_user = estimator.to_user[: len(basis.constant), :k]

    def _equation(
        self, glm: Glm, fit: Coefficients, plain: Array, needing_z: Array
    ) -> _Equation:
        """Differentiate a GLM whose weights are ``plain + needing_z``."""
        # Separated rows have no part in the coefficients that are determined.
        finite = ~fit.undetermined(glm.columns.T)[0]
        plain, needing_z = plain * finite, needing_z * finite
        row_weights, size = plain + needing_z, self.sample.size
        score, curvature = glm.loss.derivatives(
            glm.y, glm.loss.mean(glm.eta(fit.values)[0])
        )
        hessian = glm.products((row_weights * curvature)[None])[0]
        scale = hessian.diagonal().max() or 1.0
        bread = pseudoinverse(hessian / scale, LOST / 1000) * size / scale
        through_chances = None
        if self.chances is not None:
            known, chance = self.chances.known, self.chances.chance
            information = size * self.chances.information(
                self.sample.row_weights() / size
            )
            derivative = (glm.columns * (needing_z * score * (1 - chance))) @ known
            through_chances = -np.linalg.solve(information, derivative.T)
        each = row_weights / self.counts
        return _Equation(
            glm.columns, each * score, each * curvature, bread, through_chances
        )

    def __call__(self, span: slice | Array) -> Array:
        """Return the influence values of some rows."""
        values = []
        for equation, width in zip(self.equations, self.widths, strict=True):
            terms = (equation.columns[:, span] * equation.score[span]).T
            if self.chances is not None:
                surprise = self.chances.measured[span] - self.chances.chance[span]
                if self.sample.weights is not None:
                    surprise *= self.sample.weights[span]
                known = self.chances.known[span]
                terms += surprise[:, None] * (known @ equation.through_chances)
            values.append(terms @ equation.bread[:, -width:])
        return np.hstack(values)

    def leverages(self, span: slice) -> Array:
        """Return k c a' (sum k c aa')^-1 a, in the GLM behind each column."""
        found = [
            (e.bread @ e.columns[:, span] * e.columns[:, span]).sum(axis=0)
            * e.curvature[span]
            for e in self.equations
        ]
        return np.repeat(found, self.widths, axis=0).T / self.sample.size

    def params_jacobian(self) -> Array:
        """Return the derivative of w_o and w_t in the estimates."""
        both = np.kron(np.eye(2), self.to_user)
        return np.pad(both, ((0, 0), (0, self.basis.z.rank)))

    def prediction_jacobian(self, rows: Sample, which: str) -> Array:
        """Return the derivative of w_o'x or w_t'x in the estimates."""
        of_w_o, of_w_t = np.split(self.params_jacobian(), 2)
        return rows.x @ (of_w_o if which == "optimistic" else of_w_t)


class OracleInfluence(GlmInfluence):
    """The influence on all coefficients of the oracle, for its predictions."""

    def __init__(self, estimator: GlmEstimator) -> None:
        super().__init__(estimator)
        self.equations = self.equations[-1:]
        self.widths = [len(self.equations[0].columns)]
        self.width = self.widths[0]
        self.oracle_columns = slice(self.width)
        self.blocks = {"the oracle": self.oracle_columns}

    def prediction_jacobian(self, rows: Sample, which: str) -> Array:
        """Return the rows' regressors."""
        return self.basis.regressors(rows.x, rows.z)
