import sys

import numpy as np
import pytest
import xarray as xr
from literal import gauss, gaussian_counts, gaussian_logs, grid
from numpy.testing import assert_allclose
from scipy import stats

import xbayes


def test_deviance_of_section_4_is_recovered_from_500_points():
    fits = gaussian_counts(0, 30, 500, 0.75, (2, 3)).bayes.estimate()
    assert_allclose(
        fits.bayes.declare(reference="uniform").bayes.deviance().deviance.median(),
        5.66893,
        rtol=0.1,
    )


def test_independent_data_shrink_to_no_interaction():
    fits = gaussian_counts(0, 30, 500, 0, (1.6, 1.6)).bayes.estimate()
    assert fits.bayes.deviance().deviance.median() < 0.03


@pytest.mark.parametrize("edges", [np.linspace(-5, 5, 7), [-5, -2, -1, -0.5, 0, 0.3, 1, 2, 5]])
def test_coarse_or_uneven_cells_do_not_bias_the_fit(edges):
    fit = gaussian_counts(0, 1, 10**8, 0.6, edges=np.array(edges)).bayes.estimate()
    at = np.linspace(-3, 3, 7)
    error = fit.bayes.evaluate(x=at, y=at).values - gaussian_logs(at, at, 0.6, (1.5, 1.5))
    assert np.ptp(error) < 0.02


def test_log_likelihood_is_that_of_the_cells_integrals():
    counts = gaussian_counts(0, 1, 300)[0]
    fit = counts.bayes.estimate(full=True)
    points, weights = gauss(np.linspace(-5, 5, 31), 6)
    masses = fit.coefficients.bayes.evaluate(x=points, y=points, kind="density") * np.outer(
        weights, weights
    )
    p = masses.values.reshape(30, 6, 30, 6).sum(axis=(1, 3))
    assert_allclose(fit.log_likelihood, (counts * np.log(p)).sum(), rtol=1e-6)
    assert fit.converged
    assert 4.5 < fit.edf < 10  # A Gaussian has five parameters.


def test_one_variable():
    law, rng = stats.gamma(4), np.random.default_rng(0)
    options = {"bins": 40, "domain": (0.2, 16), "outside": "drop"}
    fit = xbayes.histogram({"x": law.rvs(20000, random_state=rng)}, "x", **options).bayes.estimate()
    at = np.linspace(1.5, 9, 9)
    assert_allclose(fit.bayes.evaluate(x=at, kind="density"), law.pdf(at), rtol=0.08)


def test_units_and_neighbors_do_not_change_a_fit(counts):
    fits = counts.bayes.estimate()
    scaled = counts[5:7].bayes.declare(edges={"weight": np.linspace(35e6, 175e6, 11)})
    assert_allclose(scaled.bayes.estimate(), fits[5:7], atol=1e-5)


def test_shares_need_their_sample_size(counts):
    sizes = counts.sum(["weight", "height"])
    with pytest.raises(ValueError, match=r"age=15.*sample_size"):
        (counts / sizes).bayes.estimate()
    assert_allclose(
        (counts / sizes).bayes.estimate(sample_size=sizes), counts.bayes.estimate(), atol=1e-5
    )


def test_degenerate_samples_converge_and_leave_the_others():
    tables = gaussian_counts(0, 7, 500).values.copy()
    tables[1:] = 0
    tables[1, 4, 9], tables[2, 7], tables[3, [2, 9, 20], [5, 25, 11]] = 500, 20, 1
    tables[4], tables[5] = gaussian_counts(0, 1, 10**9)[0], 50 * np.eye(30)
    counts = grid(tables, *[np.linspace(-5, 5, 31)] * 2, kind="counts")
    with pytest.warns(UserWarning, match="fitted badly|fewer than"):
        fit = counts.bayes.estimate(full=True)
    assert np.isfinite(fit.coefficients[:6]).all()
    assert fit.coefficients[6].isnull().all()
    assert fit.converged[:6].all()
    assert_allclose(fit.coefficients[0], counts[0].bayes.estimate(), atol=1e-7)


