"""Finding the cells of a grid dim, from whatever describes them."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xbayes.core.errors import warn
from xbayes.core.space.axis import Axis
from xbayes.core.space.knots import increasing
from xbayes.core.space.options import ORDINARY, AxisOptions, read_options
from xbayes.core.space.scales import LINEAR, Scale
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.stack import coordinates
from xbayes.labeled.stack.quantities import SECONDS, plain_numbers, units_of

CF_BOUNDS = "xbayes bounds "
"""The start of the names under which a Dataset lends its CF bounds to one of its arrays."""

_INTERVAL_TEXT = re.compile(r"[\[(]\s*[-+\w.]+\s*,\s*[-+\w.]+\s*[\])]")

_WIDEST_SEAM = 1.5
"""The gap across a period's seam, over the widest other. A missing direction gives 2."""

_CUT_PRECISION = 3
"""The decimals of `pandas.cut`'s labels, unless it is told otherwise or needs more."""

_LEAST_SHIFT = 0.01
"""The share of the first cell from which a shifted label is worth a warning."""


@dataclass(frozen=True)
class CellRequest:
    """What a user declares of one dim. None leaves it as it is."""

    edges: Any = None
    domain: Any = None
    scale: Any = None
    period: Any = None
    atoms: Any = None


NO_REQUEST = CellRequest()


@dataclass(frozen=True)
class Cells:
    """Cells that ascend. `order` sorts the data to match, and `labels` names a table's."""

    axis: Axis
    order: Array
    labels: Any = None
    units: str | None = None


class _Sides(NamedTuple):
    """The two sides of each entry, ascending, and why they might leave gaps."""

    lower: FloatArray
    upper: FloatArray
    order: Array
    cause: str = ""


def read_cells(
    array: xr.DataArray, dim: Hashable, stem: str | None, request: CellRequest = NO_REQUEST
) -> Cells:
    """The cells of a dim: from declared edges, our supports, CF bounds, intervals or the index."""
    index, intervals, labels = _read_index(array, dim, request.edges is not None)
    units = coordinates.attrs_of(array, dim).get("units")
    if intervals is not None and intervals.left.dtype.kind == "m":
        units = SECONDS
    units = units or units_of(request.edges)
    if request is not NO_REQUEST:
        given = vars(request).items()
        request = CellRequest(**{k: plain_numbers(v, units, f"{k} for {dim!r}") for k, v in given})
    size = array.sizes[dim]
    edges = request.edges
    known = coordinates.stored_options(array, dim, stem)
    options = read_options(dim, request.scale, request.period, request.atoms, known=known)
    if edges is None and labels is not None:
        if request.domain is not None or options != ORDINARY:
            raise ValueError(
                f"{dim!r} has labels, and so no domain, scale, period or atoms. Give its edges=."
            )
        return Cells(Axis(str(dim), np.arange(-0.5, size, dtype=float)), np.arange(size), labels)
    if edges is not None:
        sides, index = _sides_from_edges(dim, edges, size, index, options)
    else:
        stated = _stored_sides(array, dim, stem, index, intervals, options.period)
        sides = stated or _sides_from_centers(array, dim, index, options)
    inner = _without_atoms(dim, sides, options.atoms)
    tiled = _joined_edges(dim, sides.lower[inner], sides.upper[inner], sides.cause)
    breaks = _with_domain(dim, tiled, request.domain)
    from_cut = intervals is not None and intervals.closed == "right" and stem is None
    if from_cut and edges is None and request.domain is None:
        _check_lowest_label(dim, breaks)
    shorter = request.period is None and breaks[-1] - breaks[0] < (options.period or 0)
    if shorter and not options.spans_period(breaks[0], breaks[-1]):
        options = replace(options, period=None)  # A sector of a circle is an interval.
    axis = options.axis(dim, breaks)
    if index is not None:
        bounded = np.isfinite(tiled[:-1] + tiled[1:]) | (size == 1)
        points = np.where(bounded, index[sides.order][inner], axis.nodes[inner])
        axis = _with_points(axis, points, request)
    return Cells(axis, sides.order, units=units)


def _check_lowest_label(dim: Hashable, breaks: FloatArray) -> None:
    """Warn where the first edge looks moved down by one in the last decimal of the labels."""
    if len(breaks) < 3:
        return
    first, second = np.diff(breaks[:3])
    for decimals in range(16):
        shift = 10.0**-decimals
        if not _LEAST_SHIFT * first <= shift < first * (1 - 1e-9):
            continue
        restored = np.append(breaks[0] + shift, breaks[1:])
        rounder = np.allclose(restored, restored.round(decimals - 1), 0, 1e-6 * shift)
        usual = decimals >= _CUT_PRECISION
        evened = (usual or len(breaks) > 3) and Axis("", restored).is_even
        swollen = decimals == _CUT_PRECISION and shift >= first / 2 > second
        if evened or swollen or (usual and (rounder or restored[0] == 0)):
            warn(
                f"The cells of {dim!r} start at {breaks[0]:g}, which may be {restored[0]:g} as "
                "pandas.cut(include_lowest=True) labels it. Give the true edges with "
                f".bayes.declare(edges={{{dim!r}: [...]}})."
            )
            return


