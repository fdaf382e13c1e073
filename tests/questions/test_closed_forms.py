"""Each question of a spline, against closed forms and a brute-force sum."""

import numpy as np
import pytest
import xarray as xr
from known_densities import gaussian, midpoint_masses, spline_of
from numpy.testing import assert_allclose
from scipy import integrate, stats

import xbayes

UNEVEN = [-12, -11.99, -3, 0.1, 0.1001, 0.11, 0.5, 11, 12]
CASES = {
    "plain": {},
    "quadratic": {"degree": 2},
    "one span": {"knots": [-12, 12]},
    "25 coefficients": {"knots": np.linspace(-12, 12, 23)},
    "uneven knots": {"knots": UNEVEN},
    "narrow peak": {"std": (0.004, 0.01)},
    "ridge": {"rho": 0.999},
    "falling ridge": {"rho": -0.99, "std": (0.2, 1.3), "knots": UNEVEN},
}


class Gaussian:
    def __init__(self, **options):
        known = {"mean": (0.3, -0.5), "std": (1, 1.4), "rho": 0.6} | options
        self.mean, self.std, self.rho = known["mean"], known["std"], known["rho"]
        self.spline = gaussian(**known)
        self.x, self.y = map(stats.norm, self.mean, self.std)

    def given(self, x):
        slope = self.rho * self.std[1] / self.std[0]
        spread = self.std[1] * np.sqrt(1 - self.rho**2)
        return self.mean[1] + slope * (x - self.mean[0]), spread

    def box(self, x, y):
        def inner(t):
            low, high = stats.norm.sf(y, *self.given(t))
            return self.x.pdf(t) * (low - high)

        x = np.clip(x, *self.x.ppf([1e-25, 1 - 1e-16]))
        return integrate.quad(inner, *x, epsabs=0, epsrel=1e-9, limit=200)[0]


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return Gaussian(**CASES[request.param])


def test_box_probabilities_are_gaussian(case):
    x, y = case.x.ppf([0.2, 0.9]), case.y.ppf([0.35, 0.99])
    found = case.spline.bayes.probability(x=tuple(x), y=tuple(y))
    assert_allclose(found, case.box(x, y), rtol=1e-6)
    assert_allclose(case.spline.bayes.probability(y=(None, y[0])), 0.35, rtol=1e-6)
    assert case.spline.bayes.probability() == pytest.approx(1)


@pytest.mark.parametrize("tail", [1e-3, 1e-9, 1e-11])
def test_tails_are_accurate_relative_to_themselves(case, tail):
    bayes = case.spline.bayes
    assert_allclose(bayes.probability(x=(case.x.isf(tail), None)), tail, rtol=1e-5)
    assert_allclose(bayes.cdf(y=case.y.ppf(tail)), tail, rtol=1e-4)
    assert_allclose(case.x.cdf(bayes.quantile(tail, "x")), tail, rtol=1e-4)


def test_a_corner_against_the_correlation_keeps_its_digits():
    case = Gaussian()
    exact = case.box((3.5, np.inf), (-np.inf, -4))
    assert 1e-13 < exact < 1e-9
    assert_allclose(case.spline.bayes.probability(x=(3.5, None), y=(None, -4)), exact, rtol=1e-5)


def test_the_joint_cdf_on_a_grid_and_at_scattered_points():
    case, rng = Gaussian(), np.random.default_rng(0)
    x, y = rng.normal(0, 2, (2, 70))
    on_grid = case.spline.bayes.cdf(x=x, y=y)
    at_points = case.spline.bayes.cdf(x=xr.DataArray(x, dims="i"), y=xr.DataArray(y, dims="i"))
    assert (on_grid.dims, at_points.dims) == (("x", "y"), ("i",))
    assert_allclose(at_points, np.diag(on_grid), rtol=1e-5)
    exact = [case.box((-np.inf, a), (-np.inf, b)) for a, b in zip(x[:3], y[:3], strict=True)]
    assert_allclose(at_points[:3], exact, rtol=1e-5)


