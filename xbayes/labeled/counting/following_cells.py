"""Cells that follow the data. They place the knots, and hold a fit against its rows."""

import numpy as np
import scipy

from xbayes.core.typing import FloatArray
from xbayes.labeled.counting.survey import Marginal

EQUAL_CELLS, _QUANTILES = 32, 48
"""The cells are cut by equal steps and by quantiles. More of either cost memory for each sample."""

_TAIL_POWER = 0.4
"""The quantiles are equal steps of a Beta(a, a) distribution. A smaller a serves the tails."""


def following_edges(marginal: Marginal, domain: tuple[float, float]) -> FloatArray:
    """Edges over a domain. Those of a rounded variable lie midway between its values."""
    scale, lattice = marginal.scale, marginal.lattice
    if lattice and np.ptp(domain) <= (EQUAL_CELLS + _QUANTILES) * lattice.step:
        return lattice.snap(np.linspace(*domain, 2 * (EQUAL_CELLS + _QUANTILES)))
    values, (start, end) = np.sort(scale.forward(marginal.values)), scale.forward(np.array(domain))
    edges = np.linspace(start, end, EQUAL_CELLS + 1)
    if len(values):
        levels = scipy.special.betaincinv(
            _TAIL_POWER, _TAIL_POWER, np.linspace(0, 1, min(_QUANTILES, len(values) // 3) + 2)
        )
        ranks = np.rint(levels * len(values)).astype(int)
        # Edges lie in the gaps between values, and the outermost just beyond them.
        reach = 1e-3 * np.ptp(values[[len(values) // 4, len(values) * 3 // 4]])
        padded = np.r_[values[0] - reach, values, values[-1] + reach]
        quantiles = np.unique((padded[ranks] + padded[ranks + 1]) / 2)
        # An equal step is needed only where the quantiles are far apart.
        far = np.abs(edges[:, None] - quantiles).min(axis=1) > (end - start) / EQUAL_CELLS / 2
        edges = np.union1d(edges[far], quantiles)
    least = 1e-7 * (end - start) + 16 * np.spacing(max(abs(start), abs(end)))
    inner = edges[
        (np.diff(edges, prepend=start) > least) & (edges > start + least) & (edges < end - least)
    ]
    edges = np.r_[domain[0], scale.inverse(inner), domain[1]]
    return edges if lattice is None else lattice.snap(edges)
