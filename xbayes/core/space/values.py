"""From the values that users hold to logarithms and amounts, with every check on them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from xbayes.core.arrays.blocks import scratch
from xbayes.core.arrays.tensor import flat, outer, outer_sum, per_sample, sum_to_one
from xbayes.core.errors import raise_for_sample, renumber_errors
from xbayes.core.space import densities
from xbayes.core.space.axis import Axes, find_pole, pole_row
from xbayes.core.typing import Array, FloatArray

Kind = Literal["counts", "density", "clr"]

EMPTY_CELL = 2 / 3
"""The number of observations that an empty cell counts as."""


def is_whole(block: Array) -> Array:
    """Whether each sample consists of whole counts, up to the rounding of packed files."""
    rows = flat(block)
    if rows.dtype.kind != "f":
        return np.ones(len(rows), bool)
    whole = np.rint(rows)
    broken = rows != whole
    if broken.any():
        broken = np.abs(rows - whole) > np.minimum(3e-7 * whole, 1e-3)
    # Past 2**53 every float is an integer, whatever it measures.
    return np.asarray(~(broken | (rows > 2.0**53)).any(axis=1))


@dataclass(frozen=True, eq=False)
class ValueReader:
    """Reads blocks of one kind on one grid or basis.

    A sample without observations comes out as NaN throughout. The counts of a pole are one cell:
    they are added up, and spread over the directions by width.

    Attributes
    ----------
    kind
        None for undeclared floats on equal cells, where counts and densities agree.
    skipna
        Whether NaN marks an unobserved cell. Otherwise it is an error beside other values.
    sliced
        Whether the domain was cut since a clr was centered. One sample of such a slice may
        well be positive throughout.
    centered
        Whether a clr must have mean zero. Values that xarray has brought under another array's
        custom reference show it in no other way.
    """

    axes: Axes
    kind: Kind | None
    skipna: bool = False
    sliced: bool = False
    centered: bool = False

    @cached_property
    def areas(self) -> FloatArray:
        """The area of each cell in the unit coordinates."""
        return outer([axis.unit_widths for axis in self.axes])

    @cached_property
    def mass_factors(self) -> FloatArray:
        """What turns counts or a density into masses, up to a constant."""
        if self.kind == "counts":
            return np.ones(self.areas.shape)
        return outer([axis.widths / np.diff(axis.breaks).sum() for axis in self.axes])

    @cached_property
    def pole(self) -> tuple[int, int] | None:
        """The radial and the angular axis, if these are counts with a pole."""
        return find_pole(self.axes) if self.kind == "counts" else None

    def pool(self, values: FloatArray) -> FloatArray:
        """Spread the counts of the pole by width, in place. Unobserved cells stay NaN."""
        if self.pole is not None:
            row = pole_row(values, self.pole)
            widths = self.axes[self.pole[1]].unit_widths
            seen = np.where(np.isnan(row), np.nan, widths)
            total, width = (np.nansum(each, axis=-1, keepdims=True) for each in (row, seen))
            row[...] = total * (seen / np.where(width > 0, width, 1))
        return values

    def portions(self) -> FloatArray:
        """The share of a cell that each entry is: 1, but in the row of a pole."""
        portions = np.ones((1, *self.areas.shape))
        if self.pole is not None:
            pole_row(portions, self.pole)[...] = self.axes[self.pole[1]].unit_widths
        return np.asarray(portions[0])

    @cached_property
    def _shares(self) -> FloatArray:
        return outer([axis.shares for axis in self.axes]).ravel()

    @cached_property
    def _shift(self) -> FloatArray | None:
        """What separates the logarithm of a value from a log-density under the reference."""
        if self.kind == "clr":
            return None
        factors = [a.unit_widths if self.kind == "counts" else a.stretch for a in self.axes]
        pairs = zip(self.axes, factors, strict=True)
        shifts = [axis.offset + np.log(factor / factor[0]) for axis, factor in pairs]
        return outer_sum(shifts) if max(np.ptp(shift) for shift in shifts) > 1e-13 else None

    def logs(self, block: Array) -> tuple[FloatArray, FloatArray]:
        """The log-density under the reference, in a reused buffer, and its mean."""
        logs = scratch("logs", block.shape)
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.kind == "clr":
                logs[...] = block
                self._check_clr(flat(logs))
            elif self.pole is not None:
                logs[...] = np.nan  # This sends every sample the careful way.
            elif self.kind == "counts" and block.dtype.kind != "f" and block.min() >= 0:
                np.log(np.maximum(block, EMPTY_CELL, out=logs, dtype=float), out=logs)
                logs[flat(block).max(axis=1) == 0] = np.nan
            elif block.dtype == float and block.flags.c_contiguous:
                np.log(block, out=logs)
            else:
                logs[...] = block
                np.log(logs, out=logs)
            if self._shift is not None:
                logs -= self._shift
            # Any value that needs care spoils its sample's mean, so clean data pay no pass.
            mean = flat(logs) @ self._shares
            if not np.isfinite(mean).all():
                rows = np.flatnonzero(~np.isfinite(mean))
                with renumber_errors(rows):
                    logs[rows] = careful = self._careful_logs(block[rows])
                mean[rows] = self.observed_mean(careful)
        if self.centered:
            raise_for_sample(
                np.abs(mean) > 1e-5 * (1 + np.fmax.reduce(np.abs(flat(logs)), axis=1)),
                "is not centered under its reference, as when arrays with different references "
                "are combined. Give all of them the same with .bayes.declare(reference=...) "
                "first. If it was only shifted or rounded, use .bayes.declare(kind='clr').",
            )
        return logs, mean

    def clr(self, block: Array) -> FloatArray:
        """The centered log-density under the reference, in a new array."""
        logs, mean = self.logs(block)
        return np.asarray(logs - per_sample(mean, logs))

    def observed_mean(self, logs: FloatArray) -> FloatArray:
        """Each sample's mean under the reference, over the cells that are not NaN."""
        seen = ~np.isnan(flat(logs))
        with np.errstate(invalid="ignore"):
            return np.asarray(np.where(seen, flat(logs), 0) @ self._shares / (seen @ self._shares))

    def checked(self, block: Array) -> FloatArray:
        """The values as they are, in a new array, if they can be of this kind."""
        values = block.astype(float)
        rows = flat(values)
        if not np.isfinite(rows).all():
            raise_for_sample(
                np.isinf(rows),
                "has an infinite value. Correct it, or mask it with .where(np.isfinite(...)) "
                "and use smooth(skipna=True).",
            )
            self._check_missing(np.isnan(rows))
        if self.kind != "clr":
            raise_for_sample(
                rows < 0,
                "has a negative value, which no count or density has. If these are "
                "log-densities, use .bayes.declare(kind='clr'); otherwise correct or mask it.",
            )
            values[~(rows > 0).any(axis=1)] = np.nan
        return values

    def masses(self, block: Array) -> FloatArray:
        """The probability of each cell of a grid. Empty cells stay empty."""
        if self.kind == "clr":
            return densities.masses(self.logs(block)[0], self.axes, self.axes)
        values = self.pool(self.checked(block))
        values /= per_sample(flat(values).max(axis=1), values)
        return sum_to_one(values if self.kind == "counts" else values * self.mass_factors)

    def lacks_counts(self, block: Array) -> Array:
        """Whether each sample is other than whole counts, so that nothing can fill its zeros."""
        return ~is_whole(block) | (self.kind == "density")

    def _careful_logs(self, block: Array) -> FloatArray:
        values = self.checked(block)
        if self.kind == "clr":
            return values
        zeros = self.pool(values) == 0
        if zeros.any():
            raise_for_sample(
                flat(zeros).any(axis=1) & self.lacks_counts(block),
                "has zeros, which have no logarithm, and does not hold whole counts. Use "
                ".bayes.replace_zeros(sample_size=...) with the number of observations.",
            )
            np.copyto(values, EMPTY_CELL * self.portions(), where=zeros)
        np.log(values, out=values)
        return values if self._shift is None else values - self._shift

    def _check_missing(self, missing: Array) -> None:
        partly = np.asarray(missing.any(axis=1) & ~missing.all(axis=1))
        if self.axes[0].degree:
            raise_for_sample(
                partly,
                "has some NaN coefficients, as when splines with different knots are joined "
                "or coefficients are masked. Fit all samples with the same knots, as like= does, "
                "and mask whole samples only.",
            )
        elif not self.skipna:
            raise_for_sample(
                partly,
                "has some NaN cells. If they are empty, use .fillna(0); if they were not "
                "observed, use .bayes.smooth(skipna=True).",
            )

    def _check_clr(self, rows: FloatArray) -> None:
        least = np.fmin.reduce(rows, axis=1)
        most = np.fmax.reduce(rows, axis=1)
        if self.sliced and (least < 0).any():
            return
        remedy = (
            "For a spline's density, use .bayes.density() and not np.exp"
            if self.axes[0].degree
            else "After np.exp, use .bayes.declare(kind='density')"
        )
        raise_for_sample(
            (least >= 0) & (most > 1e-8),
            f"is tagged as a clr but has positive values only. {remedy}; for a slice or a shifted "
            "log-density, use .bayes.declare(kind='clr'), which centers it.",
        )
