"""A trial of the first stage on some rows. It shows how many columns each smooth needs, and which
variables can move."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import scipy

from xbayes.core.arrays.tensor import flat
from xbayes.core.errors import FitWarning, warn
from xbayes.core.regression.columns_needed import SharedResiduals
from xbayes.core.regression.location import Responses, fit_in_memory, plausible_z
from xbayes.core.regression.moved_axes import spacing_at
from xbayes.core.seeds import spread_picks
from xbayes.core.space.axis import Axis
from xbayes.core.space.intervals import packed
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import Output
from xbayes.labeled.fitting.counts import Counts
from xbayes.labeled.fitting.formula_design import FormulaDesign
from xbayes.labeled.formulas.model import Model
from xbayes.labeled.regression.groups import Groups
from xbayes.labeled.regression.series import SampleRows, SeriesReader

SERIES = 8
_SAMPLES = 16
_ROWS = 8000
"""The series, the samples and each one's rows that are tried. More cost time."""

_MOST_COLUMNS = 220
"""A design grows to so many columns at most. The time of a fit grows with their square."""

_AT_BOUND = 0.05
_PILED = (0.002, 0.03)
"""A variable cannot move if a share of its moved densities lies beyond an end of its domain, or
within so many spreads of it. That end is a bound, which stays where it is. The share goes from the
first to the second as the location varies by up to one spread, since moving then gains more."""

_RESOLVED = 0.99
"""The share of the rows whose spread must span the knots that a user has given."""


class TrialRows(NamedTuple):
    """One sample's, with slots within which they may depend on each other.

    Rows that are the means of counts have each variable's variance `within` those.
    """

    responses: Responses
    slots: Array
    within: FloatArray | None = None


class TrialFit(NamedTuple):
    """Their μ, σ and z, each as (variables, rows)."""

    location: FloatArray
    spread: FloatArray
    z: FloatArray


def trial_rows(
    read: SeriesReader, series: Sequence[Sequence[Array]], candidates: Sequence[int]
) -> list[TrialRows]:
    """With all variables. Those that are no `candidates` for moving are normal scores."""
    samples = [rows for arrays in series for rows in read(arrays)]
    picked = [samples[i] for i in spread_picks(len(samples), _SAMPLES)]
    return list(map(partial(_of_sample, read, candidates), picked))


def _of_sample(read: SeriesReader, candidates: Sequence[int], rows: SampleRows) -> TrialRows:
    rows = rows.take(spread_picks(len(rows.places), _ROWS))
    values = np.array(list(map(normal_scores, rows.values)))
    blurs = np.full(values.shape, 0.1)
    own = read.responses(rows, candidates, rows.kish_size)
    if candidates:
        values[candidates] = own.values
        blurs[candidates] = own.blurs
    intervals = None
    if own.intervals is not None:
        intervals = packed(values, values)
        intervals[candidates] = own.intervals
    slots = np.arange(len(rows.places)) if rows.slots is None else rows.slots
    return TrialRows(own._replace(values=values, blurs=blurs, intervals=intervals), slots)


def trial_means(counts: Counts, design: FormulaDesign) -> list[TrialRows]:
    """For some columns of a stack, its samples' mean cell numbers as rows. It computes those."""
    read = counts.reader(())
    stack = counts.stack
    moments = Output({"xbayes moment": 2, "xbayes variable": len(stack.space.parts)})

    def kernel(block: Array, sizes: Array) -> list[FloatArray]:
        present, samples = read(block, sizes)
        found = np.full((len(block), *moments.shape), np.nan)
        for i, marginal in enumerate(samples.marginals):
            powers = np.arange(marginal.shape[1])[:, None] ** [1, 2]
            found[present, :, i] = marginal @ powers / samples.totals[:, None]
        return [found]

    (found,) = stack.apply(kernel, [moments], counts.sizes)
    values = found.transpose(..., *design.over, *moments.sizes).values
    columns = values.reshape(-1, len(design.weights), *moments.shape)
    slots = next(
        each
        for each in (design.clusters, design.times, np.arange(len(design.weights)))
        if each is not None
    )
    samples = []
    for column in columns[spread_picks(len(columns), SERIES)]:
        places = np.flatnonzero(~np.isnan(flat(column)[:, 0]) & (design.weights > 0))
        places = places[spread_picks(len(places), _ROWS)]
        if len(places):
            means, squares = column[places].transpose(1, 2, 0)
            rows = Responses(places, means, np.full(means.shape, 1e-3), np.ones(len(places)))
            within = (squares - means**2).mean(axis=1) + 1 / 12
            samples.append(TrialRows(rows, slots[places], within))
    return samples


