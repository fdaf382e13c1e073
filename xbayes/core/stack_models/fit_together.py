"""The fit of some samples together, from which pooling learns its prior.

Each sample has the coefficients θₛ = Σₖ xₛₖ βₖ + uₛ. The mean's columns come first, and then comes
one column for each sample's deviation uₛ.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import scipy

from xbayes.core.likelihood.penalty import Penalty
from xbayes.core.likelihood.samples import Samples
from xbayes.core.likelihood.search import Search
from xbayes.core.likelihood.search_state import SearchState
from xbayes.core.stack_models.common_basis import CommonBasis, Tick, penalty_of_columns
from xbayes.core.stack_models.design_matrix import Standardized
from xbayes.core.stack_models.linear import MixedLikelihood
from xbayes.core.typing import Array, FloatArray

PLACE_FREEDOM = 1.0
"""The degrees of freedom of Student's prior for a sample's place. More pool harder, and widen a
sample that lies apart."""

_WIDTHS_DIFFER = 0.3
"""The share by which the samples' precisions are first taken to differ. With less, that weight
vanishes before the fits are near, and does not return."""


class _Parameters(NamedTuple):
    """Where the parts of the whole penalty's parameters lie. Those of the mean come before them.

    Attributes
    ----------
    of_deviations
        The weights that all deviations share. The first two hold their places and their widths.
    of_samples
        The logarithm of each sample's factor on the weight of its place.
    """

    of_deviations: Array
    of_samples: Array

    @classmethod
    def of(cls, of_mean: Penalty, of_deviation: Penalty, samples: int) -> Self:
        first = len(of_mean.center)
        last = first + len(of_deviation.center)
        return cls(np.arange(first, last), np.arange(last, last + samples))

    @property
    def of_place_and_width(self) -> Array:
        return self.of_deviations[:2]


class FitTogether(NamedTuple):
    """Coefficients run over the functions of the common basis, along a last axis.

    Attributes
    ----------
    beta, beta_variance
        The mean's coefficients for each standardized column, and their posterior variances.
    deviations, whole
        Each sample's uₛ, and its θₛ.
    deviation_penalty, precision
        The penalty of one deviation, and its precision under the fitted weights.
    log_factors
        Each sample's, on the precision of its place.
    size, refinements
        The functions in use, and each sample's quadrature.
    """

    beta: FloatArray
    beta_variance: FloatArray
    deviations: FloatArray
    whole: FloatArray
    deviation_penalty: Penalty
    precision: FloatArray
    log_factors: FloatArray
    size: int
    refinements: Array

    @classmethod
    def of(
        cls,
        common: CommonBasis,
        samples: Samples,
        design: Standardized,
        mean_columns: FloatArray,
        tick: Tick,
    ) -> Self:
        """For samples that have these rows of a standardized design."""
        count, shared = mean_columns.shape
        columns = np.hstack([mean_columns, np.eye(count)])
        # A sample's own deviation can shift it, so no column of the mean needs to do that freely.
        of_mean = common.design_penalty(design._replace(is_plain=np.zeros_like(design.is_plain)))
        of_deviation = common.deviation_penalty(np.median(samples.totals))
        parameters = _Parameters.of(of_mean, of_deviation, count)
        penalty = _whole_penalty(of_mean, of_deviation, common.is_line, parameters)

        start = common.start(penalty, samples, columns)
        held = parameters.of_place_and_width
        start.parameters[0, held] = _weights_of_start(start, of_deviation, shared)
        penalty = _held_near(penalty, held, start.parameters[0, held])

        def objective(rows: Array, size: int, refinements: Array) -> MixedLikelihood:
            return MixedLikelihood(common.batches(samples, size, refinements), columns, shared)

        search = Search(
            samples=samples,
            objective_of=objective,
            penalty=penalty,
            start=start,
            most=common.most(2 * shared),
            columns=shared + count,
            tick=tick,
            is_rough=True,
        )
        found = search.resolved().finish()
        has_advanced = found.converged[0] or found.barrier[0] < start.barrier[0]
        if not has_advanced:
            raise ValueError(
                "The samples are too narrow for their common domain to be pooled. Subtract each "
                "sample's mean from its rows first, or fit them without pool=."
            )

        theta = found.theta.reshape(common.size, -1).T
        return cls(
            beta=theta[:shared],
            beta_variance=found.variance.reshape(common.size, -1).T[:shared],
            deviations=theta[shared:],
            whole=columns @ theta,
            deviation_penalty=of_deviation,
            precision=of_deviation.precision(found.parameters[:, parameters.of_deviations])[0],
            log_factors=found.parameters[0, parameters.of_samples],
            size=int(found.sizes[0]),
            refinements=found.refinements[0],
        )


def _weights_of_start(start: SearchState, of_deviation: Penalty, shared: int) -> FloatArray:
    """The log-weights of the places and of the widths that suit the start's coefficients."""
    theta = start.theta.reshape(of_deviation.ridge.shape[1], -1)
    is_line, is_parabola = of_deviation.features[0, :, :2].T > 0
    of_places = np.mean(theta[is_line, shared:] ** 2)
    of_widths = np.mean((_WIDTHS_DIFFER * theta[is_parabola, 0]) ** 2)
    return np.asarray(-np.log(np.array([of_places, of_widths]) + 1e-6))


def _held_near(penalty: Penalty, held: Array, values: FloatArray) -> Penalty:
    """With a narrow prior for some parameters.

    Else samples that lie apart end as bumps on one wide density, which Laplace's approximation
    takes for as good as their shifts.
    """
    center = penalty.center.copy()
    center[held] = values
    tightness = penalty.tightness.copy()
    tightness[held, held] = 1
    return replace(penalty, center=center, tightness=tightness)


def _whole_penalty(
    of_mean: Penalty, of_deviation: Penalty, is_line: Array, parameters: _Parameters
) -> Penalty:
    """That of the mean's columns and of all deviations, over (function, column)."""
    count = len(parameters.of_samples)
    own_factors = is_line[:, None, None] * np.eye(count)
    of_all = penalty_of_columns([of_deviation], [0] * count, own_factors, spread=np.inf)

    def side_by_side(first: FloatArray, second: FloatArray) -> FloatArray:
        rest = first.shape[2:]
        by_function = [each.reshape(len(is_line), -1, *rest) for each in (first, second)]
        return np.hstack(by_function).reshape(1, -1, *rest)

    center = np.append(of_mean.center, of_all.center)
    freedom = np.zeros(len(center))
    freedom[parameters.of_samples] = PLACE_FREEDOM
    # Each part has zeros for the other's parameters.
    mean_features = np.pad(of_mean.features, ((0, 0), (0, 0), (0, len(of_all.center))))
    own_features = np.pad(of_all.features, ((0, 0), (0, 0), (len(of_mean.center), 0)))
    return Penalty(
        features=side_by_side(mean_features, own_features),
        factor=side_by_side(of_mean.factor, of_all.factor),
        ridge=side_by_side(of_mean.ridge, of_all.ridge),
        center=center,
        tightness=scipy.linalg.block_diag(of_mean.tightness, of_all.tightness),
        freedom=freedom,
    )
