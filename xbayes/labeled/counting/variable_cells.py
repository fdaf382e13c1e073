"""The domain and the edges of one variable."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from xbayes.core.errors import warn
from xbayes.core.space.binning import SPREAD_RULES, Bins, rule_count, wrap
from xbayes.core.space.options import AxisOptions
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting import default_domain, unequal_cells
from xbayes.labeled.counting.preview import Marginal, Preview
from xbayes.labeled.counting.rounding import Lattice, find_lattice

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

_EQUAL_CELLS = 32
_QUANTILES = 48
"""Cells that follow the data are cut by equal steps and by quantiles. More cost memory."""

_TAIL_POWER = 0.4
"""The quantiles are equal steps of a Beta(a, a) distribution. A smaller a serves the tails."""

Ends = tuple[float, float]


_HALVINGS = 3
"""How often a crowded cell is halved at most. A heap of equal values would go on forever."""


@dataclass(eq=False, kw_only=True)
class VariableCells:
    """What is asked for one variable, completed from the data.

    Attributes
    ----------
    bins
        Edges, a number or a rule; None for cells that follow the data.
    bounds
        The domain as it was given, with infinity for an open end.
    is_chosen
        Whether the user has left the cells to xbayes, which then looks at the data.
    is_standardized
        Whether it is the z of a regression, which has no bounds.
    preview
        Gives the look at the data. It is called only if they are needed, since it computes them.
    """

    name: str
    position: int
    options: AxisOptions
    bins: FloatArray | int | str | None
    bounds: FloatArray
    preview: Callable[[], Preview]
    noise: float = 0.0
    is_chosen: bool = False
    is_standardized: bool = False

    def __post_init__(self) -> None:
        name = self.name
        edges = self.bins
        options = self.options
        ends = self.bounds.copy()
        is_given = np.isfinite(ends)
        if isinstance(edges, np.ndarray):
            if not np.isfinite(edges).all():
                raise ValueError(
                    f"The edges of {name!r} are open-ended, and the Bayes space needs a bounded "
                    "domain. Give finite edges, with outside='clip' to keep what lies beyond."
                )
            if (np.abs(ends - edges[[0, -1]])[is_given] > 1e-9 * np.ptp(edges)).any():
                raise ValueError(f"The edges of {name!r} do not end at its domain. Give only one.")
            ends = edges[[0, -1]]
        elif options.period:
            ends = np.where(is_given, ends, ends[::-1] + np.array([-1, 1]) * options.period)
        elif (
            options.scale.name == "log" and ends[0] == 0 and (0 in options.atoms or not is_given[1])
        ):
            ends[0] = -np.inf  # The scale cannot hold 0, so the interval starts where the data do.
        self.is_given = np.isfinite(ends).all()
        self.is_free = not np.isfinite(ends).any()
        self._ends = options.axis(name, ends).breaks if self.is_given else ends

    @property
    def needs_preview(self) -> bool:
        """Whether the data decide the cells."""
        is_spread = isinstance(self.bins, str) and self.bins in SPREAD_RULES
        return not self.is_given or self.is_chosen or is_spread

    @property
    def may_hide_noise(self) -> bool:
        """Whether an atom lies so near a given domain that only the data can show its noise."""
        whole = self.in_cells(self._ends)
        return any(whole.gap(atom) < whole.allowance for atom in self.options.atoms)

    @cached_property
    def values(self) -> FloatArray:
        """The previewed values besides the atoms."""
        return self.preview().values(self.position)

    def in_cells(self, edges: Any) -> Bins:
        """The finder of these cells."""
        return Bins(self.options.axis(self.name, np.array(edges, float)), self.noise)

    @cached_property
    def domain(self) -> tuple[Any, Any]:
        """The two ends."""
        if self.is_given:
            return tuple(self._ends)
        pairs = zip(self._ends, self._chosen_domain(), strict=True)
        start, end = (given if np.isfinite(given) else chosen for given, chosen in pairs)
        return start, end

    def _chosen_domain(self) -> tuple[Any, Any]:
        if period := self.options.period:
            lattice = self.lattice
            start = 0.0
            if lattice and _divides(lattice.step, period):
                start = float(lattice.edge_below(lattice.index_above(0)))
            return start, start + period
        if self.is_standardized:
            low, high = self.preview().ranges[self.position]
            return default_domain.of_residuals(self.marginal(self.bounds), low, high)
        low, high = self._range()
        if self.bins is None:
            marginal = self.marginal(self.bounds)
            held = default_domain.without_outliers(marginal, float(low), float(high))
            self._check_resolved(np.linspace(*held, _EQUAL_CELLS + 1))
            ends = default_domain.with_margins(marginal, *held)
            if low > 0 and self.position in self.preview().intervals:
                ends = max(ends[0], 0.0), ends[1]  # Whole numbers below a limit are no counts.
            return self._short_of_atoms(ends, held)
        self._warn_of_outliers(low, high)
        if lattice := self._alignment:
            return self._short_of_atoms(lattice.around(float(low), float(high)), (low, high))
        # NumPy computes the edges in float32 where all the variables are.
        narrow = all(np.asarray(each).dtype == np.float32 for each in self.preview().ranges)
        return (low, high) if narrow else (float(low), float(high))

    @cached_property
    def _free_ends(self) -> Array:
        """Which ends of the domain are no bounds, and were chosen here."""
        if self.is_given or self.options.period:
            return np.zeros(2, bool)
        is_bound = np.isfinite(self.bounds) | [
            atom is not None for atom in self.in_cells(self.domain).axis.atoms
        ]
        if not self.is_standardized:
            is_bound |= np.isin(self.domain, default_domain.NATURAL_BOUNDS)
        return np.asarray(~is_bound)

    @cached_property
    def open_ends(self) -> tuple[bool, bool]:
        """Whether a tail may go on beyond each end of the domain."""
        if not self._free_ends.any():
            return False, False
        # What the limits hide gets no tail, and has its room already.
        is_hidden = np.isfinite(self.preview().visible.get(self.position, np.inf))
        lower, upper = self._free_ends & ~is_hidden
        return bool(lower), bool(upper)

    @property
    def plausible_range(self) -> FloatArray:
        """The domain without its margins. It holds the first guesses of all censored rows."""
        return np.where(self._free_ends, self.preview().ranges[self.position], self.domain)

    def reaching(self, ends: FloatArray) -> FloatArray:
        """The domain, with its open ends moved out to these. None passes a natural bound."""
        low, high = map(float, self.domain)
        wide = np.array([min(ends[0], low), max(ends[1], high)])
        if not self.is_standardized:
            wide = wide.clip(*default_domain.natural_bounds(low, high))
        if self.options.scale.name == "log":
            wide[0] = max(wide[0], 1e-12 * low)
        return np.where(self.open_ends, wide, [low, high])

    def _range(self) -> tuple[Any, Any]:
        """That of the values within the bounds."""
        name = self.name
        low, high = self.preview().ranges[self.position]
        remedy = f"Pass domain={{{name!r}: (low, high)}}"
        if np.isnan(low):
            raise ValueError(f"{name!r} has no values besides its atoms, so no range. {remedy}.")
        if low < self.bounds[0] or high > self.bounds[1]:
            values = self.preview().with_ends(self.position)
            if not len(values := values[(values >= self.bounds[0]) & (values <= self.bounds[1])]):
                raise ValueError(
                    f"{name!r} runs from {low:g} to {high:g}, all outside its domain. {remedy}."
                )
            low = values.min()
            high = values.max()
        for atom in self.options.atoms:
            if low < atom < high:
                ends = (atom, None) if np.mean(np.sign(self.values - atom)) > 0 else (None, atom)
                raise ValueError(
                    f"{name!r} runs from {low:g} to {high:g}, so its atom at {atom:g} lies inside "
                    f"its domain. Use domain={{{name!r}: {ends}}}, outside='clip' to count what "
                    "lies beyond to the atom. To keep those values as they are, use no atom, and "
                    "for a scale ('asinh', width)."
                )
        self.options.check_range(name, self._ends[0] if np.isfinite(self._ends[0]) else low)
        if low == high:
            raise ValueError(f"{name!r} is constant at {low:g}, so it has no range. {remedy}.")
        return low, high

    def _short_of_atoms(self, ends: Ends, held: Ends) -> Ends:
        """Ends that hold a range, without what rounds to an atom or lies beyond the scale."""
        start, end = ends
        low, high = held
        below, above = self.options.place_atoms(self.name, low, high)
        gap = max(self.step / 2, self.noise)
        start = start if below is None else max(start, min(below + gap, low))
        end = end if above is None else min(end, max(above - gap, high))
        if self.options.scale.forward(np.array(start)) == -np.inf:
            start = low / 2
        return float(start), float(end)

    @cached_property
    def lattice(self) -> Lattice | None:
        """The values to which the variable is rounded."""
        if self.is_standardized:
            return None
        period = self.options.period
        values = self.preview().exact_values(self.position)
        lattice = find_lattice(values if period is None else values % period)
        if lattice and period and _divides(lattice.step, period):
            return Lattice(lattice.origin, period / round(period / lattice.step))
        return lattice

    @property
    def _alignment(self) -> Lattice | None:
        """The lattice to which equal cells give way. Without a period or atoms they are NumPy's."""
        is_free = self.is_free and (self.options.period or self.options.atoms)
        return self.lattice if is_free else None

    def marginal(self, within: Ends | FloatArray) -> Marginal:
        """The previewed values between two ends that have a weight."""
        preview = self.preview()
        values = self._wrapped(preview.columns[self.position])
        used = (preview.weights > 0) & (values >= within[0]) & (values <= within[1])
        return Marginal(values[used], preview.samples[used], self.options.scale, self.lattice)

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
        return self.lattice.step if self.lattice else 0.0

    @property
    def is_coarse(self) -> bool:
        """Whether the rounding is so coarse that spreading rows over their steps would show."""
        if not self.step or not len((marginal := self.marginal(self.domain)).values):
            return False
        samples = np.unique(marginal.samples, return_inverse=True)[1]
        means = np.bincount(samples, marginal.values) / np.bincount(samples)
        squares = ((marginal.values - means[samples]) ** 2).sum()
        free = len(samples) - len(means)
        return bool(self.step**2 * free > _COARSE**2 * squares)

    def following_edges(self) -> FloatArray:
        """Edges that follow the data."""
        self._check_resolved(np.linspace(*self.domain, _EQUAL_CELLS + 1))
        edges = _following_edges(self.marginal(self.domain), self.domain)
        if len(edges) < 4:
            raise ValueError(
                f"{self.name!r} takes fewer than three values in its domain, too few to show a "
                f"shape. {self._for_two_values()}Group by it with by=, or count it with "
                "xbayes.histogram."
            )
        return edges

    def _for_two_values(self) -> str:
        if len(distinct := np.unique(self.values)) != 2:
            return ""
        both = f"{{{self.name!r}: ({distinct[0]:g}, {distinct[1]:g})}}"
        return f"For the probability of each, pass atoms={both}, domain={both}. "

    def equal_edges(self, count: int) -> FloatArray:
        """Edges of so many cells that are equal on the scale, as far as rounding allows."""
        if self.options.scale.name == "linear":
            edges = np.linspace(*self.domain, count + 1).astype(float)
        else:
            edges = self.in_cells(self.domain).axis.equal_breaks(count + 1)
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

    def spread_edges(self, count: int) -> FloatArray | None:
        """Edges of so many cells that follow the bulk, if equal ones would hide its shape."""
        scale = self.options.scale
        values = self.marginal(self.domain).values
        if self.options.period or len(values) < 2:
            return None
        self._check_resolved(np.linspace(*self.domain, count + 1).astype(float))
        start, end = scale.forward(np.array(self.domain))
        unit = unequal_cells.edges((scale.forward(values) - start) / (end - start), count)
        if unit is None:
            return None
        edges = scale.inverse(start + unit * (end - start))
        edges[[0, -1]] = self.domain
        return self.lattice.snap(edges, keep_count=True) if self.lattice else np.unique(edges)

    def halved_where_crowded(self, edges: FloatArray) -> FloatArray:
        """With narrower cells where a sample lies that is much narrower than all together."""
        scale = self.options.scale
        marginal = self.marginal(self.domain)
        if self.options.period or len(np.unique(marginal.samples)) < 2:
            return edges
        for _ in range(_HALVINGS):
            on_scale = scale.forward(edges)
            middles = scale.inverse((on_scale[:-1] + on_scale[1:]) / 2)
            cells = unequal_cells.crowded_cells(edges, middles, marginal.values, marginal.samples)
            cells = cells[np.diff(edges)[cells] > 3 * self.step]
            if not len(cells):
                break
            edges = np.union1d(edges, middles[cells])
            if self.lattice:
                edges = self.lattice.snap(edges, keep_count=True)
        return edges

    def _check_resolved(self, edges: FloatArray) -> None:
        if not (edges[1:] > edges[:-1]).all():
            raise ValueError(
                f"{self.name!r} runs only from {float(edges[0])!r} to {float(edges[-1])!r}: it is "
                f"constant up to floating-point rounding, which cannot tell {len(edges) - 1} cells "
                "apart. Pass a wider domain=, or subtract its offset."
            )

    def _warn_of_outliers(self, low: float, high: float) -> None:
        name = self.name
        values = self.values[(self.values >= low) & (self.values <= high)]
        if len(values) < 5:
            return
        if self.is_chosen:  # Its cells follow the bulk, so only what no tail explains is in doubt.
            held = default_domain.without_outliers(self.marginal(self.bounds), low, high)
            if held != (low, high):
                warn(
                    f"{name!r} runs from {low:g} to {high:g}, but all except a few of its values "
                    f"lie between {held[0]:g} and {held[1]:g}. If those few are errors, drop them, "
                    f"or pass domain={{{name!r}: (low, high)}}."
                )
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
        if not (self.options.period and self.is_given and (lattice := self.lattice)):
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


