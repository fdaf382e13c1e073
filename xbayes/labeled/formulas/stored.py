"""The design of a regression in the Dataset that holds its result, and the way back."""

import zlib
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xbayes.core.errors import listing
from xbayes.labeled.formulas import migrations
from xbayes.labeled.formulas import parsing as formulas
from xbayes.labeled.formulas.covariates import CHECKSUM, QUARTILE, quartiles
from xbayes.labeled.formulas.description import Description
from xbayes.labeled.formulas.model import Model
from xbayes.labeled.stack.coordinates import DESIGN

FORMULA = "xbayes_formula"
FITTED = "fitted_"
"""The attr with the formula, and the start of the name of each covariate's quartiles."""

SUPPORT = "support"
CELL = "support_cell"
"""The variable that says in which cells of the design's support a sample has rows, and its dim."""


def is_model(result: object) -> bool:
    """Whether it is the result of a regression."""
    return (
        isinstance(result, xr.Dataset)
        and "beta" in result
        and FORMULA in result.attrs | result["beta"].attrs
    )


def design_coords(model: Model, moved: dict[str, dict[str, Any]]) -> dict[Hashable, xr.Variable]:
    """The coordinates from which `stored_model` makes the design again."""
    text = model.description._replace(moved=moved).to_json()
    attrs = {
        "long_name": "knots, levels and support of the formula, as JSON",
        CHECKSUM: f"{zlib.crc32(text.encode()):08x}",
    }
    coords: dict[Hashable, xr.Variable] = {
        f"{FITTED}{name}": quartiles(name, values, model.complete)
        for name, values in model.covariates.items()
    }
    return coords | {DESIGN: xr.Variable(f"{DESIGN}_text", np.array([text], object), attrs)}


def stored_model(result: xr.Dataset) -> Model:
    """The design that it was fitted with."""
    if not is_model(result):
        raise ValueError(
            "This needs the Dataset that .bayes.regress() or regress_observations returned, with "
            "its attrs."
        )
    text = (result.attrs | result["beta"].attrs)[FORMULA]
    # Plain `to_netcdf` makes a data variable of a coordinate with a space in its name.
    known = {
        str(name).removeprefix(FITTED): each
        for name, each in result.variables.items()
        if str(name).startswith(FITTED)
    }
    terms = sorted(result["term"].values.tolist()) if "term" in result.dims else []
    if DESIGN in result.variables or QUARTILE in result.dims:
        formula = formulas.parse(text, known)
        covariates = {name: known[name] for name in formula.covariates}
        model = Model(formula, covariates, len(terms), description=stored_description(result))
    else:
        model = migrations.model_of_rows(text, known, terms)
    if sorted(model.terms) != terms:
        raise ValueError(
            f"predict needs all the terms: {listing(model.terms)}. Use the whole result."
        )
    return model


def stored_description(result: xr.Dataset) -> Description:
    """What a result of format 4 holds of its design."""
    if DESIGN not in result.variables or result[DESIGN].size != 1:
        raise ValueError(
            f"The model has lost its {DESIGN!r}, or has those of several fits. Use the whole "
            "result, as regress returned it, and predict from each fit before you join them."
        )
    return Description.from_json(result[DESIGN].values.item())


def stored_support(result: xr.Dataset, model: Model) -> xr.DataArray:
    """For each sample, the cells that hold its rows. By least squares, all samples hold all."""
    size = model.description.support.size
    if SUPPORT not in result:
        return xr.DataArray(np.ones(size, bool), dims=CELL)
    if result.sizes.get(CELL) != size:
        raise ValueError(f"predict needs all of {CELL!r}. Use the whole result.")
    return result[SUPPORT] > 0
