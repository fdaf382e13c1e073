"""Noticing covariates that were typed or coded in a way that a formula would misread."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbayes.core.errors import listing, warn
from xbayes.core.space import codes
from xbayes.core.space.axis import Axis
from xbayes.core.space.hints import warn_of_codes
from xbayes.labeled.formulas.covariates import read_fitted
from xbayes.labeled.formulas.factors import is_smooth
from xbayes.labeled.formulas.parsing import Formula
from xbayes.labeled.stack.labels import warn_of_spellings

_LEAST_NUMBERS = 8
_SHARE_OF_NUMBERS = 0.7
"""Text is meant as numbers if so many of its labels spell one, and this share. Fewer are classes
such as "1", "2" and "3+"."""


def screen(formula: Formula, covariates: Mapping[str, xr.Variable]) -> None:
    """Warn of labels that are spelled in two ways and of codes, and refuse numbers among text."""
    periods = _periods(formula)
    for name, fitted in covariates.items():
        if fitted.dtype.kind in "OUS":
            if isinstance(column := read_fitted(name, fitted), pd.Categorical):
                warn_of_spellings(name, column.categories)
                if formula.takes_as_number(name):
                    _check_not_numbers(name, column.categories)
        elif fitted.dtype.kind in "fiu" and name in periods:
            circle = Axis(name, np.array([0, periods[name]], float), periodic=True)
            warn_of_codes(circle, fitted.values.astype(float))
        elif fitted.dtype.kind in "fiu" and formula.takes_as_number(name):
            found = codes.find_codes(fitted.values.astype(float))
            if len(found):
                warn(
                    f"The covariate {name!r} has the value {codes.named(found)}, far from all its "
                    "others, which rules its effect. If it is a code for a missing value, set it "
                    "to NaN. If not, give those rows a term or a fit of their own."
                )


def _periods(formula: Formula) -> dict[str, float]:
    """Those of the covariates that are the argument of a cyclic smooth."""
    found = {}
    for tree in filter(is_smooth, formula.factors.values()):
        match tree:
            case ast.Call(_, [ast.Name(name) | ast.Call(_, [ast.Constant(str(name))])], keywords):
                for each in keywords:
                    match each:
                        case ast.keyword("period", ast.Constant(int() | float() as period)) if (
                            period
                        ):
                            found[name] = float(period)
    return found


def _check_not_numbers(name: str, labels: "pd.Index[Any]") -> None:
    texts = pd.Series(labels.astype(str), dtype=object)
    is_number = pd.to_numeric(texts, errors="coerce").notna()
    looks_like_one = is_number | texts.str.fullmatch(r"\s*-?[\d.]*\d,\d+\s*")
    least = max(_LEAST_NUMBERS, _SHARE_OF_NUMBERS * len(texts))
    if not is_number.all() and looks_like_one.sum() >= least:
        raise ValueError(
            f"{name!r} holds numbers as text, and also {listing(texts[~is_number][:3])}, so each "
            "value would be a category. Tell the file's reader how it writes numbers, as in "
            f"pandas.read_csv(..., decimal=',', na_values=['?']). For categories, write C({name})."
        )
