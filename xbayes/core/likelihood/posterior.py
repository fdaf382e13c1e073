"""Approximate posterior draws: refits to randomly weighted counts and a random prior mean.

Where the posterior is normal, these are draws from it. Unlike draws from the normal approximation,
they put no mass where the counts show that there is none.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xbayes.core.likelihood.penalty import Penalty
from xbayes.core.likelihood.scoring import Likelihood, fit_surely
from xbayes.core.typing import FloatArray

_TAMING = (1.0, 0.5, 0.2, 0.0)
"""Far from the data the random mean is wild. A draw that fails is redone with this share of it."""


class Posterior(NamedTuple):
    """One sample's counts, their likelihood as a function of tables, its prior and its estimate."""

    counts: FloatArray
    likelihood_of: Callable[[FloatArray], Likelihood]
    precision: FloatArray
    mean: FloatArray
    mode: FloatArray

    def draw(self, count: int, rng: np.random.Generator, batch: int) -> tuple[FloatArray, bool]:
        """Coefficients for so many draws, and whether all of them converged."""
        draws, converged = np.tile(self.mode, (count, 1)), True
        std = np.where(self.precision > 0, self.precision, np.inf) ** -0.5
        for pending in np.array_split(np.arange(count), -(-count // batch)):
            counts = rng.gamma(np.repeat(self.counts[None], len(pending), axis=0)) + 1e-200
            noise = std * rng.standard_normal((len(pending), len(std)))
            for share in _TAMING:
                penalty = Penalty.fixed(self.precision, self.mean + share * noise)
                start = np.tile(self.mode, (len(pending), 1))
                fit, _ = fit_surely(self.likelihood_of(counts), penalty, start, penalty.start)
                draws[pending], failed = fit.theta, ~fit.converged
                pending, counts, noise = pending[failed], counts[failed], noise[failed]
                if not len(pending):
                    break
            converged &= not len(pending)
        return draws, converged
