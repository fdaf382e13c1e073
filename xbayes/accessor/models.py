"""Using the results of regression and PCA."""

from collections.abc import Mapping

import pandas as pd
import xarray as xr

from xbayes.accessor.base import Base
from xbayes.aliases import LazyTable, Numbers, PerSample, Table
from xbayes.labeled.regression import prediction
from xbayes.labeled.stack import datasets
from xbayes.labeled.statistics import method_choice, pca, summary


class Models(Base[xr.Dataset]):
    """Methods of the Datasets that ``regress`` and ``pca`` return."""

    def predict(
        self, covariates: Mapping[str, object] | Table | LazyTable | None = None, /, **named: object
    ) -> xr.DataArray:
        """Predict the density at new covariates, from a result of ``regress``.

        It warns far from the fitted covariates, and if a prediction piles up at an end of the
        domain. A level that has no rows, in the model or in one of its groups, gives NaN.

        Parameters
        ----------
        covariates, **named
            A value for each coordinate in the formula. 1-D arrays span a grid; DataArrays that
            share a dim, or the rows of a table, are points. A table's index labels them, and its
            other columns are ignored. Quantities are converted, and dates
            may be text. What is masked or missing gives NaN.

        Returns
        -------
        xarray.DataArray
            The clr, on axes that all predictions of the model share. ``.bayes.density()`` gives
            the density.

        Examples
        --------
        >>> trend = spline.bayes.regress("age", permutations=0)
        >>> trend.bayes.predict(age=[33, 47]).dims
        ('age', 'weight_basis', 'height_basis')
        """
        return prediction.predict(self._obj, covariates, named)

    def summary(self) -> pd.DataFrame:
        """What each covariate of a regression does, with the others at their typical values.

        A number goes from its lower to its upper quartile, or over its range if those are equal. A
        category goes from its first level to each other. The typical value is the median, or the
        most frequent level. A lazy model is computed.

        Returns
        -------
        pandas.DataFrame
            A row for each covariate or level, and for each regression of a stack.

            ``from``, ``to``
                The two values of the covariate.
            ``mean_<name>``, ``std_<name>``, ``spearman``
                The change in each variable's mean and standard deviation, and in the rank
                correlation of each pair. With draws, the same with ``_low`` and ``_high`` are the
                ends of a 90% interval.
            ``p_value``, ``term_p_value``, ``interaction_p_value``
                Those of the level, of the whole covariate, and of its effect on the dependence. A
                covariate in several terms has their least p-value, times their number.

        See Also
        --------
        plot.effects : The same as curves.

        Examples
        --------
        >>> adults = xbayes.tutorial.nhanes().query("age >= 20")
        >>> model = xbayes.regress_observations(adults, "height", formula="age + sex", seed=0)
        >>> model.bayes.summary().mean_height.round().to_dict()
        {'age': -3.0, 'sex[male]': 14.0}
        """
        return summary.summary(self._obj)

    def project(
        self, densities: xr.DataArray | xr.Dataset, *, sample_size: PerSample | None = None
    ) -> xr.DataArray:
        """The scores of densities on the components in a result of ``pca``.

        Parameters
        ----------
        densities
            On the grid or basis of the PCA. They are brought under its reference. A PCA of
            splines also takes counts on any cells of its domain, and finds the scores that explain
            them best. A PCA by likelihood does that for fits too.
        sample_size : float or DataArray, optional
            For counts, as in ``estimate``.

        See Also
        --------
        reconstruct : The way back.

        Examples
        --------
        >>> young = spline.sel(age=slice(15, 60)).bayes.pca("age", n_components=2)
        >>> young.bayes.project(spline.sel(age=[70, 75])).dims
        ('age', 'component')
        """
        return method_choice.project(self._obj, datasets.only(densities), sample_size)

    def reconstruct(self, scores: xr.DataArray | Numbers | float | None = None) -> xr.DataArray:
        """Rebuild densities, as clr, from their scores and a result of ``pca``.

        Parameters
        ----------
        scores : DataArray or sequence, optional
            Over some or all of ``component``. By default the result's own.

        See Also
        --------
        project : The scores of densities.

        Examples
        --------
        >>> rebuilt = spline.bayes.pca("age").bayes.reconstruct()
        >>> bool(rebuilt.bayes.distance(spline).max() < 1e-10)
        True
        """
        return pca.reconstruct(self._obj, scores)
