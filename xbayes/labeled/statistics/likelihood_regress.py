"""Regression by likelihood: the density of an observation, given its sample's covariates."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from xbayes.aliases import SampleDims, Seed, Weights
from xbayes.core.arrays.tensor import outer_sum, per_sample
from xbayes.core.joint.covariate_model import Regression
from xbayes.core.joint.design_matrix import (
    constant_in,
    effect_directions,
    is_blurred,
    similar_rows,
    standardize,
)
from xbayes.core.likelihood.auto_knots import shared_spans
from xbayes.core.likelihood.basis import PenaltyBases
from xbayes.core.space import geometry
from xbayes.core.space.axis import Axes
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import NUMBER, Output
from xbayes.labeled.fitting import verdicts
from xbayes.labeled.fitting.counts import (
    Counts,
    LikelihoodOptions,
    SampleReader,
    Tick,
    as_clr,
    or_auto,
)
from xbayes.labeled.fitting.formula_design import FormulaDesign, build_design
from xbayes.labeled.fitting.gathering import MODEL
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.passes import Passes, by_column, by_name
from xbayes.labeled.stack.space import Space
from xbayes.labeled.statistics import effects
from xbayes.labeled.statistics.regression_model import label_regression, read_permutations

_GROUPS, _GROUPS_PER_COLUMN = 160, 4
"""A longer design is summed into so many groups of similar rows, which share a normalizing
integral (as in Wood and others 2017) and are tested. More blur less, and cost time."""


@dataclass(frozen=True, eq=False)
class Groups:
    """The groups of similar rows of a design, by its standardized `columns`.

    A row that is not `used` has the group −1.
    """

    columns: FloatArray
    used: Array
    count: int

    @classmethod
    def of(cls, design: FormulaDesign) -> Self:
        """Insist on a design that a likelihood can be fitted with."""
        used, model = design.weights > 0, design.model
        if not used.any():
            raise ValueError("Nothing has a positive weight and all covariates of the formula.")
        scaling = standardize(model.matrix[used], model.effects, design.weights[used])
        count = min(used.sum(), max(_GROUPS, _GROUPS_PER_COLUMN * len(model.terms)))
        return cls(scaling.columns(model.matrix), used, count)

    def numbers(self, directions: FloatArray | None = None) -> Array:
        """The group of each row, by its columns or by these combinations of them."""
        numbers, columns = np.full(len(self.used), -1), self.columns[self.used]
        columns = columns if directions is None else columns @ directions
        numbers[self.used] = similar_rows(columns, self.count)
        return numbers

    def are_blurred(self, numbers: Array) -> bool:
        """Whether groups should be formed anew, by the columns that matter most."""
        return is_blurred(self.columns[self.used], numbers[self.used])


@dataclass(frozen=True, eq=False)
class Report:
    """What a fitted regression says of its terms. `constant` combines the columns to a constant."""

    constant: FloatArray
    axes: Axes
    flips: int
    root: int
    outputs: dict[str, Output]

    @classmethod
    def of(cls, design: FormulaDesign, space: Space, flips: int, root: int) -> Self:
        """Insist on an intercept, and on a size that can be fitted."""
        if (constant := constant_in(design.model.matrix[design.weights > 0])) is None:
            raise ValueError(
                f"The formula {design.model.formula.text!r} has no intercept, so the density would "
                "be uniform where its terms are zero. For a fit by likelihood, leave the "
                "intercept in."
            )
        design.check_size(space)
        terms = {"term": len(design.model.terms)}
        outputs = {
            "beta": Output(terms | space.out.sizes),
            "statistic": Output(terms),
            "p_value": Output(terms),
            "term_p_value": Output({"xbayes effect": len(set(design.model.effects))}),
            "converged": verdicts.CONVERGED,
        }
        return cls(constant, space.axes, flips, root, outputs)

    def __call__(self, model: Regression | None) -> dict[str, Any]:
        if model is None:
            return {}
        axes, logs = self.axes, model.splines(self.constant)
        offset = per_sample(self.constant, logs) * outer_sum([axis.offset for axis in axes])
        beta = geometry.center(logs - offset, axes)
        found = {"beta": beta, "statistic": geometry.inner(beta, beta, axes)}
        if self.flips:
            found["p_value"], found["term_p_value"] = model.p_values(self.flips, self.root)
        return found | {"converged": model.fit.converged[0]}


@dataclass(frozen=True, eq=False)
class _Analysis:
    """The passes of a regression. The `weights` of its rows have the mean one."""

    read: SampleReader
    bases: PenaltyBases
    design: FormulaDesign
    weights: FloatArray
    groups: Groups
    numbers: Array
    space: Space
    report: Report
    step: int
    tick: Tick

    def __call__(self, passes: Passes, values: xr.Variable, sizes: xr.Variable) -> dict[str, Any]:
        groups = {"xbayes group": self.groups.count}
        terms = {"xbayes term": len(self.design.model.terms)}
        columns = {"xbayes column": self.groups.columns.shape[1]}
        outputs = [Output(groups | each, summed=True) for each in (self.read.sizes, terms, columns)]
        numbers = xr.Variable("xbayes row", self.numbers)
        sums = passes.samples(self._sum, [values, sizes, numbers], outputs)
        if self.groups.are_blurred(self.numbers):
            numbers = passes.once(self._regroup, sums, [Output(dict(numbers.sizes), int)])[0]
            sums = passes.samples(self._sum, [values, sizes, numbers], outputs, second_pass=True)
        fit = passes.once(self._fit, sums[:2], [MODEL])[0]
        outputs = [self.space.out, self.space.out, *[replace(NUMBER, summed=True)] * 2]
        each = partial(replace(passes, step=self.step).samples, second_pass=True)
        fitted, residual, left, null = each(self._residuals, [values, sizes, fit], outputs)
        found = {
            "fitted": fitted,
            "residual": residual,
            "r_squared": 1 - left / null.where(null > 0),
        }
        return found | by_name(passes.once, self.report, [fit], self.report.outputs)

    def _sum(self, block: Array, sizes: Array, numbers: Array, places: Array) -> list[FloatArray]:
        present, samples = self.read(block, sizes)
        rows = places[present] % len(self.weights)
        member = (numbers[0, rows] == np.arange(self.groups.count)[:, None]) * self.weights[rows]
        covariates = self.design.model.matrix[rows], self.groups.columns[rows]
        return [member @ samples.values, *(member * samples.totals @ each for each in covariates)]

    def _regroup(self, values: FloatArray, matrix: FloatArray, columns: FloatArray) -> list[Array]:
        kept, samples = self.read.present(values)
        if not kept.any():
            return [self.numbers]
        directions = effect_directions(samples, columns[kept] / samples.totals[:, None])
        return [self.groups.numbers(directions)]

    def _fit(self, values: FloatArray, matrix: FloatArray) -> list[Regression | None]:
        kept, samples = self.read.present(values)
        if not kept.any():
            return [None]
        means, names = matrix[kept] / samples.totals[:, None], self.design.model.effects
        return [Regression.of(self.bases, samples, means, names, lambda: self.tick(0))]

    def _residuals(self, block: Array, sizes: Array, models: Array, places: Array) -> list[Any]:
        (kept, samples), rows = self.read(block, sizes), places % len(self.weights)
        complete, model = self.design.model.complete[rows], models[0]
        samples, kept = samples.take(complete[kept]), kept & complete
        fitted, residual = np.full((2, len(block), *self.space.out.shape), np.nan)
        self.tick(len(block))
        if model is None or not kept.any():
            return [fitted, residual, 0, 0]
        theta, axes = model.at(self.design.model.matrix[rows[kept]]), self.space.axes
        fitted[kept] = as_clr(model.common.splines(theta), axes)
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
    permutations: int,
    seed: Seed,
) -> xr.Dataset:
    """Maximize the penalized likelihood of all counts, with a clr that is linear in the design."""
    flips, root = read_permutations(permutations, seed)
    settings = {"permutations": flips, "seed": root, **options.settings}
    stack = parse_stack(array).with_history("regress", formula=text, **settings)
    counts = Counts.of(stack, options.sample_size, "regress(method='likelihood')")
    design = build_design(stack, text, dim, weights)
    groups = Groups.of(design)
    spans = partial(shared_spans, samples=int(groups.used.sum()), columns=len(design.model.terms))
    evidence = counts.evidence(or_auto(stack.space, options.knots), options.degree, spans)
    report = Report.of(design, space := evidence.space, flips, root)
    each = Output(design.sizes | space.out.sizes)
    outputs = {"fitted": each, "residual": each, "r_squared": NUMBER, **report.outputs}
    with evidence.progress(options.progress) as tick:
        job = _Analysis(
            read=evidence.read,
            bases=evidence.bases,
            design=design,
            weights=design.weights / design.weights[groups.used].mean(),
            groups=groups,
            numbers=groups.numbers(),
            space=space,
            report=report,
            step=evidence.step,
            tick=tick,
        )
        inputs = [stack.variable, counts.sizes]
        fit = by_name(partial(by_column, stack, design.over), job, inputs, outputs)
    fit["interaction_p_value"] = effects.interaction_p_value(stack, design, flips=flips, seed=root)
    return label_regression(stack, design, fit, space, "deviance")
