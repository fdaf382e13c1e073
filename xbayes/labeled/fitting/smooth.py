"""The paper's estimator: least squares on the clr, with alpha given or chosen by GCV."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xbayes.core import limits
from xbayes.core.arrays.blocks import run_blocks, scratch
from xbayes.core.arrays.tensor import flat, outer_sum
from xbayes.core.errors import check_choice, whole_number
from xbayes.core.least_squares.gcv_search import best_stiffness, search_grid
from xbayes.core.least_squares.smoothing import Projection, Smoother, terms_at
from xbayes.core.space import knots as knot_rules
from xbayes.core.space.axis import Axes
from xbayes.core.space.reference import carry_reference, change_reference
from xbayes.core.space.values import ValueReader
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine import graphs
from xbayes.labeled.engine.apply import NUMBER, Output, apply, block_step
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.space import Space
from xbayes.labeled.stack.stack import Stack, with_description


def spline_axes(space: Space, knots: Any, degrees: Sequence[Any], rule: Callable[..., Any]) -> Axes:
    """The bases on a grid's domain, under the uniform reference. `rule` gives default knots."""
    chosen = space.per_variable(knots)
    counts = [each if np.ndim(each) == 0 else len(each) for each in chosen]
    for name, count in zip(space.names, counts, strict=True):
        if isinstance(count, int | np.integer):
            size = math.prod(float(n) if isinstance(n, Real) else 10 for n in counts)
            nbytes = 8 * size + 64.0 * count**2
            limits.check_count(
                int(count), limits.KNOTS, f"knots for {name!r}", nbytes, "Use fewer."
            )
    return tuple(
        knot_rules.spline_axis(axis, rule(axis, degree) if each is None else each, degree)
        for axis, each, degree in zip(space.axes, chosen, degrees, strict=True)
    )


def spline_space(space: Space, splines: Axes) -> Space:
    """The space of a fit: these bases, under the grid's reference."""
    return space.with_basis(
        [carry_reference(a, b) for a, b in zip(space.axes, splines, strict=True)]
    )


class _Kernels:
    """The steps of a fit on blocks. It holds matrices only, since it travels in graphs.

    The fit is made under the uniform reference, so that the reference changes the geometry
    and not the density that comes out.
    """

    def __init__(self, reader: ValueReader, smoother: Smoother, result: Axes, plain: bool) -> None:
        self.reader, self.smoother, self.result, self.plain = reader, smoother, result, plain
        self._uniform = replace(
            reader, axes=tuple(a.with_reference("uniform") for a in reader.axes)
        )
        self._custom = any(axis.reference == "custom" for axis in reader.axes)

    def logs(self, block: Array) -> tuple[FloatArray, FloatArray]:
        if not (self._custom and self.reader.kind == "clr"):
            return self._uniform.logs(block)
        logs = self.reader.logs(block)[0] + outer_sum([axis.offset for axis in self.reader.axes])
        return logs, self._uniform.observed_mean(logs)

    def parts(self, block: Array, weights: Array | None, exact: bool) -> Iterator[Projection]:
        if self.plain:
            return iter([self.smoother.project(*self.logs(block), exact)])
        return self.smoother.projections(*self.logs(block), weights, exact)

    def project(self, batch: Array, step: int) -> Projection:
        """Project a batch of samples, `step` at a time so that their cells stay in the cache."""

        def kernel(block: Array) -> list[FloatArray]:
            part = self.smoother.project(*self.logs(block), False)
            return [part.y, part.rest]

        spectrum = self.smoother.complete
        y, rest = scratch("batch", (len(batch), len(spectrum.fit))), np.empty(len(batch))
        run_blocks(kernel, [batch], (len(batch),), [y, rest], [False, False], step)
        return Projection(slice(None), spectrum, y, rest)

    def solve(self, y: FloatArray, stiffness: FloatArray) -> list[FloatArray]:
        spectrum = self.smoother.complete
        coefficients = spectrum.coefficients(y, terms_at(spectrum, stiffness[:1].tobytes()))
        return [change_reference(coefficients, self.smoother.splines, self.result)]

    def quick(self, block: Array, stiffness: FloatArray) -> list[FloatArray]:
        return self.solve(self.smoother.project(*self.logs(block), None).y, stiffness)

    def whole(
        self, block: Array, stiffness: FloatArray, weights: Array | None = None
    ) -> list[Array]:
        # Several λ for a sample are a grid to choose from.
        choose, parts = stiffness.ndim > 1, self.parts(block, weights, True)
        first, *rest = self.smoother.fit(parts, len(block), np.atleast_1d(stiffness[0]), choose)
        seen = (~np.isnan(flat(block))).sum(axis=1)
        empty = flat(block == 0).sum(axis=1) * (self.reader.kind != "clr")
        fraction = np.where(np.isnan(flat(first)[:, 0]), np.nan, empty / np.maximum(seen, 1))
        return [change_reference(first, self.smoother.splines, self.result), *rest, fraction]


