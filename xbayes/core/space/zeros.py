"""Replacing the zeros of a grid."""

import numpy as np
import scipy

from xbayes.core.arrays.blocks import scratch
from xbayes.core.arrays.tensor import flat, outer, per_sample
from xbayes.core.errors import raise_for_sample
from xbayes.core.space.axis import Axes
from xbayes.core.space.values import EMPTY_CELL, ValueReader
from xbayes.core.typing import Array, FloatArray

METHODS = ("count", "neighbors", "pseudocount")

_MOST_FILLED = 0.2
"""The share of a density that filled zeros may hold unremarked. Less warns on most histograms."""


def replace_zeros(
    block: Array, sample_size: Array | None, reader: ValueReader, method: str, value: float
) -> FloatArray:
    """Replace zeros, keeping the kind and the scale of the values."""
    values = reader.pool(reader.checked(block))
    zeros = values == 0
    if method == "neighbors":
        # Neighbors are compared by their density in the unit coordinates.
        areas = reader.areas / reader.mass_factors
        areas /= areas.max()
        filled = _from_neighbors(values / areas, reader.axes, value) * areas
        return reader.pool(np.where(zeros, filled, values))
    changed = zeros if method == "count" else ~np.isnan(values)
    needed = np.asarray(flat(changed).any(axis=1))
    added = value * reader.portions()
    if sample_size is None:
        raise_for_sample(
            needed & reader.lacks_counts(block),
            "does not hold whole counts, so the weight of one observation is unknown. "
            "Pass sample_size=, or use method='neighbors'.",
        )
        return np.where(changed, values + added, values)
    check_sample_size(sample_size, needed)
    factors = reader.mass_factors if reader.kind == "density" else 1.0
    one = np.nansum(flat(values * factors), axis=1) / np.where(needed, sample_size, 1)
    return np.where(changed, values + added * per_sample(one, values) / factors, values)


def filled_share(block: Array, reader: ValueReader) -> FloatArray:
    """The share of each sample of counts that its empty cells hold once they are filled."""
    values = block if reader.pole is None else reader.pool(block.astype(float))
    filled = EMPTY_CELL * flat(values == 0) @ reader.portions().ravel()
    total = flat(values).sum(axis=1)
    return np.asarray(np.divide(filled, filled + total, out=np.zeros(len(block)), where=total > 0))


def filling_misleads(block: Array, density: FloatArray, reader: ValueReader) -> Array:
    """Whether the filled zeros of counts hold a large share of each density, or its peak."""
    empty = (block if reader.pole is None else reader.pool(block.astype(float))) == 0
    if not empty.any():
        return np.zeros(len(block), bool)
    filled = np.multiply(density, empty, out=scratch("filled", density.shape))
    large = flat(filled) @ outer([axis.widths for axis in reader.axes]).ravel() > _MOST_FILLED
    if all(axis.is_ordinary and axis.is_even for axis in reader.axes):
        return np.asarray(large)  # Among equal cells, any observation outweighs a filled zero.
    # An atom's value is a probability, and no rival for the peak.
    inner = (slice(None), *(axis.interval for axis in reader.axes))
    peak, filled_peak = (flat(each[inner]).max(axis=1) for each in (density, filled))
    return np.asarray(large | (filled_peak == peak))


def check_sample_size(sample_size: Array, needed: Array) -> None:
    """Insist on a positive size for the samples that need one."""
    raise_for_sample(
        needed & ~((sample_size > 0) & np.isfinite(sample_size)),
        "has a sample_size that is not a positive number. Give its number of observations.",
    )


def _sum_around(values: FloatArray, axes: Axes) -> FloatArray:
    """Add up each cell and those that touch it, across the seam of a periodic axis too."""
    for i, axis in enumerate(axes, 1):
        values = scipy.ndimage.correlate1d(
            values, np.ones(3), i, mode="wrap" if axis.periodic else "constant"
        )
    return values


def _from_neighbors(density: FloatArray, axes: Axes, factor: float) -> FloatArray:
    """Fill zeros in waves, each from the waves before it, so that no scan order matters."""
    known = density > 0
    empty = density == 0
    logs = np.log(density, where=known, out=np.zeros_like(density))
    while empty.any():
        neighbors = _sum_around(known.astype(float), axes)
        wave = empty & (neighbors > 0)
        if not wave.any():
            raise_for_sample(
                empty, "has empty cells that only NaN cells surround. Use method='count'."
            )
        logs[wave] = _sum_around(logs, axes)[wave] / neighbors[wave] + np.log(factor)
        known = known | wave
        empty = empty & ~wave
    return np.exp(logs)
