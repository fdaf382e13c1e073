"""Inverting batches of positive definite matrices."""

import numpy as np

from xbayes.core.typing import FloatArray

_JITTER = 1e-11
"""Added to a diagonal, relative to itself. More survives rounding, and slows Newton's method."""

_SMALL = 16
"""The size up to which LAPACK beats matrix products."""


def inverse_cholesky(matrices: FloatArray) -> FloatArray:
    """W with WᵀW = matrices⁻¹, in place.

    NumPy has no triangular solver, and SciPy's holds the GIL. So this factors by halves, with
    most of the work in matrix products.
    """
    np.einsum("nii->ni", matrices)[...] *= 1 + _JITTER
    _invert_halves(matrices)
    return matrices


def _invert_small(m: FloatArray) -> FloatArray:
    """Wᵀ is the lower left block of the factor of [[m, I], [I, c I]], for any c large enough."""
    size = m.shape[1]
    bordered, unit = np.zeros((len(m), 2 * size, 2 * size)), np.eye(size)
    bordered[:, :size, :size], bordered[:, size:] = m, np.hstack([unit, 1e300 * unit])
    try:
        return np.asarray(np.linalg.cholesky(bordered)[:, size:, :size].swapaxes(1, 2), dtype=float)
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
    # NumPy multiplies a small matrix by its own transpose more slowly than by another's.
    negative = -lower
    second += negative @ lower.swapaxes(1, 2)
    _invert_halves(second)
    np.matmul(second, negative @ first, out=below)
    m[:, :half, half:] = 0
