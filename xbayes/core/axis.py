"""One variable of a density: a basis on an interval, and a reference measure."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Literal, Self

import numpy as np
from scipy.interpolate import BSpline

from xbayes.core.typing import Array, FloatArray

Reference = Literal["uniform", "lebesgue", "custom"]


@cache
def _legendre(order: int) -> tuple[FloatArray, FloatArray]:
    points, weights = np.polynomial.legendre.leggauss(order)
    return (points + 1) / 2, weights / 2


def gauss(breaks: FloatArray, order: int) -> tuple[FloatArray, FloatArray]:
    """Gauss-Legendre points and weights, `order` of them between each two breaks."""
    points, weights = _legendre(order)
    widths = np.diff(breaks)[:, None]
    return (breaks[:-1, None] + widths * points).ravel(), (widths * weights).ravel()


def subdivide(breaks: FloatArray, parts: int) -> FloatArray:
    """Cut each interval into equal parts."""
    steps = np.arange((len(breaks) - 1) * parts + 1) / parts
    return np.interp(steps, np.arange(len(breaks)), breaks)


@dataclass(frozen=True, eq=False)
class Axis:
    """B-splines on an interval. Those of degree 0 are the cells of a histogram.

    Integrals are taken on the unit interval, so that the variable's units and origin cost
    no digits.

    Attributes
    ----------
    breaks
        The edges of the cells, or the distinct knots. They increase.
    points
        Where the values of a grid were taken, if not at the centers of its cells.
    log_reference
        For a custom reference, the logarithm of its density as coefficients in this basis,
        up to a constant.
    """

    name: str
    breaks: FloatArray
    degree: int = 0
    points: FloatArray | None = None
    reference: Reference = "uniform"
    log_reference: FloatArray | None = None

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return len(self.breaks) - 1 + self.degree

    @property
    def length(self) -> float:
        """The length of the domain."""
        return float(self.breaks[-1] - self.breaks[0])

    @property
    def total(self) -> float:
        """The reference measure of the domain."""
        return self.length if self.reference == "lebesgue" else 1.0

    @property
    def knots(self) -> FloatArray:
        """The breaks, with both ends repeated."""
        return np.pad(self.breaks, self.degree, mode="edge")

    @property
    def lower(self) -> FloatArray:
        """Where each basis function starts."""
        return self.knots[: self.size]

    @property
    def upper(self) -> FloatArray:
        """Where each basis function ends."""
        return self.knots[self.degree + 1 :]

    @property
    def nodes(self) -> FloatArray:
        """The point that stands for each basis function: a cell's own, or Greville's."""
        if self.points is not None:
            return self.points
        if self.degree == 0:
            return (self.lower + self.upper) / 2
        windows = np.lib.stride_tricks.sliding_window_view(self.knots[1:-1], self.degree)
        return np.asarray(np.clip(windows.mean(axis=1), self.lower, self.upper))

    @property
    def widths(self) -> FloatArray:
        """The integral of each basis function in the variable's own units."""
        return (self.upper - self.lower) / (self.degree + 1)

    @property
    def is_even(self) -> bool:
        """Whether the breaks are equally spaced, up to rounding."""
        steps = np.diff(self.breaks)
        rounding = 8 * np.spacing(np.abs(self.breaks).max())
        return bool(np.ptp(steps) <= 1e-6 * steps.max() + rounding)

    @property
    def offset(self) -> FloatArray:
        """The coefficients to add to a clr to get a log-density in the variable's units."""
        return np.zeros(self.size) if self.log_reference is None else self.log_reference

    @cached_property
    def shares(self) -> FloatArray:
        """The mean of each basis function under the reference. They sum to one."""
        if self.degree == 0:
            shares = self.widths * np.exp(self.offset - self.offset.max())
        elif self.log_reference is None:
            shares = self.widths
        else:
            points, weights = self._reference_rule
            shares = weights @ self.basis(points)
        return np.asarray(shares / shares.sum())

    @cached_property
    def root(self) -> FloatArray:
        """R, where RᵀR is the Gram matrix under the reference. For cells, its diagonal."""
        if self.degree == 0:
            return np.sqrt(self.shares * self.total)
        points, weights = self._reference_rule
        rows = np.sqrt(weights * self.total)[:, None] * self.basis(points)
        return np.asarray(np.linalg.qr(rows, "r"))

    @cached_property
    def _reference_rule(self) -> tuple[FloatArray, FloatArray]:
        """Unit points and probabilities that integrate products of two splines."""
        breaks = self.unit(self.breaks)
        if self.log_reference is None:
            return gauss(breaks, self.degree + 1)
        # The logarithm changes by a few units at most within each part.
        rise = self.degree * np.abs(np.diff(self.log_reference)).max()
        parts = int(np.clip(np.ceil(rise / 4), 1, max(1, 2048 // len(breaks))))
        points, weights = gauss(subdivide(breaks, parts), self.degree + 10)
        logs = self.basis(points) @ self.log_reference
        weights = weights * np.exp(np.maximum(logs - logs.max(), -600))
        return points, weights / weights.sum()

    def unit(self, points: Array) -> FloatArray:
        """Map the domain to the unit interval."""
        return np.asarray((points - self.breaks[0]) / self.length)

    def basis(self, unit_points: Array, derivative: int = 0) -> FloatArray:
        """The basis functions at points of the unit interval, along a new last axis."""
        splines = BSpline(self.unit(self.knots), np.eye(self.size), self.degree)
        return np.asarray(splines(unit_points, nu=derivative))

    def at(self, points: Array, derivative: int = 0) -> FloatArray:
        """The basis functions at points in the variable's units. NaN outside the domain."""
        unit = self.unit(points)
        inside = self.holds(points)
        values = self.basis(np.where(inside, np.clip(unit, 0, 1), 0), derivative)
        return np.where(inside[..., None], values / self.length**derivative, np.nan)

    def holds(self, points: Array) -> Array:
        """Whether points lie in the domain, up to rounding."""
        return np.asarray(np.abs(self.unit(points) - 0.5) <= 0.5 + 1e-12)

    def roughness(self, order: int) -> FloatArray:
        """R, where RᵀR integrates a derivative's square over the unit interval.

        It has `order` fewer rows than columns, so its null space is exact.
        """
        points, weights = gauss(self.unit(self.breaks), self.degree + 1)
        rows = np.sqrt(weights)[:, None] * self.basis(points, order)
        # The first columns are independent: no polynomial is made of them alone.
        return np.asarray(np.linalg.qr(rows, "r"))[: self.size - order]

    def with_reference(self, reference: Reference, logs: FloatArray | None = None) -> Self:
        """The same basis under another reference measure."""
        return replace(self, reference=reference, log_reference=logs)

    def same_basis(self, other: "Axis") -> bool:
        """Whether two axes have the same basis functions and nodes, up to rounding."""
        if (self.degree, self.size) != (other.degree, other.size):
            return False
        slack = 1e-6 * np.diff(self.breaks).min() + 8 * np.spacing(np.abs(self.breaks).max())
        pairs = (self.breaks, other.breaks), (self.nodes, other.nodes)
        return all(np.abs(a - b).max() <= slack for a, b in pairs)

    def same_reference(self, other: "Axis") -> bool:
        """Whether two axes with the same basis have the same measure."""
        return self.reference == other.reference and bool(np.ptp(self.offset - other.offset) < 1e-9)


Axes = tuple[Axis, ...]


def shape_of(axes: Axes) -> tuple[int, ...]:
    """The shape of one density."""
    return tuple(axis.size for axis in axes)
