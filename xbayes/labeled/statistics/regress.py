"""Density-on-scalar regression by least squares."""

import math
from typing import Any

import numpy as np
import xarray as xr

from xbayes.aliases import SampleDims, Seed, Weights
from xbayes.core import limits
from xbayes.core.arrays.tensor import flat
from xbayes.core.errors import FitWarning, SampleError, whole_number
from xbayes.core.seeds import entropy
from xbayes.core.space import geometry
from xbayes.core.space.values import ValueReader
from xbayes.core.statistics.misfit import contradicts
from xbayes.core.statistics.regression import SHUFFLE_UP_TO, Design
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import NUMBER, Output
from xbayes.labeled.fitting.formula_design import build_design
from xbayes.labeled.operations.transform import clr_of
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.passes import CONSISTENT, Passes, by_column, subsample
from xbayes.labeled.stack.stack import Stack
from xbayes.labeled.statistics import effects
from xbayes.labeled.statistics.regression_model import RegressionFit, label_regression

_SOLVED = Output(
    {},
    bool,
    warning="has too few samples that are not NaN to tell the terms apart, so its fit is NaN.",
    category=FitWarning,
)


class _Regression:
    """The passes of a regression. It holds the design only, since it travels in graphs."""

    def __init__(self, design: Design, reader: ValueReader, surface: Output, alone: bool) -> None:
        self.design, self.reader, self.surface, self.alone = design, reader, surface, alone
        self.axes = reader.axes
        self.terms = Output({"term": len(design.terms)})
        self.beta = Output(self.terms.sizes | surface.sizes)

    def __call__(self, passes: Passes, clr: xr.Variable, *some: xr.Variable) -> list[xr.Variable]:
        terms, size = len(self.design.terms), math.prod(self.surface.shape)
        sums = Output({"xbayes moment": terms + 1, "xbayes value": size}, summed=True)
        moments, valid = passes.samples(self._moments, [clr], [sums, Output({}, bool)])
        valid = passes.whole(valid)
        outputs = [self.beta, self.surface, _SOLVED, CONSISTENT]
        beta, mean, *flags = passes.once(self._solve, [moments, valid, *some], outputs)
        surfaces = passes.samples(self._fit, [clr, beta], [self.surface] * 2, second_pass=True)
        null = {
            "xbayes draw": self.design.permutations,
            "term": terms,
            "xbayes value": size + terms,
        }
        outputs = [Output({"xbayes sum": 3}, summed=True), Output(null, summed=True)]
        spread = passes.samples(self._spread, [clr, beta, mean, valid], outputs, second_pass=True)
        tests = passes.once(self._test, [beta, *spread, valid], [self.terms, self.terms, NUMBER])
        return [beta, *tests, *surfaces, *flags]

    def _rows(self, places: Array) -> Array:
        return places % len(self.design.weights)

    def _moments(self, block: FloatArray, places: Array) -> list[Array]:
        rows, values = self._rows(places), flat(block)
        valid = ~np.isnan(values[:, 0]) & (self.design.weights[rows] > 0)
        return [self.design.moments(values, rows), valid]

    def _solve(self, moments: FloatArray, valid: Array, some: Array, rows: Array) -> list[Any]:
        design, valid, rows = self.design, valid.ravel(), rows.ravel()
        if problem := design.deficiency(valid):
            if self.alone:
                raise SampleError(0, problem)
            return [np.nan, np.nan, not valid.any(), True]
        beta, mean = design.solve(moments, valid)
        some = some.reshape(-1, *self.surface.shape)
        fitted = (design.matrix[rows] @ beta).reshape(some.shape)
        consistent = not contradicts(some, fitted, design.weights[rows], self.reader)
        return [beta.reshape(self.beta.shape), mean.reshape(self.surface.shape), True, consistent]

    def _fit(self, block: FloatArray, beta: FloatArray, places: Array) -> list[FloatArray]:
        fitted = (self.design.matrix[self._rows(places)] @ flat(beta[0])).reshape(block.shape)
        fitted[np.isnan(block)] = np.nan
        return [fitted, block - fitted]

    def _spread(
        self, block: FloatArray, beta: FloatArray, mean: FloatArray, valid: Array, places: Array
    ) -> list[Any]:
        if np.isnan(mean[0]).any():
            return [np.nan, np.nan]
        design, rows, valid = self.design, self._rows(places), valid[0].ravel()
        white, slopes, center = (geometry.whiten(a, self.axes) for a in (block, beta[0], mean[0]))
        kept = valid[rows]
        some, weights = white[kept], design.weights[rows[kept]]
        deviations = some - design.matrix[rows[kept]] @ slopes, some - center, some
        squares = [weights @ np.einsum("ij,ij->i", each, each) for each in deviations]
        return [np.array(squares), design.permuted(white, rows, valid, slopes)]

    def _test(
        self, beta: FloatArray, squares: FloatArray, null: FloatArray, valid: Array
    ) -> list[Any]:
        statistic = geometry.inner(beta, beta, self.axes)
        p_value = self.design.p_values(null, statistic, valid.ravel(), squares[2])
        varies = squares[1] > 1e-24 * max(squares[2], self.design.weights.sum())
        return [statistic, p_value, 1 - squares[0] / squares[1] if varies else np.nan]


def _whitened(stack: Stack) -> xr.Variable:
    """Coordinates whose Euclidean geometry is the Bayes space's."""
    reader, out = stack.reader, Output({"xbayes value": math.prod(stack.space.out.shape)})
    return stack.apply(lambda block: [geometry.whiten(reader.clr(block), reader.axes)], [out])[0]


def regress(
    array: xr.DataArray,
    text: str,
    *,
    dim: SampleDims,
    weights: Weights,
    permutations: int,
    seed: Seed,
) -> xr.Dataset:
    """Least squares on the clr, with a test for each column and for each whole term."""
    draws = whole_number(permutations, "permutations", 0)
    root = entropy(seed) if draws else 0
    stack = parse_stack(array).with_history("regress", formula=text, permutations=draws, seed=root)
    design, surface = build_design(stack, text, dim, weights), stack.space.out
    squares = Design(design.matrix, design.weights, design.model.terms, draws, root)
    if problem := squares.deficiency(design.weights > 0):
        raise ValueError(f"{stack.title} {problem}")
    count, columns = squares.matrix.shape
    nbytes = 16.0 * draws * (columns * math.prod(surface.shape) + min(count, SHUFFLE_UP_TO))
    limits.check_memory(nbytes, f"{draws:,} permutations", "Use fewer, or smooth the grids first.")

    job = _Regression(squares, stack.reader, surface, design.over == stack.samples.dims)
    inputs = [clr_of(stack), *subsample(stack, design.over, [stack.variable, design.rows])]
    each = Output(design.sizes | surface.sizes)
    outputs = [job.beta, job.terms, job.terms, NUMBER, each, each, _SOLVED, CONSISTENT]
    results = by_column(stack, design.over, job, inputs, outputs)
    beta, statistic, p_value, r_squared, fitted, residual, *_ = results
    fit = RegressionFit(
        beta=beta,
        statistic=statistic,
        p_value=p_value,
        term_p_value=effects.term_p_value(stack, design, _whitened(stack), flips=draws, seed=root),
        interaction_p_value=effects.interaction_p_value(stack, design, flips=draws, seed=root),
        r_squared=r_squared,
        fitted=fitted,
        residual=residual,
    )
    return label_regression(stack, design, fit)
