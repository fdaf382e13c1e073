"""A trial of the first stage on some rows. It shows how many columns each smooth needs, and which
variables can move."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import scipy

from xbayes.core.regression.columns_needed import SharedResiduals
from xbayes.core.regression.location import Responses, fit_in_memory
from xbayes.core.regression.moved_axes import spacing_at
from xbayes.core.seeds import spread_picks
from xbayes.core.space.axis import Axis
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.regression.groups import Groups
from xbayes.labeled.regression.series import SampleRows, SeriesReader

SERIES, _SAMPLES, _ROWS = 8, 16, 8000
"""The series, the samples and each one's rows that are tried. More cost time."""

_MOST_COLUMNS = 220
"""A design grows to so many columns at most. The time of a fit grows with their square."""

_AT_BOUND, _PILED = 0.1, 0.03
"""A variable cannot move if this share of its moved densities lies beyond an end of its domain, or
within so many spreads of it. That end is a bound, which stays where it is."""

_RESOLVED = 0.99
"""The share of the rows whose spread must span the knots that a user has given."""


class TrialRows(NamedTuple):
    """One sample's, with slots within which they may depend on each other."""

    responses: Responses
    slots: Array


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
    slots = np.arange(len(rows.places)) if rows.slots is None else rows.slots
    return TrialRows(own._replace(values=values, blurs=blurs), slots)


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
        wanted: dict[str, int] = {}
        for name in model.growable if samples else ():
            size = model.smooths[name].size
            shared = [
                SharedResiduals.of(fit.z, model.points(name, rows.places), slots, size)
                for fit, (rows, slots) in zip(fits, samples, strict=True)
            ]
            has_room = model.columns_with(wanted | {name: 2 * size}) <= _MOST_COLUMNS
            if has_room and reduce(SharedResiduals.plus, shared).call_for_more:
                wanted[name] = 2 * size
        if not wanted:
            return groups, fits
        groups = Groups.of(groups.design.with_columns(wanted))


def _fit(groups: Groups, rows: Responses) -> TrialFit:
    columns = groups.columns.at(rows.places)
    fits = fit_in_memory(groups.standardized, columns, rows)
    location, spread = np.array([fit.at(columns) for fit in fits]).swapaxes(0, 1)
    return TrialFit(location, spread, (rows.values - location) / spread)


def can_move(fits: Sequence[TrialFit], variable: int, domain: Axis, given: Axis | None) -> bool:
    """Whether a variable keeps clear of its bounds, and suits any knots that are `given`."""
    start, end = domain.scale.forward(domain.breaks[[0, -1]])
    at_bounds, is_resolved = [], []
    for fit in fits:
        location, spread, z = (each[variable] for each in fit)
        ordered = np.sort(z)
        below = ordered.searchsorted((start - location) / spread + _AT_BOUND)
        above = len(z) - ordered.searchsorted((end - location) / spread - _AT_BOUND)
        at_bounds.append((below + above) / len(z))
        is_resolved.append(spread >= (spacing_at(given, location) if given else 0))
    if not fits or np.concatenate(at_bounds).mean() > _PILED:
        return False
    return bool(np.concatenate(is_resolved).mean() >= _RESOLVED)
