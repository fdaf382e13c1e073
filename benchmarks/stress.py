"""estimate on seeded tables that are hard to fit: how many are NaN, spiked or not converged.

`stress.py 200 ridge` runs those of the first 200 tables whose names match a regular expression.

A variable is a pair of its cells' edges and its distribution function there. Two are joined by a
Gaussian copula, so the cells' probabilities are known, and a billion observations cost nothing.
"""

import re
import sys
import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special, stats
from threadpoolctl import threadpool_limits
from timing import report

import xbayes
from xbayes.labeled.stack.parsing import parse_stack

COUNT = 2000

MASS = 0.01
"""The probability that a spike must hold to count, and the nats a row that it must misstate."""

PEAK, SLIVER = 10, 50
"""How far the density may rise over that of all occupied cells, and over the mean of its cell."""

NODES = 12
"""Gauss points between two breaks: how thin a spike is seen, against time."""

AUTO_SHARE = 0.25
"""The share of tables that are fitted with knots="auto"."""

UNIVARIATE_SHARE = 0.25


class Table(NamedTuple):
    """`options` are the keywords for `estimate`."""

    name: str
    counts: xr.DataArray
    edges: list
    options: dict


def _skewed_law(rng):
    laws = (
        (stats.lognorm, 0.3, 1.8),
        (stats.gamma, 0.3, 4),
        (stats.weibull_min, 0.6, 2.5),
        (stats.lomax, 1.2, 4),
    )
    law, low, high = laws[rng.integers(len(laws))]
    return law(rng.uniform(low, high))


def plain(rng, bins):
    edges = np.linspace(-rng.uniform(2, 8), rng.uniform(2, 8), bins + 1)
    return edges, stats.norm.cdf(edges)


def skewed(rng, bins):
    law = _skewed_law(rng)
    edges = np.linspace(0, law.isf(10 ** -rng.uniform(2, 5)), bins + 1)
    return edges, law.cdf(edges)


def heavy_tailed(rng, bins):
    law = stats.t(rng.uniform(1, 4))
    edges = np.linspace(*law.isf(10 ** -rng.uniform(2, 4, 2)) * [-1, 1], bins + 1)
    return edges, law.cdf(edges)


def rounded(rng, bins):
    """The step is a half to three times as wide as a cell."""
    law = _skewed_law(rng) if rng.random() < 0.5 else stats.norm(4)
    edges = np.linspace(0, law.isf(1e-3), bins + 1)
    step = edges[1] * rng.uniform(0.5, 3)
    return edges, law.cdf((np.ceil(edges / step) - 0.5) * step)


def ratings(rng, bins):
    values = np.arange(1, rng.choice([2, 5, 5, 7, 10]) + 1)
    edges = np.linspace(1, values[-1], bins + 1)
    shares = np.histogram(values, edges, weights=rng.dirichlet(np.full(len(values), 2)))[0]
    return edges, np.r_[0, shares.cumsum()]


def point_mass(rng, bins):
    """At zero, as calms and dry days are; at the upper end, as saturated readings; or within."""
    edges, below = skewed(rng, bins)
    cell, share = (
        rng.choice([0, 0, bins - 1, rng.integers(bins)]),
        rng.choice([0.04, 0.3, 0.7, 0.97]),
    )
    return edges, (1 - share) * below + share * (np.arange(bins + 1) > cell)


def log_spaced(rng, bins):
    edges = np.geomspace(*10.0 ** (rng.choice([1, 2, 2, 3]) * np.array([-1, 1])), bins + 1)
    return edges, stats.lognorm.cdf(edges, rng.uniform(0.4, 1.6), scale=np.exp(rng.normal(0, 0.5)))


def few_cells(rng, bins):
    """The domain is far too wide."""
    edges = np.linspace(0, bins, bins + 1)
    return edges, stats.norm.cdf(edges, rng.uniform(0, bins), rng.uniform(0.05, 0.8))


def outliers(rng, bins):
    edges, share = np.linspace(-4, rng.uniform(10, 60), bins + 1), 10 ** -rng.uniform(2, 6)
    return edges, (1 - share) * stats.norm.cdf(edges) + share * np.linspace(0, 1, bins + 1)


