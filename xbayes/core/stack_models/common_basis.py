"""One basis for all samples of a stack, and the penalties of the functions that they share."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from xbayes.core.arrays.tensor import contract_each, flat
from xbayes.core.likelihood.basis import PenaltyBases, PenaltyBasis, loose_precision
from xbayes.core.likelihood.estimation import Problems
from xbayes.core.likelihood.growth import FIRST_SIZE
from xbayes.core.likelihood.log_spline import Likelihood, point_masses
from xbayes.core.likelihood.penalty import Penalty, roughness_penalty
from xbayes.core.likelihood.samples import Refinements, Samples
from xbayes.core.likelihood.search import Search
from xbayes.core.likelihood.search_state import SearchState, batches
from xbayes.core.space.axis import Axes
from xbayes.core.space.reference import from_density
from xbayes.core.stack_models.design_matrix import POWER_SPREAD, Standardized
from xbayes.core.stack_models.linear import LinearLikelihood, SampleBatch
from xbayes.core.stack_models.voids import Voids, find_voids
from xbayes.core.statistics.copula import rank_scores
from xbayes.core.typing import Array, FloatArray

Tick = Callable[[], object]
"""Reports that work goes on."""

_WORTH_WARPING = 0.04
_BY_CHANCE = 3.0
"""The nats a row that a warp must gain within the samples, and those beyond that in all. Less bends
a mere truncation, or follows the widths that a few small samples have by chance."""

_MOMENTS_START = -4.0
_MOMENTS_SPREAD = 10.0
"""The prior of the log-weight with which samples may differ in their means and variances."""

_COLUMN_SPREAD = 2.0
"""How far a column's log-weight strays from its term's. More finds a plain trend among the columns
of a spline, and costs noise."""

_WIDENING = 1.5
_NARROWEST = 1e-4
"""A start's variance over the mean one within the samples, and at least over that of all rows."""

_SHARED_RIDGE = 0.01
"""The factor on the ridge of the Gaussian terms, since samples may be far narrower than their
stack. Less lets a fit to ties run on for longer."""

_REFIT = 0.3
"""The share of the first barrier that a fit goes on with, once its false modes are found."""

_EMPTY_WEIGHT = 1e-4
"""The weight of empty domain in a norm, beside a uniform density. Less is a rougher spline."""

_COEFFICIENTS = 2400
"""A model grows to about so many shared coefficients. More follow finer shapes, and cost time."""


