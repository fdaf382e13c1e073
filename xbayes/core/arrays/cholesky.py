"""Solving batches of positive definite systems whose diagonal dominates in most rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xbayes.core.typing import Array, FloatArray

_JITTER = 1e-11
"""Added to a diagonal, relative to itself. More survives rounding, and slows Newton's method."""

_SMALL = 16
"""The size up to which LAPACK beats matrix products at inverting a triangle."""

_SIZES = np.array([size << power for power in range(12) for size in (16, 24)])
"""The sizes of the dense part. More of them waste less, and split a batch into more calls."""

_WHOLE_FROM = 0.55
"""The share of the rows from which it is quicker to eliminate all."""


def inverse_cholesky(matrices: FloatArray) -> FloatArray:
    """W with WᵀW = matrices⁻¹, in place.

    NumPy has no triangular solver, and SciPy's holds the GIL. So this factors by halves, with
    most of the work in matrix products.
    """
    np.einsum("nii->ni", matrices)[...] *= 1 + _JITTER
    _invert_halves(matrices)
    return matrices


def _invert_small(m: FloatArray) -> FloatArray:
    try:
        return np.asarray(np.linalg.inv(np.linalg.cholesky(m)), dtype=float)
    except np.linalg.LinAlgError:
        if len(m) > 1:
            return np.concatenate([_invert_small(each[None]) for each in m])
    # Rounding has made this one indefinite. Any definite matrix still gives a step uphill.
    return np.asarray(np.eye(m.shape[1]) / np.sqrt(np.abs(m).sum(axis=2, keepdims=True)))


def _invert_halves(m: FloatArray) -> None:
    if m.shape[1] <= _SMALL:
        m[...] = _invert_small(m)
        return
    half = m.shape[1] // 2
    first, below, second = m[:, :half, :half], m[:, half:, :half], m[:, half:, half:]
    _invert_halves(first)
    lower = below @ first.swapaxes(1, 2)
    second -= lower @ lower.swapaxes(1, 2)
    _invert_halves(second)
    np.matmul(second, -(lower @ first), out=below)
    m[:, :half, half:] = 0


class Matrices(NamedTuple):
    """A batch of symmetric matrices that are never formed whole.

    `rows(members, chosen)` gives, for some members of the batch, the chosen rows of each.
    """

    diagonal: FloatArray
    rows: Callable[[Array, Array], FloatArray]


class _Part(NamedTuple):
    """Members with equally many dense rows: the inverse factor of those, and what it leaves."""

    members: Array
    dense: Array
    root: FloatArray
    regression: FloatArray | None


class PartialFactorization:
    """Nearly the inverse of matrices + diag(`added`), for a batch.

    The rows that matter are eliminated exactly. Of the others' Schur complement only the diagonal
    is kept, which is right where `added` outweighs it. The result is positive definite anyway.

    Parameters
    ----------
    importance
        A guess at each row's Schur complement over what is added to it.
    slack, most
        The total importance of the rows that may be left to the diagonal, and about the most rows
        that are eliminated.

    Attributes
    ----------
    pivots
        Each row's Schur complement, given the more important rows, less what was added.
    """

    def __init__(
        self,
        matrices: Matrices,
        added: FloatArray,
        importance: FloatArray,
        slack: float,
        most: float,
    ) -> None:
        order = np.argsort(importance, axis=1, kind="stable")
        needed = (np.take_along_axis(importance, order, 1).cumsum(axis=1) > slack).sum(axis=1)
        sizes, whole = _SIZES[np.searchsorted(_SIZES, np.minimum(needed, most))], added.shape[1]
        sizes[sizes > _WHOLE_FROM * whole] = whole
        self._rest, self.inverse_diagonal, self.pivots = np.zeros((3, *added.shape))
        self._parts = []
        for size in np.unique(sizes):
            members = np.flatnonzero(sizes == size)
            dense = order[members, : -size - 1 : -1]
            self._parts.append(self._eliminate(matrices, added[members], members, dense))

    def _eliminate(
        self, matrices: Matrices, added: FloatArray, members: Array, dense: Array
    ) -> _Part:
        rows, each, places = matrices.rows(members, dense), _column(members), members[:, None]
        block = np.ascontiguousarray(rows[each, :, dense])
        np.einsum("nii->ni", block)[...] += added[each, dense]
        root, regression = inverse_cholesky(block), None
        variance = np.einsum("nij,nij->nj", root, root)
        if dense.shape != added.shape:
            half = root @ rows
            regression = root.swapaxes(1, 2) @ half
            left = np.maximum(matrices.diagonal[members] - np.einsum("nij,nij->nj", half, half), 0)
            self.pivots[members], left[each, dense] = left, np.inf
            self._rest[members] = self.inverse_diagonal[members] = rest = 1 / (left + added)
            variance += (np.square(regression, out=half) @ rest[:, :, None])[:, :, 0]
        self.inverse_diagonal[places, dense] = variance
        self.pivots[places, dense] = np.einsum("nii->ni", root) ** -2 - added[each, dense]
        return _Part(members, dense, root, regression)

    def solve(self, right: FloatArray) -> FloatArray:
        """The inverse times one vector for each member."""
        result = np.empty_like(right)
        for members, dense, root, regression in self._parts:
            head = right[members[:, None], dense][:, None]
            solved = head @ root.swapaxes(1, 2) @ root
            if regression is not None:
                rest = (right[members] - (head @ regression)[:, 0]) * self._rest[members]
                result[members] = rest
                solved -= rest[:, None] @ regression.swapaxes(1, 2)
            result[members[:, None], dense] = solved[:, 0]
        return result


def _column(members: Array) -> Array:
    return np.arange(len(members))[:, None]
