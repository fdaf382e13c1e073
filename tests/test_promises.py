"""A program written against the first release keeps working.

`data/released-api.json` is what `describe()` returns in that release, commit a07e591.
"""

import inspect
import json
from functools import reduce
from pathlib import Path

import pytest
import xarray as xr

import xbayes

RELEASED = Path(__file__).parent / "data" / "released-api.json"
ROOTS = {"xbayes": xbayes, "DataArray": xr.DataArray, "Dataset": xr.Dataset}
RESULTS = {
    "histogram": lambda c, s: c,
    "nhanes": lambda c, s: xr.Dataset(xbayes.tutorial.nhanes()),
    "gaussian": lambda c, s: xbayes.tutorial.gaussian(),
    "smooth_observations": lambda c, s: xbayes.smooth_observations(
        xbayes.tutorial.nhanes(), "weight", "height"
    ),
    "declare": lambda c, s: c.bayes.declare(reference="pooled"),
    "replace_zeros": lambda c, s: c.bayes.replace_zeros(),
    "clr": lambda c, s: c.bayes.clr(),
    "density": lambda c, s: s.bayes.density(),
    "marginal": lambda c, s: s.bayes.marginal("height"),
    "evaluate": lambda c, s: s.bayes.evaluate(weight=[60, 70], height=[160, 170]),
    "estimate": lambda c, s: c[:2].bayes.estimate(),
    "estimate full": lambda c, s: c[:2].bayes.estimate(draws=2, seed=0, full=True),
    "smooth": lambda c, s: s,
    "smooth full": lambda c, s: c.bayes.smooth(full=True),
    "gcv": lambda c, s: c.bayes.gcv(),
    "decompose": lambda c, s: s.bayes.decompose(),
    "deviance": lambda c, s: s.bayes.deviance(),
    "dependence": lambda c, s: s.bayes.dependence(),
    "test_independence": lambda c, s: c.bayes.test_independence(9),
    "perturb": lambda c, s: c.bayes.perturb(c),
    "subtract": lambda c, s: s.bayes.subtract(s),
    "power": lambda c, s: c.bayes.power(2),
    "mean": lambda c, s: s.bayes.mean(),
    "var": lambda c, s: s.bayes.var(),
    "inner": lambda c, s: s.bayes.inner(s),
    "norm": lambda c, s: s.bayes.norm(),
    "distance": lambda c, s: s.bayes.distance(s),
    "regress": lambda c, s: s.bayes.regress("age", permutations=9),
    "predict": lambda c, s: s.bayes.regress("age", permutations=0).bayes.predict(age=[30]),
    "pca": lambda c, s: s.bayes.pca("age", 2),
    "project": lambda c, s: s.bayes.pca("age", 2).bayes.project(s),
    "reconstruct": lambda c, s: s.bayes.pca("age", 2).bayes.reconstruct(),
}


def parameters(path):
    root, *names = path.split(".")
    found = inspect.signature(reduce(getattr, names, ROOTS[root])).parameters.values()
    return [
        f"{p.name} {p.kind.name}" + f" = {p.default!r}" * (p.default is not p.empty) for p in found
    ]


def names_in(result):
    """Each variable with its dims, and each coordinate."""
    variables = result.data_vars if isinstance(result, xr.Dataset) else {result.name: result}
    described = [f"{name}({', '.join(each.dims)})" for name, each in variables.items()]
    return described + sorted(result.coords)


def describe(paths, counts, spline):
    return {
        "signatures": {path: parameters(path) for path in paths},
        "results": {name: names_in(call(counts, spline)) for name, call in RESULTS.items()},
    }


@pytest.fixture(scope="module")
def released():
    return json.loads(RELEASED.read_text(encoding="utf-8"))


def test_released_signatures_only_gain_optional_keywords(released):
    assert len(released["signatures"]) > 50
    for path, old in released["signatures"].items():
        kept = [p for p in parameters(path) if p in old or " KEYWORD_ONLY = " not in p]
        positional = [[p for p in each if "KEYWORD_ONLY" not in p] for each in (kept, old)]
        assert positional[0] == positional[1], path
        assert set(kept) == set(old), path


@pytest.mark.parametrize("name", RESULTS)
def test_released_results_keep_their_names_and_dims(released, name, counts, spline):
    assert set(released["results"][name]) <= set(names_in(RESULTS[name](counts, spline)))
