"""Findings about folds and resamples that do not suit the rows' dependence."""

from robustmiss.core.sample import Array
from robustmiss.diagnostics.findings import Finding
from robustmiss.exceptions import InferenceWarning
from robustmiss.problem import Header

_FEW_COPIES = 10
_SMALL_COPIED_SHARE = 0.1  # of the tail rows, or of the inliers


def on_scheme(cov_type: str | None, scheme: str, clusters: int | None) -> list[Finding]:
    """Find a bootstrap of single rows, of a fit that took its rows to be dependent."""
    fixes = {
        "cluster": "scheme='cluster' with groups= (of two ways, the one with fewer "
        "clusters)",
        "HAC": "a block scheme, such as scheme='stationary'",
    }
    if cov_type not in fixes or scheme not in ("pairs", "bayesian") or clusters:
        return []
    text = (
        f"The fit takes its rows to be dependent, as cov_type={cov_type!r} does, but a "
        f"{scheme} bootstrap takes the rows to be independent, so its intervals are "
        f"likely to be too narrow. Use {fixes[cov_type]}."
    )
    return [Finding(text, InferenceWarning)]


def on_split_clusters(cov_type: str, scheme: str) -> list[Finding]:
    """Say that a bootstrap splits the units which a fit's errors keep whole."""
    units, cure = "clusters", "scheme='cluster', with those clusters as groups="
    if cov_type == "HAC":
        units, cure = "periods", "scheme='stationary', which draws whole periods"
    elif cov_type == "replicate":
        units, cure = "survey's clusters", "the fit's own errors and intervals"
    text = (
        f"The fit's standard errors allow for dependence within the {units}, but this "
        f"{scheme} bootstrap splits them, so its intervals are likely to be too "
        f"narrow. Use {cure}."
    )
    return [Finding(text, InferenceWarning)]


def on_fewer_folds(asked: int, units: int, what: str) -> list[Finding]:
    """Say that the user's number of folds was lowered to that of the units."""
    text = (
        f"cv={asked} is more folds than the {units} {what}, so {units} folds are used. "
        f"Pass cv={units} or fewer, or leave cv out."
    )
    return [Finding(text, InferenceWarning)]


def on_fixed_effects() -> list[Finding]:
    """Say that the folds split the user's groups, as x has their fixed effects."""
    text = (
        "x has a fixed effect for each of the groups, so a fold of whole groups would "
        "lose the levels of all its test rows. The folds are drawn within groups "
        "instead, and measure predictions for new rows of known groups. For new "
        "groups, leave the fixed effects out. Stating groups= with the model avoids "
        "this warning."
    )
    return [Finding(text, InferenceWarning)]


def on_lost_levels(count: int, rows: int, left_out: bool) -> list[Finding]:
    """Count the held-out rows that their fold's training rows did not determine."""
    if not count:
        return []
    effect = (
        "They are left out of that fold's errors, so the figures are for rows of known "
        "levels. Merge rare levels to include them."
        if left_out
        else "They are predicted with an arbitrary effect for that level, which makes "
        "the errors too large and can distort the changes. Merge rare levels, or state "
        "the design with the model (groups=, or entity= and time=): such rows are then "
        "left out."
    )
    text = (
        f"{count} of {rows} rows were held out by a fold whose training rows lack "
        f"their level of a factor, and so do not determine their prediction. {effect}"
    )
    return [Finding(text, InferenceWarning)]


def on_copies(copied: Array, tail: Array) -> list[Finding]:
    """Find that many held-out tail rows, or inliers, have a copy that was learnt."""
    many = (
        copied[part].sum() > max(_FEW_COPIES, _SMALL_COPIED_SHARE * part.sum())
        for part in (tail, ~tail)
    )
    if not any(many):
        return []
    text = (
        f"{copied.sum():,} of the {len(copied):,} held-out rows have an exact copy "
        "among their fold's training rows, as after a join, resampling or "
        "freq_weights. The learners remember copies, so the estimated gain can be far "
        "too large, and a budget may not hold. Unless the copies are separate "
        "observations, keep one of each, with any counts in weights=. Or pass groups= "
        "with a label that each row shares with its copies."
    )
    return [Finding(text, InferenceWarning)]


def notes_on_lost_levels(count: int, header: Header) -> list[str]:
    """Count in a summary the held-out rows whose fold had lost their level."""
    findings = on_lost_levels(count, header.nobs, header.sizes is not None)
    return [finding.text for finding in findings]
