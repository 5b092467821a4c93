"""What a sandwich covariance needs to know of a fit."""

from abc import ABC, abstractmethod

from robustmiss.core.linalg.basis import Basis
from robustmiss.core.sample import Array, Sample


class InfluenceValues(ABC):
    """Each row's influence on a fit's estimates, times its sampling weight.

    Attributes
    ----------
    sample : Sample
    basis : Basis
    size, width : int
        The numbers of rows behind the fit, and of estimates.
    blocks : dict
        Their columns, by the name of each part of the fit.
    oracle_columns : slice
        Those of the oracle's coefficients of the whitened z.
    """

    sample: Sample
    basis: Basis
    size: int
    width: int
    blocks: dict[str, slice]
    oracle_columns: slice

    @abstractmethod
    def __call__(self, span: slice | Array) -> Array:
        """Return the (rows, width) influence values of some rows."""

    @abstractmethod
    def leverages(self, span: slice) -> Array:
        """Return the (rows, width) leverages in the regression behind each estimate."""

    @abstractmethod
    def params_jacobian(self) -> Array:
        """Return the derivative of the user's parameters in the estimates."""

    @abstractmethod
    def prediction_jacobian(self, rows: Sample, which: str) -> Array:
        """Return the derivative of the named predictions, on the link's scale."""

    def add_gate_variance(self, cov: Array) -> Array:
        """Add to ``cov`` any variance that the influence values miss."""
        return cov
