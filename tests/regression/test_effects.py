"""The tests of whole terms: their arithmetic, their level and their power."""

import itertools

import numpy as np
import pytest
import xarray as xr
from literal import centers_of, grid, random_spline
from numpy.testing import assert_allclose
from scipy.linalg import orth

from xbayes.core.regression.sign_flips import EffectTest
from xbayes.core.statistics.copula import copula_moments
from xbayes.labeled.stack.parsing import parse_stack

pytestmark = pytest.mark.filterwarnings("ignore:.*least squares")


def effect_p_values(responses, matrix, effects, *, weights=None, flips, seed):
    test = EffectTest(
        matrix, effects, np.ones(len(matrix)) if weights is None else weights, flips, seed
    )
    return test.p_values(test.sums(responses, np.arange(len(matrix))))[0]


def every_flip(responses, nuisance, columns):
    """The exact p-value, from one regression for each of the 2ⁿ flips."""
    residual = np.eye(len(responses)) - nuisance @ np.linalg.pinv(nuisance)
    explained = [
        ((orth(residual @ np.diag(signs) @ residual @ columns).T @ responses) ** 2).sum()
        for signs in itertools.product([1, -1], repeat=len(responses))
    ]
    return np.mean(np.array(explained) >= explained[0] * (1 - 1e-9))


def test_the_p_value_is_that_of_all_flips_with_weights_gaps_and_redundant_columns():
    rng = np.random.default_rng(1)
    (z, a), weights = rng.normal(size=(2, 12)), rng.uniform(0.2, 5, 12)
    responses = rng.normal(size=(12, 3)) + np.outer(z, [3, 0, 1]) + 0.6 * a[:, None]
    responses[0, 1], weights[1] = np.nan, 0
    matrix = np.column_stack([z**0, z, 2 * z, a, a**2, a + a**2])
    effects = ["1", "z", "2z", "a", "a", "a"]
    found = effect_p_values(responses, matrix, effects, weights=weights, flips=20000, seed=0)
    y, x = (np.sqrt(weights)[2:, None] * each[2:] for each in (responses, matrix))
    assert_allclose(found[3], every_flip(y, x[:, :2], x[:, 3:5]), atol=0.008)
    assert np.isnan(found[1:3]).all()


def test_a_terms_p_value_is_that_of_all_flips_in_the_bayes_norm():
    rng = np.random.default_rng(0)
    z, a = rng.normal(size=(2, 10))
    splines = random_spline(0, (10,), reference="lebesgue").assign_coords(z=("s", z), a=("s", a))
    values, vectors = np.linalg.eigh(splines.bayes.inner(splines.rename(s="t")).values)
    expected = every_flip(vectors * np.sqrt(values), np.c_[z**0, z], np.c_[a, a**2])
    fit = splines.bayes.regress("z + poly(a, 2)", permutations=9999, seed=0)
    assert fit.effect.values.tolist() == ["Intercept", "z", "poly(a, 2)"]
    assert_allclose(fit.term_p_value.sel(effect="poly(a, 2)"), expected, atol=0.015)


def test_the_level_holds_where_the_variance_follows_the_covariate():
    rng, found = np.random.default_rng(0), []
    for seed in range(2000):
        z, own = rng.normal(size=(2, 20))
        a = z + own
        responses = rng.normal(size=(20, 10)) * (1 + abs(a))[:, None] + 3 * z[:, None]
        found.append(effect_p_values(responses, np.c_[z**0, z, a], "1za", flips=99, seed=seed)[2])
    assert 0.025 < np.mean(np.array(found) <= 0.05) <= 0.075


def bent_ridges(stacks, shift=0.0, tilt=0.0, slope=0.0):
    """Stacks of 20 densities that vary at random, and with a nuisance z that correlates with a."""
    rng, edges = np.random.default_rng(0), np.linspace(-7, 7, 21)
    z, own = rng.normal(size=(2, 20, 1, 1))
    a, noise = 0.7 * (z + own), 0.1 * rng.normal(size=(3, stacks, 20, 1, 1))
    x = centers_of(edges)[:, None] - shift * a - noise[0]
    y = centers_of(edges) - shift * a - noise[1]
    ridge = (0.4 + slope * a + 0.1 * z + noise[2]) * x + 0.2 * x**2
    logs = tilt * a * x - x**2 / 2 - (y - ridge) ** 2 / 2
    densities = grid(logs, edges, edges, kind="clr")
    return densities.assign_coords(a=("t", a.ravel()), z=("t", z.ravel()))


