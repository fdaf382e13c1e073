"""Densities in the variables' own units, and their arithmetic marginals."""

import numpy as np

from xbayes.core.arrays.blocks import BLOCK
from xbayes.core.arrays.tensor import contract, flat, outer, per_sample
from xbayes.core.space.axis import Axes, Axis
from xbayes.core.space.quadrature import discretize, log_density, panel_rule
from xbayes.core.space.reference import carry_reference
from xbayes.core.typing import FloatArray


def default_grid(spline: Axis) -> Axis:
    """Equal cells on which to show a spline: 100, or four for each knot if that is more."""
    count = max(100, 4 * len(spline.breaks))
    breaks = np.linspace(spline.breaks[0], spline.breaks[-1], count + 1)
    return carry_reference(spline, Axis(spline.name, breaks))


def normalize(logs: FloatArray, cells: Axes) -> FloatArray:
    """The density on a grid that is proportional to exp(logs)."""
    values = np.exp(logs - per_sample(flat(logs).max(axis=1), logs))
    total = flat(values) @ outer([axis.widths for axis in cells]).ravel()
    return np.asarray(values / per_sample(total, values))


def density(clr: FloatArray, axes: Axes, cells: Axes) -> FloatArray:
    """The inverse of the clr transform, on `cells`: a grid's own, or any for a spline."""
    logs = log_density(clr, axes)
    if axes[0].degree:
        logs = contract(
            logs, [axis.design_matrix(c.nodes) for axis, c in zip(axes, cells, strict=True)]
        )
    return normalize(logs, cells)


def spline_marginal(clr: FloatArray, axes: Axes, keep: int, cells: Axis) -> FloatArray:
    """The arithmetic marginal of splines at the nodes of `cells`, normalized on them."""
    logs = log_density(clr, axes)
    result = np.full((len(clr), cells.size), np.nan)
    others = tuple(i + 1 for i in range(len(axes)) if i != keep)
    for part in discretize(logs, axes):
        _, weights, bases = map(list, zip(*(panel_rule(a, part.level) for a in axes), strict=True))
        weights[keep], bases[keep] = cells.widths, axes[keep].design_matrix(cells.nodes)
        values = contract(logs[part.rows], bases)
        masses = np.exp(values - per_sample(flat(values).max(axis=1), values)) * outer(weights)
        masses = masses.sum(axis=others)
        result[part.rows] = masses / masses.sum(axis=1, keepdims=True) / cells.widths
    return result


def at_points(
    splines: FloatArray, axes: Axes, points: list[FloatArray], derivatives: list[int]
) -> FloatArray:
    """Splines at points: one row of them for all samples, or one for each."""
    count = points[0].shape[1]
    result = np.empty((len(splines), count))
    step = max(16, 16 * BLOCK // max(splines.size, 1))
    for start in range(0, count, step):
        some = slice(start, start + step)
        bases = [
            a.design_matrix(x[:, some], n)
            for a, x, n in zip(axes, points, derivatives, strict=True)
        ]
        values = bases[0] @ splines.reshape(len(splines), axes[0].size, -1)
        for basis in bases[1:]:
            values = values.reshape(*values.shape[:2], basis.shape[-1], -1)
            values = (values * basis[..., None]).sum(axis=2)
        result[:, some] = values[..., 0]
    return result
