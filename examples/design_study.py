"""How often 95% intervals cover, in a stratified cluster sample and in a panel."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import coverage_cells, monte_carlo, parser, show
from scipy.signal import lfilter

import robustmiss as rm

FORMULA = "y ~ x1 + x2 + x3 | z"
STRATA, UNITS, PER_UNIT = 25, 4, 15
FIRMS, YEARS = 20, 200


def table(latent: np.ndarray) -> pd.DataFrame:
    """Make x, z and y of five latent columns of unit variance."""
    z, noise = latent[:, 0], latent[:, 4]
    data = pd.DataFrame(0.6 * z[:, None] + 0.8 * latent[:, 1:4]).set_axis(
        ["x1", "x2", "x3"], axis=1
    )
    return data.assign(y=data.sum(axis=1) + z + noise, z=z)


def survey(rng: np.random.Generator, scale: int = 1) -> pd.DataFrame:
    """Draw units in each stratum. Strata differ in their means and their weights."""
    unit = np.arange(STRATA * UNITS * scale * PER_UNIT) // PER_UNIT
    stratum = unit % STRATA
    means = np.random.default_rng(0).standard_normal((STRATA, 5))
    latent = (
        np.sqrt(0.15) * means[stratum]
        + np.sqrt(0.25) * rng.standard_normal((unit[-1] + 1, 5))[unit]
        + np.sqrt(0.6) * rng.standard_normal((len(unit), 5))
    )
    weight = np.linspace(1, 3, STRATA)[stratum]
    return table(latent).assign(stratum=stratum, psu=unit // STRATA, w=weight)


def panel(rng: np.random.Generator, scale: int = 1) -> pd.DataFrame:
    """Draw firms that share shocks. All series are AR(1), with a coefficient of 0.3."""
    draws = rng.standard_normal((YEARS * scale + 20, FIRMS + 1, 5))
    series = lfilter([np.sqrt(1 - 0.3**2)], [1, -0.3], draws, axis=0)[20:]
    latent = np.sqrt(0.3) * series[:, :1] + np.sqrt(0.7) * series[:, 1:]
    year, firm = np.divmod(np.arange(len(latent) * FIRMS), FIRMS)
    return table(latent.reshape(-1, 5)).assign(firm=firm, year=year)


def survey_intervals(data: pd.DataFrame, reps: int, rng: Any) -> dict[str, Any]:
    """Return intervals with the design and without it."""
    model = rm.RobustMiss.from_formula(
        FORMULA, data, weights="w", strata="stratum", groups="psu"
    )
    res = model.fit()
    return {
        "HC1": model.fit("HC1").conf_int(),
        "stratified": res.conf_int(),
        "rao-wu": res.bootstrap(reps, rng=rng, progress=False).conf_int(),
    }


def panel_intervals(
    data: pd.DataFrame, reps: int, rng: Any, years: int
) -> dict[str, Any]:
    """Return the intervals that allow for common shocks, and two that do not."""
    model = rm.RobustMiss.from_formula(
        FORMULA, data[data.year < years], entity="firm", time="year"
    )
    kinds = ("cluster", "hac-panel", "hac-groupsum")
    found = {kind: model.fit(kind, use_t=True).conf_int() for kind in kinds}
    boot = model.fit().bootstrap(reps, scheme="stationary", rng=rng, progress=False)
    return found | {"stationary": boot.conf_int()}


CASES: dict[str, Any] = {
    "survey": (survey, survey_intervals),
    f"panel, T = {YEARS}": (panel, partial(panel_intervals, years=YEARS)),
    "panel, T = 30": (panel, partial(panel_intervals, years=30)),
}


def run(case: str, truth: pd.Series, reps: int, seed: int) -> pd.DataFrame:
    """Return which intervals cover. An undefined one counts as a miss."""
    draw, intervals = CASES[case]
    rng = np.random.default_rng(seed)
    found = {k: b.loc[truth.index] for k, b in intervals(draw(rng), reps, rng).items()}
    return 1.0 * pd.DataFrame({k: truth.between(b[0], b[1]) for k, b in found.items()})


def main() -> None:
    """Run the study."""
    args = parser(__doc__, figures=False).parse_args()
    runs, reps, scale = (2, 19, 5) if args.quick else (1000, 499, 2000)
    lines = []
    for case, (draw, _) in CASES.items():
        large = draw(np.random.default_rng(10**6), scale)
        model = rm.RobustMiss.from_formula(FORMULA, large, weights=large.get("w"))
        one = partial(run, case, model.fit().params, reps)
        covered = sum(monte_carlo(one, range(runs), args.n_jobs, case))
        for method, share in (100 * covered / runs).items():
            lines.append({"data": case, "interval": method, **coverage_cells(share)})
    show(f"Coverage of 95% intervals, in percent of {runs} runs", lines)


if __name__ == "__main__":
    main()
