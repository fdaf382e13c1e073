"""Simplicial functional PCA, and the two ways between densities and scores."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xbayes.core import limits
from xbayes.core.arrays.tensor import flat
from xbayes.core.errors import listing, whole_number
from xbayes.core.space import geometry
from xbayes.core.space.axis import Axes
from xbayes.core.statistics.pca import Principal, part_squares
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import Output
from xbayes.labeled.operations import algebra
from xbayes.labeled.operations.declare import declare
from xbayes.labeled.operations.decompose import norm_units
from xbayes.labeled.operations.transform import clr, linear_combination
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.stack import with_description
from xbayes.labeled.statistics.passes import Passes, by_column


class _Analysis:
    """The passes of a PCA. `few` says that there are fewer samples than coordinates."""

    def __init__(self, axes: Axes, surface: Output, count: int, parts: int, few: bool) -> None:
        self.axes, self.surface, self.few = axes, surface, few
        self.principal = Principal(axes, count)
        self.each, self.parts = Output({"component": count}), Output({"part": parts})
        self.components = Output(self.each.sizes | surface.sizes)
        self.shares = Output(self.each.sizes | self.parts.sizes)

    def __call__(self, values: xr.Variable, passes: Passes) -> list[xr.Variable]:
        sums = [replace(self.surface, summed=True), Output({}, summed=True)]
        total, count = passes.samples(self._sum, [values], sums)
        center = total / count.where(count > 0)
        size = math.prod(self.surface.shape) - 1
        spread = Output({"xbayes row": size, "xbayes column": size}, summed=True)
        outputs = [
            Output({"xbayes row": size}) if self.few else spread,
            replace(self.parts, summed=True),
        ]
        second, parts = passes.samples(self._spread, [values, center], outputs)
        outputs = [self.components, self.each, self.each, self.shares]
        components, *variances = passes.once(self._decompose, [second, count], outputs)
        inputs = [values, center, components]
        scores = passes.samples(self._scores, inputs, [self.each])[0]
        return [center, components, scores, *variances, parts / (count - 1).where(count > 1)]

    def _sum(self, block: FloatArray, places: Array) -> list[Any]:
        present = ~np.isnan(flat(block)[:, 0])
        return [block[present].sum(axis=0), present.sum()]

    def _spread(self, block: FloatArray, center: FloatArray, places: Array) -> list[FloatArray]:
        deviations = np.nan_to_num(block - center[0])
        rows = self.principal.coordinates(deviations)
        return [
            rows if self.few else rows.T @ rows,
            part_squares(deviations, self.axes).sum(axis=0),
        ]

    def _decompose(self, second: FloatArray, count: FloatArray) -> list[Any]:
        if count < 2:
            return [np.nan] * 4
        method = self.principal.from_samples if self.few else self.principal.from_scatter
        components, squares, total = method(second.reshape(-1, second.shape[-1]))
        ratios = squares / total if total > 0 else np.nan
        return [components, squares / (count - 1), ratios, part_squares(components, self.axes)]

    def _scores(self, block: Array, center: Array, components: Array, places: Array) -> list[Array]:
        white = geometry.whiten(block - center[0], self.axes)
        return [white @ geometry.whiten(components[0], self.axes).T]


def pca(array: xr.DataArray, dim: Any, n_components: int | None) -> xr.Dataset:
    """Principal components in the Bayes inner product."""
    stack = parse_stack(array).with_history("pca", dim=dim, n_components=n_components)
    space, picked = stack.space, stack.samples.pick(dim)
    sizes = {d: stack.variable.sizes[d] for d in stack.samples.dims if d in picked}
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
    limits.check_memory(32.0 * size * most, f"PCA of {size:,} values", "Smooth the grids first.")
    parts = [f"marginal_{name}" for name in space.names] + ["interaction"] * (len(space.parts) > 1)
    coords = {
        "component": xr.Variable("component", np.arange(1, count + 1), {"long_name": "component"}),
        "part": xr.Variable("part", np.array(parts, object), {"long_name": "part of the density"}),
    }
    stack = replace(stack, samples=stack.samples.assign(coords))
    job = _Analysis(space.axes, space.out, count, len(parts), samples < size)
    outputs = [space.out, job.components, Output(sizes | job.each.sizes), job.each, job.each]
    results = by_column(stack, tuple(sizes), job, [*outputs, job.shares, job.parts])
    center, components, scores, variance, ratio, shares, part_variance = results
    squared = norm_units(space, 2)
    return stack.dataset(
        {
            "center": stack.tag(center, "clr", "clr of the mean"),
            "components": stack.tag(components, "clr", "clr of the principal component"),
            "scores": with_description(scores, "score", norm_units(space, 1)),
            "explained_variance": with_description(variance, "explained variance", squared),
            "explained_variance_ratio": with_description(ratio, "share of the variance explained"),
            "part_variance": with_description(
                part_variance, "total variance of each part", squared
            ),
            "part_share": with_description(shares, "share of each part in the component"),
        }
    )


def _parts(result: xr.Dataset, operation: str) -> tuple[xr.DataArray, xr.DataArray]:
    if not {"center", "components"} <= set(result.data_vars):
        raise ValueError(f"{operation} needs the Dataset that .bayes.pca() returned.")
    components = result["components"]
    if "component" not in components.dims:
        components = components.expand_dims("component")
    return result["center"], components


def project(result: xr.Dataset, densities: xr.DataArray) -> xr.DataArray:
    """The scores of new densities."""
    center, components = _parts(result, "project")
    axes = {axis.name: axis for axis in parse_stack(center).space.axes}
    densities = declare(densities, reference=axes)
    scores = algebra.inner(algebra.combine(clr(densities), center, -1), components)
    return scores.transpose(..., "component").rename("scores").assign_attrs(long_name="score")


def reconstruct(result: xr.Dataset, scores: Any) -> xr.DataArray:
    """The clr of the densities that have these scores."""
    center, components = _parts(result, "reconstruct")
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
    return algebra.combine(deviations, center, 1)
