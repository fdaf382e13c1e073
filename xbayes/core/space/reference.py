"""Expressing a reference measure in the basis of an axis."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from xbayes.core.arrays.tensor import outer_sum
from xbayes.core.space.axis import Axes, Axis, gauss
from xbayes.core.space.geometry import center
from xbayes.core.typing import FloatArray


def from_function(axis: Axis, function: Callable[[FloatArray], Any]) -> Axis:
    """Give an axis the probability measure with a density proportional to `function`."""
    points, weights = _sample_points(axis)
    try:
        found = function(points.copy())
    except (TypeError, ValueError):  # It takes one number at a time.
        found = [function(point) for point in points.tolist()]
    values = np.broadcast_to(np.asarray(found, dtype=float), points.shape)
    bad = ~((values > 0) & np.isfinite(values))
    if bad.any():
        raise ValueError(
            f"The reference of {axis.name!r} is {values[bad][0]:g} at {points[bad][0]:g}. "
            "Use a function that is positive and finite on the whole domain."
        )
    return _from_logs(axis, points, weights, np.log(values))


def from_density(axis: Axis, source: Axis, logs: FloatArray) -> Axis:
    """Give an axis the probability measure whose log-density is `logs` on `source`."""
    if source.same_basis(axis):
        return _custom(axis, logs)
    if source.degree == 0 and axis.degree:
        inside = axis.holds(source.nodes)
        points, weights = source.nodes[inside], source.widths[inside]
        if len(points) >= 2:
            return _from_logs(axis, points, weights, logs[inside])
    points, weights = _sample_points(axis)
    if source.degree:
        values = source.basis(np.clip(source.unit(points), 0, 1)) @ logs
    else:
        values = make_interp_spline(source.nodes, logs, k=min(1, source.size - 1))(points)
    return _from_logs(axis, points, weights, values)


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
    return gauss(axis.breaks, axis.degree + 4) if axis.degree else (axis.nodes, axis.widths)


def _from_logs(axis: Axis, points: FloatArray, weights: FloatArray, logs: FloatArray) -> Axis:
    """Fit the logarithm by least squares, most closely where the measure is large."""
    if axis.degree == 0:
        return _custom(axis, logs)
    logs = logs - logs.max()
    weights = weights * (np.exp(logs) + 1e-3)
    root = np.sqrt(weights / weights.sum())
    basis = root[:, None] * axis.design_matrix(points)
    singular = np.linalg.svd(basis, compute_uv=False)
    if len(singular) < axis.size or singular[-1] < 1e-6 * singular[0]:
        # Where the points leave coefficients open, take the straightest spline.
        rough = axis.roughness(min(2, axis.degree))
        basis = np.vstack([basis, 1e-3 * rough / np.linalg.norm(rough)])
    target = np.pad(root * logs, (0, len(basis) - len(logs)))
    return _custom(axis, np.asarray(np.linalg.lstsq(basis, target, rcond=None)[0], dtype=float))


def _custom(axis: Axis, logs: FloatArray) -> Axis:
    return axis.with_reference("custom", logs - logs.max())
