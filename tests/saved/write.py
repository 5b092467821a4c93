"""Write one file of each kind for the current format version.

Run ``python -m tests.saved.write`` once, when that version is new. The files of an
earlier version are never rewritten.
"""

import json
from pathlib import Path

import numpy as np

import robustmiss as rm
from robustmiss.schema import VERSION
from tests.helpers import FORMULA, simulate

RICH = (
    "y ~ center(x1) + cr(x2, df=3, constraints='center') + bs(k, df=3) + scale(x3) + g"
    " | z"
)


def model(data):
    return rm.RobustMiss.from_formula(RICH, data)


def adjusted(data):
    incomplete = data.assign(z=data.z.mask(data.index % 4 == 3), w=1 + data.x1.abs())
    return rm.RobustMiss.from_formula(
        RICH, incomplete, weights="w", tail="z > 6", missing_z="adjust"
    )


def panel(data):
    """Forty firms over five years, in four strata."""
    firm, year = np.divmod(np.arange(len(data)), 5)
    return data.assign(unit=firm, year=year, stratum=firm % 4)


def stated(data):
    return rm.RobustMiss.from_formula(
        "y ~ x1 + x2 + x3 | z",
        panel(data),
        entity="unit",
        time="year",
        strata="stratum",
    )


def binary(data):
    ill = np.where(data.y > 4, "ill", "well")
    return rm.RobustMiss.from_formula(
        "state ~ x1 + x2 + g | z", data.assign(state=ill), family="binomial"
    )


def counts(data):
    visits = np.round(data.k * np.exp(data.y / 6))
    return rm.RobustMiss.from_formula(
        "visits ~ x1 + x2 | z",
        data.assign(visits=visits),
        family="poisson",
        exposure="k",
    )


def replicated(data):
    kept = (data.firm % 10).to_numpy()[:, None] != np.arange(10)
    return rm.RobustMiss.from_formula(
        FORMULA, data, replicate_weights=kept / 0.9, replicate_scale=0.9
    )


def stepped(data):
    """An outcome with a step, for which the boosted first stage earns its place."""
    return rm.RobustMiss.from_formula(
        FORMULA, data.assign(y=data.y + 40 * (data.x3.abs() > 0.8))
    )


KINDS = {
    "absorbed": lambda d: rm.RobustMiss.from_formula(FORMULA, d, absorb="k").fit(),
    "replicate": lambda d: replicated(d).fit(),
    "boosted": lambda d: stepped(d).fit_tuned(0.2, 4, 0, repeats=1),
    "design-tuned": lambda d: stated(d).fit_tuned(0.2, 4, 0),
    "design": lambda d: stated(d).fit(),
    "binomial": lambda d: binary(d).fit(),
    "poisson": lambda d: counts(d).fit_tuned(0.2, 4, 0, repeats=1),
    "binomial-tuned": lambda d: binary(d).fit_tuned(0.2, 4, 0, repeats=1),
    "binomial-check": lambda d: binary(d).cross_validate(rng=0),
    "binomial-prediction": lambda d: binary(d).fit().get_prediction(d[:5]),
    "poisson-bootstrap": lambda d: counts(d).fit().bootstrap(30, rng=0),
    "triage": lambda d: model(d).fit_triage(rng=0, cv=3, repeats=1),
    "fit": lambda d: model(d).fit("cluster", {"groups": "firm"}),
    "arrays": lambda d: rm.RobustMiss(d.y, d[["x1", "x2"]], d.z2).fit(),
    "regularized": lambda d: model(d).fit_regularized("lasso"),
    "tuned": lambda d: model(d).fit_tuned(0.2, 4, 0, repeats=1),
    "linear": lambda d: model(d).fit_tuned(0.2, 4, 0, repeats=1, linear=True),
    "adjusted": lambda d: adjusted(d).fit(),
    "bootstrap": lambda d: model(d).fit().bootstrap(30, rng=0),
    "cross-validation": lambda d: model(d).cross_validate(rng=0),
    "prediction": lambda d: model(d).fit().get_prediction(d[:5]),
}


def outputs(results, new):
    if hasattr(results, "predict"):
        return results.predict(new).to_frame()
    if isinstance(results, rm.BootstrapResults):
        return results.conf_int(method="bca")
    return results.summary_frame()


if __name__ == "__main__":
    folder, data, expected = Path(__file__).parent / f"v{VERSION}", simulate(200), {}
    folder.mkdir()
    data[:5].to_csv(folder / "new.csv", index=False)
    for kind, make in KINDS.items():
        results = make(data)
        results.save(folder / f"{kind}.rm")
        expected[kind] = outputs(results, data[:5]).to_numpy().tolist()
    (folder / "expected.json").write_text(json.dumps(expected))