def _summed_curve(parts: Iterator[Projection], grid: FloatArray) -> list[Array]:
    """The sum of the GCV curves of the samples that are not NaN, and their number."""
    total, count = np.zeros(len(grid)), 0
    for part in parts:
        y, rest = part.y, part.rest
        if (missing := np.isnan(y[:, 0])).any():
            y, rest = y[~missing], rest[~missing]
        total += terms_at(part.spectrum, grid.tobytes()).summed_curve(y, rest)
        count += len(y)
    return [np.append(total, count)]


class Fit:
    """The smoothing of one stack."""

    def __init__(self, stack: Stack, splines: Axes, penalty: Any, weights: Any = None) -> None:
        self.stack, self.space = stack, spline_space(stack.space, splines)
        orders = []
        for spline, order in zip(splines, stack.space.per_variable(penalty, 1), strict=True):
            orders.append(whole_number(order, f"The penalty of {spline.name!r}", 0))
            if order >= spline.degree:
                raise ValueError(
                    f"The penalty of {spline.name!r} is {order}, but its degree is "
                    f"{spline.degree}. Use a penalty from 0 to {spline.degree - 1}, or a higher "
                    "degree."
                )
        self.smoother = Smoother(stack.space.axes, splines, tuple(orders))
        self.weights = []
        if weights is not None:
            self.smoother.check_dense()
            given = stack.per_sample(weights, "weights", cells=True)
            sizes = {d: n for d, n in given.sizes.items() if d in stack.samples.dims}
            self.weights = [given.set_dims(sizes | stack.space.out.sizes)]
        plain = weights is None and not stack.reader.skipna
        self.kernels = _Kernels(stack.reader, self.smoother, self.space.axes, plain)
        self._projected: xr.Variable | None = None

    def summed_curve(self, grid: FloatArray, keep: bool) -> xr.Variable:
        """The first pass of a GCV search. With `keep`, it may spare the second its reading."""
        stack, kernels, spectrum = self.stack, self.kernels, self.smoother.complete
        out, size = Output({"stiffness": len(grid) + 1}, summed=True), len(spectrum.fit)
        cells, nbytes = max(spectrum.cells, size), 8 * size * stack.variable.size // spectrum.cells
        if not kernels.plain:

            def curve(block: Array, weights: Array | None = None) -> list[Array]:
                return _summed_curve(kernels.parts(block, weights, False), grid)

            return stack.apply(curve, [out], *self.weights)[0]

        lazy = stack.variable.chunks is not None
        keep, step = keep and (not lazy or nbytes <= graphs.RETAINED), block_step(cells, lazy)

        def projected_curve(batch: Array) -> list[Array]:
            part = kernels.project(batch, step)
            return _summed_curve(iter([part]), grid) + [part.y] * keep

        # A curve costs about the same for any number of samples, so it takes many blocks at once.
        outputs = [out] + [Output({"xbayes function": size})] * keep
        total, *kept = stack.apply(projected_curve, outputs, step=max(1, 2**21 // cells))
        self._projected = kept[0] if kept else None
        return total

    def solve(self, stiffness: xr.Variable, full: bool) -> list[xr.Variable]:
        """The coefficients and, with `full` or a grid of λ, alpha, edf, GCV and empty cells."""
        stack, kernels, out = self.stack, self.kernels, self.space.out
        if self._projected is not None:
            inputs = [self._projected, stiffness]
            return apply(kernels.solve, inputs, stack.samples.dims, [out], stack.labels)
        again = stiffness.chunks is not None
        if kernels.plain and not full and stiffness.ndim == 0:
            return stack.apply(kernels.quick, [out], stiffness, second_pass=again)
        return stack.apply(
            kernels.whole, [out] + [NUMBER] * 4, stiffness, *self.weights, second_pass=again
        )


def _grid(fits: Sequence[Fit], margin: float) -> FloatArray:
    # Weights move the range that matters by their own scale.
    return search_grid(
        [fit.smoother.complete for fit in fits], margin * 1e6 ** len(fits[0].weights)
    )


def _alphas(alphas: Any) -> FloatArray:
    numbers = np.atleast_1d(alphas)
    if numbers.dtype.kind not in "fiu" or not ((numbers > 0) & (numbers <= 1)).all():
        raise ValueError(
            f"alpha is {alphas!r}. Use a number in (0, 1], where smaller is smoother, or let "
            "'gcv' or 'gcv-each' choose."
        )
    return numbers.astype(float)


def solve(fits: Sequence[Fit], alpha: Any, full: bool) -> list[dict[str, xr.Variable]]:
    """Fit stacks that share a basis. With "gcv" they share alpha too."""
    smoother, shared = fits[0].smoother, None
    if not isinstance(alpha, str):
        if np.ndim(alpha):
            raise ValueError(
                "alpha has several values. Give one, or compare them with .bayes.gcv()."
            )
        for fit in fits:
            stiffness = xr.Variable((), fit.smoother.stiffness(_alphas(alpha))[0])
        shared = xr.Variable((), float(alpha))
    else:
        check_choice(alpha, ("gcv", "gcv-each"), "alpha")
        grid = _grid(fits, 1e6)
        stiffness = xr.Variable(("stiffness",), grid)
        if alpha == "gcv":

            def choose(curve: FloatArray) -> list[FloatArray]:
                best = best_stiffness(curve[:, :-1], grid)
                return [best, np.where(curve[:, -1] > 0, smoother.alpha(best), np.nan)]

            first, *others = (fit.summed_curve(grid, keep=not full) for fit in fits)
            total, labels = sum(others, first), fits[0].stack.labels
            stiffness, shared = apply(choose, [total], (), [NUMBER] * 2, labels)
    names = "coefficients", "alpha", "edf", "gcv", "empty_fraction"
    results = [dict(zip(names, fit.solve(stiffness, full), strict=False)) for fit in fits]
    return [result if shared is None else result | {"alpha": shared} for result in results]


_LONG_NAMES = {
    "alpha": "smoothing parameter α",
    "edf": "effective degrees of freedom",
    "gcv": "generalized cross-validation score",
    "empty_fraction": "share of the cells that are empty",
}


def package(
    stack: Stack, space: Space, results: dict[str, xr.Variable], full: bool
) -> xr.DataArray | xr.Dataset:
    """Put the outputs of `solve` together."""
    numbers = {
        k: with_description(results[k], text) for k, text in _LONG_NAMES.items() if k in results
    }
    stack = replace(stack, samples=stack.samples.assign({"alpha": numbers.pop("alpha")}))
    coefficients = stack.densities(results["coefficients"], "clr", space)
    if not full:
        return coefficients
    return stack.dataset({"coefficients": coefficients.variable, **numbers}, space)


def _prepare(
    array: xr.DataArray, knots: Any, degree: Any, penalty: Any, weights: Any, skipna: bool
) -> Fit:
    stack = parse_stack(array, skipna)
    stack.space.need_grid("Smoothing")
    stack.space.need_numbers("Smoothing")
    splines = spline_axes(
        stack.space, knots, stack.space.per_variable(degree, 2), knot_rules.default_knots
    )
    return Fit(stack, splines, penalty, weights)


def smooth(
    array: xr.DataArray,
    knots: Any,
    degree: Any,
    penalty: Any,
    alpha: Any,
    weights: Any,
    skipna: bool,
    full: bool,
) -> xr.DataArray | xr.Dataset:
    """Theorem 5.1's coefficients."""
    fit = _prepare(array, knots, degree, penalty, weights, skipna)
    settings = {"knots": knots, "degree": degree, "penalty": penalty, "alpha": alpha}
    stack = fit.stack.with_history(
        "smooth", **settings, weighted=weights is not None, skipna=skipna
    )
    return package(stack, fit.space, solve([fit], alpha, full)[0], full)


def gcv(
    array: xr.DataArray,
    alphas: Any,
    knots: Any,
    degree: Any,
    penalty: Any,
    weights: Any,
    skipna: bool,
) -> xr.Dataset:
    """GCV and edf for each sample and alpha."""
    fit = _prepare(array, knots, degree, penalty, weights, skipna)
    smoother, kernels, stack = fit.smoother, fit.kernels, fit.stack
    if alphas is None:
        coarse = _grid([fit], 1e3)
        grid = np.geomspace(coarse[-1], coarse[0], 3 * len(coarse) - 2)
        alphas = smoother.alpha(grid)
    else:
        alphas = _alphas(alphas).ravel()
        grid = smoother.stiffness(alphas)

    def kernel(block: Array, weights: Array | None = None) -> list[FloatArray]:
        return smoother.curves(kernels.parts(block, weights, True), len(block), grid)

    coords = {
        "alpha": with_description(xr.Variable("alpha", alphas), _LONG_NAMES["alpha"]),
        "stiffness": with_description(xr.Variable("alpha", grid), "(1 − α) / α on the unit square"),
    }
    stack = replace(stack, samples=stack.samples.assign(coords))
    curves = stack.apply(kernel, [Output({"alpha": len(grid)})] * 2, *fit.weights)
    pairs = zip(("gcv", "edf"), curves, strict=True)
    return stack.dataset(
        {name: with_description(curve, _LONG_NAMES[name]) for name, curve in pairs}
    )
