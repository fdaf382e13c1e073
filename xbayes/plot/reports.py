"""Figures of one density in several panels: its decomposition, and its check against counts."""

from dataclasses import replace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from xbayes.aliases import Numbers, PerSample, Seed
from xbayes.core.errors import check_choice
from xbayes.core.space.axis import subdivide
from xbayes.labeled.operations import algebra
from xbayes.labeled.operations.decompose import decompose
from xbayes.labeled.questions import comparisons
from xbayes.labeled.stack import datasets
from xbayes.labeled.stack.coordinates import REFERENCE
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.plot import colors, fading, meshes
from xbayes.plot.densities import read_probabilities, single
from xbayes.plot.frames import Marks, View
from xbayes.plot.lines import draw_lines
from xbayes.plot.maps import draw_map, outline
from xbayes.plot.meshes import Layer, Mesh
from xbayes.plot.text import title_of
from xbayes.plot.ticks import lower_label
from xbayes.plot.variables import PlotVariable

_LEAST_INTERACTION = 2.0
"""The least range of the colors of a fit's interaction. Less makes noise look like dependence."""

_FIT_CELLS = 120
"""The least number of cells on which a fit is drawn over counts. More take longer to integrate."""

_NOTABLE_COUNT = 0.01
"""An empty cell that expects less has a residual of pure chance, which is not drawn."""

_RESIDUAL_LEVELS = np.arange(-4, 5)
_COUNT_COLORS = ListedColormap(colormaps["Greys"](np.linspace(0.15, 0.8, 64)))
_FIT_COLOR = "C1"


def _panels(maps: int, rose: bool, figsize: Any) -> tuple[Figure, list[Any], list[Any]]:
    """A row of maps, and beside them two small panels, one above the other."""
    figure = plt.figure(figsize=figsize, layout="constrained")
    grid = figure.add_gridspec(2, maps + 1, width_ratios=[1] * maps + [0.8])
    kind = "polar" if rose else None
    large = [figure.add_subplot(grid[:, i], projection=kind) for i in range(maps)]
    return figure, large, [figure.add_subplot(grid[i, maps]) for i in range(2)]


def _shrink_labels(ax: Any, title: str) -> None:
    """Make a small panel's labels fit."""
    ax.set_title(title)
    ax.set_xlabel(ax.get_xlabel(), size="small")
    ax.set_ylabel(ax.get_ylabel().replace(" of ", " of\n").replace(" [", "\n["), size="small")


def decomposition(
    obj: xr.DataArray | xr.Dataset,
    kind: str,
    options: dict[str, Any],
    *,
    fade: fading.Fade,
    rose: bool | None,
    compass: bool,
) -> Figure:
    """The density, its two parts and its marginals."""
    check_choice(kind, ("clr", "density"), "kind")
    given = None
    if isinstance(obj, xr.Dataset) and {"independent", "interaction"} <= set(obj.data_vars):
        given = obj
        obj = algebra.combine(obj["independent"], obj["interaction"], 1)
    parse_stack(datasets.only(obj)).space.need_two("plot.decomposition")
    array = single(datasets.only(obj), "plot.decomposition")
    stack = parse_stack(array)
    needed = {"deviance", "relative_deviance", *(f"marginal_{name}" for name in stack.space.names)}
    if given is not None and needed <= set(given.data_vars):
        parts = given.squeeze().compute()
    else:
        parts = decompose(array, "mean", surfaces=True)
    mesh = meshes.read_mesh(stack, meshes.lay_out(stack, options, rose))
    is_clr = stack.reader.kind == "clr"
    fit = is_clr and not fading.is_effect(array)
    data = fading.data_mesh(fade, stack, mesh, by_default=fit)
    view = View(fading.on_data(data) if data else mesh.extent)
    marks = Marks(data, compass=compass, view=None if np.all(view.cells) else view)
    surfaces = {"Density": array, "Independent part": parts.independent}
    surfaces[f"Interaction, R² = {parts.relative_deviance.item():.2f}"] = parts.interaction
    layers = [meshes.read_layer(parse_stack(each), mesh, kind) for each in surfaces.values()]

    # Clr add up, so they share one scale, unless that would leave one of them a single color.
    groups = [[0, 1, 2]] if kind == "clr" else [[0, 1], [2]]
    if data is not None and (kind != "clr" or any(colors.is_off_center(x, data) for x in layers)):
        groups = [[0], [1], [2]]
    span = float(np.ptp(colors.value_range(layers[0].values, data)))
    if "data" in str(parts.deviance.attrs.get(REFERENCE)) and kind == "clr":
        # Such an interaction is small beside the fit, and zero in the mean over the marginals.
        groups = [[0], [1], [2]]
        span = _LEAST_INTERACTION
        masses = np.nan_to_num(mesh.masses[0])
        mean = masses.sum(axis=1) @ layers[2].values[0] @ masses.sum(axis=0)
        layers[2] = replace(layers[2], values=layers[2].values - mean)
    figsize = options.pop("figsize", (12 + len(groups), 3.6))
    figure, large, small = _panels(3, mesh.is_rose, figsize)
    for group in groups:
        scale = colors.color_scale([layers[i] for i in group], mesh, data, least_span=span)
        if {"vmin", "vmax", "norm", "robust", "center"} & set(options):
            del scale["levels"]
        for i in group:
            atoms = i == 0 and (fit or kind != "clr" or not is_clr)
            style = scale | {"ax": large[i], "add_colorbar": i == group[-1]} | options
            draw_map(mesh, layers[i], replace(marks, atoms=atoms), style)
            large[i].set(title=list(surfaces)[i], ylabel="" if i else large[i].get_ylabel())
    for i, (name, ax) in enumerate(zip(stack.space.names, small, strict=True)):
        line = mesh.marginal(i)
        layer = meshes.read_layer(parse_stack(parts[f"marginal_{name}"]), line, kind)
        own_view = None if line.extent.all() else View(line.extent)
        marks = Marks(data and data.marginal(i), atoms=False, view=own_view)
        if kind == "density":
            line = replace(line, masses=layer.values * line.variables[0].widths)
        draw_lines(line, layer, marks, {"ax": ax, "color": "black"})
        _shrink_labels(ax, title="" if i else "Geometric marginals")
    if data is not None and not fading.on_data(data).all():
        note = f"Pale: outside the region that holds {fading.DATA_REGION:.1%} of the probability"
        figure.supxlabel(note, size="small", color="0.35")
    figure.suptitle(title_of(mesh.samples))
    return figure


