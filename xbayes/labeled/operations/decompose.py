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


def part_names(space: Space) -> list[str]:
    """Those of the orthogonal parts, in the order of `geometry.split`."""
    return [
        f"interaction{space.suffix(own)}" if own[1:] else f"marginal_{space.names[own[0]]}"
        for own in geometry.subsets(len(space.parts))
    ]


def decompose(array: xr.DataArray, marginals: str, surfaces: bool) -> xr.Dataset:
    """The norms of the parts of each density and, with `surfaces`, the parts themselves."""
    check_choice(marginals, ("mean", "integral"), "marginals")
    stack = parse_stack(array)
    space, reader, count = stack.space, stack.reader, len(stack.space.parts)
    space.need_several("The decomposition")
    if marginals == "integral":
        space.need_at_most_two("marginals='integral'")
    numbers, layout = dict(_NUMBERS), {}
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

    def kernel(block: Array) -> list[FloatArray]:
        clr, axes = reader.clr(block), reader.axes
        parts = list(geometry.split(clr, axes, integral=marginals == "integral").values())
        independent = sum(parts[1:count], parts[0])
        norms = [*geometry.deviance(clr, independent, axes).values()]
        norms += geometry.part_norms(parts[: len(numbers) - len(norms)], axes)
        found = {"interaction": clr - independent} if count > 2 else {}
        found |= dict(zip(names, parts, strict=True), independent=independent)
        return norms + [found[name].reshape(len(clr), *out.shape) for name, out in outputs.items()]

    results = iter(stack.apply(kernel, [NUMBER] * len(numbers) + list(outputs.values())))
    variables: dict[Hashable, xr.Variable] = {}
    for name, (long_name, power) in numbers.items():
        variables[name] = with_description(next(results), long_name, norm_units(space, power))
    for name in outputs:
        variables[name] = stack.tag(next(results), "clr", *layout[name])
    return stack.dataset(variables)
