"""Newton's method for a penalized likelihood and its penalty's weights, on a batch of problems."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from xbayes.core.arrays.cholesky import inverse_cholesky
from xbayes.core.arrays.tensor import dot_each, flat
from xbayes.core.likelihood.penalty import Penalty
from xbayes.core.typing import Array, FloatArray

_STEPS, _WEIGHT_STEPS = 120, 20
"""The most steps, and those in which the weights move. After them the problem stands still."""

_NEGLIGIBLE, _EACH_EDF = 0.3, 0.03
"""Twice the gain that is not worth another step, and what is added for each degree of freedom,
since noise alone gains one there. Less costs steps, and gains digits far below the noise."""

_SHARE_OF_MISFIT, _ROUNDING = 1e-3, 1e-10
"""What is added for each nat that counts are missed by, and for each row."""

_FAR = 1000.0
"""The weights wait while a step promises more. They would take a slow approach for a signal."""

_SETTLED = 1.5
"""The weights have settled if their marginal likelihood can gain so many times that."""

_BARRIER, _FIRST_BARRIER, _LAST_BARRIER = 5.0, 0.3, 10.0
"""The barrier for each unit of the last promised gain, at first for each row, and in the last step
for each unit of the negligible gain. More saves shortenings, and costs steps."""

_FADING, _RISING = 0.1, 2.0
"""The bounds of its change in a step. It counts as information, so a jump unsettles the weights."""

_WORTH_STRETCHING, _LONGEST = 2.0, 30.0
"""The least and the largest factor by which a step is stretched."""

_SHORTENINGS = [0.4] * 3 + [0.1] * 14 + [0.0]

_SUFFICIENT = 0.05
"""The share of its promised gain that a step must bring: Armijo's condition."""


class Evaluation(NamedTuple):
    """A log-likelihood and its gradient, for each problem.

    Attributes
    ----------
    misfit, log_integral
        For each of a problem's densities: the nats by which counts are missed (zero for rows), and
        the logarithm of what normalizes it.
    parts
        What the information is made from.
    """

    value: FloatArray
    gradient: FloatArray
    misfit: FloatArray
    log_integral: FloatArray
    parts: list[FloatArray]

    def take(self, rows: Array) -> "Evaluation":
        """Some of the problems."""
        if rows.dtype == bool and rows.all():
            return self
        *numbers, parts = self
        value, gradient, misfit, log_integral = (np.asarray(each)[rows] for each in numbers)
        return Evaluation(value, gradient, misfit, log_integral, [each[rows] for each in parts])

    def put(self, rows: Array, new: "Evaluation") -> None:
        """Replace some of the problems."""
        for old, each in zip([*self[:-1], *self.parts], [*new[:-1], *new.parts], strict=True):
            np.asarray(old)[rows] = each


class Inverse(NamedTuple):
    """The inverse of each problem's matrix: its diagonal, and its product with a vector.

    Single precision would save a seventh of the time, but its rounding makes fits depend on chunks.
    """

    diagonal: FloatArray
    times: Callable[[FloatArray], FloatArray]

    @classmethod
    def of(cls, matrices: FloatArray, added: FloatArray) -> Self:
        """That of matrices, which are used up, with this added to their diagonal."""
        np.einsum("nii->ni", matrices)[...] += added
        root = inverse_cholesky(matrices)

        def times(vectors: FloatArray) -> FloatArray:
            return np.asarray((vectors[:, None] @ root.swapaxes(1, 2) @ root)[:, 0])

        return cls(np.einsum("nij,nij->nj", root, root), times)


class Objective(Protocol):
    """A batch of log-likelihoods with equally many coefficients."""

    @property
    def totals(self) -> FloatArray:
        """The rows of each problem."""

    def take(self, rows: Array) -> Self:
        """Some of the problems."""

    def evaluate(self, theta: FloatArray) -> Evaluation:
        """The log-likelihood and its gradient."""

    def aliasing(self, at: Evaluation) -> FloatArray:
        """For each problem and variable, how plainly the quadrature is too coarse."""

    def invert(self, at: Evaluation, barrier: FloatArray, precision: FloatArray) -> Inverse:
        """That of the information, with a precision added to its diagonal."""


