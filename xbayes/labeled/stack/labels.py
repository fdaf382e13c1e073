"""Matching the labels of groups, clusters and levels, as people compute and type them."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from xbayes.core.errors import warn
from xbayes.core.typing import Array
from xbayes.labeled.stack.quantities import Column

_ARITHMETIC = 1e-13
"""The relative difference that a few hundred additions can make. More joins distinct labels."""


def indexer(known: "pd.Index[Any]", labels: "pd.Index[Any]") -> Array:
    """Where labels are among distinct known ones, or −1. Tasks may share the known ones."""
    if known.dtype.kind == labels.dtype.kind == "f":
        labels = pd.Index(as_known(labels.to_numpy(), known.to_numpy()))
    # An Index fills its hash table at its first lookup. Another thread would read it half filled.
    private = known.copy(deep=True)
    return np.asarray(private.get_indexer(labels))


def label_codes(known: "pd.Index[Any]", name: Hashable, values: Column) -> Array:
    """Each value's place among the labels that a first pass has seen, or −1 if it is missing."""
    codes, labels = pd.factorize(values)
    if not isinstance(labels.dtype, np.dtype):
        labels = pd.Index(np.asarray(labels, object), tupleize_cols=False)
    places = indexer(known, pd.Index(labels))
    if (places < 0).any():
        unseen = labels.tolist()[places.argmin()]
        raise ValueError(
            f"{name!r} holds the label {unseen!r}, which was not there when its "
            "labels were first read. If the data change from one reading to the next, "
            ".persist() or load them first."
        )
    return np.asarray(np.append(places, -1)[codes])


def as_known(values: Array, known: Array) -> Array:
    """Numbers, with each replaced by the known one that it equals but for floating point."""
    known = np.unique(known).astype(float)
    values = values.astype(float)
    if not len(known):
        return values
    nearest = known[np.searchsorted(known[:-1] / 2 + known[1:] / 2, values)]
    with np.errstate(over="ignore", invalid="ignore"):
        narrowed = values.astype(np.float32)
        # One of the two must be what float32 holds.
        is_narrowed = (narrowed == nearest) | (nearest.astype(np.float32) == values)
        is_narrowed &= narrowed % 1 != 0
        # What should be zero keeps the rounding of the terms that cancel.
        is_cancelled = (values == 0) | (nearest == 0)
        is_cancelled &= np.abs(values - nearest) < 1e-15 * np.abs(known).max()
    return np.where(is_narrowed | is_cancelled | _are_one(values, nearest), nearest, values)


def _are_one(first: Array, second: Array) -> Array:
    """Whether only arithmetic tells numbers apart. Whole numbers are meant as they are."""
    with np.errstate(invalid="ignore"):
        are_whole = (first % 1 == 0) & (second % 1 == 0)
        are_close = np.abs(first - second) < _ARITHMETIC * np.abs(second)
    return np.asarray(are_close & ~are_whole)


def each_number_once(labels: "pd.Index[Any]") -> "pd.Index[Any]":
    """Ascending labels. Of numbers such as 0.3 and 0.1 + 0.2, the shortest stands for all."""
    if labels.dtype != np.float64:
        return labels
    numbers = labels.to_numpy(copy=True)
    is_repeat = np.append(False, _are_one(numbers[1:], numbers[:-1]))[: len(numbers)]
    for i in np.flatnonzero(is_repeat)[::-1]:
        numbers[i - 1] = min(numbers[i - 1], numbers[i], key=lambda number: len(repr(number)))
    distinct: pd.Index[Any] = pd.Index(numbers[~is_repeat])
    return distinct


def warn_of_spellings(name: Hashable, labels: "pd.Index[Any] | Iterable[Any]") -> None:
    """Warn of labels that differ only in spaces or capitals. They may or may not be one."""
    if getattr(labels, "dtype", np.dtype(object)).kind not in "OU":
        return
    first: dict[str, Any] = {}
    pairs = []
    for label in labels:
        key = "".join(str(label).split()).casefold()
        if key in first:
            pairs.append(f"{first[key]!r} and {label!r}")
        first.setdefault(key, label)
    if pairs:
        warn(
            f"{name!r} has labels that differ only in spaces or capitals, and they count as "
            f"different: {', '.join(pairs[:3])}. If they mean the same, spell them alike, as with "
            ".str.strip().str.lower()."
        )
