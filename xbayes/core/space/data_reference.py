"""The geometry of the reference "data", in which a fit counts only where it has probability.

A fit's logarithm falls without bound where there are no data, and under a fixed reference that
extrapolation rules every norm. So a density f is weighed by a product q of marginals, and its
logarithm is that of f + `FLOOR` q. Within a sample, q is of its own marginals. Between samples, it
is of the marginals of all.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xbayes.core.arrays.blocks import BLOCK
from xbayes.core.arrays.tensor import (
    contract,
    contract_each,
    dot_each,
    flat,
    margin,
    outer,
    outer_each,
    per_sample,
)
from xbayes.core.space import geometry
from xbayes.core.space.axis import Axes, Axis, find_pole
from xbayes.core.space.densities import refined
from xbayes.core.space.values import ValueReader
from xbayes.core.typing import Array, FloatArray

FLOOR = 0.01
"""The share of q that is added. Less tells strong dependence apart, and lets noise in."""

_POINTS = 1024, 192, 56
"""The least points along each of one, two and three variables. More resolve thinner ridges."""

_ORDER = 4
"""The Gauss points in each part of a span."""

_DEEPEST = -600.0
"""The floor of a logarithm below its peak, short of underflow."""

_FADE = 0.0015
"""An interaction fades to zero outside the region of a variable that leaves out this probability.
More keeps extrapolation out of it; less lets the parts add up to the fit more closely."""

_EVERYWHERE = 1e-3
"""The share of uniform weight in a projection, which settles the splines that have no data."""

_PART_SPANS = 1, 44, 16
"""The least spans of the parts of one, two and three variables. A thin ridge meets the floor in a
kink, which the fit's own knots cannot follow. More cost storage."""

_CORRECTIONS = 16
_LARGEST_CORRECTION = 10.0
"""The steps that bring a part's spline closer where the density is, and the nats by which they may
move a coefficient of an interaction. More overshoot elsewhere."""


class Rule(NamedTuple):
    """The points of one variable: their unit coordinates and weights, and the basis there."""

    points: FloatArray
    weights: FloatArray
    basis: FloatArray | None

    @classmethod
    def of(cls, axis: Axis, variables: int) -> "Rule":
        """A grid's points are its cells, and need no basis."""
        if not axis.degree:
            return cls(axis.unit_nodes, axis.unit_widths, None)
        parts = math.ceil(_POINTS[variables - 1] / _ORDER / (len(axis.breaks) - 1))
        points, weights = axis.quadrature(_ORDER, parts)
        return cls(points, weights, axis.basis(points))

    def blended(self, shares: FloatArray) -> FloatArray:
        """Some marginal probabilities of the points, with a little weight everywhere."""
        return np.asarray(shares + _EVERYWHERE * self.weights / self.weights.sum())

    def gram(self, weights: FloatArray) -> FloatArray:
        """That of the basis, for each row of weights."""
        assert self.basis is not None
        return np.asarray(self.basis.T @ (weights[..., None] * self.basis))

    def projector(self, shares: FloatArray) -> FloatArray:
        """From values at the points to the coefficients that come closest, for each marginal."""
        assert self.basis is not None
        weights = self.blended(shares)
        return np.asarray(np.linalg.solve(self.gram(weights), self.basis.T * weights[:, None]))


class Split(NamedTuple):
    """The orthogonal parts of log(f + `FLOOR` q) at the points, by their variables.

    `masses` are those of f, and `marginals` those whose product is q.
    """

    parts: dict[tuple[int, ...], FloatArray]
    masses: FloatArray
    marginals: list[FloatArray]

    def squared_norms(self) -> dict[tuple[int, ...], FloatArray]:
        """Those of the parts, under q."""
        found = {}
        for own, part in self.parts.items():
            rows = [self.marginals[i][:, None] for i in own]
            squares = (part**2).reshape(len(part), *(each.shape[-1] for each in rows))
            found[own] = contract_each(squares, rows).ravel()
        return found


