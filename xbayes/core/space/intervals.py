"""A censored variable as one array, which travels through chunks and tasks as any column does.

Each row is a complex number: its lower end is the real part, and its upper end the imaginary one.
An exact row has equal ends, an open end is infinite, and a missing row is NaN.
"""

from collections.abc import Callable

import numpy as np

from xbayes.core.space.axis import Axis
from xbayes.core.typing import Array, FloatArray


def packed(lower: Array, upper: Array) -> Array:
    """The intervals between these ends."""
    found = np.empty(np.broadcast_shapes(np.shape(lower), np.shape(upper)), complex)
    found.real = lower
    found.imag = upper
    return found


def are_intervals(values: Array) -> bool:
    """Whether these are packed intervals, and no plain numbers."""
    return bool(values.dtype.kind == "c")


def is_censored(values: Array) -> Array:
    """Which rows are present and not exact. Of plain numbers, none is."""
    if not are_intervals(values):
        return np.zeros(values.shape, bool)
    return np.asarray(values.real < values.imag)


def mapped(values: Array, function: Callable[[FloatArray], FloatArray]) -> Array:
    """An increasing function of plain numbers, or of both ends of intervals."""
    if not are_intervals(values):
        return function(values)
    return packed(function(values.real), function(values.imag))


def standardized(values: Array, location: FloatArray | float, spread: FloatArray) -> Array:
    """(value − μ) / σ, of plain numbers or of intervals."""
    return mapped(values, lambda each: (each - location) / spread)


def stand_ins(values: Array, axis: Axis) -> FloatArray:
    """A number for each row. It lies in the domain if the interval reaches into that."""
    if not are_intervals(values):
        return np.ascontiguousarray(values, dtype=float)
    lower = values.real
    upper = values.imag
    start, end = axis.breaks[[0, -1]]
    found = np.minimum(np.maximum((start + end) / 2, lower), upper)
    # An interval that only touches the domain has no probability there.
    found = np.where((lower < upper) & (upper == start), np.nextafter(start, -np.inf), found)
    found = np.where((lower < upper) & (lower == end), np.nextafter(end, np.inf), found)
    return np.asarray(found)
