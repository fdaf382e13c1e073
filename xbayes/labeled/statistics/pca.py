"""Simplicial functional PCA, and the two ways between densities and scores."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xbayes.aliases import Numbers, SampleDims, Weights
from xbayes.core import limits
from xbayes.core.arrays.tensor import flat, per_sample
from xbayes.core.errors import listing, whole_number
from xbayes.core.space import geometry
from xbayes.core.space.values import ValueReader
from xbayes.core.statistics.misfit import contradicts
from xbayes.core.statistics.pca import Principal, part_squares
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import Output
from xbayes.labeled.operations import algebra
from xbayes.labeled.operations.declare import declare
from xbayes.labeled.operations.decompose import norm_units
from xbayes.labeled.operations.transform import clr, clr_of, linear_combination
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.passes import CONSISTENT, Passes, by_column, subsample
from xbayes.labeled.stack.space import Space
from xbayes.labeled.stack.stack import Stack, with_description


@dataclass(frozen=True)
class PCAFit:
    """What a method finds. Surfaces are clr, and the dims are named "component" and "part"."""

    center: xr.Variable
    components: xr.Variable
    scores: xr.Variable
    explained_variance: xr.Variable
    explained_variance_ratio: xr.Variable
    part_variance: xr.Variable
    part_share: xr.Variable


def part_names(space: Space) -> list[str]:
    """The labels of "part", in the order of `part_squares`."""
    return [f"marginal_{name}" for name in space.names] + ["interaction"] * (len(space.parts) > 1)


def analyzed_sizes(stack: Stack, dim: SampleDims) -> dict[Hashable, int]:
    """The dims whose samples are the observations, in the stack's order."""
    stack.samples.reserve("component", "part")
    picked = stack.samples.pick(dim)
    return {d: stack.variable.sizes[d] for d in stack.samples.dims if d in picked}


def component_count(n_components: int | None, sizes: Mapping[Hashable, int], space: Space) -> int:
    """Check the number of components. None stands for all."""
    samples, size = math.prod(sizes.values()), math.prod(space.out.shape)
    most = min(samples, size) - 1
    if most < 1:
        raise ValueError(
            f"PCA needs two samples or more along {listing(sizes)}; there are {samples}."
        )
    count = most if n_components is None else whole_number(n_components, "n_components", 1)
    if count > most:
        raise ValueError(
            f"n_components is {count}, but {samples} samples of {size} values have {most} "
            f"components. Use {most} or fewer."
        )
    return count


def label_pca(stack: Stack, fit: PCAFit, space: Space | None = None) -> xr.Dataset:
    """The Dataset that `reconstruct` takes. `space` is that of the surfaces, if not the stack's."""
    space = space or stack.space
    numbers, parts = np.arange(fit.components.sizes["component"]) + 1, part_names(space)
    coords = {
        "component": xr.Variable("component", numbers, {"long_name": "component"}),
        "part": xr.Variable("part", np.array(parts, object), {"long_name": "part of the density"}),
    }
    stack, squared = replace(stack, samples=stack.samples.assign(coords)), norm_units(space, 2)
    variables = {
        "center": stack.tag(fit.center, "clr", "clr of the mean", space),
        "components": stack.tag(fit.components, "clr", "clr of the principal component", space),
        "scores": with_description(fit.scores, "score", norm_units(space, 1)),
        "explained_variance": with_description(
            fit.explained_variance, "explained variance", squared
        ),
        "explained_variance_ratio": with_description(
            fit.explained_variance_ratio, "share of the variance explained"
        ),
        "part_variance": with_description(
            fit.part_variance, "total variance of each part", squared
        ),
        "part_share": with_description(fit.part_share, "share of each part in the component"),
    }
    return stack.dataset(variables, space)


