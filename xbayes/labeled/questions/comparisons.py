"""Holding densities against counts and against each other."""

from dataclasses import replace
from typing import Literal

import numpy as np
import xarray as xr

from xbayes.aliases import PerSample, Seed
from xbayes.core import limits, seeds
from xbayes.core.arrays.tensor import flat, per_sample
from xbayes.core.distribution import divergences
from xbayes.core.distribution.divergences import DivergenceKind, HellingerEmbedding
from xbayes.core.distribution.probabilities import grid_log_probabilities, log_shares
from xbayes.core.distribution.residuals import compare
from xbayes.core.errors import check_choice, raise_for_sample, whole_number
from xbayes.core.integration.patches import Densities, block_size
from xbayes.core.space.axis import Axis
from xbayes.core.space.values import is_whole
from xbayes.core.space.zeros import check_sample_size
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import NUMBER, Output
from xbayes.labeled.operations import algebra
from xbayes.labeled.operations.decompose import norm_units
from xbayes.labeled.questions.rebinning import in_order_of
from xbayes.labeled.stack import coordinates
from xbayes.labeled.stack.parsing import VALUES, parse_pair, parse_stack
from xbayes.labeled.stack.stack import Stack, with_description

Geometry = Literal["bayes", "hellinger"]

_FEATURE_POINTS = {1: 1000, 2: 100, 3: 50}
"""Points along each variable, by their number. More resolve narrower peaks, in more features."""

_DIVERGENCE_NAMES = {
    "hellinger": "Hellinger distance",
    "total_variation": "total variation distance",
    "jensen_shannon": "Jensen-Shannon divergence in nats",
    "kullback_leibler": "Kullback-Leibler divergence in nats",
}


def _pair(array: xr.DataArray, other: xr.DataArray, what: str) -> tuple[Stack, Stack]:
    """Two stacks with the samples of both, and the variables in the order of the first."""
    first, second = parse_pair(array, other, what)
    space = in_order_of(first.space, second.space, what)
    values = xr.DataArray(second.variable.transpose(..., *space.dims), second.samples.coords)
    samples, values = first.samples.join(
        values, {dim: first.variable.sizes[dim] for dim in first.samples.dims}, what
    )
    samples = samples.without(space.dims)
    reader = replace(second.reader, axes=space.axes)
    second = replace(second, variable=values.variable, space=space, reader=reader)
    return replace(first, samples=samples), replace(second, samples=samples)


def check(
    array: xr.DataArray, counts: xr.DataArray, sample_size: PerSample | None, seed: Seed
) -> xr.Dataset:
    """Expected counts, residuals and two measures of fit."""
    fit, data = _pair(array, counts, "The array of counts")
    data.space.need_grid("The argument of check")
    observed = data.reader
    cells = data.space.axes
    root_seed = seeds.entropy(seed)
    remedy = (
        "Pass sample_size=, the number of observations; for weighted counts, Kish's effective "
        "size (Σw)² / Σw²."
    )
    if sample_size is None and (observed.kind in ("density", "clr") or data.weighted):
        raise ValueError(f"{data.title} does not hold counts of observations. {remedy}")

    def kernel(fitted: Densities, amounts: Array, *rest: Array) -> list[FloatArray]:
        *given, places = rest
        shares = observed.masses(amounts)
        valid = ~np.isnan(flat(shares)[:, 0])
        if given:
            check_sample_size(given[0], valid)
        else:
            problem = f"is checked against values that are not whole counts. {remedy}"
            raise_for_sample(valid & ~is_whole(amounts), problem)
        sizes = given[0] if given else np.rint(flat(amounts).sum(axis=1, dtype=float))
        numbers = shares * per_sample(sizes, shares)
        logs = grid_log_probabilities(fitted, cells, wanted=numbers > 0)
        generators = [seeds.generator(root_seed, place) for place in places]
        found = compare(log_shares(logs), numbers, cells, generators)
        return [found.expected, found.residual, found.log_likelihood, found.total_variation]

    sizes = []
    if sample_size is not None:
        everywhere = {**fit.variable.sizes, **data.variable.sizes}
        spread = replace(data, variable=data.variable.set_dims(everywhere))
        sizes.append(spread.per_sample(sample_size, "sample_size"))
    out = data.space.out
    step = block_size(fit.space.axes, data.space.out.shape)
    expected, residual, likelihood, distance = fit.ask(
        kernel, [out, out, NUMBER, NUMBER], data.variable, *sizes, step=step, pass_index=True
    )
    residual = with_description(residual, "quantile residual")
    results = {
        "expected": fit.tag(expected, "counts", "expected counts", data.space),
        "residual": residual,
        "log_likelihood": with_description(likelihood, "log-likelihood"),
        "total_variation": with_description(distance, _DIVERGENCE_NAMES["total_variation"]),
    }
    residual.attrs[coordinates.KIND] = VALUES
    return fit.dataset(results, data.space)


