"""Stratified samples, against the design-based formulas written out by hand."""

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import robustmiss as rm
from robustmiss.core.inference.influence import Influence
from robustmiss.core.resampling import folds
from robustmiss.core.resampling.schemes import Scheme
from tests.helpers import FORMULA, build, simulate, words

SURVEY = {"weights": "w", "strata": "stratum", "groups": "psu"}


@pytest.fixture
def data():
    """Eight strata of two to nine units, whose numbers start again in each stratum."""
    rng = np.random.default_rng(0)
    units = [(f"s{h}", i) for h in range(8) for i in range(h + 2)]
    unit = np.append(np.arange(44), rng.integers(44, size=856))
    data = simulate(900).join(
        pd.DataFrame(units, columns=["stratum", "psu"])
        .iloc[unit]
        .reset_index(drop=True)
    )
    data["y"] += rng.normal(size=44)[unit] + data.stratum.str[1].astype(int)
    return data.assign(w=rng.uniform(1, 4, 44)[unit]).sample(frac=1, random_state=0)


def design_variance(scores, data, units):
    """Sum n_h / (n_h - 1) times the squares of each stratum's centred totals."""
    scores = scores.reindex(data.index, fill_value=0.0)
    variance = 0
    for _, totals in scores.groupby([data.stratum, units]).sum().groupby(level=0):
        variance += len(totals) * totals.cov().to_numpy()
    return variance


def by_hand(data, rows, units):
    wls = smf.wls("y ~ x1 + x2 + x3", rows, weights=rows.w).fit()
    scores = wls.model.exog * (rows.w * wls.resid).to_numpy()[:, None]
    scores = pd.DataFrame(scores, rows.index) @ wls.normalized_cov_params.to_numpy()
    return design_variance(scores, data, units)


@pytest.mark.parametrize("clustered", [True, False])
@pytest.mark.parametrize("domain", [None, "subset", "missing", "zero weights"])
def test_the_stratified_sandwich(data, clustered, domain):
    inside = (data.psu > 0) & (data.k > 1) if domain else data.k > 0
    options = SURVEY | ({} if clustered else {"groups": None})
    given = {
        "missing": data.assign(y=data.y.where(inside)),
        "zero weights": data.assign(w=data.w * inside),
    }.get(domain, data)
    res = build(
        FORMULA, given, subset=inside if domain == "subset" else None, **options
    ).fit()
    expected = by_hand(data, data[inside], data.psu if clustered else data.index)
    assert_allclose(res.cov_params().iloc[:4, :4], expected, rtol=1e-8)
    df = (44 if clustered else 900) - 8
    assert (res.cov_type, res.use_t, res.df_resid_inference) == ("stratified", True, df)
    assert_allclose(res.pvalues, 2 * stats.t.sf(res.tvalues.abs(), df))
    text = words(res.summary())
    assert "No. strata: 8" in text and f"Design df: {df}" in text
    assert ("No. clusters: 44" in text) == clustered


def test_with_a_partly_measured_z(data):
    data["z"] = data.z.mask(data.k == 1)
    res = build(FORMULA, data, missing_z="adjust", **SURVEY).fit()
    assert_allclose(
        res.cov_params().iloc[:4, :4], by_hand(data, data, data.psu), rtol=1e-7
    )
    solution = res.record.solution
    influence = Influence(solution.estimator(""), solution.predictor)
    scores = influence(slice(None)) @ influence.params_jacobian().T / len(data)
    expected = design_variance(pd.DataFrame(scores, data.index), data, data.psu)
    assert_allclose(res.cov_params(), expected, rtol=1e-7)
    assert_allclose(res.bootstrap(500, rng=0).bse[:8], res.bse[:8], rtol=0.15)


@pytest.mark.parametrize("groups", ["psu", None])
def test_counts_equal_repeated_rows(data, groups):
    options = SURVEY | {"groups": groups}
    repeated = data.loc[data.index.repeat(data.k)].reset_index()
    counted = build(
        FORMULA, data, subset=data.psu != 1, freq_weights="k", **options
    ).fit()
    same = build(FORMULA, repeated, subset=repeated.psu != 1, **options).fit()
    assert_allclose(counted.bse, same.bse, rtol=1e-7)
    assert counted.df_resid_inference == same.df_resid_inference
    assert_allclose(
        *(r.bootstrap(20, rng=0).replicates for r in (counted, same)), rtol=1e-6
    )


