"""The order of rows, and labels for them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.tseries.offsets import BDay, BMonthEnd, MonthBegin, MonthEnd, QuarterEnd
from sklearn.model_selection import KFold, PredefinedSplit, TimeSeriesSplit

import robustmiss as rm
from tests.helpers import FORMULA, build

DAYS = pd.date_range("2020", periods=400)
SERIAL = {
    "HAC": lambda d: build(FORMULA, d).fit("HAC"),
    "blocks": lambda d: build(FORMULA, d).fit().bootstrap(5, scheme="moving", rng=0),
    "forward": lambda d: build(FORMULA, d).cross_validate(forward=True),
    "splitter": lambda d: build(FORMULA, d).cross_validate(TimeSeriesSplit(3)),
    "lags": lambda d: build("y ~ x1 + x2.shift(1) | z", d),
}


@pytest.mark.parametrize("use", SERIAL)
@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        DAYS.to_period(),
        pd.Index(DAYS.date),
    ],
)
def test_an_unsorted_time_index_warns(data, use, index):
    data = data.set_axis(index)
    SERIAL[use](data)
    with pytest.warns(rm.SpecificationWarning, match="sort_index"):
        SERIAL[use](data.sample(frac=1, random_state=0))


@pytest.mark.parametrize("use", SERIAL)
@pytest.mark.parametrize(
    ("index", "message"),
    [
        (pd.MultiIndex.from_product([range(4), DAYS[:100]]), "panel.*time=.*entity="),
        (
            pd.MultiIndex.from_product([range(100), range(4)], names=["year", "id"]),
            "entity='id' and time='year'",
        ),
        (DAYS[:100].repeat(4), "repeat.*time=.*entity="),
        (pd.date_range("2020", periods=401).delete(7), "gaps.*time=.*entity="),
    ],
)
def test_a_panel_or_a_gap_warns_and_keeps_its_numbers(data, use, index, message):
    with pytest.warns(rm.SpecificationWarning, match=message):
        found = SERIAL[use](data.set_axis(index))
    plain = SERIAL[use](data)
    found, plain = (r.fit() if use == "lags" else r for r in (found, plain))
    assert found.summary_frame().equals(plain.summary_frame())


@pytest.mark.parametrize("use", SERIAL)
@pytest.mark.parametrize(
    "step", [BDay(), MonthBegin(), MonthEnd(), BMonthEnd(), "W", QuarterEnd(), "h"]
)
def test_an_even_series_draws_no_warning(data, use, step):
    index = pd.date_range("1990", periods=400, freq=step, tz="Europe/Stockholm")
    assert SERIAL[use](data.set_axis(index)) is not None


def test_a_shift_within_entities_is_checked_within_them(data):
    formula = "y ~ x1 + x2.groupby(level=0).shift(1) | z"
    panel = data.set_axis(pd.MultiIndex.from_product([range(4), DAYS[:100]]))
    assert build(formula, panel).n_dropped == 4
    with pytest.warns(rm.SpecificationWarning, match="sort_index"):
        build(formula, panel.sample(frac=1, random_state=0))
    with pytest.warns(rm.SpecificationWarning, match="gaps"):
        build(formula, panel.drop(panel.index[150]))


def test_newest_first_is_wrong_only_where_direction_matters(data):
    data = data.set_axis(DAYS[::-1])
    SERIAL["HAC"](data), SERIAL["blocks"](data)
    with pytest.warns(rm.SpecificationWarning, match="sort_index"):
        SERIAL["forward"](data)


def test_groups_may_be_an_index_level(data):
    data.loc[3, "y"] = np.nan
    indexed = data.set_index(["firm", "k"])

    def errors(table, groups):
        return build(FORMULA, table).fit("cluster", {"groups": groups}).bse

    assert_allclose(errors(indexed, "firm"), errors(data, "firm"))
    assert_allclose(
        errors(indexed, indexed.index), errors(data, data.firm * 9 + data.k)
    )
    with pytest.raises(rm.DataError, match="reset_index"):
        build("y ~ x1 + k | z", indexed)
    with pytest.raises(rm.DataError, match="lists columns.*ngroup"):
        build(FORMULA, data).cross_validate(groups=["firm", "k"])


class ByLabel:
    def __init__(self, labels):
        self.labels = np.asarray(labels)

    def split(self, X, y):
        if len(X) != len(self.labels):
            raise ValueError("inconsistent numbers of samples")
        return PredefinedSplit(self.labels).split()


@pytest.mark.parametrize("splitter", [PredefinedSplit, ByLabel])
def test_a_splitter_for_the_input_rows_follows_the_dropped_ones(data, splitter):
    incomplete, labels = data.assign(y=data.y.mask(data.k == 1)), data.firm % 3
    expected = build(FORMULA, incomplete.dropna()).cross_validate(
        splitter(labels[data.k > 1])
    )
    for made_for in (labels, labels[data.k > 1]):
        found = build(FORMULA, incomplete).cross_validate(splitter(made_for))
        assert_allclose(found.summary_frame(), expected.summary_frame())


def test_other_splitters_get_the_rows_in_use(data):
    incomplete = data.assign(y=data.y.mask(data.k == 1))
    a, b = (
        build(FORMULA, d).cross_validate(KFold(3))
        for d in (incomplete, incomplete.dropna())
    )
    assert_allclose(a.summary_frame(), b.summary_frame())
    with pytest.raises(rm.ArgumentError, match="for 100 rows"):
        build(FORMULA, incomplete).cross_validate(PredefinedSplit(np.arange(100) % 3))
