"""Regression from rows: regression on groups of rows with nearly equal covariates."""

import copy
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xbayes.aliases import Seed
from xbayes.core.joint.covariate_model import Regression
from xbayes.core.joint.design_matrix import effect_directions, group_means
from xbayes.core.likelihood.auto_knots import shared_spans
from xbayes.core.likelihood.basis import PenaltyBases
from xbayes.core.space.axis import Axes
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting.histogram import labeled_counts
from xbayes.labeled.counting.observations import GROUP, CountingRequest
from xbayes.labeled.engine.apply import NUMBER
from xbayes.labeled.engine.progress import progress_bar
from xbayes.labeled.fitting.counts import LikelihoodOptions, SampleReader, Tick, no_tick
from xbayes.labeled.fitting.formula_design import FormulaDesign
from xbayes.labeled.fitting.rows import Rows
from xbayes.labeled.stack import formula as formulas
from xbayes.labeled.stack.formula_covariates import stored
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.passes import by_name
from xbayes.labeled.statistics import effects
from xbayes.labeled.statistics.likelihood_regress import Groups, Report
from xbayes.labeled.statistics.regression_model import label_regression, read_permutations

_ROWS_FOR_RANKS = 15
"""The rows of a group in which a dependence is measured. More blur it with the trend."""


@dataclass(frozen=True, eq=False)
class _Fit:
    """Fits one column of groups, whose rows of the design are `matrix`."""

    read: SampleReader
    bases: PenaltyBases
    matrix: FloatArray
    effects: Sequence[str]
    report: Report
    is_sized: bool
    tick: Tick

    def __call__(self, block: Array, sizes: Array) -> dict[str, Any]:
        kept, samples = self.read(block[0], sizes)
        found = {}
        if kept.any():
            if self.is_sized:
                samples = samples.scaled(np.full(len(samples), sizes[0] / samples.totals.sum()))
            tick = partial(self.tick, 0)
            model = Regression.of(self.bases, samples, self.matrix[kept], self.effects, tick)
            found = self.report(model) | {"r_squared": model.explained()}
        self.tick(1)
        return found


def regress_observations(
    table: Any,
    variables: Sequence[Hashable],
    request: CountingRequest,
    options: LikelihoodOptions,
    *,
    permutations: int,
    seed: Seed,
) -> xr.Dataset:
    """Maximize the penalized likelihood of all rows, with a clr that is linear in the design."""
    flips, root = read_permutations(permutations, seed)
    rows = Rows.of(table, variables, request, options.sample_size)
    groups = Groups.of(design := _design(rows))
    spans = partial(shared_spans, samples=1, columns=len(design.model.terms))
    splines = rows.splines(options.knots, options.degree, spans)
    if groups.are_blurred(numbers := groups.numbers()):
        numbers = groups.numbers(_directions(rows, splines, groups, numbers))
    evidence = rows.evidence(splines, data=_in_groups(rows, numbers))
    sizes = rows.sizes
    settings = {"permutations": flips, "seed": root, **options.settings}
    stack = evidence.stack.with_history("regress", formula=request.formula, **settings)
    stack = replace(stack, samples=rows.data.samples)
    report = Report.of(design, evidence.space, flips, root)
    count = math.prod(evidence.shape[:-1])
    with progress_bar(
        count, "fits", False if rows.data.is_lazy or rows.data.stays_lazy else options.progress
    ) as bar:
        kernel = _Fit(
            read=evidence.read,
            bases=evidence.bases,
            matrix=group_means(design.model.matrix, numbers),
            effects=design.model.effects,
            report=report,
            is_sized=sizes is not None,
            tick=no_tick if rows.data.is_lazy or rows.data.stays_lazy else bar.update,
        )
        inputs = [stack.per_sample(1 if sizes is None else sizes, "sample_size")]
        outputs = {"r_squared": NUMBER, **report.outputs}
        fit = by_name(
            lambda k, i, o: stack.apply(k, o, *i, step=1, threads=True), kernel, inputs, outputs
        )
    fit["interaction_p_value"] = _interaction_p_value(rows, design, groups, flips, root)
    return label_regression(stack, design, fit, evidence.space, "variation, as Cox and Snell's R²,")


def _design(rows: Rows) -> FormulaDesign:
    """The formula on the rows. Lazy covariates are computed."""
    columns, count = rows.data.covariates()
    formula = rows.data.formula or formulas.parse(None, ())  # It refuses a missing formula.
    rows.data.samples.reserve("term", "observation")
    covariates = {name: stored(each, each.sizes) for name, each in columns.items()}
    model = formulas.Model(formula, covariates, count)
    return FormulaDesign({"xbayes row": count}, model, model.complete.astype(float))


def _directions(rows: Rows, splines: Axes, groups: Groups, numbers: Array) -> FloatArray:
    """The combinations of the columns that matter, in all the data. It computes lazy data."""
    quiet = replace(rows, outside=rows.data.request.quietly)
    evidence = quiet.evidence(splines, data=_in_groups(rows, numbers))
    values = evidence.stack.variable.sum(rows.data.samples.dims).values
    kept, samples = evidence.read(values, np.ones(len(values)))
    return effect_directions(samples, group_means(groups.columns, numbers)[kept])


def _interaction_p_value(
    rows: Rows, design: FormulaDesign, groups: Groups, flips: int, root: int
) -> xr.Variable:
    """The test of samples, on groups that are large enough to have ranks."""
    count = int(np.clip(groups.used.sum() // _ROWS_FOR_RANKS, 1, groups.count))
    if not flips or len(rows.bins) == 1:
        count = 1
    numbers, model = replace(groups, count=count).numbers(), copy.copy(design.model)
    model.matrix, model.complete = group_means(model.matrix, numbers), np.ones(count, bool)
    counts = labeled_counts(_in_groups(rows, numbers), rows.bins, rows.data.request.quietly)
    of_groups = FormulaDesign({GROUP: count}, model, np.bincount(numbers + 1)[1:].astype(float))
    return effects.interaction_p_value(parse_stack(counts), of_groups, flips=flips, seed=root)


def _in_groups(rows: Rows, numbers: Array) -> Any:
    data = rows.data
    codes = xr.Variable(data.over, numbers.reshape(data.shape[len(data.kept) :]))
    return data.in_groups(codes, int(numbers.max()) + 1)
