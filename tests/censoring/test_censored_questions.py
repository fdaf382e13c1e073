"""Censored rows under a known density."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import xbayes

BELOW = {name: ("left", f"{name}_below") for name in "xy"}
RHO = 0.7


@pytest.fixture(scope="module")
def normal():
    grid = xbayes.tutorial.gaussian(sigma=(1, 1), rho=RHO, limit=7, cells=40)
    return grid.bayes.smooth(method="least_squares")


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    values = rng.multivariate_normal([0, 0], [[1, RHO], [RHO, 1]], 3000)
    limits = rng.normal(-0.3, 0.5, values.shape)
    found = pd.DataFrame(np.maximum(values, limits), columns=["x", "y"])
    found[["x_below", "y_below"]] = values < limits
    return found


def test_a_censored_value_counts_by_its_probability(normal, rows):
    rows = rows[:60]

    def one_below(limit, value):
        return stats.norm.logpdf(value) + stats.norm.logcdf(limit, RHO * value, np.sqrt(1 - RHO**2))

    law = stats.multivariate_normal([0, 0], [[1, RHO], [RHO, 1]])
    expected = np.select(
        [rows.x_below & rows.y_below, rows.x_below, rows.y_below],
        [law.logcdf(rows[["x", "y"]]), one_below(rows.x, rows.y), one_below(rows.y, rows.x)],
        law.logpdf(rows[["x", "y"]]),
    )
    assert_allclose(normal.bayes.log_density(rows, censored=BELOW), expected, atol=0.02)


def test_an_interval_holds_the_atom_within_it():
    x = np.r_[np.zeros(400), stats.expon.ppf((np.arange(600) + 0.5) / 600)]
    fit = xbayes.estimate_observations({"x": x}, "x")
    rows = {"x": [-np.inf, 0, 0.5, 1, np.nan], "top": [1, 0, 1, np.inf, np.nan]}
    found = np.exp(fit.bayes.log_density(rows, censored=("interval", "top")))
    expected = [1 - 0.6 / np.e, 0.4, 0.6 * (np.exp(-0.5) - 1 / np.e), 0.6 / np.e, np.nan]
    assert_allclose(found, expected, atol=0.01)


def test_ranks_are_uniform_independent_and_within_their_intervals(normal, rows):
    ranks = normal.bayes.rosenblatt(rows, censored=BELOW, seed=0)
    assert all(stats.kstest(ranks[name], "uniform").statistic < 0.03 for name in "xy")
    assert abs(np.corrcoef(ranks.x, ranks.y)[0, 1]) < 0.05
    assert (ranks.x <= stats.norm.cdf(rows.x) + 0.003).all()
    assert_allclose(
        ranks.x[~rows.x_below.values], stats.norm.cdf(rows.x[~rows.x_below]), atol=0.003
    )


def test_ranks_do_not_depend_on_chunks(normal, rows):
    data = rows[:500].to_xarray()
    eager, lazy = (
        normal.bayes.rosenblatt(d, censored=BELOW, seed=1) for d in (data, data.chunk(130))
    )
    assert_allclose(lazy.y, eager.y, atol=1e-9)


def test_a_figure_has_dots_for_the_exact_rows_and_rings_at_the_limits(normal, rows):
    rows = rows[:200]
    is_exact = ~(rows.x_below | rows.y_below)
    ax = normal.bayes.plot(data=rows, censored=BELOW, figsize=(3, 3)).axes
    rings, dots = (each.get_offsets() for each in ax.collections[-2:])
    assert_allclose(np.sort(dots[:, 0]), np.sort(rows.x[is_exact]))
    assert_allclose(np.sort(rings[:, 1]), np.sort(rows.y[~is_exact]))
    (line,) = normal.bayes.marginal("x", "arithmetic").bayes.plot(
        data=rows, censored=BELOW["x"], figsize=(3, 3)
    )
    assert len(line.axes.collections[-1].get_offsets()) == np.sum(~rows.x_below)
    plt.close("all")
