"""Regression from rows, in two stages.

The first moves each variable by its location and its spread. The second fits the density of what is
left, z, on groups of rows with nearly equal covariates.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xbayes.core.errors import raise_for_sample
from xbayes.core.likelihood.auto_knots import moved_spans, shared_spans
from xbayes.core.regression.dispersion import Bundles
from xbayes.core.regression.first_stage import FirstStage, FirstStageFitter
from xbayes.core.regression.significance import p_values
from xbayes.core.rows.clusters import REGRESSION_SLOTS, Dependence
from xbayes.core.space.axis import Axes, Axis
from xbayes.core.space.binning import Counter
from xbayes.core.space.knots import spline_axis
from xbayes.core.space.scales import Scale
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting.observations import CountingRequest, Observations
from xbayes.labeled.counting.slots import Slots
from xbayes.labeled.counting.tally import tally
from xbayes.labeled.engine.apply import NUMBER, Output
from xbayes.labeled.engine.progress import progress_bar
from xbayes.labeled.fitting.counts import (
    DEGREE,
    NO_CLUSTER,
    LikelihoodOptions,
    SampleReader,
    Tick,
    no_tick,
)
from xbayes.labeled.fitting.formula_design import FormulaDesign
from xbayes.labeled.fitting.rows import FitRows
from xbayes.labeled.formulas import parsing as formulas
from xbayes.labeled.formulas.covariates import stored
from xbayes.labeled.formulas.model import Model
from xbayes.labeled.formulas.screening import screen
from xbayes.labeled.formulas.stored import CELL, SUPPORT
from xbayes.labeled.regression import trial
from xbayes.labeled.regression.driver import Driver
from xbayes.labeled.regression.first_stage import Moved, coefficients
from xbayes.labeled.regression.groups import Groups
from xbayes.labeled.regression.result import Inference, label_regression
from xbayes.labeled.regression.row_bundles import RowBundles, interaction_p_value
from xbayes.labeled.regression.series import SeriesReader, series_inputs, some_series
from xbayes.labeled.stack.passes import by_name, places_of
from xbayes.labeled.stack.stack import Stack

_INTERACTION = "interaction_p_value"

_MOST_ROWS = 2**21
"""Larger frequencies are shared among so many rows, which each stand for several."""


def regress_observations(
    table: Any,
    variables: Sequence[Hashable],
    request: CountingRequest,
    options: LikelihoodOptions,
    inference: Inference,
) -> xr.Dataset:
    """Fit both stages, test their terms, and label the result."""
    if isinstance(options.sample_size, str) and options.sample_size == "sum":
        table, request = _as_rows(table, variables, request)
    rows = FitRows.of(table, variables, request, options.sample_size, infers=True)
    data = rows.data
    groups = Groups.of(_design(data, inference))
    slots = None
    if rows.dependence:
        used = data.on_rows(groups.design.weights > 0)
        slots = data.slots(rows.dependence, REGRESSION_SLOTS, used)

    given = _given_axes(rows, options)
    groups, moved = _first_stage(rows, groups, slots, given, inference)
    z_rows = rows.standardized(moved.variables, moved.z) if moved else rows
    splines, wide = _splines(z_rows, options, moved, len(groups.design.model.terms))
    stack, fit = _second_stage(
        rows, z_rows, splines, wide, groups, slots, moved, options, inference
    )

    model = groups.design.model
    if _INTERACTION not in fit:
        fit[_INTERACTION] = _dependence_test(z_rows, groups, inference, slots, fit)
    fit[SUPPORT] = _support(rows, model)
    fit |= coefficients(moved, rows.sample_shape, data.names, len(model.terms), inference.draws)
    own = moved.own_parts(rows, wide, given) if moved else {}
    stack = stack.with_history(
        "regress", formula=request.formula, **inference.settings | options.settings
    )
    explained = "variation, as Cox and Snell's R²,"
    result = label_regression(stack, groups.design, fit, stack.space, explained, own)
    if data.is_lazy or data.stays_lazy:
        return result.assign({name: each.variable.chunk() for name, each in result.items()})
    return result.compute()


def _given_axes(rows: FitRows, options: LikelihoodOptions) -> dict[int, Axis]:
    """By position, the axes of the variables whose breakpoints are given."""
    knots = rows.data.per_variable(options.knots, "knots")
    degrees = rows.data.per_variable(options.degree, "degree", DEGREE)
    return {
        i: spline_axis(bins.axis, knots[i], degrees[i])
        for i, bins in enumerate(rows.bins)
        if np.ndim(knots[i])
    }


def _first_stage(
    rows: FitRows,
    groups: Groups,
    slots: Slots | None,
    given: Mapping[int, Axis],
    inference: Inference,
) -> tuple[Groups, Moved | None]:
    """The groups of a design with enough columns, and the first stage if any variable moves."""
    data = rows.data
    candidates = [
        each.position
        for each in rows.choice.variables
        if groups.standardized.names and each.bins is None and not each.is_coarse
        if not (each.options.period or each.options.atoms)
    ]
    if not candidates and not groups.design.model.capped:
        return groups, None
    read = SeriesReader.of(rows, slots, groups.design.weights > 0)
    inputs = series_inputs(data, slots)
    samples = trial.trial_rows(read, some_series(data, inputs, trial.SERIES), candidates)
    groups, fits = trial.with_enough_columns(groups, samples)
    if (like := data.request.standardized) is not None:
        variables = [i for i in candidates if data.names[i] in like]
    else:
        domains = [each.axis for each in rows.choice.whole()]
        variables = [i for i in candidates if trial.can_move(fits, i, domains[i], given.get(i))]
    if not variables:
        return groups, None
    model = groups.design.model
    fitter = FirstStageFitter(
        columns=groups.columns,
        terms=model.structure,
        to_design=groups.to_design,
        constant=groups.constant,
        ends=model.ends,
        dependence=rows.dependence,
        draws=inference.draws,
        flips=inference.flips,
        seed=inference.root_seed,
    )
    return groups, Moved.of(rows, read, inputs, fitter, model, variables)


def _splines(
    rows: FitRows, options: LikelihoodOptions, moved: Moved | None, columns: int
) -> tuple[Axes, Axes]:
    """Those of the second stage, and the same with room for the tails.

    Breakpoints in a variable's own units do not apply to its z.
    """
    data = rows.data
    spans = partial(shared_spans, samples=1, columns=columns)
    if not moved:
        splines = rows.splines(options.knots, options.degree, spans)
        return splines, rows.widened(splines, options.knots)
    like = data.request.standardized or {}
    is_by_name = isinstance(options.knots, Mapping)
    each = data.per_variable(options.knots, "knots", "auto" if is_by_name else None)
    knots = dict(zip(data.names, each, strict=True))
    for name in (data.names[i] for i in moved.variables):
        if np.ndim(knots[name]):
            knots[name] = like[name].breaks if name in like else "auto"
    if len(knots) == 1:  # For more variables, so many knots would take several times as long.
        spans = partial(moved_spans, columns=columns)
    splines = rows.splines(knots, options.degree, spans)
    return splines, rows.widened(splines, knots)


@dataclass(frozen=True, eq=False)
class _SecondStage:
    """Fits one column of bundles. `matrix` and `examples` have a row of the design for each group.

    `scales` are those of the variables that are moved.
    """

    read: SampleReader
    driver: Driver
    groups: Array
    slots: Array
    dependence: Dependence | None
    matrix: FloatArray
    examples: FloatArray
    scales: Sequence[Scale]
    is_sized: bool
    tests_interaction: bool
    tick: Tick

    def __call__(self, block: Array, sizes: Array, first: Array, places: Array) -> dict[str, Any]:
        kept, sums = self.read(block[0], sizes, together=True)
        raise_for_sample(self.slots[None, kept] < 0, NO_CLUSTER)
        found = {}
        if kept.any():
            if self.is_sized:
                sums = sums.scaled(np.full(len(sums), sizes[0] / sums.totals.sum()))
            present, groups = np.unique(self.groups[kept], return_inverse=True)
            bundles = Bundles(sums, groups, self.slots[kept], self.dependence)
            found = self._fit(bundles, present, first[0], places[0])
        self.tick(1)
        return found

    def _fit(
        self, bundles: Bundles, present: Array, first: FirstStage | None, place: int
    ) -> dict[str, Any]:
        driver = self.driver
        tick = partial(self.tick, 0)
        matrix = self.matrix[present]
        model = driver.fit(bundles, matrix, tick)
        centers = {}
        for own, (i, scale) in enumerate(zip(driver.moved, self.scales, strict=True)):
            centers[i] = partial(first.centers, own, matrix, scale) if first else np.asarray
        found = driver.report(model, self.examples[present], centers, place, tick)
        gain = model.gain() + (first.gain if first else 0)
        found["r_squared"] = -np.expm1(-2 * max(gain, 0) / len(driver.axes))
        found["follows_clusters"] = model.follows_clusters
        if self.tests_interaction:
            tests = p_values(model, driver.inference.flips, driver.inference.root_seed, True)
            is_varying = np.isin(model.terms.names, model.standardized.names)
            found[_INTERACTION] = np.where(is_varying, tests.of_effects, np.nan)
        if first and driver.inference.flips:
            found["p_value"], found["term_p_value"] = first.joined_with(
                found["p_value"], found["term_p_value"], len(driver.axes), driver.inference.flips
            )
        return found


def _second_stage(
    rows: FitRows,
    z_rows: FitRows,
    splines: Axes,
    wide: Axes,
    groups: Groups,
    slots: Slots | None,
    moved: Moved | None,
    options: LikelihoodOptions,
    inference: Inference,
) -> tuple[Stack, dict[str, xr.Variable]]:
    """Its outputs, with a stack that has their samples and their space."""
    data = z_rows.data
    variables = moved.variables if moved else ()
    numbers = groups.numbers()
    if len(variables) < len(splines) and groups.are_blurred(numbers):
        numbers = _by_effects(z_rows, splines, groups, numbers)
    bundles = RowBundles.of(data.on_rows(numbers), groups.count, slots)
    fit_input = z_rows.fit_input(splines, data=data.in_groups(bundles.codes, len(bundles.groups)))
    fit_input = replace(fit_input, wide=wide)
    stack = replace(fit_input.stack, samples=data.samples)
    driver = Driver.of(groups, fit_input, inference, z_rows.doubts(slots), variables)

    sizes = z_rows.sizes
    inputs = [
        stack.per_sample(1 if sizes is None else sizes, "sample_size"),
        moved.fits if moved else xr.Variable((), np.array(None)),
        places_of(stack),
    ]
    outputs = {"r_squared": NUMBER, "follows_clusters": Output({}, bool), **driver.outputs}
    # Censored rows have no ranks, so their dependence is tested within the model.
    tests_interaction = data.is_censored and len(splines) > 1 and inference.flips > 0
    if tests_interaction:
        outputs[_INTERACTION] = driver.outputs["term_p_value"]
    progress = False if data.is_lazy or data.stays_lazy else options.progress
    with progress_bar(math.prod(fit_input.shape[:-1]), "fits", progress) as bar:
        kernel = _SecondStage(
            read=fit_input.read,
            driver=driver,
            groups=bundles.groups,
            slots=bundles.slots,
            dependence=z_rows.dependence,
            matrix=groups.means(numbers, data.row_weights),
            examples=groups.examples(numbers),
            scales=[rows.data.options[i].scale for i in variables],
            is_sized=sizes is not None,
            tests_interaction=tests_interaction,
            tick=no_tick if stack.variable.chunks else bar.update,
        )
        fit = by_name(
            lambda k, i, o: stack.apply(k, o, *i, step=1, threads=True), kernel, inputs, outputs
        )
    return replace(stack, space=fit_input.space), fit


def _dependence_test(
    rows: FitRows,
    groups: Groups,
    inference: Inference,
    slots: Slots | None,
    fit: Mapping[str, xr.Variable],
) -> xr.Variable:
    """In a suspected series, it follows the blocks of those samples whose fits do."""
    if rows.dependence != "suspected":
        return interaction_p_value(rows, groups, inference, slots, str(rows.dependence))
    independent = interaction_p_value(rows, groups, inference, None, "serial")
    in_blocks = interaction_p_value(rows, groups, inference, slots, "serial")
    found: xr.Variable = in_blocks.where(fit["follows_clusters"], independent)
    return found


def _design(data: Observations, inference: Inference) -> FormulaDesign:
    """The formula on the rows. Lazy covariates are computed."""
    columns, count = data.covariates()
    formula = data.formula or formulas.parse(None, ())  # It refuses a missing formula.
    data.samples.reserve("term")
    if inference.draws:
        data.samples.reserve("draw")
    covariates = {name: stored(each, each.sizes) for name, each in columns.items()}
    screen(formula, covariates)
    model = Model(formula, covariates, count)
    return FormulaDesign(
        {"xbayes row": count}, model, (model.complete & (data.row_weights > 0)).astype(float)
    )


def _support(rows: FitRows, model: Model) -> xr.Variable:
    """Each sample's rows in each cell of the support."""
    data = rows.data
    counts = []
    first = 0
    for table, cells in zip(model.description.support.tables, model.support_cells, strict=True):
        own = data.in_groups(data.on_rows((cells - first).clip(-1)), len(table.cells))
        counter = Counter(rows.choice.whole(), own.groups, data.request.quietly)
        counts.append(tally(own, counter).sum(axis=tuple(range(-len(rows.bins), 0))))
        first += len(table.cells)
    found = xr.Variable((*data.count_dims, CELL), np.concatenate(counts, axis=-1))
    return found.transpose(*data.samples.dims, ...)


