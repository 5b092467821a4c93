"""Learning which rows are worth measuring, and checking that out of fold."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from robustmiss import diagnostics, options
from robustmiss.core.estimation.estimator import BatchEstimator
from robustmiss.core.estimation.predictor import Predictor
from robustmiss.core.inference import gain_curve
from robustmiss.core.inference.gain_curve import (
    FIFTH,
    SHARES,
    Decisions,
    GainCurve,
    NetBenefit,
    top_share,
    typical_change,
)
from robustmiss.core.inference.units import Units
from robustmiss.core.sample import Array, Sample
from robustmiss.core.tuning.ensemble import forest_size
from robustmiss.core.tuning.ranker import Ranker, gains
from robustmiss.data.dataset import Dataset
from robustmiss.diagnostics.triage import on_empty_selection, on_one_outcome
from robustmiss.exceptions import ArgumentError, DataError, DataRemovedError
from robustmiss.options import Seed
from robustmiss.problem import Problem
from robustmiss.procedures import crossval, point_predictions
from robustmiss.procedures.fitting import Fit
from robustmiss.procedures.fold_plan import (
    FoldDesign,
    FoldOptions,
    expand_counts,
    held_out_units,
)
from robustmiss.procedures.new_rows import (
    Dependence,
    only_x,
    read_rows,
    read_scored,
    units_of,
    with_training_design,
)
from robustmiss.procedures.parallel import Workers
from robustmiss.procedures.plain.by_family import fit_within
from robustmiss.procedures.plain.fit import PlainFit
from robustmiss.procedures.tuned.refits import can_learn, check_copies, on_each_fold

# The gate replaces the learners if its top fifth earns more in this share of resamples.
_GATE_WINS = 0.95
# A triage keeps the cutoffs of these shares, which a file can hold without its rows.
_CUTOFF_SHARES = np.linspace(0, 1, 1001)


@dataclass(frozen=True, eq=False)
class FoldRisks:
    """Each training row's outcome, risks and score, each time that it was held out.

    ``before`` and ``after`` are the optimistic predictor's and the oracle's risks.
    ``row_weights`` and ``z_weights`` are as in ``RiskRows``, and so are ``counts``.
    """

    y: Array
    before: Array
    after: Array
    scores: Array
    row_weights: Array
    z_weights: Array
    counts: Array
    units: Units

    def decisions(self, threshold: float, share: float) -> Decisions:
        """Measure ``share`` of the weight of all rows, and keep those that have z."""
        nearest, chosen = (
            top_share(values, self.row_weights, share)
            for values in (-np.abs(self.before - threshold), self.scores)
        )
        rows = np.flatnonzero(self.z_weights)
        per_row = (self.y, self.before, self.after, nearest, chosen)
        y, before, after, nearest, chosen = (values[rows] for values in per_row)
        weights, counts, units = (
            self.z_weights[rows],
            self.counts[rows],
            self.units.take(rows),
        )
        return Decisions(y, before, after, nearest, chosen, weights, counts, units)


@dataclass(frozen=True, eq=False)
class _OptimisticFit(Fit):
    """A fit that predicts rows without z by the optimistic predictor."""

    own: ClassVar[str] = "optimistic"

    @property
    def log_smearing(self) -> float:
        return self.solution.log_smearing[self.own]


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
    dependence, groups
        How the folds took the rows to depend, and the name of the column in
        ``fit_triage(groups=)``, if any. Intervals on held-out rows follow them.
    cutoffs : array or None
        The scores that 0%, 0.1%, ..., 100% of the rows exceed, out of fold.
    benefit : NetBenefit or None
        Out of fold, with a fifth of the rows measured. It needs a threshold and an
        outcome of 0 or 1. Like ``cutoffs``, it is None in a file before version 5.
    rows : FoldRisks or None
        What gives the net benefit at other shares; None after ``remove_data=True``.
    cautions : sequence of str
        Warnings that the folds gave of these figures, for a summary to repeat.
    """

    plain: PlainFit
    ranker: Ranker
    by_gate: bool
    curve: GainCurve
    mean_loss: float
    folds: FoldDesign
    dependence: Dependence
    groups: str | None
    cutoffs: Array | None
    benefit: NetBenefit | None
    rows: FoldRisks | None
    cautions: Sequence[str]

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
    lost = crossval.undetermined_rows(plan, held)
    cautions = [
        *check_copies(plan, held),
        *diagnostics.notes_on_lost_levels(lost, plain.solution.header),
    ]
    estimator, counts = plan.estimator.for_learners(np.ones(len(z_weights)))
    found = on_each_fold(
        partial(_scores_and_gains, threshold), plan, held, workers, "triage"
    )
    measured = held.z_weights > 0
    scores, gate, gain, expected = found[measured].T
    row_weights = (held.once * held.z_weights)[measured]
    units = plan.units[held.rows][measured]
    by_gate, unseen = False, 0.0
    if threshold is None:
        own, of_gate = (
            gain_curve.earned_draws(s, gain, row_weights, units)[:, FIFTH]
            for s in (scores, gate)
        )
        by_gate = bool(np.mean(of_gate > own) > _GATE_WINS)
    else:
        unseen = typical_change(gain, row_weights, held.once[measured], units)
    trees = forest_size(len(z_weights))
    every_score = found[:, 1 if by_gate else 0]
    every_weight = held.once * estimator.sample.row_weights()[held.rows]
    rows = benefit = None
    if threshold is not None and problem.facts.binary:
        y = estimator.sample.y[held.rows]
        rows = FoldRisks(
            y=y,
            before=y - held.errors[0],
            after=y - held.errors[-1],
            scores=every_score,
            row_weights=every_weight,
            z_weights=held.once * held.z_weights,
            counts=held.once,
            units=crossval.units_out_of_fold(plain.solution, plan, held),
        )
        benefit = rows.decisions(threshold, SHARES[FIFTH]).net_benefit(threshold)
    dependence, groups = _dependence(plain, folds)
    return Triage(
        plain=plain,
        ranker=Ranker.fit(
            estimator.basis,
            predictor,
            estimator.sample,
            counts * z_weights,
            trees,
            threshold,
        ),
        by_gate=by_gate,
        curve=gain_curve.trace(
            gate if by_gate else scores, gain, expected, row_weights, units, unseen
        ),
        mean_loss=float(np.average(held.losses[0, measured], weights=row_weights)),
        folds=plan.design,
        dependence=dependence,
        groups=groups,
        cutoffs=_cutoffs(every_score, every_weight),
        benefit=benefit,
        rows=rows,
        cautions=cautions,
    )


