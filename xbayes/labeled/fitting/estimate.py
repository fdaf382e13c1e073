"""The penalized likelihood estimator, for single samples or under a prior from their stack."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xbayes.aliases import AutoKnots, Names, PerVariable, SampleSize, Seed
from xbayes.core import limits
from xbayes.core.errors import listing, whole_number
from xbayes.core.likelihood import estimation
from xbayes.core.likelihood.auto_knots import pooled_spans, span_count
from xbayes.core.likelihood.basis import PenaltyBases
from xbayes.core.likelihood.penalty import penalty_groups
from xbayes.core.likelihood.posterior import Resampling
from xbayes.core.likelihood.samples import Samples
from xbayes.core.rows.clusters import SLOTS
from xbayes.core.rows.design_effects import is_plain
from xbayes.core.rows.effective_size import ClusteredSample
from xbayes.core.seeds import entropy, generator
from xbayes.core.space.axis import Axes
from xbayes.core.stack_models.pooling import LEARNED_FROM, StackPrior
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting.observations import CountingRequest
from xbayes.labeled.engine.apply import NUMBER, Output
from xbayes.labeled.fitting import verdicts
from xbayes.labeled.fitting.counts import Counts, FitInput, SampleReader, Tick, as_clr, or_auto
from xbayes.labeled.fitting.doubts import Doubts
from xbayes.labeled.fitting.formula_design import FormulaDesign, build_design
from xbayes.labeled.fitting.gathering import MODEL, Subsample
from xbayes.labeled.fitting.rows import FitRows
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.passes import Passes, for_each_column, places_of
from xbayes.labeled.stack.space import Space
from xbayes.labeled.stack.stack import Stack, with_description

_DIAGNOSTICS = {
    "edf": "effective degrees of freedom",
    "weights": "weight of the penalty",
    "log_likelihood": "log-likelihood of the data",
    "converged": "whether the fit converged",
    "sample_size": "effective number of observations",
}


@dataclass(frozen=True, kw_only=True)
class EstimateOptions:
    """The options of `estimate`, as the user gave them."""

    knots: AutoKnots
    degree: PerVariable[int]
    sample_size: SampleSize
    draws: int
    seed: Seed
    full: bool
    progress: bool | None
    pool: Names | bool
    formula: str | None

    def __post_init__(self) -> None:
        whole_number(self.draws, "draws", 0)

    @property
    def pools_some(self) -> bool:
        """Whether `pool` names dims."""
        return not isinstance(self.pool, bool | np.bool_) and self.pool is not None

    @property
    def pools(self) -> bool:
        """Whether the samples share a prior."""
        return self.pools_some or bool(self.pool) or self.formula is not None

    def spans(self, samples: int) -> Callable[[float], int]:
        """The automatic spans in a stack of so many samples, by the size of one."""
        return partial(pooled_spans, samples=samples) if self.pools else span_count


def estimate(array: xr.DataArray, **given: Any) -> xr.DataArray | xr.Dataset:
    """Maximize the penalized likelihood of each sample's counts."""
    options = EstimateOptions(**given)
    stack = parse_stack(array)
    counts = Counts.of(stack, options.sample_size, "estimate")
    knots = or_auto(stack.space, options.knots) if options.pools else options.knots
    spans = options.spans(stack.variable.size // math.prod(stack.space.out.shape))
    return _fit(counts.fit_input(knots, options.degree, spans), options, Doubts(None))


def estimate_any(stack: Stack, options: EstimateOptions) -> xr.DataArray | xr.Dataset:
    """The same for any grid. What is not whole counts as the rows that it suggests."""
    counts = Counts.of(stack, None, "smooth", implies_sizes=True)
    return _fit(counts.fit_input(options.knots, options.degree, span_count), options, Doubts(None))


def estimate_observations(
    table: Any, variables: Sequence[Hashable], request: CountingRequest, options: EstimateOptions
) -> xr.DataArray | xr.Dataset:
    """The same for each sample's rows."""
    rows = FitRows.of(table, variables, request, options.sample_size, options.draws > 0)
    spans = options.spans(rows.data.groups * math.prod(rows.data.shape[: len(rows.data.kept)]))
    knots = "auto" if options.knots is None and options.pools else options.knots
    splines = rows.splines(knots, options.degree, spans)
    slots = rows.data.slots(rows.dependence, SLOTS) if rows.dependence else None
    fit_input = rows.by_slot(splines, slots) if slots else rows.fit_input(splines, rows.sizes)
    read = replace(fit_input.read, is_pooled=options.pools)
    fit_input = replace(fit_input, read=read, wide=rows.widened(splines, knots))
    fit = _fit(fit_input, options, rows.doubts(slots), rows.remedy)
    was_chunked = fit_input.stack.variable.chunks is not None and not rows.data.is_lazy
    return fit.compute() if was_chunked else fit


@dataclass(frozen=True, eq=False, kw_only=True)
class _Fits:
    """Fits blocks of samples."""

    read: SampleReader
    bases: PenaltyBases
    result: Axes
    outputs: dict[str, Output]
    draws: int
    root_seed: int
    remedy: str
    doubts: Doubts
    tick: Tick

    def __call__(
        self,
        block: Array,
        sizes: Array,
        places: Array,
        prior: StackPrior | None = None,
        matrix: Any = None,
    ) -> list[Array]:
        """The outputs for samples at these flat positions. A `prior` needs their design."""
        present, samples, clustered = self.read.with_clusters(block, sizes)
        results: dict[str, Array] = {
            name: np.full((len(block), *out.shape), out.blank, out.dtype)
            for name, out in self.outputs.items()
        }
        results["converged"] &= present
        if present.any():
            resamplings = (
                self._resamplings(samples, clustered, places[present]) if self.draws else []
            )
            if prior is None:
                found = estimation.estimate(self.bases, samples, resamplings, self.draws)
            else:
                found = prior.fit(samples, matrix[present], resamplings, self.draws)
            own: dict[str, Any] = {
                "coefficients": as_clr(found.splines, self.result),
                "edf": found.edf,
                "weights": found.weights,
                "log_likelihood": found.log_likelihood,
                "converged": found.converged,
                "sample_size": samples.totals,
                "is_sound": found.converged,
                "misfit": verdicts.misfit_texts(samples, found, self.remedy),
                "has_enough": verdicts.has_enough(samples.telling_rows, len(self.result))
                | bool(prior),
            }
            dependence = self.read.dependence
            is_borrowed = dependence == "cluster" and prior and not self.draws
            if dependence and not is_borrowed:
                own["doubt"] = [self.doubts(each.clusters, each.of_mean) for each in clustered]
            if dependence in ("cluster", "serial"):
                own["sample_size"] = [each.worth for each in clustered]
            for name, values in own.items():
                results[name][present] = values
        self.tick(len(block))
        return list(results.values())

    def _resamplings(
        self, samples: Samples, clustered: Sequence[ClusteredSample], places: Array
    ) -> list[Resampling]:
        """Clusters are reweighted, alike in all samples, unless they are too few."""
        found = [Resampling(generator(self.root_seed, place)) for place in places]
        for i, each in enumerate(clustered):
            if self.read.dependence == "suspected" and not is_plain(each.of_mean, each.clusters):
                continue
            total = float(samples.totals[i])
            reweighted = partial(each.reweighted, self.root_seed, total=total)
            found[i] = Resampling(
                found[i].rng,
                reweighted if each.clusters.can_resample else None,
                max(total / each.worth, 1),
                max(total * each.of_tails / each.slots.totals.sum(), 1),
            )
        return found


@dataclass(frozen=True, eq=False)
class _Pooling:
    """Learns the prior of a column of samples, and fits each under it."""

    fit: _Fits
    design: FormulaDesign
    step: int

    def __call__(
        self, passes: Passes, values: xr.Variable, sizes: xr.Variable, places: xr.Variable
    ) -> list[xr.Variable]:
        """Three steps, which may be lazy: pick some samples, learn from those, and fit all."""
        count = max(LEARNED_FROM, 2 * len(self.design.model.terms))
        pick = Subsample(self.fit.read, self.design.weights > 0, count)
        picked = pick(passes, values, sizes, xr.Variable((), 1.0))
        [prior] = passes.once(self._learn, picked, [MODEL])
        inputs = [values, sizes, places, prior]
        outputs = list(self.fit.outputs.values())
        each = replace(passes, step=self.step)
        return each.samples(self._pooled, inputs, outputs, second_pass=True, threads=True)

    def _learn(self, values: FloatArray, rows: Array, weights: FloatArray) -> list[Any]:
        """The prior from the picked samples, which have these `rows` of the design."""
        kept, samples = self.fit.read.present(values)
        model = self.design.model
        if len(samples) < 2:
            return [None]
        matrix = model.matrix[rows[kept]]
        tick = partial(self.fit.tick, 0)
        return [StackPrior.learn(self.fit.bases, samples, matrix, model.structure, tick)]

    def _pooled(
        self, block: Array, sizes: Array, places: Array, prior: Array, rows: Array
    ) -> list[Array]:
        """The fits of one block. A sample that lacks a covariate gets NaN in its row."""
        model = self.design.model
        rows = rows % len(self.design.weights)
        matrix = np.where(model.complete[rows, None], model.matrix[rows], np.nan)
        return self.fit(block, sizes, places, prior[0], matrix)


def _pooling_design(stack: Stack, space: Space, options: EstimateOptions) -> FormulaDesign | None:
    """The samples that share a prior, and the covariates of its mean."""
    if not options.pools:
        return None
    if not stack.samples.dims:
        raise ValueError(f"{stack.title} is a single sample, and has nothing to pool with.")
    dims = stack.samples.pick(options.pool if options.pools_some else ... if options.pool else ())
    design = build_design(stack, options.formula or "1", dims or None, None, implies_dims=True)
    if not design.weights.any():
        raise ValueError(
            f"No sample along {listing(design.over)} has all covariates of {options.formula!r}."
        )
    design.check_size(space)
    return design


def _fit(
    fit_input: FitInput, options: EstimateOptions, doubts: Doubts, remedy: str = ""
) -> xr.DataArray | xr.Dataset:
    stack = fit_input.stack
    space = fit_input.space
    draws = int(options.draws)
    design = _pooling_design(stack, space, options)
    root_seed = entropy(options.seed) if draws else 0
    settings = {
        "sample_size": options.sample_size,
        "formula": options.formula,
        "pool": design and list(design.over),
        "draws": draws or None,
        "seed": root_seed if draws else None,
    }
    given = {name: value for name, value in settings.items() if value is not None}
    stack = stack.with_history("estimate", knots=options.knots, degree=options.degree, **given)
    limits.check_memory(8.0 * math.prod(space.out.shape) * draws, f"{draws:,} draws", "Use fewer.")

    groups = [
        kind + (space.suffix(own) if own[1:] else f"_{space.names[own[0]]}")
        for kind, own in penalty_groups(len(space.parts))
    ]
    parts = xr.Variable("penalty", np.array(groups, object), {"long_name": "penalized part"})
    coords = {"penalty": parts} if options.full else {}
    if draws:
        coords["draw"] = xr.Variable("draw", np.arange(draws), {"long_name": "posterior draw"})
    stack = replace(stack, samples=stack.samples.assign(coords))
    outputs = {
        "coefficients": Output({"draw": draws} | space.out.sizes if draws else space.out.sizes),
        "edf": NUMBER,
        "weights": Output({"penalty" if options.full else "xbayes penalty": len(groups)}),
        "log_likelihood": NUMBER,
        "converged": Output({}, bool),
        "sample_size": NUMBER,
        "is_sound": verdicts.CONVERGED,
        "misfit": verdicts.MISFIT,
        "doubt": verdicts.DOUBT,
        "has_enough": verdicts.enough_observations(len(space.parts)),
    }
    remedy = remedy or verdicts.remedy(options.knots, options.pools, math.prod(fit_input.shape))
    with fit_input.progress(options.progress) as tick:
        fit = _Fits(
            read=fit_input.read,
            bases=fit_input.bases,
            result=space.axes,
            outputs=outputs,
            draws=draws,
            root_seed=root_seed,
            remedy=remedy,
            doubts=doubts,
            tick=tick,
        )
        wanted = list(outputs.values())
        step = 1 if draws else fit_input.step
        if design is None:
            found = stack.apply(
                fit, wanted, fit_input.sizes, step=step, pass_index=True, threads=True
            )
        else:
            whole = [replace(out, sizes=design.sizes | out.sizes) for out in wanted]
            inputs = [stack.variable, fit_input.sizes, places_of(stack)]
            found = for_each_column(stack, design.over, _Pooling(fit, design, step), inputs, whole)
    results = dict(zip(outputs, found, strict=True))
    fitted = stack.densities(results["coefficients"], "clr", space)
    if not options.full:
        return fitted
    diagnostics = {
        name: with_description(results[name], text, None if name == "converged" else "1")
        for name, text in _DIAGNOSTICS.items()
    }
    if "sample_size" in (*stack.samples.dims, *stack.samples.coords):
        # A sample coordinate keeps its name, and the result's gives way.
        diagnostics["effective_sample_size"] = diagnostics.pop("sample_size")
    return stack.dataset({"coefficients": fitted.variable, **diagnostics}, space)
