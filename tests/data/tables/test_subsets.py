"""subset=, as flags and as labels."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import robustmiss as rm
from tests.helpers import FORMULA, build


@pytest.mark.parametrize(
    "form",
    [
        lambda flags: flags.fillna(0).astype(int),
        lambda flags: flags,
        lambda flags: flags.astype("Int8"),
        lambda flags: flags.astype("category"),
        lambda flags: flags.to_numpy(),
        lambda flags: [None if np.isnan(flag) else int(flag) for flag in flags],
        lambda flags: pd.Index(flags),
        lambda flags: pl.from_pandas(flags.astype("Int8")),
        lambda flags: pa.array(flags.astype("Int8")),
    ],
)
def test_zeros_and_ones_are_flags(data, form):
    flags = (1.0 * data.flag).mask(data.k == 1)
    for table in (data, pl.from_pandas(data)):
        model = build(FORMULA, table, subset=form(flags))
        assert_array_equal(model.endog, data.y[flags == 1])


def test_labels_stay_labels(data):
    drawn = np.random.default_rng(0).integers(400, size=400)
    assert_array_equal(build(FORMULA, data, subset=drawn).endog, data.y[drawn])
    by_k = data.set_index(data.k - 1)
    for labels in ([0, 1], by_k.index[by_k.k < 3]):
        assert len(build(FORMULA, by_k, subset=labels).endog) == (data.k < 3).sum()


def test_what_is_neither_is_refused(data):
    flags = 1 * data.flag
    for table, subset, message in [
        (data, flags + 1, "neither a mask nor a list"),
        (data, flags.to_numpy()[1:], "400 rows but subset has 399"),
        (data, flags[::-1], "indexes of data and subset disagree"),
        (data.set_index(data.k % 2), flags.to_numpy(), "flags or the labels"),
    ]:
        with pytest.raises(rm.DataError, match=message):
            build(FORMULA, table, subset=subset)
