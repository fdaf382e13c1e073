"""The level and the power of regress' term_p_value and interaction_p_value, by simulation.

Usage: python benchmarks/inference.py [--repeats N] [method ...]

Each stack has 20 samples of 300 to 3,000 observations from a bent ridge. Their place, spread and
dependence vary at random, and with a nuisance covariate that has a correlation of 0.7 with the
tested one.
"""

import argparse
import warnings

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits
from timing import report

import xbayes  # noqa: F401

SAMPLES, CELLS, PARTS, SEED, LEVEL = 20, 24, 3, 2026, 0.075
DOMAINS = {"x": (-6, 6), "y": (-6, 9)}

METHODS = {
    "least_squares": lambda counts, formula, **options: (
        counts.bayes.estimate()
        .bayes.declare(reference="pooled")
        .bayes.regress(formula, method="least_squares", **options)
    ),
    "least_squares_on_counts": lambda counts, formula, **options: counts.bayes.regress(
        formula, method="least_squares", **options
    ),
    "likelihood": lambda counts, formula, **options: counts.bayes.regress(
        formula, method="likelihood", **options
    ),
}

# The tested term, what the covariate does, and which p-values then test a true hypothesis.
BOTH = ("term_p_value", "interaction_p_value")
CASES = {
    "no effect": ("a", {}, BOTH),
    "no effect, 4 columns": ("bs(a, df=4)", {}, BOTH),
    "a shift": ("a", {"shift": 0.4}, BOTH[1:]),
    "a shift, 4 columns": ("bs(a, df=4)", {"shift": 0.4}, BOTH[1:]),
    "a tilted marginal": ("a", {"tilt": 0.4}, BOTH[1:]),
    "a change of dependence": ("a", {"slope": 0.2}, ()),
}


def simulate(rng, shift=0.0, tilt=0.0, slope=0.0):
    """Counts over `sample`, with the covariates `a` and `z`."""
    z, own, *noise = rng.normal(size=(7, SAMPLES, 1, 1))
    a = 0.7 * z + np.sqrt(1 - 0.7**2) * own
    x, y = (np.linspace(*ends, 2 * CELLS * PARTS + 1)[1::2] for ends in DOMAINS.values())
    u = (x[:, None] - shift * a - 0.2 * z - 0.1 * noise[0]) / np.exp(0.05 * noise[1])
    v = (y - shift * a - 0.1 * noise[2]) / np.exp(0.05 * noise[3])
    ridge = (0.4 + slope * a + 0.1 * z + 0.07 * noise[4]) * u + 0.25 * (u**2 - 1)
    masses = np.exp(tilt * a * u - u**2 / 2 - (v - ridge) ** 2 / 2)
    masses = masses.reshape(SAMPLES, CELLS, PARTS, CELLS, PARTS).sum(axis=(2, 4))
    masses = masses.reshape(SAMPLES, -1)
    sizes = (300 * 10 ** rng.uniform(size=SAMPLES)).astype(int)
    tables = rng.multinomial(sizes, masses / masses.sum(axis=1, keepdims=True))
    counts = xr.DataArray(
        tables.reshape(SAMPLES, CELLS, CELLS),
        {"a": ("sample", a.ravel()), "z": ("sample", z.ravel())},
        ("sample", *DOMAINS),
    )
    return counts.bayes.declare(edges={k: np.linspace(*v, CELLS + 1) for k, v in DOMAINS.items()})


def rejections(method, term, effects, repeats):
    """The share of stacks in which each p-value of the term is at most 5%."""
    rng, p_values = np.random.default_rng(SEED), []
    for seed in range(repeats):
        fit = METHODS[method](simulate(rng, **effects), f"z + {term}", permutations=199, seed=seed)
        p_values.append([fit[name].sel(effect=term).item() for name in BOTH])
    assert not np.isnan(p_values).any()
    return dict(zip(BOTH, np.mean(np.array(p_values) <= 0.05, axis=0), strict=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=list(METHODS), help=", ".join(METHODS))
    parser.add_argument("--repeats", type=int, default=400, help="stacks for each case")
    arguments = parser.parse_args()
    threadpool_limits(1)
    warnings.simplefilter("ignore", UserWarning)
    for method in arguments.methods:
        print(f"Rejections at 5% in {arguments.repeats} stacks: {method}")
        for case, (term, effects, nulls) in CASES.items():
            for name, share in rejections(method, term, effects, arguments.repeats).items():
                kind = "level" if name in nulls else "power"
                report(f"{case}: {kind} of {name}", share)
