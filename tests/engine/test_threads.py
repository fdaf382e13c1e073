"""Input in memory on dask's threads."""

import threading

import dask
import numpy as np
import pytest
from literal import gaussian_counts
from numpy.testing import assert_array_equal

from xbayes.labeled.engine.blas_threads import _blas, one_blas_thread
from xbayes.labeled.engine.threads import run_all


def threads_used():
    used = set()
    run_all(lambda _: used.add(threading.get_ident()), range(4))
    return used


def test_jobs_run_side_by_side():
    both = threading.Barrier(2, timeout=30)
    with dask.config.set(num_workers=2):
        run_all(lambda _: both.wait(), range(2))
    assert not both.broken


def test_jobs_have_the_callers_error_settings():
    seen = []
    with dask.config.set(num_workers=2), np.errstate(divide="raise"):
        run_all(lambda _: seen.append(np.geterr()["divide"]), range(4))
    assert seen == ["raise"] * 4


@pytest.mark.parametrize("scheduler", ["sync", "threads"])
def test_a_task_starts_no_threads_of_its_own(scheduler):
    task = dask.delayed(lambda: threads_used() == {threading.get_ident()})()
    assert task.compute(scheduler=scheduler)


def test_fits_and_errors_do_not_depend_on_the_threads():
    counts, fits = gaussian_counts(0, 40, 300), []
    for workers in 1, 2:
        with dask.config.set(num_workers=workers):
            fits.append(counts.bayes.estimate(5))
            with pytest.raises(ValueError, match=r"s\[7\].*whole counts"):
                (counts + 0.5 * (counts.s % 25 == 7)).assign_attrs(counts.attrs).bayes.estimate(5)
    assert_array_equal(*fits)


def test_a_blas_that_has_one_thread_needs_no_thread_to_limit_it():
    with _blas().limit(limits=1):
        before = set(threading.enumerate())
        with one_blas_thread():
            assert set(threading.enumerate()) <= before
