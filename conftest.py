"""Fixtures for the tests, and the names that the docstrings' examples use."""

import gc
import os
import traceback
import warnings
from contextlib import contextmanager

import dask
import matplotlib
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from hypothesis import HealthCheck, settings

import xbayes

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# For xdist's workers and other subprocesses: idle BLAS threads spin on the cores that they share.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
# Most objects die young without the collector's help, and each full collection visits all modules.
gc.set_threshold(50_000)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session")
def people():
    return xbayes.tutorial.nhanes()


@pytest.fixture(scope="session")
def counts(people):
    domain = {"weight": (35, 175), "height": (140, 200)}
    by = {"age": range(15, 81, 5)}
    return xbayes.histogram(people, "weight", "height", by=by, domain=domain, outside="drop")


@pytest.fixture(scope="session")
def spline(counts):
    with warnings.catch_warnings(action="ignore", category=xbayes.FitWarning):
        return counts.bayes.smooth(method="least_squares")


@pytest.fixture
def no_compute():
    """A context in which computing is an error, whatever scheduler the computation brings.

    The small coordinates that describe an axis may be read.
    """

    def refuse(*args, **kwargs):
        raise AssertionError("Something was computed while the graph was built.")

    def refuse_data(graph):
        callers = {frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None)}
        if "xbayes.labeled.stack.coordinates" not in callers:
            refuse()

    @contextmanager
    def context():
        with dask.config.set(scheduler=refuse), Callback(start=refuse_data):
            yield

    return context


@pytest.fixture(autouse=True)
def _examples(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        names = {name: request.getfixturevalue(name) for name in ("counts", "spline")}
        folder = request.getfixturevalue("tmp_path")
        doctest_namespace.update(names, np=np, xr=xr, xbayes=xbayes, folder=folder)
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
