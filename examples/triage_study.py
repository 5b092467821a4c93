"""Which rows to measure: what a fifth of the held-out rows earns, on real tables.

``--intervals`` runs only the simulation of calibration's and net benefit's intervals.
"""

import time
from functools import partial

import family_tables
import numpy as np
import pandas as pd
import tables
from common import monte_carlo, parser, quietly, show
from scipy.signal import lfilter
from scipy.special import expit

import robustmiss as rm
from robustmiss.core.loss import LOSSES
from robustmiss.datasets import make_heavy_tails

# Each design's held-out rows, the intercept of its risks, and its model's options.
DESIGNS = {
    "200 rows": (200, -0.7, {}),
    "1,000 rows, rare events": (1000, -4.0, {}),
    "500 weighted rows": (500, -0.7, {"weights": "w"}),
    "30 clusters of 20": (600, -0.7, {"groups": "unit"}),
    "the same in 5 strata": (600, -0.7, {"groups": "unit", "strata": "stratum"}),
    "a series of 600": (600, -0.7, {"time": "t"}),
}


def load(table: tuple[str, ...]) -> pd.DataFrame:
    """Return at most 4,000 complete rows of a table."""
    family, package, name, formula = table
    if family != "gaussian":
        return family_tables.complete_rows(package, name, formula)
    data = tables.complete_rows(name)
    return data.sample(min(len(data), 4000), random_state=0)


