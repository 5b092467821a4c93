"""How often 95% intervals cover, on the paper's generator and on harder variants."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import coverage_cells, monte_carlo, parser, show
from scipy.signal import lfilter

import robustmiss as rm

FORMULA = "y ~ x1 + x2 + x3 | z"
METHODS = ("percentile", "basic", "normal", "bca")
CLUSTER_SIZE = 10


@dataclass(frozen=True)
class Scenario:
    """A way to draw data. Dependence leaves each row's distribution as it is."""

    n: int = 800
    df: float = 8
    rho: float = 0.7
    dependence: str | None = None

    def draw(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """Draw ``n`` rows."""
        if self.dependence is None:
            return rm.datasets.make_heavy_tails(n, rho=self.rho, df=self.df, rng=rng)
        normal, cluster = rng.standard_normal((n + 50, 5)), np.arange(n) // CLUSTER_SIZE
        if self.dependence == "serial":
            normal = lfilter([0.8], [1, -0.6], normal, axis=0)[50:]
        else:
            normal = (normal[50:] + rng.standard_normal((n, 5))[cluster]) / np.sqrt(2)
        scales = np.sqrt(self.df / rng.chisquare(self.df, (2, n, 1)))
        z = normal[:, :1] * scales[0]
        u = (
            (normal[:, 1:2] + normal[:, 2:])
            * np.sqrt((1 - self.rho**2) / 2)
            * scales[1]
        )
        data = pd.DataFrame(self.rho * z + u, columns=["x1", "x2", "x3"]).assign(z=z)
        return data.assign(y=data.sum(axis=1), cluster=cluster)


SCENARIOS = {
    "t(8)": Scenario(),
    "t(3)": Scenario(df=3),
    "n = 100": Scenario(n=100),
    "weak": Scenario(rho=0.05),
    "clusters": Scenario(dependence="clusters"),
    "serial": Scenario(dependence="serial"),
}
REMEDIES: dict[str | None, tuple[tuple[Any, ...], dict[str, Any]]] = {
    None: (("HC1",), {"scheme": "pairs"}),
    "clusters": (
        ("cluster", {"groups": "cluster"}),
        {"scheme": "cluster", "groups": "cluster"},
    ),
    "serial": (("HAC",), {"scheme": "stationary"}),
}


def run(
    scenario: Scenario, truth: pd.Series, reps: int, seed: int
) -> tuple[pd.DataFrame, Any]:
    """Return which intervals cover, and how the prediction intervals do."""
    rng = np.random.default_rng(seed)
    model = rm.RobustMiss.from_formula(FORMULA, scenario.draw(scenario.n, rng))
    covariance, scheme = REMEDIES[scenario.dependence]
    res = model.fit(*covariance)
    boot = res.bootstrap(reps, rng=rng, progress=False, **scheme)
    intervals = {} if scenario.dependence is None else {"HC1": model.fit().conf_int()}
    intervals[res.cov_type] = res.conf_int()
    intervals |= {f"{boot.scheme}, {m}": boot.conf_int(method=m) for m in METHODS}
    # An undefined interval counts as a miss.
    known = {name: bounds.reindex(truth.index) for name, bounds in intervals.items()}
    covered = pd.DataFrame(
        {name: truth.between(b[0], b[1]) for name, b in known.items()}
    )
    held_out = res.interval_coverage(scenario.draw(2000, rng))
    return covered.astype(float), held_out[["coverage", "mean_width"]]


def true_values(scenario: Scenario, rows: int) -> pd.Series:
    """Fit so many rows that the estimates stand in for the truth."""
    data = Scenario(df=scenario.df, rho=scenario.rho).draw(
        rows, np.random.default_rng(10**6)
    )
    res = rm.RobustMiss.from_formula(FORMULA, data).fit()
    change = res.mse_decomposition().loc["robust", "change_tail"]
    return pd.concat([res.params, pd.Series({"robust.change_tail": change})])


def main() -> None:
    """Run the study."""
    args = parser(__doc__, figures=False).parse_args()
    runs, reps, rows = (2, 49, 20_000) if args.quick else (1000, 999, 10_000_000)
    lines, predictions = [], []
    for name, scenario in SCENARIOS.items():
        one = partial(run, scenario, true_values(scenario, rows), reps)
        covered, held_out = zip(
            *monte_carlo(one, range(runs), args.n_jobs, name), strict=True
        )
        for method, share in (100 * sum(covered) / runs).items():
            line = {"data": name, "interval": method, **coverage_cells(share)}
            line["tail change"] = (
                f"{share['robust.change_tail']:.1f}" if "," in method else "none"
            )
            lines.append(line)
        mean = pd.concat(held_out).groupby(level=0, sort=False).mean()
        cells = {k: f"{100 * c:.1f} ({w:.2f})" for k, (c, w) in mean.iterrows()}
        predictions.append({"data": name, **cells})
    show(f"Coverage of 95% intervals, in percent of {runs} runs", lines)
    show(
        "Held-out coverage of 95% intervals for a new outcome (mean width)", predictions
    )


if __name__ == "__main__":
    main()
