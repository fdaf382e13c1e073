"""The orthogonal split into marginals and interaction."""

from collections.abc import Hashable

import xarray as xr

from xbayes.core.errors import check_choice
from xbayes.core.space import geometry
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import NUMBER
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


def decompose(array: xr.DataArray, marginals: str, surfaces: bool) -> xr.Dataset:
    """The norms of the parts of each density and, with `surfaces`, the parts themselves."""
    check_choice(marginals, ("mean", "integral"), "marginals")
    stack = parse_stack(array)
    space, reader = stack.space, stack.reader
    space.need_two("The decomposition")

    def kernel(block: Array) -> list[FloatArray]:
        clr = reader.clr(block)
        parts = geometry.split(clr, reader.axes, integral=marginals == "integral")
        norms = geometry.deviance(clr, parts, reader.axes)
        pieces = [*parts.marginals, parts.independent, parts.interaction] if surfaces else []
        return [norms[name] for name in _NUMBERS] + pieces

    layout = {
        f"marginal_{name}": (f"clr of the geometric marginal of {name}", space.select(i))
        for i, name in enumerate(space.names)
    }
    layout["independent"] = "clr of the independent part", space
    layout["interaction"] = "clr of the interaction", space
    layout = layout if surfaces else {}
    outputs = [NUMBER] * len(_NUMBERS) + [where.out for _, where in layout.values()]
    results = iter(stack.apply(kernel, outputs))
    variables: dict[Hashable, xr.Variable] = {}
    for name, (long_name, power) in _NUMBERS.items():
        variables[name] = with_description(next(results), long_name, norm_units(space, power))
    for name, (long_name, where) in layout.items():
        variables[name] = stack.tag(next(results), "clr", long_name, where)
    return stack.dataset(variables)