def _dependence(plain: PlainFit, folds: FoldOptions) -> tuple[Dependence, str | None]:
    """Return how the folds take the rows to depend, and their column of clusters."""
    if folds.groups is not None:
        rows = plain.solution.problem.training("fit_triage()")
        name = folds.groups
        if not isinstance(name, str):
            name = getattr(name, "name", None)  # a Series may be a column of the table
            if not (isinstance(name, str) and rows.source.has(name)):
                return "clusters", None
            given, column = (rows.group_codes(v) for v in (folds.groups, name))
            name = name if np.array_equal(given, column) else None
        return "clusters", name
    if folds.forward and plain.dependence == "none":
        return "series", None
    return plain.dependence, None


def _cutoffs(scores: Array, row_weights: Array) -> Array:
    """Return the score that each of _CUTOFF_SHARES of the rows' weight exceeds."""
    order = np.argsort(-scores)
    shares = row_weights[order] / row_weights.sum()
    return np.interp(_CUTOFF_SHARES, shares.cumsum() - shares / 2, scores[order])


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


def _read_x(triage: Triage, data: Any) -> Dataset:
    """Read rows to score. By default all rows of the training table, in use or not."""
    problem = triage.plain.solution.problem
    if data is None:
        return problem.training("Scoring without new data")
    return read_rows(problem, data, "x", "Scoring")


def score_rows(triage: Triage, data: Any) -> pd.Series:
    """Return a score for each input row; NaN where it is incomplete or not in use."""
    rows = _read_x(triage, data)
    scores = pd.Series(
        rows.spread(triage.scores(rows.sample)), rows.index, name="score"
    )
    if data is not None:  # the summary counts the training rows that were left out
        unscored = scores.index[scores.isna()]
        diagnostics.warn_of(diagnostics.on_unscored(unscored, len(scores)))
    return scores


def cutoff_for(triage: Triage, share: Any) -> float:
    """Return the score that ``share`` of the training rows exceed, out of fold."""
    share = options.number("share", share, 0, 1, "[]")
    if triage.cutoffs is None:
        raise DataRemovedError(
            "cutoff() needs the scores out of fold, which a file before format version "
            "5 does not hold. Run fit_triage() again."
        )
    if share in (0, 1):
        return -np.inf if share else np.inf
    return float(np.interp(share, _CUTOFF_SHARES, triage.cutoffs))


def select_above(triage: Triage, data: Any, cutoff: Any) -> Array:
    """Flag the rows whose score exceeds ``cutoff``."""
    cutoff = options.number("cutoff", cutoff, -np.inf, np.inf, "[]")
    return score_rows(triage, data).to_numpy() > cutoff


def select_share(triage: Triage, data: Any, share: Any) -> Array:
    """Flag the top share of the rows that have a score."""
    share = options.number("share", share, 0, 1, "[]")
    scores = score_rows(triage, data).to_numpy()
    chosen = _highest(scores, share)
    diagnostics.warn_of(on_empty_selection(share, scores, chosen))
    return chosen


def _highest(scores: Array, share: float) -> Array:
    """Flag the top share of the finite scores, rounded down. The earlier wins a tie."""
    count = int(share * np.isfinite(scores).sum() + 1e-9)
    chosen = np.zeros(len(scores), bool)
    # Equal rows must tie, though their place in a block can change the last digits.
    rounded = scores / (np.nanmax(np.abs(scores), initial=0) or 1.0)
    chosen[np.argsort(-rounded.astype(np.float32), kind="stable")[:count]] = True
    return chosen


