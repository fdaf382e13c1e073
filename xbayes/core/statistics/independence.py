"""An adaptive smooth test of independence in a table of counts.

Each variable gets polynomials in its mid-ranks, orthonormal under its own margin. Their
sample correlations, times √n, are nearly independent standard normals under independence.
The statistic is the most surprising of the sums of their squares over nested blocks.
"""

import numpy as np
from scipy.stats import random_table

from xbayes.core.arrays.blocks import BLOCK
from xbayes.core.typing import Array, FloatArray

_BLOCKS = (1, 2, 4)
"""The highest polynomial degree in each block: monotone, bent, and anything smooth."""

EXACT_UP_TO = 10**7
"""Past this many observations, the correlations are drawn from their normal limit."""


def independence_test(table: Array, draws: int, rng: np.random.Generator) -> tuple[float, float]:
    """The statistic, and its p-value among tables with the same margins."""
    table = np.rint(table[table.any(axis=1)][:, table.any(axis=0)])
    if min(table.shape) < 2:
        return 0.0, 1.0  # The margins leave one table only.
    rows, columns, n = table.sum(axis=1), table.sum(axis=0), table.sum()
    left, right = _scores(rows / n), _scores(columns / n)
    observed = _statistic(left.T @ table[None] @ right / np.sqrt(n))[0]
    step, hits = max(1, 16 * BLOCK // table.size), 0
    for start in range(0, draws, step):
        size = min(step, draws - start)
        if n > EXACT_UP_TO:
            components = rng.standard_normal((size, left.shape[1], right.shape[1]))
        else:
            tables = random_table.rvs(
                rows.astype(np.int64), columns.astype(np.int64), size=size, random_state=rng
            )
            components = left.T @ tables.astype(float) @ right / np.sqrt(n)
        hits += int((_statistic(components) >= observed - 1e-9).sum())
    return float(observed), (1 + hits) / (1 + draws)


def _scores(margin: FloatArray) -> FloatArray:
    ranks = 2 * margin.cumsum() - margin - 1
    degree = min(_BLOCKS[-1], len(margin) - 1)
    root = np.sqrt(margin)[:, None]
    q, _ = np.linalg.qr(root * np.polynomial.legendre.legvander(ranks, degree))
    return np.asarray(q[:, 1:] / root)


def _statistic(components: FloatArray) -> FloatArray:
    """The largest normal score of the blocks' chi-squares, after Wilson and Hilferty."""
    scores = []
    for degree in _BLOCKS:
        block = components[:, :degree, :degree]
        variance = 2 / (9 * block[0].size)
        scores.append((np.cbrt((block**2).mean(axis=(1, 2))) - 1 + variance) / np.sqrt(variance))
    return np.asarray(np.max(scores, axis=0))
