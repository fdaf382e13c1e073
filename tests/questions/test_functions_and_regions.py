"""Expectations, truncation, modes and contours, against closed forms."""

import numpy as np
import pytest
import xarray as xr
from known_densities import gaussian, spline_of
from matplotlib.path import Path
from numpy.testing import assert_allclose
from scipy import special, stats

import xbayes

MEAN, STD = np.array([0.3, -0.5]), np.array([1, 1.4])
CELLS = xr.DataArray([[1, 0, 3], [2, 6, 4]], dims=("x", "y"))


@pytest.fixture(scope="module", params=[0.6, -0.995])
def rho(request):
    return request.param


@pytest.fixture(scope="module")
def normal(rho):
    return gaussian(rho=rho)


@pytest.fixture(scope="module")
def lognormal():
    return spline_of(
        lambda x, y: -(np.log(x) ** 2) * 2 - y**2 / 2,
        {"x": np.geomspace(0.01, 100, 6), "y": np.linspace(-9, 9, 5)},
        scale={"x": "log"},
    )


@pytest.fixture(scope="module")
def wind():
    """Directions around north, and independent normal speeds."""
    knots = {"d": np.linspace(0, 360, 37), "v": [-9, 0, 9]}
    return spline_of(lambda d, v: 2 * np.cos(np.radians(d)) - v**2 / 2, knots, period={"d": 360})


@pytest.fixture(scope="module")
def rain():
    """Dry on 40% of the days, and else exponential."""
    wet = np.diff(stats.expon.cdf(edges := np.linspace(0, 30, 61)))
    grid = xr.DataArray(np.r_[0.4, 0.6 * wet / 0.5], dims="pr")
    grid = grid.bayes.declare(kind="density", edges={"pr": np.r_[0, edges]}, atoms=0)
    return grid.bayes.smooth(knots=4, alpha=1)


def squared_radius(found, rho):
    a, b = (found.x - MEAN[0]) / STD[0], (found.y - MEAN[1]) / STD[1]
    return (a**2 - 2 * rho * a * b + b**2) / (1 - rho**2)


def loops(contour):
    points = contour.to_dataarray().transpose("vertex", ...).values
    parts = np.split(points, np.flatnonzero(np.isnan(points[:, 0])))
    return [part[~np.isnan(part[:, 0])] for part in parts if len(part) > 1]


def area(loop):
    return (loop[:-1, 0] @ loop[1:, 1] - loop[1:, 0] @ loop[:-1, 1]) / 2


def test_means_of_smooth_functions(normal, rho):
    bayes = normal.bayes
    assert_allclose(bayes.expect(lambda x, y: x * y), rho * 1.4 - 0.15, rtol=1e-6)
    assert_allclose(bayes.expect(lambda x: np.exp(3 * x)), np.exp(0.9 + 4.5), rtol=1e-6)
    assert_allclose(
        bayes.expect(lambda **v: np.cos(5 * v["x"])), np.exp(-12.5) * np.cos(1.5), atol=1e-7
    )
    assert_allclose(bayes.expect(lambda x: np.abs(x - 0.3)), np.sqrt(2 / np.pi), rtol=1e-5)


@pytest.mark.parametrize("p", [0.5, 0.01, 1e-8])
def test_a_condition_gives_its_probability_relative_to_itself(normal, rho, p):
    bayes, total = normal.bayes, stats.norm(-0.2, np.sqrt(2.96 + 2.8 * rho))
    assert_allclose(bayes.expect(lambda x, y: x + y < total.ppf(p)), p, rtol=3e-4)
    outside = bayes.expect(
        lambda **v: (
            squared_radius(xr.Dataset({k: ("i", a) for k, a in v.items()}), rho) > -2 * np.log(p)
        )
    )
    assert_allclose(outside, p, rtol=3e-4)


def test_a_threshold_just_beside_a_knot_is_seen():
    knot = 4 / 3
    found = gaussian().bayes.expect(lambda x: x > knot + 0.01)
    assert_allclose(found, stats.norm.sf(knot + 0.01, 0.3), rtol=1e-4)


def test_means_on_scales_periods_atoms_and_cells(lognormal, wind, rain):
    assert_allclose(lognormal.bayes.expect(lambda x: x), np.exp(1 / 8), rtol=1e-6)
    cosine = wind.bayes.expect(lambda d: np.cos(np.radians(d)))
    assert_allclose(cosine, special.i1(2) / special.i0(2), rtol=1e-5)
    assert_allclose(rain.bayes.expect(lambda pr: pr == 0), 0.4, rtol=1e-5)
    assert_allclose(rain.bayes.expect(lambda pr: pr**2), 1.2, rtol=1e-5)
    assert_allclose(CELLS.bayes.expect(lambda x, y: y > x), (0.5 + 3 + 3 + 4) / 16, rtol=3e-4)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, y: x.mean(), r"shape \(\)"),
        (lambda x, y: np.stack([x, y]), r"shape \(2, \d+\)"),
        (lambda x: 1j * x, "complex"),
        (lambda a, b: a, "named as the variables, 'x', 'y'"),
        (3, "needs a function"),
    ],
)
def test_a_wrong_function_is_refused_before_anything_is_computed(function, message):
    with pytest.raises(ValueError, match=message):
        CELLS.chunk().bayes.expect(function)


