"""The limit on BLAS's threads."""

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from robustmiss.core.linalg.threads import threads_for


def threads():
    pools = threadpool_info()
    return min(pool["num_threads"] for pool in pools if pool["user_api"] == "blas")


def test_small_fits_get_one_thread_and_give_the_others_back(res):
    with threadpool_limits(2, "blas"):
        before = threads()
        boot = res.bootstrap(3, rng=0, statistic=lambda _: threads())
        assert (boot.replicates["statistic"] == 1).all() and threads() == before
        with pytest.raises(ZeroDivisionError):
            res.bootstrap(3, statistic=lambda _: 1 / 0)
        with threads_for(10**8):
            assert threads() == before


def test_calls_that_overlap_restore_the_threads_once_all_end():
    with threadpool_limits(2, "blas"):
        before, first, second = threads(), threads_for(1), threads_for(1)
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == 1
        second.__exit__(None, None, None)
        assert threads() == before
