"""Fisher scoring steps on a likelihood with a diagonal penalty, for a batch of samples."""

import numpy as np

from xbayes.core.arrays.blocks import scratch
from xbayes.core.arrays.tensor import flat
from xbayes.core.likelihood.multinomial import State, Tables
from xbayes.core.typing import FloatArray

STEPS = (60, 250)
"""The most steps with the quick quadrature and information, and with the finer ones."""


def negligible(tables: Tables) -> FloatArray:
    """The gain in log-likelihood that is not worth a step, or that rounding would hide."""
    return np.asarray(1e-3 + 1e-11 * flat(tables.counts).sum(axis=1))


def newton(root: FloatArray, gradient: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The step, and twice the gain that it promises. The constant stays."""
    gradient[:, 0] = 0
    half = root @ gradient[:, :, None]
    step = (half.swapaxes(1, 2) @ root)[:, 0]
    step[:, 0] = 0
    return step, flat(half**2).sum(axis=1)


def line_search(
    tables: Tables,
    theta: FloatArray,
    step: FloatArray,
    value: FloatArray,
    precision: FloatArray,
    mean: FloatArray | float = 0.0,
) -> tuple[FloatArray, State]:
    """Shorten each step until the penalized likelihood does not fall."""

    def cost(at: FloatArray) -> FloatArray:
        return np.asarray((precision * (at - mean) ** 2).sum(axis=1) / 2)

    floor = value - cost(theta) - 1e-13 * np.abs(value)
    state = tables.at(theta + step)
    for factor in [0.5] * 3 + [0.2] * 20 + [0.0]:
        bad = ~(state.value - cost(theta + step) >= floor)
        if not bad.any():
            break
        step[bad] *= factor
        new = tables.take(bad).at((theta + step)[bad], "retry")
        state.points[bad], state.cells[bad], state.value[bad] = new.points, new.cells, new.value
    return theta + step, state


def inverse_root(matrices: FloatArray, diagonal: FloatArray) -> FloatArray:
    """W with WᵀW = (matrices + diagonal)⁻¹, in place.

    NumPy has no triangular solver, and SciPy's holds the GIL. So this factors by halves, with
    most of the work in matrix products.
    """
    own = flat(matrices)[:, :: matrices.shape[1] + 1]
    own += diagonal + 1e-11 * own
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
    size = m.shape[1]
    if size <= 16:
        m[...] = _invert_small(m)
        return
    half = size // 2
    first, below, second = m[:, :half, :half], m[:, half:, :half], m[:, half:, half:]
    _invert_halves(first)
    lower = np.matmul(below, first.swapaxes(1, 2), out=scratch(f"lower {size}", below.shape))
    second -= np.matmul(lower, lower.swapaxes(1, 2), out=scratch("product", second.shape))
    _invert_halves(second)
    product = np.matmul(lower, first, out=scratch("product", below.shape))
    np.matmul(second, np.negative(product, out=product), out=below)
    m[:, :half, half:] = 0
