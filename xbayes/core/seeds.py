"""Randomness that depends on a seed and a sample's place, and not on chunks."""

import math

import numpy as np

from xbayes.core.errors import whole_number
from xbayes.core.typing import Array, FloatArray


def entropy(seed: int | np.random.Generator | np.random.SeedSequence | None) -> int:
    """One integer for a whole call. It is drawn now, so that a lazy result is one result."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**63))
    return whole_number(seed, "seed", 0)


def generator(root_seed: int, place: int) -> np.random.Generator:
    """The random numbers of the sample at a flat position."""
    return np.random.default_rng(np.random.SeedSequence(root_seed, spawn_key=(int(place),)))


def mixed(places: Array, root_seed: int | None = None) -> Array:
    """64 random bits for each place, in any order: SplitMix64 (Steele, Lea and Flood 2014)."""
    state = places.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    if root_seed is not None:
        state += np.random.SeedSequence(root_seed).generate_state(1, np.uint64)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1):
        state ^= state >> np.uint64(shift)
        state *= np.uint64(factor)
    return state


def uniforms(root_seed: int, places: Array) -> FloatArray:
    """A number in (0, 1) for each place."""
    return np.asarray(((mixed(places, root_seed) >> np.uint64(24)) + 0.5) / 2**40)


def spread_picks(size: int, count: int) -> Array:
    """So many places at most, one from each stretch. Golden steps fall in with no season."""
    ends = np.linspace(0, size, min(count, size) + 1).astype(int)
    within = np.arange(len(ends) - 1) * (math.sqrt(5) - 1) / 2 % 1
    return np.asarray(ends[:-1] + (within * np.diff(ends)).astype(int))
