"""An adaptive smooth test of independence in a table of counts.

Each variable gets polynomials in its mid-ranks or, if periodic, harmonics of them, orthonormal
under its own margin. Their sample correlations, times √n, are nearly independent standard normals
under independence. The statistic is the most surprising of the sums of their squares over nested
blocks.
"""

from typing import NamedTuple

import numpy as np
import scipy

from xbayes.core.arrays.blocks import BLOCK
from xbayes.core.space.axis import Axes, find_pole
from xbayes.core.typing import Array, FloatArray

_BLOCKS = (1, 2, 4)
"""The highest degree or harmonic in each block: monotone, bent, and anything smooth."""

EXACT_UP_TO = 10**7
"""Past this many observations, the correlations are drawn from their normal limit."""


class Outcome(NamedTuple):
    """The result for one table."""

    statistic: float
    p_value: float


def independence_test(table: Array, axes: Axes, draws: int, rng: np.random.Generator) -> Outcome:
    """The statistic, and its p-value among tables with the same margins."""
    if pole := find_pole(axes):  # Its observations have no direction.
        table = np.delete(table, 0, axis=pole[0])
    table = np.rint(table[table.any(axis=1)][:, table.any(axis=0)])
    if min(table.shape) < 2:
        return Outcome(0.0, 1.0)  # The margins leave one table only.
    rows = table.sum(axis=1)
    columns = table.sum(axis=0)
    n = table.sum()
    left = _scores(rows / n, axes[0].periodic)
    right = _scores(columns / n, axes[1].periodic)
    observed = _statistic(left.T @ table[None] @ right / np.sqrt(n), axes)[0]
    step = max(1, 16 * BLOCK // table.size)
    hits = 0
    for start in range(0, draws, step):
        size = min(step, draws - start)
        if n > EXACT_UP_TO:
            components = rng.standard_normal((size, left.shape[1], right.shape[1]))
        else:
            tables = scipy.stats.random_table.rvs(
                rows.astype(np.int64), columns.astype(np.int64), size=size, random_state=rng
            )
            components = left.T @ tables.astype(float) @ right / np.sqrt(n)
        hits += int((_statistic(components, axes) >= observed - 1e-9).sum())
    return Outcome(float(observed), (1 + hits) / (1 + draws))


def _scores(margin: FloatArray, periodic: bool) -> FloatArray:
    ranks = 2 * margin.cumsum() - margin - 1
    if periodic:  # A cosine and its sine span the same, wherever the circle is cut.
        order = np.arange(2 * _BLOCKS[-1] + 1)
        functions = np.cos(np.pi * (np.outer(ranks, (order + 1) // 2) - order % 2 / 2))
    else:
        functions = np.polynomial.legendre.legvander(ranks, _BLOCKS[-1])
    root_weights = np.sqrt(margin)[:, None]
    q, _ = np.linalg.qr(root_weights * functions[:, : len(margin)])
    return np.asarray(q[:, 1:] / root_weights)


def _statistic(components: FloatArray, axes: Axes) -> FloatArray:
    """The largest normal score of the blocks' chi-squares, after Wilson and Hilferty."""
    scores = []
    for degree in _BLOCKS:
        rows, columns = (2 * degree if axis.periodic else degree for axis in axes)
        block = components[:, :rows, :columns]
        variance = 2 / (9 * block[0].size)
        scores.append((np.cbrt((block**2).mean(axis=(1, 2))) - 1 + variance) / np.sqrt(variance))
    return np.asarray(np.max(scores, axis=0))