def top_fifth(scores: np.ndarray, gain: np.ndarray) -> float:
    """Sum the gains of the fifth of the rows that score highest."""
    return gain[np.argsort(-scores, kind="stable")[: len(gain) // 5]].sum()


def run(table: tuple[str, ...], seed: int) -> dict[str, float]:
    """Return the sums of gains on one half of a table, after fitting the other."""
    family, formula, data = table[0], table[-1], load(table)
    train, test = tables.split(data, len(data) // 2, seed)
    model = rm.RobustMiss.from_formula(formula, train, family=family)
    res, loss = model.fit(), LOSSES[family]
    y = rm.RobustMiss.from_formula(formula, pd.concat([train, test])).endog[
        len(train) :
    ]
    before, after = (res.predict(test, k).to_numpy() for k in ("optimistic", "oracle"))
    losses = loss.values(y, y - np.array([before, after]))
    gain = losses[0] - losses[1]
    start = time.perf_counter()
    triage = model.fit_triage(rng=seed)
    seconds = time.perf_counter() - start
    gate = rm.RobustMiss.from_formula(formula, train).fit().predict(test, "tail_prob")
    found = {
        "loss": losses[0].sum(),
        "gain": gain.sum(),
        "the gate": top_fifth(gate.to_numpy(), gain),
        "fit_triage": gain[triage.select(test, 0.2)].sum(),
        "knowing z": top_fifth(loss.divergence(after, before), gain),
    }
    if seed == 0:
        start = time.perf_counter()
        model.fit_tuned(rng=seed)
        found["time"] = seconds / (time.perf_counter() - start)
    if family == "binomial":
        rate = model.endog.mean()
        changed = (before > rate) != (after > rate)
        found["changed"] = changed.sum()
        found["nearest"] = top_fifth(-np.abs(before - rate), changed)
        found["by threshold"] = changed[model.fit_triage(rate, seed).select(test)].sum()
    return found


def false_claim(seed: int) -> bool:
    """Tell whether a gain is claimed on Gaussian data, where all rows gain alike."""
    data = make_heavy_tails(500, df=np.inf, rng=seed)
    data["y"] += np.random.default_rng([1, seed]).normal(0, 0.5, len(data))
    model = rm.RobustMiss.from_formula("y ~ x1 + x2 + x3 | z", data)
    return model.fit_triage(rng=seed).beats_random


def patients(design: str, seed: int, n: int | None = None) -> pd.DataFrame:
    """Draw rows whose x1 and unexplained risk depend on each other as a design says."""
    size, intercept, options = DESIGNS[design]
    n, rng = n or size, np.random.default_rng([2, seed])
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x1", "x2", "z"])
    data = data.assign(t=range(n), unit=np.arange(n) // 20)
    shared = rng.normal(size=(2, n))
    if "groups" in options:
        shared = shared[:, data["unit"]]
    if "time" in options:
        shared = lfilter([0.6], [1, -0.8], shared)
    data["stratum"] = data["unit"] % 5
    data["x1"] = 0.7 * (data["x1"] + shared[0])
    if "strata" in options:
        data["x1"] += 0.4 * (data["stratum"] - 2)
    data["z"] += 0.5 * data["x1"]
    data["w"] = np.exp(0.3 * data["x2"] + 0.5 * rng.normal(size=n))
    eta = intercept + 0.6 * data["x1"] - 0.5 * data["x2"] + data["z"] + 0.7 * shared[1]
    return data.assign(y=1 * (rng.random(n) < expit(eta)))


def intervals(design: str, fits: tuple, seed: int, n: int | None = None) -> np.ndarray:
    """Return the AUC, Brier score, slope and net benefit of new rows, with bounds."""
    (res, triage), rows = fits, patients(design, seed, n)
    risks = res.calibration(rows.drop(columns="z")).loc[("optimistic", "all")]
    found = [risks[[k, f"{k}_lower", f"{k}_upper"]] for k in ("auc", "brier", "slope")]
    return np.array([*found, triage.net_benefit(rows).loc["triage", :"ci_upper"]])


def coverage(design: str, runs: int, n_jobs: int) -> dict[str, str]:
    """Fit once, and count the held-out samples whose intervals hold the true values."""
    train = patients(design, runs + 1, 1000)
    model = rm.RobustMiss.from_formula(
        "y ~ x1 + x2 | z", train, family="binomial", **DESIGNS[design][2]
    )
    fits = model.fit(), model.fit_triage(train["y"].mean(), rng=0, cv=3, repeats=1)
    job = partial(intervals, design, fits)
    truth = quietly(partial(job, n=400 * runs), runs)[:, 0]
    found = np.array(monte_carlo(job, range(runs), n_jobs, design))
    held = 100 * ((found[..., 1] <= truth) & (truth <= found[..., 2])).mean(axis=0)
    names = ("AUC", "Brier", "slope", "net benefit")
    return {"held-out rows": design} | {
        k: f"{v:.1f}" for k, v in zip(names, held, strict=True)
    }


def summarise(name: str, sums: pd.DataFrame) -> dict[str, str | int]:
    """Take medians over the tables where z cuts the loss by a tenth, and two means."""
    worth = sums[sums["gain"] >= sums["loss"] / 10]
    shares = worth[["the gate", "fit_triage", "knowing z"]].div(worth["gain"], axis=0)
    binary = sums[sums["changed"] > 0]
    decisions = binary[["nearest", "by threshold"]].div(binary["changed"], axis=0)
    return {
        "list": name,
        "tables": len(worth),
        **shares.median().map("{:.2f}".format),
        "below 0.2": (shares["fit_triage"] < 0.2).sum(),
        "binary": len(binary),
        **decisions.mean().map("{:.2f}".format),
        "time": f"{sums['time'].median():.1f}x",
        "slowest": f"{sums['time'].max():.1f}x",
    }


def main() -> None:
    """Run the study."""
    options = parser(__doc__, figures=False)
    options.add_argument("--intervals", action="store_true", help="only their coverage")
    args = options.parse_args()
    samples = 5 if args.quick else 1000
    covered = [coverage(design, samples, args.n_jobs) for design in DESIGNS]
    show("Coverage of 95% intervals, in percent", covered)
    if args.intervals:
        return
    lists = {
        name: [("gaussian", v[0], k, v[1]) for k, v in gaussian.items()] + families
        for name, gaussian, families in (
            ("first", tables.TABLES, family_tables.FIRST),
            ("second", tables.OTHER_TABLES, family_tables.SECOND),
            ("third", {}, family_tables.THIRD),
        )
    }
    splits, runs = (1, 2) if args.quick else (6, 400)
    if args.quick:
        lists = {"first": family_tables.FIRST[:1]}
    sums = {
        name: pd.DataFrame(
            pd.DataFrame(
                monte_carlo(partial(run, t), range(splits), args.n_jobs, t[2])
            ).sum()
            for t in chosen
        )
        for name, chosen in lists.items()
    }
    sums["all"] = pd.concat(sums.values(), ignore_index=True)
    show("What a fifth of the rows earns", [summarise(*item) for item in sums.items()])
    claims = monte_carlo(false_claim, range(runs), args.n_jobs, "equal gains")
    print(
        f"\nWhere all rows gain alike, {sum(claims)} of {runs} summaries claim a gain."
    )


if __name__ == "__main__":
    main()
