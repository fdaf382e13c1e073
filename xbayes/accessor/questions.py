"""Asking a density."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xbayes.accessor.base import Base, T
from xbayes.aliases import Numbers, PerSample, PerVariable, SampleDims, Seed, Weights
from xbayes.core.distribution.divergences import DivergenceKind
from xbayes.labeled.questions import (
    comparisons,
    conditional,
    expectations,
    probabilities,
    rebinning,
    sampling,
    summaries,
)
from xbayes.labeled.stack import datasets

Values: TypeAlias = float | Numbers | xr.DataArray
"""Values of one variable."""

Bounds: TypeAlias = tuple[Values | None, Values | None]
"""The ends of a closed interval. None is open."""


class Questions(Base[T]):
    """Methods that treat each density as a distribution.

    A spline is integrated on its own knots. On a grid the density is flat within each cell, on the
    variable's scale, and empty cells stay empty.
    """

    def probability(self, bounds: Mapping[Any, Bounds] | None = None, **bounds_kwargs: Bounds) -> T:
        """The probability of a closed box. A small one is accurate relative to itself.

        Parameters
        ----------
        bounds, **bounds_kwargs
            ``(low, high)`` by variable, with None for an open end. A variable that is left out is
            integrated out. An end may be a DataArray, which broadcasts against the samples, or a
            sequence, which runs along a dim with the variable's name. ``(0, 0)`` gives an atom at
            0. A periodic variable runs upward from ``low`` and may cross the seam, as
            ``(315, 45)`` does; a sector has its width's share of a pole.

        Examples
        --------
        >>> xr.DataArray([1, 2, 5], dims="x").bayes.probability(x=(1, None)).round(3).item()
        0.75
        >>> spline.bayes.probability(weight=([80, 100], None), height=(None, 170)).dims
        ('age', 'weight')
        """
        given = datasets.points(bounds, bounds_kwargs)
        return self._asked._map(probabilities.probability, given, keep_rest=False)

    def expect(self, function: Callable[..., ArrayLike]) -> T:
        """The mean of a function of the variables. That of a condition is its probability.

        Parameters
        ----------
        function : callable
            It gets 1-D arrays in the variables' own units, under the names of those that it has
            parameters for, and gives a number or a truth value for each point. It may jump. A
            band far thinner than the density's spread can be missed: in a condition, one that
            holds about 0.001 or less. For a box, use ``probability``.

        Examples
        --------
        >>> obese = spline.bayes.expect(lambda weight, height: weight / (height / 100) ** 2 > 30)
        >>> obese.dims
        ('age',)
        """
        return self._asked._map(expectations.expect, function, keep_rest=False)

    def cdf(
        self, coords: Mapping[Any, Values] | pd.DataFrame | None = None, **coords_kwargs: Values
    ) -> T:
        """The distribution function: the probability that each variable is at most its value.

        Parameters
        ----------
        coords, **coords_kwargs
            Points by variable, as in ``evaluate``. A variable that is left out is integrated out.
            A periodic one has no order, and must be left out.

        Examples
        --------
        >>> xr.DataArray([1, 2, 5], dims="x").bayes.cdf(x=[0.5, 1.5, 9]).values
        array([0.125, 0.375, 1.   ])
        """
        return self._asked._map(
            probabilities.cdf, datasets.points(coords, coords_kwargs), keep_rest=False
        )

    def quantile(self, q: Values, name: Hashable | None = None) -> T:
        """Quantiles of one variable: the least values at which ``cdf`` reaches ``q``.

        Parameters
        ----------
        q : float, sequence of float or DataArray
            From 0 to 1. A sequence gives a first dim ``quantile``, as in xarray. A DataArray along
            a sample dim gives each sample its own.
        name : optional
            The variable, if there are two. It must not be periodic.

        Examples
        --------
        >>> spline.sel(age=40).bayes.quantile([0.1, 0.5, 0.9], "height").round().values
        array([154., 167., 182.])
        """
        return self._asked._map(summaries.quantile, q, name, keep_rest=False)

    def conditional(self, coords: Mapping[Any, Values] | None = None, **coords_kwargs: Values) -> T:
        """The density of some variables, given values of the others.

        A spline gives a spline. A grid gives the density in the row of cells that holds each value.
        The result is NaN outside the domain, and for an empty row.

        Parameters
        ----------
        coords, **coords_kwargs
            The values of one variable, or of two among three. A sequence becomes a sample dim with
            its name, and a DataArray broadcasts against the samples. Among three, a ``slice`` is
            a range. A range that holds one value, such as an atom, is that value.

        See Also
        --------
        truncate : The density given a range.

        Examples
        --------
        >>> spline.bayes.conditional(height=[160, 180]).dims
        ('age', 'height', 'weight_basis')
        """
        given = datasets.points(coords, coords_kwargs)
        return self._asked._map(conditional.conditional, given, keep_rest=False)

    def truncate(self, bounds: Mapping[Any, Bounds] | None = None, **bounds_kwargs: Bounds) -> T:
        """The density given a box, on that box as its domain.

        A spline gives a spline, exactly. A grid gives the density in its cells, cut at the bounds.
        A sample without probability in the box is NaN.

        Parameters
        ----------
        bounds, **bounds_kwargs
            ``(low, high)`` by variable, as in ``probability``, but the same for all samples. Atoms
            within the bounds stay. A sector is no longer periodic: ``(315, 45)`` of 360 degrees
            runs from 315 to 405, and ``(-45, 45)`` from -45 to 45. Later points and rows must
            lie in that range; those in memory warn if they miss it by whole turns.

        Examples
        --------
        >>> xr.DataArray([1, 2, 5], dims="x").bayes.truncate(x=(None, 1)).values
        array([0.5, 1. ])
        """
        given = datasets.points(bounds, bounds_kwargs)
        return self._asked._map(conditional.truncate, given, keep_rest=False)

    def mode(self) -> xr.Dataset:
        """Where the density is highest in the variables' own units, atoms aside.

        Returns
        -------
        xarray.Dataset
            Each variable. A grid gives the center of a cell.

        Examples
        --------
        >>> xr.DataArray([1, 5, 2], dims="x").bayes.mode().x.item()
        1.0
        """
        return summaries.mode(self._asked._one)

    def moments(self) -> xr.Dataset:
        """Means, standard deviations and the covariance, in the variables' own units.

        Returns
        -------
        xarray.Dataset
            ``mean_<name>`` and ``std_<name>`` for each variable, and ``covariance`` if there are
            two; for three, ``covariance_x_y`` and so on. A periodic variable has its mean direction
            and its circular standard deviation √(−2 log R), both without a pole, and NaN for the
            covariance.

        References
        ----------
        Mardia and Jupp (2000), Directional Statistics, for the circular moments.

        Examples
        --------
        >>> list(spline.bayes.moments())
        ['mean_weight', 'mean_height', 'std_weight', 'std_height', 'covariance']
        """
        return summaries.moments(self._asked._one)

    def level(self, p: Values) -> T:
        """The density's value on the contour of the smallest region that holds ``p``.

        Size and density are those of the variables' own units, as in ``density``, whatever their
        scale. Atoms take no room, so each region holds them; where they hold ``p`` by themselves
        there is no contour, and the level is NaN.

        Parameters
        ----------
        p : float, sequence of float or DataArray
            Between 0 and 1. A sequence gives a first dim ``probability``. A DataArray along a
            sample dim gives each sample its own.

        See Also
        --------
        contour, coverage

        References
        ----------
        Hyndman (1996), Computing and graphing highest density regions.

        Examples
        --------
        >>> xr.DataArray([1, 2, 5]).bayes.level([0.5, 0.8]).values
        array([0.625, 0.25 ])
        """
        return self._asked._map(summaries.level, p, keep_rest=False)

    def contour(self, p: Values, *, vertices: int | None = None) -> xr.Dataset:
        """The line around the smallest region that holds ``p``.

        Parameters
        ----------
        p : float, sequence of float or DataArray
            As in ``level``.
        vertices : int, optional
            The length of ``vertex``: by default 512 for two variables.

        Returns
        -------
        xarray.Dataset
            Each variable along ``vertex``. Each loop ends where it began; NaN parts the loops, and
            pads. A region that reaches an end of the domain or of a period is closed along it. A
            grid gives the outline of whole cells, and one variable the two ends of each interval.

        Warns
        -----
        FitWarning
            If the domain ends in a tail that the contour runs into.

        Examples
        --------
        >>> spline.bayes.contour([0.3, 0.5]).weight.dims
        ('probability', 'age', 'vertex')
        """
        return summaries.contour(self._asked._one, p, vertices)

    def sample(self, n: int, seed: Seed = None) -> xr.Dataset:
        """Draw independent observations from each density, exactly and on no grid.

        Parameters
        ----------
        n : int
            The number for each density.
        seed : int or numpy.random.Generator, optional
            The same seed gives the same observations, however the samples are chunked.

        Returns
        -------
        xarray.Dataset
            Each variable along ``observation``. At a pole the direction is NaN.

        Examples
        --------
        >>> spline.bayes.sample(1000, seed=0).weight.sizes
        Frozen({'age': 13, 'observation': 1000})
        """
        return sampling.sample(self._asked._one, n, seed)

    def rebin(self, bins: PerVariable[int | Numbers | None] | xr.DataArray | xr.Dataset) -> T:
        """The probabilities of other cells, as counts that sum to one.

        If the cells leave some of the domain out, the result is the distribution within them, with
        a warning past 0.1%. Atoms stay, and take what lies between them and the cells.

        Parameters
        ----------
        bins : int, sequence of float, dict by variable, or a grid
            A number of cells that are equal on the variable's scale, or their edges. A variable
            without any gets the grid of ``density``. Counts or densities lend their cells.

        Examples
        --------
        >>> xr.DataArray([1, 2, 5]).bayes.rebin([-0.5, 1, 2.5]).values
        array([0.25, 0.75])
        >>> spline.bayes.rebin(counts).shape == counts.shape
        True
        """
        return self._map(rebinning.rebin, bins, keep_rest=False)

    def check(
        self,
        counts: xr.DataArray | xr.Dataset,
        *,
        sample_size: PerSample | None = None,
        seed: Seed = 0,
    ) -> xr.Dataset:
        """Hold the densities against counts: those that they were fitted to, or new ones.

        The counts may lie on any cells. If those span less than the density's domain, the
        comparison is with the distribution within them. The cells of a pole count as one.

        Parameters
        ----------
        counts
            Their samples broadcast against the densities'.
        sample_size : float or DataArray, optional
            The number of observations of each sample. Needed unless the values are whole counts.
        seed : int or numpy.random.Generator, optional
            For the residuals. The default gives the same at each call.

        Returns
        -------
        xarray.Dataset
            For each cell, the ``expected`` count and the ``residual``. That is a randomized
            quantile residual: standard normal if the density is right, however sparse the cell,
            and positive for more counts than expected. For each sample, ``log_likelihood``
            (Σ n log p) and ``total_variation``, the share of the counts that would have to move.

        References
        ----------
        Dunn and Smyth (1996), Randomized quantile residuals.

        Examples
        --------
        >>> checked = counts.bayes.estimate().bayes.check(counts)
        >>> bool(0.9 < checked.residual.std() < 1.1)
        True
        """
        array = self._one
        return comparisons.check(array, datasets.operand(counts, None), sample_size, seed)

    def divergence(self, g: xr.DataArray | xr.Dataset, kind: DivergenceKind = "hellinger") -> T:
        """How far the densities are from others, with each place weighed by its probability.

        The first three kinds hardly see the tails, where a fit has no data.

        Parameters
        ----------
        g
            A grid on the same cells, or a spline on the same domain with any knots. Bring others
            together with ``rebin``. Its samples broadcast against these.
        kind : {"hellinger", "total_variation", "jensen_shannon", "kullback_leibler"}
            Hellinger's distance √(1 − ∫√(fg)) and the total variation ½∫|f − g| lie in [0, 1].
            The Jensen-Shannon divergence, at most log 2, and ∫f log(f/g) are in nats.

        See Also
        --------
        distance : The distance in the Bayes space, which weighs all of the domain.

        Examples
        --------
        >>> f, g = xr.DataArray([1, 3]), xr.DataArray([3, 1])
        >>> f.bayes.divergence(g, "total_variation").round(3).item()
        0.5
        """
        return self._map(comparisons.divergence, g, kind, keep_rest=False)

    def mixture(self, dim: SampleDims = None, weights: Weights = None) -> T:
        """The arithmetic mean density, on the grid of ``density``: a climatology.

        It is the density of an observation from a sample picked at random. NaN samples are left
        out.

        Parameters
        ----------
        dim : name or sequence of names, optional
            The sample dims to average over. By default, all.
        weights : DataArray, sequence of float or name of a coordinate, optional
            By default the samples weigh the same, whatever their numbers of observations.

        See Also
        --------
        mean : The geometric mean, which loses the tails that only some samples have.

        Examples
        --------
        >>> spline.bayes.mixture("age", weights=counts.sum(["weight", "height"])).dims
        ('weight', 'height')
        """
        return self._map(rebinning.mixture, dim, weights, keep_rest=False)

    def features(self, geometry: comparisons.Geometry = "bayes", *, points: int | None = None) -> T:
        """Coordinates along ``feature``, for clustering and other methods that take a table.

        Those of separate calls on one grid or basis can be compared, except for "bayes" under the
        reference ``"data"``, which follows the samples of the call.

        Parameters
        ----------
        geometry : {"bayes", "hellinger"}
            The Euclidean distance between two samples' features is ``distance``, or Hellinger's
            ``divergence``.
        points : int, optional
            For Hellinger's features of splines, the least number of points along each variable: by
            default 100, or 1,000 for one variable. A density too narrow for them warns.

        Examples
        --------
        >>> table = spline.bayes.features()
        >>> apart = spline[0].bayes.distance(spline[1])
        >>> bool(np.isclose(np.linalg.norm(table[0] - table[1]), apart))
        True
        """
        return self._map(comparisons.features, geometry, points, keep_rest=False)
