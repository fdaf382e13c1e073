"""Regression by likelihood: the density of an observation, given its sample's covariates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xbayes.aliases import SampleDims, Seed, Weights
from xbayes.core.arrays.tensor import flat, outer_sum, per_sample
from xbayes.core.errors import whole_number
from xbayes.core.joint.covariate_model import Regression
from xbayes.core.joint.design_matrix import constant_in, share_within, similar_rows, standardize
from xbayes.core.joint.streaming import Refinement, TrialSums
from xbayes.core.likelihood.estimation import Estimator
from xbayes.core.seeds import entropy
from xbayes.core.space import geometry
from xbayes.core.space.axis import shape_of
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import NUMBER, Output
from xbayes.labeled.fitting import verdicts
from xbayes.labeled.fitting.counts import (
    SHARED,
    CountReader,
    Counts,
    LikelihoodOptions,
    Tick,
    as_clr,
)
from xbayes.labeled.fitting.formula_design import FormulaDesign, build_design
from xbayes.labeled.fitting.gathering import MODEL, weighted_counts
from xbayes.labeled.fitting.smooth import spline_space
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.passes import Passes, by_column
from xbayes.labeled.stack.space import Space
from xbayes.labeled.statistics import effects
from xbayes.labeled.statistics.regression_model import RegressionFit, label_regression

_GROUPS, _GROUPS_PER_COLUMN = 240, 4
"""A longer column is summed into so many groups of similar samples, which choose the smoothness and
are tested. More give the tests a little more power, and cost time."""

_PASSES = ((1e-4, 7), (0.01, 16))
"""The most passes from the groups' fit to that of all samples, by the share of a column's variance
that lies within the groups. Below the first share the groups do as well as their samples."""


@dataclass(frozen=True, eq=False)
class _Regression:
    """The passes of a regression. `groups` has each row's, and `weights` have the mean one."""

    read: CountReader
    estimator: Estimator
    design: FormulaDesign
    weights: FloatArray
    groups: Array
    passes: int
    constant: FloatArray
    space: Space
    flips: int
    root: int
    tick: Tick

    @property
    def outputs(self) -> list[Output]:
        """β, its squared norm, the two kinds of p-values, and whether the fit converged."""
        model = self.design.model
        terms, whole = {"term": len(model.terms)}, {"xbayes effect": len(set(model.effects))}
        sizes = terms | self.space.out.sizes, terms, terms, whole
        return [*map(Output, sizes), verdicts.CONVERGED]

    def __call__(
        self, passes: Passes, values: xr.Variable, sizes: xr.Variable
    ) -> list[xr.Variable]:
        groups = {"xbayes group": self.groups.max() + 1}
        cells = {f"xbayes cell {i}": n for i, n in enumerate(shape_of(self.estimator.cells))}
        outputs = [
            Output(groups | s, summed=True) for s in (cells, {"xbayes column": len(self.constant)})
        ]
        model = passes.once(
            self._fit, passes.samples(self._sum, [values, sizes], outputs), [MODEL]
        )[0]
        passes = replace(passes, step=self.estimator.batch)
        if self.passes:
            model = self._refined(passes, values, sizes, model)
        outputs = [self.space.out, self.space.out, *[replace(NUMBER, summed=True)] * 2]
        *each, left, null = passes.samples(
            self._residuals, [values, sizes, model], outputs, second_pass=True
        )
        return [
            *each,
            1 - left / null.where(null > 0),
            *passes.once(self._report, [model], self.outputs),
        ]

    def _weighted(
        self, block: Array, sizes: Array, places: Array
    ) -> tuple[Array, Array, FloatArray]:
        rows = places % len(self.weights)
        kept, counts = weighted_counts(self.read(block, sizes), self.weights[rows])
        return kept, rows[kept], counts

    def _sum(self, block: Array, sizes: Array, places: Array) -> list[FloatArray]:
        _, rows, counts = self._weighted(block, sizes, places)
        member = (self.groups[rows] == np.arange(self.groups.max() + 1)[:, None]).astype(float)
        columns = self.design.model.matrix[rows] * flat(counts).sum(axis=1)[:, None]
        return [np.tensordot(member, counts, 1), member @ columns]

    def _fit(self, counts: FloatArray, columns: FloatArray) -> list[Regression | None]:
        totals = flat(counts).sum(axis=1)
        if not (kept := totals > 0).any():
            return [None]
        matrix, names = columns[kept] / totals[kept, None], self.design.model.effects
        return [Regression.of(self.estimator, counts[kept], matrix, names, lambda: self.tick(0))]

    def _refined(
        self, passes: Passes, values: xr.Variable, sizes: xr.Variable, model: xr.Variable
    ) -> xr.Variable:
        state = passes.once(lambda fit: [fit and Refinement.of(fit)], [model], [MODEL])[0]
        for _ in range(self.passes):
            sums = replace(passes, step=4 * passes.step).samples(
                self._trial, [values, sizes, state], [replace(MODEL, summed=True)], second_pass=True
            )
            state = passes.once(_advance, [state, *sums], [MODEL])[0]
        return passes.once(lambda last: [last and last.result], [state], [MODEL])[0]

    def _trial(
        self, block: Array, sizes: Array, state: Array, places: Array
    ) -> list[TrialSums | int]:
        self.tick(0)
        if state[0] is None or state[0].done:
            return [0]
        _, rows, counts = self._weighted(block, sizes, places)
        return [state[0].sums(counts, self.design.model.matrix[rows]) if len(rows) else 0]

    def _residuals(self, block: Array, sizes: Array, model: Array, places: Array) -> list[Any]:
        counts, rows = self.read(block, sizes), places % len(self.weights)
        kept, counts = weighted_counts(counts, self.design.model.complete[rows] * 1.0)
        fitted, residual = np.full((2, len(block), *self.space.out.shape), np.nan)
        self.tick(len(block))
        if model[0] is None or not kept.any():
            return [fitted, residual, 0, 0]
        regression, rows, axes = model[0], rows[kept], self.space.axes
        theta = (
            regression.standardized.columns(self.design.model.matrix[rows])
            @ regression.coefficients
        )
        splines = regression.common.basis.splines
        fitted[kept] = as_clr(splines(theta), axes)
        residual[kept] = geometry.center(splines(regression.residuals(counts, theta)), axes)
        return [
            fitted,
            residual,
            *(self.weights[rows] @ d for d in regression.deviances(counts, theta)),
        ]

    def _report(self, model: Regression | None) -> list[Any]:
        if model is None:
            return [*[np.nan] * 4, True]
        axes, logs = self.space.axes, model.splines(self.constant)
        offset = per_sample(self.constant, logs) * outer_sum([axis.offset for axis in axes])
        beta = geometry.center(logs - offset, axes)
        tests = model.p_values(self.flips, self.root) if self.flips else (np.nan, np.nan)
        return [beta, geometry.inner(beta, beta, axes), *tests, model.fit.converged[0]]


