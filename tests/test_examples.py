"""Every example runs in its quick mode."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

ROOT = Path(__file__).parents[1]
QUICK = ["--quick", "--n-jobs", "1"]


def run(script, *arguments, cwd):
    command = [sys.executable, ROOT / "examples" / f"{script}.py", *arguments]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("script", "arguments", "printed", "figures"),
    [
        ("quickstart", [], "no bmi", 0),
        ("heavy_tails", QUICK, "+103 / -87", 3),
        ("polynomial", QUICK, "quadratic, w1 = 0.01", 1),
        ("diabetes", QUICK, "+16.7 / -14.9  +0.8 / -1.1", 2),
        ("coverage_study", QUICK, "stationary, bca", 0),
        ("tuning_study", QUICK, "Auto, q = 2", 0),
        ("benchmark", ["--quick"], "cvxpy", 0),
    ],
)
def test_example(script, arguments, printed, figures, tmp_path):
    done = run(script, *arguments, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert printed in done.stdout
    assert len(list(tmp_path.glob("output/*.png"))) == figures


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


def test_ci_runs_the_readmes_test_command():
    readme = (ROOT / "README.rst").read_text(encoding="utf-8")
    (command,) = [line.strip() for line in readme.splitlines() if "-m pytest" in line]
    assert command in (ROOT / ".ci/run").read_text()
