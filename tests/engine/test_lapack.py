"""SciPy may be built with integers of 64 bits in LAPACK."""

import ctypes

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import lapack

from xbayes.core.arrays import cholesky


def lapack_with(integer):
    """The routines by name, with integers of this type. They work through SciPy's wrappers."""

    def ilaver(*parts):
        for part, number in zip(parts, (3, 12, 0), strict=True):
            integer.from_buffer(part._obj).value = number

    def run(routine, size, address, _, status):
        # These raise if the argument has too few bytes.
        count = integer.from_buffer(size._obj).value
        info = integer.from_buffer(status._obj)
        matrix = np.ctypeslib.as_array((ctypes.c_double * count**2).from_address(address.value))
        matrix = matrix.reshape(count, count, order="F")
        matrix[...], info.value = routine(matrix)

    return {
        "ilaver": ilaver,
        "dpotrf": lambda _, *rest: run(lapack.dpotrf, *rest),
        "dtrtri": lambda _, __, *rest: run(lapack.dtrtri, *rest),
    }


@pytest.mark.parametrize("integer", [ctypes.c_int32, ctypes.c_int64])
def test_a_large_matrix_is_inverted_with_either_width(monkeypatch, integer):
    monkeypatch.setattr(cholesky, "_lapack", lapack_with(integer).get)
    monkeypatch.setattr(cholesky, "_lapack_integer", cholesky._lapack_integer.__wrapped__)
    rows = np.random.default_rng(0).normal(size=(300, 100))
    (root,) = cholesky.inverse_cholesky((rows.T @ rows)[None])
    assert_allclose(root.T @ root, np.linalg.inv(rows.T @ rows), atol=1e-9)
