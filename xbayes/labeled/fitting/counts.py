"""Counts for the likelihood methods: how they are read, and the basis that they are fitted in."""

import math
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xbayes.aliases import AutoKnots, PerVariable, SampleSize
from xbayes.core import limits
from xbayes.core.arrays.tensor import flat, outer_sum
from xbayes.core.errors import raise_for_sample, warn
from xbayes.core.likelihood.auto_knots import auto_breaks, circle_spans, spans_of_three
from xbayes.core.likelihood.basis import PenaltyBases
from xbayes.core.likelihood.samples import CellCounts, Samples
from xbayes.core.rows.clusters import Dependence
from xbayes.core.rows.effective_size import ClusteredSample
from xbayes.core.space import geometry
from xbayes.core.space.axis import Axes, Axis, shape_of
from xbayes.core.space.knots import follow_cells
from xbayes.core.space.values import ValueReader, is_whole
from xbayes.core.space.zeros import check_sample_size
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import Output
from xbayes.labeled.engine.progress import progress_bar
from xbayes.labeled.engine.threads import thread_count
from xbayes.labeled.fitting.implied import ROWS_OF_FIT, implied_counts, probabilities_of_fits
from xbayes.labeled.fitting.smooth import spline_axes, spline_space
from xbayes.labeled.stack.space import Space
from xbayes.labeled.stack.stack import Stack

DEGREE = 3
"""The default degree of the splines."""

_SPANS_PER_CELL = 0.7
_MOST_SPANS = 23
"""The default basis of counts, which rests on their cells alone. More spans follow finer detail and
cost time; with one for each cell the fit ripples."""

_LEAST_BLOCK = 16
_LARGEST_BLOCK = 256
"""The samples that are fitted together. More make fewer calls of NumPy, and fewer share the work
more evenly among threads."""

_BLOCK_VALUES = 2**21
_BLOCK_COEFFICIENTS = 2**16
"""The values and the coefficients of those samples at most. A fit takes some 500 bytes for each
coefficient."""

NO_CLUSTER = (
    "has rows whose cluster= label is missing, or lies outside its edges. Drop those rows, or give "
    "each a label of its own."
)

Tick = Callable[[int], object]
"""Reports so many finished samples, or with zero that work goes on."""


def no_tick(samples: int) -> None:
    """Report nothing."""


@dataclass(frozen=True)
class LikelihoodOptions:
    """What `regress` and `pca` take by likelihood alone.

    If it `implies_sizes`, amounts that are not whole count as the rows that they suggest.
    """

    knots: AutoKnots = None
    degree: PerVariable[int] = DEGREE
    sample_size: SampleSize = None
    progress: bool | None = None
    implies_sizes: bool = False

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
    """Turns blocks of values on a grid into counts, or into shares. An empty sample is NaN."""

    reader: ValueReader
    needs_whole: bool
    implies_sizes: bool = False

    def __call__(self, block: Array) -> FloatArray:
        if self.implies_sizes:
            return implied_counts(self.reader, block)
        if self.reader.kind != "counts":
            return self.reader.masses(block)
        counts = self.reader.checked(block)
        if self.needs_whole:
            raise_for_sample(
                ~np.isnan(flat(counts)[:, 0]) & ~is_whole(counts),
                "does not hold whole counts, so its number of observations is unknown. Pass "
                "sample_size=; for weighted counts, Kish's effective size (Σw)² / Σw².",
            )
        return self.reader.pool(counts)


@dataclass(frozen=True, eq=False)
class SampleReader:
    """Turns blocks of counts, or of sums over rows, into samples like the `empty` ones.

    If `sized`, each is scaled to its given size. Under a `dependence`, a sample has values for each
    slot, and is scaled to what it is worth: for its shape, or its moments if it `is_pooled`.
    """

    empty: Samples
    counts: CountReader | None
    sized: bool
    dependence: Dependence | None = None
    is_pooled: bool = False

    @property
    def sizes(self) -> dict[str, int]:
        """The dim of a sample's values."""
        return {"xbayes value": self.empty.values.shape[1]}

    def present(self, values: FloatArray) -> tuple[Array, Samples]:
        """Which of some samples' values have data, and those samples."""
        samples = self.empty.with_values(values)
        present = samples.totals > 0
        return present, samples if present.all() else samples.take(present)

    def __call__(self, block: Array, sizes: Array, together: bool = False) -> tuple[Array, Samples]:
        """The same for a block of the stack. Its samples may be small parts of one, `together`."""
        return self.with_clusters(block, sizes, together)[:2]

    def with_clusters(
        self, block: Array, sizes: Array, together: bool = False
    ) -> tuple[Array, Samples, list[ClusteredSample]]:
        """The same, and under a dependence each of those samples by cluster."""
        whole = block.sum(axis=1) if self.dependence else block
        present, samples = self.present(
            self.empty.with_values(self._values(whole)).guessed(together).values
        )
        factors = np.ones(len(samples))
        if self.sized:
            check_sample_size(sizes, present)
            factors = sizes[present] / samples.totals
        clustered = []
        if self.dependence:
            raise_for_sample(np.asarray(flat(block[:, -1]).any(axis=1)), NO_CLUSTER)
            for row, factor in zip(np.flatnonzero(present), factors, strict=True):
                slots = self.empty.with_values(
                    factor * np.nan_to_num(self._values(block[row, :-1]))
                )
                clustered.append(ClusteredSample.of(slots.guessed(together=True), self.dependence))
        if self.dependence in ("cluster", "serial"):
            factors /= [each.of_moments if self.is_pooled else each.of_shape for each in clustered]
        return present, samples.scaled(factors) if (factors != 1).any() else samples, clustered

    def _values(self, block: Array) -> FloatArray:
        return flat(self.counts(block) if self.counts else block)


