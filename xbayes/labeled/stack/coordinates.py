"""How an axis is written into coordinates, and read back from them.

The *supports* `<stem>_lower` and `<stem>_upper` say where each cell or B-spline starts and ends.
The *stem* is the name that their dim had when they were written.
"""

import re
import reprlib
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import dask.local
import numpy as np
import xarray as xr

from xbayes.core import limits
from xbayes.core.errors import listing
from xbayes.core.space.axis import Axis, Reference
from xbayes.core.space.options import AxisOptions, read_options
from xbayes.core.typing import Array, FloatArray

FORMAT = 1
OPTIONS_FORMAT = 2
FORMAT_OF_THREE = 3
NEWEST_FORMAT = 4
"""The format of results with ordinary axes; with a scale, a period or atoms; of three variables;
and with the design of a regression or the reference "data"."""

DESIGN = "xbayes_design"
"""The coordinate that holds such a design."""

BASIS = "_basis"

OPTION_MARKS = {
    "log": "the scale is logarithmic",
    "sqrt": "the scale is the square root",
    "asinh": "width of the asinh scale",
    "period": "period",
    "atoms": "number of point masses",
}
"""The coordinates `<dim>_axis_<mark>` of format 2. Each holds one number, repeated."""

SUFFIXES = (
    *("_lower", "_upper", "_log_reference", "_lebesgue", "_data_reference", "_rounding"),
    *(f"_axis_{mark}" for mark in OPTION_MARKS),
)

# Attributes only add checks and warnings: xarray may strip them at any step.
KIND = "xbayes_kind"
VERSION = "xbayes_format"
NDIM = "xbayes_ndim"
HISTORY = "xbayes_history"
POSITION = "xbayes_axis"
SIZE = "xbayes_size"
REFERENCE = "xbayes_reference"
OPTIONS = "xbayes_axis_options"

START = "xbayes_start"
"""Where a periodic variable's rows started, if not at 0. A figure starts there; the cells stay."""

SECTOR = "xbayes_sector_of"
"""The period that a truncated variable had."""

ROUNDING = "xbayes_rounding"
"""A value that the fitted rows were rounded to, and the step from there to the next."""

EXTENT = "xbayes_extent"
"""The part of a domain that figures show. The rest is room for the tails."""

HIDDEN_BELOW = "xbayes_hidden_below"
HIDDEN_ABOVE = "xbayes_hidden_above"
"""The values beyond which limits hid all the rows of a fit, if they did."""

OF_FIT = ROUNDING, EXTENT, HIDDEN_BELOW, HIDDEN_ABOVE
"""The notes that tell of a fit's rows, and not of its variable."""

NOTES = START, SECTOR, *OF_FIT

UNITS = "units", "units_metadata"
"""The second says whether a temperature is a difference (CF 1.11, section 3.1.2)."""

WEIGHTED = "_weighted"
"""The suffix of the coordinate that marks counts as sums of weights, along each density dim."""

Labeled = xr.DataArray | xr.Dataset


def of_difference(about: Mapping[Any, Any]) -> dict[str, Any]:
    """The units of a difference between two values of a variable."""
    units = {key: about[key] for key in UNITS if key in about}
    if str(units.get("units_metadata")).startswith("temperature"):
        units["units_metadata"] = "temperature: difference"
    return units


def stem_of(dim: Hashable) -> str:
    """The start of the names of a dim's coordinates. netCDF cannot list names with spaces."""
    return re.sub(r"\s", "_", str(dim))


def is_basis(name: Hashable) -> bool:
    """Whether a dim, or the stem of its coordinates, is that of a spline."""
    return str(name).endswith(BASIS)


def attrs_of(obj: Labeled, name: Hashable) -> Mapping[Any, Any]:
    """The attrs of a coordinate: none if it is missing."""
    return obj.coords.variables[name].attrs if name in obj.coords else {}


def bounds_name(obj: Labeled, dim: Hashable) -> Any:
    """The name of a dim's CF bounds, or None."""
    index = obj.coords.variables.get(dim)
    return None if index is None else (index.encoding | index.attrs).get("bounds")


def option_marks(axis: Axis) -> dict[str, float]:
    """The number that each of an axis' marks holds. An ordinary axis has none."""
    marks = {axis.scale.name: axis.scale.width, "period": axis.length if axis.periodic else 0}
    marks["atoms"] = axis.atom_count
    return {mark: float(marks[mark]) for mark in OPTION_MARKS if marks.get(mark)}


