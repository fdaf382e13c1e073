"""A formula on the samples of a stack: what regression and pooling start from."""

import math
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from xbayes.aliases import Cluster, SampleDims, Weights
from xbayes.core import limits
from xbayes.core.errors import listing, warn
from xbayes.core.likelihood.growth import FIRST_SIZE
from xbayes.core.rows.clusters import SLOTS, Clusters
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting.groupers import groupers
from xbayes.labeled.counting.row_times import times_of_index
from xbayes.labeled.counting.slots import read_cluster, serial_slots
from xbayes.labeled.counting.sources import source_of
from xbayes.labeled.engine.graphs import Dims
from xbayes.labeled.fitting.doubts import Doubts
from xbayes.labeled.formulas import parsing as formulas
from xbayes.labeled.formulas.covariates import at_middles, stored
from xbayes.labeled.formulas.model import Model
from xbayes.labeled.formulas.screening import screen
from xbayes.labeled.operations.algebra import sample_weights
from xbayes.labeled.stack.space import Space
from xbayes.labeled.stack.stack import Stack

_MANY_LEVELS = 90
"""A term of more columns takes seconds."""


@dataclass(frozen=True, eq=False)
class FormulaDesign:
    """A formula on the samples of a stack.

    Attributes
    ----------
    sizes
        The dims whose samples are the rows, in C order.
    weights
        One for each row, and 0 where a covariate is missing.
    clusters
        The number of each row's, if they are given.
    times
        If the rows are dated and may depend on their neighbors, each one's stretch of the series.
    """

    sizes: dict[Hashable, int]
    model: Model
    weights: FloatArray
    clusters: Array | None = None
    times: Array | None = None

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

    def with_columns(self, sizes: Mapping[str, int]) -> "FormulaDesign":
        """With so many columns for some smooths."""
        return replace(self, model=self.model.with_columns(sizes))

    def check_size(self, space: Space) -> None:
        """Refuse more columns than a fit by likelihood in this space can begin with."""
        columns = len(self.model.terms)
        functions = min(FIRST_SIZE, math.prod(space.out.shape))
        limits.check_count(
            columns * functions,
            limits.SHARED_COEFFICIENTS,
            f"coefficients ({columns:,} columns × {functions:,} functions)",
            32.0 * (columns * functions) ** 2,
            "Use fewer columns, such as s(x) in place of C(x), or a smaller k=.",
        )
        name, levels = Counter(self.model.effects).most_common(1)[0]
        if levels > _MANY_LEVELS and not self.model.smooths:
            warn(
                f"{name} has {levels} columns, and the time of a fit grows with their square. For "
                "a density of each level, xbayes.estimate_observations with by= and pool=True is "
                "much quicker."
            )


def build_design(
    stack: Stack,
    text: str,
    dim: SampleDims,
    weights: Weights,
    *,
    implies_dims: bool = False,
    cluster: Cluster = None,
    dated: bool = False,
) -> FormulaDesign:
    """Read a formula against the sample coordinates. Lazy covariates and weights are computed.

    With `implies_dims`, the covariates' dims join those given. If the samples are to be `dated`,
    their times are looked for.
    """
    coords = stack.samples.coords
    formula = formulas.parse(text, list(coords))
    names = formula.covariates
    sizes = {d: stack.variable.sizes[d] for d in _sample_dims(stack, dim, names, implies_dims)}
    if not implies_dims:
        stack.samples.reserve("term")
    covariates = {}
    for name in names:
        labels = at_middles(coords[name]) if formula.takes_as_number(name) else coords[name]
        covariates[name] = stored(labels, sizes)
    screen(formula, covariates)
    model = Model(formula, covariates, math.prod(sizes.values()))
    along = replace(stack, samples=replace(stack.samples, dims=tuple(sizes)))
    values = sample_weights(along, weights).set_dims(sizes).values.ravel()
    values = values * model.complete
    clusters = _clusters(stack, cluster, sizes, values > 0)
    return FormulaDesign(sizes, model, values, clusters, _times(stack, sizes) if dated else None)


def _times(stack: Stack, sizes: dict[Hashable, int]) -> Array | None:
    """Each sample's stretch of time, from a coordinate of dates, or one called time or year."""
    for name, coordinate in stack.samples.coords.items():
        if coordinate.ndim == 1 and coordinate.dims[0] in sizes and coordinate.chunks is None:
            index = pd.Index(coordinate.values, name="time" if name == "year" else name)
            if found := times_of_index(index):
                everyone = np.zeros(len(index), int)
                slots = serial_slots(everyone, found.values, False, SLOTS, False)
                slots = np.unique(slots, return_inverse=True)[1]
                return np.ravel(xr.Variable(coordinate.dims, slots).set_dims(sizes).values)
    return None


def _clusters(
    stack: Stack, cluster: Cluster, sizes: dict[Hashable, int], used: Array
) -> Array | None:
    """Each sample's, from a coordinate."""
    if not (given := read_cluster(cluster)):
        return None
    coords = stack.samples.coords.to_dataset()
    (grouper,) = groupers(source_of(coords, [given[0][0]]), given)
    if extra := [dim for dim in grouper.codes.dims if dim not in sizes]:
        raise ValueError(
            f"The clusters vary along {listing(extra)}, which is not regressed over. Add it to "
            "dim=."
        )
    codes = grouper.codes.set_dims(sizes).values.ravel()
    if (codes[used] < 0).any():
        raise ValueError(
            f"{stack.title} has samples whose cluster= label is missing, or lies outside its "
            "edges. Drop those samples, or give each a label of its own."
        )
    if doubt := Doubts("cluster")(Clusters.of(np.bincount(codes[used]).astype(float)), 1):
        warn(f"{stack.title} {doubt}")
    return np.asarray(codes.clip(0))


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
