"""The multinomial likelihood of tables of counts under tensor splines, for a batch at a time.

A cell's probability is the density's integral over it. The information is that of Poisson counts,
which gives the same steps as long as a free constant is among the functions.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple, Self

import numpy as np

from xbayes.core.arrays.blocks import BLOCK
from xbayes.core.arrays.cholesky import Matrices
from xbayes.core.arrays.gram import packed_gram, unpacked
from xbayes.core.arrays.tensor import contract_each, dot_each, flat, outer, per_sample
from xbayes.core.likelihood.cell_integrals import AxisQuadrature, axis_quadrature
from xbayes.core.likelihood.scoring import LADDER, Damping, Evaluation, Rung
from xbayes.core.space.axis import Axes
from xbayes.core.typing import Array, FloatArray

_DEEPEST, _LEAST = -600, 1e-250
"""Floors for a log-density below its peak and for a cell's mass. They keep subnormals out."""

_QUADRATURE_ERROR, _SHARE_OF_MISFIT = 0.1, 0.003
"""The chi-square by which two quadratures may differ, and the share of the fit's own besides. Less
sends more fits up the ladder."""

_TOTAL_ERROR = 0.02
"""How far their integrals may differ. Only this shows a spike in a cell that holds all mass."""

_ON_THE_FLOOR = 1e-3
"""The share of the observations that may be outliers, in cells without any mass."""

_LEAST_JUDGED = 100
"""A smaller sample's quadrature is judged as if it had this size."""


class _Masses(NamedTuple):
    points: FloatArray
    cells: FloatArray
    log_scale: FloatArray


