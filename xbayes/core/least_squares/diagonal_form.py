"""Theorem 5.1 in a basis that makes its normal equations diagonal.

With B the basis at the cells and RᵀR the penalty, a change of basis V makes both VᵀBᵀBV
and VᵀRᵀRV diagonal. The zero integral is then a rank-one correction, and the fit at any
stiffness λ follows from the projected data y and from what the projection leaves out.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xbayes.core.arrays.blocks import scratch
from xbayes.core.arrays.tensor import contract, flat, outer
from xbayes.core.typing import Array, FloatArray

_LEAST_PIVOT = 1e-10
"""The ratio of pivots at which a problem is singular. Less accepts fits with fewer digits."""

_ROUNDING = 1e-13
"""The share of a sum of squares that is noise. More would hide functions that cells barely see."""

_CLOSE_FIT = 1e-5
"""The residual share below which it is summed exactly. More costs a second pass more often."""

_MOST_GRAM = 400
"""The most functions for which yᵀy, which grows with their square, beats a curve per sample."""


@dataclass(frozen=True, eq=False)
class Factor:
    """The diagonalization along one axis.

    Attributes
    ----------
    vectors
        V, one column for each new basis function.
    projector
        Those functions at the cells, as orthonormal rows. Zero where no cell sees one.
    fit, rough
        The diagonals of the two matrices.
    """

    vectors: FloatArray
    projector: FloatArray
    fit: FloatArray
    rough: FloatArray


def diagonalize(basis: FloatArray, roughness: FloatArray) -> Factor | None:
    """Diagonalize BᵀB and RᵀR together. None if their sum is singular.

    This works on B and R themselves. Their squares would lose the small eigenvalues.
    """
    cells, size = basis.shape
    if cells + len(roughness) < size:
        return None
    scale = np.linalg.norm(basis) / np.linalg.norm(roughness)
    q, triangle = np.linalg.qr(np.vstack([basis, scale * roughness]))
    _, singular, rotation = np.linalg.svd(q[cells:])
    diagonal = np.abs(triangle.diagonal())
    if diagonal.min() <= _LEAST_PIVOT * diagonal.max():
        return None
    # R has no more rows than its rank, which keeps the penalty's null space at exactly zero.
    rough = np.pad(singular / scale, (0, size - len(singular))) ** 2
    seen = rotation @ q[:cells].T
    fit = np.einsum("ij,ij->i", seen, seen)
    fit[fit < _ROUNDING] = 0
    projector = seen / np.sqrt(np.where(fit > 0, fit, np.inf))[:, None]
    return Factor(np.linalg.solve(triangle, rotation.T), projector, fit, rough)


@dataclass(frozen=True, eq=False)
class PenaltyTerms:
    """The diagonal solution, with one row for each λ.

    With μ = y · multiplier, the constraint's Lagrange multiplier, the coefficients are
    gain y − μ shift and the residuals are loss y + μ offset. GCV is RSS / divisor.
    """

    gain: FloatArray
    shift: FloatArray
    multiplier: FloatArray
    offset: FloatArray
    loss: FloatArray
    edf: FloatArray
    divisor: FloatArray

    def gcv(self, y: FloatArray, rest: FloatArray) -> FloatArray:
        """Each sample's GCV, at one λ for all samples or at one for each."""
        residuals = self.loss * y + _dots(y, self.multiplier)[:, None] * self.offset
        return (rest + _squares(residuals)) / self.divisor

    def curves(self, y: FloatArray, rest: FloatArray) -> FloatArray:
        """Each sample's GCV at every λ."""
        mu = y @ self.multiplier.T
        cross = y @ (self.loss * self.offset).T
        rss = y**2 @ (self.loss**2).T + mu * (2 * cross + mu * _squares(self.offset))
        return np.asarray((rest[:, None] + rss) / self.divisor)

    def summed_curve(self, y: FloatArray, rest: FloatArray) -> FloatArray:
        """The sum of `curves`, which depends on many samples only through yᵀy."""
        if y.shape[1] > min(len(y), _MOST_GRAM):
            return np.asarray(self.curves(y, rest).sum(axis=0))
        gram = y.T @ y
        mixed = self.multiplier @ gram
        rss = self.loss**2 @ gram.diagonal() + 2 * _dots(mixed, self.loss * self.offset)
        rss += _dots(mixed, self.multiplier) * _squares(self.offset)
        return np.asarray((rest.sum() + rss) / self.divisor)