def divergence(array: xr.DataArray, other: xr.DataArray, kind: DivergenceKind) -> xr.DataArray:
    """A divergence of each density from its counterpart."""
    check_choice(kind, divergences.KINDS, "kind")
    first, second = _pair(array, other, "The other density")
    ours = first.reader
    theirs = second.reader
    for a, b in zip(ours.axes, theirs.axes, strict=True):
        _need_comparable(a, b, kind)

    def kernel(f: Densities, g: Array) -> list[FloatArray]:
        return [divergences.divergences(f, Densities.read(theirs, g), kind)]

    values = first.ask(kernel, [NUMBER], second.variable)[0]
    return first.array("divergence", with_description(values, _DIVERGENCE_NAMES[kind]))


def _need_comparable(a: Axis, b: Axis, kind: DivergenceKind) -> None:
    """Splines may differ in their domains, unless that makes the divergence infinite."""
    if not (a.degree and b.degree):
        comparable = replace(a, points=None).same_basis(replace(b, points=None))
    else:
        is_alike = (a.scale, a.atoms) == (b.scale, b.atoms) and not (a.periodic or b.periodic)
        comparable = a.same_domain(b) or (is_alike and kind != "kullback_leibler")
    if not comparable:
        spans = " and ".join(
            f"{'a spline' if x.degree else f'{x.size} cells'} from {x.breaks[0]:g} to "
            f"{x.breaks[-1]:g}"
            for x in (a, b)
        )
        raise ValueError(
            f"The densities differ in the cells, domain or options of {a.name!r} ({spans}). Make "
            "the second with like= the first, or put them on one grid with .bayes.rebin(), which "
            "takes edges or the other grid."
        )


def features(array: xr.DataArray, geometry: Geometry, points: int | None) -> xr.DataArray:
    """Coordinates in which a distance between densities is the Euclidean one."""
    check_choice(geometry, ("bayes", "hellinger"), "geometry")
    stack = parse_stack(array)
    space = stack.space
    stack.samples.reserve("feature")
    if geometry == "bayes":
        found = algebra.coordinates(stack)
        values = xr.Variable((*found.dims[:-1], "feature"), found.data)
        described = with_description(values, "Bayes coordinates", norm_units(space, 1))
    else:
        ndim = len(space.parts)
        points = _FEATURE_POINTS[ndim] if points is None else whole_number(points, "points", 1)
        limits.check_cells(points**ndim, "features", "Use fewer points.")
        embedding = HellingerEmbedding.on(space.axes, points)
        warning = (
            f"is too narrow for {points} points a variable, so that its distances are rough. Use "
            f"points={2 * points} or more."
        )
        outputs = [Output({"feature": embedding.weights.size}), Output({}, bool, warning=warning)]
        values, _ = stack.ask(embedding.embed, outputs)
        described = with_description(values, "Hellinger coordinates")
    return stack.array("features", described).assign_attrs({coordinates.KIND: VALUES})