def _following_edges(marginal: Marginal, domain: tuple[float, float]) -> FloatArray:
    """Edges that follow the data. They place the knots, and hold a fit against its rows. Those of
    a rounded variable lie midway between its values."""
    scale = marginal.scale
    lattice = marginal.lattice
    if lattice and np.ptp(domain) <= (_EQUAL_CELLS + _QUANTILES) * lattice.step:
        return lattice.snap(np.linspace(*domain, 2 * (_EQUAL_CELLS + _QUANTILES)))
    values = np.sort(scale.forward(marginal.values))
    start, end = scale.forward(np.array(domain))
    edges = np.linspace(start, end, _EQUAL_CELLS + 1)
    if len(values):
        levels = scipy.special.betaincinv(
            _TAIL_POWER, _TAIL_POWER, np.linspace(0, 1, min(_QUANTILES, len(values) // 3) + 2)
        )
        ranks = np.rint(levels * len(values)).astype(int)
        # Edges lie in the gaps between values, and the outermost just beyond them.
        reach = 1e-3 * np.ptp(values[[len(values) // 4, len(values) * 3 // 4]])
        padded = np.r_[values[0] - reach, values, values[-1] + reach]
        quantiles = np.unique((padded[ranks] + padded[ranks + 1]) / 2)
        # An equal step is needed only where the quantiles are far apart.
        far = np.abs(edges[:, None] - quantiles).min(axis=1) > (end - start) / _EQUAL_CELLS / 2
        edges = np.union1d(edges[far], quantiles)
    least = 1e-7 * (end - start) + 16 * np.spacing(max(abs(start), abs(end)))
    inner = edges[
        (np.diff(edges, prepend=start) > least) & (edges > start + least) & (edges < end - least)
    ]
    edges = np.r_[domain[0], scale.inverse(inner), domain[1]]
    return edges if lattice is None else lattice.snap(edges)
