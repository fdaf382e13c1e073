"""Inputs that are hard for the solver, with bounds on the error and on the work."""

import numpy as np
import pytest
import shapes
import stress
import xarray as xr
from scipy import stats

import xbayes
from xbayes.core.likelihood import goodness_of_fit, objective
from xbayes.core.likelihood.samples import CellCounts
from xbayes.core.space.axis import Axis

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def factorizations(monkeypatch):
    """The size of each matrix that a single fit factors: one for each round."""
    sizes, invert = [], objective.inverse_cholesky
    monkeypatch.setattr(
        objective, "inverse_cholesky", lambda m: sizes.append(m.shape[1]) or invert(m)
    )
    return sizes


def hard(number, **options):
    table = stress.table(number)
    return table.counts.bayes.estimate(full=True, **table.options, **options)


def test_a_ridge_that_is_far_narrower_than_the_cells_is_found():
    def ridge(x, y):
        return shapes.normal(x, y, (0, 0), (1.5, 1.5), 0.99)

    fits = shapes.binned(shapes.sample(ridge, 2, 20_000, 1), 6).bayes.estimate()
    assert shapes.divergence(shapes.truth(ridge), shapes.on_fine_grid(fits)).mean() < 0.01


def test_sixty_rows_of_a_lognormal_ridge_lose_little_on_new_rows():
    law = stats.multivariate_normal([0, 0], [[0.5, 0.48], [0.48, 0.5]], seed=0)
    seen, new = law.rvs((8, 60)), law.rvs(500)
    rows = xr.Dataset({name: (("s", "i"), np.exp(seen[..., i])) for i, name in enumerate("xy")})
    fits = xbayes.estimate_observations(rows, *"xy", dim="i", domain=(0, 20), scale="linear")
    found = fits.bayes.log_density(dict(zip("xy", np.exp(new.T), strict=True))).mean()
    assert np.mean(law.logpdf(new) - new.sum(axis=1)) - found < 0.2


def test_a_skewed_shape_in_5000_counts_is_within_half_a_hundredth_of_a_nat():
    fits = shapes.binned(shapes.sample(shapes.skewed, 8, 5000, 1)).bayes.estimate()
    assert shapes.divergence(shapes.truth(shapes.skewed), shapes.on_fine_grid(fits)).mean() < 0.005


def test_lowering_a_tail_spares_seven_rows():
    assert -hard(42, knots=10).log_likelihood / 7 - np.log(7) < 2.3


@pytest.mark.parametrize(("number", "most"), [(81, 100), (118, 100), (141, 300), (192, 100)])
def test_awkward_tables_converge_in_few_rounds(number, most, factorizations):
    assert hard(number).converged
    assert len(factorizations) < most


@pytest.mark.parametrize("number", [123, 573])
def test_a_comb_of_many_counts_keeps_its_mean(number):
    counts = stress.table(number).counts
    seen = counts.bayes.moments()
    assert abs(hard(number).coefficients.bayes.moments().mean_x - seen.mean_x) < 0.1 * seen.std_x


@pytest.mark.filterwarnings("error::xbayes.FitWarning")
def test_draws_of_an_awkward_table_do_not_fail_it():
    assert hard(73, draws=12, seed=0).converged


def test_ordinary_rows_take_a_dozen_small_rounds(factorizations):
    a, b = np.random.default_rng(0).normal(size=(2, 2000))
    xbayes.estimate_observations({"x": a, "y": a + b}, "x", "y")
    assert len(factorizations) <= 12
    assert max(factorizations) < 100


def test_a_thin_bent_ridge_takes_few_rounds_and_is_followed(factorizations):
    a, b = np.random.default_rng(0).normal(size=(2, 2, 10_000))
    seen, new = ({"x": u, "y": np.tanh(2 * u) + 0.08 * v} for u, v in zip(a, b, strict=True))
    fit = xbayes.estimate_observations(
        seen, "x", "y", scale="linear", domain={"x": (-5, 5), "y": (-1.6, 1.6)}
    )
    truth = stats.norm.logpdf([a[1], b[1]]).sum(axis=0).mean() - np.log(0.08)
    assert truth - fit.bayes.log_density(new).mean() < 0.03
    assert len(factorizations) < 40


@pytest.mark.parametrize("seed", [0, 2])
def test_a_heap_in_one_marginal_calls_for_no_rough_interaction(seed, factorizations):
    xbayes.estimate_observations(stress.gauges(seed), "t", "rain", dim="day", atoms={"rain": 0})
    assert max(factorizations) < 200


@pytest.mark.parametrize("count", [2, 3])
def test_a_fit_with_the_right_marginals_and_the_wrong_correlation_is_missed(count):
    cells = tuple(Axis(name, np.linspace(-4, 4, 17)) for name in "xyz"[:count])
    splines = tuple(axis.with_breaks(np.linspace(-4, 4, 9), 3) for axis in cells)
    rows = np.random.default_rng(0).normal(size=(5000, count))
    rows[:, -1] = 0.6 * rows[:, 0] + 0.8 * rows[:, -1]
    shuffled = np.c_[rows[:, :-1], rows[::-1, -1]]
    seen, fit = (
        CellCounts(
            cells, splines, np.histogramdd(each, [a.breaks for a in cells])[0].reshape(1, -1)
        )
        for each in (rows, shuffled)
    )
    assert (
        f"correlation of 'x' and {cells[-1].name!r} is 0.5"
        in goodness_of_fit.find_misses(seen, fit)[0]
    )
    assert not goodness_of_fit.find_misses(seen, seen)
