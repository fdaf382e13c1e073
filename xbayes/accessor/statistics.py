"""Dependence, tests, regression and PCA."""

from typing import Any

import xarray as xr

from xbayes.accessor.base import Base, T
from xbayes.labeled.statistics import dependence, pca, regress


class Statistics(Base[T]):
    """Methods that summarize densities, or compare them across samples."""

    def dependence(self) -> xr.Dataset:
        """Measures of the dependence between the two variables.

        On a grid, cells are tied classes and empty cells stay empty, so the ranks equal SciPy's
        ``spearmanr`` and tau-b on the binned values. On a spline they are the continuous
        density's.

        Returns
        -------
        xarray.Dataset
            ``pearson``, ``spearman``, ``kendall``, ``mutual_information`` in nats, and
            ``copula_deviance``: Δ² with each sample's arithmetic marginals as the reference. It
            hardly depends on the domain; for a Gaussian it is ρ² / (1 − ρ²)². It alone
            needs the clr, and so fills empty cells: on sparse counts, call ``estimate`` first.

        Examples
        --------
        >>> wide = xbayes.tutorial.gaussian(sigma=(1, 1), rho=0.5, limit=6)
        >>> round(wide.bayes.dependence().copula_deviance.item(), 3)
        0.444
        """
        return dependence.dependence(self._one)

    def test_independence(self, permutations: int = 999, seed: Any = None) -> xr.Dataset:
        """Test each table of whole counts for independence.

        The statistic takes polynomials in each variable's ranks, up to degree 1, 2 and 4, and
        is the most surprising of the three sums of their squared correlations. So the test finds
        monotone and bent dependence, but not a fine pattern such as a checkerboard. It is
        compared among random tables with the same margins or, past 10 million observations, with
        its normal limit.

        Parameters
        ----------
        permutations : int
            The number of random tables.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        xarray.Dataset
            ``statistic``, and ``p_value`` = (1 + hits) / (1 + permutations).

        Examples
        --------
        >>> counts.sel(age=40).bayes.test_independence(seed=0).p_value.item()
        0.001
        """
        return dependence.test_independence(self._one, permutations, seed)

    def regress(
        self,
        formula: str,
        dim: Any = None,
        weights: Any = None,
        permutations: int = 999,
        seed: Any = None,
    ) -> xr.Dataset:
        """Regress the densities on their sample coordinates, by least squares on the clr.

        Each column of the design gets a Freedman-Lane permutation test of T² = ‖β‖². Samples
        that are NaN, or lack a covariate, are left out. Lazy covariates and weights are computed.

        Parameters
        ----------
        formula : str
            The right-hand side, for formulaic: ``"age + sex"``, ``"bs(age, df=4) * sex"``.
            Dates count in days from the earliest.
        dim : name or list of names, optional
            The dims whose samples are the observations, by default those of the covariates.
            Each label of the other sample dims gets a regression of its own.
        weights : name, DataArray or array, optional
            A weight for each observation.
        permutations : int
            With 0, or with no more samples than terms, the p-values are NaN.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        xarray.Dataset
            ``beta``, ``statistic`` and ``p_value`` over ``term``; ``r_squared``; ``fitted`` and
            ``residual``. Surfaces are clr. Its ``.bayes.predict`` takes new covariates.

        Examples
        --------
        >>> trend = spline.bayes.regress("age", seed=0)
        >>> trend.term.values, trend.p_value.sel(term="age").item() < 0.05
        (array(['Intercept', 'age'], dtype=object), True)
        """
        return regress.regress(self._one, formula, dim, weights, permutations, seed)

    def pca(self, dim: Any = None, n_components: int | None = None) -> xr.Dataset:
        """Simplicial functional principal component analysis.

        Components are orthonormal in the Bayes inner product, and the largest value or
        coefficient of each is positive. NaN samples are left out, and have NaN scores.

        Parameters
        ----------
        dim : name or list of names, optional
            The dims whose samples are the observations, by default all. Each label of the other
            sample dims gets an analysis of its own.
        n_components : int, optional
            By default all: one less than the samples or the values of one, whichever is fewer.
            For each NaN sample, one more of the last ones is arbitrary and explains nothing.

        Returns
        -------
        xarray.Dataset
            ``center`` and ``components`` as clr; ``scores``, ``explained_variance`` (ddof 1) and
            ``explained_variance_ratio`` over ``component``, counted from 1. ``part_variance``
            splits the total variance among the marginals and the interaction, and ``part_share``
            each component. Its ``.bayes.project`` and ``.bayes.reconstruct`` go to and from scores.

        Examples
        --------
        >>> modes = spline.bayes.pca("age", n_components=2)
        >>> modes.scores.dims, modes.components.dims
        (('age', 'component'), ('component', 'weight_basis', 'height_basis'))
        """
        return pca.pca(self._one, dim, n_components)
