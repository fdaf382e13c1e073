"""The table and the figure of what each covariate does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import xbayes
from xbayes import regress_observations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"a": RNG.random(4000), "site": RNG.choice(["p", "q", "$r$"], 4000)})
ROWS["rare"] = (RNG.random(4000) < 0.1).astype(int)
U, V = RNG.normal(size=(2, 4000))
ROWS["x"] = 4 * ROWS.a + 2 * ROWS.rare + np.where(ROWS.site == "q", 2, 1) * U
ROWS["y"] = np.where(ROWS.site == "p", 0.8 * U + 0.6 * V, V)


@pytest.fixture(scope="module")
def model():
    return regress_observations(ROWS, "x", "y", formula="a + site + rare", draws=20, seed=0)


def test_the_table_has_the_changes_that_the_rows_were_drawn_with(model):
    table = model.bayes.summary()
    assert table.index.tolist() == ["a", "site[p]", "site[q]", "rare"]
    assert table["from"].tolist()[1:] == ["$r$", "$r$", 0]
    assert_allclose(table.loc["a", ["from", "to"]].astype(float), [0.25, 0.75], atol=0.02)
    assert_allclose(table.mean_x, [2, 0, 0, 2], atol=0.15)
    assert_allclose(table.std_x, [0, 0, 1, 0], atol=0.12)
    assert_allclose(table.spearman, [0, 6 / np.pi * np.arcsin(0.4), 0, 0], atol=0.08)
    assert (table.mean_x_low < table.mean_x).all()
    assert (table.mean_x < table.mean_x_high).all()
    assert (table.interaction_p_value < 0.01).tolist() == [False, True, True, False]


def test_each_level_has_its_own_p_value_and_each_group_its_own_rows():
    rows = ROWS.assign(dose=ROWS.index % 3, half=ROWS.index % 2)
    rows["x"] = U + (rows.dose == 2) * (1 + rows.half)
    table = regress_observations(rows, "x", formula="C(dose)", by="half", seed=0).bayes.summary()
    assert table.index.names == ["half", "covariate"]
    assert_allclose(table.mean_x, [0, 1, 0, 2], atol=0.15)
    assert (table.p_value < 0.005).tolist() == [False, True, False, True]
    assert (table.term_p_value == 0.001).all()


@pytest.mark.parametrize("method", ["likelihood", "least_squares"])
def test_a_regression_of_counts_has_a_table_too(method):
    by = {"a": np.linspace(0, 1, 11)}
    rows = ROWS.assign(x=0.5 * ROWS.a + U).query("-2 < x < 2.5")
    counts = xbayes.histogram(rows, "x", by=by, bins=8)
    row = counts.bayes.regress("a", method=method, seed=0).bayes.summary().loc["a"]
    slope = np.polyfit(rows.a, rows.x, 1)[0]
    assert_allclose(row.mean_x, slope * (row["to"] - row["from"]), atol=0.04)


def test_dates_and_directions_keep_their_kind():
    rows = ROWS.assign(date=pd.Timestamp("2000", tz="UTC") + pd.to_timedelta(ROWS.a * 400, "D"))
    rows["angle"] = (340 + 40 * rows.a + 20 * U) % 360
    model = regress_observations(rows, "angle", formula="date", period=360, permutations=0)
    row = model.bayes.summary().loc["date"]
    assert row["from"].month == 4
    assert_allclose(row.mean_angle, 20, atol=2)
    (line,) = model.bayes.plot.effects().axes[0].lines
    assert pd.Timestamp(line.get_xdata()[-1]).year == 2001


def test_the_figure_has_centiles_in_the_units_of_the_data(model):
    panels = model.bayes.plot.effects().axes
    assert [ax.get_xlabel() for ax in panels] == ["a", "site", "rare"] * 2
    assert [ax.get_ylabel() for ax in panels[::3]] == ["x", "y"]
    assert panels[1].get_xticklabels()[0].get_text() == r"\$r\$"
    width = 2 if ROWS.site.mode()[0] == "q" else 1
    for line, q in zip(panels[0].lines, [0.05, 0.25, 0.5, 0.75, 0.95], strict=True):
        expected = 4 * line.get_xdata() + width * stats.norm.ppf(q)
        assert_allclose(line.get_ydata(), expected, atol=0.2 * width)
    assert len(panels[0].collections) == 5


def test_what_has_no_effects_says_so(model):
    with pytest.raises(ValueError, match="no covariates"):
        regress_observations(ROWS, "x", formula="1", permutations=0).bayes.summary()
    with pytest.raises(ValueError, match="regress"):
        model.beta.bayes.plot.effects()
    many = regress_observations(ROWS.assign(g=ROWS.index % 7), "y", formula="a", by="g")
    with pytest.raises(ValueError, match=r"\.sel"):
        many.bayes.plot.effects()


def test_a_log_axis_of_the_figure_has_plain_numbers():
    model = regress_observations(
        ROWS.assign(y=20 * np.exp(ROWS.y / 5)), "y", formula="a", scale="log"
    )
    figure = model.bayes.plot.effects()
    figure.draw_without_rendering()
    labels = [each.get_text() for each in figure.axes[0].get_yticklabels(which="both")]
    assert len(labels) >= 3
    assert all(label.replace(".", "").isdigit() for label in labels)
