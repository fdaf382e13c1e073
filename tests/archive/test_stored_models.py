"""Stored regressions predict as the release that wrote them did."""

import json
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbayes

MODELS = Path(__file__).parents[1] / "data" / "models"


@pytest.mark.parametrize("path", sorted(MODELS.glob("*.nc")), ids=lambda path: path.stem)
def test_a_stored_model_predicts_as_it_did(path):
    expected = json.loads((MODELS / f"{path.stem[:8]}.json").read_text())
    is_at_edges = "left-edges" in path.stem
    with (
        xbayes.open_archive(path) as model,
        pytest.warns(xbayes.DataWarning, match="left edges") if is_at_edges else nullcontext(),
    ):
        predicted = model.bayes.predict(pd.DataFrame(expected["at"]))
    found = predicted.bayes.evaluate(y=expected["y"], kind="density")
    assert_allclose(found, expected["densities"][path.stem], rtol=1e-6)


def rows_of(count):
    rng = np.random.default_rng(0)
    east, north = rng.uniform(0, 100, (2, count))
    y = 3 * np.sin(east / 16) + rng.normal(size=count)
    return {"east": 5e5 + east, "north": 5.4e6 + north, "y": y}


def test_a_model_keeps_its_design_and_no_rows(tmp_path):
    rows = rows_of(3000)
    model = xbayes.regress_observations(rows, "y", formula="s(east)", permutations=0)
    model.bayes.save(tmp_path / "model.nc")
    assert xr.load_dataset(tmp_path / "model.nc").attrs["xbayes_format"] == 4
    assert max(model.sizes.values()) < 100
    assert_allclose(model.fitted_east, np.quantile(rows["east"], np.arange(5) / 4), atol=0.1)


def test_a_model_with_its_covariates_in_float32_predicts_the_same(tmp_path):
    model = xbayes.regress_observations(rows_of(400), "y", formula="s(east, north)", permutations=0)
    narrow = {name: {"dtype": "float32"} for name in ("fitted_east", "fitted_north")}
    model.to_netcdf(tmp_path / "model.nc", encoding=narrow)
    at = {"east": 5e5 + np.array([25, 50, 75]), "north": 5400050.0}
    stored = xr.load_dataset(tmp_path / "model.nc")
    assert_allclose(stored.bayes.predict(at), model.bayes.predict(at), atol=1e-10)


@pytest.mark.parametrize("text", ["", "[1]", '{"pairs":[]}', '{"curve":[]}', "[" * 5000])
def test_a_damaged_design_is_refused(text):
    model = xbayes.regress_observations(rows_of(100), "y", formula="east", permutations=0)
    damaged = model.assign_coords(xbayes_design=model.xbayes_design.copy(data=[text]))
    with pytest.raises(ValueError, match="design is damaged"):
        damaged.bayes.predict(east=5e5)
    with pytest.raises(ValueError, match="has lost its 'xbayes_design'"):
        model.drop_vars("xbayes_design").bayes.predict(east=5e5)
