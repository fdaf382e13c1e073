"""`censored=`: from a variable and its flag, or its upper end, to packed intervals."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xbayes.core.errors import check_choice, warn
from xbayes.core.space.intervals import packed
from xbayes.core.typing import Array
from xbayes.labeled.counting.sources import Source
from xbayes.labeled.stack.quantities import plain_name, unmasked
from xbayes.labeled.stack.space import per_variable
from xbayes.labeled.stack.units import warn_of_units


class Censoring(NamedTuple):
    """That of one variable. `column` is the flag or the upper end: a name, or an array."""

    kind: str
    column: Any

    @property
    def names(self) -> list[Hashable]:
        """The columns that it needs."""
        is_name = isinstance(self.column, Hashable) and not getattr(self.column, "shape", ())
        return [plain_name(self.column)] if is_name else []

    def intervals(self, source: Source, name: Hashable, values: xr.Variable) -> xr.Variable:
        """Those of a variable with these values. Lazy rows are checked when they are read."""
        pack: Callable[..., Array] = partial(_from_flags, name=name, kind=self.kind)
        if self.kind == "interval":
            pack = partial(_from_ends, name=name)
            for own in self.names:
                warn_of_units(repr(own), source.about(own), source.about(name), f"for {name!r}")
        other = self._read(source, name)
        found: xr.Variable = xr.apply_ufunc(
            pack, values, other, dask="parallelized", output_dtypes=[complex]
        )
        return found

    def _read(self, source: Source, name: Hashable) -> xr.Variable:
        try:
            if self.names:
                return source.numbers(*self.names)
            return source.given(self.column, f"censored= for {name!r}")
        except ValueError as error:
            if self.kind == "interval" or "which is not a number" not in str(error):
                raise
            held = str(error).partition(", which is not")[0]
            raise ValueError(f"{held}, which is no flag. {_FLAGS}") from None


_FLAGS = "A flag is true or 1 where the value is a limit, and false or 0 where it is exact."


def read_censored(given: Any, names: Sequence[Hashable]) -> list[Censoring | None]:
    """That of each variable, from one pair for all or from a dict of pairs."""
    found: list[Censoring | None] = []
    for name, each in zip(names, per_variable(given, names), strict=True):
        if each is None:
            found.append(None)
            continue
        if not (isinstance(each, tuple | list) and len(each) == 2 and isinstance(each[0], str)):
            raise ValueError(
                f"censored= for {name!r} is no pair of a kind and a column. Give ('left', flag), "
                "('right', flag) or ('interval', upper), or a dict of those by variable."
            )
        check_choice(each[0], ("left", "right", "interval"), "kind of censoring")
        found.append(Censoring(*each))
    return found


def columns_of(censorings: Sequence[Censoring | None]) -> list[Hashable]:
    """The columns that they need."""
    return [name for each in censorings if each for name in each.names]


def need_line(name: Hashable, is_periodic: bool) -> None:
    """Refuse a censored variable that has a period."""
    if is_periodic:
        raise ValueError(
            f"{name!r} has a period, so no value lies below or above a limit. Leave it out of "
            "censored=, as in censored={other: ('left', flag)}."
        )


def _from_flags(values: Array, flags: Array, name: Hashable, kind: str) -> Array:
    values, flags = _as_floats(values, flags)
    is_present = ~np.isnan(values)
    if (lacking := is_present & np.isnan(flags)).any():
        raise ValueError(
            f"{name!r} has the value {values[lacking][0]:g} with a missing flag, so it could be "
            "exact or a limit. If a blank flag means exact, use .fillna(False) on that column."
        )
    if (odd := is_present & (flags != 0) & (flags != 1)).any():
        raise ValueError(f"The flag of {name!r} holds {flags[odd][0]:g}. {_FLAGS}")
    # A series that is missing as a whole, as under a mask, has lost nothing.
    if (~is_present & (flags == 1) & is_present.any(axis=-1, keepdims=True)).any():
        warn(
            f"Some rows are flagged as censored in {name!r}, but have no limit as their value. "
            "They are left out, which biases the fit. Fill in their limits, or clear the flags."
        )
    is_open = is_present & (flags == 1)
    if kind == "left":
        return _checked(np.where(is_open, -np.inf, values), values, name)
    return _checked(values, np.where(is_open, np.inf, values), name)


def _from_ends(lower: Array, upper: Array, name: Hashable) -> Array:
    lower, upper = _as_floats(lower, upper)
    if (lacking := ~np.isnan(lower) & np.isnan(upper)).any():
        raise ValueError(
            f"{name!r} has the value {lower[lacking][0]:g} with a missing upper end. Give inf for "
            "an open top, as in .fillna(numpy.inf), or the value itself if it is exact."
        )
    if (np.isnan(lower) & np.isfinite(upper)).any():
        warn(
            f"Some rows have an upper end for {name!r}, but no value. They are left out. If they "
            "lie anywhere below that end, give them the value -inf."
        )
    if (turned := upper < lower).any():
        raise ValueError(
            f"{name!r} has the value {lower[turned][0]:g} with the upper end {upper[turned][0]:g}, "
            "which lies below it. The variable holds the lower ends: swap the two, or mend it."
        )
    return _checked(lower, np.where(np.isnan(lower), np.nan, upper), name)


def _as_floats(first: Array, second: Array) -> Sequence[Array]:
    return np.broadcast_arrays(unmasked(first).astype(float), unmasked(second).astype(float))


def _checked(lower: Array, upper: Array, name: Hashable) -> Array:
    if (lower == np.inf).any() or (upper == -np.inf).any():
        raise ValueError(
            f"The data has an infinite value in {name!r}. Correct it, or make it NaN to skip it."
        )
    return packed(lower, upper)
