"""The paper's estimator: least squares on the clr, with alpha given or chosen by GCV."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xbayes.aliases import Alpha, Knots, PerSample, PerVariable
from xbayes.core.errors import FitWarning, check_choice, whole_number
from xbayes.core.least_squares.gcv_search import best_stiffness, search_grid
from xbayes.core.least_squares.smoothing import Curves, Smoother
from xbayes.core.seeds import spread_picks
from xbayes.core.space import knots as knot_rules
from xbayes.core.space.axis import Axes
from xbayes.core.space.reference import carry_reference
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine import graphs
from xbayes.labeled.engine.apply import NUMBER, Output, apply, block_step
from xbayes.labeled.fitting.smooth_kernels import Kernels, Results, summed_curves
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.space import Space
from xbayes.labeled.stack.stack import Stack, with_description

_SEARCH_MARGIN = 1e6
_SHOWN_MARGIN = 1e3
"""How nearly the fit has stopped changing at the ends of GCV's range, and of its shown curve."""

_WEIGHT_RANGE = 1e6
"""How far from 1 the weights may lie, since they move that range. More costs grid points."""

_BATCH = 2**21
"""Values in a batch of the first pass. A curve costs about the same for any number of samples."""

_CANDIDATES = "xbayes stiffness"
"""The dim of the values of λ that GCV chooses from."""

_CHECKED = 12
"""The samples of a stack whose fits are held against their data. More cost time."""

_KEEPS_ITS_DATA = Output(
    {},
    object,
    warning="is missed by its least-squares spline:",
    category=FitWarning,
)

_LONG_NAMES = {
    "alpha": "smoothing parameter α",
    "stiffness": "(1 − α) / α on the unit square",
    "edf": "effective degrees of freedom",
    "gcv": "generalized cross-validation score",
    "empty_fraction": "share of the cells that are empty",
}


@dataclass(frozen=True)
class SmoothingOptions:
    """The options of ``smooth``, which its docstring describes, with their defaults."""

    knots: Knots = None
    degree: PerVariable[int] = 2
    penalty: PerVariable[int] = 1
    alpha: Alpha = "gcv"
    weights: PerSample | None = None
    skipna: bool = False
    stiffness: PerSample | None = None

    def splines(self, space: Space) -> Axes:
        """The bases for a grid."""
        degrees = space.per_variable(self.degree, DEFAULTS.degree)
        return spline_axes(space, self.knots, degrees, knot_rules.default_knots)

    @property
    def record(self) -> dict[str, Any]:
        """The settings for a history."""
        amount = {"alpha": self.alpha} if self.stiffness is None else {"stiffness": self.stiffness}
        return {"knots": self.knots, "degree": self.degree, "penalty": self.penalty, **amount}


DEFAULTS = SmoothingOptions()


def spline_axes(space: Space, knots: Any, degrees: Sequence[Any], rule: Callable[..., Any]) -> Axes:
    """The bases on a grid's domain, under the uniform reference. `rule` gives default knots."""
    chosen = space.numbers_per_variable(knots, "knots")
    return tuple(
        knot_rules.spline_axis(axis, rule(axis, degree) if each is None else each, degree)
        for axis, each, degree in zip(space.axes, chosen, degrees, strict=True)
    )


def spline_space(space: Space, splines: Axes) -> Space:
    """The space of a fit: these bases, under the grid's reference."""
    return space.with_basis(
        [carry_reference(a, b) for a, b in zip(space.axes, splines, strict=True)]
    )


