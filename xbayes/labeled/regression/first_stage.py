"""The first stage of a regression from rows: it moves each variable that can move, and leaves z."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from dask.base import compute

from xbayes.core.regression.first_stage import FirstStage, FirstStageFitter
from xbayes.core.regression.moved_axes import moved_breaks, reach
from xbayes.core.space.axis import Axes, Axis
from xbayes.core.space.binning import Counter
from xbayes.core.space.intervals import are_intervals
from xbayes.core.space.zeros import check_sample_size
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting.histogram import counts_stack
from xbayes.labeled.counting.tally import tally
from xbayes.labeled.engine.apply import Output, apply
from xbayes.labeled.engine.sample_names import SampleNames
from xbayes.labeled.fitting.rows import FitRows
from xbayes.labeled.formulas.model import Model
from xbayes.labeled.formulas.moves import END, FITTED_RANGE, LOCATION, LOG_SPREAD, VARIABLE
from xbayes.labeled.regression.series import SampleRows, SeriesReader
from xbayes.labeled.stack.passes import places_of
from xbayes.labeled.stack.space import Dimension

_GROUP = "xbayes sample"

_IRRATIONAL = (5**0.5 - 1) / 2, 2**0.5 - 1, 3**0.5 - 1
"""For each variable, a step whose multiples fill the unit interval evenly."""


@dataclass(frozen=True, eq=False)
class _SeriesFit:
    """Fits each group of one series. Without a size, a sample is worth Kish's."""

    read: SeriesReader
    fit: FirstStageFitter
    moved: Sequence[int]
    size: str

    def __call__(self, *blocks: Array) -> list[Array]:
        *arrays, sizes, places = (block[0] for block in blocks)
        found = np.full((1, len(sizes)), None)
        for rows in self.read(arrays):
            if self.size == "given":
                size = sizes[rows.group]
                check_sample_size(np.array([size]), np.array([True]))
            else:
                size = rows.weights.sum() if self.size == "sum" else rows.kish_size
            responses = self.read.responses(rows, self.moved, size)
            found[0, rows.group] = self.fit(responses, rows.slots, places[rows.group])
        return [found]


@dataclass(frozen=True, eq=False)
class _SeriesZ:
    """Standardizes one series. A rounded value gets a place within its step."""

    read: SeriesReader
    model: Model
    moved: Sequence[int]

    def __call__(self, *blocks: Array) -> list[Array]:
        *arrays, fits = (block[0] for block in blocks)
        kinds = [complex if are_intervals(arrays[i]) else float for i in self.moved]
        z = np.full((len(self.moved), len(self.read.is_used)), np.nan, np.result_type(*kinds))
        for rows in self.read(arrays):
            fit: FirstStage = fits[rows.group]
            own = self.read.responses(rows, self.moved, fit.size)
            for k, i in enumerate(self.moved):
                own.values[k] += np.sqrt(12) * own.blurs[k] * self._within_steps(rows, i)
            done = 0
            for places, matrix in self.model.chunks(own.places):
                z[:, places] = fit.residuals(matrix, own.take(slice(done, done + len(places))))
                done += len(places)
        pairs = zip(z.reshape(len(z), 1, *self.read.shape), kinds, strict=True)
        return [own if kind is complex else own.real for own, kind in pairs]

    def _within_steps(self, rows: SampleRows, i: int) -> FloatArray:
        """Places from −1/2 to 1/2 that spread equal values evenly, in any order of the rows."""
        ranks = np.arange(len(rows.places))
        if self.read.steps[i]:
            others = np.delete(rows.values, i, 0)
            order = np.lexsort([*others, self.model.sort_keys[rows.places], rows.values[i]])
            ranks[order] = ranks.copy()
        return np.asarray(ranks * _IRRATIONAL[i] % 1 - 0.5)


