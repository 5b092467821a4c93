"""A pass over a Dask table with its progress bar, however the scheduler is chosen."""

import io
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, redirect_stderr

import dask
import dask.dataframe as dd
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import robustmiss as rm
from robustmiss.procedures.out_of_core.passes import over_slices
from tests.helpers import FORMULA


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(scope="module")
def client():
    """A client that is not Dask's default, with one thread in all."""
    cluster = LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(autouse=True)
def bars_show_at_once(monkeypatch):
    monkeypatch.setattr("robustmiss.procedures.parallel._QUIET_SECONDS", 0)


def sum_to_99(job=lambda rows: {"sum": rows.a.sum()}):
    frame = dd.from_pandas(pd.DataFrame({"a": range(100)}), 5)
    return over_slices(frame, job, 1, "adding")["sum"]


CHOICES = {
    "default": lambda client: nullcontext(),
    "name": lambda client: dask.config.set(scheduler="sync"),
    "function": lambda client: dask.config.set(scheduler=dask.get),
    "executor": lambda client: dask.config.set(scheduler=ThreadPoolExecutor(2)),
    "client": lambda client: dask.config.set(scheduler=client),
    "client.get": lambda client: dask.config.set(scheduler=client.get),
    "as_current": lambda client: client.as_current(),
}


@pytest.mark.parametrize("choice", CHOICES)
def test_the_bar_counts_every_partition(client, choice):
    with CHOICES[choice](client), redirect_stderr(Terminal()) as terminal:
        assert sum_to_99() == 4950
    assert "adding: 100%" in terminal.getvalue() and "5/5" in terminal.getvalue()


def test_a_fit_runs_on_a_client_that_is_not_the_default(client, data, res):
    with dask.config.set(scheduler=client), redirect_stderr(Terminal()):
        frame = dd.from_pandas(data, 2)
        ours = rm.RobustMiss.from_formula(FORMULA, frame, in_memory=False).fit()
    assert_allclose(ours.params, res.params, rtol=1e-6)


def test_an_error_on_a_worker_reaches_the_caller(client):
    with (
        dask.config.set(scheduler=client),
        redirect_stderr(Terminal()),
        pytest.raises(ZeroDivisionError),
    ):
        sum_to_99(lambda rows: 1 / 0)


def test_a_pass_inside_a_task_does_not_block_its_worker(client):
    with redirect_stderr(Terminal()):
        assert client.submit(sum_to_99).result(timeout=10) == 4950
