"""What is wrong with a likelihood fit, if anything, and the warning that says so."""

import math

import numpy as np

from xbayes.core.arrays.tensor import flat, margin
from xbayes.core.likelihood.goodness_of_fit import misses
from xbayes.core.likelihood.warps import Warps
from xbayes.core.space.axis import Axes, Axis
from xbayes.core.space.scales import LINEAR
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import Output

CONVERGED = Output(
    {},
    bool,
    warning="did not converge, in its fit or in a draw. Its coefficients are the last ones tried. "
    "Try other knots, a scale, or a narrower domain.",
)

_OBSERVATIONS_PER_MOMENT = 2
"""The fewest for each mean, variance and covariance. With fewer, a fit is mostly noise."""

_PILE_UP, _PILE_SHARE = 2.5, 0.02
"""An end cell looks like an atom if it is so many times denser than a geometric decay from its
neighbors, and has this share of the counts."""

_SKEWED = 0.3
"""A variable looks as if it needs a scale if a warp makes it so many nats a row more normal."""

_SEAM = 0.1
"""It looks like an angle if both ends of a full circle have this share of the mean density."""


def _least_observations(variables: int) -> int:
    return _OBSERVATIONS_PER_MOMENT * variables * (variables + 3) // 2


def has_enough(counts: FloatArray) -> Array:
    """Whether each sample is NaN, or has enough observations to show a shape."""
    return np.asarray(~(flat(counts).sum(axis=1) < _least_observations(counts.ndim - 1) - 1e-6))


def enough_observations(variables: int) -> Output:
    """The flag for that."""
    return Output(
        {},
        bool,
        warning=f"has fewer than {_least_observations(variables)} observations, too few to show a "
        "shape. Its fit is mostly noise, and can take over a mean or a PCA. Use "
        "estimate(pool=True), or mask it.",
    )


class MisfitCheck:
    """Numbers each sample's warning: 0 for none, 1 for a misfit, more if an option would help."""

    def __init__(self, cells: Axes, is_auto: bool) -> None:
        self.cells = cells
        knots = "more knots" if is_auto else "knots='auto'"
        start = "is fitted badly: the fit misses its counts by far more than noise."
        end = (
            "Heaps of tied values, and cells that do not match a rounding step, do this too. "
            ".bayes.check(counts) shows where it misses."
        )
        texts = [f"Try {knots}, a scale for a skewed variable, or atoms for a point mass."]
        for axis in cells:
            name, (low, high) = repr(axis.name), axis.breaks[[0, -1]]
            texts += [
                f"{name} {seen}: count it with {option}, or try {knots}."
                for seen, option in (
                    ("looks like an angle", f"period={{{name}: {high - low:g}}}"),
                    ("piles up in its first cell", f"atoms={{{name}: its least value}} or a scale"),
                    (
                        "piles up in its last cell",
                        f"atoms={{{name}: its largest value}} or a scale",
                    ),
                    ("is skewed or has heavy tails", f"scale={{{name}: 'log'}}, 'sqrt' or 'asinh'"),
                )
            ]
        self.output = Output({}, np.int8, warning=tuple(f"{start} {t} {end}" for t in texts))

    def __call__(self, counts: FloatArray, probabilities: FloatArray) -> Array:
        codes = misses(counts, probabilities).astype(np.int8)
        if len(rows := np.flatnonzero(codes)):
            shares = counts[rows] / flat(counts[rows]).sum(axis=1).reshape(
                -1, *[1] * len(self.cells)
            )
            signs = np.hstack(
                [_signs(axis, margin(shares, i)) for i, axis in enumerate(self.cells)]
            )
            codes[rows] += np.where(signs.any(axis=1), signs.argmax(axis=1) + 1, 0).astype(np.int8)
        return codes


def _signs(axis: Axis, shares: FloatArray) -> Array:
    """Whether each sample looks as if it needs a period, a lower or upper atom, or a scale."""
    shares, widths = shares[:, axis.interval], np.diff(axis.unit_breaks)
    density = shares / widths
    is_circle = any(math.isclose(axis.length, turn, rel_tol=0.03) for turn in (360, 2 * math.pi))
    signs = [is_circle & axis.is_ordinary & (density[:, [0, -1]].min(axis=1) > _SEAM)]
    for atom, step in zip(axis.atoms, (1, -1), strict=True):
        first, second, third = density[:, ::step][:, :3].T
        piled = (first * third >= _PILE_UP * second**2) & (first > _PILE_UP * second)
        signs.append(piled & (shares[:, ::step][:, 0] > _PILE_SHARE) & (atom is None))
    gains = Warps(axis).gains((shares + 1e-12) / (shares + 1e-12).sum(axis=1, keepdims=True))
    signs.append((gains.max(axis=1) > _SKEWED) & (axis.scale == LINEAR))
    return np.asarray(np.stack(signs, axis=1) & (not axis.periodic))