@dataclass(frozen=True, eq=False)
class Moved:
    """The first stages of all samples, for some `variables`. A sample without rows has None."""

    variables: Sequence[int]
    fits: xr.Variable
    z: Sequence[Any]

    @classmethod
    def of(
        cls,
        rows: FitRows,
        read: SeriesReader,
        inputs: Sequence[xr.Variable],
        fitter: FirstStageFitter,
        model: Model,
        variables: Sequence[int],
    ) -> Self:
        """Fit them, and report the rows outside the domain. It computes lazy data."""
        data = rows.data
        whole = rows.choice.whole()
        counts = tally(data, Counter(whole, data.groups, rows.outside))
        stack = counts_stack(data, whole, counts, data.samples, data.count_dims)
        sizes = {dim: stack.variable.sizes[dim] for dim in data.count_dims}

        def by_series(values: xr.Variable) -> xr.Variable:
            flat = values.set_dims(sizes).data.reshape(*data.shape[: len(data.kept)], -1)
            return xr.Variable((*data.kept, _GROUP), flat)

        given = rows.sample_size
        is_given = given is not None and not isinstance(given, str)
        kernel = _SeriesFit(read, fitter, variables, "given" if is_given else str(given))
        others = [stack.per_sample(given if is_given else 1, "sample_size"), places_of(stack)]
        labels = SampleNames("The data", data.samples.coords)
        (fits,) = apply(
            kernel,
            [*inputs, *map(by_series, others)],
            data.kept,
            [Output({_GROUP: data.groups}, object)],
            labels,
            step=1,
            threads=True,
        )
        fits = fits.copy(data=compute(fits.data, counts)[0])

        of_rows = dict(zip(data.over, read.shape, strict=True))
        outputs = [Output(of_rows, complex if data.censorings[i] else float) for i in variables]
        standardize = _SeriesZ(read, model, variables)
        z = apply(standardize, [*inputs, fits], data.kept, outputs, labels, step=1)
        by_sample = xr.Variable(tuple(sizes), fits.values.reshape(tuple(sizes.values())))
        return cls(variables, by_sample.transpose(*data.samples.dims), [own.data for own in z])

    @property
    def _present(self) -> list[FirstStage]:
        return [fit for fit in self.fits.values.flat if fit is not None]

    def own_parts(
        self, rows: FitRows, splines: Axes, given: Mapping[int, Axis]
    ) -> dict[str, Dimension]:
        """The axis that each is predicted on, unless that is `given`. `splines` are those of z."""
        parts = {}
        for own, i in enumerate(self.variables):
            cells = rows.choice.variables[i]
            z = splines[i]
            outlines = [fit.outlines[own] for fit in self._present]
            domain = cells.in_cells(cells.reaching(reach(outlines, z, cells.options.scale))).axis
            axis = domain.with_breaks(moved_breaks(domain, z, outlines, len(splines)), z.degree)
            parts[cells.name] = Dimension(cells.name, given.get(i, axis), rows.data.about[i], i)
        return parts


def coefficients(
    moved: Moved | None, samples: dict[Any, int], names: Sequence[str], terms: int, draws: int
) -> dict[str, xr.Variable]:
    """The first stage's part of a result. A variable that does not move has zeros."""
    drawn = {"draw": draws} if draws else {}
    sizes = {
        LOCATION: drawn | {VARIABLE: len(names), "term": terms},
        LOG_SPREAD: drawn | {VARIABLE: len(names), "term": terms},
        FITTED_RANGE: {VARIABLE: len(names), END: 2},
    }
    found = {}
    for name, own in sizes.items():
        values = np.zeros((*samples.values(), *own.values()))
        field = f"drawn_{name}" if "draw" in own else name
        if moved:
            for index, fit in np.ndenumerate(moved.fits.values):
                values[index][..., moved.variables, :] = getattr(fit, field) if fit else np.nan
        found[name] = xr.Variable((*samples, *own), values)
    return {
        name: each.transpose(..., VARIABLE) if "term" in each.dims else each
        for name, each in found.items()
    }
