"""The choice of a blend, against known answers."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from robustmiss.core.estimation.decomposition import log_ratio_errors
from robustmiss.core.loss import SQUARED_ERROR
from robustmiss.core.tuning.choice import BlendPath, margin
from robustmiss.core.tuning.evidence import HeldOutCorrections
from robustmiss.core.tuning.learners.learner import LAMBDAS


def evidence(tail_errors, factors):
    """Inliers' errors are +-1. Learner f shifts by factors[f] * lambda / 100."""
    errors = np.append(np.tile([1.0, -1.0], 100_000), tail_errors)
    n = len(errors)
    shifts = np.broadcast_to(np.outer(factors, LAMBDAS / 100), (n, 2, len(LAMBDAS)))
    rows = np.arange(n)
    return HeldOutCorrections(
        SQUARED_ERROR, errors, errors, shifts, rows >= 200_000, np.ones(n), rows
    )


def test_the_choice_spends_the_budget():
    # A shift of c costs the inliers c^2, so a budget of 0.17 allows lambda = 40.
    held = evidence(np.tile([2.0, 3.0], 50), [1, 1])
    path = BlendPath(held, np.array([0.5, 0.5]), None)
    choice = path.choose(0.17)
    assert (choice.lam, choice.scale) == pytest.approx((40, 1))
    assert_allclose(held.change(path.correction(choice)), [0.16, 4.66 / 6.5 - 1])


def test_a_correction_that_the_tail_refutes_is_dropped():
    held = evidence(np.tile([-2.0, -3.0], 50), [1, 1])
    assert BlendPath(held, np.array([0.5, 0.5]), None).choose(0.17).scale == 0


@pytest.mark.parametrize(("factor", "share"), [(1, 1.0), (-1, 0.1)])
def test_the_rival_takes_over_only_if_it_is_better(factor, share):
    held = evidence(np.tile([2.0, 3.0], 2000), [0, factor])
    assert BlendPath(held, np.array([0.9, 0.1]), 1).mix[1] == pytest.approx(share)


def test_log_ratio_errors_match_their_sampling_spread():
    rng = np.random.default_rng(0)
    tail, units = np.arange(400) < 200, np.arange(400) // 2
    logs, errors = [], []
    for _ in range(400):
        base = rng.normal(size=200)[units]
        squares = np.array([base, 0.6 * base + rng.normal(size=400)]) ** 2
        logs.append(np.log(squares[1, tail].sum() / squares[0, tail].sum()))
        errors.append(log_ratio_errors(squares, tail, units)[1])
    assert np.mean(errors) == pytest.approx(np.std(logs), rel=0.1)


@pytest.mark.parametrize("worth", [0, 0.001, 0.015, 0.02, 0.023, 0.1, 10])
def test_the_margin_balances_the_tails_gain_and_the_chance_of_an_excess(worth):
    def cost(m):
        return worth * m + 0.075 * stats.norm.sf(m)

    best = optimize.minimize_scalar(cost, bounds=(2 / 3, 1.25), method="bounded")
    assert margin(worth) == pytest.approx(best.x, abs=1e-4)


