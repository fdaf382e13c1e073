"""A batch of samples as a likelihood needs them: counts in cells, or sums over rows.

Both add up over rows, and so over chunks and over samples. Each sample is one vector of numbers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import scipy

from xbayes.core.arrays.tensor import contract_each, dot_each, flat, margin, outer_each, per_sample
from xbayes.core.likelihood.basis import PenaltyBasis
from xbayes.core.likelihood.log_spline import CellLikelihood, Likelihood, LogSpline, RowLikelihood
from xbayes.core.likelihood.objective import PointValues
from xbayes.core.likelihood.quadrature import Rules, least_refinement, rule
from xbayes.core.space.axis import Axes, Axis, shape_of
from xbayes.core.space.scales import LINEAR
from xbayes.core.typing import Array, FloatArray

SIMPLE_SIZE = 1000
_SPREAD = 0.2
"""The rows that a simplified sample counts as at most, and its share that is spread. More rows and
a smaller share follow the data more closely, and fail more often."""

Refinements = Sequence[int]
"""How often the points of each variable's quadrature are doubled."""


@dataclass(frozen=True, eq=False)
class Samples:
    """Samples that are to be fitted with `splines`. Their marginals are counted in `cells`.

    The share `spread` of the rows is spread out: over their cells, or over their B-splines.
    """

    cells: Axes
    splines: Axes
    values: FloatArray
    spread: float = 0.0

    reported_refinement: ClassVar[int] = 0
    """The least refinement of the quadrature behind what is reported."""

    can_hide_mass: ClassVar[bool] = False
    """Whether a fit can gain by hiding mass between the points of its quadrature, and leave no
    trace. Exact rows allow that. In cells, the misfit would show it."""

    are_counts: ClassVar[bool] = False
    """Whether the cells are the user's, and all that is known of the rows."""

    is_censored: ClassVar[bool] = False
    """Whether the marginals and the moments rest on a density, which `completed` renews."""

    def __len__(self) -> int:
        return len(self.values)

    @property
    def most_refinements(self) -> int:
        """The highest refinement of the quadrature."""
        return 8

    @property
    def least_refinements(self) -> Refinements:
        """The lowest that a fit can start from."""
        return [0] * len(self.cells)

    def with_values(self, values: FloatArray) -> Self:
        """Other samples of this kind."""
        return replace(self, values=values)

    def take(self, rows: Array) -> Self:
        """Some of the samples."""
        return self.with_values(self.values[rows])

    def scaled(self, factors: FloatArray) -> Self:
        """The same, with each sample's rows counted so many times."""
        return self.with_values(self.values * factors[:, None])

    @cached_property
    def totals(self) -> FloatArray:
        """The rows of each sample."""
        return np.asarray(self.marginals[0].sum(axis=1))

    @cached_property
    def marginals(self) -> list[FloatArray]:
        """Each variable's counts in its cells."""
        raise NotImplementedError

    @cached_property
    def moments(self) -> FloatArray:
        """The sums of the products of B-splines at the rows. Counts are spread over their cells."""
        raise NotImplementedError

    def guessed(self, together: bool = False) -> Self:
        """The same, with censored rows spread by a first guess: each sample's, or one for all."""
        return self

    def completed(self, splines: FloatArray, refinements: Array) -> Self:
        """The same, with censored rows spread by log-densities, each on its own quadrature."""
        return self

    def exact_counts(self, i: int) -> FloatArray:
        """The part of a variable's `marginals` that is not censored."""
        return self.marginals[i]

    def visible_ranges(self, i: int) -> FloatArray:
        """(samples, 2): the unit points of a variable beyond which limits hide all rows, or NaN."""
        return np.full((len(self), 2), np.nan)

    @property
    def telling_rows(self) -> FloatArray:
        """The rows of each sample that can show a shape. Those at one limit cannot."""
        return self.totals

    def simplified(self) -> Self:
        """Samples that are easier to fit: smaller ones, whose mass cannot gather in a spike."""
        return replace(self.scaled(np.minimum(SIMPLE_SIZE / self.totals, 1)), spread=_SPREAD)

    def rules(self, refinements: Refinements) -> Rules:
        """The quadrature."""
        raise NotImplementedError

    def likelihood(
        self, basis: PenaltyBasis, refinements: Refinements, offset: FloatArray, active: Array
    ) -> Likelihood:
        """That of what is added to the `active` coefficients in a basis."""
        rules = self.rules(refinements)
        offset = np.broadcast_to(offset, (len(self), offset.shape[1]))
        return self.likelihood_of(LogSpline(rules, basis.functions(rules), offset, active), basis)

    def likelihood_of(self, spline: LogSpline, basis: PenaltyBasis | None = None) -> Likelihood:
        """That of log-densities in a basis or, without one, in the B-splines."""
        raise NotImplementedError

    def expected(self, masses: FloatArray, refinements: Refinements) -> FloatArray:
        """The values that these probabilities of the quadrature's points lead one to expect."""
        raise NotImplementedError

    def expected_moments(self, masses: FloatArray, refinements: Refinements) -> FloatArray:
        """The `moments` of those values."""
        return self.with_values(self.expected(masses, refinements)).moments

    def log_likelihood(
        self,
        splines: FloatArray,
        masses: FloatArray,
        expected: FloatArray,
        refinements: Refinements,
    ) -> FloatArray:
        """That of log-densities with these B-spline coefficients, probabilities and values."""
        raise NotImplementedError

    def resampled(
        self, at: PointValues, refinements: Refinements, rng: np.random.Generator, dispersion: float
    ) -> Self:
        """Random data from a density for each sample or for all, which vary so many times as much
        as Poisson counts."""
        raise NotImplementedError

    def _gamma(self, means: FloatArray, rng: np.random.Generator, dispersion: float) -> FloatArray:
        means = np.broadcast_to(means, (len(self), *means.shape[1:]))
        # Drawing takes long, and hardly ever gives more than zero where the mean is that small.
        drawn = np.full(means.shape, 1e-200)
        matters = means > 1e-6 * dispersion
        drawn[matters] += dispersion * rng.standard_gamma(means[matters] / dispersion)
        return drawn

    def powers_of(self, i: int) -> FloatArray:
        """The sums of a variable's `powers`."""
        raise NotImplementedError

    def deviation(self, i: int) -> FloatArray:
        """A variable's standard deviation besides its atoms; on a circle, the angular deviation."""
        axis = self.cells[i]
        first, second, _ = self.powers_of(i).T / self.marginals[i][:, axis.interval].sum(axis=1)
        if axis.periodic:
            chord = np.sqrt(2 * np.maximum(1 - np.hypot(first, second), 0))
            return np.asarray(chord * axis.length / (2 * np.pi))
        return np.asarray(np.sqrt(np.maximum(second - first**2, 0)))


