"""Choosing and checking the spline basis for a grid."""

from typing import Any

import numpy as np

from xbayes.core import limits
from xbayes.core.errors import whole_number
from xbayes.core.space.axis import Axis
from xbayes.core.typing import FloatArray

_MOST_DEFAULT_KNOTS = 10
"""More knots follow finer detail, and cost time and noise."""

_MOST_DEFAULT_SPANS_OF_CIRCLE = 12
"""The same trade. Twelve divide the usual 24, 36 and 72 directions, and the months."""

_LEAST_SINGULAR = 1e-5
"""The least ratio of a design matrix' singular values. Less leaves the fit fewer digits."""


def increasing(values: Any, what: str) -> FloatArray:
    """Insist on at least two numbers that increase."""
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{what} are {values!r}. Give numbers that increase.") from None
    if numbers.ndim != 1 or len(numbers) < 2:
        raise ValueError(f"{what} are {values!r}. Give at least two numbers: the two ends.")
    if not (numbers[1:] > numbers[:-1]).all():
        raise ValueError(
            f"{what} do not increase: {np.array2string(numbers, threshold=12)}. "
            "Sort them, and remove repeats and NaN."
        )
    return numbers


def spline_axis(cells: Axis, knots: Any, degree: Any) -> Axis:
    """The basis with these knots on the domain of a grid, under the uniform reference."""
    name = cells.name
    start, end = cells.breaks[[0, -1]]
    degree = whole_number(degree, f"The degree of {name!r}", 1)
    if degree > limits.DEGREE:
        raise ValueError(f"The degree of {name!r} is {degree}. Use {limits.DEGREE} at most.")
    counted = np.ndim(knots) == 0
    count = whole_number(knots, f"knots for {name!r}", 2) if counted else len(knots)
    limits.check_count(count, limits.KNOTS, f"knots for {name!r}", 64.0 * count**2, "Use fewer.")
    if counted:
        return cells.with_breaks(cells.equal_breaks(count), degree)
    breaks = increasing(knots, f"The knots of {name!r}")
    if np.abs(breaks[[0, -1]] - [start, end]).max() > 1e-6 * np.diff(cells.breaks).min():
        raise ValueError(
            f"The knots of {name!r} run from {breaks[0]:.10g} to {breaks[-1]:.10g}, but its cells "
            f"span {start:.10g} to {end:.10g}. Start and end the knots there."
        )
    breaks[[0, -1]] = start, end
    return cells.with_breaks(increasing(breaks, f"The knots of {name!r}"), degree)


def follow_cells(cells: Axis, count: int) -> FloatArray:
    """Breakpoints with equally many cells between them."""
    if cells.is_even:
        return cells.equal_breaks(count)
    scale = cells.scale
    places = np.arange(len(cells.breaks))
    steps = np.linspace(0, places[-1], count)
    breaks = scale.inverse(np.interp(steps, places, scale.forward(cells.breaks)))
    breaks[[0, -1]] = cells.breaks[[0, -1]]
    return breaks


def default_knots(cells: Axis, degree: Any, limit: int = _MOST_DEFAULT_KNOTS) -> FloatArray:
    """One breakpoint for every two cells, from 2 to the limit, and no more than the cells fix.

    A circle has no functions for its ends, and gets 3 to 12 spans, or up to the limit.
    """
    most = min((len(cells.breaks) - 1) // 2, limit)
    if cells.periodic:
        most = int(np.clip(cells.size // 2, 3, max(_MOST_DEFAULT_SPANS_OF_CIRCLE, limit))) + 1
    for count in range(most, 2, -1):
        breaks = follow_cells(cells, count)
        if determines(cells, spline_axis(cells, breaks, degree)):
            return breaks
    return cells.breaks[[0, -1]]


def determines(cells: Axis, spline: Axis) -> bool:
    """Whether values on the grid fix all coefficients, with digits to spare."""
    if cells.size < spline.size:
        return False
    singular = np.linalg.svd(spline.basis(cells.unit_nodes), compute_uv=False)
    return bool(singular[-1] > _LEAST_SINGULAR * singular[0])


def too_few_cells(cells: Axis, spline: Axis) -> ValueError:
    """Build the error for an undetermined fit, with the largest `knots` that works."""
    size, functions = (axis.size - axis.atom_count for axis in (cells, spline))
    low = 1
    high = min(size + len(spline.breaks) - functions, limits.KNOTS)
    while low < high:
        # Feasibility is nearly monotone: try each of the largest counts, then bisect.
        count = high if high > size - 40 or high < 60 else (low + high + 1) // 2
        if determines(cells, spline_axis(cells, count, spline.degree)):
            low = count
        else:
            high = count - 1
    remedy = f"knots={low} or fewer" if low > 1 else "a lower degree"
    kind = {1: "linear", 2: "quadratic", 3: "cubic"}.get(spline.degree, f"degree {spline.degree}")
    where = "" if cells.size < spline.size else " between some of the knots"
    return ValueError(
        f"{cells.name!r} has {size} cells, too few{where} for {functions} {kind} basis "
        f"functions. Use {remedy}, or more bins."
    )
