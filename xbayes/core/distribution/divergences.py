"""How far two densities are apart, by measures that weigh each place by its probability."""

from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from xbayes.core.arrays.tensor import contract, flat, outer, outer_sum, per_sample
from xbayes.core.integration.gauss_rules import (
    ORDER,
    at_nodes,
    log_integral,
    node_weights,
    normalized,
    resolve,
)
from xbayes.core.integration.level_sets import mass_below
from xbayes.core.integration.patches import (
    Densities,
    Patches,
    for_valid_rows,
    halve_until,
    merge_edges,
    to_patches,
)
from xbayes.core.space.axis import Axes, Axis
from xbayes.core.space.truncation import restriction, truncated
from xbayes.core.typing import Array, FloatArray

DivergenceKind = Literal["hellinger", "total_variation", "jensen_shannon", "kullback_leibler"]
KINDS = get_args(DivergenceKind)

_GENTLE = 4.0
"""The range of log(f/g) over which a rule follows log(f + g). Less takes more patches."""

_LEAST_OVERLAP = np.log(1e-8)
"""A patch in which one density has less mass than this adds no error to that logarithm."""

_ORDERS = (5, 16)
"""The least and the most Gauss points in a panel of the fixed rule of `HellingerEmbedding`."""

_EMBEDDING_ERROR = 1e-3
"""The share of a density's mass that this rule may miss before it counts as too coarse."""


def divergences(f: Densities, g: Densities, kind: DivergenceKind) -> FloatArray:
    """Compare two grids on the same cells, or two splines."""
    compare = _of_splines if f.is_spline else _of_grids
    if not all(map(Axis.same_domain, f.axes, g.axes)):
        compare = _on_overlap
    found = np.maximum(for_valid_rows(lambda rows: compare(f[rows], g[rows], kind), (), f, g), 0)
    if kind == "kullback_leibler":
        return found
    found = np.minimum(found, np.log(2) if kind == "jensen_shannon" else 1)
    return np.sqrt(found) if kind == "hellinger" else found


def _terms(f: FloatArray, g: FloatArray, kind: DivergenceKind) -> FloatArray:
    """What each point adds, from the logarithms of its two masses."""
    if kind == "hellinger":
        return np.asarray((np.exp(f / 2) - np.exp(g / 2)) ** 2 / 2)
    if kind == "total_variation":
        return np.asarray(np.abs(np.exp(f) - np.exp(g)) / 2)
    if kind == "jensen_shannon":
        mean = np.logaddexp(f, g) - np.log(2)
        return (_terms(f, mean, "kullback_leibler") + _terms(g, mean, "kullback_leibler")) / 2
    with np.errstate(invalid="ignore"):
        return np.where(f > -np.inf, np.exp(f) * (f - g), 0)


def _of_grids(f: Densities, g: Densities, kind: DivergenceKind) -> FloatArray:
    with np.errstate(divide="ignore"):
        return np.asarray(flat(_terms(np.log(f.masses), np.log(g.masses), kind)).sum(axis=1))


def _on_overlap(f: Densities, g: Densities, kind: DivergenceKind) -> FloatArray:
    """Splines on different domains, by a measure that is bounded."""
    pairs = zip(f.axes, g.axes, strict=True)
    ends = [(max(a.breaks[0], b.breaks[0]), min(a.breaks[-1], b.breaks[-1])) for a, b in pairs]
    apart = np.log(2) if kind == "jensen_shannon" else 1.0
    if any(low >= high for low, high in ends):
        return np.full(len(f), apart)
    parts = []
    shares = []
    for whole in f, g:
        axes = tuple(
            axis if axis.periodic else replace(truncated(axis, *own), atoms=axis.atoms)
            for axis, own in zip(whole.axes, ends, strict=True)
        )
        matrices, factors = zip(*map(restriction, whole.axes, axes), strict=True)
        logs = contract(whole.logs, matrices) + outer_sum([np.log(each) for each in factors])
        parts.append(Densities(logs, axes))
        shares.append(log_integral(logs, axes) - log_integral(whole.logs, whole.axes))
    outside = -np.expm1(shares).sum(axis=0) / 2
    return np.asarray(_of_splines(parts[0], parts[1], kind, np.array(shares)) + apart * outside)


