"""From observations to splines by likelihood, on cells that are chosen from the data."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from xbayes.aliases import AutoKnots, PerSample, PerVariable
from xbayes.core.space.binning import Bins
from xbayes.labeled.counting.grid_choice import GridChoice
from xbayes.labeled.counting.hints import find_hints, warn_of_hints
from xbayes.labeled.counting.histogram import labeled_counts
from xbayes.labeled.counting.observations import CountingRequest, Observations
from xbayes.labeled.counting.tally import count


def estimate_observations(
    table: Any,
    variables: Sequence[Hashable],
    request: CountingRequest,
    *,
    knots: AutoKnots,
    degree: PerVariable[int],
    sample_size: PerSample | None,
    **options: Any,
) -> xr.DataArray | xr.Dataset:
    """Count into cells that follow the data, and fit the counts with `estimate`'s options."""
    data = Observations(table, variables, request)
    choice = GridChoice(data, request.bins, request.domain, adaptive=True)
    bins = choice.for_all_groups(request.outside)
    if not data.is_lazy or any(each.bins is None for each in choice.variables):
        _warn_of_missing_options(choice, request)
    counts = labeled_counts(data, bins, request.outside)
    if isinstance(knots := data.by_name(knots, "knots"), Mapping):
        knots = {**dict.fromkeys(data.names, "auto"), **knots}
    if data.weighted and sample_size is None:
        sample_size = _effective_size(data, counts, choice.whole(), request.outside)
    fitted: xr.DataArray | xr.Dataset = counts.bayes.estimate(
        knots=knots, degree=data.by_name(degree, "degree"), sample_size=sample_size, **options
    )
    return fitted


def _effective_size(
    data: Observations, counts: xr.DataArray, whole: tuple[Bins, ...], outside: str
) -> xr.DataArray:
    """Kish's (Σw)² / Σw² of the observations that were counted, for each sample."""
    squared = copy.copy(data)
    squared.arrays = [*data.arrays[:-1], data.arrays[-1].astype(float) ** 2]
    squares = count(squared, whole, "clip" if outside == "clip" else "drop")
    sums = xr.Variable((*data.count_dims, *data.names), squares).sum(data.names)
    sizes: xr.DataArray = counts.sum(data.names) ** 2 / sums.where(sums > 0)
    return sizes


def _warn_of_missing_options(choice: GridChoice, request: CountingRequest) -> None:
    pairs = zip(choice.variables, choice.data.per_variable(request.scale, "scale"), strict=True)
    unsettled = [variable for variable, scale in pairs if scale != "linear"]
    warn_of_hints({each.name: find_hints(each.values, each.options) for each in unsettled})
