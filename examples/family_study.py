"""Binary, count and positive outcomes: held-out deviance, and coverage of intervals."""

import itertools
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


def deviances(
    tuned: rm.TunedResults, test: pd.DataFrame, y: np.ndarray, others: dict
) -> pd.DataFrame:
    """Sum the inlier and the tail deviance of a fit's predictors, and of ``others``."""
    own = {"plain": "optimistic", "fit": "robust", "fit_tuned": "tuned"}
    predicted = others | {k: tuned.predict(test, v).to_numpy() for k, v in own.items()}
    tail = tuned.paper.tail_frame(test)["tail"].to_numpy(bool)
    loss = LOSSES[tuned.model.family]
    sums = {
        k: np.bincount(tail, loss.values(y, y - v), 2) for k, v in predicted.items()
    }
    return pd.DataFrame(sums).T


def held_out(table: tuple[str, ...], seed: int) -> pd.DataFrame:
    """Fit half of at most 2,000 rows, and return the deviances on the other half."""
    family, *source, formula = table
    data = family_tables.complete_rows(*source, formula)[:2000]
    train, test = tables.split(data, len(data) // 2, seed)
    model = rm.RobustMiss.from_formula(formula, train, family=family)
    tuned = model.fit_tuned(BUDGET, rng=seed)
    held = rm.RobustMiss.from_formula(formula, pd.concat([train, test]))
    x, y = held.exog[len(train) :], held.endog[len(train) :]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the rivals' solvers complain of separation
        others = rivals.predictions(tuned.paper, x, BUDGET)
    return deviances(tuned, test, y, others)


def compare_on(title: str, chosen: list, splits: int, n_jobs: int) -> None:
    """Print each predictor's change in deviance against the plain GLM."""
    changes, costs = {}, []
    for table in chosen:
        name = f"{table[2]}, {table[0]}"
        runs = monte_carlo(partial(held_out, table), range(splits), n_jobs, name)
        changes[name] = 100 * (sum(runs) / sum(runs).loc["plain"] - 1)
        costs += [run.loc["fit_tuned", 0] / run.loc["plain", 0] - 1 for run in runs]
    together = pd.concat(changes.values()).groupby(level=0)
    changes |= {"mean": together.mean(), "worst": together.max()}
    lines = [
        {"data": name, **{k: pair(found.loc[k]) for k in COLUMNS}}
        for name, found in changes.items()
    ]
    show(f"{title}: percent change in deviance, inlier / tail", lines)
    over = sum(cost > BUDGET for cost in costs)
    print(f"\nfit_tuned is over its budget in {over} of {len(costs)} fits.")


def with_thin_tail(case: tuple[tuple[str, ...], int, int]) -> float:
    """Return the percent change in tail deviance of a fit with 3 to 19 tail rows.

    It is NaN for any other fit, and if the few rows lack a level of a factor.
    """
    (family, *source, formula), n, seed = case
    data = family_tables.complete_rows(*source, formula)
    train, test = tables.split(data, min(n, len(data) // 2), seed)
    model = rm.RobustMiss.from_formula(formula, train, family=family)
    if not 3 <= model.fit().tail_frame()["tail"].sum() < 20:
        return np.nan
    try:
        found = model.fit_tuned(BUDGET, 5, seed, repeats=2).mse_decomposition(test)
    except rm.DataError:
        return np.nan
    return 100 * found.change_tail["tuned"]


def thin_tails(chosen: list, splits: int, n_jobs: int) -> None:
    """Print how often a binary outcome's tail gets worse, if its rows are few."""
    binary = [table for table in chosen if table[0] == "binomial"]
    cases = itertools.product(binary, (150, 350), range(splits))
    change = pd.Series(monte_carlo(with_thin_tail, cases, n_jobs, "thin")).dropna()
    worse = {f"worse by over {k}%": f"{(change > k).mean():.0%}" for k in (0, 5, 9)}
    line = {"fits": len(change), "mean change": f"{change.mean():+.1f}", **worse}
    show("Binary outcomes with under 20 tail rows: the tail's deviance", [line])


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
        thin_tails(family_tables.FIRST[:1], 1, args.n_jobs)
        coverage(2, 5000, args.n_jobs)
        return
    compare_on("Tables of development", family_tables.DEVELOPED_ON, 4, args.n_jobs)
    compare_on("Unseen tables", family_tables.UNSEEN, 4, args.n_jobs)
    thin_tails(family_tables.FIRST + family_tables.SECOND, 4, args.n_jobs)
    coverage(1000, 100_000, args.n_jobs)


if __name__ == "__main__":
    main()
