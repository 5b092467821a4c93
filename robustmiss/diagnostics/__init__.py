"""The conditions and the text of warnings, and of the notes under summaries.

An ``on_*`` function returns a ``Finding`` for each problem that it detects, which can
be given as a warning or shown as a note. Functions that return strings give notes only.
"""

from robustmiss.diagnostics.design import (
    notes_on_lost_levels,
    on_copies,
    on_fewer_folds,
    on_fixed_effects,
    on_lost_levels,
    on_scheme,
    on_split_clusters,
)
from robustmiss.diagnostics.families import (
    NO_OUTCOME_INTERVAL,
    ON_RISKS,
    no_gate,
    notes_on_glm_folds,
    notes_on_infinite,
    notes_on_shift,
    notes_on_weighting,
    on_glm,
    on_separated_rows,
)
from robustmiss.diagnostics.findings import Finding, warn_of
from robustmiss.diagnostics.fits import (
    NO_ORACLE_ERRORS,
    NO_PENALISED_ERRORS,
    notes_on_fit,
    notes_on_gate,
    notes_on_penalty,
    on_design,
    on_gate,
    on_penalised_errors,
    on_solver,
)
from robustmiss.diagnostics.inference import (
    notes_on_replicates,
    on_calibration,
    on_indefinite,
    on_leverage,
    on_lost_replicates,
    on_short_rank,
    on_test,
    on_weak_stage,
)
from robustmiss.diagnostics.inputs import (
    NOT_A_LOGARITHM,
    on_extrapolation,
    on_input,
    on_revealing_effects,
    on_revealing_learners,
    on_undetermined,
    on_withheld,
)
from robustmiss.diagnostics.sampling import (
    notes_on_outcome,
    notes_on_sampling,
    on_hidden_units,
    on_sampling,
    on_unknown_chances,
    on_unweighted,
)
from robustmiss.diagnostics.standard_errors import (
    BIASED_BY_FIRST_STAGE,
    common_shocks,
    dynamic_panel_bias,
    few_clusters,
    few_lags,
    high_leverage,
    notes_on_fieller,
    notes_on_lost_in_refits,
    notes_on_refits,
    notes_on_unmeasured,
    on_missing_errors,
    on_unmeasured_predictions,
    uneven_clusters,
)
from robustmiss.diagnostics.tails import few_tail_rows, warn_if_empty
from robustmiss.diagnostics.triage import notes_on_triage, on_no_gain, on_unscored
from robustmiss.diagnostics.validation import (
    HELD_FIXED,
    MOST_INLIER_COST,
    SINGLE_ROW,
    advice,
    constant_gates,
    notes_on_comparison,
    notes_on_folds,
    on_budget,
    on_unlike,
    verdict_label,
    verdict_notes,
)
