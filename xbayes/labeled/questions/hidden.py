"""Warning of answers that rest on a part of a variable which limits hid from all rows."""

import numpy as np

from xbayes.core.distribution.probabilities import cdf_of_one
from xbayes.core.errors import FitWarning
from xbayes.core.integration.patches import Densities
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import Output
from xbayes.labeled.stack.coordinates import HIDDEN_ABOVE, HIDDEN_BELOW
from xbayes.labeled.stack.space import Dimension

_NEGLIGIBLE = 0.05
"""Moments rest on a hidden part if it could move the mean by so many standard deviations."""


def visible_range(part: Dimension) -> tuple[float, float]:
    """The values between which a fit's rows showed a variable."""
    return part.about.get(HIDDEN_BELOW, -np.inf), part.about.get(HIDDEN_ABOVE, np.inf)


def flag(part: Dimension, answer: str) -> Output:
    """The output that warns where it is false."""
    pairs = zip(("below", "above"), visible_range(part), strict=True)
    where = " or ".join(f"{side} {end:.4g}" for side, end in pairs if np.isfinite(end))
    warning = (
        f"has {answer} that the data cannot show: {part.axis.name!r} is censored in all rows "
        f"{where}, so the fit there is an extrapolation. Ask for a quantile or a probability "
        "that the rows show, or take an interval from draws=."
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