def _with_points(axis: Axis, points: FloatArray, request: CellRequest) -> Axis:
    """Take the index as the places of the values, if it can be that."""
    dim = axis.name
    breaks = axis.breaks
    centers = (breaks[:-1] + breaks[1:]) / 2
    slack = 1e-5 * np.diff(breaks) + 4 * np.spacing(np.abs(centers))
    if not (np.abs(points - centers) <= np.diff(breaks) / 2 + slack).all():
        if request.edges is not None:
            return axis
        if request.domain is not None:
            raise ValueError(
                f"The domain of {dim!r}, {breaks[0]:g} to {breaks[-1]:g}, does not hold its "
                f"coordinates, {points[0]:g} to {points[-1]:g}. Widen it, or cut the array first."
            )
        raise coordinates.broken(dim, "they do not hold their index, as after rescaling it")
    # An index that repeats one side of the cells labels them; it says nothing of the values.
    sides = breaks[:-1], breaks[1:]
    if any((np.abs(points - side) <= slack).all() for side in sides):
        return axis
    return replace(axis, points=axis.with_atom_values(np.clip(points, *sides)))


def _stored_sides(
    array: xr.DataArray,
    dim: Hashable,
    stem: str | None,
    index: FloatArray | None,
    intervals: Any,
    period: float | None,
) -> _Sides | None:
    """The sides that our supports, CF bounds or an index of intervals give."""
    bounds = [f"{CF_BOUNDS}{side} {dim}" for side in (0, 1)]
    if stem is not None:
        lower, upper = coordinates.supports(array, stem, dim)
        cause = "as after coarsen, interp or a selection with gaps"
    elif bounds[0] in array.coords:
        ends = np.array([coordinates.values(array, name, dim) for name in bounds])
        if period is not None and index is not None:
            # The cell around north may be written as 352.5 to 7.5.
            ends -= period * np.round((ends - index) / period * (1 - 1e-9))
        lower, upper = np.sort(ends, axis=0)
        cause = "by their CF bounds"
    elif intervals is not None:
        sides = [np.asarray(side) for side in (intervals.left, intervals.right)]
        lower, upper = (coordinates.decimals(plain_numbers(e, SECONDS, repr(dim))) for e in sides)
        cause = "as when pandas.crosstab drops empty rows (pass dropna=False)"
    else:
        return None
    if np.isnan(lower).any() or np.isnan(upper).any():
        raise coordinates.broken(dim, "some edges are missing, as when other grids are joined")
    order = np.lexsort((upper, lower))
    return _Sides(lower[order], upper[order], order, cause)


def _without_atoms(dim: Hashable, sides: _Sides, atoms: tuple[float, ...]) -> slice:
    """The entries that are cells. An outer one that holds an atom stands for it."""
    start = 0
    stop = len(sides.lower)
    for atom in atoms:
        if start == 0 and sides.lower[0] <= atom <= sides.upper[0]:
            start = 1
        elif stop == len(sides.lower) and sides.lower[-1] <= atom <= sides.upper[-1]:
            stop -= 1
        elif not sides.lower[0] < atom < sides.upper[-1]:
            raise _no_entry(dim, atom)
    if start >= stop:
        raise coordinates.broken(dim, "only atoms are left")
    return slice(start, stop)


def _no_entry(dim: Hashable, atom: float) -> ValueError:
    return ValueError(
        f"{dim!r} has no entry for an atom at {atom:g}. An atom is the first or the last entry: "
        f"one with that coordinate, or a cell that holds it. For observations, use "
        f"xbayes.histogram(..., atoms={{{dim!r}: {atom:g}}})."
    )


