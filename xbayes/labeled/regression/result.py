"""What all methods of regression share: the options of inference, and the result."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xbayes.aliases import Cluster, Seed
from xbayes.core import limits
from xbayes.core.errors import whole_number
from xbayes.core.seeds import entropy
from xbayes.labeled.fitting.formula_design import FormulaDesign
from xbayes.labeled.formulas.moves import (
    FITTED_RANGE,
    LOCATION,
    LOG_SPREAD,
    RESPONSE,
    VARIABLE,
    described,
    free_name,
)
from xbayes.labeled.formulas.stored import CELL, FORMULA, SUPPORT, design_coords
from xbayes.labeled.operations.decompose import norm_units
from xbayes.labeled.stack.space import Dimension, Space
from xbayes.labeled.stack.stack import Stack, with_description

_LONG_NAMES = {
    "beta": "clr of the regression coefficient β",
    LOCATION: "coefficient of the location μ, on the variable's scale",
    LOG_SPREAD: "coefficient of the log spread, log σ",
    FITTED_RANGE: "least and greatest log spread of the fitted rows",
    "statistic": "squared norm of β",
    "p_value": "p-value of the permutation test",
    "term_p_value": "p-value of the whole term",
    "interaction_p_value": "p-value of the term's effect on the dependence",
    "r_squared": "share of the {} that the model explains",
    "fitted": "clr of the fitted density",
    "residual": "clr of the residual",
}


@dataclass(frozen=True)
class Inference:
    """The sign flips and the draws that are asked for, their seed, and the clusters' label.

    `is_independent` says that dated samples count as independent.
    """

    flips: int
    draws: int
    root_seed: int
    cluster: Cluster
    is_independent: bool = False

    @classmethod
    def of(cls, permutations: int, draws: int, seed: Seed, cluster: Cluster) -> "Inference":
        """Without any randomness no seed is drawn, so that equal calls are equal."""
        flips = whole_number(permutations, "permutations", 0, limits.PERMUTATIONS)
        draws = whole_number(draws, "draws", 0)
        return cls(flips, draws, entropy(seed) if flips or draws else 0, cluster)

    @property
    def suspects_series(self) -> bool:
        """Whether draws and tests are to look for autocorrelation."""
        return bool(self.flips or self.draws) and self.cluster is None and not self.is_independent

    @property
    def settings(self) -> dict[str, Any]:
        """For the history."""
        given = {"cluster": self.cluster, "draws": self.draws or None}
        given = {name: value for name, value in given.items() if value is not None}
        return {"permutations": self.flips, "seed": self.root_seed, **given}


def label_regression(
    stack: Stack,
    design: FormulaDesign,
    fit: Mapping[str, xr.Variable],
    space: Space,
    explained: str,
    own: Mapping[str, Dimension],
) -> xr.Dataset:
    """The Dataset that `predict` takes. `space` is that of the surfaces, which are clr.

    The variables that a first stage has moved are predicted on their `own` axes.
    """
    model = design.model
    samples = stack.samples
    taken = {*samples.dims, *samples.coords}
    effect = free_name("effect", taken)
    response = free_name(RESPONSE, taken)
    terms, effects = (
        np.array(list(dict.fromkeys(a)), object) for a in (model.terms, model.effects)
    )
    coords = {
        "term": ("term", terms, {"long_name": "term of the formula"}),
        **design_coords(model, {name: described(part) for name, part in own.items()}),
        effect: (effect, effects, {"long_name": "whole term of the formula"}),
    }
    if LOCATION in fit:
        coords[response] = (response, np.array(space.names, object), {"long_name": "variable"})
    if draws := "draw" not in samples.dims and fit["beta"].sizes.get("draw"):
        coords["draw"] = ("draw", np.arange(draws), {"long_name": "posterior draw"})
    stack = replace(stack, samples=samples.assign(coords))
    variables = {}
    for name in filter(fit.__contains__, _LONG_NAMES):
        values = fit[name]
        text = _LONG_NAMES[name].format(explained)
        if name.endswith("_p_value"):
            values = xr.Variable((*values.dims[:-1], effect), values.data)
        if name in ("beta", "fitted", "residual"):
            on = space if name == "fitted" else space.with_fixed_reference()
            variables[name] = stack.tag(values, "clr", text, on)
        elif VARIABLE in values.dims:  # Their units differ from term to term.
            dims = [response if dim == VARIABLE else dim for dim in values.dims]
            values = xr.Variable(dims, values.data)
            variables[free_name(name, taken)] = with_description(values, text, None)
        else:
            units = norm_units(space, 2) if name == "statistic" else "1"
            variables[name] = with_description(values, text, units)
    if SUPPORT in fit:
        is_held = xr.Variable((*fit[SUPPORT].dims[:-1], CELL), fit[SUPPORT].data > 0)
        variables[SUPPORT] = with_description(
            is_held, "whether a cell of covariates has rows", None
        )
    variables["beta"].attrs[FORMULA] = model.formula.text
    return stack.dataset(variables, space).assign_attrs({FORMULA: model.formula.text})
