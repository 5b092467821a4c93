"""The summary of a bootstrap."""

from __future__ import annotations

from typing import TYPE_CHECKING

from robustmiss.report import layout, notes
from robustmiss.resampling import DECOMPOSITION_NAMES

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

    from robustmiss.results.bootstrap import BootstrapResults

_RULES = {
    "no_tail": "no tail row. Their gate is 0, and kappa, delta0 and the in-sample tail "
    "statistics are undefined",
    "all_tail": "only tail rows. Their gate is 1, and kappa, delta0 and the in-sample "
    "inlier statistics are undefined",
    "separated": "separated tail labels. Their gate has Firth's penalty",
    "flat_gate": "one value of delta. Their gate is constant, and kappa and delta0 are "
    "undefined",
    "lost_rank": "lost a category or some other part of the rank. Coefficients that "
    "least squares then cannot identify are undefined",
    "unconverged": "a solver that did not converge. Its last step is used",
    "no_test_tail": "no held-out tail row. Their tail statistics are undefined",
}


def notes_on(boot: BootstrapResults) -> list[str]:
    """Count each kind of degenerate replicate, and give the rule for it."""
    found = [
        f"{count} of {boot.reps} replicates had {_RULES[event]}."
        for event, count in boot.events.sum().items()
        if count
    ]
    if (boot.n_valid < boot.reps).any():
        found.append(
            "Each error and interval uses the replicates in which its statistic is "
            "defined (n_valid). A dash marks one that is undefined in the fit itself."
        )
    return found + notes.few_clusters(boot._header["clusters"])


def of(boot: BootstrapResults, alpha: float, method: str) -> Summary:
    """Summarise a bootstrap."""
    header, frame = boot._header, boot.summary_frame(alpha, method)
    if (frame["n_valid"] == boot.reps).all():
        frame = frame.drop(columns="n_valid")
    scheme = boot.scheme
    if boot.block_length is not None:
        scheme += f", blocks of {boot.block_length:g}"
    elif header["clusters"] is not None:
        scheme += f" ({header['clusters']})"
    left: layout.Pairs = [("Replicates", boot.reps), ("Scheme", scheme)]
    right: layout.Pairs = [
        ("Intervals", f"{100 * (1 - alpha):g}% {method}"),
        ("Degenerate replicates", boot.events.any(axis=1).sum()),
    ]
    where = (
        "in-sample"
        if header["held_out"] is None
        else f"on {header['held_out']} held-out rows"
    )
    n_params = frame.index.get_loc(DECOMPOSITION_NAMES[0])
    errors = frame.loc[DECOMPOSITION_NAMES]
    change = errors.index.str.contains(".change_", regex=False)
    rest = frame.iloc[n_params + len(errors) :]
    d = n_params // 2 - 1
    sections = [
        ("Weights and gate", frame.iloc[:n_params], layout.number),
        ("Difference w_c - w_o", rest.iloc[:d], layout.number),
        (f"MSE, {where}", errors[~change], layout.number),
        (
            f"Change against the optimistic predictor, {where}",
            errors[change],
            layout.percent,
        ),
        ("Predictions and other statistics", rest.iloc[d:], layout.number),
    ]
    blocks = [layout.facts_block("RobustMiss Bootstrap", header, left, right)]
    blocks += [
        layout.estimates_block(t, rows, alpha, show)
        for t, rows, show in sections
        if len(rows)
    ]
    return layout.assemble(blocks, notes_on(boot))
