import os

import pytest
from sklearn.datasets import load_diabetes
from threadpoolctl import threadpool_limits

import robustmiss as rm
from tests.helpers import DIABETES, FORMULA, simulate

os.environ["MPLBACKEND"] = "agg"
if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers fill the cores already, and BLAS's threads would only compete.
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    threadpool_limits(1)


@pytest.fixture(scope="session")
def diabetes():
    return load_diabetes(scaled=False, as_frame=True).frame


@pytest.fixture(scope="session")
def diabetes_fit(diabetes):
    return rm.RobustMiss.from_formula(DIABETES, diabetes).fit()


@pytest.fixture
def data():
    return simulate()


@pytest.fixture
def res(data):
    return rm.RobustMiss.from_formula(FORMULA, data).fit()
