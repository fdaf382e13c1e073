"""Dask in, dask out, with the eager result."""

import threading

import cloudpickle
import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from threadpoolctl import threadpool_info

from xbayes.labeled.engine import graphs
from xbayes.labeled.engine.blas_threads import one_blas_thread

ON_COUNTS = {
    "declare": lambda c: c.bayes.declare(kind="clr", reference=lambda v: v),
    "replace_zeros": lambda c: c.bayes.replace_zeros("neighbors"),
    "smooth": lambda c: c.bayes.smooth(),
    "smooth full": lambda c: c.bayes.smooth(full=True),
    "smooth each": lambda c: c.bayes.smooth(alpha="gcv-each"),
    "smooth weights": lambda c: c.bayes.smooth(weights=c + 1, skipna=True),
    "gcv": lambda c: c.bayes.gcv(),
    "estimate": lambda c: c.bayes.estimate(draws=3, seed=1, full=True),
    "test_independence": lambda c: (c // 9).bayes.test_independence(99, seed=1),
    "dataset": lambda c: xr.Dataset({"a": c, "b": c + 1}).bayes.smooth().bayes.density(),
}
ON_BOTH = {
    "clr": lambda s: s.bayes.clr(),
    "density": lambda s: s.bayes.density(),
    "marginal": lambda s: s.bayes.marginal("height", "arithmetic"),
    "decompose": lambda s: s.bayes.decompose(),
    "algebra": lambda s: s.bayes.power(2).bayes.subtract(s.bayes.mean("age")),
    "distance": lambda s: s.bayes.distance(s.rename(age="other")),
    "var": lambda s: s.bayes.var("age"),
    "dependence": lambda s: s.bayes.dependence(),
    "regress": lambda s: s.bayes.regress("age", seed=1),
    "regress columns": lambda s: s.expand_dims(k=2).bayes.regress("age", seed=1),
    "predict": lambda s: s.bayes.regress("age", seed=1).bayes.predict(age=[1, 2]),
    "pca": lambda s: s.bayes.pca("age", 3),
    "pca columns": lambda s: s.expand_dims(k=2).bayes.pca("age", 3).bayes.reconstruct(),
    "project": lambda s: s.bayes.pca("age", 3).bayes.project(s),
}
CASES = ON_COUNTS | ON_BOTH
CASES |= {f"spline {k}": lambda c, f=f: f(c.bayes.smooth()) for k, f in ON_BOTH.items()}
CASES["evaluate"] = lambda c: c.bayes.smooth().bayes.evaluate(weight=[50, 60], kind="density")


def assert_same(lazy, eager):
    xr.testing.assert_allclose(lazy.compute(), eager, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("name", CASES)
def test_nothing_is_computed_and_the_result_is_the_eager_one(name, counts, no_compute, tmp_path):
    counts.to_netcdf(tmp_path / "in.nc")
    with xr.open_dataarray(tmp_path / "in.nc", chunks={}) as stored:
        with no_compute():
            lazy = CASES[name](stored.chunk(age=5, weight=4))
        assert dask.is_dask_collection(lazy)
        eager = CASES[name](counts)
        assert_same(lazy, eager)
    eager.to_netcdf(tmp_path / "out.nc")


@pytest.mark.parametrize(
    "name", ["smooth", "smooth weights", "var", "regress", "regress columns", "pca columns"]
)
def test_large_stacks_are_read_twice_with_the_same_result(name, counts, no_compute, monkeypatch):
    eager = CASES[name](counts)
    monkeypatch.setattr(graphs, "RETAINED", 3000)
    with no_compute():
        lazy = CASES[name](counts.chunk(age=5))
    assert_same(lazy, eager)


def test_a_second_pass_reads_anew_and_only_after_the_first(counts, monkeypatch):
    reads = []

    def read(block, block_id=None):
        reads.append(block_id[0])
        return block

    source = counts.chunk(age=1).data.map_blocks(read, meta=counts.values)[::-1]
    monkeypatch.setattr(graphs, "RETAINED", 3000)
    counts.copy(data=source).bayes.smooth().compute()
    assert sorted(reads[:13]) == sorted(reads[13:]) == list(range(13))


def test_blas_has_one_thread_while_kernels_overlap_and_its_own_number_after():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    started, first_left, seen = threading.Event(), threading.Event(), []

    def second():
        with one_blas_thread():
            started.set()
            first_left.wait()
            seen.append(threads())

    before = threads()
    with one_blas_thread():
        (thread := threading.Thread(target=second)).start()
        started.wait()
    first_left.set()
    thread.join()
    assert seen == [{1}]
    assert threads() == before


@pytest.mark.parametrize("name", ON_BOTH)
def test_splines_reopened_with_plain_xarray_work(name, spline, no_compute, tmp_path):
    source = spline.bayes.declare(reference={"weight": "pooled", "height": "lebesgue"})
    source.to_netcdf(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc", chunks={}) as stored:
        assert stored.coefficients.attrs["xbayes_format"] == 1
        with no_compute():
            lazy = ON_BOTH[name](stored.coefficients)
        assert_same(lazy, ON_BOTH[name](source))


def test_a_graph_grows_with_the_chunks_alone():
    def size(samples, chunks, cells=32):
        values = da.ones((samples, cells, cells), chunks=(samples // chunks, -1, -1))
        array = xr.DataArray(values, {"s": np.arange(samples)}, ("s", "x", "y"))
        return len(cloudpickle.dumps(dict(array.bayes.smooth().data.dask)))

    assert size(200_000, 40) < 1.05 * size(20_000, 40)
    # Larger matrices add the same, however many chunks use them.
    few, many = (size(8000, n, 64) - size(8000, n) for n in (10, 40))
    assert many < 1.5 * few
