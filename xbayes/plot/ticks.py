"""Ticks whose labels have room. matplotlib takes every label for three letters wide."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np
from matplotlib import ticker
from matplotlib.textpath import text_to_path

TickRule: TypeAlias = Callable[[float, float, int], Sequence[float]]
"""Round values between two ends, and at most about so many."""

_ROUND_FACTORS = ((1,), (2, 5), (3, 7), (1.5, 4, 6, 8))
"""Multiples of the powers of ten, from the roundest to the least round."""

_GAP = 0.6
"""The least room between two labels, in units of their font's size. More leaves fewer ticks."""


def plain_ticks(low: float, high: float, count: int) -> Sequence[float]:
    """Those of matplotlib's linear axes."""
    return list(ticker.MaxNLocator(count, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))


def scaled_ticks(
    forward: Callable[[Any], Any], low: float, high: float, count: int
) -> Sequence[float]:
    """The roundest values that keep their distance on a page with this scale."""
    if 0 < high < 4 * low:
        return plain_ticks(low, high, count)
    room = np.ptp(forward(np.array([low, high]))) / (1.25 * count)
    top = np.ceil(np.log10(max(-low, high)))
    powers = 10 ** np.arange(top, np.floor(np.log10(low)) - 1 if low > 0 else top - 12, -1)
    ticks = [0.0] if low <= 0 <= high else []
    for factors in _ROUND_FACTORS:
        for value in np.outer(np.outer(powers, factors), [1, -1]).flat:
            taken = forward(np.array(ticks))
            if low <= value <= high and (abs(taken - forward(value)) >= room).all():
                ticks.append(value)
        if len(ticks) > max(2, count / 2):
            break
    return ticks


class SpacedTicks(ticker.Locator):
    """The ticks of a rule for what is in view, and fewer where their labels would touch.

    `counts` has the least and the most that are asked for at first.
    """

    def __init__(self, rule: TickRule, counts: tuple[int, int]) -> None:
        self.rule = rule
        self.counts = counts

    def set_params(self, nbins: Any = "auto", **others: Any) -> None:
        """Take the count of `Axes.locator_params`."""
        if nbins != "auto":
            self.counts = (nbins, nbins)
        if others:
            super().set_params(**others)

    def __call__(self) -> Any:
        """An array, as from matplotlib's own locators."""
        return np.array(self._ticks())

    def _ticks(self) -> Sequence[float]:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        most = int(np.clip(axis.get_tick_space(), *self.counts))
        ticks = self.rule(low, high, most)
        if axis.axis_name != "x":
            return ticks
        for count in range(most - 1, 0, -1):
            if _have_room(axis, ticks):
                return ticks
            fewer = self.rule(low, high, count)
            if len(fewer) > 1:
                ticks = fewer
        if _have_room(axis, ticks):
            return ticks
        in_view = [tick for tick in ticks if low <= tick <= high]
        pairs = (pair for pair in combinations(in_view, 2) if _have_room(axis, pair))
        return list(next(pairs, [in_view[len(in_view) // 2]]))


def _have_room(axis: Any, ticks: Sequence[float]) -> bool:
    """Whether the labels of the ticks in view keep apart, also from the next facet's."""
    low, high = sorted(axis.get_view_interval())
    labels = axis.get_major_formatter().format_ticks(ticks)
    shown = {tick: text for tick, text in zip(ticks, labels, strict=True) if low <= tick <= high}
    style = axis.majorTicks[0].label1
    if len(shown) < 2 or style.get_rotation():
        return True
    font = style.get_fontproperties()
    measure = text_to_path.get_text_width_height_descent
    widths = np.array([measure(text, font, text.startswith("$"))[0] for text in shown.values()])
    pixels = axis.axes.get_xaxis_transform().transform([(tick, 0) for tick in shown])[:, 0]
    if (step := _facet_step(axis.axes)) is not None:
        first = pixels.argmin()
        order = np.append(pixels.argsort(), first)
        widths = widths[order]
        pixels = np.append(np.sort(pixels), pixels[first] + step)
    distances = np.abs(np.diff(pixels)) * 72 / axis.figure.dpi
    needed = (widths[1:] + widths[:-1]) / 2 + _GAP * font.get_size_in_points()
    return bool((distances >= needed).all())


def _facet_step(ax: Any) -> float | None:
    """The pixels from one column to the next, of the panels that have the same ticks."""
    starts = {round(each.bbox.x0) for each in ax.get_shared_x_axes().get_siblings(ax)}
    steps = [step for step in np.diff(sorted(starts)) if step >= ax.bbox.width]
    return float(min(steps)) if steps else None


def lower_label(axis: Any) -> None:
    """Put a horizontal axis' label below the offset of its ticks, such as +2.459e6."""
    formatter = axis.get_major_formatter()
    formatter.format_ticks(axis.get_majorticklocs())
    if formatter.get_offset():
        axis.labelpad = 1.6 * axis.get_offset_text().get_size()
