"""Draws of an end that limits hide from all rows.

The fit continues its own shape there, and so would its draws. But the rows only say how much
probability lies beyond the last limit, and not where. So each draw gets a hazard there that drifts
away from its own, at a random rate. That keeps the probability, and the density at the limit.
"""

import numpy as np

from xbayes.core.likelihood.tails.marginal_ends import Ends
from xbayes.core.typing import FloatArray

_DRIFT = 0.55
_SLOWEST = -0.8
"""The standard deviation of that rate, and the least. With this, a lognormal tail can turn into a
Weibull one, and back."""

_CHANGES = -12.0, 3.0
"""The nats by which a density may fall and rise. More rise piles it up at the end of the domain."""


def random_drifts(count: int, rng: np.random.Generator) -> FloatArray:
    """The rates of so many ends."""
    return np.asarray(np.maximum(_DRIFT * rng.standard_normal(count), _SLOWEST))


def drifted(ends: Ends, limits: FloatArray, drifts: FloatArray) -> FloatArray:
    """What to add to the log-densities of some ends, which are hidden beyond these places."""
    masses = np.exp(ends.logs.clip(-60)) * ends.weights * (ends.places > limits[:, None]) + 1e-300
    masses /= masses.sum(axis=1, keepdims=True)
    hazard = -np.log(masses[:, ::-1].cumsum(axis=1)[:, ::-1] - masses / 2).clip(max=0)

    # The hazard is multiplied by growth to the power of the drift.
    growth = 1 + 2 * hazard
    powers = 1 + drifts[:, None]
    new_hazard = (growth**powers - 1) / (2 * powers)
    change = np.clip(drifts[:, None] * np.log(growth) - new_hazard + hazard, *_CHANGES)
    ramp = -np.expm1(-2 * hazard)
    for _ in range(4):  # What the clipping has lost is made up.
        moved = masses * np.exp(change)
        change += ramp * ((1 - moved.sum(axis=1)) / np.vecdot(moved, ramp))[:, None]
    return np.where(np.isfinite(limits)[:, None] & (ends.places > limits[:, None]), change, 0)
