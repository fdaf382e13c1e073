"""Held-out scores of density estimates, all restricted to one box and normalized on it.

A *fit* is a function `fit(x, y, box)` that returns a *log-density*: a function of two arrays of
coordinates. A box is `((x_low, x_high), (y_low, y_high))`. Points are arrays of shape (2, n).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from timing import report

import xbayes

FLOOR = 1e-6
"""The share of a uniform density that `with_floor` adds. It costs a sound fit as many nats."""

CELL_ERROR = 2e-7
"""The share of the mass by which two rules may differ in a cell: accuracy against time."""

HALVINGS = 8
"""How often a cell may be halved. It bounds the time spent on a jump."""

TIE = 0.005


class Split(NamedTuple):
    """Points to fit, the same spread over their rounding steps, and points to score."""

    train: np.ndarray
    dithered: np.ndarray
    test: np.ndarray


@dataclass(frozen=True)
class Case:
    """Splits of a table, or samples of a known density with its mean log at the test points."""

    name: str
    box: tuple
    splits: list
    truth: float | None = None

    @property
    def size(self):
        return self.splits[0].train.shape[1]

    def loss(self, fit, dithered=False):
        """Nats a point: KL from a known density, or else minus the held-out log-likelihood."""
        logs = [
            fit(*(split.dithered if dithered else split.train), self.box)(*split.test)
            for split in self.splits
        ]
        return (self.truth or 0.0) - np.concatenate(logs).mean()


def _breaks(values, low, high):
    """Quantiles, closer in the tails, and equal steps for where there are no data."""
    tail = 0.05 / 2.0 ** np.arange(1, 9)
    levels = np.r_[np.linspace(0, 1, 21), tail, 1 - tail]
    return np.unique(np.r_[np.quantile(values, levels), np.linspace(low, high, 9)].clip(low, high))


def _cell_masses(log_density, corners, widths, order, shift):
    nodes, weights = np.polynomial.legendre.leggauss(order)
    x, y = corners[:, :, None] + widths[:, :, None] * (nodes + 1) / 2
    x, y = np.broadcast_arrays(x[:, :, None], y[:, None, :])
    values = np.exp(log_density(x.ravel(), y.ravel()) - shift).reshape(x.shape)
    return values @ weights @ weights * widths.prod(axis=0) / 4


def log_integral(log_density, box, points):
    """Integrate over the box, on cells that follow the points and are halved where needed."""
    breaks = [_breaks(values, *ends) for values, ends in zip(points, box, strict=True)]
    corners = np.reshape(np.meshgrid(*(each[:-1] for each in breaks)), (2, -1))
    widths = np.reshape(np.meshgrid(*map(np.diff, breaks)), (2, -1))
    quarters = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])[:, None]
    shift, total = log_density(*points[:, :500]).max(), 0.0
    for _ in range(HALVINGS):
        rough, fine = (_cell_masses(log_density, corners, widths, n, shift) for n in (2, 3))
        unsure = np.abs(fine - rough) > CELL_ERROR * (total + fine.sum())
        total += fine[~unsure].sum()
        if not unsure.any():
            break
        halves = widths[:, unsure, None] / 2
        corners = (corners[:, unsure, None] + halves * quarters).reshape(2, -1)
        widths = halves.repeat(4, axis=2).reshape(2, -1)
    return shift + np.log(total + fine[unsure].sum())


def normalized(fit):
    """The same fit with a mass of one in the box."""

    def normalized_fit(x, y, box):
        log_density = fit(x, y, box)
        constant = log_integral(log_density, box, np.array([x, y]))
        return lambda x, y: log_density(x, y) - constant

    return normalized_fit


def with_floor(fit):
    """Keep a normalized fit finite at points that it takes to be impossible."""

    def floored_fit(x, y, box):
        log_density, floor = fit(x, y, box), np.log(FLOOR / np.diff(box).prod())
        return lambda x, y: np.logaddexp(log_density(x, y) + np.log1p(-FLOOR), floor)

    return floored_fit


def log_density_of(spline):
    """The log-density of one spline of x and y. It is minus infinity outside the domain."""

    def log_density(x, y):
        points = {"x": xr.DataArray(x, dims="point"), "y": xr.DataArray(y, dims="point")}
        values = spline.bayes.evaluate(points, kind="density").values
        return np.where(np.isnan(values), -np.inf, np.log(np.maximum(values, 1e-300)))

    return log_density


@normalized
def on_box(x, y, box):
    """`estimate_observations`, with the box as its domain."""
    domain = dict(zip("xy", box, strict=True))
    return log_density_of(xbayes.estimate_observations({"x": x, "y": y}, "x", "y", domain=domain))


@with_floor
@normalized
def without_domain(x, y, box):
    """The fit does not know the box. A test point beyond its own domain gets the floor.

    It gets no atoms, since the score is that of a density.
    """
    return log_density_of(xbayes.estimate_observations({"x": x, "y": y}, "x", "y", atoms=()))


def compare(cases, fit, peer_losses):
    """Print a row for each case, then the summary. `peer_losses` has a dict for each case."""
    ratios, leads = {}, []
    print("| Case | Points | xbayes | Best peer | Its score | KL ratio, or lead in nats |")
    for case, peers in zip(cases, peer_losses, strict=True):
        ours, peer = case.loss(fit), min(peers, key=peers.get)
        best = peers[peer]
        if case.truth is None:
            leads.append(best - ours)
            cells = f"{-ours:.4f} | {peer} | {-best:.4f} | {best - ours:+.4f}"
        else:
            ratios.setdefault(case.size, []).append(ours / best)
            cells = f"{1000 * ours:.2f} | {peer} | {1000 * best:.2f} | {ours / best:.2f}"
        print(f"| {case.name} | {case.size:,} | {cells} |", flush=True)
    for size, values in ratios.items():
        what = f"KL over the best peer's, geometric mean, {size:,} points"
        report(what, np.exp(np.log(values).mean()))
    if leads:
        what = f"tables within {TIE} of the best peer or ahead, of {len(leads)}"
        report(what, np.sum(np.array(leads) >= -TIE))
        report("the worst table, in nats a row", np.min(leads))
