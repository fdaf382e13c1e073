"""Weight and height by age in NHANES: centiles, an archive, a figure and the paper's Table 2.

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

# A density for each sex and year of age. Each small group borrows from the others.
children = people.query("age < 20")
fit = xbayes.estimate_observations(
    children, "weight", "height", by=["sex", "age"], scale={"weight": "log"}, pool=True
)
shown = fit.sel(age=[4, 8, 12, 16])
centiles = shown.bayes.quantile([0.03, 0.5, 0.97], "height")
print("Centiles of height in cm\n")
print(centiles.to_series().unstack("quantile").round(1).to_string())

path = folder / "splines.nc"
fit.bayes.save(path)
with xbayes.open_archive(path) as stored:
    xr.testing.assert_equal(stored.coefficients, fit)
print(f"\nWrote {path}, and read back the same {fit.sex.size * fit.age.size} densities.")

if find_spec("matplotlib"):
    panels = shown.bayes.plot(col="age", row="sex", probabilities=[0.5, 0.9], size=2.4)
    panels.fig.savefig(folder / "growth.png", dpi=100)
    print(f"Wrote {folder / 'growth.png'}.")

# Section 6 of the paper: Sturges' rule for each group, quadratic splines, one alpha by GCV.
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
spline.bayes.decompose().bayes.save(folder / "parts.nc")
print(f"Wrote {folder / 'parts.nc'}: the paper's marginals and interactions.")
table = spline.bayes.declare(reference="lebesgue").bayes.deviance()
print(f"\nIts Table 2 for NHANES, on its Lebesgue scale (alpha = {spline.alpha.item():.3g})\n")
print(table.reset_coords(drop=True).to_dataframe().round(3).to_string())
