"""Naming a sample in a message."""

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd
import xarray as xr

_MOST_LABELS = 4096


class SampleNames:
    """Names the samples of an array. It travels in a graph, so its size is bounded."""

    def __init__(self, what: str, coords: xr.Coordinates) -> None:
        self.what = what
        self._labels = {dim: _compact(index) for dim, index in coords.indexes.items()}

    def of(self, dims: Sequence[Hashable], position: Sequence[int]) -> str:
        """The array and one of its samples, as the subject of a sentence."""
        places = [self._place(dim, int(i)) for dim, i in zip(dims, position, strict=True)]
        return f"{self.what} at {', '.join(places)}" if places else self.what

    def _place(self, dim: Hashable, i: int) -> str:
        labels = self._labels.get(dim)
        if labels is None:
            return f"{dim}[{i}]"
        label = labels[0] + i * labels[1] if isinstance(labels, tuple) else labels[i]
        if isinstance(label, tuple):
            return f"{dim}=({', '.join(map(str, label))})"
        return f"{dim}={str(label)!r}" if isinstance(label, str) else f"{dim}={label}"


def _compact(index: "pd.Index[Any]") -> Any:
    """The labels if they are few, their start and step if they are regular, else None."""
    if len(index) <= _MOST_LABELS:
        return index
    if index.dtype.kind in "iM":
        steps = index[1:] - index[:-1]
        if (steps == steps[0]).all():
            return index[0], steps[0]
    return None
