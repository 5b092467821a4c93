"""The intervals of a gain curve that rests on few changed decisions."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.stats import binom, binomtest

from robustmiss.core.inference.gain_curve import FIFTH, trace, typical_change

N, RESAMPLES = 400, 1000


def changes(found, missed):
    """Flag changed decisions among the first and the last rows."""
    return 1.0 * ((np.arange(N) < found) | (np.arange(N) >= N - missed))


def curve_of(changed):
    """Rank the rows in their order."""
    weights, units = np.ones(N), np.arange(N)
    unseen = typical_change(changed, weights, 1.0, units)
    return trace(-units, changed, changed, weights, units, unseen)


@pytest.mark.parametrize("alpha", [0.05, 0.3])
@pytest.mark.parametrize("counts", [(1, 0), (3, 0), (0, 4), (3, 2), (9, 1), (30, 0)])
def test_few_changes_get_the_exact_interval(counts, alpha):
    (found, missed), tail = counts, alpha / 2
    bounds = curve_of(changes(found, missed)).bounds(alpha)
    low, high = bounds[:, FIFTH]
    # At an exact bound, so extreme a count has the chance alpha / 2.
    chance = pytest.approx(tail, abs=3 * np.sqrt(tail * (1 - tail) / RESAMPLES))
    assert binom.sf(found - 1, found + missed, low) == chance if found else low == 0
    assert binom.cdf(found, found + missed, high) == chance if missed else high == 1
    assert_array_equal(bounds[:, [0, -1]], [[0, 1], [0, 1]])


@pytest.mark.parametrize("found", [1, 2, 3])
def test_beating_random_choice_takes_more_than_luck(found):
    assert curve_of(changes(found, 0)).beats_random == (0.2**found < 0.025)


@pytest.mark.parametrize("count", [0, 1, 4])
def test_the_share_of_decisions_that_change_has_the_exact_upper_bound(count):
    exact = binomtest(count, N).proportion_ci().high
    assert curve_of(changes(count, 0)).whole[2] == pytest.approx(exact, rel=0.1)


def test_ten_changes_on_each_side_keep_the_resamples_interval():
    changed, units = changes(10, 10), np.arange(N)
    plain, curve = trace(-units, changed, changed, np.ones(N), units), curve_of(changed)
    assert_array_equal(curve.by_level[..., FIFTH], plain.by_level[..., FIFTH])
    assert_array_equal(curve.whole, plain.whole)


def test_the_size_of_a_typical_change():
    units, ones = np.array([0, 0, 1, 1, 2, 2]), np.ones(6)
    # Units with two changes and with one, each weighted by that number.
    changed = np.array([1, 1, 1, 0, 0, 0])
    assert typical_change(changed, ones, 1.0, units) == pytest.approx(5 / 3 / 6)
    # Three rows that were each held out twice, of which one changed once.
    once = np.eye(6)[0]
    assert typical_change(once, ones / 2, ones / 2, units) == pytest.approx(1 / 3)
