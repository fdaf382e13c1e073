"""The values that a model's covariates take, for a reader who wants to vary them one by one."""

import ast
from typing import Any, NamedTuple, Self

import pandas as pd

from xbayes.core.typing import FloatArray
from xbayes.labeled.formulas.covariates import QUARTILE, TYPICAL, UNITS, quartiles, read_fitted
from xbayes.labeled.formulas.factors import covariates_in
from xbayes.labeled.formulas.model import Model


class CovariateRange(NamedTuple):
    """One covariate. Its `numbers` are those that `Model.at_numbers` takes.

    Attributes
    ----------
    numbers, values
        Its least value, its three quartiles and its greatest: as numbers, and as the user had them.
    levels
        For a category, the number of each level.
    effects
        The terms of the formula that hold it.
    columns
        Those of the largest smooth that holds it.
    """

    name: str
    numbers: FloatArray
    values: list[Any]
    levels: dict[Any, float]
    units: str | None
    effects: list[str]
    columns: int

    @classmethod
    def of(cls, model: Model, name: str) -> Self:
        """From a model that was fitted or stored."""
        fitted = model.covariates[name]
        if QUARTILE not in fitted.dims:
            fitted = quartiles(name, fitted, model.complete)
        column = read_fitted(name, fitted)
        numbers = pd.Series(getattr(column, "codes", column)).to_numpy(float)
        formula = model.formula
        factors = {
            text for text, tree in formula.factors.items() if name in covariates_in(tree, [name])
        }
        effects = [
            effect
            for effect, term in zip(formula.effects, formula.terms, strict=True)
            if any(factor.expr in factors for factor in term.factors)
        ]
        return cls(
            name=name,
            numbers=numbers,
            values=pd.Series(fitted.values).tolist(),
            levels=_levels(model, name, column),
            units=fitted.attrs.get(UNITS),
            effects=[effect for effect in dict.fromkeys(effects) if effect in model.effects],
            columns=max(
                (s.size for text, s in model.smooths.items() if text in factors), default=0
            ),
        )

    @property
    def typical(self) -> float:
        """The median, or the most frequent level."""
        return float(self.numbers[TYPICAL])

    def shown(self, numbers: FloatArray) -> Any:
        """Numbers as the user would give them. Dates of other calendars stay days."""
        if isinstance(self.values[0], pd.Timestamp):
            return self.values[0] + pd.to_timedelta(numbers - self.numbers[0], "D")
        return numbers


def _levels(model: Model, name: str, column: Any) -> dict[Any, float]:
    if isinstance(column, pd.Categorical):
        return {level: float(code) for code, level in enumerate(column.categories.tolist())}
    if column.dtype.kind == "b":
        return {False: 0.0, True: 1.0}
    for tree in model.formula.factors.values():
        match tree:
            case ast.Call(ast.Name("C"), [ast.Name(own) | ast.Call(_, [ast.Constant(own)]), *_]):
                if own == name:
                    levels = model.description.states[ast.unparse(tree)]["levels"]
                    return {level: float(level) for level in levels}
    return {}
