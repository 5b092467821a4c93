"""Finding the estimates and predictions whose error a design's units cannot measure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from robustmiss.core.estimation.estimator import BatchEstimator, basis_of
from robustmiss.core.inference import blind_spots
from robustmiss.core.inference.blind_spots import BlindSpots
from robustmiss.core.linalg.basis import Basis
from robustmiss.core.row_structure import RowStructure, n_codes
from robustmiss.core.sample import Array
from robustmiss.procedures.solution import Solution


@dataclass(frozen=True, eq=False)
class Unmeasured:
    """The blind spots of the regression on x and of the oracle, for each clustering.

    The lists are empty where there are none.
    """

    basis: Basis
    of_x: Sequence[BlindSpots] = ()
    of_oracle: Sequence[BlindSpots] = ()

    @classmethod
    def find(
        cls, estimator: BatchEstimator, clusterings: Sequence[Array]
    ) -> "Unmeasured":
        """Search rows in memory, for each way of dividing them into units."""
        sample, basis = estimator.sample, estimator.basis
        products = []
        for units in clusterings:
            marks = np.random.default_rng(0).random(n_codes(units))[units]
            with_z = estimator.own_z_weights
            if blind_spots.rules_out(
                blind_spots.products_of_halves(sample, basis, with_z, marks)
            ):
                continue
            on_x = oracle = blind_spots.marked_products(sample, basis, with_z, marks)
            if sample.measured is not None:
                on_x = blind_spots.marked_products(
                    sample, basis, sample.row_weights(), marks
                )
            products.append((on_x, oracle, sample.size / n_codes(units)))
        return cls.from_products(basis, products)

    @classmethod
    def from_products(
        cls, basis: Basis, products: Sequence[tuple[Array, Array, float]]
    ) -> "Unmeasured":
        """Build it from both regressions' ``marked_products``, and a unit's size."""
        k = basis.centred + basis.x.rank
        of_x = [BlindSpots.find(on_x, k, size) for on_x, _, size in products]
        of_oracle = [
            BlindSpots.find(sums, k + basis.z.rank, size) for _, sums, size in products
        ]
        return cls(basis, of_x, of_oracle)

    def estimates(self, solution: Solution) -> Array:
        """Flag ``Problem.estimate_names``: the parameters, and the oracle's of z."""
        basis, predictor = self.basis, solution.predictor
        to_user = basis.coefficient_map[: predictor.listed, 0 if basis.centred else 1 :]
        on_x = _affected(self.of_x, to_user)
        of_z = np.pad(basis.z.forward, ((0, 0), (to_user.shape[1], 0)))
        on_z = _affected(self.of_oracle, of_z) & (not solution.problem.facts.z_in_x)
        # If one unit determines every direction, no other has a row in use.
        alone = any(not spots.seen.size for spots in self.of_x)
        robust = on_x | (on_z.any() and predictor.constrained)
        return np.hstack([on_x, robust, [alone] * len(predictor.scalars), on_z]).astype(
            bool
        )

    def predictions(self, x: Array) -> Array:
        """Flag the rows of x whose prediction has an error that cannot be measured."""
        if not self.of_x:
            return np.zeros(len(x), bool)
        return _affected(self.of_x, self.basis.regressors(x))


def across_absorbed_groups(solution: Solution, clusterings: Sequence[Array]) -> Array:
    """Flag the estimates that one unit determines, of units that cross absorbed groups.

    A period's dummy moves the fit in that period alone. Less each firm's mean it does
    not, so the columns are searched as they were given.
    """
    problem = solution.problem
    estimator, absorbed = (
        solution.estimator("Analytic inference"),
        problem.design.absorbed,
    )
    sample = estimator.sample
    assert absorbed is not None and sample.absorbed is not None
    crossing = [way for way in clusterings if RowStructure(way).splits(sample.absorbed)]
    if not crossing or problem.facts.df_resid <= 0:
        return np.zeros(len(problem.estimate_names), bool)
    x = np.hstack([absorbed.raw_x(sample), sample.x[:, absorbed.slopes :]])
    sample = replace(sample, x=x)
    raw = replace(estimator, sample=sample, basis=basis_of(sample))
    return Unmeasured.find(raw, crossing).estimates(solution)


def _affected(spots: Sequence[BlindSpots], functions: Array) -> Array:
    flags = np.zeros(len(functions), bool)
    for each in spots:
        flags |= each.affect(functions)
    return flags
