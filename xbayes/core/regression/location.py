"""The first stage of a regression: a variable's location μ and its log spread, log σ.

Both are linear in the columns of the design, under a penalty. The location is fitted by weighted
least squares, in which far rows count less (Huber 1964). The spread is fitted by a gamma regression
of the absolute residuals. Neither assumes a shape, which is left to the second stage.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from xbayes.core.censoring.residuals import STEP, ResidualShape
from xbayes.core.regression.predictor import Predictor, RowTerms, Sums
from xbayes.core.seeds import uniforms
from xbayes.core.space.intervals import is_censored, mapped, standardized
from xbayes.core.stack_models.design_matrix import Standardized
from xbayes.core.typing import Array, FloatArray

_FAR = 2.5
"""A row beyond so many spreads pulls the location no harder. Less is steadier under heavy tails,
and noisier for normal rows."""

_FARTHEST = 10.0
"""The same for the spread."""

_MEAN_DEVIATION = np.sqrt(2 / np.pi)
"""That of a standard normal variable. So σ is the standard deviation of normal rows."""

_NARROWEST = np.exp(-5)
"""The least spread beside the typical one. Rows that are all equal would else get all weight."""

_MOST_LEVERAGE = 0.5
"""A row's share in its own fit, beyond which one step says little of a fit without it."""

_LEAST_TELLING = 0.02
"""The least curvature of a censored row, beside that of an exact one. Less allows wilder steps."""

_NORMAL_VARIANCES = 1.0, np.pi / 2 - 1
"""The variances that normal rows give the scores of the location and of the spread."""

_ROUNDS = 20
_SETTLED = 0.1
"""The rounds at most, and the squared step, in standard errors, that is not worth another."""

_SPARE_ROWS = 5
"""A sample needs so many more rows than unpenalized columns. Else it gets constants."""

_BLOCK_VALUES = 2**21
"""The entries of the design that are held at once."""


class Responses(NamedTuple):
    """One sample's rows, with their `places` in the design.

    `values` are (variables, rows), on the variables' scales. `blurs` are their standard deviations
    within the steps that they are rounded to. The weights add up to what the sample is worth.
    If any variable is censored, all have packed `intervals`, for which the values only stand in.
    """

    places: Array
    values: FloatArray
    blurs: FloatArray
    weights: FloatArray
    intervals: Array | None = None

    def take(self, rows: Array | slice) -> "Responses":
        """Some of the rows."""
        return Responses(
            places=self.places[rows],
            values=self.values[:, rows],
            blurs=self.blurs[:, rows],
            weights=self.weights[rows],
            intervals=None if self.intervals is None else self.intervals[:, rows],
        )

    def censored_z(
        self, variable: int, location: FloatArray, spread: FloatArray
    ) -> tuple[Array, Array]:
        """The rows that are censored in a variable, and their intervals of z."""
        if self.intervals is None:
            return np.empty(0, int), np.empty(0, complex)
        rows = np.flatnonzero(is_censored(self.intervals[variable]))
        return rows, standardized(self.intervals[variable, rows], location[rows], spread[rows])


