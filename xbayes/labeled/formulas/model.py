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
from xbayes.core.regression.support import Support
from xbayes.core.seeds import spread_picks
from xbayes.core.stack_models.design_matrix import Terms
from xbayes.core.stack_models.smooths import Smooth, joint_roughness, smooth_of
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.formulas.covariates import TYPICAL, read, read_fitted
from xbayes.labeled.formulas.description import Description, States
from xbayes.labeled.formulas.factors import (
    ChooseSmooth,
    Interpreter,
    column_count,
    covariates_in,
    has_k,
    is_curve,
    is_smooth,
)
from xbayes.labeled.formulas.parsing import COLUMNS, Formula
from xbayes.labeled.stack.quantities import Column

_SUBSET_PAIRS = 40_000
"""The pairs of subsets of each term's categorical factors, which formulaic compares to code it."""

_CHUNK_VALUES = 2**21
"""The entries of the design that are made at once."""


_TYPICAL = 20_000
"""The samples that stand for all."""

_JOINTLY = 3
"""Up to so many numbers are looked at together for holes, also if they do not interact."""

_BEYOND = 0.05
"""A value lies outside the fitted range by this share of it. Chance leaves the very ends empty."""

_FILTERS = threading.Lock()
"""Threads take turns to change the filters of warnings."""


class _Compact(NamedTuple):
    """A design in which each smooth is a factor of one, and the points of those smooths.

    `places` has each factor's coordinates for the `Support`: levels, values, or covariates.
    """

    columns: FloatArray
    points: Mapping[str, FloatArray]
    places: Mapping[str, Array]


class NewRows(NamedTuple):
    """The design at new values and their places, which are NaN where a value is missing, and which
    lie outside the fitted ranges."""

    matrix: FloatArray
    places: FloatArray
    is_outside: Array


