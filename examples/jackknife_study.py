"""How often the default intervals, the jackknife's and Fieller's cover."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import monte_carlo, parser, show
from design_study import FORMULA, panel, table
from family_study import population_fit
from scipy import special
from scipy.signal import lfilter

import robustmiss as rm


def clusters(count: int, rng: np.random.Generator, scale: int = 1) -> pd.DataFrame:
    """Draw clusters of 30 rows on average, the largest 7 times the smallest."""
    sizes = np.exp(np.linspace(0, 2, count))
    sizes = np.tile(np.round(30 * sizes / sizes.mean()).astype(int), scale)
    group = np.repeat(np.arange(len(sizes)), sizes)
    shared = rng.standard_normal((len(sizes), 5))[group]
    latent = np.sqrt(0.3) * shared + np.sqrt(0.7) * rng.standard_normal(shared.shape)
    return table(latent).assign(group=group)


def binary(rng: np.random.Generator, scale: int = 1) -> pd.DataFrame:
    """Draw 15 such clusters, with an outcome of 0 or 1."""
    data = clusters(15, rng, scale)
    return data.assign(y=1 * (rng.random(len(data)) < special.expit(data.y / 3)))


def series(rho: float, rng: np.random.Generator, scale: int = 1) -> pd.DataFrame:
    """Draw 250 periods in which every latent column is an AR(1)."""
    draws = rng.standard_normal((250 * scale + 100, 5))
    latent = lfilter([np.sqrt(1 - rho**2)], [1, -rho], draws, axis=0)[100:]
    return table(latent).assign(t=np.arange(len(latent)))


def short_panel(rng: np.random.Generator, scale: int = 1) -> pd.DataFrame:
    """Draw 20 firms that share shocks, over 30 periods."""
    data = panel(rng, max(scale // 7, 1))
    return data[data.year < 30 * scale]


def heavy(rng: np.random.Generator, scale: int = 1) -> pd.DataFrame:
    """Draw 200 independent rows from the paper's generator, with t(5) tails."""
    return rm.datasets.make_heavy_tails(200 * scale, df=5, rng=rng)


@dataclass(frozen=True)
class Case:
    """A way to draw data, its stated design, and the two kinds of errors."""

    draw: Callable[..., pd.DataFrame]
    design: dict[str, Any] = field(default_factory=dict)
    usual: str | None = None
    units: dict[str, Any] | None = None


GROUPS, PANEL = {"groups": "group"}, {"entity": "firm", "time": "year"}
CASES = {
    "10 clusters": Case(partial(clusters, 10), GROUPS),
    "20 clusters": Case(partial(clusters, 20), GROUPS),
    "15 clusters, binomial": Case(binary, GROUPS | {"family": "binomial"}),
    "AR(0.3)": Case(partial(series, 0.3), {"time": "t"}),
    "AR(0.6)": Case(partial(series, 0.6), {"time": "t"}),
    "AR(0.8)": Case(partial(series, 0.8), {"time": "t"}),
    "panel, by firm": Case(short_panel, PANEL, None, {"blocks": "auto"}),
    "panel, Driscoll-Kraay": Case(
        short_panel, PANEL, "hac-groupsum", {"blocks": "auto"}
    ),
    "200 rows, t(5)": Case(heavy),
}


def covers(bounds: pd.DataFrame, truth: pd.Series) -> pd.Series:
    """Return 1 where an interval holds the truth. An undefined one is a miss."""
    return 1.0 * truth.between(bounds[0], bounds[1])


def of_design(
    case: Case, large: pd.DataFrame, truth: pd.Series, seed: int
) -> pd.DataFrame:
    """Return which intervals cover, and whether the summary names the jackknife."""
    data = case.draw(np.random.default_rng(seed))
    model = rm.RobustMiss.from_formula(FORMULA, data, **case.design)
    fits = {
        "usual": model.fit(case.usual),
        "jackknife": model.fit("jackknife", case.units),
    }
    found = {}
    for name, res in fits.items():
        if model.family != "gaussian":  # the truth of w_t depends on the fit's lambda
            w_t = population_fit(res, large, res.tail_weight)
            truth = truth.mask(truth.index.str.startswith("w_t"), np.tile(w_t, 2))
        found[name] = covers(res.conf_int(), truth)
    named = 'cov_type="jackknife"' in str(fits["usual"].summary())
    return pd.DataFrame(found).assign(named=1.0 * named)


def span(share: pd.Series) -> str:
    """Show a range of percentages."""
    return f"{share.min():.1f} to {share.max():.1f}" if len(share) else "none"


