"""The first stage of a regression in the Dataset that holds its result, and the way back."""

from collections.abc import Container, Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import xarray as xr

from xbayes.core import limits
from xbayes.core.errors import listing
from xbayes.core.space.axis import Axis
from xbayes.core.space.knots import increasing
from xbayes.core.space.options import read_options
from xbayes.labeled.formulas.description import Description
from xbayes.labeled.stack.space import Dimension, Space

LOCATION = "location"
LOG_SPREAD = "log_spread"
FITTED_RANGE = "log_spread_range"
"""The coefficients of μ and of log σ, and the range of log σ among the fitted rows."""

RESPONSE = "response"
END = "range_end"
"""Their dim over the variables, and that over the two ends of the range."""

VARIABLE = "xbayes variable"
"""The first of those, on the way into a result and out of it."""


def free_name(name: str, taken: Container[Hashable]) -> str:
    """A part of a result gives way to a sample coordinate of its name, such as a "location"."""
    return f"formula_{name}" if name in taken else name


def used_name(name: str, result: xr.Dataset) -> str:
    """The name that such a part has got."""
    return f"formula_{name}" if f"formula_{name}" in result.variables else name


def described(part: Dimension) -> dict[str, Any]:
    """What a `Description` keeps of the axis that a variable is predicted on."""
    scale = part.axis.scale
    return {
        "breaks": part.axis.breaks,
        "degree": part.axis.degree,
        "scale": [scale.name, scale.width] if scale.name == "asinh" else scale.name,
        "about": dict(part.about),
    }


def own_space(stored: Space, description: Description) -> Space:
    """That of a model's predictions, from that of its beta."""
    if lost := [name for name in description.moved if name not in stored.names]:
        raise ValueError(
            f"The model's beta has lost its variable {listing(lost)}. Use the whole result, as "
            "regress_observations returned it, and rename or reduce its predictions."
        )
    parts = []
    for part in stored.parts:
        if own := description.moved.get(part.axis.name):
            part = replace(part, axis=_own_axis(part.axis, own), about=own["about"])
        parts.append(part)
    return Space(tuple(parts))


def _own_axis(z: Axis, own: Mapping[str, Any]) -> Axis:
    breaks = increasing(own.get("breaks"), f"The model's knots of {z.name!r}")
    if len(breaks) > limits.KNOTS or own.get("degree") not in range(1, limits.DEGREE + 1):
        raise ValueError(f"The model's axis of {z.name!r} is damaged. Fit again.")
    axis = read_options(z.name, own.get("scale")).axis(z.name, breaks, own["degree"])
    return axis.with_reference("uniform" if z.reference == "custom" else z.reference)


class Moves(NamedTuple):
    """A model's first stage. The arrays run over `VARIABLE`, in the order of `space`."""

    space: Space
    own: dict[str, Axis]
    location: xr.DataArray
    log_spread: xr.DataArray
    fitted_range: xr.DataArray

    @classmethod
    def of(cls, result: xr.Dataset, stored: Space, description: Description) -> Self | None:
        """None if no variable moves."""
        if not description.moved:
            return None
        space = own_space(stored, description)
        names = [used_name(name, result) for name in (LOCATION, LOG_SPREAD, FITTED_RANGE)]
        response = used_name(RESPONSE, result)
        is_whole = all(name in result.data_vars for name in names) and result.sizes.get(END) == 2
        if not is_whole or not set(space.names) <= set(result.indexes.get(response, ())):
            raise ValueError(
                f"The model has lost a part of {listing(names)}, without which its beta describes "
                "standardized variables. Use the whole result, as regress_observations returned it."
            )
        picked = (result[name].sel({response: space.names}) for name in names)
        arrays = [xr.DataArray(each.variable).rename({response: VARIABLE}) for each in picked]
        for i in range(2):
            arrays[i] = arrays[i].assign_coords(term=result["term"].values)
        own = {axis.name: axis for axis in space.axes if axis.name in description.moved}
        return cls(space, own, *arrays)