class _Analysis:
    """The passes of a PCA. `few` says that there are fewer samples than coordinates."""

    def __init__(self, reader: ValueReader, space: Space, count: int, few: bool) -> None:
        self.reader, self.axes, self.surface, self.few = reader, space.axes, space.out, few
        self.principal = Principal(self.axes, count)
        self.each = Output({"component": count})
        self.parts = Output({"part": len(part_names(space))})
        self.components = Output(self.each.sizes | self.surface.sizes)
        self.shares = Output(self.each.sizes | self.parts.sizes)

    def __call__(
        self, passes: Passes, values: xr.Variable, weights: xr.Variable, *some: xr.Variable
    ) -> list[xr.Variable]:
        sums = [replace(self.surface, summed=True), *[Output({}, summed=True)] * 2]
        total, weight, squares = passes.samples(self._sum, [values, weights], sums)
        center, divisor = total / weight.where(weight > 0), algebra.divisor(weight, squares, 1)
        # The next pass waits for the picked samples, or their chunks would be held all through it.
        center = passes.once(lambda center, *_: [center], [center, *some], [self.surface])[0]
        size = math.prod(self.surface.shape) - 1
        spread = Output({"xbayes row": size, "xbayes column": size}, summed=True)
        outputs = [
            Output({"xbayes row": size}) if self.few else spread,
            replace(self.parts, summed=True),
        ]
        inputs = [values, weights, center]
        second, parts = passes.samples(self._spread, inputs, outputs, second_pass=True)
        outputs = [CONSISTENT, self.components, self.each, self.each, self.shares]
        inputs = [second, divisor, center, *some]
        consistent, components, *variances = passes.once(self._decompose, inputs, outputs)
        inputs = [values, center, components]
        scores = passes.samples(self._scores, inputs, [self.each], second_pass=True)[0]
        return [center, components, scores, *variances, parts / divisor, consistent]

    def _sum(self, block: FloatArray, weights: FloatArray, places: Array) -> list[Any]:
        present = ~np.isnan(flat(block)[:, 0])
        weights = weights[present]
        return [np.tensordot(weights, block[present], 1), weights.sum(), weights @ weights]

    def _spread(
        self, block: FloatArray, weights: FloatArray, center: FloatArray, places: Array
    ) -> list[FloatArray]:
        deviations = np.nan_to_num(block - center[0]) * per_sample(np.sqrt(weights), block)
        rows = self.principal.coordinates(deviations)
        return [
            rows if self.few else rows.T @ rows,
            part_squares(deviations, self.axes).sum(axis=0),
        ]

    def _decompose(
        self, second: FloatArray, divisor: Array, center: FloatArray, some: Array, weights: Array
    ) -> list[Any]:
        if np.isnan(divisor):
            return [True, *[np.nan] * 4]
        method = self.principal.from_samples if self.few else self.principal.from_scatter
        components, squares, total = method(second.reshape(-1, second.shape[-1]))
        ratios = squares / total if total > 0 else np.nan
        some = some.reshape(-1, *center.shape)
        scores = self._project(self.reader.clr(some) - center, components)
        rebuilt = center + np.tensordot(scores, components, 1)
        consistent = not contradicts(some, rebuilt, weights.ravel(), self.reader)
        shares = part_squares(components, self.axes)
        return [consistent, components, squares / divisor, ratios, shares]

    def _scores(self, block: Array, center: Array, components: Array, places: Array) -> list[Array]:
        return [self._project(block - center[0], components[0])]

    def _project(self, deviations: FloatArray, components: FloatArray) -> FloatArray:
        return geometry.whiten(deviations, self.axes) @ geometry.whiten(components, self.axes).T


def pca(
    array: xr.DataArray,
    *,
    dim: SampleDims,
    n_components: int | None,
    weights: Weights,
) -> xr.Dataset:
    """Principal components in the Bayes inner product."""
    stack = parse_stack(array).with_history("pca", dim=dim, n_components=n_components)
    space, sizes = stack.space, analyzed_sizes(stack, dim)
    count = component_count(n_components, sizes, space)
    samples, size = math.prod(sizes.values()), math.prod(space.out.shape)
    nbytes = 32.0 * size * min(samples, size)
    limits.check_memory(nbytes, f"PCA of {size:,} values", "Smooth the grids first.")
    job = _Analysis(stack.reader, space, count, samples < size)
    each = algebra.sample_weights(stack, weights)
    inputs = [clr_of(stack), each, *subsample(stack, tuple(sizes), [stack.variable, each])]
    outputs = [space.out, job.components, Output(sizes | job.each.sizes), job.each, job.each]
    outputs += [job.shares, job.parts, CONSISTENT]
    results = by_column(stack, tuple(sizes), job, inputs, outputs)
    center, components, scores, variance, ratio, shares, part_variance, _ = results
    fit = PCAFit(
        center=center,
        components=components,
        scores=scores,
        explained_variance=variance,
        explained_variance_ratio=ratio,
        part_variance=part_variance,
        part_share=shares,
    )
    return label_pca(stack, fit)


def parts_of(result: xr.Dataset, operation: str) -> tuple[xr.DataArray, xr.DataArray]:
    """The center and the components in a result."""
    if not {"center", "components"} <= set(result.data_vars):
        raise ValueError(f"{operation} needs the Dataset that .bayes.pca() returned.")
    components = result["components"]
    if "component" not in components.dims:
        components = components.expand_dims("component")
    return result["center"], components


def project(result: xr.Dataset, densities: xr.DataArray) -> xr.DataArray:
    """The scores of new densities."""
    center, components = parts_of(result, "project")
    axes = {axis.name: axis for axis in parse_stack(center).space.axes}
    densities = declare(densities, reference=axes)
    scores = algebra.inner(algebra.combine(clr(densities), center, -1), components)
    return scores.transpose(..., "component").rename("scores").assign_attrs(long_name="score")


def reconstruct(result: xr.Dataset, scores: xr.DataArray | Numbers | float | None) -> xr.DataArray:
    """The clr of the densities that have these scores."""
    center, components = parts_of(result, "reconstruct")
    scores = result["scores"] if scores is None else scores
    if not isinstance(scores, xr.DataArray):
        scores = xr.DataArray(np.atleast_1d(scores).astype(float))
        scores = scores.rename({scores.dims[-1]: "component"})
    if "component" not in scores.coords and "component" in scores.dims:
        first = components["component"].values[: scores.sizes["component"]]
        if len(first) == scores.sizes["component"]:
            scores = scores.assign_coords(component=first)
    if (
        "component" not in scores.coords
        or not scores["component"].isin(components["component"]).all()
    ):
        raise ValueError(
            f"The scores must run along 'component', over some of the "
            f"{components.sizes['component']} components of this result."
        )
    scores = scores if "component" in scores.dims else scores.expand_dims("component")
    deviations = linear_combination(
        components.sel(component=scores["component"]), scores, "component"
    )
    densities = algebra.combine(deviations, center, 1)
    return densities.assign_attrs(long_name="clr of the reconstructed density")
