"""One BLAS thread for small problems.

Many small products gain nothing from more threads. They become several times slower
when those threads compete with another process, as in a notebook or a grid search.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_SMALL = 2_000_000  # rows times columns


class _Limit:
    """Counts its users, as the limit is the process's and their calls can overlap."""

    lock = threading.Lock()
    users = 0
    undo: Any = None


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()  # finding the libraries takes milliseconds


@contextmanager
def threads_for(cells: int) -> Iterator[None]:
    """Use one thread within the block if the data have few ``cells``."""
    if cells > _SMALL:
        yield
        return
    with _Limit.lock:
        if not _Limit.users:
            _Limit.undo = _controller().limit(limits=1, user_api="blas")
        _Limit.users += 1
    try:
        yield
    finally:
        with _Limit.lock:
            _Limit.users -= 1
            if not _Limit.users:
                _Limit.undo.restore_original_limits()
