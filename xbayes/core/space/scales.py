"""The transformations under which a variable's cells and knots are equal."""

import math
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

    def chain_rule(self, values: Array, order: int) -> FloatArray:
        """What turns derivatives by the transformed variable into one by the variable itself.

        Entry k along a new last axis is the factor of derivative k (Faà di Bruno's formula).
        """
        x = np.asarray(values, dtype=float)
        # Each slope is a quadratic to the power −1/2, whose Taylor series has a short recurrence.
        rise, bend = {"linear": (0, 0), "sqrt": (4, 0)}.get(self.name, (2 * x, 1))
        with np.errstate(divide="ignore", invalid="ignore"):
            slopes = [np.zeros_like(x), self.slope(x)]
            for n in range(1, order):
                terms = (0.5 - n) * rise * slopes[-1] + (1 - n) * bend * slopes[-2]
                slopes.append(terms * slopes[1] ** 2 / n)
            step = [slope / max(n, 1) for n, slope in enumerate(slopes)]
            power = [1.0 + step[0]] + [step[0]] * order
            factors = []
            for k in range(order + 1):
                factors.append(power[order] * (math.factorial(order) / math.factorial(k)))
                power = [
                    sum((step[j] * power[n - j] for j in range(1, n + 1)), step[0])
                    for n in range(order + 1)
                ]
        return np.stack(factors, axis=-1)


LINEAR = Scale()
