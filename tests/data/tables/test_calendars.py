"""Times of every spelling and period, against a lag by position."""

import datetime
import re
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.tseries import offsets
from pandas.tseries.holiday import USFederalHolidayCalendar

import robustmiss as rm
from robustmiss import schema
from robustmiss.storage import archive
from tests.helpers import build, fit, simulate

N = 240
LAGGED = "y ~ x1 + lag(x2, 2) | z"


def every(step, zone=None, start="2019-01-07"):
    return pd.date_range(start, periods=N, freq=step, tz=zone)


def digits(dates, form):
    return dates.strftime(form).astype(int)


def with_offsets(dates):
    return [datetime.datetime.fromisoformat(date.isoformat()) for date in dates]


MONTHS, QUARTERS = every("MS", start="2000"), every("QS", start="1950")
BERLIN = "Europe/Berlin"
REGULAR = {
    "YYYYMM": digits(MONTHS, "%Y%m"),
    "YYYYMM as floats": digits(MONTHS, "%Y%m") * 1.0,
    "YYYYMM by quarter": digits(QUARTERS, "%Y%m"),
    "YYYYQ": 10 * QUARTERS.year + QUARTERS.quarter,
    "YYYYWW": digits(every("7D"), "%G%V"),
    "YYYYMMDD": digits(every("D"), "%Y%m%d"),
    "YYYYMMDD by month": digits(MONTHS, "%Y%m%d"),
    "YYYYMMDD by weekday": digits(every("B"), "%Y%m%d"),
    "YYYYDDD": digits(every("D", start="2019-09-01"), "%Y%j"),
    "YYYYMMDDHH": digits(every("h"), "%Y%m%d%H"),
    "a counter like a code": 201901 + np.arange(N),
    "36 hours": every("36h"),
    "25 hours": every("25h", BERLIN),
    "fortnights": every("14D"),
    "four weeks": every("28D"),
    "1st and 15th": every("SMS"),
    "15th and last": every(offsets.SemiMonthEnd()),
    "local six hours": every("6h", start="2019-03-01").tz_localize(BERLIN),
    "London's days in UTC": every("D", "Europe/London").tz_convert("UTC"),
    "London's months in UTC": MONTHS.tz_localize("Europe/London").tz_convert("UTC"),
    "UTC's days in the Azores": every("D", "UTC").tz_convert("Atlantic/Azores"),
    "weekdays with offsets": with_offsets(every("B", BERLIN)),
    "hours with offsets": with_offsets(every("h", BERLIN, "2019-10-22")),
    "ISO dates": every("D").strftime("%Y-%m-%d"),
    "ISO dates as categories": pd.Categorical(every("B").strftime("%Y-%m-%d")),
    "ISO months": MONTHS.strftime("%Y-%m"),
    "ISO weeks": every("7D").strftime("%G-W%V"),
    "quarters as text": QUARTERS.to_period("Q").astype(str),
    "ISO times": every("15min").strftime("%Y-%m-%d %H:%M"),
    "ISO times in UTC": every("h").strftime("%Y-%m-%dT%H:%M:%SZ"),
    "ISO weekdays with offsets": [t.isoformat() for t in every("B", BERLIN)],
    "ISO hours with offsets": [t.isoformat() for t in every("h", BERLIN, "2019-10-22")],
}


@pytest.mark.parametrize("name", REGULAR)
def test_a_regular_series_loses_only_its_first_rows(name, tmp_path):
    data = simulate(N).assign(t=REGULAR[name])
    res = fit(LAGGED, data.sample(frac=1, random_state=0), time="t")
    data["before"] = data.x2.shift(2)
    same = fit("y ~ x1 + before | z", data)
    assert res.nobs == N - 2
    assert_allclose(res.params, same.params, rtol=1e-8)
    res.save(tmp_path / "a.rm", remove_data=True)
    new = data.assign(y=data.y[:-1])
    assert_allclose(rm.load(tmp_path / "a.rm").predict(new), same.predict(new))


