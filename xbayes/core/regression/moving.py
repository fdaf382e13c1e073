"""From densities of z to those of the variables: y = μ + σ z, on y's scale.

Beyond its own domain, the density of z falls as a power of the distance.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import numpy as np

from xbayes.core.arrays.tensor import flat
from xbayes.core.distribution import transforms
from xbayes.core.integration.patches import Densities
from xbayes.core.regions import levels
from xbayes.core.regression.moved_axes import spacing_at
from xbayes.core.space.axis import Axis
from xbayes.core.space.intervals import (
    are_intervals,
    is_censored,
    mapped,
    packed,
    stand_ins,
    standardized,
)
from xbayes.core.space.scales import LINEAR
from xbayes.core.typing import Array, FloatArray

_POWER = 10.0
_ONSET = 1.0
"""The power of that fall, and the distance in z that it starts from. A steeper one leaves less
probability out there, and needs closer knots."""

_BEYOND_FITTED = 0.7
"""How far log σ may leave the range of the fitted rows. A line in it would grow without bound."""

_COARSEST = 1.5
_UNNOTICED = 1.05
"""The spacing of knots, in spreads, that still holds a density, and the factor by which one may be
widened to suit them without a warning."""

_LEAST_OVERLAP = 0.2
"""An interval at the end of the domain of z, or beyond it, counts as reaching in by this."""

OwnAxes = Mapping[str, Axis]
"""By name, the axis in its own units of each variable that moves."""

Columns = Sequence[Array]


def spread_of(log_spread: FloatArray, fitted_range: FloatArray) -> FloatArray:
    """σ, held near the range of its logarithm, which runs along a last axis."""
    lowest = fitted_range[..., 0] - _BEYOND_FITTED
    highest = fitted_range[..., 1] + _BEYOND_FITTED
    return np.asarray(np.exp(np.clip(log_spread, lowest, highest)))


def _fall(distance: FloatArray) -> FloatArray:
    return np.asarray(_POWER * np.log1p(np.abs(distance) / _ONSET))


def is_lost(densities: Densities, own: OwnAxes, location: FloatArray, spread: FloatArray) -> Array:
    """Whether each density is too narrow for the knots, so that `moved` has to widen it."""
    found = np.zeros(len(densities), bool)
    for i, z_axis in enumerate(densities.axes):
        if axis := own.get(z_axis.name):
            found |= _least_spread(axis, location[:, i]) > _UNNOTICED * spread[:, i]
    return found & ~np.isnan(flat(densities.logs)[:, 0])


def _least_spread(axis: Axis, location: FloatArray) -> FloatArray:
    return spacing_at(axis, location) / _COARSEST


def moved(
    densities: Densities, own: OwnAxes, location: FloatArray, spread: FloatArray
) -> Densities:
    """Splines on the variables' own axes. `location` and `spread` are (samples, variables)."""
    logs = densities.logs
    for i, z_axis in enumerate(densities.axes):
        if (axis := own.get(z_axis.name)) is None:
            continue
        resolved = np.maximum(spread[:, i], _least_spread(axis, location[:, i]))
        z = (axis.scale.forward(axis.nodes) - location[:, i, None]) / resolved[:, None]
        inside = np.nan_to_num(z).clip(*z_axis.breaks[[0, -1]])
        lines = np.moveaxis(logs, i + 1, 1)
        values = z_axis.basis(z_axis.unit(inside)) @ lines.reshape(len(z), z_axis.size, -1)
        coefficients = np.tensordot(values, _interpolation(axis), (1, 1)).swapaxes(1, 2)
        # Taken as coefficients, values give a spline that never overshoots (Schoenberg).
        coefficients -= _fall(z - inside)[:, :, None]
        logs = np.moveaxis(coefficients.reshape(*z.shape, *lines.shape[2:]), 1, i + 1)
    return Densities(logs, tuple(own.get(axis.name, axis) for axis in densities.axes))


@lru_cache(maxsize=6)
def _interpolation(axis: Axis) -> FloatArray:
    """The matrix from a spline's values at its nodes to its coefficients."""
    matrix = np.linalg.inv(axis.basis(axis.unit_nodes))
    return np.where(np.abs(matrix) > 1e-30, matrix, 0)  # Denormal numbers would slow its products.


def _standardized(
    densities: Densities, own: OwnAxes, values: Columns, location: Columns, spread: Columns
) -> list[FloatArray]:
    """z in place of the variables that move."""
    found = list(values)
    for i, z_axis in enumerate(densities.axes):
        if axis := own.get(z_axis.name):
            on_scale = mapped(values[i], axis.scale.forward)
            found[i] = standardized(on_scale, location[i], spread[i])
    return found