class Columns(NamedTuple):
    """A design, and what gives its standardized columns at some places."""

    design: Standardized
    at: Callable[[Array], FloatArray]

    def blocks(self, places: Array) -> Iterator[tuple[slice, FloatArray]]:
        """The same in pieces, each with its part of the places."""
        step = max(_BLOCK_VALUES // self.design.transform.shape[1], 1)
        for start in range(0, len(places), step):
            part = slice(start, start + step)
            yield part, self.at(places[part])


class StageSums(NamedTuple):
    """What the rows say of a variable's next step."""

    location: Sums
    spread: Sums


@dataclass(frozen=True, eq=False)
class LocationSpread:
    """The fit of one variable. Its predictors describe (value − `center`) / `unit`.

    Censored rows need the `shape` of the residuals.
    """

    center: float
    unit: float
    location: Predictor
    spread: Predictor
    shape: ResidualShape = field(default_factory=ResidualShape)

    @classmethod
    def start(cls, design: Standardized, rows: Responses, variable: int) -> Self:
        """One location and one spread for all rows."""
        values = rows.values[variable]
        center = np.average(values, weights=rows.weights)
        squares = (values - center) ** 2 + rows.blurs[variable] ** 2
        unit = np.sqrt(np.average(squares, weights=rows.weights))
        total = rows.weights.sum()
        is_constant = len(values) < 1 + design.is_plain.sum() + _SPARE_ROWS
        location = Predictor.start(design, total, design.is_plain, is_constant)
        spread = Predictor.start(design, total, np.zeros_like(design.is_plain), is_constant)
        return cls(float(center), float(unit), location, spread)

    def at(self, columns: FloatArray) -> tuple[FloatArray, FloatArray]:
        """μ and σ on the variable's scale."""
        location = self.center + self.unit * (columns @ self.location.theta)
        return location, self.unit * np.exp(columns @ self.spread.theta)

    def terms(self, columns: FloatArray, rows: Responses, variable: int) -> list[RowTerms]:
        """What each row adds to the sums of the location, and to those of the spread."""
        location, spread = self.at(columns)
        residuals = (rows.values[variable] - location) / spread
        relative = spread / self.unit
        trust = _FAR / np.maximum(np.abs(residuals), _FAR)
        pulls = trust * residuals
        censored, z = rows.censored_z(variable, location, spread)
        if len(censored):
            pulls[censored], trust[censored] = self._censored_pulls(z)
        curvature = rows.weights * trust / relative**2
        # The fit has taken up this share of each row's own noise.
        leverage = np.minimum(curvature * self.location.reach(columns), 0.999)
        of_location = RowTerms(
            curvature=curvature,
            score=rows.weights * pulls / relative,
            shift=relative,
            squares=rows.weights @ pulls**2,
            freedom=rows.weights @ (trust * (1 - leverage)),
        )

        narrowest = _NARROWEST * self.unit * np.exp(self.spread.theta[0])
        floor = np.hypot(rows.blurs[variable], narrowest) / spread
        distances = np.sqrt(residuals**2 / (1 - leverage) + floor**2)
        sizes = np.minimum(distances / _MEAN_DEVIATION, _FARTHEST)
        signs = residuals / np.hypot(residuals, floor)
        weights = rows.weights * (1 - leverage)
        # With this curvature a step is close to the logarithm of the mean size, and never wild.
        growth = (sizes + 1) / 2
        if len(censored):
            sizes[censored], growth[censored] = self._censored_sizes(z)
            signs[censored] = self.shape.mean_of(np.sign, z)
        # If the rows are skewed, an error of the location changes their sizes. This part of the
        # pulls cancels that (Neyman 1959). Without it, tests and draws of the spread are too sure.
        lean = np.average(signs, weights=rows.weights) / _MEAN_DEVIATION
        excess = sizes - 1 - lean * pulls
        of_spread = RowTerms(
            curvature=weights * growth,
            score=weights * excess,
            shift=np.ones(len(sizes)),
            squares=weights @ excess**2,
            freedom=weights @ growth,
        )
        return [of_location, of_spread]

    def _censored_pulls(self, z: Array) -> tuple[FloatArray, FloatArray]:
        """What intervals pull the location by, and how fast that grows as they move."""
        pull = partial(self.shape.mean_of, partial(np.clip, a_min=-_FAR, a_max=_FAR))
        change = pull(mapped(z, lambda end: end + STEP)) - pull(mapped(z, lambda end: end - STEP))
        return pull(z), (change / (2 * STEP)).clip(_LEAST_TELLING)

    def _censored_sizes(self, z: Array) -> tuple[FloatArray, FloatArray]:
        """The same for the spread."""
        size = partial(self.shape.mean_of, _sizes)
        wider, narrower = (size(standardized(z, 0, np.exp(each))) for each in (-STEP, STEP))
        return size(z), ((wider - narrower) / (2 * STEP)).clip(_LEAST_TELLING)

    def with_shape_of(self, columns: FloatArray, rows: Responses, variable: int) -> Self:
        """With a shape that has moved toward that of these rows' residuals, if it needs one."""
        if rows.intervals is None or not is_censored(rows.intervals[variable]).any():
            return self
        z = standardized(rows.intervals[variable], *self.at(columns))
        return replace(self, shape=self.shape.updated(z, rows.weights))

    def with_common_spread(self, columns: FloatArray, rows: Responses, variable: int) -> Self:
        """With the one spread that these rows' residuals have."""
        residuals = rows.values[variable] - self.at(columns)[0]
        sizes = np.hypot(residuals, rows.blurs[variable])
        spread = np.average(sizes, weights=rows.weights) / _MEAN_DEVIATION
        theta = np.zeros_like(self.spread.theta)
        theta[0] = np.log(spread / self.unit)
        return replace(self, spread=replace(self.spread, theta=theta))

    def stepped(self, sums: StageSums) -> Self:
        """After one step of both."""
        return replace(
            self,
            location=self.location.stepped(sums.location),
            spread=self.spread.stepped(sums.spread),
        )

    @property
    def reaches(self) -> FloatArray:
        """The quadratic forms of the leverages on μ, in the variable's units, and on log σ."""
        location, spread = (
            each.covariance / each.variance for each in (self.location, self.spread)
        )
        return np.array([location * self.unit**2, spread])

    def coefficients(self, location: FloatArray, spread: FloatArray) -> list[FloatArray]:
        """Those of μ and of log σ on the variable's scale, from any of the predictors'."""
        intercept = np.eye(1, location.shape[-1])[0]
        return [
            self.center * intercept + self.unit * location,
            np.log(self.unit) * intercept + spread,
        ]


def _sizes(z: FloatArray) -> FloatArray:
    return np.asarray(np.minimum(np.abs(z) / _MEAN_DEVIATION, _FARTHEST))


def plausible_z(
    fits: Sequence[LocationSpread], rows: Responses, location: FloatArray, spread: FloatArray
) -> FloatArray:
    """(variables, rows). A censored row gets a z within its interval, as by chance."""
    found = (rows.values - location) / spread
    for i, fit in enumerate(fits):
        censored, z = rows.censored_z(i, location[i], spread[i])
        found[i, censored] = fit.shape.within(z, uniforms(i, rows.places[censored]))
    return np.asarray(found)


def left_out(z: FloatArray, of_location: FloatArray, of_spread: FloatArray) -> FloatArray:
    """What z would be in a fit without its own row, from that row's two leverages.

    A row has drawn the location toward itself, and a far one has widened its own spread. New rows
    have done neither, so their z reach farther.
    """
    sizes = _sizes(z)
    own = np.minimum(of_spread * (sizes + 1) / 2, _MOST_LEVERAGE)
    narrowing = np.exp(2 * own / (1 - own) * (sizes - 1) / (sizes + 1))
    trust = _FAR / np.maximum(np.abs(z), _FAR)
    return np.asarray(z * narrowing / (1 - np.minimum(trust * of_location, _MOST_LEVERAGE)))


def fit_in_memory(
    design: Standardized, columns: FloatArray, rows: Responses
) -> list[LocationSpread]:
    """Fit each variable to rows that have these standardized columns."""
    return [_fit(design, columns, rows, i) for i in range(len(rows.values))]


def _fit(design: Standardized, columns: FloatArray, rows: Responses, i: int) -> LocationSpread:
    def sums_of(fit: LocationSpread) -> StageSums:
        return _summed(fit.terms(columns, rows, i), columns, np.array([0, len(columns)]))

    fit = LocationSpread.start(design, rows, i)
    # Before the location is roughly right, its residuals would show a false pattern of spreads.
    for _ in range(2):
        fit = replace(fit, location=fit.location.stepped(sums_of(fit).location))
        fit = fit.with_common_spread(columns, rows, i)
    for _ in range(_ROUNDS):
        fit = fit.stepped(sums_of(fit)).with_shape_of(columns, rows, i)
        if max(fit.location.last_step, fit.spread.last_step) < _SETTLED:
            break
    return fit


def _summed(terms: Sequence[RowTerms], columns: FloatArray, edges: Array) -> StageSums:
    pairs = zip(terms, _NORMAL_VARIANCES, strict=True)
    return StageSums(*(Sums.of(each, columns, edges, normal) for each, normal in pairs))


def sums_by_bundle(
    fits: Sequence[LocationSpread], columns: Columns, rows: Responses, bundles: Array
) -> list[StageSums]:
    """Each variable's sums over any number of rows, which have the numbers of their `bundles`."""
    order = np.argsort(bundles, kind="stable")
    rows = rows.take(order)
    bundles = bundles[order]
    numbers = np.arange(bundles[-1] + 2)
    totals: list[StageSums] = []
    for part, block in columns.blocks(rows.places):
        edges = np.searchsorted(bundles[part], numbers)
        for i, fit in enumerate(fits):
            new = _summed(fit.terms(block, rows.take(part), i), block, edges)
            if part.start == 0:
                totals.append(new)
            else:
                totals[i] = StageSums(*map(Sums.plus, totals[i], new))
    return totals


def fitted_rows(
    fits: Sequence[LocationSpread], columns: Columns, places: Array
) -> tuple[FloatArray, FloatArray]:
    """μ and σ, each as (variables, rows)."""
    found = np.empty((len(fits), 2, len(places)))
    for part, block in columns.blocks(places):
        found[:, :, part] = [fit.at(block) for fit in fits]
    return found[:, 0], found[:, 1]
