"""Weight and height by age in NHANES: smooth densities, their parts, and the paper's Table 2.

Usage: python examples/anthropometry.py [folder]. The figures need the extra `plot`.
"""

import sys
import warnings
from importlib.util import find_spec
from pathlib import Path

import xarray as xr

import xbayes

folder = Path(sys.argv[1] if sys.argv[1:] else "output")
folder.mkdir(parents=True, exist_ok=True)
people = xbayes.tutorial.nhanes()

# A stack over (age, weight, height), smoothed and split into its parts.
counts = xbayes.histogram(people, "weight", "height", by={"age": [2, 6, 12, 20, 40, 60, 81]})
fit = counts.bayes.smooth()
parts = fit.bayes.decompose()
clr = fit.bayes.clr()

summary = xr.Dataset(
    {
        "median_weight": fit.bayes.quantile(0.5, "weight"),
        "median_height": fit.bayes.quantile(0.5, "height"),
        "deviance": parts.deviance,
    }
)
print("Each group, by its youngest age\n")
print(summary.reset_coords(drop=True).to_dataframe().round(2).to_string())

path = folder / "splines.nc"
fit.bayes.save(path)
with xbayes.open_archive(path) as stored:
    xr.testing.assert_equal(stored.coefficients, fit)
print(f"\nWrote {path}, and read back the same {fit.age.size} densities.")
parts.bayes.save(folder / "parts.nc")
print(f"Wrote {folder / 'parts.nc'}: their marginals and interactions.")

if find_spec("matplotlib"):
    figure = fit.sel(age=12).bayes.plot.decomposition()
    figure.savefig(folder / "parts.png", dpi=80)
    clr.bayes.plot(col="age", col_wrap=3).fig.savefig(folder / "clr.png", dpi=80)
    print(f"Wrote {folder / 'parts.png'} and {folder / 'clr.png'}.")

# Section 6 of the paper: Sturges' rule for each group, quadratic splines, one alpha by GCV.
# Its norms are on the Lebesgue scale. It fills the empty cells, which moves a tenth of some groups'
# probability. xbayes would warn of that.
warnings.filterwarnings("ignore", ".*least-squares spline", xbayes.FitWarning)
spline = xbayes.smooth_observations(
    people,
    "weight",
    "height",
    by={"age": range(15, 81, 5)},
    domain={"weight": (35, 175), "height": (140, 200)},
    outside="drop",
    knots=5,
    method="least_squares",
)
table = spline.bayes.declare(reference="lebesgue").bayes.deviance()
print(f"\nThe paper's Table 2 for NHANES, by least squares (alpha = {spline.alpha.item():.3g})\n")
print(table.reset_coords(drop=True).to_dataframe().round(3).to_string())