def marks_on(obj: Labeled, stem: str | None) -> list[str]:
    """The marks of a scale, a period or atoms that the coordinates hold for one dim."""
    return [mark for mark in OPTION_MARKS if stem and f"{stem}_axis_{mark}" in obj.coords]


def format_of(obj: Labeled) -> int:
    """The format that an array or a Dataset needs."""
    if DESIGN in obj.coords or any(f"{stem}_data_reference" in obj.coords for stem in stems(obj)):
        return NEWEST_FORMAT
    marks = (obj.coords.variables[f"{s}_axis_{m}"] for s in stems(obj) for m in marks_on(obj, s))
    if len(stems(obj)) > 2:
        dims = set(marked(obj))
        arrays = obj.variables.values() if isinstance(obj, xr.Dataset) else [obj.variable]
        if any(len(dims.intersection(each.dims)) > 2 for each in arrays):
            return FORMAT_OF_THREE
    return OPTIONS_FORMAT if any(mark.ndim for mark in marks) else FORMAT


def format_attrs(axes: Sequence[Axis]) -> dict[str, int | str]:
    """The format of some axes and, to check their coordinates against, the marks they have."""
    marks = " ".join(sorted(mark for axis in axes for mark in option_marks(axis)))
    version = FORMAT_OF_THREE if len(axes) > 2 else OPTIONS_FORMAT if marks else FORMAT
    if any(axis.reference == "data" for axis in axes):
        version = NEWEST_FORMAT
    return {VERSION: version, OPTIONS: marks} if marks else {VERSION: version}


def index_of(axis: Axis) -> FloatArray:
    """The nodes, without repeats: a B-spline whose node is an atom's moves a quarter step in."""
    nodes = axis.nodes.copy()
    if axis.degree:
        for end, (atom, own, following) in enumerate([(0, 1, 2), (-1, -2, -3)]):
            if axis.atoms[end] is not None and axis.atoms[end] == axis.breaks[atom]:
                nodes[own] += (axis.nodes[following] - nodes[own]) / 4
    return nodes


def encode(
    dim: Hashable, axis: Axis, position: int, about: Mapping[Any, Any], labels: Any = None
) -> dict[Hashable, xr.Variable]:
    """The coordinates of an axis. `about` holds the variable's units and long name."""
    stem = stem_of(dim)
    units = {key: about[key] for key in UNITS if key in about}
    piece = "B-spline" if axis.degree else "cell"
    checks = {POSITION: position, SIZE: axis.size, REFERENCE: axis.reference} | format_attrs([axis])
    index = {"long_name": axis.name, **about, POSITION: position}
    coords: dict[Hashable, tuple[Any, dict[Any, Any]]] = {
        dim: (index_of(axis) if labels is None else labels, index),
        f"{stem}_lower": (axis.lower, {"long_name": f"start of each {piece}", **units, **checks}),
        f"{stem}_upper": (axis.upper, {"long_name": f"end of each {piece}", **units}),
    }
    if axis.reference == "custom":
        attrs = {"long_name": "logarithm of the reference density", "units": "1"}
        coords[f"{stem}_log_reference"] = axis.offset, attrs
    elif axis.reference == "lebesgue":
        attrs = {"long_name": "the reference is the Lebesgue measure", "units": "1"}
        coords[f"{stem}_lebesgue"] = np.ones(axis.size), attrs
    elif axis.reference == "data":
        attrs = {"long_name": "the reference follows the data", "units": "1"}
        coords[f"{stem}_data_reference"] = np.ones(axis.size), attrs
    # All fits have it, so that those of rounded and of exact rows can be joined.
    if axis.degree and (axis.reference == "data" or ROUNDING in about):
        attrs = {"long_name": "step that the rows were rounded to", **of_difference(units)}
        coords[f"{stem}_rounding"] = np.full(axis.size, rounding_of(about)[1]), attrs
    for mark, number in option_marks(axis).items():
        own = of_difference(units) if mark in ("asinh", "period") else {"units": "1"}
        attrs = {"long_name": OPTION_MARKS[mark], **own}
        coords[f"{stem}_axis_{mark}"] = np.full(axis.size, number), attrs
    return {name: xr.Variable((dim,), *pair) for name, pair in coords.items()}


