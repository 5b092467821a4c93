"""One BLAS thread for small problems.

Many small products gain nothing from more threads. They become several times slower
when those threads compete with another process, as in a notebook or a grid search.

The limit must be lifted again, and a thread cannot always lift the limit of another.
Some BLAS libraries keep a limit for each thread. OpenBLAS usually keeps one for the
process, but threadpoolctl 3.8 lets only one thread at a time control it, and ignores
the others. So each thread lifts the limit that it set itself.
"""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_SMALL = 2_000_000  # rows times columns

_ThreadCounts = dict[Any, int]  # a number of threads for each BLAS library

_lock = threading.Lock()
_open_blocks: Counter[int] = Counter()  # by the thread that entered them
_to_restore: dict[int, _ThreadCounts] = {}  # by the thread that set the limit
_for_last_thread: _ThreadCounts = {}  # restored when no block is open any more


@contextmanager
def threads_for(cells: int) -> Iterator[None]:
    """Give BLAS one thread within the block, if the data have few ``cells``.

    Blocks may be nested, and may overlap on any threads.
    """
    if cells > _SMALL:
        yield
        return
    thread = threading.get_ident()
    try:
        with _lock:
            _open_blocks[thread] += 1
            before = _counts_above_one()
            _set_counts(dict.fromkeys(before, 1))
            _to_restore.setdefault(thread, {}).update(_now_at_one(before))
        yield
    finally:
        with _lock:
            _open_blocks[thread] -= 1
            if not _open_blocks[thread]:
                del _open_blocks[thread]
                _lift_limit(_to_restore.pop(thread, {}))


def _lift_limit(before: _ThreadCounts) -> None:
    """Restore the counts from ``before`` as a thread leaves its last block.

    A count that is no longer 1 has been set by the user since, and stays.
    """
    if not _open_blocks:
        before = _for_last_thread | before
        _for_last_thread.clear()
    before = _now_at_one(before)
    _set_counts(before)
    if before and _open_blocks:
        # Fits on other threads still want the limit. A new thread sets it for them,
        # as that has an effect exactly when any thread will be able to lift it.
        setter = threading.Thread(target=_set_counts, args=[dict.fromkeys(before, 1)])
        with suppress(RuntimeError):  # no thread can start while Python shuts down
            setter.start()
            setter.join()
        _for_last_thread.update(_now_at_one(before))


@cache
def _controller(user_api: str | None) -> ThreadpoolController:
    """Return the controller of the libraries of one kind, or of none for None.

    It is cached because finding the libraries takes milliseconds.
    """
    return ThreadpoolController().select(user_api=[user_api] if user_api else [])


def _counts_above_one() -> _ThreadCounts:
    """Return the thread counts of the BLAS libraries that have several threads."""
    libraries = _controller("blas").lib_controllers
    counts = {library: library.get_num_threads() or 1 for library in libraries}
    return {library: count for library, count in counts.items() if count > 1}


def _now_at_one(counts: _ThreadCounts) -> _ThreadCounts:
    """Keep the entries of the libraries that have one thread at present."""
    return {
        library: count
        for library, count in counts.items()
        if library.get_num_threads() == 1
    }


def _set_counts(counts: _ThreadCounts) -> None:
    """Set the libraries' thread counts, and leave other threads free to set them."""
    if not counts:
        return
    # Setting a count takes control of OpenBLAS, and leaving a limit's block gives it
    # up. This limit covers no library, so that is all that it does.
    with _controller(None).limit():
        for library, count in counts.items():
            library.set_num_threads(count)
