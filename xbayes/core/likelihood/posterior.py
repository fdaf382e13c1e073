"""Approximate posterior draws: refits to random data, under a random prior mean.

The data are drawn from the fit or, if rows depend on each other, are their clusters reweighted.
Where the posterior is normal, these are draws from it. Unlike draws from the normal approximation,
they put no mass where the data show that there is none. Far from the data the random mean is wild,
so each draw's quadrature is checked as a fit's is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from xbayes.core.likelihood.newton import Posterior, Solver, climb, maximize, negligible_gain
from xbayes.core.likelihood.objective import Evaluation, Objective
from xbayes.core.likelihood.penalty import Penalty
from xbayes.core.likelihood.samples import Refinements, Samples
from xbayes.core.likelihood.search import Search
from xbayes.core.likelihood.search_state import ObjectiveOf, SearchState, batches
from xbayes.core.likelihood.tails.correction import Tails
from xbayes.core.space.axis import shape_of
from xbayes.core.typing import Array, FloatArray

_BATCH = 50
"""The draws that are fitted together."""

TRIES = 5
"""How often a draw is made, until one converges. Else a single draw could fail its sample."""

_SHARED_STEPS = 12
"""The steps that a draw takes on the factors of the mode, before it gets its own."""

Reweighted = Callable[[Array], Samples]
"""Gives the data of the draws with these numbers."""


class Resampling(NamedTuple):
    """Where a sample's random data come from: `reweighted`, or else the fit, with so many times
    the variance of independent rows. `of_tails` is that factor for the shape of its tails."""

    rng: np.random.Generator
    reweighted: Reweighted | None = None
    dispersion: float = 1.0
    of_tails: float = 1.0


@dataclass(frozen=True, eq=False)
class Mode:
    """That of one problem under a fixed `precision`, with the factors that its draws share."""

    fit: SearchState
    at: Evaluation
    precision: FloatArray
    solve: Solver
    negligible: FloatArray

    @classmethod
    def near(
        cls, fit: SearchState, objective: Objective, precision: FloatArray, caution: float = 1.0
    ) -> Self:
        """From a fit under a similar penalty. The barrier is `caution` for each of its edf."""
        empty = fit.parameters[:, :0]
        start = replace(fit, parameters=empty, move=empty, barrier=fit.edf.sum(axis=1))
        found = maximize(objective, Penalty.fixed(precision), start, _SHARED_STEPS)
        start.put(np.arange(1), found)
        at = objective.evaluate(found.theta)
        inverse = objective.invert(at, caution * found.edf.sum(axis=1), precision)
        return cls(
            start, at, precision, inverse.times, negligible_gain(found.edf, at, objective.totals)
        )

    def prior_means(
        self, count: int, rng: np.random.Generator, scale: FloatArray | float
    ) -> FloatArray:
        """Draws from the prior, times a scale. A coefficient without a prior gets zero."""
        spread = np.divide(
            1, np.sqrt(self.precision), out=0 * self.precision, where=self.precision > 0
        )
        return np.asarray(scale * spread * rng.standard_normal((count, spread.shape[1])))

    def refits(
        self,
        samples: Samples,
        objective_of: ObjectiveOf,
        origins: FloatArray,
        columns: int = 1,
    ) -> SearchState:
        """The fits of other data, each under a prior with its own mean."""
        rows = np.arange(len(origins))
        size = self.fit.sizes[0]
        start = self.fit.take(0 * rows)
        precision = self.precision[0 * rows]
        objective = objective_of(rows, size, start.refinements[0].tolist())
        posterior = Posterior(objective, precision, origins)
        at = objective.evaluate(start.theta)
        top = climb(posterior, self.solve, start.theta, at, self.negligible, _SHARED_STEPS)
        start = replace(start, barrier=objective.totals, rounds=0 * rows)
        begun = replace(
            start,
            theta=top.theta,
            barrier=np.minimum(top.promised, objective.totals),
            converged=top.promised < self.negligible,
        )
        penalty = Penalty.fixed(precision, origins)
        return Search(samples, objective_of, penalty, start, size, columns).finish(begun)


@dataclass(frozen=True, eq=False)
class SingleFits:
    """Fits of single samples, with what their draws need.

    `likelihood_of` takes the number of a sample, data like its own, a size and refinements.
    """

    samples: Samples
    likelihood_of: Callable[[Array, Samples, int, Refinements], Objective]
    to_splines: Callable[[Array, FloatArray], FloatArray]
    precision: FloatArray
    found: SearchState

    def draws(
        self, resamplings: Sequence[Resampling], count: int, tails: Sequence[tuple[Tails, int]]
    ) -> FloatArray:
        """The B-spline coefficients of each fit's draws, with tails of their own.

        A fit that lacks a draw fails.
        """
        splines = np.empty((len(self.samples), count, *shape_of(tails[0][0].wide)))
        for row, resampling in enumerate(resamplings):
            own = np.array([row])
            fits = self.found.take(own.repeat(count), self.found.sizes[row])
            if self.found.converged[row]:
                self._draw(own, fits, resampling)
                self.found.converged[row] = fits.converged.all()
            drawn = self.to_splines(own, fits.theta)
            of_batch, number = tails[row]
            for rows, _, refinements in batches(self.samples, np.arange(count), fits.refinements):
                correction = of_batch.drawn(
                    number, drawn[rows, None], refinements, resampling.rng, resampling.of_tails
                )
                splines[row, rows] = of_batch.widened(drawn[rows]) + correction.splines
        return splines

    def _draw(self, own: Array, fits: SearchState, resampling: Resampling) -> None:
        """Replace copies of a fit by its draws."""
        sample = self.samples.take(own)
        size = fits.sizes[0]
        refinements = fits.refinements[0].tolist()
        likelihood_of = partial(self.likelihood_of, own)
        rng, reweighted, dispersion, _ = resampling
        objective = likelihood_of(sample, size, refinements)
        mode = Mode.near(fits.take(0 * own), objective, self.precision[own, :size])
        fits.converged[:] = False
        for _ in range(TRIES):
            pending = np.flatnonzero(~fits.converged)
            for rows in np.split(pending, range(_BATCH, len(pending), _BATCH)):
                origins = mode.prior_means(len(rows), rng, 1)
                if reweighted:
                    data = reweighted(rows)
                else:
                    copies = sample.take(0 * rows)
                    origins = origins + mode.fit.theta
                    data = copies.resampled(mode.at.points[0], refinements, rng, dispersion)
                found = mode.refits(data, partial(_of_some, likelihood_of, data), origins)
                fits.theta[rows] = found.theta
                fits.refinements[rows] = found.refinements
                fits.converged[rows] = found.converged
            if fits.converged.all():
                break


def _of_some(
    likelihood_of: Callable[[Samples, int, Refinements], Objective],
    data: Samples,
    rows: Array,
    size: int,
    refinements: Refinements,
) -> Objective:
    return likelihood_of(data.take(rows), size, refinements)
