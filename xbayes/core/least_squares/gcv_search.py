"""The search for the stiffness λ with the least GCV.

GCV is taken on a fixed grid in log λ, so that the chunks of a stack can add their curves.
The curve is analytic, and a polynomial through nine grid points finds its minimum.
"""

from collections.abc import Iterable

import numpy as np
from numpy.polynomial import polynomial

from xbayes.core.least_squares.diagonal_form import Spectrum
from xbayes.core.typing import FloatArray

_STEP = 0.5
"""The grid's spacing in log λ. A finer one places the minimum better, and costs as much more."""

_TIE = 1e-11
"""Scores within this share of the least are tied. Less lets rounding choose on a flat curve."""

_NEWTON_STEPS = 6
"""Steps to the polynomial's minimum. Each doubles the digits."""

_STENCIL = np.arange(-4, 5)
_SLOPE = polynomial.polyder(np.linalg.inv(polynomial.polyvander(_STENCIL, 8)))
_CURVATURE = polynomial.polyder(_SLOPE)


def search_grid(spectra: Iterable[Spectrum], margin: float) -> FloatArray:
    """λ from where it shrinks nothing to where it shrinks all, both to 1 / margin."""
    ratios = np.concatenate([s.fit[s.rough > 0] / s.rough[s.rough > 0] for s in spectra])
    logs = np.log(ratios[ratios > 0]) if (ratios > 0).any() else np.zeros(1)
    start = logs.min() - np.log(margin)
    end = logs.max() + np.log(margin)
    # The small shift keeps rounding from adding a step when the units change.
    return np.asarray(np.exp(start + _STEP * np.arange(np.ceil((end - start) / _STEP + 0.01) + 1)))


def best_stiffness(curves: FloatArray, grid: FloatArray) -> FloatArray:
    """The λ at the minimum of each curve: the stiffest of ties, NaN for a curve of NaN.

    Past either end of the grid the fit no longer changes, so a minimum there is that end.
    """
    least = np.fmin.reduce(curves, axis=1, keepdims=True)
    tied = curves <= least + _TIE * np.abs(least)
    index = len(grid) - 1 - tied[:, ::-1].argmax(axis=1)
    around = np.clip(index[:, None] + _STENCIL, 0, len(grid) - 1)
    values = np.take_along_axis(curves, around, axis=1) - least
    inner = (index >= 4) & (index < len(grid) - 4) & (tied.sum(axis=1) <= 2)
    inner &= np.isfinite(values).all(axis=1)
    slope = _SLOPE @ values[inner].T
    curvature = _CURVATURE @ values[inner].T
    move = np.zeros(inner.sum())
    for _ in range(_NEWTON_STEPS):
        rise, bend = (polynomial.polyval(move, each, tensor=False) for each in (slope, curvature))
        move = np.clip(move - rise / np.where(bend > 0, bend, np.inf), -1, 1)
    stiffness = np.where(np.isnan(least[:, 0]), np.nan, grid[index])
    stiffness[inner] *= np.exp(_STEP * move)
    return stiffness
