"""One variable of a density: a basis on an interval, and a reference measure."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Literal, Self

import numpy as np
import scipy

from xbayes.core.space.scales import LINEAR, Scale
from xbayes.core.typing import Array, FloatArray

Reference = Literal["uniform", "lebesgue", "custom", "data"]
"""Under "data" a clr is the uniform one, and norms are those of `data_reference.py`."""

_ATOM_POINTS = (-0.5, 1.5)
"""The unit coordinates that stand for the lower and the upper atom."""


@cache
def gauss_rule(order: int) -> tuple[FloatArray, FloatArray]:
    """Gauss-Legendre points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(order)
    return (points + 1) / 2, weights / 2


def gauss(breaks: FloatArray, order: int) -> tuple[FloatArray, FloatArray]:
    """Gauss-Legendre points and weights, `order` of them between each two breaks."""
    points, weights = gauss_rule(order)
    widths = np.diff(breaks)[:, None]
    return (breaks[:-1, None] + widths * points).ravel(), (widths * weights).ravel()


def subdivide(breaks: FloatArray, parts: int) -> FloatArray:
    """Cut each interval into equal parts."""
    steps = np.arange((len(breaks) - 1) * parts + 1) / parts
    return np.interp(steps, np.arange(len(breaks)), breaks)


@dataclass(frozen=True, eq=False)
class Axis:
    """B-splines on an interval, and point masses beside it. Those of degree 0 are cells.

    All integrals are taken in the *unit coordinate*, which maps the transformed domain to
    [0, 1], so that the variable's units and origin cost no digits. There an atom is one more
    interval, [−1, 0) or (1, 2], on which its own basis function is one and all others are zero.
    So every density is an ordinary one in the unit coordinate, and a clr plus `offset` is its
    logarithm up to a constant. The basis functions sum to one.

    Attributes
    ----------
    breaks
        The edges of the cells, or the distinct knots, in the variable's units. They increase,
        and leave out the atoms.
    points
        Where the values of a grid were taken, if not at the centers of its cells. One for each
        basis function, atoms included.
    log_reference
        For a custom reference, the logarithm of its density in the unit coordinate, as
        coefficients in this basis, up to a constant.
    scale
        The transformation under which the splines are polynomials.
    periodic
        Whether the domain is one period. Function j then starts at break j, and wraps.
    atoms
        The point masses at or below the start of the domain, and at or above its end.
    """

    name: str
    breaks: FloatArray
    degree: int = 0
    points: FloatArray | None = None
    reference: Reference = "uniform"
    log_reference: FloatArray | None = None
    scale: Scale = LINEAR
    periodic: bool = False
    atoms: tuple[float | None, float | None] = (None, None)

    @property
    def interval(self) -> slice:
        """The basis functions that are no atoms."""
        first = int(self.atoms[0] is not None)
        spans = len(self.breaks) - 1
        return slice(first, first + (spans if self.periodic else spans + self.degree))

    @property
    def size(self) -> int:
        """The number of basis functions, atoms included."""
        return int(self.interval.stop) + (self.atoms[1] is not None)

    @property
    def atom_count(self) -> int:
        """The number of atoms."""
        return sum(atom is not None for atom in self.atoms)

    @property
    def is_ordinary(self) -> bool:
        """Whether it has no scale, period or atom."""
        return self.scale == LINEAR and not self.periodic and not self.atom_count

    @cached_property
    def _ends(self) -> FloatArray:
        return self.scale.forward(self.breaks[[0, -1]])

    @property
    def length(self) -> float:
        """The length of the transformed domain: the period, if there is one."""
        return float(self._ends[1] - self._ends[0])

    @property
    def total(self) -> float:
        """The reference measure of the domain and the atoms."""
        return self.length * (1 + self.atom_count) if self.reference == "lebesgue" else 1.0

    @cached_property
    def knots(self) -> FloatArray:
        """The breaks, with both ends repeated or, if periodic, continued past the end."""
        if not self.periodic:
            places = np.arange(-self.degree, len(self.breaks) + self.degree)
            return self.breaks.take(places, mode="clip")
        turns, index = np.divmod(np.arange(1, self.degree + 1), len(self.breaks) - 1)
        return np.concatenate([self.breaks, self.breaks[index] + (turns + 1) * self.length])

    @property
    def lower(self) -> FloatArray:
        """Where each basis function starts."""
        return self.with_atom_values(self.knots[: -self.degree - 1])

    @property
    def upper(self) -> FloatArray:
        """Where each basis function ends: past the domain, if it wraps."""
        return self.with_atom_values(self.knots[self.degree + 1 :])

    @cached_property
    def nodes(self) -> FloatArray:
        """The point that stands for each basis function: a cell's own, or Greville's."""
        if self.points is not None:
            return self.points
        knots = self.scale.forward(self.knots)
        if self.degree == 0:
            centers = (knots[:-1] + knots[1:]) / 2
        else:
            centers = np.lib.stride_tricks.sliding_window_view(knots[1:-1], self.degree).mean(1)
        return np.clip(self.with_atom_values(self.scale.inverse(centers)), self.lower, self.upper)

    @cached_property
    def unit_nodes(self) -> FloatArray:
        """The nodes in the unit coordinate."""
        inner = self._unit_of_interval(self.nodes[self.interval])
        return self.with_atom_values(inner, _ATOM_POINTS)

    @property
    def widths(self) -> FloatArray:
        """What turns a cell's density in the variable's units into its mass: 1 for an atom."""
        widths = (self.upper - self.lower)[self.interval] / (self.degree + 1)
        return self.with_atom_values(widths, (1, 1))

    @property
    def stretch(self) -> FloatArray:
        """The factor from a cell's density in the unit coordinate to that in the own units."""
        return self.unit_widths / self.widths

    @property
    def unit_widths(self) -> FloatArray:
        """The integral of each basis function in the unit coordinate: 1 for an atom."""
        knots = self.scale.forward(self.knots)
        spans = knots[self.degree + 1 :] - knots[: -self.degree - 1]
        return self.with_atom_values(spans / (self.degree + 1) / self.length, (1, 1))

    @cached_property
    def unit_breaks(self) -> FloatArray:
        """The breaks in the unit coordinate, from 0 to 1."""
        return np.asarray((self.scale.forward(self.breaks) - self._ends[0]) / self.length)

    @property
    def unit_edges(self) -> FloatArray:
        """The unit breaks, with the outer end of each atom's interval."""
        return self.with_atom_values(self.unit_breaks, (-1, 2))

    @property
    def is_even(self) -> bool:
        """Whether the breaks are equally spaced on the scale, up to rounding."""
        breaks = self.scale.forward(self.breaks)
        steps = np.diff(breaks)
        rounding = 8 * np.spacing(np.abs(breaks).max())
        return bool(np.ptp(steps) <= 1e-6 * steps.max() + rounding)

    @property
    def offset(self) -> FloatArray:
        """The coefficients to add to a clr to get a log-density in the unit coordinate."""
        return np.zeros(self.size) if self.log_reference is None else self.log_reference

    @cached_property
    def shares(self) -> FloatArray:
        """The mean of each basis function under the reference. They sum to one."""
        if self.degree and self.log_reference is not None:
            points, weights = self._reference_rule
            shares = weights @ self.basis(points)
        else:
            shares = self.unit_widths * np.exp(self.offset - self.offset.max())
        return np.asarray(shares / shares.sum())

    @cached_property
    def gram_factor(self) -> FloatArray:
        """R, where RᵀR is the Gram matrix under the reference. For cells, its diagonal."""
        if self.degree == 0:
            return np.sqrt(self.shares * self.total)
        points, weights = self._reference_rule
        rows = np.sqrt(weights * self.total)[:, None] * self.basis(points)
        return np.asarray(np.linalg.qr(rows, "r"))

    @cached_property
    def _reference_rule(self) -> tuple[FloatArray, FloatArray]:
        """Unit points and probabilities that integrate products of two splines."""
        if self.log_reference is None:
            points, weights = self.quadrature(self.degree + 1)
            return points, weights / (1 + self.atom_count)
        # The logarithm changes by a few units at most within each part.
        rise = self.degree * np.abs(np.diff(self.log_reference[self.interval])).max()
        parts = int(np.clip(np.ceil(rise / 4), 1, max(1, 2048 // len(self.breaks))))
        points, weights = self.quadrature(self.degree + 10, parts)
        logs = self.basis(points) @ self.log_reference
        weights = weights * np.exp(np.maximum(logs - logs.max(), -600))
        return points, weights / weights.sum()

    def with_atom_values(
        self, inner: Array, values: tuple[float | None, float | None] | None = None
    ) -> FloatArray:
        """Put a value for each atom, by default the atom itself, around those of the interval."""
        pairs = zip(self.atoms, values or self.atoms, strict=True)
        before, after = ([] if atom is None else [value] for atom, value in pairs)
        return np.concatenate([np.array(before, float), inner, np.array(after, float)])

    def quadrature(self, order: int, parts: int = 1) -> tuple[FloatArray, FloatArray]:
        """Unit points and weights: `order` in each part of a span, and as many in each atom."""
        return gauss(self.with_atom_values(subdivide(self.unit_breaks, parts), (-1, 2)), order)

    def _unit_of_interval(self, points: Array) -> FloatArray:
        unit = np.asarray((self.scale.forward(points) - self._ends[0]) / self.length)
        with np.errstate(invalid="ignore"):
            return unit % 1 if self.periodic else unit

    def unit(self, points: Array) -> FloatArray:
        """The unit coordinate. What counts to an atom lies in the middle of its interval."""
        unit = self._unit_of_interval(points)
        low, high = self.atoms
        if low is not None:
            unit = np.where((points <= low) | (points < self.breaks[0]), _ATOM_POINTS[0], unit)
        if high is not None:
            unit = np.where((points >= high) | (points > self.breaks[-1]), _ATOM_POINTS[1], unit)
        return unit

    def from_unit(self, unit_points: Array) -> FloatArray:
        """Undo `unit`. All of an atom's interval gives the atom."""
        values = self.scale.inverse(self._ends[0] + np.clip(unit_points, 0, 1) * self.length)
        values = np.clip(values, self.breaks[0], self.breaks[-1])
        values = np.where(unit_points <= 0, self.breaks[0], values)
        values = np.where(unit_points >= 1, self.breaks[-1], values)
        for atom, beyond in zip(self.atoms, (unit_points < 0, unit_points > 1), strict=True):
            if atom is not None:
                values = np.where(beyond, atom, values)
        return values

    def jacobian(self, unit_points: Array) -> FloatArray:
        """The factor from a density in the unit coordinate to one in the variable's units.

        It is 1 at an atom, whose "density" is its probability.
        """
        slope = self.scale.slope(self.from_unit(unit_points)) / self.length
        return np.where(self.is_atom(unit_points), 1.0, slope)

    def is_atom(self, unit_points: Array) -> Array:
        """Whether unit points lie in the interval of an atom."""
        low, high = (atom is not None for atom in self.atoms)
        return np.asarray((low & (unit_points < 0)) | (high & (unit_points > 1)))

    def holds(self, points: Array) -> Array:
        """Whether points lie in the domain, up to rounding, or count to an atom."""
        inside = np.abs(self._unit_of_interval(points) - 0.5) <= 0.5 + 1e-12
        low, high = self.atoms
        if low is not None:
            inside |= (points >= low) & (points <= self.breaks[0])
        if high is not None:
            inside |= (points <= high) & (points >= self.breaks[-1])
        return np.asarray(inside)

    @cached_property
    def _splines(self) -> "scipy.interpolate.BSpline":
        """All functions of the interval, as one spline with values in the basis' size."""
        breaks = self.unit_breaks
        spans = len(self.breaks) - 1
        columns = np.eye(self.size)[self.interval]
        if not self.periodic:
            return scipy.interpolate.BSpline(
                np.pad(breaks, self.degree, mode="edge"), columns, self.degree
            )
        turns, index = np.divmod(np.arange(-self.degree, spans + self.degree + 1), spans)
        return scipy.interpolate.BSpline(
            breaks[index] + turns, columns[index[: spans + self.degree]], self.degree
        )

    def basis(self, unit_points: Array, derivative: int = 0) -> FloatArray:
        """The basis functions at unit points, along a new last axis."""
        unit_points = np.asarray(unit_points)
        values = np.asarray(self._splines(np.clip(unit_points, 0, 1), nu=derivative))
        if self.atom_count:
            at_atom = self.is_atom(unit_points)
            values[at_atom] = 0
            values[..., 0] += at_atom & (unit_points < 0) & (derivative == 0)
            values[..., -1] += at_atom & (unit_points > 1) & (derivative == 0)
        return values

    @cached_property
    def _pieces(self) -> tuple[Array, FloatArray]:
        """In each span or atom: the functions that are not zero, and their coefficients as
        polynomials on [0, 1], by (power, function, span)."""
        edges = self.unit_edges
        order = self.degree + 1
        values = self.basis(gauss(edges, order)[0]).reshape(-1, order, self.size)
        columns = np.argsort(~values.any(axis=1), axis=1, kind="stable")[:, :order]
        values = np.take_along_axis(values, columns[:, None], 2)
        series = np.linalg.solve(np.vander(gauss_rule(order)[0]), values)
        return columns, np.ascontiguousarray(series.transpose(1, 2, 0))

    def local_basis(self, unit_points: FloatArray) -> tuple[Array, FloatArray]:
        """For each of a row of unit points, the functions that are not zero and their values."""
        edges = self.unit_edges
        columns, series = self._pieces
        place = np.interp(unit_points, edges, np.arange(len(edges), dtype=float))
        span = np.minimum(
            place.astype(np.intp), len(edges) - 2 - (self.atoms[1] is not None) * (unit_points <= 1)
        )
        place -= span
        values = series[0].take(span, axis=1)
        for coefficients in series[1:]:
            values *= place
            values += coefficients.take(span, axis=1)
        return columns.take(span, axis=0), values.T

    def basis_integrals(self, unit_points: FloatArray) -> FloatArray:
        """The functions' integrals up to unit points of the interval, or around a circle."""
        turns = np.floor(unit_points) if self.periodic else np.zeros_like(unit_points)
        within = self._splines.antiderivative()(np.clip(unit_points - turns, 0, 1))
        return np.asarray(within + turns[:, None] * self.unit_widths)

    def design_matrix(self, points: Array, derivative: int = 0) -> FloatArray:
        """The basis functions at points in the variable's units. NaN outside the domain.

        A derivative is by the variable itself, and NaN at an atom.
        """
        inside = self.holds(points)
        unit = np.where(inside, self.unit(points), 0)
        if derivative and self.scale != LINEAR:
            factors = self.scale.chain_rule(points, derivative)
            values = np.zeros((*unit.shape, self.size))
            with np.errstate(invalid="ignore"):
                for k in range(1, min(derivative, self.degree) + 1):
                    values += factors[..., k, None] * self.basis(unit, k) / self.length**k
            inside = inside & np.isfinite(factors).all(axis=-1)
        else:
            values = self.basis(unit, derivative) / self.length**derivative
        if derivative:
            inside = inside & ~self.is_atom(unit)
        return np.where(inside[..., None], values, np.nan)

    def roughness(self, order: int) -> FloatArray:
        """R, where RᵀR integrates a derivative's square over the unit interval.

        It has no more rows than its rank, so its null space is exact: the atoms, and the
        polynomials of a lower degree or, if periodic, the constant.
        """
        points, weights = gauss(self.unit_breaks, self.degree + 1)
        rows = np.sqrt(weights)[:, None] * self.basis(points, order)[:, self.interval]
        # The first columns are independent: no function of the null space is made of them alone.
        rank = rows.shape[1] - (min(order, 1) if self.periodic else order)
        triangle = np.asarray(np.linalg.qr(rows, "r"))[:rank]
        return np.asarray(triangle @ np.eye(self.size)[self.interval])

    def equal_breaks(self, count: int) -> FloatArray:
        """So many breaks over the domain, equally spaced on the scale."""
        breaks = self.scale.inverse(np.linspace(self._ends[0], self._ends[1], count))
        breaks[[0, -1]] = self.breaks[[0, -1]]
        return breaks

    def with_breaks(
        self, breaks: FloatArray, degree: int = 0, points: FloatArray | None = None
    ) -> Self:
        """Other cells or splines with this scale, period and atoms, under the uniform reference."""
        uniform = self.with_reference("uniform")
        return replace(uniform, breaks=breaks, degree=degree, points=points)

    def with_reference(self, reference: Reference, logs: FloatArray | None = None) -> Self:
        """The same basis under another reference measure."""
        return replace(self, reference=reference, log_reference=logs)

    @cached_property
    def basis_key(self) -> Hashable:
        """Equal for axes with exactly the same basis functions. Caches go by it."""
        return self.breaks.tobytes(), self.degree, self.scale, self.periodic, self.atoms

    def same_basis(self, other: "Axis") -> bool:
        """Whether two axes have the same basis functions and nodes, up to rounding."""
        kinds = [(a.degree, a.size, a.scale, a.periodic, a.atoms) for a in (self, other)]
        if kinds[0] != kinds[1]:
            return False
        slack = 1e-6 * np.diff(self.breaks).min() + 8 * np.spacing(np.abs(self.breaks).max())
        pairs = (self.breaks, other.breaks), (self.nodes, other.nodes)
        return all(np.abs(a - b).max() <= slack for a, b in pairs)

    def same_domain(self, other: "Axis") -> bool:
        """Whether two axes have the same unit coordinate, up to rounding."""
        ours, theirs = (axis.with_breaks(axis.breaks[[0, -1]]) for axis in (self, other))
        return ours.same_basis(theirs)

    def same_reference(self, other: "Axis") -> bool:
        """Whether two axes with the same basis have the same measure."""
        return self.reference == other.reference and bool(np.ptp(self.offset - other.offset) < 1e-9)


Axes = tuple[Axis, ...]


def shape_of(axes: Axes) -> tuple[int, ...]:
    """The shape of one density."""
    return tuple(axis.size for axis in axes)


def find_pole(axes: Axes) -> tuple[int, int] | None:
    """The positions of an axis with a lower atom at 0, and of a periodic axis beside it.

    That atom is the pole, as calms are in a wind rose: one place, whatever the direction.
    """
    radial = [i for i, axis in enumerate(axes) if axis.atoms[0] == 0]
    angular = [i for i, axis in enumerate(axes) if axis.periodic]
    if len(radial) * len(angular) > 1:
        names = ", ".join(repr(axes[i].name) for i in sorted(radial + angular))
        raise ValueError(
            "An atom at 0 beside a periodic variable is a pole, which has no direction, and it is "
            f"not clear which two of {names} make one. Add 1 to a variable that is no radius, and "
            "give it the atom 1; or leave one period out."
        )
    return (radial[0], angular[0]) if radial and angular else None


def pole_row(block: Array, pole: tuple[int, int]) -> Array:
    """A view of each sample's entries at the pole, with the directions last."""
    return np.asarray(np.moveaxis(block, (pole[0] + 1, pole[1] + 1), (0, -1))[0])