class CellCounts(Samples):
    """`values` are the counts of all cells."""

    reported_refinement = 1
    are_counts = True

    @property
    def most_refinements(self) -> int:
        # Plain counts say nothing of a cell's inside, where a spike could form.
        return super().most_refinements if self.spread else 4

    @property
    def least_refinements(self) -> Refinements:
        return [least_refinement(*each) for each in zip(self.splines, self.cells, strict=True)]

    @property
    def table(self) -> FloatArray:
        """The counts, with an axis for each variable."""
        return self.values.reshape(len(self), *shape_of(self.cells))

    @cached_property
    def marginals(self) -> list[FloatArray]:
        return [margin(self.table, i) for i in range(len(self.cells))]

    @cached_property
    def moments(self) -> FloatArray:
        rules = self.rules([0] * len(self.cells))
        return contract_each(self.table, [(r.integrals @ r.basis).T / r.widths for r in rules])

    def rules(self, refinements: Refinements) -> Rules:
        return [rule(*each) for each in zip(self.splines, self.cells, refinements, strict=True)]

    def likelihood_of(self, spline: LogSpline, basis: PenaltyBasis | None = None) -> Likelihood:
        return CellLikelihood(spline, self.table, self.totals, self.spread)

    def expected(self, masses: FloatArray, refinements: Refinements) -> FloatArray:
        shares = [rule.integrals * (1 / rule.weights) for rule in self.rules(refinements)]
        return flat(contract_each(masses, shares)) * self.totals[:, None]

    def log_likelihood(
        self,
        splines: FloatArray,
        masses: FloatArray,
        expected: FloatArray,
        refinements: Refinements,
    ) -> FloatArray:
        return dot_each(self.values, np.log(expected / self.totals[:, None]))

    def resampled(
        self, at: PointValues, refinements: Refinements, rng: np.random.Generator, dispersion: float
    ) -> Self:
        shares = [rule.integrals * (1 / rule.weights) for rule in self.rules(refinements)]
        means = flat(contract_each(at.masses, shares)) * at.scale[:, None]
        return self.with_values(self._gamma(means, rng, dispersion))

    def powers_of(self, i: int) -> FloatArray:
        own = rule(self.splines[i], self.cells[i], 0)
        means = own.integrals @ np.stack(powers(own.spline, own.spline.from_unit(own.points)), 1)
        return np.asarray(self.marginals[i] / own.widths @ means)


