"""The likelihood of rows, or of counts in cells, under a density exp(η) / ∫ exp(η).

η is a tensor spline. Rows enter through their moments T, the sums of the functions at the rows:
the log-likelihood is T · θ − n log ∫ exp(η), which is concave (Kooperberg and Stone 1991). For
counts, T is what the current fit expects of the rows in each cell, and the information stays that
of rows. That is the EM gradient algorithm (Lange 1995).

The information is that of a Poisson process. It gives the same steps as long as a free constant
is among the functions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from xbayes.core.arrays.gram import Gram
from xbayes.core.arrays.tensor import contract_each, dot_each, flat, outer, outer_each, per_sample
from xbayes.core.likelihood.objective import Evaluation, Inverse, PointValues, factoring_cost
from xbayes.core.likelihood.quadrature import Rules
from xbayes.core.typing import Array, FloatArray

DEEPEST = -120
"""The floor of a log-density below its peak. A higher one spares more exponentials."""

_SUNKEN = 1e-48
"""A cell with less mass is at that floor."""


@dataclass(frozen=True, eq=False)
class LogSpline:
    """Log-densities at the points of a quadrature, for a batch of samples.

    Attributes
    ----------
    functions
        Each variable's at its points: (samples, functions, points), or one such matrix for all.
    offset
        The coefficients of all products of functions, flat.
    active
        The products whose coefficients θ is added to. The first is the constant.
    lifts
        For each variable, if any: nats at each sample's points. The largest is added to η.
    """

    rules: Rules
    functions: Sequence[FloatArray]
    offset: FloatArray
    active: Array
    lifts: Sequence[FloatArray] = ()

    def take(self, rows: Array) -> Self:
        """Some of the samples."""
        functions = [each[rows] if each.ndim == 3 else each for each in self.functions]
        return replace(
            self,
            functions=functions,
            offset=self.offset[rows],
            lifts=[each[rows] for each in self.lifts],
        )

    @cached_property
    def areas(self) -> FloatArray:
        """The weights of the quadrature."""
        return outer([rule.weights for rule in self.rules])

    def coefficients(self, theta: FloatArray) -> FloatArray:
        """Those of all products."""
        whole = self.offset.copy()
        whole[:, self.active] += theta
        return whole

    def logs(self, coefficients: FloatArray) -> tuple[FloatArray, FloatArray]:
        """η at the points less its peak, and that peak."""
        tensor = coefficients.reshape(-1, *(each.shape[-2] for each in self.functions))
        logs = contract_each(tensor, [each.swapaxes(-1, -2) for each in self.functions])
        if self.lifts:
            logs += outer_each(self.lifts, np.maximum).reshape(logs.shape)
        peak = flat(logs).max(axis=1)
        logs -= per_sample(peak, logs)
        return logs, peak

    def sums(self, masses: FloatArray) -> FloatArray:
        """The sums of the active functions, under masses at the points."""
        return flat(contract_each(masses, self.functions))[:, self.active]

    def weights(self, at: Evaluation, barrier: FloatArray) -> FloatArray:
        """The expected rows at each point, and a barrier that keeps a step from filling the void.

        An empty region has no curvature until the density rises into it, so that Newton's step
        would overshoot there. The barrier lets each point rise by a share of its depth.
        """
        ((masses, logs, scale),) = at.points
        if not barrier.any():
            return masses * per_sample(scale, masses)
        level = barrier / masses[0].size
        depth = per_sample(np.log(np.maximum(barrier, masses[0].size) / scale), logs) - logs
        np.maximum(depth, 0, out=depth)
        depth += 1
        depth *= depth
        np.divide(per_sample(level / scale, depth), depth, out=depth)
        depth += masses
        depth *= per_sample(scale, depth)
        return np.asarray(depth)

    @cached_property
    def gram(self) -> Gram:
        """Gives Σ weight · f · g over the points, for the active functions f and g."""
        return Gram(self.functions, self.active)

    @cached_property
    def used_functions(self) -> tuple[list[FloatArray], Array]:
        """Each variable's functions that are in use, and the active ones among their products."""
        places = np.unravel_index(self.active, [each.shape[-2] for each in self.functions])
        used, among = zip(*(np.unique(own, return_inverse=True) for own in places), strict=True)
        functions = [own[..., rows, :] for own, rows in zip(self.functions, used, strict=True)]
        return functions, np.ravel_multi_index(among, [len(rows) for rows in used])


def exponential(logs: FloatArray) -> FloatArray:
    """exp of log-densities that peak at zero."""
    return np.exp(logs, out=np.full_like(logs, np.exp(DEEPEST)), where=logs > DEEPEST)


