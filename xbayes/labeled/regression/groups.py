"""The groups of similar rows of a design, in which a regression by likelihood sums its data."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from xbayes.core.likelihood.samples import Samples
from xbayes.core.regression.location import Columns
from xbayes.core.seeds import mixed, spread_picks
from xbayes.core.stack_models.design_matrix import Standardized, constant_in, standardize
from xbayes.core.stack_models.grouping import Cuts, effect_directions, members
from xbayes.core.stack_models.smooths import farthest
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.fitting.formula_design import FormulaDesign

_GROUPS = (160, 160, 240, 320, 400)
_GROUPS_PER_COLUMN = 4
"""The groups of a longer design, by its number of covariates. More blur less, and cost time."""

_PICKED = 20_000
"""The rows that the groups' borders are drawn among."""

_FOR_OUTERMOST = 8
"""One of so many groups is a single outermost row. More hold the ends better, and blur the rest."""

_BLUR = 2e-3
"""The share of a column's variance that may lie within groups which know nothing of its effect."""


@dataclass(frozen=True, eq=False)
class Groups:
    """Forms `count` groups by standardized columns, as the `picked` rows show them.

    `scaling` gives those columns the weights that they have in the groups. `constant` combines the
    design's columns to a constant. A row of weight zero has the group −1. No
    step holds the whole design.
    """

    design: FormulaDesign
    picked: Array
    standardized: Standardized
    scaling: Standardized
    constant: FloatArray
    count: int

    @classmethod
    def of(cls, design: FormulaDesign) -> Self:
        """Insist on a design that a likelihood can be fitted with."""
        used = np.flatnonzero(design.weights > 0)
        model = design.model
        if not len(used):
            raise ValueError("Nothing has a positive weight and all covariates of the formula.")
        picked = np.union1d(
            used[spread_picks(len(used), _PICKED)], np.intersect1d(model.typical, used)
        )
        matrix = model.rows(picked)
        if (constant := constant_in(matrix)) is None:
            raise ValueError(
                f"The formula {model.formula.text!r} has no intercept, so the density would "
                "be uniform where its terms are zero. For a fit by likelihood, leave the "
                "intercept in; or use method='least_squares'."
            )
        standardized = standardize(matrix, model.structure, design.weights[picked])
        # Each effect counts alike, and the rough columns of a smooth matter less.
        shares = np.nan_to_num(standardized.roughness).clip(1) ** -0.5
        shares /= np.bincount(standardized.effects, shares)[standardized.effects]
        factors = np.sqrt(np.append(1, shares))
        scaling = standardized._replace(transform=standardized.transform * factors)
        least = _GROUPS[min(len(model.covariates), len(_GROUPS) - 1)]
        count = min(len(used), max(least, _GROUPS_PER_COLUMN * len(model.terms)))
        return cls(design, picked, standardized, scaling, constant, count)

    @property
    def columns(self) -> Columns:
        """The standardized columns of any rows."""
        model = self.design.model
        standardized = self.standardized
        return Columns(standardized, lambda places: standardized.columns(model.rows(places)))

    @cached_property
    def to_design(self) -> FloatArray:
        """The standardized columns times this give a column of ones, and then the design's."""
        matrix = self.design.model.rows(self.picked)
        columns = self.standardized.columns(matrix)
        products = np.column_stack([columns.sum(axis=0), columns.T @ matrix])
        return np.asarray(np.linalg.lstsq(columns.T @ columns, products, 1e-12)[0], float)

    def numbers(self) -> Array:
        """The group of each row, by its columns."""
        model = self.design.model
        used = np.flatnonzero(self.design.weights > 0)
        numbers = np.full(len(self.design.weights), -1)
        scaling = self.scaling
        numbers[used] = np.arange(len(used))
        if len(used) > self.count:
            cuts = Cuts.of(scaling.columns(model.rows(self.picked)), self.picked, self.count)
            for rows, matrix in model.chunks(used):
                numbers[rows] = cuts.groups(scaling.columns(matrix), rows)
        return numbers

    def are_blurred(self, numbers: Array) -> bool:
        """Whether the groups should be formed anew, by the columns that matter most."""
        columns = self.scaling.columns(self.design.model.rows(self.picked))
        own = numbers[self.picked]
        means = members(own, self.count, 1 / np.bincount(own)[own]) @ columns
        return bool(((columns - means[own]) ** 2).mean(axis=0).max() > _BLUR)

    def by_effects(self, samples: Samples, means: FloatArray) -> Array:
        """Those new numbers, from the sums of some groups and their mean rows of the design.

        The outermost rows are groups of their own. No mean of a group lies so far out, and a
        density that nothing holds there can leave for an end of the domain.
        """
        scaling = self.scaling
        picked = self.picked
        directions = effect_directions(samples, scaling.columns(means), scaling)
        outer = picked[
            farthest(scaling.columns(self.design.model.rows(picked)), self.count // _FOR_OUTERMOST)
        ]
        inner = replace(
            self,
            picked=np.setdiff1d(picked, outer),
            scaling=scaling._replace(transform=scaling.transform @ directions),
            count=self.count - len(outer),
        )
        numbers = inner.numbers()
        numbers[outer] = inner.count + np.arange(len(outer))
        return numbers

    def means(self, numbers: Array, weights: FloatArray) -> FloatArray:
        """Each group's mean row of the design."""
        chunks = self.design.model.chunks(np.flatnonzero(numbers >= 0))
        sums = sum(
            members(numbers[rows], self.count, weights[rows]) @ each for rows, each in chunks
        )
        totals = np.bincount(numbers + 1, weights, self.count + 1)[1:, None]
        return np.asarray(sums / np.where(totals > 0, totals, 1))

    def examples(self, numbers: Array) -> FloatArray:
        """One row of the design from each group."""
        rows = self.picked[np.argsort(mixed(self.picked))]
        chosen = np.zeros(self.count, int)
        chosen[numbers[rows]] = rows
        return self.design.model.rows(chosen)
