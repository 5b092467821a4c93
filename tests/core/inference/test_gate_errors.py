"""Every estimate and its error, against the definitions and numerical derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit

import robustmiss as rm
from tests.helpers import FORMULA, arrays_of, simulate

N, ALPHA = 150, 0.4
CONDITIONS = {
    "z > 0.8": lambda d: d.z > 0.8,
    "z > 1 or z < -1.2": lambda d: (d.z > 1) | (d.z < -1.2),
    "z + z2 > 1": lambda d: d.z + d.z2 > 1,
}


def logit(design, labels, w):
    coef = np.zeros(design.shape[1])
    for _ in range(12):
        p = expit(design @ coef)
        curvature = (design.T * w * p * (1 - p)) @ design
        coef += np.linalg.solve(curvature, (w * (labels - p)) @ design)
    return coef


class Reference:
    """The whole method under row weights, from its definitions."""

    def __init__(self, res, data, options):
        self.y, self.x, self.z = arrays_of(res)
        self.measured = ~np.isnan(self.z[:, 0])
        self.z = np.nan_to_num(self.z)
        self.centred = res.model.exog_names[0] == "Intercept"
        self.quantile = options.get("tail_rule") == "quantile"
        self.tail = options.get("tail")
        self.chance = data[options["z_prob"]].values if "z_prob" in options else None
        self.base = data[options["weights"]].values if "weights" in options else 1
        self.boundary = np.sqrt(res.tail_threshold)
        self.signed = self.tail not in (None, "z > 1 or z < -1.2")
        self.fixed = (
            CONDITIONS[self.tail](data).values if self.tail in CONDITIONS else None
        )
        self.before = None
        self.solve(np.ones(N), self.x[:1])

    def z_moments(self, w):
        """Return weights for the labels, and z and zz' as augmented by the textbook."""
        z = self.z
        squares = z[:, :, None] * z[:, None]
        if self.measured.all():
            return w, z, squares
        g = np.column_stack([self.x, self.y] + [np.ones(N)] * (not self.centred))
        chance = self.chance
        if chance is None:
            chance = expit(g @ logit(g, self.measured, w))
        ratio = self.measured / chance
        m = g @ np.linalg.solve((g.T * w * ratio) @ g, (g.T * w * ratio) @ z)
        model = m[:, :, None] * m[:, None] + ((z - m).T * w * ratio) @ (z - m) / (
            w @ ratio
        )
        augmented = model + ratio[:, None, None] * (squares - model)
        return w * ratio, m + ratio[:, None] * (z - m), augmented

    def step(self, place, boundary):
        """Return the integral of Epanechnikov's kernel across the boundary."""
        n, q = self.measured.sum(), self.z.shape[1]
        gap = (place - boundary) / (1.3 * n**-0.2)
        if not self.signed:
            gap = np.log(np.maximum(place, 1e-9) / boundary) / (
                0.7 * n**-0.2 / np.sqrt(q)
            )
        gap = np.clip(gap, -1, 1)
        return 0.5 + 0.75 * gap - 0.25 * gap**3

    def labels(self, place, w):
        """A label keeps its value at equal weights, and moves as a smooth step."""
        if self.fixed is not None:
            return self.fixed
        if self.before is None:
            self.before = place
            self.share = w @ (place >= self.boundary) / w.sum()
        still = (self.before >= self.boundary) - self.step(self.before, self.boundary)
        at = self.boundary
        if self.quantile:
            at = brentq(
                lambda b: w @ (still + self.step(place, b) - self.share),
                at / 2,
                at * 2,
                xtol=1e-15,
            )
        return still + self.step(place, at)

    def solve(self, w, new):
        """Return the parameters, and the predictions at ``new``."""
        y, x, w = self.y, self.x, w * self.base
        z_weights, z, squares = self.z_moments(w)
        mean = np.average(z, axis=0, weights=w) * self.centred
        inverse = np.linalg.inv(
            np.average(squares, axis=0, weights=w) - np.outer(mean, mean)
        )
        xx, zx, q = (x.T * w) @ x, ((z - mean).T * w) @ x, z.shape[1]
        kkt = np.block([[xx, zx.T], [zx, np.zeros((q, q))]])
        sides = np.concatenate([(x.T * w) @ y, ((z - mean).T * w) @ y])
        w_o, w_c = np.linalg.solve(xx, sides[:-q]), np.linalg.solve(kkt, sides)[:-q]

        toward = np.array([-1.0 if self.tail == "lower" else 1.0])
        if self.fixed is not None:
            toward = np.average(self.z, axis=0, weights=z_weights * self.fixed) - mean

        def place(v):
            if self.signed:
                return v @ inverse @ toward / np.sqrt(toward @ inverse @ toward)
            return np.sqrt(((v @ inverse) * v).sum(axis=1))

        imputer = np.linalg.solve(xx, zx.T)
        labels = self.labels(place(self.z - mean), z_weights)
        a, b = logit(
            np.column_stack([np.ones(N), place(x @ imputer)]), labels, z_weights
        )
        p = expit(a + b * place(new @ imputer))
        return np.concatenate(
            [w_o, w_c, [-b, -a / b], (1 - p) * (new @ w_o) + p * (new @ w_c)]
        )


RULES = [{"tail_alpha": ALPHA, "tail_rule": rule} for rule in ("chebyshev", "quantile")]
TAILS = [
    *((extra, rule) for extra in ("", " + z2") for rule in RULES),
    ("", {**RULES[0], "tail": "upper"}),
    ("", {**RULES[1], "tail": "lower", "tail_alpha": 0.2}),
    *((" + z2" if "z2" in text else "", {"tail": text}) for text in CONDITIONS),
]
ROWS = [
    {},
    {"weights": "w"},
    {"missing_z": "adjust"},
    {"missing_z": "adjust", "z_prob": "chance", "weights": "w"},
]


@pytest.mark.parametrize(
    ("intercept", "rows"),
    [*(("", rows) for rows in ROWS), ("0 +", {}), ("0 +", ROWS[2])],
)
@pytest.mark.parametrize(("extra", "tail"), TAILS)
def test_errors_are_the_infinitesimal_jackknife(extra, tail, intercept, rows):
    rng = np.random.default_rng(0)
    data = simulate(N).assign(z=lambda d: d.z - 5, w=rng.uniform(0.3, 3, N))
    data["chance"] = expit(0.5 + np.abs(data.x3) + 0.1 * data.y)
    if "missing_z" in rows:
        data["z"] = data.z.where(rng.random(N) < data.chance)
    formula = FORMULA.replace("~", f"~ {intercept}") + extra
    res = rm.RobustMiss.from_formula(formula, data, **tail, **rows).fit("HC0")
    reference, new, step = Reference(res, data, tail | rows), res.model.exog[:4], 1e-5
    assert_allclose(
        [*res.params, *res.predict(data[:4])], reference.solve(np.ones(N), new), 1e-6
    )
    slopes = [
        reference.solve(1 + e, new) - reference.solve(1 - e, new)
        for e in step * np.eye(N)
    ]
    slopes = np.array(slopes) / (2 * step)
    cov = slopes.T @ slopes
    assert_allclose(res.cov_params(), cov[:-4, :-4], rtol=1e-5, atol=1e-8)
    se = res.get_prediction(data[:4]).se_mean
    assert_allclose(se**2, cov.diagonal()[-4:], rtol=1e-5)
