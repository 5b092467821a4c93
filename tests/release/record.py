"""Record a release's public signatures, and its numbers at fixed seeds.

Run ``python -m tests.release.record`` at a release, and never to make a test pass. A
new tuned fit may predict better, so tests/saved pins that kind.
"""

import importlib
import inspect
import json
from pathlib import Path

import numpy as np

import robustmiss as rm
from tests.helpers import FORMULA, outcomes, panel, simulate
from tests.saved.write import RICH

FOLDER = Path(__file__).parent
MODULES = [
    "robustmiss",
    "robustmiss.datasets",
    "robustmiss.graphics",
    "robustmiss.sklearn",
]

# docs/api.rst leaves these members out, so they are no part of a release.
INTERNAL = {"from_problem", "with_params_of_x"}
# These only ever raised an error for a GLM.
NOT_OF_GLMS = {"w_c", "gate_params", "adaptive_params", "excess_mse", "equality_test"}
NOT_OF_GLMS |= {"rsquared", "rsquared_adj"}


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(cls):
    """Map the package's own public members to their parameters; None if not called."""
    found = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("robustmiss") and not issubclass(cls, Exception):
            for name in vars(base):
                if not name.startswith(("_", "set_")) and name not in INTERNAL:
                    value = getattr(cls, name)
                    found[name] = parameters(value) if callable(value) else None
    skipped = NOT_OF_GLMS if cls is rm.GLMResults else ()
    return {name: found[name] for name in found if name not in skipped}


def describe(value):
    if inspect.ismodule(value):
        return {}
    if not inspect.isclass(value):
        return {"home": value.__module__, "parameters": parameters(value)}
    entry = {"home": value.__module__, "members": members(value)}
    if issubclass(value, Exception):
        entry["bases"] = [base.__name__ for base in value.__mro__]
    elif not value.__name__.endswith(("Results", "Comparison")):  # never built by users
        entry["parameters"] = parameters(value)
    return entry


def public_api():
    modules = [importlib.import_module(name) for name in MODULES]
    return {
        f"{module.__name__}.{name}": describe(getattr(module, name))
        for module in modules
        for name in module.__all__
    }


def model(formula=FORMULA, **options):
    return rm.RobustMiss.from_formula(formula, simulate(300), **options)


def estimates(res):
    new = simulate(60, seed=1)
    return [
        res.params,
        res.oracle_params,
        res.tail_threshold,
        res.excess_mse(),
        res.mse_decomposition(),
        res.mse_decomposition(new),
        res.tail_frame(new[:3]),
        res.impute(new[:3]),
        res.adaptive_params(new[:3]),
    ]


def inference(res):
    return [
        *estimates(res),
        res.bse,
        res.equality_test().statistic,
        res.get_prediction(simulate(3, seed=1)).summary_frame(),
        res.interval_coverage(),
    ]


def bootstrap(res, reps=300, **options):
    boot = res.bootstrap(reps, rng=7, **options)
    return [boot.replicates.iloc[[0, -1]], boot.conf_int(method="bca")]


def validation(**options):
    return [model().cross_validate(rng=3, **options).summary_frame()]


def two_phase():
    data = simulate(300)
    data = data.assign(z=data.z.mask(data.index % 4 == 3), w=1 + data.x1.abs())
    return rm.RobustMiss.from_formula(
        FORMULA, data, weights="w", tail="z > 6", missing_z="adjust"
    )


def by_arrays():
    data = simulate(300)
    return rm.RobustMiss(data.y, data[["x1", "x2"]], data.z2).fit()


def glm(family):
    exposure = None if family == "binomial" else "t"
    res = rm.RobustMiss.from_formula(
        FORMULA, outcomes(family, 300), family=family, exposure=exposure
    ).fit()
    return [res.params, res.bse, res.tail_weight, *bootstrap(res, reps=40)]


def stated(**design):
    data = panel().assign(stratum=lambda rows: rows.firm.str[-1] < "5")
    res = rm.RobustMiss.from_formula(FORMULA, data, weights="w", **design).fit()
    return [res.params, res.bse, *bootstrap(res, reps=40)]


CASES = {
    **{
        family: lambda family=family: glm(family)
        for family in ("binomial", "poisson", "gamma")
    },
    "panel": lambda: stated(entity="firm", time="year"),
    "survey": lambda: stated(groups="firm", strata="stratum"),
    "fit": lambda: inference(model().fit()),
    "fit, transforms": lambda: inference(
        rm.RobustMiss.from_formula(RICH, simulate(3000)).fit("HC0")
    ),
    "fit, quantile": lambda: inference(
        model(FORMULA + " + z2", tail_rule="quantile").fit("HAC")
    ),
    "fit, cluster": lambda: inference(model().fit("cluster", {"groups": "firm"})),
    "fit, arrays": lambda: inference(by_arrays()),
    "ridge": lambda: estimates(model().fit_regularized("ridge")),
    "lasso": lambda: estimates(model().fit_regularized("lasso")),
    "spice": lambda: estimates(model().fit_regularized("spice")),
    "bootstrap": lambda: bootstrap(
        model().fit(),
        data=simulate(200, seed=1),
        exog=simulate(2, seed=2),
        statistic=lambda r: r.w_c.sum(),
    ),
    "bootstrap, lasso": lambda: bootstrap(model().fit_regularized("lasso", 0.1)),
    "bootstrap, cluster": lambda: bootstrap(
        model().fit(), scheme="cluster", groups="firm"
    ),
    **{
        f"bootstrap, {scheme}": lambda scheme=scheme: bootstrap(
            model(tail_rule="quantile").fit(), scheme=scheme
        )
        for scheme in ("bayesian", "moving", "circular", "stationary")
    },
    "bootstrap, counts": lambda: bootstrap(model(freq_weights="k").fit()),
    "bootstrap, two phases": lambda: bootstrap(two_phase().fit()),
    "fit, two phases": lambda: [two_phase().fit("HC3").summary_frame().iloc[:, 2:]],
    "fit, upper tail": lambda: inference(model(tail="upper").fit("HC2", use_t=True)),
    "verdict": lambda: [model().cross_validate(rng=3).tail_interval],
    "folds": lambda: validation(repeats=2),
    "folds, grouped": lambda: validation(groups="firm", repeats=1),
    "folds, forward": lambda: validation(forward=True),
}


def numbers(case):
    parts = [np.asarray(part).astype(float).ravel() for part in CASES[case]()]
    return np.concatenate(parts)


def write(name, entries):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries]
    (FOLDER / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write("api.json", public_api().items())
    write(
        "numbers.json",
        ((case, [float(f"{v:.12g}") for v in numbers(case)]) for case in CASES),
    )
