"""Fits of censored rows, beside Kaplan and Meier's curve, parametric fits and R's `survreg`.

Name parts on the command line to run only those, as in `censored.py errors speed`.
"""

import shutil
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from threadpoolctl import threadpool_limits
from timing import best, report

import xbayes

SEED, LEVELS = 2026, np.linspace(0.05, 0.95, 19)
RIGHT = ("right", "flag")

LAWS = {
    "lognormal": stats.lognorm(0.8),
    "Weibull": stats.weibull_min(1.5),
    "gamma": stats.gamma(2),
    "two modes": stats.Mixture([stats.Normal(mu=2, sigma=0.4), stats.Normal(mu=5, sigma=1)]),
}


def quantiles(law, shares):
    return law.icdf(shares) if hasattr(law, "icdf") else law.ppf(shares)


def followed_up(law, size, share, rng):
    """Each row ends at a time of its own, so that this share is censored."""
    times = quantiles(law, rng.random(size))
    limits = quantiles(law, rng.random(size) ** (share / (1 - share)))
    return pd.DataFrame({"x": np.minimum(times, limits), "flag": limits < times, "true_x": times})


def errors(runs=30, size=300):
    """The root mean square error of the cdf at the 5% to 80% quantiles, times 1,000."""
    print("| Times | Censored | xbayes | Kaplan and Meier | Lognormal fit |")
    for name, law in LAWS.items():
        for share in 0.2, 0.4, 0.6:
            rng = np.random.default_rng(SEED)
            at = quantiles(law, LEVELS[:16])
            found = []
            for _ in range(runs):
                rows = followed_up(law, size, share, rng)
                data = stats.CensoredData.right_censored(rows.x, rows.flag)
                fit = xbayes.estimate_observations(rows, "x", censored=RIGHT)
                peer = stats.lognorm(*stats.lognorm.fit(data, floc=0))
                curves = fit.bayes.cdf(x=at), stats.ecdf(data).cdf.evaluate(at), peer.cdf(at)
                found.append(np.array(curves) - LEVELS[:16])
            cells = 1000 * np.sqrt(np.mean(np.square(found), axis=(0, 2)))
            print(f"| {name} | {share:.0%} | {' | '.join(f'{each:.0f}' for each in cells)} |")


def two_metals(size, rho, rng):
    """Lognormal, and each below one of several limits in 30% of the rows."""
    logs = rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], size)
    limits = rng.choice(stats.norm.ppf([0.15, 0.3, 0.45]), (size, 2))
    rows = pd.DataFrame(np.exp(np.maximum(logs, limits)), columns=["x", "y"])
    rows[["true_x", "true_y"]] = np.exp(logs)
    return rows.assign(x_below=logs[:, 0] < limits[:, 0], y_below=logs[:, 1] < limits[:, 1])


BELOW = {name: ("left", f"{name}_below") for name in "xy"}


def correlation(runs=60):
    for rho in 0.3, 0.8:
        rng = np.random.default_rng(SEED)
        found = []
        for _ in range(runs):
            fit = xbayes.estimate_observations(two_metals(2000, rho, rng), "x", "y", censored=BELOW)
            found.append(fit.bayes.dependence().spearman.item())
        misses = np.array(found) - 6 / np.pi * np.arcsin(rho / 2)
        report(f"rank correlation at ρ = {rho}, mean absolute error", np.abs(misses).mean())


def covers(drawn, truth):
    low, high = drawn.quantile([0.05, 0.95], "draw", method="weibull").values
    return (low < truth) & (truth < high)


def coverage(runs=100, size=400):
    shares = np.array([0.25, 0.5, 0.75])
    for name, law in LAWS.items():
        rng = np.random.default_rng(SEED)
        hits = []
        for _ in range(runs):
            rows = followed_up(law, size, 0.4, rng)
            draws = xbayes.estimate_observations(rows, "x", censored=RIGHT, draws=60, seed=rng)
            hits.append(covers(draws.bayes.cdf(x=quantiles(law, shares)), shares))
        report(f"coverage of the cdf at the quartiles, {name}", np.mean(hits))


def hidden_part(runs=60, size=400):
    """All rows are followed until the 60% quantile."""
    for name, law in list(LAWS.items())[:3]:
        rng = np.random.default_rng(SEED)
        hits = []
        for _ in range(runs):
            times = law.rvs(size, random_state=rng)
            rows = {"x": times.clip(max=law.ppf(0.6)), "flag": times > law.ppf(0.6)}
            draws = xbayes.estimate_observations(rows, "x", censored=RIGHT, draws=60, seed=rng)
            hits.append(covers(draws.bayes.quantile(0.9), law.ppf(0.9)))
        report(f"coverage of the hidden 90% quantile, {name}", np.mean(hits))


