"""The distribution functions of very many densities of one variable, each at a single point.

All share the panels of one Gauss rule, so that a step is one matrix product. Only the panels that
are too rough for it are cut into quarters.
"""

from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import legendre

from xbayes.core.arrays.blocks import scratch
from xbayes.core.distribution.marginals import FINE_ORDER, Pieces
from xbayes.core.integration.gauss_rules import ORDER
from xbayes.core.integration.patches import Densities
from xbayes.core.space.axis import Axis, gauss_rule
from xbayes.core.typing import Array, FloatArray

_QUARTERS = np.linspace(0, 1, 5)

_TOLERANCE = np.log(1e-4)
"""The bound on a panel's error, as a share of a bound from below on the whole mass. For the panel
that holds the point, of its own mass. True errors are some 4e-6 at worst."""

_ELLIPSES = np.array([3.0, 6.0])
"""The sizes of the Bernstein ellipses on which it is bounded. More are closer, and cost time."""

_DEEPEST = 300
"""Logarithms are kept within this, as exp is slow far out. Such panels are negligible, or cut."""

_MOST_CUTS = 20
"""Past this, the two ends of a panel are hardly different floats."""


def ask_each(densities: Densities, given: FloatArray, is_inverse: bool) -> FloatArray:
    """Each one's probability below a unit point or, inversely, the point for a probability."""
    (axis,) = densities.axes
    if axis.degree:
        matrix = _to_panels(axis)
        logs = np.matmul(matrix, densities.logs.T, out=scratch("series", (len(matrix), len(given))))
        logs = logs.reshape(len(axis.unit_edges) - 1, axis.degree + 1, len(given))
    else:
        logs = densities.logs.T[:, None].copy()
    found = _ask(logs, axis.unit_edges, given, is_inverse, _MOST_CUTS)
    return found if is_inverse else np.minimum(found, 1)


def _ask(
    logs: FloatArray, edges: FloatArray, given: FloatArray, is_inverse: bool, cuts: int
) -> FloatArray:
    """`logs` has Legendre series by (panel, term, density)."""
    widths = np.diff(edges)
    every = np.arange(len(given))
    tiny = np.finfo(float).tiny
    masses, _, errors = _masses(logs, widths, -np.inf, cuts)
    below = np.zeros((len(edges), len(given)))
    for i, mass in enumerate(masses):  # This is faster than cumsum, which goes column by column.
        np.add(below[i], mass, out=below[i + 1])
    if is_inverse:
        panel = (below[1:] < np.maximum(given * below[-1], tiny)).sum(axis=0)
        panel[(given == 1) & (logs.shape[1] > 1)] = len(masses) - 1
    else:
        panel = edges[1:-1].searchsorted(given, "right")
    before = below[panel, every] / below[-1]
    mass = masses[panel, every] / below[-1]
    local = (
        (given - before) / (mass + tiny) if is_inverse else (given - edges[panel]) / widths[panel]
    )
    local = np.where(is_inverse & (given == 1), 1, local.clip(0, 1))
    if logs.shape[1] > 1:
        own = logs[panel, :, every].T
        is_steep = (errors[panel, every] > _TOLERANCE) & (cuts > 0)
        rows = np.flatnonzero(is_steep & (local * (1 - local) * mass > 0))
        finer = (
            _ask(_quartered(logs, panel[rows], rows), _QUARTERS, local[rows], is_inverse, cuts - 1)
            if len(rows)
            else 0
        )
        nodes = _at_rule(len(own) - 1, FINE_ORDER)[:, 1:] @ own[1:]
        nodes = np.exp(nodes.clip(-_DEEPEST, _DEEPEST)) * gauss_rule(FINE_ORDER)[1][:, None]
        zero = np.zeros(len(given))
        local[rows] = 0
        piece = Pieces.of(np.stack([zero, zero + 1]), zero, zero + 1, nodes)
        local = piece.quantile(local) if is_inverse else piece.cdf(local)
        local[rows] = finer
    if not is_inverse:
        return np.asarray(before + mass * local)
    is_atom = (edges[panel] < 0) | (edges[panel] >= 1)
    return np.asarray(edges[panel] + widths[panel] * np.where(is_atom, 0.5, local))


def _masses(
    logs: FloatArray, widths: FloatArray, least: FloatArray | float, cuts: int
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The panels' masses, the logarithm of their factor, and that of their relative errors' bounds.

    Errors need to be small beside a total of exp(`least`) only. The constant terms are used up.
    """
    # By Jensen's inequality, a panel holds at least its width times exp of its mean.
    panels, terms, count = logs.shape
    means = logs[:, 0]
    means += np.log(widths)[:, None]
    means -= (top := means.max(axis=0))
    if terms == 1:
        return np.exp(means), top, means
    sizes = np.abs(logs, out=scratch("sizes", logs.shape))
    sizes[:, 0] = 1
    bounds = np.matmul(_on_ellipses(terms - 1), sizes, out=scratch("nodes", (panels, 2, count)))
    errors = bounds.min(axis=1)
    least = np.maximum(least - top, 0)
    nodes = np.matmul(
        _at_rule(terms - 1, ORDER), logs, out=scratch("nodes", (panels, ORDER, count))
    )
    masses = gauss_rule(ORDER)[1] @ np.exp(nodes.clip(-_DEEPEST, _DEEPEST, out=nodes), out=nodes)
    panel, row = np.divmod(np.flatnonzero(means + errors > least + _TOLERANCE), count)
    if len(row) and cuts:
        quarters = _quartered(logs, panel, row)
        shift = np.zeros(count)
        finer, factor, _ = _masses(quarters, np.diff(_QUARTERS), least[row], cuts - 1)
        np.maximum.at(shift, row, factor)
        masses *= np.exp(-shift)
        masses[panel, row] = finer.sum(axis=0) * np.exp(factor - shift[row])
        top = top + shift
    return masses, top, errors


def _quartered(logs: FloatArray, panel: Array, row: Array) -> FloatArray:
    """The series of the quarters of some panels."""
    quarters = _to_quarters(logs.shape[1] - 1) @ logs[panel, :, row].T
    return np.asarray(quarters.reshape(len(_QUARTERS) - 1, -1, len(row)))


def _terms(degree: int, points: FloatArray) -> FloatArray:
    return np.ascontiguousarray(legendre.legvander(2 * points - 1, degree))


@cache
def _at_rule(degree: int, order: int) -> FloatArray:
    return _terms(degree, gauss_rule(order)[0])


@cache
def _on_ellipses(degree: int) -> FloatArray:
    """The logarithm of the rule's error for a flat density, then the largest size of each term.

    The bound is that of `xbayes.core.integration.gauss_rules`.
    """
    sizes = _terms(degree, (_ELLIPSES + 1 / _ELLIPSES + 2) / 4)
    sizes[:, 0] = -2 * ORDER * np.log(_ELLIPSES)
    return sizes


@cache
def _to_quarters(degree: int) -> FloatArray:
    values = _terms(degree, _QUARTERS[:-1, None] + gauss_rule(degree + 1)[0] / 4)
    return np.asarray(np.linalg.solve(_at_rule(degree, degree + 1), values), float).reshape(
        -1, degree + 1
    )


@lru_cache(maxsize=8)
def _to_panels(axis: Axis) -> FloatArray:
    """The matrix from a spline's coefficients to Legendre's terms in each span."""
    order = axis.degree + 1
    values = axis.basis(axis.quadrature(order)[0]).reshape(-1, order, axis.size)
    return np.asarray(np.linalg.solve(_at_rule(axis.degree, order), values), float).reshape(
        -1, axis.size
    )
