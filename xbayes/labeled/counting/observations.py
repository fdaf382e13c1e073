"""Observations that are ready to count."""

import copy
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Final, get_args

import numpy as np
import xarray as xr
from dask.base import compute

from xbayes.aliases import Outside
from xbayes.core import limits
from xbayes.core.errors import check_choice, listing, unknown_name_error
from xbayes.core.rows.clusters import Dependence
from xbayes.core.space.axis import Axis
from xbayes.core.space.options import ORDINARY, read_options
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting.censored import columns_of, need_line, read_censored
from xbayes.labeled.counting.groupers import Grouper, groupers, read_by
from xbayes.labeled.counting.row_times import Times, date_columns, in_years
from xbayes.labeled.counting.slots import Slots, cluster_slots, read_cluster, serial_slots
from xbayes.labeled.counting.sources import ROW, column_names, source_of
from xbayes.labeled.engine import dask_array as da
from xbayes.labeled.engine.graphs import OF_SUMS, Dims, aligned
from xbayes.labeled.formulas import parsing as formulas
from xbayes.labeled.stack.coordinates import EXTENT, START
from xbayes.labeled.stack.quantities import has_units, plain_name, plain_numbers
from xbayes.labeled.stack.space import as_names, per_variable
from xbayes.labeled.stack.stack import SampleCoords
from xbayes.labeled.stack.units import warn_of_units

DEFAULT_RULE: Final = "sturges"
DEFAULT_OUTSIDE: Final = "warn"
GROUP: Final = "xbayes group"


@dataclass(frozen=True, kw_only=True)
class CountingRequest:
    """The options of `xbayes.histogram`, as the user gave them."""

    by: Any
    bins: Any
    domain: Any
    outside: str
    scale: Any
    period: Any
    atoms: Any
    dim: Any = None
    weights: Any = None
    formula: Any = None
    cluster: Any = None
    censored: Any = None
    about: Sequence[Mapping[Any, Any]] = ()
    """The attrs of each variable in `like`."""
    standardized: Mapping[str, Axis] | None = None
    """If `like` is a regression, the axis of z for each variable that it has moved."""

    @property
    def quietly(self) -> str:
        """`outside` for a pass that need not report those rows."""
        return "clip" if self.outside == "clip" else "drop"


