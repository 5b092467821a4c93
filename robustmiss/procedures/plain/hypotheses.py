"""Linear hypotheses about the parameters, as statsmodels' test results."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError

from robustmiss import diagnostics
from robustmiss.core.inference.definiteness import wald
from robustmiss.core.sample import Array
from robustmiss.exceptions import ArgumentError
from robustmiss.procedures.plain.fit import PlainFit
from robustmiss.wording import listing

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


def _contrast(r_matrix: Any, fit: PlainFit) -> tuple[Array, Array, Array, int]:
    """Parse R b = r, and return R b, its covariance R V R', r, and the rank of R."""
    params = pd.Series(fit.solution.params, fit.solution.problem.param_names)
    try:
        parsed = DesignInfo(list(params.index)).linear_constraint(r_matrix)
    except (PatsyError, ValueError, TypeError) as error:
        raise ArgumentError(
            f"Cannot read the hypothesis {r_matrix!r:.200}. Write it as "
            f"'{params.index[0]} = 0', with names from params.index: "
            f"{listing(params.index)}.\n{error}"
        ) from None
    # An undefined gate must not spoil hypotheses that leave it out.
    used = parsed.coefs.any(axis=0)
    rows = parsed.coefs[:, used]
    cov = fit.cov[np.ix_(used, used)]
    names = params.index[used]
    diagnostics.warn_of(
        diagnostics.on_test(names[np.isnan(cov.diagonal())])
        or diagnostics.on_weak_stage(fit.weak, names)
    )
    parts = {name.partition(".")[0] if "." in name else "the gate" for name in names}
    if len(parts) > 1 and fit.inference.indefinite == []:
        diagnostics.warn_of(diagnostics.on_indefinite(sorted(parts)))
    rank = np.linalg.matrix_rank(
        rows / np.abs(rows).max(axis=1, keepdims=True).clip(1e-300)
    )
    effect = rows @ params.to_numpy()[used]
    return effect, rows @ cov @ rows.T, parsed.constants[:, 0], int(rank)


def t_test(r_matrix: Any, fit: PlainFit) -> ContrastResults:
    """Test each row of R b = r by (R b - r) / its standard error, as normal or as t."""
    from statsmodels.stats.contrast import ContrastResults

    effect, cov, null, _ = _contrast(r_matrix, fit)
    sd = np.sqrt(np.maximum(cov.diagonal(), 0))
    statistic = (effect - null) / np.where(sd > 0, sd, np.nan)
    if fit.sandwich.use_t:
        return ContrastResults(
            effect=effect, t=statistic, sd=sd, df_denom=fit.df_inference
        )
    return ContrastResults(
        effect=effect,
        statistic=statistic,
        sd=sd,
        df_denom=fit.solution.problem.facts.df_resid,
        distribution="norm",
    )


def wald_statistic(r_matrix: Any, fit: PlainFit) -> tuple[float, int]:
    """Return (R b - r)' (R V R')^+ (R b - r), and its df, the rank of R V R'."""
    effect, cov, null, restrictions = _contrast(r_matrix, fit)
    statistic, df, findings = fit.check_rank(*wald(effect - null, cov), restrictions)
    diagnostics.warn_of(findings)
    return statistic, df


def joint_test(
    statistic: float, df: int, df_resid: int | None = None, scalar: bool = True
) -> ContrastResults:
    """Refer a Wald statistic W to chi2(df), or with ``df_resid`` W / df to F."""
    from statsmodels.stats.contrast import ContrastResults

    value = statistic if scalar else np.array([[statistic]])
    if df_resid is not None:
        return ContrastResults(F=value / max(df, 1), df_num=df, df_denom=df_resid)
    return ContrastResults(
        chi2=value, df_denom=df, statistic=value, distribution="chi2", dist_args=(df,)
    )
