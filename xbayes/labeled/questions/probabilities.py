"""The probabilities of boxes, and the distribution function."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xbayes.core.distribution.probabilities import (
    box_probabilities,
    cdf_of_one,
    closed_intervals,
    unit_bound,
)
from xbayes.core.errors import raise_for_sample
from xbayes.core.integration.patches import Densities, block_size
from xbayes.core.space.axis import Axis
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import NUMBER, Output
from xbayes.labeled.questions.points import Points, by_position, read_points
from xbayes.labeled.stack.coordinates import rounding_of
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.space import Dimension, Space
from xbayes.labeled.stack.stack import Stack, with_description

_LARGE_STEP = 0.05
"""The probability of a step of rounding from which it matters where in it one asks."""

_MOST_STEPS = 200
"""The bounds that are checked for that. A variable with more steps has no large ones."""

_CUTS_A_STEP = Output({}, object, warning="is asked in the middle of a step:")


def need_line(axis: Axis, call: str) -> None:
    """Insist on a variable whose values have an order."""
    if axis.periodic:
        raise ValueError(
            f"{axis.name!r} is periodic, so its values have no order and it has no {call}. Use "
            f".bayes.probability({axis.name}=(start, end)) for a sector, or .bayes.moments()."
        )


def probability(array: xr.DataArray, bounds: Mapping[Hashable, object]) -> xr.DataArray:
    """The probability of closed boxes."""
    stack = parse_stack(array)
    given = by_position(stack.space, bounds, "probability")
    pairs = {i: read_pair(stack.space.axes[i], pair) for i, pair in given.items()}
    points, values = _of_boxes(stack, pairs)
    values = _checked_for_steps(stack, values, pairs)
    result = points.joined.array("probability", with_description(values, "probability"), Space(()))
    for i, part in enumerate(stack.space.parts):
        # A sequence of thresholds labels its dim.
        ends = [j for j in (2 * i, 2 * i + 1) if points.variables[j].dims == (part.axis.name,)]
        if ends and part.axis.name not in result.coords:
            result = points.label(result, part, ends[0])
    return result


def cdf(array: xr.DataArray, coords: Mapping[Hashable, object]) -> xr.DataArray:
    """The probability that each variable is at most its value."""
    stack = parse_stack(array)
    given = by_position(stack.space, coords, "cdf")
    if not given:
        raise ValueError(f"cdf needs points, as in .bayes.cdf({stack.space.names[0]}=[...]).")
    for i in given:
        need_line(stack.space.axes[i], "cdf")
    parts = [stack.space.parts[i] for i in sorted(given)]
    if len(given) > 1:
        points, values = _of_boxes(stack, {i: (None, values) for i, values in given.items()})
        points = replace(points, variables=points.variables[1::2])
    else:
        points, values = _of_one(stack, *next(iter(given.items())))
    values = _checked_for_steps(stack, values, {i: (None, v) for i, v in given.items()})
    result = points.joined.array(
        "cdf", with_description(values, "cumulative probability"), Space(())
    )
    for i, part in enumerate(parts):
        result = points.label(result, part, i)
    return result


def _checked_for_steps(
    stack: Stack, values: xr.Variable, pairs: Mapping[int, tuple[object, object]]
) -> xr.Variable:
    """The same values. They warn as they are computed if a bound cuts a large step of rounding."""
    for i, ends in pairs.items():
        part = stack.space.parts[i]
        if len(asked := _rounded_values(part, ends)):
            kernel = partial(_step_warnings, i=i, asked=asked, step=rounding_of(part.about)[1])
            (texts,) = stack.ask(kernel, [_CUTS_A_STEP])
            # The result waits for the check, so that a lazy one makes it too.
            values = values.where(texts.notnull()).transpose(*values.dims)
    return values


def _rounded_values(part: Dimension, ends: tuple[object, object]) -> FloatArray:
    """Those of some bounds in memory that the variable was rounded to."""
    origin, step = rounding_of(part.about)
    axis = part.axis
    if not step or not axis.degree or axis.periodic:
        return np.empty(0)
    given = [read_points(part, end) for end in ends if end is not None]
    values = np.unique(
        np.concatenate([[], *(each.values.ravel() for each in given if not each.chunks)])
    )
    values = values[axis.holds(values) & ~axis.is_atom(axis.unit(values))]
    steps = (values - origin) / step
    return np.asarray(values[np.abs(steps - np.rint(steps)) < 1e-6][:_MOST_STEPS])


def _step_warnings(densities: Densities, i: int, asked: FloatArray, step: float) -> list[Array]:
    axis = densities.axes[i]
    ends = np.append(np.maximum(asked - step / 2, axis.breaks[0]), asked + step / 2)
    below, above = np.split(
        cdf_of_one(densities, i, unit_bound(axis, ends[None], upper=True)), 2, axis=1
    )
    shares = np.nan_to_num(above - below)
    texts = np.full(len(densities), "", object)
    for row in np.flatnonzero(shares.max(axis=1) > _LARGE_STEP):
        value = asked[shares[row].argmax()]
        texts[row] = (
            f"{axis.name!r} is rounded to {step:g}, and the step at {value:.10g} holds "
            f"{shares[row].max():.0%}. A density spreads that over the step. For the share of "
            f"{value:.10g} or less, ask at {value + step / 2:.10g}; for that of {value:.10g} or "
            f"more, from {value - step / 2:.10g}."
        )
    return [texts]


def _of_one(stack: Stack, variable: int, given: object) -> tuple[Points, xr.Variable]:
    reader = stack.reader
    part = stack.space.parts[variable]
    points = Points.of(stack, [(part, read_points(part, np.inf if given is None else given))])

    def kernel(block: Array, values: list[FloatArray]) -> FloatArray:
        unit = unit_bound(part.axis, values[0], upper=True)
        return cdf_of_one(Densities.read(reader, block), variable, unit)

    return points, points.apply(kernel, NUMBER, block_size(reader.axes))


def read_pair(axis: Axis, pair: object) -> tuple[object, object]:
    """The two ends of an interval. None is open."""
    if pair is None:
        return None, None
    if isinstance(pair, slice) and pair.step is None:
        pair = pair.start, pair.stop
    if isinstance(pair, np.ndarray) and pair.ndim:
        pair = list(pair)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError(
            f"The bounds of {axis.name!r} are {pair!r}. Give (low, high), with None for an open "
            "end, or the same value twice for an atom."
        )
    low, high = pair
    if axis.periodic and (low is None) != (high is None):
        raise ValueError(
            f"{axis.name!r} is periodic, so it has no open end. Give both ends of a sector, which "
            "runs upward from the first and may cross the seam."
        )
    return low, high


def _of_boxes(
    stack: Stack, pairs: Mapping[int, tuple[object, object]]
) -> tuple[Points, xr.Variable]:
    reader = stack.reader
    axes = stack.space.axes
    arrays = [
        (part, read_points(part, far if bound is None else bound))
        for i, part in enumerate(stack.space.parts)
        for bound, far in zip(pairs.get(i, (None, None)), (-np.inf, np.inf), strict=True)
    ]
    points = Points.of(stack, arrays)

    def kernel(block: Array, ends: list[FloatArray]) -> FloatArray:
        sides = []
        for axis, low, high in zip(axes, ends[::2], ends[1::2], strict=True):
            low, high = np.broadcast_arrays(low, high)
            raise_for_sample(
                (low > high) & (not axis.periodic),
                f"has a lower bound of {axis.name!r} above its upper bound. Give (low, high); for "
                "a sector of a direction, give the variable a period= first.",
            )
            sides.append(closed_intervals(axis, low, high))
        return box_probabilities(Densities.read(reader, block), sides)

    cuts = [0] * len(axes)
    for i, (_, array) in enumerate(arrays):
        cuts[i // 2] += math.prod(n for dim, n in array.sizes.items() if dim in points.sizes) - 1
    return points, points.apply(kernel, NUMBER, block_size(axes, cuts))
