"""A formula on the samples of a stack: what regression and pooling start from."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xbayes.aliases import SampleDims, Weights
from xbayes.core import limits
from xbayes.core.errors import listing
from xbayes.core.likelihood.search import FIRST_SIZE
from xbayes.core.typing import FloatArray
from xbayes.labeled.engine.graphs import Dims
from xbayes.labeled.operations.algebra import sample_weights
from xbayes.labeled.stack import formula as formulas
from xbayes.labeled.stack.formula_covariates import stored
from xbayes.labeled.stack.space import Space
from xbayes.labeled.stack.stack import Stack


@dataclass(frozen=True, eq=False)
class FormulaDesign:
    """A formula on the samples of a stack.

    Attributes
    ----------
    sizes
        The dims whose samples are the rows, in C order.
    weights
        One for each row, and 0 where a covariate is missing.
    """

    sizes: dict[Hashable, int]
    model: formulas.Model
    weights: FloatArray

    @property
    def over(self) -> Dims:
        """The dims to regress over."""
        return tuple(self.sizes)

    @property
    def rows(self) -> xr.Variable:
        """The row of each sample."""
        places = np.arange(len(self.weights))
        return xr.Variable(self.over, places.reshape(tuple(self.sizes.values())))

    @property
    def matrix(self) -> FloatArray:
        """(rows, terms), with NaN where a covariate is missing."""
        return np.where(self.model.complete[:, None], self.model.matrix, np.nan)

    def check_size(self, space: Space) -> None:
        """Refuse more columns than a fit by likelihood in this space can begin with."""
        columns, functions = len(self.model.terms), min(FIRST_SIZE, math.prod(space.out.shape))
        limits.check_count(
            columns * functions,
            limits.SHARED_COEFFICIENTS,
            f"coefficients ({columns:,} columns × {functions:,} functions)",
            32.0 * (columns * functions) ** 2,
            "Use fewer columns, such as bs(x, df=5) in place of C(x).",
        )


def build_design(
    stack: Stack, text: str, dim: SampleDims, weights: Weights, *, implies_dims: bool = False
) -> FormulaDesign:
    """Read a formula against the sample coordinates. Lazy covariates and weights are computed.

    With `implies_dims`, the covariates' dims join those given.
    """
    coords = stack.samples.coords
    formula = formulas.parse(text, list(coords))
    names = formula.covariates
    sizes = {d: stack.variable.sizes[d] for d in _sample_dims(stack, dim, names, implies_dims)}
    if not implies_dims:
        stack.samples.reserve("term", "observation")
    covariates = {name: stored(coords[name], sizes) for name in names}
    model = formulas.Model(formula, covariates, math.prod(sizes.values()))
    along = replace(stack, samples=replace(stack.samples, dims=tuple(sizes)))
    values = sample_weights(along, weights).set_dims(sizes).values.ravel()
    return FormulaDesign(sizes, model, values * model.complete)


def _sample_dims(stack: Stack, dim: SampleDims, names: Sequence[str], implies_dims: bool) -> Dims:
    """The dims to regress over: those given, else those of the covariates."""
    used = {d for name in names for d in stack.samples.coords[name].dims}
    over = stack.samples.pick(dim if dim is not None or not used else tuple(used))
    over += tuple(used) * implies_dims
    if not over:
        raise ValueError(f"{stack.title} is a single density. Regression needs a sample dim.")
    if extra := used - set(over):
        raise ValueError(
            f"The formula's covariates vary along {listing(extra)}, which is not in dim=. Add it, "
            "or leave dim out."
        )
    return tuple(d for d in stack.samples.dims if d in over)
