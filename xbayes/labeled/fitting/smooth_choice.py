"""Which estimator `smooth` takes by default: the one that keeps its input's probabilities."""

import math
from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np
import xarray as xr

from xbayes.aliases import Method
from xbayes.core.arrays.tensor import flat, outer_sum
from xbayes.core.errors import FitWarning, check_choice, listing
from xbayes.core.least_squares.misses import cell_masses, largest_gap, misplaced
from xbayes.core.likelihood import estimation
from xbayes.core.likelihood.basis import PenaltyBases
from xbayes.core.likelihood.samples import CellCounts
from xbayes.core.space import knots as knot_rules
from xbayes.core.space.axis import Axes, Axis
from xbayes.core.space.values import ValueReader, is_whole
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import Output
from xbayes.labeled.fitting import estimate
from xbayes.labeled.fitting import smooth as least_squares
from xbayes.labeled.fitting.counts import DEGREE, as_clr
from xbayes.labeled.fitting.implied import implied_counts, suits_likelihood
from xbayes.labeled.fitting.smooth import DEFAULTS, SmoothingOptions
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.stack import Stack

_MOST_KNOTS = 30, 30, 14
"""Those of a density of one, two and three variables. More follow finer detail, and cost time."""

_MISPLACED = 0.01
"""The probability that least squares may misplace. Less refits more samples, which takes time."""

_MISSED = 0.05
_BY_CHANCE = 2.0
"""The gap between two distribution functions that is worth a warning, and what chance adds to it,
over the root of the rows."""

_OF_LEAST_SQUARES = "alpha", "stiffness", "penalty", "weights", "skipna"

_NO_COUNTS = Output(
    {},
    bool,
    warning="holds whole numbers as lazy floats, and is smoothed as a density. If they are counts, "
    "use .bayes.declare(kind='counts') first.",
)
_FOLLOWED = Output(
    {},
    bool,
    warning="is missed by its fit: it has detail that is finer than the knots. To keep that, use "
    ".bayes.smooth('auto', method='likelihood').",
    category=FitWarning,
)


def asked_method(method: Method | None, settings: dict[str, Any]) -> Method | None:
    """The method that is named, or that some of the settings belong to."""
    given = [key for key in _OF_LEAST_SQUARES if _is_given(settings.get(key))]
    if method is not None:
        check_choice(method, get_args(Method), "method")
    if method == "likelihood" and given:
        raise ValueError(
            f"{listing(given)} belongs to least squares, and method is 'likelihood', which "
            "chooses its own smoothness. Leave one of them out."
        )
    return "least_squares" if given else method


def _is_given(value: object) -> bool:
    return value is not None and value is not False


def least_squares_options(settings: dict[str, Any]) -> SmoothingOptions:
    """With the paper's defaults for what is not given."""
    return SmoothingOptions(**{key: each for key, each in settings.items() if each is not None})


def by_likelihood(settings: dict[str, Any], full: bool) -> estimate.EstimateOptions:
    """The options of `estimate` that these settings stand for."""
    return estimate.EstimateOptions(
        knots=settings["knots"],
        degree=DEGREE if settings["degree"] is None else settings["degree"],
        sample_size=None,
        draws=0,
        seed=None,
        full=full,
        progress=None,
        pool=False,
        formula=None,
    )


def smooth(
    array: xr.DataArray, *, method: Method | None, full: bool = False, **settings: Any
) -> xr.DataArray | xr.Dataset:
    """The settings are those of `SmoothingOptions`, or None."""
    method = asked_method(method, settings)
    options = least_squares_options(settings)
    if method == "least_squares":
        return least_squares.smooth(array, options, full)
    stack = parse_stack(array)
    stack.space.need_grid("Smoothing")
    stack.space.need_numbers("Smoothing")
    if method is None and not suits_likelihood(stack.space):
        return least_squares.smooth(array, options, full)
    if method == "likelihood" or (stack.holds_counts and not stack.weighted):
        return estimate.estimate_any(stack, by_likelihood(settings, full))
    return _of_densities(stack, options, full)


def _of_densities(stack: Stack, options: SmoothingOptions, full: bool) -> xr.DataArray | xr.Dataset:
    """Least squares on fine knots, and the likelihood for each sample that it misses."""
    most = _MOST_KNOTS[len(stack.space.parts) - 1]

    def fine_knots(cells: Axis, degree: Any) -> FloatArray:
        return knot_rules.default_knots(cells, degree, most)

    degrees = stack.space.per_variable(options.degree, DEFAULTS.degree)
    splines = least_squares.spline_axes(stack.space, options.knots, degrees, fine_knots)
    fit = least_squares.Fit(_without_zeros(stack), splines, options, checks=False)
    (results,) = least_squares.solve([fit], options, full)
    space = fit.space.with_data_reference() if stack.weighted else fit.space
    is_doubtful = stack.reader.kind is None and stack.variable.chunks is not None
    refit = _Refit(stack.reader, splines, space.axes, is_doubtful)
    results["coefficients"], *_ = stack.apply(
        refit,
        [space.out, _NO_COUNTS, _FOLLOWED],
        results["coefficients"],
        step=max(2**16 // math.prod(stack.space.out.shape), 1),
        second_pass=True,
        threads=True,
    )
    return least_squares.package(
        stack.with_history("smooth", knots=options.knots), space, results, full
    )


def _without_zeros(stack: Stack) -> Stack:
    """With NaN for each sample that has a zero, and so no logarithm."""
    if stack.reader.kind == "clr":
        return stack
    has_zero = (stack.variable == 0).any(stack.space.dims)
    return replace(stack, variable=stack.variable.where(~has_zero))


@dataclass(frozen=True, eq=False)
class _Refit:
    """Replaces the fits that misplace probability, or that are missing."""

    reader: ValueReader
    splines: Axes
    result: Axes
    is_doubtful: bool

    def __call__(self, block: Array, clr: FloatArray) -> list[Array]:
        cells = self.reader.axes
        masses = self.reader.masses(block)
        logs = clr + outer_sum([axis.offset for axis in self.result])
        fitted = cell_masses(logs, self.splines, cells)
        missed = np.nan_to_num(misplaced(fitted, masses), nan=1)
        has_data = ~np.isnan(flat(masses)[:, 0])
        rows = np.flatnonzero(has_data & (missed > _MISPLACED))
        clr = clr.copy()
        is_followed = np.ones(len(clr), bool)
        if len(rows):
            samples = CellCounts(
                cells, self.splines, flat(implied_counts(self.reader, block[rows]))
            )
            found = estimation.estimate(PenaltyBases(cells, self.splines), samples).splines
            refitted = cell_masses(found, self.splines, cells)
            is_better = misplaced(refitted, masses[rows]) < missed[rows]
            clr[rows[is_better]] = as_clr(found, self.result)[is_better]
            fitted[rows[is_better]] = refitted[is_better]
            chance = _BY_CHANCE / np.sqrt(samples.totals)
            is_followed[rows] = largest_gap(fitted[rows], masses[rows]) < _MISSED + chance
        return [clr, ~(has_data & is_whole(block) & self.is_doubtful), is_followed]
