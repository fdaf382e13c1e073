"""How an axis is written into coordinates, and read back from them."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import dask.local
import numpy as np
import xarray as xr

from xbayes.core.errors import listing
from xbayes.core.space.axis import Axis
from xbayes.core.typing import Array, FloatArray

FORMAT = 1
BASIS = "_basis"
SUFFIXES = ("_lower", "_upper", "_log_reference", "_lebesgue")

# Attributes only add checks: xarray may strip them at any step.
KIND, VERSION, NDIM, HISTORY = "xbayes_kind", "xbayes_format", "xbayes_ndim", "xbayes_history"
POSITION, SIZE, REFERENCE = "xbayes_axis", "xbayes_size", "xbayes_reference"

Labeled = xr.DataArray | xr.Dataset


def stem_of(dim: Hashable) -> str:
    """The start of the names of a dim's coordinates. netCDF cannot list names with spaces."""
    return re.sub(r"\s", "_", str(dim))


def is_basis(name: Hashable) -> bool:
    """Whether a dim, or the stem of its coordinates, is that of a spline."""
    return str(name).endswith(BASIS)


def encode(
    dim: Hashable, axis: Axis, position: int, about: Mapping[Any, Any], labels: Any = None
) -> dict[Hashable, xr.Variable]:
    """The coordinates of an axis. `about` holds the variable's units and long name."""
    stem, units = stem_of(dim), {key: about[key] for key in ["units"] if key in about}
    piece = "B-spline" if axis.degree else "cell"
    checks = {POSITION: position, SIZE: axis.size, REFERENCE: axis.reference, VERSION: FORMAT}
    index = {"long_name": axis.name, **about, POSITION: position}
    coords: dict[Hashable, tuple[Any, dict[Any, Any]]] = {
        dim: (axis.nodes if labels is None else labels, index),
        f"{stem}_lower": (axis.lower, {"long_name": f"start of each {piece}", **units, **checks}),
        f"{stem}_upper": (axis.upper, {"long_name": f"end of each {piece}", **units}),
    }
    if axis.reference == "custom":
        attrs = {"long_name": "logarithm of the reference density", "units": "1"}
        coords[f"{stem}_log_reference"] = axis.offset, attrs
    elif axis.reference == "lebesgue":
        attrs = {"long_name": "the reference is the Lebesgue measure", "units": "1"}
        coords[f"{stem}_lebesgue"] = np.ones(axis.size), attrs
    return {name: xr.Variable((dim,), *pair) for name, pair in coords.items()}


def check_version(attrs: Mapping[Any, Any], what: str) -> None:
    """Refuse what a later xbayes wrote."""
    version = attrs.get(VERSION, FORMAT)
    if not isinstance(version, int | float | np.number) or version < 1:
        raise ValueError(f"{what} has the damaged format version {version!r}. Write it again.")
    if version > FORMAT:
        raise ValueError(
            f"{what} has format version {version}, newer than the {FORMAT} that this xbayes "
            "reads. Upgrade xbayes."
        )


def stems(obj: Labeled) -> list[str]:
    """The stems of all pairs of coordinates that could be supports."""
    names = [
        str(name).removesuffix("_lower") for name in obj.coords if str(name).endswith("_lower")
    ]
    return [name for name in names if f"{name}_upper" in obj.coords]


def marked(obj: Labeled) -> dict[Hashable, str | None]:
    """The dims that xbayes marked, each with the stem of its supports, or None if lost."""
    sure: dict[Hashable, str | None] = {}
    likely: dict[Hashable, str | None] = {}
    for stem in stems(obj):
        lower = obj.coords.variables[f"{stem}_lower"]
        if lower.ndim == 0 or lower.dtype.kind not in "fiu":
            continue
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

    def position(dim: Hashable) -> tuple[Any, int]:
        lower = obj.coords.variables.get(f"{found[dim]}_lower")
        return (0 if lower is None else lower.attrs.get(POSITION, 0)), list(obj.dims).index(dim)

    return {dim: found[dim] for dim in sorted(found, key=position)}


