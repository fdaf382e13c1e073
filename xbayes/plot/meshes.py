"""The numbers of a figure: densities on the cells of their variables, and the regions they fill."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import xarray as xr

from xbayes.core.arrays.tensor import flat, outer, per_sample
from xbayes.core.distribution.probabilities import grid_log_probabilities, log_shares
from xbayes.core.errors import listing
from xbayes.core.integration.gauss_rules import log_integral
from xbayes.core.integration.patches import Densities, block_size
from xbayes.core.space.axis import Axes, Axis, find_pole
from xbayes.core.space.densities import at_cells, default_grid, log_density
from xbayes.core.space.scales import LINEAR
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import Output
from xbayes.labeled.operations.transform import clr_of, counts_of
from xbayes.labeled.questions.rebinning import in_order_of
from xbayes.labeled.stack import coordinates
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.space import Space
from xbayes.labeled.stack.stack import Stack
from xbayes.plot.text import with_literal_labels
from xbayes.plot.variables import GAP, PlotVariable, Role, Side, page_scale

_SPANS_PER_DENSITY = 100
_MOST_SPANS = 400
"""The spans that one density gets along a variable, and all together. More draw more slowly."""

_FINE_CELLS = 100
"""Fewer cells are drawn one by one if they are unequal or wrap, since contours would bend them."""


@dataclass(frozen=True, eq=False)
class Layer:
    """A value for each sample and cell of a mesh, and what it is."""

    kind: Literal["clr", "density", "counts", "residual", "regions"]
    values: FloatArray
    long_name: str
    units: str = "1"


@dataclass(frozen=True, eq=False)
class Mesh:
    """Densities on the cells of their variables.

    Attributes
    ----------
    samples
        Over the sample dims and with their labels, each sample's place along the first axis of
        `masses` and of any layer.
    masses
        The probability of each cell.
    """

    variables: tuple[PlotVariable, ...]
    samples: xr.DataArray
    masses: FloatArray

    @property
    def cells(self) -> Axes:
        """The cells of each variable."""
        return tuple(variable.cells for variable in self.variables)

    @property
    def is_rose(self) -> bool:
        """Whether it is drawn on polar axes."""
        return any(variable.role == "angle" for variable in self.variables)

    @property
    def areas(self) -> FloatArray:
        """The area of each cell on the page."""
        return outer([variable.widths for variable in self.variables])

    @cached_property
    def density(self) -> Layer:
        """The density of the variables as they run along the page, so that area is probability."""
        values = self.masses / self.areas
        linear = [variable.scale == LINEAR for variable in self.variables]
        space = Space(
            tuple(replace(variable.part, about=variable.attrs) for variable in self.variables)
        )
        rooted = any(variable.scale.name == "sqrt" for variable in self.variables)
        names = " and ".join(variable.transformed_name for variable in self.variables)
        units = "1" if rooted else space.units([-int(each) for each in linear])
        return Layer("density", values, "density" if all(linear) else f"density of {names}", units)

    @cached_property
    def outside(self) -> FloatArray:
        """The probability outside the smallest region on the page that reaches each cell.

        A point mass lies in every region. The domain and each strip share the rest in proportion.
        """
        result = np.ones(self.masses.shape)
        in_points = np.zeros(len(self.masses))
        pole = find_pole(self.cells)
        pieces = []
        each = [[v.cells.interval, *(slice(i, i + 1) for i in v.strips)] for v in self.variables]
        for piece in itertools.product(*each):
            atoms = [part != axis.interval for part, axis in zip(piece, self.cells, strict=True)]
            if all(atoms) or (pole and piece[pole[0]] == slice(0, 1)):
                in_points += flat(self.masses[:, *piece]).sum(axis=1)
            else:
                pieces.append(piece)
        for piece in pieces:
            shares = _share_no_higher(self.density.values[:, *piece], self.masses[:, *piece])
            result[:, *piece] = shares * per_sample(1 - in_points, shares)
        return np.where(np.isnan(self.masses), np.nan, np.where(self.masses > 0, result, 0))

    def region(self, probability: float) -> Array:
        """Whether each cell lies in its sample's smallest region of this probability."""
        return self.outside > 1 - probability + 1e-12

    @cached_property
    def extent(self) -> Array:
        """Whether each cell of each sample lies where the rows were, and not in a far tail."""
        masks = []
        for variable in self.variables:
            low, high = variable.part.about.get(coordinates.EXTENT, (-np.inf, np.inf))
            breaks = variable.cells.breaks
            is_inside = (breaks[1:] > low) & (breaks[:-1] < high)
            masks.append(variable.cells.with_atom_values(1.0 * is_inside, (1, 1)))
        return np.broadcast_to(outer(masks) > 0, self.masses.shape)

    def marginal(self, keep: int) -> "Mesh":
        """The arithmetic marginal of one variable, along a straight x axis."""
        others = tuple(i + 1 for i in range(len(self.variables)) if i != keep)
        variable = replace(self.variables[keep], role="straight", side="x")
        return Mesh((variable,), self.samples, self.masses.sum(axis=others))

    def spread(self, values: FloatArray) -> FloatArray:
        """Values of cells, along the last axes, at the points that matplotlib gets."""
        for axis, variable in enumerate(self.variables, -len(self.variables)):
            cells = variable.points[1]
            values = np.take(values, cells, axis)
            np.moveaxis(values, axis, 0)[cells == GAP] = np.nan
        return values

    def labeled(self, layer: Layer) -> xr.DataArray:
        """A layer as xarray's plots take it."""
        coords = {v.name: (v.name, v.points[0], v.attrs) for v in self.variables}
        units = {"units": layer.units} if layer.units != "1" else {}
        attrs = {"long_name": layer.long_name, **units}
        values = self.spread(layer.values[self.samples.values])
        array = xr.DataArray(
            values, self.samples.coords, (*self.samples.dims, *coords), attrs=attrs
        )
        return array.assign_coords(coords)


