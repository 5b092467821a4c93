"""What the resampling schemes draw, and their block length."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from robustmiss.core.resampling.block_length import optimal_length
from robustmiss.core.resampling.schemes import Scheme


def test_schemes_draw_what_they_should():
    rng, groups = np.random.default_rng(0), np.arange(60) // 4
    for name in ("pairs", "bayesian", "circular", "stationary"):
        weights = Scheme(name, 60, None, 7).row_weights(rng, 4000)
        assert_allclose(weights.sum(axis=1), 60)
        assert_allclose(weights.mean(axis=0), 1, atol=0.07)
    moving = Scheme("moving", 60, None, 6).row_weights(rng, 4000).mean(axis=0)
    assert_allclose(moving[[0, 30]], [10 / 55, 60 / 55], atol=0.05)
    clusters = Scheme("cluster", 60, groups)
    for values in (clusters.row_weights(rng, 1)[0], clusters.jackknife(rng, 5).labels):
        assert (np.ptp(values.reshape(15, 4), axis=1) == 0).all()
    assert (np.diff(Scheme("moving", 60, None, 6).jackknife(rng, 99).labels) >= 0).all()


@pytest.mark.parametrize("phi", [0.3, 0.6, 0.85])
def test_block_length_agrees_with_arch(phi):
    from arch.bootstrap import optimal_block_length

    series = lfilter([1], [1, -phi], np.random.default_rng(1).normal(size=3000))
    ours = [optimal_length(series, stationary) for stationary in (True, False)]
    assert_allclose(ours, optimal_block_length(series).iloc[0], rtol=0.05)
