"""The paper's smoothing spline with zero integral (Theorem 5.1)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from xbayes.core import limits
from xbayes.core.arrays.tensor import flat, outer
from xbayes.core.errors import SampleError, raise_for_sample
from xbayes.core.least_squares.diagonal_form import PenaltyTerms, Spectrum, diagonalize
from xbayes.core.least_squares.gcv_search import best_stiffness
from xbayes.core.space import knots
from xbayes.core.space.axis import Axes, shape_of
from xbayes.core.typing import Array, FloatArray

_LOG_RANGE = 230
"""The largest |log λ|. No fit changes beyond it, and products of λ would overflow."""

_UNDETERMINED = (
    "has too few observed cells with a positive weight to determine the spline. "
    "Use fewer knots, or penalty=0 with an alpha below 1."
)


@dataclass(frozen=True)
class Projection:
    """Samples that share their pattern of cells, in that pattern's diagonal basis."""

    rows: Array | slice
    spectrum: Spectrum
    y: FloatArray
    rest: FloatArray


class Smoothed(NamedTuple):
    """The fits of a block, with the λ, the effective degrees of freedom and the GCV of each."""

    coefficients: FloatArray
    stiffness: FloatArray
    edf: FloatArray
    gcv: FloatArray


class Curves(NamedTuple):
    """GCV and edf of each sample at every λ."""

    gcv: FloatArray
    edf: FloatArray


