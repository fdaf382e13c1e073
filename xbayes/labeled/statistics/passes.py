"""Analyses across samples, such as regression: several passes, for each of the other labels.

An analysis is written once, as passes over a variable. One long column of samples streams
through each pass. Many short ones are each taken through all passes by a single task.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from xbayes.core.arrays.blocks import BLOCK
from xbayes.core.typing import Array
from xbayes.labeled.engine import graphs
from xbayes.labeled.engine.apply import Kernel, Output, apply
from xbayes.labeled.engine.graphs import Dims
from xbayes.labeled.engine.sample_names import SampleNames
from xbayes.labeled.operations.transform import clr_of
from xbayes.labeled.stack.stack import Stack


@dataclass(frozen=True)
class Passes:
    """Runs kernels over the samples along `over`, apart for each label of `others`."""

    others: Dims
    over: Dims
    labels: SampleNames
    step: int
    nested: bool = False

    def samples(
        self, kernel: Kernel, inputs: Sequence[xr.Variable], outputs: Sequence[Output]
    ) -> list[xr.Variable]:
        """A pass over the first input, with results of earlier passes as the others.

        The kernel gets the samples' flat positions last.
        """
        dims, apart = self.others + self.over, len(self.others)
        options: dict[str, Any] = {
            "step": self.step,
            "pass_index": True,
            "second_pass": len(inputs) > 1,
        }
        return apply(kernel, inputs, dims, outputs, self.labels, separate_dims=apart, **options)

    def once(
        self, kernel: Kernel, inputs: Sequence[xr.Variable], outputs: Sequence[Output]
    ) -> list[xr.Variable]:
        """A step on whole inputs. The kernel gets and returns arrays without a sample axis."""

        def single(*blocks: Array) -> Sequence[Array]:
            return kernel(*(block[0] for block in blocks))

        if self.nested:  # The outer call warns, since it knows the labels.
            outputs = [replace(out, warning="") for out in outputs]
        return apply(single, inputs, self.others, outputs, self.labels, step=1)

    def whole(self, variable: xr.Variable) -> xr.Variable:
        """Rename the dims `over`, so that each block of a pass sees all samples of this."""
        dims = [f"all of {dim}" if dim in self.over else dim for dim in variable.dims]
        return xr.Variable(dims, variable.data)


Analysis = Callable[[xr.Variable, Passes], list[xr.Variable]]


def by_column(
    stack: Stack, over: Dims, analysis: Analysis, outputs: Sequence[Output]
) -> list[xr.Variable]:
    """Run an analysis of the clr. `outputs` describe its results for one column."""
    others = tuple(dim for dim in stack.samples.dims if dim not in over)
    clr = clr_of(stack).transpose(*others, *over, ...)
    shape, dims = clr.shape[len(others) :], clr.dims[len(others) :]
    step = max(1, 16 * BLOCK // math.prod(stack.space.out.shape))
    passes = Passes(others, over, stack.labels, step)
    if not others or (clr.chunks is not None and 32 * math.prod(shape) > graphs.RETAINED):
        results = analysis(clr, passes)
    else:
        inner = replace(passes, others=(), nested=True)

        def kernel(block: Array) -> list[Array]:
            return [each.values for each in analysis(xr.Variable(dims, block[0]), inner)]

        results = apply(kernel, [clr], others, outputs, stack.labels, step=1)
    order: list[Hashable] = list(stack.samples.dims)
    return [each.transpose(*(dim for dim in order if dim in each.dims), ...) for each in results]
