"""From `bins` and `domain` to a grid, with a look at the data where these leave a choice."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from xbayes.core import limits
from xbayes.core.errors import check_choice, listing, whole_number
from xbayes.core.space.binning import SIZE_RULES, SPREAD_RULES, Bins, Counter
from xbayes.core.space.hints import period_start, warn_of_codes
from xbayes.core.space.intervals import are_intervals
from xbayes.core.space.knots import increasing
from xbayes.core.typing import FloatArray
from xbayes.labeled.counting import heaps
from xbayes.labeled.counting.observations import DEFAULT_RULE, Observations
from xbayes.labeled.counting.preview import Preview, group_sizes, take_preview
from xbayes.labeled.counting.tally import tally
from xbayes.labeled.counting.variable_cells import VariableCells, stated_count
from xbayes.labeled.stack import coordinates
from xbayes.labeled.stack.cells import read_domain

_PREVIEWED_FOR_RULES = 10**6
_PREVIEWED = 10**5
"""The observations that are looked at: for NumPy's rules of spread, which are exact up to there,
and otherwise. More cost time, and hardly move an edge."""


class GridChoice:
    """The cells of all variables.

    A variable for which `bins` says nothing gets the `default`: fine cells that are "following"
    it, for a fit of rows; the equal cells of "sturges"; or as many that are "spread" over its bulk.
    Rows that are `counted` have weights that are frequencies.
    """

    def __init__(
        self,
        data: Observations,
        default: Literal["following", "sturges", "spread"],
        counted: bool = False,
    ) -> None:
        bins = data.request.bins
        if (
            isinstance(bins, list | tuple)
            and len(bins) == len(data.names) > 1
            and (
                len(bins) == 2
                or np.ndim(bins[0])
                or all(isinstance(n, int) and n > 1 for n in bins)
            )
        ):
            raise ValueError(
                f"bins has {'two' if len(bins) == 2 else 'three'} entries, which could be edges "
                "or one for each variable. Use a "
                f"dict, as in bins={{{data.names[0]!r}: 10, {data.names[1]!r}: 20}}."
            )
        given = data.per_variable(bins, "bins")
        rule = None if default == "following" else DEFAULT_RULE
        choices = [
            rule if each is None else _read_bins(name, each)
            for name, each in zip(data.names, given, strict=True)
        ]
        _check_cells([stated_count(each) for each in choices])
        self.data = data
        self._has_frequencies = counted
        self.needs_values = any(isinstance(each, str) and each in SPREAD_RULES for each in choices)
        domains = data.per_variable(data.request.domain, "domain")
        self.variables = [
            VariableCells(
                name=name,
                position=i,
                options=data.options[i],
                bins=choices[i],
                bounds=read_domain(name, (None, None) if domains[i] is None else domains[i]),
                preview=lambda: self.preview,
            )
            for i, name in enumerate(data.names)
        ]
        for each in self.variables:
            if given[each.position] is None and default != "sturges":
                # A Dataset in a given domain is counted without a look at it, lazy or not.
                each.is_chosen = default == "following" or data.is_table or not each.is_given
        is_needed = data.is_censored or any(each.needs_preview for each in self.variables)
        if is_needed or (default == "following" and not data.is_lazy):
            if not self.preview.total:
                raise ValueError(
                    f"No observation is complete: each lacks {listing(data.names)}, a weight or a "
                    "group. Check the columns, and the edges in by=."
                )
            self._settle_heaps()
        elif data.is_lazy or not any(v.options.period or v.may_hide_noise for v in self.variables):
            return
        self._inspect()

    @cached_property
    def preview(self) -> Preview:
        """The look at the data. It computes lazy ones."""
        most = _PREVIEWED_FOR_RULES if self.needs_values else _PREVIEWED
        return take_preview(self.data, most, self._has_frequencies)

    def _settle_heaps(self) -> None:
        """Leave out codes and adopt atoms, in each variable whose cells are chosen here."""
        data = self.data
        request = self.data.request
        atoms, scales = (data.per_variable(getattr(request, n), n) for n in ("atoms", "scale"))
        for i, each in enumerate(self.variables):
            if not each.is_chosen or each.options.period:
                continue
            if not each.is_given and heaps.leave_out_codes(data, each, self.preview):
                del self.preview
            is_open = atoms[i] is None and scales[i] != "linear"
            if is_open and heaps.adopt_atoms(data, each, self.preview):
                self.variables[i] = replace(each, options=data.options[i])
                del self.preview

    def _inspect(self) -> None:
        """Take from the preview the noise of atoms, and the codes and the start of a period."""
        self.data.is_previewed = True
        for i, (each, about) in enumerate(zip(self.variables, self.data.about, strict=True)):
            each.noise = self.preview.noise[i]
            if period := each.options.period:
                warn_of_codes(each.in_cells(each.domain).axis, self.preview.with_ends(i))
                if each.is_free and (start := period_start(np.unique(each.values), period)):
                    about[coordinates.START] = start

    def standardized(self, z: Mapping[int, Any]) -> "GridChoice":
        """The same with z in place of the variables at some positions. Its domain holds all rows,
        or is that of `like`, to which they are then clipped."""
        like = self.data.request.standardized or {}
        domains = {
            i: like[name].breaks[[0, -1]] for i, name in enumerate(self.data.names) if name in like
        }
        new = copy.copy(self)
        new.data = self.data.standardized(
            {i: _clipped(each, *domains[i]) if i in domains else each for i, each in z.items()}
        )
        del new.preview
        new.variables = list(self.variables)
        preview = new.preview
        for i in z:
            new.variables[i] = VariableCells(
                name=self.data.names[i],
                position=i,
                options=new.data.options[i],
                bins=None,
                bounds=np.array(domains.get(i, [-np.inf, np.inf])),
                preview=lambda: preview,
                is_standardized=True,
            )
        return new

    def whole(self) -> tuple[Bins, ...]:
        """One cell for each variable's domain."""
        return tuple(each.in_cells(each.domain) for each in self.variables)

    def for_all_groups(self) -> tuple[Bins, ...]:
        """One grid. A rule goes by the median size of the groups that have observations."""
        data = self.data
        size = float(self.data.length)
        has_rule = any(isinstance(each.bins, str) for each in self.variables)
        if has_rule and (data.is_table or data.groupers):
            if data.is_table:
                counter = Counter(self.whole(), data.groups, data.request.quietly)
                counts = np.asarray(tally(data, counter, weighted=False))
                sizes = counts.reshape(data.groups, -1).sum(axis=1)
            else:
                sizes = group_sizes(data)
            size = float(np.median(sizes[sizes > 0])) if sizes.any() else 1
        return self.grid(self.shape(size))

    def shape(self, group_size: float, values: Sequence[FloatArray] | None = None) -> list[int]:
        """The numbers of cells for a group of this size, with these values or typical ones."""
        shape = [
            each.cell_count(group_size, values[each.position] if values else None)
            for each in self.variables
        ]
        _check_cells(shape)
        return shape

    def grid(self, shape: Sequence[int]) -> tuple[Bins, ...]:
        """The cells, with these numbers of them where they are equal."""
        pairs = zip(self.variables, shape, strict=True)
        return tuple(each.in_cells(self._edges(each, size)) for each, size in pairs)

    def coarsened(self, bins: Sequence[Bins], most: int) -> tuple[Bins, ...]:
        """The same with neighbors joined, to so many cells at most."""
        edges = (each.axis.breaks for each in bins)
        kept = (
            e[np.unique(np.linspace(0, len(e) - 1, most + 1).round().astype(int))] for e in edges
        )
        return tuple(map(VariableCells.in_cells, self.variables, kept))

    def marginals(self, bins: Sequence[Bins]) -> tuple[float, list[FloatArray]]:
        """The size of a typical observation's sample, and the previewed counts of each variable."""
        preview = self.preview
        counts = []
        # By the root of its size, a small sample counts without being drowned.
        weights = (preview.weights > 0) / np.sqrt(sizes := preview.sizes)
        for each, values in zip(bins, preview.columns, strict=True):
            cells = each.locate(values)
            inside = (cells >= 0) & (cells < each.size)
            counts.append(np.bincount(cells[inside], weights[inside], each.size).astype(float))
        return math.exp(weights @ np.log(sizes) / max(weights.sum(), 1e-300)), counts

    def _edges(self, variable: VariableCells, size: int) -> FloatArray:
        if isinstance(variable.bins, np.ndarray):
            return variable.bins
        if variable.bins is None:
            return variable.following_edges()
        if variable.is_chosen and (spread := variable.spread_edges(size)) is not None:
            return variable.halved_where_crowded(spread)
        edges = variable.equal_edges(size)
        if variable.is_chosen:
            edges = variable.halved_where_crowded(edges)
        if not self.data.is_lazy:
            variable.warn_of_comb(edges)
        return edges


def _clipped(values: Any, low: float, high: float) -> Any:
    if not are_intervals(values):
        return values.clip(low, high)
    return np.where(values.real < values.imag, values, values.real.clip(low, high) * (1 + 1j))


def _read_bins(name: str, bins: Any) -> FloatArray | int | str:
    if isinstance(bins, str):
        check_choice(bins, (*SIZE_RULES, *SPREAD_RULES), "rule for bins")
        return bins
    if np.ndim(bins) > 0:
        return increasing(bins, f"The edges of {name!r}")
    return whole_number(bins, f"bins for {name!r}", 1)


def _check_cells(shape: Sequence[int]) -> None:
    limits.check_cells(math.prod(shape), "cells in one histogram", "Use fewer bins.")
