"""The densities that a regression gives at new covariates."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbayes.core import limits
from xbayes.core.arrays.tensor import margin
from xbayes.core.errors import FitWarning, listing, unknown_name_error
from xbayes.core.space import densities
from xbayes.core.space.axis import Axes
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting.sources import column_names
from xbayes.labeled.engine.apply import Output, apply
from xbayes.labeled.formulas import covariates
from xbayes.labeled.formulas.model import Model, NewRows
from xbayes.labeled.formulas.stored import CELL, stored_model, stored_support
from xbayes.labeled.operations.transform import linear_combination
from xbayes.labeled.questions.points import FEWER_POINTS, along
from xbayes.labeled.stack import coordinates, datasets
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.quantities import as_data, split_units, to_column

_PILED, _THIN = 0.1, 0.02
"""A marginal piles up at an end if it has this share of its peak there, and under the second
share at the typical covariates."""

_JUDGED = 2**24
"""The predictions times the cells of the support that are judged together."""

_PILES_UP = Output(
    {},
    bool,
    warning="is predicted beyond the fitted covariates, and piles up at an end of the domain, "
    "which no prediction can leave. Fit the model with a wider domain=.",
    category=FitWarning,
)


def predict(result: xr.Dataset, given: Any, named: Mapping[str, Any]) -> xr.DataArray:
    """The clr that a regression gives at new values of its covariates."""
    model = stored_model(result)
    formula, beta = model.formula, result["beta"].copy(deep=False)
    # Its terms are effects, and their sum is a density under the reference of the coordinates.
    beta.attrs.pop(coordinates.REFERENCE, None)
    values = _covariates(given, formula.covariates) | dict(named)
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
    rows = [
        xr.DataArray(np.arange(a.size).reshape(a.shape), a.coords, a.dims) for a in arrays.values()
    ]
    rows = list(xr.broadcast(*xr.align(*rows, join="exact")))
    like, terms = rows[0] if rows else xr.DataArray(0), len(model.terms)
    held = math.prod(map(max, beta.chunks)) if beta.chunks else beta.size
    nbytes = 8.0 * like.size * (held / terms + 3 * terms)
    limits.check_memory(nbytes, f"{like.size:,} predictions", FEWER_POINTS)
    pairs = zip(columns.items(), rows, strict=True)
    at = model.at({name: each[row.values.ravel()] for (name, each), row in pairs}, like.size)
    factors = xr.DataArray(at.matrix.reshape(*like.shape, terms), like.coords, (*like.dims, "term"))
    new = {
        name: a.variable.to_base_variable() for name, a in arrays.items() if name not in like.coords
    }
    factors = factors.assign_coords(term=list(model.terms)).assign_coords(new)
    prediction = linear_combination(beta, factors, "term")
    prediction = _on_support(prediction, result, model, at, like)
    if at.is_outside.any():
        center = xr.DataArray(model.description.center, {"term": list(model.terms)})
        outside = xr.Variable(like.dims, at.is_outside.reshape(like.shape))
        prediction = _checked(prediction, linear_combination(beta, center, "term"), outside)
    return prediction.assign_attrs(long_name="clr of the predicted density")


def _covariates(given: Any, names: Sequence[str]) -> dict[Any, Any]:
    """Values by name. Of a table or a Dataset, only these, with the labels of the rows."""
    if isinstance(given, xr.Dataset):
        return {name: given[name] for name in names if name in given.variables}
    if isinstance(given, Mapping | None):
        return dict(given or {})
    given = given.compute() if hasattr(given, "npartitions") else given
    if not isinstance(given, pd.DataFrame):
        return {name: each for name, each in datasets.points(given, {}).items() if name in names}
    index: Any = given.index
    known = column_names(given)
    columns = {
        k: given[k] if k in given else index.get_level_values(k) for k in names if k in known
    }
    dim = "point" if index.name in (None, *given) else index.name
    labels = (
        xr.Coordinates({dim: index.rename(dim)})
        if index.nlevels == 1
        else xr.Coordinates.from_pandas_multiindex(index, dim)
    )
    return {name: xr.DataArray(as_data(each), labels, [dim]) for name, each in columns.items()}


def _on_support(
    prediction: xr.DataArray, result: xr.Dataset, model: Model, at: NewRows, like: xr.DataArray
) -> xr.DataArray:
    """The same, with NaN for the levels that a sample has no rows of."""
    stack, support = parse_stack(prediction), stored_support(result, model)
    places = xr.Variable(
        (*like.dims, "xbayes place"), at.places.reshape(*like.shape, len(at.places.T))
    )
    held = stack.samples.join(support, stack.variable.sizes, "The support")[1].variable

    def kernel(places: FloatArray, held: Array) -> list[Array]:
        rests, keys = np.empty(len(places), bool), [row.tobytes() for row in np.packbits(held, 1)]
        for rows in pd.Series(keys, dtype=object).groupby(keys).indices.values():
            rests[rows] = model.rests_on_rows(places[rows], held[rows[0]])
        return [rests]

    dims = tuple(dim for dim in stack.samples.dims if dim in places.dims + held.dims)
    step = max(_JUDGED // held.sizes[CELL], 1)
    (rests,) = apply(kernel, [places, held], dims, [Output({}, bool)], stack.labels, step=step)
    return prediction.copy(data=prediction.variable.where(rests).transpose(*prediction.dims).data)


def _checked(
    prediction: xr.DataArray, center: xr.DataArray, is_outside: xr.Variable
) -> xr.DataArray:
    """The same, which warns as it is computed if it piles up at an end. One draw alone may."""
    stack = parse_stack(prediction)
    axes = stack.space.axes

    def kernel(block: FloatArray, mean: FloatArray, typical: Array, outside: Array) -> list[Array]:
        is_piled = _end_heights(mean[outside], axes) > _PILED
        is_thin = _end_heights(typical[outside], axes) < _THIN
        is_fine = ~outside
        is_fine[outside] = ~(is_piled & is_thin).any(axis=1)
        return [block, is_fine]

    both = stack.variable, parse_stack(center).variable
    means = [each.mean("draw") if "draw" in each.dims else each for each in both]
    checked = stack.apply(kernel, [stack.space.out, _PILES_UP], *means, is_outside, step=16)[0]
    return prediction.copy(data=checked.data)


def _end_heights(clr: FloatArray, axes: Axes) -> FloatArray:
    """Each marginal's density at its two ends, over its peak. Zero on a circle, and by an atom."""
    cells, found = densities.coarse_grid(axes), []
    masses = densities.masses(clr, axes, cells)
    for i, axis in enumerate(cells):
        heights = (margin(masses, i) / axis.unit_widths)[:, axis.interval]
        is_open = [atom is None and not axis.periodic for atom in axis.atoms]
        found.append(is_open * heights[:, [0, -1]] / (heights.max(axis=1, keepdims=True) + 1e-300))
    return np.hstack(found)


def _as_array(name: str, values: Any) -> xr.DataArray:
    """The values as they label the predictions."""
    if isinstance(values, xr.DataArray):
        return values
    array = along(name, np.asarray(split_units(values)[0]))
    if array.dtype.kind != "U":
        array = along(name, np.asarray(to_column(values)).reshape(array.shape))
    return array.assign_coords({name: array.variable})
