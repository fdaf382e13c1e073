"""Fitting with no more functions and no finer a quadrature than each problem needs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from xbayes.core.arrays.tensor import flat, per_sample
from xbayes.core.likelihood.newton import Fit, Objective, first_barrier, maximize
from xbayes.core.likelihood.penalty import Penalty
from xbayes.core.likelihood.samples import Levels, RowSums, Samples
from xbayes.core.typing import Array, FloatArray

FIRST_SIZE, _GROWTH = 36, 1.65
"""The functions that a fit starts with, and the factor by which they grow. A step's time grows
with the cube of their number."""

_FULL, _CHEAP, _GAUSSIAN = 0.4, 190, 7.0
"""A fit grows while its functions have so many degrees of freedom each. Growing to fewer than so
many coefficients costs little, and takes less, but more in all than a Gaussian has."""

_LAST_SHARE, _NEEDED = 0.4, 0.6
"""It also grows while one of this last share of them has so many, as a marginal's may."""

_PLAINLY, _NEAR, _STUCK = 1.6, 100.0, 20
"""With so many times that, it grows without waiting to converge, once the barrier is below so much
for each degree of freedom, or after so many steps. A larger barrier passes for information."""

_QUADRATURE_ERROR, _LARGEST_ERROR, _LEAST_ERROR = 0.05, 1e-2, 1e-4
"""How far the logarithms of two quadratures may differ, over the root of the rows, at most and at
least. Less sends more fits to a finer one."""

_SHARE_OF_MISFIT = 0.003
"""What is added to that for each nat a row that counts are missed by."""

_ROUGH_ERROR, _CHECKED_STEPS = 0.05, (3, 9, 19, 39)
"""The same on the way, and the steps after which that is checked. A fit that its quadrature cannot
resolve runs away."""

_ALIASED = 10.0
"""No check is needed if half the points err by less than so many times what is allowed."""

_MOST_POINTS = 2**17
"""A quadrature with more points is not refined."""

_BATCH_VALUES = 2**20
"""The points and matrix entries of a batch. Large batches make few calls of NumPy, and so leave
the GIL to other threads; small ones stay in the cache."""

ObjectiveOf = Callable[[Array, int, Any], Objective]
"""Gives the likelihood of some problems, in so many functions and on a quadrature."""


@dataclass(frozen=True, eq=False)
class Progress(Fit):
    """How far each problem has come: a `Fit` in its first `sizes` functions, on a quadrature.

    Coefficients run over (function, column), and those of the other functions are zero. `levels`
    runs over (problem, variable). In a model of a stack it runs over (problem, sample, variable),
    since a few narrow samples may need many times the points of the others.
    """

    sizes: Array
    levels: Array

    @classmethod
    def start(
        cls,
        theta: FloatArray,
        parameters: FloatArray,
        totals: FloatArray,
        size: int,
        levels: Levels | Array,
    ) -> Self:
        """Before the first step. The levels may be one set for all."""
        count = len(theta)
        levels = np.tile(levels, (count, 1)) if np.ndim(levels) == 1 else np.array(levels)
        return cls(
            theta=theta.copy(),
            parameters=parameters.copy(),
            variance=np.zeros_like(theta),
            edf=np.zeros_like(theta),
            value=np.zeros(count),
            barrier=first_barrier(totals),
            aliasing=np.zeros((count, levels.shape[-1])),
            converged=np.zeros(count, bool),
            sizes=np.full(count, size),
            levels=levels,
        )


def _point_count(samples: Samples, levels: Levels) -> int:
    return math.prod(len(rule.points) for rule in samples.rules(levels))


