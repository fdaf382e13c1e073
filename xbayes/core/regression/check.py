"""The check of `goodness_of_fit.py` for a regression, in ranges of its fitted location."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from xbayes.core.arrays.tensor import sum_to_one
from xbayes.core.likelihood.goodness_of_fit import STANDARD_ERRORS, Tolerance
from xbayes.core.likelihood.samples import Samples
from xbayes.core.regression.model import Regression
from xbayes.core.stack_models.grouping import members
from xbayes.core.typing import Array, FloatArray

_RANGES = 10
_ROWS_IN_RANGE = 200
"""The ranges of the fitted location that are checked, if each has so many independent rows."""

_TOLERANCE = Tolerance(share=0.08, log_ratio=0.2)
"""A formula is an approximation, so it may miss by more than a single fit."""

_RANKS = np.linspace(0, 1, 51)

Centers = Mapping[int, Callable[[FloatArray], FloatArray]]
"""For each variable that is a z: what puts a z for each group into the variable's own units."""


class _Slack(NamedTuple):
    """What excuses a miss: dependent rows, and the share of the rows that a mean has `fitted`."""

    dispersion: float
    fitted: float


class _Spreads(NamedTuple):
    """For each group: its rows besides atoms, their mean, and their variance."""

    rows: FloatArray
    mean: FloatArray
    variance: FloatArray

    @classmethod
    def of(cls, samples: Samples, i: int) -> "_Spreads":
        rows = samples.marginals[i][:, samples.cells[i].interval].sum(axis=1)
        first, second, _ = samples.powers_of(i).T / np.maximum(rows, 1e-300)
        return cls(
            rows,
            first + samples.cells[i].from_unit(np.array(0.5)),
            np.maximum(second - first**2, 1e-300),
        )


def find_miss(model: Regression, examples: FloatArray, centers: Centers) -> str:
    """The first miss and its remedy in words, or none.

    `examples` has a row of the design from each group.
    """
    return next(_misses(model, examples, centers), "")


def _misses(model: Regression, examples: FloatArray, centers: Centers) -> Iterator[str]:
    factor = (
        max(model.dispersion.factors.max(), model.dispersion.of_mean) if model.dispersion else 1
    )
    totals = model.samples.totals
    single = model.expected_at(examples)
    slack = _Slack(factor, model.by_function(model.fit.edf)[1:].sum(axis=1).max() / totals.sum())
    count = int(np.clip(totals.sum() / factor // _ROWS_IN_RANGE, 1, _RANGES))
    for i, axis in enumerate(model.samples.cells):
        seen = _Spreads.of(model.samples, i)
        fit = _Spreads.of(model.fitted, i)
        means = centers[i](fit.mean) if i in centers else fit.mean
        order = np.argsort(means)
        ranges = np.empty(len(totals), int)
        ranges[order] = (totals[order].cumsum() - totals[order] / 2) * count // totals.sum()
        misses = [*_shares(model, i, ranges, slack)]
        if not axis.periodic:
            misses = [*_deviations(seen, fit, _Spreads.of(single, i).mean, ranges, slack), *misses]
        for number, miss in misses:
            own = means[ranges == number]
            where = f", where the fit is centered at {own.min():.4g} to {own.max():.4g}"
            place = "" if axis.periodic else where
            yield f"for {axis.name!r}{place}, {miss}. {_remedy(axis.name, model)}"


def _remedy(name: str, model: Regression) -> str:
    freer = "an interaction" if model.terms.smooths else "s() for a number, or an interaction"
    remedy = f"Give the formula {freer}, or try a scale= for {name!r}."
    if model.bundles.dependence == "samples":
        return f"{remedy} If you have the rows, xbayes.regress_observations follows them better."
    if model.dispersion:
        return remedy
    return f"{remedy} If the rows depend on each other, pass cluster= or sample_size='serial'."


def _shares(model: Regression, i: int, ranges: Array, slack: _Slack) -> Iterator[tuple[int, str]]:
    """The rows' ranks under their own densities should be uniform."""
    seen, fit = (
        np.pad(each.marginals[i].cumsum(axis=1), ((0, 0), (1, 0)))
        for each in (model.samples, model.fitted)
    )
    below = np.array([np.interp(_RANKS, f / f[-1], s) for s, f in zip(seen, fit, strict=True)])
    below[:, 0] = 0
    below[:, -1] = seen[:, -1]
    shares = members(ranges, ranges.max() + 1) @ below
    rows = np.maximum(shares[:, -1], 1e-300)
    shares /= rows[:, None]
    missed = _TOLERANCE.missed_ranges(shares - _RANKS, rows / slack.dispersion, slack.fitted)
    for number, low, high in missed:
        share = shares[number, high] - shares[number, low]
        between = f"{_RANKS[low]:.0%} and {_RANKS[high]:.0%}"
        yield number, f"{share:.0%} of the rows lie between the fit's {between} quantiles"


def _deviations(
    seen: _Spreads, fit: _Spreads, single: FloatArray, ranges: Array, slack: _Slack
) -> Iterator[tuple[int, str]]:
    """The rows' squares around their own fitted means, in fitted variances. Within a group those
    means differ, as that of a `single` row shows, and the group's spread includes that."""
    blurs = seen.rows * (single - fit.mean) ** 2 / fit.variance
    squares = seen.rows * (seen.variance + (seen.mean - fit.mean) ** 2) / fit.variance
    owners = {number: ranges == number for number in np.unique(ranges[seen.rows > 0])}
    scatters = {
        number: np.linalg.norm(squares[own] / squares[own].sum() - sum_to_one(seen.rows[None, own]))
        for number, own in owners.items()
    }
    # A range that lacks the far rows of a long tail is narrow, and does not show how noisy that is.
    typical = np.sqrt(np.mean(np.square(list(scatters.values())))) if owners else 0
    for number, own in owners.items():
        rows = seen.rows[own].sum()
        data = squares[own].sum()
        scatter = max(scatters[number], typical)
        chance = STANDARD_ERRORS * max(scatter / 2, np.sqrt(slack.dispersion / 2 / rows))
        if (left := data - blurs[own].sum()) < data * np.exp(-4 * _TOLERANCE.log_ratio):
            yield number, "it is widened by the trend within groups of rows"
        elif _TOLERANCE.is_spread_missed(np.log(left / rows) / 2, chance, slack.fitted):
            ratio = np.sqrt(left / rows)
            yield number, f"the standard deviation of the data is {ratio:.2f} times the fit's"
