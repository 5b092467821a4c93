"""Running a bootstrap: its options, its statistics and its chunks of replicates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robustmiss import options, parallel
from robustmiss.core import intervals
from robustmiss.core.block_length import block_length as automatic_length
from robustmiss.core.decomposition import Decomposition, decompose
from robustmiss.core.estimator import Estimator
from robustmiss.core.gate import Status
from robustmiss.core.predictor import PREDICTORS, Predictor
from robustmiss.core.rows import Array, Sample, batch_work
from robustmiss.core.schemes import BLOCK_SCHEMES, SCHEMES, Scheme
from robustmiss.data.dataset import Dataset
from robustmiss.exceptions import ArgumentError

EVENTS = (
    "no_tail",
    "all_tail",
    "separated",
    "flat_gate",
    "lost_rank",
    "unconverged",
    "no_test_tail",
)
DECOMPOSITION_NAMES = [
    f"{name}.{quantity}_{part}"
    for quantity, names in (("mse", PREDICTORS), ("change", PREDICTORS[1:]))
    for name in names
    for part in ("inlier", "tail")
]

_EXACT_JACKKNIFE = 500
_JACKKNIFE_GROUPS = 100


def make_scheme(
    name: Any, dataset: Dataset, predictor: Predictor, groups: Any, block_length: Any
) -> Scheme:
    """Check a scheme's options against the rows that it will resample."""
    name, n = options.choice("scheme", name, SCHEMES), len(dataset.sample)
    if (groups is not None) != (name == "cluster"):
        raise ArgumentError(
            "scheme='cluster' and groups= (a column's name, or a label per row) go "
            "together. Pass both or neither."
        )
    if name not in BLOCK_SCHEMES:
        if block_length is not None:
            raise ArgumentError(
                f"block_length needs a block scheme: {options.listing(BLOCK_SCHEMES)}."
            )
        return Scheme(name, n, None if groups is None else dataset.group_codes(groups))
    if block_length is None:
        block_length = automatic_length(predictor, dataset.sample, name == "stationary")
    options.number("block_length", block_length, 1, n, "[)")
    if name != "stationary":
        options.count("block_length", block_length, 1)
    return Scheme(name, n, None, block_length)