HOLIDAYS = every(offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar()))
DOUBTFUL = {
    "holidays": HOLIDAYS,
    "holidays as digits": digits(HOLIDAYS, "%Y%m%d"),
    "holidays as text": HOLIDAYS.strftime("%Y-%m-%d"),
    "no Sundays": every(offsets.CustomBusinessDay(weekmask="1111110")),
    "opening hours": every(offsets.BusinessHour()),
    "YYMM": digits(every("MS", start="2005"), "%y%m"),
    "YYYY0Q": 100 * QUARTERS.year + QUARTERS.quarter,
    "half years": 10 * (1900 + np.arange(N) // 2) + np.arange(N) % 2 + 1,
    "no week 53": 100 * (2018 + np.arange(N) // 52) + np.arange(N) % 52 + 1,
}


@pytest.mark.parametrize("name", DOUBTFUL)
def test_doubtful_gaps_are_counted_and_the_cure_works(name):
    data = simulate(N).assign(t=DOUBTFUL[name])
    formula = "y ~ x1 + lag(x2) | z"
    with pytest.warns(rm.SpecificationWarning, match=r"rank\(method='dense'") as seen:
        lost = build(formula, data, time="t").n_dropped - 1
    assert lost > 0 and f"no value in {lost} of {N} rows" in str(seen[0].message)
    cured = build(formula, data.assign(t=data["t"].rank(method="dense")), time="t")
    assert_allclose(cured.exog[:, -1], data.x2[:-1])
    assert build("y ~ x1 + x2 | z", data, time="t").n_dropped == 0


@pytest.mark.parametrize(
    "times",
    [
        every("D").strftime("%d/%m/%Y"),
        every("D").strftime("%m-%d-%y"),
        every("D").strftime("%Y-%d-%m"),
        [f"{year}-{(year + 1) % 100:02}" for year in range(2001, 2011)],
        ["2020-01-01T00:00Z", "2020-01-02T00:00"],
        ["2020-01", "2020-01-15"],
    ],
)
def test_ambiguous_text_is_refused(times):
    data = simulate(N).assign(t=np.resize(times, N), unit=np.arange(N) // len(times))
    with pytest.raises(rm.DataError, match="^time (holds|mixes)"):
        build("y ~ x1 + x2 | z", data, entity="unit", time="t")


def test_iso_dates_give_the_errors_of_dates():
    data = simulate(N).assign(t=every("D")).sample(frac=1, random_state=0)
    text = data.assign(t=data.t.dt.strftime("%Y-%m-%d"))
    expected = fit("y ~ 0 + x1 + x2 | z2", data, time="t").bse
    polars = pl.from_pandas(text)
    assert_allclose(fit("y ~ 0 + x1 + x2 | z2", polars, time="t").bse, expected)
    arrays = rm.RobustMiss(text.y, text[["x1", "x2"]], text.z2, time=text.t)
    assert_allclose(arrays.fit().bse, expected)


def test_new_times_must_be_in_the_training_code():
    data = simulate(N).assign(t=REGULAR["YYYYMM"])
    with pytest.raises(rm.DataError, match="YYYYMM"):
        fit(LAGGED, data, time="t").predict(data[:3].assign(t=[202011, 202012, 202013]))


def test_a_version_4_fit_still_counts_integers_in_ones(tmp_path):
    data, path = simulate(N).assign(t=np.arange(N)), tmp_path / "a.rm"
    res = fit(LAGGED, data, time="t")
    res.save(path)
    content = archive.read(path, schema.VERSION).content
    del content["model"]["design"]["time"]["calendar"]["code"]
    del content["model"]["facts"]["n_zero_weight"]
    archive.write(path, archive.Document(4, "fit", content))
    with pytest.warns(rm.SpecificationWarning, match="history"):
        found = rm.load(path).predict(data.assign(t=REGULAR["YYYYMM"]))
    assert (found.isna() == (MONTHS.month <= 2)).all()


@pytest.mark.parametrize(
    "spellings",
    [
        ("Y-DEC", "A-DEC"),
        ("Y-JUN", "A-JUN"),
        ("Q-MAR", "Q-MAR"),
        ("h", "H"),
        ("15min", "15T"),
        ("s", "S"),
        ("ms", "L"),
    ],
    ids=str,
)
def test_periods_saved_under_another_pandas(spellings, tmp_path):
    try:
        times = pd.period_range("1901", periods=N, freq=spellings[0])
    except ValueError:
        times = pd.period_range("1901", periods=N, freq=spellings[1])
    data = simulate(N).assign(t=times, era=times[np.arange(N) % 3]).set_axis(times)
    res = fit("y ~ x1 + lag(x2) + C(era) | z", data, time="t")
    res.save(tmp_path / "a.rm")
    other = spellings[spellings[0] == times.freqstr]
    with (
        zipfile.ZipFile(tmp_path / "a.rm") as source,
        zipfile.ZipFile(tmp_path / "b.rm", "w") as target,
    ):
        for item in source.infolist():
            content = source.read(item)
            if item.filename == "manifest.json":
                pattern = rf'("|period |periods of |period\[){times.freqstr}(?=\]?")'
                content, changed = re.subn(pattern, rf"\g<1>{other}", content.decode())
                assert changed > N
            target.writestr(item, content)
    loaded, new = rm.load(tmp_path / "b.rm"), data.assign(y=data.y[:-1])
    assert_allclose(loaded.predict(new)[1:], res.fittedvalues)
    assert loaded.fittedvalues.index.equals(res.fittedvalues.index)
