"""The density dims of an array, and the arguments that take a value for each of them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xbayes.core.errors import listing, unknown_name_error, warn
from xbayes.core.space.axis import Axes, Axis
from xbayes.labeled.engine.apply import Output
from xbayes.labeled.engine.graphs import Dims
from xbayes.labeled.stack import coordinates
from xbayes.labeled.stack.quantities import find_name, plain_numbers
from xbayes.labeled.stack.units import same_units


@dataclass(frozen=True)
class Dimension:
    """An axis as xarray holds it. `about` has the attrs that describe the variable."""

    dim: Hashable
    axis: Axis
    about: Mapping[Any, Any]
    position: int
    labels: Any = None

    def with_basis(self, axis: Axis) -> "Dimension":
        """The same variable on another grid or basis."""
        dim = f"{axis.name}{coordinates.BASIS}" if axis.degree else axis.name
        return Dimension(dim, axis, self.about, self.position)

    @property
    def units(self) -> dict[str, Any]:
        """The attrs that give the units of its values."""
        return {key: self.about[key] for key in coordinates.UNITS if key in self.about}

    def need_units_of(self, other: "Dimension") -> None:
        """Insist that two densities do not name different units for this variable."""
        name = self.axis.name
        units = [each.about.get("units") for each in (self, other)]
        if None not in units and not same_units(*units):
            raise ValueError(f"The two have {name!r} in {listing(units)}. Convert one of them.")

    def warn_of_turns(self, values: xr.Variable) -> None:
        """Warn of directions in memory that miss a truncated sector only by whole turns."""
        period = self.about.get(coordinates.SECTOR)
        low, high = self.axis.breaks[[0, -1]]
        if period and values.chunks is None and not self.axis.periodic:
            beyond = values.values[np.isfinite(values.values) & ~self.axis.holds(values.values)]
            if len(turned := beyond[(beyond - low) % period <= high - low]):
                warn(
                    f"{self.axis.name!r} is a sector from {low:g} to {high:g}, which no longer "
                    f"wraps, so {turned[0]:g} lies outside it. Give (value - {low:g}) % {period:g} "
                    f"+ {low:g}."
                )


@dataclass(frozen=True)
class Space:
    """The grid or basis on which densities lie."""

    parts: tuple[Dimension, ...]

    @property
    def dims(self) -> Dims:
        """The density dims."""
        return tuple(part.dim for part in self.parts)

    @property
    def axes(self) -> Axes:
        """The axis of each variable."""
        return tuple(part.axis for part in self.parts)

    @property
    def names(self) -> list[str]:
        """The name of each variable."""
        return [axis.name for axis in self.axes]

    @property
    def references(self) -> str:
        """The kinds of the reference measures, in an order that transposing leaves alone."""
        return " ".join(sorted(axis.reference for axis in self.axes))

    @property
    def attrs(self) -> dict[str, int | str]:
        """What a density says of its axes, so that coordinates from elsewhere are noticed."""
        return {
            coordinates.NDIM: len(self.parts),
            coordinates.REFERENCE: self.references,
            **coordinates.format_attrs(self.axes),
        }

    @property
    def is_spline(self) -> bool:
        """Whether the values are coefficients."""
        return self.axes[0].degree > 0

    @property
    def out(self) -> Output:
        """A kernel's output that is one density for each sample."""
        return Output({part.dim: part.axis.size for part in self.parts})

    @property
    def coords(self) -> dict[Hashable, xr.Variable]:
        """The coordinates that describe the axes."""
        each = (
            coordinates.encode(p.dim, p.axis, p.position, p.about, p.labels) for p in self.parts
        )
        return {name: variable for coords in each for name, variable in coords.items()}

    def units(self, powers: Sequence[int]) -> str:
        """The product of powers of the variables' units, as UDUNITS writes it."""
        units = [str(part.about.get("units", "1")) for part in self.parts]
        units = [unit if unit.isalpha() or unit == "1" else f"({unit})" for unit in units]
        pairs = zip(units, powers, strict=True)
        return " ".join(u if p == 1 else f"{u}{p}" for u, p in pairs if p and u != "1") or "1"

    def as_variables(self, values: Sequence[xr.Variable]) -> dict[str, xr.Variable]:
        """Values of each variable, under its name and with its attrs."""
        pairs = zip(self.parts, values, strict=True)
        variables = {p.axis.name: xr.Variable(v.dims, v.data, dict(p.about)) for p, v in pairs}
        for each in variables.values():
            for note in coordinates.OF_FIT:
                each.attrs.pop(note, None)
        return variables

    def select(self, *positions: int) -> "Space":
        """The space of some variables."""
        return Space(tuple(self.parts[i] for i in positions))

    def suffix(self, positions: Sequence[int]) -> str:
        """The end of a name that is about some of three variables, as in "covariance_x_z"."""
        if len(self.parts) < 3:
            return ""
        return "".join(f"_{self.names[i]}" for i in positions)

    def with_basis(self, axes: Sequence[Axis]) -> "Space":
        """The same variables on other grids or bases."""
        return Space(
            tuple(part.with_basis(axis) for part, axis in zip(self.parts, axes, strict=True))
        )

    def with_reference(self, axes: Sequence[Axis]) -> "Space":
        """The same dims, with axes that differ in their reference alone."""
        return Space(tuple(replace(p, axis=a) for p, a in zip(self.parts, axes, strict=True)))

    @property
    def follows_data(self) -> bool:
        """Whether the reference is "data". All variables have that one, or none."""
        return all(axis.reference == "data" for axis in self.axes)

    def with_data_reference(self) -> "Space":
        """The space of a fit by likelihood: under "data", unless a reference was declared."""
        if any(axis.reference in ("custom", "lebesgue") for axis in self.axes):
            return self.with_fixed_reference()
        return self.with_reference([axis.with_reference("data") for axis in self.axes])

    def with_fixed_reference(self) -> "Space":
        """The space of effects and parts: uniform in place of "data"."""
        return self.with_reference(
            [a.with_reference("uniform") if a.reference == "data" else a for a in self.axes]
        )

    def has_basis_of(self, other: "Space") -> bool:
        """Whether another space has the same variables and bases, in any order."""
        theirs = dict(zip(other.dims, other.axes, strict=True))
        if set(theirs) != set(self.dims):
            return False
        return all(part.axis.same_basis(theirs[part.dim]) for part in self.parts)

    def find(self, name: Hashable) -> int:
        """The position of a variable, given its name or its dim."""
        for names in (self.names, self.dims):
            if (position := find_name(name, names)) is not None:
                return position
        raise unknown_name_error(name, self.names, "variable")

    def per_variable(self, value: Any, default: Any = None) -> list[Any]:
        """One value for each variable, from one for all or from a dict by name."""
        if isinstance(value, Mapping):
            value = {self.names[self.find(name)]: each for name, each in value.items()}
        return per_variable(value, self.names, default)

    def numbers_per_variable(self, value: Any, what: str, strict: bool = True) -> list[Any]:
        """`per_variable`, with quantities in each variable's units, and NaN for what is masked."""
        return [
            plain_numbers(each, part.about.get("units"), f"{what} for {part.axis.name!r}", strict)
            for part, each in zip(self.parts, self.per_variable(value), strict=True)
        ]

    def need_several(self, operation: str) -> None:
        """Insist on a joint density."""
        if len(self.parts) == 1:
            raise ValueError(
                f"{operation} needs a density of two variables, but this has only "
                f"{listing(self.names)}. Use it on the joint density."
            )

    def need_at_most_two(self, operation: str) -> None:
        """Insist on what can lie in a plane."""
        if len(self.parts) > 2:
            *pair, third = self.names
            raise ValueError(
                f"{operation} is for two variables, but this density has {listing(self.names)}. "
                f"Take .bayes.conditional({third}=...) or .bayes.marginal({pair}, 'arithmetic') "
                "first, or count two of them."
            )

    def need_two(self, operation: str) -> None:
        """Insist on a bivariate density."""
        self.need_several(operation)
        self.need_at_most_two(operation)

    def need_grid(self, operation: str) -> None:
        """Insist on values in cells."""
        if self.is_spline:
            raise ValueError(
                f"{operation} needs values on a grid, but these are spline coefficients. Use it "
                "on the counts, or on the result of .bayes.evaluate()."
            )

    def need_numbers(self, operation: str) -> None:
        """Insist on variables that are not mere labels."""
        for part in self.parts:
            if part.labels is not None:
                raise ValueError(
                    f"{operation} needs variables on a scale, but {part.dim!r} has labels. If they "
                    f"stand for ranges, use .bayes.declare(edges={{{part.dim!r}: [...]}})."
                )


def per_variable(value: Any, names: Sequence[Hashable], default: Any = None) -> list[Any]:
    """One value for each name, from one for all or from a dict."""
    if not isinstance(value, Mapping):
        return [value] * len(names)
    named = {own_name(name, names, "variable"): each for name, each in value.items()}
    return [named.get(name, default) for name in names]


def own_name(name: Hashable, names: Sequence[Hashable], what: str) -> Hashable:
    """The one of `names` that a user means."""
    position = find_name(name, names)
    if position is None:
        raise unknown_name_error(name, names, what)
    return names[position]


def as_names(names: Any) -> Dims:
    """One name or several, as a tuple."""
    several = isinstance(names, list | tuple | set | np.ndarray | Mapping)
    return tuple(names) if several else (names,)