class Model:
    """The design of the fitted samples, which fixes the knots, centers and levels.

    With a stored `description`, the covariates are their quartiles and `count` is the number of
    terms. Such a model only predicts. `sizes` are the columns of some smooths that have no k.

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
    """

    def __init__(
        self,
        formula: Formula,
        covariates: Mapping[str, xr.Variable],
        count: int,
        *,
        description: Description | None = None,
        choose_smooth: ChooseSmooth = smooth_of,
        sizes: Mapping[str, int] | None = None,
    ) -> None:
        import formulaic

        self.covariates = covariates
        self.formula = formula
        self._count = count
        self._stored = description
        self._states: States = description.states if description else {}
        for name, size in (sizes or {}).items():
            self._states[ast.unparse(formula.factors[name])] = {"columns": size}
        columns = {name: read_fitted(name, each) for name, each in covariates.items()}
        frame = pd.DataFrame(columns, pd.RangeIndex(5 if description else count))
        self._types: dict[Any, Any] = dict(frame.dtypes)
        self._ranges = {k: (a.min(), a.max()) for k, a in frame.select_dtypes("number").items()}
        self.complete = frame.notna().all(axis=1).to_numpy()
        terms = formulaic.Formula(list(formula.terms), _ordering="none")
        if description:
            built, self._compact = self._materialize(terms, frame.iloc[[TYPICAL]], is_dummy=True)
        else:
            built, self._compact = self._materialize(terms, frame[self.complete], choose_smooth)
        self._spec = built.model_spec
        self._places = self.complete.cumsum() - 1
        self.smooths: dict[str, Smooth] = {
            name: self._smooth(name) for name in self._compact.points
        }
        self._describe([str(name) for name in built.columns])

    def _smooth(self, factor: str) -> Smooth:
        smooth: Smooth = self._states[ast.unparse(self.formula.factors[factor])]["smooth"]
        return smooth

    def _describe(self, names: list[str]) -> None:
        """Name the columns. Each of formulaic's stands for the product of its term's smooths."""
        formula = self.formula
        terms = list[str]()
        effects = []
        blocks = []
        curves = set()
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
        for name, (effect, term) in zip(names, sources, strict=True):
            factors = [each.expr for each in term.factors if each.expr in formula.factors]
            self._smooths_of.append([each for each in factors if each in self.smooths])
            own = [self.smooths[each] for each in self._smooths_of[-1]]
            width = math.prod(each.size for each in own)
            if own:
                blocks.append((slice(len(terms), len(terms) + width), joint_roughness(own)))
            elif any(is_curve(formula.factors[each]) for each in factors):
                curves.add(effect)
            terms += [f"{name}[{i + 1}]" for i in range(width)] if own else [name]
            effects += [effect] * width
        self.terms = tuple(terms)
        self.effects = tuple(effects)
        self.structure = Terms(self.effects, blocks, curves)

    @property
    def is_continuous(self) -> bool:
        """Whether a covariate takes many values."""
        support = self.description.support
        return bool(self.smooths) or bool((~support.is_level & ~support.is_pair).any())

    @property
    def capped(self) -> list[str]:
        """The smooths that could have more columns."""
        return [name for name, smooth in self.smooths.items() if smooth.is_capped]

    def may_grow(self, smooth: str) -> bool:
        """Whether it was given no k."""
        return not has_k(self.formula.factors[smooth])

    def columns_with(self, sizes: Mapping[str, int]) -> int:
        """The columns that it would have if some smooths had these sizes."""
        return sum(
            math.prod(sizes.get(name, self.smooths[name].size) for name in own)
            for own in self._smooths_of
        )

    def with_columns(self, sizes: Mapping[str, int]) -> "Model":
        """The same with those sizes."""
        known = {name: self.smooths[name].size for name in self.smooths if self.may_grow(name)}
        return Model(self.formula, self.covariates, self._count, sizes=known | dict(sizes))

    def points(self, smooth: str, index: Array) -> FloatArray:
        """Those of a smooth for some complete samples, as (samples, covariates)."""
        points = self._compact.points[smooth][self._places[index]]
        period = getattr(self.smooths[smooth], "period", None)
        return np.asarray(points % period if period else points)

    @cached_property
    def sort_keys(self) -> FloatArray:
        """For the complete samples, numbers that are equal where their covariates are."""
        columns = np.hstack([_joined(self._compact), *self._compact.points.values()])
        shares = (columns - columns.min(axis=0)) / (np.ptp(columns, axis=0) + 1e-300)
        keys = np.vecdot(shares.round(5), np.sqrt(np.arange(columns.shape[1]) + np.pi))
        return np.asarray(keys[self._places])

    @cached_property
    def matrix(self) -> FloatArray:
        """A row for each sample, of zeros if a covariate is missing."""
        return self._made(np.arange(self._count))

    def rows(self, index: Array) -> FloatArray:
        """Some rows of it. A small one is made once."""
        is_small = self._count * len(self.terms) <= 2 * _CHUNK_VALUES
        return self.matrix[index] if is_small else self._made(index)

    def _made(self, index: Array) -> FloatArray:
        matrix = np.zeros((len(index), len(self.terms)))
        complete = self.complete[index]
        places = self._places[index[complete]]
        columns, points, _ = self._compact
        matrix[complete] = self._expanded(
            columns[places], {k: a[places] for k, a in points.items()}
        )
        return matrix

    def chunks(self, index: Array) -> Iterator[tuple[Array, FloatArray]]:
        """The same in pieces, each with its part of the index."""
        step = max(_CHUNK_VALUES // len(self.terms), 1)
        return ((some, self.rows(some)) for some in np.split(index, range(step, len(index), step)))

    @cached_property
    def ends(self) -> Array:
        """The samples with the ends of each covariate, and one of each level."""
        both = [self._compact.columns, *self._compact.points.values()]
        ends = np.concatenate([end for each in both for end in (each.argmin(0), each.argmax(0))])
        return np.asarray(np.flatnonzero(self.complete)[np.unique(ends)])

    @cached_property
    def typical(self) -> Array:
        """The samples or some of many, with those ends."""
        rows = np.flatnonzero(self.complete)
        return np.union1d(rows[spread_picks(len(rows), _TYPICAL)], self.ends)

    @cached_property
    def description(self) -> Description:
        """What predictions need of the fitted samples."""
        if self._stored:
            return self._stored
        center = self.rows(self.typical).mean(axis=0)
        return Description(self._states, self._support(), center, {})

    def _support(self) -> Support:
        places = self._compact.places
        owners = [name for name, own in places.items() for _ in own.T]
        is_level = np.array([places[name].dtype.kind == "i" for name in owners], bool)
        names = [{factor.expr for factor in term.factors} for term in self.formula.terms]
        sets = [frozenset(i for i, name in enumerate(owners) if name in own) for own in names]
        if np.count_nonzero(~is_level) <= _JOINTLY:
            sets.append(frozenset(np.flatnonzero(~is_level).tolist()))
        largest = [own for own in dict.fromkeys(sets) if not any(own < other for other in sets)]
        return Support.of(_joined(self._compact), is_level, [sorted(own) for own in largest])

    @cached_property
    def support_cells(self) -> Array:
        """(tables, samples): each one's cell among those of all tables, or −1."""
        support = self.description.support
        cells = np.full((len(support.tables), self._count), -1, np.int32)
        first = 0
        for i, own in enumerate(support.cells_of(_joined(self._compact))):
            cells[i, self.complete] = first + own
            first += len(support.tables[i].cells)
        return cells

    def at(self, columns: Mapping[str, Any], count: int) -> NewRows:
        """The design at new values, which are read already."""
        frame = pd.DataFrame(columns, pd.RangeIndex(count))
        complete = frame.notna().all(axis=1).to_numpy()
        matrix = np.full((count, len(self.terms)), np.nan)
        places = np.full((count, len(self.description.support.low)), np.nan)
        if complete.any():
            compact = self._materialize(self._spec, frame[complete])[1]
            matrix[complete] = self._expanded(compact.columns, compact.points)
            places[complete] = _joined(compact)
        is_outside = np.zeros(count, bool)
        for name, (low, high) in self._ranges.items():
            margin = _BEYOND * (float(high) - float(low))
            is_within = frame[name].between(low - margin, high + margin)
            is_outside |= complete & ~is_within.to_numpy(bool, na_value=True)
        return NewRows(matrix, places, is_outside)

    def rests_on_rows(self, places: FloatArray, is_held: Array, warns: bool = True) -> Array:
        """Whether the levels at each place have rows, in a sample whose rows lie in these cells
        of the support. It `warns` of places far from all its rows."""
        rests = np.asarray(~np.isnan(places).any(axis=1) & is_held.any())
        verdict = self.description.support.judge(places[rests], is_held)
        if warns and verdict.is_far.any():
            warn(
                f"Some values of {listing(self.formula.covariates)} lie far from all that were "
                "fitted, or from all of their own level or group. So their densities rest on the "
                "form of the formula, and on no data. Nor can they leave the fit's domain=. Keep "
                "to the fitted values.",
                FitWarning,
            )
        rests[rests] = ~verdict.is_absent
        return rests

    def as_numbers(self, name: str, column: Column) -> FloatArray:
        """New values of a covariate as floats, for `at_numbers`. A level is its position."""
        values = pd.Series(read(name, column, self.covariates[name]))
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.cat.codes.where(values.notna())
        return np.asarray(values.to_numpy(float, na_value=np.nan))

    def at_numbers(self, numbers: FloatArray) -> NewRows:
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
        return self.at(columns, len(numbers))

    def _expanded(self, columns: FloatArray, points: Mapping[str, FloatArray]) -> FloatArray:
        if not points:
            return columns
        bases = {name: self.smooths[name].basis(each) for name, each in points.items()}
        pairs = zip(columns.T, self._smooths_of, strict=True)
        return np.hstack(
            [outer_each([one[:, None], *map(bases.__getitem__, own)]) for one, own in pairs]
        )

    def _materialize(
        self,
        spec: Any,
        frame: pd.DataFrame,
        choose_smooth: ChooseSmooth | None = None,
        is_dummy: bool = False,
    ) -> tuple[Any, _Compact]:
        """Compute the factors, and have formulaic code and multiply them. Of a frame that
        `is_dummy`, only the names of the columns count."""
        from formulaic.errors import DataMismatchWarning

        frame = frame.reset_index(drop=True)
        try:
            with _FILTERS, warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                factors, points, places = self._factors(frame, choose_smooth)
                built = spec.get_model_matrix(frame[[]], context=factors, na_action="ignore")
                columns = built.to_numpy(float)
                finite = np.isfinite(columns).all(axis=0)
        except Exception as error:  # The transforms check few of their arguments.
            raise ValueError(
                f"The formula does not apply to these covariates: {error!s:.500}"
            ) from None
        if not (finite.all() or is_dummy):
            raise ValueError(
                f"The terms {listing(built.columns[~finite])} are not finite for some samples. "
                "Change the formula, or leave those samples out."
            )
        return built, _Compact(columns, points, places)

    def _factors(
        self, frame: pd.DataFrame, choose_smooth: ChooseSmooth | None
    ) -> tuple[dict[str, Any], dict[str, FloatArray], dict[str, Array]]:
        """The factors' values, the smooths' points and all places, if they are within limits."""

        def check_columns(columns: int) -> None:
            nbytes = 8.0 * len(frame) * columns
            remedy = "Use fewer levels, knots or interactions."
            limit = max(COLUMNS, 2 * self._count)
            limits.check_count(columns, limit, "columns of the design", nbytes, remedy)
            limits.check_memory(3 * nbytes, f"A design with {columns:,} columns", remedy)

        compute = Interpreter(frame, self._states, choose_smooth, check_columns)
        trees = self.formula.factors
        ones = np.ones(len(frame))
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
        widths |= {name: self._smooth(name).size for name in points}
        total = sum(math.prod(widths.get(name, 1) for name in term) for term in terms)
        limit = COLUMNS if points else max(COLUMNS, 2 * self._count)
        remedy = "Give each s() a smaller k=."
        limits.check_count(total, limit, "columns of the design", 8.0 * total * len(frame), remedy)
        places: dict[str, Array] = {}
        for name, values in factors.items():
            if name in points:
                if not getattr(self._smooth(name), "period", None):  # A cycle has no far end.
                    places[name] = points[name]
            elif levels[name]:
                places[name] = np.asarray(compute.codes(values), int)[:, None]
            elif is_curve(trees[name]):
                used = dict.fromkeys(covariates_in(trees[name], list(frame)))
                numbers = [each for each in used if each in self._ranges]
                places[name] = frame[numbers].to_numpy(float)
            else:
                places[name] = np.asarray(values, float).reshape(len(frame), -1)
        return factors, points, places


def _joined(compact: _Compact) -> FloatArray:
    """All places as (rows, coordinates)."""
    return np.hstack([np.empty((len(compact.columns), 0)), *compact.places.values()])


def _sums_to_one(factor: Any) -> bool:
    return getattr(getattr(factor, "__formulaic_metadata__", None), "spans_intercept", False)
