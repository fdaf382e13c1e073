"""Where each row lies in its sample's density, and the way back."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xbayes.aliases import Seed
from xbayes.core import seeds
from xbayes.core.distribution import transforms
from xbayes.core.errors import listing
from xbayes.core.integration.patches import Densities
from xbayes.core.regions import levels
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.questions.row_kernels import RowKernel
from xbayes.labeled.questions.rows import MatchedRows
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.space import Space, as_names
from xbayes.labeled.stack.stack import with_description


def coverage(array: xr.DataArray, data: Any, by: Any) -> xr.DataArray:
    """The probability of the smallest region that holds each row."""
    stack = parse_stack(array)
    rows = MatchedRows.of(stack, data, by, "coverage")
    (values,) = rows.apply(RowKernel(levels.coverage, stack.space.axes, outputs=1))
    long_name = "probability of the smallest region that holds the row"
    return rows.dataset({"coverage": with_description(values, long_name)})["coverage"]


def rosenblatt(array: xr.DataArray, data: Any, by: Any, order: Any, seed: Seed) -> xr.Dataset:
    """Uniform variables under the same names."""
    stack = parse_stack(array)
    space, first = stack.space, _first(stack.space, order)
    rows = MatchedRows.of(stack, data, by, "rosenblatt")
    is_random = seed is not None or any(axis.atom_count for axis in space.axes)
    root = seeds.entropy(seed) if is_random else 0
    kernel = RowKernel(transforms.rosenblatt, space.axes, len(space.parts), first, root)
    given = f" given {space.names[first]}"
    return rows.dataset(
        {
            name: with_description(
                values, f"cumulative probability of {name}{given * (i != first)}"
            )
            for i, (name, values) in enumerate(zip(space.names, rows.apply(kernel), strict=True))
        }
    )


def inverse_rosenblatt(array: xr.DataArray, data: Any, by: Any, order: Any) -> xr.Dataset:
    """The variables in their own units."""
    stack = parse_stack(array)
    space = stack.space
    rows = MatchedRows.of(stack, data, by, "inverse_rosenblatt", has_units=False)
    found = rows.apply(
        RowKernel(_checked_inverse, space.axes, len(space.parts), _first(space, order))
    )
    return rows.dataset(space.as_variables(found))


def _checked_inverse(
    densities: Densities, sample: Array, shares: Sequence[FloatArray]
) -> list[FloatArray]:
    for axis, own in zip(densities.axes, shares, strict=True):
        if (beyond := np.abs(own - 0.5) > 0.5).any():
            raise ValueError(
                f"inverse_rosenblatt takes probabilities from 0 to 1, but {axis.name!r} holds "
                f"{own[beyond][0]:g}. Give it the result of rosenblatt."
            )
    return transforms.inverse_rosenblatt(densities, sample, shares)


def _first(space: Space, order: Hashable | Sequence[Hashable]) -> int:
    """The position of the variable that comes first."""
    positions = [0] if order is None else [space.find(name) for name in as_names(order)]
    if not positions or len(set(positions)) < len(positions):
        raise ValueError(f"order is {order!r}. Name each of {listing(space.names)} once.")
    return positions[0]
