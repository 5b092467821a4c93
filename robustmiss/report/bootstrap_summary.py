"""The summary of a bootstrap."""

from robustmiss import diagnostics
from robustmiss.options import IntervalMethod
from robustmiss.procedures.bootstrap import Replicates
from robustmiss.report import frames, layout
from robustmiss.report.layout import Page, Pairs
from robustmiss.wording import capital


def bootstrap_notes(replicates: Replicates) -> list[str]:
    """List what should temper trust in a bootstrap's intervals."""
    reps = replicates.reps
    some_undefined = bool((replicates.n_valid < reps).any())
    return [
        *([] if replicates.refitted else [diagnostics.HELD_FIXED]),
        *(
            f.text
            for f in diagnostics.on_scheme(
                replicates.cov_type, replicates.scheme, replicates.clusters
            )
        ),
        *replicates.cautions,
        *diagnostics.notes_on_replicates(
            replicates.event_counts,
            reps,
            some_undefined,
            replicates.header.kind.wording,
        ),
        *diagnostics.few_clusters(replicates.clusters),
    ]


def bootstrap_page(
    replicates: Replicates, alpha: float, method: IntervalMethod, digits: int | None
) -> Page:
    """Summarise a bootstrap."""
    table = frames.bootstrap_table(replicates, alpha, method)
    if (table["n_valid"] == replicates.reps).all():
        table = table.drop(columns="n_valid")
    scheme: str = replicates.scheme
    if replicates.block_length is not None:
        scheme += f", blocks of {replicates.block_length:g}"
    elif replicates.clusters is not None:
        scheme += f" ({replicates.clusters})"
    left: Pairs = [("Replicates", replicates.reps), ("Scheme", scheme)]
    right: Pairs = [
        ("Intervals", f"{100 * (1 - alpha):g}% {method}"),
        ("Degenerate replicates", replicates.events.any(axis=1).sum()),
    ]
    where = "in-sample"
    if replicates.held_out is not None:
        where = f"on {replicates.held_out} held-out rows"
    # Each heading of the first column, with its groups of statistics and their titles.
    label = replicates.header.loss.label
    own = replicates.header.kind.wording.titles
    sections = {
        "coef": {group: own[group] for group in ("params", "diff")},
        label: {"mse": f"{capital(label)}, {where}"},
        "change": {"change": f"Change against the optimistic predictor, {where}"},
        "value": {"other": "Predictions and other statistics"},
    }
    group_of_row = [group for group, names in replicates.groups.items() for _ in names]
    blocks = [
        layout.facts_block("RobustMiss Bootstrap", replicates.header, left, right)
    ]
    for heading, titles in sections.items():
        tables = {
            title: table[[found == group for found in group_of_row]]
            for group, title in titles.items()
            if group in group_of_row
        }
        if tables:
            blocks += layout.estimates_blocks(tables, alpha, digits, heading)
    header = replicates.header
    notes = [
        f.text for f in diagnostics.on_weak_stage(replicates.weak, replicates.names)
    ]
    notes += diagnostics.notes_on_sampling(header) + diagnostics.notes_on_outcome(
        header
    )
    return Page(blocks, bootstrap_notes(replicates) + notes)
