"""From observations to a labeled stack of counts."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from xbayes.core.space.binning import Bins, Counter
from xbayes.core.space.values import ValueReader
from xbayes.labeled.counting.grid_choice import GridChoice
from xbayes.labeled.counting.observations import CountingRequest, Observations
from xbayes.labeled.counting.tally import tally
from xbayes.labeled.stack.space import Dimension, Space
from xbayes.labeled.stack.stack import SampleCoords, Stack


def space_of(data: Observations, bins: Sequence[Bins]) -> Space:
    """The grid of these cells."""
    each = enumerate(zip(bins, data.about, strict=True))
    return Space(tuple(Dimension(b.axis.name, b.axis, about, i) for i, (b, about) in each))


def counts_stack(
    data: Observations,
    bins: Sequence[Bins],
    values: Any,
    samples: SampleCoords,
    dims: Sequence[Hashable],
) -> Stack:
    """Label counts whose leading axes are `dims`."""
    space = space_of(data, bins)
    variable = xr.Variable((*dims, *space.dims), values).transpose(*samples.dims, ...)
    return Stack(variable, space, ValueReader(space.axes, "counts"), samples, "'counts'", "")


def labeled_counts(data: Observations, bins: tuple[Bins, ...], outside: str) -> xr.DataArray:
    """Counts in these cells, for all groups."""
    counts = tally(data, Counter(bins, data.groups, outside))
    stack = counts_stack(data, bins, counts, data.samples, data.count_dims)
    sizes = {each.axis.name: len(each.axis.breaks) - 1 for each in bins}
    stack = stack.with_history("histogram", bins=sizes, outside=outside, weighted=data.weighted)
    return replace(stack, weighted=data.weighted).densities(stack.variable, "counts")


def histogram(table: Any, variables: Sequence[Hashable], request: CountingRequest) -> xr.DataArray:
    """Counts on one grid for all groups."""
    data = Observations(table, variables, request)
    bins = GridChoice(data, "spread").for_all_groups()
    return labeled_counts(data, bins, request.outside)
