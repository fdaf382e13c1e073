"""A first guess of where censored values lie: a normal distribution of a power of the variable.

It places the domain and the knots, and starts a fit. The fit itself does not rest on it.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy

from xbayes.core.typing import Array, FloatArray

_POWERS = np.array([1, 1 / 3, 0])
"""Those of Box and Cox that a positive variable may take. They suit normal, gamma and lognormal
variables."""

_FOR_POSITIVE = 1.0
"""The nats by which the first must win. It lets a variable that was only seen positive pass 0."""

_STEPS = 30
"""Those of the EM algorithm. More matter only where nearly all rows are censored."""

_FARTHEST = 30.0
"""In standard deviations, where an open end lies."""


def _powered(values: FloatArray, power: FloatArray) -> FloatArray:
    with np.errstate(divide="ignore", invalid="ignore"):
        found = scipy.special.boxcox(np.maximum(values, 0), power)
    return np.where(power == 1, values, np.where(values > 0, found, -np.inf))


class _Slices(NamedTuple):
    """Intervals of a standard normal variable, with their log-probabilities."""

    lower: FloatArray
    upper: FloatArray
    logs: FloatArray

    @classmethod
    def of(cls, lower: FloatArray, upper: FloatArray) -> Self:
        lower = lower.clip(-_FARTHEST - 1, _FARTHEST)
        upper = np.maximum(upper.clip(-_FARTHEST, _FARTHEST + 1), lower + 1e-6)
        # Turned to the lower side, a far interval keeps its digits.
        near = scipy.special.log_ndtr(np.minimum(upper, -lower))
        far = scipy.special.log_ndtr(np.minimum(lower, -upper))
        return cls(lower, upper, near + np.log(-np.expm1(far - near)))

    def moments(self) -> tuple[FloatArray, FloatArray]:
        """The mean and the mean square within each."""
        at_lower, at_upper = (
            np.exp(-(end**2) / 2 - self.logs) / np.sqrt(2 * np.pi) for end in self[:2]
        )
        return at_lower - at_upper, 1 + self.lower * at_lower - self.upper * at_upper


class Guess(NamedTuple):
    """For each sample, along a first axis: the power, and the mean and deviation under it."""

    power: FloatArray
    mean: FloatArray
    std: FloatArray

    @classmethod
    def of(cls, lower: FloatArray, upper: FloatArray, counts: FloatArray, is_linear: bool) -> Self:
        """The most likely one for each sample's counts in some intervals on the variable's scale.

        Only a variable on a linear scale can take a power.
        """
        is_positive = is_linear and (upper > 0).all() and not (lower[np.isfinite(lower)] < 0).any()
        powers = _POWERS[: None if is_positive else 1, None]
        lower = _powered(lower, powers)
        upper = _powered(upper, powers)
        shares = (counts / counts.sum(axis=1, keepdims=True).clip(1e-300))[:, None]

        ends = np.nan_to_num(np.where(np.isfinite(lower), lower, upper), posinf=0)
        least = 1e-6 * np.ptp(ends, axis=1, keepdims=True) + 1e-300
        mean = np.vecdot(shares, ends)[..., None]
        std = np.sqrt(np.vecdot(shares, (ends - mean) ** 2))[..., None] + 1e4 * least
        for _ in range(_STEPS):
            slices = _Slices.of((lower - mean) / std, (upper - mean) / std)
            first, second = (np.vecdot(shares, each)[..., None] for each in slices.moments())
            mean = mean + std * first
            std = np.maximum(std * np.sqrt((second - first**2).clip(0.01)), least)

        fits = np.vecdot(counts[:, None], slices.logs)
        fits[:, 0] -= _FOR_POSITIVE
        best = fits.argmax(axis=1)
        rows = np.arange(len(counts))
        return cls(powers[best], mean[rows, best], std[rows, best])

    def _scores(self, values: FloatArray) -> FloatArray:
        return (_powered(values, self.power) - self.mean) / self.std

    def probabilities(self, edges: FloatArray) -> FloatArray:
        """Those of the cells between some edges. None is zero."""
        scores = self._scores(edges)
        return np.asarray(np.exp(_Slices.of(scores[:, :-1], scores[:, 1:]).logs.clip(-200)))

    def within(self, lower: FloatArray, upper: FloatArray, shares: Array) -> FloatArray:
        """For one sample, the values below which these shares of some intervals lie."""
        if 0 < self.power[0, 0] < 1:  # A root ends at zero, where its normal distribution goes on.
            lower = lower.clip(1e-300)
        slices = _Slices.of(self._scores(lower)[0], self._scores(upper)[0])
        scores = scipy.stats.truncnorm.ppf(shares, slices.lower, slices.upper)
        values = self.mean[0] + self.std[0] * scores
        if self.power[0, 0] < 1:
            values = scipy.special.inv_boxcox(values, self.power[0])
        return np.asarray(np.nan_to_num(values).clip(lower, upper))