class Observations:
    """Variables, groups and weights as arrays with the kept dims first.

    `arrays` holds the variables, then the group and the weights if there are any. A censored
    variable holds packed intervals.
    """

    is_previewed = False
    """Whether their values were looked at before they are counted."""

    doubts_weights = False
    """Whether counting is to warn of weights that look like frequencies."""

    def __init__(
        self, data: Any, names: Sequence[Hashable], request: CountingRequest, dated: bool = False
    ) -> None:
        """If they are to be `dated`, the table's column of dates is read too, if it has one."""
        check_choice(request.outside, get_args(Outside), "option for outside")
        if not 1 <= len(names) <= limits.VARIABLES or not all(map(_is_name, names)):
            raise ValueError(
                "Name one to three variables, as in histogram(data, 'weight', "
                "'height'). A further one can be a covariate of regress_observations."
            )
        names = [plain_name(name) for name in names]
        by = read_by(request.by)
        dim = request.dim
        weights = request.weights
        self._cluster = read_cluster(request.cluster)
        self.weighted = weights is not None
        named = [plain_name(weights)] if self.weighted and _is_name(weights) else []
        text = request.formula
        self.formula = None if text is None else formulas.parse(text, column_names(data))
        self._covariates = self.formula.covariates if self.formula else ()
        if both := [name for name in names if name in self._covariates]:
            raise ValueError(f"{both[0]!r} is both a variable and in the formula. Use it once.")
        self.censorings = read_censored(request.censored, names)
        dates = date_columns(data) if dated else []
        self._dates = dates if len(dates) == 1 else []
        self.columns = [
            *self._dates,
            *names,
            *(name for name, _ in by + self._cluster),
            *named,
            *columns_of(self.censorings),
            *self._covariates,
        ]
        source = source_of(data, self.columns)
        self.stays_lazy = False
        if self.formula and (loaded := source.loaded()) is not source:
            source = loaded
            self.stays_lazy = True
            weights = compute(weights)[0]
        self.source = source
        self.request = request
        self.names = [str(name) for name in names]
        self.is_table = source.is_table
        variables = [source.numbers(name) for name in names]
        for i, censoring in enumerate(self.censorings):
            if censoring:
                variables[i] = censoring.intervals(source, names[i], variables[i])
        self.about = [source.about(name) for name in names]
        for name, about, like in zip(names, self.about, request.about, strict=False):
            about |= {key: like[key] for key in (START, EXTENT) if key in like}
            warn_of_units(repr(name), about, like, "in like=")
        if any(variable.size == 0 for variable in variables) and (source.is_table or dim is None):
            raise ValueError("The table is empty. Give at least one observation.")
        self.groupers = groupers(source, by)
        if empty := [grouper.dim for grouper in self.groupers if not grouper.labels.size]:
            raise ValueError(
                f"{empty[0]!r} has no labels: it is empty, or all missing. Group by another."
            )
        self.groups = math.prod(grouper.labels.size for grouper in self.groupers)
        limits.check_count(
            self.groups,
            max(limits.GROUPS, 2 * max(each.size for each in variables)),
            f"groups of {listing(each.dim for each in self.groupers)}",
            8.0 * self.groups,
            "Group a continuous column between edges, with by={name: edges}, or make it a "
            "covariate of xbayes.regress_observations.",
        )
        if self.groupers:
            variables.append(self._group())
        if self.weighted:
            variables.append(source.numbers(*named) if named else source.given(weights, "weights"))
        sizes = {name: size for variable in variables for name, size in variable.sizes.items()}
        self.kept, self.over = _split_dims(tuple(sizes), dim, source.is_table)
        self.shape = tuple(sizes[name] for name in self.kept + self.over)
        self.length = math.prod(self.shape[len(self.kept) :])
        if self.length == 0:
            raise ValueError(
                f"The data are empty along {listing(self.over)}. Give some observations."
            )
        self.arrays = [aligned(variable, self.kept + self.over) for variable in variables]
        self.is_lazy = any(isinstance(array, da.Array) for array in self.arrays)
        self.samples = self._samples(source.coords)
        self.count_dims = self.kept + tuple(grouper.dim for grouper in self.groupers)
        options = [self.per_variable(getattr(request, n), n) for n in ("scale", "period", "atoms")]
        self.options = [read_options(*each) for each in zip(self.names, *options, strict=True)]
        for name, own, censoring in zip(self.names, self.options, self.censorings, strict=True):
            need_line(name, bool(censoring and own.period))

    @property
    def is_censored(self) -> bool:
        """Whether any variable is."""
        return any(self.censorings)

    def by_name(self, value: Any, what: str) -> Any:
        """An argument with the names of the result's dims, and quantities in their units."""
        if has_units(value) or hasattr(value, "__array__"):
            value = dict.fromkeys(self.names, value)
        if not isinstance(value, Mapping):
            return value
        named = {str(plain_name(name)): each for name, each in value.items()}
        for name, about in zip(self.names, self.about, strict=True):
            if name in named:
                units = about.get("units")
                named[name] = plain_numbers(named[name], units, f"{what} for {name!r}")
        return named

    def per_variable(self, value: Any, what: str, default: Any = None) -> list[Any]:
        """An argument for each variable, in that variable's units."""
        return per_variable(self.by_name(value, what), self.names, default)

    def check_size(self, cells: int, series: int = 1) -> None:
        """Refuse counts that would fill the memory."""
        by = f" of {listing(each.dim for each in self.groupers)}" if self.groupers else ""
        limits.check_memory(
            8.0 * self.groups * series * cells,
            f"{self.groups * series:,} groups{by} with {cells:,} cells each",
            "Use fewer bins, group a continuous variable with by={name: edges}, or chunk the data.",
        )

    def covariates(self) -> tuple[dict[str, xr.DataArray], int]:
        """The formula's columns, in memory and flat, and the number of rows."""
        source = self.source
        columns = {}
        if self.is_table:
            for name in self._covariates:
                values = source.series(name).array
                about = source.about(name)
                columns[name] = xr.DataArray(values, dims=ROW, name=name, attrs=about)
            return columns, self.length
        sizes = dict(zip(self.over, self.shape[len(self.kept) :], strict=True))
        for name in self._covariates:
            array = source.data[name].reset_coords(drop=True).compute()
            if extra := [dim for dim in array.dims if dim not in sizes]:
                raise ValueError(
                    f"The covariate {name!r} varies along {listing(extra)}, which is not counted "
                    "over. Add that to dim=, or broadcast the variables along it."
                )
            if array.dims != self.over:
                array = xr.DataArray(array.variable.set_dims(sizes), name=name, attrs=array.attrs)
            columns[name] = array
        return columns, self.length

    @cached_property
    def times(self) -> tuple[Hashable, Times] | None:
        """The dim along which the rows follow each other in time, and their times there."""
        for dim in self.over:
            if found := self.source.times(dim):
                return dim, found
        for name in self._dates:
            years = self.source.variable(name, in_years, float)
            if years.dims[0] in self.over:
                return years.dims[0], Times(years.data, True)
        return ("time", Times(None, False)) if "time" in self.over else None

    def on_rows(self, values: Array) -> xr.Variable:
        """Flat values for the rows that are counted over, with their dims."""
        return xr.Variable(self.over, values.reshape(self.shape[len(self.kept) :]))

    @cached_property
    def row_weights(self) -> FloatArray:
        """The weights of those rows if all series share them, and else ones."""
        if not self.weighted or math.prod(self.arrays[-1].shape[: len(self.kept)]) > 1:
            return np.ones(self.length)
        weights = np.broadcast_to(
            np.asarray(self.arrays[-1], float), (1,) * len(self.kept) + self.shape[len(self.kept) :]
        )
        # Counting refuses those that are negative or infinite.
        return np.where((weights < 0) | np.isinf(weights), 1, np.nan_to_num(weights)).ravel()

    def slots(self, dependence: Dependence, count: int, used: xr.Variable | None = None) -> Slots:
        """Each row's cluster, or its stretch of its sample's rows that are present and `used`."""
        dims = self.kept + self.over
        if dependence == "cluster":
            found = cluster_slots(self.source, *self._cluster[0], count)
            if extra := [dim for dim in found.codes.dims if dim not in dims]:
                raise ValueError(
                    f"The clusters run along {listing(extra)}, and the variables do not. Give a "
                    "label for each row."
                )
            return found
        dim, times = self.times or (None, Times(None, False))
        if len(self.over) != 1:
            if dim is None:
                raise ValueError(
                    f"sample_size='serial' needs the rows in one order, but they lie along "
                    f"{listing(self.over)}, and none has times. Give one dim, or a time coordinate."
                )
            everyone = np.zeros(self.shape[dims.index(dim)], int)
            return Slots(xr.Variable((dim,), serial_slots(everyone, *times, count, False)), count)
        groups = self.arrays[len(self.names)] if self.groupers else 0
        # At a pole a row needs no direction.
        needed = [a for a, own in zip(self.arrays, self.options, strict=False) if not own.period]
        for values in needed or self.arrays[:1]:
            groups = np.where(np.isnan(values), np.min_scalar_type(-self.groups).type(-1), groups)
        if self.weighted:
            groups = np.where(self.arrays[-1] > 0, groups, -1)
        if used is not None:
            groups = np.where(used.values, groups, -1)
        slots = serial_slots(groups, *times, count, self.source.is_partitioned)
        sizes = dict(zip(dims, self.shape, strict=True))
        return Slots(
            xr.Variable(dims, slots).squeeze(
                [d for d, n in zip(dims, slots.shape, strict=True) if n < sizes[d]]
            ),
            count,
        )

    def standardized(self, z: Mapping[int, Any]) -> "Observations":
        """The same rows with z in place of the variables at some positions."""
        new = copy.copy(self)
        new.arrays = [z.get(i, array) for i, array in enumerate(self.arrays)]
        new.options = [ORDINARY if i in z else each for i, each in enumerate(self.options)]
        new.about = [
            {"long_name": f"standardized {name}", "units": "1"} if i in z else self.about[i]
            for i, name in enumerate(self.names)
        ]
        return new

    def in_groups(self, codes: xr.Variable, count: int) -> "Observations":
        """The same rows with one more sample dim, last. Rows of the group −1 are skipped."""
        new = copy.copy(self)
        labels = xr.Variable(GROUP, np.arange(count))
        new.groupers = [*self.groupers, Grouper(GROUP, labels, codes.astype(np.intp))]
        new.groups = self.groups * labels.size
        place = len(self.names)
        group = aligned(new._group(), self.kept + self.over)
        weights = self.arrays[-1:] if self.weighted else []
        new.arrays = [*self.arrays[:place], group, *weights]
        new.samples = SampleCoords((*self.samples.dims, GROUP), self.samples.coords)
        new.count_dims = (*self.count_dims, GROUP)
        return new

    def in_parts(self, nbytes: float) -> tuple[int, list["Observations"]]:
        """The same as dask arrays, if their groups' sums, of so many bytes each, would be large.

        Then a few series are summed and fitted at a time, and a few labels of the largest `by`.
        Returns the axis of the sums along which the parts join.
        """
        lead = len(self.kept)
        sizes = [each.labels.size for each in self.groupers[:-1]]
        if (
            not self.samples.dims[1:]
            or nbytes * self.groups * math.prod(self.shape[:lead]) <= 2 * OF_SUMS
        ):
            return 0, [self]
        whole = copy.copy(self)
        whole.arrays = [
            a if isinstance(a, da.Array) else da.from_array(a, -1, name=False) for a in self.arrays
        ]
        whole.is_lazy = True
        if not sizes:
            return 0, [whole]
        which = int(np.argmax(sizes))
        step = max(int(OF_SUMS / nbytes / self.groups * sizes[which]), 1)
        return lead + which, [
            whole._some_labels(which, slice(i, i + step)) for i in range(0, sizes[which], step)
        ]

    def _some_labels(self, which: int, some: slice) -> "Observations":
        new = copy.copy(self)
        place = len(self.names)
        new.groupers = [*self.groupers]
        new.arrays = [*self.arrays]
        new.groupers[which] = replace(
            self.groupers[which], labels=self.groupers[which].labels[some]
        )
        old = np.arange(self.groups).reshape([each.labels.size for each in self.groupers])
        kept = old[(slice(None),) * which + (some,)].ravel()
        numbers = np.full(self.groups + 1, -1, np.int32)
        numbers[kept] = np.arange(len(kept))
        new.groups = len(kept)
        new.arrays[place] = self.arrays[place].map_blocks(numbers.take, dtype=numbers.dtype)
        return new

    def _group(self) -> xr.Variable:
        first, *others = self.groupers
        group = first.codes
        for other in others:
            combined = group * other.labels.size + other.codes
            group = combined.where((group >= 0) & (other.codes >= 0), -1)
        return group

    def _samples(self, coords: xr.Coordinates) -> SampleCoords:
        dims = tuple(grouper.dim for grouper in self.groupers) + self.kept
        if twice := [name for name in dims if [*map(str, dims), *self.names].count(str(name)) > 1]:
            raise ValueError(
                f"{twice[0]!r} would name two dims of the counts. Use it once: as a variable, in "
                "by=, or as a dim that is kept."
            )
        if len(set(self.names)) < len(self.names):
            name = max(self.names, key=self.names.count)
            raise ValueError(f"Two variables are both {name!r}. Name different ones.")
        kept = coords.to_dataset()
        kept = kept.drop_dims([dim for dim in kept.dims if dim not in self.kept]).drop_encoding()
        labels = {grouper.dim: grouper.labels for grouper in self.groupers}
        kept = kept.drop_vars([*labels, *self.names], errors="ignore")
        return SampleCoords(dims, kept.assign_coords(labels).coords)


def _is_name(value: object) -> bool:
    return isinstance(value, Hashable) and not getattr(value, "shape", ())


def _split_dims(dims: Dims, dim: Any, is_table: bool) -> tuple[Dims, Dims]:
    if is_table and dim is not None:
        raise ValueError(
            "dim= is for Datasets. A table is counted over its rows; use by= to group."
        )
    over = dims if dim is None else tuple(map(plain_name, as_names(dim)))
    for name in over:
        if name not in dims:
            raise unknown_name_error(name, dims, "dim")
    return tuple(name for name in dims if name not in over), tuple(n for n in dims if n in over)
