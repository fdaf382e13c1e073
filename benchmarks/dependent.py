"""Intervals and tests for clusters and time series, by simulation.

Usage: python benchmarks/dependent.py [--runs N] [--match TEXT] [part ...]

The variables are lognormal, with a correlation of 0.5 between their logarithms.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal, stats
from threadpoolctl import threadpool_limits
from timing import best, report

import xbayes

SIGMA, DRAWS, SHARE_BETWEEN = 0.5, 100, 0.3
FIT = {"scale": "linear", "domain": (0, 25), "outside": "clip"}


def clusters(count, rng):
    """Two normal variables, the clusters' labels, and the option that names those."""
    sizes = np.ceil(stats.gamma(2).ppf((np.arange(count) + 0.5) / count) * min(15, 1500 / count))
    labels = np.repeat(np.arange(count), rng.permutation(sizes).astype(int))
    between, within = rng.normal(size=(2, count))[:, labels], rng.normal(size=(2, len(labels)))
    values = np.sqrt(SHARE_BETWEEN) * between + np.sqrt(1 - SHARE_BETWEEN) * within
    return values, labels, {"cluster": "label"}


def series(length, rho, period, rng):
    """The same in time. A cycle holds half of the variance, and has normal quantiles too.

    The labels are eight blocks: a t-test on more of them rejects up to 10% of true hypotheses.
    """
    noise = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(2, length + 500)))
    values, times = noise[:, 500:], np.arange(length)
    if period:
        wave = np.sin(2 * np.pi * times / period + 1)
        values = (values + stats.norm.ppf((stats.rankdata(wave) - 0.5) / length)) / np.sqrt(2)
    return values, times * 8 // length, {"sample_size": "serial"}


CASES = {
    **{f"{count} clusters": partial(clusters, count) for count in (15, 40, 500)},
    "90 rows, ρ = 0.5": partial(series, 90, 0.5, 0),
    "1,000 rows, ρ = 0.9": partial(series, 1000, 0.9, 0),
    "3,650 rows, ρ = 0.8, seasons": partial(series, 3650, 0.8, 365),
    "5,000 rows, ρ = 0.98": partial(series, 5000, 0.98, 0),
    "100,000 rows, ρ = 0.98, seasons": partial(series, 100_000, 0.98, 8760),
}


def table(values, labels, shift=0.0):
    first, second = values[0], 0.5 * values[0] + np.sqrt(0.75) * values[1]
    columns = {"x": np.exp(SIGMA * first + shift), "y": np.exp(SIGMA * second), "label": labels}
    return pd.DataFrame(columns)


def covers(draws, truth):
    low, high = np.quantile(draws, [0.05, 0.95], axis=-1)
    return np.mean((low <= truth) & (truth <= high))


def intervals(case, rng):
    """Whether 90% intervals of one fit cover."""
    values, labels, options = case(rng)
    rows = table(values, labels)
    fit = xbayes.estimate_observations(rows, "x", draws=DRAWS, seed=rng, **FIT, **options).bayes
    law, quantile = stats.lognorm(SIGMA), lambda q: fit.quantile(q).values
    return {
        "a mean": covers(fit.moments().mean_x.values, law.mean()),
        "a median": covers(quantile(0.5), 1),
        "a 99% quantile": covers(quantile(0.99), law.ppf(0.99)),
        "a quantile beyond the data": covers(quantile(q := 1 - 0.1 / len(rows)), law.ppf(q)),
    }


def joint(case, rng):
    values, labels, options = case(rng)
    rows, period = table(values, labels), case.args[2] if case.func is series else 0
    fit = xbayes.estimate_observations(rows, "x", "y", draws=DRAWS, seed=rng, **FIT, **options)
    many = table(*series(365_000, 0, period, rng)[:2])
    truth = ((many.x > 1) & (many.y > 1)).mean()
    return {"a joint probability": covers(fit.bayes.probability(x=(1, None), y=(1, None)), truth)}


def covariate(labels, options, rng):
    """One value for each cluster, or time."""
    if "cluster" in options:
        return rng.permutation(np.linspace(0, 1, labels.max() + 1))[labels]
    return np.linspace(0, 1, len(labels))