def _share_no_higher(heights: FloatArray, masses: FloatArray) -> FloatArray:
    """For each cell, the share of its sample's mass in cells no higher, but for rounding."""
    shares = np.zeros(flat(masses).shape)
    for share, height, mass in zip(shares, flat(heights), flat(masses), strict=True):
        if mass.sum() > 0:
            order = np.argsort(height)
            last = np.searchsorted(height[order], height * (1 + 1e-9), "right") - 1
            share[:] = mass[order].cumsum()[last] / mass.sum()
    return shares.reshape(masses.shape)


def lay_out(
    stack: Stack, options: Mapping[str, Any], rose: bool | None
) -> tuple[PlotVariable, ...]:
    """A variable for each variable, on its own breaks."""
    parts = stack.space.parts
    names = stack.space.names
    periodic = [part.axis.periodic for part in parts]
    ax = options.get("ax")
    if rose is None:
        rose = sum(periodic) == 1 and (ax is None or ax.name == "polar")
    if rose and not any(periodic):
        raise ValueError(
            f"A rose needs a periodic variable, but {stack.title} is a density of "
            f"{listing(names)} without a period. Count or declare it with period=."
        )
    if rose and ax is not None and ax.name != "polar":
        raise ValueError("A rose needs polar axes. Make them with add_subplot(projection='polar').")
    asked: dict[int, Side] = {
        stack.space.find(options[s]): s for s in ("x", "y") if options.get(s) is not None
    }
    turned = asked.get(0) == "y" or asked.get(1) == "x"
    if rose and sum(periodic) == 1:
        turned = not periodic[0]
    sides: Sequence[Side] = ("y", "x") if turned else ("x", "y")
    variables = []
    for part, side in zip(parts, sides, strict=False):
        role: Role = "straight" if not rose else "angle" if side == "x" else "radius"
        scale = page_scale(part.axis, options.get(f"{side}scale"))
        variables.append(PlotVariable(part, part.axis, scale, side, role))
    return tuple(variables)


def read_mesh(
    stack: Stack,
    variables: Sequence[PlotVariable],
    facets: Sequence[Hashable] = (),
    stepped: bool = False,
) -> Mesh:
    """A grid on its own cells, or splines on cells that follow their knots and their peaks."""
    samples = _sample_numbers(stack, facets)
    axes = stack.space.axes
    if not stack.space.is_spline:
        reader = stack.reader
        masses = loaded(stack, stack.apply(lambda b: [reader.masses(b)], [stack.space.out])[0])
        stepped = stepped or any(
            variable.part.labels is not None
            or ((axis.periodic or not axis.is_even) and axis.size < _FINE_CELLS)
            for variable, axis in zip(variables, axes, strict=True)
        )
        pairs = zip(variables, axes, strict=True)
        return Mesh(tuple(replace(v, cells=a, stepped=stepped) for v, a in pairs), samples, masses)
    logs = log_density(loaded(stack, clr_of(stack)), axes)
    logs -= per_sample(log_integral(logs, axes), logs)
    points = [default_grid(axis).unit_breaks for axis in axes]
    for last in (False, False, True):
        cells = tuple(map(_cells_around, axes, points))
        variables = tuple(replace(v, cells=c) for v, c in zip(variables, cells, strict=True))
        masses = np.exp(at_cells(logs, axes, cells)) * outer([v.node_weights for v in variables])
        mesh = Mesh(variables, samples, masses)
        if not last:
            points = [_refined(each, mesh.marginal(i)) for i, each in enumerate(points)]
    return mesh