@pytest.mark.parametrize(
    ("tail_rows", "errors"), [(2, 2 / 3), (60, 1.057), (400, 1.25)]
)
def test_the_margin_is_wider_where_the_budget_buys_less(tail_rows, errors):
    # lambda = 40 costs 0.16, with a standard error of 0.8 / sqrt(200,000) = 0.00179.
    # The inliers lose 200,000, and each tail row 8.5. With 60 of those, one standard
    # error is worth 0.00179 * 200,000 / 510 / 41 = 0.0171 = 0.075 * density(1.057).
    held = evidence(np.tile([1.0, 4.0], tail_rows // 2), [1, 1])
    path = BlendPath(held, np.array([0.5, 0.5]), None)
    below, above = (0.16 + 0.001789 * (errors + gap) for gap in (-0.01, 0.01))
    assert path.choose(below).lam < 39 < path.choose(above).lam


@pytest.mark.parametrize("copies", [1, 4])
def test_a_gain_on_one_wild_unit_buys_no_budget(copies):
    # One unit holds half of the inliers' loss, and every correction removes it. A shift
    # of c still costs the others c^2, so a budget of 0.17 allows only lambda = 40.
    held = evidence(np.tile([2.0, 3.0], 50), [1, 1])
    shifts = held.corrections.copy()
    held.errors[:copies] = shifts[:copies] = np.sqrt(200_000 / copies)
    held.units[:copies] = 0
    path = BlendPath(replace(held, corrections=shifts), np.array([0.5, 0.5]), None)
    assert path.choose(0.17).lam == pytest.approx(40)


def test_the_ratio_of_the_parts_losses_counts_the_rows_weights():
    held = evidence([1.0, 3.0], [1, 1])
    held.row_weights[-2:] = [2, 22]
    assert held.inliers_over_tail == pytest.approx(200_000 / (2 + 22 * 9))


@pytest.mark.parametrize("copies", [1, 3])
def test_a_noisy_slope_is_drawn_toward_one(copies):
    # At lambda = 100 the shift is 1. The slope is 0.5, with a variance of 4 / 4 = 1.
    # Copies of a row within its cluster make it no surer.
    held = evidence(np.repeat([2.5, -1.5, 2.5, -1.5], copies), [1, 1])
    held.units[held.tail] = held.units[held.tail][::copies].repeat(copies)
    path = BlendPath(held, np.array([0.5, 0.5]), None)
    assert path.choose(1).scale == pytest.approx(0.5 + 0.5 / (1 + 0.5**2))


@pytest.mark.parametrize(("rows", "kept"), [(4, True), (400, False)])
def test_a_rise_in_the_tail_refutes_a_correction_beyond_its_error(rows, kept):
    # A shift of c raises the tail's loss by c^2 / 4, with an error of about c /
    # sqrt(n).
    held = evidence(np.tile([2.0, -2], rows // 2), [1, 1])
    path = BlendPath(held, np.array([0.5, 0.5]), None)
    choice = path.choose(1)
    change, error = held.change_and_error(path.correction(choice))
    assert (choice.lam == pytest.approx(100) and choice.scale > 0.5) == kept
    assert change[1] <= error[1]
    thin = BlendPath(held, np.array([0.5, 0.5]), None, caution=0.9)
    assert not thin.choose(1).shares.any()


def test_fine_steps_spend_more_of_the_budget():
    # A shift of c costs c^2. The steps after lambda = 40 are c = 0.55, or 0.4375 etc.
    held = evidence(np.tile([2.0, 3.0], 50), [1, 1])
    path = BlendPath(held, np.array([0.5, 0.5]), None)
    assert held.change(path.correction(path.choose(0.25)))[0] == pytest.approx(0.475**2)


def with_expert(tail_errors):
    """At lambda = 40 the first learner shifts no row, and the expert the tail by 1."""
    held = evidence(tail_errors, [0, 2.5])
    shifts = held.corrections * held.tail[:, None, None]
    return replace(held, corrections=shifts, expert=1)


@pytest.mark.parametrize(
    ("tail_errors", "share"),
    [
        ([0.7] * 40, 0.7),  # the slope has no error, so the prior has no say
        ([5.0] * 40, 0.95),
        ([-1.0] * 40, 0.1),  # with 40 tail rows the prior is N(0.2, 0.125^2)
        ([-1.0] * 120, 0.15),
        ([1.6, -0.4] * 20, 0.2 + 0.4 * 0.125**2 / (0.125**2 + 1 / 40)),
    ],
)
def test_the_experts_share_is_a_shrunken_slope(tail_errors, share):
    path = BlendPath(with_expert(tail_errors), np.array([1.0, 0]), None)
    assert_allclose(path.mix, [1 - share, share])


def test_the_experts_cost_to_the_inliers_counts_against_it():
    # It shifts all rows by 1. The slope is the mean error, with the tail counted 41
    # times.
    held = replace(evidence([1.0] * 10_000, [0, 2.5]), expert=1)
    path = BlendPath(held, np.array([1.0, 0]), None)
    assert path.mix[1] == pytest.approx(410 / 610, abs=1e-3)