def point_masses(splines: FloatArray, rules: Rules) -> FloatArray:
    """The probabilities of a quadrature's points, under log-densities in the B-splines."""
    variables = tuple(range(1, splines.ndim))
    logs = contract_each(splines, [rule.basis for rule in rules])
    logs -= logs.max(axis=variables, keepdims=True)
    masses = exponential(logs)
    masses *= outer([rule.weights for rule in rules])
    masses /= masses.sum(axis=variables, keepdims=True)
    return masses


@dataclass(frozen=True, eq=False)
class Likelihood:
    """That of a batch of samples, with `totals` rows each."""

    spline: LogSpline
    values: FloatArray
    totals: FloatArray

    def take(self, rows: Array) -> Self:
        """Some of the samples."""
        return replace(
            self, spline=self.spline.take(rows), values=self.values[rows], totals=self.totals[rows]
        )

    @property
    def factoring_cost(self) -> float:
        """About the evaluations that take as long as `invert`."""
        return factoring_cost(len(self.spline.active), self.spline.areas.size)

    def evaluate(self, theta: FloatArray) -> Evaluation:
        """The log-likelihood, its gradient, and what the information needs."""
        raise NotImplementedError

    def information(self, at: Evaluation, barrier: FloatArray) -> FloatArray:
        """Minus the Hessian for rows, once the constant is eliminated."""
        return self.spline.gram(self.spline.weights(at, barrier))

    def invert(self, at: Evaluation, barrier: FloatArray, precision: FloatArray) -> Inverse:
        """That of the information, with a precision added to its diagonal."""
        return Inverse.of(self.information(at, barrier), precision)

    def aliasing(self, at: Evaluation) -> FloatArray:
        """The error of the rule on every other point, in the variable where it is largest."""
        ((masses, _, scale),) = at.points
        rules = self.spline.rules
        errors = [np.abs(np.moveaxis(masses, i + 1, -1) @ r.aliasing) for i, r in enumerate(rules)]
        largest = np.max([each.reshape(len(each), -1).sum(axis=1) for each in errors], axis=0)
        return np.asarray(largest * scale / self.totals)


class RowLikelihood(Likelihood):
    """`values` are the moments: the sums of all functions at the rows."""

    def evaluate(self, theta: FloatArray) -> Evaluation:
        spline = self.spline
        coefficients = self.spline.coefficients(theta)
        logs, peak = spline.logs(coefficients)
        masses = exponential(logs)
        masses *= spline.areas
        total = flat(masses).sum(axis=1)
        scale = self.totals / total
        log_integral = peak + np.log(total)
        return Evaluation(
            value=dot_each(self.values, coefficients) - self.totals * log_integral,
            gradient=self.values[:, spline.active] - scale[:, None] * spline.sums(masses),
            misfit=np.zeros(len(theta)),
            log_integral=log_integral,
            points=[PointValues(masses, logs, scale)],
        )


@dataclass(frozen=True, eq=False)
class CellLikelihood(Likelihood):
    """`values` are the counts. The log-likelihood is taken less that of a perfect fit.

    The share `spread` of them count as rows that lie evenly in their cells.
    """

    spread: float = 0.0

    @cached_property
    def _filled(self) -> tuple[Array, Array, FloatArray]:
        """The flat positions of the cells with counts, their samples, and the counts."""
        filled = np.flatnonzero(self.values > 0)
        return filled, filled // self.values[0].size, self.values.take(filled)

    def evaluate(self, theta: FloatArray) -> Evaluation:
        spline = self.spline
        counts = self.values
        logs, peak = spline.logs(spline.coefficients(theta))
        masses = exponential(logs)
        integrals = [rule.integrals for rule in spline.rules]
        cells = contract_each(masses, integrals)
        across = [each.T for each in integrals]
        total = flat(cells).sum(axis=1)
        scale = self.totals / total
        ratios = counts / cells
        filled, rows, seen = self._filled
        misses = seen * np.log(ratios.take(filled) / scale[rows])
        misfit = np.bincount(rows, misses, len(counts)).astype(float)
        even: FloatArray | float = 0.0
        if self.spread or (cells.take(filled) < _SUNKEN).any():
            # On the floor a cell's mass is unknown, so all its counts are spread.
            areas = outer([rule.widths for rule in spline.rules])
            shares = np.where(cells < _SUNKEN, 1, self.spread)
            gaps = np.log(cells / areas) - contract_each(logs, integrals) / areas
            misfit += dot_each(shares * counts, gaps)
            even = contract_each(shares * counts / areas, across)
            ratios = (1 - shares) * ratios
        ratios -= per_sample(scale, ratios)
        excess = contract_each(ratios, across)
        excess *= masses
        masses *= spline.areas
        return Evaluation(
            value=-misfit,
            gradient=spline.sums(excess + even if np.ndim(even) else excess),
            misfit=misfit,
            log_integral=peak + np.log(total),
            points=[PointValues(masses, logs, scale)],
        )
