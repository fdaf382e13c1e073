"""Penalized likelihood estimates of densities, with the smoothness chosen from the data.

Steps for the coefficients (`newton`) alternate with steps for the weights (`penalty`), in a basis
of each sample's own (`frames`).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xbayes.core.arrays.tensor import flat
from xbayes.core.likelihood.basis import Line, Point
from xbayes.core.likelihood.multinomial import Tables
from xbayes.core.likelihood.penalty import GROUPS, Penalty
from xbayes.core.likelihood.posterior import Sampler
from xbayes.core.likelihood.scoring import STEPS, inverse_root, line_search, negligible, newton
from xbayes.core.space.axis import Axes
from xbayes.core.typing import Array, FloatArray

_SETTLED = 3e-3
"""A gain in the log marginal likelihood that is not worth another step."""


@dataclass(frozen=True, eq=False)
class _Found:
    """The results for a batch so far. `theta` is in the samples' own bases."""

    theta: FloatArray
    variance: FloatArray
    parameters: FloatArray
    edf: FloatArray
    log_likelihood: FloatArray
    converged: Array


class Estimator:
    """Fits splines to blocks of counts on one grid."""

    def __init__(self, cells: Axes, splines: Axes) -> None:
        self.shape = tuple(spline.size for spline in splines)
        self._lines = [
            [*(Line(c, s, refine) for c, s in zip(cells, splines, strict=True)), Point()][:2]
            for refine in (1, 2, 4)
        ]
        dense = [spline.basis(np.linspace(0, 1, 8 * spline.size)) for spline in splines]
        self._probes = [*dense, np.ones((1, 1))]
        x, y = self._lines[0]
        largest = max((x.size * y.size) ** 2, len(x.points) * len(y.points))
        # Large batches make few calls of NumPy, and so leave the GIL to other threads.
        self.batch = int(np.clip(2**20 // largest, 1, 128))

    def fit(
        self, counts: FloatArray, rngs: Sequence[np.random.Generator], draws: int
    ) -> list[Array]:
        """Coefficients, penalty weights, edf, log-likelihood and convergence of each sample.

        With `draws`, the coefficients are that many for each sample, from its generator.
        """
        n, (x, y) = len(counts), self._lines[0]
        counts = counts.reshape(n, x.cells, y.cells)
        shares = counts / flat(counts).sum(axis=1)[:, None, None]
        scores = x.scores(shares.sum(axis=2)), y.scores(shares.sum(axis=1))
        left, right = x.frame(scores[0]), y.frame(scores[1])
        levels = [
            Tables(a, b, counts, a.basis @ left.vectors, b.basis @ right.vectors)
            for a, b in self._lines
        ]
        penalty = Penalty.of(x, y, left, right, flat(counts).sum(axis=1))
        start = _gaussian(levels[0], shares, scores)
        theta = start.copy()
        variance, parameters = np.zeros_like(theta), np.zeros((n, GROUPS + 1))
        found = _Found(theta, variance, parameters, np.zeros(n), np.zeros(n), np.zeros(n, bool))
        # A sample that fails on the quick quadrature and information gets finer ones.
        used = np.zeros(n, int)
        for level in (0, 1):
            if len(rows := np.flatnonzero(~found.converged)):
                used[rows], tables = level, levels[level].take(rows)
                if level:
                    # The quick rule can miss a steep rise between its points: start anew.
                    lost = rows[tables.at(theta[rows]).value < found.log_likelihood[rows] - 100]
                    theta[lost], found.parameters[lost] = start[lost], 0
                _climb(tables, penalty.take(rows), found, rows, exact=level > 0)
                found.converged[rows] &= _agree(tables, levels[level + 1].take(rows), theta[rows])
        if draws:
            theta = np.empty((n, draws, theta.shape[-1]))
            precision = penalty.relaxed(found.parameters, found.variance) + penalty.ridge
            for row, rng in enumerate(rngs):
                theta[row] = found.theta[row]
                tables = levels[used[row]].take(np.array([row]))
                probes = self._probes[0] @ left.vectors[row], self._probes[1] @ right.vectors[row]
                sampler = Sampler(tables, probes, precision[row], bool(used[row]))
                for batch in np.array_split(theta[row], -(-draws // self.batch)):
                    found.converged[row] &= sampler.fill(batch, rng)
        splines = left.vectors[:, None] @ theta.reshape(n, -1, x.size, y.size)
        splines = (splines @ right.vectors[:, None].swapaxes(2, 3)).reshape(
            *theta.shape[:-1], *self.shape
        )
        weights = np.exp(found.parameters[:, :GROUPS])
        return [splines, weights, found.edf, found.log_likelihood, found.converged]


def _climb(tables: Tables, penalty: Penalty, found: _Found, rows: Array, exact: bool) -> None:
    """Improve some rows of `found` in place. Each drops out as it converges."""
    theta, parameters = found.theta[rows], found.parameters[rows]
    pace, last = np.ones((len(rows), 1)), np.zeros_like(parameters)
    state = tables.at(theta)
    for _ in range(STEPS[exact]):
        old = penalty.at(parameters) + penalty.ridge
        gradient, information = tables.derivatives(state, exact)
        root = inverse_root(information, old)
        step, gain = newton(root, gradient - old * theta)
        variance = np.einsum("nij,nij->nj", root, root)
        move, rest = penalty.improve(parameters, theta + step, variance)
        go = (gain >= negligible(tables)) | (rest >= _SETTLED)
        found.theta[rows], found.parameters[rows], found.converged[rows] = theta, parameters, ~go
        found.edf[rows] = (1 - old * variance)[:, 1:].sum(axis=1)
        found.variance[rows], found.log_likelihood[rows] = variance, state.value
        if not go.any():
            return
        # The weights wait while the coefficients are far off, and slow down when they swing.
        move *= ((rest >= _SETTLED) & (gain < 1e3))[:, None]
        swings = ((move + 0.3 * last) * last).sum(axis=1, keepdims=True) < 0
        pace = np.where(swings, pace / 2, np.minimum(1.3 * pace, 1))
        last, parameters = move, parameters + pace * move
        new = penalty.at(parameters) + penalty.ridge
        # Scaling both sides adapts the factorization to the new weights, and keeps the step uphill.
        scale = 1 / np.sqrt(np.maximum(1 + variance * (new - old), 0.05))
        step = scale * newton(root, scale * (gradient - new * theta))[0]
        if not go.all():
            rows, tables, penalty = rows[go], tables.take(go), penalty.take(go)
            parameters, pace, last = parameters[go], pace[go], last[go]
        theta, state = line_search(tables, theta[go], step[go], state.value[go], new[go])


def _gaussian(tables: Tables, shares: FloatArray, scores: Sequence[FloatArray]) -> FloatArray:
    """A start: a somewhat wide Gaussian with the sample's moments."""
    n, centers, powers = len(shares), [], []
    for line, basis, z in zip(
        (tables.x, tables.y), (tables.left, tables.right), scores, strict=True
    ):
        centers.append(z.reshape(n, line.cells, -1).mean(axis=2))
        low = np.linalg.pinv(basis[:, :, :3]) @ z[:, :, None] ** np.arange(3)
        powers.append(np.pad(low, ((0, 0), (0, line.size - low.shape[1]), (0, 0))))
    a, b = centers[0][:, :, None], centers[1][:, None, :]
    rho = 0.9 * np.clip(flat(a * shares * b).sum(axis=1), -1, 1)
    form = np.zeros((n, 3, 3))
    form[:, 2, 0], form[:, 0, 2], form[:, 1, 1] = -0.5, -0.5, rho
    # No observation may start out where the density is next to nothing.
    worst = flat((a**2 + b**2 - 2 * rho[:, None, None] * a * b) * (shares > 0)).max(axis=1)
    form *= np.minimum(0.9 / (1 - rho**2), 100 / np.maximum(worst, 1))[:, None, None]
    theta: FloatArray = flat(powers[0] @ form @ powers[1].swapaxes(1, 2))
    theta[:, 0] = 0
    return theta


def _agree(tables: Tables, finer: Tables, theta: FloatArray) -> Array:
    """Whether the quadrature's error is small beside the sampling error, or below 1e-4."""
    coarse, fine = (flat(each.at(theta).cells) for each in (tables, finer))
    coarse, fine = (np.sqrt(p / p.sum(axis=1, keepdims=True)) for p in (coarse, fine))
    total = np.minimum(flat(tables.counts).sum(axis=1), 1e7)
    return np.asarray(4 * total * ((coarse - fine) ** 2).sum(axis=1) < 0.1)
