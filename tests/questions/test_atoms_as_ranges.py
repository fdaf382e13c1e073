"""A range that holds an atom alone is that atom."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbayes

RNG = np.random.default_rng(0)
IS_DRY = RNG.random(4000) < 0.4
ROWS = {
    "rain": np.where(IS_DRY, 0, RNG.uniform(0.5, 5, 4000)),
    "y": RNG.beta(2 + 3 * IS_DRY, 3),
    "z": RNG.beta(3, 3, 4000),
}


@pytest.fixture(scope="module", params=["y", "yz"])
def counts(request):
    domain = {"rain": (0.5, 5)} | dict.fromkeys(request.param, (0, 1))
    return xbayes.histogram(ROWS, *domain, bins=6, domain=domain, atoms={"rain": 0})


@pytest.mark.parametrize("dry", [slice(0, 0), slice(None, 0), (None, 0), slice(-1, 0.5)])
def test_a_range_around_an_atom_gives_the_density_of_its_rows(counts, dry):
    columns = [ROWS[name][IS_DRY] for name in counts.dims[1:]]
    expected, _ = np.histogramdd(columns, 6, [(0, 1)] * len(columns), density=True)
    assert_allclose(counts.bayes.conditional(rain=dry), expected)
    fit = counts.bayes.estimate(3).bayes
    xr.testing.assert_identical(fit.conditional(rain=dry), fit.conditional(rain=0))


def test_an_upper_atom_goes_with_a_range_of_another_variable():
    rows = ROWS | {"rain": 5 - ROWS["rain"]}
    domain = {"rain": (0, 5), "y": (0, 1), "z": (0, 1)}
    counts = xbayes.histogram(rows, *domain, bins=6, domain=domain, atoms={"rain": 5})
    expected, _ = np.histogram(ROWS["y"][IS_DRY & (ROWS["z"] < 0.5)], 6, (0, 1), density=True)
    assert_allclose(counts.bayes.conditional(rain=slice(5, None), z=slice(0, 0.5)), expected)


def test_a_pair_is_the_atom_twice(counts):
    for each in counts.bayes.conditional(rain=(0, 0)):
        assert_allclose(each, counts.bayes.conditional(rain=0))


def test_truncate_to_an_atom_names_the_call_that_works(counts):
    with pytest.raises(ValueError, match=r"only the atom 0 .*conditional\(rain=0\)"):
        counts.bayes.truncate(rain=(0, 0))
