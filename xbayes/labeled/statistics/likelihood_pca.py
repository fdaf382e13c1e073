"""PCA by likelihood, and the scores of new counts."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xbayes.aliases import PerSample, SampleDims, Weights
from xbayes.core.arrays.tensor import outer_sum, per_sample
from xbayes.core.errors import listing
from xbayes.core.likelihood.auto_knots import shared_spans
from xbayes.core.likelihood.basis import PenaltyBases
from xbayes.core.likelihood.goodness_of_fit import Tolerance, spread_misses
from xbayes.core.space import geometry
from xbayes.core.stack_models.common_basis import count_deviance, expected
from xbayes.core.stack_models.low_rank import FITTED_TO, LowRank, fit_low_rank, fit_scores
from xbayes.core.statistics.pca import Principal, part_squares
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import NUMBER, Output, apply
from xbayes.labeled.fitting import verdicts
from xbayes.labeled.fitting.counts import (
    Counts,
    LikelihoodOptions,
    SampleReader,
    Tick,
    as_clr,
)
from xbayes.labeled.fitting.gathering import MODEL, Subsample
from xbayes.labeled.operations import algebra
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.passes import Passes, by_name, for_each_column
from xbayes.labeled.stack.space import Space
from xbayes.labeled.statistics import pca as results

_DEFAULT_RANK = 3
"""The components work together, so there is no "all". More explain more, and cost time."""

_MISSTATED = math.log(1.5)
"""A few components miss each sample somewhat. A standard deviation must be off by this to warn."""

_REMEDY = (
    "A few components keep each sample's bulk, and not its tails. Use more, or take such numbers "
    "from .bayes.estimate() and not from reconstruct."
)


@dataclass(frozen=True, eq=False)
class _LowRankPasses:
    """The passes of a PCA: fit some samples, score all, and turn the model to its main axes."""

    read: SampleReader
    bases: PenaltyBases
    space: Space
    rank: int
    samples: int
    step: int
    tick: Tick
    outputs: dict[str, Output]

    def __call__(self, passes: Passes, *inputs: xr.Variable) -> dict[str, xr.Variable]:
        some = Subsample(self.read, np.ones(self.samples, bool), max(FITTED_TO, 4 * self.rank))
        model = passes.once(self._fit, some(passes, *inputs), [MODEL])[0]
        rows = {"xbayes row": self.rank + 1}
        each = Output({"component": self.rank})
        square = Output(rows | {"xbayes column": self.rank + 1}, summed=True)
        outputs = [each, square, *[replace(NUMBER, summed=True)] * 3, verdicts.MISFIT]
        scoring = partial(replace(passes, step=self.step).samples, second_pass=True)
        scores, moments, squares, left, null, misfit = scoring(
            self._score, [*inputs, model], outputs
        )
        named = self.outputs | {"turn": Output(rows | each.sizes)}
        fit = by_name(passes.once, self._turn, [model, moments, squares], named)
        scores = passes.samples(self._turned, [scores, fit["turn"]], [each])[0]
        explained = 1 - left / null.where(null > 0)
        return fit | {"scores": scores, "explained_deviance": explained, "misfit": misfit}

    def _fit(self, values: FloatArray, rows: Array, weights: FloatArray) -> list[LowRank | None]:
        kept, samples = self.read.present(values)
        if len(samples) < 2:
            return [None]
        return [fit_low_rank(self.bases, samples, weights[kept], self.rank, lambda: self.tick(0))]

    def _score(
        self, block: Array, sizes: Array, weights: Array, models: Array, places: Array
    ) -> list[Any]:
        kept, samples = self.read(block, sizes)
        model = models[0]
        scores = np.full((len(block), self.rank), np.nan)
        weights = weights[kept]
        misfit = np.full(len(block), "", object)
        self.tick(len(block))
        if model is None or not kept.any():
            return [scores, 0, 0, 0, 0, misfit]
        scores[kept] = fit_scores(samples, model.splines, model.refinements)
        rows = np.hstack([np.ones((len(samples), 1)), scores[kept]])
        fitted = expected(samples, np.tensordot(rows, model.splines, 1), model.refinements)
        left, null = (
            weights @ count_deviance(samples, a) for a in (fitted, model.common.null(samples))
        )
        for i in range(len(samples.cells)):
            for row, miss in spread_misses(
                samples, fitted, i, np.inf, Tolerance(share=1, log_ratio=_MISSTATED)
            ):
                misfit[np.flatnonzero(kept)[row]] = f"{miss}. {_REMEDY}"
        return [scores, rows.T * weights @ rows, weights @ weights, left, null, misfit]

    def _turn(self, model: LowRank | None, moments: FloatArray, squares: float) -> dict[str, Any]:
        if model is None:
            return {}
        axes = model.common.weighed(self.space.axes)
        weight = moments[0, 0]
        mean = moments[0, 1:] / weight
        divisor = weight - squares / weight
        scatter = moments[1:, 1:] - weight * np.outer(mean, mean)
        logs = model.splines
        values, vectors = np.linalg.eigh(scatter / divisor)
        directions = geometry.center(logs[1:], axes)
        spread = np.tensordot((vectors * np.sqrt(np.maximum(values, 0))).T, directions, 1)
        principal = Principal(axes, self.rank)
        components, variances, total = principal.from_samples(principal.coordinates(spread))
        turn = geometry.whiten(directions, axes) @ geometry.whiten(components, axes).T
        return results.principal_results(components, variances, total, axes) | {
            "center": as_clr(logs[0] + np.tensordot(mean, logs[1:], 1), self.space.axes),
            "components": geometry.center(components, self.space.axes),
            "part_variance": part_squares(spread, axes).sum(axis=0),
            "turn": np.vstack([-mean @ turn, turn]),
            "converged": model.converged,
        }

    def _turned(self, scores: FloatArray, turn: FloatArray, places: Array) -> list[FloatArray]:
        return [turn[0, 0] + scores @ turn[0, 1:]]


def pca(
    array: xr.DataArray,
    options: LikelihoodOptions,
    *,
    dim: SampleDims,
    n_components: int | None,
    weights: Weights,
) -> xr.Dataset:
    """The model of a given rank that explains the counts best."""
    settings = {"dim": dim, "n_components": n_components, **options.settings}
    stack = parse_stack(array).with_history("pca", **settings)
    counts = Counts.for_model(stack, options, "pca by likelihood")
    sizes = results.analyzed_sizes(stack, dim)
    rank = results.component_count(n_components, sizes, stack.space)
    if n_components is None:
        rank = min(rank, _DEFAULT_RANK)
    spans = partial(shared_spans, samples=(samples := math.prod(sizes.values())), columns=rank + 1)
    fit_input = counts.for_all(options, spans)
    results.component_count(rank, sizes, space := fit_input.space)
    shared = results.outputs_of(space, rank) | {"converged": verdicts.CONVERGED}
    outputs = shared | {"scores": Output(sizes | {"component": rank}), "explained_deviance": NUMBER}
    outputs["misfit"] = replace(verdicts.MISFIT, sizes=sizes)
    inputs = [counts.stack.variable, counts.sizes, algebra.sample_weights(stack, weights)]
    with fit_input.progress(options.progress) as tick:
        job = _LowRankPasses(
            fit_input.read, fit_input.bases, space, rank, samples, fit_input.step, tick, shared
        )
        fit = by_name(partial(for_each_column, stack, tuple(sizes)), job, inputs, outputs)
    del fit["misfit"]
    result = results.label_pca(stack, fit, space)
    result["explained_variance"].attrs["long_name"] = "variance of the scores"
    result["explained_variance_ratio"].attrs["long_name"] = "share of the variance within the model"
    return result


def _projected(
    read: SampleReader,
    block: Array,
    sizes: Array,
    center: Array,
    components: Array,
    variance: Array,
) -> list[FloatArray]:
    kept, samples = read(block, sizes)
    scores = np.full(variance.shape, np.nan)
    if kept.any() and not np.isnan(center[0]).any():
        std = np.sqrt(variance[0])
        offset = outer_sum([axis.offset for axis in samples.splines])
        splines = np.vstack([(center[0] + offset)[None], components[0] * per_sample(std, center)])
        scores[kept] = fit_scores(samples, splines, [0] * len(samples.splines)) * std
    return [scores]


def project(result: xr.Dataset, array: xr.DataArray, sample_size: PerSample | None) -> xr.DataArray:
    """The scores that explain counts best, under a normal prior with the explained variances."""
    center, components = results.parts_of(result, "project")
    if "explained_variance" not in result:
        raise ValueError("project needs explained_variance for counts. Use all that pca returned.")
    stack = parse_stack(array)
    model = parse_stack(components)
    if sorted(stack.space.names) != sorted(model.space.names):
        raise ValueError(
            f"The counts are of {listing(stack.space.names)}, and the PCA is of "
            f"{listing(model.space.names)}. Count the same variables."
        )
    counts = Counts.for_model(stack, LikelihoodOptions(sample_size=sample_size), "project")
    stack = counts.stack
    parts = [model.space.parts[model.space.find(name)] for name in stack.space.names]
    for cells, spline in zip(stack.space.axes, (part.axis for part in parts), strict=True):
        if not cells.same_domain(spline):
            raise ValueError(
                f"The counts of {cells.name!r} have another domain, scale, period or atoms than "
                f"the PCA, which spans {spline.breaks[0]:.10g} to {spline.breaks[-1]:.10g}. Count "
                "them alike, with like=."
            )
    dims = [part.dim for part in parts]
    variance = result["explained_variance"]
    variance = variance if "component" in variance.dims else variance.expand_dims("component")
    blank = variance.isel(component=0, drop=True)
    samples, _ = stack.samples.join(blank, stack.variable.sizes, "The PCA")
    order = (*blank.dims, *(dim for dim in samples.dims if dim not in blank.dims))
    inputs = [stack.variable, counts.sizes]
    for each, own in (
        (parse_stack(center).variable, dims),
        (model.variable, ["component", *dims]),
        (variance.variable, ["component"]),
    ):
        labeled = xr.DataArray(each.transpose(..., *own), blank.coords)
        inputs.append(stack.samples.join(labeled, stack.variable.sizes, "The PCA")[1].variable)
    kernel = partial(_projected, counts.reader(tuple(part.axis for part in parts)))
    out = Output({"component": variance.sizes["component"]})
    labels = replace(stack, samples=samples).labels
    (scores,) = apply(kernel, inputs, order, [out], labels, step=32, separate_dims=len(blank.dims))
    coords = samples.assign({"component": components["component"].variable}).coords
    scores = scores.transpose(*samples.dims, ...)
    return xr.DataArray(scores, coords, name="scores", attrs={"long_name": "score"})
