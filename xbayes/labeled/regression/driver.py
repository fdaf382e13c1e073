"""The fit and the report of a regression by likelihood, for rows and for counts alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from xbayes.core import limits
from xbayes.core.arrays.tensor import outer_sum, per_sample
from xbayes.core.likelihood.basis import PenaltyBases
from xbayes.core.likelihood.search_state import SearchState
from xbayes.core.likelihood.tails.correction import Correction
from xbayes.core.regression.check import Centers, find_miss
from xbayes.core.regression.dispersion import Bundles
from xbayes.core.regression.model import Regression
from xbayes.core.regression.significance import p_values
from xbayes.core.seeds import generator
from xbayes.core.space import geometry
from xbayes.core.space.axis import Axes
from xbayes.core.space.wider import narrowed
from xbayes.core.stack_models.common_basis import Tick
from xbayes.core.stack_models.design_matrix import Terms
from xbayes.core.typing import FloatArray
from xbayes.labeled.engine.apply import Output
from xbayes.labeled.fitting import verdicts
from xbayes.labeled.fitting.counts import FitInput
from xbayes.labeled.fitting.doubts import Doubts, of_thinly_carried, of_untestable
from xbayes.labeled.regression.groups import Groups
from xbayes.labeled.regression.result import Inference


@dataclass(frozen=True, eq=False)
class Driver:
    """Takes one column of samples from the sums of its bundles to its `outputs`.

    `constant` combines the design's columns to a constant. The variables that are `moved` are z.
    """

    bases: PenaltyBases
    axes: Axes
    terms: Terms
    constant: FloatArray
    moved: Sequence[int]
    inference: Inference
    doubts: Doubts
    outputs: dict[str, Output]

    @classmethod
    def of(
        cls,
        groups: Groups,
        fit_input: FitInput,
        inference: Inference,
        doubts: Doubts,
        moved: Sequence[int] = (),
    ) -> Self:
        """Insist on a size that can be fitted."""
        model = groups.design.model
        space = fit_input.space
        groups.design.check_size(space)
        terms = {"term": len(model.terms)}
        draws = {"draw": inference.draws} if inference.draws else {}
        beta = Output(draws | terms | space.out.sizes)
        limits.check_memory(8.0 * math.prod(beta.shape), f"{inference.draws:,} draws", "Use fewer.")
        outputs = {
            "beta": beta,
            "statistic": Output(terms),
            "p_value": Output(terms),
            "term_p_value": Output({"xbayes effect": len(set(model.effects))}),
            "converged": verdicts.CONVERGED,
            "misfit": verdicts.MISFIT,
            "doubt": verdicts.DOUBT,
        }
        return cls(
            bases=fit_input.bases,
            axes=space.axes,
            terms=model.structure,
            constant=groups.constant,
            moved=moved,
            inference=inference,
            doubts=doubts,
            outputs=outputs,
        )

    def fit(self, bundles: Bundles, matrix: FloatArray, tick: Tick) -> Regression:
        """`matrix` has each group's mean row of the design."""
        return Regression.of(self.bases, bundles, matrix, self.terms, self.moved, tick)

    def report(
        self, model: Regression, examples: FloatArray, centers: Centers, place: int, tick: Tick
    ) -> dict[str, Any]:
        """For the model at this flat position. `examples` and `centers` are for `find_miss`."""
        inference = self.inference
        effects = model.splines(model.fit.theta, self.constant)
        beta = self._beta(model.tails.widened(effects), model.correction)
        inner = tuple(
            axis if axis.size == own.size else own.with_reference(axis.reference)
            for axis, own in zip(self.axes, model.samples.splines, strict=True)
        )
        weighed = model.common.weighed(inner)
        centered = geometry.center(narrowed(beta, self.axes, inner, self.constant), weighed)
        found = {
            "beta": beta,
            "statistic": geometry.inner(centered, centered, weighed),
            "converged": model.fit.converged[0],
            "misfit": find_miss(model, examples, centers),
        }
        untestable: list[str] = []
        if inference.flips:
            tests = p_values(model, inference.flips, inference.root_seed)
            found["p_value"] = tests.of_columns
            found["term_p_value"] = tests.of_effects
            untestable = tests.untestable
        if inference.draws:
            rng = generator(inference.root_seed, place)
            drawn = model.draws(inference.draws, inference.root_seed, rng, tick)
            found["beta"] = np.array([self._drawn(model, each, rng) for each in drawn])
            found["converged"] &= all(each.converged[0] for each in drawn)
        found["doubt"] = self._doubt(model, untestable)
        return found

    def _doubt(self, model: Regression, untestable: Sequence[str]) -> str:
        """Why draws and tests may be too sure, if they may."""
        if not model.dispersion:
            return ""
        if doubt := self.doubts(model.dispersion.clusters, model.dispersion.of_mean):
            return doubt
        if self.inference.cluster is None or not (self.inference.flips or self.inference.draws):
            return ""
        if untestable:
            return of_untestable(untestable)
        thin = model.thinly_carried()
        return of_thinly_carried(thin) if thin else ""

    def _drawn(self, model: Regression, draw: SearchState, rng: np.random.Generator) -> FloatArray:
        tails = model.tails
        refinements = draw.refinements[0].max(axis=0).tolist()
        correction = tails.drawn(
            0, model.by_group(draw.theta), refinements, rng, model.tail_dispersion
        )
        return self._beta(tails.widened(model.splines(draw.theta, self.constant)), correction)

    def _beta(self, effects: FloatArray, correction: Correction) -> FloatArray:
        """The clr of each column. The tails belong to the constant."""
        offset = outer_sum([axis.offset for axis in self.axes])
        logs = effects + per_sample(self.constant, effects) * (correction.splines - offset)
        return geometry.center(logs, self.axes)