def rounding_of(about: Mapping[Any, Any]) -> tuple[float, float]:
    """A value that a variable is rounded to, and the step to the next, which is zero for none."""
    noted = np.ravel(about.get(ROUNDING, ()))
    return (float(noted[0]), float(noted[1])) if len(noted) == 2 else (0.0, 0.0)


def rounding_steps(obj: Labeled, stem: str | None) -> Array | None:
    """Those in the coordinates. Joining fits can spread them over sample dims."""
    steps = obj.coords.variables.get(f"{stem}_rounding")
    return None if steps is None else np.nan_to_num(load(steps))


def weighted_marks(sizes: Mapping[Hashable, int]) -> dict[Hashable, xr.Variable]:
    """The coordinates that mark counts over these dims as sums of weights."""
    attrs = {"long_name": "the counts are sums of weights", "units": "1"}
    return {stem_of(d) + WEIGHTED: xr.Variable((d,), np.ones(n), attrs) for d, n in sizes.items()}


def is_weighted(array: xr.DataArray, found: Mapping[Hashable, str | None]) -> bool:
    """Whether an array is marked as sums of weights. Integers are frequencies all the same."""
    marked = any(f"{stem}{WEIGHTED}" in array.coords for stem in found.values() if stem)
    # The first release wrote no such coordinate, only this line of its history.
    noted = re.search(r"^histogram\(.*weighted=True\)$", array.attrs.get(HISTORY, ""), re.M)
    return array.dtype.kind == "f" and (marked or noted is not None)


def check_version(attrs: Mapping[Any, Any], what: str) -> None:
    """Refuse what a later xbayes wrote, and attributes of ours that no xbayes wrote."""
    version = attrs.get(VERSION, FORMAT)
    if not _is_count(version) or version < 1:
        raise ValueError(f"{what} has the damaged format version {version!r}. Write it again.")
    if version > NEWEST_FORMAT:
        raise ValueError(
            f"{what} has format version {version}, newer than the {NEWEST_FORMAT} that this "
            "xbayes reads. Upgrade xbayes."
        )
    damaged = [key for key in (NDIM, POSITION, SIZE) if not _is_count(attrs.get(key, 0))]
    texts = KIND, REFERENCE, OPTIONS, HISTORY
    for key in damaged + [key for key in texts if not isinstance(attrs.get(key, ""), str)]:
        raise ValueError(
            f"{what} has the damaged attribute {key}={reprlib.repr(attrs[key])}. Delete it, or "
            "write the file again."
        )


def _is_count(value: object) -> bool:
    number = isinstance(value, int | float | np.integer | np.floating | np.bool_)
    return number and 0 <= value < 2**53 and value % 1 == 0  # type: ignore[operator]


def stems(obj: Labeled) -> list[str]:
    """The stems of all pairs of coordinates that could be supports."""
    names = [str(name) for name in obj.coords]
    starts = [name.removesuffix("_lower") for name in names if name.endswith("_lower")]
    return [stem for stem in starts if f"{stem}_upper" in names]


def marked(obj: Labeled) -> dict[Hashable, str | None]:
    """The dims that xbayes marked, each with the stem of its supports, or None if lost."""
    sure: dict[Hashable, str | None] = {}
    likely: dict[Hashable, str | None] = {}
    for stem in stems(obj):
        lower = obj.coords.variables[f"{stem}_lower"]
        if lower.ndim == 0 or lower.dtype.kind not in "fiu":
            continue
        check_version(lower.attrs, f"The coordinate '{stem}_lower'")
        # Joining arrays can spread the supports over sample dims, and dims can be renamed.
        named = [dim for dim in lower.dims if stem_of(dim) == stem]
        dim = named[0] if named else max(reversed(lower.dims), key=lambda d: _is_tagged(obj, d))
        if POSITION in lower.attrs or is_basis(stem) or _is_tagged(obj, dim):
            if named or dim not in sure:
                sure[dim] = stem
        elif named or (lower.ndim == 1 and _tiles(obj, stem, dim)):
            likely[dim] = stem
    for dim in obj.dims:
        if dim not in sure and (_is_tagged(obj, dim) or is_basis(dim)):
            sure[dim] = None
    if len(sure) >= 2 or (sure and obj.attrs.get(NDIM) == len(sure)):
        likely = {}
    found = likely | sure
    position = {dim: attrs_of(obj, f"{stem}_lower").get(POSITION, 0) for dim, stem in found.items()}
    dims = [dim for dim in obj.dims if dim in found]
    return {dim: found[dim] for dim in sorted(dims, key=position.__getitem__)}