def two_modes(rng, bins):
    edges = np.linspace(0, 1, bins + 1)
    parts = stats.norm.cdf(edges[:, None], rng.uniform(0.1, 0.9, 2), rng.uniform(0.01, 0.1, 2))
    return edges, parts @ rng.dirichlet([2, 2])


KINDS = (
    plain, skewed, heavy_tailed, rounded, ratings,
    point_mass, log_spaced, few_cells, outliers, two_modes,
)  # fmt: skip


def _joint_shares(first, second, rho):
    """The cells' probabilities, from the margins' distribution functions at the edges."""
    a, b = (special.ndtri(below.clip(1e-16, 1 - 1e-16)) for below in (first, second))
    nodes, weights = np.polynomial.legendre.leggauss(64)
    z = a[:-1, None] + np.diff(a)[:, None] * (nodes + 1) / 2
    given = np.diff(special.ndtr((b - rho * z[:, :, None]) / np.sqrt(1 - rho**2)))
    return np.einsum("ik,ikj->ij", np.diff(a)[:, None] * weights * stats.norm.pdf(z), given)


def _dependence(rng, first, second):
    """A word for the dependence, and the cells' probabilities."""
    sign, narrow = rng.choice([-1, 1]), 1 - 10 ** -rng.uniform(1.3, 4)
    choices = {"loose": [rng.uniform(0, 0.9)], "ridge": [narrow], "cross": [narrow, -0.9]}
    word = rng.choice(list(choices), p=[0.6, 0.3, 0.1])
    return word, sum(_joint_shares(first, second, sign * rho) for rho in choices[word])


def table(index, seed=0):
    """One table. It depends on nothing but its index and the seed."""
    rng, kinds = np.random.default_rng([seed, index]), [KINDS[index % len(KINDS)]]
    if rng.random() >= UNIVARIATE_SHARE:
        kinds.append(kinds[0] if rng.random() < 0.4 else rng.choice(KINDS))
    bins = rng.choice([5, 12, 20, 30, 60], len(kinds), p=[0.05, 0.1, 0.15, 0.55, 0.15])
    edges, below = zip(*(kind(rng, n) for kind, n in zip(kinds, bins, strict=True)), strict=True)
    word, shares = _dependence(rng, *below) if len(kinds) == 2 else ("alone", np.diff(below[0]))
    shares = shares.clip(0)
    size = round(np.clip(10 ** rng.uniform(0.2, 9.3), 3, 1e9))
    values = rng.multinomial(size, shares.ravel() / shares.sum()).reshape(shares.shape)
    by_name = dict(zip("xy", edges, strict=False))
    empty = xbayes.histogram({name: e[:1] for name, e in by_name.items()}, *by_name, bins=by_name)
    options = {"knots": "auto"} if rng.random() < AUTO_SHARE else {}
    variables = (f"{kind.__name__}({n})" for kind, n in zip(kinds, bins, strict=True))
    name = " ".join([f"#{index}", *variables, word, f"n={size}", *options.values()])
    return Table(name, empty.copy(data=values), list(edges), options)


def tables(count=COUNT, seed=0):
    """The first `count` tables."""
    return (table(index, seed) for index in range(count))


class Outcome(NamedTuple):
    """`spike` describes the first sign of one, and is empty if there is none."""

    finite: bool
    converged: bool
    spike: str


def _fine_rule(edges, knots):
    """Gauss points between all edges and knots, ever closer at the ends, and each cell's first."""
    steps = 4.0 ** -np.arange(1, 9)
    ends = edges[0] + steps * (edges[1] - edges[0]), edges[-1] - steps * (edges[-1] - edges[-2])
    inner = knots[(edges[0] < knots) & (knots < edges[-1])]
    breaks = np.unique(np.r_[edges, inner, *ends])
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    halves = np.diff(breaks)[:, None] / 2
    points = (breaks[:-1, None] + halves * (nodes + 1)).ravel()
    return points, (halves * weights).ravel(), NODES * np.searchsorted(breaks, edges[:-1])


