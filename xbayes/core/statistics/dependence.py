"""Measures of dependence between two variables, and between each two of three."""

from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from xbayes.core.arrays.tensor import contract, flat, outer, per_sample
from xbayes.core.distribution.marginals import arithmetic_marginal, to_integral
from xbayes.core.integration.gauss_rules import (
    LEAST_LOG,
    ORDER,
    at_nodes,
    node_weights,
    normalized,
    resolve,
)
from xbayes.core.integration.patches import (
    Densities,
    TooManyPatchesError,
    for_valid_rows,
    to_patches,
)
from xbayes.core.space.axis import Axis, gauss, gauss_rule
from xbayes.core.space.data_reference import FLOOR
from xbayes.core.space.values import ValueReader
from xbayes.core.statistics.copula import without_pole
from xbayes.core.typing import Array, FloatArray

_ORDER = 8
_MOST_POINTS = 2**23
"""Gauss points in a panel, and on the grid of one spline. More resolve a narrower ridge, and take
8 bytes each several times over."""


class Measures(NamedTuple):
    """Each measure, for each sample."""

    pearson: FloatArray
    spearman: FloatArray
    kendall: FloatArray
    mutual_information: FloatArray
    copula_deviance: FloatArray


@cache
def _within(order: int) -> FloatArray:
    """Entry (i, j) is the part of Gauss point j's probability that lies below point i."""
    return np.asarray(polynomial.polyval(2 * gauss_rule(order)[0] - 1, to_integral(order)).T)


@dataclass(frozen=True)
class _Variable:
    """The unit points that carry a variable's probability, in panels of `order` Gauss points.

    Those of one cell or atom are tied.
    """

    axis: Axis
    points: FloatArray
    order: int

    @property
    def values(self) -> FloatArray:
        """The variable in its own units, or a linear function of it that keeps more digits."""
        return self.points if self.axis.is_ordinary else self.axis.from_unit(self.points)

    @property
    def _atoms(self) -> list[Array]:
        """Where the points of each atom of a spline are."""
        return [side for side in (self.points < 0, self.points > 1) if side.any()]

    def below(self, masses: FloatArray, along: int) -> FloatArray:
        """The probability below each point. Ties count half."""
        moved = np.moveaxis(masses, along, -1)
        panels = moved.reshape(*moved.shape[:-1], -1, self.order)
        totals = panels.sum(axis=-1, keepdims=True)
        below = totals.cumsum(axis=-2) - totals + contract(panels, [_within(self.order)])
        below = below.reshape(moved.shape)
        for atom in self._atoms:  # Its points are symmetric, so their mean is the mid-rank.
            below[..., atom] = below[..., atom].mean(axis=-1, keepdims=True)
        return np.asarray(np.moveaxis(below, -1, along))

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
        variables = [_Variable(axis, axis.unit_nodes, 1) for axis in axes]
        return _measures(reader.masses(block), _clr_or_nan(block, reader), *variables)
    return Measures(*_of_all(Densities.read(reader, block)).T)


def pairwise(block: Array, reader: ValueReader) -> list[FloatArray]:
    """The measures of each pair of three variables, then its information given the third."""
    whole = Densities.read(reader, block)
    found = []
    pairs = {pair: arithmetic_marginal(whole, pair) for pair in combinations(range(3), 2)}
    joint = _mean_logs(whole)
    of_pairs = {pair: _mean_logs(each) for pair, each in pairs.items()}
    for pair, own in pairs.items():
        if reader.axes[0].reference == "data":
            own = replace(own, axes=tuple(axis.with_reference("data") for axis in own.axes))
        (third,) = set(range(3)) - set(pair)
        if own.is_spline:
            measures = _of_all(own).T
        else:
            logs = np.where(np.isinf(own.logs), np.nan, own.logs)
            measures = np.array(
                _measures(own.masses, logs, *(_Variable(a, a.unit_nodes, 1) for a in own.axes))
            )
        others = sum(each for other, each in of_pairs.items() if other != pair)
        given = joint + _mean_logs(arithmetic_marginal(whole, [third])) - others
        found.append([*measures, np.maximum(given, 0)])
    return list(np.transpose(found, (1, 2, 0)))


def _mean_logs(densities: Densities) -> FloatArray:
    """Minus each one's entropy, in the unit coordinates."""

    def integrate(block: Densities, rows: Array) -> FloatArray:
        patches = normalized(resolve(to_patches([block[rows]]), len(rows)), len(rows))[0]
        orders = [ORDER if block.is_spline else 1] * len(block.axes)
        total = np.zeros(len(rows))
        for some, (logs,) in at_nodes(patches, orders):
            terms = logs * np.exp(np.maximum(logs + some.log_area, LEAST_LOG))
            total += np.bincount(
                some.group, np.tensordot(node_weights(orders), terms, len(orders)), len(rows)
            )
        return total

    return np.concatenate(
        [for_valid_rows(partial(integrate, each), (), each) for each in densities.blocks()]
    )


def _of_all(splines: Densities) -> FloatArray:
    shape = (len(Measures._fields),)
    return np.concatenate(
        [for_valid_rows(partial(_of_splines, each), shape, each) for each in splines.blocks()]
    )


def _of_splines(splines: Densities, rows: Array) -> FloatArray:
    """Ranks need a grid of points. It has the edges of all patches of a spline."""
    patches = resolve(to_patches([splines[rows]]), len(rows))
    found = []
    for number, row in enumerate(rows):
        own = patches.lower[:, patches.group == number]
        variables = []
        weights = []
        for axis, edges in zip(splines.axes, own, strict=True):
            points, weight = gauss(np.union1d(edges, axis.unit_edges), _ORDER)
            variables.append(_Variable(axis, points, _ORDER))
            weights.append(weight)
        if len(weights[0]) * len(weights[1]) > _MOST_POINTS:
            raise TooManyPatchesError
        logs = contract(splines.logs[row : row + 1], [v.axis.basis(v.points) for v in variables])
        masses = np.exp(logs - logs.max()) * outer(weights)
        found.append(np.ravel(_measures(masses / masses.sum(), logs, *variables)))
    return np.array(found)


def _clr_or_nan(block: Array, reader: ValueReader) -> FloatArray:
    """The clr, or NaN for a sample with zeros of which no number of observations is known."""
    if reader.kind != "clr":
        lacking = flat(block == 0).any(axis=1) & reader.lacks_counts(block)
        block = np.where(per_sample(lacking, block), np.nan, block)
    return reader.clr(block)


def _measures(masses: FloatArray, logs: FloatArray, x: _Variable, y: _Variable) -> Measures:
    masses = without_pole(masses, (x.axis, y.axis), [x.points, y.points])
    px = masses.sum(axis=2)
    py = masses.sum(axis=1)
    if x.axis.reference == "data":
        product = px[:, :, None] * py[:, None]
        logs = np.log(masses / np.maximum(product, 1e-300) + FLOOR)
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
        a = a - (px * a).sum(axis=1)[:, None]
        b = b - (py * b).sum(axis=1)[:, None]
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
