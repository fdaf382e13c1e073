"""Density-on-scalar regression by least squares."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xbayes.aliases import SampleDims, Weights
from xbayes.core import limits
from xbayes.core.arrays.tensor import flat
from xbayes.core.errors import FitWarning, SampleError, warn
from xbayes.core.regression.least_squares import SHUFFLE_UP_TO, Design
from xbayes.core.space import geometry
from xbayes.core.space.values import ValueReader
from xbayes.core.statistics.misfit import contradicts
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import NUMBER, Output
from xbayes.labeled.fitting.doubts import of_untestable
from xbayes.labeled.fitting.formula_design import build_design
from xbayes.labeled.operations.transform import clr_of
from xbayes.labeled.regression import effects
from xbayes.labeled.regression.result import Inference, label_regression
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.passes import CONSISTENT, Passes, by_name, for_each_column, subsample

_SOLVED = Output(
    {},
    bool,
    warning="has too few samples that are not NaN to tell the terms apart, so its fit is NaN.",
    category=FitWarning,
)


@dataclass(frozen=True, eq=False)
class _Regression:
    """The passes of a regression. It holds the design only, since it travels in graphs."""

    design: Design
    reader: ValueReader
    surface: Output
    outputs: dict[str, Output]
    alone: bool

    def __call__(self, passes: Passes, clr: xr.Variable, *some: xr.Variable) -> dict[str, Any]:
        terms = len(self.design.terms)
        size = math.prod(self.surface.shape)
        sums = Output({"xbayes moment": terms + 1, "xbayes value": size}, summed=True)
        moments, valid = passes.samples(self._moments, [clr], [sums, Output({}, bool)])
        valid = passes.whole(valid)
        outputs = {name: self.outputs[name] for name in ("beta", "solved", "consistent")}
        fit = by_name(
            passes.once, self._solve, [moments, valid, *some], outputs | {"mean": self.surface}
        )
        beta = fit["beta"]
        mean = fit["mean"]
        fit["fitted"], fit["residual"] = passes.samples(
            self._fit, [clr, beta], [self.surface] * 2, second_pass=True
        )
        null = {
            "xbayes draw": self.design.permutations,
            "term": terms,
            "xbayes value": size + terms,
        }
        totals = [Output({"xbayes sum": 3}, summed=True), Output(null, summed=True)]
        spread = passes.samples(self._spread, [clr, beta, mean, valid], totals, second_pass=True)
        outputs = {name: self.outputs[name] for name in ("statistic", "p_value", "r_squared")}
        return fit | by_name(passes.once, self._test, [beta, *spread, valid], outputs)

    def _rows(self, places: Array) -> Array:
        return places % len(self.design.weights)

    def _moments(self, block: FloatArray, places: Array) -> list[Array]:
        rows = self._rows(places)
        values = flat(block)
        valid = ~np.isnan(values[:, 0]) & (self.design.weights[rows] > 0)
        return [self.design.moments(values, rows), valid]

    def _solve(self, moments: FloatArray, valid: Array, some: Array, rows: Array) -> dict[str, Any]:
        design = self.design
        valid = valid.ravel()
        rows = rows.ravel()
        if problem := design.deficiency(valid):
            if self.alone:
                raise SampleError(0, problem)
            return {"solved": not valid.any()}
        beta, mean = design.solve(moments, valid)
        some = some.reshape(-1, *self.surface.shape)
        fitted = (design.matrix[rows] @ beta).reshape(some.shape)
        consistent = not contradicts(some, fitted, design.weights[rows], self.reader)
        beta = beta.reshape(-1, *self.surface.shape)
        mean = mean.reshape(self.surface.shape)
        return {"beta": beta, "mean": mean, "consistent": consistent}

    def _fit(self, block: FloatArray, beta: FloatArray, places: Array) -> list[FloatArray]:
        fitted = (self.design.matrix[self._rows(places)] @ flat(beta[0])).reshape(block.shape)
        fitted[np.isnan(block)] = np.nan
        return [fitted, block - fitted]

    def _spread(
        self, block: FloatArray, beta: FloatArray, mean: FloatArray, valid: Array, places: Array
    ) -> list[Any]:
        if np.isnan(mean[0]).any():
            return [np.nan, np.nan]
        design = self.design
        rows = self._rows(places)
        valid = valid[0].ravel()
        whiten = partial(geometry.whiten, axes=self.reader.axes)
        white = whiten(block)
        slopes = whiten(beta[0])
        center = whiten(mean[0])
        kept = valid[rows]
        some = white[kept]
        weights = design.weights[rows[kept]]
        deviations = some - design.matrix[rows[kept]] @ slopes, some - center, some
        squares = [weights @ np.einsum("ij,ij->i", each, each) for each in deviations]
        return [np.array(squares), design.permuted(white, rows, valid, slopes)]

    def _test(
        self, beta: FloatArray, squares: FloatArray, null: FloatArray, valid: Array
    ) -> dict[str, Any]:
        statistic = geometry.inner(beta, beta, self.reader.axes)
        p_value = self.design.p_values(null, statistic, valid.ravel(), squares[2])
        varies = squares[1] > 1e-24 * max(squares[2], self.design.weights.sum())
        r_squared = 1 - squares[0] / squares[1] if varies else np.nan
        return {"statistic": statistic, "p_value": p_value, "r_squared": r_squared}


def regress(
    array: xr.DataArray,
    text: str,
    *,
    dim: SampleDims,
    weights: Weights,
    inference: Inference,
) -> xr.Dataset:
    """Least squares on the clr, with a test for each column and for each whole term."""
    stack = parse_stack(array).with_history("regress", formula=text, **inference.settings)
    design = build_design(
        stack, text, dim, weights, cluster=inference.cluster, dated=inference.suspects_series
    )
    surface = stack.space.out
    if design.model.smooths or inference.draws:
        raise ValueError(
            f"{'draws=' if inference.draws else 's()'} needs a fit by likelihood. Use "
            "method='likelihood' on the counts, or xbayes.regress_observations on the rows."
        )
    draws = inference.flips if design.clusters is None else 0
    squares = Design(design.matrix, design.weights, design.model.terms, draws, inference.root_seed)
    if problem := squares.deficiency(design.weights > 0):
        raise ValueError(f"{stack.title} {problem}")
    count, columns = squares.matrix.shape
    nbytes = 16.0 * draws * (columns * math.prod(surface.shape) + min(count, SHUFFLE_UP_TO))
    limits.check_memory(nbytes, f"{draws:,} permutations", "Use fewer, or smooth the grids first.")

    terms = Output({"term": columns})
    each = Output(design.sizes | surface.sizes)
    outputs = {"beta": Output(terms.sizes | surface.sizes), "fitted": each, "residual": each}
    outputs |= {"statistic": terms, "p_value": terms, "r_squared": NUMBER}
    outputs |= {"solved": _SOLVED, "consistent": CONSISTENT}
    job = _Regression(squares, stack.reader, surface, outputs, design.over == stack.samples.dims)
    inputs = [clr_of(stack), *subsample(stack, design.over, [stack.variable, design.rows])]
    fit = by_name(partial(for_each_column, stack, design.over), job, inputs, outputs)
    effects.warn_if_untestable(design, inference)
    test = effects.of_design(design, inference)
    fit["term_p_value"], blocks = effects.term_p_value(stack, design.over, test)
    fit["interaction_p_value"] = effects.interaction_p_value(stack, design.over, test)
    if design.clusters is not None or design.times is not None:
        # Clusters and blocks cannot be permuted, so their columns get sign flips too.
        each_column = replace(test, effects=design.model.terms)
        flipped = effects.term_p_value(stack, design.over, each_column)[0]
        flipped = xr.Variable((*flipped.dims[:-1], "term"), flipped.data)
        flipped = flipped.where(
            xr.Variable("term", ~np.isin(design.model.effects, test.untestable))
        )
        fit["p_value"] = flipped.where((blocks > 0) | (design.times is None), fit["p_value"])
    if inference.flips and test.untestable:
        warn(f"{stack.title} {of_untestable(test.untestable)}")
    return label_regression(stack, design, fit, stack.space, "variance", {})