@dataclass(frozen=True, eq=False)
class DataGeometry:
    """For blocks of the grids or splines that a reader takes. A sample without data gives NaN."""

    reader: ValueReader

    @property
    def axes(self) -> Axes:
        """Those of the densities."""
        return self.reader.axes

    @cached_property
    def rules(self) -> list[Rule]:
        """The quadrature."""
        return [Rule.of(axis, len(self.axes)) for axis in self.axes]

    @property
    def step(self) -> int:
        """The samples in a block."""
        return max(4 * BLOCK // math.prod(len(rule.points) for rule in self.rules), 1)

    def masses(self, block: Array) -> FloatArray:
        """The probabilities of the points. None is zero."""
        if self.axes[0].degree:
            logs = contract(self.reader.clr(block), self._bases)
            logs -= per_sample(flat(logs).max(axis=1), logs)
            masses = np.exp(np.maximum(logs, _DEEPEST)) * outer([r.weights for r in self.rules])
        else:
            masses = np.maximum(self.reader.masses(block), math.exp(_DEEPEST))
        return np.asarray(masses / per_sample(flat(masses).sum(axis=1), masses))

    @cached_property
    def part_axes(self) -> Axes:
        """Those of the parts: a grid's own, or the splines with each span cut into equal ones."""
        if not self.axes[0].degree:
            return tuple(axis.with_reference("uniform") for axis in self.axes)
        spans = _PART_SPANS[len(self.axes) - 1]
        return tuple(
            refined(axis, math.ceil(spans / (len(axis.breaks) - 1)), axis.degree)
            for axis in self.axes
        )

    @cached_property
    def _part_bases(self) -> list[FloatArray]:
        return [a.basis(rule.points) for a, rule in zip(self.part_axes, self.rules, strict=True)]

    @property
    def _bases(self) -> list[FloatArray]:
        return [rule.basis for rule in self.rules if rule.basis is not None]

    def marginals(self, masses: FloatArray) -> list[FloatArray]:
        """The probabilities of each variable's points."""
        return [margin(masses, i) for i in range(len(self.axes))]

    def _floored(self, masses: FloatArray, marginals: Sequence[FloatArray]) -> FloatArray:
        """log(f + `FLOOR` q) in the unit coordinates."""
        floor: FloatArray = np.array(FLOOR)
        for i, shares in enumerate(marginals):
            floor = floor * self._along(i, shares)
        return np.asarray(np.log((masses + floor) / outer([rule.weights for rule in self.rules])))

    def _along(self, i: int, values: Array) -> Array:
        """Values at one variable's points, shaped to broadcast against a block."""
        return np.expand_dims(values, [j + 1 for j in range(len(self.axes)) if j != i])

    def split(self, block: Array) -> Split:
        """Each density's parts, under its own marginals."""
        masses = self._without_pole(self.masses(block))
        marginals = self.marginals(masses)
        logs = self._floored(masses, marginals)

        def mean_given(own: tuple[int, ...]) -> FloatArray:
            mean = logs
            for i in set(range(len(self.axes))) - set(own):
                mean = (mean * self._along(i, marginals[i])).sum(axis=i + 1, keepdims=True)
            return mean

        logs = logs - mean_given(())
        parts: dict[tuple[int, ...], FloatArray] = {}
        for own in geometry.subsets(len(self.axes)):
            within = [part for other, part in parts.items() if set(other) < set(own)]
            parts[own] = mean_given(own) - sum(within)
        return Split(parts, masses, marginals)

    def _without_pole(self, masses: FloatArray) -> FloatArray:
        """A pole has no direction. Given that of the other rows, it shows no dependence."""
        if (pole := find_pole(self.axes)) is None:
            return masses
        radial, angular = pole
        is_calm = self._along(radial, self.rules[radial].points[None] < 0)
        directions = self._along(angular, margin(masses * ~is_calm, angular))
        directions = directions / directions.sum(axis=angular + 1, keepdims=True)
        return np.where(is_calm, masses.sum(axis=angular + 1, keepdims=True) * directions, masses)

    def surfaces(self, split: Split) -> dict[tuple[int, ...], FloatArray]:
        """The parts on the `part_axes`, as clr under the uniform reference.

        Those of some variables have length one along the others.
        """
        found = {}
        for own, part in split.parts.items():
            for i in own if len(own) > 1 else ():
                part = part * self._along(i, self._fading(i, split.marginals[i]))
            axes = tuple(self.part_axes[i] for i in own)
            values = part.reshape(len(part), *(len(self.rules[i].points) for i in own))
            if axes[0].degree:
                values = self._projected(values, own, split)
            shape = [axis.size if i in own else 1 for i, axis in enumerate(self.part_axes)]
            found[own] = geometry.center(values, axes).reshape(-1, *shape)
        return found

    def _fading(self, i: int, shares: FloatArray) -> FloatArray:
        """One where a variable has data, and zero far beyond them."""
        order = np.argsort(shares / self.rules[i].weights, axis=1)
        outside = np.empty_like(shares)
        np.put_along_axis(outside, order, np.take_along_axis(shares, order, 1).cumsum(axis=1), 1)
        return np.asarray(outside**2 / (outside**2 + _FADE**2))

    def _projected(self, values: FloatArray, own: tuple[int, ...], split: Split) -> FloatArray:
        """A spline that is close under q + f.

        It starts as local means, which cannot overshoot. Conjugate gradients then sharpen it.
        """
        rules = [self.rules[i] for i in own]
        bases = [self._part_bases[i] for i in own]
        product = [rule.blended(split.marginals[i]) for rule, i in zip(rules, own, strict=True)]
        weights = outer_each(product).reshape(values.shape) + margin(split.masses, *own)

        def summed(values: FloatArray) -> FloatArray:
            return contract(weights * values, [basis.T for basis in bases])

        means = [
            b.T * r.weights / (r.weights @ b)[:, None] for b, r in zip(bases, rules, strict=True)
        ]
        start = contract(values, means)
        totals = summed(np.ones(1))
        residual = summed(values - contract(start, bases))
        correction = np.zeros_like(start)
        direction = np.zeros_like(start)
        last = np.ones(len(values))
        for _ in range(_CORRECTIONS):
            step = residual / totals
            size = dot_each(residual, step) + 1e-300
            direction = step + per_sample(size / last, step) * direction
            change = summed(contract(direction, bases))
            length = per_sample(size / (dot_each(direction, change) + 1e-300), step)
            correction += length * direction
            residual = residual - length * change
            last = size
        if len(own) > 1:
            correction = correction.clip(-_LARGEST_CORRECTION, _LARGEST_CORRECTION)
        return np.asarray(start + correction)

    def coordinates(self, block: Array, pooled: Sequence[FloatArray]) -> FloatArray:
        """Those in which the inner product under some `pooled` marginals is the dot product."""
        logs = self.centered_logs(block, pooled)
        if not self.axes[0].degree:
            return flat(logs * np.sqrt(outer(pooled)))
        factors = []
        for rule, basis, shares in zip(self.rules, self._bases, pooled, strict=True):
            cholesky = np.linalg.cholesky(
                rule.gram(shares + 1e-3 * (rule.blended(shares) - shares))
            )
            factors.append(np.linalg.solve(cholesky, basis.T * shares))
        return flat(contract(logs, factors))

    def centered_logs(self, block: Array, pooled: Sequence[FloatArray]) -> FloatArray:
        """log(f + `FLOOR` p) at the points, less its mean under p."""
        logs = self._floored(self.masses(block), [shares[None] for shares in pooled])
        return np.asarray(logs - per_sample(flat(logs) @ outer(pooled).ravel(), logs))

    def in_basis(self, values: FloatArray, pooled: Sequence[FloatArray]) -> FloatArray:
        """Functions at the points in the input's own basis, closest under the pooled marginals."""
        if not self.axes[0].degree:
            return values
        pairs = zip(self.rules, pooled, strict=True)
        return contract(values, [rule.projector(shares[None])[0] for rule, shares in pairs])

    def references(self, pooled: Sequence[FloatArray]) -> Axes:
        """The axes with those marginals as a fixed reference."""
        found = []
        for axis, rule, shares in zip(self.axes, self.rules, pooled, strict=True):
            logs = np.log((shares + 1e-3 * (rule.blended(shares) - shares)) / rule.weights)
            if axis.degree:
                logs = rule.projector(shares[None])[0] @ logs
            found.append(axis.with_reference("custom", logs - logs.max()))
        return tuple(found)

    def marginals_of(self, references: Axes) -> list[FloatArray]:
        """Undo `references`."""
        found = []
        for axis, rule in zip(references, self.rules, strict=True):
            logs = axis.offset if rule.basis is None else rule.basis @ axis.offset
            shares = np.exp(logs - logs.max()) * rule.weights
            found.append(shares / shares.sum())
        return found