class Spectrum:
    """The constrained smoothing problem for one pattern of cells.

    Parameters
    ----------
    factors
        One for each axis, or a single one for all cells together.
    integrals
        The integrals of each factor's B-splines.
    cells
        The number of observed cells: n in GCV.
    """

    def __init__(self, factors: list[Factor], integrals: list[FloatArray], cells: int) -> None:
        self.factors = factors
        self.cells = cells
        self.fit = outer([factor.fit for factor in factors]).ravel()
        self.rough = outer([factor.rough for factor in factors]).ravel()
        self.integral = outer(
            [row @ factor.vectors for row, factor in zip(integrals, factors, strict=True)]
        ).ravel()
        self._shape = tuple(len(factor.fit) for factor in factors)
        self._root = np.sqrt(self.fit)

    @cached_property
    def constant(self) -> FloatArray:
        """The projection of a grid of ones."""
        return outer([factor.projector.sum(axis=1) for factor in self.factors]).ravel()

    def project(self, values: FloatArray) -> FloatArray:
        """The data y in the diagonal basis, in a reused buffer."""
        return flat(contract(values, [factor.projector for factor in self.factors], "projected"))

    def remainder(self, values: FloatArray, y: FloatArray, exact: bool) -> FloatArray:
        """The sum of squares that no spline can fit.

        As a difference it is mere rounding where the fit is nearly perfect. There `exact`
        sums the residuals themselves; otherwise a floor keeps the noise out of GCV.
        """
        if np.count_nonzero(self.fit) >= self.cells:
            return np.zeros(len(y))
        total = _squares(flat(values))
        rest = total - _squares(y)
        if not exact:
            return np.asarray(np.maximum(rest, _ROUNDING * total))
        if (close := rest < _CLOSE_FIT * total).any():
            back = [factor.projector.T for factor in self.factors]
            fitted = contract(y[close].reshape(-1, *self._shape), back)
            rest[close] = _squares(flat(values[close] - fitted))
        return rest

    def terms(self, stiffness: FloatArray) -> PenaltyTerms:
        """What the fit needs at each of several λ."""
        penalty = stiffness[:, None] * self.rough
        diagonal = self.fit + penalty
        shift = self.integral / diagonal
        norm = (shift @ self.integral)[:, None]
        offset = self._root * shift
        edf = (self.fit / diagonal).sum(axis=1) - _squares(offset) / norm[:, 0]
        divisor = (1 - edf / self.cells) ** 2 * self.cells
        divisor[edf > self.cells - 1e-9] = np.nan
        gain = self._root / diagonal
        loss = penalty / diagonal
        multiplier = offset / norm
        return PenaltyTerms(gain, shift, multiplier, offset, loss, edf, divisor)

    def coefficients(self, y: FloatArray, terms: PenaltyTerms) -> FloatArray:
        """B-spline coefficients, at one λ or at one for each sample, in a reused buffer."""
        rotated = scratch("rotated", y.shape)
        result = scratch("coefficients", y.shape)
        np.multiply(y, terms.gain, out=rotated)
        rotated -= np.multiply(_dots(y, terms.multiplier)[:, None], terms.shift, out=result)
        vectors = [factor.vectors for factor in self.factors]
        return contract(rotated.reshape(len(y), *self._shape), vectors, "coefficients")


def _dots(a: Array, b: Array) -> FloatArray:
    """Row-wise dot products. `b` may have a single row for all."""
    return np.asarray(a @ b[0] if len(b) == 1 else (a[:, None, :] @ b[:, :, None])[:, 0, 0])


def _squares(rows: Array) -> FloatArray:
    return _dots(rows, rows)
