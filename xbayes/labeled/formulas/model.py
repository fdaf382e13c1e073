"""The design matrix of a formula, for fitting and for predicting."""

import ast
import math
import threading
import warnings
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xbayes.core import limits
from xbayes.core.arrays.tensor import outer_each
from xbayes.core.errors import FitWarning, listing, warn
from xbayes.core.joint.design_matrix import SeenRegion, Terms
from xbayes.core.joint.smooths import Smooth, joint_roughness
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.formulas.covariates import has_left_edges, read, read_fitted
from xbayes.labeled.formulas.factors import Interpreter, column_count, is_curve, is_smooth
from xbayes.labeled.formulas.parsing import COLUMNS, Formula
from xbayes.labeled.stack.passes import spread_picks
from xbayes.labeled.stack.quantities import Column

_SUBSET_PAIRS = 40_000
"""The pairs of subsets of each term's categorical factors, which formulaic compares to code it."""

_CHUNK_VALUES = 2**21
"""The entries of the design that are made at once."""


_TYPICAL = 20_000
"""The samples that stand for all."""

_FILTERS = threading.Lock()
"""Threads take turns to change the filters of warnings."""


class _Compact(NamedTuple):
    """A design in which each smooth is a factor of one, and the points of those smooths."""

    columns: FloatArray
    points: Mapping[str, FloatArray]


