"""Rosenblatt's transform (1952) and its inverse: a marginal's distribution function, and then that
of each other variable given those before it.

Points come in a row, each with the number of its sample.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from xbayes.core.distribution.boxes import Boxes, patterns
from xbayes.core.distribution.marginals import Marginals, arithmetic_marginal
from xbayes.core.distribution.sections import ask_each
from xbayes.core.integration.gauss_rules import log_integral
from xbayes.core.integration.patches import Densities
from xbayes.core.space.axis import Axes, Axis, find_pole
from xbayes.core.space.binning import Bins, wrap
from xbayes.core.space.intervals import are_intervals, is_censored, stand_ins
from xbayes.core.typing import Array, FloatArray

_ON_LATTICE = 0.25
"""A value within so many steps of a rounded one stands for its step."""

_POINTS = 2**12
"""Points at a time. More spread the cost of a call, and leave the cache."""


Rounding = tuple[float, float] | None
"""One of the values that a variable is rounded to, and the step to the next."""


def rosenblatt(
    densities: Densities,
    sample: Array,
    values: Sequence[Array],
    noise: Sequence[FloatArray],
    roundings: Mapping[str, Rounding],
    are_few: bool,
) -> list[FloatArray]:
    """Uniform variables. A censored row first gets random values within its intervals."""
    if not any(map(are_intervals, values)):
        return _of_exact_rows(densities, sample, values, noise, roundings, are_few)
    axes = densities.axes
    found = np.empty((len(axes), len(sample)))
    for censored, rows in patterns(values):
        own = [each[rows] for each in values]
        exact = list(map(stand_ins, own, axes))
        units = located(axes, exact)[0]
        for some, boxes in Boxes.in_blocks(densities, sample[rows], censored, units, own):
            for i, drawn in zip(censored, boxes.points(noise[0][rows][some]).T, strict=True):
                is_drawn = ~np.isnan(drawn)
                exact[i][some][is_drawn] = axes[i].from_unit(drawn[is_drawn])
        steps = {a.name: roundings.get(a.name) for i, a in enumerate(axes) if i not in censored}
        own_noise = [each[rows] for each in noise]
        found[:, rows] = _of_exact_rows(densities, sample[rows], exact, own_noise, steps, are_few)
    return list(found)


def _of_exact_rows(
    densities: Densities,
    sample: Array,
    values: Sequence[FloatArray],
    noise: Sequence[FloatArray],
    roundings: Mapping[str, Rounding],
    are_few: bool,
) -> list[FloatArray]:
    """`noise` places a point within an atom, a pole, or the step of its rounding."""
    axes = densities.axes
    pole = find_pole(densities.axes)
    values = [Bins(axis).snapped(own) for axis, own in zip(axes, values, strict=True)]
    ends = [
        _range_of(axis, own, random, roundings.get(axis.name))
        for axis, own, random in zip(axes, values, noise, strict=True)
    ]
    if pole is not None:
        ends[pole[1]] = np.where(ends[pole[0]][0] < 0, noise[pole[1]], ends[pole[1]])
    found: list[FloatArray] = []
    for ask, units in _in_turn(densities, sample, are_few):
        low, *high = ends[len(found)]
        random = noise[len(found)]
        shares = ask(low, False)
        if high:
            shares += random * (ask(high[0], False) - shares)
            low = np.where(high[0] > low, ask(shares, True), low)
        found.append(shares)
        units.append(low)
    for axis, own, unit, shares in zip(axes, values, ends, found, strict=True):
        if not axis.periodic:
            beyond = ~axis.holds(own) & ~np.isnan(shares)
            shares[beyond] = unit[0][beyond] > 0.5
    return found


def _range_of(axis: Axis, values: FloatArray, noise: FloatArray, rounding: Rounding) -> FloatArray:
    """A row of unit points or, for a rounded variable, two: the ends of each value's step."""
    unit = axis.unit(values)
    if axis.atom_count:
        unit = np.where(axis.is_atom(unit), unit + (noise - 0.5) * axis.holds(values), unit)
    if rounding is None:
        return np.asarray(unit.clip(*axis.unit_edges[[0, -1]])[None])
    step = rounding[1]
    is_rounded = on_lattice(values, rounding)
    values = wrap(values, *axis.breaks[[0, -1]]) if axis.periodic else values
    ends = axis.scale.forward(
        np.clip(values + step * np.array([[-0.5], [0.5]]), *axis.breaks[[0, -1]])
    )
    ends = (ends - axis.scale.forward(axis.breaks[0])) / axis.length
    return np.where(is_rounded & ~axis.is_atom(unit), ends, unit).clip(*axis.unit_edges[[0, -1]])


def on_lattice(values: FloatArray, rounding: tuple[float, float]) -> Array:
    """Whether values are among those that a variable is rounded to."""
    origin, step = rounding
    with np.errstate(invalid="ignore"):
        return np.asarray(np.abs(((values - origin) / step + 0.5) % 1 - 0.5) < _ON_LATTICE)


