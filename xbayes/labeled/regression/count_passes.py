"""The passes of a regression of counts: sum the samples, fit the sums, and return to each."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from xbayes.core.regression.dispersion import Bundles
from xbayes.core.regression.model import Regression
from xbayes.core.rows.clusters import REGRESSION_SLOTS
from xbayes.core.space import geometry
from xbayes.core.stack_models.grouping import members
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting.slots import slot_of
from xbayes.labeled.engine.apply import NUMBER, Output
from xbayes.labeled.fitting.counts import (
    SampleReader,
    Tick,
    as_clr,
)
from xbayes.labeled.fitting.formula_design import FormulaDesign
from xbayes.labeled.fitting.gathering import MODEL
from xbayes.labeled.formulas.stored import CELL, SUPPORT
from xbayes.labeled.regression.driver import Driver
from xbayes.labeled.regression.groups import Groups
from xbayes.labeled.stack.passes import Passes, by_name
from xbayes.labeled.stack.space import Space


@dataclass(frozen=True, eq=False)
class _Fitted:
    """A model, and the numbers of the groups that it had data for."""

    model: Regression
    groups: Array


@dataclass(frozen=True, eq=False)
class _Bundling:
    """The samples are summed by bundle: those of one group of covariates, and of one slot.

    A slot is a cluster, or a stretch of a dated series. Without `slots`, each group is a bundle.
    """

    slots: Array | None
    count: int

    @classmethod
    def of(cls, design: FormulaDesign, groups: Groups, numbers: Array) -> Self:
        """For samples in groups with these numbers, or −1 if they are not used."""
        used = int(np.count_nonzero(numbers >= 0))
        slots = design.clusters
        if design.times is not None:
            stretches = int(design.times.max()) + 1
            slots = design.times * min(REGRESSION_SLOTS, stretches) // stretches
        elif slots is not None and numbers.max() + 1 < used:
            slots = slot_of(slots, REGRESSION_SLOTS)  # More would take too much memory.
        slot_count = 1 if slots is None else int(slots.max()) + 1
        return cls(slots, min(groups.count * slot_count, used))

    def bundles(self, numbers: Array) -> Array:
        """That of each sample, or −1."""
        if self.slots is None:
            return numbers
        is_used = numbers >= 0
        pairs = numbers * (self.slots.max() + 1) + self.slots
        found = np.full(len(numbers), -1)
        found[is_used] = np.unique(pairs[is_used], return_inverse=True)[1]
        return found


@dataclass(frozen=True, eq=False)
class CountRegression:
    """That of one column of a stack. The `weights` of its samples have the mean one.

    `numbers` has the group of each sample, or −1.
    """

    read: SampleReader
    design: FormulaDesign
    weights: FloatArray
    groups: Groups
    numbers: Array
    space: Space
    driver: Driver
    step: int
    tick: Tick

    def __call__(
        self, passes: Passes, values: xr.Variable, sizes: xr.Variable, place: xr.Variable
    ) -> dict[str, Any]:
        """The results by name, for a column with these counts at this flat position."""
        numbers = xr.Variable("xbayes row", self.numbers)
        bundles = numbers.copy(data=self._bundling.bundles(self.numbers))
        counts, columns, support = passes.samples(self._sum, [values, sizes, bundles], self._sums)
        if self.groups.are_blurred(self.numbers):
            each_row = Output(dict(numbers.sizes), int)
            numbers, bundles = passes.once(self._regroup, [counts, columns], [each_row, each_row])
            counts, columns, _ = passes.samples(
                self._sum, [values, sizes, bundles], self._sums, second_pass=True
            )

        (fit,) = passes.once(self._fit, [counts, columns, numbers, bundles], [MODEL])
        found = by_name(passes.once, self._report, [fit, numbers, place], self.driver.outputs)

        total = replace(NUMBER, summed=True)
        outputs = [self.space.out, self.space.out, total, total]
        fitted, residual, deviance, null_deviance = replace(passes, step=self.step).samples(
            self._residuals, [values, sizes, fit], outputs, second_pass=True
        )
        return found | {
            "fitted": fitted,
            "residual": residual,
            SUPPORT: support,
            "r_squared": 1 - deviance / null_deviance.where(null_deviance > 0),
        }

    @property
    def _bundling(self) -> _Bundling:
        return _Bundling.of(self.design, self.groups, self.numbers)

    @property
    def _sums(self) -> list[Output]:
        """What `_sum` gives."""
        model = self.design.model
        bundles = {"xbayes bundle": self._bundling.count}
        return [
            Output(bundles | self.read.sizes, summed=True),
            Output(bundles | {"xbayes term": len(model.terms)}, summed=True),
            Output({CELL: model.description.support.size}, summed=True),
        ]

    def _sum(self, block: Array, sizes: Array, bundles: Array, places: Array) -> list[FloatArray]:
        """Each bundle's counts and its sums of the design's columns, and the support's samples."""
        model = self.design.model
        present, samples = self.read(block, sizes)
        rows = places[present] % len(self.weights)
        weights = self.weights[rows]
        summing = members(bundles[0, rows].clip(0), self._bundling.count, weights)
        cells = model.support_cells[:, rows[weights > 0]]
        return [
            summing @ samples.values,
            summing @ (samples.totals[:, None] * model.rows(rows)),
            np.bincount(cells.ravel(), minlength=model.description.support.size).astype(float),
        ]

    def _regroup(self, counts: FloatArray, columns: FloatArray) -> list[Array]:
        """New groups along the combinations of the columns that matter, and their bundles."""
        has_data, sums = self.read.present(counts)
        numbers = self.numbers
        if has_data.any():
            numbers = self.groups.by_effects(sums, columns[has_data] / sums.totals[:, None])
        return [numbers, self._bundling.bundles(numbers)]

    def _fit(
        self, counts: FloatArray, columns: FloatArray, numbers: Array, bundles: Array
    ) -> list[_Fitted | None]:
        has_data, sums = self.read.present(counts)
        if not has_data.any():
            return [None]
        # Any one sample of a bundle tells its group and its slot.
        examples = np.zeros(len(counts), int)
        examples[bundles[bundles >= 0]] = np.flatnonzero(bundles >= 0)
        examples = examples[has_data]
        present, groups = np.unique(numbers[examples], return_inverse=True)

        found = Bundles(sums, groups, slots=groups, dependence="samples")
        slots = self._bundling.slots
        if slots is not None and self.design.times is not None:
            found = replace(found, times=slots[examples])
        elif slots is not None:
            found = replace(found, slots=slots[examples])

        summing = members(groups, len(present))
        mean_columns = summing @ columns[has_data] / (summing @ sums.totals)[:, None]
        return [_Fitted(self.driver.fit(found, mean_columns, partial(self.tick, 0)), present)]

    def _report(self, fitted: _Fitted | None, numbers: Array, place: Array) -> dict[str, Any]:
        if fitted is None:
            return {}
        examples = self.groups.examples(numbers)[fitted.groups]
        return self.driver.report(fitted.model, examples, {}, int(place), partial(self.tick, 0))

    def _residuals(self, block: Array, sizes: Array, fits: Array, places: Array) -> list[Any]:
        """Each sample's fit and residual. Then the deviance of all, and that without covariates."""
        has_data, samples = self.read(block, sizes)
        rows = places % len(self.weights)
        is_complete = self.design.model.complete[rows]
        samples = samples.take(is_complete[has_data])
        is_used = has_data & is_complete
        fitted, residual = np.full((2, len(block), *self.space.out.shape), np.nan)
        self.tick(len(block))
        if fits[0] is None or not is_used.any():
            return [fitted, residual, 0, 0]

        model: Regression = fits[0].model
        axes = self.space.axes
        theta = model.at(self.design.model.rows(rows[is_used]))
        fitted[is_used] = as_clr(model.common.splines(theta) + model.correction.splines, axes)
        deviations = model.common.differences(model.residuals(samples, theta))
        residual[is_used] = geometry.center(deviations, axes)
        weights = self.weights[rows[is_used]]
        deviances, null_deviances = model.deviances(samples, theta)
        return [fitted, residual, weights @ deviances, weights @ null_deviances]
