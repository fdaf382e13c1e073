"""Labels of groups and clusters: none is lost, and neither type nor spelling misleads."""

import itertools
import sys

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from xbayes import DataWarning, estimate_observations, histogram, regress_observations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(0)


def test_threads_that_switch_often_lose_no_rows():
    rows = pd.DataFrame({"y": RNG.normal(size=600), "g": np.arange(600) % 2})
    lazy, usual = rows.to_xarray().chunk(index=100), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        counts = (histogram(lazy, "y", by="g", bins=5, domain=(-9, 9)) for _ in range(60))
        totals = {each.sum().compute(num_workers=8).item() for each in counts}
    finally:
        sys.setswitchinterval(usual)
    assert totals == {600}


def test_a_label_that_the_first_pass_has_not_seen_is_an_error():
    readings = itertools.count()
    labels = da.zeros(50).map_blocks(lambda block: block + next(readings), meta=np.empty(0))
    data = xr.Dataset({"y": ("row", RNG.normal(size=50)), "g": ("row", labels)})
    with pytest.raises(ValueError, match=r"'g' holds the label .*persist"):
        histogram(data, "y", by="g", bins=5, domain=(-9, 9)).compute()


def test_clusters_do_not_depend_on_the_type_of_their_labels():
    numbers = np.arange(400).repeat(10)
    y = RNG.normal(size=400)[numbers] + 0.5 * RNG.normal(size=4000)
    forms = [numbers.astype(kind) for kind in (int, "f4", object, str, "M8[D]")]
    forms += [numbers + 10**18, pd.Categorical(numbers), da.from_array(numbers, 900)]
    sizes = [
        float(estimate_observations({"c": c, "y": y}, "y", cluster="c", full=True).sample_size)
        for c in forms
    ]
    assert_allclose(sizes, sizes[0])
    assert 400 < sizes[0] < 700


def test_one_giant_cluster_is_named():
    labels = np.r_[np.full(500, 7), 100:600]
    with pytest.warns(DataWarning, match=r"one cluster \(c=7, of 501 in all\) holds 50%"):
        estimate_observations({"c": labels, "y": RNG.normal(size=1000)}, "y", cluster="c")


@pytest.mark.parametrize("twin", ["a ", " a", "A", "a\xa0"])
def test_labels_that_differ_in_spaces_or_capitals_warn(twin):
    rows = {"g": RNG.choice([twin, *"abcdefghijkl"], 800), "y": RNG.normal(size=800)}
    calls = [
        lambda: histogram(rows, "y", by="g"),
        lambda: estimate_observations(rows, "y", cluster="g"),
        lambda: regress_observations(rows, "y", formula="g", permutations=0),
    ]
    for call in calls:
        with pytest.warns(DataWarning, match="only in spaces or capitals") as caught:
            call()
        assert repr(twin) in str(caught[0].message)


@pytest.mark.parametrize("formula", ["age", "s(age)"])
def test_a_stray_text_among_the_numbers_of_a_covariate_is_named(formula):
    rows = {"age": np.r_[["?"], RNG.integers(5, 60, 299).astype(str)], "y": RNG.normal(size=300)}
    with pytest.raises(ValueError, match=r"also '\?'.*na_values"):
        regress_observations(rows, "y", formula=formula)


def test_labels_from_a_sum_are_the_labels_that_were_meant():
    levels = [0.1 + 0.2 - 0.3, 0.1 + 0.2, 0.7]
    data = xr.Dataset({"y": (("row", "level"), RNG.normal(size=(400, 3)))}, {"level": levels})
    fit = estimate_observations(data, "y", dim="row")
    assert fit.bayes.coverage(data.assign_coords(level=[0, 0.3, 0.7])).notnull().all()
    counts = histogram({"y": RNG.normal(size=90), "g": [0.3, 0.1 + 0.2, 0.7] * 30}, "y", by="g")
    assert counts.sum("y").to_series().to_dict() == {0.3: 60, 0.7: 30}


def test_groups_of_two_continuous_columns_are_refused():
    rows = dict(zip("aby", RNG.random((3, 2000)), strict=True))
    with pytest.raises(ValueError, match=r"4,000,000 groups.*edges"):
        estimate_observations(rows, "y", by=["a", "b"])
