"""Counts for the likelihood methods: how they are read, and the basis that they are fitted in."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xbayes.aliases import AutoKnots, PerSample, PerVariable
from xbayes.core import limits
from xbayes.core.arrays.tensor import flat, margin, outer_sum, per_sample
from xbayes.core.errors import raise_for_sample, warn
from xbayes.core.likelihood.resolution import auto_breaks, circle_spans, span_count
from xbayes.core.space import geometry
from xbayes.core.space.axis import Axes, Axis, shape_of
from xbayes.core.space.knots import follow_cells
from xbayes.core.space.values import ValueReader, is_whole
from xbayes.core.space.zeros import check_sample_size
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import Output
from xbayes.labeled.engine.progress import progress_bar
from xbayes.labeled.fitting.smooth import spline_axes
from xbayes.labeled.stack.stack import Stack

DEGREE = 3
"""The default degree of the splines."""

_DEFAULT_KNOTS = 10
"""The breakpoints of `estimate`'s default basis, on which stored fits rest."""


_LEAST_SPANS = 5
"""Automatic knots leave so many spans, however large the design."""


class Budget(NamedTuple):
    """What a model of a stack may cost. Time grows with the cube of the coefficients.

    Attributes
    ----------
    observations
        From a sample's size and the number of samples, the size that automatic knots are for.
    coefficients, limit
        The coefficients that automatic knots keep to, and the most that are accepted.
    """

    observations: Callable[[float, int], float]
    coefficients: int
    limit: int


SHARED = Budget(lambda size, samples: max(size * samples / 100, 25), coefficients=1200, limit=8000)
"""Functions that all samples share are smoother than a single density of as many observations."""

POOLING = Budget(lambda size, samples: max(size, min(size * samples, 100)), 1500, limit=5000)
"""Each sample gets the knots that it would have alone, and small ones those of their mean."""

Tick = Callable[[int], object]
"""Reports so many finished samples, or with zero that work goes on."""


def no_tick(samples: int) -> None:
    """Report nothing."""


@dataclass(frozen=True)
class LikelihoodOptions:
    """What `regress` and `pca` take with method="likelihood" alone."""

    knots: AutoKnots = None
    degree: PerVariable[int] = DEGREE
    sample_size: PerSample | None = None
    progress: bool | None = None

    @property
    def settings(self) -> dict[str, Any]:
        """For the history."""
        size = {} if self.sample_size is None else {"sample_size": self.sample_size}
        knots = "auto" if self.knots is None else self.knots
        return {"method": "likelihood", "knots": knots, "degree": self.degree, **size}

    def need_defaults(self) -> None:
        """Insist that least squares was given none of them."""
        if self.knots is not None or self.sample_size is not None or self.degree != DEGREE:
            raise ValueError(
                "knots, degree and sample_size belong to method='likelihood'. Pass that too, or "
                "leave them out: least squares keeps the basis of its input."
            )


@dataclass(frozen=True)
class CountReader:
    """Turns blocks of values and their sample sizes into counts. An empty sample is NaN."""

    reader: ValueReader
    sized: bool

    def __call__(self, block: Array, sizes: Array) -> FloatArray:
        if self.sized:
            masses = self.reader.masses(block)
            check_sample_size(sizes, is_present(masses))
            return masses * per_sample(sizes, masses)
        counts = self.reader.checked(block)
        raise_for_sample(
            is_present(counts) & ~is_whole(counts),
            "does not hold whole counts, so its number of observations is unknown. Pass "
            "sample_size=; for weighted counts, Kish's effective size (Σw)² / Σw².",
        )
        return self.reader.pool(counts)


def is_present(block: FloatArray) -> Array:
    """Whether each sample is not NaN."""
    return np.asarray(~np.isnan(flat(block)[:, 0]))


def as_clr(logs: FloatArray, axes: Axes) -> FloatArray:
    """From B-spline coefficients of log-densities to those of the clr under the axes' reference."""
    shifted = logs.reshape(-1, *shape_of(axes)) - outer_sum([axis.offset for axis in axes])
    return geometry.center(shifted, axes).reshape(logs.shape)


