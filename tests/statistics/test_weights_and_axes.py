"""Sample weights, and scales, periods and atoms, in the algebra, regression and PCA."""

import numpy as np
import pytest
import xarray as xr
from literal import grid
from numpy.testing import assert_allclose

REPEATS = np.array([0, 1, 2, 3, 1, 1, 0, 2, 5, 1, 1, 1, 4])


def test_whole_weights_repeat_samples(spline, no_compute):
    gappy = spline.where(spline.age != 30)
    repeated = gappy.isel(age=np.repeat(np.arange(13), REPEATS))
    weights = xr.DataArray(REPEATS / 100, {"age": spline.age.values})[::-1]
    for method in ("mean", "var"):
        with no_compute():
            lazy = getattr(gappy.bayes, method)("age", weights=weights.chunk(4))
        for result in (lazy, getattr(gappy.bayes, method)("age", weights=weights)):
            assert_allclose(result, getattr(repeated.bayes, method)("age"), atol=1e-12)


def test_weights_broadcast_and_no_weight_gives_nan(spline):
    both = spline.expand_dims(k=2)
    result = both.bayes.mean("age", weights=xr.DataArray([3, 0], dims="k"))
    assert_allclose(result[0], spline.mean("age"), atol=1e-12)
    assert result[1].isnull().all()
    assert spline.bayes.var(ddof=1, weights=0.1 * (spline.age == 30)).isnull()


@pytest.mark.parametrize("method", ["mean", "var", "pca"])
@pytest.mark.parametrize("bad", [-1, np.nan, np.inf])
def test_a_bad_weight_is_named(spline, method, bad):
    with pytest.raises(ValueError, match=r"age=30.* weight"):
        getattr(spline.bayes, method)(weights=xr.where(spline.age == 30, bad, 1))


def test_the_history_has_power_and_mean(counts):
    history = counts.bayes.power(2).bayes.mean("age", weights="age").attrs["xbayes_history"]
    assert history.endswith("power(a=2)\nmean(dim=('age',), weights='age')")


TABLES = np.random.default_rng(0).integers(1, 50, (9, 8, 6))
EDGES = np.linspace(0, 2, 9), np.linspace(0, 360, 7)
SUMMARIES = {
    "var": lambda c: c.bayes.var(),
    "distance": lambda c: c.bayes.distance(c.bayes.mean().bayes.power(2)),
    "beta": lambda c: c.bayes.regress("s", seed=0).beta,
    "p": lambda c: c.bayes.regress("s", seed=0)[
        ["term_p_value", "interaction_p_value"]
    ].to_dataarray(),
    "scores": lambda c: c.bayes.pca("s", 2).bayes.project(c),
}


@pytest.mark.parametrize("summary", SUMMARIES.values(), ids=SUMMARIES)
@pytest.mark.parametrize("smooth", [False, True])
def test_a_log_scale_gives_the_results_of_the_logarithms(summary, smooth):
    logged = grid(TABLES, *EDGES, kind="counts")
    scaled = grid(TABLES, np.exp(EDGES[0]), EDGES[1], kind="counts", scale={"x": "log"})
    stacks = (each.assign_coords(s=np.arange(9)) for each in (logged, scaled))
    stacks = (each.bayes.smooth(knots=3, alpha=0.9) if smooth else each for each in stacks)
    assert_allclose(*map(summary, stacks), atol=1e-9)


@pytest.mark.parametrize("smooth", [False, True])
def test_models_keep_periods_and_atoms(smooth):
    options = {"period": {"y": 360}, "atoms": {"x": -1}}
    counts = grid(TABLES, EDGES[0][1:], EDGES[1], kind="counts", **options)
    stack = counts.bayes.smooth(knots=4, alpha=0.9) if smooth else counts
    stack = stack.assign_coords(s=np.arange(9))
    predicted = stack.bayes.regress("C(s)", method="least_squares").bayes.predict(s=np.arange(9))
    for rebuilt in (predicted, stack.bayes.pca(method="least_squares").bayes.reconstruct()):
        assert_allclose(rebuilt.bayes.density(), stack.bayes.density(), rtol=1e-8)
    # The atom weighs as much as the interval's seven cells.
    logs, shares = np.log(TABLES / np.r_[7, [1] * 7][:, None]), np.r_[7, [1] * 7][:, None] / 84
    logs -= (logs * shares).sum(axis=(1, 2), keepdims=True)
    assert_allclose(counts.bayes.var(), (logs.var(axis=0) * shares).sum())


def test_operands_with_other_axis_options_are_refused():
    plain = grid(TABLES, *EDGES, kind="counts")
    for option, value in {"period": {"y": 360}, "scale": {"x": "sqrt"}}.items():
        with pytest.raises(ValueError, match=f"same {option}="):
            plain.bayes.distance(plain.bayes.declare(**{option: value}))