def _advance(state: Refinement | None, sums: TrialSums) -> list[Refinement | None]:
    return [state if state is None or state.done else state.advance(sums)]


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
    flips, root = whole_number(permutations, "permutations", 0), entropy(seed)
    settings = {"permutations": flips, "seed": root, **options.settings}
    stack = parse_stack(array).with_history("regress", formula=text, **settings)
    counts = Counts.of(stack, options.sample_size, "regress(method='likelihood')")
    design = build_design(stack, text, dim, weights)
    used, model = design.weights > 0, design.model
    if not used.any():
        raise ValueError(f"No sample has a positive weight and all covariates of {text!r}.")
    if (constant := constant_in(model.matrix[used])) is None:
        raise ValueError(
            f"The formula {text!r} has no intercept, so the density would be uniform where its "
            "terms are zero. With method='likelihood', leave the intercept in."
        )
    splines = counts.common_splines(
        options.knots, options.degree, int(used.sum()), len(model.terms), SHARED
    )
    space, groups = spline_space(stack.space, splines), np.zeros(len(used), int)
    columns = standardize(model.matrix[used], model.effects, design.weights[used]).columns(
        model.matrix[used]
    )
    groups[used] = similar_rows(columns, max(_GROUPS, _GROUPS_PER_COLUMN * len(model.terms)))
    blur = share_within(columns, groups[used])
    with counts.progress(options.progress) as tick:
        job = _Regression(
            counts.read,
            Estimator(stack.space.axes, splines),
            design,
            weights=design.weights / design.weights[used].mean(),
            groups=groups,
            passes=max([n for least, n in _PASSES if blur > least], default=0),
            constant=constant,
            space=space,
            flips=flips,
            root=root,
            tick=tick,
        )
        outputs = [*[Output(design.sizes | space.out.sizes)] * 2, NUMBER, *job.outputs]
        results = by_column(stack, design.over, job, [stack.variable, counts.sizes], outputs)
    fitted, residual, r_squared, beta, statistic, p_value, term_p_value, _ = results
    fit = RegressionFit(
        beta=beta,
        statistic=statistic,
        p_value=p_value,
        term_p_value=term_p_value,
        interaction_p_value=effects.interaction_p_value(stack, design, flips=flips, seed=root),
        r_squared=r_squared,
        fitted=fitted,
        residual=residual,
    )
    return label_regression(stack, design, fit, space)
