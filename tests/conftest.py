import os

import pytest
from sklearn.datasets import load_diabetes

import robustmiss as rm
from tests.helpers import DIABETES, FORMULA, simulate

os.environ["MPLBACKEND"] = "agg"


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
