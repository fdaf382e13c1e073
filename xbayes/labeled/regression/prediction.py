"""The densities that a regression gives at new covariates."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xbayes.core import limits
from xbayes.core.arrays.blocks import BLOCK
from xbayes.core.arrays.tensor import margin
from xbayes.core.errors import FitWarning, listing, unknown_name_error
from xbayes.core.integration.patches import Densities
from xbayes.core.regression import moving
from xbayes.core.space import densities
from xbayes.core.space.axis import Axes
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting.sources import column_names
from xbayes.labeled.engine.apply import Output, apply
from xbayes.labeled.fitting.counts import as_clr
from xbayes.labeled.formulas import covariates
from xbayes.labeled.formulas.model import Model, NewRows
from xbayes.labeled.formulas.moves import END, VARIABLE, Moves
from xbayes.labeled.formulas.stored import CELL, stored_model, stored_support
from xbayes.labeled.operations.transform import linear_combination
from xbayes.labeled.questions.points import FEWER_POINTS, along
from xbayes.labeled.stack import coordinates, datasets
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.quantities import as_data, split_units, to_column
from xbayes.labeled.stack.space import Space

POINT = "xbayes point"

_PILED = 0.1
_THIN = 0.02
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

_TOO_NARROW = Output(
    {},
    bool,
    warning="is predicted wider than the model has it, since the knots that all predictions share "
    "cannot follow so narrow a density. Fit it in a call of its own, or with a narrower domain=. "
    "Or ask .bayes.inverse_rosenblatt of the model, which is exact.",
    category=FitWarning,
)


@dataclass(frozen=True, eq=False)
class Predicted:
    """A model at new covariates. `factors` are their rows of the design, labeled by `like`."""

    result: xr.Dataset
    model: Model
    at: NewRows
    like: xr.DataArray
    factors: xr.DataArray

    @classmethod
    def of(cls, result: xr.Dataset, model: Model, values: Mapping[str, Any]) -> Self:
        """For a value, an array or a DataArray of each covariate."""
        columns = {}
        arrays = {}
        for name, each in values.items():
            fitted = model.covariates[name]
            each = covariates.in_fitted_units(name, each, fitted)
            arrays[name] = _as_array(name, each)
            columns[name] = covariates.read(name, each, fitted)
        rows = [
            xr.DataArray(np.arange(a.size).reshape(a.shape), a.coords, a.dims)
            for a in arrays.values()
        ]
        rows = list(xr.broadcast(*xr.align(*rows, join="exact")))
        like = rows[0] if rows else xr.DataArray(0)

        beta = result["beta"]
        terms = len(model.terms)
        held = math.prod(map(max, beta.chunks)) if beta.chunks else beta.size
        nbytes = 8.0 * like.size * (held / terms + 3 * terms)
        limits.check_memory(nbytes, f"{like.size:,} predictions", FEWER_POINTS)

        pairs = zip(columns.items(), rows, strict=True)
        at = model.at({name: each[row.values.ravel()] for (name, each), row in pairs}, like.size)
        matrix = at.matrix.reshape(*like.shape, terms)
        factors = xr.DataArray(matrix, like.coords, (*like.dims, "term"))
        labels = {
            name: each.variable.to_base_variable()
            for name, each in arrays.items()
            if name not in like.coords
        }
        factors = factors.assign_coords(term=list(model.terms)).assign_coords(labels)
        return cls(result, model, at, like, factors)

    @classmethod
    def at_numbers(cls, result: xr.Dataset, model: Model, numbers: FloatArray) -> Self:
        """For (points, covariates), as `Model.at_numbers` takes them. They run along `POINT`."""
        at = model.at_numbers(numbers)
        factors = xr.DataArray(at.matrix, {"term": list(model.terms)}, (POINT, "term"))
        return cls(result, model, at, xr.DataArray(numbers[:, 0], dims=POINT), factors)

    def at_center(self) -> Self:
        """The same model at the mean row of its design."""
        center = xr.DataArray(self.model.description.center, {"term": list(self.model.terms)})
        return replace(self, factors=center)

    def standardized(self) -> xr.DataArray:
        """The clr that beta gives. It describes z, in place of each variable that moves."""
        beta = self.result["beta"].copy(deep=False)
        # Its terms are effects, and their sum is a density under the reference of the coordinates.
        beta.attrs.pop(coordinates.REFERENCE, None)
        return linear_combination(beta, self.factors, "term")

    def supported(self, warns: bool = True) -> xr.DataArray:
        """The same, with NaN for the levels that a sample has no rows of."""
        prediction = self.standardized()
        model = self.model
        stack = parse_stack(prediction)
        shape = *self.like.shape, len(self.at.places.T)
        places = xr.Variable((*self.like.dims, "xbayes place"), self.at.places.reshape(shape))
        support = stored_support(self.result, model)
        held = stack.samples.join(support, stack.variable.sizes, "The support")[1].variable

        def kernel(places: FloatArray, held: Array) -> list[Array]:
            rests = np.empty(len(places), bool)
            keys = [row.tobytes() for row in np.packbits(held, 1)]
            for rows in pd.Series(keys, dtype=object).groupby(keys).indices.values():
                rests[rows] = model.rests_on_rows(places[rows], held[rows[0]], warns)
            return [rests]

        dims = tuple(dim for dim in stack.samples.dims if dim in places.dims + held.dims)
        step = max(_JUDGED // held.sizes[CELL], 1)
        (rests,) = apply(kernel, [places, held], dims, [Output({}, bool)], stack.labels, step=step)
        return prediction.copy(
            data=prediction.variable.where(rests).transpose(*prediction.dims).data
        )

    @cached_property
    def moves(self) -> Moves | None:
        """The model's first stage."""
        return Moves.of(self.result, parse_stack(self.result["beta"]).space, self.model.description)

    def in_own_units(self, standardized: xr.DataArray, warns: bool = True) -> xr.DataArray:
        """Move those densities, or their marginals, to where the first stage puts them."""
        if not (moves := self.moves):
            return standardized
        stack = parse_stack(standardized)
        names = stack.space.names
        own = {name: moves.own[name] for name in names if name in moves.own}
        parts = [
            moves.space.parts[moves.space.find(name)] if name in own else part
            for name, part in zip(names, stack.space.parts, strict=True)
        ]
        space = Space(tuple(parts))
        if stack.space.follows_data:
            space = space.with_reference([axis.with_reference("data") for axis in space.axes])
        axes = space.axes
        positions = list(map(moves.space.find, names))

        def at_factors(coefficients: xr.DataArray) -> xr.Variable:
            ordered = coefficients.sel(term=list(self.model.terms)).variable
            plain = xr.DataArray(ordered), xr.DataArray(self.factors.variable)
            found: xr.Variable = xr.dot(*plain, dim="term").variable
            return found.isel({VARIABLE: positions})

        def kernel(
            z: Densities, location: FloatArray, log_spread: FloatArray, fitted_range: FloatArray
        ) -> list[Array]:
            spread = moving.spread_of(log_spread, fitted_range)
            logs = moving.moved(z, own, location, spread).logs
            is_lost = moving.is_lost(z, own, location, spread)
            return [as_clr(logs, axes), ~(is_lost & warns)]

        fitted_range = moves.fitted_range.variable.isel({VARIABLE: positions})
        inputs = at_factors(moves.location), at_factors(moves.log_spread)
        step = max(16 * BLOCK // math.prod(space.out.shape), 1)
        step = min(step, max(16 * BLOCK // max(space.out.shape) // max(stack.space.out.shape), 1))
        values, _ = stack.ask(
            kernel,
            [space.out, _TOO_NARROW],
            *inputs,
            fitted_range.transpose(..., VARIABLE, END),
            step=step,
        )
        return stack.densities(values, "clr", space)


def predict(result: xr.Dataset, given: Any, named: Mapping[str, Any]) -> xr.DataArray:
    """The clr that a regression gives at new values of its covariates."""
    model = stored_model(result)
    formula = model.formula
    values = _covariates(given, formula.covariates) | dict(named)
    for name in values:
        if name not in formula.covariates:
            raise unknown_name_error(name, formula.covariates, "covariate")
    if missing := [name for name in formula.covariates if name not in values]:
        raise ValueError(
            f"The formula {formula.text!r} needs {listing(missing)} too. Give a value for each."
        )
    predicted = Predicted.of(result, model, values)
    prediction = predicted.in_own_units(predicted.supported())
    if predicted.at.is_outside.any():
        center = predicted.at_center()
        typical = center.in_own_units(center.standardized(), warns=False)
        like = predicted.like
        is_outside = xr.Variable(like.dims, predicted.at.is_outside.reshape(like.shape))
        prediction = _checked(prediction, typical, is_outside)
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
    cells = densities.coarse_grid(axes)
    found = []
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
