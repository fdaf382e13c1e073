"""Inverting batches of positive definite matrices."""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np

from xbayes.core.typing import FloatArray

_JITTER = 1e-11
"""Added to a diagonal, relative to itself. More survives rounding, and slows Newton's method."""

_SMALL = 16
_LARGE = 48
"""Up to the first size NumPy factors a batch best, and beyond the second a call for each does."""


def inverse_cholesky(matrices: FloatArray) -> FloatArray:
    """W with WᵀW = matrices⁻¹, in place.

    NumPy has no triangular solver. So small matrices are factored by halves, with most of the work
    in matrix products.
    """
    np.einsum("nii->ni", matrices)[...] *= 1 + _JITTER
    if matrices.shape[1] <= _LARGE:
        _invert_halves(matrices)
        return matrices
    for matrix in matrices:
        _invert_large(matrix)
    return matrices


@cache
def _lapack(name: str) -> Callable[..., None]:
    """A routine of SciPy's LAPACK, by its address. SciPy's own wrappers would hold the GIL."""
    from scipy.linalg import cython_lapack

    capsule = vars(cython_lapack)["__pyx_capi__"][name]
    api = ctypes.pythonapi
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", api)
    )
    return ctypes.CFUNCTYPE(None)(pointer(capsule, label(capsule)))


@cache
def _lapack_integer() -> type[ctypes.c_int32] | type[ctypes.c_int64]:
    """The type of LAPACK's integers. Its signatures may hide it behind an alias.

    LAPACK writes its version over 64 bits that are all set. With 32 it leaves half of them.
    """
    major, minor, patch = (ctypes.c_int64(-1) for _ in range(3))
    _lapack("ilaver")(ctypes.byref(major), ctypes.byref(minor), ctypes.byref(patch))
    return ctypes.c_int64 if 0 <= major.value < 2**31 else ctypes.c_int32


def _invert_large(matrix: FloatArray) -> None:
    m = np.ascontiguousarray(matrix)
    diagonal = np.diag(matrix).copy()
    integer = _lapack_integer()
    status = integer()
    size = ctypes.byref(integer(len(m)))
    arguments = size, ctypes.c_void_p(m.ctypes.data), size, ctypes.byref(status)
    # Fortran's upper triangle is the lower one here.
    _lapack("dpotrf")(b"U", *arguments)
    if status.value:
        matrix[...] = np.triu(m, 1) + np.triu(m, 1).T + np.diag(diagonal)
        _invert_halves(matrix[None])
    else:
        _lapack("dtrtri")(b"U", b"N", *arguments)
        np.multiply(m, np.tri(len(m), dtype=bool), out=matrix)


def _invert_small(m: FloatArray) -> FloatArray:
    """Wᵀ is the lower left block of the factor of [[m, I], [I, c I]], for any c large enough."""
    size = m.shape[1]
    bordered = np.zeros((len(m), 2 * size, 2 * size))
    unit = np.eye(size)
    bordered[:, :size, :size] = m
    bordered[:, size:] = np.hstack([unit, 1e300 * unit])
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
    first = m[:, :half, :half]
    below = m[:, half:, :half]
    second = m[:, half:, half:]
    _invert_halves(first)
    lower = below @ first.swapaxes(1, 2)
    # NumPy multiplies a small matrix by its own transpose more slowly than by another's.
    negative = -lower
    second += negative @ lower.swapaxes(1, 2)
    _invert_halves(second)
    np.matmul(second, negative @ first, out=below)
    m[:, :half, half:] = 0
