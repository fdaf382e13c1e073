"""Giving the atoms of a fit their share of the data.

Least squares on logarithms conserves no mass, so on its own it would weigh an atom against an
interval whose fit, and whose filled zeros, hold some other amount than the data do.
"""

import numpy as np

from xbayes.core.arrays.tensor import contract
from xbayes.core.distribution.probabilities import Partition, cell_log_probabilities
from xbayes.core.integration.patches import Densities
from xbayes.core.space.axis import Axes, Axis, find_pole, pole_row
from xbayes.core.space.densities import at_cells, relative_masses
from xbayes.core.space.geometry import center
from xbayes.core.typing import Array, FloatArray


def match_atom_shares(
    coefficients: FloatArray, splines: Axes, cells: Axes, logs: FloatArray, empty: Array
) -> FloatArray:
    """Shift a fit by a constant on each product of atoms and intervals, to the data's mass there.

    A pole is made the same in all directions first. All is under the uniform reference.

    Parameters
    ----------
    logs
        The log-densities that were fitted, with NaN in the cells that were left out.
    empty
        The cells whose zero was filled. They count only where a whole region is empty.
    """
    coefficients = coefficients.copy()
    if pole := find_pole(splines):
        row = pole_row(coefficients, pole)
        row[...] = (row @ splines[pole[1]].shares)[..., None]
    of_cells = [_regions(axis, axis.unit_nodes) for axis in cells]
    seen = ~np.isnan(logs)
    amounts = np.nan_to_num(relative_masses(logs, cells))
    held = contract(np.where(empty, 0, amounts), of_cells)
    fitted = relative_masses(at_cells(coefficients, splines, cells), cells)
    with np.errstate(divide="ignore", invalid="ignore"):
        held = np.where(
            held > 0, held, contract(amounts, of_cells) / contract(1.0 * seen, of_cells)
        )
        # The fit says how much of a region lies in the cells that were left out.
        held *= contract(fitted, of_cells) / contract(fitted * seen, of_cells)
        shifts = np.log(held) - _log_region_masses(coefficients, splines)
    shifts[~np.isfinite(shifts)] = 0
    of_functions = [_regions(axis, axis.unit_nodes).T for axis in splines]
    return center(coefficients + contract(shifts, of_functions), splines)


def _regions(axis: Axis, unit_points: FloatArray) -> FloatArray:
    """One row for each atom and for the interval, which marks the points that lie there."""
    region = np.sign(unit_points - 0.5) * axis.is_atom(unit_points)
    return np.asarray(axis.with_atom_values(np.zeros(1), (-1, 1))[:, None] == region, dtype=float)


def _log_region_masses(coefficients: FloatArray, splines: Axes) -> FloatArray:
    partitions = []
    for axis in splines:
        regions = _regions(axis, (axis.unit_edges[:-1] + axis.unit_edges[1:]) / 2)
        partitions.append(
            Partition(axis.unit_edges[None], regions.argmax(axis=0)[None], len(regions))
        )
    blocks = Densities(coefficients, splines).blocks()
    logs = [cell_log_probabilities(each, partitions, -np.inf) for each in blocks]
    return np.concatenate(logs)
