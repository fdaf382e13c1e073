"""Rosenblatt's transform (1952) and its inverse: a marginal's distribution function, and then that
of the other variable given the first.

Points come in a row, each with the number of its sample.
"""

from collections.abc import Sequence

import numpy as np

from xbayes.core.distribution.marginals import Marginals
from xbayes.core.distribution.sections import ask_each
from xbayes.core.integration.patches import Densities
from xbayes.core.space.axis import find_pole
from xbayes.core.space.binning import Bins
from xbayes.core.typing import Array, FloatArray

_POINTS = 2**12
"""Points at a time. More spread the cost of a call, and leave the cache."""


def rosenblatt(
    densities: Densities, sample: Array, values: Sequence[FloatArray], noise: Sequence[FloatArray]
) -> list[FloatArray]:
    """Uniform variables. `noise` is uniform too, and places a point within an atom or a pole."""
    axes, units, pole = densities.axes, [], find_pole(densities.axes)
    values = [Bins(axis).snapped(own) for axis, own in zip(axes, values, strict=True)]
    for axis, own, random in zip(axes, values, noise, strict=True):
        unit = axis.unit(own)
        if axis.atom_count:
            unit = np.where(axis.is_atom(unit), unit + (random - 0.5) * axis.holds(own), unit)
        units.append(unit.clip(*axis.unit_edges[[0, -1]]))
    if pole is not None:
        units[pole[1]] = np.where(units[pole[0]] < 0, noise[pole[1]], units[pole[1]])
    found = _in_turn(densities, sample, units, is_inverse=False)
    for axis, own, unit, shares in zip(axes, values, units, found, strict=True):
        if not axis.periodic:
            beyond = ~axis.holds(own) & ~np.isnan(shares)
            shares[beyond] = unit[beyond] > 0.5
    return found


def inverse_rosenblatt(
    densities: Densities, sample: Array, shares: Sequence[FloatArray]
) -> list[FloatArray]:
    """The variables. At a pole the direction is NaN."""
    units = _in_turn(densities, sample, shares, is_inverse=True)
    if (pole := find_pole(densities.axes)) is not None:
        units[pole[1]][units[pole[0]] < 0] = np.nan
    return [axis.from_unit(unit) for axis, unit in zip(densities.axes, units, strict=True)]


def _in_turn(
    densities: Densities, sample: Array, given: Sequence[FloatArray], is_inverse: bool
) -> list[FloatArray]:
    marginals, found = Marginals.of(densities, 0), np.full((len(given), len(sample)), np.nan)
    ask = marginals.quantile if is_inverse else marginals.cdf
    for start in range(0, len(sample), _POINTS):
        some = slice(start, start + _POINTS)
        found[0, some] = ask(sample[some], given[0][some])
        if len(given) > 1:
            rows = start + np.flatnonzero(~np.isnan(found[0, some] + given[1][some]))
            sections = _sections(densities, sample[rows], (found if is_inverse else given)[0][rows])
            found[1, rows] = ask_each(sections, given[1][rows], is_inverse)
    return list(found)


def _sections(densities: Densities, sample: Array, unit: FloatArray) -> Densities:
    """The conditional densities. An empty row of cells stands for the marginal."""
    if densities.is_spline:
        return densities.sections(sample, unit)
    # A point on an edge counts to the cell above, however it is rounded.
    sections = densities.sections(sample, np.where(unit < 1 - 1e-9, unit + 1e-12, unit))
    if (empty := sections.logs.max(axis=1) == -np.inf).any():
        marginals = Densities.of_masses(densities.masses.sum(axis=1), sections.axes)
        sections.logs[empty] = marginals.logs[sample[empty]]
    return sections
