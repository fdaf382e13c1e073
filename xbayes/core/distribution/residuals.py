"""Holding the probabilities of cells against their counts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from xbayes.core.arrays.tensor import flat, per_sample
from xbayes.core.space.axis import Axes, find_pole, pole_row
from xbayes.core.typing import FloatArray


@dataclass(frozen=True)
class Comparison:
    """`expected` and `residual` have a value for each cell, the others one for each sample."""

    expected: FloatArray
    residual: FloatArray
    log_likelihood: FloatArray
    total_variation: FloatArray


def compare(
    log_p: FloatArray, counts: FloatArray, cells: Axes, generators: Sequence[np.random.Generator]
) -> Comparison:
    """Compare counts with a multinomial distribution. The cells of a pole count as one."""
    size = per_sample(flat(counts).sum(axis=1), counts)
    expected = size * np.exp(log_p)
    uniform = np.array([generator.random(counts.shape[1:]) for generator in generators])
    pole = find_pole(cells)

    if pole:
        log_p = log_p.copy()
        counts = counts.copy()
        numbers = pole_row(counts, pole)
        logs = pole_row(log_p, pole)
        numbers[..., 0] = numbers.sum(axis=-1)
        logs[..., 0] = scipy.special.logsumexp(logs, axis=-1)
        numbers[..., 1:] = 0
        logs[..., 1:] = -np.inf
    residual = _quantile_residuals(counts, size, log_p, uniform)
    if pole:
        pole_row(residual, pole)[..., 1:] = pole_row(residual, pole)[..., :1]
    terms = counts * np.where((counts == 0) & (log_p == -np.inf), 0, log_p)
    distance = flat(np.abs(counts / size - np.exp(log_p))).sum(axis=1) / 2
    return Comparison(expected, residual, flat(terms).sum(axis=1), distance)


def _quantile_residuals(
    counts: FloatArray, size: FloatArray, log_p: FloatArray, uniform: FloatArray
) -> FloatArray:
    """Normal scores of a point drawn within each count's step of its binomial distribution.

    They are those of Dunn and Smyth (1996). Each is found from its own tail, to keep its digits.
    """
    p = np.exp(log_p)
    rest = np.maximum(size - counts, 0)
    high = counts > size * p
    own = np.where(high, counts, rest)
    other = np.where(high, rest, counts)
    chance = np.where(high, p, 1 - p)
    with np.errstate(all="ignore"):
        beyond = np.where(other > 0, scipy.special.betainc(own + 1, other, chance), 0)
        reached = np.where(own > 0, scipy.special.betainc(own, other + 1, chance), 1)
        score = -scipy.special.ndtri(beyond + uniform * (reached - beyond))
        # Where a tail underflows, the root of the deviance is as good as the score.
        fitted = np.where(counts > 0, counts * log_p, 0) + scipy.special.xlogy(rest, 1 - p)
        deviance = 2 * (
            scipy.special.xlogy(counts, counts / size)
            + scipy.special.xlogy(rest, rest / size)
            - fitted
        )
        score = np.where(np.isinf(score), np.sqrt(deviance), score)
    return np.where(np.isnan(p + counts), np.nan, np.where(high, score, -score))
