"""Measures of dependence between two variables."""

import numpy as np

from xbayes.core.arrays.tensor import flat
from xbayes.core.space.quadrature import Rule, cell_rule, discretize, log_density
from xbayes.core.space.values import ValueReader
from xbayes.core.typing import Array, FloatArray


def dependence(block: Array, reader: ValueReader) -> FloatArray:
    """Pearson, Spearman, Kendall, mutual information and the copula deviance, as rows."""
    axes, clr = reader.axes, reader.clr(block)
    if axes[0].degree == 0:
        return _measures(reader.masses(block), clr, [cell_rule(axis) for axis in axes], True)
    result = np.full((5, len(block)), np.nan)
    for part in discretize(log_density(clr, axes), axes):
        result[:, part.rows] = _measures(part.masses, part.logs, part.rules, False)
    return result


def _measures(masses: FloatArray, logs: FloatArray, rules: list[Rule], ties: bool) -> FloatArray:
    x, y = rules
    px, py = masses.sum(axis=2), masses.sum(axis=1)
    rank_x, rank_y = x.below(px, 1), y.below(py, 1)
    # A variable that stays in one cell has no correlation.
    varies = np.where(((px > 0).sum(axis=1) > 1) & ((py > 0).sum(axis=1) > 1), 1, np.nan)

    def correlation(a: FloatArray, b: FloatArray) -> FloatArray:
        a, b = a - (px * a).sum(axis=1)[:, None], b - (py * b).sum(axis=1)[:, None]
        spread = np.sqrt((px * a**2).sum(axis=1) * (py * b**2).sum(axis=1)) * varies
        return np.asarray(_bilinear(a, masses, b) / spread)

    both_below = y.below(x.below(masses, 1), 2)
    kendall = 4 * flat(masses * both_below).sum(axis=1) - 1
    if ties:
        untied = (px * (1 - px)).sum(axis=1) * (py * (1 - py)).sum(axis=1)
        kendall = kendall / (np.sqrt(np.abs(untied)) * varies)
    information = _entropy(px) + _entropy(py) - _entropy(flat(masses))
    interaction = logs - logs @ py[:, :, None]
    interaction -= px[:, None, :] @ interaction
    measures = [
        correlation(x.points, y.points),
        correlation(rank_x, rank_y),
        kendall,
        np.maximum(information, 0),
        _bilinear(px, interaction**2, py),
    ]
    return np.array(measures)


def _bilinear(a: FloatArray, matrices: FloatArray, b: FloatArray) -> FloatArray:
    return np.asarray((a[:, None, :] @ matrices @ b[:, :, None])[:, 0, 0])


def _entropy(p: FloatArray) -> FloatArray:
    return np.asarray(-(p * np.log(np.maximum(p, 1e-300))).sum(axis=1))
