"""All that the files of earlier releases need. Densities need nothing, so this is about models.

Those of formats 1 to 3 hold each row's covariates, and their design is made anew from those.
`tests/data/models/` has a file for each case here.
"""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import xarray as xr

from xbayes.core.errors import warn
from xbayes.core.stack_models.smooths import Smooth, Surface, curve_of, farthest
from xbayes.core.typing import FloatArray
from xbayes.labeled.formulas import parsing as formulas
from xbayes.labeled.formulas.model import Model
from xbayes.labeled.stack.quantities import LEFT_EDGES, edge_numbers


def model_of_rows(text: str, known: Mapping[str, xr.Variable], terms: Sequence[str]) -> Model:
    """The design that has these terms, in alphabetical order, if there is one."""

    def build(text: str) -> Model:
        formula = formulas.parse(text, known)
        fitted = {name: known[name] for name in formula.covariates}
        count = max((each.size for each in fitted.values()), default=1)
        return Model(formula, fitted, count, choose_smooth=_smooth_of_format_3)

    model = build(text)
    if sorted(model.terms) != terms and "`" in text:
        with suppress(ValueError, SyntaxError):
            model = build(_as_formulaic_reads(text))
    for name, fitted in model.covariates.items():
        if model.formula.takes_as_number(name):
            _warn_of_left_edges(name, fitted)
    return model


def _as_formulaic_reads(text: str) -> str:
    """A formula with its quotes as formulaic alone reads them. Format 3 was fitted so."""
    from formulaic.parser import DefaultFormulaParser

    def read(found: re.Match[str]) -> str:
        *_, last = DefaultFormulaParser().get_tokens(f"{{{found[0]}}}")
        return str(last.token)

    return re.sub("|".join(map(re.escape, formulas.typed_code(text))), read, text)


def _smooth_of_format_3(points: FloatArray, columns: int | None, period: float | None) -> Smooth:
    """The knots that those models were fitted with. None of this may change."""
    if (np.ptp(points, axis=0) > 1e-3 * np.abs(points).max(axis=0)).all():
        points = points.astype(np.float32).astype(float)
    if points.shape[1] == 1:
        return curve_of(points[:, 0], columns or (15 if period else 20), period)
    distinct = np.unique(points[:: len(points) // 20_000 + 1], axis=0)
    chosen = farthest(distinct, (columns or 80) + 1)
    return Surface(distinct[chosen], len(chosen) < len(distinct), np.ones(2))


def _warn_of_left_edges(name: str, fitted: xr.Variable) -> None:
    edges = fitted.attrs.get(LEFT_EDGES)
    if edges is not None and np.isin(edge_numbers(fitted.values), edges).any():
        warn(
            f"This model of xbayes 0.1 has the groups of {name!r} at their left edges, so each "
            "prediction is for the range that starts at its value. Fit it again to predict at "
            "the value itself."
        )
