"""The gate's estimating equations, against numerical derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit

import robustmiss as rm
from tests.helpers import FORMULA, arrays_of, simulate

N, ALPHA = 150, 0.4


def distances(x, z, w, centred):
    """Return the distance of z, and a function for that of the imputed z."""
    z = z - np.average(z, axis=0, weights=w) if centred else z
    inverse = np.linalg.inv((z.T * w) @ z / w.sum())
    imputer = np.linalg.solve((x.T * w) @ x, (x.T * w) @ z)

    def length(v):
        return np.sqrt(((v @ inverse) * v).sum(axis=1))

    return z, length(z), lambda rows: length(rows @ imputer)


def smooth_step(radius, boundary, q):
    """Return the integral of Epanechnikov's kernel on the log radius."""
    gap = np.clip(np.log(radius / boundary) / (0.7 * N**-0.2 / np.sqrt(q)), -1, 1)
    return 0.5 + 0.75 * gap - 0.25 * gap**3


def solve_under(w, res, centred, new):
    """Return the parameters and predictions under row weights, from the definitions.

    Each label keeps its value at equal weights, and moves as a smooth step does.
    """
    y, x, z = arrays_of(res)
    q, boundary = z.shape[1], np.sqrt(res.tail_threshold)
    before = distances(x, z, np.ones(N), centred)[1]
    z, radius, delta = distances(x, z, w, centred)

    def labels(at):
        moved = smooth_step(radius, at, q) - smooth_step(before, boundary, q)
        return (before >= boundary) + moved

    at = boundary
    if res.model.tail_rule == "quantile":
        share = (before >= boundary).mean()
        at = brentq(lambda b: w @ (labels(b) - share), at / 2, at * 2, xtol=1e-15)
    design, coef = np.column_stack([np.ones(N), delta(x)]), np.zeros(2)
    for _ in range(12):
        p = expit(design @ coef)
        curvature = (design.T * w * p * (1 - p)) @ design
        coef += np.linalg.solve(curvature, (w * (labels(at) - p)) @ design)

    xx, zx = (x.T * w) @ x, (z.T * w) @ x
    kkt = np.block([[xx, zx.T], [zx, np.zeros((q, q))]])
    sides = np.concatenate([(x.T * w) @ y, (z.T * w) @ y])
    w_o, w_c = np.linalg.solve(xx, sides[:-q]), np.linalg.solve(kkt, sides)[:-q]
    p = expit(coef[0] + coef[1] * delta(new))
    predicted = (1 - p) * (new @ w_o) + p * (new @ w_c)
    return np.concatenate([w_o, w_c, [-coef[1], -coef[0] / coef[1]], predicted])


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("rule", ["chebyshev", "quantile"])
@pytest.mark.parametrize("extra", ["", " + z2"])
def test_errors_are_the_infinitesimal_jackknife(rule, extra, centred):
    data = simulate(N).assign(z=lambda d: d.z - 5)
    formula = (FORMULA if centred else FORMULA.replace("~", "~ 0 +")) + extra
    res = rm.RobustMiss.from_formula(
        formula, data, tail_alpha=ALPHA, tail_rule=rule
    ).fit("HC0")
    new, step = res.model.exog[:4], 1e-5
    slopes = [
        solve_under(1 + e, res, centred, new) - solve_under(1 - e, res, centred, new)
        for e in step * np.eye(N)
    ]
    slopes = np.array(slopes) / (2 * step)
    cov = slopes.T @ slopes
    assert_allclose(res.cov_params(), cov[:-4, :-4], rtol=1e-5, atol=1e-8)
    se = res.get_prediction(data[:4]).se_mean
    assert_allclose(se**2, cov.diagonal()[-4:], rtol=1e-5)
