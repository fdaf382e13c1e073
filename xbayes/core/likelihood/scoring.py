"""Maximizing a penalized likelihood and its penalty's weights together, for a batch of problems."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import pairwise
from typing import NamedTuple, Protocol, Self

import numpy as np

from xbayes.core.arrays.cholesky import Matrices, PartialFactorization
from xbayes.core.arrays.tensor import dot_each
from xbayes.core.likelihood.penalty import Penalty
from xbayes.core.typing import Array, FloatArray


class Rung(NamedTuple):
    """How a fit is attempted.

    Attributes
    ----------
    order
        The quadrature's points in a panel.
    thorough
        Whether the information allows for what goes on within the cells.
    spread
        The share of the observations that count as spread evenly over their cells. Counts say
        nothing of a cell's inside, so a fit may gather its mass in a spike. The spread inflates a
        variance by its share of a sixth of a cell's squared width. At 1 the likelihood is concave.
    ridge
        A factor for the penalty's ridge.
    tolerance
        The gain that is not worth a step, as a share of what the fit misses of a perfect one.
    judged
        The quadrature's error must be below the noise of a sample of up to this size.
    steps, patience
        The attempt fails after so many steps, or when the damping has grown by this factor.
    dense
        The most coefficients that are solved for together.
    """

    order: int
    thorough: bool = True
    spread: float = 0
    ridge: float = 1
    tolerance: float = 1e-3
    judged: float = 1e5
    steps: int = 80
    patience: float = np.inf
    dense: float = np.inf


LADDER = (
    Rung(order=3, thorough=False, tolerance=1e-5, judged=1e7, steps=30, patience=50),
    Rung(order=3, tolerance=1e-4, judged=1e7, steps=50),
    Rung(order=5, tolerance=2e-4),
    Rung(order=5, spread=0.03, ridge=30),
    Rung(order=7, spread=0.3, ridge=1e3),
    Rung(order=9, spread=1, ridge=1e5, steps=200),
)
"""A fit that fails, or is too sharp for its quadrature, goes one rung up, and gets smoother."""

_WEIGHT_STEPS = 30
"""The steps on a rung in which the weights move. After them the coefficients surely converge."""

_PLAIN_STEPS, _MEMORY = 8, 8
"""Steps by Fisher scoring alone, and the steps remembered after that to correct its curvature."""

_NEGLIGIBLE = 4e-3
"""Twice the gain in log-likelihood that is not worth a step. Less costs steps, and gains digits."""

_ROUNDING = 1e-10
"""The same for each observation: what rounding would hide."""

_SETTLED = 0.15
"""The same for the marginal likelihood of the weights."""

_LAST_STEP = 0.1
"""A step that promises less than this, and brings what it promises, leaves a negligible gain."""

_FAR, _FAR_SHARE = 300.0, 0.2
"""The weights wait while a step promises more than this, and than this share of the misfit. They
would take the error of a linearization for a signal."""

_STALLED = 0.02
"""A fit has converged, too, if as many steps as it remembers have each gained less than this."""

_SLACK = 3.0
"""The degrees of freedom that are solved for one by one. More make steps cheaper and worse."""

_FIRST_GUESS = 0.02
"""The share of a function's information that the others are first taken to leave to it."""

_BARRIER, _MOST_BARRIER = 3.0, 10.0
"""The barrier for each unit of the last promised gain, and at most for each observation. More saves
shortenings, and costs steps."""

_EM_BOOST, _MOST_BOOST = 100.0, 300.0
"""The damping grows after each step that was too long: at this factor the step is the EM
algorithm's, and at that it stops growing."""

_SHORTENINGS = [0.5] * 3 + [0.2] * 20 + [0.0]

_SUFFICIENT = 0.05
"""The share of its promised gain that a step must bring: Armijo's condition."""


class Damping(NamedTuple):
    """What keeps a step short: the counts that act as a barrier in empty cells, and the share of
    the observations whose place within their cells counts as known, as in the EM algorithm."""

    barrier: FloatArray
    within: FloatArray


class Evaluation(NamedTuple):
    """A log-likelihood, its gradient, the number of observations, and the information's parts."""

    value: FloatArray
    gradient: FloatArray
    totals: FloatArray
    parts: list[FloatArray]

    def take(self, rows: Array) -> "Evaluation":
        """Some of the problems."""
        parts = [each[rows] for each in self.parts]
        return Evaluation(self.value[rows], self.gradient[rows], self.totals[rows], parts)


