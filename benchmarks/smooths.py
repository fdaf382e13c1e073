"""Smooth terms beside mgcv's gam(family=gaulss), in held-out nats a row. It needs R with mgcv.

Usage: python benchmarks/smooths.py [runs]
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from timing import peak_megabytes, report

import xbayes

SEEN, NEW = 2000, 10_000

MEANS = {
    "s(a)": lambda a, b: (np.sin(6 * a), np.exp(0.6 * a - 0.8)),
    # Not additive in the log-density, which holds the mean over the variance.
    "s(a) + s(b)": lambda a, b: (np.sin(6 * a) + 2 * (b - 0.5) ** 2, np.exp(0.5 * b - 0.6)),
    "s(b) + s(a)": lambda a, b: (np.sin(6 * a) + 2 * (b - 0.5) ** 2, 0.7),
    "s(a, b)": lambda a, b: (np.sin(4 * a) * np.cos(4 * b), np.exp(0.4 * a - 0.6)),
}
NOISES = {
    "normal": (lambda rng, n: rng.normal(size=n), -0.01),
    "skewed": (lambda rng, n: (rng.gamma(4, size=n) - 4) / 2, 0),
}

GAULSS = """suppressMessages(library(mgcv)); new <- read.csv("new")
fit <- gam(list(y ~ {0}, ~ {0}), family=gaulss, data=read.csv("seen"))
at <- predict(fit, new, type="response")
cat(mean(dnorm(new$y, at[, 1], 1 / at[, 2], log=TRUE)))"""


def gain(formula, noise, rng):
    a, b = rng.random((2, SEEN + NEW))
    mean, deviation = MEANS[formula](a, b)
    rows = pd.DataFrame({"a": a, "b": b, "y": mean + deviation * noise(rng, len(a))})
    seen, new, domain = rows[:SEEN], rows[SEEN:], (rows.y.min() - 0.5, rows.y.max() + 0.5)
    model = xbayes.regress_observations(seen, "y", formula=formula, domain=domain, permutations=0)
    with tempfile.TemporaryDirectory() as folder:
        seen.to_csv(Path(folder, "seen"))
        new.to_csv(Path(folder, "new"))
        theirs = subprocess.check_output(["Rscript", "-e", GAULSS.format(formula)], cwd=folder)
    return model.bayes.log_density(new).mean().item() - float(theirs)


def main(runs=3):
    for formula in MEANS:
        for name, (noise, least) in NOISES.items():
            gains = [gain(formula, noise, np.random.default_rng(i)) for i in range(int(runs))]
            report(f"{formula}, {name}: ahead of gaulss by", np.mean(gains), least=least)
    rows = pd.DataFrame(np.random.default_rng(0).random((10**6, 3)), columns=list("aby"))
    xbayes.regress_observations(rows, "y", formula="s(a, b)")
    report("a million rows: peak megabytes", peak_megabytes(), 1000)


if __name__ == "__main__":
    threadpool_limits(1)
    warnings.simplefilter("ignore", UserWarning)
    main(*sys.argv[1:])
