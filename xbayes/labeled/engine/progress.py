"""Progress bars for work that is done at once. Lazy work has dask's own."""

import sys
from typing import Any

from tqdm import tqdm

_PATIENCE = 2.0
"""Seconds before a bar appears by itself."""


def progress_bar(total: int | None, unit: str, progress: bool | None) -> "tqdm[Any]":
    """A bar that shows on request or, by default, for long runs that someone watches."""
    show = _is_watched() if progress is None else progress
    delay = 0 if progress else _PATIENCE
    return tqdm(total=total, unit=f" {unit}", disable=not show, delay=delay, miniters=0)


def _is_watched() -> bool:
    """Whether this runs in a notebook or at a terminal."""
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())
