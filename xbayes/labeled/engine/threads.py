"""Using all cores on data in memory, through dask's threads."""

import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from typing import Any

import dask.config
import dask.system
import dask.threaded


def thread_count() -> int:
    """dask's `num_workers`, or one within a task or under a synchronous scheduler."""
    is_serial = dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")
    if is_serial or _is_in_task():
        return 1
    return int(dask.config.get("num_workers", None) or dask.system.CPU_COUNT)


def run_all(function: Callable[[Any], object], jobs: Sequence[Any]) -> None:
    """Call a function on each job, on `thread_count` threads.

    The error of the first job that fails is raised, whichever thread is quicker.
    """
    if len(jobs) < 2 or thread_count() == 1:
        for job in jobs:
            function(job)
        return
    errors: dict[int, Exception] = {}

    def attempt(number: int) -> None:
        try:
            if not any(earlier < number for earlier in list(errors)):
                function(jobs[number])
        except Exception as error:
            errors[number] = error

    # The context holds NumPy's error settings. A thread starts with an empty one.
    tasks = [partial(copy_context().run, attempt, number) for number in range(len(jobs))]
    graph = {("xbayes job", number): (task,) for number, task in enumerate(tasks)}
    # The jobs write into shared arrays, so they cannot go to a pool in the user's config.
    with ThreadPoolExecutor(thread_count()) as pool:
        dask.threaded.get(graph, list(graph), pool=pool, callbacks=[])
    if errors:
        raise errors[min(errors)]


def _is_in_task() -> bool:
    callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    return any(name in ("dask.local", "dask._task_spec", "distributed.worker") for name in callers)
