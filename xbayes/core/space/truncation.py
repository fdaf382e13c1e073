"""A density within a box, in a basis on that box. The new basis holds it exactly."""

from dataclasses import replace

import numpy as np

from xbayes.core.space.axis import Axis
from xbayes.core.space.reference import carry_reference
from xbayes.core.typing import FloatArray

_SLIVER = 1e-9
"""A break within this share of the domain from a bound is that bound, but for rounding."""


def only_value(axis: Axis, low: float, high: float) -> float | None:
    """The one value in a closed interval: both its ends, or an atom without any of the domain."""
    if low == high:
        return low
    if max(low, axis.breaks[0]) < min(high, axis.breaks[-1]):
        return None
    return next((atom for atom in axis.atoms if atom is not None and low <= atom <= high), None)


def truncated(axis: Axis, low: float, high: float) -> Axis:
    """The part of an axis in a closed interval. A sector runs upward, past the seam too."""
    name = axis.name
    breaks = axis.breaks
    given = f"({low:g}, {high:g})"
    if axis.periodic:
        if high - low >= axis.length * (1 - 1e-12):
            return axis
        high = high if high >= low else low + (high - low) % axis.length
        breaks = np.sort(low + (breaks[:-1] - low) % axis.length)
        breaks = np.r_[low, breaks, low + axis.length]
    elif low > high:
        raise ValueError(f"The bounds of {name!r} are {given}, which descend. Give (low, high).")
    first, last = (
        atom if atom is not None and low <= atom <= high else None for atom in axis.atoms
    )
    low = max(low, breaks[0])
    high = min(high, breaks[-1])
    if not low < high and (atom := last if first is None else first) is not None:
        raise ValueError(
            f"The bounds {given} hold only the atom {atom:g} of {name!r}, and leave nothing of its "
            f"domain. For the density of the other variables there, use .bayes.conditional({name}="
            f"{atom:g}), and for its share .bayes.probability({name}=({atom:g}, {atom:g}))."
        )
    if not low < high:
        raise ValueError(
            f"The bounds {given} leave nothing of the domain of {name!r}, {axis.breaks[0]:g} to "
            f"{axis.breaks[-1]:g}. Widen them. For the other variable's density at one value, "
            f"use .bayes.conditional({name}=...)."
        )
    places = axis.scale.forward(breaks)
    ends = axis.scale.forward(np.array([low, high]))
    inner = np.minimum(places - ends[0], ends[1] - places) > _SLIVER * axis.length
    new = axis.with_breaks(np.r_[low, breaks[inner], high], axis.degree)
    return carry_reference(axis, replace(new, periodic=False, atoms=(first, last)))


def restriction(old: Axis, new: Axis) -> tuple[FloatArray, FloatArray]:
    """The matrix from coefficients on an axis to those on its part, and the factors by which a
    density in the unit coordinate changes besides."""
    inner = replace(old, atoms=(None, None)).unit(new.nodes[new.interval]).clip(0, 1)
    at_nodes = old.basis(new.with_atom_values(inner, (-0.5, 1.5)))
    factors = new.with_atom_values(np.full(len(inner), new.length / old.length), (1, 1))
    matrix = np.linalg.solve(new.basis(new.unit_nodes), at_nodes) if new.degree else at_nodes
    return np.asarray(matrix, float), factors