def check(
    array: xr.DataArray,
    counts: xr.DataArray,
    *,
    probabilities: float | Numbers,
    rose: bool | None,
    compass: bool,
    sample_size: PerSample | None,
    seed: Seed,
    figsize: tuple[float, float] | None,
) -> Figure:
    """The fit over the counts, the residuals, and both marginals."""
    array = single(array, "plot.check")
    shares = read_probabilities(probabilities)
    fit = parse_stack(array)
    fit.space.need_at_most_two("plot.check")
    counts = single(meshes.of_same_samples(counts, fit), "plot.check")
    if isinstance(sample_size, xr.DataArray):
        sample_size = sample_size.sel(
            {d: counts[d] for d in sample_size.dims if d in counts.coords}
        )
    checked = comparisons.check(array, counts, sample_size, seed)
    counts = counts.transpose(*checked.residual.dims)
    for part in fit.space.parts:
        counts = counts if part.labels is None else counts.sel({part.dim: part.labels})
    stack = parse_stack(counts)
    rose = rose if len(fit.space.parts) == 2 else False
    observed = meshes.read_mesh(stack, meshes.lay_out(stack, {}, rose), stepped=True)
    variables = [_finer(v) if fit.space.is_spline else v for v in observed.variables]
    fitted = Mesh(tuple(variables), observed.samples, meshes.masses_on(fit, variables).values[None])

    numbers = observed.masses * checked.expected.sum().item()
    notable = (checked.expected.values > _NOTABLE_COUNT) | (numbers > 0)
    residuals = np.clip(checked.residual.values, -1e3, 1e3)  # An impossible count's is infinite.
    residual = Layer("residual", np.where(notable, residuals, np.nan), "quantile residual")
    if len(variables) == 1:
        figure = plt.figure(figsize=figsize or (9, 3.4), layout="constrained")
        first, second = figure.subplots(1, 2, sharex=True)
        _compare(first, observed, fitted, legend=True)
        _residual_points(second, observed, residual)
    else:
        figure, (first, second), small = _panels(2, observed.is_rose, figsize or (13, 4))
        marks = Marks(compass=compass, view=View(notable))
        even = all(cells.is_even for cells in observed.cells)  # Else counts show the cells' sizes.
        layer = Layer("counts", numbers, "counts") if even else observed.density
        layer = replace(layer, values=np.where(numbers > 0, layer.values, np.nan))
        draw_map(observed, layer, marks, {"ax": first, "cmap": _COUNT_COLORS})
        outline(first, fitted, 0, shares, _FIT_COLOR)
        style = {"ax": second, "cmap": "RdBu_r", "levels": _RESIDUAL_LEVELS, "extend": "both"}
        draw_map(observed, residual, replace(marks, atoms=False), style)
        second.set_ylabel("")
        for i, ax in enumerate(small):
            _compare(ax, observed.marginal(i), fitted.marginal(i), legend=i == 0)
            if variables[i].role == "straight":
                ax.set_xlim(getattr(first, f"get_{variables[i].side}lim")())
            _shrink_labels(ax, title="" if i else "Marginals")
    first.set_title("Counts and fit")
    second.set_title(f"Residuals, total variation {checked.total_variation.item():.2f}")
    figure.suptitle(title_of(observed.samples))
    return figure


def _finer(variable: PlotVariable) -> PlotVariable:
    cells = variable.cells
    breaks = cells.from_unit(subdivide(cells.unit_breaks, -(-_FIT_CELLS // cells.size)))
    return replace(variable, cells=cells.with_breaks(breaks), stepped=False)


def _compare(ax: Any, observed: Mesh, fitted: Mesh, legend: bool) -> None:
    """A histogram, with the fit's curve over it."""
    variable = observed.variables[0]
    heights = observed.density.values[0].copy()
    heights[list(variable.strips)] = np.nan
    ax.fill_between(
        variable.points[0], observed.spread(heights), color="0.8", linewidth=0, label="counts"
    )
    draw_lines(fitted, fitted.density, Marks(), {"ax": ax, "color": _FIT_COLOR, "label": "fit"})
    for cell, span in variable.strips.items():
        share = [observed.masses[0, cell]] * 2
        ax.plot(variable.at_fraction(span), share, color="0.3", transform=ax.get_xaxis_transform())
    ax.set_ylim(0, None)
    if legend:
        ax.legend(fontsize="small", frameon=False)


def _residual_points(ax: Any, observed: Mesh, residual: Layer) -> None:
    variable = observed.variables[0]
    ax.axhspan(-2, 2, color="0.92", linewidth=0)
    ax.plot(variable.centers, residual.values[0], "o", color="black", markersize=3)
    ax.set(xlabel=ax.figure.axes[0].get_xlabel(), ylabel=residual.long_name)
    variable.mark(ax, {})
    lower_label(ax.xaxis)
