"""What is wrong with a likelihood fit, if anything, and the warning that says so."""

import numpy as np

from xbayes.core.errors import FitWarning
from xbayes.core.likelihood.estimation import Estimates
from xbayes.core.likelihood.goodness_of_fit import FAR_ROWS
from xbayes.core.likelihood.samples import SIMPLE_SIZE, Samples
from xbayes.core.space.hints import described, hints_of_cells, typed_options
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import Output

CONVERGED = Output(
    {},
    bool,
    warning="did not converge, in its fit or in a draw. Its coefficients are the last ones tried. "
    "Try other knots, a scale, or a narrower domain.",
    category=FitWarning,
)

MISFIT = Output({}, object, warning="is missed by its fit:", category=FitWarning)

DOUBT = Output({}, object, warning=" ")
"""Why draws and tests may be too sure, as `Doubts` words it."""

_SIMPLIFIED = (
    "it is sharper than the splines can follow, as heaps of ties and thin ridges are. So it was "
    f"fitted as {SIMPLE_SIZE:,} rows at most, with a part of them spread out, "
    "and is smoother than its data"
)

_OUTLIERS = (
    "If they are errors, drop them. If not, the sample is too small to show its tail: trust its "
    "central quantiles, and not its moments."
)

_OBSERVATIONS_PER_MOMENT = 2
"""The fewest for each mean, variance and covariance. With fewer, a fit is mostly noise."""


def _least_observations(variables: int) -> int:
    return _OBSERVATIONS_PER_MOMENT * variables * (variables + 3) // 2


def has_enough(totals: FloatArray, variables: int) -> Array:
    """Whether each sample has enough observations to show a shape."""
    return totals >= _least_observations(variables) - 1e-6


def enough_observations(variables: int) -> Output:
    """The flag for that."""
    return Output(
        {},
        bool,
        warning=f"has fewer than {_least_observations(variables)} observations, too few to show a "
        "shape. Its fit is mostly noise, and can take over a mean or a PCA. Use pool=True, or "
        "mask it.",
        category=FitWarning,
    )


def remedy(knots: object, pooled: bool, samples: int) -> str:
    """What helps against a miss that no option of a variable explains."""
    if not (isinstance(knots, str) or (pooled and knots is None)):
        return "Use knots='auto'."
    if samples > 1:
        return "Fit it in a call of its own, where the domain and the knots can follow it."
    return "Use a narrower domain, or give knots= as breakpoints that lie closer where it misses."


def misfit_texts(samples: Samples, found: Estimates, remedy: str) -> Array:
    """For each sample that was simplified or is missed, what is wrong and what helps."""
    texts = np.full(len(samples), "", object)
    for row in np.flatnonzero(found.simplified | found.misses.astype(bool)):
        miss = found.misses[row]
        is_simplified = found.simplified[row]
        problem = "; ".join(filter(None, [miss, is_simplified and _SIMPLIFIED]))
        own = _for_counts(samples, int(row), is_simplified)
        if not own and problem.endswith(FAR_ROWS):
            own = _OUTLIERS
        texts[row] = f"{problem}. {own or remedy}"
    return texts


def _for_counts(samples: Samples, row: int, is_simplified: bool) -> str:
    """A remedy from a sample's counts. Rows get their hints beforehand, from their exact values."""
    if not samples.are_counts:
        return ""
    pairs = zip(samples.cells, samples.marginals, strict=True)
    hints = {axis.name: hints_of_cells(axis, counts[row]) for axis, counts in pairs}
    if seen := described(hints):
        return f"{seen} Count it with {typed_options(hints)}."
    if is_simplified:
        return "Use xbayes.estimate_observations without bins, or cells that match the rounding."
    return ""
