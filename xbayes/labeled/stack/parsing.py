"""Reading an array as a stack of densities. Every form of input is mended here, once."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xbayes.core import limits
from xbayes.core.errors import check_choice, listing
from xbayes.core.space.scales import LINEAR
from xbayes.core.space.values import Kind, ValueReader
from xbayes.core.typing import Array
from xbayes.labeled.stack import coordinates
from xbayes.labeled.stack.cells import CF_BOUNDS, NO_REQUEST, CellRequest, Cells, read_cells
from xbayes.labeled.stack.coordinates import attrs_of, broken
from xbayes.labeled.stack.quantities import split_units
from xbayes.labeled.stack.space import Dimension, Space
from xbayes.labeled.stack.stack import SampleCoords, Stack, match

KINDS = ("counts", "density", "clr")
VALUES = "values"
"""The tag of what looks like a density and is none: derivatives, and values at points."""


def title(array: xr.DataArray) -> str:
    """The array as the subject of a sentence."""
    return "The array" if array.name is None else repr(str(array.name))


def parse_stack(array: Any, skipna: bool = False) -> Stack:
    """Validate an array's description, and put it in the form that kernels take."""
    if not isinstance(array, xr.DataArray):
        raise ValueError(f"Expected a DataArray of densities, not {type(array).__name__}.")
    coordinates.check_version(array.attrs, title(array))
    if array.attrs.get(coordinates.KIND) == VALUES:
        raise ValueError(
            f"{title(array)} holds a spline's derivative or its values at scattered points, which "
            "are no density on a grid. Use .bayes on the spline, or evaluate it on a grid."
        )
    found = density_dims(array)
    space, orders = read_space(array, found)
    kind = _kind(array, space)
    if kind == "counts":
        # An amount belongs to its whole cell, wherever the index puts the label.
        space = space.with_reference([replace(axis, points=None) for axis in space.axes])
    variable = numbers(array).isel(orders).transpose(..., *space.dims)
    centered = kind == "clr" and must_be_centered(array, found, space)
    reader = ValueReader(space.axes, kind, skipna, _is_sliced(array, found), centered)
    history = str(array.attrs.get(coordinates.HISTORY, ""))
    weighted = coordinates.is_weighted(array, found)
    return Stack(variable, space, reader, _samples(array, space), title(array), history, weighted)


def parse_pair(array: Any, other: Any, what: str) -> tuple[Stack, Stack]:
    """Two stacks. Where their variables have labels, the second follows the first one's order."""
    first = parse_stack(array)
    second = parse_stack(other)
    shared = (part for part in first.space.parts if part.dim in second.space.dims)
    if labels := {part.dim: part.labels for part in shared if part.labels is not None}:
        second = parse_stack(match(other, xr.Coordinates(labels), {}, what))
    return first, second


def numbers(array: xr.DataArray) -> xr.Variable:
    """The values alone, if they are real numbers."""
    if array.dtype.kind not in "fiub":
        raise ValueError(
            f"{title(array)} holds values of type {array.dtype}, not real numbers. Convert them "
            "with .astype(float)."
        )
    return xr.Variable(array.dims, split_units(array.data)[0])


def density_dims(array: xr.DataArray) -> dict[Hashable, str | None]:
    """The density dims, each with the stem of its supports if it has any."""
    found = coordinates.marked(array)
    for dim, stem in found.items():
        if stem is None:
            raise broken(dim, "its supports are missing, as when different axes are combined")
    for stem in coordinates.stems(array):
        if coordinates.is_basis(stem) and array.coords.variables[f"{stem}_lower"].ndim == 0:
            raise broken(stem, "one of its functions was selected")
    if not found and coordinates.NDIM in array.attrs and not {"x", "y"} <= set(array.dims):
        raise ValueError(
            f"{title(array)} has lost the dims of its density's variables, by a sum, a selection "
            "or stacking. Undo that, or name the variables with .bayes.declare(dims=...)."
        )
    if not found and {"x", "y"} <= set(array.dims):
        return dict.fromkeys("xy")
    if not found and array.ndim <= 2:
        found = dict.fromkeys(array.dims)
    if not 1 <= len(found) <= limits.VARIABLES:
        raise ValueError(
            f"It is not clear which dims of {title(array)} ({listing(array.dims)}) are the "
            "variables of the density. Name one to three, as in "
            f".bayes.declare(dims={_likely_dims(array)})."
        )
    return found


