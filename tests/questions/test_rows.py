"""Coverage and Rosenblatt's transform: closed forms, and how rows find their samples."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pint
import polars as pl
import pytest
import xarray as xr
from known_densities import gaussian, spline_of
from numpy.testing import assert_allclose
from scipy import stats

import xbayes
from xbayes.labeled.questions import row_kernels as matching

GAUSSIANS = [{}, {"degree": 2}, {"rho": 0.999}, {"std": (0.004, 0.01)}, {"knots": [-12, 12]}]


def gaussian_rows(scores, std=(1, 1.4), rho=0.6, **_):
    """The rows whose Rosenblatt transforms have these normal scores."""
    a, b = scores
    return {"x": 0.3 + std[0] * a, "y": -0.5 + std[1] * (rho * a + np.sqrt(1 - rho**2) * b)}


@pytest.mark.parametrize("options", GAUSSIANS)
def test_the_transforms_and_the_coverage_of_a_gaussian(options):
    scores = np.random.default_rng(0).normal(0, 1.5, (2, 1000)).clip(-5, 5)
    rows, bayes, exact = (
        gaussian_rows(scores, **options),
        gaussian(**options).bayes,
        stats.norm.cdf(scores),
    )
    found = bayes.rosenblatt(rows).to_dataarray()
    assert_allclose(found, exact, atol=1e-6)
    assert_allclose(stats.norm.ppf(found), scores, atol=1e-4)
    back = bayes.inverse_rosenblatt(dict(zip("xy", exact, strict=True)))
    for name in "xy":
        assert_allclose(back[name], rows[name], atol=1e-5 * rows[name].std())
    outside, found = np.exp(-(scores**2).sum(axis=0) / 2), 1 - bayes.coverage(rows)
    assert_allclose(found, outside, atol=1e-5)
    assert_allclose(found, outside, rtol=1e-3, atol=1e-10)


def test_the_order_says_which_variable_is_given():
    found = gaussian().bayes.rosenblatt({"x": [1.0], "y": [0.9]}, order=["y", "x"])
    assert_allclose(found.to_dataarray()[:, 0], stats.norm.cdf([0.1 / 0.8, 1]), rtol=1e-6)
    with pytest.raises(ValueError, match="once"):
        gaussian().bayes.rosenblatt({"x": [1.0], "y": [0.9]}, order=["y", "y"])


def test_a_narrow_mode_between_the_gauss_points_is_not_missed():
    flat = spline_of(lambda x, y: 0 * x * y, {"x": [0, 1], "y": np.arange(21)})
    spiked = flat.copy(data=0 * flat.values)
    spiked[:, 12:] = -30_000
    spiked[:, 17] = 15_007
    spiked = spiked.bayes.declare(kind="clr")
    y = np.linspace(15, 17, 400_001)
    spike = np.trapezoid(
        np.exp(spiked.bayes.evaluate(x=0.5, y=y) - spiked.bayes.evaluate(x=0.5, y=1)), y
    )
    assert spike > 0.5
    assert_allclose(
        spiked.bayes.rosenblatt({"x": [0.5], "y": [5]}).y, 5 / (9.05 + spike), rtol=0.01
    )


def _weather(**options):
    rng = np.random.default_rng(0)
    wet, turn = rng.random(4000) > 0.3, rng.vonmises(0.5, 1.5, 4000)
    speed = rng.gamma(3, 1.5 + np.cos(turn)) * wet
    return xbayes.histogram({"v": speed, "d": np.degrees(turn) % 360}, "v", "d", bins=20, **options)


def _clusters():
    rng = np.random.default_rng(0)
    x = np.r_[t := rng.normal(size=4000), rng.normal(3, 0.2, 1500)]
    y = np.r_[t**2 / 3 + rng.normal(0, 0.3, 4000), rng.normal(-2, 0.2, 1500)]
    return xbayes.histogram({"x": x, "y": y}, "x", "y", bins=40)


KINDS = {
    "two clusters": _clusters,
    "an atom and a scale": lambda: _weather(atoms={"v": 0}, scale={"v": "sqrt"}),
    "a pole": lambda: _weather(atoms={"v": 0}, period={"d": 360}),
    "one variable": lambda: _weather(atoms={"v": 0}, scale={"v": "log"}).sum("d"),
}


@pytest.fixture(scope="module", params=[(k, fit) for k in KINDS for fit in (False, True)], ids=str)
def density(request):
    name, is_spline = request.param
    counts = KINDS[name]()
    if counts.ndim == 1:
        counts = counts.bayes.declare(kind="counts")
    return counts.bayes.estimate(8) if is_spline else counts


@pytest.mark.parametrize("first", [0, -1])
def test_a_densitys_own_sample_becomes_independent_uniforms_and_comes_back(density, first):
    drawn = density.bayes.sample(6000, seed=0)
    order = list(drawn)[first]
    shares = density.bayes.rosenblatt(drawn, order=order, seed=1)
    cells = np.histogramdd(shares.to_dataarray().T.values, 8, [(0, 1)] * len(drawn))[0]
    assert cells.sum() == 6000
    assert stats.chisquare(cells.ravel()).pvalue > 1e-3
    back = density.bayes.inverse_rosenblatt(shares, order=order)
    xr.testing.assert_allclose(back, drawn, rtol=1e-5, atol=1e-5)


def test_coverage_undoes_level(density):
    drawn = density.bayes.sample(300, seed=0)
    found = density.bayes.coverage(drawn)
    if "v" in drawn:
        assert_allclose(found[drawn.v == 0], density.bayes.probability(v=(0, 0)), rtol=1e-6)
        drawn, found = drawn.isel(observation=drawn.v > 0), found[drawn.v > 0]
    if density.dims[0].endswith("basis"):
        heights = density.bayes.evaluate(dict(drawn.data_vars), kind="density").values
    else:
        heights = density.bayes.level(found.values.clip(0, 1 - 1e-12))
    p = np.linspace(0.35, 0.99, 30)
    is_inside = np.asarray(heights)[:, None] >= density.bayes.level(p).values
    is_covered = found.values[:, None] <= p
    if density.dims[0].endswith("basis"):
        assert (is_inside == is_covered)[np.abs(found.values[:, None] - p) > 2e-5].all()
        on_contour = density.bayes.contour(p[::6]).isel(vertex=[1])
        assert_allclose(density.bayes.coverage(on_contour)[:, 0], p[::6], atol=3e-5)
    else:
        assert is_inside[is_covered].all()
        assert (np.mean(is_covered, axis=0) < p + 0.08).all()


def test_rows_beyond_the_domain_and_missing_ones():
    rows = {"x": [-99, 0.3, np.inf, np.nan, 0.3], "y": [0, 99, -99, 0, np.nan]}
    found = gaussian().bayes.rosenblatt(rows)
    assert_allclose(found.x, [0, 0.5, 1, np.nan, 0.5], rtol=1e-6)
    assert_allclose(found.y, [1, 1, 0, np.nan, np.nan])
    assert_allclose(gaussian().bayes.coverage(rows), [1, 1, 1, np.nan, np.nan])
    ends = gaussian().bayes.inverse_rosenblatt({"x": [0, 1, 0.5, 0.5], "y": [0, 1, 0, 1]})
    assert_allclose(ends.to_dataarray(), [[-12, 12, 0.3, 0.3], [-12, 12, -12, 12]], rtol=1e-6)
    with pytest.raises(ValueError, match="result of rosenblatt"):
        gaussian().bayes.inverse_rosenblatt({"x": [1.5], "y": [0]})


def test_a_grid_has_the_shares_of_its_cells():
    cells = xr.DataArray([[1, 0, 3], [0, 0, 0], [2, 6, 4]], dims=("x", "y"))
    rows = {"x": [0, 1, 1.5, 2], "y": [1, 0.5, 1, 2]}
    assert_allclose(cells.bayes.rosenblatt(rows).x, np.array([2, 4, 4, 10]) / 16)
    assert_allclose(cells.bayes.rosenblatt(rows).y, [1 / 4, 3 / 16, 5 / 12, 10 / 12])
    assert_allclose(cells.bayes.coverage(rows), np.array([16, 16, 6, 10]) / 16)


@pytest.fixture(scope="module")
def stack():
    """Normal densities around 0 to 3, and one without data."""
    each = [spline_of(lambda x, m=m: -((x - m) ** 2) / 2, {"x": [-12, 12]}) for m in range(4)]
    each = xr.concat([*each, each[0] * np.nan], "g")
    return each.assign_coords(g=list("abcde"))


TABLE = pd.DataFrame({"x": [0.5, 1, 2, 3, 4, 0], "g": [*"dabde", None]}, index=[9, 8, 7, 7, 5, 4])
EXACT = stats.norm.cdf([-2.5, 1, 1, 0, np.nan, np.nan])


@pytest.mark.parametrize(
    "table",
    [
        TABLE,
        TABLE.astype({"g": "category"}),
        pl.from_pandas(TABLE),
        dd.from_pandas(TABLE, 2, sort=False),
    ],
    ids=["pandas", "categories", "polars", "dask"],
)
def test_by_says_which_sample_each_row_of_a_table_belongs_to(stack, table):
    found = stack.bayes.rosenblatt(table, by="g")
    assert_allclose(found.x, EXACT, rtol=1e-6)
    assert (found.x.chunks is not None) == isinstance(table, dd.DataFrame)
    back = stack.bayes.inverse_rosenblatt(found, by="g")
    assert_allclose(back.x[:4], TABLE.x[:4], rtol=1e-6)


def test_a_result_keeps_the_index_and_meets_every_sample_without_by(stack):
    assert stack.bayes.coverage(TABLE, by="g").to_series().index.tolist() == [9, 8, 7, 7, 5, 4]
    indexed = TABLE.dropna().rename_axis("k").set_index("g", append=True)
    assert_allclose(stack.bayes.rosenblatt(indexed, by="g").x, EXACT[:5], rtol=1e-6)
    found = stack.bayes.rosenblatt(TABLE).x
    assert found.dims == ("g", "index")
    assert_allclose(found.sel(g="c"), stats.norm.cdf(TABLE.x - 2), rtol=1e-6)


def test_quantities_are_converted_and_other_units_warn(stack):
    normal = stack.sel(g="a").assign_coords(x_basis=stack.x_basis.assign_attrs(units="m"))
    far = pint.Quantity([100.0, -50], "cm")
    for data in {"x": far}, xr.Dataset({"x": ("i", far)}):
        assert_allclose(normal.bayes.rosenblatt(data).x, stats.norm.cdf([1, -0.5]), rtol=1e-6)
    with pytest.warns(xbayes.DataWarning, match="in cm in the data"):
        normal.bayes.coverage(xr.Dataset({"x": ("i", [1.0], {"units": "cm"})}))
    with warnings.catch_warnings(action="error"):
        normal.bayes.coverage(xr.Dataset({"x": ("i", [1.0], {"units": "meters"})}))


def test_groups_between_edges(stack):
    by_age = stack.rename(g="age").assign_coords(age=[0, 10, 20, 30, 40])
    rows, by = {"x": [0, 0, 0], "age": [35.5, 3, 77]}, {"age": range(0, 51, 10)}
    found = by_age.bayes.rosenblatt(rows, by=by)
    assert_allclose(found.x, stats.norm.cdf([-3, 0, np.nan]), rtol=1e-6)
    assert found.age.values.tolist() == rows["age"]
    with pytest.raises(ValueError, match="with its edges"):
        by_age.bayes.rosenblatt(rows, by="age")


def test_rows_without_a_density_warn_and_are_nan(stack):
    for part in stack.sel(g=["d"]), stack.sel(g="d"):
        with pytest.warns(xbayes.DataWarning, match="along 'g', as 'a'"):
            assert part.bayes.coverage(TABLE, by="g").count() == 2
    with pytest.raises(ValueError, match="no sample dim"):
        stack.bayes.coverage(TABLE.assign(h=1), by="h")


def test_shared_dims_align_by_their_labels(stack):
    data = xr.Dataset(
        {"x": (("time", "g"), np.zeros((3, 2)))}, {"g": ["c", "a"], "time": [1, 2, 3]}
    )
    found = stack.bayes.rosenblatt(data).x
    assert found.dims == ("time", "g")
    assert_allclose(found[0], stats.norm.cdf([-2, 0]), rtol=1e-6)
    with pytest.warns(xbayes.DataWarning, match="'z'"):
        found = stack.bayes.rosenblatt(data.assign_coords(g=["z", "b"])).x
    assert_allclose(found[0], stats.norm.cdf([np.nan, -1]), rtol=1e-6)
    with pytest.raises(ValueError, match="2 entries along 'g'"):
        stack.bayes.rosenblatt(data.drop_vars("g"))


@pytest.fixture(scope="module")
def days():
    rng, time = (
        np.random.default_rng(0),
        xr.date_range("2001", periods=1460, calendar="noleap", use_cftime=True),
    )
    t = rng.normal(size=(1460, 3)) + 3 * np.sin(np.arange(1460) / 58.1)[:, None] + np.arange(3)
    pr = rng.gamma(1, np.exp(t / 5)) * (rng.random(t.shape) > 0.4)
    data = xr.Dataset(
        {"t": (("time", "x"), t), "pr": (("time", "x"), pr)}, {"time": time, "x": [1, 2, 3]}
    )
    options = {"dim": "time", "by": "time.season", "atoms": {"pr": 0}, "scale": {"pr": "log"}}
    return data, xbayes.estimate_observations(data, "t", "pr", knots=6, **options)


def test_noise_beside_an_atom_counts_to_it(days):
    data, fit = days
    noisy = data.assign(pr=data.pr.where(data.pr > 0, -3.5e-15))
    exact, found = (fit.bayes.rosenblatt(each, by="time.season", seed=0) for each in (data, noisy))
    xr.testing.assert_equal(found, exact)


@pytest.mark.parametrize("chunks", [{"time": 500}, {"x": 2}, {}])
def test_a_lazy_grid_gives_the_eager_result_whatever_the_chunks(
    days, chunks, no_compute, monkeypatch
):
    data, fit = days

    def ask(fit, data):
        shares = fit.bayes.rosenblatt(data, by="time.season", seed=0)
        back = fit.bayes.inverse_rosenblatt(shares, by="time.season")
        return shares.assign(back=back.pr, coverage=fit.bayes.coverage(data, by="time.season"))

    eager = ask(fit, data)
    assert_allclose(eager.back, data.pr, rtol=1e-5)
    own = fit.sel(season="DJF", x=2).bayes.cdf(t=data.t.sel(x=2)[:50])
    assert_allclose(eager.t.sel(x=2)[:50], own, rtol=1e-6)
    with no_compute():
        lazy = ask(fit.chunk(season=3, x=1), data.chunk(chunks) if chunks else data)
    assert lazy.pr.chunks is not None
    xr.testing.assert_allclose(lazy.compute(), eager, rtol=1e-9)
    monkeypatch.setattr(matching, "_ROWS", 600)
    monkeypatch.setattr(matching, "_ROWS_PER_GROUP", 100)
    xr.testing.assert_allclose(ask(fit, data), eager, rtol=1e-9)


def test_rows_of_a_shuffled_dask_frame_keep_their_index():
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)), columns=["x", "y"])
    rows = rows.assign(k=rows.index % 7).rename_axis("id")
    found = gaussian().bayes.log_density(dd.from_pandas(rows, 4).shuffle("k")).compute()
    assert_allclose(found.sortby("id"), gaussian().bayes.log_density(rows))
