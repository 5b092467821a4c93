"""The paper's simulated data, and lags for time series."""

from collections.abc import Iterable, Sequence, Sized
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from robustmiss import limits, options
from robustmiss.data.tables import columns as cleaning
from robustmiss.data.tables.table import as_table
from robustmiss.exceptions import ArgumentError, DataError
from robustmiss.options import Seed
from robustmiss.wording import listing

__all__ = ["add_lags", "make_heavy_tails", "make_polynomial"]


def make_heavy_tails(
    n: int = 1000,
    *,
    rho: float = 0.7,
    df: float = 3,
    d: int = 3,
    noise: float = 0.001,
    rng: Seed = None,
) -> pd.DataFrame:
    """Draw the heavy-tailed data of Liu, Zachariah and Stoica.

    z is Student t, ``x = rho * z + u + noise`` and ``y = z + sum(x) + noise``. u is
    multivariate t with shape matrix ``(1 - rho**2) * S``, where S has 1 on its diagonal
    and 0.5 off it.

    Parameters
    ----------
    n : int, default 1000
        The number of rows.
    rho : float in (-1, 1), default 0.7
        The correlation of z with each column of x.
    df : float, default 3
        The degrees of freedom of z and of u; ``numpy.inf`` makes them Gaussian.
    d : int, default 3
        The number of columns of x.
    noise : float, default 0.001
        The standard deviation of the Gaussian noise in x and in y.
    rng : int or numpy.random.Generator, optional
        The source of randomness.

    Returns
    -------
    DataFrame
        Columns ``y``, ``x1`` to ``xd``, and ``z``.

    Examples
    --------
    >>> import robustmiss as rm
    >>> list(rm.datasets.make_heavy_tails(5, rng=0))
    ['y', 'x1', 'x2', 'x3', 'z']
    """
    n = options.count("n", n, 1)
    d = options.count("d", d, 1)
    rho = options.number("rho", rho, -1, 1)
    df = options.number("df", df, 0, ends="(]")
    noise = options.number("noise", noise, 0, ends="[)")
    random = options.generator(rng)
    scales = np.sqrt(df / random.chisquare(df, (2, n, 1))) if df < np.inf else (1, 1)
    z = random.standard_normal((n, 1)) * scales[0]
    u = random.standard_normal((n, d)) + random.standard_normal((n, 1))
    x = rho * z + u * np.sqrt((1 - rho**2) / 2) * scales[1]
    x += noise * random.standard_normal((n, d))
    y = z[:, 0] + x.sum(axis=1) + noise * random.standard_normal(n)
    names = ["y", *(f"x{j + 1}" for j in range(d)), "z"]
    return pd.DataFrame(np.column_stack([y, x, z]), columns=names)


def make_polynomial(
    n: int = 1000,
    *,
    rho: float = 0.7,
    df: float = 5,
    d: int = 3,
    noise: float = 0.001,
    z_weights: Sequence[float] = (1.0, 0.1),
    x_weights: Sequence[float] = (1.0, 0.1),
    rng: Seed = None,
) -> pd.DataFrame:
    """Draw the paper's polynomial data: y is quadratic in z and in each column of x.

    Parameters
    ----------
    n, rho, df, d, noise
        As for :func:`make_heavy_tails`, but with 5 degrees of freedom by default.
    z_weights : pair of float, default (1.0, 0.1)
        The weights of z and of its square. The paper uses 0.1 and 0.01 for the second.
    x_weights : pair of float, default (1.0, 0.1)
        The weights of each column of x and of its square, which the paper omits.
    rng : int or numpy.random.Generator, optional
        The source of randomness.

    Returns
    -------
    DataFrame
        Columns ``y``, ``x1`` to ``xd``, and ``z``.
    """
    data = make_heavy_tails(n, rho=rho, df=df, d=d, noise=noise, rng=rng)
    x = data.iloc[:, 1:-1]
    z = data[["z"]]
    for name, weights, part in (
        ("z_weights", z_weights, z),
        ("x_weights", x_weights, x),
    ):
        if np.shape(weights) != (2,):
            raise ArgumentError(f"{name} must be two numbers, not {weights!r}.")
        linear, square = (options.number(name, w, -np.inf) for w in weights)
        data["y"] += ((linear - 1) * part + square * part**2).sum(axis=1)
    return data


