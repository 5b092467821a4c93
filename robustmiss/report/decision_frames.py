"""Labelled tables of risks and decisions, with their intervals."""

import numpy as np
import pandas as pd

from robustmiss import diagnostics
from robustmiss.core.inference.gain_curve import POLICIES, NetBenefit
from robustmiss.core.inference.risks import WITH_INTERVALS, risk_intervals
from robustmiss.core.loss import BINOMIAL, Loss
from robustmiss.core.sample import Array
from robustmiss.diagnostics.validation import on_missing_intervals
from robustmiss.report import frames


def require_risks(loss: Loss) -> None:
    """Refuse to measure calibration unless the family is binomial."""
    if loss != BINOMIAL:
        frames.risks_table(None, loss)


def calibration_table(measures: Array, precision: Array, alpha: float) -> pd.DataFrame:
    """Label ``RiskRows.measure``, and warn if the design leaves out an interval."""
    table = frames.risks_table(measures, BINOMIAL)
    counts, df = precision.reshape(len(table), -1).T[:2]
    table["n"] = np.round(counts).astype(int)
    bounds = risk_intervals(measures, precision, alpha).reshape(len(table), -1)
    names = [f"{name}_{end}" for name in WITH_INTERVALS for end in ("lower", "upper")]
    table[names] = bounds
    diagnostics.warn_of(on_missing_intervals(counts, df))
    return table


def net_benefit_table(benefit: NetBenefit, alpha: float) -> pd.DataFrame:
    """Return each policy's net benefit, with its interval and what it is made of."""
    low, high = benefit.bounds(alpha)
    columns = {
        "net_benefit": benefit.value,
        "ci_lower": low,
        "ci_upper": high,
        "sensitivity": benefit.sensitivity,
        "specificity": benefit.specificity,
        "measured": benefit.measured,
    }
    return pd.DataFrame(columns, pd.Index(POLICIES, name="policy"), copy=True)
