"""Where each row lies in its sample's density, and the way back."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xbayes.aliases import Seed
from xbayes.core import seeds
from xbayes.core.distribution import transforms
from xbayes.core.errors import listing, warn
from xbayes.core.integration.patches import Densities
from xbayes.core.regions import levels
from xbayes.core.regression import moving
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.questions.row_kernels import RowKernel
from xbayes.labeled.questions.rows import MatchedRows
from xbayes.labeled.stack import coordinates
from xbayes.labeled.stack.space import Dimension, Space, as_names
from xbayes.labeled.stack.stack import with_description

_TURN = "xbayes_turn"
"""The attr that gives the place of a variable's ranks in their order."""

_LAST_RANK = 1e-14
"""A rank nearer to 1 has no digit left to say how far out its row lies."""


def coverage(densities: Any, data: Any, by: Any) -> xr.DataArray:
    """The probability of the smallest region that holds each row."""
    rows = MatchedRows.of(densities, data, by, "coverage")
    function = partial(levels.coverage, are_few=_are_few(rows))
    if rows.moves:
        function = partial(moving.coverage, **function.keywords, own=rows.moves.own)
    (values,) = rows.apply(RowKernel(function, rows.axes, outputs=1))
    long_name = "probability of the smallest region that holds the row"
    return rows.dataset({"coverage": with_description(values, long_name)})["coverage"]


def log_density(densities: Any, data: Any, by: Any, censored: Any) -> xr.DataArray:
    """The logarithm of the density at each row, in the variables' own units."""
    rows = MatchedRows.of(densities, data, by, "log_density", censored=censored)
    function: Any = transforms.log_density_at
    if rows.moves:
        function = partial(moving.log_density_at, own=rows.moves.own)
    (values,) = rows.apply(RowKernel(function, rows.axes, 1, check=_warn_of_zeros))
    long_name = f"logarithm of the density of {' and '.join(rows.space.names)}"
    return rows.dataset({"log_density": with_description(values, long_name)})["log_density"]


def _warn_of_zeros(logs: FloatArray) -> None:
    if count := np.count_nonzero(logs == -np.inf):
        warn(
            f"{count:,} {'rows lie' if count > 1 else 'row lies'} beyond the domain or in an empty "
            "cell, where the log-density is −inf. Fit with a domain= that holds all rows."
        )


def rosenblatt(
    densities: Any, data: Any, by: Any, order: Any, seed: Seed, censored: Any
) -> xr.Dataset:
    """Uniform variables under the same names."""
    kinds = [] if seed is None else _by_rounding(densities)
    if not kinds:
        return _rosenblatt(densities, data, by, order, seed, censored)
    root_seed = seeds.entropy(seed)
    first, *others = (_rosenblatt(each, data, by, order, root_seed, censored) for each in kinds)
    for other in others:
        first = first.assign({name: each.fillna(other[name]) for name, each in first.items()})
    return first


def _by_rounding(densities: Any) -> list[Any]:
    """If joined fits differ in their rounding, a copy for each kind, with NaN for the others."""
    steps = {
        name: each
        for name, each in densities.coords.items()
        if str(name).endswith("_basis_rounding") and each.ndim > 1
    }
    own = [
        each.isel({str(name).removesuffix("_rounding"): 0}, drop=True)
        for name, each in steps.items()
    ]
    own = list(xr.broadcast(*(each.reset_coords(drop=True).fillna(0).compute() for each in own)))
    kinds = []
    for values in sorted(set(zip(*(each.values.flat for each in own), strict=True))):
        is_own = xr.concat([each == v for each, v in zip(own, values, strict=True)], "step").all(
            "step"
        )
        alike = {
            name: xr.full_like(each, v).variable
            for (name, each), v in zip(steps.items(), values, strict=True)
        }
        kinds.append(densities.assign_coords(alike).where(is_own))
    return kinds


