"""A real cluster of processes, on loopback."""

import time
from contextlib import suppress

import pytest
import xarray as xr
from distributed import Client, LocalCluster, as_completed, futures_of
from test_lazy import CASES, assert_same

import xbayes
from xbayes.labeled.engine import graphs


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as connected:
        yield connected


@pytest.mark.parametrize("name", ["smooth", "estimate", "spline decompose", "regress", "pca"])
def test_a_cluster_gives_the_eager_result(client, counts, name):
    assert_same(client.compute(CASES[name](counts.chunk(age=4))).result(), CASES[name](counts))


@pytest.mark.parametrize("name", ["smooth", "pca"])
def test_large_persisted_stacks_get_a_second_pass(client, counts, name, monkeypatch):
    monkeypatch.setattr(graphs, "RETAINED", 5000)
    lazy = CASES[name](client.persist(counts.chunk(age=4)))
    assert_same(client.compute(lazy).result(), CASES[name](counts))


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_a_cluster_writes_archives(client, counts, tmp_path, suffix):
    result = counts.chunk(age=4).bayes.smooth(method="least_squares").bayes.decompose()
    result["positive"] = result.norm > 1.2
    result.bayes.save(tmp_path / f"a.{suffix}")
    with xbayes.open_archive(tmp_path / f"a.{suffix}") as stored:
        assert_same(stored, result.compute())


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
@pytest.mark.parametrize("lazy", [False, True])
def test_saving_beside_a_client_keeps_every_value(client, spline, tmp_path, suffix, lazy):
    source = spline.to_dataset().assign_coords(sex="f")
    source["packed"] = spline.age.assign_attrs(scale_factor=0.5, add_offset=1.0, missing_value=20)
    source["note"], source["day"] = spline.age.astype(str), spline.age.astype("datetime64[D]")
    source["empty"] = "nothing", []
    (source.chunk(age=4) if lazy else source).bayes.save(tmp_path / f"a.{suffix}")
    with xbayes.open_archive(tmp_path / f"a.{suffix}", chunks={}) as stored:
        xr.testing.assert_equal(stored.compute(), source)


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_workers_never_mix_an_archive_with_the_one_it_replaced(client, spline, tmp_path, suffix):
    spline.bayes.save(path := tmp_path / f"a.{suffix}")
    with xbayes.open_archive(path, {}) as old, xbayes.open_archive(path, {}) as unread:
        held = client.persist(old.coefficients)
        xr.testing.assert_equal(held.compute(), spline)
        spline[::-1].bayes.save(path)
        with xbayes.open_archive(path, {}) as new:
            xr.testing.assert_equal(new.coefficients.compute(), spline[::-1])
        with suppress(ValueError):
            xr.testing.assert_equal(unread.coefficients[:5].compute(), spline[:5])


def test_errors_and_warnings_reach_the_client(client, counts):
    with pytest.raises(ValueError, match="age=50 has a negative"):
        client.compute(counts.where(counts.age != 50, -1).chunk(age=4).bayes.clr()).result()
    data = xr.Dataset({"x": ("i", [0.5, 7])}).chunk()
    with pytest.warns(UserWarning, match="1 observation lies outside"):  # noqa: PT031
        client.compute(xbayes.histogram(data, "x", bins=2, domain=(0, 1))).result()
        time.sleep(1)


def test_a_worker_may_die_halfway(client, counts, spline):
    def slow(block):
        time.sleep(0.2)
        return block

    chunked = counts.chunk(age=1)
    chunked = client.persist(chunked.copy(data=chunked.data.map_blocks(slow, dtype=int)))
    result = client.compute(chunked.bayes.smooth(method="least_squares"))
    for _ in zip(range(6), as_completed(futures_of(chunked)), strict=False):
        pass
    victim = next(iter(client.cluster.workers.values()))
    victim.process.process._process.kill()
    assert_same(result.result(timeout=120), spline)
