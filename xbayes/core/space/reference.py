"""Expressing a reference measure in the basis of an axis."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from xbayes.core.arrays.tensor import outer_sum
from xbayes.core.space.axis import Axes, Axis
from xbayes.core.space.geometry import center
from xbayes.core.typing import FloatArray

_LEAST_WEIGHT = 1e-3
"""The weight of the tails in fitting a reference, beside 1 at its mode. More costs at the mode."""


def from_function(axis: Axis, function: Callable[[FloatArray], Any]) -> Axis:
    """Give an axis the probability measure with a density proportional to `function`.

    The density is one in the variable's own units, and at an atom a probability.
    """
    unit_points, weights = _sample_points(axis)
    points = axis.from_unit(unit_points) if axis.degree else axis.nodes
    try:
        found = function(points.copy())
    except (TypeError, ValueError):  # It takes one number at a time.
        found = [function(point) for point in points.tolist()]
    values: FloatArray = np.broadcast_to(
        np.ma.filled(np.ma.asarray(found, dtype=float), np.nan), points.shape
    )
    bad = ~((values > 0) & np.isfinite(values))
    if bad.any():
        raise ValueError(
            f"The reference of {axis.name!r} is {values[bad][0]:g} at {points[bad][0]:g}. "
            "Use a function that is positive and finite on the whole domain."
        )
    stretch = axis.jacobian(unit_points) if axis.degree else axis.stretch
    return _from_logs(axis, unit_points, weights, np.log(values) - np.log(stretch))


def from_density(axis: Axis, source: Axis, logs: FloatArray) -> Axis:
    """Give an axis the probability measure whose log-density is `logs` on `source`.

    That is a density in the source's unit coordinate. The source has the atoms of the axis, and
    may have another domain and scale.
    """
    if source.same_basis(axis):
        return _custom(axis, logs)
    inner = source.interval
    bare = replace(axis, atoms=(None, None), points=None)
    nodes = source.nodes[inner]
    inside = bare.holds(nodes)
    if source.degree == 0 and axis.degree and inside.sum() >= 2:
        unit_points = np.clip(bare.unit(nodes[inside]), 0, 1)
        weights = source.widths[inner][inside] * _slope(axis, unit_points)
        places = source.unit_nodes[inner][inside]
        values = logs[inner][inside]
    else:
        unit_points, weights = _sample_points(axis)
        keep = ~axis.is_atom(unit_points)
        unit_points = unit_points[keep]
        weights = weights[keep]
        places = replace(source, atoms=(None, None)).unit(axis.from_unit(unit_points))
        values = _interpolate(source, logs, places)
    values = values + np.log(_slope(source, places) / _slope(axis, unit_points))
    return _from_logs(
        axis,
        axis.with_atom_values(unit_points, (axis.unit_nodes[0], axis.unit_nodes[-1])),
        axis.with_atom_values(weights, (1, 1)),
        axis.with_atom_values(values, (logs[0], logs[-1])),
    )


def _interpolate(source: Axis, logs: FloatArray, places: FloatArray) -> FloatArray:
    """A spline at unit points of its interval, or the broken line through a grid's values."""
    if source.degree:
        return np.asarray(source.basis(np.clip(places, 0, 1)) @ logs)
    nodes = source.unit_nodes[source.interval]
    values = logs[source.interval]
    if source.periodic:
        return np.asarray(np.interp(places, nodes, values, period=1))
    return np.asarray(
        scipy.interpolate.make_interp_spline(nodes, values, k=min(1, len(nodes) - 1))(places)
    )


def carry_reference(source: Axis, target: Axis) -> Axis:
    """Give an axis the reference of another on the same variable."""
    if source.log_reference is None:
        return target.with_reference(source.reference)
    return from_density(target, source, source.log_reference)


def change_reference(clr: FloatArray, old: Axes, new: Axes) -> FloatArray:
    """The clr of the same densities under other reference measures."""
    if all(axis.log_reference is None for axis in old + new):
        return clr
    shift = outer_sum([a.offset - b.offset for a, b in zip(old, new, strict=True)])
    return center(clr + shift, new)


def _sample_points(axis: Axis) -> tuple[FloatArray, FloatArray]:
    """Unit points and their weights."""
    return axis.quadrature(axis.degree + 4) if axis.degree else (axis.unit_nodes, axis.unit_widths)


def _slope(axis: Axis, unit_points: FloatArray) -> FloatArray:
    """The Jacobian within the interval, and off its start, where that of a root is infinite."""
    return axis.jacobian(np.clip(unit_points, 1e-12, 1))


def _from_logs(axis: Axis, points: FloatArray, weights: FloatArray, logs: FloatArray) -> Axis:
    """Fit the logarithm by least squares, most closely where the measure is large."""
    if axis.degree == 0:
        return _custom(axis, logs)
    logs = logs - logs.max()
    weights = weights * (np.exp(logs) + _LEAST_WEIGHT)
    root_weights = np.sqrt(weights / weights.sum())
    basis = root_weights[:, None] * axis.basis(points)
    singular = np.linalg.svd(basis, compute_uv=False)
    if len(singular) < axis.size or singular[-1] < 1e-6 * singular[0]:
        # Where the points leave coefficients open, take the straightest spline.
        rough = axis.roughness(min(2, axis.degree))
        basis = np.vstack([basis, 1e-3 * rough / np.linalg.norm(rough)])
    target = np.pad(root_weights * logs, (0, len(basis) - len(logs)))
    return _custom(axis, np.asarray(np.linalg.lstsq(basis, target, rcond=None)[0], dtype=float))


def _custom(axis: Axis, logs: FloatArray) -> Axis:
    return axis.with_reference("custom", logs - logs.max())
