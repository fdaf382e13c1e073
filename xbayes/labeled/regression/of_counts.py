"""Regression by likelihood: the density of an observation, given its sample's covariates."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xbayes.aliases import SampleDims, Weights
from xbayes.core.likelihood.auto_knots import shared_spans
from xbayes.core.regression.dispersion import Bundles
from xbayes.core.regression.model import Regression
from xbayes.core.rows.clusters import REGRESSION_SLOTS
from xbayes.core.space import geometry
from xbayes.core.stack_models.grouping import members
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting.slots import slot_of
from xbayes.labeled.engine.apply import NUMBER, Output
from xbayes.labeled.fitting.counts import (
    Counts,
    LikelihoodOptions,
    SampleReader,
    Tick,
    as_clr,
)
from xbayes.labeled.fitting.doubts import Doubts
from xbayes.labeled.fitting.formula_design import FormulaDesign, build_design
from xbayes.labeled.fitting.gathering import MODEL
from xbayes.labeled.formulas.stored import CELL, SUPPORT
from xbayes.labeled.regression import effects, trial
from xbayes.labeled.regression.driver import Driver
from xbayes.labeled.regression.groups import Groups
from xbayes.labeled.regression.result import Inference, label_regression
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.passes import Passes, by_name, for_each_column, places_of
from xbayes.labeled.stack.space import Space


@dataclass(frozen=True, eq=False)
class _Fitted:
    """A model, and the numbers of the groups that it had data for."""

    model: Regression
    groups: Array


@dataclass(frozen=True, eq=False)
class _CountRegression:
    """The passes of a regression. The `weights` of its rows have the mean one.

    Samples are summed by bundle: by group and by slot, which without clusters is the group.
    """

    read: SampleReader
    design: FormulaDesign
    weights: FloatArray
    groups: Groups
    numbers: Array
    space: Space
    driver: Driver
    step: int
    tick: Tick

    def __call__(
        self, passes: Passes, values: xr.Variable, sizes: xr.Variable, place: xr.Variable
    ) -> dict[str, Any]:
        bundles = {"xbayes bundle": self._bundle_count}
        terms = {"xbayes term": len(self.design.model.terms)}
        outputs = [Output(bundles | each, summed=True) for each in (self.read.sizes, terms)]
        numbers, own = (
            xr.Variable("xbayes row", each) for each in self._with_bundles(self.numbers)
        )
        outputs.append(Output({CELL: self.design.model.description.support.size}, summed=True))
        *sums, support = passes.samples(self._sum, [values, sizes, own], outputs)
        if self.groups.are_blurred(self.numbers):
            numbers, own = passes.once(self._regroup, sums, [Output(dict(own.sizes), int)] * 2)
            *sums, _ = passes.samples(self._sum, [values, sizes, own], outputs, second_pass=True)
        fit = passes.once(self._fit, [*sums, numbers, own], [MODEL])[0]
        outputs = [self.space.out, self.space.out, *[replace(NUMBER, summed=True)] * 2]
        each = partial(replace(passes, step=self.step).samples, second_pass=True)
        fitted, residual, left, null = each(self._residuals, [values, sizes, fit], outputs)
        found = {
            "fitted": fitted,
            "residual": residual,
            SUPPORT: support,
            "r_squared": 1 - left / null.where(null > 0),
        }
        return found | by_name(
            passes.once, self._report, [fit, numbers, place], self.driver.outputs
        )

    @property
    def _slots(self) -> Array | None:
        """Clusters share a slot if they are too many for the memory, as dated samples do."""
        if (times := self.design.times) is not None:
            count = int(times.max()) + 1
            return np.asarray(times * min(REGRESSION_SLOTS, count) // count)
        clusters = self.design.clusters
        is_each_alone = self.numbers.max() + 1 == (self.numbers >= 0).sum()
        return (
            clusters if clusters is None or is_each_alone else slot_of(clusters, REGRESSION_SLOTS)
        )

    @property
    def _bundle_count(self) -> int:
        slots = 1 if self._slots is None else self._slots.max() + 1
        return int(min(self.groups.count * slots, (self.numbers >= 0).sum()))

    def _with_bundles(self, numbers: Array) -> list[Array]:
        """The group and the bundle of each row, which are −1 if it is not used."""
        if (slots := self._slots) is None:
            return [numbers, numbers]
        codes = np.where(numbers < 0, -1, numbers * (slots.max() + 1) + slots)
        return [numbers, np.unique(np.append(codes, -1), return_inverse=True)[1][:-1] - 1]

    def _sum(self, block: Array, sizes: Array, bundles: Array, places: Array) -> list[FloatArray]:
        present, samples = self.read(block, sizes)
        rows = places[present] % len(self.weights)
        summing = members(bundles[0, rows].clip(0), self._bundle_count, self.weights[rows])
        model = self.design.model
        cells = model.support_cells[:, rows[self.weights[rows] > 0]]
        return [
            summing @ samples.values,
            summing @ (samples.totals[:, None] * model.rows(rows)),
            np.bincount(cells.ravel(), minlength=model.description.support.size).astype(float),
        ]

    def _regroup(self, values: FloatArray, matrix: FloatArray) -> list[Array]:
        kept, samples = self.read.present(values)
        means = matrix[kept] / samples.totals[:, None]
        return self._with_bundles(
            self.groups.by_effects(samples, means) if kept.any() else self.numbers
        )

    def _fit(self, values: FloatArray, matrix: FloatArray, numbers: Array, own: Array) -> list[Any]:
        kept, sums = self.read.present(values)
        rows = np.zeros(len(values) + 1, int)
        if not kept.any():
            return [None]
        rows[own] = np.arange(len(own))
        rows = rows[:-1][kept]
        present, groups = np.unique(numbers[rows], return_inverse=True)
        bundles = Bundles(sums, groups, groups, "samples")
        if (slots := self._slots) is not None:
            is_dated = self.design.times is not None
            bundles = (
                replace(bundles, times=slots[rows])
                if is_dated
                else replace(bundles, slots=slots[rows])
            )
        summing = members(groups, len(present))
        means = summing @ matrix[kept] / (summing @ sums.totals)[:, None]
        model = self.driver.fit(bundles, means, partial(self.tick, 0))
        return [_Fitted(model, present)]

    def _report(self, fitted: Any, numbers: Array, place: Array) -> dict[str, Any]:
        if fitted is None:
            return {}
        examples = self.groups.examples(numbers)[fitted.groups]
        return self.driver.report(fitted.model, examples, {}, int(place), partial(self.tick, 0))

    def _residuals(self, block: Array, sizes: Array, models: Array, places: Array) -> list[Any]:
        kept, samples = self.read(block, sizes)
        rows = places % len(self.weights)
        complete = self.design.model.complete[rows]
        model = models[0] and models[0].model
        samples = samples.take(complete[kept])
        kept = kept & complete
        fitted, residual = np.full((2, len(block), *self.space.out.shape), np.nan)
        self.tick(len(block))
        if model is None or not kept.any():
            return [fitted, residual, 0, 0]
        theta = model.at(self.design.model.rows(rows[kept]))
        axes = self.space.axes
        fitted[kept] = as_clr(model.common.splines(theta) + model.correction.splines, axes)
        deviations = model.common.differences(model.residuals(samples, theta))
        residual[kept] = geometry.center(deviations, axes)
        left, null = (self.weights[rows[kept]] @ each for each in model.deviances(samples, theta))
        return [fitted, residual, left, null]


def regress(
    array: xr.DataArray,
    text: str,
    options: LikelihoodOptions,
    *,
    dim: SampleDims,
    weights: Weights,
    inference: Inference,
) -> xr.Dataset:
    """Maximize the penalized likelihood of all counts, with a clr that is linear in the design."""
    settings = inference.settings | options.settings
    stack = parse_stack(array).with_history("regress", formula=text, **settings)
    stack.samples.reserve(*["draw"] * bool(inference.draws))
    counts = Counts.for_model(stack, options, "regress by likelihood")
    design = build_design(
        stack, text, dim, weights, cluster=inference.cluster, dated=inference.suspects_series
    )
    groups = Groups.of(design)
    if design.model.capped:
        groups = trial.with_enough_columns(groups, trial.trial_means(counts, design))[0]
        design = groups.design
    used = design.weights[design.weights > 0]
    spans = partial(shared_spans, samples=len(used), columns=len(design.model.terms))
    fit_input = counts.for_all(options, spans)
    space = fit_input.space
    driver = Driver.of(groups, fit_input, inference, Doubts(None))
    effects.warn_if_untestable(design, inference)
    each = Output(design.sizes | space.out.sizes)
    outputs = {"fitted": each, "residual": each, "r_squared": NUMBER, **driver.outputs}
    outputs[SUPPORT] = Output({CELL: design.model.description.support.size})
    with fit_input.progress(options.progress) as tick:
        job = _CountRegression(
            read=fit_input.read,
            design=design,
            weights=design.weights / used.mean(),
            groups=groups,
            numbers=groups.numbers(),
            space=space,
            driver=driver,
            step=fit_input.step,
            tick=tick,
        )
        inputs = [counts.stack.variable, counts.sizes, places_of(stack, design.over)]
        fit = by_name(partial(for_each_column, stack, design.over), job, inputs, outputs)
    test = effects.of_design(design, inference)
    fit["interaction_p_value"] = effects.interaction_p_value(stack, design.over, test)
    return label_regression(stack, design, fit, space, "deviance", {})