def _likely_dims(array: xr.DataArray) -> tuple[str, ...]:
    """The dims to suggest: the two with CF bounds, time aside, or else the last two."""
    bounded = [
        dim
        for dim in array.dims
        if coordinates.bounds_name(array, dim)
        and array[dim].dtype.kind in "fiu"
        and " since " not in str(attrs_of(array, dim).get("units"))
    ]
    return tuple(map(str, bounded if len(bounded) == 2 else array.dims[-2:])) or ("x", "y")


def read_space(
    array: xr.DataArray,
    found: Mapping[Hashable, str | None],
    requests: Sequence[CellRequest] | None = None,
) -> tuple[Space, dict[Hashable, Array]]:
    """The axes of the density dims, and the order of each dim that does not ascend."""
    parts = []
    orders = {}
    count = math.prod(array.sizes[dim] for dim in found)
    remedy = "Check which dims are the variables, or use fewer cells."
    limits.check_cells(count, "values in one density", remedy)
    positions = [
        attrs_of(array, f"{s}_lower").get(coordinates.POSITION, i)
        for i, s in enumerate(found.values())
    ]
    # Some of a density's variables keep their places in it.
    positions = positions if (np.diff(positions) > 0).all() else list(range(len(found)))
    for i, (dim, stem) in enumerate(found.items()):
        if array.sizes[dim] == 0:
            raise broken(dim, "nothing is left, as when different axes are combined", stem)
        if not coordinates.is_basis(stem or dim):
            cells = read_cells(array, dim, stem, requests[i] if requests else NO_REQUEST)
        elif stem:
            cells = Cells(*coordinates.spline_from(array, dim, stem))
        else:
            raise broken(dim, "its supports are missing")
        axis = cells.axis
        order = cells.order
        attrs = attrs_of(array, dim)
        if stem:
            axis = coordinates.with_reference(array, dim, stem, axis, order)
        kept = "long_name", "standard_name", *coordinates.UNITS, *coordinates.NOTES
        about = {key: attrs[key] for key in kept if key in attrs}
        if (steps := coordinates.rounding_steps(array, stem)) is not None:
            origin = coordinates.rounding_of(about)[0]
            step = float(steps.max(initial=0))
            about.pop(coordinates.ROUNDING, None)
            if step and (steps == step).all():
                about[coordinates.ROUNDING] = np.array([origin, step])
        about |= {"units": cells.units} if cells.units else {}
        if stem and about.get("long_name") == stem.removesuffix(coordinates.BASIS):
            del about["long_name"]  # It was only the dim's name, which may have changed.
        parts.append(Dimension(dim, axis, about, positions[i], cells.labels))
        if (np.diff(order) < 0).any():
            orders[dim] = order
    space = Space(tuple(parts))
    # An effect is no density, though it shares the coordinates of a Dataset with fits.
    is_effect = set(str(array.attrs.get(coordinates.REFERENCE)).split()) == {"uniform"}
    if is_effect or not space.follows_data:
        space = space.with_fixed_reference()
    _check_together(array, found, space)
    return space, orders


