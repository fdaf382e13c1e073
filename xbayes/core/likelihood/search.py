"""Fitting with no more functions and no finer a quadrature than each problem needs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from xbayes.core.arrays.tensor import flat, per_sample
from xbayes.core.likelihood.newton import Iterate, maximize
from xbayes.core.likelihood.objective import Objective
from xbayes.core.likelihood.penalty import Penalty
from xbayes.core.likelihood.samples import Refinements, Samples
from xbayes.core.typing import Array, FloatArray

FIRST_SIZE = 36
_GROWTH = 1.65
"""The functions that a fit starts with, and the factor by which they grow. A round's
time grows with the cube of their number."""

_FULL = 0.4
_CHEAP = 190
"""A fit grows while its functions have `_FULL` degrees of freedom each. Where it would grow to less
than `_CHEAP` coefficients, that falls with the square of their number."""

_GAUSSIAN = 7.0
"""A fit with no more degrees of freedom in all is about a Gaussian, and is not full."""

_LAST_SHARE = 0.4
_NEEDED = 0.6
"""A fit also grows while a function in the `_LAST_SHARE` has the `_NEEDED` degrees of freedom, as
one of a marginal may."""

_PLAINLY = 1.6
_NEAR = 100.0
"""With `_PLAINLY` times those bounds, a fit grows without waiting to converge, once its barrier is
below `_NEAR` for each degree of freedom. A larger barrier passes for information."""

_ROUNDS = 6
_MOST_ROUNDS = 120
"""The rounds between two reviews, and those after which a fit has failed."""

_QUADRATURE_ERROR = 0.05
_ERROR_BOUNDS = (1e-4, 1e-2)
_ROUGH_ERROR = 0.05
"""How far the logarithms of two quadratures may differ: over the root of the rows, within these
bounds, and before a fit is finished. Less sends more fits to a finer one."""

_UNSOUND = 0.01
_BLIND = 0.3
_HIDDEN = 1.0
"""The errors from which a fit cannot be used, from which a start would turn into a spike, and from
which a fit has hidden mass between points."""

_NEARLY = 0.05
"""The nats a row that a fit may give up, to stay with what its finest quadrature resolves."""

_CHECKED = 50
"""From so many functions on, the quadrature is checked before they grow. More saves checks, and
lets a fit build on hidden mass."""

_RETREATS = 0.0, 0.3, 0.6, 0.85
"""The shares of its way that a fit may keep, if it has hidden mass between the points."""

_ALIASED = 10.0
"""Counts need no check if half the points err by less than so many times what is allowed."""

_MOST_POINTS = 2**17, 2**17, 2**21
"""A quadrature of one, two and three variables is not refined if it has more points."""

_BATCH_VALUES = 2**20
"""The points and matrix entries of a batch. Large batches make few calls of NumPy, and so leave
the GIL to other threads; small ones stay in the cache."""

ObjectiveOf = Callable[[Array, int, Any], Objective]
"""Gives the likelihood of some problems, in so many functions and on a quadrature."""


@dataclass(frozen=True, eq=False)
class SearchState(Iterate):
    """How far each problem has come, in its first `sizes` functions and on a quadrature.

    Coefficients run over (function, column), and those of the other functions are zero. `refinements`
    runs over (problem, variable). In a model of a stack it runs over (problem, sample, variable),
    since a few narrow samples may need many times the points of the others.
    """

    sizes: Array
    refinements: Array

    @classmethod
    def start(
        cls,
        theta: FloatArray,
        parameters: FloatArray,
        totals: FloatArray,
        size: int,
        refinements: Refinements | Array,
    ) -> Self:
        """Before the first step. The refinements may be one set for all."""
        refinements = (
            np.tile(refinements, (len(theta), 1))
            if np.ndim(refinements) == 1
            else np.array(refinements)
        )
        first = vars(Iterate.first(theta, parameters, totals))
        return cls(**first, sizes=np.full(len(theta), size), refinements=refinements)

    def restart(self, rows: Array) -> None:
        """Let some problems go on from where they stand, with all their rounds."""
        self.converged[rows] = False
        self.rounds[rows] = 0
        self.pace[rows] = 1
        self.move[rows] = 0


class Batch(NamedTuple):
    """Problems that share a number of functions and a quadrature."""

    rows: Array
    size: int
    refinements: Any


def _point_count(samples: Samples, refinements: Refinements) -> int:
    return math.prod(len(rule.points) for rule in samples.rules(refinements))


def batches(
    samples: Samples, rows: Array, refinements: Array, sizes: Array | int = 0
) -> Iterator[Batch]:
    """Some problems, of all that have these refinements and sizes."""
    keys = np.column_stack([np.broadcast_to(sizes, len(refinements)), flat(refinements)])[rows]
    for key in sorted(set(map(tuple, keys.tolist()))):
        alike = rows[(keys == key).all(axis=1)]
        size, *own = key
        values = len(alike) * (_point_count(samples, own[: refinements.shape[-1]]) + size**2)
        for some in np.array_split(alike, min(len(alike), -(-values // _BATCH_VALUES))):
            yield Batch(some, size, refinements[some[0]].tolist())


@dataclass(frozen=True, eq=False)
class Search:
    """Problems on the quadratures of some samples, in `most` functions at most.

    Each function has `columns` coefficients. `tick` is called at each round. A fit that
    `is_rough` only prepares others, and gets no more points than an unfinished one.
    """

    samples: Samples
    objective_of: ObjectiveOf
    penalty: Penalty
    start: SearchState
    most: int
    columns: int = 1
    tick: Callable[[], object] = lambda: None
    is_rough: bool = False

    def resolved(self) -> Self:
        """The same search, from a quadrature that roughly resolves its start."""
        everyone = np.arange(len(self.start.sizes))
        found = self.start.take(everyone)
        pending = everyone
        while len(pending):
            before = found.refinements.copy()
            for batch in self._batches(found, pending):
                fits = found.take(batch.rows, batch.size * self.columns)
                nats, _ = self._quadrature_errors(batch, fits, fits.converged, fits.converged)
                found.refinements[batch.rows] += (nats > _BLIND) & self._can_refine(
                    batch.refinements
                )
            pending = everyone[flat(found.refinements > before).any(axis=1)]
        return replace(self, start=found)

    def begin(self) -> SearchState:
        """Take the first few rounds."""
        everyone = np.arange(len(self.start.sizes))
        found = self.start.take(everyone)
        for batch in self._batches(found, everyone):
            self._advance(found, batch, may_pause=False)
        return found

    def finish(self, begun: SearchState | None = None) -> SearchState:
        """Go on until each fit converges, with enough functions and points, or fails."""
        pending = np.arange(len(self.start.sizes))
        sound = self.start.theta.copy()
        found = (begun or self.start).take(pending)
        pending = self.review(found, pending, sound) if begun else pending
        while len(pending):
            for batch in self._batches(found, pending):
                self._advance(found, batch)
            pending = self.review(found, pending, sound)
        return found

    def review(self, found: SearchState, rows: Array, sound: FloatArray) -> Array:
        """Give some fits the points that they need, or else the functions. Returns who goes on.

        `sound` keeps the last coefficients of each that a finer quadrature has confirmed.
        """
        parts = self._batches(found, rows)
        return np.concatenate([self._review(found, each, sound) for each in parts])

    def _batches(self, found: SearchState, rows: Array) -> Iterator[Batch]:
        return batches(self.samples, rows, found.refinements, found.sizes)

    def _advance(self, found: SearchState, batch: Batch, may_pause: bool = True) -> None:
        def pause(fits: Iterate) -> Array:
            self.tick()
            return self._needs_functions(fits) & may_pause

        width = batch.size * self.columns
        objective = self.objective_of(*batch)
        penalty = self.penalty.take(batch.rows, width)
        found.put(
            batch.rows, maximize(objective, penalty, found.take(batch.rows, width), _ROUNDS, pause)
        )

    def _review(self, found: SearchState, batch: Batch, sound: FloatArray) -> Array:
        rows = batch.rows
        fits = found.take(batch.rows, batch.size * self.columns)
        needs_functions = self._needs_functions(fits)
        is_last = fits.converged & ~needs_functions & (not self.is_rough)
        nats, excess = self._quadrature_errors(batch, fits, needs_functions, is_last)
        error = _worst(nats)
        lacks = (excess > 1) & self._can_refine(batch.refinements)

        is_sound = error <= _UNSOUND
        needs_points = _worst(excess * self._can_refine(batch.refinements)) > 1
        has_hidden_its_mass = needs_points & (error > _HIDDEN)
        has_outrun_the_points = is_last & ~needs_points & (_worst(excess) > 1)
        is_changed = needs_points | needs_functions
        has_rounds_left = ~fits.converged & (fits.rounds < _MOST_ROUNDS)

        sound[rows[is_sound]] = found.theta[rows[is_sound]]
        found.refinements[rows[needs_points]] += lacks[needs_points]
        found.sizes[rows[needs_functions & ~needs_points]] = self._grown(batch.size)
        found.restart(rows[is_changed])
        for row in rows[has_hidden_its_mass, None]:
            self._retreat(found, row, sound[row])
        if self.samples.can_hide_mass:
            for row in rows[has_outrun_the_points & ~is_sound, None]:
                self._settle(found, row, sound[row])
        else:  # Counts lose less by being simplified, and a sound integral can hide wrong cells.
            found.converged[rows[has_outrun_the_points]] = False
        return np.asarray(rows[is_changed | has_rounds_left])

    def _value(self, found: SearchState, row: Array, theta: FloatArray) -> float:
        """The log-likelihood of other coefficients for one fit."""
        size = found.sizes[row[0]]
        objective = self.objective_of(row, size, found.refinements[row[0]].tolist())
        return float(objective.evaluate(theta[:, : size * self.columns]).value[0])

    def _retreat(self, found: SearchState, row: Array, sound: FloatArray) -> None:
        """Take a fit back, as far as its new quadrature finds that better."""
        trials = [sound + share * (found.theta[row] - sound) for share in _RETREATS]
        found.theta[row] = max(trials, key=partial(self._value, found, row))
        found.barrier[row] = self.start.barrier[row]

    def _settle(self, found: SearchState, row: Array, sound: FloatArray) -> None:
        """Take a fit back until it is sound. It has failed if that loses much."""
        (batch,) = self._batches(found, row)
        way = found.theta[row] - sound
        no = np.zeros(1, bool)
        for share in reversed(_RETREATS):
            found.theta[row] = sound + share * way
            fit = found.take(row, batch.size * self.columns)
            if not _worst(self._quadrature_errors(batch, fit, no, no)[0]) > _UNSOUND:
                break
        value = self._value(found, row, found.theta[row])
        found.converged[row] = found.value[row] - value < _NEARLY * self._totals[row].sum()
        found.value[row] = value

    @property
    def _totals(self) -> FloatArray:
        return self.samples.totals.reshape(self.start.refinements.shape[:-1])

    def _needs_functions(self, fits: Iterate) -> Array:
        """Whether each fit has too few, in one of its columns."""
        margin = np.where(fits.converged, 1, _PLAINLY)[:, None]
        edf = fits.edf.reshape(len(margin), -1, self.columns)
        size = edf.shape[1]
        full = max(_FULL * min(self._grown(size) * self.columns / _CHEAP, 1) ** 2, _GAUSSIAN / size)
        is_full = edf.mean(axis=1) > margin * full
        is_cut = edf[:, round((1 - _LAST_SHARE) * size) :].max(axis=1) > margin * _NEEDED
        is_near = fits.converged | (fits.barrier < _NEAR * fits.edf.sum(axis=1))
        return np.asarray((is_full | is_cut).any(axis=1) & is_near & (size < self.most))

    def _grown(self, size: int) -> int:
        """The next size. A small rest is taken along."""
        return self.most if size * _GROWTH**1.3 > self.most else round(size * _GROWTH)

    def _can_refine(self, refinements: Refinements) -> Array:
        """Shaped to broadcast against the refinements."""
        each = np.reshape(refinements, (-1, len(self.samples.cells)))
        distinct, places = np.unique(each, axis=0, return_inverse=True)
        points = np.array([_point_count(self.samples, own) for own in distinct.tolist()])
        can = (points <= _MOST_POINTS[each.shape[1] - 1]) & (
            distinct.max(axis=1) < self.samples.most_refinements
        )
        return np.asarray(can[places].reshape(*np.shape(refinements)[:-1], 1))

    def _quadrature_errors(
        self, batch: Batch, fits: Iterate, will_grow: Array, is_last: Array
    ) -> FloatArray:
        """What twice the points of each variable would change: the nats a row, and that or a change
        of the counts' misfit over what is allowed. NaN where it needs no check."""
        errors = np.full((2, len(batch.rows), *np.shape(batch.refinements)), np.nan)
        totals = self._totals[batch.rows]
        is_last = per_sample(is_last, totals)
        allowed = np.clip(_QUADRATURE_ERROR / np.sqrt(totals), *_ERROR_BOUNDS)
        allowed = np.where(is_last, allowed, _ROUGH_ERROR)
        # Rows, or a prior's random mean, can hide mass between the points and leave no trace.
        can_hide = self.samples.can_hide_mass or self.penalty.mean.any()
        can_wait = will_grow & (batch.size < _CHECKED)
        is_aliased = fits.aliasing > _ALIASED * flat(allowed).mean(axis=1)
        if not (checked := is_aliased | (can_hide & ~can_wait)).any():
            return errors
        rows, theta, is_last, allowed, totals = (
            each[checked] for each in (batch.rows, fits.theta, is_last, allowed, totals)
        )
        coarse = self.objective_of(rows, batch.size, batch.refinements).evaluate(theta)
        for i, more in enumerate(np.eye(errors.shape[-1], dtype=int)):
            finer = self.objective_of(rows, batch.size, (batch.refinements + more).tolist())
            fine = finer.evaluate(theta)
            error = np.abs(fine.log_integral - coarse.log_integral)
            # The errors of single cells cancel in the integral, and show in the misfit.
            gap = np.abs(fine.misfit - coarse.misfit) / (1 + totals * allowed**2)
            errors[0, checked, ..., i] = error
            errors[1, checked, ..., i] = np.maximum(error / allowed, gap * is_last)
        return errors


def _worst(errors: FloatArray) -> FloatArray:
    """Each problem's largest error among the variables, as a root mean square over its samples."""
    squares = errors.reshape(len(errors), -1, errors.shape[-1]) ** 2
    return np.asarray(np.sqrt(squares.mean(axis=1).max(axis=1)))
