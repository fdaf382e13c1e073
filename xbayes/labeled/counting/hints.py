"""Noticing a variable that looks as if it needs a scale, a period or an atom."""

import math

import numpy as np

from xbayes.core.space.options import AxisOptions
from xbayes.core.space.scales import LINEAR
from xbayes.core.typing import FloatArray
from xbayes.labeled.counting.rounding import distinct_values

_LEAST_OBSERVATIONS = 50
"""Fewer show these patterns by chance."""

_LEAST_DISTINCT = 12
"""A variable with fewer values is a set of classes, each of which has a cell anyway."""

_ATOM_SHARE, _ATOM_COUNT, _ATOM_RATIO = 0.02, 8, 3
"""An end is an atom if it has this share and number of the observations, and so many times those
of its neighbors. Less would take a steep density of rounded values for one."""

_PERIODS = {"360": 360.0, "2 * np.pi": 2 * math.pi}

_SEAM_WIDTH, _SEAM_SHARE = 0.07, 0.004
"""A circle has this share of its observations within this share of a period of either end."""

_RANGE_RATIO, _TAIL_RATIO = 300, 12
"""The 99% point over the 1% point, and over the median, from which a scale helps. An exponential
distribution has 458 and 6.6, a standard lognormal 105 and 10."""


def hints(name: str, values: FloatArray, options: AxisOptions) -> list[tuple[str, str]]:
    """What is striking about the values besides the atoms, each with the option for it."""
    if len(values) < _LEAST_OBSERVATIONS or options.period is not None:
        return []
    distinct, counts = distinct_values(values)
    if options == AxisOptions() and len(distinct) >= 8 and (period := _period(values, distinct)):
        seen = (
            f"runs from {distinct[0]:g} to {distinct[-1]:g} with mass at both ends, like an angle"
        )
        return [(seen, f"period={{{name!r}: {period}}}")]
    if len(distinct) < _LEAST_DISTINCT:
        return []
    found, atoms = [], []
    ends = (distinct[0], counts[:4]), (distinct[-1], counts[:-5:-1])
    taken = [
        any(a < distinct[0] for a in options.atoms),
        any(a > distinct[-1] for a in options.atoms),
    ]
    for (end, (own, *neighbors)), has_atom in zip(ends, taken, strict=True):
        least = max(_ATOM_SHARE * len(values), _ATOM_COUNT, _ATOM_RATIO * max(neighbors))
        if own >= least and not has_atom:
            atoms.append((float(end), f"{own / len(values):.0%} of its values at {end:g}"))
    if atoms:
        texts = [
            repr(a).removesuffix(".0") for a in sorted([*options.atoms, *(a for a, _ in atoms)])
        ]
        text = texts[0] if len(texts) == 1 else f"({', '.join(texts)})"
        found.append(
            (f"has {' and '.join(seen for _, seen in atoms)}", f"atoms={{{name!r}: {text}}}")
        )
    rest = values[~np.isin(values, [atom for atom, _ in atoms])]
    if options.scale == LINEAR and (scale := _scale(rest)):
        found.append(("spans several decades", f"scale={{{name!r}: {scale}}}"))
    return found


def _period(values: FloatArray, distinct: FloatArray) -> str | None:
    for text, period in _PERIODS.items():
        for start in (0, -period / 2):
            turns, step = (values - start) / period, np.diff(distinct).min() / period
            first, last = turns.min(), turns.max()
            # The points of a compass stop one step short.
            closes = last - first > 0.96 or abs(last - first + step - 1) < 2e-3
            near = min(np.sum(turns < _SEAM_WIDTH), np.sum(turns > 1 - _SEAM_WIDTH))
            within = first > -1e-3 and last < 1 + 1e-3
            if within and closes and near >= max(3, _SEAM_SHARE * len(values)):
                return text
    return None


def _scale(values: FloatArray) -> str | None:
    sizes = np.abs(values[values != 0])
    least, median, most = np.quantile(sizes, [0.01, 0.5, 0.99])
    if most < _RANGE_RATIO * least or most < _TAIL_RATIO * median:
        return None
    if values.min() > 0:
        return "'log'"
    # Values around zero need a scale only if they are lopsided, as fluorescence is.
    lopsided = most > _TAIL_RATIO * -np.quantile(values, 0.01)
    return f"('asinh', {float(f'{median:.1g}'):g})" if lopsided else None
