"""Which rows are independent of each other, and whether they are in time order."""

from dataclasses import dataclass, replace

import numpy as np

from robustmiss.core.sample import Array


@dataclass(frozen=True, eq=False)
class RowStructure:
    """How the rows depend on each other. By default they are independent.

    Attributes
    ----------
    groups : (n,) array of int, or None
        Each row's cluster, numbered from zero. Clusters are independent.
    serial : bool
        Whether the rows are one time series, in order.
    """

    groups: Array | None = None
    serial: bool = False

    @property
    def dependent(self) -> bool:
        """Whether some rows depend on others."""
        return self.serial or self.groups is not None

    @property
    def n_groups(self) -> int | None:
        """The number of clusters, if there are any."""
        return None if self.groups is None else int(self.groups.max()) + 1

    def units(self, n: int) -> Array:
        """Return each row's independent unit: its cluster, or else the row itself."""
        return np.arange(n) if self.groups is None else self.groups

    def take(self, rows: Array) -> "RowStructure":
        """Return the structure of some rows, which may repeat."""
        return replace(self, groups=None if self.groups is None else self.groups[rows])
