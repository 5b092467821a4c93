"""The tuned predictor of a family, and families with the other options."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.metrics import log_loss

import robustmiss as rm
from robustmiss import graphics
from robustmiss.core.tuning.ensemble import Ensemble
from robustmiss.core.tuning.learners.learner import LAMBDAS
from robustmiss.sklearn import (
    RobustMissClassifier,
    RobustMissRegressor,
    tail_mse_scorer,
)
from tests.helpers import build, outcomes, words

FORMULA = "y ~ x1 + x2 + g | z"


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
def test_each_learner_finds_the_tilted_mean(family):
    """With z = x1 + a standard normal, E[k y | x] / E[k | x] is a known integral."""
    rng = np.random.default_rng(0)
    x1, x2, noise = rng.normal(size=(3, 6000))
    mean_of = expit if family == "binomial" else lambda eta: np.exp(eta / 2)
    mean = mean_of(x2 / 2 + x1 + noise)
    y = {
        "binomial": rng.random(6000) < mean,
        "poisson": rng.poisson(mean),
        "gamma": rng.gamma(3, mean / 3),
    }[family]
    data = {"y": y, "x1": x1, "x2": x2, "z": x1 + noise}
    res = build("y ~ x1 + x2 | z", data, family=family, tail="z > 1.5").fit()
    predictor, estimator = (
        res.record.solution.predictor,
        res.record.solution.estimator(""),
    )
    names = ["structural", "matern", "forest", "direct", "linked", "joint"]
    sample, weights = estimator.sample, np.ones(6000)
    ensemble = Ensemble.fit(estimator.basis, predictor, sample, weights, 40, names)
    _, found = next(ensemble.corrections(predictor, sample.take(slice(400))))

    grid = np.linspace(-6, 6, 1201)
    z = x1[:400, None] + grid
    k = np.exp(-(grid**2) / 2) * (1 + LAMBDAS[3] * (z > 1.5))
    tilted = (k * mean_of(x2[:400, None] / 2 + z)).sum(axis=1) / k.sum(axis=1)
    link = predictor.loss.link
    expected = link(tilted) - link(res.predict(which="optimistic")[:400].to_numpy())
    errors = np.abs(found[:, :, 3] - expected[:, None]).mean(axis=0) / expected.mean()
    assert (errors < [0.3, 0.5, 0.75, 0.75, 0.25, 0.5]).all(), errors


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
def test_the_direct_forest_finds_each_group_and_does_not_extrapolate(family):
    rng = np.random.default_rng(0)
    x, t = np.repeat([0.0, 1.0], 1000), rng.uniform(1, 5, 2000)
    exposure = {} if family == "binomial" else {"exposure": "t"}
    t = t if exposure else np.ones(2000)
    y = {
        "binomial": rng.random(2000) < 0.1 + 0.7 * x,
        "poisson": rng.poisson(t * (1 + 4 * x)),
        "gamma": t * rng.gamma(3, 1 + 4 * x),
    }[family]
    data = pd.DataFrame({"y": y, "x": x, "t": t, "z": rng.normal(size=2000)})
    solution = build("y ~ x | z", data, family=family, **exposure).fit().record.solution
    predictor, estimator = solution.predictor, solution.estimator("")
    ensemble = Ensemble.fit(
        estimator.basis, predictor, estimator.sample, np.ones(2000), 5, ["direct"]
    )
    rows = estimator.sample.take([0, 1999, 1999])
    rows = replace(rows, x=np.array([[1, 0], [1, 1], [1, 5.0]]))
    _, found = next(ensemble.corrections(predictor, rows))
    loss = predictor.loss
    means = loss.mean(
        loss.link(predictor.predict(rows, "optimistic")[0]) + found[:, 0, 0]
    )

    # The estimate of a rate is sum y / sum t for counts, and the mean of y / t for
    # costs.
    weights = t if family == "poisson" else np.ones(2000)
    rates = np.bincount(x > 0, weights * y / t) / np.bincount(x > 0, weights)
    expected = 0.99 * rates[[0, 1, 1]] + 0.01 * y.sum() / t.sum()
    assert_allclose(means / t[[0, 1999, 1999]], expected, 1e-6)


def arranged(data):
    return data.assign(
        year=data.index // 40, unit=data.index % 40, region=data.firm % 4
    )


@pytest.mark.filterwarnings("ignore:remove_data=True leaves out the rows")
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("binomial", {"weights": "k", "tail": "z > 6"}),
        ("binomial", {"missing_z": "adjust", "offset": "x3"}),
        ("binomial", {"groups": "firm", "strata": "region"}),
        ("poisson", {"exposure": "t", "entity": "unit", "time": "year"}),
        ("gamma", {"exposure": "t", "freq_weights": "flag", "tail": "upper"}),
    ],
)
def test_tuning_with_each_option(family, options, tmp_path):
    train, test = arranged(outcomes(family, 1200)), arranged(outcomes(family, 8000, 1))
    if "missing_z" in options:
        train["z"] = train.z.mask(train.index % (2 + train.y) == 0)
    model = build(FORMULA, train, family=family, **options)
    repeats = None if "time" in options else 1
    tuned = model.fit_tuned(0.1, 4, 0, repeats=repeats)
    found = tuned.mse_decomposition(test).loc["tuned"]
    assert found.change_inlier < 0.16 and found.change_tail < -0.08
    far = tuned.predict(test.assign(x1=test.x1 * 30))
    assert (far > 0).all() and (far < (1 if family == "binomial" else np.inf)).all()
    if "exposure" in options:
        assert_allclose(
            tuned.predict(test, exposure=2 * test.t), 2 * tuned.predict(test)
        )

    tuned.save(tmp_path / "a", remove_data=True)
    loaded = rm.load(tmp_path / "a")
    assert loaded.predict(test).equals(tuned.predict(test))
    assert str(loaded.summary()) == str(tuned.summary())
    assert str(loaded.paper.summary()) == str(tuned.paper.summary())
    frame = tuned.get_prediction(test[:20]).summary_frame()
    assert (frame.mean_ci_lower > 0).all() and (frame.mean_se > 0).all()
    boot = tuned.paper.bootstrap(60, rng=0, data=test[:400])
    assert_allclose(boot.bse[:10], tuned.paper.bse, 0.5)
    fixed = tuned.bootstrap(20, data=test, rng=0)
    assert fixed.params["tuned.change_tail"] == pytest.approx(found.change_tail)
    table = rm.compare({"glm": tuned.paper, "tuned": tuned}, test)
    assert table.summary_frame().tuned["deviance_tail"] == found.deviance_tail
    assert "MSE" not in words(table) + words(tuned.summary()) + words(boot.summary())


def test_plots():
    data = outcomes("binomial")
    tuned = build(FORMULA, data, family="binomial").fit_tuned(0.1, 3, 0, repeats=1)
    for plot in (
        graphics.plot_mse_curve,
        graphics.plot_decomposition,
        graphics.plot_frontier,
    ):
        assert "deviance" in plot(tuned).axes[0].get_ylabel()
    legend = graphics.plot_weights(tuned.paper).axes[0].get_legend()
    assert legend.get_texts()[1].get_text() == "robust w_t"
    line = graphics.plot_calibration(tuned, data, bins=4).axes[0].containers[1][0]
    rows = data.assign(risk=tuned.predict(data)).sort_values("risk")
    expected = rows[["risk", "y"]].groupby(np.arange(600) // 150).mean()
    assert_allclose(line.get_xydata(), expected)
    line = (
        graphics.plot_calibration(tuned, bins=1, rows="inlier").axes[0].containers[1][0]
    )
    assert_allclose(
        line.get_xydata()[0],
        tuned.calibration().loc[("tuned", "inlier")].iloc[[1, 0]],
        0.02,
    )


def test_the_scikit_learn_estimators():
    data = outcomes("binomial")
    X, y = data[["x1", "x2", "z"]], data.y.map({0: "no", 1: "yes"})
    classifier = RobustMissClassifier(["z"], max_inlier_increase=0.1).fit(X, y)
    res = build("y ~ x1 + x2 | z", data, family="binomial").fit(max_inlier_increase=0.1)
    assert_allclose(classifier.predict_proba(X.drop(columns="z"))[:, 1], res.predict())
    assert list(classifier.predict(X)) == list(
        np.where(res.predict() > 0.5, "yes", "no")
    )
    tail = res.tail_frame()["tail"].to_numpy(bool)
    expected = -2 * log_loss(data.y[tail], res.predict()[tail])
    assert tail_mse_scorer(classifier, X, y) == pytest.approx(expected)
    counts = outcomes("poisson")
    regressor = RobustMissRegressor(["z"], family="poisson").fit(X, counts.y)
    res = build("y ~ x1 + x2 | z", counts, family="poisson").fit()
    assert_allclose(regressor.predict(X), res.predict())
