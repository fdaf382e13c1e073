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

_FALL = 2
_RIPPLE = 0.07
"""A fit's logarithm falls by the first toward its edges, and dips below them by at most the second
as a share of its range. Stricter values leave more fits in full color, looser ones fade more
differences."""

_PARTS = ("residual", "interaction", "independent", "marginal_")
"""How the names of results start that are parts of a density."""


def is_effect(array: xr.DataArray) -> bool:
    """Whether its name or a coordinate shows a clr to be an effect, or a part of a density."""
    return bool({"term", "component"} & set(array.coords)) or str(array.name).startswith(_PARTS)


def _falls_off(mesh: Mesh) -> bool:
    """Whether most samples fall toward the edges, except those at zero or beside an atom.

    Fits do. A difference of two mostly rises toward an edge, or has a trough inside.
    """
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
    fall = logs.max(axis=1) - logs[:, open_edges.ravel()].max(axis=1, initial=-np.inf)
    falls = (fall > _FALL) & (trough <= _RIPPLE * np.ptp(logs, axis=1))
    return bool(2 * falls.sum() >= len(falls))


def data_mesh(fade: Fade, stack: Stack, mesh: Mesh, by_default: bool) -> Mesh | None:
    """The densities whose regions tell where a figure rests on data, on its own cells."""
    if fade is None:
        pale = flat(mesh.outside < 1 - DATA_REGION) @ mesh.areas.ravel() / mesh.areas.sum()
        is_fit = stack.space.axes[0].reference == "data"
        fade = by_default and pale.max() > _LEAST_PALE and (is_fit or _falls_off(mesh))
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
