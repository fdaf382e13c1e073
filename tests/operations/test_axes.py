"""Operations on axes with a scale, a period or atoms."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import xbayes

SCALES = {
    "log": ("log", np.log, np.exp, lambda x: 1 / x),
    "sqrt": ("sqrt", np.sqrt, np.square, lambda x: 0.5 / np.sqrt(x)),
    "asinh": (
        ("asinh", 3.0),
        lambda x: np.arcsinh(x / 3),
        lambda u: 3 * np.sinh(u),
        lambda x: 1 / np.sqrt(x**2 + 9),
    ),
}
OPTIONS = {
    "ordinary": {},
    "log": {"scale": "log"},
    "asinh": {"scale": ("asinh", 2.0)},
    "period": {"period": 8.0},
    "atom": {"atoms": (0,)},
    "sqrt and two atoms": {"scale": "sqrt", "atoms": (0, 12)},
}


def grid(values, kind, x_edges, y_edges, x=None, y=None):
    options = {"x": x or {}, "y": y or {}}
    by_option = {
        key: {name: each.get(key) for name, each in options.items()}
        for key in ("scale", "period", "atoms")
    }
    edges = {"x": x_edges, "y": y_edges}
    return xr.DataArray(values, dims=("x", "y")).bayes.declare(kind=kind, edges=edges, **by_option)


def random_counts(seed, x, y):
    shape = [8 + len(OPTIONS[name].get("atoms", ())) for name in (x, y)]
    values = np.random.default_rng(seed).integers(0, 40, shape)
    return grid(values, "counts", np.arange(1, 10), np.arange(1, 10), OPTIONS[x], OPTIONS[y])


def cell_masses(density):
    for name in density.dims:
        if f"{name}_upper" in density.coords:
            width = density[f"{name}_upper"] - density[f"{name}_lower"]
            density = density * width.where(width > 0, 1)
    return density


def wind(turn=0, size=4000, calm=0.15):
    rng = np.random.default_rng(1)
    speed = np.round(rng.weibull(2, size) * 5 + 0.1, 3) * (rng.random(size) > calm)
    direction = np.degrees(rng.vonmises(0.2 + speed / 10, 1.5))
    return xbayes.histogram(
        {"speed": speed, "direction": direction + turn},
        "speed",
        "direction",
        bins={"speed": np.arange(0, 17, 2), "direction": np.arange(0, 361, 10)},
        period={"direction": 360},
        atoms={"speed": 0},
        outside="drop",
    )


@pytest.mark.parametrize("name", SCALES)
def test_a_fit_on_a_scale_is_that_of_the_transformed_values(name):
    scale, forward, inverse, slope = SCALES[name]
    values = np.random.default_rng(0).poisson(6, (14, 9))
    edges, y = np.linspace(0.5, 4, 15), np.arange(10.0)
    own = grid(values, "counts", inverse(edges), y, {"scale": scale})
    plain = grid(values, "counts", edges, y)
    assert_allclose(own.bayes.clr(), plain.bayes.clr(), atol=1e-12)
    assert_allclose(cell_masses(own.bayes.density()), cell_masses(plain.bayes.density()))
    fit, expected = (
        own.bayes.smooth(method="least_squares"),
        plain.bayes.smooth(method="least_squares"),
    )
    assert_allclose(fit, expected, atol=1e-8)
    assert_allclose(fit.alpha, expected.alpha, rtol=1e-6)
    assert_allclose(fit.bayes.deviance().to_dataarray(), expected.bayes.deviance().to_array(), 1e-7)
    for mean in ("geometric", "arithmetic"):
        masses = [cell_masses(each.bayes.marginal("x", mean)) for each in (fit, expected)]
        assert_allclose(*masses, rtol=1e-7)
    for dims in ("x", "point"):
        x = xr.DataArray(inverse(np.array([0.6, 1.7, 3.9])), dims=dims)
        density = expected.bayes.evaluate(x=forward(x), y=4, kind="density").values
        assert_allclose(fit.bayes.evaluate(x=x, y=4, kind="density"), density * slope(x), 1e-7)


@pytest.mark.parametrize("name", SCALES)
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_derivatives_are_by_the_variable_itself(name, order):
    scale, _, inverse, _ = SCALES[name]
    values = np.random.default_rng(0).poisson(6, (14, 9))
    own = grid(values, "counts", inverse(np.linspace(0.5, 4, 15)), np.arange(10), {"scale": scale})
    fit, x, h = own.bayes.smooth(knots=4, degree=3, method="least_squares"), inverse(1.2), 1e-4
    below = fit.bayes.evaluate(x=[x - h, x + h], y=4, derivative={"x": order - 1})
    exact = fit.bayes.evaluate(x=x, y=4, derivative={"x": order})
    assert_allclose(exact, np.diff(below)[0] / (2 * h), rtol=1e-5)


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_a_spline_and_its_derivatives_join_at_the_seam(degree):
    fit = wind().bayes.smooth(degree=degree, method="least_squares")
    for order in range(degree):
        options = {"speed": 4.0, "derivative": {"direction": order}}
        around = fit.bayes.evaluate(direction=np.arange(0, 360, 5), **options)
        seam = fit.bayes.evaluate(direction=[-1e-7, 0, 1e-7, 360, 720], **options)
        assert_allclose(seam, seam[1], atol=1e-6 * abs(around).max().item())


def test_turning_the_directions_turns_the_fit():
    def sectors(turn):
        at = {"direction": np.arange(0.5, 360) + turn, "speed": np.linspace(0.01, 16, 40)}
        density = wind(turn).bayes.smooth(method="least_squares").bayes.evaluate(at, kind="density")
        return density.integrate("speed").values.cumsum()

    unturned = sectors(0)
    assert_allclose(sectors(90), unturned, atol=1e-9)
    assert max(np.ptp(sectors(turn) - unturned) for turn in (10, 20, 130)) < 0.02


def test_a_von_mises_density_is_recovered():
    truth, angles = stats.vonmises(3, loc=0.1), np.radians(np.arange(0, 360, 10))
    values = xr.DataArray(truth.pdf(angles), {"angle": angles})
    fit = values.bayes.declare(kind="density", period=2 * np.pi).bayes.smooth(
        degree=3, method="least_squares"
    )
    at = np.linspace(-7, 7, 57)
    assert_allclose(fit.bayes.evaluate(angle=at, kind="density"), truth.pdf(at), rtol=1e-3)


@pytest.mark.parametrize("reference", ["uniform", "lebesgue", "pooled"])
@pytest.mark.parametrize("options", [{}, {"penalty": 0}, {"alpha": "gcv-each"}, {"skipna": True}])
def test_an_atom_gets_its_share_and_a_pole_has_no_direction(reference, options):
    counts = wind().bayes.declare(reference=reference)
    share = counts[0].sum() / counts.sum()
    fit = counts.bayes.smooth(**options, method="least_squares")
    calm = fit.bayes.evaluate(speed=0, direction=np.arange(0, 360, 7), kind="density")
    assert_allclose(calm, share / 360, rtol=1e-7)
    assert_allclose(fit.bayes.marginal("speed", "arithmetic")[0], share, rtol=1e-3)
    assert_allclose(counts.bayes.marginal("speed", "arithmetic")[0], share)
    assert np.ptp(counts.bayes.declare(reference="uniform").bayes.clr()[0].values) < 1e-12


def test_atoms_and_interval_hold_all_the_mass():
    counts = xr.DataArray([30, 9, 20, 14, 0, 3, 24], dims="v")
    counts = counts.bayes.declare(edges=[1, 2, 4, 8, 16, 32], scale="log", atoms=(0, 32))
    fit = counts.bayes.smooth(knots=3, method="least_squares")
    assert_allclose(fit.bayes.evaluate(v=[0, 0.5, 32], kind="density"), [0.3, 0.3, 0.24])
    points = np.geomspace(1, 32 - 1e-9, 401)
    assert_allclose(integrate.simpson(fit.bayes.evaluate(v=points, kind="density"), x=points), 0.46)
    assert fit.bayes.evaluate(v=[-1, 33]).isnull().all()
    assert fit.bayes.evaluate(v=0, derivative=1).isnull()


def test_an_unobserved_cell_is_not_held_against_the_atom():
    counts = xr.DataArray([50, 10, 10, np.nan, 10, 10], dims="v")
    counts = counts.bayes.declare(kind="counts", edges=np.arange(1, 7), atoms=0)
    masked = counts.bayes.smooth(skipna=True)
    weighted = counts.fillna(99).bayes.smooth(weights=counts.notnull().values)
    for fit in (masked, weighted):
        assert_allclose(fit.bayes.evaluate(v=0, kind="density"), 0.5, atol=0.01)


def test_empty_atoms_and_empty_samples_stay_apart():
    counts = xr.concat([wind(calm=0), wind() * 0, wind()], "site")
    lazy = counts.chunk(site=1).bayes.smooth()
    assert_allclose(lazy, counts.bayes.smooth(), atol=1e-7)
    calm = lazy.bayes.marginal("speed", "arithmetic").isel(speed=0).values
    assert calm[0] < 1e-3
    assert np.isnan(calm[1])
    assert_allclose(calm[2], 0.15, atol=0.015)


@settings(max_examples=20)
@given(
    seed=st.integers(0, 99),
    x=st.sampled_from(list(OPTIONS)),
    y=st.sampled_from(list(OPTIONS)),
    reference=st.sampled_from(["uniform", "lebesgue", "pooled", lambda v: 1 + v]),
    spline=st.booleans(),
)
def test_the_parts_are_orthogonal_and_obey_pythagoras(seed, x, y, reference, spline):
    f = random_counts(seed, x, y).bayes.declare(reference=reference)
    f = f.bayes.smooth(method="least_squares") if spline else f
    parts = f.bayes.decompose()
    total = parts.norm.item() ** 2
    assert abs(parts.independent.bayes.inner(parts.interaction)) < 1e-10 * total
    assert_allclose(parts.norm_independent**2 + parts.norm_interaction**2, total)
    assert_allclose(parts.independent + parts.interaction, f.bayes.clr(), atol=1e-10)
    assert parts.interaction.bayes.decompose().norm_independent < 1e-8


def test_an_atom_weighs_as_much_as_the_interval():
    counts = xr.DataArray([8, 1, 1], dims="v").bayes.declare(edges=[1, 2, 3], atoms=0)
    assert_allclose(counts.bayes.clr(), np.log([2, 0.5, 0.5]))
    assert_allclose(counts.bayes.norm(), np.log(2))


@pytest.mark.parametrize("reference", ["uniform", "lebesgue", lambda v: 2 + np.cos(v * np.pi / 4)])
@pytest.mark.parametrize(("x", "y"), [("log", "period"), ("sqrt and two atoms", "period")])
def test_grids_and_splines_agree_as_the_cells_get_fine(x, y, reference):
    fit = random_counts(0, x, y).bayes.smooth().bayes.declare(reference=reference)
    expected = fit.bayes.deviance().to_dataarray()
    for on_grid in (fit.bayes.density(), fit.bayes.evaluate(), fit.bayes.evaluate(kind="density")):
        assert on_grid.xbayes_axis_options == fit.xbayes_axis_options
        assert_allclose(on_grid.bayes.deviance().to_dataarray(), expected, rtol=5e-3)


def test_points_that_leave_out_atoms_or_directions_form_the_grid_they_span():
    fit = wind().bayes.smooth(method="least_squares")
    speed = np.linspace(1, 9, 5)
    circle = fit.bayes.evaluate(speed=speed, direction=np.arange(-180, 180, 30), kind="density")
    assert circle.xbayes_axis_options == "period"
    assert_allclose(cell_masses(circle.bayes.density()).sum(), 1)
    closed = fit.bayes.evaluate(speed=speed, direction=np.linspace(0, 360, 13), kind="density")
    assert closed.xbayes_format == 1
    assert_array_equal(closed.bayes.clr().direction_upper[[0, -1]], [15, 360])
    twice = fit.bayes.evaluate(speed=speed, direction=np.arange(0, 720, 30))
    with pytest.raises(ValueError, match="no density on a grid"):
        twice.bayes.norm()


def test_neighbors_reach_across_the_seam():
    counts = xr.DataArray([0, 1, 5, 4], {"angle": [0, 90, 180, 270]}).bayes.declare(period=360)
    assert_allclose(counts.bayes.replace_zeros("neighbors", 1.0), [2, 1, 5, 4])


def test_a_circle_needs_three_knots():
    with pytest.raises(ValueError, match="Use 3 knots or more"):
        wind().bayes.smooth(knots={"direction": 2}, method="least_squares")


def test_a_norm_on_a_log_scale_has_no_units_of_that_variable():
    counts = random_counts(0, "log", "ordinary").bayes.declare(reference="lebesgue")
    counts.x.attrs["units"], counts.y.attrs["units"] = "kg", "m"
    assert counts.bayes.deviance().deviance.units == "m"


@pytest.fixture(scope="module")
def log_spaced():
    z = np.random.default_rng(0).standard_normal((2, 3000))
    bins = {"x": np.geomspace(1e-4, 1e4, 31), "y": 20}
    return xbayes.histogram({"x": np.exp(2 * z[0]), "y": z[1]}, "x", "y", bins=bins)


def test_the_default_grid_follows_uneven_knots(log_spaced):
    edges = np.append(log_spaced.x_lower, 1e4)
    masses = xr.DataArray(np.diff(stats.norm.cdf(np.log(edges) / 2)), dims="x")
    fit = masses.bayes.declare(kind="counts", edges=edges).bayes.smooth(
        knots=edges[::2], method="least_squares"
    )
    points = np.geomspace(100, 1e4, 999)
    exact = integrate.simpson(fit.bayes.evaluate(x=points, kind="density"), x=points)
    assert_allclose(exact, stats.norm.sf(np.log(100) / 2), rtol=0.2)
    for shown in (
        fit.bayes.density(),
        fit.bayes.marginal("x", "geometric"),
        fit.bayes.evaluate(kind="density"),
    ):
        below = np.interp(100, shown.x_upper, cell_masses(shown).cumsum())
        assert_allclose(cell_masses(shown).sum() - below, exact, rtol=0.03)


def test_equal_knots_keep_their_hundred_equal_cells(spline):
    assert_allclose(spline.bayes.density().height_lower, np.linspace(140, 200, 101)[:-1])


def test_a_density_that_is_mostly_filled_zeros_warns(log_spaced, counts):
    for misleading in (log_spaced, log_spaced.sum("y"), counts // 8):
        with pytest.warns(UserWarning, match=r"empty cells.*rebin.*smooth"):
            misleading.bayes.density()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        counts.bayes.density()
        log_spaced.bayes.replace_zeros().bayes.density()


def test_the_manuals_example_finds_the_share_of_calms():
    page, names = (Path(__file__).parents[2] / "docs/axes.md").read_text(encoding="utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)), names)
    calm = names["wind"].bayes.probability(speed=(0, 0))
    assert_allclose(calm, (names["hours"].speed == 0).mean(), atol=1e-4)
    assert_allclose(names["spectrum"].frequency_upper[0], 0.04 * 1.1**0.5)
