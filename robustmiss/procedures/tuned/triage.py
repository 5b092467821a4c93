"""Learning which rows are worth measuring, and checking that out of fold."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from robustmiss import diagnostics, options
from robustmiss.core.estimation.estimator import BatchEstimator
from robustmiss.core.estimation.predictor import Predictor
from robustmiss.core.inference import gain_curve
from robustmiss.core.inference.gain_curve import FIFTH, GainCurve
from robustmiss.core.sample import Array, Sample
from robustmiss.core.tuning.ensemble import forest_size
from robustmiss.core.tuning.ranker import Ranker, gains
from robustmiss.data.stated_design import with_structure
from robustmiss.exceptions import ArgumentError, DataError
from robustmiss.options import Seed
from robustmiss.problem import Problem
from robustmiss.procedures import crossval
from robustmiss.procedures.fold_plan import (
    FoldDesign,
    FoldOptions,
    expand_counts,
    held_out_units,
)
from robustmiss.procedures.new_rows import read_rows, read_scored
from robustmiss.procedures.parallel import Workers
from robustmiss.procedures.plain.by_family import fit_within
from robustmiss.procedures.plain.fit import PlainFit
from robustmiss.procedures.tuned.refits import can_learn, on_each_fold

# The gate replaces the learners if its top fifth earns more in this share of resamples.
_GATE_WINS = 0.95


@dataclass(frozen=True, eq=False)
class Triage:
    """A ranking of rows, and how it did out of fold.

    Attributes
    ----------
    plain : PlainFit
        The optimistic predictor, the oracle and the gate.
    ranker : Ranker
    by_gate : bool
        Whether the gate ranked better than the learners, and so gives the scores.
    curve : GainCurve
    mean_loss : float
        The optimistic predictor's mean loss, out of fold.
    folds : FoldDesign
    """

    plain: PlainFit
    ranker: Ranker
    by_gate: bool
    curve: GainCurve
    mean_loss: float
    folds: FoldDesign

    def scores(self, sample: Sample) -> Array:
        """Return what measuring each row's z is expected to gain."""
        score = self.ranker.gate_scores if self.by_gate else self.ranker.scores
        return score(self.plain.solution.predictor, sample)


def fit_triage(
    problem: Problem, threshold: Any, folds: FoldOptions, rng: Seed, workers: Workers
) -> Triage:
    """Fit the ranking on all rows, and measure it and the gate on folds."""
    generator = options.generator(rng)
    y = problem.training("fit_triage()").sample.y
    if threshold is not None:
        threshold = options.number("threshold", threshold, -np.inf)
        if not y.min() < threshold < y.max():
            raise ArgumentError(
                f"threshold={threshold:g} is outside the range of the outcome "
                f"{problem.design.names('y')[0]!r}. Give a predicted value between "
                f"{y.min():g} and {y.max():g}."
            )
    plain = fit_within(problem, budget=0.0)  # only w_o and the oracle are used
    predictor = plain.solution.predictor
    z_weights = expand_counts(problem, "fit_triage()")[0].own_z_weights
    if problem.facts.df_resid <= problem.facts.q or not can_learn(predictor, z_weights):
        raise DataError(
            "fit_triage() needs at least 8 rows with z, and more rows than x and z "
            "have columns. Use more rows, or fewer features."
        )
    quiet = workers.without_forced_bar()
    plan, held = crossval.refit_on_folds(plain.solution, folds, generator, quiet)
    estimator = plan.estimator
    found = on_each_fold(
        partial(_scores_and_gains, threshold), plan, held, workers, "triage"
    )
    measured = held.z_weights > 0
    scores, gate, gain, expected = found[measured].T
    row_weights = (held.once * held.z_weights)[measured]
    units = plan.units[held.rows][measured]
    by_gate = False
    if threshold is None:
        own, of_gate = (
            gain_curve.earned_draws(s, gain, row_weights, units)[:, FIFTH]
            for s in (scores, gate)
        )
        by_gate = bool(np.mean(of_gate > own) > _GATE_WINS)
    trees = forest_size(len(z_weights))
    return Triage(
        plain=plain,
        ranker=Ranker.fit(
            estimator.basis, predictor, estimator.sample, z_weights, trees, threshold
        ),
        by_gate=by_gate,
        curve=gain_curve.trace(
            gate if by_gate else scores, gain, expected, row_weights, units
        ),
        mean_loss=float(np.average(held.losses[0, measured], weights=row_weights)),
        folds=plan.design,
    )


def _scores_and_gains(
    threshold: float | None,
    estimator: BatchEstimator,
    predictor: Predictor,
    z_weights: Array,
    trees: int,
    test: Sample,
) -> Array:
    """Return four columns: the learners' and the gate's scores, and both ``gains``."""
    scores = [np.zeros(len(test))] * 2
    if can_learn(predictor, z_weights):
        ranker = Ranker.fit(
            estimator.basis, predictor, estimator.sample, z_weights, trees, threshold
        )
        scores = [ranker.scores(predictor, test), ranker.gate_scores(predictor, test)]
    return np.column_stack([*scores, *gains(predictor, test, threshold)])


def score_rows(triage: Triage, data: Any) -> pd.Series:
    """Return a score for each input row; NaN, with a warning, where x is incomplete."""
    rows = read_rows(triage.plain.solution.problem, data, "x", "Scoring")
    scores = pd.Series(
        rows.spread(triage.scores(rows.sample)), rows.index, name="score"
    )
    diagnostics.warn_of(
        diagnostics.on_unscored(scores.index[scores.isna()], len(scores))
    )
    return scores


def select_rows(triage: Triage, data: Any, share: Any) -> Array:
    """Flag the top share of the rows that have a score. The earlier row wins a tie."""
    share = options.number("share", share, 0, 1, "[]")
    scores = score_rows(triage, data).to_numpy()
    count = int(share * np.isfinite(scores).sum() + 1e-9)
    chosen = np.zeros(len(scores), bool)
    # Equal rows must tie, though their place in a block can change the last digits.
    rounded = scores / (np.nanmax(scores, initial=0) or 1.0)
    chosen[np.argsort(-rounded.astype(np.float32), kind="stable")[:count]] = True
    return chosen


def curve_on(triage: Triage, data: Any) -> GainCurve:
    """Return the gain curve on held-out rows, or out of fold if ``data`` is None."""
    curve, solution = triage.curve, triage.plain.solution
    if data is not None:
        held = read_scored(solution.problem, data, "gain_curve()")
        held = with_structure(held, solution.problem.settings.sources)
        sample = held.sample
        rows, units = held_out_units(held, solution.predictor, "gain_curve()")
        gain, expected = gains(solution.predictor, sample, triage.ranker.threshold)
        row_weights = sample.row_weights() / sample.z_counts()
        scores = triage.scores(sample)
        curve = gain_curve.trace(
            scores[rows], gain[rows], expected[rows], row_weights[rows], units
        )
    diagnostics.warn_of(diagnostics.on_no_gain(curve))
    return curve
