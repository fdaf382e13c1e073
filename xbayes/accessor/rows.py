"""Holding rows of data against their densities."""

import xarray as xr

from xbayes.accessor.base import Base, T
from xbayes.aliases import Censored, GroupBy, Names, ObservationData, Seed
from xbayes.labeled.questions import transforms


class RowQuestions(Base[T]):
    """Methods whose results line up with the rows of a table or a Dataset."""

    def coverage(self, data: ObservationData, by: GroupBy = None) -> xr.DataArray:
        """For each row, the probability of the smallest region that holds it. Near 1 is an outlier.

        It undoes ``level``. A row beyond the domain gets 1, and one with a missing value NaN. Every
        region holds the atoms, so a row on one gets the probability of all atoms.

        On the result of a regression, each row meets the density at its own covariates. So it does
        in ``log_density``, ``rosenblatt`` and its inverse.

        Parameters
        ----------
        data : table or Dataset
            With each variable, as in ``histogram``. Dims that it shares with the densities align by
            their labels, and each row meets every sample along the other sample dims. Of a dask
            DataFrame, the partitions' lengths and the labels in ``by`` are computed at once.
        by : name, dict of edges by name, or a list of those, optional
            Which sample each row belongs to, as in the fit.

        Returns
        -------
        xarray.DataArray
            With the coordinates of the rows, their ``by`` columns and a model's covariates. A table
            runs along its index.

        See Also
        --------
        contour, level

        Examples
        --------
        >>> xr.DataArray([1, 2, 5], dims="x").bayes.coverage({"x": [2, 1, 0, 9]}).values
        array([0.625, 0.875, 1.   , 1.   ])
        """
        return transforms.coverage(self._obj, data, by)

    def log_density(
        self, data: ObservationData, by: GroupBy = None, *, censored: Censored = None
    ) -> xr.DataArray:
        """The logarithm of the density at each row, in the variables' own units.

        Its mean over rows that were held out scores a fit or a model. An atom counts by its
        probability. A row beyond the domain gets −inf, with a warning.

        Parameters
        ----------
        data, by
            As in ``coverage``.
        censored : (kind, column) or a dict of those by variable, optional
            As in :func:`xbayes.estimate_observations`. Such a row counts by its probability.

        See Also
        --------
        evaluate : The density on a grid.

        Examples
        --------
        >>> np.exp(xr.DataArray([1, 2, 5], dims="x").bayes.log_density({"x": [2, 0]})).values
        array([0.625, 0.125])
        """
        return transforms.log_density(self._obj, data, by, censored)

    def rosenblatt(
        self,
        data: ObservationData,
        by: GroupBy = None,
        order: Names = None,
        seed: Seed = None,
        *,
        censored: Censored = None,
    ) -> xr.Dataset:
        """Turn rows into uniform variables: each one's cdf, given those before it.

        Rows that come from the density give independent ones. A row beyond the domain gets 0 or 1,
        with a warning, and a missing value NaN.
        A direction is counted from the start of its domain.

        Parameters
        ----------
        data, by
            As in ``coverage``. Lazy data are fastest in chunks that hold all rows of a sample.
        order : name or sequence of names, optional
            The variables from the first on. By default, as in the fit.
        seed : int or numpy.random.Generator, optional
            A row on an atom gets a random place in its step, and one at a pole a random direction.
            With a seed, so does a value within the step that the fitted rows were rounded to.
        censored : (kind, column) or a dict of those by variable, optional
            As in :func:`xbayes.estimate_observations`. Such a row gets a random rank within its
            interval.

        See Also
        --------
        inverse_rosenblatt, cdf

        References
        ----------
        Rosenblatt (1952), Remarks on a multivariate transformation.

        Examples
        --------
        >>> people = {"age": [23, 61], "weight": [70, 70], "height": [180, 160]}
        >>> spline.bayes.rosenblatt(people, by={"age": range(15, 81, 5)}).height.round(1).values
        array([0.9, 0.4])
        """
        return transforms.rosenblatt(self._obj, data, by, order, seed, censored)

    def inverse_rosenblatt(
        self, data: ObservationData, by: GroupBy = None, order: Names = None
    ) -> xr.Dataset:
        """Turn uniform variables into rows of the density.

        After ``rosenblatt`` of another density, it maps that one's rows onto this one. 0 and 1 give
        the ends of the domain. At a pole the direction is NaN.

        Parameters
        ----------
        data, by, order
            As in ``rosenblatt``, with a probability under the name of each variable. A result of
            ``rosenblatt`` knows its order.

        See Also
        --------
        rosenblatt, quantile

        Examples
        --------
        >>> xr.DataArray([1, 2, 5], dims="x").bayes.inverse_rosenblatt({"x": [0.25]}).x.values
        array([1.])
        """
        return transforms.inverse_rosenblatt(self._obj, data, by, order)
