"""Regression from rows: regression on groups of rows with nearly equal covariates."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xbayes.core.errors import raise_for_sample
from xbayes.core.joint.design_matrix import Terms
from xbayes.core.likelihood.auto_knots import shared_spans
from xbayes.core.likelihood.basis import PenaltyBases
from xbayes.core.regression.dispersion import Units
from xbayes.core.regression.model import Regression
from xbayes.core.regression.significance import effect_test
from xbayes.core.rows.clusters import REGRESSION_SLOTS, Dependence
from xbayes.core.space.axis import Axes
from xbayes.core.space.binning import Counter
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting.histogram import labeled_counts
from xbayes.labeled.counting.observations import GROUP, CountingRequest, Observations
from xbayes.labeled.counting.slots import Slots
from xbayes.labeled.counting.tally import tally
from xbayes.labeled.engine.apply import NUMBER, Output
from xbayes.labeled.engine.progress import progress_bar
from xbayes.labeled.fitting.counts import NO_CLUSTER, LikelihoodOptions, SampleReader, Tick, no_tick
from xbayes.labeled.fitting.formula_design import FormulaDesign
from xbayes.labeled.fitting.rows import FitRows
from xbayes.labeled.formulas import parsing as formulas
from xbayes.labeled.formulas.covariates import stored
from xbayes.labeled.formulas.model import Model
from xbayes.labeled.formulas.screening import screen
from xbayes.labeled.formulas.stored import CELL, SUPPORT
from xbayes.labeled.regression import effects
from xbayes.labeled.regression.groups import Groups
from xbayes.labeled.regression.report import Report
from xbayes.labeled.regression.result import Inference, label_regression
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.passes import by_name, places_of

_MOST_ROWS = 2**21
"""Larger frequencies are shared among so many rows, which each stand for several."""

_ROWS_FOR_RANKS = 15
"""The rows of a group in which a dependence is measured. More blur it with the trend."""

_CELLS_OF_THREE = 24
"""The cells of each of three variables in that test. More cost memory."""

_CLUSTERS_FOR_RANKS, _GROUPS_IN_CLUSTER = {"cluster": 32, "serial": 16}, 12
"""For that test, slots are joined to so many clusters, which have so many groups at most."""


@dataclass(frozen=True, eq=False)
class _RowRegression:
    """Fits one column of units. Each has a group, whose row of the design is in `matrix`, and a
    slot, which is −1 for rows without a cluster."""

    read: SampleReader
    bases: PenaltyBases
    groups: Array
    slots: Array
    dependence: Dependence | None
    matrix: FloatArray
    examples: FloatArray
    terms: Terms
    report: Report
    is_sized: bool
    tick: Tick

    def __call__(self, block: Array, sizes: Array, places: Array) -> dict[str, Any]:
        (kept, sums), tick, found = self.read(block[0], sizes), partial(self.tick, 0), {}
        raise_for_sample(self.slots[None, kept] < 0, NO_CLUSTER)
        if kept.any():
            if self.is_sized:
                sums = sums.scaled(np.full(len(sums), sizes[0] / sums.totals.sum()))
            present, groups = np.unique(self.groups[kept], return_inverse=True)
            units = Units(sums, groups, self.slots[kept], self.dependence)
            model = Regression.of(self.bases, units, self.matrix[present], self.terms, tick)
            found = self.report(model, self.examples[present], places[0], tick)
            found["r_squared"] = model.explained()
            found["follows_clusters"] = model.follows_clusters
        self.tick(1)
        return found


def regress_observations(
    table: Any,
    variables: Sequence[Hashable],
    request: CountingRequest,
    options: LikelihoodOptions,
    inference: Inference,
) -> xr.Dataset:
    """Maximize the penalized likelihood of all rows, with a clr that is linear in the design."""
    if isinstance(options.sample_size, str) and options.sample_size == "sum":
        table, request = _as_rows(table, variables, request)
    rows = FitRows.of(table, variables, request, options.sample_size, infers=True)
    data, groups = rows.data, Groups.of(design := _design(rows.data, inference))
    spans = partial(shared_spans, samples=1, columns=len(design.model.terms))
    splines = rows.splines(options.knots, options.degree, spans)
    if groups.are_blurred(numbers := groups.numbers()):
        numbers = _by_effects(rows, splines, groups, numbers)
    dependence = rows.dependence  # Its check of the fit allows for a series too.
    slots = dependence and data.slots(dependence, REGRESSION_SLOTS, data.on_rows(numbers) >= 0)
    codes, unit_groups, unit_slots = _units(data.on_rows(numbers), groups.count, slots)
    evidence, sizes = (
        rows.evidence(splines, data=data.in_groups(codes, len(unit_groups))),
        rows.sizes,
    )
    stack = evidence.stack.with_history(
        "regress", formula=request.formula, **inference.settings | options.settings
    )
    stack, report = (
        replace(stack, samples=data.samples),
        Report.of(groups, evidence.space, inference, rows.doubts(slots)),
    )
    is_lazy = data.is_lazy or data.stays_lazy
    with progress_bar(
        math.prod(evidence.shape[:-1]), "fits", False if is_lazy else options.progress
    ) as bar:
        kernel = _RowRegression(
            read=evidence.read,
            bases=evidence.bases,
            groups=unit_groups,
            slots=unit_slots,
            dependence=dependence,
            matrix=groups.means(numbers, data.row_weights),
            examples=groups.examples(numbers),
            terms=design.model.structure,
            report=report,
            is_sized=sizes is not None,
            tick=no_tick if stack.variable.chunks else bar.update,
        )
        inputs = [stack.per_sample(1 if sizes is None else sizes, "sample_size"), places_of(stack)]
        outputs = {"r_squared": NUMBER, "follows_clusters": Output({}, bool), **report.outputs}
        fit = by_name(
            lambda k, i, o: stack.apply(k, o, *i, step=1, threads=True), kernel, inputs, outputs
        )
    is_suspected = dependence == "suspected"
    tested = _interaction_p_value(
        rows, groups, inference, None if is_suspected else slots, dependence
    )
    if is_suspected and inference.flips and len(rows.bins) > 1:
        in_blocks = _interaction_p_value(rows, groups, inference, slots, "serial")
        tested = in_blocks.where(fit["follows_clusters"], tested)
    fit["interaction_p_value"] = tested
    fit[SUPPORT] = _support(rows, design.model)
    result = label_regression(
        stack, design, fit, evidence.space, "variation, as Cox and Snell's R²,"
    )
    return result if is_lazy else result.compute()


def _design(data: Observations, inference: Inference) -> FormulaDesign:
    """The formula on the rows. Lazy covariates are computed."""
    columns, count = data.covariates()
    formula = data.formula or formulas.parse(None, ())  # It refuses a missing formula.
    data.samples.reserve("term", *["draw"] * bool(inference.draws))
    covariates = {name: stored(each, each.sizes) for name, each in columns.items()}
    screen(formula, covariates)
    model = Model(formula, covariates, count)
    return FormulaDesign(
        {"xbayes row": count}, model, (model.complete & (data.row_weights > 0)).astype(float)
    )


def _support(rows: FitRows, model: Model) -> xr.Variable:
    """Each sample's rows in each cell of the support."""
    data, counts, first = rows.data, [], 0
    for table, cells in zip(model.description.support.tables, model.support_cells, strict=True):
        own = data.in_groups(data.on_rows((cells - first).clip(-1)), len(table.cells))
        counter = Counter(rows.choice.whole(), own.groups, data.request.quietly)
        counts.append(tally(own, counter).sum(axis=tuple(range(-len(rows.bins), 0))))
        first += len(table.cells)
    found = xr.Variable((*data.count_dims, CELL), np.concatenate(counts, axis=-1))
    return found.transpose(*data.samples.dims, ...)


