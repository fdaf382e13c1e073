"""What all questions share: labels, laziness, references, draws, NaN samples and grids."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from known_densities import gaussian
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import jensenshannon, pdist

import xbayes

CALLS = {
    "probability": lambda f, n: f.bayes.probability(weight=([60, 80], None), height=(150, 175)),
    "cdf": lambda f, n: f.bayes.cdf(weight=[60, 80], height=170),
    "quantile": lambda f, n: f.bayes.quantile([0.1, 0.9], "height"),
    "conditional": lambda f, n: f.bayes.conditional(height=[160, 170]).bayes.quantile(0.7),
    "moments": lambda f, n: f.bayes.moments(),
    "level": lambda f, n: f.bayes.level([0.5, 0.9]),
    "sample": lambda f, n: f.bayes.sample(20, seed=0),
    "rebin": lambda f, n: f.bayes.rebin({"weight": [35, 70, 175], "height": 3}),
    "check": lambda f, n: f.bayes.check(n),
    "divergence": lambda f, n: f.bayes.divergence(f.isel(age=0, drop=True)),
    "mixture": lambda f, n: f.bayes.mixture([]),
    "features": lambda f, n: f.bayes.features("hellinger"),
}


def values(result):
    arrays = result.values() if isinstance(result, xr.Dataset) else [result]
    return np.concatenate([np.ravel(array) for array in arrays])


@pytest.fixture(scope="module")
def few(counts):
    return counts.isel(age=[2, 5, 9])


@pytest.fixture(scope="module", params=["grid", "spline"])
def stack(request, few):
    return few if request.param == "grid" else few.bayes.estimate(knots=6)


@pytest.fixture(params=CALLS)
def call(request):
    return CALLS[request.param]


def test_lazy_results_equal_eager_ones(stack, few, call, no_compute):
    with no_compute():
        lazy = call(stack.chunk(age=2), few.chunk(age=1))
    assert lazy.chunks
    xr.testing.assert_allclose(lazy.compute(), call(stack, few), rtol=1e-9)


@pytest.mark.parametrize("reference", ["lebesgue", lambda x: np.exp(-((x / 90) ** 2))])
def test_the_reference_changes_no_answer(stack, few, call, reference):
    other = stack.bayes.declare(reference=reference)
    assert_allclose(values(call(other, few)), values(call(stack, few)), rtol=1e-7, atol=1e-7)


def test_a_nan_sample_gives_nan_and_leaves_the_others(stack, few, call):
    found, whole = call(stack.where(stack.age != 40), few), call(stack, few)
    assert np.isnan(values(found.sel(age=40))).all()
    xr.testing.assert_allclose(found.drop_sel(age=40), whole.drop_sel(age=40), rtol=1e-9)


def test_no_samples_give_no_answers(stack, few):
    for name in set(CALLS) - {"divergence"}:
        assert CALLS[name](stack[:0], few[:0]).sizes["age"] == 0


def test_draws_are_samples(few):
    draws = few[:2].bayes.estimate(knots=5, draws=2, seed=0)
    for name, call in CALLS.items():
        found = call(draws, few[:2])
        assert found.sizes["draw"] == 2
        if name not in ("sample", "check"):
            xr.testing.assert_allclose(found.isel(draw=1), call(draws.isel(draw=1), None))


def test_a_dataset_is_asked_variable_by_variable(stack):
    both = xr.Dataset({"a": stack, "b": stack, "n": stack.age * 2})
    for name in set(CALLS) - {"moments", "sample", "check"}:
        found = CALLS[name](both, None)
        assert list(found) == ["a", "b"]
        assert_allclose(found.b, CALLS[name](stack, None))


def test_bounds_and_points_may_differ_by_sample(stack):
    q = stack.bayes.quantile([0.2, 0.7], "weight")
    low, high = q.isel(quantile=0, drop=True), q.isel(quantile=1, drop=True)
    assert_allclose(stack.bayes.probability(weight=(low[::-1], high.chunk())), 0.5, rtol=1e-6)
    assert_allclose(stack.bayes.cdf(weight=q), [[0.2, 0.7]] * 3, rtol=1e-6)
    each = stack.bayes.conditional(weight=low)
    assert_allclose(each[1], stack[1].bayes.conditional(weight=low[1].item()))
    missing = stack.bayes.probability(weight=(low.where(low.age != 40), None))
    assert_allclose(missing, [0.8, np.nan, 0.8], rtol=1e-6)
    masked = stack.bayes.cdf(weight=np.ma.masked_equal([0, 900], 0))
    assert_allclose(masked, [[np.nan, 1]] * 3)


def test_points_may_be_a_grids_index_or_a_tables_rows(stack, few):
    at_edges = stack.bayes.cdf(height=few.height_upper)
    assert "height_lower" not in at_edges.coords
    assert_allclose(at_edges, stack.bayes.rebin(few).sum("weight").cumsum("height"), atol=1e-6)
    sections = stack.bayes.conditional(height=few.height)
    assert sections.bayes.quantile(0.5).dims == ("age", "height")
    rows = stack.bayes.cdf(pd.DataFrame({"weight": [60, 90], "height": [160, 170]}))
    assert_allclose(rows.isel(point=1), stack.bayes.cdf(weight=90, height=170), rtol=1e-6)


def test_results_carry_labels_and_units(stack):
    q = stack.bayes.quantile([0.1, 0.9], "weight")
    assert (q.name, q.dims, q.units) == ("weight", ("quantile", "age"), "kg")
    assert stack.bayes.level(0.5).probability == 0.5
    assert stack.bayes.level(0.5).units == "kg-1 cm-1"
    assert stack.bayes.moments().covariance.units == "kg cm"
    assert stack.bayes.probability(weight=([60, 80], None)).weight.values.tolist() == [60, 80]
    assert stack.bayes.conditional(height=[160]).height.units == "cm"


@pytest.fixture
def table():
    counts = xr.DataArray([[1, 0, 3], [0, 0, 0], [4, 0, 2]], dims=("x", "y"))
    return counts.bayes.declare(edges={"x": [0, 1, 2, 4], "y": [0, 2, 3, 4]})


@pytest.mark.parametrize("kind", ["counts", "density"])
def test_a_grid_is_flat_within_cells_and_empty_ones_stay_empty(table, kind):
    if kind == "density":
        table = (table / np.outer([1, 1, 2], [2, 1, 1])).bayes.declare(kind="density")
    bayes = table.bayes
    assert_allclose(bayes.probability(x=(0.5, 3), y=(1, None)), (0.25 + 1.5 + 1 + 1) / 10)
    assert bayes.probability(x=(1, 2)) == bayes.probability(x=(5, 6)) == 0
    assert_allclose(bayes.quantile([0, 0.2, 0.4, 0.7, 1], "x"), [0, 0.5, 1, 3, 4])
    found = bayes.moments()
    assert_allclose([found.mean_x, found.mean_y], [2, 2.25])
    assert_allclose(found.std_x**2, 0.4 * (2.25 + 1 / 12) + 0.6 * (1 + 4 / 12))
    assert_allclose(found.covariance, (0.5 + 3 * 1.75 + 4 * 3 + 2 * 10.5) / 10 - 4.5)
    assert_allclose(bayes.level([0.3, 0.31, 0.95]), [0.3, 0.1, 0.05])
    sections = bayes.conditional(x=[0, 1.5, 2, 4, 4.5])
    rows = [[1 / 8, 0, 3 / 4], [np.nan] * 3, [1 / 3, 0, 1 / 3], [1 / 3, 0, 1 / 3], [np.nan] * 3]
    assert_allclose(sections, rows)
    assert_allclose(bayes.rebin({"x": [-1, 3, 9], "y": 1}), [[0.7], [0.3]])
    drawn = bayes.sample(5000, seed=0)
    assert (
        stats.kstest(drawn.x, lambda x: np.interp(x, [0, 1, 2, 4], [0, 0.4, 0.4, 1])).pvalue > 0.01
    )
    assert not ((drawn.y > 2) & (drawn.y < 3)).any()


def test_many_cells_are_integrated_in_slabs_that_add_up():
    cells = gaussian().bayes.rebin(200)
    edges = np.linspace(-12, 12, 201)
    assert_allclose(cells.sum("y"), np.diff(stats.norm.cdf(edges, 0.3)), atol=1e-8)


def test_a_value_on_an_edge_belongs_to_the_cell_that_counted_it():
    edges = np.linspace(0.1, 3.1, 31)
    counts = xbayes.histogram({"x": edges, "y": edges}, "x", "y", bins={"x": edges, "y": edges})
    assert_allclose(counts.bayes.conditional(x=edges[:-1]).bayes.quantile(0), edges[:-1])


def test_cells_that_leave_mass_out_warn_and_still_sum_to_one(table):
    with pytest.warns(UserWarning, match="outside the new cells"):
        assert_allclose(table.bayes.rebin({"x": [0, 1, 3], "y": 1}), [[4 / 7], [3 / 7]])


def test_divergences_of_grids_are_scipys(few):
    f, g = (few[i].values.ravel() / few[i].values.sum() for i in (0, 1))
    bayes = few[0].bayes
    assert_allclose(bayes.divergence(few[1].T), np.sqrt(1 - np.sqrt(f * g).sum()))
    assert_allclose(bayes.divergence(few[1], "total_variation"), np.abs(f - g).sum() / 2)
    assert_allclose(bayes.divergence(few[1], "jensen_shannon"), jensenshannon(f, g) ** 2)
    assert bayes.divergence(few[1], "kullback_leibler") == np.inf
    assert_allclose(
        bayes.divergence(few[0] + few[1], "kullback_leibler"),
        stats.entropy(f, (few[0] + few[1]).values.ravel()),
    )


def test_tables_of_labels_are_matched_by_label():
    f = xr.DataArray([1, 3, 4], {"color": ["red", "green", "blue"]})
    assert f.bayes.divergence(f[::-1]) == 0
    assert_allclose(f.bayes.check(2 * f[::-1]).expected, 2 * f)
    with pytest.raises(ValueError, match="has labels"):
        f.bayes.quantile(0.5)


def test_distances_between_features_are_those_between_densities(stack):
    others = stack.rename(age="other")
    upper = np.triu_indices(3, 1)
    assert_allclose(pdist(stack.bayes.features()), stack.bayes.distance(others).values[upper])
    hellinger = stack.bayes.divergence(others).values[upper]
    assert_allclose(pdist(stack.bayes.features("hellinger")), hellinger, atol=1e-6)


def test_features_too_coarse_for_a_peak_warn_and_the_remedy_works():
    both = xr.concat([gaussian((x, 0), (0.1, 0.1), 0) for x in (0, 0.1)], "case")
    with pytest.warns(UserWarning, match="points=200"):
        both.bayes.features("hellinger")
    found = pdist(both.bayes.features("hellinger", points=400))
    assert_allclose(found, np.sqrt(1 - np.exp(-1 / 8)), atol=1e-5)


def test_a_mixture_weighted_by_size_is_the_pooled_histogram(few):
    sizes = few.sum(["weight", "height"])
    pooled = few.bayes.mixture("age", weights=sizes).bayes.rebin(few)
    assert_allclose(pooled, few.sum("age") / few.sum(), atol=1e-15)
    gaps = few.where(few.age != 40).expand_dims(copy=2, axis=1).chunk(age=1)
    mixed = gaps.bayes.mixture("age", few.age * 0 + [1, 2, 3]).isel(copy=0).bayes.rebin(few)
    assert_allclose(mixed, (few[0] / sizes[0] + 3 * few[2] / sizes[2]) / 4, atol=1e-15)


def test_a_mixture_of_splines_keeps_their_tails_and_their_peaks():
    both = xr.concat([gaussian(), gaussian(std=(0.01, 0.01))], "case")
    edge = 3.6  # Of a cell of the default grid.
    found = both.bayes.mixture().bayes.probability(x=(edge, None))
    assert_allclose(found, stats.norm.sf(edge, 0.3) / 2, rtol=1e-6)


@pytest.mark.parametrize("size", [30, 1000, 10**6])
def test_residuals_of_the_true_density_are_standard_normal(size):
    truth = gaussian()
    edges = np.r_[-12, np.linspace(-5, 5, 29), 12]
    rng = np.random.default_rng(0)
    x, y = rng.multivariate_normal([0.3, -0.5], [[1, 0.84], [0.84, 1.96]], size).T
    counts = xbayes.histogram({"x": x, "y": y}, "x", "y", bins={"x": edges, "y": edges})
    checked = truth.bayes.check(counts)
    assert stats.kstest(checked.residual.values.ravel(), "norm").pvalue > 0.01
    assert_allclose(checked.expected.sum("y"), size * np.diff(stats.norm.cdf(edges, 0.3)), 1e-5)
    shares = checked.expected / size
    assert_allclose(checked.log_likelihood, (counts * np.log(shares)).sum())
    assert_allclose(checked.total_variation, abs(shares - counts / size).sum() / 2)


def test_a_count_where_the_density_underflows_has_a_finite_likelihood_and_residual():
    truth = gaussian((0, 0), (0.2, 1), 0)
    counts = xbayes.histogram(
        {"x": [0, 11], "y": [0, 0]}, "x", "y", bins={"x": [-12, 10, 12], "y": [-12, 12]}
    )
    checked = truth.bayes.check(counts.T)
    assert_allclose(checked.log_likelihood, stats.norm.logsf(50), rtol=1e-8)
    assert 49 < checked.residual[1] < 51
    assert checked.residual[0] < -5


def test_shares_are_checked_with_their_sample_size(stack, few):
    sizes = few.sum(["weight", "height"])
    with pytest.raises(ValueError, match="sample_size="):
        stack.bayes.check(few / sizes)
    found = stack.bayes.check(few / sizes, sample_size=sizes)
    assert_allclose(values(found), values(stack.bayes.check(few)), atol=1e-9)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda f: f.probability(wieght=(1, 2)), "Did you mean 'weight'"),
        (lambda f: f.probability(weight=80), r"Give \(low, high\)"),
        (lambda f: f.probability(weight=(80, 60)), "above its upper bound"),
        (lambda f: f.probability(weight=("80", None)), "Give numbers"),
        (lambda f: f.cdf(), "needs points"),
        (lambda f: f.quantile(0.5), "Name one"),
        (lambda f: f.quantile(50, "weight"), "from 0 to 1"),
        (lambda f: f.quantile(np.nan, "weight"), "from 0 to 1"),
        (lambda f: f.level(1), "between 0 and 1"),
        (lambda f: f.conditional(weight=1, height=2), "one of"),
        (lambda f: f.sample(1.5), "whole number"),
        (lambda f: f.rebin([3, 2]), "do not increase"),
        (lambda f: f.rebin([0, np.inf]), "not finite"),
        (lambda f: f.rebin(10**5), "Use fewer"),
        (lambda f: f.divergence(f.rebin(3)), "rebin"),
        (lambda f: f.divergence(f.marginal("weight", "geometric")), "is of 'weight'"),
        (lambda f: f.divergence(f.rebin(3), "kl"), "Choose from"),
        (lambda f: f.check(f.density()), "sample_size="),
        (lambda f: f.mixture(weights=[1, -1, 1]), "negative"),
        (lambda f: f.features("euclid"), "Choose from"),
    ],
)
def test_bad_arguments_name_their_remedy(stack, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(stack.bayes)
