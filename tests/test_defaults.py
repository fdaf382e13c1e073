"""The first calls that a newcomer types, without options, against the raw data."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import xbayes
from xbayes import DataWarning, FitWarning, estimate_observations, histogram

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DECILES = np.arange(1, 10) / 10


def normal(rho, size, seed=0):
    x, y = np.random.default_rng(seed).multivariate_normal([0, 0], [[1, rho], [rho, 1]], size).T
    return pd.DataFrame({"x": x, "y": y})


def growth():
    rng = np.random.default_rng(0)
    height = 50 + 130 * rng.random(5000) ** 1.3
    return pd.DataFrame({"x": height, "y": 1.5e-3 * height**2 * rng.lognormal(0, 0.12, 5000)})


TABLES = {
    "people": lambda: xbayes.tutorial.nhanes()[["weight", "height"]],
    "metals": lambda: np.exp(1.1 * normal(0.95, 3000)),
    "growth": growth,
}


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
@pytest.mark.parametrize("from_rows", [False, True])
def test_smoothing_keeps_quantiles_spreads_and_the_rank_correlation(table, from_rows):
    rows = table()
    if from_rows:
        fit = xbayes.smooth_observations(rows, *rows).bayes
    else:
        fit = histogram(rows, *rows).bayes.smooth().bayes
    for name, values in rows.items():
        shares = [(values <= each).mean() for each in fit.quantile(DECILES, name).values]
        assert_allclose(shares, DECILES, atol=0.05)
        assert_allclose(fit.moments()[f"std_{name}"], values.std(), rtol=0.15)
    assert_allclose(fit.dependence().spearman, rows.corr("spearman").iloc[0, 1], atol=0.07)


def test_smoothing_keeps_a_life_tables_first_year():
    age = np.arange(101) + 0.5
    hazard = 0.045 * (age < 1) + 0.004 * np.exp(-age / 2) + 5e-4 + 2e-5 * np.exp(0.1 * age)
    deaths = xr.DataArray(-np.diff(np.exp(-np.r_[0, hazard.cumsum()])), {"age": age})
    deaths = deaths.bayes.declare(kind="density")
    assert_allclose(deaths.bayes.smooth().bayes.probability(age=(0, 1)), deaths[0], rtol=0.1)
    with pytest.warns(FitWarning, match="missed by its least-squares spline"):
        deaths.bayes.smooth(method="least_squares")


@pytest.mark.parametrize("has_zeros", [False, True])
def test_smoothing_misplaces_little_of_a_fine_grid(has_zeros):
    x, y = (xr.DataArray(v := np.linspace(0.1, 11.9, 60), {name: v}) for name in "xy")
    grid = x * np.exp(-x) * np.exp(-((np.log(y) - 0.7 - 0.5 * np.log(x + 1)) ** 2) / 0.05) / y
    grid = (grid.round(6) if has_zeros else grid).bayes.declare(kind="density")
    shares = grid.bayes.smooth().bayes.rebin(grid)
    assert abs(shares - grid / grid.sum()).sum() / 2 < 0.02


def test_the_papers_gaussian_keeps_its_numbers():
    found = xbayes.tutorial.gaussian().bayes.smooth().bayes.decompose()
    assert_allclose([found.deviance, found.relative_deviance], [5.669, 0.511], atol=1e-3)


@pytest.mark.parametrize("kind", ["counts", "density"])
def test_smoothing_is_lazy_and_its_results_join(counts, kind, no_compute):
    stack = counts[:4] if kind == "counts" else (counts[:4] + 9.5).bayes.declare(kind="density")
    with no_compute():
        lazy = stack.chunk(age=2).bayes.smooth()
    assert_allclose(lazy, stack.bayes.smooth(), atol=1e-6)
    parts = [each.bayes.smooth() for each in (stack[:2], stack[2:])]
    joined = xr.concat(parts, "age", coords="different", compat="equals", join="exact")
    assert joined.bayes.divergence(lazy).max() < 0.02


def test_floats_from_numpy_and_sums_of_weights_keep_their_dependence():
    rows = normal(0.7, 3000)
    values, x, y = np.histogram2d(rows.x, rows.y, 20)
    floats = xr.DataArray(values, dims=("x", "y")).bayes.declare(edges={"x": x, "y": y})
    weights = np.random.default_rng(0).lognormal(0, 0.5, 3000)
    for stack in floats, histogram(rows, "x", "y", weights=weights):
        assert_allclose(stack.bayes.smooth().bayes.deviance().deviance, 1.24, rtol=0.2)


def test_an_option_of_least_squares_asks_for_it(counts):
    with pytest.warns(FitWarning, match="missed by its least-squares spline"):
        asked = counts.bayes.smooth(alpha="gcv")
    assert asked.attrs["xbayes_reference"] == "uniform uniform"
    with pytest.raises(ValueError, match="'alpha' belongs to least squares"):
        counts.bayes.smooth(alpha=0.5, method="likelihood")


@pytest.mark.parametrize("call", ["clr", "decompose", "deviance"])
def test_the_geometry_of_sparse_counts_names_smooth(call):
    with pytest.warns(DataWarning, match=r"over 5%.*smooth\(\)"):
        getattr(histogram(normal(0.9, 200), "x", "y").bayes, call)()
    getattr(histogram(normal(0.2, 20_000), "x", "y").bayes, call)()


def test_default_cells_are_equal_unless_that_hides_the_bulk():
    rows = normal(0, 3000).assign(skewed=lambda each: np.exp(1.5 * each.x))
    assert_allclose(histogram(rows, "x").x_lower, np.histogram_bin_edges(rows.x, "sturges")[:-1])
    spread, equal = (histogram(rows, "skewed", bins=bins) for bins in (None, "sturges"))
    assert spread.size == equal.size
    assert spread.sum() == 3000
    assert spread.max() < 0.5 * 3000 < 0.9 * 3000 < equal.max()


@pytest.fixture(scope="module")
def children():
    return xbayes.tutorial.nhanes().query("age < 20")


@pytest.mark.parametrize("call", [histogram, estimate_observations])
def test_regress_and_pca_keep_each_ages_mean_height(children, call):
    stack = call(children, "weight", "height", by="age")
    modes = stack.bayes.pca(n_components=2)
    for model in (
        stack.bayes.regress("bs(age, df=4)", permutations=0).fitted,
        modes.bayes.reconstruct(),
    ):
        means = model.bayes.moments().mean_height
        assert_allclose(means, children.groupby("age").height.mean(), atol=2)
        assert model.attrs["xbayes_reference"] == "data data"
    assert_allclose(modes.bayes.project(stack), modes.scores, atol=0.05 * modes.scores.std().item())


def test_groups_that_differ_in_size_alone_show_no_trend():
    sizes, p_values = np.linspace(80, 600, 16).astype(int), []
    for seed in range(4):
        rows = normal(0.6, sizes.sum(), seed).assign(age=np.arange(16).repeat(sizes))
        parts = xbayes.smooth_observations(rows, "x", "y", by="age").bayes.decompose()
        p_values.append(parts.interaction.bayes.regress("age", seed=0).p_value.sel(term="age"))
    assert np.median(p_values) > 0.1


@pytest.mark.parametrize("call", [histogram, estimate_observations])
@pytest.mark.parametrize("lazy", [False, True])
def test_heaps_at_the_ends_become_atoms_and_far_ones_are_left_out(call, lazy):
    rng = np.random.default_rng(0)
    cover = (50 + 45 * rng.normal(size=3000)).clip(0, 100)
    data = xr.Dataset({"cover": ("row", np.r_[cover, [-9999] * 6000])})
    with pytest.warns(DataWarning, match="-9999 in 67% .* left out") as caught:
        found = call(data.chunk(2000) if lazy else data, "cover").compute()
    assert len(caught) == 1
    shares = [found.bayes.probability(cover=(end, end)) for end in (0, 100)]
    assert_allclose(shares, [np.mean(cover == 0), np.mean(cover == 100)], atol=0.002)


def test_a_heap_is_no_atom_on_request():
    rain = stats.gamma(0.7, 0, 8).rvs(2000, 0) * (np.arange(2000) % 3 == 0)
    for found in histogram({"x": rain}, "x", atoms=()), histogram({"x": rain}, "x", bins=10):
        assert (found.x_lower < found.x_upper).all()


def test_a_trace_of_rain_is_offered_a_domain_that_works():
    wet = stats.gamma(0.8, 0.4, 6).rvs(2000, 0)
    rows = {"rain": np.r_[np.zeros(2000), [0.1, 0.2] * 40, np.full(800, 0.3), wet]}
    with pytest.warns(DataWarning, match=r"atoms=\{'rain': 0\}, domain=\{'rain': \(0.35, None\)\}"):
        estimate_observations(rows, "rain")
    fit = estimate_observations(rows, "rain", atoms={"rain": 0}, domain={"rain": (0.35, None)})
    assert_allclose(fit.bayes.cdf(rain=0.35), 2880 / 4880, atol=0.002)


def test_a_response_of_0_and_1_is_told_the_options_that_work():
    rows = {"y": (np.arange(400) % 4 == 0) * 1}
    with pytest.raises(ValueError, match=r"atoms=\{'y': \(0, 1\)\}, domain=\{'y': \(0, 1\)\}"):
        estimate_observations(rows, "y")
    fit = estimate_observations(rows, "y", atoms={"y": (0, 1)}, domain={"y": (0, 1)})
    assert_allclose(fit.bayes.probability(y=(1, 1)), 0.25, atol=0.01)


def test_marginal_asks_which_mean_is_wanted(counts):
    with pytest.raises(ValueError, match=r"'arithmetic'.*'geometric'"):
        counts.bayes.marginal("height")


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_joined_fits_keep_their_own_rounding(order, tmp_path):
    x, options = 5 * normal(0, 2000).x, {"by": "site", "domain": (-30.5, 30.5), "knots": 12}
    for site, digits in ("a", 0), ("b", 1):
        rows = {"x": x.round(digits), "site": [site] * 2000}
        estimate_observations(rows, "x", **options).bayes.save(tmp_path / f"{site}.nc")
    with xbayes.open_archive([tmp_path / f"{site}.nc" for site in order]) as joined:
        rows = {"x": np.zeros(400), "site": ["a", "b"] * 200}
        ranks = joined.bayes.rosenblatt(rows, by="site", seed=0).x.values
    spreads = np.ptp(ranks.reshape(-1, 2), axis=0)
    assert_allclose(spreads, stats.norm.pdf(0, 0, 5) * np.array([1, 0.1]), rtol=0.1)


def test_default_cells_resolve_a_group_that_is_much_narrower_than_its_stack(people):
    edges = range(0, 81, 5)
    fits = xbayes.histogram(people, "weight", "height", by={"age": edges}).bayes.smooth()
    groups = people.groupby(pd.cut(people.age, edges, right=False), observed=True)
    seen = [stats.spearmanr(rows.weight, rows.height).statistic for _, rows in groups]
    assert_allclose(fits.bayes.dependence().spearman, seen, atol=0.07)


def test_a_density_with_detail_finer_than_the_knots_warns_and_the_remedy_keeps_it():
    x = np.arange(24) + 0.5
    peaks = stats.norm.pdf(x, 9.5, 0.5) + stats.norm.pdf(x, 11.5, 0.5) + 1e-3
    density = xr.DataArray(peaks, {"x": x}).bayes.declare(kind="density")
    with pytest.warns(xbayes.FitWarning, match="finer than the knots"):
        density.bayes.smooth()
    fit = density.bayes.smooth("auto", method="likelihood")
    assert_allclose(fit.bayes.cdf(x=x + 0.5), peaks.cumsum() / peaks.sum(), atol=0.02)


def test_default_cells_in_a_wide_domain_show_where_a_group_ends(people):
    options = {"by": {"age": [2, 6, 12, 20, 81]}, "domain": {"height": (60, 220)}}
    fits = xbayes.histogram(people, "weight", "height", **options).bayes.smooth()
    assert fits.sel(age=2).bayes.cdf(height=people.height.min()) < 0.01
