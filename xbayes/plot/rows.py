"""Observations over their densities: dots on a map, and a rug under a curve."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import to_rgba_array

from xbayes.core.errors import listing
from xbayes.core.space.intervals import is_censored
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting.sources import column_names
from xbayes.labeled.questions.rows import MatchedRows
from xbayes.labeled.stack.passes import places_of
from xbayes.labeled.stack.space import Dimension, Space, per_variable
from xbayes.labeled.stack.stack import Stack
from xbayes.plot.censored_rows import CensoredRows
from xbayes.plot.variables import PlotVariable

_ALL_DRAWN = 3000
"""A sample with more rows is thinned where they crowd. More hide its regions."""

_SPOTS = {1: 600, 2: 70}
"""By the number of variables: the spots along each, of which thinning leaves one row apiece."""

_INK = 0.4
"""The share of the area of a sample's bulk that its dots may cover. More hides its regions."""

_COLOR = "#d9480f"

_RUG_OPACITY = 0.4
"""That of a row of the mean weight. More shows a single row better, and a crowd less well."""

_RUG_HEIGHT = 0.03
"""That of each curve's rug, as a share of the axes."""


@dataclass(frozen=True)
class PlottedRows:
    """For each sample, its rows as fractions of each variable's domain. An atom is ±infinity.

    The `weights` of a sample's rows have a mean of one. Its `censored` rows are apart.
    """

    fractions: list[FloatArray]
    weights: list[FloatArray]
    censored: list[CensoredRows]

    def along(self, which: int, samples: Array) -> FloatArray:
        """The fractions of one variable in some samples, without the atoms."""
        values = np.concatenate(
            [
                np.append(self.fractions[i][:, which], self.censored[i].ends[:, :, which])
                for i in samples
            ]
        )
        return np.asarray(values[np.isfinite(values)])

    def draw_dots(self, ax: Any, variables: Sequence[PlotVariable], sample: int) -> None:
        """Lay one sample's rows over a map."""
        self.censored[sample].draw_on_map(ax, variables, _COLOR)
        places = map(PlotVariable.place, variables, self.fractions[sample].T)
        dots = np.column_stack(variables[0].pair(*places))
        if len(dots):
            points = np.nan_to_num(ax.transData.transform(dots)) * 72 / ax.figure.dpi
            area = np.ptp(np.quantile(points, [0.1, 0.9], axis=0), axis=0).prod()
            size = np.clip(_INK * area / len(dots), 1, 9)
            ax.scatter(*dots.T, size * self.weights[sample], _COLOR, alpha=0.7, linewidths=0)

    def draw_rug(self, ax: Any, variable: PlotVariable, sample: int, lane: int, color: Any) -> None:
        """Mark one sample's rows along the foot of the axes, or along the rim of a rose."""
        places = variable.place(self.fractions[sample][:, 0])
        height = _RUG_HEIGHT * (0.6 + lane % 10)
        self.censored[sample].draw_in_rug(ax, variable, height, color)
        heights = np.full(len(places), 1 - height if variable.role == "angle" else height)
        marker = "." if variable.role == "angle" else "|" if variable.side == "x" else "_"
        transform = getattr(ax, f"get_{variable.side}axis_transform")()
        # A weight of two is as dark as two marks in one place.
        opacities = 1 - (1 - _RUG_OPACITY) ** self.weights[sample]
        colors = to_rgba_array(color).repeat(len(places), axis=0)
        colors[:, 3] = opacities
        style = {"color": colors, "marker": marker, "linewidths": 0.6}
        ax.scatter(*variable.pair(places, heights), 30, transform=transform, **style)


