"""Keeping BLAS from fighting dask for the cores."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _Keeper(threading.Thread):
    """Holds the limit of a BLAS whose setting belongs to the whole process.

    The first kernel to start sets that limit and the last to end lifts it. threadpoolctl lets only
    the thread that set a limit lift it, so neither kernel's own thread can do the job.
    """

    def __init__(self) -> None:
        super().__init__(name="xbayes BLAS limit", daemon=True)
        self.pools, self.ready, self.done = _blas(), threading.Event(), threading.Event()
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
_holders: list[_Keeper] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS on one thread while any kernel runs.

    The matrices are too small to gain from more, and dask's threads use the other cores.
    """
    with _lock:
        _holders.append(_holders[0] if _holders else _Keeper())
    try:
        with _blas().limit(limits=1):  # Some builds keep the setting for each thread.
            yield
    finally:
        with _lock:
            keeper = _holders.pop()
            if not _holders:
                keeper.done.set()
                keeper.join()
