"""What the estimators are scored on: twelve known densities in natural units, nine real tables.

Seven densities lie in a peer's own parametric family, which is hard to match: four are mixtures
of Gaussians, as mclust fits them, and three have a copula that pyvinecopulib knows.

A sampler maps two uniform numbers to a point. So the test points can be a Sobol sequence, on which
a mean is far more accurate than on as many random points.
"""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special, stats
from scoring import Case, Split, log_integral
from sklearn import datasets as sklearn_data
from statsmodels import datasets as statsmodels_data

import xbayes

TAIL = 5e-4
"""The probability that the box cuts off at each open end of a variable."""

TEST_POINTS = 2**14

FOLDS, LARGE = 5, 2000
"""A table of that many rows is scored on two of its folds, which spares the peers time."""

MARGIN = 0.02
"""The share of a variable's range by which the box exceeds it."""


class Distribution(NamedTuple):
    """`ends` are the bounds of the support that the box keeps; None stands for a quantile."""

    from_uniform: Callable
    log_density: Callable
    ends: tuple = ((None, None), (None, None))


def elliptical(center, scale, rho=0.0, df=None):
    """A Gaussian, or Student's t."""
    shape = np.outer(scale, scale) * np.array([[1, rho], [rho, 1]])
    law = (
        stats.multivariate_t(center, shape, df) if df else stats.multivariate_normal(center, shape)
    )

    def from_uniform(u, v):
        radius = np.sqrt(df * ((1 - u) ** (-2 / df) - 1) if df else -2 * np.log1p(-u))
        circle = np.array([np.cos(2 * np.pi * v), np.sin(2 * np.pi * v)])
        return np.array(center)[:, None] + np.linalg.cholesky(shape) @ (radius * circle)

    return Distribution(from_uniform, lambda x, y: law.logpdf(np.c_[x, y]))


def mixture(*weighted):
    weights, parts = zip(*weighted, strict=True)
    starts = np.cumsum([0, *weights[:-1]])

    def from_uniform(u, v):
        points, chosen = np.empty((2, len(u))), np.searchsorted(starts, v, "right") - 1
        for i, part in enumerate(parts):
            own = chosen == i
            points[:, own] = part.from_uniform(u[own], (v[own] - starts[i]) / weights[i])
        return points

    def log_density(x, y):
        return np.logaddexp.reduce([np.log(w) + part.log_density(x, y) for w, part in weighted])

    return Distribution(from_uniform, log_density)


def conditional(first, second, **options):
    """x from a SciPy distribution, and y from the one that `second(x)` returns."""

    def from_uniform(u, v):
        x = first.ppf(u)
        return np.array([x, second(x).ppf(v)])

    return Distribution(from_uniform, lambda x, y: first.logpdf(x) + second(x).logpdf(y), **options)


def joined(copula, first, second, **options):
    """Two SciPy distributions as the margins of a copula."""

    def from_uniform(u, v):
        u, v = copula.from_uniform(u, v)
        return np.array([first.ppf(u), second.ppf(v)])

    def log_density(x, y):
        u, v = np.clip([first.cdf(x), second.cdf(y)], 1e-300, 1 - 1e-16)
        return first.logpdf(x) + second.logpdf(y) + copula.log_density(u, v)

    return Distribution(from_uniform, log_density, **options)


def clayton(theta):
    def from_uniform(u, w):
        return u, (1 + u**-theta * (w ** (-theta / (1 + theta)) - 1)) ** (-1 / theta)

    def log_density(u, v):
        total = np.log(u**-theta + v**-theta - 1)
        return np.log1p(theta) - (1 + theta) * np.log(u * v) - (2 + 1 / theta) * total

    return Distribution(from_uniform, log_density)


def gumbel(theta):
    def from_uniform(u, w):
        # The conditional distribution is w where z + k log z = a + k log a − log w.
        a, k = -np.log(u), theta - 1
        z = k * special.wrightomega((a - np.log(w)) / k + np.log(a / k))
        return u, np.exp(-((z**theta - a**theta) ** (1 / theta)))

    def log_density(u, v):
        a, b = -np.log(u), -np.log(v)
        z = (a**theta + b**theta) ** (1 / theta)
        powers = (theta - 1) * np.log(a * b) + (1 - 2 * theta) * np.log(z)
        return a + b - z + powers + np.log(z + theta - 1)

    return Distribution(from_uniform, log_density)


def ring(radius):
    """A uniform angle, and a radius from a SciPy distribution."""

    def from_uniform(u, v):
        return radius.ppf(u) * np.array([np.cos(2 * np.pi * v), np.sin(2 * np.pi * v)])

    def log_density(x, y):
        return radius.logpdf(np.hypot(x, y)) - np.log(2 * np.pi * np.hypot(x, y))

    return Distribution(from_uniform, log_density)


POSITIVE = ((0, None), (0, None))

