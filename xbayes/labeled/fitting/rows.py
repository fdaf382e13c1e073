"""Rows for the likelihood methods: their domain and knots, and the sums that stand for them."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import xarray as xr

from xbayes.aliases import AutoKnots, PerVariable
from xbayes.core.censoring.samples import CensoredSums
from xbayes.core.censoring.summer import CensoredSummer
from xbayes.core.censoring.windows import Windows
from xbayes.core.errors import check_choice
from xbayes.core.likelihood.samples import CellCounts, RowSums, Samples
from xbayes.core.rows.clusters import Dependence
from xbayes.core.rows.effective_size import WeightSummer, kish_sizes
from xbayes.core.rows.row_sums import RowSummer
from xbayes.core.space.axis import Axes
from xbayes.core.space.binning import Bins, Counter
from xbayes.core.space.hints import warn_of_frequencies
from xbayes.core.space.intervals import is_censored, packed
from xbayes.core.space.values import ValueReader
from xbayes.core.space.wider import widened
from xbayes.labeled.counting.grid_choice import GridChoice
from xbayes.labeled.counting.histogram import space_of
from xbayes.labeled.counting.observations import CountingRequest, Observations
from xbayes.labeled.counting.slots import Slots
from xbayes.labeled.counting.tally import tally
from xbayes.labeled.engine.apply import NUMBER, apply
from xbayes.labeled.engine.sample_names import SampleNames
from xbayes.labeled.fitting import advice
from xbayes.labeled.fitting.counts import (
    CountReader,
    FitInput,
    SampleReader,
    check_cells,
    choose_splines,
)
from xbayes.labeled.fitting.doubts import Doubts
from xbayes.labeled.fitting.reach import reach
from xbayes.labeled.stack.coordinates import EXTENT, HIDDEN_ABOVE, HIDDEN_BELOW, ROUNDING
from xbayes.labeled.stack.stack import Stack

_CELLS_OF_THREE = 40
"""Those of a continuous variable, where three are counted in cells. More cost time."""


_WINDOWS = {1: 128, 2: 32, 3: 14}
"""By the number of variables: the cells of each, and its intervals, that censored rows are counted
in. More follow many distinct limits more closely, and cost time and memory."""


@dataclass(frozen=True, eq=False)
class FitRows:
    """Observations with their cells. `hints` are the options that they seem to need, as typed."""

    data: Observations
    choice: GridChoice
    bins: tuple[Bins, ...]
    outside: str
    hints: str
    sample_size: Any
    infers: bool

    @classmethod
    def of(
        cls,
        table: Any,
        variables: Sequence[Hashable],
        request: CountingRequest,
        sample_size: Any,
        infers: bool,
    ) -> Self:
        """Choose the domain. A call that `infers` from the rows looks for their times."""
        word = sample_size if isinstance(sample_size, str) else None
        if word is not None:
            check_choice(word, ("serial", "sum", "independent"), "sample_size")
        if word == "serial" and request.cluster is not None:
            raise ValueError(
                "Give cluster= or sample_size='serial', not both. If each cluster is a series, "
                "cluster= allows for that already."
            )
        suspects = infers and sample_size is None and request.cluster is None
        data = Observations(table, variables, request, dated=suspects or word == "serial")
        choice = GridChoice(data, "following", counted=word == "sum")
        bins = _cells(choice)
        hints = ""
        data.doubts_weights = data.weighted and (sample_size is None or word == "independent")
        if data.is_previewed:
            hints = advice.suggest_options(choice)
            advice.warn_of_pole(choice)
            if request.outside == "clip":
                advice.warn_of_clipping(choice)
            for each, about in zip(choice.variables, data.about, strict=True):
                if each.lattice:
                    about[ROUNDING] = np.array([each.lattice.origin, each.lattice.step], float)
            _note_extents(choice, bins)
            for i, ends in choice.preview.visible.items():
                notes = zip((HIDDEN_BELOW, HIDDEN_ABOVE), ends, strict=True)
                own = {note: float(end) for note, end in notes if np.isfinite(end)}
                if request.standardized:  # Models can be joined only if they say the same.
                    own = {
                        k: v
                        for k, v in request.about[i].items()
                        if k in (HIDDEN_BELOW, HIDDEN_ABOVE)
                    }
                data.about[i] |= own
            if data.doubts_weights:
                warn_of_frequencies(choice.preview.weights, advice.is_table(choice.preview))
        return cls(data, choice, bins, request.outside, hints, sample_size, infers)

    def standardized(self, variables: Sequence[int], z: Sequence[Any]) -> Self:
        """With z in place of some variables. The rows outside have been reported."""
        choice = self.choice.standardized(dict(zip(variables, z, strict=True)))
        outside = self.data.request.quietly
        bins = _cells(choice)
        _note_extents(choice, bins)
        return replace(self, data=choice.data, choice=choice, bins=bins, outside=outside)

    @property
    def sample_shape(self) -> dict[Hashable, int]:
        """The sizes of the sample dims."""
        data = self.data
        sizes = dict(zip(data.kept, data.shape, strict=False))
        return {each.dim: each.labels.size for each in data.groupers} | sizes

    def splines(
        self, knots: AutoKnots, degree: PerVariable[int], spans: Callable[[float], int]
    ) -> Axes:
        """The basis. A variable that a dict of knots leaves out gets automatic ones."""
        data = self.data
        given: Any = data.by_name(knots, "knots")
        if isinstance(given, dict):
            given = {**dict.fromkeys(data.names, "auto"), **given}
        space = space_of(data, self.bins)
        degree = data.by_name(degree, "degree")
        preview = partial(self.choice.marginals, self.bins)
        return choose_splines(space, given, degree, spans, preview, self._counted)

    def widened(self, splines: Axes, knots: AutoKnots) -> Axes:
        """The same with room for the tails, where the domain and the knots are chosen here."""
        data = self.data
        found = list(splines)
        is_dependent = self.dependence in ("cluster", "serial")
        for cells, each in zip(
            self.choice.variables, data.per_variable(knots, "knots", "auto"), strict=True
        ):
            i = cells.position
            if isinstance(each, str) and cells.bins is None and any(cells.open_ends):
                found[i] = widened(
                    splines[i], reach(cells, self.bins[i], self.choice.preview, is_dependent)
                )
        return tuple(found)

    @property
    def _counted(self) -> list[str]:
        """The variables that `bins` or a coarse rounding has put into cells."""
        pairs = zip(self.data.names, self.choice.variables, strict=True)
        return [name for name, each in pairs if each.bins is not None or each.is_coarse]

    @cached_property
    def _windows(self) -> list[Windows]:
        """Those that censored rows are counted in."""
        names = self.data.names
        intervals = self.choice.preview.intervals
        count = _WINDOWS[len(names)]
        found = []
        for i, bins in enumerate(self.bins):
            cells = count if self._counted or set(intervals) - {i} else 0
            if names[i] in self._counted:
                cells = bins.size
            own = intervals.get(i, np.empty(0, complex))
            own = own[is_censored(own)]
            if i in intervals and not len(own):  # The preview may have missed a few.
                own = packed(
                    np.array([-np.inf, bins.axis.breaks[-2]]),
                    np.array([bins.axis.breaks[1], np.inf]),
                )
            plausible = self.choice.variables[i].plausible_range
            found.append(Windows.of(bins.axis, own, cells, count, plausible))
        return found

    @property
    def sizes(self) -> Any:
        """What each sample would be worth if its rows were independent, or None if that is the
        sum of its weights."""
        data = self.data
        given = self.sample_size
        if given is not None and not isinstance(given, str):
            return given
        if given == "sum" or not data.weighted:
            return None
        sums = tally(data, WeightSummer(self.choice.whole(), data.groups, data.request.quietly))
        inputs = [xr.Variable((*data.count_dims, "xbayes sum"), sums)]
        labels = SampleNames("The data", data.samples.coords)
        return xr.DataArray(
            apply(lambda a: [kish_sizes(a)], inputs, data.samples.dims, [NUMBER], labels)[0]
        )

    @property
    def dependence(self) -> Dependence | None:
        """How the rows may depend on each other."""
        if self.data.request.cluster is not None:
            return "cluster"
        if isinstance(self.sample_size, str) and self.sample_size == "serial":
            return "serial"
        if self.sample_size is None and self.infers and self.data.times:
            return "suspected"
        return None

    @property
    def remedy(self) -> str:
        """What these rows suggest for a fit that misses them, if anything."""
        if self.hints:
            return f"Use {self.hints}."
        if self.outside == "clip":
            return "If rows are clipped to an end, give it an atom with atoms=."
        return ""

    def doubts(self, slots: Slots | None) -> Doubts:
        """What words the warnings about that dependence."""
        has_times = self.dependence == "serial" and self.data.times is not None
        return Doubts(self.dependence, self.infers, has_times, slots.census if slots else None)

    def by_slot(self, splines: Axes, slots: Slots) -> FitInput:
        """The input of a fit, with sums for each slot."""
        fit_input = self.fit_input(
            splines, self.sizes, self.data.in_groups(slots.codes, slots.size + 1)
        )
        stack = replace(fit_input.stack, samples=self.data.samples)
        read = replace(fit_input.read, dependence=self.dependence)
        return replace(fit_input, stack=stack, read=read)

    def _counter(self, splines: Axes, groups: int) -> tuple[Counter, Samples]:
        """What adds up the rows, and the kind of samples that it makes."""
        cells = tuple(each.axis for each in self.bins)
        shared = self.bins, groups, self.outside
        if self._counted and not self.data.is_censored:
            counter = Counter(*shared)
            return counter, CellCounts(cells, splines, np.empty((0, math.prod(counter.shape))))
        steps = tuple(each.step for each in self.choice.variables)
        if self.data.is_censored:
            counter = CensoredSummer(
                *shared,
                splines=splines,
                steps=steps,
                windows=self._windows,
                is_counted=bool(self._counted),
            )
            values = np.empty((0, *counter.shape))
            return counter, CensoredSums(cells, splines, values, windows=self._windows)
        counter = RowSummer(*shared, splines=splines, steps=steps)
        return counter, RowSums(cells, splines, np.empty((0, *counter.shape)))

    def fit_input(
        self, splines: Axes, sizes: Any = None, data: Observations | None = None
    ) -> FitInput:
        """Sum the rows or, if a variable is in cells, count them.

        `data` are the same rows in finer groups. If their sums would be large, those are lazy.
        """
        data = data or self.data
        space = space_of(self.data, self.bins)
        reader = ValueReader(space.axes, "counts")
        counter, empty = self._counter(splines, data.groups)
        if empty.are_counts:
            dims = space.dims
            read = SampleReader(empty, CountReader(reader, needs_whole=False), sizes is not None)
        else:
            dims = ("xbayes sum",)
            read = SampleReader(empty, None, sizes is not None)
        axis, parts = (
            (0, [data]) if data is self.data else data.in_parts(8.0 * math.prod(counter.shape))
        )
        each = [tally(part, replace(counter, groups=part.groups)) for part in parts]
        values = xr.Variable(
            (*data.count_dims, *dims), np.concatenate(each, axis) if each[1:] else each[0]
        )
        values = values.transpose(*data.samples.dims, ...)
        stack = Stack(values, space, reader, data.samples, "The data", "")
        stack = stack.with_history(
            "observations",
            outside=self.outside,
            weighted=data.weighted,
            **({} if (cluster := data.request.cluster) is None else {"cluster": cluster}),
        )
        sizes = replace(stack, samples=self.data.samples).per_sample(
            1 if sizes is None else sizes, "sample_size"
        )
        return FitInput(stack, sizes, read)


def _cells(choice: GridChoice) -> tuple[Bins, ...]:
    """Those of each variable. If one of three is counted in cells, the others get fewer."""
    bins = choice.for_all_groups()
    is_counted = [each.bins is not None or each.is_coarse for each in choice.variables]
    if len(bins) > 2 and any(is_counted):
        fewer = choice.coarsened(bins, _CELLS_OF_THREE)
        bins = tuple(bins[i] if own else fewer[i] for i, own in enumerate(is_counted))
    check_cells(tuple(each.axis for each in bins))
    return bins


def _note_extents(choice: GridChoice, bins: Sequence[Bins]) -> None:
    """Tell figures where the rows are, if the tails may reach farther."""
    for cells, own, about in zip(choice.variables, bins, choice.data.about, strict=True):
        if any(cells.open_ends):
            about[EXTENT] = own.axis.breaks[[0, -1]]