class Model:
    """The design of the fitted samples, which fixes the knots, centers and levels.

    Attributes
    ----------
    complete
        Whether each sample has all covariates.
    terms
        The name of each column, such as ``bs(age, df=4)[1]``.
    effects
        For each column, the formula's term that made it, such as ``bs(age, df=4)`` or
        ``Intercept``.
    structure
        The same, with what a penalty needs to know of the terms.
    capped
        The effects with a smooth that could have more columns, and its k.
    """

    def __init__(self, formula: Formula, covariates: Mapping[str, xr.Variable], count: int) -> None:
        import formulaic

        self.covariates, self.formula, self._count = covariates, formula, count
        self._states: dict[ast.expr, dict[str, Any]] = {}
        columns = {name: read_fitted(name, each) for name, each in covariates.items()}
        frame = pd.DataFrame(columns, pd.RangeIndex(count))
        self._types: dict[Any, Any] = dict(frame.dtypes)
        self._ranges = {k: (a.min(), a.max()) for k, a in frame.select_dtypes("number").items()}
        self.complete = frame.notna().all(axis=1).to_numpy()
        terms = formulaic.Formula(list(formula.terms), _ordering="none")
        built, self._compact = self._materialize(terms, frame[self.complete])
        self._spec, self._places = built.model_spec, self.complete.cumsum() - 1
        self.smooths: dict[str, Smooth] = {
            name: self._states[formula.factors[name]]["smooth"] for name in self._compact.points
        }
        self._describe([str(name) for name in built.columns])

    def _describe(self, names: list[str]) -> None:
        """Name the columns. Each of formulaic's stands for the product of its term's smooths."""
        formula, terms, effects, blocks, curves = self.formula, list[str](), [], [], set()
        made = zip(formula.effects, formula.terms, self._spec.structure, strict=True)
        sources = [(effect, term) for effect, term, own in made for _ in own.columns]
        if not names:
            raise ValueError("The formula has no terms. Use '1' for the mean alone.")
        if len(names) != len(sources):
            raise ValueError(
                f"Two columns of the design share a name among {listing(names)}. Rename the "
                "covariate."
            )
        self._smooths_of: list[list[str]] = []
        self.capped: dict[str, int] = {}
        for name, (effect, term) in zip(names, sources, strict=True):
            factors = [each.expr for each in term.factors if each.expr in formula.factors]
            self._smooths_of.append([each for each in factors if each in self.smooths])
            own = [self.smooths[each] for each in self._smooths_of[-1]]
            width = math.prod(each.size for each in own)
            if own:
                blocks.append((slice(len(terms), len(terms) + width), joint_roughness(own)))
                if sizes := [each.size for each in own if each.is_capped]:
                    self.capped[effect] = max(sizes)
            elif any(is_curve(formula.factors[each]) for each in factors):
                curves.add(effect)
            terms += [f"{name}[{i + 1}]" for i in range(width)] if own else [name]
            effects += [effect] * width
        self.terms, self.effects = tuple(terms), tuple(effects)
        self.structure = Terms(self.effects, blocks, curves)

    @cached_property
    def matrix(self) -> FloatArray:
        """A row for each sample, of zeros if a covariate is missing."""
        return self.rows(np.arange(self._count))

    def rows(self, index: Array) -> FloatArray:
        """Some rows of it."""
        matrix, complete = np.zeros((len(index), len(self.terms))), self.complete[index]
        places, (columns, points) = self._places[index[complete]], self._compact
        matrix[complete] = self._expanded(
            columns[places], {k: a[places] for k, a in points.items()}
        )
        return matrix

    def chunks(self, index: Array) -> Iterator[tuple[Array, FloatArray]]:
        """The same in pieces, each with its part of the index."""
        step = max(_CHUNK_VALUES // len(self.terms), 1)
        return ((some, self.rows(some)) for some in np.split(index, range(step, len(index), step)))

    @cached_property
    def typical(self) -> Array:
        """The samples or some of many, with the ends of each covariate and one of each level."""
        rows, both = (
            np.flatnonzero(self.complete),
            [self._compact.columns, *self._compact.points.values()],
        )
        ends = np.concatenate([end for each in both for end in (each.argmin(0), each.argmax(0))])
        return np.asarray(rows[np.union1d(spread_picks(len(rows), _TYPICAL), ends)])

    def at(self, columns: Mapping[str, Any], count: int) -> tuple[FloatArray, Array]:
        """The design at new values, which are read already, or NaN where one is missing; and which
        lie outside the fitted ranges. It warns of those that lie far from all fitted ones."""
        frame = pd.DataFrame(columns, pd.RangeIndex(count))
        complete, is_outside = frame.notna().all(axis=1).to_numpy(), np.zeros(count, bool)
        matrix = np.full((count, len(self.terms)), np.nan)
        if complete.any():
            compact = self._materialize(self._spec, frame[complete])[1]
            matrix[complete] = self._expanded(*compact)
            if self._seen.is_far(self._places_of(compact)).any():
                warn(
                    f"Some values of {listing(self.formula.covariates)} lie far from all that were "
                    "fitted, so their densities rest on the form of the formula, and on no data. "
                    "Nor can they leave the fit's domain=. Keep to the fitted values.",
                    FitWarning,
                )
        for name, ends in self._ranges.items():
            is_outside |= complete & ~frame[name].between(*ends).to_numpy(bool, na_value=True)
        return matrix, is_outside

    def _places_of(self, compact: _Compact) -> FloatArray:
        """What the design depends on, besides cycles."""
        open_ones = [
            a
            for name, a in compact.points.items()
            if not getattr(self.smooths[name], "period", None)
        ]
        return np.hstack([compact.columns, *open_ones])

    @cached_property
    def _seen(self) -> SeenRegion:
        return SeenRegion.of(self._places_of(self._compact)[self._places[self.typical]])

    def as_numbers(self, name: str, column: Column) -> FloatArray:
        """New values of a covariate as floats, for `at_numbers`. A level is its position."""
        values = pd.Series(read(name, column, self.covariates[name]))
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.cat.codes.where(values.notna())
        return np.asarray(values.to_numpy(float, na_value=np.nan))

    def at_numbers(self, numbers: FloatArray) -> FloatArray:
        """The design for (rows, covariates), of which none is missing."""
        columns = {}
        for (name, dtype), values in zip(self._types.items(), numbers.T, strict=True):
            if isinstance(dtype, pd.CategoricalDtype):
                values = pd.Categorical.from_codes(values.astype(int), dtype=dtype)
            elif dtype.kind in "ib" and (values == values.round()).all():
                values = values.astype(bool if dtype.kind == "b" else int)
            elif dtype.kind == "f" and (values.astype(dtype) == values).all():
                values = values.astype(dtype)
            columns[name] = values
        return self.at(columns, len(numbers))[0]

    def warn_of_left_edges(self) -> None:
        """For predictions from groups that were labeled so."""
        for name, fitted in self.covariates.items():
            if has_left_edges(fitted) and self.formula.takes_as_number(name):
                warn(
                    f"The groups of {name!r} were fitted at their labels, which are the left edges "
                    "of ranges, so each prediction is for the range that starts at its value. To "
                    "predict at the value itself, use xbayes.regress_observations, or give the "
                    "groups their midpoints with assign_coords before regress."
                )

    def _expanded(self, columns: FloatArray, points: Mapping[str, FloatArray]) -> FloatArray:
        if not points:
            return columns
        bases = {name: self.smooths[name].basis(each) for name, each in points.items()}
        pairs = zip(columns.T, self._smooths_of, strict=True)
        return np.hstack(
            [outer_each([one[:, None], *map(bases.__getitem__, own)]) for one, own in pairs]
        )

    def _materialize(self, spec: Any, frame: pd.DataFrame) -> tuple[Any, _Compact]:
        """Compute the factors, and have formulaic code and multiply them."""
        from formulaic.errors import DataMismatchWarning

        frame = frame.reset_index(drop=True)
        try:
            with _FILTERS, warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                factors, points = self._factors(frame)
                built = spec.get_model_matrix(frame[[]], context=factors, na_action="ignore")
                columns = built.to_numpy(float)
                finite = np.isfinite(columns).all(axis=0)
        except Exception as error:  # The transforms check few of their arguments.
            raise ValueError(
                f"The formula does not apply to these covariates: {error!s:.500}"
            ) from None
        if not finite.all():
            raise ValueError(
                f"The terms {listing(built.columns[~finite])} are not finite for some samples. "
                "Change the formula, or leave those samples out."
            )
        return built, _Compact(columns, points)

    def _factors(self, frame: pd.DataFrame) -> tuple[dict[str, Any], dict[str, FloatArray]]:
        """The values of all factors and the points of the smooths, if they are within limits."""

        def check_columns(columns: int) -> None:
            nbytes, remedy = 8.0 * len(frame) * columns, "Use fewer levels, knots or interactions."
            limit = max(COLUMNS, 2 * self._count)
            limits.check_count(columns, limit, "columns of the design", nbytes, remedy)
            limits.check_memory(3 * nbytes, f"A design with {columns:,} columns", remedy)

        compute = Interpreter(frame, self._states, check_columns)
        trees, ones = self.formula.factors, np.ones(len(frame))
        points = {name: compute.smooth(tree) for name, tree in trees.items() if is_smooth(tree)}
        factors = {k: ones if k in points else compute.factor(tree) for k, tree in trees.items()}
        levels = {name: compute.level_count(values) for name, values in factors.items()}
        widths = {name: levels[name] or column_count(each) for name, each in factors.items()}
        categorical = {name for name, each in factors.items() if levels[name] or _sums_to_one(each)}
        terms = [[each.expr for each in term.factors] for term in self.formula.terms]
        if sum(4 ** len(categorical.intersection(term)) for term in terms) > _SUBSET_PAIRS:
            raise ValueError("Too many categorical factors interact. Join some into one.")
        widths |= {name: max(widths[name], 2) for name in categorical}
        check_columns(sum(math.prod(widths.get(name, 1) for name in term) for term in terms))
        widths |= {name: self._states[trees[name]]["smooth"].size for name in points}
        total = sum(math.prod(widths.get(name, 1) for name in term) for term in terms)
        limit, remedy = max(COLUMNS, 2 * self._count * (not points)), "Give each s() a smaller k=."
        limits.check_count(total, limit, "columns of the design", 8.0 * total * len(frame), remedy)
        return factors, points


def _sums_to_one(factor: Any) -> bool:
    return getattr(getattr(factor, "__formulaic_metadata__", None), "spans_intercept", False)
