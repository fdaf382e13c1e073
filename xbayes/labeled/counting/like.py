"""`like=`: the axes of an earlier result, as the options that give them again."""

import inspect
from collections.abc import Callable
from typing import Any

import xarray as xr

from xbayes.core.errors import listing
from xbayes.core.space.axis import Axis
from xbayes.labeled.formulas.moves import own_space
from xbayes.labeled.formulas.stored import is_model, stored_description
from xbayes.labeled.stack import coordinates
from xbayes.labeled.stack.parsing import parse_stack


def with_like(given: dict[str, Any], call: Callable[..., object]) -> dict[str, Any]:
    """A call's arguments, with those that its `like` settles. It must have left those alone."""
    if given["like"] is None:
        return given
    space = parse_stack(_densities(given["like"])).space
    space.need_numbers("like=")
    standardized = None
    if is_model(given["like"]) and coordinates.DESIGN in given["like"].variables:
        description = stored_description(given["like"])
        standardized = {axis.name: axis for axis in space.axes if axis.name in description.moved}
        space = own_space(space, description)
    parts = {name: space.parts[space.find(name)] for name in given["variables"]}
    each = {name: _options(part.axis) for name, part in parts.items()}
    keys = [key for key in next(iter(each.values()), ()) if key in given]
    defaults = inspect.unwrap(call).__kwdefaults__ or {}
    if twice := [key for key in keys if not _is_default(given[key], defaults[key])]:
        raise ValueError(
            f"like= settles {listing(twice)}, which the call gives too. Leave one out."
        )
    settled = {key: {name: own[key] for name, own in each.items()} for key in keys}
    about = [part.about for part in parts.values()]
    return given | settled | {"about": about, "standardized": standardized}


def _is_default(value: Any, default: Any) -> bool:
    return type(value) is type(default) and value == default


def _densities(like: object) -> xr.DataArray:
    if isinstance(like, xr.DataArray):
        return like
    arrays = like.data_vars.values() if isinstance(like, xr.Dataset) else ()
    if not (found := [each for each in arrays if coordinates.KIND in each.attrs]):
        raise ValueError(
            f"like is a {type(like).__name__} without densities. Give an earlier result of xbayes, "
            "such as counts or a fit."
        )
    return max(found, key=lambda each: each.attrs.get(coordinates.NDIM, 0))


def _options(axis: Axis) -> dict[str, Any]:
    scale = axis.scale
    return {
        "domain": tuple(axis.breaks[[0, -1]]),
        "scale": (scale.name, scale.width) if scale.name == "asinh" else scale.name,
        "period": axis.length if axis.periodic else None,
        "atoms": [atom for atom in axis.atoms if atom is not None],
        **({"knots": axis.breaks, "degree": axis.degree} if axis.degree else {"bins": axis.breaks}),
    }
