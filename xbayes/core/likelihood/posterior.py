"""Approximate posterior draws: refits to randomly weighted counts and a random prior mean.

Where the posterior is normal, these are draws from it. Unlike draws from the normal approximation,
they put no mass where the counts show that there is none.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from xbayes.core.likelihood.penalty import Penalty
from xbayes.core.likelihood.scoring import Likelihood, fit_surely
from xbayes.core.typing import FloatArray

_TAMING = (1.0, 0.5, 0.2, 0.0)
"""Far from the data the random mean is wild. A draw that fails is redone with this share of it."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """One sample's counts, its prior and its estimate.

    Attributes
    ----------
    problem
        It gives what to maximize for any tables and prior means.
    precision
        The prior's, as a matrix.
    """

    problem: Callable[[FloatArray, FloatArray], tuple[Likelihood, Penalty]]
    counts: FloatArray
    mean: FloatArray
    precision: FloatArray
    mode: FloatArray

    def draw(self, count: int, rng: np.random.Generator, batch: int) -> tuple[FloatArray, bool]:
        """Coefficients for so many draws, and whether all of them converged."""
        draws, converged = np.tile(self.mode, (count, 1)), True
        # The first function is the constant, which has no prior.
        root = np.linalg.cholesky(self.precision[1:, 1:]).T
        for pending in np.array_split(np.arange(count), -(-count // batch)):
            counts = rng.gamma(np.repeat(self.counts[None], len(pending), axis=0)) + 1e-200
            noise = solve_triangular(root, rng.standard_normal((len(root), len(pending)))).T
            for share in _TAMING:
                likelihood, penalty = self.problem(
                    counts, self.mean + share * np.pad(noise, ((0, 0), (1, 0)))
                )
                start = np.tile(self.mode, (len(pending), 1))
                fit, _ = fit_surely(likelihood, penalty, start, penalty.start)
                draws[pending], failed = fit.theta, ~fit.converged
                pending, counts, noise = pending[failed], counts[failed], noise[failed]
                if not len(pending):
                    break
            converged &= not len(pending)
        return draws, converged
