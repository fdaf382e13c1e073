"""Dask in, dask out, with the eager result."""

import builtins
import pickle
import threading

import cloudpickle
import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.base import tokenize
from threadpoolctl import threadpool_info

import xbayes
from xbayes.core.likelihood import estimation
from xbayes.labeled.engine import graphs
from xbayes.labeled.engine.blas_threads import _blas, one_blas_thread

pytestmark = pytest.mark.filterwarnings("ignore:.*left edges:xbayes.DataWarning")
ON_COUNTS = {
    "declare": lambda c: c.bayes.declare(kind="clr", reference=lambda v: v),
    "replace_zeros": lambda c: c.bayes.replace_zeros("neighbors"),
    "smooth": lambda c: c.bayes.smooth(method="least_squares"),
    "smooth full": lambda c: c.bayes.smooth(full=True, method="least_squares"),
    "smooth each": lambda c: c.bayes.smooth(alpha="gcv-each"),
    "smooth weights": lambda c: c.bayes.smooth(weights=c + 1, skipna=True),
    "gcv": lambda c: c.bayes.gcv(),
    "estimate": lambda c: c.bayes.estimate(draws=3, seed=1, full=True),
    "test_independence": lambda c: (c // 9).bayes.test_independence(99, seed=1),
    "dataset": lambda c: (
        xr.Dataset({"a": c, "b": c + 1}).bayes.smooth(method="least_squares").bayes.density()
    ),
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
    "regress": lambda s: s.bayes.regress("age", seed=1, method="least_squares"),
    "regress columns": lambda s: s.expand_dims(k=2).bayes.regress(
        "age", seed=1, method="least_squares"
    ),
    "predict": lambda s: s.bayes.regress("age", seed=1, method="least_squares").bayes.predict(
        age=[1, 2]
    ),
    "pca": lambda s: s.bayes.pca("age", 3, method="least_squares"),
    "pca columns": lambda s: (
        s.expand_dims(k=2).bayes.pca("age", 3, method="least_squares").bayes.reconstruct()
    ),
    "project": lambda s: s.bayes.pca("age", 3, method="least_squares").bayes.project(s),
}
CASES = ON_COUNTS | ON_BOTH
CASES |= {
    f"spline {k}": lambda c, f=f: f(c.bayes.smooth(method="least_squares"))
    for k, f in ON_BOTH.items()
}
CASES["evaluate"] = lambda c: c.bayes.smooth(method="least_squares").bayes.evaluate(
    weight=[50, 60], kind="density"
)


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
        assert_same(pickle.loads(pickle.dumps(lazy)), eager)
        assert tokenize(lazy) == tokenize(CASES[name](stored.chunk(age=5, weight=4)))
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


@pytest.mark.parametrize("scheduler", [None, "sync", "threads", dask.local.get_sync])
def test_the_guard_against_computing_sees_every_scheduler(no_compute, scheduler):
    with no_compute(), pytest.raises(AssertionError, match="computed"):
        da.ones(3).compute(scheduler=scheduler)


def test_unequal_calls_share_no_results(counts):
    calls = [
        lambda c: c.bayes.clr(),
        lambda c: (c + 1).bayes.clr(),
        lambda c: c.bayes.declare(reference=np.sqrt).bayes.clr(),
        lambda c: c.bayes.perturb(c + 1),
        lambda c: c.bayes.subtract(c + 1),
        lambda c: c.bayes.power(2),
        lambda c: c.bayes.power(3),
        lambda c: c.bayes.marginal("height", "arithmetic"),
        lambda c: c.bayes.marginal("height", "geometric"),
        lambda c: c.bayes.smooth(alpha=0.5),
        lambda c: c.bayes.smooth(alpha=0.6),
        lambda c: c.bayes.regress("age", permutations=0, method="least_squares").beta,
        lambda c: c.bayes.regress("np.log(age)", permutations=0, method="least_squares").beta,
    ]
    lazy = counts.chunk(age=7)
    for call, result in zip(calls, dask.compute(*(call(lazy) for call in calls)), strict=True):
        assert_same(result, call(counts))
    unseeded = [lazy.bayes.test_independence().p_value.data.name for _ in range(2)]
    assert unseeded[0] != unseeded[1]


def test_a_token_does_not_depend_on_caches_or_on_having_been_computed(counts, monkeypatch):
    monkeypatch.setattr(graphs, "RETAINED", 3000)
    first = counts.chunk(age=5).bayes.smooth(knots=6, method="least_squares").bayes.var("age")
    first.compute()
    copy = pickle.loads(pickle.dumps(counts))
    assert (
        first.data.name
        == copy.chunk(age=5)
        .bayes.smooth(knots=6, method="least_squares")
        .bayes.var("age")
        .data.name
    )


def test_a_lazy_histogram_pickles_and_has_one_token(people):
    data = xr.Dataset({"x": ("i", people["height"].values)}).chunk(i=3000)
    first, second = (xbayes.histogram(data, "x", bins=5, domain=(0, 250)) for _ in range(2))
    assert tokenize(first) == tokenize(second)
    assert pickle.loads(pickle.dumps(first)).sum() == data.x.count()


def test_a_second_pass_is_right_without_the_private_parts_of_dask(counts, monkeypatch):
    monkeypatch.setattr(graphs, "RETAINED", 3000)
    chunked, real = counts.chunk(age=5), builtins.__import__

    def without_private(name, caller=None, *args, **kwargs):
        if name.startswith("dask._") and caller["__name__"].startswith("xbayes"):
            raise ImportError(name)
        return real(name, caller, *args, **kwargs)

    with monkeypatch.context() as patch:
        patch.setattr(builtins, "__import__", without_private)
        lazy = chunked.bayes.var("age")
    assert len(lazy.data.dask) < len(chunked.bayes.var("age").data.dask)
    assert_same(lazy, counts.bayes.var("age"))


def test_a_second_pass_reads_anew_and_only_after_the_first(counts, monkeypatch):
    reads = []

    def read(block, block_id=None):
        reads.append(block_id[0])
        return block

    source = counts.chunk(age=1).data.map_blocks(read, meta=counts.values)[::-1]
    monkeypatch.setattr(graphs, "RETAINED", 3000)
    counts.copy(data=source).bayes.smooth(method="least_squares").compute()
    assert sorted(reads[:13]) == sorted(reads[13:]) == list(range(13))


@pytest.fixture
def two_blas_threads():
    def set_threads(numbers):
        # threadpoolctl ignores other threads for as long as the one that set a number lives.
        for pool, number in zip(pools, numbers, strict=True):
            (thread := threading.Thread(target=pool.set_num_threads, args=[number])).start()
            thread.join()

    pools = _blas().lib_controllers
    before = [pool.num_threads for pool in pools]
    set_threads([2] * len(pools))
    yield
    set_threads(before)


@pytest.mark.usefixtures("two_blas_threads")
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
        return len(cloudpickle.dumps(dict(array.bayes.smooth(method="least_squares").data.dask)))

    assert size(200_000, 40) < 1.05 * size(20_000, 40)
    # Larger matrices add the same, however many chunks use them.
    few, many = (size(8000, n, 64) - size(8000, n) for n in (10, 40))
    assert many < 1.5 * few


def test_small_chunks_are_fitted_together_and_come_back_as_they_were(monkeypatch):
    sizes, fit = [], estimation.estimate
    monkeypatch.setattr(estimation, "estimate", lambda *a: sizes.append(len(a[1])) or fit(*a))
    values = np.random.default_rng(0).poisson([5, 20, 40, 20, 5], (4, 20, 5))
    counts = xr.DataArray(values, dims=("a", "b", "x")).bayes.declare("x", kind="counts")
    with dask.config.set(num_workers=2):
        lazy = counts.chunk(a=1, b=3).bayes.estimate()
    found = lazy.compute()
    assert sizes == [40, 40]
    assert lazy.chunks[:2] == ((1,) * 4, (3,) * 6 + (2,))
    xr.testing.assert_allclose(found, counts.bayes.estimate())