def loaded(stack: Stack, values: xr.Variable) -> FloatArray:
    """The values in memory, with one axis for all samples."""
    return np.asarray(values.values, float).reshape(-1, *values.shape[len(stack.samples.dims) :])


def _sample_numbers(stack: Stack, facets: Sequence[Hashable]) -> xr.DataArray:
    dims = stack.samples.dims
    shape = [stack.variable.sizes[dim] for dim in dims]
    samples = xr.DataArray(
        np.arange(np.prod(shape, dtype=int)).reshape(shape), stack.samples.coords, dims
    )
    # Titles list the scalar coordinates, of which only the sample's labels are of interest.
    ours = [
        n for n in samples.coords if str(n).endswith(("alpha", "stiffness", *coordinates.SUFFIXES))
    ]
    samples = samples.drop_vars(set(ours) - set(dims)).squeeze([d for d in dims if d not in facets])
    return with_literal_labels(samples.compute().copy())


def _cells_around(spline: Axis, unit_points: FloatArray) -> Axis:
    """The cells of the trapezoid rule."""
    breaks = spline.from_unit(np.r_[0, (unit_points[:-1] + unit_points[1:]) / 2, 1])
    return spline.with_breaks(breaks, 0, spline.with_atom_values(spline.from_unit(unit_points)))


def _refined(points: FloatArray, marginal: Mesh) -> FloatArray:
    """Cut the spans where some sample has much of its mass. The root gives the tails their part."""
    cells = marginal.cells[0]
    widths = np.diff(points)
    heights = np.nan_to_num(marginal.masses / cells.unit_widths)[:, cells.interval]
    need = np.maximum(heights[:, :-1], heights[:, 1:]) ** 0.25 * widths
    need = (need / np.maximum(need.sum(axis=1, keepdims=True), 1e-300)).max(axis=0, initial=0)
    parts = np.rint(need * min(_SPANS_PER_DENSITY, _MOST_SPANS / max(need.sum(), 1)))
    ends = np.append(0, np.maximum(parts, 1).cumsum())
    return np.asarray(np.interp(np.arange(ends[-1] + 1), ends, points))


def read_layer(stack: Stack, mesh: Mesh, kind: str) -> Layer:
    """The clr, density or counts of a stack on a mesh's cells. It need not be the mesh's own."""
    reader = stack.reader
    axes = stack.space.axes
    if kind == "counts":
        if reader.kind not in ("counts", None):
            raise ValueError(
                f"{stack.title} holds no counts. Draw the histogram, draw this over it with "
                ".bayes.plot.check(counts), or use kind='density'."
            )
        return Layer("counts", loaded(stack, counts_of(stack)), "counts")
    clr = loaded(stack, clr_of(stack))
    if kind == "clr":
        return Layer("clr", at_cells(clr, axes, mesh.cells), "clr")
    logs = log_density(clr, axes)
    weights = [cells.unit_widths for cells in mesh.cells]
    if axes[0].degree:
        logs = at_cells(logs, axes, mesh.cells)
        weights = [v.node_weights for v in mesh.variables]
    logs = log_shares(logs + np.log(outer(weights)))
    return replace(mesh, masses=np.exp(logs)).density


def masses_on(stack: Stack, variables: Sequence[PlotVariable]) -> xr.DataArray:
    """The probabilities that any densities give these variables' cells. Others are summed."""
    own = {variable.name: variable.cells for variable in variables}
    reader = stack.reader
    shared = Space(tuple(part for part in stack.space.parts if part.axis.name in own))
    ours = Space(tuple(v.part for v in variables))
    in_order_of(ours, shared if shared.parts else stack.space, "The other density")
    cells = tuple(own.get(a.name, a.with_breaks(a.breaks[[0, -1]])) for a in reader.axes)
    out = Output({axis.name: axis.size for axis in cells})

    def kernel(densities: Densities) -> list[FloatArray]:
        return [np.exp(log_shares(grid_log_probabilities(densities, cells)))]

    values = stack.ask(kernel, [out], step=block_size(reader.axes, out.shape))[0]
    masses = xr.DataArray(values, stack.samples.coords)
    others = [name for name in out.sizes if name not in own]
    return masses.sum(others, skipna=False).transpose(..., *own)


def of_same_samples(other: xr.DataArray, stack: Stack) -> xr.DataArray:
    """Pick from a whole stack the samples that another was picked from it with."""
    picked = {
        dim: stack.samples.coords[dim].values
        for dim in parse_stack(other).samples.dims
        if dim in stack.samples.coords and dim in other.indexes
    }
    try:
        return other.sel(picked)
    except KeyError:
        raise ValueError(
            f"The other array lacks some of the labels along {listing(picked)}. Select the same "
            "samples from both."
        ) from None
