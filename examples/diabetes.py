"""The paper's diabetes experiment: one fixed split, and many random ones."""

from functools import partial

import numpy as np
import pandas as pd
from common import (
    PREDICTORS,
    box_plots,
    changes,
    diabetes,
    monte_carlo,
    pair,
    parser,
    save,
    show,
)

import robustmiss as rm
from robustmiss import graphics

PUBLISHED = {"bmi": (17.94, -17.75, 5.73, -9.95), "bp": (2.45, -19.48, 0.34, -10.49)}


def score(formula: str, data: pd.DataFrame) -> pd.DataFrame:
    """Train on the first 100 rows, and return the MSEs on the rest."""
    table = (
        rm.RobustMiss.from_formula(formula, data[:100])
        .fit()
        .mse_decomposition(data[100:])
    )
    return table.loc[PREDICTORS, ["mse_inlier", "mse_tail"]].set_axis(
        ["inlier", "tail"], axis=1
    )


def shuffled(formula: str, data: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Score one random split."""
    return score(formula, data.sample(frac=1, random_state=seed))


def main() -> None:
    """Run the experiment."""
    args = parser(__doc__).parse_args()
    data, lines, spreads = diabetes(), [], {}
    for z, published in PUBLISHED.items():
        one = partial(shuffled, f"target ~ . | {z}", data)
        tables = monte_carlo(one, range(10 if args.quick else 1000), args.n_jobs, z)
        spreads[f"{z} missing"] = tables
        percent = [
            100 * (t / t.loc["optimistic"] - 1).to_numpy()[1:].ravel() for t in tables
        ]
        low, median, high = np.nanquantile(percent, [0.05, 0.5, 0.95], axis=0)

        def line(source: str, values: np.ndarray, z: str = z) -> dict[str, str]:
            figures = {"conservative": pair(values[:2]), "robust": pair(values[2:])}
            return {"missing": z, "source": source, **figures}

        first = changes(score(f"target ~ 0 + . | {z}", data - data.mean()))
        lines += [
            line("published", np.array(published)),
            {"missing": z, "source": "first 100 rows", **first},
            line("random splits, 5%", low),
            line("random splits, median", median),
            line("random splits, 95%", high),
        ]
    show("Diabetes: percent change in MSE, inlier / tail", lines)
    save(box_plots(spreads), args.out, "diabetes_boxes")

    model = rm.RobustMiss.from_formula("target ~ sex + bp + s3 + s5 | bmi", data[:300])
    save(
        graphics.plot_frontier(model.fit_tuned(0.1, rng=0)),
        args.out,
        "diabetes_frontier",
    )


if __name__ == "__main__":
    main()
