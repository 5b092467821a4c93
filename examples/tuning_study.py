"""The tuned predictor on held-out rows, beside the paper's and three rivals."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import rivals
import tables
from common import monte_carlo, pair, parser, show

import robustmiss as rm
from robustmiss.datasets import make_heavy_tails

SIMULATED = "y ~ x1 + x2 + x3 | z"
LEARNERS = ["structural", "joint", "forest", "posterior", "process"]
COLUMNS = ["paper", *rivals.RIVALS, "linear", "tuned"]
PARTS = ["inlier", "tail"]
DEVELOPED_ON = [*tables.TABLES, *tables.OTHER_TABLES, *tables.MORE_TABLES]

Split = Callable[[int], tuple[pd.DataFrame, pd.DataFrame]]


def without(tuned: rm.TunedResults, learner: str, test: pd.DataFrame) -> np.ndarray:
    """Predict with a learner's share dealt out to the others, if there are any."""
    fit, shares = tuned.record, tuned.shares.drop("optimistic")
    rest = shares.drop(learner, errors="ignore").sum()
    if not rest:
        return tuned.predict(test, "optimistic").to_numpy()
    factor = shares.sum() / rest
    kept = {k: v * factor * (k != learner) for k, v in fit.blend.shares.items()}
    changed = replace(fit, blend=replace(fit.blend, shares=kept))
    return rm.TunedResults(tuned.model, changed).predict(test).to_numpy()


def judge(claim: pd.Series, change: pd.Series, budget: float) -> dict[str, float]:
    """Compare the changes on test rows with a fit's 95% intervals and its budget."""
    error = {part: change[part] - claim[f"change_{part}"] for part in PARTS}
    margin = {part: 1.96 * claim[f"se_change_{part}"] for part in PARTS}
    holds = {f"{p} interval holds": abs(error[p]) <= margin[p] for p in PARTS}
    return holds | {
        "cost above interval": error["inlier"] > margin["inlier"],
        "over budget": change["inlier"] > budget,
        "by 5 points": change["inlier"] > budget + 0.05,
    }


def run(
    formula: str, split: Split, budget: float, tail_alpha: float, seed: int
) -> tuple[pd.DataFrame, dict[str, float]]:
    """Return sums of squared errors on test rows, and how the claims fared."""
    train, test = split(seed)
    model = rm.RobustMiss.from_formula(formula, train, tail_alpha=tail_alpha)
    tuned = model.fit_tuned(budget, rng=seed)
    # These formulas learn nothing from their rows, so a second model builds the design.
    held = rm.RobustMiss.from_formula(formula, pd.concat([train, test]))
    x, y = held.exog[len(train) :], held.endog[len(train) :]
    predicted = {
        "optimistic": tuned.predict(test, "optimistic"),
        "paper": tuned.predict(test, "robust"),
        **rivals.predictions(tuned.paper, x, budget),
        "linear": model.fit_tuned(budget, rng=seed, linear=True).predict(test),
        "tuned": tuned.predict(test),
        **{f"no {learner}": without(tuned, learner, test) for learner in LEARNERS},
    }
    tail = tuned.paper.tail_frame(test)["tail"].to_numpy(bool)
    sums = pd.DataFrame(
        {k: np.bincount(tail, (y - v) ** 2, 2) for k, v in predicted.items()}, PARTS
    ).T
    change = sums.loc["tuned"] / sums.loc["optimistic"] - 1
    claim = tuned.summary_frame().loc["tuned"]
    return sums, judge(claim, change, budget) | {"boosted": tuned.boosted}


def simulated(
    kind: str, test_rows: int, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Draw 1,000 training rows and fresh test rows."""
    rng, n = np.random.default_rng(seed), 1000 + test_rows
    df = {"heavy tails": 3, "z unrelated": 8}.get(kind, np.inf)
    data = make_heavy_tails(n, df=df, rng=rng)
    if kind == "skewed z":
        shift = rng.lognormal(0, 0.75, n) - data["z"]
        data += np.outer(shift, [1 + 3 * 0.7, 0.7, 0.7, 0.7, 1])
    elif kind == "z unrelated":
        data["y"] += rng.standard_normal(n) - data["z"]
    elif kind == "one outlier":  # the first row in the tail gets a mistyped outcome
        in_tail = data["z"].abs() > 2 * data["z"].std()
        data.loc[in_tail.idxmax(), "y"] += rng.choice([-10, 10]) * data["y"].std()
    return data[:1000], data[1000:]


def halves(name: str, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Split at most 2,000 of a table's rows in two."""
    data = tables.complete_rows(name)
    data = data.sample(min(len(data), 2000), random_state=0)
    return tables.split(data, len(data) // 2, seed)


def lines(results: dict[str, pd.DataFrame], columns: list[str]) -> list[dict[str, Any]]:
    """Set out a row for each data set."""
    return [
        {"data": name, **{key: pair(percent.loc[key]) for key in columns}}
        for name, percent in results.items()
    ]


def main() -> None:
    """Run the study."""
    options = parser(__doc__, figures=False)
    options.add_argument("--splits", type=int, default=4, help="of each real table")
    args = options.parse_args()
    draws, splits, test_rows = (1, 1, 2000) if args.quick else (10, args.splits, 20_000)
    fared: dict[str, list[dict[str, float]]] = defaultdict(list)

    def pooled(group: str, name: str, count: int, *case: Any) -> pd.DataFrame:
        runs = monte_carlo(partial(run, *case), range(count), args.n_jobs, name)
        fared[group] += [claims for _, claims in runs]
        sums = sum(sums for sums, _ in runs)
        return 100 * (sums / sums.loc["optimistic"] - 1)

    unit = "percent change in MSE, inlier / tail"

    def on_tables(group: str, names: list[str]) -> dict[str, pd.DataFrame]:
        cases = {k: (tables.EVERY[k][1], partial(halves, k), 0.1, 0.3) for k in names}
        found = {k: pooled(group, k, splits, *case) for k, case in cases.items()}
        together = pd.concat(found.values()).groupby(level=0)
        found |= {"mean": together.mean(), "worst": together.max()}
        show(f"Real tables, {group}, budget 10%: {unit}", lines(found, COLUMNS))
        return found

    real = on_tables("development", ["Computers"] if args.quick else DEVELOPED_ON)
    if not args.quick:
        on_tables("unseen", [*tables.UNSEEN])

    made = {}
    kinds = ["heavy tails", "skewed z", "Gaussian", "one outlier", "z unrelated"]
    for kind in kinds[:1] if args.quick else kinds:
        alpha = 0.1 if kind == "heavy tails" else 0.3
        split = partial(simulated, kind, test_rows)
        made[kind] = pooled("simulated", kind, draws, SIMULATED, split, 0.05, alpha)
    show(f"Simulated data, budget 5%: {unit}", lines(made, COLUMNS))

    chosen = {"real, mean": real["mean"], "real, worst": real["worst"], **made}
    ablations = ["tuned", *(f"no {learner}" for learner in LEARNERS)]
    show("Each learner left out, at the same lambda", lines(chosen, ablations))
    rates = {k: pd.DataFrame(v).mean().map("{:.0%}".format) for k, v in fared.items()}
    show("Single fits", [{"data": k, **v} for k, v in rates.items()])


if __name__ == "__main__":
    main()
