"""Far quantiles and their intervals, beside a generalized Pareto fit to the top tenth.

`tails.py 500 5000 --runs 50` runs only these sizes. All of it takes some hours.
"""

import argparse
import warnings

import numpy as np
from scipy import signal, stats
from threadpoolctl import threadpool_limits

import xbayes

FAMILIES = {
    "beta": stats.beta(2, 5, 0, 80),
    "normal": stats.norm(10, 2),
    "Weibull": stats.weibull_min(1.5),
    "gamma": stats.gamma(0.8),
    "Gumbel": stats.gumbel_r(5),
    "lognormal": stats.lognorm(0.7),
    "Student": stats.t(5),
    "Pareto 0.15": stats.genpareto(0.15, 0, 6),
    "Burr": stats.burr12(2, 2),
    "Pareto 0.3": stats.genpareto(0.3),
}
AUTOCORRELATION, DRAWS, ENDS = 0.8, 60, [0.05, 0.95]


def simulated(law, size, is_series, rng):
    """A series has normal scores that follow an autoregression."""
    scores = rng.normal(size=size + 100)
    if is_series:
        scores = signal.lfilter([np.sqrt(1 - AUTOCORRELATION**2)], [1, -AUTOCORRELATION], scores)
    return law.isf(stats.norm.sf(scores[100:]))


def pareto_fit(x, share, is_series, rng):
    """The value that a share exceeds, and its interval by the normal limit (Smith 1987).

    In a series, each run of excesses counts as one.
    """
    start = np.quantile(x, 0.9)
    excess = x[x > start] - start
    shape, _, scale = stats.genpareto.fit(excess, 0.05, floc=0, scale=excess.mean())
    count = np.count_nonzero(np.diff(1 * (x > start)) == 1) if is_series else len(excess)
    bounded = max(shape, -0.45)
    covariance = (1 + bounded) * np.array([[1 + bounded, -1], [-1, 2]]) / count
    shapes, log_scales = rng.multivariate_normal([shape, np.log(scale)], covariance, 400).T
    drawn = stats.genpareto.isf(10 * share, shapes, start, np.exp(log_scales))
    return [stats.genpareto.isf(10 * share, shape, start, scale), *np.quantile(drawn, ENDS)]


def own_fit(x, share, is_series, rng):
    options = {"sample_size": "serial"} if is_series else {}
    fit = xbayes.estimate_observations({"x": x}, "x", **options)
    draws = xbayes.estimate_observations({"x": x}, "x", draws=DRAWS, seed=rng, **options)
    interval = np.quantile(draws.bayes.quantile(1 - share), ENDS, method="weibull")
    return [fit.bayes.quantile(1 - share).item(), *interval]


def far_quantiles(size, is_series, runs):
    """Errors and widths are those of the logarithm of a value's distance from the median."""
    print(f"\n{size:,} {'rows of a series' if is_series else 'independent rows'}")
    print("| Family | Coverage | The Pareto fit's | Width over its | Error over its |")
    share = 1 / (3 * size)
    ratios = []
    for name, law in FAMILIES.items():
        rng = np.random.default_rng(2026)
        found = []
        for _ in range(runs):
            x = simulated(law, size, is_series, rng)
            found.append([fit(x, share, is_series, rng) for fit in (own_fit, pareto_fit)])
        distances = (np.array(found) - law.median()) / (law.isf(share) - law.median())
        best, low, high = np.log(distances.clip(1e-3)).T
        ours, theirs = np.mean((low < 0) & (high > 0), axis=1)
        width = np.divide(*np.mean(high - low, axis=1))
        ratios.append(np.divide(*np.sqrt(np.mean(best**2, axis=1))))
        print(
            f"| {name} | {ours:.0%} | {theirs:.0%} | {width:.2f} | {ratios[-1]:.2f} |", flush=True
        )
    print(f"| geometric mean | | | | {stats.gmean(ratios):.2f} |")


def joint_exceedance(size=20_000, strength=2.0, runs=20):
    """Of two normal variables with a Gumbel copula, which is drawn as Marshall and Olkin do."""
    rng = np.random.default_rng(2026)
    levels = np.array([0.99, 0.999, 0.9999])
    true = 1 - 2 * levels + levels ** (2 ** (1 / strength))
    scale = np.cos(np.pi / 2 / strength) ** strength
    found = []
    for _ in range(runs):
        frailty = stats.levy_stable.rvs(1 / strength, 1, 0, scale, size=size, random_state=rng)
        ranks = np.exp(-((rng.exponential(size=(2, size)) / frailty) ** (1 / strength)))
        fit = xbayes.estimate_observations(
            dict(zip("xy", stats.norm.ppf(ranks), strict=True)), *"xy"
        )
        limits = stats.norm.ppf(levels)
        found.append([fit.bayes.probability(x=(each, None), y=(each, None)) for each in limits])
    print(f"Joint exceedance at {levels}, over the truth: {np.median(found, axis=0) / true}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", type=int, nargs="*", default=[500, 5000, 100_000])
    parser.add_argument("--runs", type=int, default=200)
    arguments = parser.parse_args()
    threadpool_limits(1)
    warnings.simplefilter("ignore")
    joint_exceedance()
    for size in arguments.sizes:
        for is_series in False, True:
            far_quantiles(size, is_series, arguments.runs)
