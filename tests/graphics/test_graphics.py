"""Plots draw the numbers that the results hold."""

import io
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import robustmiss as rm
from robustmiss import graphics
from tests.helpers import FORMULA, fit


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.savefig(io.BytesIO())
    plt.close("all")


def line(ax, label):
    return next(drawn for drawn in ax.lines if drawn.get_label().startswith(label))


def test_mse_curve(data, res, ax):
    assert graphics.plot_mse_curve(res, bins=1, ax=ax) is ax.figure
    assert_allclose(
        line(ax, "robust").get_ydata(), res.mse_decomposition().mse["robust"]
    )
    corners = (
        ax.patches[-1]
        .get_patch_transform()
        .transform(ax.patches[-1].get_path().vertices)
    )
    assert_allclose(corners[:, 0].min(), data.z.mean() + data.z.std(ddof=0) / 0.3**0.5)
    runs = [fit(FORMULA + " + z2", data[i::2]) for i in range(2)]
    assert "Mahalanobis" in graphics.plot_mse_curve(runs, data).axes[0].get_xlabel()


def test_gate(res, ax):
    graphics.plot_gate(res, ax=ax)
    delta, p = line(ax, "fitted").get_data()
    kappa, delta0 = res.gate_params
    assert_allclose(p, 1 / (1 + np.exp(kappa * (delta - delta0))))
    assert len(line(ax, "tail").get_xdata()) == res.mse_decomposition().n_tail.iloc[0]


def test_decomposition(res, ax):
    graphics.plot_decomposition(res, ax=ax)
    expected = res.mse_decomposition()[["mse_inlier", "mse_tail"]].to_numpy().ravel()
    assert_allclose([bar.get_height() for bar in ax.patches], expected)


def test_weights(data, ax):
    res = fit("y ~ x1 + Q('$a_$') | z", data.assign(**{"$a_$": data.x2}))
    graphics.plot_weights(res, ax=ax)
    assert_allclose(line(ax, "conservative").get_xdata(), res.w_c[1:])
    assert_allclose(
        np.array(ax.collections[1].get_segments())[:, :, 0], res.conf_int()[4:6]
    )


def test_bootstrap(res, ax):
    boot = res.bootstrap(99, rng=0)
    graphics.plot_bootstrap(boot, "w_c.x1", ax=ax)
    assert_allclose(
        [v.get_xdata()[0] for v in ax.lines[1:]], boot.conf_int().loc["w_c.x1"]
    )
    with pytest.raises(rm.ArgumentError, match="Did you mean 'kappa'"):
        graphics.plot_bootstrap(boot, "kapa")


def test_frontier(res, ax):
    tuned = res.model.fit_tuned(rng=0)
    graphics.plot_frontier(tuned, ax=ax).canvas.draw()
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())
    assert set(line(ax, "tuned,").get_ydata()) == set(tuned.frontier.change_tail)
    assert {"robust", "conservative"} <= set(ax.get_legend_handles_labels()[1])
    with pytest.raises(rm.ArgumentError, match="TunedResults"):
        graphics.plot_frontier(res)


@pytest.mark.parametrize(
    ("package", "module", "extra"),
    [("matplotlib", "graphics", "plot")],
)
def test_a_missing_extra_names_its_command(package, module, extra):
    code = f"import sys; sys.modules['{package}'] = None; import robustmiss.{module}"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert f'pip install ".[{extra}]"' in done.stderr


def ticks(figure):
    return [label.get_text() for label in figure.axes[0].get_yticklabels()]


@pytest.mark.filterwarnings("ignore:x says little about z")
def test_weights_put_covariates_first_and_the_legend_outside(data, ax):
    res = fit("y ~ C(firm) + g + x1 + x2 | z", data)
    figure = graphics.plot_weights(res, ax=ax)
    names = ticks(figure)
    assert names[:4] == ["g[T.b]", "g[T.c]", "x1", "x2"] and len(names) == 30
    assert ax.texts[0].get_text() == "30 of 43 columns are shown."
    figure.canvas.draw()
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())


@pytest.mark.filterwarnings("ignore:x says little about z")
def test_weights_are_chosen_and_named_as_in_the_summary(data, ax):
    res = fit("y ~ C(firm) + g + x1 + x2 | z", data)
    labels = {"g": "Group", "x1": "Age"}
    graphics.plot_weights(res, drop=["C(firm)", "x2"], labels=labels, ax=ax)
    assert ticks(ax.figure) == ["Group: b", "Group: c", "Age"]
    assert_allclose(line(ax, "optim").get_xdata(), res.w_o[["g[T.b]", "g[T.c]", "x1"]])
    assert ax.texts[0].get_text() == "firm effects: yes (40)"
    ordered = graphics.plot_weights(res, terms=["x2", "x1"], labels=labels)
    assert ticks(ordered) == ["x2", "Age"]
    with pytest.raises(rm.ArgumentError, match="no column of x"):
        graphics.plot_weights(res, keep="z")


def test_weights_with_undefined_and_unbounded_intervals(res, ax, monkeypatch):
    bounds = res.conf_int()
    bounds.loc["w_o.x1"] = np.nan
    bounds.loc["w_o.x2", 1] = np.inf
    monkeypatch.setattr(res, "conf_int", lambda alpha: bounds)
    graphics.plot_weights(res, ax=ax)
    unbounded, ordinary = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert_allclose(unbounded, [bounds.loc["w_o.x2", 0], ax.get_xlim()[1]])
    assert_allclose(ordinary, bounds.loc["w_o.x3"])
    assert ax.get_xlim()[1] > bounds.loc["w_c.x1", 1]


def test_plots_of_a_tuned_fit_have_the_numbers_of_its_summary(res, ax):
    tuned = res.model.fit_tuned(0.1, 3, 0, repeats=1, linear=True)
    graphics.plot_correction(tuned, ax=ax)
    assert line(ax, "mean shift").get_ydata()[0] == tuned.mean_shift
    table = tuned.summary_frame()
    bars = graphics.plot_decomposition(tuned).axes[0].patches
    expected = table[["mse_inlier", "mse_tail"]].to_numpy().ravel()
    assert_allclose([bar.get_height() for bar in bars], expected)
    point = graphics.plot_frontier(tuned).axes[0].containers[-1][0].get_xydata()
    assert_allclose(point[0], table.loc["tuned", ["change_inlier", "change_tail"]])
    weights = graphics.plot_weights(tuned).axes[0]
    assert_allclose(line(weights, "tuned").get_xdata(), tuned.params[1:])