def held_out_scheme(scheme: Scheme, dataset: Dataset, groups: Any) -> Scheme:
    """Return the same scheme for held-out rows."""
    n = len(dataset.sample)
    if (groups is not None) != (scheme.name == "cluster"):
        raise ArgumentError(
            "With scheme='cluster', held-out data need cluster labels: name a column "
            "of both tables in groups=, or pass data_groups=. Other schemes take none."
        )
    codes = None if groups is None else dataset.group_codes(groups, "data_groups")
    return Scheme(scheme.name, n, codes, min(scheme.block_length, max(n // 2, 1)))


def labelled(value: Any) -> pd.Series:
    """Read what a user's statistic returned as named numbers."""
    try:
        if isinstance(value, Mapping | pd.Series):
            return pd.Series(value, dtype=float).rename(str)
        numbers = np.asarray(value, float)
        if value is None:
            raise TypeError
    except (TypeError, ValueError):
        raise ArgumentError(
            "statistic must return a number, an array, a dict or a Series of numbers, "
            f"not {value!r:.60}."
        ) from None
    names = [f"statistic.{i}" for i in range(numbers.size)]
    return pd.Series(numbers.ravel(), names if numbers.ndim else ["statistic"])


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs to compute replicates.

    Attributes
    ----------
    schemes : list of Scheme
        For the training rows, and then for the held-out rows if there are any.
    custom : callable or None
        The user's statistic, of a predictor, its weights and its decomposition.
    """

    estimator: Estimator
    predictor: Predictor
    schemes: list[Scheme]
    test: Sample | None
    exog: Dataset | None
    custom: Callable[[Predictor, Array, Decomposition], Array] | None

    def statistics(self, predictor: Predictor, parts: Decomposition) -> list[Array]:
        """Return the built-in statistics, each group of them as (B, k)."""
        batch = len(predictor.boundary)
        groups = [
            predictor.params,
            parts.mse.reshape(batch, -1),
            parts.change[:, 1:].reshape(batch, -1),
            predictor.linear.w_c - predictor.linear.w_o,
        ]
        if self.exog is not None:
            groups.append(
                self.exog.spread(predictor.predict(self.exog.sample.x, "robust").T).T
            )
        return groups

    def evaluate(self, weights: list[Array]) -> tuple[Array, Array]:
        """Return the statistics and the EVENTS under (B, n) weights for each sample."""
        with batch_work():
            fit = self.estimator.fit(weights[0], self.predictor.gate.coef[0])
            predictor, train = fit.predictor, self.estimator.sample
            if self.test is None or self.custom is not None:
                own = decompose(predictor, train, weights[0], fit.placed)
            if self.test is None:
                parts = own
            else:
                parts = decompose(predictor, self.test, weights[1])
        groups = self.statistics(predictor, parts)
        groups[0][:, :-2][np.tile(fit.unidentified, 2)] = np.nan
        groups[3][fit.unidentified] = np.nan
        if self.custom is not None:
            values = [
                self.custom(predictor.take([i]), w, own.take([i]))
                for i, w in enumerate(weights[0])
            ]
            groups.append(np.array(values))
        status = predictor.gate.status
        events = [
            status == Status.NO_TAIL,
            status == Status.ALL_TAIL,
            status == Status.SEPARATED,
            status == Status.FLAT,
            fit.lost_rank,
            fit.unconverged | (status == Status.UNCONVERGED),
            (parts.counts[:, 1] == 0) & (self.test is not None),
        ]
        return np.hstack(groups), np.column_stack(events)

    def replicates(self, size: int, seed: list[int]) -> tuple[Array, Array]:
        """Draw and evaluate one chunk."""
        rng = np.random.default_rng(seed)
        return self.evaluate([scheme.weights(rng, size) for scheme in self.schemes])

    def deletions(self, size: int, which: tuple[int, Array, int]) -> Array:
        """Evaluate ``size`` jackknife samples: (sample, group labels, first group)."""
        sample, labels, first = which
        weights = [np.ones((size, scheme.n)) for scheme in self.schemes]
        weights[sample] -= labels == np.arange(first, first + size)[:, None]
        return self.evaluate(weights)[0]


def resample(
    job: Job,
    reps: int,
    rng: np.random.Generator,
    n_jobs: int | None,
    progress: bool | None,
) -> tuple[Array, Array, Array]:
    """Return the replicates, their events and BCa's acceleration.

    The chunks and their seeds depend on the data's shape alone, never on the workers.
    """
    longest = max([s.n for s in job.schemes] + [len(job.exog.index) if job.exog else 0])
    size = job.estimator.batch_size(longest)
    if job.custom is not None:
        size = min(size, 16)

    def cut(count: int) -> list[tuple[int, int]]:
        return [(min(size, count - start), start) for start in range(0, count, size)]

    entropy = rng.integers(2**63, size=2).tolist()
    chunks = [(count, [*entropy, start]) for count, start in cut(reps)]
    values, events = zip(
        *parallel.run(job.replicates, chunks, n_jobs, progress, "bootstrap"),
        strict=True,
    )

    jackknives = []
    for sample, scheme in enumerate(job.schemes):
        exact = scheme.n <= min(_EXACT_JACKKNIFE, reps)
        most = scheme.n if exact else min(_JACKKNIFE_GROUPS, max(reps, 20))
        labels = scheme.jackknife_groups(rng, most)
        parts = [
            (count, (sample, labels, start)) for count, start in cut(labels.max() + 1)
        ]
        quiet = None if progress else progress
        jackknives.append(
            np.vstack(parallel.run(job.deletions, parts, n_jobs, quiet, "jackknife"))
        )
    replicates = np.vstack(values)
    return replicates, np.vstack(events), intervals.acceleration(jackknives)
