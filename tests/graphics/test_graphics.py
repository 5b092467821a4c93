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
    graphics.plot_frontier(tuned, ax=ax)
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