def _by_effects(rows: FitRows, splines: Axes, groups: Groups, numbers: Array) -> Array:
    """The groups along the combinations of the columns that matter. It computes lazy data."""
    data = rows.data
    quiet = replace(rows, outside=rows.data.request.quietly)
    fit_input = quiet.fit_input(splines, data=data.in_groups(data.on_rows(numbers), groups.count))
    values = fit_input.stack.variable.sum(data.samples.dims).values
    kept, samples = fit_input.read(values, np.ones(len(values)), together=True)
    return groups.by_effects(samples, groups.means(numbers, data.row_weights)[kept])


def _as_rows(
    table: Any, variables: Sequence[Hashable], request: CountingRequest
) -> tuple[Any, CountingRequest]:
    """Each row as often as its weight says, with what is left of that weight.

    Weights that differ among the series of a Dataset stay as they are.
    """
    data = Observations(table, variables, request)
    weights = data.row_weights
    source = data.source.data
    if len(data.over) > 1 or (weights == 1).all() or not weights.any():
        return table, request
    copies = (
        np.ceil(weights * min(_MOST_ROWS / weights.sum(), 1) - 1e-9).clip(weights > 0).astype(int)
    )
    index = np.arange(len(weights)).repeat(copies)
    left = (weights / copies.clip(1)).repeat(copies)
    if any(each and not each.names for each in data.censorings):
        raise ValueError(
            "With sample_size='sum', censored= takes the names of columns. Assign them."
        )
    if isinstance(source, xr.Dataset):
        rows = source.isel({data.over[0]: index})
        left = xr.DataArray(left, dims=data.over)
        return rows.chunk() if data.stays_lazy else rows, replace(request, weights=left)
    return source[[name for name in source if name in data.columns]].iloc[index], replace(
        request, weights=left
    )
