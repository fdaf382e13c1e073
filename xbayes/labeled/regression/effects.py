"""The p-values of whole terms, for any method of regression. They stream over the samples."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from xbayes.core import limits
from xbayes.core.arrays.blocks import BLOCK
from xbayes.core.arrays.tensor import flat, margin
from xbayes.core.errors import warn
from xbayes.core.regression import common_interaction
from xbayes.core.regression.sign_flips import EffectTest, Flipped
from xbayes.core.regression.significance import effect_test
from xbayes.core.space import densities, geometry
from xbayes.core.space.axis import shape_of
from xbayes.core.statistics import copula
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import Output
from xbayes.labeled.engine.graphs import Dims
from xbayes.labeled.fitting.formula_design import FormulaDesign
from xbayes.labeled.operations.transform import clr_of
from xbayes.labeled.regression.result import Inference
from xbayes.labeled.stack.passes import Passes, for_each_column, places_of, subsample
from xbayes.labeled.stack.stack import Stack

_POOLED = 200
"""The samples of a column that the common interaction is fitted to. More cost time and memory."""

_RESOLUTION = 2e-3
"""A change of rank correlation that cells and the common fit cause by themselves: no evidence."""


_BLOCKS = Output({}, int)


def of_design(design: FormulaDesign, inference: Inference) -> EffectTest:
    """The test of a design's terms."""
    model = design.model
    flips = inference.flips
    root_seed = inference.root_seed
    return effect_test(
        model.matrix,
        model.structure,
        design.weights,
        design.clusters,
        flips,
        root_seed,
        design.times,
    )


def warn_if_untestable(design: FormulaDesign, inference: Inference) -> None:
    """Say why all p-values will be NaN."""
    count = np.count_nonzero(design.weights)
    columns = len(of_design(design, inference).effects)
    if inference.flips and count <= columns:
        warn(
            f"The tests take the samples as their units, and {count} are too few for {columns} "
            "columns, so the p-values are NaN. To test by rows, use xbayes.regress_observations. "
            "For no tests, pass permutations=0."
        )


def term_p_value(stack: Stack, over: Dims, test: EffectTest) -> list[xr.Variable]:
    """Whether each effect changes the clr, along a last dim, and the blocks that a series was cut
    into. Samples with NaN are left out."""
    if not test.flips:
        return [_untested(stack, over, test), xr.Variable((), 0)]
    size = math.prod(stack.space.out.shape)
    whiten = partial(geometry.whiten, axes=stack.space.axes)
    _check_size(test, size)
    analysis = partial(_flip, test=test, features=whiten, size=size)
    return for_each_column(stack, over, analysis, [clr_of(stack)], [_each_effect(test), _BLOCKS])


