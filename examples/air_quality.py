"""The paper's air-quality experiment, on a CSV of daily means.

The file needs the columns date, o3 and the outcome. The last three calendar years are
the test set. docs/evidence/experiments.rst says where the data come from.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import PREDICTORS, changes, pair, parser, save, show, split_mse
from sklearn.preprocessing import PowerTransformer

import robustmiss as rm
from robustmiss import graphics
from robustmiss.datasets import add_lags


def read_daily(path: Path, outcome: str) -> pd.DataFrame:
    """Return the columns y and o3, with one row for every day."""
    advice = "Save it as UTF-8 with commas, a header row, decimal points and ISO dates."
    try:
        table = pd.read_csv(path, dtype=str, skipinitialspace=True, index_col=False)
    except (OSError, ValueError) as error:
        raise SystemExit(f"Cannot read {path}: {error}. {advice}") from None
    table = table.rename(columns=lambda name: name.strip().lower()).dropna(how="all")
    parsed = {}
    for name in ("date", outcome, "o3"):
        if name not in table:
            raise SystemExit(
                f"{path} has no column {name!r}, only {list(table)}. {advice}"
            )
        text = table[name].str.strip()
        if name == "date":
            parsed[name] = pd.to_datetime(text, format="ISO8601", errors="coerce")
            bad = parsed[name].isna() | parsed[name].duplicated()
        else:
            parsed[name] = pd.to_numeric(text, errors="coerce")
            bad = ~np.isfinite(parsed[name]) & text.notna()
        if text.isna().all():
            raise SystemExit(f"{path}: column {name!r} has no values. {advice}")
        if bad.any():
            raise SystemExit(
                f"{path}: column {name!r} has the unreadable or repeated value "
                f"{text[bad].iloc[0]!r}. {advice}"
            )
    daily = pd.DataFrame(parsed).set_index("date").sort_index().asfreq("D")
    return daily.set_axis(["y", "o3"], axis=1)


def first_test_day(daily: pd.DataFrame) -> pd.Timestamp:
    """Return the start of the last three calendar years."""
    start = pd.Timestamp(daily.index[-1].year - 2, 1, 1)
    if start <= daily.index[0]:
        raise SystemExit("The file must cover more than three calendar years.")
    return start


def transformed(
    daily: pd.DataFrame, basis: pd.DataFrame, lags: int
) -> tuple[pd.DataFrame, Any]:
    """Lag the Yeo-Johnson transforms learnt on ``basis``; return y's inverse too."""
    fits = {name: PowerTransformer().fit(basis[[name]].to_numpy()) for name in daily}
    scaled = daily.apply(lambda c: fits[c.name].transform(c.to_numpy()[:, None])[:, 0])

    def back(values: pd.Series) -> np.ndarray:
        return fits["y"].inverse_transform(values.to_numpy()[:, None])[:, 0]

    return add_lags(scaled, ["y", "o3"], lags), back


def errors_in_units(
    res: rm.RobustMissResults, test: pd.DataFrame, back: Any
) -> dict[str, Any]:
    """Return each predictor's errors in the file's units."""
    return {
        name: back(test["y"]) - back(res.predict(test, name)) for name in PREDICTORS
    }


def authors(daily: pd.DataFrame, lags: int) -> dict[str, Any]:
    """Follow the authors' script, but for its gate. Any gaps are interpolated."""
    daily = daily.interpolate(limit_direction="both")
    table, back = transformed(daily, daily, lags)
    table = table.dropna()
    cut = (daily.index < first_test_day(daily)).sum() - 2 * lags
    train, test = table[:cut], table[cut:]
    res = rm.RobustMiss.from_formula("y ~ 0 + . | o3", train).fit()
    tail = (test["o3"] - train["o3"].mean()).abs() > 2 * train["o3"].std()
    root_mse = np.sqrt(split_mse(errors_in_units(res, test, back), tail))
    return {"L": lags, "tail days": tail.sum(), **changes(root_mse)}


def clean(daily: pd.DataFrame, lags: int, args: Any) -> dict[str, Any]:
    """Learn the transforms on the training years alone, and leave gaps as gaps."""
    before = daily.index < first_test_day(daily)
    table, back = transformed(daily, daily[before], lags)
    train, test = table[before].dropna(), table[~before].dropna()
    line = {"L": lags, "train / test / tail days": f"{len(train)} / {len(test)}"}
    if len(train) < 4 * lags or len(test) < 30:
        return line
    res = rm.RobustMiss.from_formula("y ~ . | o3", train).fit("HAC")
    tail = res.tail_frame(test)["tail"]
    line["train / test / tail days"] += f" / {tail.sum()}"
    reps = 49 if args.quick else 1999
    boot = res.bootstrap(
        reps, scheme="stationary", data=test, rng=0, n_jobs=args.n_jobs
    )
    for name in PREDICTORS[1:]:
        line[name] = pair(
            100 * boot.params[[f"{name}.change_inlier", f"{name}.change_tail"]]
        )
    line["robust tail, 95%"] = pair(
        100 * boot.conf_int().loc["robust.change_tail"]
    ).replace("/", "to")
    line["robust, file's units"] = changes(
        split_mse(errors_in_units(res, test, back), tail)
    )["robust"]
    save(
        graphics.plot_mse_curve(res, test, bins=15),
        args.out,
        f"{args.csv.stem}_L{lags}",
    )
    return line


def main() -> None:
    """Run the experiment."""
    options = parser(__doc__)
    options.add_argument("csv", type=Path, help="the daily means")
    options.add_argument(
        "--protocol", choices=["authors", "clean", "both"], default="both"
    )
    options.add_argument("--outcome", help="its column (authors: no2, clean: nox)")
    args = options.parse_args()
    all_lags = [7] if args.quick else [7, 28, 56]
    if args.protocol != "clean":
        daily = read_daily(args.csv, (args.outcome or "no2").lower())
        lines = [authors(daily, lags) for lags in all_lags]
        show("Authors' preprocessing: percent change in root MSE, inlier / tail", lines)
    if args.protocol != "authors":
        daily = read_daily(args.csv, (args.outcome or "nox").lower())
        lines = [clean(daily, lags, args) for lags in all_lags]
        show("Clean protocol: percent change in MSE, inlier / tail", lines)


if __name__ == "__main__":
    main()
