"""Fitting with no more functions and no finer a quadrature than each problem needs.

A search takes a few rounds of Newton's method, and then reviews each fit with three questions.

1. Has it converged? `newton.py` says so.
2. Is its quadrature sound? If not, it gets more points (`quadrature_check.py`).
3. Does it need more functions? Then it gets them, once its points are enough (`growth.py`).

A fit goes on until it has converged and a review changes nothing, or until its rounds are used up.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from xbayes.core.arrays.tensor import flat
from xbayes.core.likelihood.growth import Growth
from xbayes.core.likelihood.newton import Iterate, maximize
from xbayes.core.likelihood.penalty import Penalty
from xbayes.core.likelihood.quadrature_check import QuadratureCheck, QuadratureErrors
from xbayes.core.likelihood.samples import Samples
from xbayes.core.likelihood.search_state import Batch, ObjectiveOf, SearchState, batches
from xbayes.core.typing import Array, FloatArray

_ROUNDS = 6
"""The rounds between two reviews."""

_MOST_ROUNDS = 120
"""Those after which a fit has failed."""

_BLIND = 0.3
"""The error of a quadrature from which a start would turn into a spike."""

_RETREATS = 0.0, 0.3, 0.6, 0.85
"""The shares of its way that a fit may keep, if it has hidden mass between the points."""

_NEARLY = 0.05
"""The nats a row that a fit may give up, to stay with what its finest quadrature resolves."""


@dataclass(frozen=True, eq=False)
class Search:
    """Problems on the quadratures of some samples, in `most` functions at most.

    Each function has `columns` coefficients. `tick` is called at each round. A fit that
    `is_rough` only prepares others, and gets no more points than an unfinished one. For
    `of_marginals`, see `Growth`.
    """

    samples: Samples
    objective_of: ObjectiveOf
    penalty: Penalty
    start: SearchState
    most: int
    columns: int = 1
    tick: Callable[[], object] = lambda: None
    is_rough: bool = False
    of_marginals: Sequence[int] = ()

    def resolved(self) -> Self:
        """The same search, from a quadrature that roughly resolves its start."""
        pending = self.start.everyone
        found = self.start.take(pending)
        while len(pending):
            before = found.refinements.copy()
            for batch in self._batches(found, pending):
                errors = self._rough_errors(found, batch)
                found.refinements[batch.rows] += (errors.nats > _BLIND) & errors.can_refine
            pending = np.flatnonzero(flat(found.refinements > before).any(axis=1))
        return replace(self, start=found)

    def begin(self) -> SearchState:
        """Take the first few rounds."""
        found = self.start.take(self.start.everyone)
        for batch in self._batches(found, found.everyone):
            self._advance(found, batch, may_pause=False)
        return found

    def finish(self, begun: SearchState | None = None) -> SearchState:
        """Go on until each fit converges, with enough functions and points, or fails."""
        pending = self.start.everyone
        found = (begun or self.start).take(pending)
        last_sound = self.start.take(pending)
        if begun:
            pending = self._review(found, pending, last_sound)
        while len(pending):
            for batch in self._batches(found, pending):
                self._advance(found, batch, may_pause=True)
            pending = self._review(found, pending, last_sound)
        return found

    def _advance(self, found: SearchState, batch: Batch, may_pause: bool) -> None:
        """Take some rounds. A fit that plainly needs more functions may pause for its review."""

        def pause(fits: Iterate) -> Array:
            self.tick()
            return self._growth.is_needed(fits) & may_pause

        objective = self.objective_of(*batch)
        penalty = self.penalty.take(batch.rows, batch.size * self.columns)
        advanced = maximize(objective, penalty, self._fits(found, batch), _ROUNDS, pause)
        found.put(batch.rows, advanced)

    def _review(self, found: SearchState, rows: Array, last_sound: SearchState) -> Array:
        """Returns the rows that go on.

        `last_sound` keeps the last state of each that a finer quadrature has confirmed.
        """
        parts = self._batches(found, rows)
        return np.concatenate([self._review_batch(found, each, last_sound) for each in parts])

    def _review_batch(self, found: SearchState, batch: Batch, last_sound: SearchState) -> Array:
        rows = batch.rows
        fits = self._fits(found, batch)

        needs_functions = self._growth.is_needed(fits)
        is_final = fits.converged & ~needs_functions & (not self.is_rough)
        errors = self._check.errors(batch, fits, needs_functions, is_final)
        confirmed = rows[errors.is_sound]
        last_sound.put(confirmed, found.take(confirmed))

        needs_points = errors.needs_points
        found.refinements[rows[needs_points]] += errors.lacking[needs_points]
        found.sizes[rows[needs_functions & ~needs_points]] = self._growth.after(batch.size)
        is_changed = needs_points | needs_functions
        found.restart(rows[is_changed])

        for row in rows[errors.has_hidden_mass, None]:
            self._retreat(found, row, last_sound.take(row))
        is_unresolved = is_final & errors.has_outrun_the_points
        if self.samples.can_hide_mass:
            for row in rows[is_unresolved & ~errors.is_sound, None]:
                self._settle(found, row, last_sound.theta[row])
        else:  # Counts lose less by being simplified, and a sound integral can hide wrong cells.
            found.converged[rows[is_unresolved]] = False

        has_rounds_left = ~fits.converged & (fits.rounds < _MOST_ROUNDS)
        return np.asarray(rows[is_changed | has_rounds_left])

    def _retreat(self, found: SearchState, row: Array, sound: SearchState) -> None:
        """Take a fit back toward a sound one, as far as its new quadrature prefers.

        Its weights have fallen to let the spike form, and would make it seem to need all functions.
        So they go all the way back, unless that is to their start.
        """
        way = found.theta[row] - sound.theta
        trials = [sound.theta + share * way for share in _RETREATS]
        found.theta[row] = trials[self._values(found, row, trials).argmax()]
        if sound.rounds.any():
            found.parameters[row] = sound.parameters
        found.barrier[row] = self.start.barrier[row]

    def _settle(self, found: SearchState, row: Array, sound: FloatArray) -> None:
        """Take a fit back until it is sound. It has failed if that loses much."""
        (batch,) = self._batches(found, row)
        way = found.theta[row] - sound
        for share in reversed(_RETREATS):
            found.theta[row] = sound + share * way
            if not self._rough_errors(found, batch).is_unsound:
                break
        (value,) = self._values(found, row, [found.theta[row]])
        found.converged[row] = found.value[row] - value < _NEARLY * self._check.totals[row].sum()
        found.value[row] = value

    def _values(self, found: SearchState, row: Array, trials: list[FloatArray]) -> FloatArray:
        """The log-likelihoods of other coefficients for one fit."""
        (batch,) = self._batches(found, row)
        objective = self.objective_of(*batch)
        width = batch.size * self.columns
        return np.concatenate([objective.evaluate(each[:, :width]).value for each in trials])

    def _rough_errors(self, found: SearchState, batch: Batch) -> QuadratureErrors:
        none = np.zeros(len(batch.rows), bool)
        return self._check.errors(batch, self._fits(found, batch), will_grow=none, is_final=none)

    def _batches(self, found: SearchState, rows: Array) -> Iterator[Batch]:
        return batches(self.samples, rows, found.refinements, found.sizes)

    def _fits(self, found: SearchState, batch: Batch) -> SearchState:
        """Copies of those of a batch, with the coefficients that are in use."""
        return found.take(batch.rows, batch.size * self.columns)

    @property
    def _growth(self) -> Growth:
        return Growth(self.most, self.columns, self.of_marginals)

    @cached_property
    def _check(self) -> QuadratureCheck:
        return QuadratureCheck(
            samples=self.samples,
            objective_of=self.objective_of,
            totals=self.samples.totals.reshape(self.start.refinements.shape[:-1]),
            # A prior's random mean can hide mass as rows can.
            can_hide_mass=self.samples.can_hide_mass or bool(self.penalty.mean.any()),
        )
