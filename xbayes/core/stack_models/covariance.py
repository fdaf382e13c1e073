"""The covariance of pooled samples' deviations, in their smoothest functions."""

import numpy as np
import scipy

from xbayes.core.likelihood.samples import Samples
from xbayes.core.stack_models.common_basis import CommonBasis
from xbayes.core.stack_models.fit_together import FitTogether
from xbayes.core.stack_models.linear import by_batch, evaluate_each, in_order
from xbayes.core.typing import FloatArray

_EM_STEPS = 15
"""The steps that learn it, from the diagonal that the penalty gives."""

_SHRINKAGE = 4.0
"""The samples that this diagonal counts as. Less lets each sample's noise widen the prior in its
own direction."""


def deviation_cholesky(
    common: CommonBasis, samples: Samples, fit: FitTogether, size: int
) -> FloatArray:
    """The Cholesky factor of the covariance of so many functions. The constant has none."""
    information, pulls = _normal_likelihoods(common, samples, fit, size)
    is_line = common.is_line[1:size]
    spreads = fit.precision[1:size] ** -0.5

    # Divided by these, each sample's deviation has the identity as its diagonal prior.
    scales = spreads / np.exp(fit.log_factors[:, None] * is_line / 2)
    pulls = (scales * pulls)[:, :, None]
    information *= scales[:, :, None] * scales[:, None]

    identity = np.eye(len(spreads))
    covariance = identity
    for _ in range(_EM_STEPS):
        posteriors = np.linalg.inv(information + np.linalg.inv(covariance))
        means = (posteriors @ pulls)[:, :, 0]
        scatter = means.T @ means + posteriors.sum(axis=0)
        covariance = (scatter + _SHRINKAGE * identity) / (len(samples) + _SHRINKAGE)
        # Shape does not follow place, or a sample far away would get an extrapolated one.
        covariance *= is_line == is_line[:, None]
    cholesky = spreads[:, None] * np.linalg.cholesky(covariance)
    return np.asarray(scipy.linalg.block_diag(np.eye(1), cholesky))


def _normal_likelihoods(
    common: CommonBasis, samples: Samples, fit: FitTogether, size: int
) -> tuple[FloatArray, FloatArray]:
    """Each sample's near its fit, without the constant: pull · u − uᵀ information u / 2."""
    parts = common.batches(samples, size, fit.refinements, origins=fit.whole)
    at = evaluate_each(parts, np.zeros((len(samples), size)))
    each = [part.information(own, np.zeros(len(rows))) for rows, part, own in by_batch(parts, at)]
    whole = in_order(parts, each)
    with_constant = whole[:, 1:, :1]
    information = whole[:, 1:, 1:] - with_constant * with_constant.mT / whole[:, :1, :1]
    pulls = at.gradient[:, 1:] + (information @ fit.deviations[:, 1:size, None])[:, :, 0]
    return information, pulls
