"""Penalized likelihood estimates of densities, with the smoothness chosen from the data.

The penalty is diagonal in the bases of `frames`, with one weight for each group of functions.
Fisher scoring steps for the coefficients alternate with Fellner-Schall steps for the weights,
which climb Laplace's approximation of the marginal likelihood.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xbayes.core.axis import Axes
from xbayes.core.frames import Frame, Line, Point
from xbayes.core.likelihood import Tables, inverse_root
from xbayes.core.tensor import flat
from xbayes.core.typing import Array, FloatArray

INTERACTIONS = ("bilinear", "quadratic", "interaction")
"""The groups after the marginals: xy; x²y, xy² and x²y²; and all else."""

_RIDGE = 1e-4
_LIGHTEST = 1e-4
_STEPS = 60
_RELUCTANCE = np.array([1.0, 1.0, 1.0, 1.0, 1.0])
_TOLERANCE = 0.02
_INNER = 4
_START = 1.0


@dataclass(frozen=True, eq=False)
class Estimates:
    """The results for a batch. `theta` is in the samples' own bases."""

    theta: FloatArray
    weights: FloatArray
    edf: FloatArray
    log_likelihood: FloatArray
    converged: Array


class Estimator:
    """Fits splines to blocks of counts on one grid."""

    def __init__(self, cells: Axes, splines: Axes) -> None:
        self.shape = tuple(spline.size for spline in splines)
        # Samples that fail on the quick quadrature and information get finer ones.
        self._lines = [
            [*(Line(c, s, refine) for c, s in zip(cells, splines, strict=True)), Point()][:2]
            for refine in (1, 2, 4)
        ]
        x, y = self._lines[0]
        i, j = np.indices((x.size, y.size))
        group = np.select(
            [j == 0, i == 0, (i == 1) & (j == 1), (i < x.free) & (j < y.free)], [0, 1, 2, 3], 4
        )
        self._member = np.eye(5)[group.ravel()]
        self.batch = int(np.clip(2**19 // max(group.size**2, len(x.points) * len(y.points)), 1, 64))

    def fit(
        self, counts: FloatArray, rngs: Sequence[np.random.Generator], draws: int
    ) -> list[Array]:
        """Coefficients, penalty weights, edf, log-likelihood and convergence of each sample.

        With `draws`, the coefficients are that many for each sample, from its generator.
        """
        x, y = self._lines[0]
        counts = counts.reshape(len(counts), x.cells, y.cells)
        shares = counts / flat(counts).sum(axis=1)[:, None, None]
        frames = x.frame(shares.sum(axis=2)), y.frame(shares.sum(axis=1))
        rough = self._roughness(*frames)
        levels = [
            Tables(x, y, counts, x.basis @ frames[0].vectors, y.basis @ frames[1].vectors)
            for x, y in self._lines
        ]
        n = len(counts)
        start = np.maximum(_START * flat(counts).sum(axis=1)[:, None] / 500, 1) * np.ones(5)
        found = Estimates(_gaussian(levels[0]), start, np.zeros(n), np.zeros(n), np.zeros(n, bool))
        level = np.zeros(n, int)
        for i, (tables, finer) in enumerate(zip(levels, levels[1:], strict=False)):
            if len(rows := np.flatnonzero(~found.converged)):
                level[rows] = i
                self._climb(tables, rough, found, rows, exact=i > 0)
                found.converged[rows] &= _agree(
                    tables.take(rows), finer.take(rows), found.theta[rows]
                )
        theta = found.theta[:, None]
        if draws:
            theta = np.empty((n, draws, theta.shape[-1]))
            for row, rng in enumerate(rngs):
                one = levels[level[row]].take(np.array([row]))
                theta[row], settled = self._draw(
                    one, rough[row], found, row, draws, rng, level[row] > 0
                )
                found.converged[row] &= settled
        left, right = (frame.vectors[:, None] for frame in frames)
        splines = left @ theta.reshape(n, -1, x.size, y.size) @ right.swapaxes(2, 3)
        splines = splines.reshape(n, *[draws] * bool(draws), *self.shape)
        return [splines, found.weights, found.edf, found.log_likelihood, found.converged]

    def _roughness(self, x: Frame, y: Frame) -> FloatArray:
        """Each function's penalty at a weight of one."""
        rough = flat(x.rough[:, :, None] + y.rough[:, None, :])
        return np.where(self._member[:, 2:4].any(axis=1), 1.0, rough)

    def _climb(
        self, tables: Tables, rough: FloatArray, found: Estimates, rows: Array, exact: bool
    ) -> None:
        """Improve some rows of `found` in place. Each drops out as it converges."""
        tables, rough = tables.take(rows), rough[rows]
        theta, weights = found.theta[rows], found.weights[rows]
        pace, last = np.ones_like(weights), np.zeros_like(weights)
        state = _State.at(tables, theta)
        for _ in range(_STEPS):
            total = flat(tables.counts).sum(axis=1)
            penalty = weights @ self._member.T * rough
            gradient, information = tables.derivatives(state.points, state.cells, exact)
            root = inverse_root(information, penalty + _RIDGE)
            step, gain = _newton(root, gradient - (penalty + _RIDGE) * theta)
            variance = np.einsum("nij,nij->nj", root, root)
            target, slope = self._reweigh(weights, rough, theta + step, variance, total)
            done = (gain < _enough(total)) & (slope < _TOLERANCE)
            found.theta[rows], found.weights[rows], found.converged[rows] = theta, weights, done
            found.edf[rows] = (1 - (penalty + _RIDGE) * variance)[:, 1:].sum(axis=1)
            found.log_likelihood[rows] = state.value
            if done.all():
                return
            # Weights wait while the coefficients are far off, and slow down when they swing.
            move = np.log(target / weights) * ((slope >= _TOLERANCE) & (gain < 1e3))[:, None]
            pace = np.where(move * last < -0.3 * last**2, pace / 2, np.minimum(1.3 * pace, 1))
            last, weights = move, weights * np.exp(pace * move)
            penalty = weights @ self._member.T * rough + _RIDGE
            step = _reweighed_step(
                root,
                variance,
                gradient,
                theta,
                penalty,
                found.weights[rows] @ self._member.T * rough + _RIDGE,
            )
            if done.any():
                go = ~done
                rows, tables, state = (
                    rows[go],
                    tables.take(go),
                    replace(state, value=state.value[go]),
                )
                arrays = rough, theta, weights, pace, last, penalty, step
                rough, theta, weights, pace, last, penalty, step = (each[go] for each in arrays)
            theta, state = _line_search(tables, theta, step, state.value, penalty, 0.0)
        self.count = getattr(self, "count", 0)

    def _reweigh(
        self,
        weights: FloatArray,
        rough: FloatArray,
        theta: FloatArray,
        variance: FloatArray,
        total: FloatArray,
    ) -> tuple[FloatArray, FloatArray]:
        """Better weights, and the steepest slope of the marginal likelihood at the present ones.

        Fellner-Schall steps are slow, so several are taken on the diagonal of the posterior.
        """
        member, heaviest = self._member, 1e4 * np.maximum(total, 1)[:, None]
        known = np.maximum(1 / variance - weights @ member.T * rough, 1e-9 / variance)
        pull, target, slope = theta / variance, weights, None
        for _ in range(_INNER):
            precision = known + target @ member.T * rough
            edf = (known / precision * (rough > 0)) @ member * _RELUCTANCE
            size = (rough * (pull / precision) ** 2) @ member
            better = np.clip(edf / np.maximum(size, 1e-300), _LIGHTEST, heaviest)
            better = np.where(edf > 0, better, target)
            if slope is None:
                slope = (
                    np.abs(edf - target * size) * (np.abs(np.log(better / target)) > 1e-3)
                ).max(axis=1)
            target = better
        return np.clip(target, weights / 20, weights * 1e3), slope

    def _draw(
        self,
        one: Tables,
        rough: FloatArray,
        found: Estimates,
        row: int,
        draws: int,
        rng: np.random.Generator,
        exact: bool,
    ) -> tuple[FloatArray, bool]:
        """Refit one sample to randomly weighted counts, about a random mean of the prior.

        Where the posterior is normal this draws from it. Unlike draws from the normal
        approximation, these put no mass where the data show that there is none.
        """
        weights = found.weights[row].copy()
        weights[2] = 0  # A correlation that was shrunk to zero is still uncertain.
        precision = weights @ self._member.T * rough + _RIDGE
        result, settled = np.empty((draws, len(rough))), 0
        for start in range(0, draws, self.batch):
            rows = np.arange(start, min(start + self.batch, draws))
            tables = one.take(np.zeros(len(rows), int))
            tables = replace(tables, counts=rng.gamma(tables.counts) + 1e-200)
            mean = rng.standard_normal((len(rows), len(rough))) / np.sqrt(precision)
            theta = np.tile(found.theta[row], (len(rows), 1))
            mean[:, 0] = theta[:, 0]
            state = _State.at(tables, theta)
            for _ in range(_STEPS):
                gradient, information = tables.derivatives(state.points, state.cells, exact)
                step, gain = _newton(
                    inverse_root(information, precision), gradient - precision * (theta - mean)
                )
                result[rows] = theta
                go = gain >= 100 * _enough(flat(tables.counts).sum(axis=1))
                settled += int((~go).sum())
                if not go.any():
                    break
                rows, tables, mean = rows[go], tables.take(go), mean[go]
                theta, state = _line_search(
                    tables, theta[go], step[go], state.value[go], precision, mean
                )
        return result, settled == draws


@dataclass(frozen=True, eq=False)
class _State:
    """The masses and the log-likelihood at some coefficients."""

    points: FloatArray
    cells: FloatArray
    value: FloatArray

    @classmethod
    def at(cls, tables: Tables, theta: FloatArray, buffer: str = "masses") -> "_State":
        points, cells = tables.masses(theta, buffer)
        return cls(points, cells, tables.log_likelihood(cells))


def _enough(total: FloatArray) -> FloatArray:
    """The gain in log-likelihood that is not worth a step, or that rounding would hide."""
    return 1e-3 + 1e-11 * total


def _newton(root: FloatArray, gradient: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The step, and twice the gain that it promises."""
    gradient[:, 0] = 0
    half = root @ gradient[:, :, None]
    step = (half.swapaxes(1, 2) @ root)[:, 0]
    step[:, 0] = 0
    return step, flat(half**2).sum(axis=1)


def _reweighed_step(
    root: FloatArray,
    variance: FloatArray,
    gradient: FloatArray,
    theta: FloatArray,
    new: FloatArray,
    old: FloatArray,
) -> FloatArray:
    """Newton's step under new weights, from the factorization under the old ones.

    The change of the diagonal is folded into a scaling on both sides, which is exact for
    uncorrelated coefficients and keeps the step uphill.
    """
    scale = 1 / np.sqrt(np.maximum(1 + variance * (new - old), 0.05))
    return scale * _newton(root, scale * (gradient - new * theta))[0]


def _line_search(
    tables: Tables,
    theta: FloatArray,
    step: FloatArray,
    value: FloatArray,
    precision: FloatArray,
    mean: FloatArray | float,
) -> tuple[FloatArray, _State]:
    """Halve each step until the penalized likelihood does not fall."""

    def cost(at: FloatArray) -> FloatArray:
        return np.asarray((precision * (at - mean) ** 2).sum(axis=1) / 2)

    floor = value - cost(theta) - 1e-13 * np.abs(value)
    state = _State.at(tables, theta + step)
    for attempt in range(40):
        bad = ~(state.value - cost(theta + step) >= floor)
        if not bad.any():
            break
        step[bad] *= 0.5 if attempt < 3 else 0.2 if attempt < 39 else 0
        again = _State.at(tables.take(bad), (theta + step)[bad], "retry")
        state.points[bad], state.cells[bad], state.value[bad] = (
            again.points,
            again.cells,
            again.value,
        )
    return theta + step, state


def _gaussian(tables: Tables) -> FloatArray:
    """A start: a somewhat wide Gaussian with the sample's moments."""
    x, y, n = tables.x, tables.y, len(tables.counts)
    shares = tables.counts / flat(tables.counts).sum(axis=1)[:, None, None]
    scores, means, fits = [], [], []
    for line, basis, marginal in (
        (x, tables.left, shares.sum(axis=2)),
        (y, tables.right, shares.sum(axis=1)),
    ):
        spread = line.spread(marginal)
        z = line.points - (spread @ line.points)[:, None]
        z /= np.sqrt(np.maximum((spread * z**2).sum(axis=1, keepdims=True), 1e-300))
        scores.append(z)
        means.append(z.reshape(n, line.cells, -1).mean(axis=2))
        powers = np.stack([z**0, z, z**2], axis=2)
        low = min(3, line.size)
        fits.append(
            np.pad(
                np.linalg.pinv(basis[:, :, :low]) @ powers, ((0, 0), (0, line.size - low), (0, 0))
            )
        )
    rho = 0.9 * np.clip(np.einsum("ni,nij,nj->n", means[0], shares, means[1]), -1, 1)
    form = np.zeros((n, 3, 3))
    form[:, 2, 0], form[:, 0, 2], form[:, 1, 1] = -0.5, -0.5, rho
    # No observation may start out where the density is next to nothing.
    worst = flat((means[0][:, :, None] ** 2 + means[1][:, None, :] ** 2) * (shares > 0)).max(axis=1)
    form *= (np.minimum(0.9, 60 / np.maximum(worst, 1)) / (1 - rho**2))[:, None, None]
    theta = flat(fits[0] @ form @ fits[1].swapaxes(1, 2))
    theta[:, 0] = 0
    return theta


def _agree(tables: Tables, finer: Tables, theta: FloatArray) -> Array:
    """Whether the quadrature's error is small beside the sampling error, or below 1e-4."""
    coarse, fine = (flat(each.masses(theta)[1]) for each in (tables, finer))
    coarse, fine = (np.sqrt(p / p.sum(axis=1, keepdims=True)) for p in (coarse, fine))
    total = np.minimum(flat(tables.counts).sum(axis=1), 1e7)
    return np.asarray(4 * total * ((coarse - fine) ** 2).sum(axis=1) < 0.1)
