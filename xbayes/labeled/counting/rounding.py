"""Finding the step to which a variable was rounded, and putting edges between its values."""

from dataclasses import dataclass

import numpy as np

from xbayes.core.typing import Array, FloatArray

_NOISE = 1e-6
"""Values closer than this share of their spread are one value, told apart by floating point."""

_SHARE = 0.5
"""The share of the values that must lie on a lattice. Less finds lattices by chance."""

_JITTER = 0.25
"""How far from a lattice a value may lie, in steps, as after converting units and rounding
again. Half a step would admit anything."""

_LEAST_VALUES = 20
"""Fewer observations lie on some lattice by chance."""

_FREQUENT = (4, 8, 16, 64, 512)
"""The numbers of most frequent values whose gaps are tried as the step."""


@dataclass(frozen=True)
class Lattice:
    """The values `origin` + k `step`, for whole k."""

    origin: float
    step: float

    def index(self, values: Array | float) -> FloatArray:
        """The k of the nearest value."""
        return np.asarray(np.rint((np.asarray(values, float) - self.origin) / self.step))

    def edge_below(self, index: Array | float) -> FloatArray:
        """The point midway between value k and the one before."""
        return np.asarray(self.origin + (np.asarray(index) - 0.5) * self.step)

    def index_above(self, edges: Array | float) -> FloatArray:
        """The k whose `edge_below` is nearest. An edge on a value moves down."""
        return np.asarray(np.ceil((np.asarray(edges, float) - self.origin) / self.step - 1e-6))

    def around(self, low: float, high: float) -> tuple[float, float]:
        """The nearest edges that hold a range."""
        start, end = self.edge_below(self.index(np.array([low, high])) + np.array([0, 1]))
        return min(float(start), low), max(float(end), high)

    def snap(self, edges: FloatArray, keep_count: bool = False) -> FloatArray:
        """Move the inner edges midway between values, so that each cell holds at least one.

        Edges that would meet are merged or, with `keep_count`, pushed apart while there is room.
        """
        first = np.ceil((edges[0] - self.origin) / self.step - 1e-3) + 1
        last = np.floor((edges[-1] - self.origin) / self.step + 1e-3)
        index = self.index_above(edges[1:-1])
        if keep_count:
            rank = np.arange(len(index))
            index = np.maximum.accumulate(np.maximum(index - rank, first))
            index = np.minimum(index, last - len(index) + 1) + rank
        index = np.unique(index[(index >= first) & (index <= last)])
        return np.concatenate([edges[:1], self.edge_below(index), edges[-1:]])


def without_blur(distinct: FloatArray, counts: Array) -> tuple[FloatArray, Array]:
    """Merge the values in the result of `numpy.unique` that only floating point tells apart."""
    if len(distinct) < 2:
        return distinct, counts
    spread = distinct[len(distinct) * 3 // 4] - distinct[len(distinct) // 4]
    size = np.abs(distinct[1:])
    # float32 is trusted to blur a value by a few of its digits, and not by its spread.
    blur = np.minimum(_NOISE * np.maximum(size, spread), 1e-4 * spread)
    starts = np.flatnonzero(np.append(True, np.diff(distinct) > blur))
    return distinct[starts], np.add.reduceat(counts, starts)


def find_lattice(values: FloatArray) -> Lattice | None:
    """The coarsest lattice on which most of the values lie, if there is one."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) > 0.995 * len(values):
        return None
    distinct, counts = without_blur(distinct, counts)
    order = np.argsort(-counts, kind="stable")
    tied = order[counts[order] > 1]
    if len(tied) < 2 or len(values) < _LEAST_VALUES:
        return None
    # A point mass or two would lie on every lattice.
    weights = np.minimum(counts, counts[order[min(2, len(order) - 1)]]).astype(float)
    if len(distinct) > 2 * len(values) / 3 and len(tied) < len(distinct) / 50:
        return None  # So few ties leave no mark on a cell.
    steps: list[float] = []
    for count in _FREQUENT:
        gaps = np.diff(np.sort(distinct[order[:count]]))
        steps += [gaps.min(), np.quantile(gaps, 0.5, method="lower")]
    tried = np.inf
    for step in sorted(steps, reverse=True):
        if step < 0.97 * tried:
            tried = step
            # The third most frequent value is no point mass, which may lie off the lattice.
            start = Lattice(distinct[tied[min(2, len(tied) - 1)]], step)
            lattice = _refined(start, distinct, weights)
            if _holds_most(lattice, distinct, weights):
                return _tidied(lattice, distinct)
    return None


def _refined(lattice: Lattice, values: FloatArray, weights: FloatArray) -> Lattice:
    """Fit origin and step by least squares, to values ever farther from the origin."""
    order = np.argsort(np.abs(values - lattice.origin), kind="stable")[:4096]
    order = np.union1d(order, np.argsort(-weights, kind="stable")[:512])
    values = values[order]
    weights = weights[order] ** 2
    distance = np.abs(values - lattice.origin)
    reach = 2.5 * lattice.step
    while True:
        index = lattice.index(values)
        residual = values - lattice.origin - index * lattice.step
        near = (distance <= reach) & (np.abs(residual) <= _JITTER * lattice.step)
        if near.any() and np.ptp(index[near]) > 0:
            share = weights[near] / weights[near].sum()
            index = index[near]
            residual = residual[near]
            center = share @ index
            slope = (share * (index - center)) @ residual / (share @ (index - center) ** 2)
            shift = share @ residual - slope * center
            lattice = Lattice(float(lattice.origin + shift), float(lattice.step + slope))
        if reach >= distance.max() or reach > 1e4 * lattice.step:
            return lattice
        reach *= 2.5


def _holds_most(lattice: Lattice, values: FloatArray, weights: FloatArray) -> bool:
    """Whether most values are the one that stands for their step, and few lie between."""
    index = lattice.index(values)
    phase = (values - lattice.origin) / lattice.step - index
    starts = np.flatnonzero(np.append(True, np.diff(index) > 0))
    on_lattice = np.maximum.reduceat(weights * (np.abs(phase) <= _JITTER), starts).sum()
    resultant = weights @ np.cos(2 * np.pi * phase)
    return bool(min(on_lattice, resultant) >= _SHARE * weights.sum())


def _tidied(lattice: Lattice, values: FloatArray) -> Lattice:
    """Prefer a step of few digits, and an origin that is a round part of it, where they fit."""
    reach = np.quantile(np.abs(values - lattice.origin), 0.9) / lattice.step + 1
    step = float(f"{lattice.step:.3g}")
    if abs(step - lattice.step) * reach > 0.02 * step:
        return lattice
    phase = lattice.origin / step % 1
    nearest = round(phase * 20) / 20
    return Lattice((nearest % 1 if abs(nearest - phase) < 0.02 else phase) * step, step)
