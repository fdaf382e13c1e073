"""The tests of a regression's terms, by sign flips of its units or of their clusters."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xbayes.core.joint.design_matrix import Terms, standardize
from xbayes.core.regression.model import Regression
from xbayes.core.regression.sign_flips import EffectTest
from xbayes.core.typing import Array, FloatArray

_ROWS_FOR_COLUMN = 3
"""A test keeps no more of the smooths' columns than one for so many rows of the design."""


def effect_test(
    matrix: FloatArray,
    terms: Terms,
    weights: FloatArray,
    clusters: Array | None,
    flips: int,
    seed: int,
    slots: Array | None = None,
) -> EffectTest:
    """The test of these terms. A smooth enters by its smoothest columns, which count most."""
    if not terms.smooths:
        return EffectTest(matrix, terms.effects, weights, flips, seed, clusters, slots=slots)
    design = standardize(matrix, terms, weights)
    roughness, turned = design.roughness, design.columns(matrix)[:, 1:]
    most = len(np.unique(matrix[weights > 0], axis=0)) // _ROWS_FOR_COLUMN
    is_kept = roughness <= np.sort(roughness[roughness >= 0])[:most].max(initial=1)
    columns, effects, emphasis = [], [], []
    for name in terms.names:
        is_own = is_kept & (np.array(design.names, object)[design.effects] == name)
        columns.append(
            turned[:, is_own] if is_own.any() else matrix[:, np.array(terms.effects) == name]
        )
        width = columns[-1].shape[1]
        effects += [name] * width
        emphasis += list((1 + roughness[is_own]) ** -0.25) if is_own.any() else [1] * width
    return EffectTest(
        np.hstack(columns), effects, weights, flips, seed, clusters, np.array(emphasis), slots
    )


class PValues(NamedTuple):
    """Those of each column and of each effect, and the effects that cannot be tested."""

    of_columns: FloatArray
    of_effects: FloatArray
    untestable: list[str]


def p_values(model: Regression, flips: int, seed: int) -> PValues:
    """A smooth's columns have the p-value of their effect.

    The residuals are moments of the pooled ranks, against a fit without the effect.
    """
    units, terms, common = model.units, model.terms, model.common
    sums, groups, clusters = model.samples, np.arange(len(model.samples)), None
    if model.follows_clusters and model.dispersion:
        sums, groups, clusters = (
            units.sums,
            units.groups,
            model.dispersion.clusters.members[units.slots],
        )
    labels = groups if clusters is None else clusters
    sizes = np.bincount(labels, sums.totals)
    weights = sums.totals / (sizes[labels] + np.median(sizes[sizes > 0]))
    test = effect_test(model.matrix[groups], terms, weights, clusters, flips, seed)
    each = replace(test, effects=list(map(str, range(len(test.effects)))))
    observed, smooths = (
        common.rank_moments(sums),
        {terms.effects[own.start] for own, _ in terms.smooths},
    )
    if model.dispersion and clusters is not None and model.dispersion.clusters.cycles.size:
        # Seasons that the formula leaves out are no noise.
        waves, roots = model.dispersion.clusters.cycles[units.slots], np.sqrt(sums.totals)[:, None]
        left = observed - common.rank_moments(model.fitted)[groups]
        observed = observed - waves @ np.linalg.lstsq(roots * waves, roots * left, 1e-3)[0]
    of_columns, of_effects = np.empty(len(terms.effects)), []
    for name in terms.names:
        moments = (observed - common.rank_moments(model.without(name))[groups])[:, 1:]
        flipped = test.sums(moments, np.arange(len(groups)))
        of_effects.append(test.p_values(*flipped, names=[name]).item())
        own = [str(i) for i, effect in enumerate(test.effects) if effect == name]
        is_whole = len(own) == 1 or name in smooths or name in test.untestable
        of_columns[np.array(terms.effects) == name] = (
            of_effects[-1] if is_whole else each.p_values(*flipped, names=own)[0]
        )
    return PValues(of_columns, np.array(of_effects), test.untestable)
