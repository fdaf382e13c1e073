"""For each of the solver's safeguards, a case that is fitted worse or at more cost without it."""

import numpy as np
import pytest
import shapes
import stacks
import stress
import xarray as xr
from scipy import stats

import xbayes
from xbayes.core.likelihood import (
    basis,
    log_spline,
    newton,
    penalty,
    posterior,
    quadrature,
    search,
    tails,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def hard(number, **options):
    table = stress.table(number)
    return table.counts.bayes.estimate(full=True, **table.options, **options)


def coarse_ridge():
    """The divergence from the truth, of a ridge that is far narrower than the cells."""

    def ridge(x, y):
        return shapes.normal(x, y, (0, 0), (1.5, 1.5), 0.99)

    fits = shapes.binned(shapes.sample(ridge, 2, 20_000, 1), 6).bayes.estimate()
    return shapes.divergence(shapes.truth(ridge), shapes.on_fine_grid(fits)).mean()


def skewed_ridge():
    """The same from 60 rows of a lognormal ridge, by new rows."""
    law = stats.multivariate_normal([0, 0], [[0.5, 0.48], [0.48, 0.5]], seed=0)
    seen, new = law.rvs((8, 60)), law.rvs(500)
    rows = xr.Dataset({name: (("s", "i"), np.exp(seen[..., i])) for i, name in enumerate("xy")})
    fits = xbayes.estimate_observations(rows, *"xy", dim="i", domain=(0, 20), scale="linear")
    points = {name: xr.DataArray(np.exp(new[:, i])) for i, name in enumerate("xy")}
    logs = np.log(fits.bayes.evaluate(points, kind="density"))
    return np.mean(law.logpdf(new) - new.sum(axis=1)) - logs.mean()


def seven_rows():
    """The nats a row that they lie below a perfect fit."""
    return -hard(42).log_likelihood / 7 - np.log(7)


@pytest.mark.parametrize(
    ("loss", "module", "name", "off"),
    [
        (coarse_ridge, newton, "_WORTH_STRETCHING", np.inf),
        (skewed_ridge, basis, "_FOR_LOGARITHM", 0),
        (seven_rows, tails, "_DAMAGE", np.inf),
    ],
)
def test_a_safeguard_saves_a_fifth_of_a_loss(loss, module, name, off, monkeypatch):
    guarded = loss()
    monkeypatch.setattr(module, name, off)
    assert 0 < guarded < 0.8 * loss()


def test_a_free_exponent_of_the_roughness_helps_a_skewed_shape(monkeypatch):
    counts = shapes.binned(shapes.sample(shapes.skewed, 8, 5000, 1))

    def loss():
        fits = shapes.on_fine_grid(counts.bayes.estimate())
        return shapes.divergence(shapes.truth(shapes.skewed), fits).mean()

    free = loss()
    monkeypatch.setattr(penalty, "_EXPONENT_SPREAD", 1e-4)
    assert free < 0.97 * loss()


def test_outliers_in_cells_without_any_mass_still_let_a_fit_converge():
    assert hard(118).converged


@pytest.mark.filterwarnings("error::xbayes.FitWarning")
def test_a_draw_that_fails_is_made_again_and_spares_its_sample(monkeypatch):
    hard(73, draws=12, seed=0)
    monkeypatch.setattr(posterior, "_TRIES", 1)
    with pytest.warns(xbayes.FitWarning, match="spread out"):
        hard(73, draws=12, seed=0)


def plain_counts():
    shapes.binned(shapes.sample(shapes.LOG_DENSITIES["correlated"], 4, 500, 0)).bayes.estimate()


def regression():
    rng = np.random.default_rng(0)
    counts = stacks.simulate(stacks.skewed, np.linspace(0, 1, 20), 200, rng, bins=40)
    counts.bayes.regress("z", method="likelihood", permutations=0)


@pytest.mark.parametrize(
    ("job", "module", "name", "off"),
    [
        (plain_counts, search, "_ALIASED", -1),
        (lambda: hard(192), search, "_CHECKED_STEPS", ()),
        (lambda: hard(141), search, "_STUCK", 1000),
        (lambda: hard(81), search, "_SHARE_OF_MISFIT", 0),
        (regression, quadrature, "_FAIR_CELL", quadrature._FINE_CELL),
    ],
)
def test_a_shortcut_saves_a_third_of_the_points(job, module, name, off, monkeypatch):
    points, exp = [], log_spline.exponential
    monkeypatch.setattr(log_spline, "exponential", lambda a: points.append(a.size) or exp(a))
    job()
    guarded = sum(points)
    monkeypatch.setattr(module, name, off)
    job()
    assert guarded < 2 / 3 * (sum(points) - guarded)