class Fit:
    """The smoothing of one stack. If it `checks`, some fits are held against their data."""

    def __init__(
        self, stack: Stack, splines: Axes, options: SmoothingOptions, checks: bool = True
    ) -> None:
        self.stack = stack
        self.space = spline_space(stack.space, splines)
        count = stack.variable.size // math.prod(stack.space.out.shape)
        self._picks = spread_picks(count, _CHECKED if checks else 0)
        orders = []
        weights = options.weights
        penalties = stack.space.per_variable(options.penalty, DEFAULTS.penalty)
        for spline, order in zip(splines, penalties, strict=True):
            orders.append(whole_number(order, f"The penalty of {spline.name!r}", 0))
            if order >= spline.degree:
                raise ValueError(
                    f"The penalty of {spline.name!r} is {order}, but its degree is "
                    f"{spline.degree}. Use a penalty from 0 to {spline.degree - 1}, or a higher "
                    "degree."
                )
        self.smoother = Smoother(stack.space.axes, splines, tuple(orders))
        self.weights = []
        # Whether lazy floats have missing cells shows only when it is too late to say so at once.
        unknown = stack.variable.chunks is not None and stack.variable.dtype.kind == "f"
        if weights is not None or (unknown and stack.reader.skipna):
            self.smoother.check_dense()
        if weights is not None:
            given = stack.per_sample(weights, "weights", cells=True)
            sizes = {d: n for d, n in given.sizes.items() if d in stack.samples.dims}
            self.weights = [given.set_dims(sizes | stack.space.out.sizes)]
        plain = weights is None and not stack.reader.skipna
        self.kernels = Kernels(stack.reader, self.smoother, self.space.axes, plain)
        self._projected: xr.Variable | None = None

    def summed_curve(self, grid: FloatArray, keep: bool) -> xr.Variable:
        """The first pass of a GCV search. With `keep`, it may spare the second its reading."""
        stack = self.stack
        kernels = self.kernels
        spectrum = self.smoother.complete
        out = Output({_CANDIDATES: len(grid) + 1}, summed=True)
        size = len(spectrum.fit)
        cells = max(spectrum.cells, size)
        nbytes = 8 * size * stack.variable.size // spectrum.cells
        if not kernels.plain:

            def curve(block: Array, weights: Array | None = None) -> list[Array]:
                return summed_curves(kernels.parts(block, weights, False), grid)

            return stack.apply(curve, [out], *self.weights)[0]

        lazy = stack.variable.chunks is not None
        keep = keep and not kernels.has_atoms and (not lazy or nbytes <= graphs.RETAINED)
        step = block_step(cells, lazy)

        def projected_curve(batch: Array) -> list[Array]:
            part = kernels.project(batch, step)
            curves = summed_curves(iter([part]), grid)
            return [*curves, part.y] if keep else curves

        outputs = [out] + [Output({"xbayes function": size})] * keep
        total, *kept = stack.apply(projected_curve, outputs, step=max(1, _BATCH // cells))
        self._projected = kept[0] if kept else None
        return total

    def solve(self, stiffness: xr.Variable, full: bool) -> dict[str, xr.Variable]:
        """The coefficients and, with `full` or more than one λ, the numbers of each sample."""
        stack = self.stack
        kernels = self.kernels
        out = self.space.out
        lazy = stiffness.chunks is not None
        if self._projected is not None:
            return {"coefficients": self._solve_projected(self._projected, stiffness)}
        outputs = [out]
        inputs = [stiffness]
        if not kernels.plain or full or kernels.has_atoms or stiffness.ndim:
            outputs += [NUMBER] * len(_LONG_NAMES)
            inputs += self.weights
        is_whole = len(outputs) > 1
        picks = self._picks

        def checked(block: Array, stiffness: FloatArray, *rest: Array) -> list[Array]:
            *weights, places = rest
            found = (
                kernels.whole(block, stiffness, *weights)
                if is_whole
                else kernels.quick(block, stiffness)
            )
            texts = np.full(len(block), "", object)
            if len(rows := np.flatnonzero(np.isin(places, picks))):
                texts[rows] = kernels.misses(
                    block[rows], found[0][rows], *(w[rows] for w in weights)
                )
            return [*found, texts]

        *results, _ = stack.apply(
            checked,
            [*outputs, _KEEPS_ITS_DATA],
            *inputs,
            second_pass=lazy and stiffness.ndim == 0,
            pass_index=True,
        )
        return dict(zip(Results._fields, results, strict=False))

    def _solve_projected(self, projected: xr.Variable, stiffness: xr.Variable) -> xr.Variable:
        """The second pass has only the projections, so the checked samples are read apart."""
        stack = self.stack
        kernels = self.kernels
        picks = self._picks
        dims = stack.samples.dims
        index = np.unravel_index(picks, [stack.variable.sizes[dim] for dim in dims] or [1])
        at = {dim: xr.Variable("xbayes pick", own) for dim, own in zip(dims, index, strict=False)}
        picked = stack.variable.isel(at).set_dims(
            {"xbayes pick": len(picks)} | stack.space.out.sizes
        )

        def kernel(y: FloatArray, stiffness: FloatArray, some: Array, places: Array) -> list[Array]:
            (clr,) = kernels.solve(y, stiffness)
            texts = np.full(len(y), "", object)
            if len(rows := np.flatnonzero(np.isin(places, picks))):
                texts[rows] = kernels.misses(
                    some[0, np.searchsorted(picks, places[rows])], clr[rows]
                )
            return [clr, texts]

        inputs = [projected, stiffness, picked]
        outputs = [self.space.out, _KEEPS_ITS_DATA]
        return apply(kernel, inputs, dims, outputs, stack.labels, pass_index=True)[0]


def _grid(fits: Sequence[Fit], margin: float) -> FloatArray:
    spectra = [fit.smoother.complete for fit in fits]
    return search_grid(spectra, margin * (_WEIGHT_RANGE if fits[0].weights else 1))


def _alphas(alphas: Any) -> FloatArray:
    numbers = np.atleast_1d(alphas)
    if numbers.dtype.kind not in "fiu" or not ((numbers > 0) & (numbers <= 1)).all():
        raise ValueError(
            f"alpha is {alphas!r}. Use a number in (0, 1], where smaller is smoother, or let "
            "'gcv' or 'gcv-each' choose."
        )
    return numbers.astype(float)


def _given_stiffness(fits: Sequence[Fit], options: SmoothingOptions) -> xr.Variable:
    """The option `stiffness`: one number where all samples have the same."""
    if not (isinstance(options.alpha, str) and options.alpha == DEFAULTS.alpha):
        raise ValueError("alpha and stiffness say the same in two ways. Give only one of them.")
    given = fits[0].stack.per_sample(options.stiffness, "stiffness")
    if given.chunks is not None:
        return given
    values = np.unique(given.values)
    if (values < 0).any() or np.isinf(values).any() or (given.ndim == 0 and np.isnan(values[0])):
        raise ValueError(
            "stiffness must be finite, and 0 or more, where larger is smoother. To have it "
            "chosen, leave it out."
        )
    if (values == 0).any():
        for fit in fits:
            fit.smoother.check_unpenalized()
    return xr.Variable((), values[0]) if len(values) == 1 else given


def solve(
    fits: Sequence[Fit], options: SmoothingOptions, full: bool
) -> list[dict[str, xr.Variable]]:
    """Fit stacks that share a basis. With "gcv" they share alpha too."""
    smoother = fits[0].smoother
    alpha = options.alpha
    shared = None
    if options.stiffness is not None:
        stiffness = _given_stiffness(fits, options)
        if stiffness.ndim == 0:
            shared = xr.Variable((), smoother.alpha(stiffness.data))
    elif not isinstance(alpha, str):
        if np.ndim(alpha):
            raise ValueError(
                "alpha has several values. Give one, or compare them with .bayes.gcv(). For one "
                "value for each sample, use stiffness=."
            )
        for fit in fits:
            stiffness = xr.Variable((), fit.smoother.stiffness(_alphas(alpha))[0])
        shared = xr.Variable((), float(alpha))
    else:
        check_choice(alpha, ("gcv", "gcv-each"), "alpha")
        grid = _grid(fits, _SEARCH_MARGIN)
        stiffness = xr.Variable((_CANDIDATES,), grid)
        if alpha == "gcv":

            def choose(curve: FloatArray) -> list[FloatArray]:
                best = best_stiffness(curve[:, :-1], grid)
                best = np.where(curve[:, -1] > 0, best, np.nan)
                return [best, smoother.alpha(best)]

            first, *others = (fit.summed_curve(grid, keep=not full) for fit in fits)
            total = sum(others, first)
            labels = fits[0].stack.labels
            stiffness, shared = apply(choose, [total], (), [NUMBER] * 2, labels)
    common = {} if shared is None else {"alpha": shared, "stiffness": stiffness}
    return [fit.solve(stiffness, full) | common for fit in fits]


def package(
    stack: Stack, space: Space, results: dict[str, xr.Variable], full: bool
) -> xr.DataArray | xr.Dataset:
    """Put the outputs of `solve` together."""
    numbers = {
        k: with_description(results[k], text) for k, text in _LONG_NAMES.items() if k in results
    }
    smoothness = {"alpha": numbers.pop("alpha"), _stiffness_name(stack): numbers.pop("stiffness")}
    stack = replace(stack, samples=stack.samples.assign(smoothness))
    coefficients = stack.densities(results["coefficients"], "clr", space)
    if not full:
        return coefficients
    return stack.dataset({"coefficients": coefficients.variable, **numbers}, space)


def _stiffness_name(stack: Stack) -> str:
    """The name of that coordinate, which gives way to a user's own stiffness."""
    known = stack.samples.coords.variables.get("stiffness")
    foreign = known is not None and known.attrs.get("long_name") != _LONG_NAMES["stiffness"]
    taken = foreign or "stiffness" in (*stack.samples.dims, *stack.space.names)
    return "smoothing_stiffness" if taken else "stiffness"


def _prepare(array: xr.DataArray, options: SmoothingOptions) -> Fit:
    stack = parse_stack(array, options.skipna)
    stack.space.need_grid("Smoothing")
    stack.space.need_numbers("Smoothing")
    return Fit(stack, options.splines(stack.space), options)


def smooth(array: xr.DataArray, options: SmoothingOptions, full: bool) -> xr.DataArray | xr.Dataset:
    """Theorem 5.1's coefficients."""
    fit = _prepare(array, options)
    stack = fit.stack.with_history(
        "smooth",
        method="least_squares",
        **options.record,
        weighted=options.weights is not None,
        skipna=options.skipna,
    )
    return package(stack, fit.space, solve([fit], options, full)[0], full)


def gcv(array: xr.DataArray, alphas: Any = None, **settings: Any) -> xr.Dataset:
    """GCV and edf for each sample and alpha. The settings are those of `SmoothingOptions`."""
    fit = _prepare(array, SmoothingOptions(**settings))
    smoother = fit.smoother
    kernels = fit.kernels
    stack = fit.stack
    if alphas is None:
        coarse = _grid([fit], _SHOWN_MARGIN)
        grid = np.geomspace(coarse[-1], coarse[0], 3 * len(coarse) - 2)
        alphas = smoother.alpha(grid)
    else:
        alphas = _alphas(alphas).ravel()
        grid = smoother.stiffness(alphas)

    def kernel(block: Array, weights: Array | None = None) -> Curves:
        return smoother.curves(kernels.parts(block, weights, True), len(block), grid)

    coords = {
        "alpha": with_description(xr.Variable("alpha", alphas), _LONG_NAMES["alpha"]),
        "stiffness": with_description(xr.Variable("alpha", grid), _LONG_NAMES["stiffness"]),
    }
    stack = replace(stack, samples=stack.samples.assign(coords))
    curves = stack.apply(kernel, [Output({"alpha": len(grid)})] * 2, *fit.weights)
    pairs = zip(Curves._fields, curves, strict=True)
    return stack.dataset(
        {name: with_description(curve, _LONG_NAMES[name]) for name, curve in pairs}
    )
