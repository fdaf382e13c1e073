"""The orthogonal split into marginals and interaction."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xbayes.core.errors import check_choice
from xbayes.core.space import geometry
from xbayes.core.space.data_reference import DataGeometry
from xbayes.core.space.values import ValueReader
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import NUMBER
from xbayes.labeled.operations.transform import FEW_FILLED, has_few_filled
from xbayes.labeled.stack.coordinates import REFERENCE
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.space import Space
from xbayes.labeled.stack.stack import with_description

_NUMBERS = {
    "norm": ("Bayes norm", 1),
    "norm_independent": ("norm of the independent part", 1),
    "norm_interaction": ("norm of the interaction", 1),
    "deviance": ("simplicial deviance Δ²", 2),
    "relative_deviance": ("relative simplicial deviance R²", 0),
}


def norm_units(space: Space, power: int) -> str | None:
    """The units of a power of the norm. None for a root, which UDUNITS cannot write."""
    measured = [axis.scale.name if axis.reference == "lebesgue" else None for axis in space.axes]
    if power and "sqrt" in measured:
        return None
    units = space.units([scale == "linear" for scale in measured])
    return "1" if power == 0 or units == "1" else units if power == 2 else None


def part_names(space: Space) -> list[str]:
    """Those of the orthogonal parts, in the order of `geometry.split`."""
    return [
        f"interaction{space.suffix(own)}" if own[1:] else f"marginal_{space.names[own[0]]}"
        for own in geometry.subsets(len(space.parts))
    ]


class _Parts(NamedTuple):
    """The surfaces of the `geometry.subsets` and their norms, then the norms of their sums."""

    surfaces: list[FloatArray]
    norms: list[FloatArray]
    whole: FloatArray
    independent: FloatArray
    interaction: FloatArray


def _exact_parts(block: Array, reader: ValueReader, integral: bool) -> _Parts:
    clr = reader.clr(block)
    axes = reader.axes
    parts = list(geometry.split(clr, axes, integral=integral).values())
    independent = sum(parts[1 : len(axes)], parts[0])
    return _Parts(
        surfaces=parts,
        norms=geometry.part_norms(parts, axes) if len(axes) > 2 else [],
        whole=geometry.norm(clr, axes),
        independent=geometry.norm(independent, axes),
        interaction=geometry.norm(clr - independent, axes),
    )


def _parts_on_data(block: Array, data: DataGeometry, surfaces: bool) -> _Parts:
    split = data.split(block)
    count = len(data.axes)
    squares = list(split.squared_norms().values())
    return _Parts(
        surfaces=list(data.surfaces(split).values()) if surfaces else [],
        norms=list(np.sqrt(squares)) if count > 2 else [],
        whole=np.sqrt(sum(squares)),
        independent=np.sqrt(sum(squares[:count])),
        interaction=np.sqrt(sum(squares[count:])),
    )


def decompose(array: xr.DataArray, marginals: str, surfaces: bool) -> xr.Dataset:
    """The norms of the parts of each density and, with `surfaces`, the parts themselves."""
    check_choice(marginals, ("mean", "integral"), "marginals")
    stack = parse_stack(array)
    reader = stack.reader
    count = len(stack.space.parts)
    data = DataGeometry(reader) if stack.space.follows_data else None
    space = stack.space.with_reference(data.part_axes) if data else stack.space
    space.need_several("The decomposition")
    if marginals == "integral":
        space.need_at_most_two("marginals='integral'")
        if data:
            raise ValueError(
                "marginals='integral' needs a fixed reference. Use "
                ".bayes.declare(reference='lebesgue') first."
            )
    numbers = dict(_NUMBERS)
    layout = {}
    for name, own in zip(part_names(space), geometry.subsets(count), strict=True):
        what = "interaction" if own[1:] else "geometric marginal"
        what += f" of {' and '.join(space.select(*own).names)}"
        layout[name] = f"clr of the {what}", space.select(*own)
        numbers |= {f"norm_{name}": (f"norm of the {what}", 1)} if count > 2 else {}
    names = list(layout)
    layout.pop("interaction", None)
    layout["independent"] = "clr of the independent part", space
    layout["interaction"] = "clr of the interaction", space
    outputs = {name: where.out for name, (_, where) in layout.items() if surfaces}

    total = math.prod(axis.total for axis in space.axes)

    def kernel(block: Array) -> list[Array]:
        if data:
            parts = _parts_on_data(block, data, surfaces)
        else:
            parts = _exact_parts(block, reader, integral=marginals == "integral")
        measures = geometry.deviance(parts.whole, parts.independent, parts.interaction, total)
        found = [has_few_filled(block, reader) | bool(data), *measures.values(), *parts.norms]
        if surfaces:
            own = dict(zip(names, parts.surfaces, strict=True))
            own["independent"] = sum(parts.surfaces[1:count], parts.surfaces[0])
            own["interaction"] = sum(parts.surfaces[count + 1 :], parts.surfaces[count])
            found += [own[name].reshape(len(block), *out.shape) for name, out in outputs.items()]
        return found

    wanted = [FEW_FILLED, *[NUMBER] * len(numbers), *outputs.values()]
    results = iter(stack.apply(kernel, wanted, step=data and data.step)[1:])
    variables: dict[Hashable, xr.Variable] = {}
    for name, (long_name, power) in numbers.items():
        variables[name] = with_description(next(results), long_name, norm_units(space, power))
    variables["deviance"].attrs[REFERENCE] = stack.space.references
    for name in outputs:
        variables[name] = stack.tag(next(results), "clr", *layout[name])
    return stack.dataset(variables, space)
