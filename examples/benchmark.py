"""Speed and memory, against statsmodels, linearmodels, arch, SciPy and cvxpy."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import parser, show

import robustmiss as rm

Arrays = tuple[np.ndarray, np.ndarray, np.ndarray]
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def seconds(function: Callable[[], Any], repeats: int = 3) -> float:
    """Return the best of some timings."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def draw(n: int, d: int, seed: int = 0) -> Arrays:
    """Return y, x with a constant, and a t(8) z that x partly predicts."""
    rng = np.random.default_rng(seed)
    z = rng.standard_t(8, n)
    x = rng.standard_normal((n, d + 1))
    x[:, 1:6] += 0.5 * z[:, None]
    x[:, 0] = 1
    return x[:, :11].sum(axis=1) + z + rng.standard_normal(n), x, z


def fit(arrays: Arrays) -> rm.RobustMissResults:
    """Build a model and fit it."""
    return rm.RobustMiss(*arrays).fit()


def large_data(quick: bool) -> None:
    """Time the fit, its growth, and what follows it."""
    n, lines, times = 20_000 if quick else 1_000_000, [], []
    for rows, d in ((n // 10, 50), (n // 10, 500), (n, 50)):
        arrays = y, x, z = draw(rows, d)
        ours, ols = (
            seconds(partial(fit, arrays)),
            seconds(lambda y=y, x=x: sm.OLS(y, x).fit(), 1),
        )
        tracemalloc.start()
        fit(arrays).summary()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        times.append(ours)
        lines.append(
            {
                "n": f"{rows:,}",
                "d": d,
                "fit, s": f"{ours:.3f}",
                "growth": f"{ours / times[0]:.1f}x",
                "OLS, s": f"{ols:.2f}",
                "faster": f"{ols / ours:.1f}x",
                "peak, MB": f"{peak / 1e6:.0f}",
                "of the input": f"{peak / sum(a.nbytes for a in arrays):.0%}",
            }
        )
    show("Building and fitting from arrays; the peak includes summary()", lines)

    frame = pd.DataFrame(x[:, 1:]).add_prefix("x").assign(y=y, z=z)
    from_formula = partial(rm.RobustMiss.from_formula, "y ~ . | z", frame)
    res, by_formula = fit(arrays), from_formula().fit()

    def imports(names: str) -> Callable[[], Any]:
        return partial(
            subprocess.run, [sys.executable, "-c", f"import {names}"], check=True
        )

    steps = {
        "from_formula and fit": lambda: from_formula().fit(),
        "predict, arrays": partial(res.predict, x),
        "predict, formula": partial(by_formula.predict, frame),
        "import robustmiss": imports("robustmiss"),
        "import statsmodels.api": imports("statsmodels.api"),
    }
    timings = [
        {"step": k, "seconds": f"{seconds(f, 1 if quick else 3):.2f}"}
        for k, f in steps.items()
    ]
    show(f"Other steps at n = {n:,}, d = 50", timings)


def reporting(quick: bool) -> None:
    """Time the summary and the folds, each against the work that it cannot avoid."""
    n, levels = (20_000, 20) if quick else (1_000_000, 500)
    arrays = draw(n, 50)
    y, x, z = draw(n // 10, 5)
    level = np.random.default_rng(1).integers(levels, size=len(y))
    frame = pd.DataFrame(x[:, 1:]).add_prefix("x").assign(y=y, z=z, level=level)
    build = partial(rm.RobustMiss.from_formula, "y ~ . - level + C(level) | z", frame)
    model = build()
    gram = "one X'X", seconds(lambda: arrays[1].T @ arrays[1])
    building = "building and fitting", seconds(lambda: build().fit())
    clusters = np.random.default_rng(2).integers(n // 100, size=n)
    unclustered = "no clusters", seconds(lambda: fit(arrays).summary())
    factor = f"n = {len(y):,}, {levels} levels"
    cases = [
        (
            f"n = {n:,}, d = 50",
            "build, fit, summary",
            lambda: fit(arrays).summary(),
            gram,
        ),
        (
            f"the same, {n // 100:,} clusters",
            "build, fit, summary",
            lambda: rm.RobustMiss(*arrays, groups=clusters).fit().summary(),
            unclustered,
        ),
        (factor, "summary", lambda: model.fit().summary(), building),
        (factor, "cross_validate", partial(model.cross_validate, rng=0), building),
    ]
    lines = []
    for data, work, function, (name, base) in cases:
        ours = seconds(function)
        lines.append(
            {
                "data": data,
                "work": work,
                "seconds": f"{ours:.2f}",
                "against, s": f"{name}, {base:.2f}",
                "slower": f"{ours / base:.1f}x",
            }
        )
    show("Summaries and folds", lines)


def by_statsmodels(y: np.ndarray, x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Compute ``params`` as a user would by hand."""
    outcome, stage = sm.OLS(y, x).fit(), sm.OLS(z, x).fit()
    centred, z_hat = z - z.mean(), stage.fittedvalues - z.mean()
    multiplier = centred @ outcome.resid / (z_hat @ z_hat)
    w_c = outcome.params + multiplier * stage.params
    w_c[0] -= multiplier * z.mean()
    tail, delta = centred**2 / z.var() >= 1 / 0.3, np.abs(z_hat) / z.std()
    a, b = sm.Logit(tail.astype(float), sm.add_constant(delta)).fit(disp=0).params
    return np.concatenate([outcome.params, w_c, [-b, -a / b]])


def rivals(arrays: Arrays, reps: int) -> dict[str, Callable[[], Any]]:
    """Return other ways to bootstrap the same statistic."""
    from arch.bootstrap import IIDBootstrap
    from scipy.stats import bootstrap

    rng, n = np.random.default_rng(0), len(arrays[0])

    def at(rows: np.ndarray) -> np.ndarray:
        return by_statsmodels(*(a[rows] for a in arrays))

    options = {
        "vectorized": False,
        "method": "percentile",
        "n_resamples": reps,
        "batch": 50,
    }
    return {
        "loop": lambda: [at(rng.integers(n, size=n)) for _ in range(reps)],
        "arch": lambda: IIDBootstrap(*arrays, seed=0).apply(by_statsmodels, reps),
        "SciPy": lambda: bootstrap((np.arange(n),), at, **options),
    }


def resampling(quick: bool) -> None:
    """Time the bootstrap with its default settings, intervals included."""
    cases = [(442, 9, 2000), (2500, 14, 2000), (100_000, 14, 200)]
    lines = []
    for n, d, reps in [(442, 9, 20)] if quick else cases:
        arrays = draw(n, d)
        res = fit(arrays)
        np.testing.assert_allclose(res.params, by_statsmodels(*arrays), rtol=1e-6)
        ours = seconds(lambda res=res, reps=reps: res.bootstrap(reps, rng=0).conf_int())
        line = {"n": f"{n:,}", "d": d, "reps": reps, "robustmiss, s": f"{ours:.2f}"}
        for name, rival in rivals(arrays, reps).items():
            theirs = seconds(rival, 1)
            line[f"{name}, s"] = f"{theirs:.1f} ({theirs / ours:.0f}x)"
        tracemalloc.start()
        res.bootstrap(reps, rng=0)
        line["peak, MB"] = f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f}"
        tracemalloc.stop()
        lines.append(line)
    show("Pairs bootstrap; the others drive statsmodels' OLS and Logit", lines)


def jackknife(quick: bool) -> None:
    """Time the jackknife of 50 clusters against 100 bootstrap replicates."""
    lines = []
    for n, d in [(500, 9)] if quick else [(2500, 14), (100_000, 14), (100_000, 50)]:
        model = rm.RobustMiss(*draw(n, d), groups=np.arange(n) % 50)
        ours = seconds(lambda model=model: model.fit("jackknife").bse)
        boot = seconds(lambda model=model: model.fit().bootstrap(100, rng=0).bse)
        lines.append(
            {
                "n": f"{n:,}",
                "d": d,
                "jackknife, s": f"{ours:.3f}",
                "bootstrap, s": f"{boot:.3f}",
            }
        )
    show("A jackknife of 50 clusters, against 100 bootstrap replicates", lines)


def logistic(quick: bool) -> None:
    """Time logistic regression with sandwich errors, and its bootstrap."""
    lines = []
    cases = [(2500, 14, 1000), (100_000, 14, 100), (100_000, 50, 100)]
    for n, d, reps in [(500, 9, 20)] if quick else cases:
        y, x, z = draw(n, d)
        y = 1.0 * (y + np.random.default_rng(1).logistic(0, 3, n) > 3)
        build = partial(rm.RobustMiss, y, x, z, family="binomial")
        res, rng = build().fit(), np.random.default_rng(0)

        def glm(rows: Any, y: np.ndarray = y, x: np.ndarray = x, **options: Any) -> Any:
            return sm.GLM(y[rows], x[rows], sm.families.Binomial()).fit(**options)

        theirs = seconds(lambda: glm(slice(None), cov_type="HC0").bse)
        plain = seconds(lambda b=build: b().fit(max_inlier_increase=0).bse)
        whole = seconds(lambda b=build: b().fit().bse)
        boot = seconds(partial(res.bootstrap, reps, rng=0), 1)
        loop = (
            reps
            / 10
            * seconds(
                lambda n=n, rng=rng: [glm(rng.integers(n, size=n)) for _ in range(10)],
                1,
            )
        )
        lines.append(
            {
                "n": f"{n:,}",
                "d": d,
                "statsmodels, s": f"{theirs:.3f}",
                "budget 0, s": f"{plain:.3f}",
                "fit(), s": f"{whole:.3f}",
                "reps": reps,
                "loop, s": f"{loop:.1f}",
                "bootstrap, s": f"{boot:.1f}",
            }
        )
    show("Logistic regression; statsmodels fits the optimistic GLM alone", lines)


def absorbed(quick: bool) -> None:
    """Time a panel from the formula to the summary, against linearmodels' PanelOLS."""
    from linearmodels import PanelOLS

    lines, terms = [], "y ~ x0 + x1 + x2 + x3 + x4"
    for firms in [100] if quick else [5000, 50_000]:
        y, x, z = draw(9 * firms, 5)
        firm, year = np.divmod(np.arange(len(y)), 9)
        y += np.random.default_rng(1).standard_normal(firms)[firm]
        data = pd.DataFrame(x[:, 1:]).add_prefix("x")
        data = data.assign(y=y, z=z, firm=firm, year=year)

        def ours(data: pd.DataFrame = data) -> Any:
            model = rm.RobustMiss.from_formula(
                f"{terms} | z", data, entity="firm", time="year", absorb="firm"
            )
            return str(model.fit().summary())

        indexed = data.set_index(["firm", "year"])

        def theirs(data: pd.DataFrame = indexed) -> Any:
            model = PanelOLS.from_formula(f"{terms} + EntityEffects", data)
            return str(model.fit(cov_type="clustered", cluster_entity=True).summary)

        tracemalloc.start()
        ours()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        lines.append(
            {
                "rows": f"{len(y):,}",
                "firms": f"{firms:,}",
                "robustmiss, s": f"{seconds(ours):.2f}",
                "PanelOLS, s": f"{seconds(theirs):.2f}",
                "peak, MB": f"{peak / 1e6:.0f}",
            }
        )
    show("Absorbed effects, from the formula to the summary", lines)


def by_cvxpy(arrays: Arrays, method: str, alpha: float) -> None:
    """Solve the three problems of a penalised fit: w_o, the imputation and w_c."""
    import cvxpy as cp

    y, x, z = (a - a.mean(axis=0) for a in arrays)
    x, z = x[:, 1:] / x[:, 1:].std(axis=0), z * y.std() / z.std()
    for target, constrained in ((y, False), (z, False), (y, True)):
        w = cp.Variable(x.shape[1])
        error = target - x @ w
        loss = cp.sum_squares(error) / (2 * len(y))
        objective = {
            "ridge": loss + alpha / 2 * cp.sum_squares(w),
            "lasso": loss + alpha * cp.norm1(w),
            "spice": cp.norm2(error) + cp.norm1(w),
        }[method]
        cp.Problem(cp.Minimize(objective), [z @ error == 0] * constrained).solve()


def penalised(quick: bool) -> None:
    """Time the penalised fits on more columns than rows."""
    arrays, lines = draw(*((40, 60) if quick else (200, 1000))), []

    def ours(method: str, alpha: float | None) -> float:
        return seconds(lambda: rm.RobustMiss(*arrays).fit_regularized(method, alpha))

    for method, alpha in (("ridge", 1.0), ("lasso", 0.1), ("spice", None)):
        own, theirs = (
            ours(method, alpha),
            seconds(partial(by_cvxpy, arrays, method, alpha or 0), 1),
        )
        lines.append(
            {
                "method": method if alpha is None else f"{method}, alpha = {alpha}",
                "robustmiss, s": f"{own:.2f}",
                "cvxpy, s": f"{theirs:.2f} ({theirs / own:.0f}x)",
                "with alpha by CV, s": f"{ours(method, None):.2f}" if alpha else "none",
            }
        )
    show("Penalised fits at n = {}, d + 1 = {}".format(*arrays[1].shape), lines)


def curved(n: int, d: int) -> Arrays:
    """Return the data of ``draw``, with terms in y and z that a line cannot fit."""
    y, x, z = draw(n, d)
    bend = np.abs(x[:, 6]) * x[:, 7]
    return y + bend + x[:, 8] * x[:, 9] + np.sin(2 * x[:, 10]), x, z + bend


def tuned(quick: bool) -> None:
    """Time the tuned fit and its predictions as the rows grow."""
    lines = []
    for make, n in product([draw, curved], [300] if quick else [3000, 30_000, 300_000]):
        arrays = make(n, 20)
        fit_tuned = partial(rm.RobustMiss(*arrays).fit_tuned, rng=0)
        tracemalloc.start()
        res = fit_tuned()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        lines.append(
            {
                "data": "curved" if make is curved else "linear",
                "n": f"{n:,}",
                "boosted": "yes" if res.boosted else "no",
                "fit_tuned, s": f"{seconds(fit_tuned, 1):.1f}",
                "predict, s": f"{seconds(partial(res.predict, arrays[1])):.2f}",
                "peak, MB": f"{peak / 1e6:.0f}",
            }
        )
    show("The tuned predictor at d = 20", lines)


def side_by_side(quick: bool) -> None:
    """Time two processes that each run fit_tuned, with and without a thread limit."""
    lines = []
    for n in [300] if quick else [3000, 30_000]:
        code = (
            "from benchmark import *; warnings.simplefilter('ignore');"
            f"model = rm.RobustMiss(*draw({n}, 20));"
            "print(seconds(lambda: model.fit_tuned(rng=0), 2))"
        )
        line: dict[str, Any] = {"n": f"{n:,}"}
        free = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
        for name, env in {
            "default, s": free,
            "one thread, s": free | ONE_THREAD,
        }.items():
            both = [in_new_process(code, env) for _ in range(2)]
            line[name] = f"{max(float(job.communicate()[0]) for job in both):.1f}"
        lines.append(line)
    show("Two tuned fits side by side, d = 20", lines)


def in_new_process(code: str, env: dict[str, str] | None = None) -> Any:
    """Start Python in this folder, so that it has its own threads and memory."""
    return subprocess.Popen(
        [sys.executable, "-c", code],
        stdout=subprocess.PIPE,
        cwd=Path(__file__).parent,
        env=env,
    )


ON_PARQUET = """
import re, time
import dask, dask.dataframe as dd, robustmiss as rm
table = dd.read_parquet({files!r})
def gram(part):
    values = part.to_numpy()
    return values.T @ values
start = time.perf_counter()
{work}
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(time.perf_counter() - start, int(peak) / 1024)
"""
WORK = {
    "fit": 'rm.RobustMiss.from_formula("y ~ . | z", table, in_memory=False)'
    ".fit().summary()",
    "X'X": "dask.compute(*map(dask.delayed(gram), table.to_delayed()))",
}


def on_parquet(rows: int, counts: list[int]) -> Iterator[dict[str, str]]:
    """Yield the median seconds and peak memory of three runs, by number of files."""
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/{i:03}.parquet" for i in range(counts[-1])]
        for seed, file in enumerate(files):
            y, x, z = draw(rows, 21, seed)
            pd.DataFrame(x[:, 1:]).add_prefix("x").assign(y=y, z=z).to_parquet(file)
        for count in counts:
            codes = [
                ON_PARQUET.format(files=files[:count], work=w) for w in WORK.values()
            ]
            runs = [in_new_process(code).communicate()[0].split() for code in codes * 3]
            ours, gram = np.median(np.array(runs, float).reshape(3, 2, 2), axis=0)
            yield {
                "n": f"{rows * count:,}",
                "partition": f"{rows:,}",
                "fit, s": f"{ours[0]:.1f}",
                "X'X, s": f"{gram[0]:.1f}",
                "slower": f"{ours[0] / gram[0]:.1f}x",
                "fit, MB": f"{ours[1]:.0f}",
                "X'X, MB": f"{gram[1]:.0f}",
            }


def out_of_core(quick: bool) -> None:
    """Time a fit to Parquet files of 23 columns, and find its peak memory on Linux."""
    cases = {5000: [2]} if quick else {100_000: [30, 120], 250_000: [48]}
    lines = [line for case in cases.items() for line in on_parquet(*case)]
    show("From formula to summary with in_memory=False, against one X'X pass", lines)


def main() -> None:
    """Run the chosen parts."""
    parts = {
        "fit": large_data,
        "reports": reporting,
        "bootstrap": resampling,
        "jackknife": jackknife,
        "glm": logistic,
        "absorb": absorbed,
        "penalised": penalised,
        "tuned": tuned,
        "cores": side_by_side,
        "dask": out_of_core,
    }
    options = parser(__doc__, jobs=False, figures=False)
    options.add_argument("--only", choices=list(parts), help="run one part")
    args = options.parse_args()
    warnings.simplefilter("ignore", rm.RobustMissWarning)
    for name in [args.only] if args.only else parts:
        parts[name](args.quick)


if __name__ == "__main__":
    main()
