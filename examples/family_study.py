"""Binary, count and positive outcomes: held-out deviance, and coverage of intervals."""

import time
import warnings
from functools import partial

import family_tables
import numpy as np
import pandas as pd
import rivals
import tables
from common import monte_carlo, pair, parser, show
from scipy import special

import robustmiss as rm
from robustmiss.core.loss import LOSSES
from robustmiss.datasets import make_heavy_tails

BUDGET = 0.1
COLUMNS = ["weighted GLM", "boosting", "fit", "fit_tuned"]
FORMULA = "y ~ x1 + x2 + x3 | z"


def held_out(table: tuple[str, ...], seed: int) -> tuple[pd.DataFrame, list[float]]:
    """Return sums of inlier and tail deviance, and the seconds of both tuned fits."""
    family, *source, formula = table
    data = family_tables.complete_rows(*source, formula)
    train, test = tables.split(data, len(data) // 2, seed)
    fits, seconds = [], []
    for kind in (family, "gaussian") if seed < 3 else (family,):
        model = rm.RobustMiss.from_formula(formula, train, family=kind)
        start = time.perf_counter()
        fits.append(model.fit_tuned(BUDGET, rng=seed))
        seconds.append(time.perf_counter() - start)
    tuned = fits[0]
    held = rm.RobustMiss.from_formula(formula, pd.concat([train, test]))
    x, y = held.exog[len(train) :], held.endog[len(train) :]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the rivals' solvers complain of separation
        predicted = rivals.predictions(tuned.paper, x, BUDGET)
    own = {"plain": "optimistic", "fit": "robust", "fit_tuned": "tuned"}
    predicted |= {k: tuned.predict(test, which).to_numpy() for k, which in own.items()}
    tail = tuned.paper.tail_frame(test)["tail"].to_numpy(bool)
    sums = {
        name: np.bincount(tail, LOSSES[family].values(y, y - mean), 2)
        for name, mean in predicted.items()
    }
    return pd.DataFrame(sums).T, seconds


def compare_on(title: str, chosen: list, splits: int, n_jobs: int) -> None:
    """Print each predictor's change in deviance against the plain GLM."""
    changes, ratios = {}, {}
    for table in chosen:
        name = f"{table[2]}, {table[0]}"
        runs = monte_carlo(partial(held_out, table), range(splits), n_jobs, name)
        sums = sum(sums for sums, _ in runs)
        changes[name] = 100 * (sums / sums.loc["plain"] - 1)
        ours, gaussian = np.min([seconds for _, seconds in runs[:3]], axis=0)
        ratios[name] = ours / gaussian
    together = pd.concat(changes.values()).groupby(level=0)
    changes |= {"mean": together.mean(), "worst": together.max()}
    ratios |= {"mean": np.mean([*ratios.values()]), "worst": max(ratios.values())}
    lines = [
        {
            "data": name,
            **{k: pair(found.loc[k]) for k in COLUMNS},
            "time": f"{ratios[name]:.1f}x",
        }
        for name, found in changes.items()
    ]
    show(f"{title}: percent change in deviance, inlier / tail", lines)


def simulated(family: str, n: int, seed: int) -> pd.DataFrame:
    """Draw the paper's features with t(8) tails, and a y that follows a GLM on them."""
    rng = np.random.default_rng([1, seed])
    data = make_heavy_tails(n, df=8, rng=rng)
    eta = data["z"] + (data["x1"] - data["x2"]) / 2 - 1
    if family == "binomial":
        return data.assign(y=rng.random(n) < special.expit(eta))
    mean = np.exp(1 + eta / 3)
    return data.assign(
        y=rng.poisson(mean) if family == "poisson" else rng.gamma(3, mean / 3)
    )


def population_fit(res: rm.GLMResults, data: pd.DataFrame, lam: float) -> np.ndarray:
    """Fit a large sample, at the given lambda and with the fit's own tail region."""
    loss = LOSSES[res.model.family]
    x = np.column_stack([np.ones(len(data)), data[["x1", "x2", "x3"]]])
    y, coef = data["y"].to_numpy(float), (res.w_t if lam else res.w_o).to_numpy()
    weights = 1 + lam * res.tail_frame(data)["tail"].to_numpy(float)
    for _ in range(4):
        score, curvature = weights * loss.derivatives(y, loss.mean(x @ coef))
        coef = coef + np.linalg.solve((x.T * curvature) @ x, score @ x)
    return coef


def covers(family: str, size: int, seed: int) -> pd.DataFrame:
    """Flag the analytic and the bootstrap intervals that hold the truth."""
    data = simulated(family, 800, seed)
    res = rm.RobustMiss.from_formula(FORMULA, data, family=family).fit()
    large = simulated(family, size, 10**6 + seed)
    truth = np.hstack([population_fit(res, large, lam) for lam in (0, res.tail_weight)])
    bounds = {
        "HC0": res.conf_int(),
        "HC3": res.model.fit("HC3").conf_int(),
        "bootstrap": res.bootstrap(499, rng=seed).conf_int()[:8],
    }
    return pd.DataFrame(
        {k: (b[0] <= truth) & (truth <= b[1]) for k, b in bounds.items()}
    )


def coverage(runs: int, size: int, n_jobs: int) -> None:
    """Print the range of coverage over the coefficients."""
    lines = []
    for family in ("binomial", "poisson", "gamma"):
        found = monte_carlo(partial(covers, family, size), range(runs), n_jobs, family)
        for interval, share in (100 * sum(f.astype(int) for f in found) / runs).items():
            parts = {part: share.filter(like=part) for part in ("w_o", "w_t")}
            cells = {k: f"{v.min():.1f} to {v.max():.1f}" for k, v in parts.items()}
            lines.append({"family": family, "interval": interval, **cells})
    show(f"Coverage of 95% intervals, in percent of {runs} runs", lines)


def main() -> None:
    """Run the study."""
    args = parser(__doc__, figures=False).parse_args()
    if args.quick:
        compare_on("One table", family_tables.FIRST[:1], 1, args.n_jobs)
        coverage(2, 5000, args.n_jobs)
        return
    compare_on("First list", family_tables.FIRST, 10, args.n_jobs)
    compare_on("Second list", family_tables.SECOND, 10, args.n_jobs)
    compare_on("Third list", family_tables.THIRD, 10, args.n_jobs)
    coverage(1000, 100_000, args.n_jobs)


if __name__ == "__main__":
    main()
