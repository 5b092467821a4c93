"""Command-line options, Monte Carlo runs and output that the examples share."""

import argparse
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

import robustmiss as rm

PREDICTORS = ["optimistic", "conservative", "robust"]
DIABETES = "target ~ age + sex + bp + s1 + s2 + s3 + s4 + s5 + s6 | bmi"


def parser(
    description: str | None, jobs: bool = True, figures: bool = True
) -> argparse.ArgumentParser:
    """Return a parser with the usual options."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help="a small run, as a check")
    if jobs:
        options.add_argument(
            "--n-jobs", type=int, default=-1, help="workers (all cores)"
        )
    if figures:
        options.add_argument(
            "--out", type=Path, default="output", help="folder of figures"
        )
    return options


def diabetes() -> pd.DataFrame:
    """Return scikit-learn's diabetes data in their own units."""
    from sklearn.datasets import load_diabetes

    return load_diabetes(scaled=False, as_frame=True).frame


def quietly(function: Callable[[Any], Any], case: Any) -> Any:
    """Call a function without the warnings that degenerate data would give."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rm.RobustMissWarning)
        return function(case)


def monte_carlo(
    function: Callable[[Any], Any], cases: Iterable[Any], n_jobs: int, label: str
) -> list[Any]:
    """Run ``function`` on each case. Degenerate runs are expected, so none warns."""
    cases = list(cases)
    tasks = (delayed(quietly)(function, case) for case in cases)
    done = Parallel(n_jobs, return_as="generator")(tasks)
    return list(tqdm(done, label, len(cases), leave=False, mininterval=0.5))


def split_mse(errors: dict[str, Any], tail: Any) -> pd.DataFrame:
    """Return each predictor's inlier and tail MSE."""
    squares, tail = pd.DataFrame(errors) ** 2, np.asarray(tail, bool)
    return pd.DataFrame({"inlier": squares[~tail].mean(), "tail": squares[tail].mean()})


def changes(mse: pd.DataFrame, digits: int = 1) -> dict[str, str]:
    """Return the paper's four percent changes, from inlier and tail MSEs."""
    percent = 100 * (mse / mse.loc["optimistic"] - 1)
    return {name: pair(percent.loc[name], digits) for name in PREDICTORS[1:]}


def pair(values: Iterable[float], digits: int = 1) -> str:
    """Show an inlier and a tail figure."""
    return " / ".join(f"{value:+.{digits}f}" for value in values)


def coverage_cells(share: pd.Series) -> dict[str, str]:
    """Show the range of coverage over w_o and over w_c, and that of the gate."""
    parts = {part: share.filter(like=part) for part in ("w_o", "w_c")}
    cells = {
        k: f"{values.min():.1f} to {values.max():.1f}" for k, values in parts.items()
    }
    return cells | {key: f"{share[key]:.1f}" for key in ("kappa", "delta0")}


def show(title: str, rows: list[dict[str, Any]]) -> None:
    """Print rows as a reStructuredText table."""
    table = pd.DataFrame(rows, dtype=object).fillna("not run").astype(str)
    lines = [list(table), *table.to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    rule = ["=" * width for width in widths]
    print(f"\n{title}\n")
    for line in [rule, lines[0], rule, *lines[1:], rule]:
        print("  ".join(map(str.ljust, line, widths)).rstrip(), flush=True)


def box_plots(runs: dict[str, list[pd.DataFrame]]) -> Any:
    """Draw the inlier and tail MSEs of Monte Carlo runs, a column for each case."""
    import matplotlib.pyplot as plt

    size = (0.5 + 3.3 * len(runs), 6)
    figure, axes = plt.subplots(
        2, len(runs), figsize=size, squeeze=False, sharey="row", layout="constrained"
    )
    for column, (title, tables) in zip(axes.T, runs.items(), strict=True):
        column[0].set_title(title, fontsize=10)
        for ax, part in zip(column, ("inlier", "tail"), strict=True):
            values = pd.DataFrame([table[part] for table in tables]).dropna()
            ax.boxplot(values.to_numpy(), medianprops={"color": "black"})
            ax.set_xticks(range(1, values.shape[1] + 1), values.columns, fontsize=9)
            ax.set(ylabel=f"{part} MSE", yscale="log")
            ax.label_outer()
    return figure


def save(figure: Any, folder: Path, name: str) -> None:
    """Write a figure as a PNG file."""
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=110)
    print(f"Wrote {folder / name}.png")
