"""Names for the types of the arguments that several public calls share."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from types import EllipsisType
from typing import Any, Literal, Protocol, TypeAlias, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

_Value = TypeVar("_Value")

PerVariable: TypeAlias = _Value | Mapping[Any, _Value]
"""One value for all variables, or a dict by name."""

Names: TypeAlias = Hashable | Sequence[Hashable]
"""The name of one dim or variable, or several."""

SampleDims: TypeAlias = Names | EllipsisType | None
"""Sample dims. None stands for all."""

Numbers: TypeAlias = Sequence[float] | NDArray[Any]
"""A 1-D sequence of numbers."""

PerSample: TypeAlias = xr.DataArray | ArrayLike
"""One number for all samples, or one for each."""

SampleSize: TypeAlias = PerSample | Literal["serial", "sum", "independent"] | None
"""The independent observations that each sample is worth, or how to find their number."""

Weights: TypeAlias = str | PerSample | None
"""A weight for each sample, or the name of a coordinate that holds them."""

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
"""The source of all randomness in a call."""

Knots: TypeAlias = PerVariable[int | Numbers | None]
"""The number of equally spaced breakpoints, or the breakpoints."""

AutoKnots: TypeAlias = PerVariable[int | Numbers | Literal["auto"] | None]
"""Knots, or "auto" to have them chosen from the data."""

Alpha: TypeAlias = float | Literal["gcv", "gcv-each"]
"""The weight of the data against the roughness, or how to choose it."""

Domain: TypeAlias = PerVariable[tuple[float, float] | Numbers | None]
"""The two ends of a variable."""

References: TypeAlias = PerVariable[
    Literal["uniform", "lebesgue", "pooled", "data"]
    | Callable[[Any], ArrayLike]
    | xr.DataArray
    | None
]
"""The reference measure: its name, or its density as a function or an array."""

Scales: TypeAlias = PerVariable[
    Literal["linear", "log", "sqrt"] | tuple[Literal["asinh"], float] | None
]
"""The transformation under which cells and knots are equal."""

Periods: TypeAlias = PerVariable[float | None]
"""The length after which a variable wraps."""

Atoms: TypeAlias = PerVariable[float | Sequence[float] | None]
"""The point masses at or beyond the ends of the domain."""


class Table(Protocol):
    """A table of any library that narwhals reads, or a structured array: columns by name."""

    @property
    def shape(self) -> tuple[Any, ...]:
        """Its rows and columns."""


class LazyTable(Protocol):
    """A query that gives a table, such as a LazyFrame of polars."""

    def collect_schema(self) -> object:
        """Its columns."""


ObservationData: TypeAlias = xr.Dataset | Mapping[Any, ArrayLike] | Table | LazyTable
"""A Dataset, a dict of arrays, or a table with a row for each observation."""

_Grouping: TypeAlias = Hashable | Mapping[Any, Sequence[Any] | ArrayLike]

GroupBy: TypeAlias = _Grouping | Sequence[_Grouping]
"""A name, a dict of edges by name, or a list of those."""

Cluster: TypeAlias = _Grouping | None
"""What labels rows that may depend on each other: a name, or a dict of its edges."""

BinRule: TypeAlias = Literal["auto", "doane", "fd", "rice", "scott", "sqrt", "stone", "sturges"]
"""The name of one of NumPy's rules for the number of cells."""

Cells: TypeAlias = PerVariable[int | Numbers | BinRule]
"""The number of equal cells, their edges, or a rule."""

ObservationWeights: TypeAlias = Hashable | ArrayLike
"""The name of a variable, or a number for each observation."""

_Censoring: TypeAlias = tuple[Literal["left", "right", "interval"], ObservationWeights]

Censored: TypeAlias = _Censoring | Mapping[Any, _Censoring | None] | None
"""The kind of censoring with its flag or its upper end, for all variables or by name."""

Like: TypeAlias = xr.DataArray | xr.Dataset | None
"""An earlier result, whose axes are taken over."""

Method: TypeAlias = Literal["least_squares", "likelihood"]
"""Whether a model is fitted to the clr, or to the counts."""

Outside: TypeAlias = Literal["warn", "drop", "clip", "raise"]
"""What becomes of observations outside the domain."""
