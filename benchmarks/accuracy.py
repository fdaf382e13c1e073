"""The estimators against their peers, the coverage of intervals, and the power of a test.

Name parts on the command line to run only those, as in `accuracy.py known_shapes coverage`.
"""

import sys
from functools import partial

import cases
import dask
import numpy as np
import peers
import scoring
import shapes
import xarray as xr
from scipy import stats
from threadpoolctl import threadpool_limits
from timing import best, report

import xbayes

REPEATS, SEED = 20, 2026
PEOPLE = xbayes.tutorial.nhanes()
NARROW = {"weight": (35, 175), "height": (140, 200)}
WIDE = {"weight": (20, 250), "height": (120, 220)}
FINE_POINTS = np.reshape(np.meshgrid(shapes.FINE, shapes.FINE, indexing="ij"), (2, -1))

SAMPLES = {500: 2, 10_000: 1}
"""The samples of each distribution, by their size: the figures' noise against the peers' time."""


def against_peers():
    """KL is in thousandths of a nat; a table's score is its held-out log-likelihood a row."""
    all_cases = [case for size, count in SAMPLES.items() for case in cases.simulated(size, count)]
    all_cases += cases.real()
    losses = [peers.losses(case) for case in all_cases]
    print("estimate_observations, with the box as its domain")
    scoring.compare(all_cases, scoring.on_box, losses)
    print("estimate_observations without a domain, while the peers know the box")
    scoring.compare(all_cases, scoring.without_domain, losses)


def kde_on_fine_grid(points):
    pairs = zip(points.x.values, points.y.values, strict=True)
    return np.array([stats.gaussian_kde(pair)(FINE_POINTS).reshape(120, 120) for pair in pairs])


def mgcv_on_fine_grid(counts):
    """R's estimates and the seconds of all its fits, or None without mgcv."""
    if "mgcv" not in peers.installed():
        return None
    edges = [np.linspace(*shapes.DOMAIN, size + 1) for size in counts.shape[1:]]
    found, seconds = zip(*(peers.poisson_gam(table, edges) for table in counts.values), strict=True)
    return np.exp([each(*FINE_POINTS).reshape(120, 120) for each in found]), sum(seconds)


def known_shapes():
    print(
        "| Shape | Points | `estimate` | `smooth` | KDE | mgcv | True Δ² | `estimate` | `smooth` |"
    )
    speedups = []
    for name, log_density in (shapes.LOG_DENSITIES | shapes.HARD).items():
        true = shapes.truth(log_density)
        for size in (100, 500, 5000) if name in shapes.LOG_DENSITIES else (500,):
            points = shapes.sample(log_density, REPEATS, size, SEED)
            counts = shapes.binned(points)
            splines, peer = (
                [counts.bayes.estimate(), counts.bayes.smooth(method="least_squares")],
                mgcv_on_fine_grid(counts),
            )
            grids = [*map(shapes.on_fine_grid, splines), kde_on_fine_grid(points), peer and peer[0]]
            cells = [
                "–" if f is None else f"{1000 * shapes.divergence(true, f).mean():.1f}"
                for f in grids
            ]
            cells += [f"{f.bayes.deviance().deviance.median():.2f}" for f in (true, *splines)]
            print(f"| {name} | {size:,} | {' | '.join(cells)} |", flush=True)
            if peer and size == 500:
                stack = shapes.binned(shapes.sample(log_density, 10 * REPEATS, size, SEED))
                with dask.config.set(num_workers=1):
                    (seconds,) = best(partial(stack.bayes.estimate, knots=8), repeats=3)
                speedups.append(10 * peer[1] / seconds)
    if speedups:
        report("mgcv / estimate with knots=8, geometric mean", stats.gmean(speedups))
        report("the same, the least over the shapes", min(speedups))


