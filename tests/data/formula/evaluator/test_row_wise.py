"""Which terms may be computed partition by partition, against the fit in memory."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import robustmiss as rm
from tests.helpers import simulate


def capped(values, top=1.0):
    values = np.asarray(values, np.float64).copy()
    values[values > top] = top
    return np.where(values < -top, -top, values)


def banded(values):
    return pd.cut(values, [-np.inf, 0, 1, np.inf], labels=False)


def relative(values):
    return values / values.max()


def ranked(values):
    try:
        return values.rank() if isinstance(values, pd.Series) else values
    except Exception:
        return values


def above(values):
    return values.map(lambda value: value > values.median())


SCOPE = {
    **{f.__name__: f for f in (capped, banded, relative, ranked, above)},
    "special": special,
    "stats": stats,
    "scores": {"a": 1, "b": 2, "c": 5},
    "one_by_one": np.vectorize(lambda value: max(value, 0.0)),
}


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="sync"):
        yield


def table(seed=0):
    data = simulate(200, seed)
    return data.assign(
        day=pd.date_range("2020", periods=200),
        kind=pd.Categorical(data.g, ["c", "a", "b"]),
        holes=data.x3.mask(data.index % 40 == 7),
    )


def build(term, data, **options):
    formula = f"y ~ x1 + {term} | z"
    return rm.RobustMiss.from_formula(formula, data, eval_env=SCOPE, **options)


@pytest.mark.parametrize(
    "terms",
    [
        "log(k) + I(-x2**2 / 3) + I((x2 > 0) & ~flag) + abs(x3) + C(k > 2, Sum)",
        "np.where(flag, x2, 0) + np.maximum(x2, x3) + np.clip(x3, 0, 1) + x2.round()",
        "holes.fillna(0) + holes.isna() + x2.where(lambda v: v > 0, 0) + k.isin([4])",
        "g.map(scores) + x2.apply(lambda v: v * v) + x3.pipe(capped) + one_by_one(x3)",
        "C(g.str.upper().str[0]) + day.dt.month + I(day > pd.Timestamp('2020-03-09'))",
        "kind.cat.codes + C(day.dt.strftime('%a')) + day.dt.isocalendar().week",
        "pd.cut(x2, [-99, 0, 99]) + np.digitize(x3, [0, 1]) + np.max([x2, k], axis=0)",
        "capped(x2) + banded(x3) + special.expit(x2) + stats.norm.cdf(x3)",
    ],
)
def test_row_wise_terms_give_the_fit_in_memory(terms):
    data = table()
    parts, res = dd.from_pandas(data, 2), build(terms, data).fit()
    assert_allclose(build(terms, parts, in_memory=False).fit().w_o, res.w_o, atol=1e-8)
    assert_allclose(res.predict(parts, lazy=True).compute(), res.predict(data))


def test_what_transforms_learnt_applies_lazily():
    data = table()
    res = build("center(log(k)) + bs(x2, df=4) + scale(x3)", data).fit()
    lazily = res.predict(dd.from_pandas(data, 3), lazy=True)
    assert_allclose(lazily.compute(), res.predict(data))


@pytest.mark.parametrize(
    "term",
    [
        "I(x2 > x2.median())",
        "I(k >= np.median(k))",
        "I(x2 / x2.max())",
        "I(k - k.min())",
        "x2.clip(upper=x2.quantile(0.99))",
        "x2.rank()",
        "x2.apply('rank')",
        "np.cumsum(x2)",
        "np.add.accumulate(x2)",
        "pd.qcut(x2, 2, labels=False)",
        "pd.cut(x2, bins=3, labels=False)",
        "holes.fillna(holes.median())",
        "x2.where(lambda v: v > v.mean(), 0)",
        "x2.groupby(g).transform('mean')",
        "g.map(g.value_counts())",
        "g.astype('category').cat.codes",
        "firm.duplicated()",
        "k.isin(firm[:20])",
        "x2.map(lambda v: v > x2.mean())",
        "I(x2 / len(x2))",
        "stats.zscore(x2)",
        "center(x2 > x2.median())",
        "relative(x2)",
        "ranked(x2)",
        "above(x2)",
        "relative(x2).shift()",
    ],
)
def test_terms_that_use_other_rows_warn_in_memory_and_are_refused_in_parts(term):
    for seed in range(3):
        with pytest.warns(rm.SpecificationWarning, match="depends on the other rows"):
            model = build(term, table(seed))
    parts = dd.from_pandas(table(), 3)
    with pytest.raises(rm.ArgumentError, match="not known to work row by row"):
        build(term, parts, in_memory=False)
    with pytest.raises(rm.ArgumentError, match="not known to work row by row"):
        model.fit().predict(parts, lazy=True)


def test_a_loaded_fit_is_refused_too_but_not_for_its_outcome(tmp_path):
    data = table()
    parts = dd.from_pandas(data, 2)
    with pytest.warns(rm.SpecificationWarning, match="depends on the other rows"):
        build("I(x2 > x2.median())", data).fit().save(tmp_path / "a.rm")
        res = rm.RobustMiss.from_formula("y.rank() ~ x1 + x2 | z", data).fit()
    with pytest.raises(rm.ArgumentError, match="lazy=True"):
        rm.load(tmp_path / "a.rm").predict(parts, lazy=True)
    assert_allclose(res.predict(parts, lazy=True).compute(), res.predict(data))


def test_the_tail_must_work_row_by_row():
    with pytest.raises(rm.ArgumentError, match="row by row"):
        build("x2", dd.from_pandas(table(), 2), tail="z > z.median()", in_memory=False)


def test_groups_may_be_a_level_of_a_dask_index():
    data = simulate()[["y", "x1", "x2", "z"]]
    data = data.assign(unit=data.index % 20, wave=data.index // 40)
    frame = dd.from_pandas(data, 2).groupby(["unit", "wave"]).mean()
    expected = build("x2", frame.compute(), groups="unit").fit().bse[:3]
    stated = build("x2", frame, groups="unit", in_memory=False).fit()
    given = build("x2", frame, in_memory=False).fit("cluster", {"groups": "unit"})
    assert_allclose([stated.bse[:3], given.bse[:3]], [expected, expected])