def _is_tagged(obj: Labeled, dim: Hashable) -> bool:
    return POSITION in attrs_of(obj, dim)


def _tiles(obj: Labeled, stem: str, dim: Hashable) -> bool:
    """Whether supports without attrs or the dim's name are those of a renamed grid."""
    lower, upper = np.sort(supports(obj, stem, dim))
    index = obj.coords.variables.get(dim)
    if index is not None and index.dtype.kind in "fiu" and (np.sort(index.values) == lower).all():
        return False  # Groups that are labelled by their start.
    return bool(len(lower) > 1 and (lower[1:] == upper[:-1]).all())


def load(variable: xr.Variable) -> Array:
    """The values of a small coordinate. Reading them is no job for the user's scheduler."""
    if variable.chunks is None:
        return variable.values
    try:
        return np.asarray(variable.data.compute(scheduler=dask.local.get_sync))
    except Exception:  # Data that persist on a cluster can only be fetched through it.
        return variable.values


def values(obj: Labeled, name: str, dim: Hashable) -> FloatArray:
    """A coordinate along a density dim, which must be the same for all samples."""
    variable = obj.coords.variables[name]
    if dim not in variable.dims:
        raise broken(dim, f"{name!r} does not run along it")
    if variable.ndim == 1:
        return decimals(load(variable))
    rows = load(variable.transpose(..., dim))
    rows = rows.reshape(-1, rows.shape[-1])
    rows = rows[~np.isnan(rows).all(axis=1)] if len(rows) > 1 else rows
    if len(rows) == 0 or not np.array_equal(rows, np.broadcast_to(rows[0], rows.shape), True):
        others = listing(each for each in variable.dims if each != dim)
        raise broken(dim, f"{name!r} differs along {others}, as when different axes are joined")
    return decimals(rows[0])


def supports(obj: Labeled, stem: str, dim: Hashable) -> tuple[FloatArray, FloatArray]:
    """Where each cell or B-spline starts, and where it ends."""
    return values(obj, f"{stem}_lower", dim), values(obj, f"{stem}_upper", dim)


def decimals(numbers: Array) -> FloatArray:
    """Widen float32 to the numbers that were meant: 0.1, and equal steps if they nearly are."""
    if numbers.dtype.kind != "f" or numbers.dtype.itemsize >= 8:
        return numbers.astype(float)
    wide = numbers.astype(str).astype(float)
    if len(wide) > 2 and np.isfinite(wide).all():
        even = np.linspace(wide[0], wide[-1], len(wide))
        if np.abs(even - wide).max() <= 2 * np.spacing(np.abs(numbers).max()):
            return even
    return wide


def broken(dim: Hashable, problem: str, stem: str | None = None) -> ValueError:
    """Build the error for coordinates that no longer describe an axis."""
    if is_basis(stem or dim):
        return ValueError(
            f"The spline basis {dim!r} is broken: {problem}. Coefficients need their whole "
            "basis, and do not combine if their knots differ. Fit with the same knots, as like= "
            "does, or call .bayes.evaluate() first and work on its grid."
        )
    return ValueError(
        f"The cells of {dim!r} are broken: {problem}. Give their edges with "
        f".bayes.declare(edges={{{dim!r}: [...]}}), or bin again on one grid."
    )


def stored_options(obj: Labeled, dim: Hashable, stem: str | None) -> AxisOptions:
    """The scale, period and atoms that the coordinates hold. Atoms are supports of no width."""
    if stem is None:
        return AxisOptions()
    marks = {mark: values(obj, f"{stem}_axis_{mark}", dim) for mark in marks_on(obj, stem)}
    attrs = attrs_of(obj, f"{stem}_lower")
    stated = attrs.get(OPTIONS, "").split() if VERSION in attrs else sorted(marks)
    scales = [mark for mark in marks if mark not in ("period", "atoms")]
    constant = all((each == each[0]).all() for each in marks.values())
    if stated != sorted(marks) or len(scales) > 1 or not constant:
        raise mixed_options(repr(dim))
    scale: Any = scales[0] if scales else None
    scale = ("asinh", marks["asinh"][0]) if scale == "asinh" else scale
    period = marks["period"][0] if "period" in marks else None
    atoms = None
    if "atoms" in marks:
        lower, upper = supports(obj, stem, dim)
        atoms = lower[lower == upper]
    return read_options(dim, scale, period, atoms)


