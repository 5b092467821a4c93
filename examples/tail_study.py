"""Claims about the tail on real tables: the verdict, and intervals for new outcomes.

Each fit has 300 or 800 random rows of a table, and the other rows are the truth.
"""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tables
from air_quality import read_daily
from common import monte_carlo, parser, show
from mapie.regression import CrossConformalRegressor
from sklearn.model_selection import KFold

import robustmiss as rm
from robustmiss.sklearn import RobustMissRegressor

LARGE = ["deliveries", "cells", "Computers", "flchain", "k401ksubs", "gpa2", "weather"]
LONDON = "y ~ y_1 + y_7 + o3_1 + ws_1 | o3"
ALPHA = 0.1


def load(name: str, london: Path | None) -> tuple[str, pd.DataFrame]:
    """Return a table's formula and its complete rows."""
    if name != "London":
        return tables.EVERY[name][1], tables.complete_rows(name)
    assert london is not None
    daily = read_daily(london, "nox")
    y = np.log(daily["y"].where(daily["y"] > 0))
    wind = read_daily(london, "ws")["y"]
    lags = {"y_1": y.shift(1), "y_7": y.shift(7), "o3_1": daily["o3"].shift(1)}
    return LONDON, daily.assign(y=y, ws_1=wind.shift(1), **lags).dropna()


def check_verdict(formula: str, data: pd.DataFrame, case: tuple[int, int]) -> dict:
    """Return what cross-validation said, and what the other rows show."""
    train, test = tables.split(data, *case)
    res = rm.RobustMiss.from_formula(formula, train).fit()
    check = res.cross_validate(rng=case[1])
    low, high = check.tail_interval
    truth = res.mse_decomposition(test).loc["robust", "change_tail"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res.predict(test)
    return {
        "verdict": check.verdict,
        "truth": truth,
        "covers": low <= truth <= high,
        "warned": any(w.category is rm.ExtrapolationWarning for w in caught),
    }


def verdict_line(name: str, runs: pd.DataFrame) -> dict[str, Any]:
    """Count right and wrong verdicts."""

    def share(flags: pd.Series) -> str:
        return f"{flags.sum()} of {len(flags)}"

    helps, hurts = runs.verdict == "helps", runs.verdict == "hurts"
    return {
        "data": name,
        "wrong helps": share(runs.truth[helps] > 0.01),
        "gains found": share(helps[runs.truth < -0.05]),
        "harm found": share(hurts[runs.truth > 0.1]),
        "wrong hurts": share(runs.truth[hurts] < -0.01),
        "interval covers": f"{runs.covers.mean():.1%}",
        "warned, doubled": share(runs.warned[runs.truth > 1]),
        "warned, fell": share(runs.warned[runs.truth < 0]),
    }


def by_mapie(formula: str, train: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    """Return MAPIE's CV+ intervals around the same predictor."""
    model = rm.RobustMiss.from_formula(formula, pd.concat([train, test]))
    features = np.hstack([model.exog_missing, model.exog[:, 1:]])
    conformal = CrossConformalRegressor(
        RobustMissRegressor(missing_features=[0]),
        confidence_level=1 - ALPHA,
        cv=KFold(10),
    )
    conformal.fit_conformalize(features[: len(train)], model.endog[: len(train)])
    return conformal.predict_interval(features[len(train) :])[1][:, :, 0]


def check_intervals(
    formula: str, data: pd.DataFrame, tuned_runs: int, case: tuple[int, int]
) -> pd.DataFrame:
    """Return each interval's coverage, and its median width over the default one's."""
    train, test = tables.split(data, *case)
    test = test[:5000]
    model = rm.RobustMiss.from_formula(formula, train)
    res = model.fit()
    predicted = res.get_prediction(test)
    bounds = {
        "overall": predicted.conf_int(True, ALPHA),
        "MAPIE": by_mapie(formula, train, test),
        "tail": predicted.conf_int(True, ALPHA, cover="tail"),
    }
    if case[1] < tuned_runs:
        tuned = model.fit_tuned(0.1, rng=case[1]).get_prediction(test)
        bounds["tuned, tail"] = tuned.conf_int(True, ALPHA, cover="tail")
    y = rm.RobustMiss.from_formula(formula, test).endog
    tail = res.tail_frame(test)["tail"].to_numpy(bool)
    found = {}
    for key, interval in bounds.items():
        low, high = interval.T
        covered = (low <= y) & (y <= high)
        found[key] = covered[~tail].mean(), covered[tail].mean(), np.median(high - low)
    table = pd.DataFrame(found, ["inlier", "tail", "width"]).T
    return table.assign(width=table.width / table.width["overall"])


def interval_line(name: str, runs: list[pd.DataFrame]) -> dict[str, Any]:
    """Average the coverages, and take the median of the widths."""
    summary = (
        pd.concat(runs)
        .groupby(level=0, sort=False)
        .agg({"inlier": "mean", "tail": "mean", "width": "median"})
    )
    cells = {
        key: f"{100 * inlier:.0f} / {100 * tail:.0f} ({width:.2f})"
        for key, (inlier, tail, width) in summary.iterrows()
    }
    return {"data": name, **cells}


def main() -> None:
    """Run the study."""
    options = parser(__doc__, figures=False)
    options.add_argument("--london", type=Path, help="daily means: date, nox, o3, ws")
    args = options.parse_args()
    names = ["cells"] if args.quick else LARGE + ["London"] * bool(args.london)
    runs, tuned_runs = (2, 0) if args.quick else (100, 10)
    cases = [(n, seed) for n in (300, 800) for seed in range(runs)]

    others = [] if args.quick else list(tables.OTHER_TABLES)
    for title, group in {"Verdicts": names, "On other tables": others}.items():
        verdicts = {}
        for name in group:
            job = partial(check_verdict, *load(name, args.london))
            verdicts[name] = pd.DataFrame(monte_carlo(job, cases, args.n_jobs, name))
        if verdicts:
            verdicts["all"] = pd.concat(verdicts.values(), ignore_index=True)
            show(title, [verdict_line(*item) for item in verdicts.items()])

    intervals = {}
    for name in names:
        job = partial(check_intervals, *load(name, args.london), tuned_runs)
        some = [case for case in cases if case[1] < 40]
        intervals[name] = monte_carlo(job, some, args.n_jobs, name)
    intervals["all"] = sum(intervals.values(), [])
    title = "90% intervals: percent covered, inlier / tail (relative median width)"
    show(title, [interval_line(*item) for item in intervals.items()])


if __name__ == "__main__":
    main()
