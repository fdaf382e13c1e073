"""Least squares warns where its densities contradict its input, and only there."""

import numpy as np
import pytest
import xarray as xr
from literal import centers_of, gaussian_counts, grid

import xbayes

pytestmark = pytest.mark.filterwarnings("error:.*least squares")
CALLS = {
    "regress": lambda s: s.bayes.regress(
        "bs(age, df=4)", permutations=0, method="least_squares"
    ).bayes.predict(age=9),
    "pca": lambda s: s.bayes.pca("age", 2, method="least_squares").scores,
}


@pytest.fixture(scope="module")
def children(people):
    young = people.query("2 <= age <= 19")
    return xbayes.histogram(young, "weight", "height", by="age", bins=40)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_samples_in_different_places_warn_also_when_lazy_or_in_columns(children, call, no_compute):
    # Each sample is Gaussian where its data are, and falls off at its own rate elsewhere.
    rng, edges, age = np.random.default_rng(0), np.linspace(-8, 8, 33), np.arange(18)
    x, place = centers_of(edges), np.linspace(-5, 5, 18)[:, None, None]
    squares = (x[:, None] - place) ** 2 + (x - place) ** 2
    logs = -squares / 2 - rng.lognormal(0, 1.5, (18, 1, 1)) * np.maximum(squares - 16, 0)
    apart = grid(logs, edges, edges, kind="clr").rename(s="age").assign_coords(age=age)
    for stack in (children, apart):
        with pytest.warns(UserWarning, match="method='likelihood'"):
            call(stack)
    for stack in (children, xr.concat([children + 100, children], "k")):
        with no_compute():
            lazy = call(stack.chunk(age=5))
        with pytest.warns(UserWarning, match=r"k\[1\] is" if "k" in stack.dims else "likelihood"):
            lazy.compute()


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.filterwarnings("ignore:.*left edges:xbayes.DataWarning")
def test_the_papers_case_and_sound_stacks_stay_quiet(counts, spline, call):
    noise = gaussian_counts(0, 400, 3000, edges=np.linspace(-3, 3, 9)).rename(s="age")
    edges, place = np.linspace(-9, 9, 41), np.linspace(-5, 5, 20)[:, None]
    moving = grid(-((centers_of(edges) - place) ** 2), edges, kind="clr").rename(s="age")
    numbered = [each.assign_coords(age=np.arange(len(each))) for each in (noise, moving)]
    for stack in (counts, spline, counts.bayes.estimate(), *numbered):
        assert call(stack.assign_coords(age=stack.age - stack.age[0])).notnull().all()