def curves(case, rng):
    """Whether 90% bands of a smooth median cover, along a covariate that depends as the rows do."""
    values, labels, options = case(rng)
    t, at = covariate(labels, options, rng), np.linspace(0.05, 0.95, 10)
    rows = table(values, labels, 0.3 * np.sin(3 * t)).assign(t=t, day=np.arange(len(t)))
    formula, given = "s(t)", {"t": at}
    if case.func is series and (period := case.args[2]):  # On that day the cycle is at its median.
        formula, given["day"] = f"s(t) + s(day, period={period})", (1 - 1 / (2 * np.pi)) * period
    model = xbayes.regress_observations(
        rows, "x", formula=formula, draws=DRAWS, permutations=0, seed=rng, **FIT, **options
    )
    medians = model.bayes.predict(given).bayes.quantile(0.5).values
    return {"a regression's curve": covers(medians, np.exp(0.3 * np.sin(3 * at)))}


def tests(case, rng):
    """Rejections at 5%, without a shift and with one that a t-test of the clusters often finds."""
    values, labels, options = case(rng)
    t, found = covariate(labels, options, rng), {}
    means = pd.DataFrame({"t": t, "x": values[0]}).groupby(labels).mean()
    slope = 2.8 * SIGMA * means.x.std() / means.t.std() / np.sqrt(len(means))
    for name, shift in ("level", 0), ("power", slope):
        rows = table(values, labels, shift * (t - 0.5)).assign(t=t)
        model = xbayes.regress_observations(
            rows, "x", formula="t", permutations=199, seed=rng, **FIT, **options
        )
        found[name] = model.term_p_value.sel(effect="t").item() <= 0.05
    found["a t-test's power"] = (
        stats.linregress(means.t, rows.x.groupby(labels).mean()).pvalue <= 0.05
    )
    return found


def simulate(part, runs, match):
    for name, case in CASES.items():
        if match in name:
            shares = pd.DataFrame(
                [part(case, np.random.default_rng(run)) for run in range(runs)]
            ).mean()
            for what, share in shares.items():
                report(f"{name}: {what}", share)
            if "power" in shares:
                report(f"{name}: their ratio", shares["power"] / shares["a t-test's power"])


def independent(runs, match):
    """The divergence with each option over that without, on independent rows."""
    rng, law = np.random.default_rng(0), stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])
    new = table(rng.normal(size=(2, 4000)), 0)
    truth = (law.logpdf(np.log(new[["x", "y"]]) / SIGMA) - np.log(SIGMA**2 * new.x * new.y)).mean()
    for size in 200, 3000:
        rows = xr.concat(
            [table(rng.normal(size=(2, size)), 0).to_xarray() for _ in range(runs)], "run"
        )
        rows, losses = rows.assign(label=rows["index"] % 30), []
        for options in {}, {"cluster": "label"}, {"sample_size": "serial"}:
            fit = xbayes.estimate_observations(rows, "x", "y", dim="index", **FIT, **options)
            losses.append(truth - fit.bayes.log_density(new).mean().item())
        report(f"{size:,} rows: divergence with cluster=", losses[1] / losses[0])
        report(f"{size:,} rows: divergence with 'serial'", losses[2] / losses[0])


def costs(runs, match):
    rng = np.random.default_rng(0)
    for size, count in (100, 20), (3000, 50), (100_000, 20_000):
        rows = table(rng.normal(size=(2, size)), np.arange(size) % count).assign(t=rng.random(size))
        for call, options in (
            (xbayes.estimate_observations, {}),
            (xbayes.regress_observations, {"formula": "s(t)"}),
        ):
            fit = partial(call, rows, "x", "y", scale="linear", seed=0, **options)
            more = {"cluster": "label"}, {"draws": DRAWS}, {"cluster": "label", "draws": DRAWS}
            plain, clustered, drawn, both = best(
                fit, *(partial(fit, **each) for each in more), repeats=2
            )
            name = f"{call.__name__}, {size:,} rows"
            report(f"{name}: time with clusters", clustered / plain)
            report(f"{name}: {DRAWS} draws", drawn / plain)
            report(f"{name}: both", both / clustered)


PARTS = {part.__name__: partial(simulate, part) for part in (intervals, joint, curves, tests)}
PARTS |= {"independent": independent, "costs": costs}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--runs", type=int, default=200, help="for each case")
    parser.add_argument("--match", default="", help="a part of the names of the cases to run")
    arguments = parser.parse_args()
    threadpool_limits(1)
    warnings.simplefilter("ignore", UserWarning)
    for name in arguments.parts:
        print(name, flush=True)
        PARTS[name](arguments.runs, arguments.match)
