"""What a regression by likelihood says of its terms, from rows and from counts alike."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from xbayes.core import limits
from xbayes.core.arrays.tensor import outer_sum, per_sample
from xbayes.core.joint.common_basis import Tick
from xbayes.core.joint.design_matrix import constant_in
from xbayes.core.regression.check import find_miss
from xbayes.core.regression.model import Regression
from xbayes.core.regression.significance import p_values
from xbayes.core.seeds import generator
from xbayes.core.space import geometry
from xbayes.core.space.axis import Axes
from xbayes.core.typing import FloatArray
from xbayes.labeled.engine.apply import Output
from xbayes.labeled.fitting import verdicts
from xbayes.labeled.fitting.doubts import Doubts, of_thinly_carried, of_untestable
from xbayes.labeled.regression.groups import Groups
from xbayes.labeled.regression.result import Inference
from xbayes.labeled.stack.space import Space


@dataclass(frozen=True, eq=False)
class Report:
    """Makes the `outputs` of a fitted model. `constant` combines the columns to a constant."""

    constant: FloatArray
    axes: Axes
    inference: Inference
    capped: Mapping[str, int]
    outputs: dict[str, Output]
    doubts: Doubts

    @classmethod
    def of(cls, groups: Groups, space: Space, inference: Inference, doubts: Doubts) -> Self:
        """Insist on an intercept, and on a size that can be fitted."""
        model, draws = groups.design.model, inference.draws
        if (constant := constant_in(model.rows(groups.picked))) is None:
            raise ValueError(
                f"The formula {model.formula.text!r} has no intercept, so the density would "
                "be uniform where its terms are zero. For a fit by likelihood, leave the "
                "intercept in; or use method='least_squares'."
            )
        groups.design.check_size(space)
        terms = {"term": len(model.terms)}
        beta = Output(({"draw": draws} if draws else {}) | terms | space.out.sizes)
        limits.check_memory(8.0 * math.prod(beta.shape), f"{draws:,} draws", "Use fewer.")
        outputs = {
            "beta": beta,
            "statistic": Output(terms),
            "p_value": Output(terms),
            "term_p_value": Output({"xbayes effect": len(set(model.effects))}),
            "converged": verdicts.CONVERGED,
            "misfit": verdicts.MISFIT,
            "doubt": verdicts.DOUBT,
        }
        return cls(constant, space.axes, inference, model.capped, outputs, doubts)

    def __call__(
        self, model: Regression, examples: FloatArray, place: int, tick: Tick
    ) -> dict[str, Any]:
        """For the model at this flat position, with a row of the design from each of its groups."""
        flips, draws, root = self.inference.flips, self.inference.draws, self.inference.root
        beta = self._beta(model, model.fit.theta)
        weighed = model.common.weighed(self.axes)
        centered = geometry.center(beta, weighed)
        found = {
            "beta": beta,
            "statistic": geometry.inner(centered, centered, weighed),
            "converged": model.fit.converged[0],
            "misfit": find_miss(model, examples, self.capped),
        }
        untestable: list[str] = []
        if flips:
            found["p_value"], found["term_p_value"], untestable = p_values(model, flips, root)
        if draws:
            drawn = model.draws(draws, root, generator(root, place), tick)
            found["beta"] = np.array([self._beta(model, each.theta) for each in drawn])
            found["converged"] &= all(each.converged[0] for each in drawn)
        if model.dispersion:
            found["doubt"] = self.doubts(model.dispersion.clusters, model.dispersion.of_mean)
        if self.inference.cluster is not None and (flips or draws) and not found["doubt"]:
            if untestable:
                found["doubt"] = of_untestable(untestable)
            elif thin := model.thinly_carried():
                found["doubt"] = of_thinly_carried(thin)
        return found

    def _beta(self, model: Regression, theta: FloatArray) -> FloatArray:
        logs = model.splines(theta, self.constant)
        offset = per_sample(self.constant, logs) * outer_sum([axis.offset for axis in self.axes])
        return geometry.center(logs - offset, self.axes)