def _of_splines(
    f: Densities, g: Densities, kind: DivergenceKind, shares: FloatArray | None = None
) -> FloatArray:
    """`shares` are the logarithms of the probabilities that each has on this domain."""
    count = len(f)
    degree = max(axis.degree for axis in f.axes + g.axes)
    edges = [merge_edges(a, b.unit_edges[None]) for a, b in zip(f.axes, g.axes, strict=True)]
    patches, masses, _ = normalized(resolve(to_patches([f, g], edges, degree=degree), count), count)
    surplus = np.zeros(count)
    if shares is not None:
        own = shares[:, patches.group]
        surplus = np.exp(shares[0]) - np.exp(shares[1])
        patches = patches.with_logs(patches.logs + own.reshape(2, *[1] * len(edges), -1))
        masses = masses * np.exp(own)
    if kind == "total_variation" and len(edges) < 3:
        # It is the excess of g over f where g is the larger.
        ratio = patches.logs[0] - patches.logs[1]
        of_f, of_g = (
            mass_below(patches.with_logs(np.stack([logs, ratio])), own, np.zeros((count, 1))).mass[
                :, 0
            ]
            for logs, own in zip(patches.logs, masses, strict=True)
        )
        return np.asarray(of_g - of_f + surplus / 2)
    if kind == "jensen_shannon":
        patches = halve_until(patches, _crosses_steeply)
    total = np.zeros(count)
    orders = [ORDER] * len(edges)
    for some, values in at_nodes(patches, orders):
        terms = _terms(values[0] + some.log_area, values[1] + some.log_area, kind)
        total += np.bincount(
            some.group, np.tensordot(node_weights(orders), terms, len(edges)), count
        )
    return total


def _crosses_steeply(patches: Patches) -> Array:
    """Along which variables log(f + g) turns too sharply from one density to the other."""
    ratio = patches.logs[0] - patches.logs[1]
    variables = tuple(range(ratio.ndim - 1))
    gap = np.maximum(ratio.min(axis=variables), -ratio.max(axis=variables))
    heavy = patches.highest.min(axis=0) + patches.log_area > _LEAST_OVERLAP
    return np.asarray(heavy & (patches.ranges(ratio) > np.maximum(_GENTLE, gap)))


@dataclass(frozen=True, eq=False)
class HellingerEmbedding:
    """Roots of masses at fixed points, whose Euclidean distances are Hellinger's."""

    bases: list[FloatArray]
    weights: FloatArray

    @classmethod
    def on(cls, axes: Axes, points: int) -> "HellingerEmbedding":
        """A grid's own cells, or a Gauss rule with at least so many points along each spline."""
        if not axes[0].degree:
            return cls([np.ones(axis.size) for axis in axes], outer([a.unit_widths for a in axes]))
        rules = []
        for axis in axes:
            in_span = max(_ORDERS[0], -(-points // (len(axis.breaks) - 1)))
            parts = -(-in_span // _ORDERS[1])
            rules.append(axis.quadrature(-(-in_span // parts), parts))
        bases = [axis.basis(nodes) for axis, (nodes, _) in zip(axes, rules, strict=True)]
        return cls(bases, outer([weights for _, weights in rules]))

    def embed(self, densities: Densities) -> tuple[FloatArray, Array]:
        """The coordinates of each density, and whether the points resolve it."""
        logs = contract(densities.logs, self.bases)
        top = flat(logs).max(axis=1)
        masses = flat(np.exp(logs - per_sample(top, logs)) * self.weights)
        total = masses.sum(axis=1)
        found = np.log(total) + top
        exact = log_integral(densities.logs, densities.axes) if densities.is_spline else found
        return np.sqrt(masses / (2 * total[:, None])), ~(np.abs(found - exact) > _EMBEDDING_ERROR)