def mixed_options(what: str) -> ValueError:
    """Build the error for a scale, a period or atoms that were lost, or taken from elsewhere."""
    return ValueError(
        f"{what} has a broken scale, period or atom, as when arrays that differ in them are "
        "combined, or their coordinates are dropped. Give all arrays the same with "
        ".bayes.declare(scale=..., period=..., atoms=...) before you combine them."
    )


def spline_from(obj: Labeled, dim: Hashable, stem: str) -> tuple[Axis, Array]:
    """The basis that the supports describe, and the order that sorts its functions."""
    if obj.sizes[dim] > limits.KNOTS + limits.DEGREE + 1:
        raise broken(dim, f"it has more than the {limits.KNOTS:,} knots that a fit can have", stem)
    lower, upper = supports(obj, stem, dim)
    if not (np.isfinite(lower).all() and np.isfinite(upper).all()):
        raise broken(dim, "some of its knots are missing, as when other knots are joined", stem)
    index = obj.coords.variables[dim].values if dim in obj.coords else None
    if index is not None and index.dtype.kind not in "fiu":
        raise broken(dim, "its index was replaced by labels", stem)
    options = stored_options(obj, dim, stem)
    has_atoms = "atoms" in marks_on(obj, stem)
    if has_atoms and values(obj, f"{stem}_axis_atoms", dim)[0] != len(options.atoms):
        raise broken(dim, "the coefficient of an atom is missing, as after slicing it", stem)
    order = np.lexsort((np.arange(len(lower)) if index is None else index, upper, lower))
    lower = lower[order]
    upper = upper[order]
    breaks, degree = _knots(lower[lower < upper], upper[lower < upper], options.period)
    problem = "its supports do not tile the domain, as after slicing it or mixing knots"
    if not 1 <= degree <= limits.DEGREE or np.diff(breaks).min() <= 0:
        raise broken(dim, problem, stem)
    axis = options.axis(str(dim).removesuffix(BASIS), breaks, degree)
    slack = 1e-6 * np.diff(breaks).min() + 8 * np.spacing(np.abs(np.append(breaks, upper)).max())
    if axis.size != len(upper) or np.abs(axis.upper - upper).max() > slack:
        raise broken(dim, problem, stem)
    # Logarithms and their inverses round differently on different machines.
    if index is not None and not np.allclose(index[order], index_of(axis), 1e-13, slack):
        problem = "its index is not at its knots' Greville points, as after rescaling"
        raise broken(dim, problem, stem)
    return axis, order


def _knots(lower: FloatArray, upper: FloatArray, period: float | None) -> tuple[FloatArray, int]:
    """The breaks and the degree that sorted supports suggest."""
    if len(lower) == 0:
        return lower, 0
    if period is None:
        degree = int((lower == lower[0]).sum()) - 1
        return np.append(lower[degree:], upper[-1]), degree
    turns = (lower + period * np.arange(limits.DEGREE + 2)[:, None]).ravel()
    return np.append(lower, lower[0] + period), int(np.abs(turns - upper[0]).argmin()) - 1


def with_reference(obj: Labeled, dim: Hashable, stem: str, axis: Axis, order: Array) -> Axis:
    """Give an axis the reference measure that the coordinates hold."""
    marks: dict[Reference, str] = {
        "custom": "_log_reference",
        "lebesgue": "_lebesgue",
        "data": "_data_reference",
    }
    found = [name for name, suffix in marks.items() if stem + suffix in obj.coords]
    if "custom" in found:
        axis = axis.with_reference("custom", values(obj, f"{stem}_log_reference", dim)[order])
    elif found:
        axis = axis.with_reference(found[0])
    stated = attrs_of(obj, f"{stem}_lower").get(REFERENCE, axis.reference)
    if (stated, axis.reference) == ("uniform", "data"):  # Fits and effects share a Dataset.
        stated = "data"
    if len(found) > 1 or stated != axis.reference or not np.isfinite(axis.offset).all():
        raise ValueError(
            f"The reference measure of {dim!r} is broken, as when arrays with different "
            "references are combined or its coordinate is dropped. Give all of them the same "
            "with .bayes.declare(reference=...) before you combine them."
        )
    return axis
