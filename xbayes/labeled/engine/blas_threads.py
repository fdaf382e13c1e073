"""Keeping BLAS from fighting dask for the cores."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  It loads a BLAS of its own.

    return ThreadpoolController().select(user_api="blas")


class _LimitHolder(threading.Thread):
    """Holds the limit of a BLAS whose setting belongs to the whole process.

    The first kernel to start sets that limit and the last to end lifts it. threadpoolctl lets only
    the thread that set a limit lift it, so neither kernel's own thread can do the job.
    """

    def __init__(self) -> None:
        super().__init__(name="xbayes BLAS limit", daemon=True)
        self.pools = _blas()
        self.ready = threading.Event()
        self.done = threading.Event()
        self.original = [(pool, pool.num_threads) for pool in self.pools.lib_controllers]
        self.start()
        self.ready.wait()

    def run(self) -> None:
        try:
            with self.pools.limit(limits=1):
                self.ready.set()
                self.done.wait()
        finally:
            self.ready.set()


_lock = threading.Lock()
_holders: list[_LimitHolder] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS on one thread while any kernel runs.

    The matrices are too small to gain from more, and dask's threads use the other cores.
    """
    process = os.getpid()
    with _lock:
        is_needed = bool(_holders) or any(pool.num_threads != 1 for pool in _blas().lib_controllers)
        if is_needed:
            _holders.append(_holders[0] if _holders else _LimitHolder())
    if not is_needed:  # As on dask's workers. Starting a thread costs more than a small kernel.
        yield
        return
    try:
        with _blas().limit(limits=1):  # Some builds keep the setting for each thread.
            yield
    finally:
        if os.getpid() == process:
            with _lock:
                holder = _holders.pop()
                if not _holders:
                    holder.done.set()
                    holder.join()


def _reset_after_fork() -> None:
    """A child has none of its parent's other threads, so it frees what they were holding."""
    global _lock
    _lock = threading.Lock()
    for pool, threads in _holders[0].original if _holders else ():
        pool.set_num_threads(threads)
    _holders.clear()
    if sys.version_info < (3, 12):  # There a cached property has one lock for all instances.
        modules = [each for name, each in list(sys.modules.items()) if name.startswith("xbayes.")]
        classes = [c for each in modules if each for c in vars(each).values() if type(c) is type]
        for member in (member for each in classes for member in vars(each).values()):
            if isinstance(member, cached_property):
                vars(member)["lock"] = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)
