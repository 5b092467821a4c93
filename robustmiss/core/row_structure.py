"""Which rows are independent of each other, and their order in time."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from robustmiss.core.sample import Array
from robustmiss.options import CovType, SchemeName


@dataclass(frozen=True, eq=False)
class RowStructure:
    """How the rows depend on each other. By default they are independent.

    It is stated with the model, by ``groups``, ``strata``, ``entity`` and ``time``, or
    else implied by a fit's covariance type. It alone decides the default standard
    errors, bootstrap scheme and folds. All codes count from zero, and skip none.

    Attributes
    ----------
    groups : (n,) array of int, or None
        Each row's cluster: its stated group, or else its entity. Clusters are
        independent, and each lies in one stratum.
    serial : bool
        Whether the rows are one time series, in order.
    strata : (n,) array of int, or None
    stratum_sizes : (strata,) array of int, or None
        How many sampling units were drawn in each stratum, also those with no row in
        use. A unit is a cluster or, if there are none, a row. A domain of a weighted
        cluster sample has no ``strata``, and one size.
    variance_shares : (strata,) array or None
        The factor on each stratum's variance, from the finite population correction
        and the rule for lonely units. None means 1.
    replicates, replicate_scales, replicate_df : (n, R) and (R,) arrays, and int
        A survey's replicate weights over its own weights, their scales, and their
        degrees of freedom; all None if it has none.
    entities, periods : (n,) arrays of int, or None
        The rows are sorted by period, and within a period by entity.
    stated : bool
        Whether the structure was stated with the model.
    """

    groups: Array | None = None
    serial: bool = False
    strata: Array | None = None
    stratum_sizes: Array | None = None
    entities: Array | None = None
    periods: Array | None = None
    stated: bool = False
    variance_shares: Array | None = None
    replicates: Array | None = None
    replicate_scales: Array | None = None
    replicate_df: int | None = None

    @classmethod
    def outline(cls, options: Collection[str]) -> "RowStructure":
        """Return the structure that the named options state, but of no rows.

        It gives the defaults where the rows are not at hand, as for a Dask table.
        """
        codes = {name: np.empty(0, int) for name in options}
        return cls(
            groups=codes.get("groups", codes.get("entity")),
            serial="time" in codes and "entity" not in codes,
            strata=codes.get("strata", codes.get("fpc")),
            replicates=codes.get("replicate_weights"),
            entities=codes.get("entity"),
            periods=codes.get("time"),
            stated=bool(codes.keys() & {"groups", "strata", "entity", "time"}),
        )

    def with_errors(self, groups: Array | None, serial: bool) -> "RowStructure":
        """Take in the clusters or the series that a fit's standard errors assume.

        Clusters that were given with ``cov_type`` replace any stated ones, and the
        strata and periods that they may cut across.
        """
        if serial and not self.stated:
            return RowStructure(serial=True)
        if groups is None or self.has_groups(groups):
            return self
        return RowStructure(groups, stated=self.stated)

    def has_groups(self, groups: Array) -> bool:
        """Tell whether ``groups`` are these very clusters, in any numbering."""
        if self.groups is None or n_codes(groups) != n_codes(self.groups):
            return False
        return not self.splits(groups)

    def default_cov_type(self, independent: CovType) -> CovType:
        """Name the standard errors that suit the rows; ``independent`` if they are."""
        if self.replicates is not None:
            return "replicate"
        if self.strata is not None:
            return "stratified"
        if self.groups is not None:
            return "cluster"
        return "HAC" if self.serial else independent

    @property
    def default_scheme(self) -> SchemeName | None:
        """The bootstrap scheme that suits the rows; None if their units are unknown."""
        if self.strata is not None:
            return "rao-wu"
        if self.groups is not None:
            return "cluster"
        if self.serial:
            return "stationary"
        return "pairs" if self.replicates is None else None

    def default_folds(self, have_effects: Callable[[Array], bool]) -> str:
        """Name the folds that keep dependent rows together, and lose no fixed effect.

        ``have_effects`` tells whether x has an intercept for each of some codes.
        """
        if self.serial:
            return "stretches"
        if self.periods is not None and not have_effects(self.periods):
            return "whole periods"
        if self.groups is None:
            return "stratified"
        # With fixed effects, new rows can only come from known groups.
        return "within groups" if have_effects(self.groups) else "grouped"

    @property
    def dependent(self) -> bool:
        """Whether some rows depend on others."""
        return self.serial or self.groups is not None

    def units(self, n: int) -> Array:
        """Return each row's independent unit: its cluster, or else the row itself."""
        return np.arange(n) if self.groups is None else self.groups

    def stratum_shares(self, count: int) -> Array:
        """Return the ``variance_shares`` of the ``count`` strata, by default 1."""
        return np.ones(count) if self.variance_shares is None else self.variance_shares

    def times(self, n: int) -> Array:
        """Return each row's period; without stated times, its position."""
        return np.arange(n) if self.periods is None else self.periods

    def splits(self, clusters: Array) -> bool:
        """Tell whether the rows of some cluster lie in several of these units."""
        units = self.units(len(clusters))
        return bool((strata_of_groups(clusters, units)[clusters] != units).any())

    def take(self, rows: Array) -> "RowStructure":
        """Return the structure of some rows, in order, of which any may repeat."""
        taken = self
        for name in ("groups", "strata", "entities", "periods"):
            if (codes := getattr(self, name)) is not None:
                kept, codes = np.unique(codes[rows], return_inverse=True)
                taken = replace(taken, **{name: codes})  # type: ignore[arg-type]
                if name == "strata" and self.stratum_sizes is not None:
                    taken = replace(
                        taken,
                        stratum_sizes=self.stratum_sizes[kept],
                        variance_shares=self.stratum_shares(len(self.stratum_sizes))[
                            kept
                        ],
                    )
        if self.replicates is not None:
            taken = replace(taken, replicates=self.replicates[rows])
        return taken


def n_codes(codes: Array) -> int:
    """Count the clusters, strata, entities or periods that ``codes`` numbers."""
    return int(codes.max()) + 1


def strata_of_groups(groups: Array, strata: Array) -> Array:
    """Return each cluster's stratum, from each row's cluster and stratum."""
    out = np.empty(n_codes(groups), int)
    out[groups] = strata
    return out


def ranks_of_groups(keys: Sequence[Array], groups: Array) -> Array:
    """Rank groups by their totals of the keys, so that the rows' order cannot matter.

    The last key sorts first. Single precision hides the rounding of a sum.
    """
    totals = [np.bincount(groups, key).astype(np.float32) for key in keys]
    return np.argsort(np.lexsort(totals))
