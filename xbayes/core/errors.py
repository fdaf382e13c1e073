"""Errors that point at a sample, warnings, and the wording that messages share."""

import difflib
import sys
import traceback
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral
from types import FrameType

import numpy as np

from xbayes.core.typing import Array

_LIBRARIES = sys.stdlib_module_names | {"xbayes", "xarray", "dask", "numpy", "pandas", "toolz"}
"""The packages whose calls may lie between a user's line and a warning."""

WARNING_RELAYS: list[Callable[[str, type[Warning]], bool]] = []
"""Ways to a user in another process. Each says whether it has delivered a warning."""


class DataWarning(UserWarning):
    """Something about the input, or about how it was read, that may not be what was meant."""

    __module__ = "xbayes"


class FitWarning(UserWarning):
    """A result that its data contradict, or that cannot be relied on."""

    __module__ = "xbayes"


class SampleError(ValueError):
    """A fault in one sample of a block. The caller knows its labels and adds them."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(row, problem)
        self.row = row
        self.problem = problem


def raise_for_sample(bad: Array, problem: str) -> None:
    """Raise for the first sample of a block in which `bad` is true anywhere."""
    if bad.any():
        raise SampleError(int(np.unravel_index(bad.argmax(), bad.shape)[0]), problem)


@contextmanager
def renumber_errors(rows: Array | range) -> Iterator[None]:
    """Renumber a SampleError that arises in a selection of rows."""
    try:
        yield
    except SampleError as error:
        raise SampleError(int(rows[error.row]), error.problem) from None


def listing(names: Iterable[object]) -> str:
    """Quote names for a message."""
    return ", ".join(repr(str(name)) for name in names) or "none"


def unknown_name_error(name: object, known: Iterable[object], what: str) -> ValueError:
    """Build the error for a name that does not exist, with the nearest that does."""
    names = [str(each) for each in known]
    folded = {each.casefold(): each for each in names}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    more = ", ..." if len(names) > 20 else "."
    return ValueError(f"There is no {what} {name!r}.{hint} Choose from {listing(names[:20])}{more}")


def check_choice(value: object, choices: Collection[str], what: str) -> None:
    """Insist that an option is one of its choices."""
    if not isinstance(value, str) or value not in choices:
        raise unknown_name_error(value, choices, what)


def whole_number(value: object, what: str, least: int, most: int | None = None) -> int:
    """Insist that an option is an integer from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{what} is {value!r}. Use a whole number of at least {least}.")
    if most is not None and int(value) > most:
        raise ValueError(
            f"{what} is {int(value):,}, which would take too long. Use {most:,} at most."
        )
    return int(value)


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the user's own line, unless a relay delivers the message."""
    if any(relay(message, category) for relay in WARNING_RELAYS):
        return
    frame = next(filter(_is_users, _callers()), sys._getframe(1))
    place = (frame.f_code.co_filename, frame.f_lineno)
    names = frame.f_globals
    shown = names.setdefault("__warningregistry__", {})
    warnings.warn_explicit(message, category, *place, names.get("__name__", "<string>"), shown)


def _callers() -> Iterator[FrameType]:
    """This thread's frames, inmost first. A worker's go on in the thread that waits for it."""
    yield from (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    for inmost in sys._current_frames().values():
        frames = [frame for frame, _ in traceback.walk_stack(inmost)]
        if any(frame.f_code.co_name == "get_async" for frame in frames):
            yield from frames


def _is_users(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES
