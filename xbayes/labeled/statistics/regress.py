"""Density-on-scalar regression, and predictions from its result."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xbayes.core import limits
from xbayes.core.arrays.tensor import flat
from xbayes.core.errors import SampleError, listing, unknown_name_error, whole_number
from xbayes.core.seeds import entropy
from xbayes.core.space import geometry
from xbayes.core.space.axis import Axes
from xbayes.core.statistics.regression import Design
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import NUMBER, Output
from xbayes.labeled.engine.graphs import Dims
from xbayes.labeled.operations.decompose import norm_units
from xbayes.labeled.operations.transform import linear_combination
from xbayes.labeled.stack import formula as formulas
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.stack import Stack, with_description
from xbayes.labeled.statistics.passes import Passes, by_column

_FORMULA, _FITTED = "xbayes_formula", "fitted_"
_SOLVED = Output(
    {},
    bool,
    warning="has too few samples that are not NaN to tell the terms apart, so its fit is NaN.",
)


class _Regression:
    """The passes of a regression. It holds the design only, since it travels in graphs."""

    def __init__(self, design: Design, axes: Axes, surface: Output, alone: bool) -> None:
        self.design, self.axes, self.surface, self.alone = design, axes, surface, alone
        self.terms = Output({"term": len(design.terms)})
        self.beta = Output(self.terms.sizes | surface.sizes)

    def __call__(self, clr: xr.Variable, passes: Passes) -> list[xr.Variable]:
        terms, size = len(self.design.terms), math.prod(self.surface.shape)
        sums = Output({"xbayes moment": terms + 1, "xbayes value": size}, summed=True)
        moments, valid = passes.samples(self._moments, [clr], [sums, Output({}, bool)])
        valid = passes.whole(valid)
        outputs = [self.beta, self.surface, _SOLVED]
        beta, mean, solved = passes.once(self._solve, [moments, valid], outputs)
        fitted, residual = passes.samples(self._fit, [clr, beta], [self.surface] * 2)
        null = {
            "xbayes draw": self.design.permutations,
            "term": terms,
            "xbayes value": size + terms,
        }
        outputs = [Output({"xbayes sum": 3}, summed=True), Output(null, summed=True)]
        spread = passes.samples(self._spread, [clr, beta, mean, valid], outputs)
        tests = passes.once(self._test, [beta, *spread, valid], [self.terms, self.terms, NUMBER])
        return [beta, *tests, fitted, residual, solved]

    def _rows(self, places: Array) -> Array:
        return places % len(self.design.weights)

    def _moments(self, block: FloatArray, places: Array) -> list[Array]:
        rows, values = self._rows(places), flat(block)
        valid = ~np.isnan(values[:, 0]) & (self.design.weights[rows] > 0)
        return [self.design.moments(values, rows), valid]

    def _solve(self, moments: FloatArray, valid: Array) -> list[Any]:
        valid = valid.ravel()
        if problem := self.design.deficiency(valid):
            if self.alone:
                raise SampleError(0, problem)
            return [np.nan, np.nan, not valid.any()]
        beta, mean = self.design.solve(moments, valid)
        return [beta.reshape(self.beta.shape), mean.reshape(self.surface.shape), True]

    def _fit(self, block: FloatArray, beta: FloatArray, places: Array) -> list[FloatArray]:
        fitted = (self.design.matrix[self._rows(places)] @ flat(beta[0])).reshape(block.shape)
        fitted[np.isnan(block)] = np.nan
        return [fitted, block - fitted]

    def _spread(
        self, block: FloatArray, beta: FloatArray, mean: FloatArray, valid: Array, places: Array
    ) -> list[Any]:
        if np.isnan(mean[0]).any():
            return [np.nan, np.nan]
        design, rows, valid = self.design, self._rows(places), valid[0].ravel()
        white, slopes, center = (geometry.whiten(a, self.axes) for a in (block, beta[0], mean[0]))
        kept = valid[rows]
        some, weights = white[kept], design.weights[rows[kept]]
        deviations = some - design.matrix[rows[kept]] @ slopes, some - center, some
        squares = [weights @ np.einsum("ij,ij->i", each, each) for each in deviations]
        return [np.array(squares), design.permuted(white, rows, valid, slopes)]

    def _test(
        self, beta: FloatArray, squares: FloatArray, null: FloatArray, valid: Array
    ) -> list[Any]:
        statistic = geometry.inner(beta, beta, self.axes)
        p_value = self.design.p_values(null, statistic, valid.ravel(), squares[2])
        varies = squares[1] > 1e-24 * max(squares[2], self.design.weights.sum())
        return [statistic, p_value, 1 - squares[0] / squares[1] if varies else np.nan]


def _sample_dims(stack: Stack, dim: Any, names: list[str]) -> Dims:
    """The dims to regress over: those given, else those of the covariates."""
    used = {d for name in names for d in stack.samples.coords[name].dims}
    over = stack.samples.pick(dim if dim is not None or not used else tuple(used))
    if not over:
        raise ValueError(f"{stack.title} is a single density. Regression needs a sample dim.")
    if extra := used - set(over):
        raise ValueError(
            f"The formula's covariates vary along {listing(extra)}, which is not in dim=. Add it, "
            "or leave dim out."
        )
    return tuple(d for d in stack.samples.dims if d in over)


def _weights(stack: Stack, weights: Any, sizes: Mapping[Any, int]) -> FloatArray:
    if weights is None:
        return np.ones(math.prod(sizes.values()))
    if isinstance(weights, str):
        if weights not in stack.samples.coords:
            raise unknown_name_error(weights, stack.samples.coords, "sample coordinate")
        weights = stack.samples.coords[weights]
    along = replace(stack, samples=replace(stack.samples, dims=tuple(sizes)))
    values: FloatArray = along.per_sample(weights, "weights").set_dims(sizes).values.ravel()
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError("Some weights are negative, infinite or NaN. Use 0 to leave a sample out.")
    return values


def regress(
    array: xr.DataArray, text: str, dim: Any, weights: Any, permutations: int, seed: Any
) -> xr.Dataset:
    """Least squares on the clr, with a permutation test for each term."""
    draws, root = whole_number(permutations, "permutations", 0), entropy(seed)
    stack = parse_stack(array).with_history("regress", formula=text, permutations=draws, seed=root)
    coords = stack.samples.coords
    formula, names = formulas.parse(text, list(coords))
    over = _sample_dims(stack, dim, names)
    sizes = {d: stack.variable.sizes[d] for d in over}
    covariates = {name: formulas.stored(coords[name], sizes) for name in names}
    model = formulas.Model(formula, covariates, math.prod(sizes.values()))
    matrix = np.where(model.complete[:, None], model.matrix, np.nan)
    design = Design(
        matrix, _weights(stack, weights, sizes) * model.complete, model.terms, draws, root
    )
    if problem := design.deficiency(design.weights > 0):
        raise ValueError(f"{stack.title} {problem}")
    surface = stack.space.out
    nbytes = 16.0 * draws * (len(model.terms) * math.prod(surface.shape) + min(len(matrix), 4096))
    limits.check_memory(nbytes, f"{draws:,} permutations", "Use fewer, or smooth the grids first.")

    terms = xr.Variable("term", np.array(model.terms, object), {"long_name": "term of the formula"})
    stack.samples.reserve("observation")
    kept = {f"{_FITTED}{name}": values for name, values in covariates.items()}
    stack = replace(stack, samples=stack.samples.assign({"term": terms, **kept}))
    job = _Regression(design, stack.space.axes, surface, over == stack.samples.dims)
    each = Output(sizes | surface.sizes)
    outputs = [job.beta, job.terms, job.terms, NUMBER, each, each, _SOLVED]
    beta, statistic, p_value, r_squared, fitted, residual, _ = by_column(stack, over, job, outputs)
    variables = {
        "beta": stack.tag(beta, "clr", "clr of the regression coefficient β"),
        "statistic": with_description(statistic, "squared norm of β", norm_units(stack.space, 2)),
        "p_value": with_description(p_value, "p-value of the permutation test"),
        "r_squared": with_description(r_squared, "share of the variance that the model explains"),
        "fitted": stack.tag(fitted, "clr", "clr of the fitted density"),
        "residual": stack.tag(residual, "clr", "clr of the residual"),
    }
    result = stack.dataset(variables)
    result["beta"].attrs[_FORMULA] = text
    return result.assign_attrs({_FORMULA: text})


def predict(result: xr.Dataset, values: Mapping[str, Any]) -> xr.DataArray:
    """The clr that a regression gives at new values of its covariates."""
    text = (
        result["beta"].attrs.get(_FORMULA, result.attrs.get(_FORMULA)) if "beta" in result else None
    )
    if text is None:
        raise ValueError(
            "predict needs the Dataset that .bayes.regress() returned, with its attrs."
        )
    known = [
        str(name).removeprefix(_FITTED) for name in result.coords if str(name).startswith(_FITTED)
    ]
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