def test_data_in_a_small_part_of_the_domain_converge():
    fit = gaussian_counts(0, 20, 500, 0.5, (0.3, 0.3)).bayes.estimate(full=True)
    assert fit.converged.all()
    assert_allclose(fit.coefficients.bayes.dependence().pearson.median(), 0.5, atol=0.04)


def test_intervals_cover_the_density():
    at = np.linspace(-4.75, 4.75, 20)
    truth = np.exp(gaussian_logs(at, at, 0.75, (2, 3)))
    truth /= truth.sum() * 0.25
    draws = gaussian_counts(0, 20, 500, 0.75, (2, 3)).bayes.estimate(knots=6, draws=100, seed=0)
    low, high = (
        draws.bayes.evaluate(x=at, y=at, kind="density").quantile([0.05, 0.95], "draw").values
    )
    assert 0.85 <= (((low < truth) & (truth < high)).mean(axis=0) * truth).sum() / 4 <= 0.97


def test_widening_the_domain_hardly_moves_the_copula_deviance(people):
    def deviance(weight, height):
        options = {"by": {"age": range(15, 81, 5)}, "bins": 30, "outside": "drop"}
        domain = {"weight": weight, "height": height}
        counts = xbayes.histogram(people, "weight", "height", domain=domain, **options)
        return counts.bayes.estimate().bayes.dependence().copula_deviance

    assert_allclose(deviance((20, 250), (120, 220)), deviance((35, 175), (140, 200)), rtol=0.2)


def test_progress_shows_on_request_or_where_someone_watches(counts, capsys, monkeypatch):
    def shown(progress):
        counts[:2].bayes.estimate(progress=progress)
        return "2/2" in capsys.readouterr().err

    monkeypatch.setattr("xbayes.labeled.engine.progress._PATIENCE", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    assert [shown(None), shown(False), shown(True)] == [False, False, True]
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert [shown(None), shown(False)] == [True, False]


def test_bad_requests_name_their_remedy(counts):
    with pytest.raises(ValueError, match="sample_size"):
        counts.bayes.density().bayes.estimate()
    with pytest.raises(ValueError, match=r"would need.*fewer knots"):
        counts.bayes.estimate(knots=100)
    with pytest.raises(ValueError, match="more bins"):
        xr.DataArray([3, 4]).bayes.estimate()


def test_draws_stay_with_data_in_a_small_part_of_the_domain():
    points = np.random.default_rng(0).multivariate_normal([2, -1], [[0.2, 0.12], [0.12, 0.2]], 800)
    counts = xbayes.histogram(
        dict(zip("xy", points.T, strict=True)), *"xy", bins=32, domain=(-5, 5)
    )
    pearson = counts.bayes.estimate(draws=40, seed=0).bayes.dependence().pearson
    assert_allclose(pearson, np.corrcoef(points.T)[0, 1], atol=0.1)  # Four standard errors.


@pytest.mark.parametrize(("seed", "is_counted"), [(21, True), (12, True), (13, False), (17, False)])
def test_no_draw_hides_a_spike_between_the_points_of_an_empty_region(seed, is_counted):
    rng = np.random.default_rng(seed)
    x, y = rng.multivariate_normal([2, -1], [[0.2, 0.12], [0.12, 0.2]], 800).T
    rows, options = {"x": x, "y": y}, {"draws": 40, "seed": 0}
    if is_counted:
        draws = xbayes.histogram(rows, *"xy", bins=32, domain=(-5, 5)).bayes.estimate(**options)
    else:
        draws = xbayes.estimate_observations(rows, *"xy", domain=(-5, 5), **options)
    moments = draws.bayes.moments()
    for found, values in ((moments.std_x, x), (moments.std_y, y)):
        assert_allclose(found, values.std(), rtol=0.125)  # Five standard errors.


def test_whole_weights_do_not_pass_silently_for_observations(people):
    counts = xbayes.histogram(people.assign(w=3), "weight", "height", weights="w")
    with pytest.warns(UserWarning, match="sample_size"):
        counts.bayes.estimate()
    with pytest.warns(UserWarning, match="frequencies"):
        counts.bayes.test_independence(9)
