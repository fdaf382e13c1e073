"""The penalized likelihood estimator, for single samples or under a prior from their stack."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xbayes.aliases import AutoKnots, Names, PerSample, PerVariable, Seed
from xbayes.core import limits
from xbayes.core.errors import listing, whole_number
from xbayes.core.joint.empirical_bayes import learn_prior, samples_to_learn_from
from xbayes.core.joint.prior import StackPrior
from xbayes.core.likelihood.estimation import Estimates, Estimator, log_likelihood
from xbayes.core.likelihood.penalty import INTERACTIONS
from xbayes.core.seeds import entropy, generator
from xbayes.core.space.axis import Axes, shape_of
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import NUMBER, Output
from xbayes.labeled.fitting import verdicts
from xbayes.labeled.fitting.counts import POOLING, CountReader, Counts, Tick, as_clr, is_present
from xbayes.labeled.fitting.formula_design import FormulaDesign, build_design
from xbayes.labeled.fitting.gathering import MODEL, Subsample
from xbayes.labeled.fitting.smooth import spline_space
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.passes import Passes, by_column
from xbayes.labeled.stack.stack import Stack, with_description

_ONE = xr.Variable((), 1.0)


@dataclass(frozen=True, eq=False)
class _Fits:
    """Fits blocks of samples. With a design, it is also the analysis that pools a column."""

    read: CountReader
    estimator: Estimator
    misfit: verdicts.MisfitCheck
    result: Axes
    outputs: Sequence[Output]
    draws: int
    root: int
    full: bool
    design: FormulaDesign | None
    tick: Tick

    def __call__(
        self, passes: Passes, values: xr.Variable, *others: xr.Variable
    ) -> list[xr.Variable]:
        assert self.design is not None
        sizes, places = others
        some = Subsample(self.read, self.design.weights > 0, samples_to_learn_from(self.estimator))(
            passes, values, sizes, _ONE
        )
        prior = passes.once(self._learn, some, [MODEL])[0]
        passes = replace(passes, step=1 if self.draws else self.estimator.batch)
        return passes.samples(
            self._pooled, [values, sizes, places, prior], self.outputs, second_pass=True
        )

    def _learn(self, counts: FloatArray, rows: Array, weights: FloatArray) -> list[Any]:
        assert self.design is not None
        kept, model = weights > 0, self.design.model
        if kept.sum() < 2:
            return [None]
        matrix = model.matrix[rows[kept]]
        return [
            learn_prior(self.estimator, counts[kept], matrix, model.effects, lambda: self.tick(0))
        ]

    def _pooled(
        self, block: Array, sizes: Array, places: Array, prior: Array, rows: Array
    ) -> list[Array]:
        assert self.design is not None
        model, rows = self.design.model, rows % len(self.design.weights)
        matrix = np.where(model.complete[rows, None], model.matrix[rows], np.nan)
        return self.fit(block, sizes, places, prior[0], matrix)

    def fit(
        self,
        block: Array,
        sizes: Array,
        places: Array,
        prior: StackPrior | None = None,
        matrix: FloatArray | None = None,
    ) -> list[Array]:
        """The outputs for samples at these flat positions, with these rows of the design."""
        counts = self.read(block, sizes)
        present, n = is_present(counts), len(block)
        splines, edf, weights, value = (np.full((n, *o.shape), np.nan) for o in self.outputs[:4])
        converged, misfit = np.zeros(n, bool), np.zeros(n, np.int8)
        enough = verdicts.has_enough(counts) | (prior is not None)
        if present.any():
            rngs = [generator(self.root, place) for place in places[present]] if self.draws else []
            counts = counts[present]
            found: Estimates
            if prior is None or matrix is None:
                found = self.estimator.fit(counts, rngs, self.draws)
            else:
                found = prior.fit(counts, matrix[present], rngs, self.draws, edf=self.full)
            splines[present], edf[present] = as_clr(found.splines, self.result), found.edf
            weights[present], converged[present] = (
                found.weights[:, : weights.shape[1]],
                found.converged,
            )
            value[present] = log_likelihood(counts, found.probabilities)
            misfit[present] = self.misfit(counts, found.probabilities)
        self.tick(n)
        return [splines, edf, weights, value, converged, converged | ~present, misfit, enough]


def _pooling_design(stack: Stack, pool: Names | bool, formula: str | None) -> FormulaDesign | None:
    """The samples that share a prior, and the covariates of its mean."""
    is_flag = isinstance(pool, bool | np.bool_) or pool is None
    if is_flag and not pool and formula is None:
        return None
    if not stack.samples.dims:
        raise ValueError(f"{stack.title} is a single sample, and has nothing to pool with.")
    dims = stack.samples.pick(pool) if not is_flag else stack.samples.dims if pool else ()
    design = build_design(stack, formula or "1", dims or None, None, implies_dims=True)
    if not design.weights.any():
        raise ValueError(
            f"No sample along {listing(design.over)} has all covariates of {formula!r}."
        )
    return design


def estimate(
    array: xr.DataArray,
    *,
    knots: AutoKnots,
    degree: PerVariable[int],
    sample_size: PerSample | None,
    draws: int,
    seed: Seed,
    full: bool,
    progress: bool | None,
    pool: Names | bool,
    formula: str | None,
) -> xr.DataArray | xr.Dataset:
    """Maximize the penalized multinomial likelihood of each sample."""
    draws, root, stack = whole_number(draws, "draws", 0), entropy(seed), parse_stack(array)
    design = _pooling_design(stack, pool, formula)
    settings: dict[str, Any] = {"sample_size": sample_size, "formula": formula}
    settings |= {
        "pool": design and list(design.over),
        "draws": draws or None,
        "seed": root if draws else None,
    }
    given = {name: value for name, value in settings.items() if value is not None}
    stack = stack.with_history("estimate", knots=knots, degree=degree, **given)
    grid, counts = stack.space, Counts.of(stack, sample_size, "estimate")
    if design is None:
        splines = counts.splines(knots, degree)
    else:
        splines = counts.common_splines(
            knots, degree, len(design.weights), len(design.model.terms), POOLING
        )
    space = spline_space(grid, splines)
    limits.check_memory(
        8.0 * math.prod(shape_of(splines)) * draws, f"{draws:,} draws", "Use fewer."
    )

    groups = [f"marginal_{name}" for name in grid.names] + [*INTERACTIONS] * (len(splines) > 1)
    parts = xr.Variable("penalty", np.array(groups, object), {"long_name": "penalized part"})
    coords = {"penalty": parts} if full else {}
    if draws:
        coords["draw"] = xr.Variable("draw", np.arange(draws), {"long_name": "posterior draw"})
    stack = replace(stack, samples=stack.samples.assign(coords))
    misfit = verdicts.MisfitCheck(grid.axes, is_auto=isinstance(knots, str) or design is not None)
    outputs = [
        Output({"draw": draws} | space.out.sizes if draws else space.out.sizes),
        *(NUMBER, Output({"xbayes penalty": len(groups)}), NUMBER, Output({}, bool)),
        *(verdicts.CONVERGED, misfit.output, verdicts.enough_observations(len(splines))),
    ]
    estimator = Estimator(grid.axes, splines)
    with counts.progress(progress) as tick:
        job = _Fits(
            counts.read, estimator, misfit, space.axes, outputs, draws, root, full, design, tick
        )
        if design is None:
            step = 1 if draws else estimator.batch
            results = stack.apply(job.fit, outputs, counts.sizes, step=step, pass_index=True)
        else:
            whole = [replace(out, sizes=design.sizes | out.sizes) for out in outputs]
            inputs = [stack.variable, counts.sizes, counts.places]
            results = by_column(stack, design.over, job, inputs, whole)
    coefficients, edf, weights, value, converged, *_ = results
    fitted = stack.densities(coefficients, "clr", space)
    if not full:
        return fitted
    variables = {
        "coefficients": fitted.variable,
        "edf": with_description(edf, "effective degrees of freedom"),
        "weights": with_description(
            xr.Variable((*edf.dims, "penalty"), weights.data), "weight of the penalty"
        ),
        "log_likelihood": with_description(value, "log-likelihood of the counts"),
        "converged": with_description(converged, "whether the fit converged", None),
    }
    return stack.dataset(variables, space)
