"""The transformations under which a variable's cells and knots are equal."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from xbayes.core.typing import Array, FloatArray

ScaleName = Literal["linear", "log", "sqrt", "asinh"]


@dataclass(frozen=True)
class Scale:
    """An increasing transformation of a variable. `width` is that of asinh(x / width)."""

    name: ScaleName = "linear"
    width: float = 1.0

    def forward(self, values: Array) -> FloatArray:
        """The transformed values. Those below the scale's range become −inf."""
        values = np.asarray(values, dtype=float)
        if self.name == "linear":
            return values
        if self.name == "asinh":
            return np.asarray(np.arcsinh(values / self.width))
        with np.errstate(divide="ignore", invalid="ignore"):
            result = np.log(values) if self.name == "log" else np.sqrt(values)
        return np.where(values < 0, -np.inf, result)

    def inverse(self, transformed: Array) -> FloatArray:
        """Undo `forward`."""
        transformed = np.asarray(transformed, dtype=float)
        if self.name == "linear":
            return transformed
        if self.name == "asinh":
            return np.asarray(np.sinh(transformed) * self.width)
        return np.asarray(np.exp(transformed) if self.name == "log" else transformed**2)

    def slope(self, values: Array) -> FloatArray:
        """The derivative of `forward`: the Jacobian between the two densities."""
        values = np.asarray(values, dtype=float)
        if self.name == "linear":
            return np.ones_like(values)
        if self.name == "asinh":
            return np.asarray(1 / np.hypot(values, self.width))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(1 / values if self.name == "log" else 0.5 / np.sqrt(values))


LINEAR = Scale()
