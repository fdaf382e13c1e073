"""The questions on log scales, directions, point masses and the pole."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from known_densities import spline_of
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import xbayes


def test_a_lognormal_answers_in_its_own_units():
    knots = np.geomspace(1e-9, 1e14, 5)
    spline = spline_of(lambda x: -(np.log(x) ** 2) / 8, {"x": knots}, scale="log")
    truth, bayes = stats.lognorm(2), spline.bayes
    assert_allclose(bayes.probability(x=(100, None)), truth.sf(100), rtol=1e-6)
    assert bayes.probability(x=(-1, 0)) == 0
    assert_allclose(bayes.quantile([0.01, 0.99]), truth.ppf([0.01, 0.99]), rtol=1e-6)
    assert_allclose(bayes.moments().to_dataarray(), [truth.mean(), truth.std()], rtol=1e-6)
    assert stats.kstest(bayes.sample(5000, seed=0).x, truth.cdf).pvalue > 0.01
    assert_allclose(bayes.rebin(4), -np.diff(truth.sf(knots)), rtol=1e-5)
    # The density is symmetric in log x about its mode, exp(−4).
    half = optimize.brentq(lambda h: np.diff(truth.cdf(np.exp([-4 - h, -4 + h])))[0] - 0.9, 0, 20)
    assert_allclose(bayes.level(0.9), truth.pdf(np.exp(half - 4)), rtol=1e-5)


@pytest.mark.parametrize(
    ("scale", "forward", "inverse", "slope"),
    [
        ("sqrt", np.sqrt, np.square, lambda x: 0.5 / np.sqrt(x)),
        (
            ("asinh", 2),
            lambda x: np.arcsinh(x / 2),
            lambda t: 2 * np.sinh(t),
            lambda x: 1 / np.hypot(x, 2),
        ),
    ],
)
def test_a_falling_density_on_another_scale(scale, forward, inverse, slope):
    knots = {"x": inverse(np.linspace(0, 12, 4)), "y": [0, 1, 2]}
    spline = spline_of(lambda x, y: -(forward(x) ** 2) / 2, knots, scale={"x": scale})
    t = stats.halfnorm.ppf([0.2, 0.9])
    assert_allclose(spline.bayes.quantile([0.2, 0.9], "x"), inverse(t), rtol=1e-6)
    level = stats.halfnorm.pdf(t) * slope(inverse(t)) / 2
    assert_allclose(spline.bayes.level([0.2, 0.9]), level, rtol=2e-5)
    mean = integrate.quad(lambda t: inverse(t) * stats.halfnorm.pdf(t), 0, 12)[0]
    assert_allclose(spline.bayes.moments().mean_x, mean, rtol=1e-6)


@pytest.mark.parametrize("start", [0, -185])
def test_a_von_mises_density_across_the_seam(start):
    knots = {"d": np.linspace(start, start + 360, 49)}
    spline = spline_of(lambda d: 2 * np.cos(np.radians(d - 350)), knots, period=360)
    truth, bayes = stats.vonmises(2, np.radians(-10)), spline.bayes
    sector = np.diff(truth.cdf(np.radians([-45, 45])))[0]
    for ends in (315, 45), (-45, 45), (315, 405):
        assert_allclose(bayes.probability(d=ends), sector, atol=1e-5)
    assert_allclose(bayes.probability(d=(45, 315)), 1 - sector, atol=1e-5)
    assert_allclose(bayes.probability(d=([0, 10, 10], [360, 370, 10])), [1, 1, 0])
    found = bayes.moments()
    assert_allclose(found.mean_d % 360, 350, atol=1e-5)
    assert_allclose(
        np.radians(found.std_d), np.sqrt(-2 * np.log(special.i1(2) / special.i0(2))), 1e-5
    )
    edges = np.arange(-45, 316, 90)
    assert_allclose(bayes.rebin(edges), np.diff(truth.cdf(np.radians(edges))), atol=1e-5)
    held = np.diff(truth.cdf(np.radians([-70, 50])))[0]
    assert_allclose(bayes.level(held), np.radians(truth.pdf(np.radians(50))), rtol=1e-5)
    turned = (bayes.sample(5000, seed=0).d - 170) % 360 - 190
    assert stats.kstest(np.radians(turned), truth.cdf).pvalue > 0.01
    for ask in (
        lambda: bayes.quantile(0.5),
        lambda: bayes.cdf(d=9),
        lambda: bayes.probability(d=(9, None)),
    ):
        with pytest.raises(ValueError, match="is periodic"):
            ask()


def test_an_even_rose_has_no_mean_direction():
    found = xr.DataArray([1, 1, 1, 1], {"d": [0, 90, 180, 270]}).bayes.declare(period=360)
    assert np.isnan(found.bayes.moments().mean_d)


@pytest.fixture(params=["grid", "spline"])
def censored(request):
    """A fifth at 0, a tenth at 9, and the rest uniform from 1 to 9."""
    x = np.r_[np.zeros(160), np.linspace(1, 9, 561)[:-1] + 0.001, np.full(80, 9)]
    counts = xbayes.histogram({"x": x}, "x", bins=8, domain=(1, 9), atoms=(0, 9))
    return counts if request.param == "grid" else counts.bayes.smooth(knots=3, alpha=1)


def test_closed_boxes_hold_the_atoms_at_their_ends(censored):
    boxes = {
        (0, 0): 0.2,
        (9, 9): 0.1,
        (0.5, 5): 0.35,
        (0, 0.5): 0.2,
        (5, 9): 0.45,
        (-2, -1): 0,
        (10, 11): 0,
        (1, 1): 0,
    }
    low, high = np.transpose(list(boxes))
    assert_allclose(censored.bayes.probability(x=(low, high)), list(boxes.values()), atol=1e-9)
    assert_allclose(censored.bayes.cdf(x=[-1, 0, 1, 9 - 1e-9, 9]), [0, 0.2, 0.2, 0.9, 1], atol=1e-9)


def test_atoms_in_quantiles_moments_levels_and_observations(censored):
    bayes = censored.bayes
    assert_allclose(bayes.quantile([0, 0.199, 0.55, 0.95, 1]), [0, 0, 5, 9, 9])
    variance = 0.7 * (25 + 64 / 12) + 8.1 - 4.4**2
    assert_allclose(bayes.moments().to_dataarray(), [4.4, np.sqrt(variance)])
    assert_allclose(bayes.level([0.25, 0.5]), [np.nan, 0.7 / 8])
    x = bayes.sample(20_000, seed=0).x
    assert_allclose([(x == 0).mean(), (x == 9).mean()], [0.2, 0.1], atol=0.01)


def test_new_cells_keep_the_atoms_or_take_them_in(censored):
    assert_allclose(censored.bayes.rebin(2), [0.2, 0.35, 0.35, 0.1])
    assert_allclose(censored.bayes.rebin([0, 5, 9]), [0.2, 0.35, 0.35, 0.1])
    assert_allclose(censored.bayes.rebin([3, 7]), [0.375, 0.35, 0.275])
    plain = xbayes.histogram({"x": [1.0]}, "x", bins=[0, 5, 9])
    assert_allclose(censored.bayes.rebin(plain), [0.55, 0.45])


@pytest.fixture(scope="module")
def wind():
    rng = np.random.default_rng(0)
    blowing = rng.random(100_000) > 0.15
    speed, direction = rng.uniform(0, 10, 100_000), np.degrees(rng.vonmises(4, 1, 100_000))
    hours = pd.DataFrame({"speed": speed * blowing, "direction": direction * blowing})
    options = {"period": {"direction": 360}, "atoms": {"speed": 0}}
    bins = {"speed": 12, "direction": 36}
    return hours, xbayes.histogram(hours, "speed", "direction", bins=bins, **options)


@pytest.mark.parametrize("fit", [False, True])
def test_calms_have_no_direction(wind, fit):
    hours, counts = wind
    density = counts.bayes.smooth() if fit else counts
    calm, bayes = hours.speed == 0, density.bayes
    assert_allclose(bayes.probability(speed=(0, 0)), calm.mean(), atol=2e-3)
    assert_allclose(
        bayes.probability(speed=(0, 0), direction=(315, 45)), calm.mean() / 4, atol=1e-3
    )
    found, blowing = bayes.moments(), hours.direction[~calm]
    assert_allclose(found.mean_direction, stats.circmean(blowing, 360), atol=2)
    assert_allclose(found.std_direction, stats.circstd(blowing, 360), atol=1.5)
    assert np.isnan(found.covariance)
    drawn = bayes.sample(500, seed=0)
    assert (drawn.direction.isnull() == (drawn.speed == 0)).all()
    checked = bayes.check(counts)
    assert_allclose(checked.expected[0].sum(), calm.sum(), rtol=0.02)
    assert (checked.residual[0] == checked.residual[0, 0]).all()
    assert abs(checked.residual[0, 0]) < 1
    xr.testing.assert_allclose(
        bayes.conditional(direction=370).drop_vars("direction"),
        bayes.conditional(direction=10).drop_vars("direction"),
    )


def test_a_conditional_on_an_atom_is_the_density_of_its_rows():
    rng = np.random.default_rng(0)
    rain = np.where(rng.random(100_000) < 0.5, 0, np.exp(rng.uniform(-2, 2, 100_000)))
    heat = np.where(rain == 0, stats.truncexpon(2).rvs(100_000, rng), rng.uniform(0, 2, 100_000))
    options = {"scale": {"rain": "log"}, "atoms": {"rain": 0}}
    counts = xbayes.histogram({"rain": rain, "heat": heat}, "rain", "heat", bins=24, **options)
    for density in counts, counts.bayes.smooth():
        means = density.bayes.conditional(rain=[0, 1]).bayes.moments().mean_heat
        assert_allclose(means, [stats.truncexpon(2).mean(), 1], atol=0.03)
        assert_allclose(density.bayes.moments().covariance, np.cov(rain, heat)[0, 1], rtol=0.02)
