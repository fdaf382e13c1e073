"""Warning of answers that rest on a part of a variable which limits hid from all rows."""

import numpy as np
import xarray as xr

from xbayes.core.distribution.probabilities import cdf_of_one
from xbayes.core.errors import FitWarning, warn
from xbayes.core.integration.patches import Densities
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import Output
from xbayes.labeled.stack.coordinates import HIDDEN_ABOVE, HIDDEN_BELOW
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.space import Dimension

_NEGLIGIBLE = 0.05
"""Moments rest on a hidden part if it could move the mean by so many standard deviations."""


def visible_range(part: Dimension) -> tuple[float, float]:
    """The values between which a fit's rows showed a variable."""
    return part.about.get(HIDDEN_BELOW, -np.inf), part.about.get(HIDDEN_ABOVE, np.inf)


def _reason(part: Dimension) -> str:
    pairs = zip(("below", "above"), visible_range(part), strict=True)
    where = " or ".join(f"{side} {end:.4g}" for side, end in pairs if np.isfinite(end))
    return (
        f"{part.axis.name!r} is censored in all rows {where}, so the fit there is an extrapolation"
    )


def flag(part: Dimension, answer: str) -> Output:
    """The output that warns where it is false."""
    warning = (
        f"has {answer} that the data cannot show: {_reason(part)}. Ask for a quantile or a "
        "probability that the rows show, or take an interval from draws=."
    )
    return Output({}, bool, warning=warning, category=FitWarning)


def spares_moments(densities: Densities, i: int, part: Dimension, std: FloatArray) -> Array:
    """Whether each density's moments of a variable hardly depend on its hidden parts."""
    axis = part.axis
    if np.isinf(visible_range(part)).all():
        return np.ones(len(densities), bool)
    domain = axis.breaks[[0, -1]]
    ends = np.clip(visible_range(part), *domain)
    below = cdf_of_one(densities, i, axis.unit(ends)[None])
    reach = np.abs(below - [0, 1]) @ np.abs(domain - ends)
    return np.asarray(~(reach > _NEGLIGIBLE * std))


def unnoted(array: xr.DataArray) -> xr.DataArray:
    """The same densities, whose answers do not warn of hidden parts."""
    found = array.copy(deep=False)
    for dim in found.indexes:
        found[dim].attrs = {
            key: each
            for key, each in found[dim].attrs.items()
            if key not in (HIDDEN_BELOW, HIDDEN_ABOVE)
        }
    return found


def warn_of_summary(marginals: xr.DataArray, std: xr.DataArray) -> None:
    """Warn if most of some densities of one variable have moments that rest on a hidden part."""
    stack = parse_stack(marginals)
    (part,) = stack.space.parts

    def kernel(densities: Densities, own: FloatArray) -> list[Array]:
        return [spares_moments(densities, 0, part, own)]

    if stack.ask(kernel, [Output({}, bool)], std.variable)[0].values.mean() < 0.5:
        warn(
            f"The changes in the mean and the standard deviation are uncertain: {_reason(part)}. "
            "Compare quantiles of .bayes.predict() that the rows show.",
            FitWarning,
        )
