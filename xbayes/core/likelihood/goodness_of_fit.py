"""Whether a fit misses its counts by far more than noise, and by enough to matter."""

from functools import cache

import numpy as np
from scipy.special import gammaln, xlogy

from xbayes.core.arrays.tensor import flat, margin, per_sample
from xbayes.core.typing import Array, FloatArray

_SIGMAS, _LEAST_EXCESS = 6.0, 20.0
"""The deviance must pass its mean under noise by so many standard deviations, and by this besides.
Lower bounds notice more, and raise false alarms in large stacks."""

_MATTERS = 0.004
"""The nats a row that the excess must cost. That misplaces 2% to 4% of the probability."""

_MATTERS_IN_MARGINAL = 0.0015
"""The same for one variable, whose quantiles and shares users read off directly."""


def _deviance(counts: FloatArray, expected: FloatArray) -> FloatArray:
    return np.asarray(2 * (xlogy(counts, counts / expected) - counts + expected))


@cache
def _mean_deviances() -> tuple[FloatArray, FloatArray]:
    """Logarithms of a Poisson count's mean, and the mean of its deviance there."""
    logs, counts = np.linspace(-16, 3.5, 80), np.arange(120.0)[:, None]
    masses = np.exp(counts * logs - np.exp(logs) - gammaln(counts + 1))
    return logs, (masses * _deviance(counts, np.exp(logs))).sum(axis=0)


def _excess(counts: FloatArray, expected: FloatArray) -> FloatArray:
    """The deviance that noise cannot explain, or zero."""
    noise = flat(np.interp(np.log(expected), *_mean_deviances())).sum(axis=1)
    # One far outlier is no misfit, however unlikely it is.
    excess = flat(_deviance(counts, np.maximum(expected, 1e-3))).sum(axis=1) - noise
    return np.where(excess > _SIGMAS * np.sqrt(2 * noise) + _LEAST_EXCESS, excess, 0)


def misses(counts: FloatArray, probabilities: FloatArray) -> Array:
    """Whether each sample's fit misses its table or one of the margins."""
    totals = flat(counts).sum(axis=1)
    expected = probabilities * per_sample(totals, counts)
    missed = _excess(counts, expected) > 2 * _MATTERS * totals
    for keep in range(counts.ndim - 1):
        excess = _excess(margin(counts, keep), margin(expected, keep))
        missed |= excess > 2 * _MATTERS_IN_MARGINAL * totals
    return np.asarray(missed)
