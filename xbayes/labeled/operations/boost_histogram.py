"""Counts from a histogram of the libraries boost-histogram and hist, which are no dependencies."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, Protocol, get_args

import numpy as np
import xarray as xr

from xbayes.aliases import Outside
from xbayes.core.errors import check_choice, listing, warn
from xbayes.core.limits import VARIABLES
from xbayes.core.space.values import is_whole
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting.observations import DEFAULT_OUTSIDE
from xbayes.labeled.engine.settings import with_default_settings
from xbayes.labeled.operations.declare import declare
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.space import own_name


class BoostHistogram(Protocol):
    """A `boost_histogram.Histogram`, or its subclass `hist.Hist`."""

    @property
    def axes(self) -> Sequence[Any]:
        """Its axes."""

    def values(self, flow: bool = ...) -> Array:
        """Its counts, or sums of weights."""

    def variances(self, flow: bool = ...) -> Array | None:
        """Their variances, if they are known."""


@with_default_settings
def from_boost_histogram(
    histogram: BoostHistogram, *variables: Hashable, outside: Outside = DEFAULT_OUTSIDE
) -> xr.DataArray:
    """Take the counts and the edges of a boost-histogram or ``hist`` object.

    A circular axis becomes periodic, and a log or sqrt transform becomes the scale. Sums of
    weights are marked as such. An axis without a ``name`` is "x", "y", "z", "axis_3" and so on.

    Parameters
    ----------
    histogram
        With a storage of counts or weights, not of means.
    *variables
        The names of up to three axes. By default, those that are no categories. All others become
        sample dims, labeled by their categories or by the start of each bin.
    outside : {"warn", "drop", "clip", "raise"}
        What becomes of the entries in flow bins. "clip" adds them to the variables' outer cells.
        boost-histogram puts NaN into the overflow bin, so "clip" counts it in the top cell: drop
        NaN before filling.

    Returns
    -------
    xarray.DataArray
        Counts, as from :func:`histogram`.

    Examples
    --------
    >>> import boost_histogram as bh
    >>> filled = bh.Histogram(bh.axis.Variable([0, 1, 3])).fill([0.5, 2, 2.5])
    >>> table = xbayes.from_boost_histogram(filled)
    >>> table.values, table.x_upper.values
    (array([1, 2]), array([1., 3.]))
    """
    check_choice(outside, get_args(Outside), "option for outside")
    if not hasattr(histogram, "storage_type") or getattr(histogram, "kind", None) != "COUNT":
        raise ValueError(
            "Expected a boost-histogram or hist object that holds counts or weights, not this "
            f"{type(histogram).__name__}. For an array with edges, use .bayes.declare(edges=...)."
        )
    axes = {_name(axis, i): axis for i, axis in enumerate(histogram.axes)}
    if len(axes) < len(histogram.axes):
        raise ValueError("Two axes of the histogram have the same name. Give each its own.")
    numeric = [name for name, axis in axes.items() if _edges(axis) is not None]
    names = [str(own_name(name, list(axes), "axis")) for name in variables] or numeric
    if not 1 <= len(names) <= VARIABLES:
        raise ValueError(
            "A density has one or two variables, or three at most. Name them from "
            f"{listing(axes)}, as in "
            f"from_boost_histogram(histogram, {listing(list(axes)[-2:])})."
        )
    values = _inside(histogram, axes, names, outside)
    variances = histogram.variances()
    weighted = variances is None or not np.array_equal(variances, histogram.values())
    if not weighted and is_whole(values[None]).all():
        values = values.astype(np.int64)
    coords = {name: _labels(name, axis, name in names) for name, axis in axes.items()}
    cells = {name: axes[name] for name in names if name in numeric}
    transforms = {name: str(getattr(axis, "transform", None)) for name, axis in cells.items()}
    counts = declare(
        xr.DataArray(values, coords, list(axes)),
        dims=names,
        kind="counts",
        edges={name: _edges(axis) for name, axis in cells.items()},
        scale={name: each for name, each in transforms.items() if each in ("log", "sqrt")},
        period={name: np.ptp(axis.edges) for name, axis in cells.items() if axis.traits.circular},
    )
    stack = replace(parse_stack(counts), history="", weighted=weighted)
    stack = stack.with_history("from_boost_histogram", outside=outside)
    return stack.densities(stack.variable, "counts")


def _name(axis: Any, position: int) -> str:
    return str(getattr(axis, "name", "") or ("xyz"[position : position + 1] or f"axis_{position}"))


def _edges(axis: Any) -> FloatArray | None:
    """The edges of an axis of numbers. An integer lies in the middle of its cell."""
    if axis.traits.continuous:
        return np.asarray(axis.edges, dtype=float)
    is_integer = any(kind.__name__ == "Integer" for kind in type(axis).__mro__)
    return np.asarray(axis.edges, dtype=float) - 0.5 if is_integer else None


def _labels(name: str, axis: Any, is_variable: bool) -> xr.Variable:
    label = getattr(axis, "label", "")
    attrs = {"long_name": label} if label and label != name else {}
    if axis.traits.continuous:
        return xr.Variable(name, axis.centers if is_variable else axis.edges[:-1], attrs)
    as_text = is_variable and _edges(axis) is None
    return xr.Variable(name, [str(each) if as_text else each for each in axis], attrs)


def _inside(
    histogram: BoostHistogram, axes: dict[str, Any], names: list[str], outside: Outside
) -> Array:
    """The values without the flow bins, in a new array."""
    values = np.array(histogram.values(flow=True))
    lost = 0.0
    for position, (name, axis) in enumerate(axes.items()):
        first = int(axis.traits.underflow)
        rows = np.moveaxis(values, position, 0)
        below, inner, above = np.split(rows, [first, first + len(axis)])
        has_ends = _edges(axis) is not None and not axis.traits.circular
        if outside == "clip" and name in names and has_ends:
            inner[0] += below.sum(axis=0)
            inner[-1] += above.sum(axis=0)
        else:
            lost += np.abs(below).sum() + np.abs(above).sum()
        values = np.moveaxis(inner, 0, position)
    message = f"The histogram's flow bins hold {lost:g} entries"
    if lost and outside == "raise":
        raise ValueError(f"{message}. Widen its axes, or use outside='drop' or 'clip'.")
    if lost and outside != "drop":
        warn(f"{message}, which are left out. Widen its axes, or use outside='drop'.")
    return values