def normal_scores(values: FloatArray) -> FloatArray:
    """Those of the middle ranks."""
    ordered = np.sort(values)
    ranks = ordered.searchsorted(values, "left") + ordered.searchsorted(values, "right")
    return np.asarray(scipy.special.ndtri(ranks / 2 / len(values)))


def with_enough_columns(
    groups: Groups, samples: Sequence[TrialRows]
) -> tuple[Groups, list[TrialFit]]:
    """Double the columns of each smooth that leaves a pattern in the residuals, until none does.

    Also returns the last fits.
    """
    while True:
        fits = [_fit(groups, each.responses) for each in samples]
        model = groups.design.model
        lacking = [name for name in model.capped if _lacks_columns(model, name, samples, fits)]
        wanted: dict[str, int] = {}
        for name in filter(model.may_grow, lacking):
            doubled = wanted | {name: 2 * model.smooths[name].size}
            if model.columns_with(doubled) <= _MOST_COLUMNS:
                wanted = doubled
        if not wanted:
            break
        groups = Groups.of(groups.design.with_columns(wanted))
    for name in lacking:
        size = model.smooths[name].size
        warn(
            f"{name} uses up its {size} columns, and its effect is rougher than they can follow. "
            f"Give it k={2 * size}.",
            FitWarning,
        )
    return groups, fits


def _lacks_columns(
    model: Model, smooth: str, samples: Sequence[TrialRows], fits: Sequence[TrialFit]
) -> bool:
    shared = []
    for sample, fit in zip(samples, fits, strict=True):
        worth = np.ones(len(fit.z))
        if sample.within is not None:
            worth = (fit.z * fit.spread).var(axis=1) / sample.within
        points = model.points(smooth, sample.responses.places)
        size = model.smooths[smooth].size
        shared.append(SharedResiduals.of(fit.z, points, sample.slots, size, worth))
    return bool(shared) and reduce(SharedResiduals.plus, shared).call_for_more


def _fit(groups: Groups, rows: Responses) -> TrialFit:
    columns = groups.columns.at(rows.places)
    fits = fit_in_memory(groups.standardized, columns, rows)
    location, spread = np.array([fit.at(columns) for fit in fits]).swapaxes(0, 1)
    return TrialFit(location, spread, plausible_z(fits, rows, location, spread))


def can_move(fits: Sequence[TrialFit], variable: int, domain: Axis, given: Axis | None) -> bool:
    """Whether a variable keeps clear of its bounds, and suits any knots that are `given`."""
    start, end = domain.scale.forward(domain.breaks[[0, -1]])
    at_bounds = []
    shifts = []
    is_resolved = []
    for fit in fits:
        location, spread, z = (each[variable] for each in fit)
        ordered = np.sort(z)
        below = ordered.searchsorted((start - location) / spread + _AT_BOUND)
        above = len(z) - ordered.searchsorted((end - location) / spread - _AT_BOUND)
        at_bounds.append((below + above) / len(z))
        shifts.append((location - location.mean()) / spread.mean())
        is_resolved.append(spread >= (spacing_at(given, location) if given else 0))
    if not fits:
        return False
    allowed = np.clip(_PILED[1] * np.concatenate(shifts).var(), *_PILED)
    if np.concatenate(at_bounds).mean() > allowed:
        return False
    return bool(np.concatenate(is_resolved).mean() >= _RESOLVED)
