"""From `bins` and `domain` to cells, with a look at the data where these leave a choice."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from xbayes.core import limits
from xbayes.core.errors import check_choice, warn, whole_number
from xbayes.core.space.binning import SIZE_RULES, SPREAD_RULES, Bins, rule_count, wrap
from xbayes.core.space.knots import increasing
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting import adaptive_cells, default_domain
from xbayes.labeled.counting.observations import DEFAULT_RULE, Observations
from xbayes.labeled.counting.rounding import Lattice, find_lattice
from xbayes.labeled.counting.survey import Marginal, Survey, group_sizes, take_survey
from xbayes.labeled.counting.tally import count
from xbayes.labeled.stack.cells import read_domain

_SURVEYED_FOR_RULES, _SURVEYED = 10**6, 10**5
"""The observations that are looked at: for NumPy's rules of spread, which are exact up to there,
and otherwise. More cost time, and hardly move an edge."""

_MANY_STEPS = 50
"""In cells of so many steps of rounding, one value more or less does not show."""

_COMB = 1.2
"""The ratio of the steps of rounding in two equal cells past which it is worth a warning."""


class CellChoice:
    """The request for cells: for each variable a domain, and edges, a number or a rule.

    With `adaptive`, a variable for which `bins` gives none of those gets cells that follow it.
    """

    def __init__(self, data: Observations, bins: Any, domain: Any, adaptive: bool = False) -> None:
        self.data = data
        if len(data.names) == 2 and isinstance(bins, list | tuple) and len(bins) == 2:
            raise ValueError(
                "bins has two entries, which could be two edges or one for each variable. Use a "
                f"dict, as in bins={{{data.names[0]!r}: 10, {data.names[1]!r}: 20}}."
            )
        self.choices = data.per_variable(bins, "bins", None if adaptive else DEFAULT_RULE)
        for i, (name, choice) in enumerate(zip(data.names, self.choices, strict=True)):
            if isinstance(choice, str):
                check_choice(choice, (*SIZE_RULES, *SPREAD_RULES), "rule for bins")
            elif np.ndim(choice) > 0:
                self.choices[i] = increasing(choice, f"The edges of {name!r}")
            elif not (adaptive and choice is None):
                self.choices[i] = whole_number(choice, f"bins for {name!r}", 1)
        _check_cells([_size(each) for each in self.choices])
        self._lattices: dict[int, Lattice | None] = {}
        domains = data.per_variable(domain, "domain")
        self._given = [self._given_domain(i, each) for i, each in enumerate(domains)]
        self.domains = [ends or self._default_domain(i) for i, ends in enumerate(self._given)]

    @property
    def needs_values(self) -> bool:
        """Whether a rule goes by the spread of the values."""
        return any(isinstance(each, str) and each in SPREAD_RULES for each in self.choices)

    @cached_property
    def survey(self) -> Survey:
        """A look at the values, which computes lazy data."""
        return take_survey(self.data, _SURVEYED_FOR_RULES if self.needs_values else _SURVEYED)

    def _given_domain(self, i: int, domain: Any) -> tuple[Any, Any] | None:
        name, choice = self.data.names[i], self.choices[i]
        ends = None if domain is None else read_domain(name, domain)
        if isinstance(choice, np.ndarray):
            if not np.isfinite(choice).all():
                raise ValueError(
                    f"The edges of {name!r} are open-ended, and the Bayes space needs a bounded "
                    "domain. Give finite edges, with outside='clip' to keep what lies beyond."
                )
            if ends is not None and np.abs(ends - choice[[0, -1]]).max() > 1e-9 * np.ptp(choice):
                raise ValueError(f"The edges of {name!r} do not end at its domain. Give only one.")
            ends = choice[[0, -1]]
        return None if ends is None else tuple(self.data.options[i].axis(name, ends).breaks)

    def _default_domain(self, i: int) -> tuple[Any, Any]:
        name, options = self.data.names[i], self.data.options[i]
        if options.period is not None:
            lattice = self._lattice(i)
            whole = lattice is not None and _divides(lattice.step, options.period)
            start = float(lattice.edge_below(lattice.index_above(0))) if lattice and whole else 0.0
            return start, start + options.period
        low, high = self._range(i)
        below, above = options.place_atoms(name, low, high)
        if self.choices[i] is None:
            marginal = self._marginal(i)
            low, high = default_domain.without_outliers(marginal, float(low), float(high))
            self._check_resolved(i, np.linspace(low, high, adaptive_cells.MOST_CELLS + 1))
            ends = default_domain.with_margins(marginal, low, high)
        else:
            self._warn_of_outliers(i, low, high)
            lattice = self._alignment(i)
            ends = lattice.around(float(low), float(high)) if lattice else (low, high)
        if options.atoms or self.choices[i] is None:
            # What rounds to an atom counts to it.
            lattice = self._lattice(i)
            gap = lattice.step / 2 if lattice else 0
            start = ends[0] if below is None else max(ends[0], min(below + gap, low))
            end = ends[1] if above is None else min(ends[1], max(above - gap, high))
            is_held = options.scale.forward(np.array(start)) > -np.inf
            return float(start if is_held else low / 2), float(end)
        # NumPy computes the edges in float32 where all the variables are.
        narrow = all(np.asarray(each).dtype == np.float32 for each in self.survey.ranges)
        return ends if narrow else (float(low), float(high))

    def _range(self, i: int) -> tuple[Any, Any]:
        name, (low, high) = self.data.names[i], self.survey.ranges[i]
        remedy = f"Pass domain={{{name!r}: (low, high)}}"
        if np.isnan(low):
            raise ValueError(f"{name!r} has no values besides its atoms, so no range. {remedy}.")
        self.data.options[i].check_range(name, low)
        if low == high:
            raise ValueError(f"{name!r} is constant at {low:g}, so it has no range. {remedy}.")
        return low, high

    def _warn_of_outliers(self, i: int, low: float, high: float) -> None:
        name, values = self.data.names[i], self.survey.values(i)
        if len(values) < 5:
            return
        start = np.quantile(values, 0.05, method="higher")
        end = np.quantile(values, 0.95, method="lower")
        ends = self.data.options[i].scale.forward(np.array([start, end, low, high]))
        if 10 * (ends[1] - ends[0]) < ends[3] - ends[2]:
            warn(
                f"{name!r} runs from {low:g} to {high:g}, but the bulk of it lies between "
                f"{start:g} and {end:g}, and so in very few cells. Pass domain={{{name!r}: (low, "
                "high)} or a scale=, or drop the outliers."
            )

    def _lattice(self, i: int) -> Lattice | None:
        if i not in self._lattices:
            values, period = self.survey.values(i), self.data.options[i].period
            lattice = find_lattice(values if period is None else values % period)
            if lattice and period and _divides(lattice.step, period):
                lattice = Lattice(lattice.origin, period / round(period / lattice.step))
            self._lattices[i] = lattice
        return self._lattices[i]

    def _alignment(self, i: int) -> Lattice | None:
        """The lattice to which equal cells give way. Without a period or atoms they are NumPy's."""
        options = self.data.options[i]
        is_free = self._given[i] is None and (options.period is not None or options.atoms)
        return self._lattice(i) if is_free else None

    def _marginal(self, i: int, domain: tuple[float, float] | None = None) -> Marginal:
        survey, options = self.survey, self.data.options[i]
        values, used = survey.columns[i], survey.weights > 0
        if domain is None:
            used = used & ~np.isnan(values)
        else:
            values = values if options.period is None else wrap(values, *domain)
            used = used & (values >= domain[0]) & (values <= domain[1])
        return Marginal(
            values[used],
            survey.weights[used],
            survey.samples[used],
            options.scale,
            self._lattice(i),
        )

    def whole(self) -> tuple[Bins, ...]:
        """One cell for each variable's domain."""
        return tuple(self._bins(i, np.array(ends, float)) for i, ends in enumerate(self.domains))

    def _bins(self, i: int, edges: FloatArray) -> Bins:
        return Bins(self.data.options[i].axis(self.data.names[i], edges))

    def for_all_groups(self, outside: str) -> tuple[Bins, ...]:
        """One grid. A rule goes by the median size of the groups that have observations."""
        data, size = self.data, float(self.data.length)
        if any(isinstance(each, str) for each in self.choices) and (data.is_table or data.groupers):
            if data.is_table:
                mode = "clip" if outside == "clip" else "drop"
                counts = np.asarray(count(data, self.whole(), mode, weighted=False))
                sizes = counts.reshape(data.groups, -1).sum(axis=1)
            else:
                sizes = group_sizes(data)
            size = float(np.median(sizes[sizes > 0])) if sizes.any() else 1
        return self.bins(self.sizes(size))

    def sizes(self, group_size: float, values: Sequence[FloatArray] | None = None) -> list[int]:
        """The numbers of cells for a group of this size, with these values or typical ones."""
        sizes = []
        for i, choice in enumerate(self.choices):
            if isinstance(choice, str):
                some, options = np.empty(0), self.data.options[i]
                if choice in SPREAD_RULES:
                    some = self.survey.values(i) if values is None else values[i]
                    some = some if options.period is None else wrap(some, *self.domains[i])
                start, end = options.scale.forward(np.array(self.domains[i]))
                choice = rule_count(choice, group_size, options.scale.forward(some), (start, end))
                if lattice := self._alignment(i):
                    steps = round(np.ptp(self.domains[i]) / lattice.step)
                    choice = (
                        _nearest_divisor(steps, choice) if options.period else min(choice, steps)
                    )
            sizes.append(_size(choice))
        _check_cells(sizes)
        return sizes

    def bins(self, sizes: Sequence[int]) -> tuple[Bins, ...]:
        """The cells, for these numbers of them."""
        result = []
        for i, (choice, size) in enumerate(zip(self.choices, sizes, strict=True)):
            if choice is None:
                choice = self._adaptive_edges(i)
            elif not isinstance(choice, np.ndarray):
                choice = self._equal_edges(i, size)
            result.append(self._bins(i, choice))
        return tuple(result)

    @cached_property
    def _adaptive_count(self) -> float:
        return adaptive_cells.cell_count(self.survey.typical_size, self.survey.columns)

    def _adaptive_edges(self, i: int) -> FloatArray:
        name, domain = self.data.names[i], self.domains[i]
        marginal, periodic = self._marginal(i, domain), self.data.options[i].period is not None
        self._check_resolved(i, np.linspace(*domain, adaptive_cells.MOST_CELLS + 1))
        edges = adaptive_cells.adaptive_edges(marginal, domain, self._adaptive_count, periodic)
        if len(edges) < 4:
            raise ValueError(
                f"{name!r} takes fewer than three values in its domain, too few to show a shape. "
                "Group by it with by=, or count it with xbayes.histogram."
            )
        return edges

    def _equal_edges(self, i: int, size: int) -> FloatArray:
        name, options, ends = self.data.names[i], self.data.options[i], self.domains[i]
        if options.scale.name == "linear":
            edges = np.linspace(*ends, size + 1).astype(float)
        else:
            edges = options.axis(name, np.array(ends, float)).equal_breaks(size + 1)
        self._check_resolved(i, edges)
        lattice = self._alignment(i)
        if lattice and np.diff(edges).min() < _MANY_STEPS * lattice.step:
            edges = lattice.snap(edges, keep_count=True)
            if len(edges) <= size:
                warn(
                    f"{name!r} is rounded to {lattice.step:.4g}, so it gets {len(edges) - 1} cells "
                    f"and not {size}: the others would be empty. Use fewer bins, or give edges."
                )
        elif options.period is not None and self._given[i] and not self.data.is_lazy:
            self._warn_of_comb(i, edges)
        return edges

    def _check_resolved(self, i: int, edges: FloatArray) -> None:
        if not (edges[1:] > edges[:-1]).all():
            raise ValueError(
                f"{self.data.names[i]!r} runs only from {float(edges[0])!r} to "
                f"{float(edges[-1])!r}: it is constant up to floating-point rounding, which cannot "
                f"tell {len(edges) - 1} cells apart. Pass a wider domain=, or subtract its offset."
            )

    def _warn_of_comb(self, i: int, edges: FloatArray) -> None:
        try:
            lattice = self._lattice(i)
        except ValueError:  # Without complete observations, the counts are simply zero.
            return
        steps = np.diff(lattice.index_above(edges)) if lattice else np.zeros(1)
        if lattice and steps.max() > _COMB * steps.min():
            warn(
                f"{self.data.names[i]!r} is rounded to {lattice.step:.4g}, so equal cells hold "
                f"from {steps.min():.0f} to {steps.max():.0f} of its values, and the counts form a "
                "comb. Leave out its domain, and the cells are aligned to the values."
            )


def _size(choice: int | str | Array | None) -> int:
    if isinstance(choice, np.ndarray):
        return len(choice) - 1
    return choice if isinstance(choice, int) else 1


def _divides(step: float, period: float) -> bool:
    return round(period / step) > 0 and abs(period / step - round(period / step)) < 0.1


def _nearest_divisor(steps: int, size: int) -> int:
    """A number of cells near `size` that all hold equally many steps, if there is one."""
    near = [n for n in range(math.ceil(size / 1.4), int(size * 1.4) + 1) if steps % n == 0]
    return min(near, key=lambda n: abs(math.log(n / size)), default=min(size, steps))


def _check_cells(sizes: Sequence[int]) -> None:
    cells = math.prod(sizes)
    limits.check_count(
        cells, limits.CELLS, "cells in one histogram", 8.0 * cells, "Use fewer bins."
    )
