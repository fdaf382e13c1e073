"""How one variable lies on the page: its scale, its ticks, and the strips of its atoms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from matplotlib import patheffects, ticker

from xbayes.core.space.axis import Axis, subdivide
from xbayes.core.space.scales import LINEAR, Scale
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.stack import coordinates
from xbayes.labeled.stack.space import Dimension
from xbayes.plot.text import description, literal, number
from xbayes.plot.ticks import SpacedTicks, plain_ticks, scaled_ticks

Side = Literal["x", "y"]
Role = Literal["straight", "angle", "radius"]

GAP = -1
"""Stands for a cell at the points between a strip and the domain, where nothing is drawn."""

HALO = [patheffects.withStroke(linewidth=2.5, foreground="white")]
"""Keeps black text legible on any color."""

_STRIPS = ((-0.13, -0.03), (1.03, 1.13))
_HUB = (-0.25, -0.02)
"""Where atoms lie, and the lower one of a rose, if the domain is [0, 1]. They must hold a label."""

_HOLE = 0.15
"""The room inside a radius that does not start at zero, so that its first cells have an area."""

_INSET = 1e-6
"""How far inside a cell its two points lie, as a share of its width. Colors change between them."""

_ARC_STEPS = 120
"""The chords that stand for the arcs of a rose's cells. More look rounder, and draw more slowly."""


