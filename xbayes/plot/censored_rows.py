"""Censored rows over their densities: a line along each interval, or a stub from its limit."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from matplotlib.collections import LineCollection

from xbayes.core.seeds import spread_picks
from xbayes.core.space.intervals import are_intervals
from xbayes.core.typing import Array, FloatArray
from xbayes.plot.variables import PlotVariable

_MOST = 600
"""The distinct rows of a sample that are drawn. More hide its regions."""

_STUB = 0.04
"""The length of the line toward an open end, as a share of the range of the rows."""


class CensoredRows(NamedTuple):
    """One sample's. `ends` are (rows, 2, variables): fractions of the domains, or NaN if open."""

    ends: FloatArray
    extents: FloatArray
    """Each variable's range of all rows, as such a fraction."""

    @classmethod
    def of(
        cls, values: Sequence[Array], variables: Sequence[PlotVariable], exact: FloatArray
    ) -> Self:
        """From each variable's numbers or packed intervals, beside the fractions of exact rows."""
        pairs = [(each.real, each.imag if are_intervals(each) else each) for each in values]
        distinct = np.unique(np.array(pairs, float).T, axis=0)
        distinct = distinct[~np.isnan(distinct).any(axis=(1, 2))]
        distinct = distinct[spread_picks(len(distinct), _MOST)]
        fractions = [own.fraction_of(distinct[:, :, i]) for i, own in enumerate(variables)]
        ends = np.stack(fractions, axis=2)
        every = np.ma.masked_invalid(
            np.vstack([exact, ends.reshape(-1, len(variables)), np.full(len(variables), np.nan)])
        )
        return cls(ends, np.ma.ptp(every, axis=0).filled(1))

    def _lines(self, variable: PlotVariable, i: int) -> tuple[FloatArray, FloatArray]:
        """In the data coordinates of one variable: each row's limit or middle, and its two ends."""
        lower, upper = self.ends[:, :, i].T
        stub = _STUB * self.extents[i]
        with np.errstate(invalid="ignore"):
            anchors = (np.fmin(lower, upper) + np.fmax(lower, upper)) / 2
        ends = np.where(np.isnan([lower, upper]), [upper - stub, lower + stub], [lower, upper])
        return variable.place(anchors), variable.place(ends)

    def _draw(self, ax: Any, anchors: Array, lines: Sequence[Array], style: dict[str, Any]) -> None:
        """`anchors` are (2, rows), and each of the `lines` is (2, ends, rows)."""
        color = style.pop("color")
        segments = np.concatenate([np.transpose(each, (2, 1, 0)) for each in lines])
        drawn = LineCollection(list(segments), colors=color, linewidths=0.6, alpha=0.5, **style)
        ax.add_collection(drawn, autolim=False)
        rings = anchors[:, np.isnan(self.ends).any(axis=(1, 2))]
        ax.scatter(*rings, 9, facecolors="none", edgecolors=[color], linewidths=0.6, **style)

    def draw_on_map(self, ax: Any, variables: Sequence[PlotVariable], color: Any) -> None:
        """A row that is censored in both variables gets a line along each."""
        if not len(self.ends):
            return
        (x, along_x), (y, along_y) = (self._lines(own, i) for i, own in enumerate(variables))
        pair = variables[0].pair
        lines = [
            np.array(pair(along_x, np.array([y, y]))),
            np.array(pair(np.array([x, x]), along_y)),
        ]
        self._draw(ax, np.array(pair(x, y)), lines, {"color": color})

    def draw_in_rug(self, ax: Any, variable: PlotVariable, height: float, color: Any) -> None:
        """At a height that is a share of the axes."""
        if not len(self.ends):
            return
        anchors, ends = self._lines(variable, 0)
        rings = np.array(variable.pair(anchors, np.full(anchors.shape, height)))
        line = np.array(variable.pair(ends, np.full(ends.shape, height)))
        transform = getattr(ax, f"get_{variable.side}axis_transform")()
        self._draw(ax, rings, [line], {"color": color, "transform": transform})
