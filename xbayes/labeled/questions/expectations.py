"""The mean of a user's function of the variables."""

import inspect
import pickle
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import xarray as xr

from xbayes.core.distribution.expectations import expectations
from xbayes.core.errors import listing
from xbayes.core.integration.patches import block_size
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import NUMBER
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.quantities import unmasked
from xbayes.labeled.stack.stack import with_description

_FEWER = 4
"""Blocks are so many times smaller than for other questions, as a condition takes more patches."""


@dataclass(frozen=True)
class _Checked:
    """A function, with the position of each variable that it takes."""

    function: Callable[..., Any]
    taken: dict[str, int]

    def __call__(self, values: Sequence[FloatArray]) -> Array:
        found = self.function(**{name: values[i] for name, i in self.taken.items()})
        found, shape = unmasked(np.asanyarray(found)), values[0].shape
        if found.shape != shape or found.dtype.kind not in "biuf":
            raise ValueError(
                f"The function returned {found.dtype} of the shape {found.shape} for arrays of the "
                f"shape {shape}. It must give one real number or truth value for each point. Call "
                "expect once for each quantity."
            )
        return found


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
    if array.chunks is not None:
        # A copy keeps what the function refers to as it is now, such as the variable of a loop.
        with suppress(pickle.PicklingError, TypeError, ValueError, AttributeError):
            function = pickle.loads(cloudpickle.dumps(function))
    checked = _Checked(function, _taken(function, space.names))
    tried = checked([axis.from_unit(np.linspace(0.4, 0.6, 7)) for axis in space.axes])
    has_steps, step = tried.dtype.kind != "f", max(1, block_size(space.axes) // _FEWER)
    (values,) = stack.ask(lambda f: [expectations(f, checked, has_steps)], [NUMBER], step=step)
    return stack.array("expectation", with_description(values, "expected value", None))
