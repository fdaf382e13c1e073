"""Numbers that sum up each density: quantiles, moments and levels."""

from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from xbayes.core.distribution import levels, quantiles
from xbayes.core.distribution import moments as moment_kernel
from xbayes.core.distribution.patches import Densities, block_size
from xbayes.core.errors import FitWarning, listing
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import NUMBER, Output
from xbayes.labeled.questions.probabilities import need_line
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.space import Space
from xbayes.labeled.stack.stack import Stack, with_description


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

    def find(densities: Densities, shares: FloatArray) -> list[Array]:
        values, is_cut = quantiles.quantiles(densities, variable, shares)
        return [values, ~is_cut]

    low, high = part.axis.breaks[[0, -1]]
    warning = (
        f"has a quantile that is cut short: the domain of {part.axis.name!r}, {low:.4g} to "
        f"{high:.4g}, ends where its tail still holds much of that probability. Fit it with a "
        "wider domain=, unless that end is a true bound."
    )
    is_whole = Output({}, bool, warning=warning, category=FitWarning)
    stack, values = _for_each_share(
        stack, find, _read_shares(q, "q", closed=True), "quantile", is_whole
    )
    long_name = str(part.about.get("long_name", part.axis.name))
    return stack.array(part.axis.name, with_description(values, long_name, part.about.get("units")))


def level(array: xr.DataArray, p: object) -> xr.DataArray:
    """The density on the boundary of the smallest region that holds each p."""
    stack = parse_stack(array)
    shares = _read_shares(p, "p", closed=False)
    stack, values = _for_each_share(
        stack, lambda each, p: [levels.levels(each, p[0])], shares, "probability"
    )
    units = stack.space.units([-1] * len(stack.space.parts))
    return stack.array("level", with_description(values, "density on the contour", units))


def _read_shares(given: object, what: str, closed: bool) -> FloatArray:
    shares = np.asarray(given)
    sound = shares.dtype.kind in "fiu" and shares.ndim <= 1
    if not sound or not ((shares * (1 - shares) > 0) | (closed & np.isin(shares, (0, 1)))).all():
        raise ValueError(
            f"{what} is {given!r}. Give a number {'from 0 to' if closed else 'between 0 and'} 1, "
            "or a sequence of them."
        )
    return shares.astype(float)


def _for_each_share(
    stack: Stack,
    find: Callable[[Densities, FloatArray], list[Array]],
    shares: FloatArray,
    dim: str,
    *flags: Output,
) -> tuple[Stack, xr.Variable]:
    """Results along a new first dim, as `xarray.DataArray.quantile` gives them."""
    reader, out = stack.reader, Output({dim: shares.size} if shares.ndim else {})
    samples = stack.samples.assign({dim: (tuple(out.sizes), shares)})

    def kernel(block: Array) -> list[FloatArray]:
        values, *others = find(
            Densities.read(reader, block), np.tile(shares.ravel(), (len(block), 1))
        )
        return [values.reshape(len(block), *out.shape), *others]

    values = stack.apply(kernel, [out, *flags], step=block_size(reader.axes))[0]
    return replace(stack, samples=samples), values.transpose(*out.sizes, ...)


def moments(array: xr.DataArray) -> xr.Dataset:
    """The mean and standard deviation of each variable, and their covariance."""
    stack = parse_stack(array)
    reader, space = stack.reader, stack.space
    space.need_numbers("moments")
    described = _describe_moments(space)

    def kernel(block: Array) -> list[FloatArray]:
        found = moment_kernel.moments(Densities.read(reader, block))
        return [*found.mean, *found.std, found.covariance][: len(described)]

    values = stack.apply(kernel, [NUMBER] * len(described), step=block_size(space.axes))
    pairs = zip(described.items(), values, strict=True)
    return stack.dataset({name: with_description(v, *about) for (name, about), v in pairs})


def _describe_moments(space: Space) -> dict[str, tuple[str, str | None]]:
    """The long name and the units of each result."""
    described = {}
    for short, long in (("mean", "mean"), ("std", "standard deviation")):
        for part in space.parts:
            text = f"{'circular ' * part.axis.periodic}{long} of {part.axis.name}"
            described[f"{short}_{part.axis.name}"] = text, part.about.get("units")
    if len(space.parts) == 2:
        described["covariance"] = f"covariance of {' and '.join(space.names)}", space.units([1, 1])
    return described
