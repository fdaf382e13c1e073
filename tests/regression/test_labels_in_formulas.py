"""Labels mean the same in a formula, in a prediction and in the parts of an archive."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import xbayes

pytestmark = pytest.mark.filterwarnings("error::xbayes.DataWarning")

HOURS = pd.date_range("2021-10-30 22:00", periods=6, freq="h", tz="UTC")
X = np.random.default_rng(0).uniform(size=600)


def hourly(zone):
    rows = pd.DataFrame({"x": X, "t": HOURS.tz_convert(zone).repeat(100)})
    counts = xbayes.histogram(rows, "x", by="t", bins=3, domain=(0, 1))
    return counts.assign_coords(dose=("t", [1.0, 2, 4, 3, 6, 5]), site=("t", list("121212")))


def regress(formula, zone="UTC"):
    return hourly(zone).bayes.regress(formula, permutations=0)


@pytest.mark.parametrize("fitted", ["Asia/Tokyo", "Europe/Prague", "UTC"])
@pytest.mark.parametrize("asked", ["Asia/Tokyo", "Europe/Prague"])
def test_labels_of_another_zone_predict_at_their_instants(fitted, asked):
    model = regress("t", fitted)
    assert_allclose(model.bayes.predict(t=hourly(asked).t), model.fitted, atol=1e-12)


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_both_passes_of_an_autumn_hour_survive_parts(suffix, tmp_path):
    counts = hourly("Europe/Prague")
    counts[3:].bayes.save(tmp_path / f"k0.{suffix}")
    counts[:3].bayes.save(tmp_path / f"k1.{suffix}")
    model = xbayes.open_archive(tmp_path / f"k?.{suffix}").counts.bayes.regress("t", permutations=0)
    assert_allclose(model.bayes.predict(t=HOURS), regress("t").fitted, atol=1e-12)


def test_parts_labeled_in_different_zones_are_refused(tmp_path):
    hourly("Asia/Tokyo")[:3].bayes.save(tmp_path / "k0.nc")
    hourly("Europe/Prague")[3:].bayes.save(tmp_path / "k1.nc")
    with pytest.raises(ValueError, match=r"Asia/Tokyo.*Europe/Prague"):
        xbayes.open_archive(tmp_path / "k?.nc")


@pytest.mark.parametrize("test", ["site == 'one'", "1 != site", "dose == '2'", "t == '2021-10-31'"])
def test_a_comparison_that_cannot_hold_warns(test):
    with pytest.warns(xbayes.DataWarning, match="never equals"):
        regress(f"np.where({test}, dose, -dose)")


def test_a_level_that_new_values_lack_is_silent():
    model = regress("np.where(np.where(site == '1', 'a', 'b') == 'a', dose, -dose)")
    assert_allclose(model.bayes.predict(site="2", dose=2), model.fitted[1], atol=1e-12)


def test_a_name_that_is_quoted_once_is_quoted_throughout_its_term():
    assert regress("I(`dose`*dose)").term[1] == "I(`dose` * `dose`)"
