"""Solving batches of positive definite systems whose diagonal dominates in most rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xbayes.core.typing import Array, FloatArray

_JITTER = 1e-11
"""Added to a diagonal, relative to itself. More survives more rounding, and slows Newton's method."""

_SMALL = 16
"""The size up to which LAPACK beats matrix products at inverting a triangle."""

_SIZES = np.array([size << power for power in range(12) for size in (16, 24)])
"""The sizes of the dense part. More of them waste less, and split a batch into more calls."""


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
    members: Array
    dense: Array
    inverse: FloatArray
    regression: FloatArray


class PartialFactorization:
    """Nearly the inverse of matrices + diag(`added`), for a batch.

    The rows that matter are eliminated exactly. Of the others' Schur complement only the diagonal
    is kept, which is right where `added` outweighs it. The result is positive definite anyway.

    Parameters
    ----------
    importance
        A guess at each row's Schur complement over what is added to it.
    slack
        The total importance of the rows that may be left to the diagonal.

    Attributes
    ----------
    pivots
        Each row's Schur complement, given the more important rows, less what was added.
    """

    def __init__(
        self, matrices: Matrices, added: FloatArray, importance: FloatArray, slack: float
    ) -> None:
        order = np.argsort(importance, axis=1, kind="stable")
        needed = (np.take_along_axis(importance, order, 1).cumsum(axis=1) > slack).sum(axis=1)
        sizes = np.minimum(_SIZES[np.searchsorted(_SIZES, needed)], added.shape[1])
        self._parts: list[_Part] = []
        self._rest, self.inverse_diagonal = np.empty_like(added), np.empty_like(added)
        self.pivots = np.empty_like(added)
        for size in np.unique(sizes):
            members = np.flatnonzero(sizes == size)
            dense = order[members, : -size - 1 : -1]
            rows, own, each = matrices.rows(members, dense), added[members], _column(members)
            block = np.ascontiguousarray(rows[each, :, dense])
            np.einsum("nii->ni", block)[...] += own[each, dense]
            root = inverse_cholesky(block)
            half = root @ rows
            regression = root.swapaxes(1, 2) @ half
            left = np.maximum(matrices.diagonal[members] - np.einsum("nij,nij->nj", half, half), 0)
            left[each, dense] = np.einsum("nii->ni", root) ** -2 - own[each, dense]
            self.pivots[members] = left
            left[each, dense] = np.inf
            self._rest[members] = rest = 1 / (left + own)
            inverse = root.swapaxes(1, 2) @ root
            through = (np.square(regression, out=half) @ rest[:, :, None])[:, :, 0]
            rest[each, dense] = np.einsum("nii->ni", inverse) + through
            self.inverse_diagonal[members] = rest
            self._parts.append(_Part(members, dense, inverse, regression))

    def solve(self, right: FloatArray) -> FloatArray:
        """The inverse times one vector for each member."""
        result = np.empty_like(right)
        for members, dense, inverse, regression in self._parts:
            own, each = right[members], _column(members)
            head = own[each, dense][:, None]
            own = (own - (head @ regression)[:, 0]) * self._rest[members]
            own[each, dense] = (head @ inverse)[:, 0] - (regression @ own[:, :, None])[:, :, 0]
            result[members] = own
        return result


def _column(members: Array) -> Array:
    return np.arange(len(members))[:, None]
