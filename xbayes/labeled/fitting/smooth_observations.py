"""Splines from rows: by likelihood, or on a grid for each group as in section 6 of the paper."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from dask.base import compute

from xbayes.aliases import Method
from xbayes.core.space.binning import Counter
from xbayes.core.typing import FloatArray
from xbayes.labeled.counting.grid_choice import GridChoice
from xbayes.labeled.counting.histogram import counts_stack
from xbayes.labeled.counting.observations import CountingRequest, Observations
from xbayes.labeled.counting.tally import tally
from xbayes.labeled.engine.sample_names import SampleNames
from xbayes.labeled.fitting.estimate import estimate_observations
from xbayes.labeled.fitting.smooth import Fit, SmoothingOptions, package, solve
from xbayes.labeled.fitting.smooth_choice import asked_method, by_likelihood, least_squares_options
from xbayes.labeled.stack.quantities import unmasked
from xbayes.labeled.stack.stack import SampleCoords

_GROUP = "group"


def smooth_observations(
    table: Any,
    variables: Sequence[Hashable],
    request: CountingRequest,
    method: Method | None,
    settings: dict[str, Any],
    full: bool,
) -> xr.DataArray | xr.Dataset:
    """The settings are those of `SmoothingOptions`, or None."""
    if asked_method(method, settings) == "least_squares":
        return _as_the_paper(table, variables, request, least_squares_options(settings), full)
    options = by_likelihood(settings, full)
    if options.knots is None:
        options = replace(options, knots="auto")
    return estimate_observations(table, variables, request, options)


def _as_the_paper(
    table: Any,
    variables: Sequence[Hashable],
    request: CountingRequest,
    options: SmoothingOptions,
    full: bool,
) -> xr.DataArray | xr.Dataset:
    """Bin each group by the rule, and fit the groups that share a grid together."""
    data = Observations(table, variables, request)
    data.arrays = [unmasked(array) for array in compute(*data.arrays)]
    data.is_lazy = False
    if data.is_table:
        data.shape = data.arrays[0].shape
        data.length = data.arrays[0].size
    by_name = {n: data.by_name(getattr(options, n), n) for n in ("knots", "degree", "penalty")}
    options = replace(options, **by_name)
    if options.stiffness is not None:
        stiffness = np.unique(options.stiffness)
        if len(stiffness) != 1:
            raise ValueError("stiffness has several values. Give one, which all groups share.")
        options = replace(options, stiffness=stiffness[0])
    choice = GridChoice(data, "sturges")
    totals = tally(data, Counter(choice.whole(), data.groups, request.outside))
    totals = totals.reshape(data.groups, -1).sum(axis=1)
    if not totals.any():
        raise ValueError("No complete observation lies in the domain. Check domain= and by=.")
    grids: dict[tuple[int, ...], list[int]] = {}
    for i in np.flatnonzero(totals):
        values = _values_of(data, i) if choice.needs_values else None
        grids.setdefault(tuple(choice.shape(totals[i], values)), []).append(int(i))

    labels = product(*(grouper.labels.values for grouper in data.groupers))
    stacks = []
    names = [", ".join(map(str, each)) or "all rows" for each in labels]
    for sizes, members in grids.items():
        counter = Counter(choice.grid(sizes), data.groups, request.quietly)
        counts = tally(data, counter).reshape(-1, *counter.shape)[members]
        # A warning names a group by its labels.
        coords = xr.Coordinates({_GROUP: [names[i] for i in members]})
        inner = SampleCoords((_GROUP,), coords)
        stack = counts_stack(data, counter.bins, counts, inner, inner.dims)
        stacks.append(replace(stack, title="The data"))

    each_axis = zip(*(stack.space.axes for stack in stacks), strict=True)
    space = stacks[0].space.with_basis([min(axes, key=lambda a: a.size) for axes in each_axis])
    splines = options.splines(space)
    shape = tuple(grouper.labels.size for grouper in data.groupers)
    fits = []
    pairs = zip(stacks, grids.values(), strict=True)
    for stack, members in sorted(pairs, key=lambda pair: pair[0].space.out.shape):
        try:
            fits.append((Fit(stack, splines, options), members))
        except ValueError as error:
            position = [int(i) for i in np.unravel_index(members[0], shape)]
            name = SampleNames("The group", data.samples.coords).of(data.samples.dims, position)
            raise ValueError(f"{name}, with {totals[members[0]]} observations: {error}") from None

    parts = solve([fit for fit, _ in fits], options, full)
    results = {}
    for name, first in parts[0].items():
        if first.ndim == 0:
            results[name] = first
            continue
        joined = np.full((data.groups, *first.shape[1:]), np.nan)
        for part, (_, members) in zip(parts, fits, strict=True):
            joined[members] = part[name].values
        dims = data.samples.dims + first.dims[1:]
        results[name] = xr.Variable(dims, joined.reshape(shape + first.shape[1:]))
    stack = replace(stacks[0], samples=data.samples).with_history(
        "smooth_observations",
        method="least_squares",
        bins=data.by_name(request.bins, "bins"),
        **options.record,
    )
    return package(stack, fits[0][0].space, results, full)


def _values_of(data: Observations, group: np.intp) -> list[FloatArray]:
    arrays = np.broadcast_arrays(*data.arrays)
    rows = arrays[-1] == group if data.groupers else ...
    return [array[rows].astype(float).ravel() for array in arrays[: len(data.names)]]