def add_lags(
    data: Any,
    columns: str | Iterable[str],
    lags: int | Iterable[int],
    *,
    date: str | None = None,
    freq: Any = "D",
) -> pd.DataFrame:
    """Add earlier values of some columns, found by date and not by position.

    A lag whose date has no row is NaN, so nothing is carried across a gap.

    Parameters
    ----------
    data : DataFrame, Polars frame, Arrow table or dict of columns
        One row per date, in any order.
    columns : str or list of str
        The columns to lag.
    lags : int or list of int
        L for the lags 1 to L, or the lags themselves.
    date : str, optional
        The column of dates: datetimes, periods or ISO 8601 text. By default the index.
    freq : str or pandas offset, default "D"
        The length of one lag. It is not used for periods, which have their own length.

    Returns
    -------
    DataFrame
        The same rows, with columns such as ``nox_lag1`` added.

    Examples
    --------
    >>> import robustmiss as rm
    >>> days = {"day": ["2020-01-01", "2020-01-02", "2020-01-04"], "a": [1, 2, 3]}
    >>> rm.datasets.add_lags(days, "a", 1, date="day")["a_lag1"].tolist()
    [nan, 1.0, nan]
    """
    table = as_table(data)
    if isinstance(data, pd.DataFrame):
        frame = data.rename(columns=str)
    else:
        frame = table.frame(table.names).infer_objects()
    if isinstance(lags, Integral) or not isinstance(lags, Iterable):
        lags = range(1, options.count("lags", lags, 1) + 1)
    if isinstance(lags, Sized):
        # An empty column costs pandas about as much as a hundred numbers.
        needed = len(lags) * (2 * len(frame) + 100)
        limits.require_memory(
            needed, f"lags={len(lags):,}", "Use fewer.", ArgumentError
        )
    steps = [options.count("lags", lag, 1) for lag in lags]
    if date is None:
        dates = _read_dates(frame.index.to_series(), "The index")
    else:
        dates = _read_dates(table.column(date), f"Column {date!r}")
    sources = {lag: dates.get_indexer(_lagged_dates(dates, lag, freq)) for lag in steps}
    if len(dates) > max(steps, default=0) + 1 and all(
        (s < 0).all() for s in sources.values()
    ):
        raise DataError(
            f"No date is a whole number of steps of freq={freq!r} after another. Set "
            "freq to the data's spacing, or drop the time of day with .dt.normalize()."
        )
    added = {}
    for name in [columns] if isinstance(columns, str) else columns:
        values = as_table(frame).column(name)
        for lag, source in sources.items():
            if f"{name}_lag{lag}" in frame.columns:
                raise DataError(
                    f"Column '{name}_lag{lag}' exists already. Drop it first."
                )
            added[f"{name}_lag{lag}"] = values.reindex(source).reset_index(drop=True)
    joined = pd.concat([frame.reset_index(drop=True), pd.DataFrame(added)], axis=1)
    return joined.set_axis(frame.index)


def _read_dates(values: pd.Series, subject: str) -> pd.Index:
    """Return the dates as an index, refusing missing, repeated or unreadable ones."""
    if cleaning.is_missing(values).any():
        raise DataError(f"{subject} has missing dates. Drop those rows.")
    values = cleaning.plain(values, subject)
    if cleaning.kind(values) != "time":
        text = values.map(str).str.strip()
        iso = text.where(text.str.match(r"\d{4}-\d\d"))
        parsed = pd.to_datetime(iso, format="ISO8601", errors="coerce")
        if parsed.isna().any():
            raise DataError(
                f"{subject} holds {listing(values[parsed.isna()][:1])}, which "
                "is not a date such as 2020-01-31. Name the column of dates in "
                "date=, and parse other forms with pandas.to_datetime(..., "
                "format=...)."
            )
        values = parsed
    if values.duplicated().any():
        raise DataError(
            f"{subject} has the date {values[values.duplicated()].iloc[0]} more than "
            "once. Keep one row per date, or lag each series by itself."
        )
    return pd.Index(values)


def _lagged_dates(dates: pd.Index, lag: int, freq: Any) -> pd.Index:
    """Return the date that lies ``lag`` steps of ``freq`` before each date."""
    if isinstance(dates, pd.PeriodIndex):
        return dates - lag
    try:
        step = pd.tseries.frequencies.to_offset(freq)
    except (TypeError, ValueError):
        raise ArgumentError(
            f"freq must be a pandas frequency, such as 'D', 'h' or 'MS', not {freq!r}."
        ) from None
    if isinstance(step, pd.offsets.Day) and getattr(dates, "tz", None) is not None:
        # A calendar day is 23 or 25 hours long when the clocks change.
        naive = dates.tz_localize(None) - lag * step
        return naive.tz_localize(dates.tz, ambiguous="NaT", nonexistent="NaT")
    return dates - lag * step
