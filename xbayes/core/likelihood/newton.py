"""Newton's method for a penalized likelihood and its penalty's weights, on a batch of problems.

A *round* factors the information once. It takes Newton's step, then quasi-Newton steps on the same
factors for as long as that is cheaper than new ones, and last it moves the weights.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xbayes.core.arrays.tensor import dot_each, flat
from xbayes.core.likelihood.objective import Evaluation, Inverse, Objective
from xbayes.core.likelihood.penalty import Penalty
from xbayes.core.typing import Array, FloatArray

_NEGLIGIBLE = 0.3
_EACH_EDF = 0.03
_EACH_MISFIT = 1e-3
"""Twice the gain that is not worth another step, and what is added for each degree of freedom and
each nat that counts are missed by. Less costs steps, and gains digits far below the noise."""

_ROUNDING = 1e-10
"""What rounding changes a log-likelihood by, for each row."""

_FIRST_BARRIER = 0.3
_BARRIER = 3.0
_FADING = 0.1
"""The barrier for each row at first, and then for each unit of the last promised gain. It changes
by this factor in a round at most. More saves shortenings, and costs rounds."""

_MOST_STEPS = 30
"""Those of a round."""

_SHORTENINGS = [0.4] * 3 + [0.1] * 14 + [0.0]

_SUFFICIENT = 0.05
"""The share of its promised gain that a step must bring: Armijo's condition."""


@dataclass(frozen=True, eq=False)
class Iterate:
    """Where each problem stands: its coefficients, and its penalty's parameters.

    Attributes
    ----------
    variance, edf
        Each coefficient's posterior variance, and its degrees of freedom between 0 and 1.
    barrier
        That of the next round. See `LogSpline.weights`.
    move, pace
        The last move that the parameters were offered, and the share of it that they took.
    """

    theta: FloatArray
    parameters: FloatArray
    variance: FloatArray
    edf: FloatArray
    aliasing: FloatArray
    value: FloatArray
    barrier: FloatArray
    move: FloatArray
    pace: FloatArray
    rounds: Array
    converged: Array

    @classmethod
    def first(cls, theta: FloatArray, parameters: FloatArray, totals: FloatArray) -> "Iterate":
        """A start that may be far off, for problems of so many rows."""
        return Iterate(
            theta=theta.copy(),
            parameters=parameters.copy(),
            variance=np.zeros_like(theta),
            edf=np.zeros_like(theta),
            aliasing=np.zeros(len(theta)),
            value=np.zeros(len(theta)),
            barrier=_FIRST_BARRIER * totals,
            move=np.zeros_like(parameters),
            pace=np.ones(len(theta)),
            rounds=np.zeros(len(theta), int),
            converged=np.zeros(len(theta), bool),
        )

    def take(self, rows: Array, width: int | None = None) -> Self:
        """Copies of some of the problems, with their first coefficients or all."""
        own = {name: values[rows] for name, values in vars(self).items()}
        return replace(self, **own | {k: own[k][:, :width] for k in ("theta", "variance", "edf")})

    def put(self, rows: Array, new: "Iterate") -> None:
        """Replace some of the problems. A fit of the first coefficients leaves the others."""
        for name, values in vars(new).items():
            getattr(self, name)[(rows, *map(slice, values.shape[1:]))] = values


def maximize(
    objective: Objective,
    penalty: Penalty,
    start: Iterate,
    rounds: int,
    pause: Callable[[Iterate], Array] | None = None,
) -> Iterate:
    """Take up to so many rounds. Each problem drops out as it converges, or as `pause` picks it,
    and none affects another."""
    rows = np.arange(len(start.theta))
    at = objective.evaluate(start.theta)
    now = start
    result = start.take(rows)
    for _ in range(rounds):
        now, at = _round(objective, penalty, now, at)
        result.put(rows, now)
        going = ~(now.converged | pause(now)) if pause else ~now.converged
        if not going.any():
            break
        if not going.all():
            objective = objective.take(going)
            penalty = penalty.take(going)
            rows = rows[going]
            at = at.take(going)
            now = now.take(going)
    return result


def _round(
    objective: Objective, penalty: Penalty, now: Iterate, at: Evaluation
) -> tuple[Iterate, Evaluation]:
    """Factor the information, climb, and move the weights, unless all that has settled."""
    precision = penalty.precision(now.parameters)
    inverse = objective.invert(at, now.barrier, precision)
    edf = 1 - precision * inverse.diagonal
    negligible = negligible_gain(edf, at, objective.totals)
    steps = 1 + int(objective.factoring_cost)
    posterior = Posterior(objective, precision, penalty.mean)
    top = climb(posterior, inverse.times, now.theta, at, negligible, steps)
    move, left_to_weights = _weights_move(now, top, inverse, precision, penalty)

    step_is_negligible = top.promised < negligible
    weights_have_settled = left_to_weights < negligible
    barrier_has_faded = now.barrier < negligible / _FADING
    converged = step_is_negligible & weights_have_settled & barrier_has_faded

    # The pace is halved when the direction reverses (Wood and Fasiolo 2017).
    reverses = dot_each(move + 0.3 * now.move, now.move) < 0
    pace = np.where(reverses, now.pace / 2, np.minimum(1.3 * now.pace, 1))
    new = replace(
        now,
        theta=top.theta,
        parameters=now.parameters + (pace * ~converged)[:, None] * move,
        variance=inverse.diagonal,
        edf=edf,
        aliasing=objective.aliasing(top.at),
        value=top.at.value,
        barrier=np.clip(_BARRIER * top.promised, _FADING * now.barrier, now.barrier / _FADING),
        move=move,
        pace=pace,
        rounds=now.rounds + 1,
        converged=converged,
    )
    return new, top.at


