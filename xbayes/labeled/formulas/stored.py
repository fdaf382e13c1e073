"""The design of a regression, rebuilt from the Dataset that holds its result."""

from contextlib import suppress

import xarray as xr

from xbayes.core.errors import listing
from xbayes.labeled.formulas import parsing as formulas
from xbayes.labeled.formulas.model import Model

FORMULA, FITTED = "xbayes_formula", "fitted_"
"""The attr with the formula, and the start of the name of each covariate's fitted values."""


def is_model(result: object) -> bool:
    """Whether it is the result of a regression."""
    return (
        isinstance(result, xr.Dataset)
        and "beta" in result
        and FORMULA in result.attrs | result["beta"].attrs
    )


def stored_model(result: xr.Dataset) -> Model:
    """The design that it was fitted with."""
    if not is_model(result):
        raise ValueError(
            "predict needs the Dataset that .bayes.regress() returned, with its attrs."
        )
    # Plain `to_netcdf` makes a data variable of a coordinate with a space in its name.
    stored = {str(k): each for k, each in result.variables.items() if str(k).startswith(FITTED)}
    known = {name.removeprefix(FITTED): each for name, each in stored.items()}
    terms = sorted(result["term"].values.tolist()) if "term" in result.dims else []

    def build(text: str) -> Model:
        formula = formulas.parse(text, known)
        fitted = {name: known[name] for name in formula.covariates}
        return Model(formula, fitted, result.sizes.get("observation", 1))

    model = build(text := (result.attrs | result["beta"].attrs)[FORMULA])
    if sorted(model.terms) != terms and "`" in text:
        with suppress(ValueError, SyntaxError):
            model = build(formulas.as_formulaic_reads(text))
    if sorted(model.terms) != terms:
        raise ValueError(
            f"predict needs all the terms: {listing(model.terms)}. Use the whole result."
        )
    return model
