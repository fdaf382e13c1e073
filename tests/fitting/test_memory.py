"""Memory grows with the cells, and a request past the process' limit is refused."""

import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from xbayes import histogram

ROWS = {"x": np.random.default_rng(0).normal(size=3000)}


@pytest.mark.parametrize("bins", [5000, 20_000])
def test_a_fit_takes_memory_in_proportion_to_the_cells(bins):
    counts = histogram(ROWS, "x", bins=bins)
    tracemalloc.start()
    try:
        fit = counts.bayes.estimate(knots=10)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 5000 * bins
    assert fit.bayes.cdf(x=1) == pytest.approx(np.mean(ROWS["x"] <= 1), abs=0.01)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces ulimit -v.")
def test_the_limits_heed_ulimit():
    import resource

    before = resource.getrlimit(resource.RLIMIT_AS)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 4 * 10**8, before[1]))
    try:
        with pytest.raises(ValueError, match=r"would need 480\.0 MB.*fewer bins"):
            histogram(ROWS | {"g": np.arange(3000)}, "x", by="g", bins=20_000)
        assert histogram(ROWS, "x", bins=20_000).sum() == 3000
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
