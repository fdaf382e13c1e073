"""Simplicial functional PCA, and the two ways between densities and scores."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xbayes.aliases import Numbers, SampleDims, Weights
from xbayes.core import limits
from xbayes.core.arrays.tensor import flat, per_sample
from xbayes.core.errors import listing, whole_number
from xbayes.core.space import geometry
from xbayes.core.space.axis import Axes
from xbayes.core.space.values import ValueReader
from xbayes.core.statistics.misfit import contradicts
from xbayes.core.statistics.pca import Principal, part_squares
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import Output
from xbayes.labeled.operations import algebra
from xbayes.labeled.operations.declare import declare
from xbayes.labeled.operations.decompose import norm_units, part_names
from xbayes.labeled.operations.transform import clr, clr_of, linear_combination
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.passes import CONSISTENT, Passes, by_name, for_each_column, subsample
from xbayes.labeled.stack.quantities import plain_numbers
from xbayes.labeled.stack.space import Space
from xbayes.labeled.stack.stack import Stack, with_description

_NUMBERS = {
    "scores": ("score", 1),
    "explained_variance": ("explained variance", 2),
    "explained_variance_ratio": ("share of the variance explained", 0),
    "part_variance": ("total variance of each part", 2),
    "part_share": ("share of each part in the component", 0),
    "explained_deviance": ("share of the deviance that the model explains", 0),
}
"""The long name of each result that is no surface, and the power of the norm's units in its own."""


def analyzed_sizes(stack: Stack, dim: SampleDims) -> dict[Hashable, int]:
    """The dims whose samples are the observations, in the stack's order."""
    stack.samples.reserve("component", "part")
    picked = stack.samples.pick(dim)
    return {d: stack.variable.sizes[d] for d in stack.samples.dims if d in picked}


def component_count(n_components: int | None, sizes: Mapping[Hashable, int], space: Space) -> int:
    """Check the number of components. None stands for all."""
    samples = math.prod(sizes.values())
    size = math.prod(space.out.shape)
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


def outputs_of(space: Space, count: int) -> dict[str, Output]:
    """What any method finds of all samples together."""
    each = {"component": count}
    parts = {"part": len(part_names(space))}
    return {
        "center": space.out,
        "components": Output(each | space.out.sizes),
        "explained_variance": Output(each),
        "explained_variance_ratio": Output(each),
        "part_variance": Output(parts),
        "part_share": Output(each | parts),
    }


def principal_results(
    components: FloatArray, variances: Array, total: Any, axes: Axes
) -> dict[str, Any]:
    """What follows from the components, their variances, and the total variance."""
    return {
        "components": components,
        "explained_variance": variances,
        "explained_variance_ratio": variances / total if total > 0 else np.nan,
        "part_share": part_squares(components, axes),
    }


def label_pca(stack: Stack, fit: Mapping[str, xr.Variable], space: Space) -> xr.Dataset:
    """The Dataset that `reconstruct` takes. `space` is that of the surfaces, which are clr."""
    numbers = np.arange(fit["components"].sizes["component"]) + 1
    parts = part_names(space)
    coords = {
        "component": xr.Variable("component", numbers, {"long_name": "component"}),
        "part": xr.Variable("part", np.array(parts, object), {"long_name": "part of the density"}),
    }
    stack = replace(stack, samples=stack.samples.assign(coords))
    variables = {
        "center": stack.tag(fit["center"], "clr", "clr of the mean", space),
        "components": stack.tag(
            fit["components"], "clr", "clr of the principal component", space.with_fixed_reference()
        ),
    }
    for name in filter(fit.__contains__, _NUMBERS):
        text, power = _NUMBERS[name]
        variables[name] = with_description(
            fit[name], text, norm_units(space, power) if power else "1"
        )
    return stack.dataset(variables, space)


