"""Observations over their densities: dots on a map, and a rug under a curve."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import compute

from xbayes.core.errors import unknown_name_error
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting.groupers import Grouper, groupers, read_by
from xbayes.labeled.counting.sources import column_names
from xbayes.labeled.questions.rows import read_columns
from xbayes.labeled.stack.stack import Stack
from xbayes.labeled.stack.times import in_zone_of
from xbayes.plot.variables import PlotVariable

_ALL_DRAWN = 3000
"""A sample with more rows is thinned where they crowd. More hide its regions."""

_SPOTS = {1: 600, 2: 70}
"""By the number of variables: the spots along each, of which thinning leaves one row apiece."""

_INK = 0.4
"""The share of the area of a sample's bulk that its dots may cover. More hides its regions."""

_RUG_HEIGHT = 0.03
"""That of each curve's rug, as a share of the axes."""


@dataclass(frozen=True)
class Rows:
    """For each sample, its rows as fractions of each variable's domain. An atom is ±infinity."""

    fractions: list[FloatArray]

    def along(self, which: int, samples: Array) -> FloatArray:
        """The fractions of one variable in some samples, without the atoms."""
        values = np.concatenate([self.fractions[sample][:, which] for sample in samples])
        return np.asarray(values[np.isfinite(values)])

    def draw_dots(self, ax: Any, variables: Sequence[PlotVariable], sample: int) -> None:
        """Lay one sample's rows over a map."""
        places = map(PlotVariable.place, variables, self.fractions[sample].T)
        dots = np.column_stack(variables[0].pair(*places))
        if len(dots):
            points = np.nan_to_num(ax.transData.transform(dots)) * 72 / ax.figure.dpi
            area = np.ptp(np.quantile(points, [0.1, 0.9], axis=0), axis=0).prod()
            size = np.clip(_INK * area / len(dots), 1, 9)
            ax.scatter(*dots.T, size, "#d9480f", alpha=0.7, linewidths=0)

    def draw_rug(self, ax: Any, variable: PlotVariable, sample: int, lane: int, color: Any) -> None:
        """Mark one sample's rows along the foot of the axes, or along the rim of a rose."""
        places = variable.place(self.fractions[sample][:, 0])
        height = _RUG_HEIGHT * (0.6 + lane % 10)
        heights = np.full(len(places), 1 - height if variable.role == "angle" else height)
        marker = "." if variable.role == "angle" else "|" if variable.side == "x" else "_"
        transform = getattr(ax, f"get_{variable.side}axis_transform")()
        style = {"color": color, "marker": marker, "alpha": 0.4, "linewidths": 0.6}
        ax.scatter(*variable.pair(places, heights), 30, transform=transform, **style)


def read_rows(data: Any, by: Any, stack: Stack, variables: Sequence[PlotVariable]) -> Rows:
    """Give each sample its rows. Along a dim that the data know nothing of, all get the same."""
    stack.space.need_numbers("data=")
    known, by = column_names(data), read_by(by)
    data, shared = _aligned(data, stack)
    source, columns = read_columns(stack.space, data, by)
    groups = [*shared, *groupers(source, by)]
    sizes = {dim: stack.variable.sizes[dim] for dim in stack.samples.dims}
    used = {dim for group in groups for dim in _labels(stack, group).dims}
    if loose := [dim for dim in sizes if dim in known and dim not in used and sizes[dim] > 1]:
        raise ValueError(
            f"Each {loose[0]!r} needs its own rows. Give by= as for the counts: by={loose[0]!r}, "
            f"or by={{{loose[0]!r}: edges}}."
        )

    # One number stands for all of a row's groups, and for all of a sample's.
    of_rows, of_samples = xr.Variable((), 0), xr.Variable((), 0)
    for group in groups:
        labels, base = _labels(stack, group), group.labels.size + 2
        places = in_zone_of(group.labels, labels.attrs).get_indexer(pd.Index(labels.values.ravel()))
        if (places < 0).all():
            raise ValueError(
                f"No row has one of the figure's labels of {group.dim!r}. Give the same by= as "
                "for the counts."
            )
        of_rows = of_rows * base + (group.codes + 1)
        places = np.where(places < 0, base - 1, places + 1).reshape(labels.shape)
        of_samples = of_samples * base + xr.Variable(labels.dims, places)
    columns = [of_rows, *columns]
    shape = {dim: size for column in columns for dim, size in column.sizes.items()}
    keys, *values = map(np.ravel, compute(*(column.set_dims(shape).data for column in columns)))
    keys = np.broadcast_to(keys, values[0].shape)
    fractions = []
    for key in of_samples.set_dims(sizes).values.flat:
        own = keys == key
        pairs = zip(variables, values, strict=True)
        fractions.append(_thinned(np.column_stack([v.fraction_of(x[own]) for v, x in pairs])))
    return Rows(fractions)


def _aligned(data: Any, stack: Stack) -> tuple[Any, list[Grouper]]:
    """A Dataset's part at the stack's labels, and a grouper for each dim that both still have."""
    if not isinstance(data, xr.Dataset | xr.DataArray):
        return data, []
    coords, shared = stack.samples.coords, []
    for dim in set(data.dims) & {*coords, *stack.samples.dims}:
        if dim in coords and dim in data.indexes and set(coords[dim].dims) <= {dim}:
            try:
                data = data.sel({dim: coords[dim].values})
            except KeyError:
                raise ValueError(
                    f"The data lack some of the labels along {dim!r}. Select the same from both."
                ) from None
        if dim in stack.samples.dims:
            if data.sizes[dim] != stack.variable.sizes[dim]:
                raise ValueError(f"The data have another length along {dim!r}. Give both labels.")
            places = xr.Variable((dim,), np.arange(data.sizes[dim]))
            shared.append(Grouper(dim, places, places))
    return data, shared


def _labels(stack: Stack, group: Grouper) -> xr.Variable:
    """Each sample's label for a grouper. That of a shared dim is its place."""
    if group.labels is group.codes:
        return group.labels
    known: list[Hashable] = list(stack.samples.coords)
    if group.dim not in known:
        raise unknown_name_error(group.dim, known, "sample coordinate for by= called")
    return stack.samples.coords[group.dim].variable


def _thinned(fractions: FloatArray) -> FloatArray:
    """The complete rows. Of many, one is left in each spot, so that every outlier stays."""
    fractions = fractions[~np.isnan(fractions).any(axis=1)]
    if len(fractions) <= _ALL_DRAWN:
        return fractions
    spots = np.zeros(len(fractions))
    for values in fractions.T:
        finite = values[np.isfinite(values)]
        span = np.ptp(np.quantile(finite, [1e-3, 1 - 1e-3])) if len(finite) else 0
        steps = np.clip(values * _SPOTS[fractions.shape[1]] / (span or 1), -1e7, 1e7)
        spots = spots * 4e7 + np.floor(steps)
    return fractions[~pd.Index(spots).duplicated()]