def test_a_function_of_noise_gives_nan_and_says_so():
    with pytest.warns(xbayes.FitWarning, match="too wildly"):
        assert CELLS.bayes.expect(lambda x, y: np.sin(1e9 * x * y)).isnull()


@pytest.mark.parametrize("reference", ["uniform", "lebesgue", lambda v: np.exp(-(v**2) / 50)])
def test_a_truncated_spline_is_the_truncated_normal(reference):
    part = gaussian().bayes.declare(reference=reference).bayes.truncate(x=(1, None))
    exact, found = stats.truncnorm(0.7, np.inf, 0.3), part.bayes.moments()
    assert part.dims == ("x_basis", "y_basis")
    assert_allclose([found.mean_x, found.std_x], [exact.mean(), exact.std()], rtol=1e-6)
    assert_allclose(found.mean_y, -0.5 + 0.6 * 1.4 * (exact.mean() - 0.3), rtol=1e-6)
    assert part.bayes.quantile(0, "x") == 1


def test_truncating_scales_sectors_and_atoms(lognormal, wind, rain):
    median = lognormal.bayes.truncate(x=(1, None)).bayes.quantile(0.5, "x")
    assert_allclose(median, np.exp(stats.norm.ppf(0.75) / 2), rtol=1e-6)
    sector, law = wind.bayes.truncate(d=(315, 90)), stats.vonmises(2)
    share = np.diff(law.cdf(np.radians([-45, 0, 90])))
    assert_allclose(sector.bayes.cdf(d=[315, 360, 450]), [0, share[0] / share.sum(), 1], atol=1e-5)
    light = rain.bayes.truncate(pr=(None, 1))
    assert_allclose(light.bayes.probability(pr=(0, 0)), 0.4 / (1 - 0.6 / np.e), rtol=1e-5)
    assert_allclose(rain.bayes.truncate(pr=(2, None)).bayes.moments().mean_pr, 3, rtol=1e-5)


@pytest.mark.parametrize(
    "ask",
    [
        lambda sector, d: sector.bayes.cdf(d=d),
        lambda sector, d: sector.bayes.probability(d=(320, 400) if d > 360 else (0, d)),
        lambda sector, d: sector.bayes.evaluate(d=[d], kind="density"),
        lambda sector, d: sector.bayes.coverage({n: [d] for n in sector.bayes.mode()}),
    ],
)
def test_a_direction_that_misses_a_sector_by_a_turn_warns(wind, ask, recwarn):
    sector = wind.bayes.truncate(d=(315, 90))
    ask(sector, 370)
    assert not [each for each in recwarn if "sector" in str(each.message)]
    with pytest.warns(xbayes.DataWarning, match=r"sector from 315 to 450.*\(value - 315\) % 360"):
        ask(sector, 10)


def test_a_truncated_grid_has_parts_of_cells_and_nan_without_probability():
    both = xr.concat([CELLS, CELLS.where(CELLS.x > 0, 0)], "case")
    part = both.bayes.truncate(x=(None, 0.25), y=(0, 2))
    assert_allclose(part[0], np.array([[1, 0, 3]]) / (2 * 0.75))
    assert part[1].isnull().all()


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((20, 30), "leave nothing"),
        ((1, 1), "conditional"),
        ((2, 1), "descend"),
        (([1, 2], 3), "each box"),
    ],
)
def test_a_box_that_is_no_domain_is_refused(bounds, message):
    with pytest.raises(ValueError, match=message):
        gaussian().bayes.truncate(x=bounds)


def test_a_tuple_in_conditional_is_two_points_and_a_range_names_truncate():
    assert gaussian().bayes.conditional(x=(1, 2)).x.values.tolist() == [1, 2]
    with pytest.raises(ValueError, match="truncate"):
        gaussian().bayes.conditional(x=(1, None))


def test_modes(normal, lognormal, wind, rain):
    assert_allclose(normal.bayes.mode().to_dataarray(), MEAN, atol=1e-5)
    assert_allclose(lognormal.bayes.mode().to_dataarray(), [np.exp(-1 / 4), 0], atol=1e-5)
    assert abs((wind.bayes.mode().d + 180) % 360 - 180) < 1e-3
    assert rain.bayes.mode().pr == 0
    assert CELLS.bayes.mode().to_dataarray().values.tolist() == [1, 1]
    assert_allclose(
        gaussian().bayes.truncate(x=(2, None)).bayes.mode().to_dataarray(), [2, 0.928], atol=1e-5
    )