def test_quantiles_are_gaussian_and_invert_the_cdf(case):
    q = np.array([1e-6, 0.03, 0.5, 0.77, 0.999, 1 - 1e-9])
    for name, truth in ("x", case.x), ("y", case.y):
        found = case.spline.bayes.quantile(q, name)
        assert_allclose(found, truth.ppf(q), atol=1e-5 * truth.std())
        assert_allclose(case.spline.bayes.cdf({name: found}), q, rtol=1e-5)
    assert case.spline.bayes.quantile([0, 1], "x").values.tolist() == [-12, 12]


def test_moments_are_gaussian(case):
    found = case.spline.bayes.moments()
    assert_allclose([found.mean_x, found.mean_y], case.mean, atol=1e-6 * min(case.std))
    assert_allclose([found.std_x, found.std_y], case.std, rtol=1e-6)
    assert_allclose(found.covariance, case.rho * np.prod(case.std), rtol=1e-6)


def test_levels_are_gaussian(case):
    p = np.array([0.001, 0.1, 0.5, 0.9, 0.99, 0.999999])
    peak = 1 / (2 * np.pi * np.prod(case.std) * np.sqrt(1 - case.rho**2))
    assert_allclose(case.spline.bayes.level(p), (1 - p) * peak, rtol=1e-5)


def test_conditionals_are_gaussian_splines(case):
    x = case.x.ppf([0.1, 0.6])
    sections = case.spline.bayes.conditional(x=x)
    assert sections.dims == ("x", "y_basis")
    mean, std = case.given(x)
    assert_allclose(sections.bayes.moments().mean_y, mean, atol=1e-5 * std)
    assert_allclose(sections.bayes.quantile(0.9), stats.norm.ppf(0.9, mean, std), atol=1e-5 * std)
    assert_allclose(sections.bayes.level(0.8), stats.norm.pdf(stats.norm.ppf(0.9)) / std, rtol=1e-5)


def test_rebin_conserves_mass_and_gives_the_cells_probabilities(case):
    edges = np.r_[-12, case.x.ppf([1e-8, 0.1, 0.45, 0.8]), 12]
    cells = case.spline.bayes.rebin({"x": edges, "y": 40})
    assert cells.shape == (5, 40)
    assert_allclose(cells.sum(), 1)
    assert_allclose(cells.sum("y"), np.diff(case.x.cdf(edges)), rtol=1e-5)
    assert_allclose(cells.sum("x"), np.diff(case.y.cdf(np.linspace(-12, 12, 41))), atol=1e-6)


def test_observations_pass_kolmogorov_smirnov_and_lie_on_no_grid(case):
    drawn = case.spline.bayes.sample(50_000, seed=1)
    x, y = drawn.x.values, drawn.y.values
    assert stats.kstest(x, case.x.cdf).pvalue > 1e-3
    assert stats.kstest(stats.norm.cdf(y, *case.given(x)), "uniform").pvalue > 1e-3
    assert len(np.unique(x)) == len(np.unique(y)) == 50_000
    assert abs(np.corrcoef(x[1:], x[:-1])[0, 1]) < 0.02


@pytest.mark.parametrize("steps", [0, 0.01, 1, 2.5])
def test_divergences_of_shifted_gaussians(case, steps):
    """A shift by one Mahalanobis length makes the two unit normals that far apart."""
    shift = steps * case.std[0] * np.sqrt(1 - case.rho**2)
    other = gaussian((case.mean[0] + shift, case.mean[1]), case.std, case.rho)

    def jensen_shannon(t):
        return stats.norm.pdf(t) * (np.log(2) - np.logaddexp(0, steps * t - steps**2 / 2))

    exact = {
        "hellinger": np.sqrt(1 - np.exp(-(steps**2) / 8)),
        "total_variation": 2 * stats.norm.cdf(steps / 2) - 1,
        "jensen_shannon": integrate.quad(jensen_shannon, -12, 12)[0],
        "kullback_leibler": steps**2 / 2,
    }
    for kind, value in exact.items():
        assert_allclose(case.spline.bayes.divergence(other, kind), value, atol=1e-5, err_msg=kind)


