"""Pooling, regression and PCA by likelihood, on samples that lie in different places."""

import pickle

import numpy as np
import pytest
import xarray as xr
from literal import gaussian_counts, gaussian_logs
from numpy.testing import assert_allclose

import xbayes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ANALYSES = {
    "pool": lambda c: c.bayes.estimate(5, pool="z", full=True).drop_vars("weights"),
    "regress": lambda c: c.bayes.regress("z", seed=0, method="likelihood", knots=5),
    "pca": lambda c: c.bayes.pca("z", 1, method="likelihood", knots=5),
}


def drifting(z, size, seed=0, shift=3.0, turn=0.0, scatter=0.0, bins=20):
    """Gaussians over `z`: the mean of x is shift · z, and the correlation 0.3 + turn · z."""
    rng, z = np.random.default_rng(seed), np.asarray(z, float)
    u, v = rng.normal(size=(2, len(z), size))
    rho, (dx, dy) = 0.3 + turn * z[:, None], rng.normal(0, scatter, (2, len(z), 1))
    x, y = shift * z[:, None] + dx + 0.6 * u, dy + rho * u + np.sqrt(1 - rho**2) * v
    points = xr.Dataset({"x": (("z", "i"), x), "y": (("z", "i"), y)}, {"z": z})
    return xbayes.histogram(points, "x", "y", dim="i", bins=bins, domain=(-6, 6))


def held_out(fit, counts):
    return (fit.bayes.check(counts).log_likelihood.sum() / counts.sum()).item()


def thinned(counts, share):
    train = counts.copy(data=np.random.default_rng(0).binomial(counts.values, share))
    return train, counts.copy(data=counts.values - train.values)


@pytest.fixture(scope="module")
def children(people):
    young = people.query("age < 20")
    counts = xbayes.histogram(young, "weight", "height", by="age", bins=40)
    return counts, young.groupby("age").height.mean().to_numpy()


@pytest.fixture(scope="module")
def stack():
    return drifting(np.linspace(-1, 1, 9), 400)


def test_regression_keeps_the_mean_height_of_each_age(children):
    counts, heights = children
    fit = counts.bayes.regress("bs(age, df=4)", seed=0, method="likelihood")
    predicted = fit.bayes.predict(age=counts.age)
    assert_allclose(predicted.bayes.moments().mean_height, heights, atol=1.5)
    assert_allclose(predicted, fit.fitted, atol=1e-6)
    own = fit.fitted.bayes.perturb(fit.residual)
    assert_allclose(own.bayes.moments().mean_height, heights, atol=0.5)
    assert fit.term_p_value.sel(effect="bs(age, df=4)") == 0.001


def test_no_false_mode_widens_what_the_components_rebuild():
    z = np.linspace(0, 1, 80)[:, None]
    std = 2 + 5 * z
    x = 50 + 130 * np.sqrt(z) + std * np.random.default_rng(1).normal(size=(80, 20))
    counts = xbayes.histogram(xr.Dataset({"x": (("s", "i"), x)}), "x", dim="i", bins=50)
    rebuilt = counts.bayes.pca("s", 4, method="likelihood").bayes.reconstruct()
    assert (rebuilt.bayes.moments().std_x < 2 * std[:, 0]).all()


def test_two_components_keep_the_mean_height_of_each_age(children):
    counts, heights = children
    modes = counts.bayes.pca("age", 2, method="likelihood")
    rebuilt = modes.bayes.reconstruct()
    assert_allclose(rebuilt.bayes.moments().mean_height, heights, atol=1)
    fixed = counts.bayes.declare(reference="lebesgue").bayes.pca("age", 2).components
    assert_allclose(fixed.bayes.inner(fixed.rename(component="other")), np.eye(2), atol=1e-8)
    assert_allclose(np.cov(modes.scores.T), np.diag(modes.explained_variance), atol=1e-6)
    assert_allclose(modes.scores.mean("age"), 0, atol=1e-8)
    assert abs((modes.bayes.project(counts) - modes.scores) / modes.scores.std("age")).max() < 0.02
    shares = counts / counts.sum(["weight", "height"])
    perfect = (counts * np.log(shares.where(shares > 0))).sum() / counts.sum()
    null = held_out(counts.sum("age").bayes.estimate("auto"), counts)
    explained = (held_out(rebuilt, counts) - null) / (perfect - null)
    assert_allclose(modes.explained_deviance, explained, atol=0.01)