def predict_outcome(triage: Triage, data: Any, original_scale: bool) -> pd.Series:
    """Predict by the oracle where a row has z, and else by the optimistic predictor."""
    fit = _OptimisticFit(triage.plain.solution)
    predicted = point_predictions.predict(fit, data, "available", original_scale)
    if data is not None:
        return predicted.rename("outcome")
    # As the scores do, these get one value for each row of the training table.
    rows = fit.solution.problem.training("predict_outcome()")
    values = np.full(len(rows.index), np.nan)
    values[np.sort(rows.positions)] = predicted
    return pd.Series(values, rows.index, name="outcome")


def _read_held_out(triage: Triage, data: Any, purpose: str) -> Dataset:
    """Read rows with y, x and z, in the design that the triage's folds followed."""
    problem = triage.plain.solution.problem
    held = read_scored(problem, data, purpose, also=(triage.groups,))
    return with_training_design(
        problem, held, triage.dependence, purpose, triage.groups
    )


def curve_on(triage: Triage, data: Any) -> GainCurve:
    """Return the gain curve on held-out rows, or out of fold if ``data`` is None."""
    curve, solution = triage.curve, triage.plain.solution
    if data is not None:
        held = _read_held_out(triage, data, "gain_curve()")
        sample = held.sample
        rows, units = held_out_units(held, solution.predictor, "gain_curve()")
        gain, expected = gains(solution.predictor, sample, triage.ranker.threshold)
        row_weights = (sample.row_weights() / sample.z_counts())[rows]
        scores, unseen = triage.scores(sample), 0.0
        if triage.ranker.threshold is not None:
            unseen = typical_change(gain[rows], row_weights, 1.0, units)
        curve = gain_curve.trace(
            scores[rows], gain[rows], expected[rows], row_weights, units, unseen
        )
    diagnostics.warn_of(diagnostics.on_no_gain(curve))
    return curve


def benefit_on(triage: Triage, data: Any, share: Any) -> NetBenefit:
    """Return the net benefits on held-out rows, or out of fold if ``data`` is None."""
    share = options.number("share", share, 0, 1, "[]")
    benefit = triage.benefit
    if data is not None or share != SHARES[FIFTH] or benefit is None:
        decisions = decisions_on(triage, data, share, "net_benefit()")
        benefit = decisions.net_benefit(_risk_threshold(triage, "net_benefit()"))
    diagnostics.warn_of(on_one_outcome(benefit))
    return benefit


def decisions_on(triage: Triage, data: Any, share: Any, purpose: str) -> Decisions:
    """Return the rows' risks, and which of them each policy measures."""
    share = options.number("share", share, 0, 1, "[]")
    threshold, solution = _risk_threshold(triage, purpose), triage.plain.solution
    if data is None:
        if triage.rows is None:
            raise DataRemovedError(
                f"{purpose} needs each training row's risks out of fold. These results "
                "were saved without them: with remove_data=True, which keeps only the "
                "table at share=0.2, or before format version 5. Pass held-out rows as "
                "data, or run fit_triage() again."
            )
        return triage.rows.decisions(threshold, share)
    held, predictor = _read_held_out(triage, data, purpose), solution.predictor
    sample = held.sample
    if not np.isin(sample.y, (0, 1)).all():
        name = solution.problem.design.names("y")[0]
        raise DataError(
            f"{purpose} needs {name!r} to be 0 or 1 in every row. Recode it."
        )
    # As in select(), all rows with x compete, also those that cannot then be judged.
    rows = _read_x(triage, only_x(data))
    scores = rows.spread(triage.scores(rows.sample))
    distance = np.abs(predictor.predict(rows.sample, "optimistic")[0] - threshold)
    chosen, nearest = (_highest(v, share) for v in (scores, -rows.spread(distance)))
    diagnostics.warn_of(on_empty_selection(share, scores, chosen))
    return Decisions(
        y=sample.y,
        before=predictor.predict(sample, "optimistic")[0],
        after=predictor.predict(sample, "oracle")[0],
        nearest=1.0 * nearest[held.rows],
        chosen=1.0 * chosen[held.rows],
        row_weights=sample.row_weights(),
        counts=sample.z_counts(),
        units=units_of(held, predictor),
    )


def _risk_threshold(triage: Triage, purpose: str) -> float:
    """Return the threshold, or refuse a triage whose decisions have no net benefit."""
    problem, threshold = triage.plain.solution.problem, triage.ranker.threshold
    if not problem.facts.binary:
        raise ArgumentError(
            f"{purpose} counts true and false positives, and the outcome "
            f"{problem.design.names('y')[0]!r} is not 0 or 1. Model the event with "
            "family='binomial', or judge this triage by gain_curve()."
        )
    if threshold is None:
        raise ArgumentError(
            f"{purpose} needs the risk above which you would act, and this triage has "
            "none. Call fit_triage(threshold=...)."
        )
    return threshold
