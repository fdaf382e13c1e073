"""The domain and the edges of one variable."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from xbayes.core.errors import warn
from xbayes.core.space.binning import SPREAD_RULES, Bins, rule_count, wrap
from xbayes.core.space.options import AxisOptions
from xbayes.core.typing import FloatArray
from xbayes.labeled.counting import default_domain
from xbayes.labeled.counting.following_cells import EQUAL_CELLS, following_edges
from xbayes.labeled.counting.rounding import Lattice, find_lattice
from xbayes.labeled.counting.survey import Marginal, Survey
from xbayes.labeled.stack.cells import read_domain

_MANY_STEPS = 50
"""In cells of so many steps of rounding, one value more or less does not show."""

_COARSE = 0.25
"""A step of so many standard deviations would add 1% to the variance."""

_COMB = 1.2
"""The ratio of the steps of rounding in two equal cells past which it is worth a warning."""

_DIVISOR_RANGE = 1.4
"""The factor by which a rule's number of cells may change, so that they share a circle's steps."""

_BULK_RATIO = 10
"""The range over that of the middle 90% from which equal cells are worth a warning."""


class VariableCells:
    """What is asked for one variable, completed from the data.

    Attributes
    ----------
    bins
        Edges, a number or a rule; None for cells that follow the data.
    survey
        Gives the look at the data. It is called only if they are needed, since it computes them.
    """

    def __init__(
        self,
        name: str,
        position: int,
        options: AxisOptions,
        bins: FloatArray | int | str | None,
        domain: Any,
        survey: Callable[[], Survey],
        serial: bool,
    ) -> None:
        self.name, self.position, self.options = name, position, options
        self.bins, self.survey, self._serial = bins, survey, serial
        self._given = self._given_domain(domain)

    @property
    def values(self) -> FloatArray:
        """The surveyed values besides the atoms."""
        return self.survey().values(self.position)

    def in_cells(self, edges: FloatArray) -> Bins:
        """The finder of these cells."""
        return Bins(self.options.axis(self.name, edges))

    def _given_domain(self, domain: Any) -> tuple[float, float] | None:
        name, edges = self.name, self.bins
        ends = None if domain is None else read_domain(name, domain)
        if isinstance(edges, np.ndarray):
            if not np.isfinite(edges).all():
                raise ValueError(
                    f"The edges of {name!r} are open-ended, and the Bayes space needs a bounded "
                    "domain. Give finite edges, with outside='clip' to keep what lies beyond."
                )
            if ends is not None and np.abs(ends - edges[[0, -1]]).max() > 1e-9 * np.ptp(edges):
                raise ValueError(f"The edges of {name!r} do not end at its domain. Give only one.")
            ends = edges[[0, -1]]
        return None if ends is None else tuple(self.options.axis(name, ends).breaks)

    @cached_property
    def domain(self) -> tuple[Any, Any]:
        """The two ends."""
        if self._given:
            return self._given
        if period := self.options.period:
            lattice, start = self._lattice, 0.0
            if lattice and _divides(lattice.step, period):
                start = float(lattice.edge_below(lattice.index_above(0)))
            return start, start + period
        low, high = self._range()
        atoms = self.options.place_atoms(self.name, low, high)
        if self.bins is None:
            marginal = self._marginal()
            low, high = default_domain.without_outliers(marginal, float(low), float(high))
            self._check_resolved(np.linspace(low, high, EQUAL_CELLS + 1))
            ends = default_domain.with_margins(marginal, low, high, self._serial)
            return self._short_of_atoms(ends, (low, high), atoms)
        self._warn_of_outliers(low, high)
        if lattice := self._alignment:
            return self._short_of_atoms(lattice.around(float(low), float(high)), (low, high), atoms)
        # NumPy computes the edges in float32 where all the variables are.
        narrow = all(np.asarray(each).dtype == np.float32 for each in self.survey().ranges)
        return (low, high) if narrow else (float(low), float(high))

    def _range(self) -> tuple[Any, Any]:
        name, (low, high) = self.name, self.survey().ranges[self.position]
        remedy = f"Pass domain={{{name!r}: (low, high)}}"
        if np.isnan(low):
            raise ValueError(f"{name!r} has no values besides its atoms, so no range. {remedy}.")
        self.options.check_range(name, low)
        if low == high:
            raise ValueError(f"{name!r} is constant at {low:g}, so it has no range. {remedy}.")
        return low, high

    def _short_of_atoms(
        self,
        ends: tuple[float, float],
        held: tuple[float, float],
        atoms: tuple[float | None, float | None],
    ) -> tuple[float, float]:
        """Ends that hold a range, without what rounds to an atom or lies beyond the scale."""
        (start, end), (low, high), (below, above) = ends, held, atoms
        gap = self._lattice.step / 2 if self._lattice else 0
        start = start if below is None else max(start, min(below + gap, low))
        end = end if above is None else min(end, max(above - gap, high))
        if self.options.scale.forward(np.array(start)) == -np.inf:
            start = low / 2
        return float(start), float(end)

    @cached_property
    def _lattice(self) -> Lattice | None:
        period = self.options.period
        lattice = find_lattice(self.values if period is None else self.values % period)
        if lattice and period and _divides(lattice.step, period):
            return Lattice(lattice.origin, period / round(period / lattice.step))
        return lattice

    @property
    def _alignment(self) -> Lattice | None:
        """The lattice to which equal cells give way. Without a period or atoms they are NumPy's."""
        is_free = not self._given and (self.options.period or self.options.atoms)
        return self._lattice if is_free else None

    def _marginal(self, within: tuple[float, float] = (-np.inf, np.inf)) -> Marginal:
        survey = self.survey()
        values = self._wrapped(survey.columns[self.position])
        used = (survey.weights > 0) & (values >= within[0]) & (values <= within[1])
        return Marginal(values[used], survey.samples[used], self.options.scale, self._lattice)

    def _wrapped(self, values: FloatArray) -> FloatArray:
        return wrap(values, *self.domain) if self.options.period else values

    def cell_count(self, group_size: float, values: FloatArray | None = None) -> int:
        """The number of equal cells for a group of this size, with these values or typical ones."""
        if not isinstance(self.bins, str):
            return stated_count(self.bins)
        if values is None:
            values = self.values if self.bins in SPREAD_RULES else np.empty(0)
        forward = self.options.scale.forward
        start, end = forward(np.array(self.domain))
        count = rule_count(self.bins, group_size, forward(self._wrapped(values)), (start, end))
        if lattice := self._alignment:
            steps = round(np.ptp(self.domain) / lattice.step)
            return _nearest_divisor(steps, count) if self.options.period else min(count, steps)
        return count

    @property
    def step(self) -> float:
        """The step to which the values are rounded, or zero."""
        return self._lattice.step if self._lattice else 0.0

    @property
    def is_coarse(self) -> bool:
        """Whether the rounding is so coarse that spreading rows over their steps would show."""
        if not self.step or not len((marginal := self._marginal(self.domain)).values):
            return False
        samples = np.unique(marginal.samples, return_inverse=True)[1]
        means = np.bincount(samples, marginal.values) / np.bincount(samples)
        squares, free = ((marginal.values - means[samples]) ** 2).sum(), len(samples) - len(means)
        return bool(self.step**2 * free > _COARSE**2 * squares)

    def following_edges(self) -> FloatArray:
        """Edges that follow the data."""
        self._check_resolved(np.linspace(*self.domain, EQUAL_CELLS + 1))
        edges = following_edges(self._marginal(self.domain), self.domain)
        if len(edges) < 4:
            raise ValueError(
                f"{self.name!r} takes fewer than three values in its domain, too few to show a "
                "shape. Group by it with by=, or count it with xbayes.histogram."
            )
        return edges

    def equal_edges(self, count: int) -> FloatArray:
        """Edges of so many cells that are equal on the scale, as far as rounding allows."""
        if self.options.scale.name == "linear":
            edges = np.linspace(*self.domain, count + 1).astype(float)
        else:
            edges = self.in_cells(np.array(self.domain, float)).axis.equal_breaks(count + 1)
        self._check_resolved(edges)
        lattice = self._alignment
        if lattice and np.diff(edges).min() < _MANY_STEPS * lattice.step:
            edges = lattice.snap(edges, keep_count=True)
            if len(edges) <= count:
                warn(
                    f"{self.name!r} is rounded to {lattice.step:.4g}, so it gets {len(edges) - 1} "
                    f"cells and not {count}: the others would be empty. Use fewer bins, or give "
                    "edges."
                )
        return edges

    def _check_resolved(self, edges: FloatArray) -> None:
        if not (edges[1:] > edges[:-1]).all():
            raise ValueError(
                f"{self.name!r} runs only from {float(edges[0])!r} to {float(edges[-1])!r}: it is "
                f"constant up to floating-point rounding, which cannot tell {len(edges) - 1} cells "
                "apart. Pass a wider domain=, or subtract its offset."
            )

    def _warn_of_outliers(self, low: float, high: float) -> None:
        name, values = self.name, self.values
        if len(values) < 5:
            return
        start = np.quantile(values, 0.05, method="higher")
        end = np.quantile(values, 0.95, method="lower")
        ends = self.options.scale.forward(np.array([start, end, low, high]))
        if _BULK_RATIO * (ends[1] - ends[0]) < ends[3] - ends[2]:
            warn(
                f"{name!r} runs from {low:g} to {high:g}, but the bulk of it lies between "
                f"{start:g} and {end:g}, and so in very few cells. Pass domain={{{name!r}: (low, "
                "high)} or a scale=, or drop the outliers."
            )

    def warn_of_comb(self, edges: FloatArray) -> None:
        """Warn if equal cells on a given period hold unequally many of the rounded values."""
        if not (self.options.period and self._given):
            return
        try:
            lattice = self._lattice
        except ValueError:  # Without complete observations, the counts are simply zero.
            return
        if lattice is None:
            return
        steps = np.diff(lattice.index_above(edges))
        if steps.max() > _COMB * steps.min():
            warn(
                f"{self.name!r} is rounded to {lattice.step:.4g}, so equal cells hold from "
                f"{steps.min():.0f} to {steps.max():.0f} of its values, and the counts form a "
                "comb. Leave out its domain, and the cells are aligned to the values."
            )


def stated_count(bins: FloatArray | int | str | None) -> int:
    """The number of cells that `bins` states, or 1 if the data decide it."""
    if isinstance(bins, np.ndarray):
        return len(bins) - 1
    return bins if isinstance(bins, int) else 1


def _divides(step: float, period: float) -> bool:
    return round(period / step) > 0 and abs(period / step - round(period / step)) < 0.1


def _nearest_divisor(steps: int, count: int) -> int:
    """A number of cells near `count` that all hold equally many steps, if there is one."""
    near = range(math.ceil(count / _DIVISOR_RANGE), int(count * _DIVISOR_RANGE) + 1)
    divisors = (n for n in near if steps % n == 0)
    return min(divisors, key=lambda n: abs(math.log(n / count)), default=min(count, steps))
