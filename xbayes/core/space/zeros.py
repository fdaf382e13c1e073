"""Replacing the zeros of a grid."""

import numpy as np
from scipy.ndimage import correlate

from xbayes.core.arrays.tensor import flat, per_sample
from xbayes.core.errors import raise_for_sample
from xbayes.core.space.values import ValueReader, is_whole
from xbayes.core.typing import Array, FloatArray

METHODS = ("count", "neighbors", "pseudocount")


def replace_zeros(
    block: Array, sample_size: Array | None, reader: ValueReader, method: str, value: float
) -> FloatArray:
    """Replace zeros, keeping the kind and the scale of the values."""
    values = reader.checked(block)
    zeros = values == 0
    if method == "neighbors":
        areas = reader.areas / reader.areas.max() if reader.kind == "counts" else 1.0
        return np.where(zeros, _from_neighbors(values / areas, value) * areas, values)
    changed = zeros if method == "count" else ~np.isnan(values)
    needed = np.asarray(flat(changed).any(axis=1))
    if sample_size is None:
        raise_for_sample(
            needed & ~(is_whole(values) & (reader.kind != "density")),
            "does not hold whole counts, so the weight of one observation is unknown. "
            "Pass sample_size=, or use method='neighbors'.",
        )
        return np.where(changed, values + value, values)
    check_sample_size(sample_size, needed)
    areas = reader.areas if reader.kind == "density" else 1.0
    one = np.nansum(flat(values * areas), axis=1) / np.where(needed, sample_size, 1)
    return np.where(changed, values + value * per_sample(one, values) / areas, values)


def check_sample_size(sample_size: Array, needed: Array) -> None:
    """Insist on a positive size for the samples that need one."""
    raise_for_sample(
        needed & ~((sample_size > 0) & np.isfinite(sample_size)),
        "has a sample_size that is not a positive number. Give its number of observations.",
    )


def _from_neighbors(density: FloatArray, factor: float) -> FloatArray:
    """Fill zeros in waves, each from the waves before it, so that no scan order matters."""
    around = np.ones((1, *[3] * (density.ndim - 1)))
    known, empty = density > 0, density == 0
    logs = np.log(density, where=known, out=np.zeros_like(density))
    while empty.any():
        neighbors = correlate(known.astype(float), around, mode="constant")
        wave = empty & (neighbors > 0)
        if not wave.any():
            raise_for_sample(
                empty, "has empty cells that only NaN cells surround. Use method='count'."
            )
        logs[wave] = correlate(logs, around, mode="constant")[wave] / neighbors[wave]
        logs[wave] += np.log(factor)
        known, empty = known | wave, empty & ~wave
    return np.exp(logs)
