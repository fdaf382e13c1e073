"""Penalized likelihood estimates of single densities, with the smoothness chosen from the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xbayes.core.likelihood.basis import PenaltyBases, PenaltyBasis, loose_precision
from xbayes.core.likelihood.goodness_of_fit import find_misses
from xbayes.core.likelihood.growth import FIRST_SIZE
from xbayes.core.likelihood.log_spline import Likelihood, point_masses
from xbayes.core.likelihood.penalty import Penalty, penalty_groups, roughness_penalty
from xbayes.core.likelihood.posterior import Resampling, SingleFits
from xbayes.core.likelihood.samples import Refinements, Samples
from xbayes.core.likelihood.search import Search
from xbayes.core.likelihood.search_state import SearchState, batches
from xbayes.core.likelihood.tails.correction import Tails
from xbayes.core.likelihood.tails.shapes import ShapeLikelihood
from xbayes.core.space.axis import Axes, shape_of
from xbayes.core.space.wider import narrowed
from xbayes.core.typing import Array, FloatArray

_WORTH_TRYING = 0.005
_CHANCE = 6.0
"""A warp is tried if it gains so many nats a row, and so many in all. Each try costs a fit."""

_WORTH_ON_EQUAL_KNOTS = 0.2
"""The same gain for equal knots. They are the quick choice, and follow a warp less well."""

_EDF_COST = 2.0
"""The nats that a degree of freedom costs in the choice between two warps. Akaike's 1 is too
little, since the weights are fitted too."""

_CLOSE_OF_THREE = 0.2
"""The first functions say little of three variables. So rival fits of those are both finished if
they lie within so many nats a row. More costs time."""

_FULL_CELL = 0.25
"""The share of a marginal from which one point says too little of a cell."""

_MOST_OF_THREE = 900
"""The functions that a fit of three variables may grow to. More follow a thin sheet, and slowly."""


class Estimates(NamedTuple):
    """B-spline coefficients of the log-densities, and diagnostics, for each sample."""

    splines: FloatArray
    weights: FloatArray
    edf: FloatArray
    log_likelihood: FloatArray
    converged: Array
    simplified: Array
    misses: Array


@dataclass(frozen=True, eq=False)
class Problems:
    """Samples, each with a basis and a penalty of its own."""

    samples: Samples
    basis: PenaltyBasis
    bases: PenaltyBases
    mean: FloatArray
    penalty: Penalty
    start: SearchState

    @classmethod
    def of(cls, bases: PenaltyBases, samples: Samples, warps: Array) -> Self:
        """Under a warp for each sample and variable."""
        basis = bases.make(samples.marginals, warps)
        count = len(bases.axes)
        penalty = roughness_penalty(bases, basis, samples.totals)
        covariance = basis.covariance(samples.moments) * (samples.spread < 1)
        correlation = np.where(np.eye(count), 1, covariance)
        theta = basis.gaussian(loose_precision(correlation))[:, bases.sequence]
        parameters = penalty.start(samples.totals, theta, _bilinear(count))
        start = SearchState.start(
            theta,
            parameters,
            samples.totals,
            min(FIRST_SIZE, theta.shape[1]),
            _first_refinements(samples),
        )
        return cls(samples, basis, bases, basis.jacobian, penalty, start)

    def take(self, rows: Array) -> Self:
        """Some of the samples."""
        return type(self)(
            samples=self.samples.take(rows),
            basis=self.basis.take(rows),
            bases=self.bases,
            mean=self.mean[rows],
            penalty=self.penalty.take(rows),
            start=self.start.take(rows),
        )

    def likelihood(self, rows: Array, size: int, refinements: Refinements) -> Likelihood:
        """That of some samples, in their first functions."""
        return self._likelihood_of(rows, self.samples.take(rows), size, refinements)

    def _likelihood_of(
        self, rows: Array, data: Samples, size: int, refinements: Refinements
    ) -> Likelihood:
        basis = self.basis.take(rows)
        active = self.bases.sequence[:size]
        return data.likelihood(basis, refinements, self.mean[rows], active)

    def fitted(self, found: SearchState) -> SingleFits:
        """Their fits, ready for draws."""

        def to_splines(rows: Array, theta: FloatArray) -> FloatArray:
            return self.take(rows).splines(theta)

        groups = self.penalty.features[0, :, :-1].argmax(axis=1)
        groups[np.isin(groups, _bilinear(len(self.bases.axes)))] = -1  # These are left to the data.
        precision = self.penalty.relaxed(found.parameters, found.variance, groups)
        return SingleFits(self.samples, self._likelihood_of, to_splines, precision, found)

    @property
    def search(self) -> Search:
        """The search for the fits."""
        most = len(self.bases.sequence)
        most = most if len(self.bases.axes) < 3 else min(most, _MOST_OF_THREE)
        varying = (self.bases.orders > 0).sum(axis=0)
        return Search(
            samples=self.samples,
            objective_of=self.likelihood,
            penalty=self.penalty,
            start=self.start,
            most=most,
            of_marginals=np.flatnonzero(varying == 1).tolist(),
        )

    def splines(self, theta: FloatArray) -> FloatArray:
        """The B-spline coefficients of log-densities."""
        return self.basis.splines(self.mean + self.bases.scattered(theta))


def _first_refinements(samples: Samples) -> Array:
    """The least, unless a variable lies in so few cells that it is steep within them."""
    fullest = np.transpose([each.max(axis=1) / each.sum(axis=1) for each in samples.marginals])
    return np.where(fullest < _FULL_CELL, samples.least_refinements, 0)


def _bilinear(count: int) -> list[int]:
    """The groups of the penalty that hold the correlations."""
    return [i for i, (kind, _) in enumerate(penalty_groups(count)) if kind == "bilinear"]


def estimate(
    bases: PenaltyBases, samples: Samples, resamplings: Sequence[Resampling] = (), draws: int = 0
) -> Estimates:
    """Fit each sample. With `draws`, the splines are that many for each.

    One that fails is simplified, and fitted again.
    """
    is_flat = samples.totals < len(bases.axes) + 0.5
    if is_flat.any() and not is_flat.all():
        return _in_two_parts(bases, samples, resamplings, draws, is_flat)
    # So few rows lie on a point, a line or a plane, where the likelihood has no maximum.
    # Each is spread over its B-splines.
    fitted = replace(samples, spread=1.0) if is_flat.all() else samples
    found = _estimate(bases, fitted, samples, resamplings, draws)
    rows = np.flatnonzero(~found.converged)
    if len(rows):
        failed = samples.take(rows)
        plain = [Resampling(resamplings[row].rng) for row in rows.tolist()] if draws else []
        second_try = _estimate(bases, failed.simplified(), failed, plain, draws)
        for old, new in zip(found, second_try, strict=True):
            old[rows] = new
        found.simplified[rows] = True
    return found


def _in_two_parts(
    bases: PenaltyBases,
    samples: Samples,
    resamplings: Sequence[Resampling],
    draws: int,
    mask: Array,
) -> Estimates:
    """Fit the samples under a mask apart from the others."""
    parts = np.flatnonzero(mask), np.flatnonzero(~mask)
    found = [
        estimate(bases, samples.take(rows), [resamplings[int(i)] for i in rows if draws], draws)
        for rows in parts
    ]
    order = np.argsort(np.concatenate(parts))
    return Estimates._make(np.concatenate(each)[order] for each in zip(*found, strict=True))


def _estimate(
    bases: PenaltyBases,
    samples: Samples,
    originals: Samples,
    resamplings: Sequence[Resampling],
    draws: int,
) -> Estimates:
    """Choose the warp, search for the fit, give it tails and check it, and make the draws.

    `samples` may be simplified `originals`.
    """
    rivals = _Rivals.of(bases, samples)
    found = rivals.problems.search.begin()
    close = _CLOSE_OF_THREE if len(bases.axes) > 2 else 0
    leaders = rivals.leaders(found, close)
    rivals = rivals.take(leaders)
    found = rivals.problems.search.finish(found.take(leaders))

    # Close rivals have both gone on. Now one of them wins.
    winners = rivals.leaders(found, close=0)
    problems = rivals.problems.take(winners)
    found = found.take(winners)
    fits = problems.fitted(found) if draws else None
    finished = with_tails(problems.splines(found.theta), originals, bases.wide, found.refinements)
    splines = fits.draws(resamplings, draws, finished.tails) if fits else finished.splines
    return Estimates(
        splines=splines,
        weights=np.exp(found.parameters[:, :-1]),
        edf=found.edf.sum(axis=1) - 1,
        log_likelihood=finished.log_likelihood,
        converged=found.converged,
        simplified=np.zeros(len(samples), bool),
        misses=finished.misses,
    )


class _Rivals(NamedTuple):
    """Each sample without a warp, and next with one if that is plausible. `owners` say whose."""

    problems: Problems
    owners: Array

    @classmethod
    def of(cls, bases: PenaltyBases, samples: Samples) -> Self:
        warps, gains = bases.best_warps(samples.marginals)
        is_even = [axis.is_even for axis in samples.splines]
        least = np.where(is_even, _WORTH_ON_EQUAL_KNOTS, _WORTH_TRYING)
        warps[~(gains > least + _CHANCE / samples.totals[:, None])] = 0
        owners = np.arange(len(samples)).repeat(np.where(warps.any(axis=1), 2, 1))
        is_second = np.diff(owners, prepend=-1) == 0
        own_warps = np.where(is_second[:, None], warps[owners], 0)
        return cls(Problems.of(bases, samples.take(owners), own_warps), owners)

    def take(self, rows: Array) -> "_Rivals":
        return _Rivals(self.problems.take(rows), self.owners[rows])

    def leaders(self, found: SearchState, close: float) -> Array:
        """The fits that go on. Of two rivals that is one, unless their scores are so `close` a row.

        The warp stays unless it loses on two quadratures: either fit may have fooled the first.
        """
        plain = np.flatnonzero(np.diff(self.owners) == 0)
        warped = plain + 1

        def lead_by(values: FloatArray) -> FloatArray:
            scores = values - _EDF_COST * found.edf.sum(axis=1)
            ahead = scores[warped] - scores[plain]
            return np.asarray(ahead / self.problems.samples.totals[warped])

        lead = lead_by(found.value)
        is_open = lead < close
        finer = self._finer_values(found, np.append(plain[is_open], warped[is_open]))
        lead = np.maximum(lead, lead_by(finer))
        is_kept = np.ones(len(self.owners), bool)
        is_kept[warped] = lead >= -close
        is_kept[plain] = lead < close
        return np.flatnonzero(is_kept)

    def _finer_values(self, found: SearchState, rows: Array) -> FloatArray:
        """The log-likelihoods, for some fits on a finer quadrature than they started with."""
        samples = self.problems.samples
        values = found.value.copy()
        finer = np.maximum(found.refinements, np.add(samples.least_refinements, 1))
        for batch in batches(samples, rows, finer, found.sizes):
            theta = found.theta[batch.rows, : batch.size]
            values[batch.rows] = self.problems.likelihood(*batch).evaluate(theta).value
        return values


class Finished(NamedTuple):
    """Fits with their tails, on the wide axes, with what each misses or None.

    `tails` has those of each sample's batch, and its number there.
    """

    splines: FloatArray
    log_likelihood: FloatArray
    misses: Array
    tails: list[tuple[Tails, int]]


def with_tails(
    splines: FloatArray,
    samples: Samples,
    wide: Axes,
    refinements: Array,
    borrowed: Mapping[int, ShapeLikelihood] | None = None,
) -> Finished:
    """Give fits their tails, and hold them against their samples. Pooled ones have `borrowed`."""
    samples = samples.completed(splines, refinements)
    result = np.empty((len(samples), *shape_of(wide)))
    expected = np.empty_like(samples.values)
    log_likelihood = np.empty(len(samples))
    tails_of: dict[int, tuple[Tails, int]] = {}
    for rows, _, own in batches(samples, np.arange(len(samples)), refinements):
        some = samples.take(rows)
        tails = Tails.of(some, wide, splines[rows, None], own, borrowed=borrowed)
        tails_of |= {row: (tails, number) for number, row in enumerate(rows.tolist())}
        correction = tails.fitted(splines[rows, None], own)
        result[rows] = tails.widened(splines[rows]) + correction.splines

        inner = narrowed(result[rows], wide, samples.splines, np.ones(len(rows)))
        finer = [max(refinement, samples.reported_refinement) for refinement in own]
        masses = point_masses(inner, some.rules(finer))
        expected[rows] = some.expected(masses, finer)
        log_likelihood[rows] = some.log_likelihood(inner, masses, expected[rows], finer)
        log_likelihood[rows] += some.totals * np.log1p(-correction.outside)
    misses = find_misses(samples, samples.with_values(expected), borrowed is not None)
    found = np.fromiter(map(misses.get, range(len(samples))), object)
    return Finished(result, log_likelihood, found, [tails_of[row] for row in sorted(tails_of)])
