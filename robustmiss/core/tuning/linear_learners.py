"""The two learners that are linear in x, from a batch of moments.

"weighted" is least squares with weights 1 + lam t, where t is the tail label. With u
the whitened x, a = (1, u) and e_o the optimistic error, what it adds to w_o is
lam (E aa' + lam E t aa')^+ E t a e_o.

"imputed" is the same with a = (1, imputed z), so it spends fewer degrees of freedom on
the tail's few rows. For elliptical data no other direction of x can help, and its shift
is along w_c - w_o.
"""

import numpy as np

from robustmiss.core.estimation import two_phase
from robustmiss.core.estimation.estimator import BatchEstimator, BatchFit
from robustmiss.core.linalg.inverses import LOST, pseudoinverse
from robustmiss.core.sample import Array

MIX = {"weighted": 0.5, "imputed": 0.5}


def corrections(
    estimator: BatchEstimator, counts: Array, fit: BatchFit, lambdas: Array
) -> Array:
    """Return the (B, learners, lambdas, d) coefficients to add to w_o."""
    basis = estimator.basis
    row_weights = estimator.sample.weigh(counts)
    assert row_weights is not None
    z_weights = row_weights if fit.z_weights is None else fit.z_weights
    in_tail = z_weights * fit.p_and_tail[1]
    share = in_tail.sum(axis=1) / np.maximum(z_weights.sum(axis=1), 1e-300)
    known = two_phase.known_columns(basis)[0 if basis.centred else 1 :]
    every = estimator.moments(row_weights)[:, known][:, :, known]
    tail = share[:, None, None] * estimator.moments(in_tail)[:, known][:, :, known]

    w_o = pseudoinverse(every[:, :-1, :-1], LOST) @ every[:, :-1, -1:]
    # E a e_o = 0 over all rows, so only the tail rows' term is left.
    tail_score = tail[:, :-1, -1:] - tail[:, :-1, :-1] @ w_o
    stage = (
        basis.x.backward @ fit.predictor.linear.imputer.swapaxes(1, 2) @ basis.z.forward
    )
    length = np.linalg.norm(stage, axis=1, keepdims=True)
    to_imputed = stage / np.where(length > 0, length, 1.0)
    if basis.centred:
        to_imputed = np.pad(to_imputed, ((0, 0), (1, 0), (1, 0)))
        to_imputed[:, 0, 0] = 1.0
    to_user = basis.coefficient_map[:, known[:-1]]
    out = np.empty((len(counts), 2, len(lambdas), len(to_user)))
    for j, lam in enumerate(lambdas):
        gram = (every + lam * tail)[:, :-1, :-1]
        across = to_imputed.swapaxes(1, 2)
        inverses = [
            pseudoinverse(gram, LOST),
            to_imputed @ pseudoinverse(across @ gram @ to_imputed, LOST) @ across,
        ]
        for learner, inverse in enumerate(inverses):
            out[:, learner, j] = lam * (inverse @ tail_score)[:, :, 0] @ to_user.T
    return out