def _rosenblatt(
    densities: Any, data: Any, by: Any, order: Any, seed: Seed, censored: Any
) -> xr.Dataset:
    rows = MatchedRows.of(densities, data, by, "rosenblatt", censored=censored)
    space = rows.space
    order = _positions(rows.space, order)
    is_random = (
        seed is not None or censored is not None or any(axis.atom_count for axis in space.axes)
    )
    root_seed = seeds.entropy(seed) if is_random else 0
    roundings = {} if seed is None else {p.axis.name: _rounding(p) for p in space.parts}
    function = partial(transforms.rosenblatt, roundings=roundings, are_few=_are_few(rows))
    if rows.moves:
        function = partial(moving.rosenblatt, **function.keywords, own=rows.moves.own)
    check = partial(_warn_of_ends, [None if a.periodic else a.name for a in space.axes])
    kernel = RowKernel(function, rows.axes, len(space.parts), order, root_seed, check)
    ranks = {}
    for i, (name, values) in enumerate(zip(space.names, rows.apply(kernel), strict=True)):
        given = " and ".join(space.names[j] for j in order[: order.index(i)])
        ranks[name] = with_description(
            values, f"cumulative probability of {name}{given and ' given '}{given}"
        )
        ranks[name].attrs[_TURN] = order.index(i)
    return rows.dataset(ranks)


def _are_few(rows: MatchedRows) -> bool:
    """Whether hardly any rows share a density, as under a model with a continuous covariate."""
    return rows.model is not None and rows.model.is_continuous


def _rounding(part: Dimension) -> transforms.Rounding:
    origin, step = coordinates.rounding_of(part.about)
    return (origin, step) if step else None


def _warn_of_ends(names: Sequence[str | None], ranks: FloatArray) -> None:
    for name, own in zip(names, ranks, strict=True):
        if name and (count := np.count_nonzero((own == 0) | (own > 1 - _LAST_RANK))):
            warn(
                f"{count:,} {'rows lie' if count > 1 else 'row lies'} so far out in {name!r} that "
                "the rank is 0 or 1. It does not say how far, and inverse_rosenblatt makes an end "
                "of the domain of it. Rank such rows in a fit that includes them, or mask them."
            )


def inverse_rosenblatt(densities: Any, data: Any, by: Any, order: Any) -> xr.Dataset:
    """The variables in their own units."""
    rows = MatchedRows.of(densities, data, by, "inverse_rosenblatt", has_units=False)
    space = rows.space
    ranked = _ranked_order(space, data)
    order = _positions(space, ranked if order is None else order)
    if ranked is not None and order != _positions(space, ranked):
        warn(
            f"The ranks were taken in the order {listing(ranked)}, and order= gives another. That "
            "mixes up the variables' dependence. Leave order= out."
        )
    function = partial(_checked_inverse, are_few=_are_few(rows))
    if rows.moves:
        function = partial(moving.inverse_rosenblatt, values_of=function, own=rows.moves.own)
    found = rows.apply(RowKernel(function, rows.axes, len(space.parts), order))
    return rows.dataset(space.as_variables(found))


def _ranked_order(space: Space, data: Any) -> list[str] | None:
    """The order in which `rosenblatt` made these ranks, if they say so."""
    if not isinstance(data, Mapping):
        return None
    turns: dict[str, Any] = {
        name: getattr(data.get(name), "attrs", {}).get(_TURN) for name in space.names
    }
    return None if None in turns.values() else sorted(turns, key=turns.__getitem__)


def _checked_inverse(
    densities: Densities, sample: Array, shares: Sequence[FloatArray], are_few: bool
) -> list[FloatArray]:
    for axis, own in zip(densities.axes, shares, strict=True):
        if (beyond := np.abs(own - 0.5) > 0.5).any():
            raise ValueError(
                f"inverse_rosenblatt takes probabilities from 0 to 1, but {axis.name!r} holds "
                f"{own[beyond][0]:g}. Give it the result of rosenblatt."
            )
    return transforms.inverse_rosenblatt(densities, sample, shares, are_few)


def _positions(space: Space, order: Hashable | Sequence[Hashable]) -> list[int]:
    """Those of the variables that are named, and then the others."""
    positions = [0] if order is None else [space.find(name) for name in as_names(order)]
    if not positions or len(set(positions)) < len(positions):
        raise ValueError(f"order is {order!r}. Name each of {listing(space.names)} once.")
    return list(dict.fromkeys([*positions, *range(len(space.parts))]))