def _weights_move(
    now: Iterate, top: "Summit", inverse: Inverse, precision: FloatArray, penalty: Penalty
) -> tuple[FloatArray, FloatArray]:
    """That of the penalty's parameters, and twice the gain that they have left."""
    if not now.parameters.shape[1]:
        return now.parameters, np.zeros(len(precision))
    total = 1 / inverse.diagonal
    known = np.maximum(total - precision, 1e-9 * total)
    return penalty.improve(now.parameters, top.theta, inverse.diagonal, known)


def negligible_gain(edf: FloatArray, at: Evaluation, totals: FloatArray) -> FloatArray:
    """Twice the gain in log-likelihood that is not worth another step."""
    misfit: FloatArray = flat(at.misfit).sum(axis=1)
    noise = _EACH_EDF * edf.sum(axis=1) + _EACH_MISFIT * misfit + _ROUNDING * totals
    return np.asarray(_NEGLIGIBLE + noise)


Solver = Callable[[FloatArray], FloatArray]
"""Turns each problem's gradient into a step."""


class Posterior(NamedTuple):
    """Likelihoods less a fixed penalty on each coefficient's distance from its `mean`."""

    objective: Objective
    precision: FloatArray
    mean: FloatArray

    def take(self, rows: Array) -> "Posterior":
        """Some of the problems."""
        if rows.all():
            return self
        return Posterior(self.objective.take(rows), self.precision[rows], self.mean[rows])

    def gradient(self, theta: FloatArray, at: Evaluation) -> FloatArray:
        """At coefficients that have this evaluation."""
        return at.gradient - self.precision * (theta - self.mean)


class Summit(NamedTuple):
    """Where steps have led. The last had this `length`, and `promised` twice so much gain if the
    curvature that shortened it were known."""

    theta: FloatArray
    at: Evaluation
    promised: FloatArray
    length: FloatArray


def climb(
    posterior: Posterior,
    solve: Solver,
    theta: FloatArray,
    at: Evaluation,
    negligible: FloatArray,
    steps: int,
) -> Summit:
    """Take steps by L-BFGS (Nocedal 1980), of which the first is `solve`'s own.

    A problem stops once a step is negligible, or after so many. It goes on past those while its
    slope hardly falls along a step, as for counts in coarse cells, whose information is overstated.
    """
    theta = theta.copy()
    gradient = posterior.gradient(theta, at)
    secants: list[_Secant] = []
    going = np.ones(len(theta), bool)
    promised, length = np.ones((2, len(theta)))
    for number in range(1, _MOST_STEPS + 1):
        step = _quasi_newton(solve, gradient, secants) * going[:, None]
        slope = dot_each(step, gradient)
        new, length[going] = _line_search(
            posterior.take(going), theta[going], at.take(going), step[going], slope[going]
        )
        at = at.with_some(going, new)
        moved = length[:, None] * step
        theta += moved
        old = gradient
        gradient = posterior.gradient(theta, at)
        secants.append(_Secant.of(moved, old - gradient))

        fall = dot_each(step, old - gradient) / np.maximum(length * slope, 1e-300)
        is_overstated = (fall < 0.5) & (length == 1)
        damping = np.where(is_overstated, fall, length).clip(1 / _MOST_STEPS, 1)
        promised[going] = (slope / damping)[going]
        going &= (promised > negligible) & (is_overstated | (number < steps)) & (length > 0)
        if not going.any():
            break
    return Summit(theta, at, promised, length)


class _Secant(NamedTuple):
    """A step, the fall of the gradient along it, and one over their product, or zero."""

    step: FloatArray
    fall: FloatArray
    weight: FloatArray

    @classmethod
    def of(cls, step: FloatArray, fall: FloatArray) -> Self:
        product = dot_each(step, fall)
        weight = np.divide(1, product, out=np.zeros_like(product), where=product > 1e-100)
        return cls(step, fall, weight)


def _quasi_newton(solve: Solver, gradient: FloatArray, secants: list[_Secant]) -> FloatArray:
    """The two loops of L-BFGS."""
    shares = []
    for step, fall, weight in reversed(secants):
        shares.append(weight * np.vecdot(step, gradient))
        gradient = gradient - shares[-1][:, None] * fall
    found = solve(gradient)
    for (step, fall, weight), share in zip(secants, reversed(shares), strict=True):
        found += (share - weight * np.vecdot(fall, found))[:, None] * step
    return found


def _line_search(
    posterior: Posterior, theta: FloatArray, old: Evaluation, step: FloatArray, slope: FloatArray
) -> tuple[Evaluation, FloatArray]:
    """Shorten each step until the penalized likelihood rises. Returns its length too."""
    objective = posterior.objective
    length = np.ones(len(step))
    new = objective.evaluate(theta + step)
    slack = 1e-2 * _ROUNDING * objective.totals + 1e-9
    pull = dot_each(step, old.gradient) - slope
    bend = dot_each(posterior.precision * step, step)
    for factor in _SHORTENINGS:
        gained = new.value - old.value - length * (pull + length * bend / 2)
        if not (bad := ~(gained >= _SUFFICIENT * length * slope - slack)).any():
            break
        length[bad] *= factor
        trial = theta[bad] + length[bad, None] * step[bad]
        new = new.with_some(bad, posterior.take(bad).objective.evaluate(trial))
    return new, length
