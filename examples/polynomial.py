"""The paper's polynomial experiment: linear features against quadratic ones."""

from functools import partial

import pandas as pd
from common import (
    PREDICTORS,
    box_plots,
    changes,
    monte_carlo,
    pair,
    parser,
    save,
    show,
    split_mse,
)

import robustmiss as rm
from robustmiss.datasets import make_polynomial

FORMULAS = {
    "linear": "y ~ x1 + x2 + x3 | z",
    "quadratic": "y ~ x1 + x2 + x3 + I(x1**2) + I(x2**2) + I(x3**2) | z + I(z**2)",
}
ALPHA = 0.1


def run(formula: str, w1: float, test: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Fit one training set. Both formulas are scored on z's own true tail region."""
    train = make_polynomial(1000, z_weights=(1, w1), rng=1 + seed)
    res = rm.RobustMiss.from_formula(formula, train, tail_alpha=ALPHA).fit()
    errors = {name: test["y"] - res.predict(test, name) for name in PREDICTORS}
    return split_mse(errors, test["z"] ** 2 >= (5 / 3) / ALPHA)


def main() -> None:
    """Run the experiment."""
    args = parser(__doc__).parse_args()
    runs, rows = (4, 20_000) if args.quick else (50, 1_000_000)
    tables, lines = {}, []
    for w1 in (0.1, 0.01):
        test = make_polynomial(rows, z_weights=(1, w1), rng=0)
        for name, formula in FORMULAS.items():
            label = f"{name}, w1 = {w1}"
            one = partial(run, formula, w1, test)
            tables[label] = monte_carlo(one, range(runs), args.n_jobs, label)
            mse = sum(tables[label]) / runs
            base = pair(mse.loc["optimistic"], 2).replace("+", "")
            lines.append({"features": label, "optimistic MSE": base, **changes(mse, 0)})
    show("Polynomial: percent change in MSE, inlier / tail", lines)
    save(box_plots(tables), args.out, "polynomial_boxes")


if __name__ == "__main__":
    main()