def as_clr(logs: FloatArray, axes: Axes) -> FloatArray:
    """From B-spline coefficients of log-densities to those of the clr under the axes' reference."""
    shifted = logs.reshape(-1, *shape_of(axes)) - outer_sum([axis.offset for axis in axes])
    return geometry.center(shifted, axes).reshape(logs.shape)


@dataclass(frozen=True)
class FitInput:
    """What the likelihood methods fit: a stack of counts or of sums, and its samples' sizes.

    Results lie on the `wide` axes, if those reach beyond the fitted splines.
    """

    stack: Stack
    sizes: xr.Variable
    read: SampleReader
    wide: Axes = ()

    @property
    def space(self) -> Space:
        """That of the fits."""
        if self.wide:
            return self.stack.space.with_basis(self.wide).with_data_reference()
        return spline_space(self.stack.space, self.read.empty.splines).with_data_reference()

    @property
    def bases(self) -> PenaltyBases:
        """What makes the samples' bases."""
        return PenaltyBases(self.read.empty.cells, self.read.empty.splines, self.wide)

    @property
    def shape(self) -> list[int]:
        """That of the sample dims."""
        return [self.stack.variable.sizes[dim] for dim in self.stack.samples.dims]

    @property
    def step(self) -> int:
        """The samples in a block. A short stack still makes one for each thread."""
        count = math.prod(self.shape)
        values = self.stack.variable.size // max(count, 1)
        coefficients = math.prod(shape_of(self.read.empty.splines))
        most = min(
            _BLOCK_VALUES // max(values, 1), _BLOCK_COEFFICIENTS // coefficients, _LARGEST_BLOCK
        )
        most = max(most, 1)
        threads = max(min(thread_count(), count // _LEAST_BLOCK), 1)
        blocks = threads * -(-count // (threads * most))
        return -(-count // max(blocks, 1)) or 1

    @contextmanager
    def progress(self, progress: bool | None) -> Iterator[Tick]:
        """What moves a bar over the samples, if they are in memory."""
        if self.stack.variable.chunks is not None or self.sizes.chunks is not None:
            yield no_tick
            return
        with progress_bar(math.prod(self.shape), "fits", progress) as bar:
            yield bar.update


@dataclass(frozen=True)
class Counts:
    """A stack on a grid, with what says how many observations each sample has."""

    stack: Stack
    sizes: xr.Variable
    read: CountReader
    sized: bool
    splines: Axes = ()
    """The basis of the fits that these counts stand for, if they do."""

    @classmethod
    def for_model(cls, stack: Stack, options: LikelihoodOptions, operation: str) -> "Counts":
        """Those for a model of a stack. A fit has none, but its probabilities serve."""
        if not stack.space.is_spline:
            return cls.of(stack, options.sample_size, operation, options.implies_sizes)
        size = ROWS_OF_FIT if options.sample_size is None else options.sample_size
        return replace(
            cls.of(probabilities_of_fits(stack), size, operation), splines=stack.space.axes
        )

    @classmethod
    def of(
        cls, stack: Stack, sample_size: SampleSize, operation: str, implies_sizes: bool = False
    ) -> "Counts":
        """Insist on a stack that a likelihood can be computed for."""
        if isinstance(sample_size, str) and sample_size != "sum":
            raise ValueError(
                f"sample_size is {sample_size!r}, but counts take numbers or 'sum'. They have lost "
                "the order of their rows: for 'serial', use xbayes.estimate_observations."
            )
        sized = sample_size is not None and not isinstance(sample_size, str)
        stack.space.need_grid(operation)
        stack.space.need_numbers(operation)
        check_cells(stack.space.axes)
        sizes = stack.per_sample(sample_size if sized else 1, "sample_size")
        if implies_sizes and sample_size is None:
            return cls(stack, sizes, CountReader(stack.reader, False, implies_sizes), sized)
        if not sized and stack.reader.kind in ("density", "clr"):
            raise ValueError(
                f"{stack.title} is a {stack.reader.kind}, which does not say how many observations "
                f"it rests on. Use {operation} on the counts, or pass sample_size=."
            )
        if sample_size is None and stack.weighted:
            warn(
                f"{stack.title} holds sums of weights. Whole weights are taken as frequencies; for "
                "survey weights that overstates the precision. Pass sample_size='sum' for "
                "frequencies, or else Kish's effective size (Σw)² / Σw²."
            )
        return cls(stack, sizes, CountReader(stack.reader, sample_size is None), sized)

    def fit_input(
        self, knots: AutoKnots, degree: PerVariable[int], spans: Callable[[float], int]
    ) -> FitInput:
        """With a basis. Automatic knots compute the marginals."""
        space = self.stack.space
        splines = choose_splines(space, knots, degree, spans, self._preview, space.names)
        return FitInput(self.stack, self.sizes, self.reader(splines))

    def for_all(self, options: LikelihoodOptions, spans: Callable[[float], int]) -> FitInput:
        """With the basis of a model of the stack: by default that of its fits, or else "auto"."""
        if self.splines and options.knots is None:
            own = tuple(axis.with_reference("uniform") for axis in self.splines)
            return FitInput(self.stack, self.sizes, self.reader(own))
        return self.fit_input(or_auto(self.stack.space, options.knots), options.degree, spans)

    def reader(self, splines: Axes) -> SampleReader:
        """The reader of samples that are fitted with these splines."""
        cells = self.stack.space.axes
        empty = CellCounts(cells, splines, np.empty((0, math.prod(shape_of(cells)))))
        return SampleReader(empty, self.read, self.sized)

    def _preview(self) -> tuple[float, Sequence[FloatArray]]:
        read = self.reader(())
        sizes = self.stack.space.out.sizes

        def kernel(block: Array, given: Array) -> list[Any]:
            samples = read(block, given)[1]
            # By the root of its size, a small sample counts without being drowned.
            roots = np.sqrt(samples.totals)
            return [roots @ np.log(samples.totals), *(1 / roots @ m for m in samples.marginals)]

        outputs = [
            Output({}, summed=True),
            *(Output({d: n}, summed=True) for d, n in sizes.items()),
        ]
        sums = xr.Dataset(dict(enumerate(self.stack.apply(kernel, outputs, self.sizes)))).compute()
        logs, *marginals = (sums[i].values for i in range(len(outputs)))
        return math.exp(logs / max(marginals[0].sum(), 1e-300)), marginals


def check_cells(cells: Axes) -> None:
    """Insist on enough cells to show a shape, and few enough to integrate over."""
    for axis in cells:
        if (size := axis.size - axis.atom_count) < 3:
            raise ValueError(
                f"{axis.name!r} has too few cells, {size}, to show a shape. Use more bins."
            )
    limits.check_memory(400.0 * math.prod(shape_of(cells)), "The quadrature", "Use fewer bins.")


def choose_splines(
    space: Space,
    knots: AutoKnots,
    degree: PerVariable[int],
    spans: Callable[[float], int],
    preview: Callable[[], tuple[float, Sequence[FloatArray]]],
    counted: Container[str],
) -> Axes:
    """The basis. For "auto", `preview` gives the size of a typical observation's sample and the
    marginals of all samples, and `spans` says what that size can use. The fit sees only the cells
    of the variables that are `counted`."""
    chosen = dict(zip(space.names, space.per_variable(knots), strict=True))
    if words := [name for name, each in chosen.items() if isinstance(each, str)]:
        if wrong := [chosen[name] for name in words if chosen[name] != "auto"]:
            raise ValueError(f"knots is {wrong[0]!r}. Give 'auto', a number, or breakpoints.")
        size, marginals = preview()
        count = spans(size) if len(marginals) < 3 else spans_of_three(spans(size))
        for axis, marginal in zip(space.axes, marginals, strict=True):
            if axis.name in words:
                chosen[axis.name] = auto_breaks(axis, marginal, count, axis.name in counted)
    rule = partial(_default_knots, variables=len(space.parts))
    splines = spline_axes(space, chosen, space.per_variable(degree, DEGREE), rule)
    size = math.prod(shape_of(splines))
    what = "coefficients in a likelihood fit"
    most = limits.DENSE_COEFFICIENTS if len(splines) < 3 else limits.SPLINE_COEFFICIENTS
    limits.check_count(size, most, what, 32.0 * size**2, "Use fewer knots.")
    return splines


def or_auto(space: Space, knots: AutoKnots) -> AutoKnots:
    """The knots of a model of a stack, which are "auto" where none are given."""
    pairs = zip(space.names, space.per_variable(knots), strict=True)
    return {name: "auto" if each is None else each for name, each in pairs}


def _default_knots(cells: Axis, degree: object, variables: int) -> FloatArray:
    most = _MOST_SPANS if variables < 3 else spans_of_three(_MOST_SPANS)
    spans = int(np.clip(int(_SPANS_PER_CELL * (len(cells.breaks) - 1)) - 1, 1, most))
    if cells.periodic:  # Whole cells lie between the knots, so that a fit turns with its counts.
        spans = max(circle_spans(cells), 1)
    return follow_cells(cells, spans + 1)
