"""What all methods of regression share: the design, the result, and predictions from it."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xbayes.aliases import Seed
from xbayes.core import limits
from xbayes.core.errors import listing, unknown_name_error, warn, whole_number
from xbayes.core.seeds import entropy
from xbayes.labeled.fitting.formula_design import FormulaDesign
from xbayes.labeled.operations.decompose import norm_units
from xbayes.labeled.operations.transform import linear_combination
from xbayes.labeled.questions.points import FEWER_POINTS, along
from xbayes.labeled.stack import formula as formulas
from xbayes.labeled.stack import formula_covariates as covariates
from xbayes.labeled.stack.quantities import split_units, to_column
from xbayes.labeled.stack.space import Space
from xbayes.labeled.stack.stack import Stack, with_description

_FORMULA, _FITTED = "xbayes_formula", "fitted_"

_LONG_NAMES = {
    "beta": "clr of the regression coefficient β",
    "statistic": "squared norm of β",
    "p_value": "p-value of the permutation test",
    "term_p_value": "p-value of the whole term",
    "interaction_p_value": "p-value of the term's effect on the dependence",
    "r_squared": "share of the {} that the model explains",
    "fitted": "clr of the fitted density",
    "residual": "clr of the residual",
}


def read_permutations(permutations: int, seed: Seed) -> tuple[int, int]:
    """Their number and their seed. Without any, none is drawn, so that equal calls are equal."""
    count = whole_number(permutations, "permutations", 0)
    return count, entropy(seed) if count else 0


def label_regression(
    stack: Stack,
    design: FormulaDesign,
    fit: Mapping[str, xr.Variable],
    space: Space,
    explained: str,
) -> xr.Dataset:
    """The Dataset that `predict` takes. `space` is that of the surfaces, which are clr."""
    model, samples = design.model, stack.samples
    # A sample coordinate keeps its name, and the result's dim gives way.
    effect = "formula_effect" if "effect" in (*samples.dims, *samples.coords) else "effect"
    terms, effects = (
        np.array(list(dict.fromkeys(a)), object) for a in (model.terms, model.effects)
    )
    coords = {
        "term": ("term", terms, {"long_name": "term of the formula"}),
        **{f"{_FITTED}{name}": values for name, values in model.covariates.items()},
        effect: (effect, effects, {"long_name": "whole term of the formula"}),
    }
    stack, variables = replace(stack, samples=samples.assign(coords)), {}
    for name in filter(fit.__contains__, _LONG_NAMES):
        values, text = fit[name], _LONG_NAMES[name].format(explained)
        if name.endswith("_p_value"):
            values = xr.Variable((*values.dims[:-1], effect), values.data)
        if name in ("beta", "fitted", "residual"):
            variables[name] = stack.tag(values, "clr", text, space)
        else:
            units = norm_units(space, 2) if name == "statistic" else "1"
            variables[name] = with_description(values, text, units)
    variables["beta"].attrs[_FORMULA] = model.formula.text
    return stack.dataset(variables, space).assign_attrs({_FORMULA: model.formula.text})


def predict(result: xr.Dataset, values: Mapping[str, Any]) -> xr.DataArray:
    """The clr that a regression gives at new values of its covariates."""
    model = _stored_model(result)
    formula, beta = model.formula, result["beta"]
    for name in values:
        if name not in formula.covariates:
            raise unknown_name_error(name, formula.covariates, "covariate")
    if missing := [name for name in formula.covariates if name not in values]:
        raise ValueError(
            f"The formula {formula.text!r} needs {listing(missing)} too. Give a value for each."
        )
    columns, arrays = {}, {}
    for name, each in values.items():
        fitted = model.covariates[name]
        each = covariates.in_fitted_units(name, each, fitted)
        arrays[name], columns[name] = _as_array(name, each), covariates.read(name, each, fitted)
        if covariates.has_left_edges(fitted) and formula.takes_as_number(name):
            warn(
                f"The groups of {name!r} were fitted at their labels, which are the left edges of "
                "ranges, so each prediction is for the range that starts at its value. To predict "
                "at the value itself, use xbayes.regress_observations, or give the groups their "
                "midpoints with assign_coords before regress."
            )
    rows = [
        xr.DataArray(np.arange(a.size).reshape(a.shape), a.coords, a.dims) for a in arrays.values()
    ]
    rows = list(xr.broadcast(*xr.align(*rows, join="exact")))
    like, terms = rows[0] if rows else xr.DataArray(0), len(model.terms)
    held = math.prod(map(max, beta.chunks)) if beta.chunks else beta.size
    nbytes = 8.0 * like.size * (held / terms + 3 * terms)
    limits.check_memory(nbytes, f"{like.size:,} predictions", FEWER_POINTS)
    pairs = zip(columns.items(), rows, strict=True)
    matrix = model.at({name: each[row.values.ravel()] for (name, each), row in pairs}, like.size)
    factors = xr.DataArray(matrix.reshape(*like.shape, terms), like.coords, (*like.dims, "term"))
    new = {
        name: a.variable.to_base_variable() for name, a in arrays.items() if name not in like.coords
    }
    factors = factors.assign_coords(term=list(model.terms)).assign_coords(new)
    prediction = linear_combination(beta, factors, "term")
    return prediction.assign_attrs(long_name="clr of the predicted density")


def _stored_model(result: xr.Dataset) -> formulas.Model:
    text = (result.attrs | result["beta"].attrs).get(_FORMULA) if "beta" in result else None
    if text is None:
        raise ValueError(
            "predict needs the Dataset that .bayes.regress() returned, with its attrs."
        )
    # Plain `to_netcdf` makes a data variable of a coordinate with a space in its name.
    stored = {str(k): each for k, each in result.variables.items() if str(k).startswith(_FITTED)}
    known = {name.removeprefix(_FITTED): each for name, each in stored.items()}
    terms = sorted(result["term"].values.tolist()) if "term" in result.dims else []

    def build(text: str) -> formulas.Model:
        formula = formulas.parse(text, known)
        fitted = {name: known[name] for name in formula.covariates}
        return formulas.Model(formula, fitted, result.sizes.get("observation", 1))

    model = build(text)
    if sorted(model.terms) != terms and "`" in text:
        with suppress(ValueError, SyntaxError):
            model = build(formulas.as_formulaic_reads(text))
    if sorted(model.terms) != terms:
        raise ValueError(
            f"predict needs all the terms: {listing(model.terms)}. Use the whole result."
        )
    return model


def _as_array(name: str, values: Any) -> xr.DataArray:
    """The values as they label the predictions."""
    if isinstance(values, xr.DataArray):
        return values
    array = along(name, np.asarray(split_units(values)[0]))
    if array.dtype.kind != "U":
        array = along(name, np.asarray(to_column(values)).reshape(array.shape))
    return array.assign_coords({name: array.variable})
