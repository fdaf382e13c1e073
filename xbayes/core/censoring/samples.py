"""Sums over rows of which some are censored."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from xbayes.core.arrays.tensor import flat, margin, outer_each, per_sample
from xbayes.core.censoring.guess import Guess
from xbayes.core.censoring.likelihood import CensoredLikelihood, WindowCounts
from xbayes.core.censoring.windows import Windows, shares_in
from xbayes.core.likelihood.basis import PenaltyBasis
from xbayes.core.likelihood.log_spline import Likelihood, LogSpline, point_masses
from xbayes.core.likelihood.objective import PointValues
from xbayes.core.likelihood.quadrature import Rule, Rules
from xbayes.core.likelihood.samples import Refinements, RowSums
from xbayes.core.likelihood.search_state import batches
from xbayes.core.typing import Array, FloatArray


@dataclass(frozen=True, eq=False, kw_only=True)
class CensoredSums(RowSums):
    """`values` hold three parts: the `RowSums` of all rows, those of the exact rows, and the counts
    of the others in the products of some `windows`.

    In the first part, each censored row is spread over its window as a density expects: at first a
    guess, and later the fit. All that reads marginals or moments reads those. The likelihood reads
    the other two parts.
    """

    windows: Sequence[Windows]
    is_censored = True

    @cached_property
    def _width(self) -> int:
        return sum(self.widths(self.cells, self.splines))

    @cached_property
    def exact(self) -> RowSums:
        """The sums of the rows that are exact in all variables."""
        own = self.values[:, self._width : 2 * self._width]
        return RowSums(self.cells, self.splines, own, self.spread)

    @cached_property
    def table(self) -> FloatArray:
        """The counts of the others, with an axis for each variable's windows."""
        return self.values[:, 2 * self._width :].reshape(-1, *(each.size for each in self.windows))

    def _counts(self, rules: Rules) -> WindowCounts:
        shares = list(map(shares_in, self.windows, rules))
        return WindowCounts(self.table, shares, list(map(self._is_seen, range(len(rules)), rules)))

    def _is_seen(self, i: int, rule: Rule) -> Array:
        """Which points of a variable lie within the range of each sample's exact rows."""
        has_rows = self.exact.marginals[i] > 0
        is_within = has_rows.cumsum(axis=1) * has_rows[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
        return np.asarray(is_within[:, self.cells[i].unit_edges[1:-1].searchsorted(rule.points)])

    def likelihood_of(self, spline: LogSpline, basis: PenaltyBasis | None = None) -> Likelihood:
        moments = self.exact.likelihood_of(spline, basis).values
        return CensoredLikelihood(spline, moments, self.totals, self._counts(spline.rules))

    def expected(self, masses: FloatArray, refinements: Refinements) -> FloatArray:
        first = super().expected(masses, refinements)
        return np.pad(first, ((0, 0), (0, self.values.shape[1] - self._width)))

    def _spread_by(self, masses: FloatArray, refinements: Refinements) -> FloatArray:
        """The values, with the censored rows spread as these masses of the points are."""
        counts = self._counts(self.rules(refinements))
        # A trace of mass keeps a sample without censored rows from dividing by zero.
        rows = masses * counts.pulls(counts.masses(masses)) + 1e-200
        spread = self.sums_at(rows, refinements) * flat(self.table).any(axis=1, keepdims=True)
        return np.hstack([self.exact.values + spread, self.values[:, self._width :]])

    def completed(self, splines: FloatArray, refinements: Array) -> Self:
        values = np.empty_like(self.values)
        for rows, _, own in batches(self, np.arange(len(self)), refinements):
            masses = point_masses(splines[rows], self.rules(own)) + 1e-200
            values[rows] = self.take(rows)._spread_by(masses, own)
        return self.with_values(values)

    def guessed(self, together: bool = False) -> Self:
        source = self.with_values(self.values.sum(axis=0, keepdims=True)) if together else self
        refinements = [0] * len(self.cells)
        rules = self.rules(refinements)
        marginals = [source._guessed_marginal(i, rule) for i, rule in enumerate(rules)]
        values = np.empty_like(self.values)
        for rows, _, _ in batches(self, np.arange(len(self)), np.tile(refinements, (len(self), 1))):
            masses = outer_each([each[0 * rows if together else rows] for each in marginals])
            masses = masses.reshape(len(rows), *(len(rule.points) for rule in rules))
            values[rows] = self.take(rows)._spread_by(masses + 1e-200, refinements)
        return self.with_values(values)

    def _guessed_marginal(self, i: int, rule: Rule) -> FloatArray:
        """Each sample's masses at the points of one variable."""
        cells = self.cells[i]
        masses = np.tile(rule.weights, (len(self), 1))
        if cells.periodic:
            return masses
        ends = self._ranges(i)
        counts = self._range_counts(i)
        is_atom = (ends[:, 1] <= 0) | (ends[:, 0] >= 1)
        on_scale = cells.scale.forward(cells.breaks[0]) + cells.length * ends.clip(0, 1)
        is_limit = self._is_limit(i)
        on_scale[is_limit & (ends[:, 0] <= 0), 0] = -np.inf
        on_scale[is_limit & (ends[:, 1] >= 1), 1] = np.inf
        is_used = ~is_atom & counts.any(axis=0)
        if is_used.any():
            lower, upper = on_scale[is_used].T
            guess = Guess.of(lower, upper, counts[:, is_used], cells.scale.name == "linear")
            between = np.append(0, rule.weights[rule.interval].cumsum())
            places = cells.scale.forward(cells.breaks[0]) + cells.length * between
            masses[:, rule.interval] = guess.probabilities(places).clip(1e-60)
        for point in np.flatnonzero(cells.is_atom(rule.points)):
            is_own = is_atom & (ends[:, 0] < rule.points[point]) & (rule.points[point] < ends[:, 1])
            masses[:, point] = (counts @ is_own + 0.5) / (counts @ ~is_atom + 0.5)
        return masses

    def log_likelihood(
        self,
        splines: FloatArray,
        masses: FloatArray,
        expected: FloatArray,
        refinements: Refinements,
    ) -> FloatArray:
        counts = self._counts(self.rules(refinements))
        logs = np.log(counts.masses(masses))
        # An exact value counts by its density, as it does in an exact row.
        places = np.unravel_index(counts.filled, self.table.shape)[1:]
        for windows, own in zip(self.windows, places, strict=True):
            logs -= _log_widths(windows)[own]
        of_exact = self.exact.log_likelihood(splines, masses, expected, refinements)
        return of_exact + np.bincount(counts.owners, counts.counts * logs, len(self))

    def resampled(
        self, at: PointValues, refinements: Refinements, rng: np.random.Generator, dispersion: float
    ) -> Self:
        rules = self.rules(refinements)
        counts = self.take(np.arange(len(at.masses)))._counts(rules)
        shares = counts.censored_shares(at)
        means = at.masses * per_sample(at.scale, at.masses) * (1 - shares)
        masses = self._gamma(means, rng, dispersion)
        moments = flat(self.moments_at(masses, refinements))
        in_windows = flat(counts.matched_to(shares, at).table)
        table = self._gamma(in_windows, rng, dispersion) * (in_windows > 0)
        # A likelihood takes only the total from the first part.
        totals = moments.sum(axis=1) + table.sum(axis=1)
        first = self.values[:, : self._width] * (totals / self.totals)[:, None]
        others = self.exact.values[:, moments.shape[1] :]
        return self.with_values(np.hstack([first, moments, others, table]))

    def exact_counts(self, i: int) -> FloatArray:
        windows = self.windows[i]
        if len(windows.cuts) == 1:
            return self.exact.marginals[i]
        # Rows that are censored in another variable only are known to a coarse cell.
        coarse = margin(self.table, i)[:, : len(windows.cuts) - 1]
        whole = self.marginals[i] - self.exact.marginals[i]
        sums = np.add.reduceat(whole, windows.cuts[:-1], axis=1)
        shares = np.minimum(coarse / sums.clip(1e-300), 1).repeat(np.diff(windows.cuts), axis=1)
        return np.asarray(self.exact.marginals[i] + whole * shares)

    def visible_ranges(self, i: int) -> FloatArray:
        lower, upper = self._ranges(i).T
        has_rows = self._range_counts(i) > 0
        first = np.where(has_rows, upper, 1).min(axis=1)
        last = np.where(has_rows, lower, 0).max(axis=1)
        is_limit = self._is_limit(i)
        is_open = [has_rows[:, is_limit & each].any(axis=1) for each in (lower <= 0, upper >= 1)]
        return np.where(is_open, [first, last], np.nan).T

    def _ranges(self, i: int) -> FloatArray:
        """The unit ends of a variable's cells, and then of its windows."""
        edges = self.cells[i].unit_edges
        return np.vstack([np.column_stack([edges[:-1], edges[1:]]), self.windows[i].ends])

    def _range_counts(self, i: int) -> FloatArray:
        """Each sample's rows in those."""
        return np.hstack([self.exact.marginals[i], margin(self.table, i)])

    def _is_limit(self, i: int) -> Array:
        """Which of those are censored intervals."""
        first = self.cells[i].size + len(self.windows[i].cuts) - 1
        return np.arange(self.cells[i].size + self.windows[i].size) >= first

    @property
    def telling_rows(self) -> FloatArray:
        heaps = [
            margin(self.table, i)[:, len(each.cuts) - 1 :].max(axis=1, initial=0)
            for i, each in enumerate(self.windows)
        ]
        return np.asarray(self.totals - np.max(heaps, axis=0))


def _log_widths(windows: Windows) -> FloatArray:
    """Those of the cells in the variable's own units. An atom and an interval have zero."""
    fine = windows.fine
    widths = fine.upper[windows.cuts[1:] - 1] - fine.lower[windows.cuts[:-1]]
    return np.pad(np.log(np.where(widths > 0, widths, 1)), (0, len(windows.limits)))
