"""The paper's heavy-tailed experiment: its table and its three figures."""

from functools import partial

import numpy as np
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
from robustmiss import graphics
from robustmiss.datasets import make_heavy_tails

FORMULA = "y ~ 0 + x1 + x2 + x3 | z"
PUBLISHED = {
    100: (102, -74, 34, -63),
    500: (100, -86, 29, -70),
    1000: (103, -87, 30, -71),
}


def run(
    n: int, rho: float, rows: int, seed: int
) -> tuple[rm.RobustMissResults, pd.DataFrame]:
    """Fit one training set, and score it where the true tail region splits the rows."""
    rng = np.random.default_rng([n, seed])
    train, test = (make_heavy_tails(size, rho=rho, rng=rng) for size in (n, rows))
    res = rm.RobustMiss.from_formula(FORMULA, train, tail_alpha=0.1).fit()
    errors = {name: test["y"] - res.predict(test, name) for name in PREDICTORS}
    return res, split_mse(errors, test["z"].abs() >= np.sqrt(30))


def monte_carlo_error(tables: list[pd.DataFrame], name: str) -> str:
    """Return the standard errors, over the runs, of a ratio of mean MSEs."""
    own, base = (np.array([t.loc[k] for t in tables]) for k in (name, "optimistic"))
    scores = (own - own.mean(axis=0) / base.mean(axis=0) * base) / base.mean(axis=0)
    return pair(100 * scores.std(axis=0, ddof=1) / np.sqrt(len(own)), 0).replace(
        "+", ""
    )


def main() -> None:
    """Run the experiment."""
    args = parser(__doc__).parse_args()
    runs, rows = (4, 20_000) if args.quick else (50, 1_000_000)
    fits, tables = {}, {}
    for n, rho in [(100, 0.7), (500, 0.7), (1000, 0.7), (100, 0.5), (100, 0.3)]:
        one = partial(run, n, rho, rows)
        done = monte_carlo(one, range(runs), args.n_jobs, f"n={n}, rho={rho}")
        fits[n, rho], tables[n, rho] = (list(part) for part in zip(*done, strict=True))

    lines = []
    for n, published in PUBLISHED.items():
        ours, line = changes(sum(tables[n, 0.7]) / runs, 0), {"n": str(n)}
        for name, figures in (
            ("conservative", published[:2]),
            ("robust", published[2:]),
        ):
            line[f"{name}, published"] = pair(figures, 0)
            line[f"{name}, ours"] = (
                f"{ours[name]} ({monte_carlo_error(tables[n, 0.7], name)})"
            )
        empty = sum(res.gate_params.isna().all() for res in fits[n, 0.7])
        lines.append({**line, "no tail row": f"{empty} of {runs}"})
    show("Heavy tails: percent change in MSE, inlier / tail (Monte Carlo error)", lines)

    curve = graphics.plot_mse_curve(fits[1000, 0.7], make_heavy_tails(rows, rng=0))
    save(curve, args.out, "heavy_tails_mse")
    save(graphics.plot_gate(fits[1000, 0.7][0]), args.out, "heavy_tails_gate")
    by_rho = {f"rho = {rho}": tables[100, rho] for rho in (0.7, 0.5, 0.3)}
    save(box_plots(by_rho), args.out, "heavy_tails_boxes")


if __name__ == "__main__":
    main()