def batches(
    samples: Samples, rows: Array, levels: Array, sizes: Array | int = 0
) -> Iterator[tuple[Array, int, Any]]:
    """Some problems in batches that share a size and a quadrature, with those."""
    keys = np.column_stack([np.broadcast_to(sizes, len(levels)), flat(levels)])[rows]
    for key in sorted(set(map(tuple, keys.tolist()))):
        alike, (size, *own) = rows[(keys == key).all(axis=1)], key
        values = len(alike) * (_point_count(samples, own[: levels.shape[-1]]) + size**2)
        for batch in np.array_split(alike, min(len(alike), -(-values // _BATCH_VALUES))):
            yield batch, size, levels[batch[0]].tolist()


@dataclass(frozen=True, eq=False)
class Search:
    """Problems on the quadratures of some samples, in `most` functions at most.

    Each function has `columns` coefficients. `tick` is called at each step. A fit that
    `is_rough` only prepares others, and gets no more points than a fit on its way. The prior mean
    of a draw `is_random`.
    """

    samples: Samples
    objective_of: ObjectiveOf
    penalty: Penalty
    start: Progress
    most: int
    columns: int = 1
    tick: Callable[[], object] = lambda: None
    is_rough: bool = False
    is_random: bool = False

    def begin(self, steps: int) -> Progress:
        """Take the first few steps."""
        everyone = np.arange(len(self.start.sizes))
        found = self.start.take(everyone)
        for rows, size, levels in batches(self.samples, everyone, found.levels, found.sizes):
            self._step(found, rows, size, levels, steps=steps)
        return found

    def finish(self, begun: Progress | None = None) -> Progress:
        """Go on until each fit converges, with enough functions and points, or fails."""
        pending = np.arange(len(self.start.sizes))
        found = (begun or self.start).take(pending)
        while len(pending):
            going = []
            for rows, size, levels in batches(self.samples, pending, found.levels, found.sizes):
                if not (is_early := begun is not None):
                    abandon = partial(self._abandon, rows, size, levels)
                    self._step(found, rows, size, levels, abandon=abandon)
                unfinished = ~found.converged[rows] & is_early
                going.append(rows[self._revise(found, rows, size, levels, is_early) | unfinished])
            pending, begun = np.concatenate(going), None
        return found

    def _step(
        self, found: Progress, rows: Array, size: int, levels: Levels, **options: Any
    ) -> None:
        width = size * self.columns
        objective, penalty = self.objective_of(rows, size, levels), self.penalty.take(rows, width)
        start = found.theta[rows, :width], found.parameters[rows]
        found.put(
            rows, maximize(objective, penalty, *start, barrier=found.barrier[rows], **options)
        )

    def _abandon(
        self, rows: Array, size: int, levels: Levels, number: int, going: Array, fit: Fit
    ) -> Array:
        """The fits that plainly need more functions or more points."""
        self.tick()
        abandoned = self._is_short(fit.edf, fit.barrier * (number < _STUCK), fit.converged)
        if number in _CHECKED_STEPS and (can_refine := self._can_refine(levels)).any():
            signs = self._signs(fit.aliasing, np.full(len(going), number >= _STUCK - 1))
            errors = self._errors(
                rows[going], size, levels, fit.theta, signs, np.zeros_like(abandoned)
            )
            abandoned |= _worst(errors * can_refine) > 1
        return abandoned

    def _revise(
        self, found: Progress, rows: Array, size: int, levels: Levels, is_early: bool
    ) -> Array:
        """Give each fit the points that it needs, or else the functions. Returns who got any."""
        width, done = size * self.columns, found.converged[rows]
        short = self._is_short(found.edf[rows, :width], found.barrier[rows] * is_early, done)
        signs = self._signs(found.aliasing[rows], ~short & (done | (not is_early)))
        is_last = done & ~short & (not self.is_rough)
        errors = self._errors(rows, size, levels, found.theta[rows, :width], signs, is_last)
        found.converged[rows[_worst(errors) > 1]] = False
        errors *= self._can_refine(levels)
        coarse = _worst(errors) > 1
        found.levels[rows[coarse]] += errors[coarse] > 1
        # Such a fit has hidden its mass between the points, and starts anew.
        lost = rows[_worst(errors) * np.where(is_last, _LARGEST_ERROR, _ROUGH_ERROR) > 1]
        for name in ("theta", "parameters", "barrier"):
            getattr(found, name)[lost] = getattr(self.start, name)[lost]
        found.sizes[rows[short & ~coarse]] = self._grown(size)
        return np.asarray(short | coarse)

    def _is_short(self, edf: FloatArray, barrier: FloatArray, converged: Array) -> Array:
        """Whether each fit has too few functions, in one of its columns."""
        margin = np.where(converged, 1, _PLAINLY)[:, None]
        is_near = converged | (barrier < _NEAR * edf.sum(axis=1))
        edf = edf.reshape(len(edf), -1, self.columns)
        size = edf.shape[1]
        full = max(_FULL * min(self._grown(size) * self.columns / _CHEAP, 1) ** 2, _GAUSSIAN / size)
        is_cut = edf[:, round((1 - _LAST_SHARE) * size) :].max(axis=1) > margin * _NEEDED
        is_full = edf.mean(axis=1) > margin * full
        return np.asarray((is_full | is_cut).any(axis=1) & is_near & (size < self.most))

    def _grown(self, size: int) -> int:
        """The next size. A small rest is taken along."""
        return self.most if size * _GROWTH**1.3 > self.most else round(size * _GROWTH)

    def _can_refine(self, levels: Levels) -> Array:
        """Shaped to broadcast against the levels."""
        each = np.reshape(levels, (-1, len(self.samples.cells)))
        distinct, places = np.unique(each, axis=0, return_inverse=True)
        points = np.array([_point_count(self.samples, own) for own in distinct.tolist()])
        can = (points <= _MOST_POINTS) & (distinct.max(axis=1) < self.samples.finest_level)
        return np.asarray(can[places].reshape(*np.shape(levels)[:-1], 1))

    def _signs(self, aliasing: FloatArray, is_late: Array) -> FloatArray:
        """What speaks for a check. Rows or a random prior can hide mass, and leave no trace."""
        can_hide = self.is_random or isinstance(self.samples, RowSums)
        return np.where(is_late & can_hide, np.inf, aliasing.max(axis=1))

    def _errors(
        self,
        rows: Array,
        size: int,
        levels: Levels,
        theta: FloatArray,
        signs: FloatArray,
        is_last: Array,
    ) -> FloatArray:
        """What twice the points of each variable would change, over what is allowed."""
        errors = np.zeros((len(rows), *np.shape(levels)))
        totals = self.samples.totals.reshape(self.start.levels.shape[:-1])[rows]
        allowed = np.clip(_QUADRATURE_ERROR / np.sqrt(totals), _LEAST_ERROR, _LARGEST_ERROR)
        allowed = np.where(is_last := per_sample(is_last, totals), allowed, _ROUGH_ERROR)
        if not (checked := signs > _ALIASED * flat(allowed).mean(axis=1)).any():
            return errors
        rows, theta, is_last, allowed, totals = (
            each[checked] for each in (rows, theta, is_last, allowed, totals)
        )
        coarse = self.objective_of(rows, size, levels).evaluate(theta)
        slack = _SHARE_OF_MISFIT * np.minimum(coarse.misfit / totals, 1)
        for i, more in enumerate(np.eye(errors.shape[-1], dtype=int)):
            fine = self.objective_of(rows, size, (levels + more).tolist()).evaluate(theta)
            error = np.abs(fine.log_integral - coarse.log_integral)
            # The errors of single cells cancel in the integral, and show in the misfit.
            gap = np.abs(fine.misfit - coarse.misfit) / (1 + totals * (allowed**2 + slack))
            errors[checked, ..., i] = np.maximum(error / (allowed + slack), gap * is_last)
        return errors


def _worst(errors: FloatArray) -> FloatArray:
    """Each problem's largest error among the variables, as a root mean square over its samples."""
    squares = errors.reshape(len(errors), -1, errors.shape[-1]) ** 2
    return np.asarray(np.sqrt(squares.mean(axis=1).max(axis=1)))
