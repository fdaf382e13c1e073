"""One interaction for all samples, each with its own marginals: pₛ(x, y) = aₛ(x) bₛ(y) K(x, y).

It is the log-linear model without a three-way term, fitted by iterative proportional fitting.
Unlike a difference of clr, a sample's departure from it counts only where the sample has mass.
"""

import numpy as np

from xbayes.core.typing import FloatArray

_ROUNDS = 60
"""Rounds of scaling. More suit narrower ridges; a fixed number keeps chunks from mattering."""

_FLOOR = 1e-12
"""The least value of K, relative to its largest, so that any marginals can be met."""


def fit_interaction(masses: FloatArray, weights: FloatArray) -> FloatArray:
    """K, from the cells' probabilities in samples without NaN."""
    pooled = np.tensordot(weights, masses, 1)
    px = masses.sum(axis=2)
    py = masses.sum(axis=1)
    a = px
    b = py
    for _ in range(_ROUNDS):
        interaction = _divide(pooled, (a.T * weights) @ b)
        interaction = np.maximum(interaction / interaction.max(), _FLOOR)
        a = _divide(px, b @ interaction.T)
        b = _divide(py, a @ interaction)
    return interaction


def with_own_marginals(interaction: FloatArray, masses: FloatArray) -> FloatArray:
    """The probabilities that have this interaction, and the marginals of each sample."""
    px = masses.sum(axis=2)
    py = masses.sum(axis=1)
    b = py
    for _ in range(_ROUNDS):
        a = _divide(px, b @ interaction.T)
        b = _divide(py, a @ interaction)
    return np.asarray(a[:, :, None] * interaction * b[:, None, :])


def _divide(mass: FloatArray, total: FloatArray) -> FloatArray:
    return np.asarray(mass / np.maximum(total, 1e-200))
