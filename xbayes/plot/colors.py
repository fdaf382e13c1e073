"""Color maps and levels under which every sample shows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import MaxNLocator

from xbayes.core.typing import FloatArray
from xbayes.plot.fading import on_data
from xbayes.plot.meshes import Layer, Mesh

REGION_COLORS = LinearSegmentedColormap.from_list("regions", ["#0b3c7a", "#5b9fd0", "#d3e4f4"])

_HIDDEN_SHARE = 0.2
"""If the lowest of equal bands holds more of a sample, the levels rise by factors instead."""

_LEAST_COLORED = 0.05
"""So they do if less of the domain would lie above that band. More makes equal bands rare."""

_LOWEST_SHARE = 0.03
"""The share of a sample that may lie below the first of those levels. Less takes more bands."""

_STRIP_EXCESS = 2
"""How far above the domain's peak the levels follow an atom. More leaves the domain fewer bands."""


def value_range(values: Any, data: Mesh | None = None) -> tuple[float, float]:
    """The least and the greatest of the values that rest on data."""
    kept = np.asarray(values)[np.isfinite(values) & on_data(data)]
    return (float(kept.min()), float(kept.max())) if kept.size else (0, 0)


def is_off_center(layer: Layer, data: Mesh | None) -> bool:
    """Whether a clr is far from zero on the data, as its extrapolation can push it."""
    low, high = value_range(layer.values, data)
    return data is not None and min(abs(low), abs(high)) > 1e-10 and 1 / 4 < low / high < 4


def looks_flat(layer: Layer, data: Mesh) -> bool:
    """Whether samples lie so far apart that one of them gets only a few bands of a common scale."""
    spans = [
        np.ptp(x[kept]) for x, kept in zip(layer.values, on_data(data), strict=True) if kept.any()
    ]
    return bool(spans) and bool(min(spans) < np.ptp(value_range(layer.values, data)) / 4)


def color_scale(
    layers: Sequence[Layer], mesh: Mesh, data: Mesh | None, least_span: float = 0
) -> dict[str, Any]:
    """A color map and round levels for the values of these layers that rest on data.

    The levels of a clr span `least_span` or more, so that a small part looks small.
    """
    low, high = value_range([x.values for x in layers], data)
    high += 1e-6 * abs(high)  # A cell exactly at the top level would get no color.
    if layers[0].kind == "clr":
        if len(layers) == 1 and is_off_center(layers[0], data) and max(-low, high) > least_span:
            levels = MaxNLocator(14).tick_values(min(low, high - least_span), high)
            return {"cmap": "Reds" if low > 0 else "Blues_r", "levels": levels}
        top = max(-low, high, least_span / 2, 1e-10)  # Less is rounding, and should look flat.
        return {"cmap": "RdBu_r", "levels": MaxNLocator(16, symmetric=True).tick_values(-top, top)}
    domain = (slice(None), *(cells.interval for cells in mesh.cells))
    values = np.nan_to_num(np.concatenate([np.where(on_data(data), x.values, 0) for x in layers]))
    high = min(high, (_STRIP_EXCESS + 1e-6) * values[domain].max(initial=0) or high)
    levels = MaxNLocator(12, integer=layers[0].kind == "counts" and high >= 2).tick_values(
        0, high or 1
    )
    # A pole has one value, which its label tells.
    cells = (..., *(v.cells.interval if v.role == "radius" else np.s_[:] for v in mesh.variables))
    masses = np.concatenate([np.nan_to_num((data or mesh).masses[cells])] * len(layers))
    pairs = zip(values[cells], masses, strict=True)
    floors = np.array([_floors(v, m) for v, m in pairs if m.any()] or [np.zeros(2)])
    colored = ((values >= levels[1]) * mesh.areas).sum(axis=(1, 2)).max() / mesh.areas.sum()
    hidden = floors[:, 1 if colored > _LEAST_COLORED else 0].min() < levels[1]
    if hidden and floors.max() > 0:
        return {"cmap": "viridis", "levels": _rising_levels(floors[floors > 0].min(), high)}
    return {"cmap": "viridis", "levels": levels}


def _floors(values: FloatArray, masses: FloatArray) -> FloatArray:
    """The values below which the lowest and the hidden share of a sample lie."""
    order = np.argsort(values, axis=None)
    below = masses.ravel()[order].cumsum() / masses.sum()
    return np.asarray(values.ravel()[order][np.searchsorted(below, [_LOWEST_SHARE, _HIDDEN_SHARE])])


def _rising_levels(low: float, high: float) -> FloatArray:
    """Zero, and about a dozen round levels that rise by factors."""
    first = int(np.floor(np.log10(low)))
    last = int(np.ceil(np.log10(high)))
    decades = np.log10(high) - np.log10(low)
    factors = (1, 2, 5) if decades < 4 else (1, 3) if decades < 6 else (1,)
    powers = np.arange(last, first - 1 - decades // 12, -1 - decades // 12)[::-1]
    levels = np.outer(10.0**powers, factors).ravel()
    start = max(np.searchsorted(levels, low, "right") - 1, 0)
    return np.append(0, levels[start : np.searchsorted(levels, high) + 1])
