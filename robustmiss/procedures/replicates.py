"""Computing bootstrap replicates and the jackknife, chunk by chunk."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from robustmiss.core import intervals
from robustmiss.core.decomposition import Decomposition, decompose
from robustmiss.core.estimator import BatchEstimator, BatchFit
from robustmiss.core.gate import GateStatus
from robustmiss.core.predictor import GatedPredictor
from robustmiss.core.rows import Array, Sample, batch_work
from robustmiss.core.schemes import Jackknife, Scheme
from robustmiss.data.dataset import Dataset
from robustmiss.procedures.parallel import Workers, cut

# The columns of the events in saved files, in order.
EVENTS = (
    "no_tail",
    "all_tail",
    "separated",
    "flat_gate",
    "lost_rank",
    "unconverged",
    "no_test_tail",
)

_EXACT_JACKKNIFE = 500
_JACKKNIFE_GROUPS = 100


@dataclass(frozen=True, eq=False)
class Job(ABC):
    """All that a worker needs to compute replicates, with a scheme for each sample."""

    schemes: list[Scheme]

    @property
    @abstractmethod
    def batch_size(self) -> int:
        """How many replicates to compute at once; the data's shape alone sets it."""

    @abstractmethod
    def evaluate(self, counts: list[Array]) -> tuple[Array, Array]:
        """Return the statistics and the EVENTS under (B, n) counts for each sample."""

    def replicates(self, size: int, seed: list[int]) -> tuple[Array, Array]:
        """Draw and evaluate one chunk."""
        rng = np.random.default_rng(seed)
        return self.evaluate([scheme.row_weights(rng, size) for scheme in self.schemes])

    def deletions(self, size: int, which: tuple[int, Jackknife, int]) -> Array:
        """Evaluate ``size`` jackknife samples: (sample, its sets, the first set)."""
        sample, jackknife, first = which
        counts = [np.tile(scheme.own, (size, 1)) for scheme in self.schemes]
        counts[sample] = jackknife.without(first, size)
        return self.evaluate(counts)[0]


@dataclass(frozen=True, eq=False)
class ReplicateJob(Job):
    """Refits on resamples of the training rows, and of held-out rows if there are any.

    Attributes
    ----------
    custom : callable or None
        The user's statistic, of a batch's fit, an entry in it, and that entry's
        counts and decomposition.
    """

    estimator: BatchEstimator
    predictor: GatedPredictor
    test: Sample | None
    exog: Dataset | None
    custom: Callable[[BatchFit, int, Array, Decomposition], Array] | None

    @property
    def batch_size(self) -> int:
        """How many replicates to compute at once."""
        drawn = [scheme.drawn for scheme in self.schemes]
        size = self.estimator.batch_size(
            max([*drawn, len(self.exog.index) if self.exog else 0])
        )
        return size if self.custom is None else min(size, 16)

    def statistics(
        self,
        predictor: GatedPredictor,
        decomposition: Decomposition,
        fit: BatchFit | None = None,
    ) -> Array:
        """Return the (B, k) built-in statistics, NaN where ``fit`` lost a level."""
        batch = len(predictor)
        w_o = predictor.linear.w_o
        w_c = predictor.linear.w_c
        if fit is not None:
            w_o = np.where(fit.unidentified, np.nan, w_o)
            w_c = np.where(fit.unidentified, np.nan, w_c)
        mse = decomposition.mse.reshape(batch, -1)
        change = decomposition.change[:, 1:].reshape(batch, -1)
        columns = [w_o, w_c, predictor.gate.params, mse, change, w_c - w_o]
        if self.exog is not None:
            predicted = predictor.predict(self.exog.sample.x, "robust")
            for entry, support in fit.supports.items() if fit is not None else ():
                predicted[entry, support.excludes(self.exog.sample.x)] = np.nan
            columns.append(self.exog.spread(predicted.T).T)
        return np.hstack(columns)

    def evaluate(self, counts: list[Array]) -> tuple[Array, Array]:
        """Return the statistics and the EVENTS under (B, n) counts for each sample."""
        train = self.estimator.sample
        with batch_work():
            fit = self.estimator.fit(counts[0], self.predictor.gate.coef[0])
            predictor = fit.predictor
            if self.test is None or self.custom is not None:
                in_sample = decompose(predictor, train, counts[0], fit)
            if self.test is None:
                parts = in_sample
            else:
                parts = decompose(predictor, self.test, counts[1])
        values = self.statistics(predictor, parts, fit)
        if self.custom is not None:
            own = [
                self.custom(fit, i, w, in_sample.take([i]))
                for i, w in enumerate(counts[0])
            ]
            values = np.hstack([values, own])
        status = predictor.gate.status
        events = [
            status == GateStatus.NO_TAIL,
            status == GateStatus.ALL_TAIL,
            status == GateStatus.SEPARATED,
            status == GateStatus.FLAT,
            fit.lost_rank,
            fit.unconverged | (status == GateStatus.UNCONVERGED),
            (parts.counts[:, 1] == 0) & (self.test is not None),
        ]
        return values, np.column_stack(events)


def resample(
    job: Job,
    reps: int,
    width: int,
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[Array, Array, Array]:
    """Return the (reps, width) replicates, their events and BCa's acceleration.

    The chunks and their seeds depend on the data's shape alone, never on the workers.
    """
    size = job.batch_size
    entropy = rng.integers(2**63, size=2).tolist()
    chunks = [(count, [*entropy, start]) for count, start in cut(reps, size)]
    values = np.empty((reps, width))
    events = np.empty((reps, len(EVENTS)), bool)
    done = workers.run(job.replicates, chunks, "bootstrap")
    for (count, start), found in zip(cut(reps, size), done, strict=True):
        values[start : start + count], events[start : start + count] = found

    jackknives = []
    for sample, scheme in enumerate(job.schemes):
        exact = scheme.size <= min(_EXACT_JACKKNIFE, reps)
        most = scheme.size if exact else min(_JACKKNIFE_GROUPS, max(reps, 20))
        sets = scheme.jackknife(rng, most)
        parts = [
            (count, (sample, sets, start)) for count, start in cut(sets.count, size)
        ]
        deleted = workers.without_forced_bar().run(job.deletions, parts, "jackknife")
        jackknives.append(np.vstack(list(deleted)))
    return values, events, intervals.acceleration(jackknives)
