"""Which rows are independent of each other, and their order in time."""

from dataclasses import dataclass, replace

import numpy as np

from robustmiss.core.sample import Array


@dataclass(frozen=True, eq=False)
class RowStructure:
    """How the rows depend on each other. By default they are independent.

    It is stated with the model, by ``groups``, ``strata``, ``entity`` and ``time``, or
    else implied by a fit's covariance type. All codes count from zero, and skip none.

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
        use. A unit is a cluster or, if there are none, a row.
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

    @property
    def dependent(self) -> bool:
        """Whether some rows depend on others."""
        return self.serial or self.groups is not None

    def units(self, n: int) -> Array:
        """Return each row's independent unit: its cluster, or else the row itself."""
        return np.arange(n) if self.groups is None else self.groups

    def times(self, n: int) -> Array:
        """Return each row's period; without stated times, its position."""
        return np.arange(n) if self.periods is None else self.periods

    def take(self, rows: Array) -> "RowStructure":
        """Return the structure of some rows, in order, of which any may repeat."""
        taken = self
        for name in ("groups", "strata", "entities", "periods"):
            if (codes := getattr(self, name)) is not None:
                kept, codes = np.unique(codes[rows], return_inverse=True)
                taken = replace(taken, **{name: codes})  # type: ignore[arg-type]
                if name == "strata" and self.stratum_sizes is not None:
                    taken = replace(taken, stratum_sizes=self.stratum_sizes[kept])
        return taken


def n_codes(codes: Array) -> int:
    """Count the clusters, strata, entities or periods that ``codes`` numbers."""
    return int(codes.max()) + 1


def strata_of_groups(groups: Array, strata: Array) -> Array:
    """Return each cluster's stratum, from each row's cluster and stratum."""
    out = np.empty(n_codes(groups), int)
    out[groups] = strata
    return out