@pytest.mark.parametrize("reference", ["uniform", "pooled"])
def test_a_shift_is_the_linear_term_that_it_should_be(stack, reference):
    fit = stack.bayes.declare(reference=reference).bayes.regress("z", method="likelihood")
    # −(x − 3z, y)ᵀ Σ⁻¹ (x − 3z, y) / 2 has the slope 3 / (0.36 · 0.91) in x for each unit of z.
    slope = fit.beta.sel(term="z").bayes.evaluate(x=[-1, 1], y=0).diff("x").item() / 2
    assert_allclose(slope, 3 / (0.36 * 0.91), rtol=0.07)
    assert_allclose(fit.bayes.predict(z=0.4).bayes.moments().mean_x, 1.2, atol=0.04)


def test_many_samples_of_one_observation_are_no_problem():
    counts = drifting(np.linspace(-1, 1, 1500), 1, bins=12)
    fit = counts.bayes.regress("z", permutations=99, seed=0, method="likelihood", knots=4)
    moments = fit.bayes.predict(z=[-0.5, 0.5]).bayes.moments()
    assert_allclose(moments.mean_x, [-1.5, 1.5], atol=0.08)
    assert_allclose(moments.std_x, 0.6, atol=0.05)
    assert fit.term_p_value.sel(effect="z") == 0.01


def test_a_long_column_is_not_blurred_by_its_groups():
    rng = np.random.default_rng(0)
    z, others = (
        rng.uniform(-1, 1, 2000),
        dict(zip("abcde", rng.normal(size=(5, 2000)), strict=True)),
    )
    counts = drifting(z, 20, bins=16).assign_coords({k: ("z", v) for k, v in others.items()})
    fit = counts.bayes.regress(
        "z + a + b + c + d + e", permutations=0, method="likelihood", knots=3
    )
    at = fit.bayes.predict(z=0.5, **dict.fromkeys(others, 0.0))
    assert_allclose(at.bayes.moments()[["mean_x", "std_x"]].to_dataarray(), [1.5, 0.6], atol=0.015)


def test_tests_tell_a_shift_from_a_change_of_dependence():
    def p_values(**effects):
        counts = drifting(np.linspace(-1, 1, 20), 500, scatter=0.2, **effects)
        counts = counts.assign_coords(w=("z", np.random.default_rng(1).normal(size=20)))
        fit = counts.bayes.regress("z + w", seed=0, method="likelihood", knots=4)
        return (
            fit[["term_p_value", "interaction_p_value"]].sel(effect=["z", "w"]).to_dataarray()
            < 0.05
        )

    assert p_values(shift=1.5).values.tolist() == [[True, False], [False, False]]
    assert p_values(shift=0, turn=0.4).values.tolist() == [[True, False], [True, False]]


def test_a_cycle_beside_an_intercept_is_one_term():
    months = np.arange(1, 13)
    counts = drifting(np.cos(months * np.pi / 6), 300, shift=0.7).rename(z="month")
    term = "cc(month, df=4, lower_bound=1, upper_bound=13)"
    fit = counts.assign_coords(month=months).bayes.regress(term, method="likelihood", knots=4)
    assert fit.effect.values.tolist() == ["Intercept", term]
    mean = fit.bayes.predict(month=[3, 6, 12]).bayes.moments().mean_x
    assert_allclose(mean, [0, -0.7, 0.7], atol=0.08)


def test_a_sample_of_weight_zero_shapes_nothing(stack):
    spoiled, weights = stack.copy(), xr.DataArray(np.arange(9) != 4, dims="z")
    spoiled[4] = stack[0].values
    options = {"weights": weights, "method": "likelihood", "knots": 5}
    betas = [c.bayes.regress("z", permutations=0, **options).beta for c in (stack, spoiled)]
    assert_allclose(*betas, atol=1e-8)
    assert_allclose(*(c.bayes.pca("z", 1, **options).center for c in (stack, spoiled)), atol=1e-8)


