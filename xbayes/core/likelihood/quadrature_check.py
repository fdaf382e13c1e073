"""Whether a fit's quadrature is sound: what would twice the points of each variable change?"""

from typing import NamedTuple

import numpy as np

from xbayes.core.arrays.tensor import flat, per_sample
from xbayes.core.likelihood.newton import Iterate
from xbayes.core.likelihood.samples import Refinements, Samples
from xbayes.core.likelihood.search_state import Batch, ObjectiveOf, point_count
from xbayes.core.typing import Array, FloatArray

_FINAL_ERROR = 0.05
_FINAL_BOUNDS = 1e-4, 1e-2
"""How far a finished fit's log-integral may change: this over the root of its rows, within these
bounds. Less sends more fits to a finer quadrature."""

_ROUGH_ERROR = 0.05
"""How far that of an unfinished fit may change."""

_UNSOUND = 0.01
"""With a larger error, a fit cannot be used."""

_HIDDEN = 1.0
"""With a larger error, a fit has hidden mass between the points."""

_ALIASED = 10.0
"""Counts need no check if half the points err by less than so many times what is allowed."""

_CHECKED = 50
"""From so many functions on, the quadrature is checked before they grow. More saves checks, and
lets a fit build on hidden mass."""

_MOST_POINTS = {1: 2**17, 2: 2**17, 3: 2**21}
"""By the number of variables: a quadrature is not refined if it has more points."""


class QuadratureErrors(NamedTuple):
    """Those of a batch, shaped as its refinements. They are NaN for a fit that was not checked.

    Attributes
    ----------
    nats
        The change of the log-integral.
    excess
        That change, or the one of the counts' misfit, over what is allowed.
    can_refine
        Whether the quadrature may get more points.
    """

    nats: FloatArray
    excess: FloatArray
    can_refine: Array

    @property
    def is_sound(self) -> Array:
        """Which fits a finer quadrature has confirmed."""
        return _worst(self.nats) <= _UNSOUND

    @property
    def is_unsound(self) -> Array:
        """Which fits it has refuted."""
        return _worst(self.nats) > _UNSOUND

    @property
    def lacking(self) -> Array:
        """The variables whose points are to be doubled, in a fit that `needs_points`."""
        return np.asarray((self.excess > 1) & self.can_refine)

    @property
    def needs_points(self) -> Array:
        """Which fits err too much, and can get more points."""
        return _worst(self.excess * self.can_refine) > 1

    @property
    def has_hidden_mass(self) -> Array:
        """Which of those have put much of their mass between the points."""
        return np.asarray(self.needs_points & (_worst(self.nats) > _HIDDEN))

    @property
    def has_outrun_the_points(self) -> Array:
        """Which fits err too much, and cannot get more points."""
        return np.asarray(~self.needs_points & (_worst(self.excess) > 1))


def _worst(errors: FloatArray) -> FloatArray:
    """Each problem's largest error among the variables, as a root mean square over its samples."""
    squares = errors.reshape(len(errors), -1, errors.shape[-1]) ** 2
    return np.asarray(np.sqrt(squares.mean(axis=1).max(axis=1)))


class QuadratureCheck(NamedTuple):
    """That of the problems of a search. `totals` has the rows of each problem's samples.

    If fits `can_hide_mass` without a trace, all are checked. Else only the suspect ones.
    """

    samples: Samples
    objective_of: ObjectiveOf
    totals: FloatArray
    can_hide_mass: bool

    def errors(
        self, batch: Batch, fits: Iterate, will_grow: Array, is_final: Array
    ) -> QuadratureErrors:
        """Those of a batch's fits. One that `is_final` is allowed less."""
        totals = self.totals[batch.rows]
        is_final = per_sample(is_final, totals)
        allowed_at_last = np.clip(_FINAL_ERROR / np.sqrt(totals), *_FINAL_BOUNDS)
        allowed = np.where(is_final, allowed_at_last, _ROUGH_ERROR)

        is_checked = fits.aliasing > _ALIASED * flat(allowed).mean(axis=1)
        # A spike that straddles two points shows no aliasing. It forms in fits that needed more.
        was_refined = np.max(batch.refinements) > 0
        is_checked |= flat(is_final).any(axis=1) & was_refined
        if self.can_hide_mass:
            can_wait = will_grow & (batch.size < _CHECKED)
            is_checked |= ~can_wait
        nats, of_misfit = self._changes(batch, fits.theta, is_checked)

        # The errors of single cells cancel in the integral, and show in the misfit.
        excess_of_misfit = of_misfit / (1 + totals * allowed**2)[..., None]
        excess_of_misfit = np.where(is_final[..., None], excess_of_misfit, 0)
        excess = np.maximum(nats / allowed[..., None], excess_of_misfit)
        return QuadratureErrors(nats, excess, self._can_refine(batch.refinements))

    def _changes(
        self, batch: Batch, theta: FloatArray, is_checked: Array
    ) -> tuple[FloatArray, FloatArray]:
        """Those of the log-integral and of the misfit, as each variable's points are doubled."""
        of_integral = np.full((len(theta), *np.shape(batch.refinements)), np.nan)
        of_misfit = of_integral.copy()
        if not is_checked.any():
            return of_integral, of_misfit
        rows = batch.rows[is_checked]
        theta = theta[is_checked]
        coarse = self.objective_of(rows, batch.size, batch.refinements).evaluate(theta)
        for i, one_more in enumerate(np.eye(len(self.samples.cells), dtype=int)):
            finer = (batch.refinements + one_more).tolist()
            fine = self.objective_of(rows, batch.size, finer).evaluate(theta)
            of_integral[is_checked, ..., i] = np.abs(fine.log_integral - coarse.log_integral)
            of_misfit[is_checked, ..., i] = np.abs(fine.misfit - coarse.misfit)
        return of_integral, of_misfit

    def _can_refine(self, refinements: Refinements) -> Array:
        """Shaped to broadcast against the refinements."""
        variables = len(self.samples.cells)
        distinct, places = np.unique(
            np.reshape(refinements, (-1, variables)), axis=0, return_inverse=True
        )
        points = np.array([point_count(self.samples, own) for own in distinct.tolist()])
        has_room = points <= _MOST_POINTS[variables]
        can_refine = has_room & (distinct.max(axis=1) < self.samples.most_refinements)
        return np.asarray(can_refine[places].reshape(*np.shape(refinements)[:-1], 1))
