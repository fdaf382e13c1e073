"""From a table of frequencies back to its rows."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xbayes.labeled.counting.observations import CountingRequest, Observations

_MOST_ROWS = 2**21
"""Larger frequencies are shared among so many rows, which each stand for several."""


def as_rows(
    table: Any, variables: Sequence[Hashable], request: CountingRequest
) -> tuple[Any, CountingRequest]:
    """Each row as often as its weight says, with what is left of that weight.

    Weights that differ among the series of a Dataset stay as they are.
    """
    data = Observations(table, variables, request)
    weights, source = data.row_weights, data.source.data
    if len(data.over) > 1 or (weights == 1).all() or not weights.any():
        return table, request
    copies = (
        np.ceil(weights * min(_MOST_ROWS / weights.sum(), 1) - 1e-9).clip(weights > 0).astype(int)
    )
    index, left = np.arange(len(weights)).repeat(copies), (weights / copies.clip(1)).repeat(copies)
    if isinstance(source, xr.Dataset):
        rows, left = source.isel({data.over[0]: index}), xr.DataArray(left, dims=data.over)
        return rows.chunk() if data.stays_lazy else rows, replace(request, weights=left)
    return source[[name for name in source if name in data.columns]].iloc[index], replace(
        request, weights=left
    )
