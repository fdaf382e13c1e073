"""Fitting with no more functions and no finer a quadrature than each problem needs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, Self

import numpy as np

from xbayes.core.arrays.tensor import flat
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

ObjectiveOf = Callable[[Array, int, Levels], Objective]
"""Gives the likelihood of some problems, in so many functions and on a quadrature."""


@dataclass(frozen=True, eq=False)
class Progress:
    """How far each problem has come: a `Fit` in its first `sizes` functions, on a quadrature.

    Coefficients run over (function, column), and those of the other functions are zero.
    """

    theta: FloatArray
    parameters: FloatArray
    variance: FloatArray
    edf: FloatArray
    value: FloatArray
    barrier: FloatArray
    aliasing: FloatArray
    converged: Array
    sizes: Array
    levels: Array

    @classmethod
    def start(
        cls,
        theta: FloatArray,
        parameters: FloatArray,
        totals: FloatArray,
        size: int,
        levels: Levels,
    ) -> Self:
        """Before the first step."""
        count = len(theta)
        return cls(
            theta=theta.copy(),
            parameters=parameters.copy(),
            variance=np.zeros_like(theta),
            edf=np.zeros_like(theta),
            value=np.zeros(count),
            barrier=first_barrier(totals),
            aliasing=np.zeros((count, len(levels))),
            converged=np.zeros(count, bool),
            sizes=np.full(count, size),
            levels=np.tile(levels, (count, 1)),
        )

    def take(self, rows: Array) -> Self:
        """Copies of some of the problems."""
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def record(self, rows: Array, fit: Fit) -> None:
        """Keep a fit of the active functions."""
        for name, values in fit._asdict().items():
            getattr(self, name)[(rows, *map(slice, values.shape[1:]))] = values


def _point_count(samples: Samples, levels: Levels) -> int:
    return math.prod(len(rule.points) for rule in samples.rules(levels))


def batches(
    samples: Samples, rows: Array, levels: Array, sizes: Array | int = 0
) -> Iterator[tuple[Array, int, Levels]]:
    """Some problems in batches that share a size and a quadrature, with those."""
    keys = np.column_stack([np.broadcast_to(sizes, len(levels)), levels])[rows]
    for key in sorted(set(map(tuple, keys.tolist()))):
        alike, (size, *own) = rows[(keys == key).all(axis=1)], key
        values = len(alike) * (_point_count(samples, own) + size**2)
        for batch in np.array_split(alike, min(len(alike), -(-values // _BATCH_VALUES))):
            yield batch, size, own


@dataclass(frozen=True, eq=False)
class Search:
    """Problems on the quadratures of some samples, in `most` functions at most.

    Each function has `columns` coefficients. `tick` is called at each step.
    """

    samples: Samples
    objective_of: ObjectiveOf
    penalty: Penalty
    start: Progress
    most: int
    columns: int = 1
    tick: Callable[[], object] = lambda: None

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
                if begun is None:
                    self._step(
                        found,
                        rows,
                        size,
                        levels,
                        abandon=partial(self._abandon, rows, size, levels),
                    )
                unfinished = ~found.converged[rows] & (begun is not None)
                going.append(
                    rows[
                        self._revise(found, rows, size, levels, is_early=begun is not None)
                        | unfinished
                    ]
                )
            pending, begun = np.concatenate(going), None
        return found

    def _step(
        self, found: Progress, rows: Array, size: int, levels: Levels, **options: Any
    ) -> None:
        width = size * self.columns
        objective, penalty = self.objective_of(rows, size, levels), self.penalty.take(rows, width)
        start = found.theta[rows, :width], found.parameters[rows]
        found.record(
            rows, maximize(objective, penalty, *start, barrier=found.barrier[rows], **options)
        )

    def _abandon(
        self, rows: Array, size: int, levels: Levels, number: int, going: Array, fit: Fit
    ) -> Array:
        """The fits that plainly need more functions or more points."""
        self.tick()
        abandoned = self._is_short(fit.edf, fit.barrier * (number < _STUCK), fit.converged)
        if number in _CHECKED_STEPS and self._can_refine(levels):
            signs = self._signs(fit.aliasing, np.full(len(going), number >= _STUCK - 1))
            errors = self._errors(
                rows[going], size, levels, fit.theta, signs, np.zeros_like(abandoned)
            )
            abandoned |= (errors > 1).any(axis=1)
        return abandoned

    def _revise(
        self, found: Progress, rows: Array, size: int, levels: Levels, is_early: bool
    ) -> Array:
        """Give each fit the points that it needs, or else the functions. Returns who got any."""
        width, done = size * self.columns, found.converged[rows]
        short = self._is_short(found.edf[rows, :width], found.barrier[rows] * is_early, done)
        signs = self._signs(found.aliasing[rows], ~short & (done | (not is_early)))
        errors = self._errors(rows, size, levels, found.theta[rows, :width], signs, done & ~short)
        coarse = (errors > 1).any(axis=1)
        found.converged[rows[coarse]] = False
        if self._can_refine(levels):
            found.levels[rows] += errors > 1
            short &= ~coarse
            # Such a fit has hidden its mass between the points, and starts anew.
            lost = rows[errors.max(axis=1) * np.where(done, _LARGEST_ERROR, _ROUGH_ERROR) > 1]
            for name in ("theta", "parameters", "barrier"):
                getattr(found, name)[lost] = getattr(self.start, name)[lost]
        found.sizes[rows[short]] = self._grown(size)
        return np.asarray(short | (coarse & self._can_refine(levels)))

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

    def _can_refine(self, levels: Levels) -> bool:
        return (
            max(levels) < self.samples.finest_level
            and _point_count(self.samples, levels) <= _MOST_POINTS
        )

    def _signs(self, aliasing: FloatArray, is_late: Array) -> FloatArray:
        """What speaks for a check. Rows can pull mass between the points, and leave no trace."""
        return np.where(is_late & isinstance(self.samples, RowSums), np.inf, aliasing.max(axis=1))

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
        errors = np.zeros((len(rows), len(levels)))
        totals = self.samples.totals
        each = totals[rows] if len(totals) == len(self.start.sizes) else totals.mean()
        allowed = np.clip(_QUADRATURE_ERROR / np.sqrt(each), _LEAST_ERROR, _LARGEST_ERROR)
        allowed = np.where(is_last, allowed, _ROUGH_ERROR)
        if not (checked := signs > _ALIASED * allowed).any():
            return errors
        rows, theta, is_last, allowed = (a[checked] for a in (rows, theta, is_last, allowed))
        objective = self.objective_of(rows, size, levels)
        coarse, totals = objective.evaluate(theta), objective.totals
        slack = _SHARE_OF_MISFIT * np.minimum(coarse.misfit / totals, 1)
        for i, finer in enumerate((np.array(levels) + np.eye(len(levels), dtype=int)).tolist()):
            fine = self.objective_of(rows, size, finer).evaluate(theta)
            error = np.sqrt(flat((fine.log_integral - coarse.log_integral) ** 2).mean(axis=1))
            # The errors of single cells cancel in the integral, and show in the misfit.
            gap = np.abs(fine.misfit - coarse.misfit) / (1 + totals * (allowed**2 + slack))
            errors[checked, i] = np.maximum(error / (allowed + slack), gap * is_last)
        return errors
