"""What all methods of regression share: the design, the result, and predictions from it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xbayes.core.errors import listing, unknown_name_error
from xbayes.labeled.fitting.formula_design import FormulaDesign
from xbayes.labeled.operations.decompose import norm_units
from xbayes.labeled.operations.transform import linear_combination
from xbayes.labeled.stack import formula as formulas
from xbayes.labeled.stack.space import Space
from xbayes.labeled.stack.stack import Stack, with_description

_FORMULA, _FITTED = "xbayes_formula", "fitted_"


@dataclass(frozen=True)
class RegressionFit:
    """What a method finds. Surfaces are clr; the other sample dims come first.

    `beta`, `statistic` and `p_value` run over "term", and the other p-values over "effect".
    """

    beta: xr.Variable
    statistic: xr.Variable
    p_value: xr.Variable
    term_p_value: xr.Variable
    interaction_p_value: xr.Variable
    r_squared: xr.Variable
    fitted: xr.Variable | None = None
    residual: xr.Variable | None = None


def label_regression(
    stack: Stack,
    design: FormulaDesign,
    fit: RegressionFit,
    space: Space | None = None,
    explained: str = "variance",
) -> xr.Dataset:
    """The Dataset that `predict` takes. `space` is that of the surfaces, if not the stack's."""
    space, model = space or stack.space, design.model
    coords = {
        "term": xr.Variable(
            "term", np.array(model.terms, object), {"long_name": "term of the formula"}
        ),
        **{f"{_FITTED}{name}": values for name, values in model.covariates.items()},
    }
    # A sample coordinate keeps its name, and the result's dim gives way.
    effect = (
        "formula_effect" if "effect" in (*stack.samples.dims, *stack.samples.coords) else "effect"
    )
    effects = np.array(list(dict.fromkeys(model.effects)), object)
    coords[effect] = xr.Variable(effect, effects, {"long_name": "whole term of the formula"})
    stack = replace(stack, samples=stack.samples.assign(coords))

    def over_effects(values: xr.Variable, text: str) -> xr.Variable:
        return with_description(xr.Variable((*values.dims[:-1], effect), values.data), text)

    variables = {
        "beta": stack.tag(fit.beta, "clr", "clr of the regression coefficient β", space),
        "statistic": with_description(fit.statistic, "squared norm of β", norm_units(space, 2)),
        "p_value": with_description(fit.p_value, "p-value of the permutation test"),
        "term_p_value": over_effects(fit.term_p_value, "p-value of the whole term"),
        "interaction_p_value": over_effects(
            fit.interaction_p_value, "p-value of the term's effect on the dependence"
        ),
        "r_squared": with_description(
            fit.r_squared, f"share of the {explained} that the model explains"
        ),
    }
    if fit.fitted is not None and fit.residual is not None:
        variables["fitted"] = stack.tag(fit.fitted, "clr", "clr of the fitted density", space)
        variables["residual"] = stack.tag(fit.residual, "clr", "clr of the residual", space)
    result = stack.dataset(variables, space)
    result["beta"].attrs[_FORMULA] = design.text
    return result.assign_attrs({_FORMULA: design.text})


def predict(result: xr.Dataset, values: Mapping[str, Any]) -> xr.DataArray:
    """The clr that a regression gives at new values of its covariates."""
    text = (
        result["beta"].attrs.get(_FORMULA, result.attrs.get(_FORMULA)) if "beta" in result else None
    )
    if text is None:
        raise ValueError(
            "predict needs the Dataset that .bayes.regress() returned, with its attrs."
        )
    # Plain `to_netcdf` makes a data variable of a coordinate with a space in its name.
    stored = [str(name) for name in result.variables if str(name).startswith(_FITTED)]
    known = [name.removeprefix(_FITTED) for name in stored]
    formula, names = formulas.parse(text, known)
    for name in values:
        if name not in names:
            raise unknown_name_error(name, names, "covariate")
    if missing := [name for name in names if name not in values]:
        raise ValueError(
            f"The formula {text!r} needs {listing(missing)} too. Give a value for each."
        )
    covariates = {name: result.variables[f"{_FITTED}{name}"] for name in names}
    model = formulas.Model(formula, covariates, result.sizes.get("observation", 1))
    if "term" not in result.dims or sorted(model.terms) != sorted(result["term"].values.tolist()):
        raise ValueError(
            f"predict needs all the terms: {listing(model.terms)}. Use the whole result."
        )

    arrays = {name: _as_array(name, each) for name, each in values.items()}
    spread = dict(zip(arrays, xr.broadcast(*xr.align(*arrays.values(), join="exact")), strict=True))
    like = next(iter(spread.values()), xr.DataArray(0))
    matrix = model.at(
        {name: formulas.plain_values(each).ravel() for name, each in spread.items()}, like.size
    )
    new = xr.Dataset(
        {
            name: each.variable.to_base_variable()
            for name, each in arrays.items()
            if name not in like.coords
        }
    )
    factors = xr.DataArray(
        matrix.reshape(*like.shape, -1), dims=(*like.dims, "term"), coords=like.coords
    )
    factors = factors.assign_coords(term=list(model.terms)).assign_coords(new.variables)
    prediction = linear_combination(result["beta"], factors, "term")
    return prediction.assign_attrs(long_name="clr of the predicted density")


def _as_array(name: str, values: Any) -> xr.DataArray:
    if isinstance(values, xr.DataArray):
        return values
    values = np.asarray(values)
    if values.ndim > 1:
        raise ValueError(f"{name!r} has {values.ndim} dimensions. Give a DataArray, to name them.")
    return xr.DataArray(values, dims=[name][: values.ndim], coords={name: values})
