"""From observations to a stack of counts: choosing the cells, and labeling the result."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xbayes.core import limits
from xbayes.core.errors import check_choice, warn, whole_number
from xbayes.core.space.axis import Axis
from xbayes.core.space.binning import SIZE_RULES, SPREAD_RULES, Bins, rule_count
from xbayes.core.space.knots import increasing
from xbayes.core.space.values import ValueReader
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting.observations import Observations
from xbayes.labeled.counting.tally import count
from xbayes.labeled.stack.cells import read_domain
from xbayes.labeled.stack.space import Dimension, Space, per_variable
from xbayes.labeled.stack.stack import Samples, Stack

OUTSIDE = ("warn", "drop", "clip", "raise")


class Binning:
    """The request for cells: for each variable a domain, and edges, a number or a rule."""

    def __init__(self, data: Observations, bins: Any, domain: Any) -> None:
        self.data = data
        if len(data.names) == 2 and isinstance(bins, list | tuple) and len(bins) == 2:
            raise ValueError(
                "bins has two entries, which could be two edges or one for each variable. Use a "
                f"dict, as in bins={{{data.names[0]!r}: 10, {data.names[1]!r}: 20}}."
            )
        self.choices = per_variable(bins, data.names, "sturges")
        for i, (name, choice) in enumerate(zip(data.names, self.choices, strict=True)):
            if isinstance(choice, str):
                check_choice(choice, (*SIZE_RULES, *SPREAD_RULES), "rule for bins")
            elif np.ndim(choice) == 0:
                self.choices[i] = whole_number(choice, f"bins for {name!r}", 1)
            else:
                self.choices[i] = increasing(choice, f"The edges of {name!r}")
        _check_cells([1 if isinstance(each, str) else _size(each) for each in self.choices])
        self.domains = [self._domain(i, d) for i, d in enumerate(per_variable(domain, data.names))]

    @property
    def has_rule(self) -> bool:
        """Whether the number of cells depends on the data."""
        return any(isinstance(choice, str) for choice in self.choices)

    def _domain(self, i: int, domain: Any) -> tuple[Any, Any]:
        name, choice = self.data.names[i], self.choices[i]
        ends = None if domain is None else read_domain(name, domain)
        if isinstance(choice, np.ndarray):
            if not np.isfinite(choice).all():
                raise ValueError(
                    f"The edges of {name!r} are open-ended, and the Bayes space needs a bounded "
                    "domain. Give finite edges, with outside='clip' to keep what lies beyond."
                )
            if ends is not None and np.abs(ends - choice[[0, -1]]).max() > 1e-9 * np.ptp(choice):
                raise ValueError(f"The edges of {name!r} do not end at its domain. Give only one.")
            return choice[0], choice[-1]
        if ends is not None:
            return ends[0], ends[1]
        survey, remedy = self.data.survey, f"Pass domain={{{name!r}: (low, high)}}"
        low, high = survey.ranges[i]
        if low == high:
            raise ValueError(f"{name!r} is constant at {low:g}, so it has no range. {remedy}.")
        start = np.quantile(survey.values[i], 0.05, method="higher")
        end = np.quantile(survey.values[i], 0.95, method="lower")
        if len(survey.values[i]) >= 5 and 10 * (end - start) < float(high) - float(low):
            warn(
                f"{name!r} runs from {low:g} to {high:g}, but the bulk of it lies between "
                f"{start:g} and {end:g}, and so in very few cells. {remedy}, or drop the outliers."
            )
        # NumPy computes the edges in float32 where all the variables are.
        narrow = all(np.asarray(each).dtype == np.float32 for each in survey.ranges)
        return (low, high) if narrow else (float(low), float(high))

    def whole(self) -> tuple[Bins, ...]:
        """One cell for each variable: its domain."""
        pairs = zip(self.data.names, self.domains, strict=True)
        return tuple(Bins(name, np.array(ends, float)) for name, ends in pairs)

    def sizes(self, group_size: float, values: Sequence[FloatArray] | None = None) -> list[int]:
        """The numbers of cells for a group of this size, with these values or typical ones."""
        sizes = []
        for i, choice in enumerate(self.choices):
            if isinstance(choice, str):
                some = (
                    (values or self.data.survey.values)[i]
                    if choice in SPREAD_RULES
                    else np.empty(0)
                )
                choice = rule_count(choice, group_size, some, self.domains[i])
            sizes.append(_size(choice))
        _check_cells(sizes)
        return sizes

    def bins(self, sizes: Sequence[int]) -> tuple[Bins, ...]:
        """The edges, for these numbers of cells."""
        result = []
        for name, choice, ends, size in zip(
            self.data.names, self.choices, self.domains, sizes, strict=True
        ):
            edges = choice if isinstance(choice, np.ndarray) else np.linspace(*ends, size + 1)
            result.append(Bins(name, increasing(edges, f"The edges of {name!r}")))
        return tuple(result)


def _size(choice: int | Array) -> int:
    return choice if isinstance(choice, int) else len(choice) - 1


def _check_cells(sizes: Sequence[int]) -> None:
    cells = math.prod(sizes)
    limits.check_count(
        cells, limits.CELLS, "cells in one histogram", 8.0 * cells, "Use fewer bins."
    )


def _median_size(binning: Binning, outside: str) -> float:
    """The median number of observations in the groups that have any."""
    data = binning.data
    if data.is_table:
        mode = "clip" if outside == "clip" else "drop"
        sizes = np.asarray(count(data, binning.whole(), mode, weighted=False))
    elif data.groupers:
        # A Dataset goes by its shape, so that lazy values need no computing.
        group = data.arrays[len(data.names)]
        parts = data.each_chunk(_group_sizes, [group], data.groups)
        sizes = np.sum(parts, axis=0) * (data.length / group.size)
    else:
        return data.length
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 1


def _group_sizes(arrays: Sequence[Array], chunks: int, groups: int) -> Array:
    return np.bincount(arrays[0].ravel() + 1, minlength=groups + 1)[1:]


def counts_stack(
    data: Observations,
    bins: Sequence[Bins],
    values: Any,
    samples: Samples,
    dims: Sequence[Hashable],
) -> Stack:
    """Label counts whose leading axes are `dims`."""
    each = enumerate(zip(bins, data.about, strict=True))
    space = Space(
        tuple(Dimension(b.name, Axis(b.name, b.edges), about, i) for i, (b, about) in each)
    )
    variable = xr.Variable((*dims, *space.dims), values).transpose(*samples.dims, ...)
    return Stack(variable, space, ValueReader(space.axes, "counts"), samples, "'counts'", "")


def histogram(
    table: Any,
    variables: Sequence[Hashable],
    by: Any,
    dim: Any,
    bins: Any,
    domain: Any,
    weights: Any,
    outside: str,
) -> xr.DataArray:
    """Counts on one grid for all groups."""
    check_choice(outside, OUTSIDE, "option for outside")
    data = Observations(table, variables, by, dim, weights)
    binning = Binning(data, bins, domain)
    edges = binning.bins(binning.sizes(_median_size(binning, outside) if binning.has_rule else 0))
    dims = data.kept + tuple(grouper.dim for grouper in data.groupers)
    stack = counts_stack(data, edges, count(data, edges, outside), data.samples, dims)
    sizes = {each.name: each.size for each in edges}
    stack = stack.with_history("histogram", bins=sizes, outside=outside, weighted=data.weighted)
    return replace(stack, weighted=data.weighted).densities(stack.variable, "counts")