class RowSums(Samples):
    """`values` hold the moments, each variable's counts in its cells, and their `powers`."""

    can_hide_mass = True

    @staticmethod
    def widths(cells: Axes, splines: Axes) -> list[int]:
        """The lengths of those parts."""
        return [math.prod(shape_of(splines)), *shape_of(cells), 3 * len(cells)]

    @cached_property
    def _parts(self) -> list[FloatArray]:
        return np.split(self.values, np.cumsum(self.widths(self.cells, self.splines)), axis=1)[:-1]

    @cached_property
    def marginals(self) -> list[FloatArray]:
        return self._parts[1:-1]

    @cached_property
    def moments(self) -> FloatArray:
        return self._parts[0].reshape(-1, *shape_of(self.splines))

    @property
    def powers(self) -> FloatArray:
        """(samples, variables, 3): the sums of `powers`."""
        return self._parts[-1].reshape(len(self), -1, 3)

    def rules(self, refinements: Refinements) -> Rules:
        return [
            rule(axis, None, refinement)
            for axis, refinement in zip(self.splines, refinements, strict=True)
        ]

    def likelihood_of(self, spline: LogSpline, basis: PenaltyBasis | None = None) -> Likelihood:
        moments = self.moments
        if self.spread:
            blurs = [
                (r.basis.T * r.weights @ r.basis) / (r.weights @ r.basis) for r in spline.rules
            ]
            moments = (1 - self.spread) * moments + self.spread * contract_each(moments, blurs)
        return RowLikelihood(
            spline, basis.moments(moments) if basis else flat(moments), self.totals
        )

    def expected(self, masses: FloatArray, refinements: Refinements) -> FloatArray:
        return self.sums_at(masses, refinements) * self.totals[:, None]

    def expected_moments(self, masses: FloatArray, refinements: Refinements) -> FloatArray:
        moments = self.moments_at(masses, refinements)
        return moments * per_sample(self.totals, moments)

    def moments_at(self, masses: FloatArray, refinements: Refinements) -> FloatArray:
        """The `moments` of so many rows at each point of a quadrature."""
        return contract_each(masses, [each.basis.T for each in self.rules(refinements)])

    def sums_at(self, masses: FloatArray, refinements: Refinements) -> FloatArray:
        """The values of so many rows at each point of a quadrature."""
        rules = self.rules(refinements)
        counts = []
        sums = []
        for i, (own, cells) in enumerate(zip(rules, self.cells, strict=True)):
            marginal = margin(masses, i)
            points = own.points[own.interval]
            inner = marginal[:, own.interval]
            if cells.periodic:
                points = np.append(points, 1)
                inner = np.hstack([inner, inner[:, :1]])
            # By the number of a point the masses are smooth, however unevenly the points lie.
            numbers = np.arange(len(points))
            below = scipy.interpolate.CubicSpline(numbers, inner, axis=1).antiderivative()
            inner = np.diff(below(np.interp(cells.unit_breaks, points, numbers)), axis=1).clip(0)
            inner *= (marginal[:, own.interval].sum(axis=1) / inner.sum(axis=1))[:, None]
            counts += [marginal[:, : own.interval.start], inner, marginal[:, own.interval.stop :]]
            sums.append(marginal @ np.stack(powers(cells, cells.from_unit(own.points)), 1))
        moments = flat(self.moments_at(masses, refinements))
        return np.hstack([moments, *counts, *sums])

    def log_likelihood(
        self,
        splines: FloatArray,
        masses: FloatArray,
        expected: FloatArray,
        refinements: Refinements,
    ) -> FloatArray:
        # At any one point, η less the log-density is the logarithm of the integral.
        rules = self.rules(refinements)
        peak = flat(masses).argmax(axis=1)
        places = list(zip(rules, np.unravel_index(peak, masses.shape[1:]), strict=True))
        weights = np.prod([own.weights[at] for own, at in places], axis=0)
        log_integral = dot_each(splines, outer_each([own.basis[at] for own, at in places]))
        log_integral -= np.log(flat(masses).max(axis=1) / weights)
        log_jacobian = self.powers[:, :, 2].sum(axis=1)
        return np.asarray(
            dot_each(self.moments, splines) - self.totals * log_integral + log_jacobian
        )

    def resampled(
        self, at: PointValues, refinements: Refinements, rng: np.random.Generator, dispersion: float
    ) -> Self:
        masses = self._gamma(at.masses * per_sample(at.scale, at.masses), rng, dispersion)
        moments = flat(self.moments_at(masses, refinements))
        # A likelihood takes only the total from the other sums.
        rest = self.values[:, moments.shape[1] :] * (moments.sum(axis=1) / self.totals)[:, None]
        return self.with_values(np.hstack([moments, rest]))

    def powers_of(self, i: int) -> FloatArray:
        return self.powers[:, i]


def powers(axis: Axis, values: FloatArray) -> list[FloatArray]:
    """Two functions of values whose sums give their spread, and the log-Jacobian. Zero at an atom.

    They are an offset in the variable's units and its square, or a cosine and a sine.
    """
    if axis.periodic:
        angles = 2 * np.pi * (values - axis.breaks[0]) / axis.length
        return [np.cos(angles), np.sin(angles), np.full(len(values), -np.log(axis.length))]
    offsets = values - axis.from_unit(np.array(0.5))
    logs = np.full(len(values), -np.log(axis.length))
    if axis.scale != LINEAR:
        logs += np.log(axis.scale.slope(np.maximum(np.abs(values), 1e-300)))
    if axis.atom_count:
        at_atom = axis.is_atom(axis.unit(values))
        offsets[at_atom] = logs[at_atom] = 0
    return [offsets, offsets**2, logs]
