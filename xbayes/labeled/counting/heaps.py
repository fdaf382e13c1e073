"""Heaps of equal values, where xbayes chooses a variable's cells: atoms at an end, and codes."""

from dataclasses import replace
from typing import Any

import numpy as np

from xbayes.core.errors import warn
from xbayes.core.space import codes
from xbayes.core.space.hints import end_heaps, find_hints, find_noise
from xbayes.core.space.intervals import is_censored
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting.observations import Observations
from xbayes.labeled.counting.preview import Preview
from xbayes.labeled.counting.variable_cells import VariableCells
from xbayes.labeled.engine import dask_array as da
from xbayes.labeled.stack.quantities import unmasked


def distinct_values(values: FloatArray, bounds: FloatArray) -> tuple[FloatArray, Array]:
    """Those within two bounds, and how often each occurs. Noise around zero is zero."""
    values = np.where(np.abs(values) <= find_noise(values, 0), 0, values)
    values = values[(values >= bounds[0]) & (values <= bounds[1])]
    return np.unique(values, return_counts=True)


def leave_out_codes(data: Observations, variable: VariableCells, preview: Preview) -> bool:
    """Make a variable's codes missing, with a warning. Returns whether it had any."""
    i = variable.position
    low, high = variable.bounds
    values = preview.with_ends(i)
    # A single value is an outlier, which the choice of the domain deals with.
    within = values[(values >= low) & (values <= high)]
    found = codes.find_codes(within, variable.options.scale, least=2)
    if not len(found):
        return False
    share = np.isin(values, found).sum() / len(preview.weights)
    warn(
        f"{variable.name!r} has the value {codes.named(found)} in {100 * share:.2g}% of its rows, "
        "far from all its other values. It is taken for the code of a missing value, and those "
        "rows are left out. Set it to NaN or, if it is real, give a domain= that holds it."
    )
    array = data.arrays[i]
    if isinstance(array, da.Array):
        dtype = np.result_type(array.dtype, np.float32)
        data.arrays[i] = array.map_blocks(_without, codes=found.tolist(), dtype=dtype)
    else:
        data.arrays[i] = _without(array, found.tolist())
    return True


def _without(values: Any, codes: list[float]) -> Array:
    values = unmasked(values)
    values = values.astype(np.result_type(values.dtype, np.float32))
    return np.where(np.isin(values.real, codes) & ~is_censored(values), np.nan, values)


def adopt_atoms(data: Observations, variable: VariableCells, preview: Preview) -> bool:
    """Make atoms of the heaps at a variable's ends. Returns whether it had any."""
    i = variable.position
    bounds = variable.bounds
    distinct, counts = distinct_values(preview.with_ends(i), bounds)
    if any("period" in hint.options for hint in find_hints(distinct, counts, variable.options)):
        return False  # The calms of a wind have the direction 0.
    heaps = end_heaps(distinct, counts)
    # An atom lies at or beyond an end, and a given domain may reach farther.
    pairs = zip(heaps, bounds, strict=True)
    atoms = [heap for heap, end in pairs if heap is not None and (np.isinf(end) or end == heap)]
    if 0 in atoms and not _may_be_pole(data, preview, i):
        atoms.remove(0)
    data.options[i] = replace(data.options[i], atoms=tuple(atoms))
    return bool(atoms)


def _may_be_pole(data: Observations, preview: Preview, i: int) -> bool:
    """Beside a period, an atom at 0 has no direction. That suits calms, and not dry days."""
    periodic = [j for j, each in enumerate(data.options) if each.period]
    if not periodic:
        return True
    if len(periodic) > 1 or any(0 in each.atoms for each in data.options):
        return False
    directions = preview.columns[periodic[0]][preview.columns[i] == 0]
    counts = np.unique(directions, return_counts=True)[1]
    return bool(counts.max(initial=0) > len(directions) / 2)