def with_a_covariate(size, slope, rng):
    a = rng.normal(size=size)
    values = 1 + slope * a + rng.normal(size=size)
    limits = rng.normal(1.4, 1, size)
    return pd.DataFrame(
        {"a": a, "x": np.minimum(values, limits), "flag": limits < values, "true_x": values}
    )


def survreg(rows):
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(path := Path(folder) / "rows.csv")
        code = (
            f"library(survival); d = read.csv('{path}'); "
            "cat(coef(survreg(Surv(x, flag == 'False') ~ a, d, dist='gaussian'))[2])"
        )
        return float(subprocess.run(["Rscript", "-e", code], capture_output=True, text=True).stdout)


def regression(runs=60, size=500):
    rng = np.random.default_rng(SEED)
    fit = partial(xbayes.regress_observations, formula="a", censored=RIGHT, seed=rng)
    hits, gaps, rejected = [], [], []
    for run in range(runs):
        rows = with_a_covariate(size, 0.7, rng)
        medians = (
            fit(rows, "x", draws=50, permutations=0)
            .bayes.predict(a=[-0.5, 0.5])
            .bayes.quantile(0.5)
        )
        hits.append(covers(medians.diff("a").squeeze(), 0.7))
        if run < 10 and shutil.which("Rscript"):
            gaps.append(
                fit(rows, "x", permutations=0).location.sel(term="a").item() - survreg(rows)
            )
        rejected.append(fit(with_a_covariate(size, 0, rng), "x").p_value.sel(term="a") <= 0.05)
    report("coverage of a slope", np.mean(hits))
    report("false rejections at 5%", np.mean(rejected))
    if gaps:
        report("largest gap to survreg's slope of 0.7", np.abs(gaps).max())


def survival_curves(runs=60, size=800):
    """Weibull times whose scale falls with a covariate, at three of its values."""
    rng = np.random.default_rng(SEED)
    at = np.array([-0.75, 0, 0.75])
    times = np.array([2, 5, 8, 12, 16])
    truth = stats.weibull_min(1.6, scale=12 * np.exp(-at[:, None] / 1.5)).cdf(times)
    hits = []
    for _ in range(runs):
        a = rng.uniform(-1, 1, size)
        values = 12 * np.exp(-a / 1.5) * rng.weibull(1.6, size)
        limits = rng.uniform(2, 20, size)
        rows = {"a": a, "x": np.minimum(values, limits), "flag": limits < values}
        model = xbayes.regress_observations(
            rows, "x", formula="s(a)", censored=RIGHT, draws=60, permutations=0, seed=rng
        )
        low, high = model.bayes.predict(a=at).bayes.cdf(x=times).quantile([0.05, 0.95], "draw")
        hits.append((low < truth) & (truth < high))
    report("coverage of a regression's survival curves", np.mean(hits))
    report("the same at the worst point", np.mean(hits, axis=0).min())


def speed():
    rng = np.random.default_rng(SEED)
    times = followed_up(LAWS["Weibull"], 3000, 0.4, rng)
    metals = two_metals(3000, 0.6, rng).assign(z=rng.normal(size=3000), g=np.arange(3000) % 10)
    effects = with_a_covariate(3000, 0.7, rng)
    estimate, regress = xbayes.estimate_observations, xbayes.regress_observations
    jobs = {
        "one variable": (partial(estimate, times, "x"), RIGHT),
        "two variables": (partial(estimate, metals, "x", "y"), BELOW),
        "three variables": (partial(estimate, metals, *"xyz"), BELOW),
        "ten pooled samples": (partial(estimate, metals, "x", "y", by="g", pool=True), BELOW),
        "100 draws": (partial(estimate, metals, "x", "y", draws=100), BELOW),
        "a regression": (partial(regress, effects, "x", formula="s(a)"), RIGHT),
        "one of two variables": (
            partial(regress, metals, "x", "y", formula="z", scale="log"),
            BELOW,
        ),
    }
    for name, (call, censored) in jobs.items():
        true = call.args[0].assign(x=call.args[0].true_x, y=call.args[0].get("true_y"))
        seconds = best(
            partial(call, censored=censored),
            partial(call.func, true, *call.args[1:], **call.keywords),
            repeats=3,
        )
        report(f"censored / exact, {name}", np.divide(*seconds))


if __name__ == "__main__":
    threadpool_limits(1)
    warnings.simplefilter("ignore")
    parts = errors, correlation, coverage, hidden_part, regression, survival_curves, speed
    for part in parts:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
