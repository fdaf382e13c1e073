"""The penalized likelihood estimator."""

import math
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xbayes.aliases import AutoKnots, PerSample, PerVariable, Seed
from xbayes.core import limits
from xbayes.core.arrays.tensor import flat
from xbayes.core.errors import whole_number
from xbayes.core.likelihood.estimation import Estimator, log_likelihood
from xbayes.core.likelihood.penalty import INTERACTIONS
from xbayes.core.seeds import entropy, generator
from xbayes.core.space.axis import Axes, shape_of
from xbayes.core.typing import Array
from xbayes.labeled.engine.apply import NUMBER, Output
from xbayes.labeled.engine.progress import progress_bar
from xbayes.labeled.fitting import verdicts
from xbayes.labeled.fitting.counts import CountReader, Counts, as_clr, is_present
from xbayes.labeled.fitting.smooth import spline_space
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.stack import with_description


@dataclass(frozen=True)
class _Kernel:
    read: CountReader
    estimator: Estimator
    misfit: verdicts.MisfitCheck
    result: Axes
    groups: int
    least: int
    draws: int
    root: int

    def __call__(self, block: Array, sizes: Array, places: Array) -> list[Array]:
        counts = self.read(block, sizes)
        present, n = is_present(counts), len(block)
        splines = np.full((n, *[self.draws] * bool(self.draws), *shape_of(self.result)), np.nan)
        weights, (edf, value) = np.full((n, self.groups), np.nan), np.full((2, n), np.nan)
        converged, misfit = np.zeros(n, bool), np.zeros(n, np.int8)
        enough = ~(flat(counts).sum(axis=1) < self.least - 1e-6)
        if present.any():
            rngs = [generator(self.root, place) for place in places[present]] if self.draws else []
            counts = counts[present]
            found = self.estimator.fit(counts, rngs, self.draws)
            splines[present], edf[present] = as_clr(found.splines, self.result), found.edf
            weights[present], converged[present] = found.weights[:, : self.groups], found.converged
            value[present] = log_likelihood(counts, found.probabilities)
            misfit[present] = self.misfit(counts, found.probabilities)
        return [splines, edf, weights, value, converged, converged | ~present, misfit, enough]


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
) -> xr.DataArray | xr.Dataset:
    """Maximize the penalized multinomial likelihood of each sample."""
    draws, root = whole_number(draws, "draws", 0), entropy(seed)
    settings = {"sample_size": sample_size} if sample_size is not None else {}
    settings |= {"draws": draws, "seed": root} if draws else {}
    stack = parse_stack(array).with_history("estimate", knots=knots, degree=degree, **settings)
    grid, counts = stack.space, Counts.of(stack, sample_size, "estimate")
    splines = counts.splines(knots, degree)
    space = spline_space(grid, splines)
    limits.check_memory(8.0 * math.prod(space.out.shape) * draws, f"{draws:,} draws", "Use fewer.")

    groups = [f"marginal_{name}" for name in grid.names] + [*INTERACTIONS] * (len(splines) > 1)
    parts = xr.Variable("penalty", np.array(groups, object), {"long_name": "penalized part"})
    coords = {"penalty": parts} if full else {}
    if draws:
        coords["draw"] = xr.Variable("draw", np.arange(draws), {"long_name": "posterior draw"})
    stack = replace(stack, samples=stack.samples.assign(coords))
    least, enough = verdicts.enough_observations(grid.axes)
    misfit = verdicts.MisfitCheck(grid.axes, isinstance(knots, str))
    estimator = Estimator(grid.axes, splines)
    kernel = _Kernel(counts.read, estimator, misfit, space.axes, len(groups), least, draws, root)
    outputs = [
        Output({"draw": draws} | space.out.sizes if draws else space.out.sizes),
        *(NUMBER, Output({"xbayes penalty": len(groups)}), NUMBER, Output({}, bool)),
        *(verdicts.CONVERGED, misfit.output, enough),
    ]
    options = {"step": 1 if draws else estimator.batch, "pass_index": True}
    if stack.variable.chunks is not None or counts.sizes.chunks is not None:
        results = stack.apply(kernel, outputs, counts.sizes, **options)
    else:
        with progress_bar(
            stack.variable.size // math.prod(grid.out.shape), "fits", progress
        ) as bar:

            def counted(block: Array, *others: Array) -> list[Array]:
                done = kernel(block, *others)
                bar.update(len(block))
                return done

            results = stack.apply(counted, outputs, counts.sizes, **options)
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
