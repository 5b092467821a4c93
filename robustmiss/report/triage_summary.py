"""The summary of a ranking of the rows to measure."""

import numpy as np

from robustmiss import diagnostics
from robustmiss.core.inference.gain_curve import NetBenefit
from robustmiss.diagnostics.triage import notes_on_net_benefit
from robustmiss.procedures.tuned.triage import Triage
from robustmiss.report import decision_frames, frames, layout
from robustmiss.report.layout import Block, Page, Pairs
from robustmiss.wording import percent


def triage_page(triage: Triage, alpha: float, digits: int | None) -> Page:
    """Summarise ``fit_triage()``."""
    header, threshold = triage.plain.solution.header, triage.ranker.threshold
    left: Pairs = [
        ("Folds", triage.folds),
        ("Ranked by", "the gate" if triage.by_gate else "learners"),
    ]
    right: Pairs = [("Threshold", "none" if threshold is None else f"{threshold:g}")]
    table = (
        frames.gain_table(triage.curve, alpha)
        .set_index("share")
        .loc[[0.05, 0.1, 0.2, 0.3, 0.5]]
    )
    decimals = 1 if digits is None else digits
    rows = [
        [f"{share:.0%}", *(percent(value, "", decimals) for value in row)]
        for share, row in table.iterrows()
    ]
    what = "z's whole gain" if threshold is None else "the changed decisions"
    headers = [
        "rows measured",
        "by score",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
        "at random",
        "knowing z",
    ]
    blocks = [
        layout.facts_block("RobustMiss Triage", header, left, right),
        Block(f"Share of {what}, out of fold", headers, rows),
    ]
    notes = diagnostics.notes_on_triage(
        triage.curve, triage.mean_loss, header.loss, threshold, triage.by_gate, alpha
    )
    notes += triage.cautions
    if triage.benefit is not None:
        blocks.append(_net_benefit_block(triage.benefit, alpha, digits))
        notes += notes_on_net_benefit(triage.benefit, alpha)
    return Page(blocks, notes + diagnostics.notes_on_sampling(header))


def _net_benefit_block(benefit: NetBenefit, alpha: float, digits: int | None) -> Block:
    """Set the policies side by side."""
    decimals = 3 if digits is None else digits
    rows = [
        [
            str(policy),
            *("-" if np.isnan(v) else f"{v:.{decimals}f}" for v in row[:"ci_upper"]),
            *(percent(v, "", 0) for v in row["sensitivity":]),
        ]
        for policy, row in decision_frames.net_benefit_table(benefit, alpha).iterrows()
    ]
    bounds = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    headers = ["", "net benefit", *bounds, "sens.", "spec.", "measured"]
    return Block("Decisions at the threshold, out of fold", headers, rows)
