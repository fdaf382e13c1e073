"""Keeping a linear model's densities from rising again where their samples have no data.

The likelihood hardly minds a false mode that holds a fraction of one row, but at the end of a
covariate that can be much of a density. A single fit's tail is lowered afterward, which would break
a linear model. So mass beyond a deep valley is made to count many times over, and the fit goes on.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xbayes.core.arrays.tensor import margin
from xbayes.core.joint.linear import SampleBatch
from xbayes.core.likelihood.samples import Levels, Samples
from xbayes.core.likelihood.search import batches
from xbayes.core.likelihood.tails import point_masses
from xbayes.core.typing import Array, FloatArray

_VALLEY = 8.0
"""What rises beyond a valley of so many nats below the peak counts up to as many more."""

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
        rows, spline = batch.rows, batch.likelihood.spline
        lifts = [
            _interpolated(lift[rows], np.interp(rule.points, points, np.arange(len(points))))
            for rule, points, lift in zip(spline.rules, self.points, self.lifts, strict=True)
        ]
        return SampleBatch(rows, replace(batch.likelihood, spline=replace(spline, lifts=lifts)))


def _interpolated(values: FloatArray, places: FloatArray) -> FloatArray:
    below, above = np.floor(places).astype(int), np.ceil(places).astype(int)
    return np.asarray(values[:, below] + (places - below) * (values[:, above] - values[:, below]))


def find_voids(samples: Samples, splines: FloatArray, levels: Levels) -> Voids:
    """Those of these fits."""
    rules, lifts, false = samples.rules(levels), [], np.zeros(len(samples))
    parts = batches(samples, np.arange(len(samples)), np.tile(levels, (len(samples), 1)))
    masses = (point_masses(splines[rows], rules) for rows, _, _ in parts)
    marginals = zip(*([margin(each, i) for i in range(len(rules))] for each in masses), strict=True)
    for i, own in enumerate(map(np.concatenate, marginals)):
        rule, cells = rules[i], samples.cells[i]
        lifts.append(np.zeros(own.shape))
        if not cells.periodic:
            logs, seen = np.log(own / rule.weights), samples.marginals[i][:, cells.interval] > 0
            line = rule.points[rule.interval], logs[:, rule.interval], cells.unit_breaks, seen
            lifts[-1][:, rule.interval] = _rises(*line, way=1) + _rises(*line, way=-1)
        false += (own * (lifts[-1] > 0)).sum(axis=1)
    return Voids([rule.points for rule in rules], lifts, np.flatnonzero(false > _FALSE_MASS))


def _rises(
    points: FloatArray, logs: FloatArray, edges: FloatArray, seen: Array, way: int
) -> FloatArray:
    """How far log-densities have risen from a valley beyond the last cell that is `seen`.

    What lies two valleys deep counts as risen already, since a draw may rise there.
    """
    end = edges[::-way][seen[:, ::-way].argmax(axis=1), None]
    logs = (logs - logs.max(axis=1, keepdims=True)) * (way * points >= way * end)
    lowest = np.minimum.accumulate(logs[:, ::way], axis=1)[:, ::way]
    rises = np.maximum(logs, -2 * _VALLEY) - lowest
    return np.asarray(np.clip(rises, 0, _VALLEY) * (lowest < -_VALLEY))
