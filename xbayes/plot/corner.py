"""The corner plot of three variables: the arithmetic marginal of each, and of each pair."""

from itertools import combinations
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from xbayes.labeled.operations.transform import in_own_form
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.space import per_variable
from xbayes.plot.densities import draw, single
from xbayes.plot.text import title_of, with_literal_labels

_OF_ONE_PANEL = ("ax", "col", "row", "hue", "x", "y", "size", "aspect", "col_wrap")


def corner(array: xr.DataArray, kind: str | None, options: dict[str, Any], **shown: Any) -> Figure:
    """`shown` has the named options of `draw`."""
    space = parse_stack(array).space
    asked = [key for key in _OF_ONE_PANEL if options.get(key) is not None]
    if shown["rose"]:
        asked.append("rose")
    if kind not in (None, "density"):
        asked.append("kind")
    for what in asked:
        space.need_at_most_two(f"A figure with {what}=")
    stack = parse_stack(single(array, "A corner plot"))
    figure = plt.figure(figsize=options.pop("figsize", (8, 7.5)), layout="constrained")
    axs: dict[tuple[int, ...], Any] = {}
    censored = per_variable(shown["censored"], space.names)
    shown |= {"rose": False, "fade": False}
    for keep in (*combinations(range(3), 2), *combinations(range(3), 1)):
        ax = axs[keep] = figure.add_subplot(3, 3, 3 * keep[-1] + keep[0] + 1)
        own = {"add_colorbar": False} | options if keep[1:] else {}
        own_kind = kind if shown["probabilities"] is not None and keep[1:] else "density"
        marginal = in_own_form(stack, keep, "arithmetic")
        shown["censored"] = {space.names[i]: censored[i] for i in keep if censored[i]} or None
        drawn: Any = draw(marginal, own_kind, own | {"ax": ax}, **shown)
        if keep == (0, 1) and own_kind is None and options.get("add_colorbar", True):
            _key(figure, drawn)
        is_lowest = keep[-1] == 2
        is_leftmost_map = keep[0] == 0 and len(keep) == 2
        ax.set_title("")
        if not is_lowest:
            ax.set_xlabel("")
        if not is_leftmost_map:
            ax.set_ylabel("")
        ax.tick_params(labelbottom=is_lowest, labelleft=is_leftmost_map, left=len(keep) == 2)
    for i in range(3):
        sides = [(ax, "xy"[keep.index(i)]) for keep, ax in axs.items() if i in keep]
        ends = np.array([getattr(ax, f"get_{side}lim")() for ax, side in sides])
        for ax, side in sides:
            getattr(ax, f"set_{side}lim")(ends.min(), ends.max())
    figure.suptitle(title_of(with_literal_labels(xr.DataArray(0, stack.samples.coords))))
    return figure


def _key(figure: Figure, regions: Any) -> None:
    """One for all pairs, in an empty panel."""
    ax = figure.add_subplot(3, 3, 3)
    ax.set_axis_off()
    bar = figure.colorbar(
        regions, cax=ax.inset_axes((0.1, 0.1, 0.08, 0.8)), format=lambda p, _: f"{100 * p:g}%"
    )
    bar.set_label("probability within")
