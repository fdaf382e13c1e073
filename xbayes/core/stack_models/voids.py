"""Keeping a linear model's densities from rising again where their samples have no data.

The likelihood hardly minds a false mode that holds a fraction of one row, but at the end of a
covariate that can be much of a density. A single fit's tail is lowered afterward, which would break
a linear model. So mass beyond a deep valley is made to count many times over, and the fit goes on.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from xbayes.core.arrays.tensor import contract_each, outer_sum
from xbayes.core.likelihood.log_spline import exponential
from xbayes.core.likelihood.quadrature import Rules
from xbayes.core.likelihood.samples import Refinements, Samples
from xbayes.core.likelihood.search_state import batches
from xbayes.core.stack_models.linear import SampleBatch
from xbayes.core.typing import Array, FloatArray

_VALLEY = 8.0
"""What rises beyond a valley of so many nats below the peak counts up to as many more."""

_DEEP_SHARE = 0.7
"""Below twice that depth, a tail counts as risen by this share of the rest, since a draw may rise
there. With all of it, the void would weigh as much as its rim, and bend the fit."""

_FALSE_MASS = 1e-5
"""The probability beyond such a valley that calls for another fit. Less matters to no variance."""


class Voids(NamedTuple):
    """For each variable: unit points, and the nats by which each sample's mass is raised there.

    `rows` are the samples with a false mode.
    """

    points: Sequence[FloatArray]
    lifts: Sequence[FloatArray]
    rows: Array

    def lifted(self, batch: SampleBatch) -> SampleBatch:
        """The likelihood in which that mass counts so."""
        rows = batch.rows
        spline = batch.likelihood.spline
        lifts = [
            _interpolated(lift[rows], np.interp(rule.points, points, np.arange(len(points))))
            for rule, points, lift in zip(spline.rules, self.points, self.lifts, strict=True)
        ]
        return SampleBatch(rows, replace(batch.likelihood, spline=replace(spline, lifts=lifts)))


def _interpolated(values: FloatArray, places: FloatArray) -> FloatArray:
    below = np.floor(places).astype(int)
    above = np.ceil(places).astype(int)
    return np.asarray(values[:, below] + (places - below) * (values[:, above] - values[:, below]))


def find_voids(samples: Samples, splines: FloatArray, refinements: Refinements) -> Voids:
    """Those of these fits."""
    rules = samples.rules(refinements)
    lifts = []
    false = np.zeros(len(samples))
    parts = batches(samples, np.arange(len(samples)), np.tile(refinements, (len(samples), 1)))
    marginals = zip(*(_log_marginals(splines[rows], rules) for rows, _, _ in parts), strict=True)
    for i, own in enumerate(map(np.concatenate, marginals)):
        rule = rules[i]
        cells = samples.cells[i]
        lifts.append(np.zeros(own.shape))
        if not cells.periodic:
            logs = own - np.log(rule.weights)
            seen = samples.marginals[i][:, cells.interval] > 0
            line = rule.points[rule.interval], logs[:, rule.interval], cells.unit_breaks, seen
            lifts[-1][:, rule.interval] = _rises(*line, way=1) + _rises(*line, way=-1)
        false += (np.exp(own) * (lifts[-1] > 0)).sum(axis=1)
    return Voids([rule.points for rule in rules], lifts, np.flatnonzero(false > _FALSE_MASS))


def _log_marginals(splines: FloatArray, rules: Rules) -> list[FloatArray]:
    """The log-probabilities of each variable's points, however small."""
    logs = contract_each(splines, [rule.basis for rule in rules])
    logs += outer_sum([np.log(rule.weights) for rule in rules])
    variables = set(range(1, logs.ndim))
    marginals = []
    for others in (tuple(variables - {i}) for i in sorted(variables)):
        peaks = logs.max(axis=others, keepdims=True)
        sums = exponential(logs - peaks).sum(axis=others)
        marginals.append(scipy.special.log_softmax(np.log(sums) + peaks.squeeze(others), axis=1))
    return marginals


def _rises(
    points: FloatArray, logs: FloatArray, edges: FloatArray, seen: Array, way: int
) -> FloatArray:
    """How far log-densities have risen from a valley beyond the last cell that is `seen`."""
    end = edges[::-way][seen[:, ::-way].argmax(axis=1), None]
    logs = (logs - logs.max(axis=1, keepdims=True)) * (way * points >= way * end)
    lowest = np.minimum.accumulate(logs[:, ::way], axis=1)[:, ::way]
    rises = np.clip(logs - lowest, 0, _VALLEY) * (lowest < -_VALLEY)
    return np.asarray(np.maximum(rises, -_DEEP_SHARE * (logs + 2 * _VALLEY)))
