"""The penalized likelihood estimator."""

import math
import sys
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from xbayes.core import limits
from xbayes.core.arrays.tensor import flat, outer_sum, per_sample
from xbayes.core.errors import raise_for_sample, warn, whole_number
from xbayes.core.likelihood.estimation import Estimator
from xbayes.core.likelihood.penalty import INTERACTIONS
from xbayes.core.seeds import entropy, generator
from xbayes.core.space import geometry
from xbayes.core.space.axis import Axes, Axis
from xbayes.core.space.knots import follow_cells
from xbayes.core.space.values import ValueReader, is_whole
from xbayes.core.space.zeros import check_sample_size
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import NUMBER, Output
from xbayes.labeled.fitting.smooth import spline_axes, spline_space
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.stack import with_description

_CONVERGED = Output(
    {},
    bool,
    warning="did not converge, in its fit or in a draw, as when the counts lie in very few cells. "
    "Its coefficients are the last ones tried. Use finer bins or a narrower domain; full=True "
    "shows which converged.",
)
_PATIENCE = 2.0
"""Seconds before a progress bar appears."""


def _default_knots(cells: Axis, degree: Any) -> FloatArray:
    return follow_cells(cells, int(np.clip(cells.size // 2 + 1, 2, 10)))


class _Kernel:
    def __init__(
        self, reader: ValueReader, estimator: Estimator, result: Axes, draws: int, root: int
    ) -> None:
        self.reader, self.estimator, self.result = reader, estimator, result
        self.draws, self.root = draws, root
        self.groups = 1 if len(result) == 1 else 2 + len(INTERACTIONS)

    def __call__(self, block: Array, *others: Array) -> list[Array]:
        *sizes, places = others
        counts = self._counts(block, sizes[0] if sizes else None)
        present, n, shape = ~np.isnan(flat(counts)[:, 0]), len(block), self.estimator.shape
        splines = np.full((n, *[self.draws] * bool(self.draws), *shape), np.nan)
        weights, (edf, value) = np.full((n, self.groups), np.nan), np.full((2, n), np.nan)
        converged = np.zeros(n, bool)
        if present.any():
            rngs = [generator(self.root, place) for place in places[present]] if self.draws else []
            fitted, all_weights, *numbers = self.estimator.fit(counts[present], rngs, self.draws)
            logs = fitted.reshape(-1, *shape) - outer_sum([axis.offset for axis in self.result])
            splines[present] = geometry.center(logs, self.result).reshape(fitted.shape)
            weights[present] = all_weights[:, : self.groups]
            edf[present], value[present], converged[present] = numbers
        return [splines, edf, weights, value, converged, converged | ~present]

    def _counts(self, block: Array, size: Array | None) -> FloatArray:
        if size is not None:
            masses = self.reader.masses(block)
            check_sample_size(size, ~np.isnan(flat(masses)[:, 0]))
            return masses * per_sample(size, masses)
        counts = self.reader.checked(block)
        raise_for_sample(
            ~np.isnan(flat(counts)[:, 0]) & ~is_whole(counts),
            "does not hold whole counts, so its number of observations is unknown. Pass "
            "sample_size=; for weighted counts, Kish's effective size (Σw)² / Σw².",
        )
        return counts


def estimate(
    array: xr.DataArray,
    knots: Any,
    degree: Any,
    sample_size: Any,
    draws: int,
    seed: Any,
    full: bool,
    progress: bool | None,
) -> xr.DataArray | xr.Dataset:
    """Maximize the penalized multinomial likelihood of each sample."""
    draws, root = whole_number(draws, "draws", 0), entropy(seed)
    settings = {"draws": draws, "seed": root} if draws else {}
    stack = parse_stack(array).with_history("estimate", knots=knots, degree=degree, **settings)
    grid = stack.space
    grid.need_grid("estimate")
    grid.need_numbers("estimate")
    if sample_size is None and stack.reader.kind in ("density", "clr"):
        raise ValueError(
            f"{stack.title} is a {stack.reader.kind}, which does not say how many observations it "
            "rests on. Use estimate on the counts, or pass sample_size=."
        )
    if sample_size is None and stack.weighted:
        warn(
            f"{stack.title} holds sums of weights. Whole weights are taken as frequencies; for "
            "survey weights that overstates the precision. Pass sample_size=: the total for "
            "frequencies, or else Kish's effective size (Σw)² / Σw²."
        )
    for axis in grid.axes:
        if axis.size < 3:
            raise ValueError(
                f"{axis.name!r} has too few cells, {axis.size}, to show a shape. Use more bins."
            )
    splines = spline_axes(grid, knots, grid.per_variable(degree, 3), _default_knots)
    size, space = math.prod(axis.size for axis in splines), spline_space(grid, splines)
    what = "coefficients in estimate"
    limits.check_count(size, limits.DENSE_COEFFICIENTS, what, 32.0 * size**2, "Use fewer knots.")
    limits.check_memory(400.0 * math.prod(grid.out.shape), "The quadrature", "Use fewer bins.")
    limits.check_memory(8.0 * size * draws, f"{draws:,} draws", "Use fewer.")

    kernel = _Kernel(stack.reader, Estimator(grid.axes, splines), space.axes, draws, root)
    groups = [*(f"marginal_{name}" for name in grid.names), *INTERACTIONS][: kernel.groups]
    parts = xr.Variable("penalty", np.array(groups, object), {"long_name": "penalized part"})
    coords = {"penalty": parts} if full else {}
    if draws:
        coords["draw"] = xr.Variable("draw", np.arange(draws), {"long_name": "posterior draw"})
    stack = replace(stack, samples=stack.samples.assign(coords))
    first = Output({"draw": draws} | space.out.sizes if draws else space.out.sizes)
    outputs = [
        first,
        NUMBER,
        Output({"xbayes penalty": kernel.groups}),
        NUMBER,
        Output({}, bool),
        _CONVERGED,
    ]
    sizes = [] if sample_size is None else [stack.per_sample(sample_size, "sample_size")]
    options = {"step": 1 if draws else kernel.estimator.batch, "pass_index": True}
    if any(each.chunks is not None for each in (stack.variable, *sizes)):
        results = stack.apply(kernel, outputs, *sizes, **options)
    else:
        total = stack.variable.size // math.prod(grid.out.shape)
        show = _is_watched() if progress is None else progress
        with tqdm(
            total=total, unit=" fits", disable=not show, delay=0 if progress else _PATIENCE
        ) as bar:

            def counted(block: Array, *others: Array) -> list[Array]:
                done = kernel(block, *others)
                bar.update(len(block))
                return done

            results = stack.apply(counted, outputs, *sizes, **options)
    coefficients, edf, weights, value, converged, _ = results
    fitted = stack.densities(coefficients, "clr", space)
    if not full:
        return fitted
    variables = {
        "coefficients": fitted.variable,
        "edf": with_description(edf, "effective degrees of freedom"),
        "weights": with_description(
            xr.Variable((*edf.dims, "penalty"), weights.data), "weight of the penalty"
        ),
        "log_likelihood": with_description(value, "log-likelihood of the counts"),
        "converged": with_description(converged, "whether the fit converged", None),
    }
    return stack.dataset(variables, space)


def _is_watched() -> bool:
    """Whether this runs in a notebook or at a terminal."""
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())
