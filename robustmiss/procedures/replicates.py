"""Computing bootstrap replicates and the jackknife, chunk by chunk.

A resample is a vector of counts: how many times it draws each row. A batch is the B
resamples that come from one seed, and a chunk is the batches evaluated in one call.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from robustmiss.core.estimation.decomposition import (
    Decomposition,
    decompose,
    decompose_refits,
)
from robustmiss.core.estimation.estimator import BatchEstimator, BatchFit
from robustmiss.core.estimation.predictor import Predictor
from robustmiss.core.inference import intervals
from robustmiss.core.linalg.row_blocks import BLOCK, batch_work
from robustmiss.core.resampling.schemes import Jackknife, Scheme
from robustmiss.core.sample import Array, Sample
from robustmiss.data.dataset import Dataset
from robustmiss.procedures.parallel import Workers, cut

# The ways in which a replicate can be degenerate. Saved files depend on this order.
EVENTS = (
    "no_tail",
    "all_tail",
    "separated",
    "flat_gate",
    "lost_rank",
    "unconverged",
    "no_test_tail",
    "no_event",
)


def event_flags(found: Mapping[str, Array]) -> Array:
    """Arrange flags as (B, EVENTS). Only GLMs have the last, "no_event"."""
    never = np.zeros_like(found["no_test_tail"])
    names = EVENTS if "no_event" in found else EVENTS[:-1]
    return np.column_stack([found.get(name, never) for name in names])


# A chunk aims at this many replicates or more, in arrays of at most as many BLOCKs.
_JOINED = 24
_EXACT_JACKKNIFE = 500  # up to this many rows, the jackknife deletes one at a time
_JACKKNIFE_GROUPS = 100  # beyond that, it deletes at most this many groups in turn


@dataclass(frozen=True, eq=False)
class Job(ABC):
    """All that a worker needs to compute replicates.

    ``schemes`` has one entry for each sample that is resampled: the training rows, the
    held-out rows, or both in that order.
    """

    schemes: list[Scheme]

    @property
    @abstractmethod
    def batch_size(self) -> int:
        """The number of replicates that are drawn from one seed.

        It depends on the shape of the data alone, so that a seed keeps its replicates.
        """

    @abstractmethod
    def evaluate(self, counts: list[Array]) -> tuple[Array, Array]:
        """Return the statistics and the EVENTS under (B, n) counts for each sample."""

    @property
    def chunk_size(self) -> int:
        """How many replicates to evaluate at once: one batch, or several."""
        return self.batch_size

    def replicates(self, size: int, seed: tuple[list[int], int]) -> tuple[Array, Array]:
        """Draw and evaluate a chunk; ``seed`` is (entropy, its first replicate)."""
        entropy, first = seed
        drawn = [np.empty((size, scheme.n)) for scheme in self.schemes]
        for count, start in cut(size, self.batch_size):
            rng = np.random.default_rng([*entropy, first + start])
            for counts, scheme in zip(drawn, self.schemes, strict=True):
                counts[start : start + count] = scheme.row_weights(rng, count)
        return self.evaluate(drawn)

    def deletions(self, size: int, which: tuple[int, Jackknife, int]) -> Array:
        """Evaluate ``size`` jackknife samples, each without one set of rows.

        ``which`` is (the sample to delete from, its sets, the first set to delete).
        """
        sample, jackknife, first = which
        counts = [np.tile(scheme.own, (size, 1)) for scheme in self.schemes]
        counts[sample] = self.schemes[sample].rescaled(jackknife.without(first, size))
        return self.evaluate(counts)[0]


@dataclass(frozen=True, eq=False)
class ReplicateJob(Job):
    """Refits on resamples of the training rows, and of held-out rows if there are any.

    Attributes
    ----------
    custom : callable or None
        The user's statistic. It takes a batch's fit, a replicate's position in the
        batch, and that replicate's counts and in-sample decomposition.
    """

    estimator: BatchEstimator
    predictor: Predictor
    test: Sample | None
    exog: Dataset | None
    custom: Callable[[BatchFit, int, Array, Decomposition], Array] | None

    @property
    def _most_rows(self) -> int:
        drawn = [scheme.drawn for scheme in self.schemes]
        return max([*drawn, len(self.exog.index) if self.exog else 0])

    @property
    def batch_size(self) -> int:
        """The number of replicates that are drawn from one seed."""
        size = self.estimator.batch_size(self._most_rows)
        return size if self.custom is None else min(size, 16)

    @property
    def chunk_size(self) -> int:
        """The number of replicates to evaluate at once.

        Several batches are joined, so that more replicates share each pass over the
        rows.
        """
        size = self.batch_size
        if self.custom is not None or self.estimator.penalty is not None:
            return size
        room = _JOINED * BLOCK // max(self._most_rows, self.estimator.sample.width**2)
        # Slow refits come in smaller chunks, so that several workers can share them.
        batches = 2 if self.predictor.iterates else 4
        return size * max(min(max(_JOINED, batches * size), room) // size, 1)

    def statistics(
        self,
        predictor: Predictor,
        decomposition: Decomposition,
        fit: BatchFit | None = None,
    ) -> Array:
        """Return the (B, k) built-in statistics, NaN where they are not identified."""
        batch = len(predictor)
        params = predictor.params(None if fit is None else fit.unidentified)
        d = predictor.listed
        mse = decomposition.mean_loss.reshape(batch, -1)
        change = decomposition.change[:, 1:].reshape(batch, -1)
        columns = [params, mse, change, params[:, d : 2 * d] - params[:, :d]]
        if self.exog is not None:
            predicted = predictor.predict(self.exog.sample, "robust")
            for entry, support in fit.supports.items() if fit is not None else ():
                predicted[entry, support.excludes(self.exog.sample.x)] = np.nan
            columns.append(self.exog.spread(predicted.T).T)
        return np.hstack(columns)

    def evaluate(self, counts: list[Array]) -> tuple[Array, Array]:
        """Return the statistics and the EVENTS under (B, n) counts for each sample."""
        with batch_work():
            fit = self.estimator.fit(counts[0], self.predictor.gate.coef[0])
            predictor = fit.predictor
            if self.test is None or self.custom is not None:
                in_sample = decompose_refits(self.estimator, fit, counts[0])
            if self.test is None:
                parts = in_sample
            else:
                # A refit that lost a level is not judged on that level's rows.
                tested = counts[1].copy()
                for index, support in fit.supports.items():
                    tested[index, support.excludes(self.test.x)] = 0.0
                parts = decompose(predictor, self.test, tested)
        values = self.statistics(predictor, parts, fit)
        if self.custom is not None:
            user_values = [
                self.custom(fit, i, w, in_sample.take([i]))
                for i, w in enumerate(counts[0])
            ]
            values = np.hstack([values, user_values])
        events = predictor.events
        events["unconverged"] = events["unconverged"] | fit.unconverged
        events["lost_rank"] = fit.lost_rank
        events["no_test_tail"] = (parts.counts[:, 1] == 0) & (self.test is not None)
        return values, event_flags(events)


def resample(
    job: Job,
    reps: int,
    width: int,
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[Array, Array, Array]:
    """Return the (reps, width) replicates, their events and BCa's acceleration.

    The acceleration comes from a jackknife; see "The bootstrap" in
    docs/method/uncertainty.rst. The chunks and their seeds depend on the data's shape
    alone, so that any number of workers gives the same replicates.
    """
    size = job.chunk_size
    entropy = rng.integers(2**63, size=2).tolist()
    chunks = [(count, (entropy, start)) for count, start in cut(reps, size)]
    values = np.empty((reps, width))
    events = []
    done = workers.run(job.replicates, chunks, "bootstrap")
    for (count, start), found in zip(cut(reps, size), done, strict=True):
        values[start : start + count] = found[0]
        events.append(found[1])

    jackknives = []
    for sample, scheme in enumerate(job.schemes):
        exact = scheme.size <= min(_EXACT_JACKKNIFE, reps)
        most = scheme.size if exact else min(_JACKKNIFE_GROUPS, max(reps, 20))
        sets = scheme.jackknife(rng, most)
        parts = [
            (count, (sample, sets, start))
            for count, start in cut(sets.count, job.chunk_size)
        ]
        deleted = workers.without_forced_bar().run(job.deletions, parts, "jackknife")
        jackknives.append(np.vstack(list(deleted)))
    return values, np.vstack(events), intervals.acceleration(jackknives)
