"""What is wrong with a likelihood fit, if anything, and the warning that says so."""

import numpy as np

from xbayes.core.errors import FitWarning
from xbayes.core.likelihood.goodness_of_fit import Miss
from xbayes.core.likelihood.samples import SIMPLE_SIZE, CellCounts, Samples
from xbayes.core.space.hints import hints_of_cells, typed_options
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import Output

CONVERGED = Output(
    {},
    bool,
    warning="did not converge, in its fit or in a draw. Its coefficients are the last ones tried. "
    "Try other knots, a scale, or a narrower domain.",
    category=FitWarning,
)

SIMPLIFIED = Output(
    {},
    bool,
    warning="is sharper than its splines can follow, as heaps of tied values and thin ridges are. "
    f"It was fitted as {SIMPLE_SIZE:,} rows at most, with a part of any counts spread over their "
    "cells, and so is smoother than its data. Use atoms, a scale, cells that match the rounding, "
    "or a call of its own.",
    category=FitWarning,
)

MISFIT = Output({}, object, warning="is missed by its fit:", category=FitWarning)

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


def misfit_texts(samples: Samples, misses: Array, remedy: str) -> Array:
    """For each sample that has a `Miss`, what it is and what to do about it."""
    texts = np.full(len(samples), "", object)
    for row in np.flatnonzero([miss is not None for miss in misses]):
        miss: Miss = misses[row]
        texts[row] = f"{miss.text}. {_remedy(samples, int(row), miss, remedy)}"
    return texts


def _remedy(samples: Samples, row: int, miss: Miss, otherwise: str) -> str:
    # Rows get their hints beforehand, from their exact values.
    if miss.variable is not None and isinstance(samples, CellCounts):
        axis = samples.cells[miss.variable]
        if hints := hints_of_cells(axis, samples.marginals[miss.variable][row]):
            seen = " and ".join(hint.seen for hint in hints)
            return f"It {seen}: count it with {typed_options({axis.name: hints})}."
    return otherwise
