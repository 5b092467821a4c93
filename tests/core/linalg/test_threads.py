"""The limit on BLAS's threads."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, nullcontext
from types import SimpleNamespace

import dask.dataframe as dd
import joblib
import pytest
from threadpoolctl import ThreadpoolController

import robustmiss as rm
from robustmiss.core.linalg.threads import threads_for
from tests.helpers import FORMULA

BLAS = ThreadpoolController().select(user_api="blas")


def threads():
    return min(library.get_num_threads() for library in BLAS.lib_controllers)


def threads_under_a_limit_of(count):
    with BLAS.limit(limits=count):
        return threads()


def set_for_good(counts):
    with BLAS.select(user_api=[]).limit():  # leaving it gives up control of OpenBLAS
        for library, count in zip(BLAS.lib_controllers, counts, strict=False):
            library.set_num_threads(count)


@pytest.fixture(autouse=True)
def two_threads():
    layers = {getattr(lib, "threading_layer", None) for lib in BLAS.lib_controllers}
    if layers != {"pthreads"}:
        pytest.skip("This BLAS has no limit that all threads share.")
    before = [library.get_num_threads() for library in BLAS.lib_controllers]
    set_for_good(itertools.repeat(2))
    yield
    set_for_good(before)


@pytest.fixture
def on():
    """Call a function on thread 0, which is this one, or on the lasting 1 or 2."""
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        pools = {1: first, 2: second}
        yield lambda i, f, *args: pools[i].submit(f, *args).result() if i else f(*args)


def enter(on, thread):
    """Open a block on a thread, and return the function that closes it there."""
    stack = ExitStack()
    on(thread, stack.enter_context, threads_for(1))
    return lambda: on(thread, stack.close)


def assert_threads_are_back(on):
    for thread in range(3):
        assert on(thread, threads) == 2
        assert on(thread, threads_under_a_limit_of, 1) == 1


def test_small_fits_get_one_thread_and_give_the_others_back(res, on):
    for thread in (0, 1):
        boot = on(thread, lambda: res.bootstrap(3, statistic=lambda _: threads()))
        assert (boot.replicates["statistic"] == 1).all()
        assert_threads_are_back(on)
        with pytest.raises(ZeroDivisionError):
            on(thread, lambda: res.bootstrap(3, statistic=lambda _: 1 / 0))
        assert_threads_are_back(on)
    with threads_for(10**8):
        assert threads() == 2


@pytest.mark.parametrize("places", [(0, 0, 0), (0, 1, 2), (1, 0, 1), (1, 2, 0)])
def test_overlapping_blocks_keep_the_limit_until_the_last_ends(on, places):
    for order in itertools.permutations(range(3)):
        leave = [enter(on, thread) for thread in places]
        for block in order:
            assert threads() == 1
            leave[block]()
        assert_threads_are_back(on)


@pytest.mark.parametrize("places", list(itertools.product(range(3), repeat=2)))
def test_the_users_limit_around_overlapping_blocks_is_kept(on, places):
    for order in ((0, 1), (1, 0)):
        with BLAS.limit(limits=3):
            leave = [enter(on, thread) for thread in places]
            for block in order:
                leave[block]()
            assert threads() == 3
        assert_threads_are_back(on)


@pytest.mark.parametrize("count", [1, 3])
def test_the_users_limit_may_end_before_a_fit_does(on, count):
    with BLAS.limit(limits=count):
        leave = enter(on, 1)
    leave()
    assert_threads_are_back(on)


def test_the_user_may_set_a_limit_while_a_fit_runs(on):
    leave = enter(on, 1)
    assert threads_under_a_limit_of(3) == 3 and threads() == 1
    set_for_good(itertools.repeat(3))
    leave()
    assert threads() == 3


def test_a_library_with_a_limit_for_each_thread_is_restored_on_each(on, monkeypatch):
    class PerThread(threading.local):
        count = 4

        def get_num_threads(self):
            return self.count

        def set_num_threads(self, count):
            self.count = count

    library = PerThread()
    controller = SimpleNamespace(lib_controllers=[library], limit=nullcontext)
    monkeypatch.setattr(
        "robustmiss.core.linalg.threads._controller", lambda _: controller
    )

    def counts():
        return [on(thread, library.get_num_threads) for thread in range(3)]

    on(2, library.set_num_threads, 1)
    leave = [enter(on, thread) for thread in range(3)]
    assert counts() == [1, 1, 1]
    for close in leave:
        close()
    assert counts() == [4, 4, 1]


def test_dasks_and_joblibs_threads_give_blas_its_threads_back(data, res, on):
    frame = dd.from_pandas(data, 4)
    rm.RobustMiss.from_formula(FORMULA, frame, in_memory=False).fit()
    assert_threads_are_back(on)
    fits = [joblib.delayed(res.model.fit)() for _ in range(6)]
    joblib.Parallel(3, backend="threading")(fits)
    assert_threads_are_back(on)