@dataclass(frozen=True, eq=False)
class CommonBasis:
    """The basis in which the penalty is diagonal for the pooled marginals.

    Coefficients count from the prior mean, and follow the sequence of the functions.

    Attributes
    ----------
    pooled
        All rows as one sample, with this basis.
    """

    bases: PenaltyBases
    pooled: Problems

    @classmethod
    def of(cls, bases: PenaltyBases, samples: Samples) -> Self:
        """The basis for these samples, under the warps that make each of them most normal."""
        warps = np.zeros((1, len(bases.axes)), int)
        least = _WORTH_WARPING + _BY_CHANCE / samples.totals.sum()
        for i, (axis, marginal) in enumerate(zip(bases.axes, samples.marginals, strict=True)):
            if axis.warps is not None:
                gains = axis.warps.shared_gains(axis.shares(marginal), samples.totals)
                warps[0, i] = gains.argmax() * (gains.max() > least)
        whole = samples.with_values(samples.values.sum(axis=0, keepdims=True))
        return cls(bases, Problems.of(bases, whole, warps))

    @property
    def size(self) -> int:
        """The number of functions."""
        return len(self.bases.sequence)

    @property
    def basis(self) -> PenaltyBasis:
        """The functions."""
        return self.pooled.basis

    @cached_property
    def pooled_fit(self) -> SearchState:
        """One density for all the rows."""
        return self.pooled.search.finish()

    def weighed(self, axes: Axes) -> Axes:
        """The axes that effects are measured on: under "data", weighed by the pooled marginals."""
        if axes[0].reference != "data":
            return axes
        whole = self.pooled.samples
        found = []
        for axis, cells, counts in zip(axes, whole.cells, whole.marginals, strict=True):
            heights = counts[0] / whole.totals / cells.unit_widths
            found.append(from_density(axis, cells, np.log(heights + _EMPTY_WEIGHT)))
        return tuple(found)

    def null(self, samples: Samples) -> Samples:
        """What that density makes of some samples."""
        fit = self.pooled_fit
        return expected(samples, self.splines(fit.theta), fit.refinements[0].tolist())

    def splines(self, theta: FloatArray) -> FloatArray:
        """The B-spline coefficients of log-densities."""
        return self.pooled.splines(theta)

    def differences(self, theta: FloatArray) -> FloatArray:
        """The B-spline coefficients of differences between them."""
        return self.basis.splines(self.bases.scattered(theta))

    def likelihood(
        self,
        samples: Samples,
        size: int,
        refinements: Refinements,
        origins: FloatArray | None = None,
    ) -> Likelihood:
        """That of each sample's first coefficients, which may be counted from its origin."""
        offset = self.pooled.mean + (0 if origins is None else self.bases.scattered(origins))
        return samples.likelihood(self.basis, refinements, offset, self.bases.sequence[:size])

    def batches(
        self, samples: Samples, size: int, refinements: Array, origins: FloatArray | None = None
    ) -> list[SampleBatch]:
        """The same, with refinements for each sample."""
        return [
            SampleBatch(
                rows,
                self.likelihood(
                    samples.take(rows), size, own, None if origins is None else origins[rows]
                ),
            )
            for rows, _, own in batches(samples, np.arange(len(samples)), np.asarray(refinements))
        ]

    def linear_search(
        self,
        samples: Samples,
        columns: FloatArray,
        penalty: Penalty,
        start: SearchState,
        tick: Tick,
        voids: Voids | None = None,
    ) -> Search:
        """The search for coefficients of these columns."""

        objective = self.linear_objective(samples, columns, voids)
        width = columns.shape[1]
        return Search(samples, objective, penalty, start, self.most(width), width, tick)

    def linear_objective(
        self, samples: Samples, columns: FloatArray, voids: Voids | None
    ) -> Callable[[Array, int, Array], LinearLikelihood]:
        """Their likelihood."""

        def objective(rows: Array, size: int, refinements: Array) -> LinearLikelihood:
            parts = self.batches(samples, size, refinements)
            return LinearLikelihood(
                [voids.lifted(each) for each in parts] if voids else parts, columns
            )

        return objective

    def without_false_modes(
        self, samples: Samples, columns: FloatArray, penalty: Penalty, fit: SearchState, tick: Tick
    ) -> tuple[SearchState, Voids]:
        """A fit of these columns or, if it has false modes, one in which those count heavily."""
        splines = self.splines(columns @ fit.theta.reshape(self.size, -1).T)
        voids = find_voids(samples, splines, fit.refinements[0].max(axis=0).tolist())
        if not len(voids.rows):
            return fit, voids
        totals = _REFIT * samples.totals.sum(keepdims=True)
        start = SearchState.start(
            fit.theta, fit.parameters[:, :0], totals, fit.sizes[0], fit.refinements
        )
        fixed = Penalty.fixed(penalty.precision(fit.parameters))
        search = self.linear_search(samples, columns, fixed, start, tick, voids)
        return replace(search, most=fit.sizes[0], is_rough=True).finish(), voids

    def most(self, columns: int) -> int:
        """The functions that so many shared columns may grow to."""
        return min(self.size, max(FIRST_SIZE, _COEFFICIENTS // columns))

    def start(self, penalty: Penalty, samples: Samples, columns: FloatArray) -> SearchState:
        """Gaussians of one shape, whose means are linear in the columns. The first is constant."""
        means, covariance = self._linear_means(samples, columns)
        narrowing = np.diag(covariance).clip(1) ** 0.5
        precision = loose_precision(covariance[None])[0] * np.outer(narrowing, narrowing)
        theta = means @ precision @ self.basis.lines[0]
        theta[0] += self.basis.gaussian(precision[None])[0]

        first = self.pooled.start
        parameters = penalty.center[None].copy()
        parameters[:, : first.parameters.shape[1]] = first.parameters[:, : len(penalty.center)]
        return SearchState.start(
            theta=theta[:, self.bases.sequence].T.reshape(1, -1),
            parameters=parameters,
            totals=samples.totals.sum(keepdims=True),
            size=first.sizes[0],
            refinements=np.tile(samples.least_refinements, (1, len(samples), 1)),
        )

    def _linear_means(self, samples: Samples, columns: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The columns' effects on each variable's z, and a wide covariance around those means."""
        basis = self.basis
        total = samples.totals.sum()
        weighted = columns * samples.totals[:, None]
        # A slight ridge settles which of two columns takes an effect.
        gram = columns.T @ weighted + 1e-3 * np.diag(np.arange(columns.shape[1]) > 0)
        sums = basis.moments(samples.moments) @ basis.lines[0].T
        means = np.linalg.solve(gram, columns.T @ sums)

        between = (weighted @ means).T @ (columns @ means) / total
        within = basis.covariance(self.pooled.samples.moments)[0] - between
        identity = np.eye(len(within))
        # The spline of z² is not quite the square of z's. A negative variance shows by how much.
        within += identity * max(-2 * np.linalg.eigvalsh(within)[0], 0)
        freedom = total - min(len(samples), columns.shape[1])
        if freedom < 1:  # Single rows show no spread.
            within = identity
        return means, within * max(_WIDENING, total / max(freedom, 1)) + _NARROWEST * identity

    def rank_moments(
        self, moments: FloatArray, moved: Sequence[int], of_interaction: bool = False
    ) -> FloatArray:
        """The means of products of smooth functions of the pooled ranks, from samples' `moments`.

        They leave out the constant, and the place and the spread of the variables that are `moved`.
        Those `of_interaction` leave out all that belong to one variable.
        """
        sums = contract_each(moments, self._rank_functions)
        degrees = np.indices(sums.shape[1:])
        is_kept = np.count_nonzero(degrees, axis=0) >= (2 if of_interaction else 1)
        for i in moved:
            is_kept &= (degrees[i] > 2) | (degrees[i] < degrees.sum(axis=0))
        return np.asarray(sums[:, is_kept] / flat(moments).sum(axis=1, keepdims=True))

    @cached_property
    def _rank_functions(self) -> list[FloatArray]:
        """For each variable, the B-spline coefficients of a constant and of those functions."""
        whole = self.pooled.samples
        factors = []
        for counts, cells, spline in zip(whole.marginals, whole.cells, whole.splines, strict=True):
            scores = rank_scores(counts / whole.totals, cells)[0].T
            period = 1 if cells.periodic else None
            at_nodes = [
                np.interp(spline.unit_nodes, cells.unit_nodes, s, period=period) for s in scores
            ]
            factors.append(np.vstack([np.ones(spline.size), at_nodes]))
        return factors

    @cached_property
    def is_line(self) -> Array:
        """Which functions move a density, or weigh an atom."""
        return np.asarray(self.bases.orders.sum(axis=0) == 1)

    @cached_property
    def is_shift(self) -> Array:
        """Which of those are the line of a variable that is not periodic."""
        shape = [axis.spline.size for axis in self.bases.axes]
        places = np.array(np.unravel_index(self.bases.sequence, shape))
        is_straight = np.array([[not axis.spline.periodic] for axis in self.bases.axes])
        return np.asarray(self.is_line & ((places == 1) & is_straight).any(axis=0))

    @cached_property
    def is_interaction(self) -> Array:
        """Which functions vary along several variables."""
        return np.asarray(np.count_nonzero(self.bases.orders, axis=0) > 1)

    def is_marginal_of(self, variables: Sequence[int]) -> Array:
        """Which functions vary along one of these variables, and along no other."""
        varies = self.bases.orders > 0
        return np.asarray((varies.sum(axis=0) == 1) & varies[list(variables)].any(axis=0))

    def deviation_penalty(self, total: float) -> Penalty:
        """That of a difference between densities of so many rows. Two more weights, first, hold
        the marginals' lines and their parabolas, which are free in a density."""
        single = roughness_penalty(self.bases, self.basis, np.array([total]))
        is_free = single.factor[0] == 0
        is_free[0] = False
        moments = np.stack([self.is_line, is_free & ~self.is_line], axis=1)
        return Penalty(
            features=np.hstack([moments, single.features[0] * ~is_free[:, None]])[None],
            factor=single.factor + is_free,
            ridge=single.ridge * ~is_free,
            center=np.append([_MOMENTS_START] * 2, single.center),
            tightness=scipy.linalg.block_diag(np.eye(2) / _MOMENTS_SPREAD**2, single.tightness),
        )

    def design_penalty(self, design: Standardized, moved: Sequence[int] = ()) -> Penalty:
        """That of an intercept and of the columns of a design.

        The intercept and each effect have weights of their own, and each column a factor on those.
        A smooth's are also multiplied by a power of their roughness. Plain columns shift a variable
        freely, unless a first stage has `moved` it already.
        """
        deviation = self.deviation_penalty(self.pooled.samples.totals[0])
        count = len(design.effects)
        terms = [self.pooled.penalty, *[deviation] * len(design.names)]
        is_rough = design.roughness > 0
        is_smooth = design.roughness >= 0
        logs = design.log_roughness
        of_smooth = design.effects[:, None] == np.unique(design.effects[is_smooth])
        factors = np.hstack([np.eye(count)[:, ~is_rough], of_smooth * logs[:, None]])
        spreads = [_COLUMN_SPREAD] * (factors.shape[1] - of_smooth.shape[1]) + [
            POWER_SPREAD
        ] * of_smooth.shape[1]
        scaled = np.pad(factors, ((1, 0), (0, 0)))
        penalty = penalty_of_columns(terms, [0, *(design.effects + 1)], scaled, np.array(spreads))
        factor, ridge = (each.reshape(self.size, -1) for each in (penalty.factor, penalty.ridge))
        factor[:, 1:] *= np.exp(logs)
        ridge[self.bases.orders.sum(axis=0) <= 2, 0] *= _SHARED_RIDGE
        is_shift = self.is_shift & ~self.is_marginal_of(moved)
        free = np.ix_(is_shift, np.r_[False, design.is_plain])
        factor[free] = 0
        ridge[free] = ridge[is_shift, :1]
        ridge[0] = 1  # The likelihood does not see the constants.
        return penalty


def penalty_of_columns(
    terms: Sequence[Penalty],
    of_column: Sequence[int],
    scaled: FloatArray,
    spread: FloatArray | float,
) -> Penalty:
    """One penalty over (function, column), with a term's for each column.

    The parameters are the terms', then the logarithms of factors with this spread. `scaled` says
    which of those each column has, or each (function, column).
    """
    ends = np.cumsum([0, *(len(term.center) for term in terms)])
    parts = [terms[i] for i in of_column]
    features = np.zeros((terms[0].ridge.shape[1], len(parts), ends[-1] + scaled.shape[-1]))
    for column, term in enumerate(of_column):
        features[:, column, ends[term] : ends[term + 1]] = terms[term].features[0]
    features[:, :, ends[-1] :] = scaled
    return Penalty(
        features=features.reshape(1, -1, features.shape[2]),
        factor=np.stack([part.factor[0] for part in parts], axis=1).reshape(1, -1),
        ridge=np.stack([part.ridge[0] for part in parts], axis=1).reshape(1, -1),
        center=np.concatenate([*(term.center for term in terms), np.zeros(scaled.shape[-1])]),
        tightness=scipy.linalg.block_diag(
            *(term.tightness for term in terms), np.eye(scaled.shape[-1]) / spread**2
        ),
    )


def expected(samples: Samples, splines: FloatArray, refinements: Refinements | Array) -> Samples:
    """What log-densities make of the samples. They and the refinements are for each, or for all."""
    values = np.empty_like(samples.values)
    for rows, masses, own in _masses_by_batch(samples, splines, refinements):
        values[rows] = samples.take(rows).expected(masses, own)
    return samples.with_values(values)


def expected_moments(samples: Samples, splines: FloatArray, refinements: Array) -> FloatArray:
    """The `moments` of those alone, which is quicker."""
    moments = np.empty_like(samples.moments)
    for rows, masses, own in _masses_by_batch(samples, splines, refinements):
        moments[rows] = samples.take(rows).expected_moments(masses, own)
    return moments


def _masses_by_batch(
    samples: Samples, splines: FloatArray, refinements: Refinements | Array
) -> Iterator[tuple[Array, FloatArray, Refinements]]:
    refinements = np.broadcast_to(refinements, (len(samples), len(samples.cells)))
    for rows, _, own in batches(samples, np.arange(len(samples)), refinements):
        masses = point_masses(splines[rows] if len(splines) > 1 else splines, samples.rules(own))
        yield rows, masses, own


def count_deviance(seen: Samples, fitted: Samples) -> FloatArray:
    """Twice what each sample's counts miss of a perfect fit."""
    logs = np.log(seen.values / np.maximum(fitted.values, 1e-300) + (seen.values == 0))
    return np.asarray(2 * (seen.values * logs).sum(axis=1))
