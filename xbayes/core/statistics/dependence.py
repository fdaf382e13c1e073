"""Measures of dependence between two variables."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xbayes.core.arrays.tensor import flat, per_sample
from xbayes.core.space.axis import Axis
from xbayes.core.space.quadrature import Rule, cell_rule, discretize, log_density
from xbayes.core.space.values import ValueReader, is_whole
from xbayes.core.statistics.copula import without_pole
from xbayes.core.typing import Array, FloatArray


class Measures(NamedTuple):
    """Each measure, for each sample."""

    pearson: FloatArray
    spearman: FloatArray
    kendall: FloatArray
    mutual_information: FloatArray
    copula_deviance: FloatArray


@dataclass(frozen=True)
class _Variable:
    """The points that carry a variable's probability. Those of one cell or atom are tied."""

    axis: Axis
    rule: Rule

    @property
    def values(self) -> FloatArray:
        """The variable in its own units, or a linear function of it that keeps more digits."""
        points = self.rule.points
        return points if self.axis.is_ordinary else self.axis.from_unit(points)

    @property
    def _atoms(self) -> list[Array]:
        """Where the points of each atom of a spline are."""
        sides = self.rule.points < 0, self.rule.points > 1
        return [side for side in sides if side.any()]

    def below(self, masses: FloatArray, along: int) -> FloatArray:
        """The probability below each point. Ties count half."""
        below = self.rule.below(masses, along)
        moved = np.moveaxis(below, along, 0)
        for atom in self._atoms:  # Its points are symmetric, so their mean is the mid-rank.
            moved[atom] = moved[atom].mean(axis=0)
        return below

    def untied(self, shares: FloatArray) -> FloatArray:
        """The probability that two observations differ."""
        if self.axis.degree == 0:
            return np.asarray((shares * (1 - shares)).sum(axis=1))
        tied = sum(shares[:, atom].sum(axis=1) ** 2 for atom in self._atoms)
        return np.ones(len(shares)) - tied


def dependence(block: Array, reader: ValueReader) -> Measures:
    """The measures of a block of grids or splines."""
    axes = reader.axes
    if axes[0].degree == 0:
        variables = [_Variable(axis, cell_rule(axis)) for axis in axes]
        return _measures(reader.masses(block), _clr_or_nan(block, reader), *variables)
    result = np.full((len(Measures._fields), len(block)), np.nan)
    for part in discretize(log_density(reader.clr(block), axes), axes):
        variables = list(map(_Variable, axes, part.rules))
        result[:, part.rows] = _measures(part.masses, part.logs, *variables)
    return Measures(*result)


def _clr_or_nan(block: Array, reader: ValueReader) -> FloatArray:
    """The clr, or NaN for a sample with zeros of which no number of observations is known."""
    if reader.kind != "clr":
        fillable = is_whole(block) & (reader.kind != "density")
        if (lacking := flat(block == 0).any(axis=1) & ~fillable).any():
            block = np.where(per_sample(lacking, block), np.nan, block)
    return reader.clr(block)


def _measures(masses: FloatArray, logs: FloatArray, x: _Variable, y: _Variable) -> Measures:
    masses = without_pole(masses, (x.axis, y.axis), [x.rule.points, y.rule.points])
    px, py = masses.sum(axis=2), masses.sum(axis=1)
    interaction = logs - logs @ py[:, :, None]
    interaction -= px[:, None, :] @ interaction
    # A variable that stays in one cell has no correlation, and a direction has no order.
    varies = ((px > 0).sum(axis=1) > 1) & ((py > 0).sum(axis=1) > 1)
    defined = np.where(varies & (not (x.axis.periodic or y.axis.periodic)), 1, np.nan)

    def ratio(covariance: FloatArray, variances: FloatArray) -> FloatArray:
        return np.asarray(
            covariance / np.sqrt(np.where(variances > 0, variances, np.nan)) * defined
        )

    def correlation(a: FloatArray, b: FloatArray) -> FloatArray:
        a, b = a - (px * a).sum(axis=1)[:, None], b - (py * b).sum(axis=1)[:, None]
        return ratio(_bilinear(a, masses, b), (px * a**2).sum(axis=1) * (py * b**2).sum(axis=1))

    concordance = 4 * flat(masses * y.below(x.below(masses, 1), 2)).sum(axis=1) - 1
    return Measures(
        pearson=correlation(x.values, y.values),
        spearman=correlation(x.below(px, 1), y.below(py, 1)),
        kendall=ratio(concordance, x.untied(px) * y.untied(py)),
        mutual_information=np.maximum(_entropy(px) + _entropy(py) - _entropy(flat(masses)), 0),
        copula_deviance=_bilinear(px, interaction**2, py),
    )


def _bilinear(a: FloatArray, matrices: FloatArray, b: FloatArray) -> FloatArray:
    return np.asarray((a[:, None, :] @ matrices @ b[:, :, None])[:, 0, 0])


def _entropy(p: FloatArray) -> FloatArray:
    return np.asarray(-(p * np.log(np.maximum(p, 1e-300))).sum(axis=1))
