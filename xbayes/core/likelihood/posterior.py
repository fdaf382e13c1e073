"""Approximate posterior draws: refits to random data from the fit, and a random prior mean.

Where the posterior is normal, these are draws from it. Unlike draws from the normal approximation,
they put no mass where the data show that there is none.
"""

from collections.abc import Callable, Sequence
from typing import Protocol, Self

import numpy as np

from xbayes.core.likelihood.newton import Objective, maximize
from xbayes.core.likelihood.penalty import Penalty
from xbayes.core.likelihood.samples import Levels, Samples
from xbayes.core.likelihood.search import Progress, batches
from xbayes.core.likelihood.tails import lower_tails
from xbayes.core.space.axis import shape_of
from xbayes.core.typing import Array, FloatArray

_BATCH = 32
"""The draws that are fitted together."""


class Resampling(Objective, Protocol):
    """A likelihood that can give those of random data."""

    def resampled(self, theta: FloatArray, origins: FloatArray, rng: np.random.Generator) -> Self:
        """Samples from the density at θ, whose coefficients count from these origins."""


def draw_each(
    samples: Samples,
    likelihood_of: Callable[[Array, int, Levels], Resampling],
    to_splines: Callable[[Array, FloatArray], FloatArray],
    precision: FloatArray,
    found: Progress,
    rngs: Sequence[np.random.Generator],
    count: int,
) -> FloatArray:
    """The B-spline coefficients of each fit's draws. One with a failed draw has not converged."""
    splines, every = np.empty((len(samples), count, *shape_of(samples.splines))), np.arange(count)
    for row, rng in enumerate(rngs):
        own, size, levels = np.array([row]), found.sizes[row], found.levels[row].tolist()
        theta = np.repeat(found.theta[own, :size], count, axis=0)
        if found.converged[row]:
            likelihood = likelihood_of(own, size, levels)
            theta, found.converged[row] = _draw(
                likelihood, precision[own, :size], theta[:1], count, rng
            )
        splines[row] = to_splines(own, theta)
        for rows, _, _ in batches(samples, every, np.tile(levels, (count, 1))):
            part = splines[row, rows[0] : rows[-1] + 1]
            lower_tails(part, samples.take(np.full(len(rows), row)), samples.rules(levels))
    return splines


def _draw(
    likelihood: Resampling,
    precision: FloatArray,
    theta: FloatArray,
    count: int,
    rng: np.random.Generator,
) -> tuple[FloatArray, bool]:
    """So many draws for a batch of one, from a start near its mode, and whether all converged."""
    mode = maximize(likelihood, Penalty.fixed(precision), theta, np.zeros((1, 0))).theta
    # The constant has no prior.
    spread = np.divide(1, np.sqrt(precision), out=np.zeros_like(precision), where=precision > 0)
    draws, converged = [], True
    for size in np.diff([*range(0, count, _BATCH), count]):
        means = mode + spread * rng.standard_normal((size, mode.shape[1]))
        penalty = Penalty.fixed(np.broadcast_to(precision, means.shape))
        fit = maximize(likelihood.resampled(mode, means, rng), penalty, mode - means, means[:, :0])
        draws.append(means + fit.theta)
        converged &= bool(fit.converged.all())
    return np.concatenate(draws), converged