def _read_index(array: xr.DataArray, dim: Hashable, declared: bool) -> tuple[Any, Any, Any]:
    """A dim's index as numbers, as intervals, or as labels."""
    if dim not in array.coords:
        return None, None, None
    index = array.indexes[dim] if dim in array.indexes else pd.Index(array[dim].values)
    if isinstance(index, pd.MultiIndex) or index.dtype.kind in "mM":
        raise _holds_dates(dim)
    values = np.asarray(index)
    if any(isinstance(each, pd.Interval) for each in values[:2]):
        if pd.isna(values).any() or not all(isinstance(each, pd.Interval) for each in values):
            raise ValueError(
                f"{dim!r} has labels besides its intervals, such as NaN or a total. Drop them "
                f"with .isel({{{dim!r}: ...}})."
            )
        intervals = pd.IntervalIndex(list(values))
        if intervals.left.dtype.kind == "M":
            raise _holds_dates(dim)
        return None, intervals, None
    if values.dtype.kind == "O" and pd.api.types.infer_dtype(values) in ("integer", "floating"):
        values = values.astype(float)
    if values.dtype.kind in "fiu" and not isinstance(index, pd.CategoricalIndex):
        narrow = array.coords.variables[dim].dtype == np.float32
        return coordinates.decimals(values.astype(np.float32) if narrow else values), None, None
    if not declared and all(_INTERVAL_TEXT.fullmatch(str(each)) for each in values):
        raise ValueError(
            f"{dim!r} holds intervals as text, such as {str(values[0])!r}. Give the numbers with "
            f".bayes.declare(edges={{{dim!r}: [...]}})."
        )
    return None, None, np.asarray(values.tolist())


def _holds_dates(dim: Hashable) -> ValueError:
    return ValueError(
        f"{dim!r} holds dates or stacked labels, which cannot be the variable of a density. "
        "Name the variables with .bayes.declare(dims=...), or give it numbers."
    )


def _sides_of(breaks: FloatArray, low: list[float], high: list[float], order: Array) -> _Sides:
    """The sides of the cells between breaks, and of the atoms below and above them."""
    lower, upper = (np.concatenate([low, side, high]) for side in (breaks[:-1], breaks[1:]))
    return _Sides(lower, upper, order)


def _sides_from_edges(
    dim: Hashable, edges: Any, size: int, index: FloatArray | None, options: AxisOptions
) -> tuple[_Sides, FloatArray | None]:
    """The sides that edges give, with or without the atoms, and the index on their period."""
    what = f"The edges of {dim!r}"
    atoms = options.atoms
    if np.ndim(edges) != 1 or len(edges) not in (size + 1, max(size + 1 - len(atoms), 2)):
        count = size - len(atoms)
        raise ValueError(
            f"{what} must be {count + 1} numbers for {count} cells, not {np.size(edges)}."
        )
    edges = np.asarray(edges)
    edges = coordinates.decimals(edges) if edges.dtype.kind == "f" else edges
    order = np.arange(size)
    if edges[0] > edges[-1]:
        edges = edges[::-1]
        order = order[::-1]
    # An atom may be written as a cell of no width.
    start, cut = (int(edges[a] == edges[b] and edges[a] in atoms) for a, b in ((0, 1), (-1, -2)))
    breaks = increasing(edges[start : len(edges) - cut], what)
    low = [breaks[0]] * start
    high = [breaks[-1]] * cut
    if len(edges) <= size:
        placed = options.place_atoms(dim, breaks[0], breaks[-1])
        low, high = ([] if atom is None else [atom] for atom in placed)
    sides = _sides_of(breaks, low, high, order)
    if len(sides.lower) != size:
        raise ValueError(f"{what} repeat an atom, and so must be {size + 1} numbers.")
    if index is None:
        return sides, None
    if options.period is not None:
        outside = (index < breaks[0]) | (index > breaks[-1])
        wrapped = np.where(outside, breaks[0] + (index - breaks[0]) % options.period, index)
        if ((sides.lower <= np.sort(wrapped)) & (np.sort(wrapped) <= sides.upper)).all():
            index = wrapped
    return sides._replace(order=np.argsort(index, kind="stable")), index


def _joined_edges(dim: Hashable, lower: FloatArray, upper: FloatArray, why: str) -> FloatArray:
    widths = upper - lower
    slack = np.minimum(1e-4 * np.minimum(widths[1:], widths[:-1]), 1e300)
    if (widths <= 0).any() or (np.abs(lower[1:] - upper[:-1]) > slack).any():
        raise coordinates.broken(dim, f"they do not tile the domain, {why}")
    return np.append(lower, upper[-1])


def _sides_from_centers(
    array: xr.DataArray, dim: Hashable, index: FloatArray | None, options: AxisOptions
) -> _Sides:
    """Edges midway between the coordinates on the scale. An atom is the entry at its value."""
    remedy = f".bayes.declare(edges={{{dim!r}: [...]}})"
    size = array.sizes[dim]
    if index is None:
        if options.scale != LINEAR or options.atoms:
            raise ValueError(f"{dim!r} has no coordinates for a scale or atoms. Use {remedy}.")
        step = (options.period or size) / size
        return _sides_of(step * (np.arange(size + 1) - 0.5), [], [], np.arange(size))
    order = np.argsort(index, kind="stable")
    points = index[order]
    low, high = ([point] if point in options.atoms else [] for point in points[[0, -1]])
    points = points[len(low) : size - len(high)]
    if len(points) < 2 or not np.isfinite(points).all() or (np.diff(points) <= 0).any():
        raise ValueError(
            f"The coordinates of {dim!r} do not give its cells: that takes two or more finite "
            f"values without repeats. Use {remedy}."
        )
    for atom in set(options.atoms) - {*low, *high}:
        if not points[0] < atom < points[-1]:
            raise _no_entry(dim, atom)
    options.place_atoms(dim, points[0], points[-1])
    options.check_range(dim, points[0])
    _check_centers(array, dim, Axis("", points).is_even, remedy)
    if options.period is not None:
        return _sides_of(around_circle(dim, points, options.period), [], [], order)
    breaks = np.clip(mirrored(points, options.scale), *(low or [-np.inf]), *(high or [np.inf]))
    return _sides_of(breaks, low, high, order)


