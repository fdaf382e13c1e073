"""Numbers that sum up each density: quantiles, moments, modes and contours."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from xbayes.core import limits
from xbayes.core.arrays.tensor import flat
from xbayes.core.distribution import moments as moment_kernel
from xbayes.core.distribution.marginals import quantiles
from xbayes.core.errors import FitWarning, listing, whole_number
from xbayes.core.integration.patches import Densities
from xbayes.core.regions import levels
from xbayes.core.regions.contours import outlines
from xbayes.core.regions.heights import modes
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import NUMBER, Output, apply
from xbayes.labeled.questions import hidden
from xbayes.labeled.questions.probabilities import need_line
from xbayes.labeled.stack import coordinates
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.quantities import unmasked
from xbayes.labeled.stack.space import Space
from xbayes.labeled.stack.stack import Stack, with_description

_VERTICES = 512
_MOST_VERTICES = 2**13
"""Those of a contour by default, and at most. Its mesh has about a third as many lines each way."""

_ODD_DRAWS = 0.12
"""The share of the draws that may be cut short without a warning. No domain holds the wildest."""


def quantile(array: xr.DataArray, q: object, name: Hashable | None) -> xr.DataArray:
    """Quantiles of the arithmetic marginal of one variable."""
    stack = parse_stack(array)
    space = stack.space
    if name is None and len(space.parts) > 1:
        raise ValueError(
            f"{stack.title} is a density of {listing(space.names)}. Name one, as in "
            f".bayes.quantile(q, {space.names[0]!r})."
        )
    variable = 0 if name is None else space.find(name)
    space.select(variable).need_numbers("quantile")
    part = space.parts[variable]
    need_line(part.axis, "quantiles")

    first, last = hidden.visible_range(part)

    def find(densities: Densities, shares: FloatArray) -> list[Array]:
        values, is_cut = quantiles(densities, variable, shares)
        is_hidden = ((values < first) | (values > last)) & (shares % 1 != 0)
        return [values, ~is_cut, ~is_hidden.any(axis=1)]

    low, high = part.axis.breaks[[0, -1]]
    warning = (
        f"has a quantile that is cut short: the domain of {part.axis.name!r}, {low:.4g} to "
        f"{high:.4g}, ends where its tail still holds much of that probability. Fit it with a "
        "wider domain=, unless that end is a true bound."
    )
    is_whole = Output({}, bool, warning=warning, category=FitWarning)
    outputs = [NUMBER, is_whole, hidden.flag(part, "a quantile")]
    stack, (values,) = _for_each_share(stack, find, q, "quantile", outputs)
    long_name = str(part.about.get("long_name", part.axis.name))
    return stack.array(
        part.axis.name,
        xr.Variable(values.dims, values.data, {"long_name": long_name, **part.units}),
    )


def level(array: xr.DataArray, p: object) -> xr.DataArray:
    """The density on the boundary of the smallest region that holds each p."""
    stack = parse_stack(array)
    stack, (values,) = _for_each_share(stack, _levels, p, "probability", [NUMBER])
    units = stack.space.units([-1] * len(stack.space.parts))
    return stack.array("level", with_description(values, "density on the contour", units))


def _levels(densities: Densities, p: FloatArray) -> list[Array]:
    return [levels.levels(densities, p)]


def contour(array: xr.DataArray, p: object, vertices: int | None) -> xr.Dataset:
    """The loops around the smallest region that holds each p."""
    stack = parse_stack(array)
    space = stack.space
    space.need_numbers("contour")
    space.need_at_most_two("contour")
    stack.samples.reserve("vertex")
    default = _VERTICES if len(space.parts) > 1 else 3 * (space.axes[0].size // 2 + 1)
    size = whole_number(default if vertices is None else vertices, "vertices", 2)
    limits.check_count(size, _MOST_VERTICES, "vertices", 8.0 * size**2, "Use fewer.")

    def find(densities: Densities, shares: FloatArray) -> list[Array]:
        found = outlines(densities, shares, size)
        return [*np.moveaxis(found.vertices, 2, 0), ~found.is_cut, ~found.is_crowded]

    cut = (
        "has a contour that is cut short: it runs into an end of the domain, in a tail that would "
        "go on. Fit it with a wider domain=, unless that end is a true bound."
    )
    crowded = (
        f"has a contour whose loops need more than {size} vertices, so the smallest are left out. "
        "Use more vertices=."
    )
    outputs = [Output({"vertex": size})] * len(space.parts)
    outputs += [Output({}, bool, warning=text, category=FitWarning) for text in (cut, crowded)]
    stack, found = _for_each_share(stack, find, p, "probability", outputs)
    return stack.dataset(space.as_variables(found))


def mode(array: xr.DataArray) -> xr.Dataset:
    """Where each density is highest."""
    stack = parse_stack(array)
    stack.space.need_numbers("mode")
    found = stack.ask(lambda each: list(modes(each).T), [NUMBER] * len(stack.space.parts))
    return stack.dataset(stack.space.as_variables(found))


def _check_shares(shares: Array, dim: str) -> None:
    """Those of quantiles may be 0 or 1."""
    name, span = ("q", "from 0 to 1") if dim == "quantile" else ("p", "between 0 and 1")
    remedy = f"Give a number {span}, or a sequence of them."
    if shares.dtype.kind not in "fiu" or shares.ndim > 1:
        raise ValueError(f"{name} is {shares.tolist()!r}. {remedy}")
    sound = (shares >= 0) & (shares <= 1) if name == "q" else (shares > 0) & (shares < 1)
    if not sound.all():
        raise ValueError(f"{name} {'holds' if shares.ndim else 'is'} {shares[~sound][0]}. {remedy}")


def _for_each_share(
    stack: Stack,
    find: Callable[[Densities, FloatArray], list[Array]],
    given: object,
    dim: str,
    outputs: Sequence[Output],
) -> tuple[Stack, list[xr.Variable]]:
    """The outputs that are no warnings, along a new first dim as in `xarray.DataArray.quantile`.

    A DataArray that runs along a sample dim gives each sample its own share instead.
    """
    samples = stack.samples
    new = {}
    if isinstance(given, xr.DataArray) and set(given.dims) & set(samples.dims):
        samples, given = samples.join(given, stack.variable.sizes, "The argument")
        shares = given.variable.to_base_variable()
    else:
        values = unmasked(np.asanyarray(given))
        _check_shares(values, dim)
        shares = xr.Variable([dim][: values.ndim], values.astype(float))
        new = dict(shares.sizes)
    if new or dim not in samples.dims[len(stack.samples.dims) :]:
        samples = samples.assign({dim: (shares.dims, shares.data)})
    stack = replace(stack, samples=samples)
    kept = sum(not out.warning for out in outputs)
    outputs = [replace(out, sizes=new | out.sizes) for out in outputs[:kept]] + list(outputs[kept:])

    def kernel(block: Densities, own: Array) -> list[Array]:
        _check_shares(own[~np.isnan(own)], dim)  # A sample's own may be missing.
        found = find(block, flat(own).astype(float))
        return [a.reshape(len(block), *out.shape) for a, out in zip(found, outputs, strict=True)]

    if "draw" in samples.dims and len(outputs) > kept:
        silent = [replace(out, warning="") for out in outputs]
        found = _warning_of_many_draws(stack, stack.ask(kernel, silent, shares), outputs, kept)
    else:
        found = stack.ask(kernel, outputs, shares)
    return stack, [each.transpose(*new, ...) for each in found[:kept]]


def _warning_of_many_draws(
    stack: Stack, found: Sequence[xr.Variable], outputs: Sequence[Output], kept: int
) -> list[xr.Variable]:
    """The same outputs. A flag after the `kept` ones warns only if it fails in many draws."""
    flags = [flag | (flag.mean("draw") > 1 - _ODD_DRAWS) for flag in found[kept:]]
    inputs = [*found[:kept], *flags]
    return apply(lambda *blocks: blocks, inputs, stack.samples.dims, outputs, stack.labels)


def moments(array: xr.DataArray) -> xr.Dataset:
    """The mean and standard deviation of each variable, and their covariance."""
    stack = parse_stack(array)
    stack.space.need_numbers("moments")
    described = _describe_moments(stack.space)

    parts = stack.space.parts

    def kernel(densities: Densities) -> list[Array]:
        found = moment_kernel.moments(densities)
        flags = [hidden.spares_moments(densities, i, p, found.std[i]) for i, p in enumerate(parts)]
        return [*found.mean, *found.std, *found.covariance, *flags]

    outputs = [NUMBER] * len(described) + [hidden.flag(part, "moments") for part in parts]
    pairs = zip(described.items(), stack.ask(kernel, outputs), strict=False)
    return stack.dataset({name: xr.Variable(v.dims, v.data, about) for (name, about), v in pairs})


def _describe_moments(space: Space) -> dict[str, dict[str, Any]]:
    """The attrs of each result."""
    described = {}
    for short, long in (("mean", "mean"), ("std", "standard deviation")):
        for part in space.parts:
            text = f"{long} of {part.axis.name}"
            if part.axis.periodic:
                text = f"circular {text}"
            units = part.units if short == "mean" else coordinates.of_difference(part.units)
            described[f"{short}_{part.axis.name}"] = {"long_name": text, **units}
    for pair in combinations(range(len(space.parts)), 2):
        own = space.select(*pair)
        text = f"covariance of {' and '.join(own.names)}"
        described[f"covariance{space.suffix(pair)}"] = {
            "long_name": text,
            "units": own.units([1, 1]),
        }
    return described