class Likelihood(Protocol):
    """A batch of problems with equally many coefficients, of which one is a free constant."""

    def take(self, rows: Array) -> Self:
        """Some of the problems."""

    def on_rung(self, rung: Rung) -> Self:
        """The same problems, with another quadrature and spread."""

    def evaluate(self, theta: FloatArray) -> Evaluation:
        """The log-likelihood, which is about zero for a perfect fit."""

    def information(self, at: Evaluation, damping: Damping) -> Matrices:
        """Fisher's information or something near it."""

    def verify(self, theta: FloatArray) -> tuple[Array, FloatArray]:
        """Whether the quadrature is accurate, and the probabilities of the cells."""


class Fit(NamedTuple):
    """Coefficients, their posterior variances and the penalty's parameters, for each problem."""

    theta: FloatArray
    variance: FloatArray
    parameters: FloatArray
    edf: FloatArray
    converged: Array

    def put(self, rows: Array, new: "Fit") -> None:
        """Replace some of the problems."""
        for old, each in zip(self, new, strict=True):
            old[rows] = each


def fit_surely(
    likelihood: Likelihood,
    penalty: Penalty,
    start: FloatArray,
    parameters: FloatArray,
    ladder: Sequence[Rung] = LADDER,
) -> tuple[Fit, FloatArray]:
    """Maximize, going up the ladder where that fails. Returns the cells' probabilities too."""
    likelihood = likelihood.on_rung(ladder[0])
    fit = maximize(likelihood, penalty, start, parameters, ladder[0])
    accurate, probabilities = likelihood.verify(fit.theta)
    for last, rung in pairwise(ladder):
        # More care with the information does not mend a quadrature.
        skips = (rung.order, rung.spread) == (last.order, last.spread)
        if not len(rows := np.flatnonzero(~fit.converged | (~accurate & (not skips)))):
            continue
        harder = likelihood.take(rows).on_rung(rung)
        # A coarser rule can miss a steep rise between its points. Such a fit starts anew.
        lost = rows[~(harder.evaluate(fit.theta[rows]).value > harder.evaluate(start[rows]).value)]
        lost = rows if skips else lost
        fit.theta[lost], fit.parameters[lost] = start[lost], parameters[lost]
        firmer = penalty.take(rows).firmer(rung.ridge)
        fit.put(rows, maximize(harder, firmer, fit.theta[rows], fit.parameters[rows], rung))
        accurate[rows], probabilities[rows] = harder.verify(fit.theta[rows])
    return fit._replace(converged=fit.converged & accurate), probabilities


@dataclass
class _Search:
    """The state of the problems that have not converged.

    `pace` scales the parameters' move, and `boost` the damping. `pivots` are what the data add to
    each coefficient's precision, given the more important ones. `memory` holds the last steps,
    each with the fall of the likelihood's gradient. `stalled` counts steps without a gain.
    """

    rows: Array
    theta: FloatArray
    parameters: FloatArray
    precision: FloatArray
    pivots: FloatArray
    memory: FloatArray
    last_move: FloatArray
    pace: FloatArray
    boost: FloatArray
    barrier: FloatArray
    stalled: FloatArray

    def take(self, rows: Array) -> "_Search":
        return _Search(*(getattr(self, field.name)[rows] for field in fields(self)))

    def factorize(
        self, likelihood: Likelihood, at: Evaluation, rung: Rung, is_first: bool
    ) -> PartialFactorization:
        damping = Damping(self.barrier, np.minimum((self.boost - 1) / _EM_BOOST, 1))
        information = likelihood.information(at, damping)
        pivots = _FIRST_GUESS * information.diagonal if is_first else self.pivots
        importance = pivots / (self.precision + 1e-100)
        factor = PartialFactorization(information, self.precision, importance, _SLACK, rung.dense)
        self.pivots = np.maximum(factor.pivots, self.pivots / 2)
        return factor

    def advance(self, step: FloatArray, fall: FloatArray, remember: bool) -> None:
        self.theta = self.theta + step
        if remember:
            pair = np.stack([step, fall], axis=1)[:, None]
            self.memory = np.concatenate([pair, self.memory[:, : _MEMORY - 1]], axis=1)

    def move_weights(self, move: FloatArray, penalty: Penalty) -> None:
        self.pace = next_pace(self.pace, move, self.last_move)
        self.parameters, self.last_move = self.parameters + self.pace[:, None] * move, move
        self.precision = penalty.precision(self.parameters)

    def direction(
        self, factor: PartialFactorization, gradient: FloatArray, scale: FloatArray | float = 1.0
    ) -> FloatArray:
        """The scoring step, corrected by the curvature along the last steps as in L-BFGS.

        Where a fit misses its counts, Fisher's information is far from the true curvature.
        """
        terms = []
        for step, fall in self.memory.transpose(1, 2, 0, 3):
            change = fall + self.precision * step
            curvature = dot_each(step, change)[:, None]
            weight = (curvature > 1e-12) / np.maximum(curvature, 1e-12)
            along = weight * dot_each(step, gradient)[:, None]
            gradient = gradient - along * change
            terms.append((step, change, weight, along))
        direction = scale * factor.solve(scale * gradient)
        for step, change, weight, along in reversed(terms):
            direction += step * (along - weight * dot_each(change, direction)[:, None])
        return direction