def test_divergences_of_a_narrow_gaussian_within_a_wide_one():
    narrow, wide = gaussian((0, 0), (0.1, 0.1), 0), gaussian((0, 0), (1, 1), 0)
    assert_allclose(narrow.bayes.divergence(wide), np.sqrt(1 - 0.2 / 1.01), atol=1e-6)
    assert_allclose(narrow.bayes.divergence(wide, "kullback_leibler"), np.log(100) - 0.99, 1e-6)
    assert_allclose(wide.bayes.divergence(narrow, "kullback_leibler"), 99 - np.log(100), 1e-6)
    half_square = np.log(100) / 99  # Of the radius at which the densities cross.
    exact = np.exp(-half_square) - np.exp(-100 * half_square)
    assert_allclose(wide.bayes.divergence(narrow, "total_variation"), exact, atol=1e-5)


def test_an_exponential_as_a_linear_spline():
    spline = spline_of(lambda x: -3 * x, {"x": [0, 1, 300]}, degree=1)
    assert_allclose(spline.bayes.probability(x=(200, None)), np.exp(-600), rtol=1e-6)
    assert_allclose(spline.bayes.quantile([0.5, 0.99]), -np.log([0.5, 0.01]) / 3, rtol=1e-6)
    assert_allclose(spline.bayes.level([0.5, 0.99]), [1.5, 0.03], rtol=1e-5)
    assert_allclose(spline.bayes.moments().to_dataarray(), 1 / 3, rtol=1e-6)


def test_a_uniform_density_is_one_plateau():
    flat = spline_of(lambda x, y: 0 * x * y, {"x": [0, 1, 2], "y": [0, 5]})
    assert_allclose(flat.bayes.level([0.1, 0.9]), 0.1)
    ridge = spline_of(lambda x, y: -(x**2) / 2 + 0 * y, {"x": [-9, 1, 9], "y": [0, 5]})
    assert_allclose(ridge.bayes.level(0.9), stats.norm.pdf(stats.norm.ppf(0.95)) / 5, rtol=1e-5)


@pytest.fixture(scope="module")
def fitted():
    """Two clusters and a curved ridge, with a clr that falls by hundreds."""
    rng = np.random.default_rng(0)
    t = rng.normal(size=4000)
    x = np.r_[t, rng.normal(3, 0.15, 1500)]
    y = np.r_[t**2 / 3 + rng.normal(0, 0.2, 4000), rng.normal(-2, 0.2, 1500)]
    counts = xbayes.histogram({"x": x, "y": y}, "x", "y", bins=48, domain=(-6, 6))
    spline = counts.bayes.estimate(knots=14)
    return spline, midpoint_masses(spline, 1500)


def test_a_hard_fit_agrees_with_a_brute_force_sum(fitted):
    spline, masses = fitted
    box = masses.sel(x=slice(-2, 3), y=slice(-2, 0.4)).sum()
    assert_allclose(spline.bayes.probability(x=(-2, 3), y=(-2, 0.4)), box, atol=2e-5)
    found = spline.bayes.moments()
    x, y = masses.x - (masses * masses.x).sum(), masses.y - (masses * masses.y).sum()
    assert_allclose(found.std_y**2, (masses * y**2).sum(), rtol=1e-6)
    assert_allclose(found.covariance, (masses * x * y).sum(), rtol=1e-6)
    q = np.array([0.01, 0.27, 0.6, 0.999])
    below = np.interp(spline.bayes.quantile(q, "y"), masses.y + 0.004, masses.sum("x").cumsum())
    assert_allclose(below, q, atol=4e-5)
    p = np.linspace(0.02, 0.98, 25)
    heavy = masses.values > 1e-10
    logs = np.log(masses.values + 1e-300) - 2 * np.log(0.008)
    rise, logs, masses = np.hypot(*np.gradient(logs))[heavy], logs[heavy], masses.values[heavy]
    # A cell that the contour crosses counts in part.
    held = [
        masses @ np.clip(0.5 + (logs - u) / rise, 0, 1) for u in np.log(spline.bayes.level(p).data)
    ]
    assert_allclose(held, p, atol=2e-4)


def test_a_ridge_too_narrow_to_resolve_gives_nan_and_spares_the_others():
    both = xr.concat([gaussian(rho=1 - 1e-11), gaussian()], "case")
    with pytest.warns(UserWarning, match="too narrow a ridge"):
        found = both.bayes.moments().std_x
    assert_allclose(found, [np.nan, 1], rtol=1e-6)
