"""Approximate posterior draws: refits to randomly weighted counts and a random prior mean.

Where the posterior is normal, these are draws from it. Unlike draws from the normal approximation,
they put no mass where the counts show that there is none.
"""

from dataclasses import dataclass, replace

import numpy as np

from xbayes.core.arrays.tensor import contract, flat
from xbayes.core.likelihood.multinomial import Tables
from xbayes.core.likelihood.scoring import STEPS, inverse_root, line_search, negligible, newton
from xbayes.core.typing import Array, FloatArray


@dataclass(frozen=True, eq=False)
class Sampler:
    """Draws for one sample. `probes` are its bases on a dense grid that includes the edges."""

    tables: Tables
    probes: tuple[FloatArray, FloatArray]
    precision: FloatArray
    exact: bool

    def fill(self, result: FloatArray, rng: np.random.Generator) -> bool:
        """Replace copies of the estimate by draws. Returns whether all converged.

        Far from the data the prior mean is wild, and a refit can rise to a spike between the
        outermost quadrature point and the edge. Such a draw is redone with a tamer mean.
        """
        estimate, rows = result[0].copy(), np.arange(len(result))
        allowed = max(self._overshoot(result[:1])[0], 0) + 1
        weighted = rng.gamma(np.repeat(self.tables.counts, len(rows), axis=0))
        mean = rng.standard_normal(result.shape) / np.sqrt(self.precision)
        for scale in (1, 0.5, 0.2, 0):
            tables = replace(self.tables.take(0 * rows), counts=weighted[rows])
            result[rows], converged = self._refit(tables, estimate, scale * mean[rows])
            rows = rows[~converged | (self._overshoot(result[rows]) > allowed)]
            if not len(rows):
                return True
        return False

    def _overshoot(self, theta: FloatArray) -> FloatArray:
        """How far each log-density rises above the highest value that the quadrature sees."""
        theta = theta.reshape(len(theta), self.tables.x.size, self.tables.y.size)
        seen = self.tables.left[0], self.tables.right[0]
        true, top = (flat(contract(theta, bases)).max(axis=1) for bases in (self.probes, seen))
        return np.asarray(true - top)

    def _refit(
        self, tables: Tables, start: FloatArray, mean: FloatArray
    ) -> tuple[FloatArray, Array]:
        precision, rows = self.precision, np.arange(len(mean))
        theta, result = np.tile(start, (len(rows), 1)), np.empty_like(mean)
        state, converged = tables.at(theta), np.zeros(len(rows), bool)
        for _ in range(STEPS[self.exact]):
            gradient, information = tables.derivatives(state, self.exact)
            root = inverse_root(information, precision)
            step, gain = newton(root, gradient - precision * (theta - mean))
            go = gain >= 30 * negligible(tables)
            result[rows], converged[rows] = theta, ~go
            if not go.any():
                break
            rows, tables, mean = rows[go], tables.take(go), mean[go]
            theta, state = line_search(
                tables, theta[go], step[go], state.value[go], precision, mean
            )
        return result, converged
