"""A program written against the latest release keeps working, but for the changelog's breaks.

`data/released-api.json` is what `describe()` returned in that release.
"""

import inspect
import json
from functools import reduce
from pathlib import Path

import pytest
import xarray as xr

import xbayes

RELEASED = json.loads((Path(__file__).parent / "data/released-api.json").read_text("utf-8"))
ROOTS = {"xbayes": xbayes, "DataArray": xr.DataArray, "Dataset": xr.Dataset}
ROWS = {"weight": [70], "height": [170]}
ROSE = {"period": {"direction": 360}, "atoms": {"speed": 0}, "scale": {"speed": "sqrt"}}


def wind(call, **options):
    return call(xbayes.tutorial.weather()[:1500], "speed", "direction", **ROSE, **options)


def by_likelihood(method, *arguments, **options):
    return method(*arguments, method="likelihood", knots=4, **options)


def from_boost():
    boost = pytest.importorskip("boost_histogram")
    return xbayes.from_boost_histogram(boost.Histogram(boost.axis.Regular(3, 0, 3)).fill([1, 2]))


RESULTS = {
    "histogram": lambda c, s: c,
    "nhanes": lambda c, s: xr.Dataset(xbayes.tutorial.nhanes()),
    "gaussian": lambda c, s: xbayes.tutorial.gaussian(),
    "smooth_observations": lambda c, s: xbayes.smooth_observations(
        xbayes.tutorial.nhanes(), "weight", "height", method="least_squares"
    ),
    "declare": lambda c, s: c.bayes.declare(reference="pooled"),
    "replace_zeros": lambda c, s: c.bayes.replace_zeros(),
    "clr": lambda c, s: c.bayes.clr(),
    "density": lambda c, s: s.bayes.density(),
    "marginal": lambda c, s: s.bayes.marginal("height", "geometric"),
    "evaluate": lambda c, s: s.bayes.evaluate(weight=[60, 70], height=[160, 170]),
    "estimate": lambda c, s: c[:2].bayes.estimate(),
    "estimate full": lambda c, s: c[:2].bayes.estimate(draws=2, seed=0, full=True),
    "smooth": lambda c, s: s,
    "smooth full": lambda c, s: c.bayes.smooth(full=True, method="least_squares"),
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
    "weather": lambda c, s: xr.Dataset(xbayes.tutorial.weather()),
    "from_boost_histogram": lambda c, s: from_boost(),
    "histogram rose": lambda c, s: wind(xbayes.histogram, by="month", weights="humidity"),
    "smooth_observations rose": lambda c, s: wind(
        xbayes.smooth_observations, full=True, method="least_squares"
    ),
    "estimate_observations": lambda c, s: wind(xbayes.estimate_observations),
    "estimate_observations full": lambda c, s: xbayes.estimate_observations(
        xbayes.tutorial.nhanes(), "weight", by="sex", draws=2, seed=0, full=True
    ),
    "declare scale": lambda c, s: c.bayes.declare(scale={"weight": "log", "height": ("asinh", 9)}),
    "estimate pool": lambda c, s: c[:3].bayes.estimate(knots=4, pool="age", full=True),
    "estimate formula": lambda c, s: c[:4].bayes.estimate(knots=4, formula="age"),
    "smooth each": lambda c, s: c.bayes.smooth(alpha="gcv-each"),
    "smooth stiffness": lambda c, s: c.bayes.smooth(stiffness=1e-3),
    "decompose integral": lambda c, s: s.bayes.decompose(marginals="integral"),
    "probability": lambda c, s: s.bayes.probability(weight=(60, None)),
    "cdf": lambda c, s: s.bayes.cdf(weight=[60, 70], height=170),
    "quantile": lambda c, s: s.bayes.quantile([0.1, 0.9], "height"),
    "quantile scalar": lambda c, s: s.bayes.quantile(0.5, "height"),
    "conditional": lambda c, s: s.bayes.conditional(height=[160, 170]),
    "moments": lambda c, s: s.bayes.moments(),
    "moments rose": lambda c, s: wind(xbayes.histogram).bayes.moments(),
    "level": lambda c, s: s[:2].bayes.level([0.5, 0.9]),
    "sample": lambda c, s: s.bayes.sample(3, seed=0),
    "rebin": lambda c, s: s.bayes.rebin(5),
    "check": lambda c, s: s.bayes.check(c, seed=0),
    "divergence": lambda c, s: s.bayes.divergence(s),
    "mixture": lambda c, s: s.bayes.mixture(),
    "mode": lambda c, s: s.bayes.mode(),
    "contour": lambda c, s: s[:2].bayes.contour(0.9),
    "expect": lambda c, s: s.bayes.expect(lambda weight, height: weight / height),
    "truncate": lambda c, s: s.bayes.truncate(weight=(60, 90)),
    "coverage": lambda c, s: s.bayes.coverage(ROWS),
    "log_density": lambda c, s: s.bayes.log_density(ROWS),
    "rosenblatt": lambda c, s: s.bayes.rosenblatt(ROWS),
    "inverse_rosenblatt": lambda c, s: s.bayes.inverse_rosenblatt(
        {"weight": [0.5], "height": [0.2]}
    ),
    "regress_observations": lambda c, s: xbayes.regress_observations(
        xbayes.tutorial.nhanes()[:800], "weight", "height", formula="s(age)", draws=2, seed=0
    ),
    "features": lambda c, s: s.bayes.features(),
    "regress likelihood": lambda c, s: by_likelihood(c[:5].bayes.regress, "age", permutations=9),
    "pca likelihood": lambda c, s: by_likelihood(c[:5].bayes.pca, "age", 1),
    "project likelihood": lambda c, s: by_likelihood(c[:5].bayes.pca, "age", 1).bayes.project(
        c[5:7]
    ),
}


# The defaults that CHANGELOG.md lists as changed. Each is None now, which lets xbayes choose.
CHOSEN_NOW = {
    "histogram": {"bins"},
    "smooth": {"alpha", "degree", "penalty"},
    "smooth_observations": {"alpha", "bins", "degree", "penalty"},
    "marginal": {"mean"},
    "regress": {"method"},
    "pca": {"method"},
}


def with_todays_default(path, parameter):
    is_chosen = parameter.split()[0] in CHOSEN_NOW.get(path.rpartition(".")[2], ())
    return f"{parameter.partition(' = ')[0]} = None" if is_chosen else parameter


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


def test_released_signatures_only_gain_optional_keywords():
    assert len(RELEASED["signatures"]) > 90
    for path, listed in RELEASED["signatures"].items():
        old = [with_todays_default(path, each) for each in listed]
        kept = [p for p in parameters(path) if p in old or " KEYWORD_ONLY = " not in p]
        positional = [[p for p in each if "KEYWORD_ONLY" not in p] for each in (kept, old)]
        assert positional[0] == positional[1], path
        assert set(kept) == set(old), path


@pytest.mark.parametrize("name", RESULTS)
def test_released_results_keep_their_names_and_dims(name, counts, spline):
    promised = set(RELEASED["results"][name])
    assert promised
    assert promised <= set(names_in(RESULTS[name](counts, spline)))
