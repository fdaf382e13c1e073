"""Analyses across samples, such as regression: several passes, for each of the other labels.

An analysis is written once, as passes over a variable. One long column of samples streams
through each pass. Many short ones are each taken through all passes by a single task.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xbayes.core.arrays.blocks import BLOCK
from xbayes.core.errors import FitWarning
from xbayes.core.seeds import spread_picks
from xbayes.core.typing import Array
from xbayes.labeled.engine import graphs
from xbayes.labeled.engine.apply import Kernel, Output, apply
from xbayes.labeled.engine.graphs import Dims
from xbayes.labeled.engine.sample_names import SampleNames
from xbayes.labeled.stack.stack import Stack

_CHECKED = 300
_CHECKED_IN_COLUMN = 16
"""The samples that a fit is held against, in all and at least in a column. More take longer."""

CONSISTENT = Output(
    {},
    bool,
    warning="is contradicted by the densities that least squares makes of it: they miss much of "
    "the samples' probability, as when samples lie in different places and the clr is ruled by "
    "regions without data. For counts or fits, use method='likelihood'.",
    category=FitWarning,
)


@dataclass(frozen=True)
class Passes:
    """Runs kernels over the samples along `over`, apart for each label of `others`."""

    others: Dims
    over: Dims
    labels: SampleNames
    step: int
    nested: bool = False

    def samples(
        self,
        kernel: Kernel,
        inputs: Sequence[xr.Variable],
        outputs: Sequence[Output],
        *,
        second_pass: bool = False,
        threads: bool = False,
    ) -> list[xr.Variable]:
        """A pass over the first input. In a second pass, others are results of an earlier one.

        The kernel gets the samples' flat positions last.
        """
        return apply(
            kernel,
            inputs,
            self.others + self.over,
            self._with_warnings(outputs),
            self.labels,
            step=self.step,
            separate_dims=len(self.others),
            pass_index=True,
            second_pass=second_pass,
            threads=threads,
        )

    def once(
        self, kernel: Kernel, inputs: Sequence[xr.Variable], outputs: Sequence[Output]
    ) -> list[xr.Variable]:
        """A step on whole inputs. The kernel gets and returns arrays without a sample axis."""

        def single(*blocks: Array) -> Sequence[Array]:
            return kernel(*(block[0] for block in blocks))

        return apply(single, inputs, self.others, self._with_warnings(outputs), self.labels, step=1)

    def _with_warnings(self, outputs: Sequence[Output]) -> Sequence[Output]:
        """If nested, the outer call warns, since it knows the labels."""
        return [replace(out, warning="") for out in outputs] if self.nested else outputs

    def whole(self, variable: xr.Variable) -> xr.Variable:
        """Rename the dims `over`, so that each block of a pass sees all samples of this."""
        dims = [f"all of {dim}" if dim in self.over else dim for dim in variable.dims]
        return xr.Variable(dims, variable.data)


Analysis = Callable[..., list[xr.Variable]]
"""It takes the passes, and then the inputs."""


def for_each_column(
    stack: Stack,
    over: Dims,
    analysis: Analysis,
    inputs: Sequence[xr.Variable],
    outputs: Sequence[Output],
) -> list[xr.Variable]:
    """Run an analysis of the first input, which has all sample dims.

    `outputs` describe its results for one column.
    """
    others = tuple(dim for dim in stack.samples.dims if dim not in over)
    inputs = [each.transpose(*others, *over, ..., missing_dims="ignore") for each in inputs]
    shape = inputs[0].shape[len(others) :]
    step = max(1, 16 * BLOCK // math.prod(shape[len(over) :]))
    passes = Passes(others, over, stack.labels, step)
    if not others or (inputs[0].chunks is not None and 32 * math.prod(shape) > graphs.RETAINED):
        results = analysis(passes, *inputs)
    else:
        inner = replace(passes, others=(), nested=True)
        dims = [[dim for dim in each.dims if dim not in others] for each in inputs]

        def kernel(*blocks: Array) -> list[Array]:
            column = (xr.Variable(own, block[0]) for own, block in zip(dims, blocks, strict=True))
            return [each.values for each in analysis(inner, *column)]

        results = apply(kernel, inputs, others, outputs, stack.labels, step=1)
    order: list[Hashable] = list(stack.samples.dims)
    return [each.transpose(*(dim for dim in order if dim in each.dims), ...) for each in results]


def by_name(
    run: Callable[..., Sequence[xr.Variable]],
    kernel: Callable[..., Mapping[str, Any]],
    inputs: Sequence[xr.Variable],
    outputs: Mapping[str, Output],
    **options: Any,
) -> dict[str, xr.Variable]:
    """Run a pass whose kernel names its results. What it leaves out is NaN, true or empty."""

    def in_order(*blocks: Any) -> list[Any]:
        found = kernel(*blocks)
        return [found.get(name, out.blank) for name, out in outputs.items()]

    return dict(zip(outputs, run(in_order, inputs, list(outputs.values()), **options), strict=True))


def subsample(
    stack: Stack, over: Dims, variables: Sequence[xr.Variable], least: int = _CHECKED_IN_COLUMN
) -> list[xr.Variable]:
    """The same few samples of each column, about `least` or more, from each of the variables.

    The dims `over` are renamed and come in this order, so that a step gets them whole.
    """
    sizes = stack.variable.sizes
    others = [dim for dim in stack.samples.dims if dim not in over]
    left = max(least, _CHECKED / max(1, math.prod(sizes[dim] for dim in others)))
    picks = {}
    for i, dim in enumerate(sorted(over, key=sizes.__getitem__)):
        count = min(sizes[dim], max(1, round(left ** (1 / (len(over) - i)))))
        picks[dim] = spread_picks(sizes[dim], count)
        left /= len(picks[dim])
    picked = []
    for each in variables:
        each = each.isel(picks, missing_dims="ignore")
        each = each.set_dims({dim: len(picks[dim]) for dim in over} | dict(each.sizes))
        picked.append(
            xr.Variable([f"some of {d}" if d in over else d for d in each.dims], each.data)
        )
    return picked


def places_of(stack: Stack, without: Dims = ()) -> xr.Variable:
    """The flat position of each sample, or of each column of samples along some dims."""
    sizes = {dim: stack.variable.sizes[dim] for dim in stack.samples.dims if dim not in without}
    return xr.Variable(
        tuple(sizes), np.arange(math.prod(sizes.values())).reshape(tuple(sizes.values()))
    )
