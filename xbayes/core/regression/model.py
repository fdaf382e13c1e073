"""Regression by likelihood: the fit, and its draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from xbayes.core.arrays.tensor import flat
from xbayes.core.likelihood.basis import PenaltyBases
from xbayes.core.likelihood.log_spline import Likelihood
from xbayes.core.likelihood.penalty import Penalty
from xbayes.core.likelihood.posterior import TRIES, Mode
from xbayes.core.likelihood.samples import Refinements, Samples
from xbayes.core.likelihood.search import Search
from xbayes.core.likelihood.search_state import SearchState, batches
from xbayes.core.likelihood.tails.correction import Correction, Tails
from xbayes.core.regression.dispersion import Bundles, Dispersion
from xbayes.core.rows.carriers import FEWEST, Carriers, fewest_carriers
from xbayes.core.rows.design_effects import is_plain
from xbayes.core.stack_models.common_basis import CommonBasis, Tick, count_deviance, expected
from xbayes.core.stack_models.design_matrix import Standardized, Terms, standardize
from xbayes.core.stack_models.grouping import members
from xbayes.core.stack_models.linear import evaluate_each
from xbayes.core.stack_models.voids import Voids
from xbayes.core.typing import Array, FloatArray

_PRIOR_OBSERVATIONS = 2.0
"""What holds a residual's means and variances, so that a single observation has one."""

_REFITS = 3
_MOVED = 1.6
"""A fit is repeated, so many times at most, while a dispersion changes by this factor."""

_CAUTION = 20.0
"""The barrier of a draw's steps, for each degree of freedom. A step may fill the void of any group,
so with less, small samples take twice the evaluations."""

_NO_NOISE = 1e-12
"""A factor on the variance of random data that leaves their average."""

_LEAST_KEPT = 0.5
"""Clusters are reweighted if the fit leaves this share of their variance. Else data are drawn."""


