"""Each marginal gets a tail whose shape is uncertain.

Beyond its data a fit continues a parabola, which is too light for many variables, and may turn
upward. So from its outermost rows on, each marginal is bent into the density of a tail, by a spline
of that variable alone. That leaves the interaction as it is. `shapes.py` estimates the shape,
`spreads.py` holds it to the spread of the rows, and `joins.py` finds the spline.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from xbayes.core.arrays.tensor import contract
from xbayes.core.likelihood.samples import Refinements, Samples
from xbayes.core.likelihood.tails.hidden_ends import drifted, random_drifts
from xbayes.core.likelihood.tails.joins import Joins, nearest_spline
from xbayes.core.likelihood.tails.marginal_ends import Marginal, both_ways, log_masses, rules_on
from xbayes.core.likelihood.tails.shapes import ShapeLikelihood
from xbayes.core.likelihood.tails.spreads import SpreadLimits
from xbayes.core.space.axis import Axes
from xbayes.core.space.wider import extension, falling, outward
from xbayes.core.typing import Array, FloatArray

ALONE = np.ones(1)
"""The shares of a fit that is no mixture."""


_LEAST_EXACT = 0.5
"""An end gets a tail if this share of its rows is exact. Else it counts as hidden."""


class Correction(NamedTuple):
    """What to add to widened splines, and the probability then beyond the fits' own domain."""

    splines: FloatArray
    outside: FloatArray


def marginals_of(
    samples: Samples, splines: FloatArray, refinements: Refinements, shares: FloatArray = ALONE
) -> dict[int, Marginal]:
    """Of each variable that has tails, from the (samples, members, coefficients) of some fits."""
    rules = rules_on(samples.splines, refinements)
    logs = log_masses(splines, rules)
    lines = [i for i, axis in enumerate(samples.splines) if not axis.periodic]
    return {i: Marginal.of(logs, rules, i, shares) for i in lines}


def shape_likelihood(samples: Samples, marginal: Marginal, i: int) -> ShapeLikelihood:
    """That of one variable's lower ends, and then of its upper ends."""
    found = ShapeLikelihood.of(*_outward_cells(samples, i), marginal.ends().quantiles)
    if not samples.is_censored:
        return found
    # The censored rows there only repeat the fit.
    return found.scaled(_exact_shares(samples, i).clip(_LEAST_EXACT))


def _outward_cells(samples: Samples, i: int) -> tuple[FloatArray, FloatArray]:
    """For the same ends, the counts in cells that run outward, and the edges of those."""
    cells = samples.cells[i]
    counts = both_ways(samples.marginals[i][:, cells.interval])
    edges = outward(cells, cells.unit_breaks)[0].repeat(len(samples), axis=0)
    return counts, edges


def _exact_shares(samples: Samples, i: int) -> FloatArray:
    """For the same ends, the share of the outer tenth of the rows that is not censored."""
    interval = samples.cells[i].interval
    counts = both_ways(samples.marginals[i][:, interval])
    is_outer = counts.cumsum(axis=1) > 0.9 * counts.sum(axis=1, keepdims=True)
    exact = both_ways(samples.exact_counts(i)[:, interval])
    return np.asarray(
        (np.vecdot(exact, is_outer) + 1e-300) / (np.vecdot(counts, is_outer) + 1e-300)
    )


def _last_seen(samples: Samples, i: int) -> FloatArray:
    """For the same ends, the place beyond which limits hide all rows, or infinity."""
    lower, upper = samples.visible_ranges(i).T
    axis = samples.cells[i]
    places = np.append(outward(axis, lower)[0][0, ::-1], outward(axis, upper)[0][1])
    return np.nan_to_num(places, nan=np.inf, posinf=np.inf)


