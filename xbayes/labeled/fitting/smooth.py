"""The paper's estimator: least squares on the clr, with alpha given or chosen by GCV."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xbayes.aliases import Alpha, Knots, PerSample, PerVariable
from xbayes.core.arrays.blocks import run_blocks, scratch
from xbayes.core.arrays.tensor import flat, outer_sum
from xbayes.core.errors import FitWarning, check_choice, raise_for_sample, whole_number
from xbayes.core.least_squares.atom_shares import match_atom_shares
from xbayes.core.least_squares.gcv_search import best_stiffness, search_grid
from xbayes.core.least_squares.misses import cell_masses, largest_gap, observed_masses
from xbayes.core.least_squares.smoothing import Curves, Projection, Smoother, terms_at
from xbayes.core.seeds import spread_picks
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

_GAP = 0.03
_GAP_BY_CHANCE = 1.0
"""The probability that a fit may shift past any point, and for counts more over their root."""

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


class _Results(NamedTuple):
    coefficients: FloatArray
    alpha: FloatArray
    stiffness: FloatArray
    edf: FloatArray
    gcv: FloatArray
    empty_fraction: FloatArray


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


class _Kernels:
    """The steps of a fit on blocks. It holds matrices only, since it travels in graphs.

    The fit is made under the uniform reference, so that the reference changes the geometry
    and not the density that comes out.
    """

    def __init__(self, reader: ValueReader, smoother: Smoother, result: Axes, plain: bool) -> None:
        self.reader = reader
        self.smoother = smoother
        self.result = result
        self.plain = plain
        self._uniform = replace(
            reader, axes=tuple(a.with_reference("uniform") for a in reader.axes)
        )
        self._custom = any(axis.reference == "custom" for axis in reader.axes)
        self.has_atoms = any(axis.atom_count for axis in result)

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
        y = scratch("batch", (len(batch), len(spectrum.fit)))
        rest = np.empty(len(batch))
        run_blocks(kernel, [batch], (len(batch),), [y, rest], [False, False], step)
        return Projection(slice(None), spectrum, y, rest)

    def solve(self, y: FloatArray, stiffness: FloatArray) -> list[FloatArray]:
        spectrum = self.smoother.complete
        coefficients = spectrum.coefficients(y, terms_at(spectrum, stiffness[:1].tobytes()))
        return [change_reference(coefficients, self.smoother.splines, self.result)]

    def quick(self, block: Array, stiffness: FloatArray) -> list[FloatArray]:
        return self.solve(self.smoother.project(*self.logs(block), None).y, stiffness)

    def whole(self, block: Array, stiffness: FloatArray, weights: Array | None = None) -> _Results:
        # Several λ for a sample are a grid to choose from.
        choose = stiffness.ndim > 1
        parts = self.parts(block, weights, True)
        raise_for_sample(stiffness < 0, "has a negative stiffness. Use 0 or more.")
        fit = self.smoother.fit(parts, len(block), stiffness[0] if choose else stiffness, choose)
        clr = fit.coefficients
        if self.has_atoms:
            clr = self._with_atom_shares(clr, block, weights)
        seen = (~np.isnan(flat(block))).sum(axis=1)
        empty = flat(block == 0).sum(axis=1) * (self.reader.kind != "clr")
        return _Results(
            coefficients=change_reference(clr, self.smoother.splines, self.result),
            alpha=self.smoother.alpha(fit.stiffness),
            stiffness=fit.stiffness,
            edf=fit.edf,
            gcv=fit.gcv,
            empty_fraction=np.where(np.isnan(flat(clr)[:, 0]), np.nan, empty / np.maximum(seen, 1)),
        )

    def _with_atom_shares(self, clr: FloatArray, block: Array, weights: Array | None) -> FloatArray:
        reader = self._uniform
        logs = self.logs(block)[0]
        if weights is not None:
            logs = np.where(weights > 0, logs, np.nan)
        empty = (reader.pool(block.astype(float)) == 0) & (reader.kind != "clr")
        return match_atom_shares(clr, self.smoother.splines, reader.axes, logs, empty)

    def misses(self, block: Array, clr: FloatArray, weights: Array | None = None) -> Array:
        """In words, how far some fits are from their data, or nothing."""
        reader = replace(self.reader, skipna=True)
        values = np.where(weights > 0, block, np.nan) if weights is not None else block
        logs = clr + outer_sum([axis.offset for axis in self.result])
        gaps = largest_gap(
            cell_masses(logs, self.result, reader.axes), observed_masses(values, reader)
        )
        allowed = np.full(len(block), _GAP)
        if reader.kind == "counts":
            allowed += _GAP_BY_CHANCE / np.sqrt(np.nansum(flat(values), axis=1).clip(1))
        texts = np.full(len(block), "", object)
        for row in np.flatnonzero(gaps > allowed):
            texts[row] = (
                f"{gaps[row]:.0%} of its probability has moved, as when empty cells are filled or "
                "an edge is steep. Use .bayes.smooth() without the options of least squares."
            )
        return texts


def _summed_curve(parts: Iterator[Projection], grid: FloatArray) -> list[Array]:
    """The sum of the GCV curves of the samples that are not NaN, and their number."""
    total = np.zeros(len(grid))
    count = 0
    for part in parts:
        y = part.y
        rest = part.rest
        if (missing := np.isnan(y[:, 0])).any():
            y = y[~missing]
            rest = rest[~missing]
        total += terms_at(part.spectrum, grid.tobytes()).summed_curve(y, rest)
        count += len(y)
    return [np.append(total, count)]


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
        self.kernels = _Kernels(stack.reader, self.smoother, self.space.axes, plain)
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
                return _summed_curve(kernels.parts(block, weights, False), grid)

            return stack.apply(curve, [out], *self.weights)[0]

        lazy = stack.variable.chunks is not None
        keep = keep and not kernels.has_atoms and (not lazy or nbytes <= graphs.RETAINED)
        step = block_step(cells, lazy)

        def projected_curve(batch: Array) -> list[Array]:
            part = kernels.project(batch, step)
            return _summed_curve(iter([part]), grid) + [part.y] * keep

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
        return dict(zip(_Results._fields, results, strict=False))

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
