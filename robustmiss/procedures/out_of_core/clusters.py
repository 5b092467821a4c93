"""Clustered standard errors of a Dask table, whose clusters span its partitions."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from robustmiss.core.inference import blind_spots
from robustmiss.core.inference.influence import Influence
from robustmiss.core.inference.sandwich import Sandwich, group_totals
from robustmiss.core.linalg.basis import Basis
from robustmiss.core.sample import Array
from robustmiss.data.dataset import Dataset
from robustmiss.data.partitions import Partitions
from robustmiss.data.row_values import label_codes, refuse_unlabelled
from robustmiss.data.tables import columns
from robustmiss.exceptions import DataError
from robustmiss.problem import Problem
from robustmiss.procedures.out_of_core.passes import Sums, sum_over_training_rows
from robustmiss.procedures.plain.unmeasured import Unmeasured


@dataclass(frozen=True, eq=False)
class _ClusterTotals:
    """Each cluster's total influence, indexed by its label."""

    totals: pd.DataFrame

    def __add__(self, other: "_ClusterTotals") -> "_ClusterTotals":
        both = pd.concat([self.totals, other.totals])
        return _ClusterTotals(both.groupby(level=0, sort=False).sum())


def meat(sums: Sums, sandwich: Sandwich) -> tuple[Array, int]:
    """Return the meat and the number of clusters, with labels read as in memory."""
    found: _ClusterTotals = sums["clusters"]
    codes = label_codes(pd.Series(found.totals.index), "groups")
    totals = found.totals.groupby(codes).sum().to_numpy()
    count = len(totals)
    if count < 2:
        raise DataError("groups has one label only. Give at least two clusters.")
    return totals.T @ totals * sandwich.cluster_factor(count), count


def _labels(rows: Dataset, groups: str) -> tuple[Array, pd.Index]:
    """Return each row's code, and the labels of the clusters in a slice."""
    column = rows.source.values(groups, "groups", rows.rows)
    refuse_unlabelled(-1 * columns.is_missing(column), "groups", groups, rows.labels)
    codes, labels = columns.distinct(column, "groups")
    return codes, pd.Index(labels, tupleize_cols=False)


def sum_slice(influence: Influence, groups: str, rows: Dataset) -> Sums:
    """Sum a slice's influence values by cluster, and sample it for ``unmeasured``."""
    sample, (codes, labels) = influence.sample, _labels(rows, groups)
    totals = np.vstack(list(group_totals(influence, codes)))
    # A hash puts a cluster in the same half in every slice.
    halves = pd.util.hash_array(labels.astype(str).str.strip().to_numpy(object)) % 2
    return {
        "clusters": _ClusterTotals(pd.DataFrame(totals, labels)),
        "halves": blind_spots.products_of_halves(
            sample, influence.basis, sample.z_counts(), halves[codes]
        ),
    }


def _marked_products(
    basis: Basis, groups: str, marks: pd.Series, rows: Dataset
) -> Sums:
    codes, labels = _labels(rows, groups)
    sample = rows.sample
    of_rows = marks.to_numpy()[columns.positions_in(marks.index, labels)[codes]]
    return {
        "products": blind_spots.marked_products(
            sample, basis, sample.row_weights(), of_rows
        )
    }


def unmeasured(
    problem: Problem, table: Partitions, groups: str, sums: Sums, count: int
) -> Unmeasured:
    """Find what single clusters determine; that takes a pass only if some may."""
    if blind_spots.rules_out(sums["halves"]):
        return Unmeasured(problem.basis)
    labels = sums["clusters"].totals.index
    codes = label_codes(pd.Series(labels), "groups")
    marks = pd.Series(np.random.default_rng(0).random(count)[codes], labels)
    job = partial(_marked_products, problem.basis, groups, marks)
    products = sum_over_training_rows(table, job, "effects", (groups,))["products"]
    size = problem.facts.nobs / count
    return Unmeasured.from_products(problem.basis, [(products, products, size)])