@dataclass(frozen=True, eq=False)
class Tails:
    """Those of a batch of fits. They lie on `wide` axes, which may reach beyond the fits' own.

    A fit may be a mixture of members in some `shares`, as the groups of a regression are. All
    members then get the correction that the mixture needs. A periodic variable has no tails.
    `hidden` has, for the variables with such ends, the places beyond which limits hide all rows.
    """

    samples: Samples
    wide: Axes
    joins: dict[int, Joins]
    shares: FloatArray
    marginals: dict[int, Marginal]
    hidden: dict[int, FloatArray]

    @classmethod
    def of(
        cls,
        samples: Samples,
        wide: Axes,
        splines: FloatArray,
        refinements: Refinements,
        shares: FloatArray = ALONE,
        borrowed: Mapping[int, ShapeLikelihood] | None = None,
    ) -> Self:
        """From the (samples, members, coefficients), and what other samples say of each shape."""
        joins = {}
        hidden = {}
        marginals = marginals_of(samples, splines, refinements, shares)
        for i, marginal in marginals.items():
            likelihood = shape_likelihood(samples, marginal, i)
            if borrowed:
                likelihood = likelihood.plus(borrowed[i])
            totals = samples.marginals[i][:, samples.cells[i].interval].sum(axis=1).clip(1)
            last = outward(wide[i], np.array([0.0, 1.0]))[0][:, -1].repeat(len(samples))
            ends = marginal.ends()
            limits = SpreadLimits.of(*_outward_cells(samples, i), ends)
            joins[i] = Joins.of(likelihood, ends, last, np.tile(totals, 2), limits, bool(borrowed))
            if (
                samples.is_censored
                and (is_hidden := _exact_shares(samples, i) < _LEAST_EXACT).any()
            ):
                joins[i].is_open[is_hidden] = False
                hidden[i] = np.where(is_hidden, _last_seen(samples, i), np.inf)
        return cls(samples, wide, joins, shares, marginals, hidden)

    def widened(self, splines: FloatArray) -> FloatArray:
        """The same splines on the wide axes, where they level off."""
        return contract(splines, list(map(extension, self.samples.splines, self.wide)))

    def fitted(self, splines: FloatArray, refinements: Refinements) -> Correction:
        """With each tail at its most likely shape."""
        owners = np.arange(len(splines))
        return self._corrections(splines, refinements, owners, shapes={}, drifts={})

    def drawn(
        self,
        row: int,
        splines: FloatArray,
        refinements: Refinements,
        rng: np.random.Generator,
        dispersion: float,
    ) -> Correction:
        """The same for draws of one fit, each with shapes of its own."""
        ends = np.array([row, row + len(self.samples)])
        theta = {}
        for i, joins in self.joins.items():
            shapes = joins.shapes.of_dependent(ends, dispersion)
            theta[i] = np.vstack([shapes.draws(end, len(splines), rng) for end in range(2)])
        drifts = {i: random_drifts(2 * len(splines), rng) for i in self.hidden}
        owners = np.full(len(splines), row)
        return self._corrections(splines, refinements, owners, shapes=theta, drifts=drifts)

    def _corrections(
        self,
        splines: FloatArray,
        refinements: Refinements,
        owners: Array,
        shapes: Mapping[int, FloatArray],
        drifts: Mapping[int, FloatArray],
    ) -> Correction:
        """Each variable's changes the others' marginals. So all but the last get a second one.

        `shapes` and `drifts` are those of draws, and empty for the fits themselves.
        """
        fits = self.marginals
        if shapes:
            fits = marginals_of(self.samples, splines, refinements, self.shares)
        center = np.tensordot(self.shares, splines, (0, 1))
        found = falling(center, self.samples.splines, self.wide) - self.widened(center)
        outside = np.zeros((len(self.wide), len(splines)))
        own = np.append(owners, owners + len(self.samples))
        variables = list(self.joins)
        turns = [i for i in [*variables, *variables[:-1]] if self.joins[i].is_open[own].any()]
        turns = [i for i in drifts if i not in turns] + turns
        pending = dict(drifts)
        if not turns:
            return Correction(found, outside[0])
        rules = rules_on(self.wide, refinements)
        logs = log_masses(self.widened(splines) + found[:, None], rules)
        for i in turns:
            inner = self.samples.splines[i]
            marginal = Marginal.of(logs, rules, i, self.shares).normalized_on(inner)
            ends = marginal.ends()
            if shapes:
                wanted = self.joins[i].wanted_of_draws(fits[i].ends(), ends, own, shapes[i])
            else:
                wanted = self.joins[i].wanted_of_fits(fits[i].ends(), ends)
            if i in pending:
                wanted = wanted.plus(drifted(ends, self.hidden[i][own], pending.pop(i)))
            correction = nearest_spline(marginal, wanted, self.joins[i].totals[owners])
            masses = marginal.masses_with(correction)
            outside[i] = 1 - masses @ marginal.is_inside(inner) / masses.sum(axis=1)
            outside[i] *= (self.joins[i].totals[owners] / self.samples.totals[owners]).clip(max=1)
            # The atoms keep their shares.
            correction[:, self.wide[i].interval] -= np.log(masses.sum(axis=1, keepdims=True))
            found += self._along(i, correction)
            logs += self._along(i, correction @ rules[i].basis.T)[:, None]
        return Correction(found, outside.sum(axis=0).clip(0, 0.5))

    def _along(self, i: int, values: FloatArray) -> FloatArray:
        """Rows of values of one variable, to broadcast against those of all."""
        return np.expand_dims(values, [j + 1 for j in range(len(self.wide)) if j != i])