def test_pooling_helps_small_samples_and_a_formula_helps_more(people):
    counts = xbayes.histogram(
        people.query("20 <= age < 45"), *people.columns[2:], by=["sex", "age"], bins=24
    )
    train, test = thinned(counts, 0.7)
    alone, pooled, modeled = (
        held_out(train.bayes.estimate(6, **options), test)
        for options in ({}, {"pool": True}, {"formula": "sex", "pool": "age"})
    )
    assert alone + 0.08 < pooled < modeled


def test_pooling_does_not_lose_on_samples_that_are_unlike():
    rng = np.random.default_rng(0)
    u, v = rng.normal(size=(2, 4, 10_000))
    x, y = np.array([u[0], 2 * np.sign(u[1]) + u[1] / 2, u[2] / 2 + 3, u[3]]), v
    y[3] = u[3] ** 2 / 2 + v[3] / 2 - 1
    points = xr.Dataset({"x": (("s", "i"), x), "y": (("s", "i"), y)})
    counts = xbayes.histogram(points, *"xy", dim="i", bins=24, domain=(-5, 5), outside="drop")
    train, test = thinned(counts, 0.06)
    alone, pooled = (held_out(train.bayes.estimate(9, pool=pool), test) for pool in (False, True))
    assert pooled > alone - 0.01


def test_pooled_intervals_cover_the_density():
    at = np.linspace(-4.75, 4.75, 20)
    rhos, covered = np.linspace(0.2, 0.7, 16), []
    counts = xr.concat([gaussian_counts(i, 1, 300, rho) for i, rho in enumerate(rhos)], "s")
    draws = counts.bayes.estimate(5, draws=60, seed=0, pool=True)
    bounds = draws.bayes.evaluate(x=at, y=at, kind="density").quantile([0.05, 0.95], "draw")
    for rho, low, high in zip(rhos, *bounds.values, strict=True):
        truth = np.exp(gaussian_logs(at, at, rho, (1.5, 1.5)))
        truth /= truth.sum() * 0.25
        covered.append((((low < truth) & (truth < high)) * truth).sum() / 4)
    assert 0.85 <= np.mean(covered) <= 0.97


def test_pooled_intervals_cover_where_samples_differ_by_little_more_than_their_noise():
    rng, at = np.random.default_rng(0), np.linspace(-4.75, 4.75, 20)
    centers = rng.normal(0, 0.25, (16, 1, 2))
    x, y = np.moveaxis(centers + rng.normal(0, 1.5, (16, 300, 2)), -1, 0)
    points = xr.Dataset({"x": (("s", "i"), x), "y": (("s", "i"), y)})
    counts = xbayes.histogram(points, *"xy", dim="i", bins=20, domain=(-5, 5), outside="drop")
    draws = counts.bayes.estimate(5, draws=60, seed=0, pool=True)
    low, high = draws.bayes.evaluate(x=at, y=at, kind="density").quantile([0.05, 0.95], "draw")
    truth = np.exp([gaussian_logs(at - a, at - b, 0, (1.5, 1.5)) for a, b in centers[:, 0]])
    truth /= truth.sum(axis=(1, 2), keepdims=True) * 0.25
    assert 0.85 <= np.average((low < truth) & (truth < high), weights=truth) <= 0.97


@pytest.mark.parametrize("name", ANALYSES)
def test_results_are_lazy_and_do_not_depend_on_chunks_or_on_other_columns(stack, name, no_compute):
    stack = stack[:6].copy()
    stack[2] = 0
    stack[3] = drifting([-0.25], 2)[0].values
    expected = ANALYSES[name](stack)
    both = xr.concat([stack, 0 * stack], "site")
    with no_compute():
        results = [ANALYSES[name](counts.chunk(z=4)) for counts in (stack, both)]
    xr.testing.assert_allclose(
        pickle.loads(pickle.dumps(results[0])).compute(), expected, atol=1e-5
    )
    columns = results[1].compute()
    xr.testing.assert_allclose(columns.isel(site=0), expected, atol=1e-5)
    each = {"pool": "coefficients", "regress": "fitted", "pca": "scores"}[name]
    assert columns[each].isel(site=1).isnull().all()
    assert expected[each].isnull().any(
        [d for d in expected[each].dims if d != "z"]
    ).values.tolist() == [z == 2 for z in range(6)]