@dataclass(frozen=True, eq=False)
class _PerProblem:
    """Arrays with a row for each problem."""

    def take(self, rows: Array) -> Self:
        """Copies of some of the problems."""
        return replace(self, **{name: values[rows] for name, values in vars(self).items()})


@dataclass(frozen=True, eq=False)
class Fit(_PerProblem):
    """For each problem: the coefficients, and the penalty's parameters.

    Each coefficient has a posterior `variance`, and `edf` degrees of freedom between 0 and 1.
    """

    theta: FloatArray
    parameters: FloatArray
    variance: FloatArray
    edf: FloatArray
    value: FloatArray
    barrier: FloatArray
    aliasing: FloatArray
    converged: Array

    def put(self, rows: Array, new: "Fit") -> None:
        """Replace some of the problems. A fit of the first coefficients leaves the others."""
        for name, values in vars(new).items():
            getattr(self, name)[(rows, *map(slice, values.shape[1:]))] = values


class _Curvature(NamedTuple):
    """The posterior's, under a precision. `known` is what the data add to each coefficient's."""

    inverse: Inverse
    precision: FloatArray
    known: FloatArray

    @classmethod
    def of(cls, inverse: Inverse, precision: FloatArray) -> Self:
        total = 1 / inverse.diagonal
        return cls(inverse, precision, np.maximum(total - precision, 1e-9 * total))

    def step(self, gradient: FloatArray, precision: FloatArray) -> FloatArray:
        """Newton's step. Scaling both sides adapts it to new weights, and keeps it uphill."""
        scale = np.sqrt((self.known + self.precision) / (self.known + precision))
        return np.asarray(scale * self.inverse.times(scale * gradient))


@dataclass(frozen=True, eq=False)
class _State(_PerProblem):
    """The problems that have not converged.

    `pace` damps the parameters' `move`, of which there were so many `moves`.
    `stretch` is the length that a step is first given.
    """

    rows: Array
    theta: FloatArray
    parameters: FloatArray
    precision: FloatArray
    move: FloatArray
    pace: FloatArray
    moves: Array
    barrier: FloatArray
    stretch: FloatArray

    def gradient(self, at: Evaluation) -> FloatArray:
        return at.gradient - self.precision * self.theta

    def step(self, at: Evaluation, curvature: _Curvature) -> tuple[FloatArray, FloatArray]:
        """Newton's step, and twice the gain that it promises."""
        gradient = self.gradient(at)
        step = curvature.step(gradient, self.precision)
        return step, dot_each(step, gradient)

    def advanced(
        self, step: FloatArray, length: FloatArray, promised: FloatArray, at: Evaluation
    ) -> "_State":
        """After a step. If the slope along it has hardly fallen, the information is too large,
        as for counts in coarse cells, and the next is stretched (Barzilai and Borwein 1988)."""
        wanted = _BARRIER * promised / np.clip(length, 1e-3, 1)
        barrier = np.clip(
            wanted, _FADING * self.barrier, _RISING * self.barrier / np.clip(length, 0.3, 1)
        )
        new = replace(self, theta=self.theta + length[:, None] * step, barrier=barrier)
        fall = np.maximum(
            promised - dot_each(step, new.gradient(at)), length * promised / _LONGEST + 1e-300
        )
        best = length * promised / fall
        return replace(new, stretch=np.where(best > _WORTH_STRETCHING, best, 1))


def first_barrier(totals: FloatArray) -> FloatArray:
    """The barrier for a start that may be far off."""
    return _FIRST_BARRIER * totals


def _negligible(edf: FloatArray, misfit: FloatArray, totals: FloatArray) -> FloatArray:
    missed: FloatArray = flat(misfit).sum(axis=1)
    return _NEGLIGIBLE + _EACH_EDF * edf + _SHARE_OF_MISFIT * missed + _ROUNDING * totals


