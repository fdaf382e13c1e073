"""Values that stand for "missing", such as −9999: heaps that lie far from all other values."""

import re
from itertools import product

import numpy as np

from xbayes.core.space.scales import LINEAR, Scale
from xbayes.core.typing import FloatArray

_MOST_AT_END = 2
"""The codes at each end of a variable, as for "refused" and "unknown"."""

_LEAST_OTHERS = 5
"""The distinct values that must be left. Fewer are classes, which may lie anywhere."""

_GAP = 10.0
_GAP_OF_NINES = 2.0
"""A heap is a code if it lies so many times the others' range away from them. One that is spelled
with nines needs less. Smaller gaps would take the zeros of a mixed variable."""


def is_spelled_as_code(value: float) -> bool:
    """Whether a value is one like 99, −999.9 or 9998."""
    return re.fullmatch(r"-?9+[789](\.9+)?|-9+\.9+", f"{value:.7g}") is not None


def find_codes(values: FloatArray, scale: Scale = LINEAR, least: int = 1) -> FloatArray:
    """The distinct values that are codes. They occur `least` times if they are spelled as one, and
    else thrice."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    with np.errstate(invalid="ignore"):
        places = scale.forward(distinct)
    # What a scale cannot hold is judged in the variable's own units.
    places = places if np.isfinite(places).all() else distinct
    inner = places[_MOST_AT_END:-_MOST_AT_END]
    if not len(inner) or np.ptp(places) < (1 + _GAP_OF_NINES) * np.ptp(inner):
        return np.empty(0)  # No value is that far.
    for below, above in sorted(product(range(_MOST_AT_END + 1), repeat=2), key=sum, reverse=True):
        others = places[below : len(places) - above]
        if len(others) < _LEAST_OTHERS:
            continue
        outer = np.r_[:below, len(places) - above : len(places)].astype(int)
        gaps = np.maximum(others[0] - places[outer], places[outer] - others[-1]) / np.ptp(others)
        is_nines = np.array([is_spelled_as_code(value) for value in distinct[outer]], bool)
        is_far = gaps > np.where(is_nines, _GAP_OF_NINES, _GAP)
        if (is_far & (counts[outer] >= np.where(is_nines, least, 3))).all():
            return np.asarray(distinct[outer], float)
    return np.empty(0)


def named(codes: FloatArray) -> str:
    """For a message."""
    return " and ".join(f"{code:g}" for code in codes)