def cost_of_resolution():
    ratios = []
    for log_density in shapes.LOG_DENSITIES.values():
        points = shapes.sample(log_density, REPEATS, 500, SEED)
        coarse, fine = (
            partial(shapes.binned(points, bins).bayes.estimate, knots=knots)
            for bins, knots in ((30, 8), (60, 18))
        )
        ratios.append(np.divide(*best(fine, coarse, repeats=3)))
    report("60 bins and 18 knots / 30 bins and 8, the most over the shapes", max(ratios))


def coverage():
    at = shapes.FINE[2::4]
    for name, log_density in shapes.LOG_DENSITIES.items():
        counts = shapes.binned(shapes.sample(log_density, 40, 500, SEED))
        draws = counts.bayes.estimate(draws=200, seed=0).bayes.evaluate(x=at, y=at, kind="density")
        low, high = draws.quantile([0.05, 0.95], "draw").values
        true = shapes.truth(log_density).values[2::4, 2::4]
        covered = (((low < true) & (true < high)).mean(axis=0) * true).sum() / true.sum()
        report(f"coverage of 90% intervals, {name}", covered)


def by_age(people, domain):
    options = {"by": {"age": range(15, 81, 5)}, "bins": 30, "outside": "drop"}
    return xbayes.histogram(people, "weight", "height", domain=domain, **options)


def real_data():
    splines = [by_age(PEOPLE, domain).bayes.estimate() for domain in (NARROW, WIDE)]
    narrow, wide = (fit.bayes.dependence().copula_deviance for fit in splines)
    report(
        "NHANES, wider domain: largest change of copula_deviance",
        abs(wide / narrow - 1).max().item(),
    )
    narrow, wide = (fit.bayes.deviance().deviance for fit in splines)
    report("NHANES, wider domain: median factor of Δ²", (wide / narrow).median().item())
    adults = PEOPLE.query("15 <= age < 80 and 35 <= weight <= 175 and 140 <= height <= 200")
    folds, gains = np.random.default_rng(SEED).integers(5, size=len(adults)), []
    for fold in range(5):
        train, test = adults[folds != fold], adults[folds == fold]
        for fit in by_age(train, NARROW).bayes.estimate():
            old, new = (f[f.age // 5 * 5 == fit.age.item()][list(NARROW)] for f in (train, test))
            points = {name: xr.DataArray(new[name].to_numpy(), dims="person") for name in NARROW}
            kde = stats.gaussian_kde(old.T)
            theirs = kde(new.T) / kde.integrate_box(*zip(*NARROW.values(), strict=True))
            gains += list(np.log(fit.bayes.evaluate(points, kind="density").values / theirs))
    report("NHANES, held-out log-likelihood over KDE, for each person", np.mean(gains))


def power():
    x, noise = np.random.default_rng(SEED).normal(size=(2, 2000, 200))
    cases = {"independent": noise, "ρ = 0.25": 0.25 * x + np.sqrt(1 - 0.25**2) * noise}
    for name, y in (cases | {"U-shaped": 0.2 * (x**2 - 1) + noise}).items():
        data = xr.Dataset({"x": (("s", "i"), x), "y": (("s", "i"), y)})
        tables = xbayes.histogram(data, "x", "y", dim="i", bins=20, domain=(-4, 4), outside="clip")
        trimmed = (t[t.any(axis=1)][:, t.any(axis=0)] for t in tables.values)
        p_values = {
            "test_independence": tables.bayes.test_independence(199, seed=0).p_value.values,
            "Spearman": [stats.spearmanr(a, b).pvalue for a, b in zip(x, y, strict=True)],
            "chi-square": [stats.chi2_contingency(t).pvalue for t in trimmed],
        }
        for test, p in p_values.items():
            report(f"rejections at 5%, {name}: {test}", np.mean(np.array(p) <= 0.05))


if __name__ == "__main__":
    threadpool_limits(1)
    functions = known_shapes, cost_of_resolution, coverage
    functions += real_data, power, against_peers
    parts = {function.__name__: function for function in functions}
    for name in sys.argv[1:] or parts:
        parts[name]()