def maximize(
    objective: Objective,
    penalty: Penalty,
    theta: FloatArray,
    parameters: FloatArray,
    *,
    barrier: FloatArray | None = None,
    steps: int = _STEPS,
    abandon: Callable[[int, Array, Fit], Array] | None = None,
) -> Fit:
    """Take steps for the weights and the coefficients in turn, from a start for both.

    Each problem drops out as it converges, and none affects another. So does one that `abandon`
    picks, given the number of the step, the problems that go on and their fits.
    """
    count, at = len(theta), objective.evaluate(theta)
    now = _State(
        rows=np.arange(count),
        theta=theta,
        parameters=parameters,
        precision=penalty.precision(parameters),
        move=np.zeros_like(parameters),
        pace=np.ones(count),
        moves=np.zeros(count, int),
        stretch=np.ones(count),
        barrier=first_barrier(objective.totals) if barrier is None else barrier,
    )
    for number in range(steps):
        curvature = _Curvature.of(objective.invert(at, now.barrier, now.precision), now.precision)
        left: FloatArray | float = 0.0
        if (now.moves < _WEIGHT_STEPS).any() and parameters.shape[1]:
            now, left = _move_weights(now, at, curvature, penalty)
        step, promised = now.step(at, curvature)
        at, length = _line_search(objective, now, at, step, promised)
        used, now = now.barrier, now.advanced(step, length, promised, at)

        edf = 1 - curvature.precision * curvature.inverse.diagonal
        negligible = _negligible(edf.sum(axis=1), at.misfit, objective.totals)
        done = (promised * now.stretch < np.clip(length, 0.03, 1) * negligible) & (
            left < _SETTLED * negligible
        )
        done &= used < _LAST_BARRIER * negligible
        latest = Fit(
            theta=now.theta,
            parameters=now.parameters,
            variance=curvature.inverse.diagonal,
            edf=edf,
            value=at.value,
            barrier=now.barrier,
            aliasing=objective.aliasing(at),
            converged=done,
        )
        if number == 0:
            fit = latest.take(now.rows)
        fit.put(now.rows, latest)
        going = ~(done | abandon(number, now.rows, latest)) if abandon else ~done
        if not going.any():
            break
        if not going.all():
            objective, penalty = objective.take(going), penalty.take(going)
            at, now = at.take(going), now.take(going)
    return fit


def _move_weights(
    now: _State, at: Evaluation, curvature: _Curvature, penalty: Penalty
) -> tuple[_State, FloatArray]:
    """Update the penalty's parameters. Returns twice the gain that they had left, too."""
    step, promised = now.step(at, curvature)
    move, left = penalty.improve(
        now.parameters, now.theta + step, curvature.inverse.diagonal, curvature.known
    )
    is_free = now.moves < _WEIGHT_STEPS
    is_moved = is_free & (promised * now.stretch < _FAR)
    move *= is_moved[:, None]
    pace = _next_pace(now.pace, move, now.move)
    parameters = now.parameters + pace[:, None] * move
    precision = penalty.precision(parameters)
    new = replace(now, parameters=parameters, precision=precision, move=move, pace=pace)
    return replace(new, moves=now.moves + is_moved), left * is_free


def _next_pace(pace: FloatArray, move: FloatArray, last: FloatArray) -> FloatArray:
    """Damp a Fellner-Schall step (Wood and Fasiolo 2017): halve it when its direction reverses."""
    return np.where(dot_each(move + 0.3 * last, last) < 0, pace / 2, np.minimum(1.3 * pace, 1))


def _line_search(
    objective: Objective, now: _State, old: Evaluation, step: FloatArray, promised: FloatArray
) -> tuple[Evaluation, FloatArray]:
    """Shorten each step until the penalized likelihood rises. Returns its length too."""
    new, length = objective.evaluate(now.theta + now.stretch[:, None] * step), now.stretch.copy()
    slope, bend = dot_each(step, old.gradient) - promised, dot_each(now.precision * step, step)
    for factor in _SHORTENINGS:
        gained = new.value - old.value - length * (slope + length * bend / 2)
        bad = ~(gained >= _SUFFICIENT * length * promised - 1e-12 * objective.totals - 1e-9)
        if not bad.any():
            break
        length[bad] *= factor
        again = objective.take(bad).evaluate(now.theta[bad] + length[bad, None] * step[bad])
        if bad.all():
            new = again
        else:
            new.put(bad, again)
    return new, length
