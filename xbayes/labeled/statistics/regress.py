"""Density-on-scalar regression, and predictions from its result."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xbayes.aliases import SampleDims, Seed, Weights
from xbayes.core import limits
from xbayes.core.arrays.tensor import flat
from xbayes.core.errors import SampleError, listing, unknown_name_error, whole_number
from xbayes.core.seeds import entropy
from xbayes.core.space import geometry
from xbayes.core.space.axis import shape_of
from xbayes.core.space.values import ValueReader
from xbayes.core.statistics import copula
from xbayes.core.statistics.effects import EffectTest
from xbayes.core.statistics.masses import cells_of, masses_of_values
from xbayes.core.statistics.misfit import contradicts
from xbayes.core.statistics.regression import SHUFFLE_UP_TO, Design
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import NUMBER, Output
from xbayes.labeled.engine.graphs import Dims
from xbayes.labeled.operations.algebra import sample_weights
from xbayes.labeled.operations.decompose import norm_units
from xbayes.labeled.operations.transform import clr_of, linear_combination
from xbayes.labeled.stack import formula as formulas
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.space import Space
from xbayes.labeled.stack.stack import Stack, with_description
from xbayes.labeled.statistics.passes import CONSISTENT, Passes, by_column, subsample

_FORMULA, _FITTED = "xbayes_formula", "fitted_"
_SOLVED = Output(
    {},
    bool,
    warning="has too few samples that are not NaN to tell the terms apart, so its fit is NaN.",
)


@dataclass(frozen=True, eq=False)
class FormulaDesign:
    """A formula on the samples of a stack: what every method of regression starts from.

    Attributes
    ----------
    sizes
        The dims whose samples are the rows, in C order.
    weights
        One for each row, and 0 where a covariate is missing.
    """

    text: str
    sizes: dict[Hashable, int]
    model: formulas.Model
    weights: FloatArray

    @property
    def over(self) -> Dims:
        """The dims to regress over."""
        return tuple(self.sizes)

    @property
    def matrix(self) -> FloatArray:
        """(rows, terms), with NaN where a covariate is missing."""
        return np.where(self.model.complete[:, None], self.model.matrix, np.nan)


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
    fitted: xr.Variable
    residual: xr.Variable


def build_design(stack: Stack, text: str, dim: SampleDims, weights: Weights) -> FormulaDesign:
    """Read a formula against the sample coordinates. Lazy covariates and weights are computed."""
    coords = stack.samples.coords
    formula, names = formulas.parse(text, list(coords))
    sizes = {d: stack.variable.sizes[d] for d in _sample_dims(stack, dim, names)}
    stack.samples.reserve("term", "observation")
    covariates = {name: formulas.stored(coords[name], sizes) for name in names}
    model = formulas.Model(formula, covariates, math.prod(sizes.values()))
    along = replace(stack, samples=replace(stack.samples, dims=tuple(sizes)))
    values = sample_weights(along, weights).set_dims(sizes).values.ravel()
    return FormulaDesign(text, sizes, model, values * model.complete)


def label_regression(
    stack: Stack, design: FormulaDesign, fit: RegressionFit, space: Space | None = None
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
            fit.r_squared, "share of the variance that the model explains"
        ),
        "fitted": stack.tag(fit.fitted, "clr", "clr of the fitted density", space),
        "residual": stack.tag(fit.residual, "clr", "clr of the residual", space),
    }
    result = stack.dataset(variables, space)
    result["beta"].attrs[_FORMULA] = design.text
    return result.assign_attrs({_FORMULA: design.text})


def flip_tests(
    stack: Stack,
    design: FormulaDesign,
    features: xr.Variable,
    groups: Sequence[slice],
    *,
    flips: int,
    seed: int,
) -> list[xr.Variable]:
    """For each group of features, the p-value of each effect along a last dim. It streams.

    `features` has the stack's sample dims and one more. Samples with NaN are left out.
    """
    test = EffectTest(design.model.matrix, design.model.effects, design.weights, flips, seed)
    shape = test.sums_shape(features.shape[-1])
    remedy = "Use fewer, or smooth the grids first."
    limits.check_memory(32.0 * math.prod(shape), f"{flips:,} permutations", remedy)
    sums = dict(zip(("xbayes flip", "xbayes column", "xbayes sum"), shape, strict=True))
    outputs = [Output({"xbayes effect": len(test.names)})] * len(groups)

    def add(block: FloatArray, places: Array) -> Sequence[Any]:
        return test.sums(block, places % len(test.weights))

    def conclude(total: FloatArray, count: FloatArray) -> list[FloatArray]:
        return list(test.p_values(total, float(count), groups))

    def analysis(passes: Passes, values: xr.Variable) -> list[xr.Variable]:
        totals = [Output(sums, summed=True), Output({}, summed=True)]
        return passes.once(conclude, passes.samples(add, [values], totals), outputs)

    return by_column(stack, design.over, analysis, [features], outputs)


def _effect_p_values(
    stack: Stack, design: FormulaDesign, flips: int, seed: int
) -> tuple[xr.Variable, xr.Variable]:
    """The p-values of each effect on the clr, and on the dependence.

    Shifting a density changes its interaction, unless it is Gaussian, and perturbing a marginal
    changes its copula. So an effect on the dependence must show in both: the larger p-value.
    """
    reader, axes = stack.reader, stack.space.axes
    others = {d: stack.variable.sizes[d] for d in stack.samples.dims if d not in design.over}
    sizes = others | {"xbayes effect": len(set(design.model.effects))}
    untested = xr.Variable(tuple(sizes), np.full(tuple(sizes.values()), np.nan))
    if not flips:
        return untested, untested.copy()
    margins = sum(shape_of(axes))
    whole = margins + math.prod(shape_of(axes))

    def univariate(block: Array) -> list[FloatArray]:
        return [geometry.whiten(reader.clr(block), axes)]

    def bivariate(block: Array) -> list[FloatArray]:
        marginals, _, interaction = geometry.split(reader.clr(block), axes)
        parts = [
            geometry.whiten(marginal, (axis,)) * math.sqrt(other.total)
            for marginal, axis, other in zip(marginals, axes, axes[::-1], strict=True)
        ]
        moments = copula.copula_moments(masses_of_values(block, reader), tuple(map(cells_of, axes)))
        # A sample without a direction has no copula, but counts in the other tests.
        return [np.hstack([*parts, geometry.whiten(interaction, axes), np.nan_to_num(moments)])]

    def test(
        kernel: Callable[[Array], list[FloatArray]], size: int, *groups: slice
    ) -> list[xr.Variable]:
        features = stack.apply(kernel, [Output({"xbayes feature": size})])[0]
        return flip_tests(stack, design, features, groups, flips=flips, seed=seed)

    if len(axes) == 1:
        return test(univariate, margins, slice(None))[0], untested
    groups = slice(whole), slice(margins, whole), slice(whole, None)
    term, interaction, ranks = test(bivariate, whole + copula.MOMENTS, *groups)
    return term, interaction.copy(data=np.maximum(interaction.data, ranks.data))


class _Regression:
    """The passes of a regression. It holds the design only, since it travels in graphs."""

    def __init__(self, design: Design, reader: ValueReader, surface: Output, alone: bool) -> None:
        self.design, self.reader, self.surface, self.alone = design, reader, surface, alone
        self.axes = reader.axes
        self.terms = Output({"term": len(design.terms)})
        self.beta = Output(self.terms.sizes | surface.sizes)

    def __call__(self, passes: Passes, clr: xr.Variable, *some: xr.Variable) -> list[xr.Variable]:
        terms, size = len(self.design.terms), math.prod(self.surface.shape)
        sums = Output({"xbayes moment": terms + 1, "xbayes value": size}, summed=True)
        moments, valid = passes.samples(self._moments, [clr], [sums, Output({}, bool)])
        valid = passes.whole(valid)
        outputs = [self.beta, self.surface, _SOLVED, CONSISTENT]
        beta, mean, *flags = passes.once(self._solve, [moments, valid, *some], outputs)
        surfaces = passes.samples(self._fit, [clr, beta], [self.surface] * 2, second_pass=True)
        null = {
            "xbayes draw": self.design.permutations,
            "term": terms,
            "xbayes value": size + terms,
        }
        outputs = [Output({"xbayes sum": 3}, summed=True), Output(null, summed=True)]
        spread = passes.samples(self._spread, [clr, beta, mean, valid], outputs, second_pass=True)
        tests = passes.once(self._test, [beta, *spread, valid], [self.terms, self.terms, NUMBER])
        return [beta, *tests, *surfaces, *flags]

    def _rows(self, places: Array) -> Array:
        return places % len(self.design.weights)

    def _moments(self, block: FloatArray, places: Array) -> list[Array]:
        rows, values = self._rows(places), flat(block)
        valid = ~np.isnan(values[:, 0]) & (self.design.weights[rows] > 0)
        return [self.design.moments(values, rows), valid]

    def _solve(self, moments: FloatArray, valid: Array, some: Array, rows: Array) -> list[Any]:
        design, valid, rows = self.design, valid.ravel(), rows.ravel()
        if problem := design.deficiency(valid):
            if self.alone:
                raise SampleError(0, problem)
            return [np.nan, np.nan, not valid.any(), True]
        beta, mean = design.solve(moments, valid)
        some = some.reshape(-1, *self.surface.shape)
        fitted = (design.matrix[rows] @ beta).reshape(some.shape)
        consistent = not contradicts(some, fitted, design.weights[rows], self.reader)
        return [beta.reshape(self.beta.shape), mean.reshape(self.surface.shape), True, consistent]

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


def _sample_dims(stack: Stack, dim: SampleDims, names: list[str]) -> Dims:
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


def regress(
    array: xr.DataArray,
    text: str,
    *,
    dim: SampleDims,
    weights: Weights,
    permutations: int,
    seed: Seed,
) -> xr.Dataset:
    """Least squares on the clr, with a test for each column and for each whole term."""
    draws, root = whole_number(permutations, "permutations", 0), entropy(seed)
    stack = parse_stack(array).with_history("regress", formula=text, permutations=draws, seed=root)
    design, surface = build_design(stack, text, dim, weights), stack.space.out
    squares = Design(design.matrix, design.weights, design.model.terms, draws, root)
    if problem := squares.deficiency(design.weights > 0):
        raise ValueError(f"{stack.title} {problem}")
    count, columns = squares.matrix.shape
    nbytes = 16.0 * draws * (columns * math.prod(surface.shape) + min(count, SHUFFLE_UP_TO))
    limits.check_memory(nbytes, f"{draws:,} permutations", "Use fewer, or smooth the grids first.")

    job = _Regression(squares, stack.reader, surface, design.over == stack.samples.dims)
    rows = xr.Variable(design.over, np.arange(count).reshape(tuple(design.sizes.values())))
    inputs = [clr_of(stack), *subsample(stack, design.over, rows)]
    each = Output(design.sizes | surface.sizes)
    outputs = [job.beta, job.terms, job.terms, NUMBER, each, each, _SOLVED, CONSISTENT]
    results = by_column(stack, design.over, job, inputs, outputs)
    beta, statistic, p_value, r_squared, fitted, residual, *_ = results
    term_p_value, interaction_p_value = _effect_p_values(stack, design, draws, root)
    fit = RegressionFit(
        beta=beta,
        statistic=statistic,
        p_value=p_value,
        term_p_value=term_p_value,
        interaction_p_value=interaction_p_value,
        r_squared=r_squared,
        fitted=fitted,
        residual=residual,
    )
    return label_regression(stack, design, fit)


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