def test_the_higher_of_two_modes_wins_however_narrowly():
    two = spline_of(lambda x: -((x**2 - 1) ** 2) * 9 - 1e-5 * x, {"x": [-3, 0.4, 3]}, degree=4)
    assert_allclose(two.bayes.mode().x, -1, atol=1e-5)
    assert_allclose(two.bayes.contour(0.5).x[:5].isnull(), [0, 0, 1, 0, 0])


def test_contours_are_ellipses(normal, rho):
    p = np.array([0.001, 0.5, 0.99, 1 - 1e-6])
    found = normal.bayes.contour(p)
    assert found.x.dims == ("probability", "vertex")
    for each in p:
        one = found.sel(probability=each)
        (loop,) = loops(one)
        assert (loop[0] == loop[-1]).all()
        assert_allclose(squared_radius(one, rho).dropna("vertex"), -2 * np.log1p(-each), rtol=1e-4)
        exact = -2 * np.log1p(-each) * np.pi * 1.4 * np.sqrt(1 - rho**2)
        assert_allclose(area(loop), exact, rtol=1e-3)


def test_a_contour_holds_its_probability_at_edges_seams_and_on_scales(lognormal, wind):
    for density, count in (lognormal, 1), (wind, 2), (lognormal.bayes.truncate(y=(0, None)), 1):
        found, drawn = density.bayes.contour(0.7), density.bayes.sample(20_000, seed=0)
        assert len(loops(found)) == count
        points = drawn.to_dataarray().T.values
        held = sum(Path(loop).contains_points(points).mean() for loop in loops(found))
        assert abs(held - 0.7) < 0.01
        heights = density.bayes.evaluate(dict(found.dropna("vertex").data_vars), kind="density")
        assert_allclose(heights, density.bayes.level(0.7), rtol=1e-5)


def test_the_contour_of_one_variable_is_an_interval(rain):
    normal = spline_of(lambda x: -(x**2) / 2, {"x": [-9, 1, 9]})
    assert_allclose(
        normal.bayes.contour(0.95).x.dropna("vertex"), stats.norm.interval(0.95), rtol=1e-5
    )
    found = rain.bayes.contour([0.3, 0.7]).pr
    assert found[0].isnull().all()
    assert_allclose(found[1, :2], [0, np.log(2)], rtol=1e-4)
    assert xr.DataArray([5, 1, 4, 4]).bayes.contour(0.9).dim_0[:5].fillna(9).values.tolist() == [
        -0.5,
        0.5,
        9,
        1.5,
        3.5,
    ]


def test_the_contour_of_a_grid_is_the_outline_of_its_cells():
    (loop,) = loops(CELLS.bayes.contour(0.8))
    corners = {(0.5, 0.5), (1.5, 0.5), (1.5, 2.5), (-0.5, 2.5), (-0.5, 1.5), (0.5, 1.5)}
    assert set(map(tuple, loop.tolist())) == corners
    assert area(loop) == 3


def test_too_few_vertices_warn_and_more_mend_it():
    board = xr.DataArray(np.kron(np.ones((12, 12)), [[9, 0], [0, 0]]), dims=("x", "y"))
    with pytest.warns(xbayes.FitWarning, match="more vertices="):
        board.bayes.contour(0.9)
    assert len(loops(board.bayes.contour(0.9, vertices=900))) == 144


@pytest.mark.filterwarnings("error")
def test_a_contour_that_the_domain_cuts_short_warns():
    short = gaussian(knots=[-7, 0, 4])
    short.bayes.contour(0.9)
    with pytest.warns(xbayes.FitWarning, match="wider domain"):
        short.bayes.contour(0.9999)


def test_shares_along_a_sample_dim_give_one_answer_for_each_sample():
    stack = xr.concat([gaussian(mean=(m, 0)) for m in (0, 1, 2)], "g").assign_coords(g=[5, 6, 7])
    q = xr.DataArray([0.9, np.nan, 0.2], {"g": [7, 6, 5]})
    exact = stats.norm.ppf([0.2, np.nan, 0.9], [0, 1, 2])
    assert_allclose(stack.bayes.quantile(q, "x"), exact, rtol=1e-6)
    assert_allclose(
        stack.bayes.level(q.chunk()), [0.8, np.nan, 0.1] / (2 * np.pi * np.array(1.12)), rtol=1e-5
    )
    assert stack.bayes.contour(q).x.count("vertex").values.astype(bool).tolist() == [
        True,
        False,
        True,
    ]
    assert stack.bayes.quantile(q.rename(g="other").fillna(0.5), "x").dims == ("quantile", "g")
    with pytest.raises(ValueError, match="from 0 to 1"):
        stack.bayes.quantile(10 * q, "x")
