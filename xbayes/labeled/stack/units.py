"""Units as text, in the spellings of CF, pint and astropy."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from xbayes.core.errors import warn

_FACTOR = re.compile(r"(/?)\s*([^\W\d]+|[%°]\w*)(?:\s*(?:\*\*|\^)\s*)?(-?\d+)?[\s.*]*")

_PREFIXES = {"": "", "kilo": "k", "hecto": "h", "centi": "c", "milli": "m", "micro": "u"}
_NAMES = {
    "m": "meter metre",
    "g": "gram",
    "s": "second sec",
    "min": "minute",
    "h": "hour hr",
    "d": "day",
    "yr": "year",
    "K": "kelvin degK",
    "degC": "celsius degree_Celsius degree_C degrees_Celsius degrees_C deg_C °C",
    "deg": "degree degree_north degree_east degrees_north degrees_east °",
    "rad": "radian",
    "Pa": "pascal",
    "W": "watt",
    "Hz": "hertz",
    "L": "liter litre",
    "%": "percent",
}
_SYMBOLS = {
    f"{prefix}{name}{plural}".lower(): short + symbol
    for symbol, names in _NAMES.items()
    for name in names.split()
    for prefix, short in _PREFIXES.items()
    for plural in ("", "s")
}


def same_units(first: object, second: object) -> bool:
    """Whether two texts are known to spell the same units, as "m s-1" and "meter / second" do."""
    return _powers(str(first)) == _powers(str(second))


def warn_of_units(what: str, own: Mapping[Any, Any], other: Mapping[Any, Any], where: str) -> None:
    """Warn if two sets of attrs name units that are not known to be the same."""
    ours = own.get("units")
    theirs = other.get("units")
    if ours and theirs and not same_units(ours, theirs):
        warn(
            f"{what} is in {ours} in the data, but in {theirs} {where}. "
            "If those differ, convert it."
        )


def _powers(units: str) -> Counter[str]:
    """The power of each symbol. Text that is no plain product is one symbol."""
    if units in ("", "1", "dimensionless"):
        return Counter()
    if _FACTOR.sub("", units):
        return Counter([units])
    powers = Counter[str]()
    for slash, name, power in _FACTOR.findall(units):
        powers[_SYMBOLS.get(name.lower(), name)] += int(power or 1) * (-1 if slash else 1)
    return powers


def with_operators(units: object) -> str:
    """CF's "kg m-2" as "kg m**-2", which libraries of units read."""
    return re.sub(r"(?<![\w.])([A-Za-z]+)(-?\d+)\b", r"\1**\2", str(units))
