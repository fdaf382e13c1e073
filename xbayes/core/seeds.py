"""Randomness that depends on a seed and a sample's place, and not on chunks."""

import numpy as np

from xbayes.core.errors import whole_number


def entropy(seed: int | np.random.Generator | np.random.SeedSequence | None) -> int:
    """One integer for a whole call. It is drawn now, so that a lazy result is one result."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**63))
    return whole_number(seed, "seed", 0)


def generator(root: int, place: int) -> np.random.Generator:
    """The random numbers of the sample at a flat position."""
    return np.random.default_rng(np.random.SeedSequence(root, spawn_key=(int(place),)))
