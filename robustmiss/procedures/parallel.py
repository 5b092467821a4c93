"""Running tasks through joblib, with a progress bar."""

import importlib.util
import math
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from robustmiss.exceptions import ArgumentError

_QUIET_SECONDS = 2.0
_TASKS_PER_WORKER = 8
_MOST_CHUNKS_PER_TASK = 32


@dataclass(frozen=True)
class Workers:
    """How to run repeated fits: the user's ``n_jobs`` and ``progress`` arguments."""

    n_jobs: int | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        """Refuse values that joblib or tqdm would only trip over later."""
        whole = isinstance(self.n_jobs, Integral) and not isinstance(self.n_jobs, bool)
        if self.n_jobs is not None and not (whole and self.n_jobs != 0):
            raise ArgumentError(
                "n_jobs must be None, a number of workers, or -1 for all, not "
                f"{self.n_jobs!r}."
            )
        if self.progress is not None and not isinstance(self.progress, bool | np.bool_):
            raise ArgumentError(
                f"progress must be True, False or None, not {self.progress!r}."
            )

    def without_forced_bar(self) -> "Workers":
        """Return the settings for a lesser step, such as a bootstrap's jackknife.

        Even under ``progress=True``, such a step shows a bar only if it is slow.
        """
        return replace(self, progress=None) if self.progress else self

    def run(
        self,
        function: Callable[..., Any],
        chunks: Sequence[tuple[int, Any]],
        label: str,
    ) -> Iterator[Any]:
        """Yield ``function(size, argument)`` for each chunk, in order.

        A chunk is a pair: its number of fits, which the bar counts, and any argument.
        """
        total = sum(size for size, _ in chunks)
        with (
            progress_bar(total, self.progress, label) as bar,
            closing(_results_in_order(function, chunks, self.n_jobs)) as done,
        ):
            for result, (size, _) in zip(done, chunks, strict=True):
                yield result
                if bar is not None:
                    bar.update(size)


def cut(count: int, size: int) -> list[tuple[int, int]]:
    """Cut ``count`` tasks into chunks of at most ``size``, as (size, start) pairs."""
    return [(min(size, count - start), start) for start in range(0, count, size)]


def _run_chunks(
    function: Callable[..., Any], chunks: Sequence[tuple[int, Any]]
) -> list[Any]:
    """Run several chunks one after another, as one task of a worker."""
    return [function(*chunk) for chunk in chunks]


def _results_in_order(
    function: Callable[..., Any], chunks: Sequence[tuple[int, Any]], n_jobs: int | None
) -> Generator[Any, None, None]:
    """Yield each chunk's result in order. A worker gets several chunks at once."""
    import joblib

    workers = joblib.effective_n_jobs(n_jobs)
    backend, _ = joblib.parallel.get_active_backend()
    if (
        workers == 1
        and type(backend).__module__ == joblib.parallel.LokyBackend.__module__
    ):
        yield from (function(*chunk) for chunk in chunks)
        return
    step = math.ceil(len(chunks) / (_TASKS_PER_WORKER * workers))
    step = min(step, _MOST_CHUNKS_PER_TASK)
    tasks = (
        joblib.delayed(_run_chunks)(function, chunks[start : start + step])
        for start in range(0, len(chunks), step)
    )
    return_as = "generator" if backend.supports_return_generator else "list"
    outputs = joblib.Parallel(n_jobs, return_as=return_as)(tasks)
    for results in outputs:
        yield from results


def progress_bar(
    total: int, progress: bool | None, label: str, unit: str = "fit"
) -> Any:
    """Return a progress bar; by default only at a terminal or in a notebook."""
    notebook = "ipykernel" in sys.modules
    watched = notebook or getattr(sys.stderr, "isatty", bool)()
    if not (watched if progress is None else progress):
        return nullcontext()
    # tqdm.auto would choose alike, but it warns, and silencing that is not thread-safe.
    widgets = notebook and importlib.util.find_spec("ipywidgets")
    tqdm = importlib.import_module("tqdm.notebook" if widgets else "tqdm.std").tqdm
    delay = _QUIET_SECONDS if progress is None else 0
    return tqdm(total=total, desc=label, unit=unit, delay=delay)
