"""Noticing a variable that looks as if it needs a scale, a period or an atom."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from xbayes.core.errors import warn
from xbayes.core.space.axis import Axis
from xbayes.core.space.options import ORDINARY, AxisOptions
from xbayes.core.space.scales import LINEAR
from xbayes.core.typing import Array, FloatArray

_LEAST_OBSERVATIONS = 50
"""Fewer show these patterns by chance."""

_LEAST_DISTINCT = 12
"""A variable with fewer values is a set of classes, each of which has a cell anyway."""

_ATOM_SHARE, _ATOM_COUNT, _ATOM_RATIO = 0.02, 8, 3
"""An end is an atom if it has this share and number of the observations, and so many times those
of its neighbors. Less would take a steep density of rounded values for one."""

_PERIODS = {"360": 360.0, "2 * np.pi": 2 * math.pi, "24": 24.0}

_SEAM_WIDTH, _SEAM_SHARE, _SEAM_RATIO = 0.09, 0.002, 4
"""Within this share of a period of either end, a circle has this share of its observations, and
at most so many times as many at one end as at the other. Looser bounds take tails for angles."""

_RANGE_RATIO, _TAIL_RATIO = 300, 12
"""The 99% point over the 1% point, and over the median, from which a scale helps. An exponential
distribution has 458 and 6.6, a standard lognormal 105 and 10."""


class Hint(NamedTuple):
    """What is striking about a variable, and the option for it, with its value as typed."""

    seen: str
    option: str
    value: str


def find_hints(distinct: FloatArray, counts: Array, options: AxisOptions) -> list[Hint]:
    """What values besides the atoms suggest, which ascend and occur so often."""
    total = counts.sum()
    if total < _LEAST_OBSERVATIONS or options.period is not None:
        return []
    low, high = distinct[[0, -1]]
    if options == ORDINARY and len(distinct) >= 8 and (period := _period(distinct, counts)):
        seen = f"runs from {low:g} to {high:g} with mass at both ends, like an angle"
        return [Hint(seen, "period", period)]
    if len(distinct) < _LEAST_DISTINCT:
        return []
    hints, shares = [], {}
    least = max(_ATOM_SHARE * total, _ATOM_COUNT)
    ends = [
        (low, counts[:4], any(atom < low for atom in options.atoms)),
        (high, counts[:-5:-1], any(atom > high for atom in options.atoms)),
    ]
    for end, (own, *neighbors), has_atom in ends:
        if own >= max(least, _ATOM_RATIO * max(neighbors)) and not has_atom:
            shares[float(end)] = own / total
    if shares:
        seen = " and ".join(f"{share:.0%} of its values at {at:g}" for at, share in shares.items())
        atoms = [_shortest(atom) for atom in sorted([*options.atoms, *shares])]
        value = atoms[0] if len(atoms) == 1 else f"({', '.join(atoms)})"
        hints.append(Hint(f"has {seen}", "atoms", value))
    rest = counts * ~np.isin(distinct, list(shares))
    if options.scale == LINEAR and (scale := _scale(distinct, rest)):
        hints.append(Hint("spans several decades", "scale", scale))
    return hints


def hints_of_cells(cells: Axis, counts: FloatArray) -> list[Hint]:
    """The same for counts. Those of the outer cells are taken to lie at the ends."""
    places = np.r_[cells.breaks[0], cells.nodes[cells.interval][1:-1], cells.breaks[-1]]
    atoms = tuple(atom for atom in cells.atoms if atom is not None)
    options = AxisOptions(cells.scale, cells.length if cells.periodic else None, atoms)
    return find_hints(places, counts[cells.interval], options)


def typed_options(hints: Mapping[str, Sequence[Hint]]) -> str:
    """The options of all variables, as they can be pasted into a call."""
    options = defaultdict(list)
    for name, own in hints.items():
        for hint in own:
            options[hint.option].append(f"{name!r}: {hint.value}")
    return ", ".join(f"{option}={{{', '.join(each)}}}" for option, each in options.items())


def described(hints: Mapping[str, Sequence[Hint]]) -> str:
    """What is striking about all variables, in sentences."""
    seen = {name: " and ".join(hint.seen for hint in own) for name, own in hints.items() if own}
    return " ".join(f"{name!r} {text}." for name, text in seen.items())


def warn_of_hints(hints: Mapping[str, Sequence[Hint]]) -> None:
    """One warning for all variables."""
    if seen := described(hints):
        warn(
            f"{seen} A smooth density on an ordinary axis follows that poorly. Consider "
            f"{typed_options(hints)}. With scale='linear', a variable is taken as it is."
        )


def _shortest(value: float) -> str:
    """The fewest digits that stand for a value, which may have been stored as float32."""
    narrow = abs(value) < 1e38 and float(np.float32(value)) == value
    return str(np.float32(value) if narrow else value).removesuffix(".0")


def _period(values: FloatArray, counts: Array) -> str | None:
    for text, period in _PERIODS.items():
        for start in (0,) if text == "24" else (0, -period / 2):
            turns, step = (values - start) / period, np.diff(values).min() / period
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
