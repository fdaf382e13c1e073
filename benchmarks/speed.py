"""smooth, histogram and regress against their yardsticks, on one thread."""

import subprocess
import sys
import time
import tracemalloc

import numpy as np
import skfda
import xarray as xr
from scipy.interpolate import LSQBivariateSpline, RectBivariateSpline
from skfda.representation.basis import BSplineBasis, TensorBasis
from threadpoolctl import threadpool_limits
from timing import SMOOTH, best, report
from xhistogram.xarray import histogram as xhistogram

import xbayes

threadpool_limits(1)
rng = np.random.default_rng(0)


def stack(samples, cells):
    x = np.linspace(-2, 2, cells)
    logs = rng.normal(0, 0.3, (samples, cells, cells)) - (x[:, None] - x / 2) ** 2
    return xr.DataArray(np.exp(logs), dims=("sample", "x", "y"))


def smoothing(name, array):
    values = array.values
    log, fixed, gcv = best(
        lambda: np.log(values),
        lambda: array.bayes.smooth(**SMOOTH, alpha=0.5),
        lambda: array.bayes.smooth(**SMOOTH, method="least_squares"),
    )
    report(f"smooth / np.log, {name}", fixed / log)
    report(f"smooth with GCV / np.log, {name}", gcv / log)
    return log


def peers(array, log):
    """Each peer fits a part of the stack, and is scaled to the whole."""
    logs, x = np.log(array.values), np.arange(32.0)
    basis = TensorBasis([BSplineBasis((0, 31), n_basis=10)] * 2)
    mesh, inner = [m.ravel() for m in np.meshgrid(x, x)], np.linspace(0, 31, 8)[1:-1]
    fits = {
        "scikit-fda to_basis": (20000, lambda f: skfda.FDataGrid(f, (x, x)).to_basis(basis)),
        "RectBivariateSpline": (500, lambda f: [RectBivariateSpline(x, x, a, s=90) for a in f]),
        "LSQBivariateSpline": (
            500,
            lambda f: [LSQBivariateSpline(*mesh, a.ravel(), inner, inner) for a in f],
        ),
    }
    for name, (count, fit) in fits.items():
        (seconds,) = best(lambda count=count, fit=fit: fit(logs[:count]), repeats=2)
        report(f"{name} / np.log", seconds * len(logs) / count / log)


def histograms(name, convert, edges):
    values = convert(rng.normal(size=(2, 1000, 10000)))
    data = xr.Dataset({"x": (("series", "i"), values[0]), "y": (("series", "i"), values[1])})

    def ours():
        return xbayes.histogram(data, "x", "y", dim="i", bins=edges, outside="drop")

    def theirs():
        return xhistogram(data.x, data.y, bins=[edges, edges], dim=["i"])

    np.testing.assert_array_equal(ours(), theirs())
    mine, other = best(ours, theirs, repeats=3)
    report(f"xhistogram / histogram, 1,000 × 10,000 {name}", other / mine)


def permutations():
    splines = (
        stack(1000, 32)
        .bayes.smooth(**SMOOTH, method="least_squares")
        .assign_coords(a=("sample", rng.random(1000)))
    )
    design, values = np.c_[np.ones(1000), splines.a], splines.values.reshape(1000, 100)
    test, plain = best(
        lambda: splines.bayes.regress("a", seed=0),
        lambda: [np.linalg.lstsq(design, values, rcond=None) for _ in range(100)],
    )
    report("regress with 999 permutations / 100 lstsq fits", test / plain)


def refusals():
    people, small = xbayes.tutorial.nhanes(), stack(2, 32)
    rows = {name: rng.random(10**6) for name in ("x", "y", "group")}
    requests = {
        "bins=10**6": lambda: xbayes.histogram(people, "weight", "height", bins=10**6),
        "knots=10**4": lambda: small.bayes.smooth(knots=10**4, method="least_squares"),
        "a million groups": lambda: xbayes.histogram(rows, "x", "y", by="group", bins=500),
    }
    for name, request in requests.items():
        start = time.perf_counter()
        try:
            request()
        except ValueError:
            report(f"seconds to refuse {name}", time.perf_counter() - start)
        else:
            raise AssertionError(f"{name} was not refused.")


def importing():
    code = (
        "import time; a = time.process_time(); import xarray; b = time.process_time(); "
        "import xbayes; print((time.process_time() - b) / (b - a))"
    )
    ratios = [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5)]
    report("import xbayes / import xarray before it", np.median(ratios))


importing()
main = stack(20000, 32)
log_seconds = smoothing("20,000 × 32 × 32", main)
report("np.log of that stack, in ms", 1000 * log_seconds)
tracemalloc.start()
main.bayes.smooth(**SMOOTH, method="least_squares")
report("peak allocation with GCV / input", tracemalloc.get_traced_memory()[1] / main.nbytes)
tracemalloc.stop()
smoothing("float32", main.astype("float32"))
smoothing("integers", (1 + 30 * main).astype(int))
smoothing("140,000 × 12 × 12", stack(140000, 12))
smoothing("1,250 × 128 × 128", stack(1250, 128))
peers(main, log_seconds)
histograms("points", np.asarray, np.linspace(-4, 4, 33))
histograms("rounded values", lambda x: x.round(1), np.linspace(-4, 4, 33))
histograms("values on edges", lambda x: np.rint(4 * x) / 4, np.linspace(-4, 4, 33))
histograms("in uneven cells", np.asarray, np.sinh(np.linspace(-2.1, 2.1, 33)))
permutations()
refusals()
