"""Every example runs in its quick mode. ``pytest -m study`` runs these tests."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.special import expit

from robustmiss.datasets import make_heavy_tails
from tests.helpers import reference_params

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.study
QUICK = ["--quick", "--n-jobs", "1"]


def run(script, *arguments, cwd):
    command = [sys.executable, ROOT / "examples" / f"{script}.py", *arguments]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("script", "arguments", "printed", "figures"),
    [
        ("quickstart", [], "no bmi", 0),
        ("clinical_study", [], "Rows with z measured", 0),
        ("forecast", [], "10, forward", 0),
        ("panel_study", [], "10, whole periods", 0),
        ("design_study", QUICK, "hac-groupsum", 0),
        ("jackknife_study", QUICK, "Fieller", 0),
        ("bootstrap_study", [], "cluster bootstrap", 0),
        ("measurement_study", QUICK, "30%, by y", 0),
        ("polynomial", QUICK, "quadratic, w1 = 0.01", 1),
        ("diabetes", QUICK, "+16.7 / -14.9  +0.8 / -1.1", 2),
        ("coverage_study", QUICK, "stationary, bca", 0),
        ("tuning_study", QUICK, "Computers", 0),
        ("large_study", QUICK, "LightGBM", 0),
        ("cluster_study", QUICK, "clusters ignored", 0),
        ("family_study", QUICK, "weighted GLM", 0),
        ("triage_study", QUICK, "by threshold", 0),
        ("diabetes_risk", [], "Odds ratios", 0),
        ("tail_study", QUICK, "MAPIE", 0),
        ("benchmark", ["--quick"], "cvxpy", 0),
    ],
)
def test_example(script, arguments, printed, figures, tmp_path):
    done = run(script, *arguments, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert printed in done.stdout
    assert len(list(tmp_path.glob("output/*.png"))) == figures


def test_heavy_tails_prints_what_the_definitions_give(tmp_path):
    mse = 0
    for seed in range(4):
        rng = np.random.default_rng([1000, seed])
        train, test = (make_heavy_tails(n, rng=rng) for n in (1000, 20_000))
        x, new = (d.filter(like="x").values for d in (train, test))
        y, z = train.y.values, train[["z"]].values
        params = reference_params(y, x, z, tail_alpha=0.1, centre=False)
        w_o, w_c, (kappa, delta0) = np.split(params, [3, 6])
        z_hat = new @ np.linalg.lstsq(x, train.z, rcond=None)[0]
        p = expit(-kappa * (np.abs(z_hat) / np.sqrt(np.mean(z**2)) - delta0))
        predicted = np.c_[new @ w_o, new @ w_c, new @ w_o + p * (new @ (w_c - w_o))]
        squares = pd.DataFrame(predicted - test[["y"]].values) ** 2
        mse += squares.groupby(test.z.abs() >= np.sqrt(30)).mean().to_numpy()
    done = run("heavy_tails", *QUICK, cwd=tmp_path)
    (row,) = [line for line in done.stdout.splitlines() if line.startswith("1000")]
    for inlier, tail in 100 * (mse[:, 1:] / mse[:, :1] - 1).T:
        assert f"{inlier:+.0f} / {tail:+.0f} (" in row  # ours have their errors after
    assert len(list(tmp_path.glob("output/*.png"))) == 3


def test_air_quality(tmp_path):
    days, rng = pd.date_range("2001", "2006-12-31"), np.random.default_rng(0)
    ozone, other = lfilter([0.3], [1, -0.6], rng.normal(size=(2, len(days))))
    nox = np.exp(3 + other - ozone)
    table = pd.DataFrame(
        {"date": days, "nox": nox, "no2": nox, "o3": np.exp(3 + ozone)}
    )
    table.drop(index=100).to_csv(tmp_path / "daily.csv", index=False)
    done = run("air_quality", "daily.csv", *QUICK, cwd=tmp_path)
    assert "Authors'" in done.stdout and f"{1095 - 7 - 8} / 1096" in done.stdout
    table.to_csv(tmp_path / "daily.csv", index=False, decimal=",")
    assert (
        "'no2' has the unreadable"
        in run("air_quality", "daily.csv", cwd=tmp_path).stderr
    )


@pytest.mark.parametrize(
    ("cost", "holds", "above", "over_budget", "by_5_points"),
    [
        (0.04, False, False, False, False),
        (0.05, True, False, False, False),
        (0.119, True, False, True, False),
        (0.12, False, True, True, False),
        (0.16, False, True, True, True),
    ],
)
def test_the_tuning_study_judges_a_claim(
    cost, holds, above, over_budget, by_5_points, monkeypatch
):
    monkeypatch.syspath_prepend(ROOT / "examples")
    from tuning_study import judge

    # The intervals are 4.08% to 11.92% for the inliers, and -49.6% to -10.4%.
    claim = pd.Series(
        {
            "change_inlier": 0.08,
            "se_change_inlier": 0.02,
            "change_tail": -0.3,
            "se_change_tail": 0.1,
        }
    )
    assert judge(claim, pd.Series({"inlier": cost, "tail": -0.11}), 0.1) == {
        "inlier interval holds": holds,
        "tail interval holds": True,
        "cost above interval": above,
        "over budget": over_budget,
        "by 5 points": by_5_points,
    }


def test_the_large_study_takes_another_split(tmp_path):
    def cells(*arguments):
        printed = run("large_study", *QUICK, *arguments, cwd=tmp_path).stdout
        (row,) = [line for line in printed.splitlines() if line.startswith("txhousing")]
        return row.split()[:-1]  # the last is the time

    assert cells() == cells("--split", "0") != cells("--split", "1")
