"""The steps of the paper's estimator on blocks of samples."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xbayes.core.arrays.blocks import run_blocks, scratch
from xbayes.core.arrays.tensor import flat, outer_sum
from xbayes.core.errors import raise_for_sample
from xbayes.core.least_squares.atom_shares import match_atom_shares
from xbayes.core.least_squares.misses import cell_masses, largest_gap, observed_masses
from xbayes.core.least_squares.smoothing import Projection, Smoother, terms_at
from xbayes.core.space.axis import Axes
from xbayes.core.space.reference import change_reference
from xbayes.core.space.values import ValueReader
from xbayes.core.typing import Array, FloatArray

_GAP = 0.03
_GAP_BY_CHANCE = 1.0
"""The probability that a fit may shift past any point, and for counts more over their root."""


class Results(NamedTuple):
    """Those of a block."""

    coefficients: FloatArray
    alpha: FloatArray
    stiffness: FloatArray
    edf: FloatArray
    gcv: FloatArray
    empty_fraction: FloatArray


class Kernels:
    """The steps of a fit on blocks. It holds matrices only, since it travels in graphs.

    The fit is made under the uniform reference, so that the reference changes the geometry
    and not the density that comes out.
    """

    def __init__(self, reader: ValueReader, smoother: Smoother, result: Axes, plain: bool) -> None:
        self.reader = reader
        self.smoother = smoother
        self.result = result
        self.plain = plain
        self._uniform = replace(
            reader, axes=tuple(a.with_reference("uniform") for a in reader.axes)
        )
        self._custom = any(axis.reference == "custom" for axis in reader.axes)
        self.has_atoms = any(axis.atom_count for axis in result)

    def logs(self, block: Array) -> tuple[FloatArray, FloatArray]:
        if not (self._custom and self.reader.kind == "clr"):
            return self._uniform.logs(block)
        logs = self.reader.logs(block)[0] + outer_sum([axis.offset for axis in self.reader.axes])
        return logs, self._uniform.observed_mean(logs)

    def parts(self, block: Array, weights: Array | None, exact: bool) -> Iterator[Projection]:
        if self.plain:
            return iter([self.smoother.project(*self.logs(block), exact)])
        return self.smoother.projections(*self.logs(block), weights, exact)

    def project(self, batch: Array, step: int) -> Projection:
        """Project a batch of samples, `step` at a time so that their cells stay in the cache."""

        def kernel(block: Array) -> list[FloatArray]:
            part = self.smoother.project(*self.logs(block), False)
            return [part.y, part.rest]

        spectrum = self.smoother.complete
        y = scratch("batch", (len(batch), len(spectrum.fit)))
        rest = np.empty(len(batch))
        run_blocks(kernel, [batch], (len(batch),), [y, rest], [False, False], step)
        return Projection(slice(None), spectrum, y, rest)

    def solve(self, y: FloatArray, stiffness: FloatArray) -> list[FloatArray]:
        spectrum = self.smoother.complete
        coefficients = spectrum.coefficients(y, terms_at(spectrum, stiffness[:1].tobytes()))
        return [change_reference(coefficients, self.smoother.splines, self.result)]

    def quick(self, block: Array, stiffness: FloatArray) -> list[FloatArray]:
        return self.solve(self.smoother.project(*self.logs(block), None).y, stiffness)

    def whole(self, block: Array, stiffness: FloatArray, weights: Array | None = None) -> Results:
        # Several λ for a sample are a grid to choose from.
        choose = stiffness.ndim > 1
        parts = self.parts(block, weights, True)
        raise_for_sample(stiffness < 0, "has a negative stiffness. Use 0 or more.")
        fit = self.smoother.fit(parts, len(block), stiffness[0] if choose else stiffness, choose)
        clr = fit.coefficients
        if self.has_atoms:
            clr = self._with_atom_shares(clr, block, weights)
        seen = (~np.isnan(flat(block))).sum(axis=1)
        empty = np.zeros_like(seen) if self.reader.kind == "clr" else flat(block == 0).sum(axis=1)
        return Results(
            coefficients=change_reference(clr, self.smoother.splines, self.result),
            alpha=self.smoother.alpha(fit.stiffness),
            stiffness=fit.stiffness,
            edf=fit.edf,
            gcv=fit.gcv,
            empty_fraction=np.where(np.isnan(flat(clr)[:, 0]), np.nan, empty / np.maximum(seen, 1)),
        )

    def _with_atom_shares(self, clr: FloatArray, block: Array, weights: Array | None) -> FloatArray:
        reader = self._uniform
        logs = self.logs(block)[0]
        if weights is not None:
            logs = np.where(weights > 0, logs, np.nan)
        empty = (reader.pool(block.astype(float)) == 0) & (reader.kind != "clr")
        return match_atom_shares(clr, self.smoother.splines, reader.axes, logs, empty)

    def misses(self, block: Array, clr: FloatArray, weights: Array | None = None) -> Array:
        """In words, how far some fits are from their data, or nothing."""
        reader = replace(self.reader, skipna=True)
        values = np.where(weights > 0, block, np.nan) if weights is not None else block
        logs = clr + outer_sum([axis.offset for axis in self.result])
        gaps = largest_gap(
            cell_masses(logs, self.result, reader.axes), observed_masses(values, reader)
        )
        allowed = np.full(len(block), _GAP)
        if reader.kind == "counts":
            allowed += _GAP_BY_CHANCE / np.sqrt(np.nansum(flat(values), axis=1).clip(1))
        texts = np.full(len(block), "", object)
        for row in np.flatnonzero(gaps > allowed):
            texts[row] = (
                f"{gaps[row]:.0%} of its probability has moved, as when empty cells are filled or "
                "an edge is steep. Use .bayes.smooth() without the options of least squares."
            )
            if np.isnan(values[row]).any():
                texts[row] += " For that, give the unobserved cells your best guess."
        return texts


def summed_curves(parts: Iterator[Projection], grid: FloatArray) -> list[Array]:
    """The sum of the GCV curves of the samples that are not NaN, and their number."""
    total = np.zeros(len(grid))
    count = 0
    for part in parts:
        y = part.y
        rest = part.rest
        if (missing := np.isnan(y[:, 0])).any():
            y = y[~missing]
            rest = rest[~missing]
        total += terms_at(part.spectrum, grid.tobytes()).summed_curve(y, rest)
        count += len(y)
    return [np.append(total, count)]