def inverse_rosenblatt(
    densities: Densities, sample: Array, shares: Sequence[FloatArray], are_few: bool
) -> list[FloatArray]:
    """The variables. At a pole the direction is NaN."""
    for (ask, units), own in zip(_in_turn(densities, sample, are_few), shares, strict=True):
        units.append(ask(own, True))
    if (pole := find_pole(densities.axes)) is not None:
        units[pole[1]][units[pole[0]] < 0] = np.nan
    return [axis.from_unit(unit) for axis, unit in zip(densities.axes, units, strict=True)]


def _in_turn(
    densities: Densities, sample: Array, are_few: bool
) -> Iterator[tuple[Callable[[FloatArray, bool], FloatArray], list[FloatArray]]]:
    """For each variable, its distribution function given the earlier ones, or with True its
    inverse. The caller adds its unit points to the list that comes with it.

    The first two of three variables go by their joint marginal. If each sample's points `are_few`,
    that would cost more than to integrate each point's own section.
    """
    units: list[FloatArray] = []
    joint = [densities] * 2
    if len(densities.axes) > 2 and not are_few:
        joint[0] = arithmetic_marginal(densities, [0, 1])
    marginals = Marginals.of(joint[0], 0)

    def first(rows: Array, given: FloatArray, is_inverse: bool) -> FloatArray:
        return (marginals.quantile if is_inverse else marginals.cdf)(sample[rows], given)

    def later(rows: Array, given: FloatArray, is_inverse: bool) -> FloatArray:
        sections = _sections(joint[len(units) - 1], sample[rows], [each[rows] for each in units])
        if len(sections.axes) == 1:
            return ask_each(sections, given, is_inverse)
        blocks = sections.blocks()
        found = []
        for block, own in zip(
            blocks, np.split(given, np.cumsum(list(map(len, blocks)))), strict=False
        ):
            each = Marginals.of(block, 0)
            found.append((each.quantile if is_inverse else each.cdf)(np.arange(len(own)), own))
        return np.concatenate(found)

    def in_blocks(
        ask: Callable[..., FloatArray], given: FloatArray, is_inverse: bool
    ) -> FloatArray:
        found = np.full(len(sample), np.nan)
        known = np.flatnonzero(~np.isnan(sum(units, given)))
        for start in range(0, len(known), _POINTS):
            rows = known[start : start + _POINTS]
            found[rows] = ask(rows, given[rows], is_inverse)
        return found

    for ask in first, *[later] * (len(densities.axes) - 1):
        yield partial(in_blocks, ask), units


def _sections(densities: Densities, sample: Array, units: Sequence[FloatArray]) -> Densities:
    """The conditional densities of the last variable. Empty cells stand for its marginal."""
    sections = densities.at(sample, units)
    if not densities.is_spline and (empty := sections.logs.max(axis=1) == -np.inf).any():
        sections.logs[empty] = arithmetic_marginal(densities, [len(units)]).logs[sample[empty]]
    return sections


def log_density_at(
    densities: Densities, sample: Array, values: Sequence[Array]
) -> list[FloatArray]:
    """In the variables' own units. An atom, or an interval, counts by its probability."""
    axes = densities.axes
    units, is_inside, is_missing = located(axes, list(map(stand_ins, values, axes)))
    found = np.empty(len(sample))
    for censored, rows in patterns(values):
        if censored:
            own = [each[rows] for each in units], [each[rows] for each in values]
            for some, boxes in Boxes.in_blocks(densities, sample[rows], censored, *own):
                found[rows[some]] = boxes.log_masses()
        else:
            for part in np.split(rows, range(_POINTS, len(rows), _POINTS)):
                found[part] = densities.at(sample[part], [unit[part] for unit in units]).logs
    found -= log_integral(densities.logs, axes)[sample]
    for axis, unit, own_values in zip(axes, units, values, strict=True):
        found += np.where(is_censored(own_values), 0, np.log(axis.jacobian(unit)))
    return [np.where(is_missing, np.nan, np.where(is_inside, found, -np.inf))]


def located(axes: Axes, values: Sequence[FloatArray]) -> tuple[list[FloatArray], Array, Array]:
    """The unit points of rows, whether each lies in the domain, and whether it lacks a value."""
    values = [Bins(axis).snapped(own) for axis, own in zip(axes, values, strict=True)]
    if (pole := find_pole(axes)) is not None:  # It needs no direction.
        is_pole = axes[pole[0]].unit(values[pole[0]]) < 0
        values[pole[1]] = np.where(is_pole, axes[pole[1]].breaks[0], values[pole[1]])
    holds = [axis.holds(own) for axis, own in zip(axes, values, strict=True)]
    units = [
        np.where(h, a.unit(own), 0.5).clip(*a.unit_edges[[0, -1]])
        for a, own, h in zip(axes, values, holds, strict=True)
    ]
    return units, np.asarray(np.all(holds, axis=0)), np.asarray(np.isnan(values).any(axis=0))
