import boost_histogram as bh
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xbayes

X, Y = np.random.default_rng(0).uniform(1, 100, (2, 500))


def test_counts_and_edges_are_numpys():
    edges = [1, 3, 20, 100], np.linspace(0, 100, 6)
    filled = bh.Histogram(bh.axis.Variable(edges[0]), bh.axis.Regular(5, 0, 100)).fill(X, Y)
    counts = xbayes.from_boost_histogram(filled)
    assert_array_equal(counts, np.histogram2d(X, Y, edges)[0])
    own = xbayes.histogram({"x": X, "y": Y}, "x", "y", bins=dict(zip("xy", edges, strict=True)))
    xr.testing.assert_allclose(counts, own)
    assert counts.dtype == own.dtype


def test_transforms_circles_and_categories_keep_their_meaning():
    size = bh.axis.Regular(4, 1, 100, transform=bh.axis.transform.log)
    size.name, size.label = "size", "grain size"
    axes = size, bh.axis.StrCategory(["a", "b"]), bh.axis.Regular(6, 0, 60, circular=True)
    groups = np.where(np.arange(500) < 200, "a", "b")
    counts = xbayes.from_boost_histogram(bh.Histogram(*axes).fill(X, groups, Y))
    assert counts.dims == ("y", "size", "z")
    assert counts["size"].long_name == "grain size"
    assert_allclose(counts["size"], 10 ** np.arange(0.25, 2, 0.5))
    assert_array_equal(counts.z_axis_period, 60)
    expected = np.histogram(Y[200:] % 60, 6, (0, 60))[0]
    assert_array_equal(counts.sel(y="b").sum("size"), expected)


def test_an_integer_lies_in_the_middle_of_its_cell():
    counts = xbayes.from_boost_histogram(bh.Histogram(bh.axis.Integer(0, 3)).fill([0, 2, 2]))
    assert_array_equal(counts.x, [0, 1, 2])
    assert_array_equal(counts, [1, 0, 2])


def test_flow_bins_are_never_lost_silently():
    filled = bh.Histogram(bh.axis.Regular(2, 0, 2)).fill([-1, 0.5, 1.5, 5, 6])
    with pytest.warns(UserWarning, match="hold 3 entries"):
        assert_array_equal(xbayes.from_boost_histogram(filled), [1, 1])
    assert_array_equal(xbayes.from_boost_histogram(filled, outside="clip"), [2, 3])
    with pytest.raises(ValueError, match="flow bins"):
        xbayes.from_boost_histogram(filled, outside="raise")
    assert_array_equal(filled.values(), [1, 1])


@pytest.mark.parametrize("storage", [bh.storage.Double, bh.storage.Weight])
def test_sums_of_weights_do_not_pass_for_counts(storage):
    axes = [bh.axis.Regular(4, 0, 100)] * 2
    filled = bh.Histogram(*axes, storage=storage()).fill(X, Y, weight=2.0)
    with pytest.warns(UserWarning, match="sums of weights"):
        xbayes.from_boost_histogram(filled).bayes.test_independence(9)


def test_what_is_no_density_is_refused():
    axis = bh.axis.Regular(4, 0, 100)
    cube = bh.Histogram(axis, axis, axis).fill(X, Y, X)
    assert_array_equal(xbayes.from_boost_histogram(cube, "y", "z").x, [0, 25, 50, 75])
    with pytest.raises(ValueError, match="Name them from 'x', 'y', 'z'"):
        xbayes.from_boost_histogram(bh.Histogram(axis, axis, axis, axis))
    for other in (bh.Histogram(axis, storage=bh.storage.Mean()), np.histogram(X)):
        with pytest.raises(ValueError, match="holds counts or weights"):
            xbayes.from_boost_histogram(other)