@dataclass(frozen=True, eq=False)
class PlotVariable:
    """One variable in a figure. Its data coordinates are its own units, or radians for an angle.

    Attributes
    ----------
    cells
        Each value that is drawn belongs to one of them. A spline is evaluated at their nodes.
    scale
        That of the page, which need not be that of the cells.
    stepped
        Whether a cell is drawn flat. Otherwise the values are joined from node to node.
    reach
        The fraction of the domain that is in view, from its start. A strip shrinks with it.
    """

    part: Dimension
    cells: Axis
    scale: Scale
    side: Side
    role: Role = "straight"
    stepped: bool = False
    reach: float = 1.0

    @property
    def name(self) -> str:
        """The variable's name."""
        return self.cells.name

    @property
    def attrs(self) -> dict[str, str]:
        """What xarray makes the label from."""
        about = {"standard_name": self.name, **self.part.about}
        return {k: description(v) for k, v in about.items() if (k, str(v)) != ("units", "1")}

    @property
    def transformed_name(self) -> str:
        """The variable as it runs evenly along the page, such as "ln(rain)"."""
        forms = {"linear": "{}", "log": "ln({})", "sqrt": "√{}", "asinh": "asinh({}/{:g})"}
        return forms[self.scale.name].format(description(self.name), self.scale.width)

    @property
    def is_plain(self) -> bool:
        """Whether matplotlib's own scale, limits and round values will do."""
        straight = self.scale == LINEAR and self.role == "straight"
        return straight and not self.cells.atom_count and not self.cells.periodic

    def forward(self, values: Any) -> FloatArray:
        """The page's scale. A square root goes on below zero, where a strip may lie."""
        if self.scale.name == "sqrt":
            return np.asarray(np.sign(values) * np.sqrt(np.abs(values)))
        return self.scale.forward(values)

    def inverse(self, values: Any) -> FloatArray:
        """Undo `forward`."""
        result = self.scale.inverse(values)
        return np.asarray(np.sign(values) * result) if self.scale.name == "sqrt" else result

    @property
    def ends(self) -> FloatArray:
        """Those of the domain. A period starts where its data did."""
        ends = self.cells.breaks[[0, -1]]
        start = self.part.about.get(coordinates.START) if self.cells.periodic else None
        return ends if start is None else ends - ends[0] + float(start)

    def wrapped(self, values: FloatArray) -> FloatArray:
        """Values of a periodic variable within the period that is in view. Others as they are."""
        start = self.ends[0]
        return start + (values - start) % self.cells.length if self.cells.periodic else values

    def at_fraction(self, fractions: Any) -> FloatArray:
        """The values that lie so far along the domain on the page, or beyond it."""
        start, end = self.forward(self.ends)
        return self.inverse(start + np.asarray(fractions) * (end - start))

    def fraction_of(self, values: Array) -> FloatArray:
        """Undo `at_fraction`. What counts to an atom is ±infinity, and what has no place NaN."""
        start, end = self.forward(self.ends)
        lower, upper = self.cells.atoms
        values = np.where(np.isfinite(values), values, np.nan).astype(float)
        with np.errstate(all="ignore"):
            fractions = (self.forward(self.wrapped(values)) - start) / (end - start)
        fractions = np.where(np.isinf(fractions), np.nan, fractions)
        if lower is not None:
            fractions[(values <= lower) | (values < self.ends[0])] = -np.inf
        if upper is not None:
            fractions[(values >= upper) | (values > self.ends[1])] = np.inf
        return fractions

    def place(self, fractions: FloatArray) -> FloatArray:
        """The data coordinates of rows. Those on an atom lie in the middle of its strip."""
        for cell, span in self.strips.items():
            fractions = np.where(
                fractions == (np.inf if cell else -np.inf), np.mean(span), fractions
            )
        return self.at_fraction(fractions) * self._turn

    @property
    def _turn(self) -> float:
        return 2 * np.pi / self.cells.length if self.role == "angle" else 1

    @cached_property
    def widths(self) -> FloatArray:
        """The cells' widths on the page's scale. An atom counts as wide as the domain."""
        widths = np.diff(self.forward(self.cells.breaks))
        return self.cells.with_atom_values(widths, (widths.sum(), widths.sum()))

    @property
    def node_weights(self) -> FloatArray:
        """The cells' widths in the unit coordinate, under the page's stretch at their nodes."""
        cells = self.cells
        unit = self.cells.unit_nodes
        if self.scale == cells.scale:
            return cells.unit_widths
        weights = self.widths * cells.jacobian(unit) / self.scale.slope(cells.nodes)
        return np.where(np.isfinite(weights) & ~cells.is_atom(unit), weights, cells.unit_widths)

    @property
    def strips(self) -> dict[int, tuple[float, float]]:
        """For the cell of each atom, the ends of its strip as fractions of the domain."""
        spans = _HUB if self.role == "radius" else _STRIPS[0], _STRIPS[1]
        ends = zip((0, self.cells.size - 1), self.cells.atoms, spans, strict=True)
        return {i: (a * self.reach, b * self.reach) for i, atom, (a, b) in ends if atom is not None}

    @property
    def centers(self) -> FloatArray:
        """The place of each cell's node, with an atom in the middle of its strip."""
        centers = self.wrapped(self.cells.nodes).copy()
        for cell, span in self.strips.items():
            centers[cell] = self.at_fraction(np.mean(span))
        return centers

    @cached_property
    def points(self) -> tuple[FloatArray, Array]:
        """The places at which values are handed to matplotlib, and the cell of each."""
        breaks = self.cells.breaks
        inner = np.arange(self.cells.size)[self.cells.interval]
        places = self.cells.nodes[inner]
        if self.stepped:
            parts = -(-_ARC_STEPS // len(inner)) if self.role == "angle" else 1
            edges = subdivide(breaks, parts)
            inset = _INSET * np.diff(edges)
            places = np.column_stack([edges[:-1] + inset, edges[1:] - inset]).ravel()
            inner = np.repeat(inner, 2 * parts)
        low, high = self.ends
        if low != breaks[0]:
            places, order = np.unique(self.wrapped(places), return_index=True)
            inner = inner[order]
        if places[0] > low:
            places = np.r_[low, places]
            inner = np.r_[inner[0], inner]
        if places[-1] < high:
            places = np.r_[places, high]
            inner = np.r_[inner, inner[-1]]
        for cell, (start, end) in self.strips.items():
            strip = [start, start + _INSET, end - _INSET, end]
            if cell == 0:
                places = np.r_[self.at_fraction([*strip, end + _INSET, -_INSET]), places]
                inner = np.r_[[cell] * 4, GAP, GAP, inner]
            else:
                places = np.r_[places, self.at_fraction([1 + _INSET, start - _INSET, *strip])]
                inner = np.r_[inner, GAP, GAP, [cell] * 4]
        return places * self._turn, inner

    def pair(self, along: Any, across: Any) -> tuple[Any, Any]:
        """Coordinates along this variable and across it, as x and y."""
        return (along, across) if self.side == "x" else (across, along)

    def ticks(self, low: float, high: float, count: int) -> list[float]:
        """At most about so many round values in view, and the middle of each strip."""
        start, end = self.at_fraction([-1e-9, 1 + 1e-9])
        low = max(low, start) if 0 in self.strips or self.role == "radius" else low
        high = high if self.cells.atoms[1] is None else min(high, end)
        atoms = self.centers[[cell for cell in self.strips if cell or self.role != "radius"]]
        if low >= high:
            return list(atoms)
        room = np.ptp(self.forward(np.array([low, high]))) / (1.5 * count)
        ticks = [
            tick
            for tick in _round_values(self, low, high, count)
            if low <= tick <= high
            and tick not in self.cells.atoms
            and (np.abs(self.forward(atoms) - self.forward(tick)) > room).all()
        ]
        return sorted([*ticks, *atoms])

    def tick_label(self, place: float, _: object = None) -> str:
        """The value at a place: in a strip, that of the atom."""
        for cell, span in self.strips.items():
            start, end = self.at_fraction(span)
            if start <= place <= end:
                return number(self.cells.nodes[cell])
        return number(place)

    def mark(self, ax: Any, options: Mapping[str, Any]) -> None:
        """Give the axes this variable's scale, limits and ticks, where the options give none."""
        side = self.side
        axis = getattr(ax, f"{self.side}axis")
        if self.part.labels is not None:
            labels = [literal(label) for label in self.part.labels]
            slanted = side == "x" and len(labels) * max(map(len, labels)) > 24
            style = {"rotation": 30, "ha": "right"} if slanted else {}
            axis.set_ticks(range(len(labels)), labels, **style)
        if self.role == "angle":
            self._mark_angles(ax)
        if self.is_plain and side == "x" and type(axis.get_major_locator()) is ticker.AutoLocator:
            axis.set_major_locator(SpacedTicks(plain_ticks, (1, 9)))
        if self.role == "angle" or self.is_plain:
            return
        ends = self.points[0][[0, -1]]
        if self.reach != 1:
            ends[1] = self.at_fraction(self.reach)
        if self.role == "radius" and ends[0] and 0 not in self.strips:
            ends[0] = self.at_fraction(-_HOLE * self.reach)
        limits = options.get(f"{side}lim")
        if limits is None:
            limits = ends[::-1] if axis.get_inverted() else ends
        set_scale = getattr(ax, f"set_{side}scale")
        if self.scale.name == "log":
            set_scale("log")
        elif self.scale != LINEAR:
            set_scale("function", functions=(self.forward, self.inverse))
        getattr(ax, f"set_{side}lim")(*limits)
        given = options.get(f"{side}ticks")
        spaced = SpacedTicks(self.ticks, (4, 4) if self.role == "radius" else (4, 8))
        axis.set_major_locator(spaced if given is None else ticker.FixedLocator(given))
        axis.set_major_formatter(ticker.FuncFormatter(self.tick_label))
        axis.set_minor_locator(ticker.NullLocator())

    def _mark_angles(self, ax: Any) -> None:
        """Spokes at equal steps from zero, each with the value that it has in the domain."""
        period = self.cells.length
        middle = self.ends.mean()
        count = next((n for n in (7, 12) if np.isclose(period, n)), 8)
        turns = np.arange(count) / count
        values = (turns + np.round(middle / period - turns - 1e-6)) * period
        ax.set_xlim(0, 2 * np.pi)
        ax.set_xticks(2 * np.pi * turns, [number(float(f"{value:.4g}")) for value in values])

    def emptiest_angle(self, masses: FloatArray) -> float:
        """The middle of that eighth of the circle which holds the least, in degrees."""
        eighths = np.floor(self.cells.nodes / self.cells.length * 8).astype(int) % 8
        return float(45 * (np.bincount(eighths, np.nan_to_num(masses), 8).argmin() + 0.5))


def dress_rose(ax: Any, compass: bool, label_angle: float) -> None:
    """Turn a rose, and keep its rings and their labels legible above the colors."""
    if compass:
        ax.set_theta_zero_location("N")
        ax.set_theta_direction("clockwise")
    ax.set_rlabel_position(label_angle)
    ax.set_axisbelow(False)
    ax.grid(True, color="0.6", linewidth=0.4, alpha=0.6)
    ax.tick_params(labelsize="small")
    ax.tick_params(axis="x", pad=0)
    ax.yaxis.labelpad = 26
    for label in ax.get_yticklabels():
        label.set(path_effects=HALO, color="black")


def _round_values(variable: PlotVariable, low: float, high: float, count: int) -> Sequence[float]:
    if variable.cells.periodic and round(variable.cells.length, 6) % 12 == 0:
        in_twelfths = ticker.MaxNLocator(count, steps=[1, 1.5, 3, 4.5, 6, 9, 10])
        return list(in_twelfths.tick_values(low, high))
    if variable.scale == LINEAR:
        return plain_ticks(low, high, count)
    return scaled_ticks(variable.forward, low, high, count)


def page_scale(axis: Axis, asked: str | None) -> Scale:
    """The variable's own scale, or a logarithmic one for breaks that are spaced like it.

    Under a scale that matplotlib is asked for, values are per unit of the variable itself.
    """
    if asked is not None:
        return axis.scale if asked == axis.scale.name else LINEAR
    breaks = axis.breaks
    plain = axis.scale == LINEAR and not axis.periodic and not axis.is_even
    if plain and len(breaks) > 3 and breaks[-1] >= 100 * breaks[0] > 0:
        steps = np.diff(np.log(breaks))
        if steps.max() < 3 * steps.min():
            return Scale("log")
    return axis.scale
