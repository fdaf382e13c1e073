"""Measures and a test of the dependence between two variables."""

from typing import Any

import numpy as np
import xarray as xr

from xbayes.core import dependence as measures
from xbayes.core import independence
from xbayes.core.errors import refuse, warn, whole_number
from xbayes.core.reading import is_whole
from xbayes.core.seeds import entropy, generator
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.apply import NUMBER
from xbayes.labeled.read import read
from xbayes.labeled.stack import described

_MEASURES = {
    "pearson": "Pearson's correlation",
    "spearman": "Spearman's rank correlation",
    "kendall": "Kendall's rank correlation",
    "mutual_information": "mutual information in nats",
    "copula_deviance": "Δ² under the sample's own marginals",
}


def dependence(array: xr.DataArray) -> xr.Dataset:
    """Five measures of dependence."""
    stack = read(array)
    stack.space.need_two("dependence")
    reader = stack.reader
    results = stack.apply(lambda block: list(measures.dependence(block, reader)), [NUMBER] * 5)
    pairs = zip(_MEASURES.items(), results, strict=True)
    return stack.dataset({name: described(values, text) for (name, text), values in pairs})


def test_independence(array: xr.DataArray, permutations: int, seed: Any) -> xr.Dataset:
    """The statistic and p-value of each table of counts."""
    draws, root = whole_number(permutations, "permutations", 1), entropy(seed)
    stack = read(array).after("test_independence", permutations=draws, seed=root)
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
        refuse(
            present & ~is_whole(tables),
            "does not hold whole counts, and the test draws tables of observations. Use the "
            "unweighted counts.",
        )
        results = np.full((len(block), 2), np.nan)
        for row in np.flatnonzero(present):
            rng = generator(root, places[row])
            results[row] = independence.independence_test(tables[row], draws, rng)
        return list(results.T)

    statistic, p_value = stack.apply(kernel, [NUMBER] * 2, placed=True)
    return stack.dataset(
        {
            "statistic": described(statistic, "largest normal score of the smooth components"),
            "p_value": described(p_value, "p-value of independence"),
        }
    )