@pytest.mark.parametrize("groups", [None, np.array([0, 0, 1, 2, 3, 3, 4])])
def test_rao_wu_has_the_design_variance_of_a_total(groups):
    strata, sizes = np.array([1, 1, 0, 1, 0, 0, 0]), np.array([6, 3])
    y = np.array([3.0, -1, 4, 1, -5, 9, 2])
    weights = Scheme("rao-wu", 7, groups, 1, None, strata, sizes).row_weights(
        np.random.default_rng(0), 40_000
    )
    totals = (
        pd.Series(y).groupby([strata, np.arange(7) if groups is None else groups]).sum()
    )
    expected = sum(
        n * np.var(np.pad(totals[h], (0, n - len(totals[h]))), ddof=1)
        for h, n in enumerate(sizes)
    )
    assert_allclose(weights.mean(axis=0), 1, atol=0.02)
    assert (weights @ y).var() == pytest.approx(expected, rel=0.03)


def test_the_jackknife_keeps_the_size_of_each_stratum():
    groups, strata = np.array([0, 0, 1, 2, 3, 4]), np.array([0, 0, 0, 1, 1, 1])
    scheme = Scheme("rao-wu", 6, groups, 1, None, strata, np.array([2, 3]))
    found = scheme.rescaled(scheme.jackknife(np.random.default_rng(0), 9).without(0, 5))
    assert_allclose(found[[0, 2]], [[0, 0, 2, 1, 1, 1], [1, 1, 1, 0, 1.5, 1.5]])


def test_the_bootstrap_follows_the_design_on_any_workers(data):
    res = build(FORMULA, data, **SURVEY).fit()
    boot = res.bootstrap(1000, rng=0)
    assert boot.scheme == "rao-wu"
    assert_allclose(boot.bse[:8], res.bse[:8], rtol=0.15)
    assert (
        boot.bse.iloc[0]
        < 0.9 * res.bootstrap(1000, rng=0, scheme="cluster").bse.iloc[0]
    )
    distributed = pytest.importorskip("distributed")
    with (
        distributed.Client(
            processes=False, n_workers=1, dashboard_address="127.0.0.1:0"
        ),
        joblib.parallel_config(backend="dask"),
    ):
        assert res.bootstrap(1000, rng=0).replicates.equals(boot.replicates)


def test_held_out_rows_with_a_lonely_unit_are_resampled_by_unit(data):
    model = build(FORMULA, data, **SURVEY)
    tuned = model.fit_tuned(0.2, 3, rng=0, repeats=1, linear=True)
    assert tuned.bootstrap(9, data=data, rng=0).scheme == "rao-wu"
    boot = tuned.bootstrap(9, data=data[data.psu > 0], rng=0)
    assert (boot.scheme, boot.record.clusters) == ("cluster", 36)


def test_folds_spread_over_the_strata():
    rng = np.random.default_rng(0)
    groups = np.arange(120) // 4
    strata = groups // 3
    for fold in folds.grouped_in_strata(groups, strata, 4, rng):
        assert not set(groups[fold.test]) & set(groups[fold.train])
        assert np.bincount(strata[fold.test]).max() == 4
    for fold in folds.stratified(np.zeros(120), 4, rng, strata):
        assert (np.bincount(strata[fold.test]) == 3).all()


def test_stated_groups_are_the_explicit_ones(data):
    stated, plain = build(FORMULA, data, groups="firm"), build(FORMULA, data)
    res, same = stated.fit(), plain.fit("cluster", {"groups": "firm"})
    for use in (
        lambda r: r.conf_int(),
        lambda r: r.cross_validate(rng=0).summary_frame(),
        lambda r: r.get_prediction().summary_frame(),
    ):
        assert use(res).equals(use(same))
    boot = same.bootstrap(20, groups="firm", rng=0)
    assert res.bootstrap(20, rng=0).replicates.equals(boot.replicates)
    assert res.bootstrap(20, rng=0, scheme="bayesian").record.clusters == 40
    assert stated.fit("HC1").bse.equals(plain.fit().bse)


def test_bad_strata(data):
    with pytest.raises(rm.DataError, match="Stratum 's0' has only one.*Merge.*subset="):
        build(FORMULA, data[data.psu > 0], **SURVEY)
    data.loc[5, "stratum"] = None
    with pytest.raises(rm.DataError, match="'stratum'.*missing labels, in row 5"):
        build(FORMULA, data, **SURVEY)
