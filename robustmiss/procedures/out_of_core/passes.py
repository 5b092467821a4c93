"""One pass over a Dask table: the sum of a function over its slices."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any

import pandas as pd

from robustmiss.core.linalg.threads import threads_for
from robustmiss.data.dataset import Dataset
from robustmiss.data.partitions import (
    Partitions,
    SliceReader,
    checksum,
    only_columns,
    slices,
)
from robustmiss.exceptions import DataError
from robustmiss.procedures.parallel import progress_bar

# What a job returns for some rows. Values are merged with +, so a job wraps in a list
# any value that is to be collected and not summed.
Sums = dict[str, Any]

_FAN_IN = 4  # how many results one task merges


def add(*parts: Sums) -> Sums:
    """Add results key by key."""
    keys = dict.fromkeys(key for part in parts for key in part)
    return {
        key: reduce(lambda a, b: a + b, (part[key] for part in parts if key in part))
        for key in keys
    }


def _sum_over_partition(
    job: Callable[[pd.DataFrame], Sums],
    merge: Callable[..., Sums],
    width: int,
    part: pd.DataFrame,
) -> Sums:
    """Run ``job`` on each slice of one partition, and merge the results."""
    total: Sums = {}
    with threads_for(0):  # Dask's own threads keep the cores busy
        for rows in slices(part, width):
            total = merge(total, job(rows))
    return total


@contextmanager
def _system_allocator() -> Iterator[None]:
    """Have Arrow take its memory from the system within the block.

    Its own allocator holds on to partitions that are done with, in each thread. The
    setting is this process's, so it does not reach a cluster's worker processes.
    """
    import pyarrow

    before = pyarrow.default_memory_pool()
    if before.backend_name == "system":  # as it is while another pass runs
        yield
        return
    pyarrow.set_memory_pool(pyarrow.system_memory_pool())
    try:
        yield
    finally:
        pyarrow.set_memory_pool(before)


def over_slices(
    frame: Any,
    job: Callable[[pd.DataFrame], Sums],
    width: int,
    label: str,
    merge: Callable[..., Sums] = add,
) -> Sums:
    """Run ``job`` on every slice of a Dask table, and merge the results in order.

    A slice is a run of one partition's rows, short enough that a matrix of ``width``
    columns stays small. The work runs on Dask's current scheduler, and ``label`` names
    it on the progress bar.
    """
    import dask

    task = dask.delayed(
        partial(_sum_over_partition, job, merge, width), name=None, pure=False
    )
    level = leaves = [task(part) for part in frame.to_delayed()]
    while len(level) > 1:
        groups = (level[i : i + _FAN_IN] for i in range(0, len(level), _FAN_IN))
        level = [dask.delayed(merge, pure=False)(*group) for group in groups]
    with (
        progress_bar(len(leaves), None, label, "partition") as bar,
        _system_allocator(),
    ):
        found: Sums = (
            level[0].compute()
            if bar is None
            else _compute_with_bar(level[0], leaves, bar)
        )
    return found


def _compute_with_bar(root: Any, leaves: list[Any], bar: Any) -> Any:
    """Compute the merged result ``root``, and advance ``bar`` for each partition.

    ``leaves`` are the partitions' own tasks, on which ``root`` depends.
    """
    from dask.base import get_scheduler
    from dask.callbacks import Callback

    client: Any = getattr(get_scheduler(), "__self__", None)
    if hasattr(client, "scheduler_info"):  # a cluster, which runs no local callback
        return _compute_on_cluster(client, root, leaves, bar)
    keys = {leaf.key for leaf in leaves}
    with Callback(posttask=lambda key, *_: bar.update(key in keys)):
        return root.compute(optimize_graph=False)


def _compute_on_cluster(client: Any, root: Any, leaves: list[Any], bar: Any) -> Any:
    """Compute ``root`` through a cluster's client, and count the finished leaves."""
    from distributed import as_completed

    if _inside_task():
        # Waiting for futures here would block a thread that they need, perhaps the
        # only one. compute() frees the thread while it waits.
        return root.compute()
    whole, *parts = client.compute([root, *leaves])
    done = as_completed(parts, loop=client.loop)  # it may not be the default client
    del parts  # so that the workers can drop what has been merged
    for _ in done:
        bar.update()
    return whole.result()


def _inside_task() -> bool:
    """Tell whether this code is itself running as a task on a cluster's worker."""
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


def _run_on_complete_rows(
    reader: SliceReader,
    job: Callable[[Dataset], Sums],
    rows: pd.DataFrame,
) -> Sums:
    """Run ``job`` on a slice's complete rows, and add a checksum of those rows."""
    dataset = reader.read(rows)[1]
    if not len(dataset.sample):
        return {}
    return job(dataset) | {"checksum": checksum(dataset.sample)}


def over_rows(
    frame: Any,
    reader: SliceReader,
    job: Callable[[Dataset], Sums],
    label: str,
    also: tuple[str, ...] = (),
) -> Sums:
    """Sum ``job`` over the complete rows of a Dask table, slice by slice.

    Only the columns that ``reader`` needs are read, and those named in ``also``.
    """
    frame = only_columns(frame, [*reader.columns, *also])
    return over_slices(
        frame, partial(_run_on_complete_rows, reader, job), reader.width, label
    )


def sum_over_training_rows(
    table: Partitions,
    job: Callable[[Dataset], Sums],
    label: str,
    also: tuple[str, ...] = (),
) -> Sums:
    """Pass over the training rows, which must be those that the model was built on."""
    found = over_rows(table.frame, table.reader, job, label, also)
    if found.pop("checksum", 0) % 2**64 != table.checksum:
        raise DataError(
            "The table's rows have changed since the model was built, as they do after "
            "a random draw without a seed, or when its files are rewritten. A fit with "
            "in_memory=False reads them several times. Write the table to Parquet, and "
            "build the model from those files."
        )
    return found