def _check_together(
    array: xr.DataArray, found: Mapping[Hashable, str | None], space: Space
) -> None:
    """Hold the axes against each other, and against what the array says of them."""
    parts = space.parts
    if len({axis.degree > 0 for axis in space.axes}) > 1 or len(set(space.names)) < len(parts):
        raise ValueError(
            f"{title(array)} mixes a grid with a spline basis ({listing(space.dims)}). Put both "
            "on one grid with .bayes.evaluate() before you combine them."
        )
    if space.is_spline and array.attrs.get(coordinates.NDIM, 0) > len(parts):
        raise broken(parts[0].dim, "the other basis dim was summed or dropped", found[parts[0].dim])
    own = str(array.attrs.get(coordinates.REFERENCE, "")).split()
    whole = len(own) == len(parts) and all(found.values())
    if whole and own != space.references.split():
        raise ValueError(
            f"{title(array)} was made under the references {listing(own)}, but has the coordinates "
            "of others, as when it shares a Dataset with such arrays. Give all of them the same "
            "with .bayes.declare(reference=...) before you combine them."
        )
    marks = [coordinates.marks_on(array, stem) for stem in found.values()]
    stated = array.attrs.get(coordinates.OPTIONS, "").split()
    if whole and stated != sorted(mark for each in marks for mark in each):
        raise coordinates.mixed_options(title(array))
    sectors = [
        p.dim for p, m in zip(parts, marks, strict=True) if "period" in m and not p.axis.periodic
    ]
    for part in parts:
        if sectors and part.axis.atoms[0] == 0:
            raise ValueError(
                f"{title(array)} holds a sector of {sectors[0]!r} and the atom of {part.dim!r} at "
                f"0, which has no direction. Leave it out with .isel({{{part.dim!r}: slice(1, "
                "None)}), or ask .bayes.probability() of the whole density."
            )


def _samples(array: xr.DataArray, space: Space) -> SampleCoords:
    """The sample dims, with the coordinates that do not depend on a density dim."""
    coords = array.coords.to_dataset().drop_dims(space.dims, errors="ignore")
    coords = coords.drop_vars([name for name in coords.coords if str(name).startswith(CF_BOUNDS)])
    dims = tuple(dim for dim in array.dims if dim not in space.dims)
    return SampleCoords(dims, coords.drop_encoding().coords)


def was_stored_as_integers(array: xr.DataArray) -> bool:
    """Whether its file held integers that pack no floats. A fill value turns those into floats."""
    packed = {"scale_factor", "add_offset"} & set(array.encoding)
    return np.dtype(array.encoding.get("dtype", float)).kind in "iu" and not packed


def _kind(array: xr.DataArray, space: Space) -> Kind | None:
    if space.is_spline:
        return "clr"
    kind: Kind | None = array.attrs.get(coordinates.KIND)
    if kind is not None:
        check_choice(kind, KINDS, "kind")
        return kind
    if array.dtype.kind in "iub" or was_stored_as_integers(array):
        return "counts"
    for part in space.parts:
        if not part.axis.is_even or part.axis.scale != LINEAR or part.axis.atom_count:
            raise ValueError(
                f"{title(array)} holds floats on the unequal cells of {part.dim!r}, which could be "
                "amounts per cell or per unit area. Use .bayes.declare(kind='counts') or "
                ".bayes.declare(kind='density')."
            )
    return None


def _is_sliced(array: xr.DataArray, found: Mapping[Hashable, str | None]) -> bool:
    """Whether the domain may have been cut since the values were centered."""
    if array.attrs.get(coordinates.NDIM, 0) > len(found):
        return True
    return any(size not in (None, array.sizes[dim]) for dim, size in _sizes(array, found).items())


def must_be_centered(
    array: xr.DataArray, found: Mapping[Hashable, str | None], space: Space
) -> bool:
    """Whether a clr has a custom reference, and is known to have the domain it was centered on."""
    whole = None not in _sizes(array, found).values() and not _is_sliced(array, found)
    return "custom" in space.references and (space.is_spline or whole)


def _sizes(array: xr.DataArray, found: Mapping[Hashable, str | None]) -> dict[Hashable, Any]:
    """The length that each density dim had when it was marked, where that is known."""
    return {d: attrs_of(array, f"{stem}_lower").get(coordinates.SIZE) for d, stem in found.items()}
