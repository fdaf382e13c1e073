"""The first stage of a regression in the Dataset that holds its result, and the way back."""

from collections.abc import Mapping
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

LOCATION, LOG_SPREAD, FITTED_RANGE = "location", "log_spread", "log_spread_range"
"""The coefficients of μ and of log σ, and the range of log σ among the fitted rows."""

RESPONSE, END = "response", "range_end"
"""Their dim over the variables, and that over the two ends of the range."""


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
    """A model's first stage. The arrays run over the variables, in the order of `space`."""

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
        names = LOCATION, LOG_SPREAD, FITTED_RANGE
        is_whole = all(name in result for name in names) and result.sizes.get(END) == 2
        if not is_whole or not set(space.names) <= set(result.indexes.get(RESPONSE, ())):
            raise ValueError(
                f"The model has lost a part of {listing(names)}, without which its beta describes "
                "standardized variables. Use the whole result, as regress_observations returned it."
            )
        arrays = [result[name].sel({RESPONSE: space.names}).drop_vars(RESPONSE) for name in names]
        own = {axis.name: axis for axis in space.axes if axis.name in description.moved}
        return cls(space, own, *arrays)