def _by_effects(rows: FitRows, splines: Axes, groups: Groups, numbers: Array) -> Array:
    """The groups along the combinations of the columns that matter. It computes lazy data."""
    data, quiet = rows.data, replace(rows, outside=rows.data.request.quietly)
    evidence = quiet.evidence(splines, data=data.in_groups(data.on_rows(numbers), groups.count))
    values = evidence.stack.variable.sum(data.samples.dims).values
    kept, samples = evidence.read(values, np.ones(len(values)))
    return groups.by_effects(samples, groups.means(numbers, data.row_weights)[kept])


def _units(
    numbers: xr.Variable, count: int, slots: Slots | None
) -> tuple[xr.Variable, Array, Array]:
    """Each row's unit, and each unit's group and slot. Of lazy rows, all pairs of those are
    units."""
    if slots is None:
        return numbers, np.arange(count), np.arange(count)
    codes, known = (
        (numbers * (slots.size + 1) + slots.codes).where(numbers >= 0, -1),
        np.arange(count * (slots.size + 1)),
    )
    if codes.chunks is None:
        is_used = np.bincount(codes.values.ravel() + 1, minlength=len(known) + 1)[1:] > 0
        codes, known = (
            codes.copy(data=np.append(is_used.cumsum() - 1, -1)[codes.values]),
            known[is_used],
        )
    return codes, known // (slots.size + 1), (known + 1) % (slots.size + 1) - 1