def _is_tagged(obj: Labeled, dim: Hashable) -> bool:
    return dim in obj.coords and POSITION in obj.coords.variables[dim].attrs


def _tiles(obj: Labeled, stem: str, dim: Hashable) -> bool:
    """Whether supports without attrs or the dim's name are those of a renamed grid."""
    lower, upper = (np.sort(values(obj, f"{stem}_{end}", dim)) for end in ("lower", "upper"))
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
        raise broken(dim, f"{name!r} does not run along it", is_basis(dim))
    rows = load(variable.transpose(..., dim))
    rows = rows.reshape(-1, rows.shape[-1])
    rows = rows[~np.isnan(rows).all(axis=1)] if len(rows) > 1 else rows
    if len(rows) == 0 or not np.array_equal(rows, np.broadcast_to(rows[0], rows.shape), True):
        others = listing(each for each in variable.dims if each != dim)
        problem = f"{name!r} differs along {others}, as when different axes are joined"
        raise broken(dim, problem, is_basis(dim))
    return decimals(rows[0])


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


def broken(dim: Hashable, problem: str, spline: bool) -> ValueError:
    """Build the error for coordinates that no longer describe an axis."""
    if spline:
        return ValueError(
            f"The spline basis {dim!r} is broken: {problem}. Coefficients need their whole "
            "basis, and combine only if their knots are the same. Fit again with the same knots, "
            "or call .bayes.evaluate() first and work on its grid."
        )
    return ValueError(
        f"The cells of {dim!r} are broken: {problem}. Give their edges with "
        f".bayes.declare(edges={{{dim!r}: [...]}}), or bin again on one grid."
    )


def spline_from(obj: Labeled, dim: Hashable, stem: str) -> tuple[Axis, Array]:
    """The basis that the supports describe, and the order that sorts its functions."""
    lower, upper = (values(obj, f"{stem}_{end}", dim) for end in ("lower", "upper"))
    if not (np.isfinite(lower).all() and np.isfinite(upper).all()):
        raise broken(dim, "some of its knots are missing, as when other knots are joined", True)
    index = obj.coords.variables[dim].values if dim in obj.coords else None
    if index is not None and index.dtype.kind not in "fiu":
        raise broken(dim, "its index was replaced by labels", True)
    order = np.lexsort((np.arange(len(lower)) if index is None else index, upper, lower))
    lower, upper = lower[order], upper[order]
    degree = int((lower == lower[0]).sum()) - 1
    axis = Axis(str(dim).removesuffix(BASIS), np.append(lower[degree:], upper[-1]), degree)
    slack = 1e-6 * np.diff(axis.breaks).min() + 8 * np.spacing(np.abs(axis.breaks).max())
    if degree == 0 or np.diff(axis.breaks).min() <= 0 or np.abs(axis.upper - upper).max() > slack:
        problem = "its supports do not tile the domain, as after slicing it or mixing knots"
        raise broken(dim, problem, True)
    if index is not None and not np.abs(index[order] - axis.nodes).max() <= slack:
        raise broken(
            dim, "its index is not at its knots' Greville points, as after rescaling", True
        )
    return axis, order


def with_reference(obj: Labeled, dim: Hashable, stem: str, axis: Axis, order: Array) -> Axis:
    """Give an axis the reference measure that the coordinates hold."""
    if f"{stem}_log_reference" in obj.coords:
        axis = axis.with_reference("custom", values(obj, f"{stem}_log_reference", dim)[order])
    elif f"{stem}_lebesgue" in obj.coords:
        axis = axis.with_reference("lebesgue")
    lower = obj.coords.variables.get(f"{stem}_lower")
    stated = axis.reference if lower is None else lower.attrs.get(REFERENCE, axis.reference)
    both = f"{stem}_log_reference" in obj.coords and f"{stem}_lebesgue" in obj.coords
    if both or stated != axis.reference or not np.isfinite(axis.offset).all():
        raise ValueError(
            f"The reference measure of {dim!r} is broken, as when arrays with different "
            "references are combined or its coordinate is dropped. Give all of them the same "
            "with .bayes.declare(reference=...) before you combine them."
        )
    return axis