DISTRIBUTIONS = {
    "Gaussian": elliptical((170, 75), (9, 13), 0.6),
    "Student t3": elliptical((0, 0), (0.012, 0.02), 0.5, df=3),
    # Mardia's bivariate Pareto distribution, with a tail index of 2.
    "Pareto": conditional(stats.lomax(2), lambda x: stats.lomax(3, scale=1 + x), ends=POSITIVE),
    "exponential": conditional(
        stats.expon(scale=20), lambda x: stats.expon(scale=3 + x / 10), ends=POSITIVE
    ),
    "beta": conditional(
        stats.beta(1, 2.5), lambda x: stats.beta(1.5 + 4 * x, 1.2), ends=((0, 1), (0, 1))
    ),
    "peak on a base": mixture(
        (0.3, elliptical((520, 42), (15, 1.5))), (0.7, elliptical((500, 40), (100, 10), 0.3))
    ),
    "crossing ridges": mixture(
        (0.5, elliptical((10, 0), (2, 30), 0.9)), (0.5, elliptical((10, 0), (2, 30), -0.9))
    ),
    "three modes": mixture(
        (0.35, elliptical((2.0, 54), (0.3, 6), 0.3)),
        (0.5, elliptical((4.3, 80), (0.4, 6), 0.4)),
        (0.15, elliptical((4.0, 52), (0.5, 4), -0.5)),
    ),
    "ring": ring(stats.gamma(25, scale=4)),
    "lognormal ridge": conditional(
        stats.lognorm(0.8, scale=30),
        lambda x: stats.lognorm(0.8 * np.sqrt(1 - 0.9**2), scale=5 * (x / 30) ** 0.9),
        ends=POSITIVE,
    ),
    "Clayton gamma": joined(
        clayton(2), stats.gamma(2, scale=8), stats.gamma(3, scale=0.5), ends=POSITIVE
    ),
    "Gumbel Weibull": joined(
        gumbel(2), stats.weibull_min(2, scale=9), stats.weibull_min(1.5, scale=2), ends=POSITIVE
    ),
}


def _inside(points, box):
    low, high = np.transpose(box)[:, :, None]
    return points[:, ((low <= points) & (points <= high)).all(axis=0)]


def simulated(size, repeats, seed=0):
    """Samples of each distribution, truncated to its box. More repeats add to the same ones."""
    uniform = stats.qmc.Sobol(2, seed=0).random(TEST_POINTS).T + 2.0**-31
    for name, law in DISTRIBUTIONS.items():
        test = law.from_uniform(*uniform)
        quantiles, ends = np.quantile(test, [TAIL, 1 - TAIL], axis=1).T, np.array(law.ends, float)
        box = tuple(map(tuple, np.where(np.isnan(ends), quantiles, ends).tolist()))
        test = _inside(test, box)
        truth = law.log_density(*test).mean() - log_integral(law.log_density, box, test)
        rng, splits = np.random.default_rng([seed, size, zlib.crc32(name.encode())]), []
        for _ in range(repeats):
            train = _inside(law.from_uniform(*rng.random((2, 2 * size))), box)[:, :size]
            splits.append(Split(train, train, test))
        yield Case(name, box, splits, truth)


def stack(name, samples, size, seed=0):
    """Rows of one distribution over (s, i). Each sample is shifted and stretched."""
    rng, law = np.random.default_rng(seed), DISTRIBUTIONS[name]
    points = np.stack([law.from_uniform(*rng.random((2, size))) for _ in range(samples)], axis=1)
    spread = np.ptp(np.quantile(points, [0.16, 0.84], axis=(1, 2)), axis=0)[:, None, None] / 2
    shape = (2, samples, 1)
    x, y = points * rng.lognormal(0, 0.15, shape) + spread * rng.uniform(0, 1.5, shape)
    return xr.Dataset({"x": (("s", "i"), x), "y": (("s", "i"), y)})


def real_tables():
    """Each table's two columns, and their rounding steps."""
    people, hours = xbayes.tutorial.nhanes(), xbayes.tutorial.weather()
    engel, schools, counties, air = (
        getattr(statsmodels_data, name).load_pandas().data
        for name in ("engel", "star98", "cancer", "co2")
    )
    air = air.assign(week=np.arange(len(air)))
    nuclei = sklearn_data.load_breast_cancer(as_frame=True).data
    wines = sklearn_data.load_wine(as_frame=True).data
    return {
        "NHANES adults": (people[people.age >= 18], {"weight": 0.1, "height": 0.1}),
        "NHANES children": (people[people.age < 18], {"weight": 0.1, "height": 0.1}),
        "weather": (hours, {"temperature": 5 / 9, "humidity": 1}),
        "engel": (engel, {"income": 0, "foodexp": 0}),
        "star98": (schools, {"NABOVE": 1, "NBELOW": 1}),
        "county cancer": (counties, {"population": 1, "cancer": 1}),
        "co2": (air, {"week": 1, "co2": 0.1}),
        "breast cancer": (nuclei, {"mean radius": 0.01, "mean area": 0.1}),
        "wine": (wines, {"flavanoids": 0.01, "color_intensity": 0.01}),
    }


def _interval(values, step):
    """A little more than the range, but no further below zero than rounding explains."""
    margin = MARGIN * np.ptp(values) + step / 2
    low = max(values.min() - margin, -step / 2 if values.min() >= 0 else -np.inf)
    return float(low), float(values.max() + margin)


def cross_validation(name, table, steps, seed=0):
    """Folds whose test points are spread over their rounding steps, so a comb earns nothing."""
    rng, points = np.random.default_rng(seed), table[list(steps)].dropna().to_numpy(float).T
    dithered = points + np.c_[list(steps.values())] * rng.uniform(-0.5, 0.5, points.shape)
    folds = rng.permutation(points.shape[1]) % FOLDS
    splits = [
        Split(points[:, folds != k], dithered[:, folds != k], dithered[:, folds == k])
        for k in range(FOLDS if points.shape[1] < LARGE else 2)
    ]
    return Case(name, tuple(map(_interval, points, steps.values())), splits)


def real(seed=0):
    """The folds of each real table."""
    return [cross_validation(name, *table, seed) for name, table in real_tables().items()]
