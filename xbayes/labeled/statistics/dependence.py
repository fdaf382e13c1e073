"""Measures and a test of the dependence between two variables."""

from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np
import xarray as xr

from xbayes.aliases import Seed
from xbayes.core import limits
from xbayes.core.errors import raise_for_sample, warn, whole_number
from xbayes.core.seeds import entropy, generator
from xbayes.core.space.values import is_whole
from xbayes.core.statistics import dependence as measures
from xbayes.core.statistics import independence
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import NUMBER, Output
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.stack import with_description

_MEASURES = {
    "pearson": "Pearson's correlation",
    "spearman": "Spearman's rank correlation",
    "kendall": "Kendall's rank correlation",
    "mutual_information": "mutual information in nats",
    "copula_deviance": "Δ² under the sample's own marginals",
    "conditional_information": "mutual information given the third variable, in nats",
}


def dependence(array: xr.DataArray) -> xr.Dataset:
    """Five measures of dependence, and for three variables a sixth."""
    stack = parse_stack(array)
    space = stack.space
    names = list(measures.Measures._fields)
    space.need_several("dependence")
    if len(space.parts) == 2:
        results = stack.apply(
            partial(measures.dependence, reader=stack.reader), [NUMBER] * len(names)
        )
    else:
        pairs = np.array(list(map("_".join, combinations(space.names, 2))), object)
        samples = stack.samples.assign(
            {"pair": ("pair", pairs, {"long_name": "pair of variables"})}
        )
        stack = replace(stack, samples=samples)
        names = [*names, "conditional_information"]
        results = stack.apply(
            partial(measures.pairwise, reader=stack.reader), [Output({"pair": 3})] * len(names)
        )
    return stack.dataset(
        {n: with_description(each, _MEASURES[n]) for n, each in zip(names, results, strict=True)}
    )


def test_independence(array: xr.DataArray, permutations: int, seed: Seed) -> xr.Dataset:
    """The statistic and p-value of each table of counts."""
    draws = whole_number(permutations, "permutations", 1, limits.PERMUTATIONS)
    root_seed = entropy(seed)
    stack = parse_stack(array).with_history("test_independence", permutations=draws, seed=root_seed)
    stack.space.need_two("test_independence")
    reader = stack.reader
    if reader.kind not in ("counts", None):
        raise ValueError(
            f"{stack.title} is a {reader.kind}, which does not say how many observations it rests "
            "on. Use test_independence on the counts."
        )
    if stack.weighted:
        warn(
            f"{stack.title} holds sums of weights, and the test is valid only if those are "
            "frequencies. If so, use .astype(int); if not, use the unweighted counts."
        )

    def kernel(block: Array, places: Array) -> list[FloatArray]:
        tables = reader.checked(block)
        present = ~np.isnan(tables[:, 0, 0])
        raise_for_sample(
            present & ~is_whole(tables),
            "does not hold whole counts, and the test draws tables of observations. Use the "
            "unweighted counts.",
        )
        results = np.full((len(block), 2), np.nan)
        for row in np.flatnonzero(present):
            rng = generator(root_seed, places[row])
            results[row] = independence.independence_test(tables[row], reader.axes, draws, rng)
        return list(results.T)

    statistic, p_value = stack.apply(kernel, [NUMBER] * 2, pass_index=True)
    statistic = with_description(statistic, "largest normal score of the smooth components")
    p_value = with_description(p_value, "p-value of independence")
    return stack.dataset({"statistic": statistic, "p_value": p_value})
