"""What the benchmarks share."""

import time
from pathlib import Path

SMOOTH = {"knots": 8, "degree": 3, "penalty": 2}


def best(*functions, repeats=5):
    """The least time of each function. They take turns, so that a slow spell hits all."""
    times = [[] for _ in functions]
    for _ in range(repeats):
        for function, own in zip(functions, times, strict=True):
            start = time.perf_counter()
            function()
            own.append(time.perf_counter() - start)
    return [min(own) for own in times]


def peak_megabytes():
    """The most memory that this process has held (Linux)."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def report(what, value):
    """Print a figure. `docs/benchmarks.md` has the current ones."""
    print(f"{what:<62}{value:9.3g}", flush=True)
