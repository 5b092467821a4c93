"""Notes on standard errors that are missing, or likely to be too small."""

from collections.abc import Sequence
from typing import Any

from robustmiss.core.resampling.replication import Replication
from robustmiss.diagnostics.findings import Finding
from robustmiss.exceptions import InferenceWarning
from robustmiss.wording import listing

_FEW_CLUSTERS = 30
_FEW_PERIODS = 100
_JACKKNIFE = 'cov_type="jackknife"'
_IN_TIME = 'cov_type="jackknife" with cov_kwds={"blocks": "auto"}'
_NARROW = "the intervals are likely to be too narrow"


def on_missing_errors(reasons: Sequence[str]) -> list[Finding]:
    """Turn the notes on standard errors that are NaN into findings."""
    return [Finding(reason, InferenceWarning) for reason in reasons]


def notes_on_unmeasured(names: Sequence[Any], by_periods: bool = False) -> list[str]:
    """Explain the errors that are NaN as a single unit determines the estimate."""
    if not len(names):
        return []
    unit, case = "cluster", "an effect nested in the clusters, or a domain inside one"
    if by_periods:
        unit, case = "period", "the effect of a period"
    return [
        f"The design cannot measure the error of {listing(names, 4)}, so there is no "
        f"standard error (NaN). A single {unit} determines a part of each, as with "
        f"{case}, and errors come from how independent units differ. The estimates "
        "themselves stand."
    ]


def notes_on_lost_in_refits(names: Sequence[Any], units: str) -> list[str]:
    """Explain the errors that are NaN as some refit leaves the estimate undefined."""
    if not len(names):
        return []
    refit = f"Without one of the {units}, a refit"
    if units == "replicate weights":
        refit = "Under one of the replicate weights, a refit"
    return [
        f"There is no standard error (NaN) for {listing(names, 4)}. {refit} cannot "
        "determine them: it lacks all rows of a level, all its events, or the whole "
        "tail. The estimates themselves stand."
    ]


def on_unmeasured_predictions(labels: Sequence[Any]) -> list[Finding]:
    """Explain the predictions whose error the design cannot measure."""
    if not len(labels):
        return []
    text = (
        f"The prediction for row {listing(labels)} ({len(labels)} in all) rests on an "
        "effect that a single cluster, period or row determines, such as its fixed "
        "effect. The design cannot measure that error, so mean_se and the interval for "
        "the mean are NaN. Any interval for a new outcome still holds."
    )
    return [Finding(text, InferenceWarning)]


def notes_on_refits(replication: Replication, units: str) -> list[str]:
    """Say which refits the errors come from, and whether units were merged."""
    count = len(replication)
    how = f"refits that each leave out one of {count:,} {units}"
    if units == "replicate weights":
        how = f"refits under {count} replicate weights"
    elif count < replication.units:
        how = (
            f"{count} refits, as the {replication.units:,} {units} are merged into "
            "that many random sets, which are left out in turn"
        )
    return [f"The standard errors are from {how}. They have {replication.df} df."]


def few_clusters(count: int | None, cov_type: str = "cluster") -> list[str]:
    """Note too few clusters or periods for a sandwich or a bootstrap to hold."""
    if count is None or cov_type in ("jackknife", "replicate"):
        return []
    if cov_type == "hac-groupsum" and count < _FEW_PERIODS:
        return [f"With only {count} periods, {_NARROW}. Use {_IN_TIME}."]
    if count >= _FEW_CLUSTERS:
        return []
    what = "entities" if cov_type == "hac-panel" else "clusters"
    return [f"With only {count} {what}, {_NARROW}. Use {_JACKKNIFE}."]


def uneven_clusters(count: int, effective: float) -> list[str]:
    """Note clusters that are many, but so unequal in size that they act as few."""
    if not effective < _FEW_CLUSTERS / 1.5 < _FEW_CLUSTERS <= count:
        return []
    return [
        f"The {count} clusters are so unequal in size that they count as about "
        f"{effective:.0f}, and {_NARROW}. Use {_JACKKNIFE}."
    ]


def few_lags(cov_type: str, maxlags: int) -> list[str]:
    """Note errors that persist for longer than the HAC lags reach."""
    cure = _IN_TIME if cov_type == "hac-groupsum" else _JACKKNIFE
    if cov_type == "HAC":
        cure = f"{_IN_TIME}, which sizes its stretches of time to the persistence"
    return [
        f"The errors are autocorrelated well beyond maxlags={maxlags}, so {_NARROW}. "
        f"Use {cure}."
    ]


def common_shocks(ratio: float) -> list[str]:
    """Note a panel whose entities are not independent."""
    return [
        "The entities seem to share shocks: taking the periods as the units gives an "
        f"error {ratio**0.5:.1f} times as large, so {_NARROW}. Add effects for the "
        f"periods, or use {_IN_TIME}."
    ]


def high_leverage(ratio: float) -> list[str]:
    """Note a few rows whose leverage hides their errors."""
    return [
        "A few rows have high leverage. Allowing for it gives an error "
        f"{ratio**0.5:.1f} "
        f'times as large, so {_NARROW}. Use {_JACKKNIFE} or "HC3".'
    ]


def dynamic_panel_bias(periods: float) -> list[str]:
    """Note the bias of a lagged outcome beside entity effects (Nickell, 1981)."""
    return [
        f"x has both a lagged outcome and entity effects, with {periods:.0f} periods "
        "for each entity. The lag's coefficient is then too low by about (1 + its true "
        f"value) / {max(periods - 1, 1):.0f} (Nickell's bias), which moves the others "
        "too, and which no standard error here allows for. The predictions can still "
        "be checked, but to report the coefficients use a dynamic panel estimator, "
        "such as Arellano and Bond's."
    ]


def notes_on_fieller(shown: bool) -> list[str]:
    """Say what to use for w_c under a weak first stage."""
    if not shown:
        return [
            'For w_c, conf_int(method="fieller") gives intervals that hold. It needs '
            "the training rows in memory, and neither clusters two ways nor splits "
            "absorbed groups."
        ]
    return [
        "Report Fieller's intervals for w_c: they hold however weak the first stage "
        "is. An infinite one means that the data set no bound."
    ]


BIASED_BY_FIRST_STAGE = (
    "x says little about z for so many columns, or so few independent units. The noise "
    "of that first stage pulls w_c toward w_o, so the usual intervals of w_c and "
    "delta0 are unreliable."
)