def _reaching_in(z: Array, z_axis: Axis) -> tuple[Array, FloatArray]:
    """Values or intervals that are moved into the domain of z, and how far that is."""
    start, end = z_axis.breaks[[0, -1]]
    if not are_intervals(z):
        return z.clip(start, end), z - z.clip(start, end)
    margin = is_censored(z) * _LEAST_OVERLAP
    lower = np.minimum(z.real, end - margin)
    upper = np.maximum(z.imag, start + margin)
    distance = np.fmax(z.real - end + margin, start + margin - z.imag).clip(0)
    return packed(np.maximum(lower, start), np.minimum(upper, end)), distance


def log_density_at(
    densities: Densities,
    sample: Array,
    values: Columns,
    location: Columns,
    spread: Columns,
    *,
    own: OwnAxes,
) -> list[FloatArray]:
    """As `transforms.log_density_at`, with a μ and a σ for each row."""
    z = _standardized(densities, own, values, location, spread)
    further = np.zeros(len(sample))
    for i, z_axis in enumerate(densities.axes):
        if axis := own.get(z_axis.name):
            numbers = stand_ins(values[i], axis)
            with np.errstate(divide="ignore", invalid="ignore"):
                z[i], distance = _reaching_in(z[i], z_axis)
                jacobian = np.log(axis.scale.slope(numbers) / spread[i])
            change = np.where(is_censored(values[i]), 0, jacobian) - _fall(distance)
            further += np.where(axis.holds(numbers), change, -np.inf)
    return [transforms.log_density_at(densities, sample, z)[0] + further]


def rosenblatt(
    densities: Densities,
    sample: Array,
    values: Columns,
    noise: Columns,
    location: Columns,
    spread: Columns,
    *,
    own: OwnAxes,
    roundings: Mapping[str, transforms.Rounding],
    are_few: bool,
) -> list[FloatArray]:
    """As `transforms.rosenblatt`. A rounded value that moves is spread over its step first."""
    values = list(values)
    for i, z_axis in enumerate(densities.axes):
        if z_axis.name in own and (rounding := roundings.get(z_axis.name)):
            numbers = np.where(is_censored(values[i]), np.nan, values[i].real)
            within = numbers + rounding[1] * (noise[i] - 0.5)
            within = within.clip(*own[z_axis.name].breaks[[0, -1]])
            is_rounded = transforms.on_lattice(numbers, rounding) & own[z_axis.name].holds(numbers)
            if are_intervals(values[i]):
                within = packed(within, within)
            values[i] = np.where(is_rounded, within, values[i])
    z = _standardized(densities, own, values, location, spread)
    others = {name: each for name, each in roundings.items() if name not in own}
    return transforms.rosenblatt(densities, sample, z, noise, others, are_few)


def inverse_rosenblatt(
    densities: Densities,
    sample: Array,
    shares: Columns,
    location: Columns,
    spread: Columns,
    *,
    own: OwnAxes,
    values_of: Callable[..., list[FloatArray]],
) -> list[FloatArray]:
    """As `values_of`."""
    found = values_of(densities, sample, shares)
    for i, z_axis in enumerate(densities.axes):
        if axis := own.get(z_axis.name):
            ends = axis.scale.forward(axis.breaks[[0, -1]])
            on_scale = location[i] + spread[i] * found[i]
            on_scale = np.select([shares[i] == 0, shares[i] == 1], list(ends), on_scale)
            found[i] = axis.from_unit((on_scale - ends[0]) / axis.length)
    return found


def coverage(
    densities: Densities,
    sample: Array,
    values: Columns,
    location: Columns,
    spread: Columns,
    *,
    own: OwnAxes,
    are_few: bool,
) -> list[FloatArray]:
    """As `levels.coverage`. The smallest region is that in the variables' own units."""
    z = _standardized(densities, own, values, location, spread)
    if all(axis.scale == LINEAR for axis in own.values()):
        (found,) = levels.coverage(densities, sample, z, are_few)
    else:
        found = np.empty(len(sample))
        for rows in np.split(np.arange(len(sample)), np.flatnonzero(np.diff(sample)) + 1):
            first = rows[0]
            at = [each[first] for each in location], [each[first] for each in spread]
            one = _on_scales(densities[sample[first : first + 1]], own, *at)
            (found[rows],) = levels.coverage(one, 0 * rows, [v[rows] for v in values], are_few)
    for i, z_axis in enumerate(densities.axes):
        if axis := own.get(z_axis.name):
            found[~axis.holds(values[i]) & ~np.isnan(found)] = 1
    return [found]


def _on_scales(
    density: Densities, own: OwnAxes, location: Sequence[float], spread: Sequence[float]
) -> Densities:
    """One density of z, on axes of its own in the variables' units."""
    axes = list(density.axes)
    for i, z_axis in enumerate(density.axes):
        if axis := own.get(z_axis.name):
            on_scale = location[i] + spread[i] * z_axis.breaks
            if axis.scale.name == "sqrt" and on_scale[0] < 0:  # No knot can lie there.
                return moved(density, own, np.array([location]), np.array([spread]))
            axes[i] = axis.with_breaks(axis.scale.inverse(on_scale), z_axis.degree)
    return Densities(density.logs, tuple(axes))