@pytest.mark.parametrize(
    ("effects", "term_changes", "dependence_changes"),
    [
        ({}, False, False),
        ({"shift": 0.5}, True, False),
        ({"tilt": 0.7}, True, False),
        ({"slope": 0.3}, True, True),
    ],
)
def test_only_a_change_of_dependence_counts_as_one(effects, term_changes, dependence_changes):
    densities = bent_ridges(120, **effects).bayes.declare(reference="pooled")
    fit = densities.bayes.regress("z + a", permutations=99, seed=0).sel(effect="a")
    for p, changes in (
        (fit.term_p_value, term_changes),
        (fit.interaction_p_value, dependence_changes),
    ):
        rejected = (p <= 0.05).mean()
        assert p.notnull().all()
        assert rejected >= 0.8 if changes else rejected <= 0.075


def test_turning_a_direction_changes_no_moment_of_the_copula_but_coupling_does():
    edges, turns = (np.linspace(0, 6, 13), np.linspace(0, 360, 73)), np.linspace(0, 6, 20)
    speed, angle = centers_of(edges[0])[:, None] - 3, np.radians(centers_of(edges[1]))

    def winds(coupling):
        wave = (1 + coupling[:, None, None] * speed) * np.cos(angle - turns[:, None, None])
        return grid(np.exp(wave - speed**2 / 2), *edges, period={"y": 360})

    stack = parse_stack(winds(np.full(20, 0.5)))
    moments = copula_moments(stack.reader.masses(stack.variable.values), stack.space.axes)
    assert np.ptp(moments, axis=0).max() < 0.002 * abs(moments).max()
    coupled = winds(0.2 + turns / 10).assign_coords(s=turns)
    assert coupled.bayes.regress("s", seed=0).interaction_p_value.sel(effect="s") < 0.01


def test_a_cycle_beside_an_intercept_is_one_effect():
    month, cycle = np.arange(36) % 12 + 1, "cc(month, df=4, lower_bound=1, upper_bound=13)"
    logs = np.random.default_rng(0).normal(0, 0.1, (36, 3)) + np.outer(
        np.cos(month / 2), [1, 0, -1]
    )
    densities = grid(logs, range(4), kind="clr").assign_coords(month=("s", month))
    fit = densities.bayes.regress(cycle, seed=0)
    assert fit.term_p_value.sel(effect=cycle) == 0.001
    assert fit.interaction_p_value.isnull().all()
    assert_allclose(fit.fitted, densities.bayes.regress(f"0 + {cycle}").fitted, atol=1e-12)
    assert_allclose(*fit.bayes.predict(month=[1, 13]), atol=1e-12)


def test_rounding_is_no_effect_and_without_residuals_there_is_no_test(spline):
    same = spline.copy(data=np.tile(spline[3], (13, 1, 1))).bayes.regress("age", seed=0)
    assert same.term_p_value[1] == same.interaction_p_value[1] == 1
    independent = spline.bayes.decompose().independent.bayes.regress("age", seed=0)
    assert independent.interaction_p_value[1] == 1
    for fit in (spline.bayes.regress("C(age)"), spline.bayes.regress("age", permutations=0)):
        assert fit.term_p_value.isnull().all()
        assert fit.interaction_p_value.isnull().all()


@pytest.mark.parametrize("kind", ["counts", "clr"])
def test_a_marginal_is_no_dependence_with_empty_cells_or_without_any_noise(kind):
    logs = (
        bent_ridges(1)[0, :1].values
        + np.linspace(-1, 1, 20)[:, None, None] * np.arange(20)[:, None]
    )
    p = np.exp(logs - logs.max(axis=(1, 2), keepdims=True)).reshape(20, -1)
    tables = np.random.default_rng(0).multinomial(1000, p / p.sum(axis=1)[:, None], (200, 20))
    values = tables.reshape(200, 20, 20, 20) if kind == "counts" else logs[None]
    stack = grid(values, range(21), range(21), kind=kind).assign_coords(t=np.arange(20))
    fit = stack.bayes.regress("t", permutations=199, seed=0).sel(effect="t")
    assert (fit.interaction_p_value <= 0.05).mean() <= 0.075
    assert (fit.term_p_value <= 0.05).all()


def test_a_covariate_named_effect_keeps_its_name(spline):
    fit = spline.rename(age="effect").bayes.regress("effect", seed=0)
    assert fit.term_p_value.dims == ("formula_effect",)
    xr.testing.assert_equal(fit.effect.variable, spline.rename(age="effect").effect.variable)
