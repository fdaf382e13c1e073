"""What each covariate does to the density, with the others typical: a table, and centile curves."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xbayes.core.typing import FloatArray
from xbayes.labeled.formulas.model import Model
from xbayes.labeled.formulas.moves import used_name
from xbayes.labeled.formulas.ranges import CovariateRange
from xbayes.labeled.formulas.stored import stored_model
from xbayes.labeled.operations.transform import in_own_form
from xbayes.labeled.questions import hidden, summaries
from xbayes.labeled.regression.prediction import POINT, Predicted
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.space import Dimension
from xbayes.labeled.statistics.dependence import dependence

_INTERVAL = {"low": 0.05, "high": 0.95}

_POINTS = 25
_POINTS_FOR_COLUMN = 2
"""Those of a curve, and of one whose smooth has many columns."""

_DRAWS_IN_BAND = 60
"""More make its edges steadier, and cost time."""


class _Step(NamedTuple):
    """A row of the table: a covariate's change between two values, which are given as numbers and
    as the user knows them."""

    label: str
    covariate: CovariateRange
    numbers: tuple[float, float]
    values: tuple[Any, Any]


class Curves(NamedTuple):
    """A variable's centiles along one covariate, over (quantile, `POINT`) and the model's dims.

    A periodic variable has its mean direction for a median, and no other centiles.
    """

    covariate: CovariateRange
    numbers: FloatArray
    variable: Dimension
    centiles: xr.DataArray


def _covariates(result: xr.Dataset) -> tuple[Model, list[CovariateRange]]:
    model = stored_model(result)
    if not model.covariates:
        raise ValueError(
            f"The formula {model.formula.text!r} has no covariates, and so no effects. Use "
            ".bayes.predict() for its one density."
        )
    return model, [CovariateRange.of(model, name) for name in model.covariates]


def _varied(
    result: xr.Dataset,
    model: Model,
    covariates: Sequence[CovariateRange],
    settings: Sequence[tuple[str, float]],
) -> Predicted:
    """The model with one covariate set at each point, and the others typical."""
    numbers = np.tile([each.typical for each in covariates], (len(settings), 1))
    names = [each.name for each in covariates]
    for row, (name, number) in zip(numbers, settings, strict=True):
        row[names.index(name)] = number
    return Predicted.at_numbers(result, model, numbers)


def _marginals(predicted: Predicted, standardized: xr.DataArray) -> list[xr.DataArray]:
    """Each variable's own density. Those of z are far cheaper than those of a whole prediction."""
    stack = parse_stack(standardized)
    count = len(stack.space.parts)
    each = (
        [in_own_form(stack, [i], "arithmetic") for i in range(count)]
        if count > 1
        else [standardized]
    )
    return [predicted.in_own_units(marginal, warns=False) for marginal in each]


def summary(result: xr.Dataset) -> pd.DataFrame:
    """A row for each covariate or level, and for each of the model's samples."""
    model, covariates = _covariates(result)
    steps = [step for each in covariates for step in _steps(each)]
    settings = [(step.covariate.name, number) for step in steps for number in step.numbers]
    changes = _changes(_varied(result, model, covariates, settings))

    columns: dict[str, xr.DataArray] = {}
    for i, name in enumerate(["from", "to"]):
        columns[name] = xr.DataArray(np.fromiter((s.values[i] for s in steps), object), dims=POINT)
    for name, change in changes.items():
        if "draw" not in change.dims:
            columns[name] = change
            continue
        columns[name] = change.median("draw", skipna=False)
        for end, level in _INTERVAL.items():
            columns[f"{name}_{end}"] = change.quantile(level, "draw", skipna=False)
    columns |= _p_values(result, model, steps)

    table = xr.Dataset({name: each.variable for name, each in columns.items()})
    samples = [dim for dim in table.dims if dim != POINT]
    table = table.assign_coords({dim: result[dim].values for dim in samples})
    table = table.assign_coords({POINT: [step.label for step in steps]})
    frame = table.to_dataframe([*samples, POINT])
    return frame.rename_axis(index={POINT: "covariate"})