def test_results_survive_an_archive(stack, tmp_path):
    uses = {
        "regress": lambda fit: fit.bayes.predict(z=0.3),
        "pca": lambda fit: fit.bayes.project(stack.transpose("y", "x", "z")),
    }
    for name, use in uses.items():
        fit = ANALYSES[name](stack)
        fit.bayes.save(tmp_path / f"{name}.nc")
        assert_allclose(use(xbayes.open_archive(tmp_path / f"{name}.nc")), use(fit), atol=1e-8)
    assert_allclose(use(fit), fit.scores, atol=0.02 * fit.scores.std().item())


def test_draws_do_not_depend_on_chunks(stack):
    both = xr.concat([stack[:3], stack[3:6].assign_coords(z=stack.z[:3])], "site")
    eager, lazy = (c.bayes.estimate(4, draws=2, seed=0, pool="z") for c in (both, both.chunk(z=2)))
    assert_allclose(lazy, eager, atol=1e-5)


def test_a_warning_names_its_sample_in_a_column(stack):
    both = xr.concat([stack[:2], stack[:2]], xr.DataArray(["a", "b"], dims="site"))
    both[1, 0], both[1, 1] = 0, drifting([0], 2)[0].values
    with pytest.warns(UserWarning, match=r"site='b', z=-0.75 has fewer"):
        both.bayes.estimate(4, pool="z")


def test_long_runs_can_show_progress(stack, capsys):
    stack.bayes.pca("z", 1, method="likelihood", knots=4, progress=True)
    assert "9/9" in capsys.readouterr().err


def test_bad_requests_name_their_remedy(stack):
    many = drifting(np.arange(400) / 400, 2)
    for call, remedy in {
        lambda: many.bayes.regress("C(z)", method="likelihood"): r"400 columns.*fewer columns",
        lambda: many.bayes.estimate(formula="C(z)"): r"400 columns.*fewer columns",
        lambda: stack.bayes.regress("0 + z", method="likelihood"): "leave the intercept in",
        lambda: stack.bayes.regress("z", knots=5, method="least_squares"): "method='likelihood'",
        lambda: stack.bayes.regress("z", method="likelyhood"): "Did you mean 'likelihood'",
        lambda: (stack + 1).bayes.density().bayes.pca("z", 1, method="likelihood"): "on the counts",
        lambda: stack[0].bayes.estimate(pool=True): "nothing to pool",
        lambda: stack.bayes.estimate(pool="age"): "no sample dim 'age'",
        lambda: ANALYSES["pca"](stack).bayes.project(gaussian_counts(0, 1, 9)): "another domain",
    }.items():
        with pytest.raises(ValueError, match=remedy):
            call()


@pytest.mark.parametrize("names", ["x", "xy"])
def test_a_group_that_lies_apart_keeps_its_width(names):
    g = np.append(np.repeat(np.arange(19), 150), [19] * 40)
    x, y = np.random.default_rng(0).normal(size=(2, len(g)))
    fit = xbayes.estimate_observations(
        {"x": x + 12 * (g == 19), "y": y, "g": g}, *names, by="g", pool=True
    )
    assert_allclose(fit[19].bayes.moments().std_x, x[g == 19].std(), rtol=0.2)
    assert fit[19].bayes.cdf(x=6) < 1e-3


def test_pooling_learns_that_two_means_move_together():
    # Only the sum of the two means varies, so their difference is known far better than alone.
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 80, 12)) + rng.normal(size=(80, 1))
    points = xr.Dataset({"x": (("s", "i"), x), "y": (("s", "i"), y)})
    moments = xbayes.estimate_observations(points, *"xy", dim="i", pool=True).bayes.moments()
    assert (moments.mean_x - moments.mean_y).std() < 0.7 * np.sqrt(2 / 12)


def test_the_bar_moves_while_a_prior_is_learned(stack, monkeypatch):
    ticks = []
    monkeypatch.setattr("tqdm.tqdm.update", lambda self, count: ticks.append(count))
    stack.bayes.estimate(4, pool=True, progress=True)
    assert ticks.index(9) > 3
