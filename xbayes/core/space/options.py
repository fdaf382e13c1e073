"""Reading and checking the `scale`, `period` and `atoms` of one variable."""

from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from xbayes.core.space.axis import Axis
from xbayes.core.space.scales import LINEAR, Scale
from xbayes.core.typing import FloatArray

_PERIOD_SLACK = 1e-6
"""The share of a period by which a domain may miss it: float32 passes, 6.28 for 2π does not."""


@dataclass(frozen=True)
class AxisOptions:
    """What is known of a variable before its domain is. The atoms ascend."""

    scale: Scale = LINEAR
    period: float | None = None
    atoms: tuple[float, ...] = ()

    @classmethod
    def of(cls, axis: Axis) -> "AxisOptions":
        """Those that an axis has."""
        atoms = tuple(atom for atom in axis.atoms if atom is not None)
        return cls(axis.scale, axis.length if axis.periodic else None, atoms)

    def check_range(self, name: Hashable, low: float) -> None:
        """Insist that the scale reaches down to the start of a domain, or to the least value."""
        key = _key(name)
        scale = self.scale.name
        if (scale == "log" and low <= 0) or (scale == "sqrt" and low < 0):
            zeros = f"atoms={{{key}: 0}} if zeros, or noise around 0, are a class of their own, "
            raise ValueError(
                f"{key} reaches {low:g}, which a {scale} scale cannot hold. Use "
                f"{'' if 0 in self.atoms else zeros}scale={{{key}: ('asinh', width)}} for negative "
                f"values, or a domain that starts {'above' if scale == 'log' else 'at'} 0."
            )

    def place_atoms(
        self, name: Hashable, low: float, high: float
    ) -> tuple[float | None, float | None]:
        """The atom at or below a domain, and the one at or above it."""
        below = [atom for atom in self.atoms if atom <= low]
        above = [atom for atom in self.atoms if atom >= high and atom > low]
        if inside := [atom for atom in self.atoms if low < atom < high]:
            raise ValueError(
                f"The atom of {_key(name)} at {inside[0]:g} lies inside its domain, {low:g} to "
                f"{high:g}. An atom lies at or beyond an end: use a domain that starts or ends at "
                f"{inside[0]:g}, or no atom."
            )
        if len(below) > 1 or len(above) > 1:
            raise ValueError(
                f"Both atoms of {_key(name)} lie at the same end of its domain, {low:g} to "
                f"{high:g}. Give one for each end at most."
            )
        return (below[0] if below else None), (above[0] if above else None)

    def spans_period(self, low: float, high: float) -> bool:
        """Whether there is a period, and a domain is as long."""
        return self.period is not None and abs((high - low) / self.period - 1) <= _PERIOD_SLACK

    def axis(self, name: Hashable, breaks: FloatArray, degree: int = 0) -> Axis:
        """The axis on these breaks, which leave out the atoms, if the options allow them."""
        low = float(breaks[0])
        high = float(breaks[-1])
        self.check_range(name, low)
        if self.period is not None:
            if not self.spans_period(low, high):
                raise ValueError(
                    f"{_key(name)} runs from {low:.7g} to {high:.7g}, which is not one period of "
                    f"{self.period:.7g}. Use a domain or edges from {low:.7g} to "
                    f"{low + self.period:.7g}, or no period."
                )
            breaks = np.append(breaks[:-1], low + self.period)
        atoms = self.place_atoms(name, low, high)
        periodic = self.period is not None
        return Axis(str(name), breaks, degree, scale=self.scale, periodic=periodic, atoms=atoms)


ORDINARY = AxisOptions()


def read_options(
    name: Hashable,
    scale: Any = None,
    period: Any = None,
    atoms: Any = None,
    *,
    known: AxisOptions = ORDINARY,
) -> AxisOptions:
    """Check what a user gave for one variable. What is None stays as in `known`."""
    options = AxisOptions(
        known.scale if scale is None else _read_scale(name, scale),
        known.period if period is None else _read_period(name, period),
        known.atoms if atoms is None else _read_atoms(name, atoms),
    )
    if options.period is not None and (options.scale != LINEAR or options.atoms):
        other = "atoms" if options.atoms else "scale"
        raise ValueError(
            f"{_key(name)} has a period, and so can have no {other}. Give each option to its own "
            f"variable, by name, as in period={{'direction': 360}}, "
            f"{other}={{'speed': {0 if options.atoms else options.scale.name!r}}}."
        )
    return options


def _key(name: Hashable) -> str:
    return repr(str(name))


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < np.inf


def _read_scale(name: Hashable, scale: Any) -> Scale:
    match scale:
        case str("linear" | "log" | "sqrt" as chosen):
            return Scale(chosen)
        case [str("asinh"), width] if _is_finite(width) and width > 0:
            return Scale("asinh", float(width))
    raise ValueError(
        f"The scale of {_key(name)} is {scale!r}. Use 'linear', 'log', 'sqrt' or ('asinh', width) "
        "with a positive width; for several variables, a dict by name."
    )


def _read_period(name: Hashable, period: Any) -> float:
    if not (_is_finite(period) and period > 0):
        raise ValueError(
            f"The period of {_key(name)} is {period!r}. Give a positive number in the variable's "
            "units, such as 360."
        )
    return float(period)


def _read_atoms(name: Hashable, atoms: Any) -> tuple[float, ...]:
    given = atoms.tolist() if isinstance(atoms, np.ndarray) else atoms
    listed = given if isinstance(given, list | tuple) else [given]
    values = [each for each in listed if each is not None]
    if not all(map(_is_finite, values)) or len(values) > 2 or len(set(values)) < len(values):
        raise ValueError(
            f"The atoms of {_key(name)} are {atoms!r}. Give one finite number, or one for each "
            "end of the domain."
        )
    return tuple(sorted(map(float, values)))
