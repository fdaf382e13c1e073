"""Roots of many rising functions at once, and the values of many polynomials."""

from collections.abc import Callable

import numpy as np

from xbayes.core.typing import Array, FloatArray

_MOST_STEPS = 80
"""Steps of either kind. Bisection alone reaches the last digit in fewer."""


def find_roots(
    function: Callable[[FloatArray, Array], tuple[FloatArray, FloatArray]],
    start: FloatArray,
    low: FloatArray | float,
    high: FloatArray | float,
    close: float,
) -> FloatArray:
    """Newton's method within brackets, which are halved where it fails. A NaN start stays.

    `function` gets points and their positions among the problems, and gives values and slopes.
    The last step is one at which both it and the value are below `close`, so that the error is
    about the square of that. Beside a kink, a short step alone would prove little.
    """
    roots = start.copy()
    going = np.flatnonzero(~np.isnan(start))
    low, high, before = (np.broadcast_to(each, start.shape)[going] for each in (low, high, np.inf))
    for _ in range(_MOST_STEPS):
        if not len(going):
            break
        value, slope = function(point := roots[going], going)
        low = np.where(value < 0, point, low)
        high = np.where(value > 0, point, high)
        with np.errstate(all="ignore"):
            step = np.where(value == 0, 0, -value / slope)
        point = point + step
        step = np.abs(step)
        sound = (point >= low) & (point <= high) & (step < before)
        roots[going] = np.where(sound, point, (low + high) / 2)
        is_near = sound & (np.maximum(step, np.abs(value)) < close)
        left = np.flatnonzero(~is_near & (high - low > close**2 / 10))
        going = going[left]
        low = low[left]
        high = high[left]
        before = np.where(sound, 0.7 * step, np.inf)[left]
    return roots


def horner(powers: FloatArray, points: FloatArray) -> FloatArray:
    """Polynomials at points. The first axis runs over their coefficients, from the constant."""
    values = powers[-1] * (points if len(powers) > 1 else np.ones_like(points))
    for i in range(len(powers) - 2, -1, -1):
        values += powers[i]
        if i:
            values *= points
    return np.asarray(values)


def derivative(powers: FloatArray) -> FloatArray:
    """The coefficients of those polynomials' derivatives."""
    return np.asarray(powers[1:] * np.arange(1, len(powers)).reshape(-1, *[1] * (powers.ndim - 1)))