@dataclass(frozen=True)
class Counts:
    """A stack on a grid, with what says how many observations each sample has."""

    stack: Stack
    sizes: xr.Variable
    read: CountReader

    @classmethod
    def of(cls, stack: Stack, sample_size: PerSample | None, operation: str) -> "Counts":
        """Insist on a stack that a likelihood can be computed for."""
        stack.space.need_grid(operation)
        stack.space.need_numbers(operation)
        if sample_size is None and stack.reader.kind in ("density", "clr"):
            raise ValueError(
                f"{stack.title} is a {stack.reader.kind}, which does not say how many observations "
                f"it rests on. Use {operation} on the counts, or pass sample_size=."
            )
        if sample_size is None and stack.weighted:
            warn(
                f"{stack.title} holds sums of weights. Whole weights are taken as frequencies; for "
                "survey weights that overstates the precision. Pass sample_size=: the total for "
                "frequencies, or else Kish's effective size (Σw)² / Σw²."
            )
        for axis in stack.space.axes:
            if (size := axis.size - axis.atom_count) < 3:
                raise ValueError(
                    f"{axis.name!r} has too few cells, {size}, to show a shape. Use more bins."
                )
        sizes = stack.per_sample(1 if sample_size is None else sample_size, "sample_size")
        return cls(stack, sizes, CountReader(stack.reader, sample_size is not None))

    @property
    def places(self) -> xr.Variable:
        """The flat position of each sample."""
        shape = [self.stack.variable.sizes[dim] for dim in self.stack.samples.dims]
        return xr.Variable(self.stack.samples.dims, np.arange(math.prod(shape)).reshape(shape))

    @contextmanager
    def progress(self, progress: bool | None) -> Iterator[Tick]:
        """What moves a bar over the samples, if they are in memory."""
        if self.stack.variable.chunks is not None or self.sizes.chunks is not None:
            yield no_tick
            return
        total = self.stack.variable.size // math.prod(self.stack.space.out.shape)
        with progress_bar(total, "fits", progress) as bar:
            yield bar.update

    def common_splines(
        self, knots: AutoKnots, degree: PerVariable[int], samples: int, columns: int, budget: Budget
    ) -> Axes:
        """The basis of a model with so many samples and columns. Knots are "auto" by default."""
        space = self.stack.space
        knots = {
            n: "auto" if k is None else k
            for n, k in zip(space.names, space.per_variable(knots), strict=True)
        }
        most = max(_LEAST_SPANS, int((budget.coefficients / columns) ** (1 / len(knots))) - DEGREE)
        splines = self.splines(
            knots, degree, lambda size: min(span_count(budget.observations(size, samples)), most)
        )
        size = columns * math.prod(shape_of(splines))
        what = f"coefficients ({columns:,} columns × {size // columns:,} functions)"
        remedy = "Use fewer columns, such as bs(x, df=5) in place of C(x), or fewer knots."
        limits.check_count(size, budget.limit, what, 32.0 * size**2, remedy)
        return splines

    def splines(
        self, knots: AutoKnots, degree: PerVariable[int], spans: Callable[[float], int] = span_count
    ) -> Axes:
        """The basis. "auto" computes the marginals, and takes `spans` of a sample's size."""
        space = self.stack.space
        chosen = dict(zip(space.names, space.per_variable(knots), strict=True))
        if words := [name for name, each in chosen.items() if isinstance(each, str)]:
            if wrong := [chosen[name] for name in words if chosen[name] != "auto"]:
                raise ValueError(f"knots is {wrong[0]!r}. Give 'auto', a number, or breakpoints.")
            size, marginals = self._survey()
            for axis, marginal in zip(space.axes, marginals, strict=True):
                if axis.name in words:
                    chosen[axis.name] = auto_breaks(axis, marginal, spans(size))
        splines = spline_axes(space, chosen, space.per_variable(degree, DEGREE), _default_knots)
        size, what = math.prod(shape_of(splines)), "coefficients in a likelihood fit"
        limits.check_count(
            size, limits.DENSE_COEFFICIENTS, what, 32.0 * size**2, "Use fewer knots."
        )
        limits.check_memory(400.0 * math.prod(space.out.shape), "The quadrature", "Use fewer bins.")
        return splines

    def _survey(self) -> tuple[float, Sequence[FloatArray]]:
        """The size of a typical observation's sample, and the marginals of all samples."""
        read, sizes = self.read, self.stack.space.out.sizes

        def kernel(block: Array, given: Array) -> list[Any]:
            counts = read(block, given)
            counts = counts[is_present(counts)]
            totals = flat(counts).sum(axis=1)
            # By the root of its size, a small sample counts without being drowned.
            weighted = counts / per_sample(np.sqrt(totals), counts)
            margins = [margin(weighted, i).sum(axis=0) for i in range(len(sizes))]
            return [np.sqrt(totals) @ np.log(totals), *margins]

        outputs = [
            Output({}, summed=True),
            *(Output({d: n}, summed=True) for d, n in sizes.items()),
        ]
        sums = xr.Dataset(dict(enumerate(self.stack.apply(kernel, outputs, self.sizes)))).compute()
        logs, *marginals = (sums[i].values for i in range(len(outputs)))
        return math.exp(logs / max(marginals[0].sum(), 1e-300)), marginals


def _default_knots(cells: Axis, degree: object) -> FloatArray:
    spans = int(np.clip((len(cells.breaks) - 1) // 2, 1, _DEFAULT_KNOTS - 1))
    return follow_cells(cells, max(spans, circle_spans(cells)) + 1)