@dataclass(frozen=True, eq=False)
class Regression:
    """A fit to groups of rows or of samples. `matrix` has each group's mean row of the design.

    The variables that a first stage has `moved` are its z.
    """

    common: CommonBasis
    bundles: Bundles
    samples: Samples
    matrix: FloatArray
    terms: Terms
    standardized: Standardized
    penalty: Penalty
    fit: SearchState
    moved: Sequence[int] = ()
    dispersion: Dispersion | None = None
    voids: Voids | None = None

    @classmethod
    def of(
        cls,
        bases: PenaltyBases,
        bundles: Bundles,
        matrix: FloatArray,
        terms: Terms,
        moved: Sequence[int],
        tick: Tick,
    ) -> Self:
        """Choose the smoothness, and fit."""
        samples = bundles.by_group()
        common = CommonBasis.of(bases, samples)
        standardized = standardize(matrix, terms, samples.totals)
        penalty = common.design_penalty(standardized, moved)
        start = common.start(penalty, samples, standardized.columns(matrix))
        model = cls(common, bundles, samples, matrix, terms, standardized, penalty, start, moved)
        search = common.linear_search(samples, model.columns, penalty, start, tick)
        model = replace(model, fit=search.resolved().finish())._completed()
        if bundles.dependence:
            model = model._with_dispersion(tick)
        fit, voids = common.without_false_modes(
            model.samples, model.columns, penalty, model.fit, tick
        )
        return replace(
            model,
            voids=voids,
            fit=replace(
                model.fit, theta=fit.theta, refinements=fit.refinements, converged=fit.converged
            ),
        )

    def _refitted(self, tick: Tick) -> Self:
        start = self.fit.restarted()
        search = self.common.linear_search(self.samples, self.columns, self.penalty, start, tick)
        return replace(self, fit=search.finish())._completed()

    def _completed(self) -> Self:
        """With the censored rows spread as the fit expects them."""
        if not self.samples.is_censored:
            return self
        groups = self.bundles.groups
        splines = self.by_group(self.fit.theta)[0]
        sums = self.bundles.sums.completed(splines[groups], self.fit.refinements[0][groups])
        bundles = replace(self.bundles, sums=sums)
        return replace(self, bundles=bundles, samples=bundles.by_group())

    def _with_dispersion(self, tick: Tick) -> Self:
        """Measure it, and choose the smoothness under it."""
        model = self
        effects = np.append(-1, self.standardized.effects)
        for refit in range(_REFITS + 1):
            edf = model.by_function(model.fit.edf)[1:].sum(axis=0) / len(self.samples.cells)
            found = Dispersion.of(model.bundles, model.fitted, self.columns, effects, edf)
            factors = np.tile(found.factors, (1, self.common.size))
            old = model.penalty.dispersion
            has_moved = np.abs(np.log(factors / (1 if old is None else old))).max() > np.log(_MOVED)
            if refit == _REFITS or not (has_moved and self.bundles.are_dependent):
                break
            model = replace(model, penalty=replace(self.penalty, dispersion=factors))._refitted(
                tick
            )
        blocks = model.bundles.in_blocks(model.fitted)
        if blocks is not model.bundles:
            found = Dispersion.of(blocks, model.fitted, self.columns, effects, edf)
        return replace(model, bundles=blocks, dispersion=found)

    @property
    def follows_clusters(self) -> bool:
        """Whether draws and tests do."""
        if self.bundles.dependence == "suspected" and self.dispersion:
            return is_plain(self.dispersion.of_mean, self.dispersion.clusters)
        return self.bundles.are_dependent

    def _rows_by_cluster(self, dispersion: Dispersion) -> FloatArray:
        """(groups, clusters)."""
        clusters = dispersion.clusters.members[self.bundles.slots]
        rows = np.zeros((len(self.samples), clusters.max() + 1))
        np.add.at(rows, (self.bundles.groups, clusters), self.bundles.sums.totals)
        return rows

    def thinly_carried(self) -> dict[str, int]:
        """The plain effects that rest on too few clusters somewhere, with the number of those."""
        if not self.dispersion:
            return {}
        rows = self._rows_by_cluster(self.dispersion)
        design = self.standardized
        found = {}
        for number in np.unique(design.effects[design.is_plain]):
            own = np.append(True, (design.effects == number) & design.is_plain)
            found[design.names[number]] = fewest_carriers(self.columns[:, own], rows)
        return {name: count for name, count in found.items() if count < FEWEST}

    def by_function(self, values: FloatArray) -> FloatArray:
        """A number for each coefficient, as (functions, columns)."""
        return values.reshape(self.common.size, -1)

    @cached_property
    def columns(self) -> FloatArray:
        """The standardized design."""
        return self.standardized.columns(self.matrix)

    @cached_property
    def fitted(self) -> Samples:
        """What it expects of each group."""
        return self.expected_at(self.matrix)

    def expected_at(self, matrix: FloatArray) -> Samples:
        """The same, if the groups had these rows of the design."""
        return expected(self.samples, self.common.splines(self.at(matrix)), self.fit.refinements[0])

    @property
    def refinements(self) -> Refinements:
        """Those of a quadrature that suits every sample."""
        return list(self.fit.refinements[0].max(axis=0).tolist())

    def at(self, matrix: FloatArray) -> FloatArray:
        """The coefficients for any rows of the design."""
        return self.standardized.columns(matrix) @ self.by_function(self.fit.theta).T

    def splines(self, theta: FloatArray, constant: FloatArray) -> FloatArray:
        """B-spline coefficients for each column of the design, in which `constant` makes one."""
        theta = self.standardized.transform @ theta.reshape(-1, self.columns.shape[1]).T
        first = self.common.splines(theta[:1])[0]
        return np.asarray(np.multiply.outer(constant, first) + self.common.differences(theta[1:]))

    def by_group(self, theta: FloatArray) -> FloatArray:
        """The B-spline coefficients of each group's log-density, as the members of one sample."""
        return self.common.splines(self.columns @ theta.reshape(-1, self.columns.shape[1]).T)[None]

    @cached_property
    def tails(self) -> Tails:
        """Those of all rows together, which all groups share."""
        whole = self.samples.with_values(self.samples.values.sum(axis=0, keepdims=True))
        if self.bundles.are_dependent:
            whole = whole.scaled(np.array([1 / self._shape_dispersion]))
        shares = self.samples.totals / self.samples.totals.sum()
        return Tails.of(
            whole, self.common.bases.wide, self.by_group(self.fit.theta), self.refinements, shares
        )

    @cached_property
    def correction(self) -> Correction:
        """What gives every group those tails."""
        return self.tails.fitted(self.by_group(self.fit.theta), self.refinements)

    @property
    def _shape_dispersion(self) -> float:
        return float(self.dispersion.factors[0]) if self.dispersion else 1.0

    @property
    def tail_dispersion(self) -> float:
        """The factor on the variance of the tails' draws, beyond what `tails` allows for."""
        return (
            self._shape_dispersion
            if self.follows_clusters and not self.bundles.are_dependent
            else 1
        )

    def deviances(self, samples: Samples, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Those of samples under these coefficients, and under one density for all."""
        fitted = expected(samples, self.common.splines(theta), self.refinements)
        return count_deviance(samples, fitted), count_deviance(samples, self.common.null(samples))

    def gain(self) -> float:
        """The nats a row by which it beats one density for all rows."""
        pooled = self.common.pooled_fit
        theta = self.at(self.matrix)
        refinements = np.maximum(self.fit.refinements[0], pooled.refinements)
        parts = self.common.batches(self.samples, self.common.size, refinements)
        null = np.broadcast_to(pooled.theta, theta.shape)
        gains = evaluate_each(parts, theta).value - evaluate_each(parts, null).value
        return float(gains.sum() / self.samples.totals.sum())

    def residuals(self, samples: Samples, theta: FloatArray) -> FloatArray:
        """Each sample's own smooth deviation from its coefficients `theta`."""
        common = self.common
        pooled = self.common.pooled_fit
        precision = common.pooled.penalty.precision(pooled.parameters)
        each = 1 / np.maximum(pooled.variance[0, 1:] * common.pooled.samples.totals, 1)
        precision[0, 1:] += _PRIOR_OBSERVATIONS * each

        def likelihood(rows: Array, size: int, refinements: Refinements) -> Likelihood:
            return common.likelihood(samples.take(rows), size, refinements, theta[rows])

        size = common.pooled.start.sizes[0]
        refinements = np.median(self.fit.refinements[0], axis=0)
        start = SearchState.start(
            0 * theta, theta[:, :0], samples.totals, size, refinements.astype(int)
        )
        penalty = Penalty.fixed(np.broadcast_to(precision, theta.shape))
        return Search(samples, likelihood, penalty, start, common.size).finish().theta

    def without(self, name: str, functions: Array | slice = slice(None)) -> FloatArray:
        """Each group's spline without an effect on some functions. Without a constant, it is flat.

        The other effects take over what they can of its columns. A fit without it would differ
        only if the rest is large, and then any test finds it.
        """
        names = self.standardized.names
        if name not in names:
            return np.zeros_like(self.samples.moments)
        is_own = np.append(-1, self.standardized.effects) == names.index(name)
        columns = self.columns.copy()
        others = columns[:, ~is_own]
        weighted = others.T * self.samples.totals
        slopes = np.linalg.lstsq(weighted @ others, weighted @ columns[:, is_own], 1e-10)[0]
        columns[:, is_own] = others @ slopes
        theta = self.columns @ self.by_function(self.fit.theta).T
        theta[:, functions] = columns @ self.by_function(self.fit.theta)[functions].T
        return self.common.splines(theta)

    def draws(
        self, count: int, root_seed: int, rng: np.random.Generator, tick: Tick
    ) -> list[SearchState]:
        """Refits to random data. Clusters get their weights from the `root_seed` alone."""
        size = self.fit.sizes[0]
        columns = self.columns
        first = np.arange(1)
        width = size * columns.shape[1]
        precision = self._relaxed(size)
        objective = self.common.linear_objective(self.samples, columns, self.voids)
        seen = objective(first, size, self.fit.refinements[0])
        mode = Mode.near(self.fit.take(first, width), seen, precision, _CAUTION)
        weights, factors, of_mean = self._noise(count, root_seed)
        scale = np.sqrt(np.resize(factors, width))
        center = self._prior_center(mode, rng)
        found = []
        for number in range(count):
            for _ in range(TRIES):
                origins = mode.prior_means(1, rng, scale)
                if weights is None:
                    data = self._resampled(mode, rng, of_mean)
                    origins = origins + center
                else:
                    data = self.bundles.by_group(weights[number, self.bundles.slots])
                objective = self.common.linear_objective(data, columns, self.voids)
                if (draw := mode.refits(data, objective, origins, columns.shape[1])).converged[0]:
                    break
            found.append(draw)
            tick()
        information = seen.information(mode.at, np.zeros(1))
        if weights is not None and self.dispersion and len(self.moved) < len(self.samples.cells):
            shifts = self._further_shifts(self.dispersion, weights, information)
            for draw, shift in zip(found, shifts, strict=True):
                draw.theta[0] += shift.ravel()
        for draw in found if self.moved else ():
            self._hold_moved(draw.theta, information.sum(axis=0))
        return found

    def _prior_center(self, mode: Mode, rng: np.random.Generator) -> FloatArray:
        """The prior mean under which the average of random data gives the mode again.

        Small groups cannot be censored just as their densities expect. That would shift all draws.
        """
        if not self.samples.is_censored:
            return mode.fit.theta
        average = self._resampled(mode, rng, _NO_NOISE)
        objective = self.common.linear_objective(average, self.columns, self.voids)
        likelihood = objective(np.arange(1), mode.fit.sizes[0], mode.fit.refinements[0])
        return np.asarray(
            mode.fit.theta - likelihood.evaluate(mode.fit.theta).gradient / mode.precision
        )

    def _hold_moved(self, theta: FloatArray, information: FloatArray) -> None:
        """Take from a draw what its covariates do to the mean and the variance of each z.

        The first stage draws those, and they would else count twice.
        """
        size = len(information)
        bases = self.common.bases
        is_low = bases.orders.sum(axis=0) <= 2
        held = np.flatnonzero((self.common.is_marginal_of(self.moved) & is_low)[:size])
        effects = theta.reshape(size, -1)[:, 1:]
        change = effects - self.by_function(self.fit.theta)[:size, 1:]
        effects[held] -= np.linalg.solve(
            information[np.ix_(held, held)], information[held] @ change
        )

    def _relaxed(self, size: int) -> FloatArray:
        """The penalty of the draws, in so many functions.

        What a first stage has moved keeps the fit's penalty, since that stage has its own draws.
        """
        width = size * self.columns.shape[1]
        penalty = self.penalty.take(np.arange(1), width)
        bases = self.common.bases
        orders = bases.orders[:, :size].sum(axis=0).clip(0, 3)
        groups = orders[:, None] + 4 * np.append(0, self.standardized.effects + 1)
        is_moved = np.zeros(groups.shape, bool)
        is_moved[self.common.is_marginal_of(self.moved)[:size], 1:] = True
        groups[is_moved] = -1
        relaxed = penalty.relaxed(self.fit.parameters, self.fit.variance[:, :width], groups.ravel())
        return np.where(is_moved.ravel(), penalty.precision(self.fit.parameters), relaxed)

    def _further_shifts(
        self, dispersion: Dispersion, weights: FloatArray, information: FloatArray
    ) -> FloatArray:
        """(draws, functions, columns): what stretches the plain effects that few clusters carry.

        A draw's own shift is one scoring step for the lines, from its weights of the slots.
        """
        bundles = self.bundles
        common = self.common
        clusters = dispersion.clusters
        plain = np.append(True, self.standardized.is_plain)
        is_line = common.is_line & ~common.is_marginal_of(self.moved)
        lines = np.flatnonzero(is_line[: information.shape[1]])
        carriers = Carriers.of(self.columns[:, plain], self._rows_by_cluster(dispersion))
        white = self.columns[:, plain] @ carriers.directions

        def sums_of(samples: Samples) -> FloatArray:
            return common.basis.moments(samples.moments)[:, common.bases.sequence[lines]]

        means = sums_of(self.fitted) / self.fitted.totals[:, None]
        residuals = sums_of(bundles.sums) - bundles.sums.totals[:, None] * means[bundles.groups]
        by_bundle = flat(residuals[:, :, None] * white[bundles.groups, None])
        scores = (weights - 1) @ (members(bundles.slots, weights.shape[1]) @ by_bundle)
        own = information[:, lines][:, :, lines]
        hessian = np.einsum("gab,gi,gj->aibj", own, white, white, optimize=True)
        steps = scores @ np.linalg.pinv(hessian.reshape(scores.shape[1], -1), 1e-9, hermitian=True)
        further = carriers.stretches(clusters.gamma_shape(clusters.kept)) - 1
        steps = steps.reshape(len(weights), len(lines), -1) * further
        shifts = np.zeros((len(weights), information.shape[1], len(plain)))
        shifts[:, lines[:, None], np.flatnonzero(plain)] = steps @ carriers.directions.T
        return shifts

    def _noise(self, count: int, root_seed: int) -> tuple[FloatArray | None, FloatArray, float]:
        """Each draw's weights of the slots, if clusters can be reweighted. Then the factors on the
        variance of each column's prior, and on that of data which are drawn."""
        if not (self.follows_clusters and (own := self.dispersion)):
            return None, np.ones(1), 1
        clusters = own.clusters
        widening = own.clusters.widening(own.clusters.kept)
        can_reweight = clusters.can_resample and clusters.kept >= _LEAST_KEPT
        weights = (
            clusters.weights(root_seed, np.arange(count), own.clusters.kept)
            if can_reweight
            else None
        )
        return weights, own.factors * widening, max(own.of_mean * widening, 1)

    def _resampled(self, mode: Mode, rng: np.random.Generator, factor: float) -> Samples:
        samples = self.samples
        values = np.empty_like(self.samples.values)
        parts = batches(samples, np.arange(len(samples)), mode.fit.refinements[0])
        for (rows, _, refinements), at in zip(parts, mode.at.points, strict=True):
            values[rows] = samples.take(rows).resampled(at, refinements, rng, factor).values
        return samples.with_values(values + 1e-9 * samples.values)
