"""Plots. Each takes ``ax=`` and returns the Figure; they need matplotlib.

Colours are Okabe and Ito's, and each predictor also has its own line and marker.
"""

from robustmiss.exceptions import MissingExtraError

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise MissingExtraError.for_extra(
        "robustmiss.graphics", "matplotlib", "plot"
    ) from error

from robustmiss.graphics.curves import plot_correction, plot_gate, plot_mse_curve
from robustmiss.graphics.decisions import (
    plot_calibration,
    plot_decision_curve,
    plot_gain_curve,
)
from robustmiss.graphics.estimates import (
    plot_bootstrap,
    plot_decomposition,
    plot_frontier,
    plot_weights,
)

__all__ = [
    "plot_bootstrap",
    "plot_calibration",
    "plot_correction",
    "plot_decision_curve",
    "plot_decomposition",
    "plot_frontier",
    "plot_gain_curve",
    "plot_gate",
    "plot_mse_curve",
    "plot_weights",
]
