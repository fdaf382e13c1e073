"""The GCV curve."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.lines import Line2D

from xbayes.labeled.fitting import smooth
from xbayes.labeled.stack import datasets
from xbayes.plot.surface import SMOOTHING


def gcv(obj: xr.DataArray | xr.Dataset, ax: Any, options: dict[str, Any]) -> list[Line2D]:
    """The mean curve over the samples, with its minimum."""
    scores = obj.get("gcv") if isinstance(obj, xr.Dataset) else obj if obj.name == "gcv" else None
    if scores is None or "alpha" not in scores.dims:
        defaults = {"alphas": None} | {key: v for key, v in SMOOTHING.items() if key != "alpha"}
        settings: dict[str, Any] = {key: options.pop(key, value) for key, value in defaults.items()}
        scores = smooth.gcv(datasets.only(obj), **settings)["gcv"]
    curve = scores.mean([dim for dim in scores.dims if dim != "alpha"]).sortby("alpha").compute()
    if curve.isnull().all():
        raise ValueError("Every sample is NaN, so there is no GCV curve. Check the counts.")
    alpha, values = curve["alpha"].values, curve.values
    ax = ax or plt.gca()
    # The fit changes with log((1 − α) / α), which a logit scale shows, but not at α = 1.
    x, label, scale = alpha, "α", "logit" if 1e-3 < alpha.max() < 1 - 1e-12 else "log"
    if alpha.min() > 0.5 and scale == "log" and "stiffness" in curve.coords:
        x, label = curve["stiffness"].values, "(1 − α) / α on the unit square"
    best = int(np.nanargmin(values))
    lines: list[Line2D] = ax.plot(x, values, **options)
    lines += ax.plot(
        x[best], values[best], "o", color="C3", label=f"minimum, α ≈ {alpha[best]:.2g}"
    )
    ax.set(xscale=scale, xlabel=label, ylabel="mean GCV" if scores.ndim > 1 else "GCV")
    if scale == "logit":  # Labels such as 1 − 10⁻² are wide.
        ax.xaxis.get_major_locator().set_params(nbins=6)
    ax.legend()
    return lines