def find_spike(table, fit):
    """Look at a fit through `evaluate`, on a far finer quadrature than the estimator's own."""
    axes, counts = parse_stack(fit.coefficients).space.axes, table.counts.values
    rules = [_fine_rule(edges, axis.breaks) for edges, axis in zip(table.edges, axes, strict=True)]
    points, weights, starts = zip(*rules, strict=True)
    sizes = [np.diff(first, append=len(all_)) for first, all_ in zip(starts, points, strict=True)]
    logs = fit.coefficients.bayes.evaluate(dict(zip(table.counts.dims, points, strict=True))).values
    log_masses = logs + sum(np.ix_(*map(np.log, weights)))
    log_masses -= special.logsumexp(log_masses)
    masses, log_cells, occupied = np.exp(log_masses), log_masses, counts > 0
    for axis in range(counts.ndim):
        log_cells = np.logaddexp.reduceat(log_cells, starts[axis], axis)
        occupied = occupied.repeat(sizes[axis], axis)

    error = fit.log_likelihood.item() - (counts * log_cells).sum()
    if not abs(error) <= max(MASS * counts.sum(), 1):
        return f"log_likelihood is off by {error / counts.sum():.3g} a row"
    if (mass := masses[logs > logs[occupied].max() + np.log(PEAK)].sum()) > MASS:
        return f"{mass:.0%} in a peak over empty cells"
    for axis, edges in enumerate(table.edges):
        marginal = np.moveaxis(masses, axis, 0).reshape(len(points[axis]), -1).sum(axis=1)
        means = (np.add.reduceat(marginal, starts[axis]) / np.diff(edges)).repeat(sizes[axis])
        if (mass := marginal[marginal > SLIVER * means * weights[axis]].sum()) > MASS:
            return f"{mass:.0%} in a sliver of a cell"
    return ""


def examine(table):
    """Fit one table."""
    with warnings.catch_warnings(action="ignore"):
        fit = table.counts.bayes.estimate(full=True, **table.options)
    finite = all(np.isfinite(fit[name]).all() for name in ("coefficients", "edf", "log_likelihood"))
    return Outcome(finite, bool(fit.converged), find_spike(table, fit) if finite else "")


def gauges(seed, repeats=1, days=2700):
    """Temperature and rain at three kinds of station, over (station, day).

    As in real records, each kind has its own rounding step, and writes a trace as one value.
    """
    rng = np.random.default_rng(seed)
    u, v = rng.normal(size=(2, repeats, 3, days))
    amounts = stats.gamma(0.6, scale=np.c_[[12, 1.5, 9]]).ppf(stats.norm.cdf(0.9 * v + 0.4 * u))
    amounts = amounts.round(1) * np.c_[[1.02, 1.03, 1.16]]
    is_trace = amounts < np.c_[[1, 0.8, 0.8]]
    is_wet = rng.random(u.shape) < 0.6
    rain = np.where(is_trace, np.c_[[0.3, 0.21, 0.11]], amounts + 0.1) * is_wet
    temperature = np.c_[[6, -24, -10]] + np.c_[[3, 7, 7]] * u
    dims = "station", "day"
    return xr.Dataset(
        {"t": (dims, temperature.reshape(-1, days)), "rain": (dims, rain.reshape(-1, days))}
    )


def main(count=COUNT, pattern=""):
    outcomes = []
    for table in tables(int(count)):
        if re.search(pattern, table.name):
            try:
                outcome = examine(table)
            except (ValueError, ArithmeticError) as error:
                print(f"{table.name}: {error!r}")
                outcomes.append(Outcome(finite=False, converged=False, spike=""))
                continue
            if outcome != Outcome(finite=True, converged=True, spike=""):
                print(f"{table.name}: {outcome}", flush=True)
            outcomes.append(outcome)
    finite, converged, spikes = zip(*outcomes, strict=True)
    report(f"fits that are NaN or refused, of {len(outcomes):,}", finite.count(False))
    report("fits with a spike", sum(map(bool, spikes)))
    report("fits that do not converge, in percent", 100 * converged.count(False) / len(outcomes))


if __name__ == "__main__":
    threadpool_limits(1)
    main(*sys.argv[1:])
