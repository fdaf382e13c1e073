"""The mean of a user's function of the variables."""

import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xbayes.core.distribution.expectations import expectations, find_bands
from xbayes.core.errors import listing
from xbayes.core.integration.patches import Densities, block_size
from xbayes.core.seeds import uniforms
from xbayes.core.space.axis import Axes
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import NUMBER, Output
from xbayes.labeled.engine.snapshots import snapshot
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.quantities import unmasked
from xbayes.labeled.stack.stack import with_description

_FEWER = 4
"""Blocks are so many times smaller than for other questions, as a condition takes more patches."""

_PROBES = 4096
"""The points at which a function is tried. More notice a smaller change of a threshold."""

_MISMATCH = re.compile(
    "could not be broadcast|cannot be broadcast|Lengths must match|applied function returned data"
    "|must have the same length as the number of data dim|conflicting sizes|size of dimension"
)
"""What NumPy, pandas and xarray say of arrays whose shapes do not match."""

_UNCHANGED = Output(
    {},
    bool,
    warning="is averaged with a function that gives other values than at the call of expect: what "
    "it refers to has changed since. Pass such a value as a default, as in lambda x, t=t: x > t, "
    "or compute the result at once.",
)


@dataclass(frozen=True)
class _Checked:
    """A function, with the position of each variable that it takes."""

    function: Callable[..., Any]
    taken: dict[str, int]

    def __call__(self, values: Sequence[FloatArray]) -> Array:
        try:
            found = self.function(**{name: values[i] for name, i in self.taken.items()})
        except ValueError as error:
            if not _MISMATCH.search(str(error)):
                raise
            raise _shapes_error(list(self.taken), error) from error
        found = unmasked(np.asanyarray(found))
        shape = values[0].shape
        if found.shape != shape or found.dtype.kind not in "biuf":
            raise ValueError(
                f"The function returned {found.dtype} of the shape {found.shape} for arrays of the "
                f"shape {shape}. It must give one real number or truth value for each point. Call "
                "expect once for each quantity."
            )
        return found

    def gives(self, expected: Array, points: Sequence[FloatArray]) -> bool:
        """Whether it has these values at these points."""
        with np.errstate(all="ignore"):
            return np.allclose(self(points), expected, 1e-9, 0, equal_nan=True)


def _shapes_error(names: Sequence[str], cause: ValueError) -> ValueError:
    name = names[0] if names else "x"
    reason = str(cause).splitlines()[0].rstrip(". ")
    return ValueError(
        "The function of expect gets the same points for all samples, and combines them with an "
        f"array of another shape, such as a DataArray with a value for each sample ({reason}). For "
        f"each sample's own threshold, use .bayes.probability({name}=(thresholds, None)) or "
        f".bayes.cdf({name}=thresholds). For another function, select one sample at a time, and "
        "give its value as a number, as in t=thresholds.sel(...).item()."
    )


def _taken(function: Callable[..., Any], names: Sequence[str]) -> dict[str, int]:
    """The variables that a function has parameters for."""
    try:
        signature = inspect.signature(function)
        own = signature.parameters
        takes_all = any(each.kind is each.VAR_KEYWORD for each in own.values())
        taken = {name: i for i, name in enumerate(names) if takes_all or name in own}
        signature.bind(**taken)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"expect needs a function whose parameters are named as the variables, "
            f"{listing(names)}, or that takes **variables ({error})."
        ) from None
    return taken


def expect(array: xr.DataArray, function: Callable[..., Any]) -> xr.DataArray:
    """The function is tried at once, so that its faults show before anything lazy is computed."""
    stack = parse_stack(array)
    space = stack.space
    space.need_numbers("expect")
    checked = _Checked(function, _taken(function, space.names))
    points = [
        axis.from_unit(each) for axis, each in zip(space.axes, _probes(space.axes), strict=True)
    ]
    with np.errstate(all="ignore"):
        tried = checked(points)
        bands = None if tried.dtype.kind == "f" else find_bands(space.axes, checked)
    if array.chunks is not None:
        copied = replace(checked, function=snapshot(function))
        # A copy differs if the function asks for the identity of a list or an array.
        if copied.gives(tried, points):
            checked = copied

    def kernel(densities: Densities) -> list[Array]:
        is_same = checked.gives(tried, points)
        return [expectations(densities, checked, bands), np.full(len(densities), is_same)]

    step = max(1, block_size(space.axes) // _FEWER)
    values, _ = stack.ask(kernel, [NUMBER, _UNCHANGED], step=step)
    return stack.array("expectation", with_description(values, "expected value", None))


def _probes(axes: Axes) -> FloatArray:
    """Unit points at which a function is tried, for each variable."""
    return uniforms(0, np.arange(len(axes) * _PROBES)).reshape(len(axes), -1)