def _steps(covariate: CovariateRange) -> list[_Step]:
    """From the first level to each other. Or between the quartiles, unless they are equal."""
    name = covariate.name
    if covariate.levels:
        (first, start), *others = covariate.levels.items()
        return [_Step(f"{name}[{to}]", covariate, (start, end), (first, to)) for to, end in others]
    numbers = covariate.numbers
    low, high = (1, 3) if numbers[1] < numbers[3] else (0, 4)
    values = covariate.values[low], covariate.values[high]
    return [_Step(name, covariate, (numbers[low], numbers[high]), values)]


def _changes(predicted: Predicted) -> dict[str, xr.DataArray]:
    """From each even point to the next: in the moments, and in the rank correlations."""

    def change(values: xr.DataArray) -> xr.DataArray:
        plain = xr.DataArray(values.variable.compute())
        return plain.isel({POINT: slice(1, None, 2)}) - plain.isel({POINT: slice(0, None, 2)})

    standardized = predicted.supported(warns=False).compute()
    space = parse_stack(standardized).space
    changes: dict[str, xr.DataArray] = {}
    for axis, marginal in zip(space.axes, _marginals(predicted, standardized), strict=True):
        moments = summaries.moments(hidden.unnoted(marginal))
        hidden.warn_of_summary(marginal, moments[f"std_{axis.name}"])
        changes |= {str(name): change(each) for name, each in moments.items()}
        if axis.periodic:
            turn = changes[f"mean_{axis.name}"]
            changes[f"mean_{axis.name}"] = (turn + axis.length / 2) % axis.length - axis.length / 2
    if pairs := list(combinations(range(len(space.parts)), 2)):
        # Moving a variable changes no rank.
        spearman = change(dependence(standardized)["spearman"])
        for number, pair in enumerate(pairs):
            own = spearman.isel(pair=number) if len(pairs) > 1 else spearman
            changes[f"spearman{space.suffix(pair)}"] = own
    return changes


def _p_values(result: xr.Dataset, model: Model, steps: Sequence[_Step]) -> dict[str, xr.DataArray]:
    """Those of a covariate in several terms are the least, times the number of the terms."""

    def of_covariate(name: str, covariate: CovariateRange) -> xr.Variable:
        dim = used_name("effect", result)
        own = result[name].sel({dim: covariate.effects}).compute()
        return (own.min(dim) * own.count(dim)).clip(max=1).variable

    def of_step(step: _Step) -> xr.Variable:
        first, level = (f"{step.covariate.effects[0]}[T.{each}]" for each in step.values)
        if len(step.covariate.effects) == 1 and level in model.terms and first not in model.terms:
            return result["p_value"].sel(term=level).compute().variable
        return of_covariate("term_p_value", step.covariate)

    found = {"p_value": list(map(of_step, steps))}
    names = ["term_p_value"]
    if len(parse_stack(result["beta"]).space.parts) > 1:
        names.append("interaction_p_value")
    found |= {name: [of_covariate(name, step.covariate) for step in steps] for name in names}
    return {name: xr.DataArray(xr.Variable.concat(each, POINT)) for name, each in found.items()}


def centile_curves(result: xr.Dataset, levels: Sequence[float]) -> list[Curves]:
    """For each covariate, those of each variable."""
    model, covariates = _covariates(result)
    result = result.isel(draw=slice(_DRAWS_IN_BAND), missing_dims="ignore").compute()
    found = []
    for covariate in covariates:
        count = max(_POINTS, _POINTS_FOR_COLUMN * covariate.columns)
        numbers = np.linspace(covariate.numbers[0], covariate.numbers[-1], count)
        if covariate.levels:
            numbers = np.array(list(covariate.levels.values()))
        predicted = _varied(result, model, covariates, [(covariate.name, x) for x in numbers])
        for marginal in _marginals(predicted, predicted.supported(warns=False)):
            (part,) = parse_stack(marginal).space.parts
            if part.axis.periodic:
                mean = summaries.moments(marginal)[f"mean_{part.axis.name}"]
                centiles = mean.expand_dims(quantile=[0.5])
            else:
                centiles = summaries.quantile(hidden.unnoted(marginal), levels, None)
            found.append(Curves(covariate, numbers, part, centiles))
    return found
