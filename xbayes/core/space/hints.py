"""Noticing a variable that needs a scale, a period or an atom, or that holds noise or codes."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from xbayes.core.errors import warn
from xbayes.core.space.axis import Axis
from xbayes.core.space.binning import MOST_NOISE, Bins
from xbayes.core.space.codes import is_spelled_as_code
from xbayes.core.space.options import ORDINARY, AxisOptions
from xbayes.core.space.scales import LINEAR
from xbayes.core.typing import Array, FloatArray

_LEAST_OBSERVATIONS = 50
"""Fewer show these patterns by chance."""

_LEAST_DISTINCT = 12
"""A variable with fewer values is a set of classes, each of which has a cell anyway."""

_ATOM_SHARE = 0.02
_ATOM_COUNT = 8
_ATOM_RATIO = 4
"""An end is an atom if it has this share and number of the observations, and so many times those
of its neighbors. Less would take a steep density of rounded values for one."""

_FEW_BEYOND = 0.1
"""The values beyond a heap, over those on its other side, up to which clipping them is advised."""

_PAST_HEAP = 7 / 6
"""An advised domain starts so many times as far from an atom as the heap beside it."""

_PERIODS = {"360": 360.0, "2 * np.pi": 2 * math.pi, "24": 24.0}

_SEAM_WIDTH = 0.09
_SEAM_SHARE = 0.012
_SEAM_RATIO = 4
"""Within this share of a period of either end, a circle has this share of its observations, and
at most so many times as many at one end as at the other. Looser bounds take tails for angles."""

_RANGE_RATIO = 300
_TAIL_RATIO = 12
"""The 99% point over the 1% point, and over the median, from which a scale helps. An exponential
distribution has 458 and 6.6, a standard lognormal 105 and 10."""

_OVERSHOOT = 1e-3
_NOISE_HEAP = 1e-4
"""Noise is at most such a share of a typical value's distance from the atom: if it crosses the
atom, and if it only forms a heap beside it. More takes small values for noise."""

_GLANCE = 5_000
"""The values of a chunk that are searched for noise. More slow the counting."""

_MOST_CODES = 3
"""More values beyond a period, or than a quarter of those within, are angles that need wrapping."""


class Hint(NamedTuple):
    """What is striking about a variable, and the options for it, with their values as typed."""

    seen: str
    options: dict[str, str]


def find_hints(distinct: FloatArray, counts: Array, options: AxisOptions) -> list[Hint]:
    """What values besides the atoms suggest, which ascend and occur so often."""
    if counts.sum() < _LEAST_OBSERVATIONS or options.period is not None:
        return []
    if options == ORDINARY and len(distinct) >= 8 and (period := _period(distinct, counts)):
        seen = f"runs from {distinct[0]:g} to {distinct[-1]:g} with mass at both ends"
        return [Hint(f"{seen}, like an angle", {"period": period})]
    if len(distinct) < _LEAST_DISTINCT:
        return []
    hints, rest = _heaps(distinct, counts, options.atoms)
    if options.scale == LINEAR and (scale := _scale(distinct, rest)):
        hints.append(Hint("spans several decades", {"scale": scale}))
    return hints


def end_heaps(values: FloatArray, counts: Array) -> list[float | None]:
    """The least and the greatest of some distinct values, each if it is a heap and no code."""
    if counts.sum() < _LEAST_OBSERVATIONS or len(values) < _LEAST_DISTINCT:
        return [None, None]
    return [
        float(_shortest(values[end]))
        if _is_end_heap(counts, end) and not is_spelled_as_code(values[end])
        else None
        for end in (0, -1)
    ]


def _is_end_heap(counts: Array, end: int) -> bool:
    """One of its neighbors may be a heap too, as a trace of rain is."""
    neighbors = counts[1:5] if end == 0 else counts[-5:-1]
    return _is_heap(counts[end], np.sort(neighbors)[:-1], counts)


def _is_heap(count: float, others: Array, counts: Array) -> bool:
    return bool(count >= max(_ATOM_SHARE * counts.sum(), _ATOM_COUNT, _ATOM_RATIO * others.max()))


def _heaps(values: FloatArray, counts: Array, atoms: Sequence[float]) -> tuple[list[Hint], Array]:
    """The hints for values that hold many observations, and the counts without those."""
    rest = counts.copy()
    hints = []
    tops = [end % len(counts) for end in (0, -1) if _is_end_heap(counts, end)]
    top = 1 + int(counts[1:-1].argmax())
    if _is_heap(counts[top], np.delete(counts, [0, top, -1]), counts):
        tops.append(top)
    found = list(atoms)
    bounds = ["None", "None"]
    options = {}
    for at in tops:
        value = float(values[at])
        rest[at] = 0
        seen = f"has {counts[at] / counts.sum():.0%} of its values at {value:g}"
        below = counts[:at].sum()
        above = counts[at + 1 :].sum()
        side, beyond = (0, slice(at)) if below < above else (1, slice(at + 1, None))
        has_atom = [atom for atom in atoms if (atom > value) == side]
        if is_spelled_as_code(value):
            seen += " (if that is a code for a missing value, set it to NaN)"
        elif min(below, above) > _FEW_BEYOND * max(below, above) * (1 + 2 * len(has_atom)):
            seen += ", where no atom can lie (fit the other rows without them)"
        elif has_atom:  # A trace of rain belongs to the dry days.
            bounds[side] = f"{has_atom[0] + _PAST_HEAP * (value - has_atom[0]):.2g}"
            seen += ", which a domain that leaves them out counts to its atom"
            rest[beyond] = 0
        else:
            found.append(value)
            if min(below, above):
                bounds[side] = _shortest(value)
                options["outside"] = "'clip'"
                seen += " and a few beyond, which clipping counts to that heap"
                rest[beyond] = 0
        hints.append(Hint(seen, {}))
    if len(found) > len(atoms) or bounds != ["None", "None"]:
        typed = ", ".join(map(_shortest, sorted(found)))
        options["atoms"] = typed if len(found) == 1 else f"({typed})"
    if bounds != ["None", "None"]:
        options["domain"] = f"({', '.join(bounds)})"
    return [*hints[:-1], *(Hint(last.seen, options) for last in hints[-1:])], rest


def find_noise(values: FloatArray, atom: float) -> float:
    """How far from an atom values lie that are the atom itself, blurred by arithmetic or packing.

    They are tiny beside all others, and either cross the atom or form a heap with a gap above it.
    """
    distances = np.sort(np.abs(values - atom))
    overshoot = min(atom - values.min(initial=atom), values.max(initial=atom) - atom)
    # Many distinct values lie beyond noise. Beside a few fill values, all data would be tiny.
    distinct = np.unique(distances)
    sizes = np.append(distinct[20 * distinct < distinct[-_LEAST_DISTINCT:][:1]], overshoot)
    below, upto, above = (np.searchsorted(distances, sizes * f, "right") for f in (0.1, 2, 20))
    typical = np.append(distances, 0)[(upto + len(distances)) // 2]
    least = np.maximum(_ATOM_COUNT, 20 * (above - upto))
    is_noise = (upto - below >= least) & (sizes <= _NOISE_HEAP * typical)
    is_noise[-1] = overshoot <= _OVERSHOOT * typical[-1]
    return 2 * float(sizes[is_noise & (2 * sizes <= MOST_NOISE)].max(initial=0))


def period_start(values: FloatArray, period: float, starts: Sequence[float] = ()) -> float:
    """The start of the period that holds most of the values: a usual one, or one of `starts`."""
    tried = [0, -period / 2, -period / 4, *starts]
    return max(tried, key=lambda start: int(_is_within(values, start, period).sum()))


def _is_within(values: FloatArray, start: float, period: float) -> Array:
    return np.abs(values - start - period / 2) <= 0.501 * period


def warn_of_codes(axis: Axis, values: FloatArray) -> None:
    """Warn if all but a few distinct values lie in one period, and those few stand apart."""
    period = axis.length
    starts = axis.breaks[:1].tolist()
    ends = np.array([each.reduce(values, None, initial=np.nan) for each in (np.fmin, np.fmax)])
    if _is_within(ends, period_start(ends, period, starts), period).all():
        return
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    within = _is_within(distinct, period_start(distinct, period, starts), period)
    usual = distinct[within]
    odd = distinct[~within]
    if not len(odd):
        return
    step = np.median(np.diff(usual)) if len(usual) > 1 else 0
    gaps = np.maximum(usual.min(initial=period) - odd, odd - usual.max(initial=0))
    codes = odd[gaps > np.where(counts[~within] > 1, 1.5 * step, period / 2)]
    if len(codes) and len(odd) <= min(_MOST_CODES, len(usual) / 4):
        named = " and ".join(f"{code:g}" for code in codes)
        warn(
            f"{axis.name!r} has the value {named}, apart from the period of {period:g} that holds "
            "the others, and it is wrapped like any other. If it is a code for a missing value, "
            f"set it to NaN. If not, take it modulo {period:g}."
        )


def warn_of_noise(bins: Bins, values: FloatArray) -> None:
    """Warn of noise beside an atom that these cells, chosen without a look at it, do not know."""
    for atom in bins.axis.atoms:
        if atom is None or bins.gap(atom) >= bins.allowance:
            continue
        some = bins.snapped(values.flat[:: 1 + values.size // _GLANCE].astype(float))
        if noise := find_noise(some[np.isfinite(some)], atom):
            name = bins.axis.name
            power = 10.0 ** math.ceil(math.log10(noise))
            warn(
                f"{name!r} has noise within {power:g} of its atom at {atom:g}, which lazy data in "
                "given cells do not count to the atom. Set those values to the atom, or load the "
                "data."
            )


def warn_of_frequencies(weights: FloatArray, is_table: bool = False) -> None:
    """Warn if weights look like counts: whole ones down to 1, or those of a table of values."""
    if is_table or (1 in weights and (weights > 1).any() and not (weights % 1 > 0).any()):
        other = "give a number as sample_size" if is_table else "divide them by their sum"
        warn(
            "The weights look like frequencies, as from value_counts, but are taken as survey "
            "weights: a sample counts as no more observations than it has rows. Pass "
            f"sample_size='sum', with weights that sum to the observations. Otherwise {other}."
        )


def hints_of_cells(cells: Axis, counts: FloatArray) -> list[Hint]:
    """The same for counts. Those of the outer cells are taken to lie at the ends."""
    places = np.r_[cells.breaks[0], cells.nodes[cells.interval][1:-1], cells.breaks[-1]]
    hints = find_hints(places, counts[cells.interval], AxisOptions.of(cells))
    # A cell does not say where in it a heap lies, unless it is an outer one.
    return [hint for hint in hints if hint.options and "domain" not in hint.options]


def typed_options(hints: Mapping[str, Sequence[Hint]]) -> str:
    """The options of all variables, as they can be pasted into a call."""
    options = defaultdict(list)
    for name, own in hints.items():
        for option, value in (pair for hint in own for pair in hint.options.items()):
            options[option].append(f"{name!r}: {value}")
    clip = ["outside='clip'"] if options.pop("outside", None) else []
    return ", ".join([f"{key}={{{', '.join(each)}}}" for key, each in options.items()] + clip)


def described(hints: Mapping[str, Sequence[Hint]]) -> str:
    """What is striking about all variables, in sentences."""
    seen = {name: " and ".join(hint.seen for hint in own) for name, own in hints.items() if own}
    return " ".join(f"{name!r} {text}." for name, text in seen.items())


def _shortest(value: float) -> str:
    """The fewest digits that stand for a value, which may have been stored as float32."""
    narrow = abs(value) < 1e38 and float(np.float32(value)) == value
    return str(np.float32(value) if narrow else value).removesuffix(".0")


def _period(values: FloatArray, counts: Array) -> str | None:
    for text, period in _PERIODS.items():
        for start in (0,) if text == "24" else (0, -period / 2):
            turns = (values - start) / period
            step = np.diff(values).min() / period
            if turns.min() < -1e-3 or turns.max() > 1 + 1e-3:
                continue
            # The ends themselves are left out, since 0 often stands for "no direction".
            sides = [counts @ ((side > 1e-3) & (side < _SEAM_WIDTH)) for side in (turns, 1 - turns)]
            if step > _SEAM_WIDTH / 2:
                sides = [counts[0], counts[-1]]
            if min(sides) < max(5, _SEAM_SHARE * counts.sum(), max(sides) / _SEAM_RATIO):
                continue
            # The points of a compass stop one step short, and other values by chance.
            if 1 - np.ptp(turns) <= 1.02 * step + min(6 * _SEAM_WIDTH / min(sides), 0.04):
                return text
    return None


def _scale(values: FloatArray, counts: Array) -> str | None:
    def quantile(of: FloatArray, weights: Array, q: float) -> float:
        order = np.argsort(of, kind="stable")
        return float(of[order[np.searchsorted(weights[order].cumsum(), q * weights.sum())]])

    sizes = np.abs(values), counts * (values != 0)
    least, median, most = (quantile(*sizes, q) for q in (0.01, 0.5, 0.99))
    if not most or most < _RANGE_RATIO * least or most < _TAIL_RATIO * median:
        return None
    if values[counts > 0].min(initial=1) > 0:
        return "'log'"
    # Values around zero need a scale only if they are lopsided, as fluorescence is.
    lopsided = most > _TAIL_RATIO * -quantile(values, counts, 0.01)
    return f"('asinh', {float(f'{median:.1g}'):g})" if lopsided else None
