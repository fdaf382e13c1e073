"""Labels that matplotlib prints as they are. It reads what lies between two $ as math."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr
from matplotlib.mathtext import MathTextParser

_TEX = re.compile(r"(\$(?=[^$]*[\\^_{])[^\s$](?:[^$]*[^\s$])?\$(?!\d))")
"""A pair of $ that holds TeX's markup, hugs it, and is not followed by an amount."""

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def literal(label: object) -> str:
    """A label whose every $ is a dollar sign."""
    return re.sub(r"\\?\$", r"\\$", str(label))


def description(text: object) -> str:
    """A long name or units. They keep TeX that is plainly meant, as in "m s$^{-1}$"."""
    pieces = _TEX.split(str(text))
    return "".join(p if i % 2 and _is_math(p) else literal(p) for i, p in enumerate(pieces))


def _is_math(text: str) -> bool:
    try:
        MathTextParser("path").parse(text)
    except ValueError:
        return False
    return True


def literal_name(name: Hashable) -> Hashable:
    """The name that `with_literal_labels` gives a dim or coordinate."""
    return description(name) if "$" in str(name) else name


def with_literal_labels(array: xr.DataArray) -> xr.DataArray:
    """The array with the names, labels and attrs of its coordinates fit for titles and legends."""
    for name in sorted(array.coords, key=lambda name: name not in array.dims):
        if name not in array.coords:  # It was a level of a MultiIndex.
            continue
        coordinate = array[name].variable
        labels = np.asarray(coordinate.values)
        if labels.dtype.kind not in "fiubmM" and any("$" in str(each) for each in labels.flat):
            labels = np.reshape([literal(each) for each in labels.flat], labels.shape)
            levels = list(array.xindexes.get_all_coords(name)) if name in array.xindexes else []
            array = array.drop_vars(levels).assign_coords({name: (coordinate.dims, labels)})
        described = {"long_name", "standard_name", "units"} & set(coordinate.attrs)
        array[name].attrs = {key: description(coordinate.attrs[key]) for key in described}
    names = {name: literal_name(name) for name in (*array.dims, *array.coords)}
    return array.rename({old: new for old, new in names.items() if old != new})


def number(value: float) -> str:
    """A short number, with a power of ten where that saves digits."""
    factor, power = f"{value:.11e}".split("e")
    digits = f"{value + 0:.12g}"
    scaled = f"{float(factor):.12g}"
    if not -4 < int(power) < 4 and len(scaled) < 5:
        lead = {"1": "", "-1": "-"}.get(scaled, f"{scaled}×")
        digits = f"{lead}10{str(int(power)).translate(_SUPERSCRIPTS)}"
    return digits.replace("-", "−")


def short(label: object) -> str:
    """A sample's label without needless digits."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, "auto"))
    return f"{label:g}" if isinstance(label, float | np.floating) else str(label)


def title_of(sample: xr.DataArray) -> str:
    """The labels of one sample, as `with_literal_labels` gave them."""
    labels = sample.coords.items()
    return ", ".join(f"{name} = {short(coord.values[()])}" for name, coord in labels)


def percent(probability: float) -> str:
    """A probability with the digits that tell it from 0 and from 1."""
    rest = round(min(probability, 1 - probability), 12)
    if 0 < rest < 1e-3:
        return "<0.1%" if probability < 0.5 else ">99.9%"
    return f"{probability:.1%}" if 0 < rest < 0.095 else f"{probability:.0%}"
