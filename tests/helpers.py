"""Test data, and the method written a second time from its definitions."""

from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

import robustmiss as rm

SAVED = Path(__file__).parent / "saved"
FORMULA = "y ~ x1 + x2 + x3 | z"
DIABETES = "target ~ age + sex + bp + s1 + s2 + s3 + s4 + s5 + s6 | bmi"


def simulate(n=400, seed=0):
    rng = np.random.default_rng(seed)
    z, z2 = rng.standard_t(6, (2, n))
    data = pd.DataFrame(
        {
            "x1": 0.8 * z + rng.normal(size=n) + 2,
            "x2": 0.5 * z - 0.7 * z2 + rng.normal(size=n),
            "x3": 0.6 * z2 + rng.normal(size=n),
            "z": z + 5,
            "z2": z2,
            "k": rng.integers(1, 6, n),
            "flag": rng.random(n) < 0.4,
            "g": rng.choice(["a", "b", "c"], n).astype(object),
            "firm": rng.integers(0, 40, n),
        }
    )
    y = 1 + data.x1 - data.x2 + 2 * z + z2 + (data.g == "b") + rng.normal(size=n)
    return data.assign(y=y)


def fit(formula, data, **options):
    return rm.RobustMiss.from_formula(formula, data, eval_env=1, **options).fit()


def build(formula, data, **options):
    return rm.RobustMiss.from_formula(formula, data, eval_env=1, **options)


def reference_params(y, x, z, weights=None, tail_alpha=0.3, centre=True):
    """Solve the KKT system and statsmodels' logit under frequency weights."""
    w = np.ones(len(y)) if weights is None else weights
    z = z - np.average(z, axis=0, weights=w) if centre else z
    xx, zx, zz = (x.T * w) @ x, (z.T * w) @ x, (z.T * w) @ z / w.sum()
    q = z.shape[1]
    kkt = np.block([[xx, zx.T], [zx, np.zeros((q, q))]])
    sides = np.concatenate([(x.T * w) @ y, (z.T * w) @ y])
    w_o, w_c = np.linalg.solve(xx, sides[:-q]), np.linalg.solve(kkt, sides)[:-q]

    def squared(v):
        return ((v @ np.linalg.inv(zz)) * v).sum(axis=1)

    delta = np.sqrt(squared(x @ np.linalg.solve(xx, zx.T)))
    tail = (squared(z) >= q / tail_alpha).astype(float)
    logit = sm.GLM(tail, sm.add_constant(delta), sm.families.Binomial(), var_weights=w)
    a, b = logit.fit(tol=1e-13).params
    return np.concatenate([w_o, w_c, [-b, -a / b]])


def words(summary):
    return " ".join(str(summary).split())


def arrays_of(res):
    return res.model.endog, res.model.exog, res.model.exog_missing


def panel(firms=30, years=16, seed=0, share=0.85):
    """A shuffled, unbalanced panel with gaps, firm effects and common shocks."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(firms * years), years)
    data = simulate(len(firm), seed).assign(
        firm=[f"firm {i:02}" for i in firm], year=2000 + year
    )
    data["x2"] += rng.normal(size=firms)[firm]
    data["y"] += 3 * rng.normal(size=firms)[firm] + rng.normal(size=years)[year]
    return data.assign(w=1 + data.x3.abs()).sample(frac=share, random_state=seed)


def outcomes(family, n=600, seed=0):
    """Rows whose y follows a GLM on x and z; a log link has the exposure ``t``."""
    data = simulate(n, seed)
    rng = np.random.default_rng(seed)
    eta = 0.3 * (data.x1 - 2) - 0.2 * data.x2 + 0.3 * (data.g == "b")
    data["t"] = rng.uniform(0.5, 2, n)
    if family == "binomial":
        return data.assign(y=1 * (rng.logistic(size=n) < eta + 1.2 * (data.z - 5.5)))
    mean = data.t * np.exp(eta / 2 + 0.4 * (data.z - 4))
    y = rng.poisson(mean) if family == "poisson" else rng.gamma(4, mean / 4)
    return data.assign(y=y)
