"""The Bayes space as a Hilbert space: sums, multiples, inner products, mean and variance."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from xbayes.aliases import PerSample, SampleDims, Weights
from xbayes.core.arrays.tensor import contract, dot_each, per_sample
from xbayes.core.errors import listing, raise_for_sample, unknown_name_error, whole_number
from xbayes.core.space import densities, geometry
from xbayes.core.space.axis import Axes
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import NUMBER, Output, apply
from xbayes.labeled.engine.graphs import Dims
from xbayes.labeled.operations.decompose import norm_units
from xbayes.labeled.operations.pooled import COORDINATE, coordinates_of, pooled_marginals
from xbayes.labeled.operations.transform import clr_of
from xbayes.labeled.stack.parsing import parse_pair, parse_stack
from xbayes.labeled.stack.space import Dimension, Space
from xbayes.labeled.stack.stack import Stack, with_description


@cache
def _equal() -> xr.Variable:
    """The weight of every sample, where none is given."""
    return xr.Variable((), 1.0)


_OTHER = "The other density"


def _paired(f: xr.DataArray, g: Any) -> tuple[Stack, Stack, Space]:
    """Two operands, and the space that they have together under a fixed reference."""
    first, second = parse_pair(f, g, _OTHER)
    first, second = _on_finer_knots(first, second.space), _on_finer_knots(second, first.space)
    space = _common(first.space.with_fixed_reference(), second.space.with_fixed_reference())
    if clash := [d for d in first.samples.dims + second.samples.dims if d in space.dims]:
        raise ValueError(f"{clash[0]!r} is a variable in one operand only. Declare both alike.")
    # Each operand is checked on its own, so that an error names the right one.
    return first, replace(second, title=f"{_OTHER} ({second.title})"), space


def _on_finer_knots(stack: Stack, other: Space) -> Stack:
    """The same splines on another's knots, where those include their own, as a part's do."""
    theirs = dict(zip(other.dims, other.axes, strict=True))
    axes = []
    matrices = []
    for part in stack.space.parts:
        fine = theirs.get(part.dim, part.axis)
        matrix = densities.refinement(part.axis, fine)
        axes.append(part.axis if matrix is None else fine.with_reference(part.axis.reference))
        matrices.append(np.ones(1) if matrix is None else matrix)
    if all(each.ndim == 1 for each in matrices):
        return stack
    reader = stack.reader
    space = stack.space.with_reference(axes)
    (values,) = stack.apply(lambda block: [contract(reader.clr(block), matrices)], [space.out])
    return replace(stack, variable=values, space=space, reader=replace(reader, axes=space.axes))


def _joined(first: Stack, second: Stack, values: xr.Variable) -> tuple[Stack, xr.Variable]:
    """The samples of both, and some values of the second in the order of the first's labels."""
    other = xr.DataArray(values, second.samples.coords)
    samples, other = first.samples.join(other, first.variable.sizes, _OTHER)
    dims = tuple(dim for dim in samples.dims if dim in first.samples.dims + second.samples.dims)
    return replace(first, samples=replace(samples, dims=dims)), other.variable


def _pairwise(
    first: Stack, second: Stack, space: Space, operation: Callable[..., FloatArray], out: Output
) -> tuple[Stack, xr.Variable]:
    """Call a function on blocks of two clr and their axes.

    The stack describes the result. A density of one variable is constant along the others.
    """
    stack, other = _joined(first, second, clr_of(second))
    shape = space.out.shape
    axes = space.axes
    inputs = [
        each.set_dims(dict.fromkeys(space.dims, 1) | dict(each.sizes)).transpose(..., *space.dims)
        for each in (clr_of(first), other)
    ]

    def kernel(*blocks: FloatArray) -> list[FloatArray]:
        return [operation(*(np.broadcast_to(each, (len(each), *shape)) for each in blocks), axes)]

    values = apply(kernel, inputs, stack.samples.dims, [out], stack.labels)[0]
    return replace(stack, space=space), values


def _measured(
    f: xr.DataArray, g: Any, measure: Callable[[FloatArray, FloatArray], FloatArray]
) -> tuple[Stack, xr.Variable]:
    """A number for each pair, from coordinates in which the inner product is the dot product."""
    first, second, space = _paired(f, g)
    if not (first.space.follows_data or second.space.follows_data):

        def of_clr(a: FloatArray, b: FloatArray, axes: Axes) -> FloatArray:
            return measure(geometry.whiten(a, axes), geometry.whiten(b, axes))

        return _pairwise(first, second, space, of_clr, NUMBER)
    if set(first.space.dims) != set(second.space.dims):
        raise ValueError(
            f"Under the reference 'data', {listing(first.space.names)} cannot be measured against "
            f"{listing(second.space.names)}. Take a marginal first."
        )
    second = second.in_order_of(first.space)
    pooled = pooled_marginals([first, second])
    stack, other = _joined(first, second, coordinates_of(second, pooled))
    inputs = [coordinates_of(first, pooled), other]
    (values,) = apply(
        lambda a, b: [measure(a, b)], inputs, stack.samples.dims, [NUMBER], stack.labels
    )
    return stack, values


