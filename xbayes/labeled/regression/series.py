"""The rows of each sample as the first stage takes them. A series is read whole."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from dask.base import compute

from xbayes.core.regression.location import Responses
from xbayes.core.seeds import spread_picks
from xbayes.core.space.binning import Counter
from xbayes.core.space.intervals import are_intervals, is_censored, mapped, packed
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting.observations import Observations
from xbayes.labeled.counting.slots import Slots
from xbayes.labeled.fitting.rows import FitRows
from xbayes.labeled.stack.quantities import unmasked

_FINEST = 1e-7
"""The share of its domain that any variable counts as rounded to. So no spread is zero."""


class SampleRows(NamedTuple):
    """The rows of one group of a series that count, with the values of all variables.

    By position, a censored variable has packed `intervals` too.
    """

    group: int
    places: Array
    values: FloatArray
    weights: FloatArray
    slots: Array | None
    intervals: dict[int, Array]

    def take(self, rows: Array) -> "SampleRows":
        """Some of the rows."""
        slots = None if self.slots is None else self.slots[rows]
        return SampleRows(
            group=self.group,
            places=self.places[rows],
            values=self.values[:, rows],
            weights=self.weights[rows],
            slots=slots,
            intervals={i: each[rows] for i, each in self.intervals.items()},
        )

    @property
    def kish_size(self) -> float:
        """The equal rows that they are worth."""
        shares = self.weights / self.weights.max()
        return float(shares.sum() ** 2 / (shares**2).sum())


@dataclass(frozen=True, eq=False)
class SeriesReader:
    """Reads the arrays of one series. `roles` names those that follow the variables.

    `is_used` says which rows have all covariates, and `steps` what each variable is rounded to.
    """

    counter: Counter
    roles: Sequence[str]
    shape: tuple[int, ...]
    is_used: Array
    steps: Sequence[float]

    @classmethod
    def of(cls, rows: FitRows, slots: Slots | None, is_used: Array) -> Self:
        """The reader of `series_inputs`."""
        data = rows.data
        has = {"group": data.groupers, "weights": data.weighted, "slots": slots}
        return cls(
            counter=Counter(rows.choice.whole(), data.groups, data.request.quietly),
            roles=[role for role, present in has.items() if present],
            shape=data.shape[len(data.kept) :],
            is_used=is_used,
            steps=[each.step for each in rows.choice.variables],
        )

    def __call__(self, arrays: Sequence[Array]) -> Iterator[SampleRows]:
        """Each group that has rows."""
        flat = [np.broadcast_to(unmasked(each), self.shape).ravel() for each in arrays]
        count = len(self.counter.bins)
        others = dict(zip(self.roles, flat[count:], strict=True))
        group = others.get("group", np.zeros(len(self.is_used), np.int8))
        weights = others["weights"].astype(float) if "weights" in others else np.ones(len(group))
        weights[~(np.isfinite(weights) & (weights > 0))] = 0  # Counting refuses bad ones.
        places, values = self.counter.counted(flat[:count], self.is_used & (group >= 0), weights)
        slots = others["slots"][places].astype(np.intp) if "slots" in others else None
        intervals = {i: each[places] for i, each in enumerate(flat[:count]) if are_intervals(each)}
        for i, each in intervals.items():
            # The limit itself is the best number to start from.
            limits = np.where(np.isfinite(each.imag), each.imag, each.real)
            limits = limits.clip(*self.counter.bins[i].axis.breaks[[0, -1]])
            values[i] = np.where(is_censored(each), limits, values[i])
        rows = SampleRows(0, places, values, weights[places], slots, intervals)
        group = group[places]
        order = np.argsort(group, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
            if len(own):
                yield rows.take(own)._replace(group=int(group[own[0]]))

    def responses(self, rows: SampleRows, variables: Sequence[int], size: float) -> Responses:
        """Some variables on their scales, for a sample that is worth `size` rows."""
        values = []
        blurs = []
        for i in variables:
            axis = self.counter.bins[i].axis
            values.append(axis.scale.forward(rows.values[i]))
            slopes = axis.scale.slope(
                np.maximum(np.abs(rows.values[i]), self.steps[i] / 4 + 1e-300)
            )
            steps = np.maximum(self.steps[i] * slopes, _FINEST * axis.length)
            blurs.append(steps / np.sqrt(12))
        shares = rows.weights / rows.weights.max()
        weights = shares * (size / shares.sum())
        found = Responses(rows.places, np.array(values), np.array(blurs), weights)
        if not set(variables) & set(rows.intervals):
            return found
        intervals = packed(found.values, found.values)
        for own, i in zip(intervals, variables, strict=True):
            if i in rows.intervals:
                limits = mapped(rows.intervals[i], self.counter.bins[i].axis.scale.forward)
                np.copyto(own, limits, where=is_censored(limits))
        return found._replace(intervals=intervals)


def series_inputs(data: Observations, slots: Slots | None) -> list[xr.Variable]:
    """The arrays of all series. Each has those of the kept dims that it varies along."""
    inputs = []
    for array in data.arrays:
        variable = xr.Variable(data.kept + data.over, array)
        sizes = zip(data.kept, array.shape, data.shape, strict=False)
        inputs.append(variable.squeeze([dim for dim, own, size in sizes if own < size]))
    if slots:
        dims = [dim for dim in data.kept if dim in slots.codes.dims]
        inputs.append(slots.codes.set_dims([*dims, *data.over]).transpose(*dims, *data.over))
    return inputs


def some_series(data: Observations, inputs: Sequence[xr.Variable], most: int) -> list[list[Array]]:
    """The arrays of so many series at most, in memory."""
    shape = data.shape[: len(data.kept)]
    picked = []
    for place in spread_picks(math.prod(shape), most):
        index = dict(zip(data.kept, np.unravel_index(place, shape), strict=True))
        picked.append([each.isel(index, missing_dims="ignore").data for each in inputs])
    (found,) = compute(picked)
    return list(found)