class _PcaPasses:
    """The passes of a PCA. `few` says that there are fewer samples than coordinates."""

    def __init__(self, reader: ValueReader, space: Space, count: int, few: bool) -> None:
        self.reader = reader
        self.axes = space.axes
        self.surface = space.out
        self.few = few
        self.principal = Principal(self.axes, count)
        self.each = Output({"component": count})
        self.outputs = outputs_of(space, count) | {"consistent": CONSISTENT}

    def __call__(
        self, passes: Passes, values: xr.Variable, weights: xr.Variable, *some: xr.Variable
    ) -> dict[str, xr.Variable]:
        sums = [replace(self.surface, summed=True), *[Output({}, summed=True)] * 2]
        total, weight, squares = passes.samples(self._sum, [values, weights], sums)
        center = total / weight.where(weight > 0)
        divisor = algebra.divisor(weight, squares, 1)
        # The next pass waits for the picked samples, or their chunks would be held all through it.
        center = passes.once(lambda center, *_: [center], [center, *some], [self.surface])[0]
        size = math.prod(self.surface.shape) - 1
        again = partial(passes.samples, second_pass=True)
        scatter = Output({"xbayes row": size, "xbayes column": size}, summed=True)
        parts = replace(self.outputs["part_variance"], summed=True)
        outputs = [Output({"xbayes row": size}) if self.few else scatter, parts]
        second, in_parts = again(self._spread, [values, weights, center], outputs)
        fit = by_name(passes.once, self._decompose, [second, divisor, center, *some], self.outputs)
        scores = again(self._scores, [values, center, fit["components"]], [self.each])[0]
        return fit | {"center": center, "scores": scores, "part_variance": in_parts / divisor}

    def _sum(self, block: FloatArray, weights: FloatArray, places: Array) -> list[Any]:
        present = ~np.isnan(flat(block)[:, 0])
        weights = weights[present]
        return [np.tensordot(weights, block[present], 1), weights.sum(), weights @ weights]

    def _spread(
        self, block: FloatArray, weights: FloatArray, center: FloatArray, places: Array
    ) -> list[FloatArray]:
        deviations = np.nan_to_num(block - center[0]) * per_sample(np.sqrt(weights), block)
        rows = self.principal.coordinates(deviations)
        parts = part_squares(deviations, self.axes).sum(axis=0)
        return [rows if self.few else rows.T @ rows, parts]

    def _decompose(
        self, second: FloatArray, divisor: Array, center: FloatArray, some: Array, weights: Array
    ) -> dict[str, Any]:
        if np.isnan(divisor):
            return {}
        method = self.principal.from_samples if self.few else self.principal.from_scatter
        components, squares, total = method(second.reshape(-1, second.shape[-1]))
        some = some.reshape(-1, *center.shape)
        scores = self._project(self.reader.clr(some) - center, components)
        rebuilt = center + np.tensordot(scores, components, 1)
        consistent = not contradicts(some, rebuilt, weights.ravel(), self.reader)
        found = principal_results(components, squares / divisor, total / divisor, self.axes)
        return found | {"consistent": consistent}

    def _scores(self, block: Array, center: Array, components: Array, places: Array) -> list[Array]:
        return [self._project(block - center[0], components[0])]

    def _project(self, deviations: FloatArray, components: FloatArray) -> FloatArray:
        return geometry.whiten(deviations, self.axes) @ geometry.whiten(components, self.axes).T


def pca(
    array: xr.DataArray, *, dim: SampleDims, n_components: int | None, weights: Weights
) -> xr.Dataset:
    """Principal components in the Bayes inner product."""
    stack = parse_stack(array).with_history("pca", dim=dim, n_components=n_components)
    space = stack.space
    sizes = analyzed_sizes(stack, dim)
    count = component_count(n_components, sizes, space)
    samples = math.prod(sizes.values())
    size = math.prod(space.out.shape)
    nbytes = 32.0 * size * min(samples, size)
    limits.check_memory(nbytes, f"PCA of {size:,} values", "Smooth the grids first.")
    job = _PcaPasses(stack.reader, space, count, samples < size)
    each = algebra.sample_weights(stack, weights)
    inputs = [clr_of(stack), each, *subsample(stack, tuple(sizes), [stack.variable, each])]
    outputs = job.outputs | {"scores": Output(sizes | job.each.sizes)}
    fit = by_name(partial(for_each_column, stack, tuple(sizes)), job, inputs, outputs)
    return label_pca(stack, fit, space)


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
        scores = xr.DataArray(np.atleast_1d(plain_numbers(scores, None, "scores")).astype(float))
        scores = scores.rename({scores.dims[-1]: "component"})
    labels = components["component"]
    if "component" not in scores.coords and 0 < scores.sizes.get("component", 0) <= labels.size:
        scores = scores.assign_coords(component=labels.values[: scores.sizes["component"]])
    if "component" not in scores.coords or not scores["component"].isin(labels).all():
        raise ValueError(
            f"The scores must run along 'component', over some of the {labels.size} components of "
            "this result."
        )
    scores = scores if "component" in scores.dims else scores.expand_dims("component")
    chosen = components.sel(component=scores["component"])
    densities = algebra.combine(linear_combination(chosen, scores, "component"), center, 1)
    return densities.assign_attrs(long_name="clr of the reconstructed density")