def read_rows(
    data: Any, by: Any, weights: Any, censored: Any, stack: Stack, variables: Sequence[PlotVariable]
) -> PlottedRows:
    """Give each sample its rows. Along a dim that the data know nothing of, all get the same."""
    stack.space.need_numbers("data=")
    sizes = {dim: stack.variable.sizes[dim] for dim in stack.samples.dims}
    known = column_names(data)
    if isinstance(data, xr.Dataset | xr.DataArray):
        data = _at_labels(data, stack.samples.coords)
    space = stack.space if weights is None else _with_weights(stack.space, weights)
    numbers = places_of(stack).set_dims(sizes | dict.fromkeys(space.dims, 1))
    censored = dict(zip(stack.space.names, per_variable(censored, stack.space.names), strict=True))
    rows = MatchedRows.with_values(
        replace(stack, space=space), numbers, data, by, expects_all=False, censored=censored
    )
    theirs = {dim for column in rows.columns for dim in column.dims}
    if loose := [d for d in rows.logs.dims if d in known and d not in theirs and sizes[d] > 1]:
        raise ValueError(
            f"Each {loose[0]!r} needs its own rows. Give by= as for the counts: by={loose[0]!r}, "
            f"or by={{{loose[0]!r}: edges}}."
        )
    samples, *values = rows.flat()
    columns = dict(zip(space.names, values, strict=True))
    own_values = [columns[each.name] for each in variables]
    fractions = np.column_stack([v.fraction_of(columns[v.name].real) for v in variables])
    is_exact = ~np.any(list(map(is_censored, own_values)), axis=0)
    amounts = np.ones(len(samples)) if weights is None else columns[str(weights)].astype(float)
    if (amounts < 0).any() or np.isinf(amounts).any():
        raise ValueError(f"Some weights in {weights!r} are negative or infinite. Drop those rows.")
    is_drawn = is_exact & (amounts > 0) & ~np.isnan(fractions).any(axis=1)
    plotted = PlottedRows([], [], [])
    for sample in range(numbers.size):
        is_own = is_drawn & (samples == sample)
        own_fractions, own_weights = _thinned(fractions[is_own], amounts[is_own])
        plotted.fractions.append(own_fractions)
        plotted.weights.append(own_weights / own_weights.mean() if is_own.any() else own_weights)
        others = ~is_exact & (amounts > 0) & (samples == sample)
        plotted.censored.append(
            CensoredRows.of([each[others] for each in own_values], variables, own_fractions)
        )
    return plotted


def _with_weights(space: Space, name: Any) -> Space:
    """The weights as one more variable, so that they are read in one pass with their rows."""
    is_array = bool(getattr(name, "ndim", 0))
    if is_array or not isinstance(name, Hashable):
        raise ValueError(
            "A figure takes weights by the name of their column. Add them to the data, as in "
            "data=rows.assign(w=weights), weights='w'."
        )
    if str(name) in space.names:
        return space
    axis = replace(space.axes[0], name=str(name))
    return Space((*space.parts, Dimension("xbayes weights", axis, {}, len(space.parts))))


def _at_labels(data: Any, coords: xr.Coordinates) -> Any:
    """A Dataset's part at the labels of the samples that were picked for a figure."""
    labels = {k: v.values for k, v in coords.items() if k in data.indexes and set(v.dims) <= {k}}
    try:
        return data.sel(labels)
    except KeyError:
        raise ValueError(
            f"The data lack some of the labels along {listing(labels)}. Select the same from both."
        ) from None


def _thinned(fractions: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Of many rows, one is left in each spot, with their mean weight. So every outlier stays."""
    if len(fractions) <= _ALL_DRAWN:
        return fractions, weights
    spots = np.zeros(len(fractions))
    for values in fractions.T:
        finite = values[np.isfinite(values)]
        span = np.ptp(np.quantile(finite, [1e-3, 1 - 1e-3])) if len(finite) else 0
        steps = np.clip(values * _SPOTS[fractions.shape[1]] / (span or 1), -1e7, 1e7)
        spots = spots * 4e7 + np.floor(steps)
    codes, _ = pd.factorize(spots)
    means = np.bincount(codes, weights) / np.bincount(codes)
    return fractions[~pd.Index(codes).duplicated()], means
