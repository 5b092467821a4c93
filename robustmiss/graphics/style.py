"""What every plot shares: colours, axes, and the check of what it is given."""

from typing import Any

from matplotlib.axes import Axes

from robustmiss.exceptions import ArgumentError
from robustmiss.results.tuned import TunedResults
from robustmiss.results.weights import WeightResults

STYLES: dict[str, dict[str, Any]] = {
    "optimistic": {"color": "#0072B2", "linestyle": "--", "marker": "o"},
    "conservative": {"color": "#D55E00", "linestyle": "-.", "marker": "s"},
    "robust": {"color": "#009E73", "linestyle": "-", "marker": "D"},
    "oracle": {"color": "#000000", "linestyle": ":", "marker": "x"},
    "tuned": {"color": "#CC79A7", "linestyle": "-", "marker": "^"},
}
GREY = "#777777"


def axes_for(ax: Axes | None, height: float = 4.4) -> Axes:
    """Return the given axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(7, height), layout="constrained")[1]


def figure_of(ax: Axes) -> Any:
    """Return the whole Figure, also of axes in a subfigure."""
    figure: Any = ax.figure
    return figure.figure


def literal(name: str) -> str:
    """Escape dollar signs, so that matplotlib does not set a name as mathematics."""
    return name.replace("$", r"\$")


def expect(results: Any, *kinds: type) -> None:
    """Refuse results of another kind."""
    if not isinstance(results, kinds):
        names = " or ".join(
            k.__name__.replace("WeightResults", "fit results") for k in kinds
        )
        raise ArgumentError(f"This plot takes {names}, not {type(results).__name__}.")


def paper_of(results: WeightResults | TunedResults) -> WeightResults:
    """Return the results of the untuned fit, which hold the weights and any gate."""
    expect(results, WeightResults, TunedResults)
    return results.paper if isinstance(results, TunedResults) else results
