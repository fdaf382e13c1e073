"""What each covariate of a regression does: centile curves in the data's units."""

import math
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import Bbox

from xbayes.core.errors import listing
from xbayes.core.typing import Array
from xbayes.labeled.formulas.stored import stored_model
from xbayes.labeled.questions.hidden import visible_range
from xbayes.labeled.regression.prediction import POINT
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.statistics.summary import Curves, centile_curves
from xbayes.plot.text import description, literal, number, short
from xbayes.plot.ticks import SpacedTicks, scaled_ticks

_CENTILES = {0.05: ":", 0.25: "--", 0.5: "-", 0.75: "--", 0.95: ":"}
"""Each with the style of its line."""

_BAND = 0.05, 0.95

_MOST_SAMPLES = 6
_MOST_COLUMNS = 4
_MOST_TICKS = 25

_BEYOND_VISIBLE = 0.5
"""How far the view goes into what limits hide, as a share of what they show."""

_PANEL = 3.3, 2.6
"""Its width and height in inches."""


def effects(result: xr.Dataset, figsize: tuple[float, float] | None) -> Figure:
    """A row of panels for each variable and sample, which wraps if the covariates are many."""
    stored_model(result)
    samples = [d for d in parse_stack(result["beta"]).samples.dims if d not in ("term", "draw")]
    shape = [result.sizes[dim] for dim in samples]
    if math.prod(shape) > _MOST_SAMPLES:
        raise ValueError(
            f"The model has {math.prod(shape):,} regressions along {listing(samples)}, and a "
            f"figure shows {_MOST_SAMPLES} at most. Pick some with .sel or .isel."
        )
    curves = centile_curves(result, list(_CENTILES))
    names = list(dict.fromkeys(each.variable.axis.name for each in curves))
    covariates = len(curves) // len(names)
    lines = math.ceil(covariates / _MOST_COLUMNS)
    columns = math.ceil(covariates / lines)
    rows = lines * len(names) * math.prod(shape)
    figsize = figsize or (_PANEL[0] * columns + 1, _PANEL[1] * rows + 0.3)
    figure, axs = plt.subplots(rows, columns, figsize=figsize, squeeze=False, layout="constrained")

    blocks = iter(axs.reshape(-1, lines * columns))
    for index in np.ndindex(*shape):
        picked = dict(zip(samples, index, strict=True))
        title = ", ".join(f"{d} = {short(result[d].values[i])}" for d, i in picked.items())
        for name in names:
            panels = next(blocks)
            own = [each for each in curves if each.variable.axis.name == name]
            for ax, each in zip(panels, own, strict=False):
                ax.sharey(panels[0])
                _draw(ax, each, each.centiles.isel(picked))
                ax.set_title(literal(title), fontsize="medium")
            _keep_near_visible(panels[:covariates], visible_range(own[0].variable))
            for ax in panels[:covariates:columns]:
                ax.set_ylabel(_label(name, own[0].variable.about))
            for ax in panels[covariates:]:
                ax.remove()
    _add_legend(figure, has_bands="draw" in result["beta"].dims)
    return figure


def _draw(ax: Axes, curves: Curves, centiles: xr.DataArray) -> None:
    covariate = curves.covariate
    for limit in filter(np.isfinite, visible_range(curves.variable)):
        ax.axhline(limit, color="0.5", linewidth=0.8, linestyle=":")
    x = covariate.shown(curves.numbers)
    if covariate.levels:
        # Each level is a short, flat stretch, with a gap to the next.
        x = (np.arange(len(x))[:, None] + [-0.35, 0.35, np.nan]).ravel()
        centiles = centiles.isel({POINT: np.arange(len(curves.numbers)).repeat(3)})
        _tick_levels(ax, list(covariate.levels))
    for level in centiles["quantile"].values:
        own = centiles.sel(quantile=level, drop=True)
        if "draw" in own.dims:
            low, high = own.quantile(_BAND, "draw", skipna=False).values
            ax.fill_between(x, low, high, color="C0", alpha=0.2, linewidth=0)
            own = own.median("draw", skipna=False)
        ax.plot(x, own.values, _CENTILES[level], color="C0", linewidth=2 if level == 0.5 else 1.2)
    axis = curves.variable.axis
    if axis.scale.name == "log" and not axis.atom_count:
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(SpacedTicks(partial(scaled_ticks, np.log), (4, 8)))
        ax.yaxis.set_major_formatter(lambda value, _: number(value))
        ax.minorticks_off()
    if x.dtype.kind == "M":
        ax.tick_params("x", rotation=30)
    ax.set_xlabel(_label(covariate.name, {"units": covariate.units}))


def _keep_near_visible(panels: Array, visible: tuple[float, float]) -> None:
    """Cut the view a little beyond what censored rows show. Their bands may reach very far."""
    if np.isinf(visible).all():
        return
    page = panels[0].yaxis.get_transform()
    drawn = page.transform(Bbox.union([ax.dataLim for ax in panels]).intervaly)
    shown = page.transform(np.clip(visible, *page.inverted().transform(drawn)))
    if margin := _BEYOND_VISIBLE * np.ptp(shown):
        view = np.clip(shown + margin * np.array([-1, 1]), *drawn)
        panels[0].set_ylim(page.inverted().transform(view))


def _tick_levels(ax: Axes, levels: list[Any]) -> None:
    step = math.ceil(len(levels) / _MOST_TICKS)
    labels = [literal(short(each)) for each in levels[::step]]
    is_crowded = len(labels) * max(map(len, labels)) > 30
    ax.set_xticks(range(0, len(levels), step), labels, rotation=90 if is_crowded else 0)
    ax.tick_params("x", labelsize="x-small" if len(labels) > 12 else "medium")


def _label(name: str, about: Any) -> str:
    text = description(about.get("long_name", name))
    units = about.get("units")
    return text if units in (None, "1") else f"{text} [{description(units)}]"


def _add_legend(figure: Figure, has_bands: bool) -> None:
    entries: dict[str, Any] = {"median": "-", "25% and 75%": "--", "5% and 95%": ":"}
    handles: list[Any] = [
        Line2D([], [], linestyle=style, color="C0", label=label) for label, style in entries.items()
    ]
    if has_bands:
        handles.append(Patch(color="C0", alpha=0.2, label="90% band"))
    columns = len(handles) if figure.get_figwidth() > 6 else 2
    figure.legend(handles=handles, loc="outside upper center", ncols=columns, frameon=False)