class Smoother:
    """Fits splines to blocks of log-densities on one grid.

    The stiffness λ is (1 − α) / α on the unit square, and so free of the variables' units.
    """

    def __init__(self, cells: Axes, splines: Axes, penalties: tuple[int, ...]) -> None:
        self.cells = cells
        self.splines = splines
        self.shape = shape_of(splines)
        self._bases = [s.basis(c.unit_nodes) for c, s in zip(cells, splines, strict=True)]
        self._roughness = [s.roughness(u) for s, u in zip(splines, penalties, strict=True)]
        self._log_units = sum(
            (2 * u - 1) * math.log(s.length) for s, u in zip(splines, penalties, strict=True)
        )
        factors = []
        for i, (grid, spline) in enumerate(zip(cells, splines, strict=True)):
            # What another axis leaves unpenalized must be fixed by this axis' cells alone.
            alone = any(penalties[j] or s.atom_count for j, s in enumerate(splines) if j != i)
            if spline.periodic and spline.size < 2:
                raise ValueError(
                    f"{spline.name!r} is periodic, so a spline with 2 knots is constant along it. "
                    "Use 3 knots or more, and at least 2 cells."
                )
            factor = diagonalize(self._bases[i], self._roughness[i])
            if factor is None or (alone and not knots.determines(grid, spline)):
                raise knots.too_few_cells(grid, spline)
            factors.append(factor)
        shares = [spline.shares for spline in splines]
        self.complete = Spectrum(factors, shares, math.prod(shape_of(cells)))

    def stiffness(self, alpha: FloatArray) -> FloatArray:
        """λ for values of α."""
        if (alpha == 1).any():
            self.check_unpenalized()
        with np.errstate(divide="ignore"):
            logs = np.log1p(-alpha) - np.log(alpha) - self._log_units
        return np.where(alpha == 1, 0, np.exp(np.clip(logs, -_LOG_RANGE, _LOG_RANGE)))

    def alpha(self, stiffness: FloatArray) -> FloatArray:
        """α for values of λ."""
        return 1 / (1 + stiffness * math.exp(self._log_units))

    def check_unpenalized(self) -> None:
        """Insist that the cells alone fix the spline."""
        for grid, spline in zip(self.cells, self.splines, strict=True):
            if not knots.determines(grid, spline):
                raise knots.too_few_cells(grid, spline)

    def check_dense(self) -> None:
        """Refuse weights or missing cells where their dense system is too large."""
        size = math.prod(self.shape)
        nbytes = 32.0 * size * (size + self.complete.cells)
        what = "coefficients with weights or missing cells"
        remedy = "Use fewer knots."
        limits.check_count(size, limits.DENSE_COEFFICIENTS, what, nbytes, remedy)
        limits.check_memory(nbytes, f"{size:,} {what}", "Use fewer knots or cells.")

    def project(self, logs: FloatArray, mean: FloatArray, exact: bool | None) -> Projection:
        """Project complete, unweighted samples. With `exact=None`, GCV is not needed."""
        y = self.complete.project(logs)
        rest = np.zeros(len(y)) if exact is None else self.complete.remainder(logs, y, exact)
        # Constants are splines, so centering the projection spares a pass over the cells.
        y -= mean[:, None] * self.complete.constant
        return Projection(slice(None), self.complete, y, rest)

    def projections(
        self, logs: FloatArray, mean: FloatArray, weights: Array | None, exact: bool | None
    ) -> Iterator[Projection]:
        """Project any samples, one pattern of weights and missing cells at a time."""
        missing = np.isnan(flat(logs))
        present = ~np.isnan(mean)
        if weights is None:
            plain = present & ~missing.any(axis=1)
            if plain.any():
                whole = self.project(logs[plain], mean[plain], exact)
                yield Projection(np.flatnonzero(plain), self.complete, whole.y, whole.rest)
            present = present & ~plain
            pattern = 1.0 - missing
        else:
            pattern = np.where(missing, 0.0, flat(weights))
            raise_for_sample(
                ~(np.isfinite(pattern) & (pattern >= 0)),
                "has a weight that is negative, infinite or NaN. Use 0 to leave a cell out.",
            )
        groups: dict[bytes, list[int]] = {}
        for row in np.flatnonzero(present):
            groups.setdefault(pattern[row].tobytes(), []).append(int(row))
        for key, rows in groups.items():
            spectrum = _dense_spectrum(self, key)
            if spectrum is None:
                raise SampleError(rows[0], _UNDETERMINED)
            values = np.nan_to_num(flat(logs)[rows] - mean[rows, None]) * np.sqrt(pattern[rows[0]])
            y = spectrum.project(values)
            yield Projection(np.array(rows), spectrum, y, spectrum.remainder(values, y, True))

    def fit(
        self, parts: Iterator[Projection], count: int, stiffness: FloatArray, choose: bool
    ) -> Smoothed:
        """Fit each sample at its own λ or, with `choose`, at its best of a grid of them."""
        coefficients = np.full((count, math.prod(self.shape)), np.nan)
        used, edf, gcv = np.full((3, count), np.nan)
        for part in parts:
            if choose:
                curves = self._terms(part, stiffness).curves(part.y, part.rest)
                own = best_stiffness(curves, stiffness)
            else:
                own = np.minimum(stiffness[part.rows], math.exp(_LOG_RANGE))
            used[part.rows] = own
            terms = self._terms(part, own[:1] if (own == own[0]).all() else own, keep=not choose)
            coefficients[part.rows] = flat(part.spectrum.coefficients(part.y, terms))
            edf[part.rows] = terms.edf
            gcv[part.rows] = terms.gcv(part.y, part.rest)
        edf[np.isnan(coefficients[:, 0])] = np.nan
        return Smoothed(coefficients.reshape(count, *self.shape), used, edf, gcv)

    def curves(self, parts: Iterator[Projection], count: int, stiffness: FloatArray) -> Curves:
        """GCV and edf of each sample at every λ."""
        gcv, edf = np.full((2, count, len(stiffness)), np.nan)
        for part in parts:
            terms = self._terms(part, stiffness)
            gcv[part.rows] = terms.curves(part.y, part.rest)
            edf[part.rows] = np.where(np.isnan(part.y[:, :1]), np.nan, terms.edf)
        return Curves(gcv, edf)

    def _terms(self, part: Projection, stiffness: FloatArray, keep: bool = True) -> PenaltyTerms:
        if (stiffness == 0).any() and (part.spectrum.fit == 0).any():
            first = 0 if isinstance(part.rows, slice) else int(part.rows[0])
            raise SampleError(first, _UNDETERMINED)
        spectrum = part.spectrum
        return terms_at(spectrum, stiffness.tobytes()) if keep else spectrum.terms(stiffness)


@lru_cache(maxsize=4)
def terms_at(spectrum: Spectrum, stiffness: bytes) -> PenaltyTerms:
    """`Spectrum.terms`, computed once for all blocks of a stack."""
    return spectrum.terms(np.frombuffer(stiffness))


@lru_cache(maxsize=2)
def _dense_spectrum(smoother: Smoother, pattern: bytes) -> Spectrum | None:
    """Diagonalize over all cells at once, since weights do not factor by axis."""
    smoother.check_dense()
    weights = np.frombuffer(pattern)
    if not weights.any():
        return None
    basis = np.sqrt(weights)[:, None] * _kron(smoother._bases)
    factor = diagonalize(basis, _kron(smoother._roughness))
    if factor is None:
        return None
    integrals = outer([spline.shares for spline in smoother.splines]).ravel()
    return Spectrum([factor], [integrals], int(np.count_nonzero(weights)))


def _kron(matrices: list[Array]) -> FloatArray:
    return reduce(np.kron, matrices)
