"""Fieller's intervals for w_c, from refits that follow a fit's standard errors."""

from functools import partial

import numpy as np

from robustmiss.core.estimation.estimator import BatchEstimator
from robustmiss.core.estimation.least_squares import first_stage_strength
from robustmiss.core.inference.fieller import Fieller
from robustmiss.core.resampling.replication import Replication
from robustmiss.core.sample import Array
from robustmiss.procedures.plain.refits import under_each
from robustmiss.procedures.solution import GatedSolution

_STEP = 1e-4  # of the row weights, for a numerical derivative


def fieller_of(solution: GatedSolution, replication: Replication) -> Fieller:
    """Refit w_c and the first stage under each replicate. No gate is needed."""
    estimator = solution.estimator("conf_int(method='fieller')")
    basis, w_c = estimator.basis, solution.predictor.linear.w_c[0]
    mu = first_stage_strength(basis, basis.moments[None]).item()
    job = partial(_changes, estimator, w_c, mu or np.nan)
    own = estimator.sample.counts
    own = np.ones(len(estimator.sample)) if own is None else own
    gaps, imbalance, scales = [], np.zeros(len(own)), replication.scales
    with solution.problem.threads():
        for found, counts in under_each(
            replication, estimator, partial(_with_input, job)
        ):
            gaps.append(found)
            imbalance += scales[: len(found)] @ (counts - own)
            scales = scales[len(found) :]
        # Replicates that do not average to the sample, such as one half of each pair,
        # have a first-order effect on the sum that estimates the bias.
        step = _STEP / max(np.abs(imbalance / own).max(), 1)
        up, down = job(own + np.outer([step, -step], imbalance))
    return Fieller.from_refits(
        replication,
        w_c[: solution.predictor.listed],
        np.vstack(gaps),
        (up - down) / (2 * step),
    )


def _with_input(job: partial[Array], counts: Array) -> tuple[Array, Array]:
    return job(counts), counts


def _changes(estimator: BatchEstimator, w_c: Array, mu: float, counts: Array) -> Array:
    """Return the (B, d + 1) changes in N and mu, in units of the sample's ``mu``."""
    fit = estimator.fit_linear(counts)[0]
    ratio = first_stage_strength(estimator.basis, fit.moments)[:, None] / mu
    gaps = np.where(fit.unidentified, np.nan, fit.linear.w_c - w_c)
    gaps = gaps[:, : len(w_c) - estimator.sample.unlisted]
    return np.hstack([gaps * ratio, ratio - 1])