def _common(f: Space, g: Space) -> Space:
    if f.is_spline != g.is_spline:
        raise ValueError(
            "One operand is a grid and the other a spline. Put them on one grid with "
            ".bayes.evaluate(), or smooth both with the same knots."
        )
    parts = {part.dim: part for part in g.parts}
    for part in f.parts:
        if part.dim in parts:
            _check_same(part, parts[part.dim])
    more = tuple(part for part in g.parts if part.dim not in f.dims)
    # Three variables are those of one density, or else a pair and another.
    is_joint = any(p.position == 2 for p in f.parts + more) or len(more) == len(g.parts)
    if len(f.parts) + len(more) > 2 + is_joint:
        raise ValueError(
            f"The operands are densities of different variables: {listing(f.names)} and "
            f"{listing(g.names)}. Rename the dims of one."
        )
    if not more:
        return f
    union = g.parts if len(g.parts) == len(f.parts + more) else f.parts + more
    if len(union) == 2 or len({part.position for part in union}) == len(union):
        union = tuple(sorted(union, key=lambda part: part.position))
    return Space(tuple(replace(part, position=i) for i, part in enumerate(union)))


def _check_same(f: Dimension, g: Dimension) -> None:
    a = f.axis
    b = g.axis
    for option, field in {"scale": "scale", "period": "periodic", "atoms": "atoms"}.items():
        if getattr(a, field) != getattr(b, field):
            raise ValueError(
                f"The operands differ in the {option} of {a.name!r}. Count or declare both with "
                f"the same {option}=."
            )
    if not a.same_basis(b) or (f.labels is None) != (g.labels is None):
        what = "bases"
        remedy = "They differ: fit both with the same knots and degree, as like= does"
        if a.degree == 0:
            what = "grids"
            remedy = "Bin both with the same bins and domain, as like= does"
        spans = [f"{x.size} from {x.breaks[0]:g} to {x.breaks[-1]:g}" for x in (a, b)]
        raise ValueError(
            f"The operands have different {what} for {a.name!r} ({' and '.join(spans)}). {remedy}."
        )
    if not a.same_reference(b):
        # Here "uniform" also stands for "data", so the message names the other one.
        declared = b.reference if a.reference == "uniform" else a.reference
        raise ValueError(
            f"The operands have different reference measures for {a.name!r} (one is "
            f"{declared!r}). Give both the same with .bayes.declare(reference=...)."
        )
    f.need_units_of(g)


def _like_input(stack: Stack, clr: xr.Variable) -> xr.DataArray:
    """clr in, clr out; otherwise a density."""
    if stack.reader.kind == "clr":
        return stack.densities(clr, "clr")
    axes = stack.space.axes

    def kernel(block: FloatArray) -> list[FloatArray]:
        return [densities.density(block, axes, axes)]

    values = apply(kernel, [clr], stack.samples.dims, [stack.space.out], stack.labels)[0]
    return stack.densities(values, "density")


def _in_history(argument: object) -> object:
    """An argument itself if it is a number or a name. An array would be long, and may be lazy."""
    return argument if argument is None or np.isscalar(argument) else "array"


def combine(f: xr.DataArray, g: Any, sign: int) -> xr.DataArray:
    """f ⊕ g, or f ⊖ g."""
    first, second, space = _paired(f, g)
    # A fit stays one when an effect is added. The difference of two fits is an effect.
    if first.space.follows_data + sign * second.space.follows_data > 0:
        space = space.with_data_reference()
    stack, clr = _pairwise(first, second, space, lambda a, b, _: a + sign * b, space.out)
    return _like_input(stack.with_history("subtract") if sign < 0 else stack, clr)


def power(array: xr.DataArray, exponent: PerSample) -> xr.DataArray:
    """a ⊙ f."""
    stack = parse_stack(array).with_history("power", a=_in_history(exponent))
    reader = stack.reader
    if isinstance(exponent, xr.DataArray) and not set(exponent.dims) & set(stack.space.dims):
        samples, exponent = stack.samples.join(exponent, stack.variable.sizes, "The exponent")
        stack = replace(stack, samples=samples)

    def kernel(block: Array, factor: FloatArray) -> list[FloatArray]:
        raise_for_sample(np.isinf(factor), "has an infinite exponent. Use a finite number.")
        return [reader.clr(block) * per_sample(factor, block)]

    factors = stack.per_sample(exponent, "The exponent")
    return _like_input(stack, stack.apply(kernel, [stack.space.out], factors)[0])


def _number(stack: Stack, name: str, values: xr.Variable, text: str, degree: int) -> xr.DataArray:
    return stack.array(name, with_description(values, text, norm_units(stack.space, degree)))