def _check_centers(array: xr.DataArray, dim: Hashable, even: bool, remedy: str) -> None:
    """Refuse to go by the coordinates where the true edges are known to be elsewhere."""
    if bounds := coordinates.bounds_name(array, dim):
        message = (
            f"{dim!r} has the CF bounds {bounds!r}, which are not at hand. Call .bayes on "
            f"the Dataset, with them under that name, or use {remedy}."
        )
        if not even:
            raise ValueError(message)
        warn(f"{message} Its cells are taken as equal.")
    if str(dim).endswith("_bin") and not even:
        raise ValueError(
            f"{dim!r} holds the centers of unequal bins, as xhistogram gives them, and centers do "
            f"not fix the edges. Use {remedy}."
        )


def goes_around(points: FloatArray, period: float) -> bool:
    """Whether points that ascend go once around a circle, and name no place twice."""
    seam = points[0] + period - points[-1]
    steps = np.diff(points)
    return bool(1e-4 * steps.min() < seam <= _WIDEST_SEAM * steps.max())


def around_circle(dim: Hashable, points: FloatArray, period: float) -> FloatArray:
    """The midpoints between such points."""
    seam = points[0] + period - points[-1]
    span = f"The coordinates of {dim!r} run from {points[0]:g} to {points[-1]:g}"
    if goes_around(points, period):
        start = points[0] - seam / 2
        return np.concatenate([[start], (points[:-1] + points[1:]) / 2, [start + period]])
    if seam < np.diff(points).min():
        raise ValueError(
            f"{span}, and so name a place twice with a period of {period:g}. Check the period; "
            f"if the last entry repeats the first, drop it with .isel({{{dim!r}: slice(-1)}})."
        )
    raise ValueError(
        f"{span}, which is not one period of {period:g}. Give the period in their units, add "
        "the missing entries with .reindex(), or give edges=."
    )


def mirrored(points: FloatArray, scale: Scale = LINEAR) -> FloatArray:
    """The midpoints on a scale between points that ascend, and the outer two by reflection."""
    points = scale.forward(points)
    inner = (points[:-1] + points[1:]) / 2
    breaks = np.concatenate([[2 * points[0] - inner[0]], inner, [2 * points[-1] - inner[-1]]])
    return scale.inverse(np.maximum(breaks, 0) if scale.name == "sqrt" else breaks)


def read_domain(name: Hashable, domain: Any, open_ends: Any = (-np.inf, np.inf)) -> FloatArray:
    """Insist on two finite numbers that increase. An end that is None is one of `open_ends`."""
    listed = isinstance(domain, list | tuple | np.ndarray)
    if listed and any(map(np.ndim, domain)):
        raise ValueError(
            f"The domain is {domain!r}. Give each variable's by name, as in "
            f"domain={{{name!r}: (low, high)}}."
        )
    is_pair = listed and len(domain) == 2
    is_open = np.array([end is None for end in domain] if is_pair else False)
    filled = np.where(is_open, open_ends, domain).tolist() if is_open.any() else domain
    ends = increasing(filled, f"The ends of the domain of {name!r}")
    if len(ends) != 2 or not (np.isfinite(ends) | is_open).all():
        raise ValueError(
            f"The domain of {name!r} is {domain!r}. Give two finite numbers, or None for an end "
            "that the data decide."
        )
    return ends


def _with_domain(dim: Hashable, breaks: FloatArray, domain: Any) -> FloatArray:
    if domain is not None:
        start, end = read_domain(dim, domain, breaks[[0, -1]])
        if len(breaks) > 2 and not (start < breaks[1] and end > breaks[-2]):
            raise ValueError(
                f"The domain of {dim!r}, {start:g} to {end:g}, leaves out whole cells. It moves "
                f"the two outer edges only; cut the array with .sel({{{dim!r}: slice(...)}})."
            )
        breaks = np.concatenate([[start], breaks[1:-1], [end]])
    if not np.isfinite(breaks).all():
        raise ValueError(
            f"{dim!r} has an open-ended outer cell, and the Bayes space needs a bounded domain. "
            f"Use .bayes.declare(domain={{{dim!r}: (low, high)}})."
        )
    return breaks
