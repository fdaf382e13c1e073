"""The tests of a regression's terms, by sign flips of its bundles or of their clusters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from xbayes.core.regression.model import Regression
from xbayes.core.regression.sign_flips import EffectTest, Flipped
from xbayes.core.stack_models.common_basis import expected_moments
from xbayes.core.stack_models.design_matrix import Standardized, Terms, standardize
from xbayes.core.typing import Array, FloatArray

_ROWS_FOR_COLUMN = 3
"""A test keeps no more of the smooths' columns than one for so many rows of the design."""


class TestedColumns(NamedTuple):
    """The design, with a column of ones before it, times `transform` gives a test's columns."""

    transform: FloatArray
    effects: list[str]
    emphasis: FloatArray


def tested_columns(design: Standardized, terms: Terms, rows: int) -> TestedColumns:
    """Those for so many distinct rows. A smooth enters by its smoothest, which count most."""
    roughness = design.roughness
    smoothest = np.sort(roughness[roughness >= 0])[: rows // _ROWS_FOR_COLUMN]
    is_kept = roughness <= smoothest.max(initial=1)
    names = np.array(design.names, object)[design.effects]
    blocks = []
    effects = []
    emphasis = []
    for name in terms.names:
        is_own = is_kept & (names == name)
        if is_own.any():
            blocks.append(design.transform[:, 1:][:, is_own])
            emphasis.append((1 + roughness[is_own]) ** -0.25)
        else:
            is_own = np.array(terms.effects) == name
            blocks.append(np.eye(len(design.transform))[:, 1:][:, is_own])
            emphasis.append(np.ones(is_own.sum()))
        effects += [name] * len(emphasis[-1])
    return TestedColumns(np.hstack(blocks), effects, np.concatenate(emphasis))


def effect_test(
    matrix: FloatArray,
    terms: Terms,
    weights: FloatArray,
    clusters: Array | None,
    flips: int,
    seed: int,
    slots: Array | None = None,
) -> EffectTest:
    """The test of these terms."""
    if not terms.smooths:
        return EffectTest(matrix, terms.effects, weights, flips, seed, clusters, slots=slots)
    rows = len(np.unique(matrix[weights > 0], axis=0))
    tested = tested_columns(standardize(matrix, terms, weights), terms, rows)
    columns = tested.transform[0] + matrix @ tested.transform[1:]
    return EffectTest(
        columns, tested.effects, weights, flips, seed, clusters, tested.emphasis, slots
    )


class PValues(NamedTuple):
    """Those of each column and of each effect, and the effects that cannot be tested."""

    of_columns: FloatArray
    of_effects: FloatArray
    untestable: list[str]


def p_values_of(
    test: EffectTest,
    flipped: Flipped,
    terms: Terms,
    fitted: Mapping[str, FloatArray] | None = None,
) -> PValues:
    """A smooth's columns have the p-value of their effect.

    `fitted` is what a fit of each effect has taken from the responses, as `EffectTest` takes it.
    """
    names = terms.names
    shifts = None if fitted is None else [fitted[name] for name in names]
    of_effects = test.p_values(flipped, names=names, shifts=shifts)[0]
    of_columns = of_effects[list(map(names.index, terms.effects))]

    smooths = {terms.effects[own.start] for own, _ in terms.smooths}
    apart = [
        name
        for name in names
        if test.effects.count(name) > 1 and name not in smooths and name not in test.untestable
    ]
    if columns := [i for i, effect in enumerate(test.effects) if effect in apart]:
        each = replace(test, effects=list(map(str, range(len(test.effects)))), clusters=None)
        shifts = None if fitted is None else [fitted[test.effects[i]] for i in columns]
        found = each.p_values(flipped, names=list(map(str, columns)), shifts=shifts)
        of_columns[np.isin(terms.effects, apart)] = found[0]
    return PValues(of_columns, of_effects, test.untestable)


def p_values(model: Regression, flips: int, seed: int, of_interaction: bool = False) -> PValues:
    """The responses are moments of the pooled ranks, against a fit without the effect.

    They leave out the place and the spread of variables that a first stage has moved. A test
    `of_interaction` leaves out all that concerns one variable alone.
    """
    bundles = model.bundles
    common = model.common
    sums = model.samples
    groups = np.arange(len(sums))
    clusters = None
    if model.follows_clusters and model.dispersion:
        sums = bundles.sums
        groups = bundles.groups
        clusters = model.dispersion.clusters.members[bundles.slots]
    labels = groups if clusters is None else clusters
    sizes = np.bincount(labels, sums.totals)
    weights = sums.totals / (sizes[labels] + np.median(sizes[sizes > 0]))
    test = effect_test(model.matrix[groups], model.terms, weights, clusters, flips, seed)

    moments = partial(common.rank_moments, moved=model.moved, of_interaction=of_interaction)
    residuals = moments(sums.moments) - moments(model.fitted.moments)[groups]
    refinements = model.fit.refinements[0]
    fitted = {}
    for name in model.terms.names:
        splines = model.without(name, common.is_interaction if of_interaction else slice(None))
        seen = moments(sums.completed(splines[groups], refinements[groups]).moments)
        without = moments(expected_moments(model.samples, splines, refinements))[groups]
        fitted[name] = test.coordinates(seen - without - residuals)
    if model.dispersion and clusters is not None and model.dispersion.clusters.cycles.size:
        # Seasons that the formula leaves out are no noise.
        waves = model.dispersion.clusters.cycles[bundles.slots]
        roots = np.sqrt(sums.totals)[:, None]
        residuals -= waves @ np.linalg.lstsq(roots * waves, roots * residuals, 1e-3)[0]
    return p_values_of(test, test.sums(residuals, np.arange(len(groups))), model.terms, fitted)


class Combined(NamedTuple):
    """The p-values of several tests, as (tests, columns) and (tests, effects)."""

    of_columns: FloatArray
    of_effects: FloatArray

    @classmethod
    def of(cls, tests: Sequence[PValues]) -> Self:
        """Put some together."""
        return cls(
            np.array([each.of_columns for each in tests]),
            np.array([each.of_effects for each in tests]),
        )

    @classmethod
    def untested(cls, terms: Terms, tests: int) -> Self:
        """NaN for all."""
        sizes = len(terms.effects), len(terms.names)
        return cls(*(np.full((tests, size), np.nan) for size in sizes))


def any_of(p_values: FloatArray, shares: FloatArray, flips: int) -> FloatArray:
    """The p-value that any of some tests, along the first axis, shows an effect.

    Each test has its share of the level. That is exact for independent tests (Šidák 1967). A test
    that is NaN is left out, unless it is the last.
    """
    hits = np.rint(p_values * (1 + flips) - 1)
    shares = np.where(np.isnan(hits), 0, shares[:, None])
    shares /= np.maximum(shares.sum(axis=0), 1e-300)
    least = np.fmin.reduce(hits / np.maximum(shares, 1e-300), axis=0) / flips
    chance = 1 - np.prod((1 - shares * least).clip(0), axis=0)
    return np.where(np.isnan(hits[-1]), np.nan, (1 + flips * chance) / (1 + flips))
