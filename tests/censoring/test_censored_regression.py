"""Regressions of censored rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from xbayes import FitWarning, regress_observations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RIGHT = ("right", "flag")


def cut(rows, values, limits):
    return rows.assign(y=np.minimum(values, limits), flag=limits < values)


def line(size=1500, seed=0, spread=lambda a: 1):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"a": rng.uniform(-1, 1, size), "c": np.arange(size) % 40})
    return cut(
        rows, 2 * rows.a + spread(rows.a) * rng.normal(size=size), rng.normal(0.5, 1.5, size)
    )


def test_the_slope_is_that_of_tobit():
    rows = line()

    def loss(theta):
        law = stats.norm(theta[0] + theta[1] * rows.a, np.exp(theta[2]))
        return -np.where(rows.flag, law.logsf(rows.y), law.logpdf(rows.y)).sum()

    slope = optimize.minimize(loss, [0, 0, 0]).x[1]
    model = regress_observations(rows, "y", formula="a", censored=RIGHT, seed=0)
    assert_allclose(model.location.sel(term="a"), slope, atol=0.04)
    medians = model.bayes.predict(a=[-0.5, 0.5]).bayes.quantile(0.5)
    assert_allclose(medians.diff("a"), slope, atol=0.06)
    assert model.p_value.sel(term="a") < 0.002


def test_a_growing_spread_is_found():
    rows = line(4000, spread=lambda a: np.exp(a / 2))
    model = regress_observations(rows, "y", formula="s(a)", censored=RIGHT, permutations=0)
    found = model.bayes.predict(a=[-0.8, 0, 0.5]).bayes.quantile(stats.norm.cdf([-1, 0]))
    assert_allclose(found.diff("quantile")[0], np.exp([-0.4, 0, 0.25]), rtol=0.1)


def test_limits_that_differ_between_groups_are_no_effect_even_on_skewed_rows():
    p_values = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        zone = np.arange(400) % 2
        logs = np.log(rng.exponential(size=400))
        limits = np.where(zone, 0, -2)
        rows = pd.DataFrame({"zone": zone, "y": np.exp(logs.clip(limits)), "flag": logs < limits})
        model = regress_observations(
            rows, "y", formula="zone", censored=("left", "flag"), scale="log", seed=0
        )
        p_values.append(model.p_value.sel(term="zone").item())
    assert np.sum(np.array(p_values) < 0.05) <= 2


@pytest.mark.parametrize("cluster", [None, "c"])
def test_draws_of_a_slope_are_as_wide_as_its_scatter(cluster):
    options = {"formula": "a", "censored": RIGHT, "permutations": 0}
    slopes = [
        regress_observations(line(400, seed), "y", **options).location.sel(term="a")
        for seed in range(30)
    ]
    drawn = regress_observations(line(400), "y", cluster=cluster, draws=80, seed=0, **options)
    assert_allclose(drawn.location.sel(term="a").std(), np.std(slopes), rtol=0.35)


@pytest.mark.parametrize("change", [0, 0.6])
def test_the_dependence_is_tested_apart_from_a_shift(change):
    rng = np.random.default_rng(0)
    zone = np.arange(1200) % 2
    u, v = rng.normal(size=(2, 1200))
    rho = 0.7 - change * zone
    logs = np.array([u + 0.8 * zone, rho * u + np.sqrt(1 - rho**2) * v])
    rows = dict(zip("xy", np.exp(logs.clip(-0.3)), strict=True)) | {"zone": zone}
    censored = {name: ("left", own < -0.3) for name, own in zip("xy", logs, strict=True)}
    model = regress_observations(
        rows, "x", "y", formula="zone", censored=censored, scale="log", seed=0
    )
    assert model.p_value.sel(term="zone") < 0.002
    assert (model.interaction_p_value.sel(effect="zone") < 0.02) == bool(change)
    found = model.bayes.predict(zone=[0, 1]).bayes.dependence().spearman
    assert_allclose(found, 6 / np.pi * np.arcsin(rho[:2] / 2), atol=0.1)


def test_lazy_rows_and_groups_give_the_same_model():
    rows = line(600).assign(g=np.arange(600) % 2)
    options = {"formula": "a", "by": "g", "censored": RIGHT, "seed": 0}
    expected = regress_observations(rows, "y", **options)
    found = regress_observations(rows.to_xarray().chunk(250), "y", **options)
    assert_allclose(found.location, expected.location)
    assert_allclose(found.beta, expected.beta, atol=1e-6)


def test_held_out_rows_score_as_under_the_truth_and_have_uniform_ranks():
    model = regress_observations(line(), "y", formula="a", censored=RIGHT, permutations=0)
    new = line(1000, 1)
    law = stats.norm(2 * new.a)
    true = np.where(new.flag, law.logsf(new.y), law.logpdf(new.y))
    assert abs(model.bayes.log_density(new, censored=RIGHT).mean() - true.mean()) < 0.015
    ranks = model.bayes.rosenblatt(new, censored=RIGHT, seed=0).y
    assert stats.kstest(ranks, "uniform").statistic < 0.05


def test_a_summary_warns_once_if_its_means_rest_on_what_is_hidden():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"a": rng.normal(size=600)})
    rows = cut(rows, rows.a / 2 + rng.normal(size=600), 0.2)
    model = regress_observations(rows, "y", formula="a", censored=RIGHT, seed=0)
    with pytest.warns(FitWarning, match="changes in the mean.*above 0.2") as caught:
        assert_allclose(model.bayes.summary().mean_y, 0.67, atol=0.2)
    assert len(caught) == 1
    low, high = model.bayes.plot.effects().axes[0].get_ylim()
    assert 0.2 < high < 0.2 + 0.51 * (0.2 - low)  # The hidden centiles reach 3.


def test_draws_center_on_the_fit_though_each_group_has_few_rows():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"a": rng.uniform(-1, 1, 800)})
    times = 12 * np.exp(-rows.a / 1.5) * rng.weibull(1.6, 800)
    rows = cut(rows, times, rng.uniform(2, 20, 800))

    def shares(**options):
        model = regress_observations(rows, "y", formula="s(a)", censored=RIGHT, seed=0, **options)
        return model.bayes.predict(a=[0, 0.75]).bayes.cdf(y=[5, 8, 12])

    drawn = shares(draws=100)
    assert (abs(drawn.mean("draw") - shares()) < 0.4 * drawn.std("draw")).all()
