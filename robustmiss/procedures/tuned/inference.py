"""Intervals for a tuned fit: for its predictions, and its changes on held-out rows."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from robustmiss import diagnostics, limits, options
from robustmiss.core.estimation.decomposition import Decomposition
from robustmiss.core.estimation.estimator import BatchFit
from robustmiss.core.resampling.block_length import block_length
from robustmiss.core.sample import Array, Sample
from robustmiss.core.tuning.blends import FlexibleBlend, LinearBlend
from robustmiss.exceptions import ArgumentError
from robustmiss.options import CovType
from robustmiss.procedures import bootstrap
from robustmiss.procedures.bootstrap import Replicates
from robustmiss.procedures.fold_plan import expand_counts
from robustmiss.procedures.prediction_intervals import Intervals, PredictionErrors
from robustmiss.procedures.replicates import Job, event_flags
from robustmiss.procedures.scheme_choice import (
    BootstrapOptions,
    held_out_scheme,
    read_held_out,
)
from robustmiss.procedures.tuned.refits import half_sample_fits
from robustmiss.procedures.tuned.tuning import TunedFit

# For each kind of folds, the covariance type that assumes the same dependence of rows.
_COV_TYPE_OF_FOLDS: dict[str, CovType] = {
    "grouped": "cluster",
    "within groups": "cluster",
    "forward": "HAC",
}


class TunedIntervals(Intervals):
    """Intervals around a tuned predictor. Standard errors hold its shares fixed."""

    fit: TunedFit

    def out_of_fold(self, purpose: str) -> PredictionErrors:
        """Return the errors on the folds that the fit was tuned on."""
        return self.fit.out_of_fold(purpose).first

    @cached_property
    def _halves(self) -> list[tuple[BatchFit, FlexibleBlend]]:
        assert isinstance(self.fit.blend, FlexibleBlend)
        rows = self.fit.out_of_fold("get_prediction()")
        estimator = expand_counts(self.fit.solution.problem, "get_prediction()")[0]
        with self.fit.solution.problem.threads():
            return half_sample_fits(
                estimator, rows.units, rows.blocks, rows.parts, self.fit.blend
            )

    def variance(self, rows: Sample) -> Array:
        """Return the sampling variance of each prediction, on the scale of the link.

        For a linear fit it is x'Vx, with V the coefficients' covariance. For a flexible
        one it is the variance over refits on half samples.
        """
        x, loss = rows.x, self.fit.solution.predictor.loss
        if rows.absorbed is not None:  # it rests on the effect of the row's group
            return np.full(len(rows), np.nan)
        if isinstance(self.fit.blend, LinearBlend):
            return ((x @ self.fit.blend.cov) * x).sum(axis=1)
        # Refits that are all clipped to 0 or 1 would look certain.
        refits = np.array(
            [
                loss.link(blend.predict(fit.predictor, rows, clip=False))
                for fit, blend in self._halves
            ]
        )
        for values, (fit, _) in zip(refits, self._halves, strict=True):
            if fit.supports:  # this half lost a level, and cannot predict its rows
                values[fit.supports[0].excludes(x)] = np.nan
        return np.nanvar(refits, axis=0)


@dataclass(frozen=True, eq=False)
class _FixedJob(Job):
    """Resamples held-out rows without refitting, so their (m, n) losses are fixed."""

    sample: Sample
    losses: Array
    tail: Array

    @property
    def batch_size(self) -> int:
        return max(min(2**18 // self.schemes[0].drawn, 256), 1)

    def evaluate(self, counts: list[Array]) -> tuple[Array, Array]:
        batch = len(counts[0])
        found = Decomposition.from_losses(
            np.repeat(self.losses[:, None], batch, axis=1),
            np.broadcast_to(self.tail, counts[0].shape),
            self.sample.weigh(counts[0]),
        )
        events = event_flags({"no_test_tail": found.mass[:, 1] == 0})
        return np.hstack([found.mean_loss, found.change[:, 1:]]).reshape(
            batch, -1
        ), events


def bootstrap_held_out(fit: TunedFit, given: BootstrapOptions) -> Replicates:
    """Resample held-out rows, with every predictor and the tail region held fixed."""
    reps = options.count("reps", given.reps, 2, limits.MOST_REPS)
    rng = options.generator(given.rng)
    if given.data is None:
        raise ArgumentError(
            "The bootstrap of a tuned fit holds the predictor fixed, and resamples "
            "rows that it has not seen. Pass them as data=. Without such rows, "
            "summary_frame() has the changes out of fold and their standard errors."
        )
    solution = fit.solution
    predictor = solution.predictor
    held = read_held_out(solution.problem, given)
    sample = held.sample
    automatic = partial(block_length, predictor, sample, sample.row_weights())
    scheme = held_out_scheme(solution.problem, held, given, automatic)
    cov_type = fit.paper.sandwich.kind
    if cov_type in ("HC0", "HC1"):
        cov_type = _COV_TYPE_OF_FOLDS.get(fit.validation.folds.kind, cov_type)
    diagnostics.warn_of(diagnostics.on_scheme(cov_type, scheme.name, scheme.clusters))
    losses, tail = fit.losses(sample)
    diagnostics.warn_if_empty(solution.header, np.bincount(tail, minlength=2))
    job = _FixedJob([scheme], sample, losses, tail)
    names = bootstrap.decomposition_names(fit.predictors, predictor.loss)
    groups = {"params": [], **names}
    estimate = job.evaluate([scheme.own[None]])[0][0]
    record = bootstrap.replicate(
        job, reps, rng, given.workers, solution.header, groups, estimate, sample.size
    )
    return replace(record, cov_type=cov_type)