def _interaction_p_value(
    rows: FitRows, groups: Groups, inference: Inference, slots: Slots | None, dependence: Any
) -> xr.Variable:
    """The test of samples, on groups that are large enough to have ranks, within each cluster."""
    data, model = rows.data, groups.design.model
    count = int(
        np.clip(np.count_nonzero(groups.design.weights) // _ROWS_FOR_RANKS, 1, groups.count)
    )
    if not inference.flips or len(rows.bins) == 1:
        count, slots = 1, None
    if slots:
        joined = min(slots.size, _CLUSTERS_FOR_RANKS[dependence])
        slots = Slots(slots.codes * joined // slots.size, joined)
        count = min(max(count // joined, len(model.terms)), _GROUPS_IN_CLUSTER, groups.count)
    groups = replace(groups, count=count)
    numbers = groups.numbers() if count > 1 else np.where(groups.design.weights > 0, 0, -1)
    codes, unit_groups, clusters = _units(data.on_rows(numbers), count, slots)
    bins = rows.bins if len(rows.bins) < 3 else rows.choice.coarsened(rows.bins, _CELLS_OF_THREE)
    counts = labeled_counts(data.in_groups(codes, len(clusters)), bins, data.request.quietly)
    matrix = groups.means(numbers, data.row_weights)[unit_groups]
    weights = (
        np.ones(len(clusters))
        if slots
        else np.bincount(numbers + 1, minlength=count + 1)[1:].astype(float)
    )
    test = effect_test(
        matrix,
        model.structure,
        weights,
        clusters + 1 if slots else None,
        inference.flips,
        inference.root,
    )
    return effects.interaction_p_value(parse_stack(counts), (GROUP,), test)


def _as_rows(
    table: Any, variables: Sequence[Hashable], request: CountingRequest
) -> tuple[Any, CountingRequest]:
    """Each row as often as its weight says, with what is left of that weight.

    Weights that differ among the series of a Dataset stay as they are.
    """
    data = Observations(table, variables, request)
    weights, source = data.row_weights, data.source.data
    if len(data.over) > 1 or (weights == 1).all() or not weights.any():
        return table, request
    copies = (
        np.ceil(weights * min(_MOST_ROWS / weights.sum(), 1) - 1e-9).clip(weights > 0).astype(int)
    )
    index, left = np.arange(len(weights)).repeat(copies), (weights / copies.clip(1)).repeat(copies)
    if isinstance(source, xr.Dataset):
        rows, left = source.isel({data.over[0]: index}), xr.DataArray(left, dims=data.over)
        return rows.chunk() if data.stays_lazy else rows, replace(request, weights=left)
    return source[[name for name in source if name in data.columns]].iloc[index], replace(
        request, weights=left
    )
