"""Where a figure rests on data. Elsewhere a fit is an extrapolation, and is drawn pale."""

from dataclasses import replace
from typing import TypeAlias

import numpy as np
import xarray as xr

from xbayes.core.arrays.tensor import flat
from xbayes.core.typing import Array
from xbayes.labeled.stack import datasets
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.stack import Stack, match
from xbayes.plot import meshes
from xbayes.plot.meshes import Mesh

Fade: TypeAlias = bool | xr.DataArray | xr.Dataset | None

DATA_REGION = 0.999
"""The probability of the region in which a fit counts as resting on data."""

_LEAST_PALE = 0.1
"""By default nothing fades unless so much of the domain does. Less lets specks of a floor fade."""

_RIPPLE = 0.25
"""How far a fit may dip below its lowest edge, as a share of its range. More fades differences."""

_PARTS = ("residual", "interaction", "independent", "marginal_")
"""How the names of results start that are parts of a density."""


def is_density(array: xr.DataArray, mesh: Mesh) -> bool:
    """Whether a clr is that of a distribution, and not a part, an effect or a difference.

    Most of those have a name or a coordinate that says so. A difference shows in its values: it
    rises toward an edge, or has a trough inside. A distribution peaks at an edge only where that
    is a natural bound: zero, or an atom.
    """
    if {"term", "component"} & set(array.coords) or str(array.name).startswith(_PARTS):
        return False
    domain = (slice(None), *(cells.interval for cells in mesh.cells))
    logs = np.log(np.maximum(mesh.density.values[domain], 1e-300))
    edges, open_edges = np.zeros((2, *logs.shape[1:]), bool)
    for which, cells in enumerate(mesh.cells):
        for end in () if cells.periodic else (0, -1):
            zero = cells.scale.name != "log" and abs(cells.breaks[end]) < cells.length / 100
            np.moveaxis(edges, which, 0)[end, ...] = True
            np.moveaxis(open_edges, which, 0)[end, ...] |= not zero and cells.atoms[end] is None
    logs = flat(logs)[~np.isnan(flat(logs)).any(axis=1)]
    trough = logs[:, edges.ravel() | ~edges.any()].min(axis=1) - logs.min(axis=1)
    falls = ~open_edges.ravel()[logs.argmax(axis=1)] & (trough <= _RIPPLE * np.ptp(logs, axis=1))
    return bool(2 * falls.sum() >= len(falls))


def data_mesh(fade: Fade, stack: Stack, mesh: Mesh, by_default: bool) -> Mesh | None:
    """The densities whose regions tell where a figure rests on data, on its own cells."""
    if fade is None:
        pale = by_default and flat(~mesh.region(DATA_REGION)) @ mesh.areas.ravel()
        present = ~np.isnan(flat(mesh.masses)[:, 0])
        fade = bool(np.max(pale * present) > _LEAST_PALE * mesh.areas.sum())
    if isinstance(fade, bool | np.bool_):
        return mesh if fade else None
    if not isinstance(fade, xr.DataArray | xr.Dataset):
        raise ValueError(f"fade is {fade!r}. Give True, False, or the counts or their fit.")
    other = parse_stack(meshes.of_same_samples(datasets.only(fade), stack))
    masses = meshes.masses_on(other, mesh.variables)
    sizes = {dim: stack.variable.sizes[dim] for dim in stack.samples.dims}
    cells = {variable.name: variable.cells.size for variable in mesh.variables}
    masses = masses.mean([dim for dim in masses.dims if dim not in sizes | cells])
    values = match(masses, stack.samples.coords, sizes, "fade").variable.set_dims(sizes | cells)
    return replace(mesh, masses=meshes.loaded(stack, values))


def on_data(data: Mesh | None) -> Array:
    """Whether each cell lies in the region that rests on data."""
    return np.array(True) if data is None else data.region(DATA_REGION)
