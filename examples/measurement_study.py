"""Bias, error and coverage of w_c when z is measured in some rows only."""

from functools import partial

import numpy as np
import pandas as pd
from common import monte_carlo, parser, show
from scipy import special

import robustmiss as rm
from robustmiss.datasets import make_heavy_tails

FORMULA = "y ~ x1 + x2 + x3 | z"
NAME = "w_c.x1"


def run(by_y: bool, truth: float, reps: int, seed: int) -> dict[str, float]:
    """Return both estimates' errors, and whether the adjusted intervals held."""
    rng = np.random.default_rng(seed)
    data = make_heavy_tails(3000, df=8, noise=0.5, rng=rng)
    chance = special.expit(-1 + 0.8 * data.y / data.y.std()) if by_y else 0.25
    data["z"] = data.z.where(rng.random(len(data)) < chance)
    dropped = rm.RobustMiss.from_formula(FORMULA, data).fit()
    res = rm.RobustMiss.from_formula(FORMULA, data, missing_z="adjust").fit()
    found = {
        "dropped": dropped.params[NAME] - truth,
        "adjusted": res.params[NAME] - truth,
    }
    for kind, source in {
        "analytic": res,
        "bootstrap": res.bootstrap(reps, rng=rng),
    }.items():
        low, high = source.conf_int().loc[NAME]
        found[kind] = low <= truth <= high
    return found


def main() -> None:
    """Run the study."""
    args = parser(__doc__, figures=False).parse_args()
    runs, reps, rows = (2, 20, 10_000) if args.quick else (200, 199, 4_000_000)
    population = make_heavy_tails(rows, df=8, noise=0.5, rng=10**6)
    truth = rm.RobustMiss.from_formula(FORMULA, population).fit().params[NAME]
    lines = []
    for name, by_y in (("25%, at random", False), ("30%, by y", True)):
        job = partial(run, by_y, truth, reps)
        found = pd.DataFrame(monte_carlo(job, range(runs), args.n_jobs, name))
        errors = {
            k: f"{found[k].mean():+.3f}, {np.sqrt((found[k] ** 2).mean()):.3f}"
            for k in ("dropped", "adjusted")
        }
        held = {k: f"{found[k].mean():.1%}" for k in ("analytic", "bootstrap")}
        lines.append({"z measured": name, **errors, **held})
    show(f"{NAME}: bias, root MSE, and the coverage of 95% intervals", lines)


if __name__ == "__main__":
    main()