def inner(f: xr.DataArray, g: Any) -> xr.DataArray:
    """The Bayes inner product."""
    first, second, _ = _paired(f, g)
    if first.space.follows_data != second.space.follows_data:
        raise ValueError(
            "One operand has the reference 'data', and the other a fixed one. Give both the same "
            "with .bayes.declare(reference=...): 'data' for densities, or 'uniform' for effects."
        )
    stack, values = _measured(f, g, dot_each)
    return _number(stack, "inner", values, "Bayes inner product", 2)


def distance(f: xr.DataArray, g: Any) -> xr.DataArray:
    """The norm of f ⊖ g."""
    stack, values = _measured(f, g, lambda a, b: np.linalg.norm(a - b, axis=1))
    return _number(stack, "distance", values, "Bayes distance", 1)


def norm(array: xr.DataArray) -> xr.DataArray:
    """The Bayes norm."""
    stack = parse_stack(array)
    if stack.space.follows_data:
        values = (coordinates(stack) ** 2).sum(COORDINATE, skipna=False) ** 0.5
    else:
        reader = stack.reader
        (values,) = stack.apply(
            lambda each: [geometry.norm(reader.clr(each), reader.axes)], [NUMBER]
        )
    return _number(stack, "norm", values, "Bayes norm", 1)


def coordinates(stack: Stack) -> xr.Variable:
    """Those in which the inner product is the dot product, along a last dim."""
    if stack.space.follows_data:
        return coordinates_of(stack, pooled_marginals([stack]))
    reader = stack.reader
    out = Output({COORDINATE: math.prod(stack.space.out.shape)})
    return stack.apply(lambda block: [geometry.whiten(reader.clr(block), reader.axes)], [out])[0]


def sample_weights(stack: Stack, weights: Weights) -> xr.Variable:
    """Weights over some of the sample dims, from numbers or from a coordinate's name."""
    if weights is None:
        return _equal()
    if isinstance(weights, str):
        if weights not in stack.samples.coords:
            raise unknown_name_error(weights, stack.samples.coords, "sample coordinate")
        weights = stack.samples.coords[weights]

    def check(block: FloatArray) -> list[FloatArray]:
        raise_for_sample(
            ~(np.isfinite(block) & (block >= 0)),
            "has a weight that is negative, infinite or NaN. Use 0 to leave a sample out.",
        )
        return [block]

    values = stack.per_sample(weights, "weights")
    return apply(check, [values], values.dims, [NUMBER], stack.labels)[0]


def divisor(weight: xr.Variable, squares: xr.Variable, ddof: int) -> xr.Variable:
    """Σw − ddof Σw² / Σw, which is n − ddof for weights of one. NaN where nothing is left."""
    left: xr.Variable = weight - ddof * squares / weight.where(weight > 0)
    left = left.where(left > 1e-12 * weight)
    return left


def _average(values: xr.Variable, dims: Dims, weights: xr.Variable, ddof: int = 0) -> xr.Variable:
    """A weighted mean that skips NaN."""
    present = values.notnull()
    if weights is not _equal():
        values = values * weights
        present = present * weights
    weight = present.sum(dims)
    squares = (present**2).sum(dims) if ddof else weight
    mean: xr.Variable = values.sum(dims, skipna=True) / divisor(weight, squares, ddof)
    return mean


def mean(array: xr.DataArray, *, dim: SampleDims, weights: Weights) -> xr.DataArray:
    """The Bayes mean."""
    stack = parse_stack(array)
    dims = stack.samples.pick(dim)
    center = _average(clr_of(stack), dims, sample_weights(stack, weights))
    stack = stack.with_history("mean", dim=dims, weights=_in_history(weights))
    return _like_input(replace(stack, samples=stack.samples.without(dims)), center)


def var(array: xr.DataArray, *, dim: SampleDims, ddof: int, weights: Weights) -> xr.DataArray:
    """The mean squared distance from the Bayes mean."""
    stack = parse_stack(array)
    reader = stack.reader
    dims = stack.samples.pick(dim)
    each = sample_weights(stack, weights)

    def kernel(block: Array, center: FloatArray) -> list[FloatArray]:
        return [geometry.norm(reader.clr(block) - center, reader.axes) ** 2]

    if stack.space.follows_data:
        values = coordinates(stack)
        squares = ((values - _average(values, dims, each)) ** 2).sum(COORDINATE, skipna=False)
    else:
        center = _average(clr_of(stack), dims, each)
        squares = stack.apply(kernel, [NUMBER], center, second_pass=True)[0]
    stack = replace(stack, samples=stack.samples.without(dims))
    values = _average(squares, dims, each, whole_number(ddof, "ddof", 0))
    return _number(stack, "var", values.transpose(*stack.samples.dims), "Bayes variance", 2)