def interaction_p_value(stack: Stack, over: Dims, test: EffectTest) -> xr.Variable:
    """Whether each effect changes the dependence, along a last dim. Counts may have zeros.

    Shifting a density changes its interaction, unless it is Gaussian, and perturbing a marginal
    changes its copula. So an effect on the dependence must show in both: the larger p-value.
    """
    reader = stack.reader
    axes = stack.space.axes
    if not test.flips or len(axes) == 1:
        return _untested(stack, over, test)
    cells = densities.coarse_grid(axes)
    is_spline = stack.space.is_spline
    pairs = list(combinations(range(len(axes)), 2))
    points = [axis.unit_nodes for axis in cells]
    planes = [(cells[i], cells[j]) for i, j in pairs]
    size = len(pairs) * copula.MOMENTS
    _check_size(test, 2 * size)
    tables = [Output({f"xbayes cell {i}": cells[i].size for i in pair}) for pair in pairs]
    step = max(1, 8 * BLOCK // math.prod(shape_of(cells)))

    def masses_of(block: FloatArray) -> list[FloatArray]:
        """Those of each pair."""
        masses = densities.masses(block, axes, cells) if is_spline else block
        masses = copula.without_pole(masses, cells, points)
        return [margin(masses, *pair) for pair in pairs]

    def pool(some: FloatArray, rows: Array) -> list[Any]:
        each = masses_of(some.reshape(-1, *shape_of(axes)))
        weights = test.weights[rows.ravel()]
        kept = ~np.isnan(flat(each[0])[:, 0]) & (weights > 0)
        if not kept.any():
            return [np.nan] * (1 + len(pairs))
        each = [masses[kept] for masses in each]
        weights = weights[kept] / weights[kept].sum()
        mean = weights @ np.hstack(list(map(copula.copula_moments, each, planes)))
        return [mean, *(common_interaction.fit_interaction(masses, weights) for masses in each)]

    def features(block: FloatArray, mean: FloatArray, *interactions: FloatArray) -> FloatArray:
        rows = []
        for start in range(0, len(block), step):
            found = []
            for masses, plane, interaction in zip(
                masses_of(block[start : start + step]), planes, interactions, strict=True
            ):
                common = common_interaction.with_own_marginals(interaction[0], masses)
                found.append(copula.copula_moments(masses, plane, np.stack([masses, common])))
            own, expected = np.concatenate(found, axis=2)
            # With the mean, an intercept is tested against independence.
            rows.append(np.hstack([own, own - expected + mean[0]]))
        return np.vstack(rows)

    def analysis(passes: Passes, values: xr.Variable, *some: xr.Variable) -> list[xr.Variable]:
        pooled = passes.once(pool, some, [Output({"xbayes moment": size}), *tables])
        flip = partial(_flip, test=test, features=features, size=2 * size)
        return flip(
            passes, values, *pooled, groups=(slice(size), slice(size, None)), resolution=_RESOLUTION
        )[:1]

    read = reader.clr if is_spline else reader.masses
    values = stack.apply(lambda block: [read(block)], [stack.space.out])[0]
    rows = places_of(stack, tuple(dim for dim in stack.samples.dims if dim not in over))
    inputs = [values, *subsample(stack, over, [values, rows], _POOLED)]
    return for_each_column(stack, over, analysis, inputs, [_each_effect(test)])[0]


def _check_size(test: EffectTest, features: int) -> None:
    nbytes = 32.0 * math.prod(test.sums_shape(features))
    limits.check_memory(
        nbytes, f"{test.flips:,} permutations", "Use fewer, or smooth the grids first."
    )


def _each_effect(test: EffectTest) -> Output:
    return Output({"xbayes effect": len(test.names)})


def _untested(stack: Stack, over: Dims, test: EffectTest) -> xr.Variable:
    sizes = {d: stack.variable.sizes[d] for d in stack.samples.dims if d not in over}
    return untested(sizes, len(test.names), stack.variable.chunks is not None)


def untested(sizes: Mapping[Any, int], effects: int, is_lazy: bool) -> xr.Variable:
    """NaN for so many effects, over some dims."""
    result = xr.Variable((*sizes, "xbayes effect"), np.full((*sizes.values(), effects), np.nan))
    return result.chunk() if is_lazy else result


def _flip(
    passes: Passes,
    *inputs: xr.Variable,
    test: EffectTest,
    features: Callable[..., FloatArray],
    size: int,
    groups: Sequence[slice] = (slice(None),),
    resolution: float = 0,
) -> list[xr.Variable]:
    """Test `size` features of the inputs. It gives the largest p-value of their groups, and the
    blocks that a series was cut into."""
    _, columns, width = test.sums_shape(size)
    blocks = xr.Variable((), 0)
    if (slots := test.slots) is not None:

        def gather(*blocks: Array) -> Sequence[Any]:
            rows = blocks[-1] % len(test.weights)
            return test.series_sums(features(*blocks[:-1]), rows, slots[rows])

        by_slot = {"xbayes slot": test.slot_count, "xbayes sum": width}
        products = {"xbayes column": columns, "xbayes sum": width}
        wanted = [Output(each, summed=True) for each in (by_slot, products, {}, {})]
        series = passes.samples(gather, inputs, wanted, second_pass=len(inputs) > 1)
        (blocks,) = passes.once(lambda *sums: [test.block_count(*sums)], series, [_BLOCKS])

    def add(*arrays: Array) -> Sequence[Any]:
        *values, blocks, places = arrays
        flipped = test.sums(features(*values), places % len(test.weights), int(blocks[0]))
        return [flipped.sums, flipped.samples]

    def conclude(sums: FloatArray, count: FloatArray) -> list[FloatArray]:
        return [test.p_values(Flipped(sums, float(count)), groups, resolution).max(axis=0)]

    dims = "xbayes flip", "xbayes column", "xbayes sum"
    sums = Output(dict(zip(dims, test.sums_shape(size), strict=True)), summed=True)
    outputs = [sums, Output({}, summed=True)]
    is_second = len(inputs) > 1 or slots is not None
    totals = passes.samples(add, [*inputs, blocks], outputs, second_pass=is_second)
    return [*passes.once(conclude, totals, [_each_effect(test)]), blocks]