@dataclass(frozen=True, eq=False)
class MultinomialLikelihood:
    """Counts, and a basis for each variable.

    Attributes
    ----------
    vectors, functions
        The basis as B-spline coefficients, and at the quadrature's points. They have a first
        axis of samples, unless all samples share them.
    """

    rules: Sequence[AxisQuadrature]
    vectors: Sequence[FloatArray]
    functions: Sequence[FloatArray]
    counts: FloatArray
    rung: Rung

    @classmethod
    def of(
        cls,
        rules: Sequence[AxisQuadrature],
        vectors: Sequence[FloatArray],
        counts: FloatArray,
        rung: Rung,
    ) -> Self:
        """The likelihood of coefficients in this basis."""
        functions = [rule.basis @ each for rule, each in zip(rules, vectors, strict=True)]
        return cls(rules, vectors, functions, counts, rung)

    @classmethod
    def of_splines(
        cls, cells: Axes, splines: Axes, counts: FloatArray, vectors: Sequence[FloatArray] = ()
    ) -> Self:
        """The same on the ladder's first rung. The basis is the B-splines, unless it is given."""
        order = LADDER[0].order
        rules = [axis_quadrature(*pair, order, order) for pair in zip(cells, splines, strict=True)]
        return cls.of(rules, vectors or [np.eye(s.size) for s in splines], counts, LADDER[0])

    def on_rung(self, rung: Rung) -> Self:
        """The same counts and basis, with another quadrature and spread."""
        if rung.order == self.rung.order:
            return replace(self, rung=rung)
        rules = [
            axis_quadrature(rule.cells, rule.spline, rung.order, rung.order) for rule in self.rules
        ]
        return self.of(rules, self.vectors, self.counts, rung)

    def take(self, rows: Array | slice) -> Self:
        """Some of the samples."""
        vectors, functions = (
            [each[rows] if each.ndim == 3 else each for each in factors]
            for factors in (self.vectors, self.functions)
        )
        return type(self)(self.rules, vectors, functions, self.counts[rows], self.rung)

    def with_counts(self, counts: FloatArray) -> Self:
        """Other counts in the same basis."""
        return replace(self, counts=counts)

    @cached_property
    def totals(self) -> FloatArray:
        """The number of observations of each sample."""
        return np.asarray(flat(self.counts).sum(axis=1))

    def _blocks(self) -> list[slice]:
        step = max(1, 2 * BLOCK // math.prod(len(rule.points) for rule in self.rules))
        return [slice(start, start + step) for start in range(0, len(self.counts), step)]

    def _masses(self, theta: FloatArray) -> _Masses:
        shape = [each.shape[-1] for each in self.functions]
        points = contract_each(theta.reshape(-1, *shape), self.functions)
        top = flat(points).max(axis=1)
        points -= per_sample(top, points)
        np.exp(np.maximum(points, _DEEPEST, out=points), out=points)
        cells = contract_each(points, [rule.integrals for rule in self.rules])
        cells += _LEAST
        return _Masses(points, cells, top)

    def _integrate(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The probability of each cell, and the logarithm of the whole integral."""
        blocks = [self.take(rows)._masses(theta[rows])[1:] for rows in self._blocks()]
        cells, log_scale = map(np.concatenate, zip(*blocks, strict=True))
        total = flat(cells).sum(axis=1)
        return cells / per_sample(total, cells), log_scale + np.log(total)

    def probabilities(self, theta: FloatArray) -> FloatArray:
        """The probability of each cell."""
        return self._integrate(theta)[0]

    def verify(self, theta: FloatArray) -> tuple[Array, FloatArray]:
        """Whether a quadrature twice as fine agrees with this one, and its probabilities."""
        rules = [axis_quadrature(r.cells, r.spline, 2 * r.order - 1, r.order) for r in self.rules]
        fine, log_total = self.of(rules, self.vectors, self.counts, self.rung)._integrate(theta)
        coarse, coarse_log_total = self._integrate(theta)
        error, resolved = (
            _chi_square(fine, coarse),
            np.abs(log_total - coarse_log_total) < _TOTAL_ERROR,
        )
        # On the floor the likelihood is flat, so that a fit can come to rest there.
        resolved &= dot_each(self.counts, fine < _LEAST**0.8) <= _ON_THE_FLOOR * self.totals
        misfit = _chi_square(fine, self.counts / per_sample(self.totals, fine))
        allowed = _QUADRATURE_ERROR / np.clip(self.totals, _LEAST_JUDGED, self.rung.judged)
        return resolved & (error < allowed + _SHARE_OF_MISFIT * misfit), fine

    def evaluate(self, theta: FloatArray) -> Evaluation:
        """The log-likelihood less that of a perfect fit, and what its derivatives need."""
        blocks = [self.take(rows)._evaluate(theta[rows]) for rows in self._blocks()]
        value, gradient, *parts = map(np.concatenate, zip(*blocks, strict=True))
        return Evaluation(value, gradient, self.totals, parts)

    def _evaluate(self, theta: FloatArray) -> list[FloatArray]:
        points, cells, top = self._masses(theta)
        mass, counts, spread = flat(cells).sum(axis=1), self.counts, self.rung.spread
        scale = per_sample(self.totals / mass, cells)
        ratios = counts / cells
        logs = np.log(ratios / scale + (counts == 0))
        weights = [rule.weights[None] for rule in self.rules]
        margins = [_sum_of_others(points, weights, i) for i in range(len(weights))]
        kept = [points * scale] if self.rung.thorough else []
        points *= contract_each((1 - spread) * ratios - scale, [r.integrals.T for r in self.rules])
        gradient = flat(contract_each(points, [each.swapaxes(-1, -2) for each in self.functions]))
        value = -dot_each(counts, logs)
        if spread:
            # What the spread observations lose against the others is Jensen's gap in each cell.
            pairs = zip(self.rules, self.functions, strict=True)
            sums = flat(contract_each(counts, [(r.means @ f).swapaxes(-1, -2) for r, f in pairs]))
            means = np.log(cells / outer([rule.widths for rule in self.rules]))
            value -= spread * (dot_each(counts, means) + self.totals * top - dot_each(sums, theta))
            gradient += spread * sums
        return [value, gradient, cells * scale, *kept, *margins]

    def curvature(
        self, parts: Sequence[FloatArray], damping: Damping, shared: bool = False
    ) -> list[tuple[FloatArray, list[FloatArray]]]:
        """Weights on grids, with each variable's functions there, whose Gram matrices add up.

        The first is Fisher's information, if a function's mean in a cell is a product of one for
        each axis; with `shared`, the same for all samples. The true curvature also has each cell's
        inner covariance, times the counts that the cell has too few. A thorough one adds that
        where it is positive.
        """
        expected, means = parts[0], []
        margins = parts[-len(self.rules) :]
        for rule, functions, density in zip(self.rules, self.functions, margins, strict=True):
            density = self.totals[None] @ density if shared else density
            sums = (functions.swapaxes(-1, -2) * density[:, None]) @ rule.integrals.T
            means.append(sums / (density @ rule.integrals.T)[:, None])
        if not self.rung.thorough:
            return [(expected + _barrier(expected, damping.barrier), means)]
        held = np.minimum(expected, (1 - self.rung.spread) * self.counts)
        held *= 1 - per_sample(damping.within, held)
        rest = parts[1] * contract_each(1 - held / expected, [r.integrals.T for r in self.rules])
        rest += _barrier(parts[1] * outer([rule.weights for rule in self.rules]), damping.barrier)
        at_points = [each.reshape(-1, *each.shape[-2:]).swapaxes(1, 2) for each in self.functions]
        return [(held, means), (rest, at_points)]

    def information(self, at: Evaluation, damping: Damping) -> Matrices:
        """The curvature as matrices."""
        grams = (packed_gram(*term) for term in self.curvature(at.parts, damping))
        return unpacked(reduce(np.add, grams))


def _chi_square(p: FloatArray, q: FloatArray) -> FloatArray:
    """Freeman and Tukey's, for each observation."""
    difference = np.sqrt(p) - np.sqrt(q)
    return 4 * dot_each(difference, difference)


def _sum_of_others(points: FloatArray, weights: Sequence[FloatArray], keep: int) -> FloatArray:
    """Integrate over every variable but one."""
    for position in reversed(range(len(weights))):
        if position != keep:
            rows = points.reshape(*points.shape[: position + 2], -1)
            points = (weights[position] @ rows)[..., 0, :]
    return flat(points)


def _barrier(expected: FloatArray, damping: FloatArray) -> FloatArray | float:
    """Weights for the information that keep a step from filling empty cells.

    An empty cell has no curvature until the density rises into it, so that Newton's step would
    overshoot there. As a barrier does, this lets each cell rise by a share of its depth.
    """
    if not damping.any():
        return 0.0
    level = per_sample(damping / expected[0].size, expected)
    depth = 1 - np.log(np.clip(expected / np.maximum(level, 1), 1e-300, 1))
    return np.asarray(level / depth**2)
