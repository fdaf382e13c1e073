"""Weight and height by age in NHANES: the paper's Table 2, an archive and a figure.

Usage: python examples/anthropometry.py [folder]. The figure needs the extra `plot`.
"""

import sys
from importlib.util import find_spec
from pathlib import Path

import xarray as xr

import xbayes

folder = Path(sys.argv[1] if sys.argv[1:] else "output")
folder.mkdir(parents=True, exist_ok=True)
people = xbayes.tutorial.nhanes()
options = {
    "by": {"age": range(15, 81, 5)},
    "domain": {"weight": (35, 175), "height": (140, 200)},
    "outside": "drop",
}

# Section 6 of the paper: Sturges' rule for each group, quadratic splines, one alpha by GCV.
spline = xbayes.smooth_observations(people, "weight", "height", knots=5, **options)
table = spline.bayes.declare(reference="lebesgue").bayes.deviance()
print(f"Table 2 for NHANES, on the paper's Lebesgue scale (alpha = {spline.alpha.item():.3g})\n")
print(table.reset_coords(drop=True).to_dataframe().round(3).to_string())

path = folder / "anthropometry.nc"
parts = spline.bayes.decompose().assign(coefficients=spline)
parts.bayes.save(path)
with xbayes.open_archive(path) as stored:
    xr.testing.assert_equal(stored, parts)
    print(f"\nWrote {path}, and read back the same {len(stored)} variables.")

if find_spec("matplotlib"):
    # Penalized likelihood on fine cells is the estimator that we recommend for counts.
    counts = xbayes.histogram(people, "weight", "height", bins=30, **options)
    fits = counts.bayes.estimate().bayes.declare(reference="pooled")
    figure = fits.sel(age=40).bayes.plot.decomposition(kind="density")
    figure.savefig(folder / "decomposition.png", dpi=100)
    print(f"Wrote {folder / 'decomposition.png'}.")