def maximize(
    likelihood: Likelihood,
    penalty: Penalty,
    theta: FloatArray,
    parameters: FloatArray,
    rung: Rung = LADDER[0],
) -> Fit:
    """Take scoring steps for the coefficients and the weights in turn, from a start for both.

    Each problem drops out as it converges, and none affects another.
    """
    n, size = theta.shape
    fit = Fit(theta.copy(), np.empty_like(theta), parameters.copy(), np.empty(n), np.zeros(n, bool))
    now = _Search(
        *(np.arange(n), theta, parameters, penalty.precision(parameters), np.zeros_like(theta)),
        *(
            np.empty((n, 0, 2, size)),
            np.zeros_like(parameters),
            *np.ones((2, n)),
            *np.zeros((2, n)),
        ),
    )
    at = likelihood.evaluate(theta)
    for count in range(rung.steps):
        factor, before = now.factorize(likelihood, at, rung, is_first=not count), now.precision
        variance = factor.inverse_diagonal
        gradient = at.gradient - before * (now.theta - penalty.mean)
        step, settled = now.direction(factor, gradient), np.ones(len(now.rows), bool)
        negligible = _NEGLIGIBLE + _ROUNDING * at.totals + rung.tolerance * np.abs(at.value)
        gain = dot_each(step, gradient)
        if count < _WEIGHT_STEPS and parameters.shape[1]:
            known = np.maximum(1 / variance - before, 1e-9 / variance)
            move, left = penalty.improve(now.parameters, now.theta + step, variance, known)
            settled = left < _SETTLED
            near = gain < np.maximum(_FAR, _FAR_SHARE * np.abs(at.value))
            now.move_weights(move * (near & (left > _SETTLED / 10))[:, None], penalty)
            # Scaling both sides adapts the factorization to the new weights, and keeps it definite.
            gradient = at.gradient - now.precision * (now.theta - penalty.mean)
            step = now.direction(
                factor, gradient, np.sqrt((known + before) / (known + now.precision))
            )
        promised = dot_each(step, gradient)
        new, length, gained = _line_search(likelihood, now, at, step, promised)
        now.advance(
            step * length[:, None], at.gradient - new.gradient, remember=count >= _PLAIN_STEPS
        )
        now.stalled = (now.stalled + 1) * (gained < _STALLED + negligible / _MEMORY)
        now.boost = np.clip(np.where(length < 1, now.boost * 4, now.boost / 2), 1, _MOST_BOOST)
        now.barrier = np.clip(_BARRIER * now.boost * promised, 0, _MOST_BARRIER * at.totals)
        last = (promised < _LAST_STEP) & (length == 1) & (gained < 0.7 * promised)
        done = settled & (last | (promised < negligible) | (now.stalled >= _MEMORY))
        edf = (1 - before * variance).sum(axis=1) - 1
        fit.put(now.rows, Fit(now.theta, variance, now.parameters, edf, done))
        done |= now.boost > rung.patience
        if done.all():
            break
        at = new
        if done.any():
            likelihood, penalty = likelihood.take(~done), penalty.take(~done)
            at, now = at.take(~done), now.take(~done)
    return fit


def next_pace(pace: FloatArray, move: FloatArray, last: FloatArray) -> FloatArray:
    """Damp a Fellner-Schall step (Wood and Fasiolo 2017): halve it when its direction reverses."""
    return np.where(dot_each(move + 0.3 * last, last) < 0, pace / 2, np.minimum(1.3 * pace, 1))


def _line_search(
    likelihood: Likelihood, now: _Search, old: Evaluation, step: FloatArray, promised: FloatArray
) -> tuple[Evaluation, FloatArray, FloatArray]:
    """Shorten each step until the penalized likelihood rises. Returns its length and gain too."""
    new, length = likelihood.evaluate(now.theta + step), np.ones(len(step))
    slope, curvature = dot_each(step, old.gradient) - promised, dot_each(now.precision * step, step)
    for factor in _SHORTENINGS:
        gained = new.value - old.value - length * (slope + length * curvature / 2)
        bad = ~(gained >= _SUFFICIENT * length * promised - 1e-14 * old.totals - 1e-9)
        if not bad.any():
            break
        length[bad] *= factor
        again = likelihood.take(bad).evaluate(now.theta[bad] + length[bad, None] * step[bad])
        for target, source in zip([*new[:2], *new.parts], [*again[:2], *again.parts], strict=True):
            target[bad] = source
    return new, length, gained