def designs(runs: int, scale: int, n_jobs: int) -> None:
    """Compare the usual errors with the jackknife's."""
    lines = []
    for name, case in CASES.items():
        family = case.design.get("family", "gaussian")
        rng = np.random.default_rng(10**6)
        large = case.draw(rng, scale if family == "gaussian" else max(scale // 25, 1))
        truth = rm.RobustMiss.from_formula(FORMULA, large, family=family).fit().params
        one = partial(
            of_design, case, large[: len(large) * (family != "gaussian")], truth
        )
        share = 100 * sum(monte_carlo(one, range(runs), n_jobs, name)) / runs
        by_refits = share["jackknife"]
        lines.append(
            {
                "data": name,
                "usual": span(share["usual"].filter(like="w_")),
                "noted": f"{share['named'].iloc[0]:.0f}",
                "w_o": span(by_refits.filter(like="w_o")),
                "w_c or w_t": span(by_refits.filter(regex="w_[ct]")),
                "gate": span(by_refits.filter(["kappa", "delta0"])),
            }
        )
    show(f"The jackknife: coverage of 95% intervals, in percent of {runs} runs", lines)


def weak_rows(
    d: int, r2: float, q: int, rng: np.random.Generator
) -> tuple[Any, np.ndarray]:
    """Draw 400 rows in which x explains a share ``r2`` of each z; also return w_c."""
    # Each z rests on every q-th column of x, by slopes that fall from the first on.
    slopes = (np.arange(d)[:, None] % q == np.arange(q)) / np.arange(1, d + 1)[:, None]
    slopes *= np.sqrt(r2) / np.linalg.norm(slopes, axis=0)
    x, noise = rng.standard_normal((400, d)), rng.standard_normal((400, q))
    z = x @ slopes + np.sqrt(1 - r2) * noise
    y = 0.5 * x.sum(axis=1) + z.sum(axis=1) + rng.standard_normal(400)
    # w_o is 0.5 plus the slopes, and E z e_o is 1 - r2 for each z.
    w_c = 0.5 + slopes.sum(axis=1) * (1 + (1 - r2) / r2)
    return (y, np.column_stack([np.ones(400), x]), z), np.append(0, w_c)


def of_first_stage(d: int, r2: float, q: int, seed: int) -> pd.DataFrame:
    """Return, for each coefficient of w_c, how its two intervals do."""
    arrays, truth = weak_rows(d, r2, q, np.random.default_rng(seed))
    res = rm.RobustMiss(*arrays).fit()
    usual, fieller = (
        res.conf_int(method=m).filter(like="w_c", axis=0) for m in (None, "fieller")
    )
    truth = pd.Series(truth, usual.index)
    return pd.DataFrame(
        {
            "usual": covers(usual, truth),
            "fieller": covers(fieller, truth),
            "width": (fieller[1] - fieller[0]) / (usual[1] - usual[0]),
            "flagged": 1.0 * res.record.weak,
        }
    )


def first_stages(runs: int, n_jobs: int) -> None:
    """Compare the usual intervals of w_c with Fieller's."""
    lines = []
    cases = [(d, r2, 1) for d in (3, 10, 25) for r2 in (0.01, 0.05, 0.15, 0.5)]
    for d, r2, q in [*cases, (3, 0.8, 1), (10, 0.05, 2), (10, 0.15, 2), (10, 0.5, 2)]:
        found = pd.concat(
            monte_carlo(
                partial(of_first_stage, d, r2, q), range(runs), n_jobs, f"d = {d}"
            )
        )
        share = 100 * found.groupby(level=0).mean()
        lines.append(
            {
                "d": d,
                "q": q,
                "R-squared": r2,
                "usual": span(share["usual"]),
                "shown": f"{share['flagged'].iloc[0]:.0f}",
                "Fieller": span(share["fieller"]),
                "unbounded": f"{100 * np.isinf(found['width']).mean():.0f}",
                "width": f"{found['width'].median():.2f}",
            }
        )
    show(f"A weak first stage: coverage of w_c, in percent of {runs} runs", lines)


def main() -> None:
    """Run the study."""
    options = parser(__doc__, figures=False)
    options.add_argument("--runs", type=int, default=1000, help="samples in each row")
    args = options.parse_args()
    runs, scale = (2, 10) if args.quick else (args.runs, 5000)
    designs(runs, scale, args.n_jobs)
    first_stages(runs, args.n_jobs)


if __name__ == "__main__":
    main()
