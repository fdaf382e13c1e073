"""Approximate posterior draws: refits to random data from the fit, and a random prior mean.

Where the posterior is normal, these are draws from it. Unlike draws from the normal approximation,
they put no mass where the data show that there is none. Far from the data the random mean is wild,
so each draw's quadrature is checked as a fit's is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol, Self

import numpy as np

from xbayes.core.likelihood.newton import Objective, maximize
from xbayes.core.likelihood.penalty import Penalty
from xbayes.core.likelihood.samples import Levels, Samples
from xbayes.core.likelihood.search import Progress, Search, batches
from xbayes.core.likelihood.tails import Tails
from xbayes.core.space.axis import shape_of
from xbayes.core.typing import Array, FloatArray

_BATCH = 32
"""The draws that are fitted together."""

_TRIES = 5
"""How often a draw is made, until one converges. Else a single draw could fail its sample."""


class Resampling(Objective, Protocol):
    """A likelihood that can give those of random data."""

    def resampled(self, theta: FloatArray, origins: FloatArray, rng: np.random.Generator) -> Self:
        """Samples from the density at θ, whose coefficients count from these origins."""

    def on_points_of(self, original: Self) -> Self:
        """Such samples, on the quadrature of another likelihood of their original."""


def draw_each(
    samples: Samples,
    likelihood_of: Callable[[Array, int, Levels], Resampling],
    to_splines: Callable[[Array, FloatArray], FloatArray],
    precision: FloatArray,
    found: Progress,
    rngs: Sequence[np.random.Generator],
    count: int,
    tails: Tails,
) -> FloatArray:
    """The B-spline coefficients of each fit's draws. One that lacks a draw has not converged."""
    splines = np.empty((len(samples), count, *shape_of(samples.splines)))
    for row, rng in enumerate(rngs):
        own, size = np.array([row]), found.sizes[row]
        sample, theta, levels = samples.take(own), found.theta[own, :size], found.levels[own]
        if found.converged[row]:
            posterior = _Posterior(
                sample, partial(likelihood_of, own, size), levels[0].tolist(), precision[own, :size]
            )
            theta, levels, found.converged[row] = posterior.draws(theta, count, rng)
        drawn = to_splines(own, theta)
        for rows, _, alike in batches(sample, np.arange(len(drawn)), levels):
            lowered = drawn[rows]
            tails.take(np.full_like(rows, row)).lower(lowered, sample.cells, sample.rules(alike))
            drawn[rows] = lowered
        splines[row] = drawn
    return splines


@dataclass(frozen=True, eq=False)
class _Posterior:
    """That of a batch of one sample, whose fit needed these `levels`."""

    sample: Samples
    likelihood_on: Callable[[Levels], Resampling]
    levels: Levels
    precision: FloatArray

    def draws(
        self, start: FloatArray, count: int, rng: np.random.Generator
    ) -> tuple[FloatArray, Array, bool]:
        """From a start near the mode: coefficients, their levels, and whether all converged."""
        likelihood, penalty = self.likelihood_on(self.levels), Penalty.fixed(self.precision)
        mode = maximize(likelihood, penalty, start, start[:, :0]).theta
        theta, levels = mode.repeat(count, axis=0), np.tile(self.levels, (count, 1))
        done = np.zeros(count, bool)
        for _ in range(_TRIES):
            pending = np.flatnonzero(~done)
            for rows in np.split(pending, range(_BATCH, len(pending), _BATCH)):
                theta[rows], levels[rows], done[rows] = self._refits(
                    likelihood, mode, len(rows), rng
                )
            if done.all():
                break
        return theta, levels, bool(done.all())

    def _refits(
        self, likelihood: Resampling, mode: FloatArray, count: int, rng: np.random.Generator
    ) -> tuple[FloatArray, Array, Array]:
        precision, size = self.precision.repeat(count, axis=0), mode.shape[1]
        # The constant has no prior.
        spread = np.divide(1, np.sqrt(precision), out=np.zeros_like(precision), where=precision > 0)
        means = mode + spread * rng.standard_normal((count, size))
        drawn = likelihood.resampled(mode, means, rng)

        def objective_of(rows: Array, size: int, levels: Levels) -> Resampling:
            return drawn.take(rows).on_points_of(self.likelihood_on(levels))

        start = Progress.start(mode - means, means[:, :0], drawn.totals, size, self.levels)
        copies, penalty = self.sample.take(np.zeros(count, int)), Penalty.fixed(precision)
        found = Search(copies, objective_of, penalty, start, size, is_random=True).finish()
        return means + found.theta, found.levels, found.converged
