"""Dependence, tests, regression and PCA."""

import xarray as xr

from xbayes.accessor.base import Base, T
from xbayes.aliases import (
    AutoKnots,
    Cluster,
    Method,
    PerVariable,
    SampleDims,
    SampleSize,
    Seed,
    Weights,
)
from xbayes.labeled.fitting.counts import DEGREE, LikelihoodOptions
from xbayes.labeled.regression.result import Inference
from xbayes.labeled.statistics import dependence, method_choice


class Statistics(Base[T]):
    """Methods that summarize densities, or compare them across samples."""

    def dependence(self) -> xr.Dataset:
        """Measures of the dependence between the two variables, or between each two of three.

        On a grid, cells are tied classes and empty cells stay empty, so the ranks equal SciPy's
        ``spearmanr`` and tau-b on the binned values. On a spline they are the continuous
        density's, with ties at an atom. Pearson's correlation is that of the variables in their
        own units, whatever the scale. With a periodic variable the three correlations are NaN,
        and the rest leave out a pole, which has no direction.

        Returns
        -------
        xarray.Dataset
            ``pearson``, ``spearman``, ``kendall``, ``mutual_information`` in nats, and
            ``copula_deviance``: Δ² with each sample's arithmetic marginals as the reference. For a
            fit under the reference ``"data"``, that is its ``deviance``. Under a fixed reference it
            is ρ² / (1 − ρ²)² for a Gaussian, and rests on pairs of values that hardly occur
            together. It is then NaN for shares with zeros, and fills the empty cells of counts.

            For three variables they run along ``pair``, and ``conditional_information`` is the
            pair's mutual information given the third.

        See Also
        --------
        test_independence : Whether chance explains it.

        Examples
        --------
        >>> wide = xbayes.tutorial.gaussian(sigma=(1, 1), rho=0.5, limit=6)
        >>> round(wide.bayes.dependence().copula_deviance.item(), 3)
        0.444
        """
        return dependence.dependence(self._asked._one)

    def test_independence(self, permutations: int = 999, seed: Seed = None) -> xr.Dataset:
        """Test each table of whole counts for independence.

        The statistic takes polynomials in each variable's ranks, up to degree 1, 2 and 4, and
        is the most surprising of the three sums of their squared correlations. So the test finds
        monotone and bent dependence, but not a fine pattern such as a checkerboard. It is
        compared among random tables with the same margins or, past 10 million observations, with
        its normal limit.

        A periodic variable gets harmonics of its ranks in place of polynomials, so that the test
        does not depend on where the circle is cut. The counts of a pole are left out.

        Parameters
        ----------
        permutations : int
            The number of random tables.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        xarray.Dataset
            ``statistic``, and ``p_value`` = (1 + hits) / (1 + permutations).

        See Also
        --------
        dependence : How strong it is.

        References
        ----------
        Wilson and Hilferty (1931), "The distribution of chi-square", Proceedings of the National
        Academy of Sciences 17, 684-688: the normal score that makes the three sums comparable.

        Examples
        --------
        >>> counts.sel(age=40).bayes.test_independence(seed=0).p_value.item()
        0.001
        """
        return dependence.test_independence(self._one, permutations, seed)

    def regress(
        self,
        formula: str,
        dim: SampleDims = None,
        weights: Weights = None,
        permutations: int = 999,
        seed: Seed = None,
        *,
        method: Method | None = None,
        knots: AutoKnots = None,
        degree: PerVariable[int] = DEGREE,
        sample_size: SampleSize = None,
        progress: bool | None = None,
        cluster: Cluster = None,
        draws: int = 0,
    ) -> xr.Dataset:
        """Regress the densities on their sample coordinates.

        Counts and fits go by likelihood. That fits a spline for the density of an observation
        given the covariates, and counts each sample only where it has data. A fit enters by its
        probabilities, as 500 rows unless ``sample_size`` is given, and keeps its knots.
        Samples, not observations, are the units of its tests by sign flips, and its smoothness
        allows for samples that differ by more than their counts explain. Lazy counts give a lazy
        result, in a few passes. Automatic knots, and a smooth without ``k``, read them beforehand.

        All else, such as a density on a grid or a part of ``decompose``, goes by least squares on
        the clr. Each column of the design gets a Freedman-Lane permutation test of T² = ‖β‖², and
        each whole term a test by sign flips. It warns if the fitted densities contradict the input,
        as when the samples lie in different places. Under the reference ``"data"`` it computes the
        pooled marginals, which become the result's reference.

        A test asks what a term adds to the others. Samples that are NaN, or lack a covariate, are
        left out. A group between edges enters by its middle. Lazy covariates and weights are
        computed. If the samples are dated and plainly autocorrelated, draws and tests follow blocks
        of time, unless ``sample_size="independent"``.

        Parameters
        ----------
        formula : str
            The right-hand side, for formulaic: ``"age + sex"`` or ``"bs(age, df=4) * sex"``. By
            likelihood, ``s(age)``, ``s(day, period=365)`` and ``s(east, north)`` choose their own
            smoothness, within ``k=`` columns. Dates count in days from the earliest.
        dim : name or list of names, optional
            The dims whose samples are the observations, by default those of the covariates.
            Each label of the other sample dims gets a regression of its own.
        weights : name, DataArray or array, optional
            A weight for each observation.
        permutations : int
            The random permutations, and as many sign flips. With 0, or with no more samples than
            columns, the p-values are NaN.
        seed : int or numpy.random.Generator, optional
        method : {"least_squares", "likelihood"}, optional
            By default as described above.
        knots, degree, sample_size, progress
            For ``"likelihood"``, as in ``estimate``. The knots are ``"auto"`` by default.
        cluster : name or {name: edges}, optional
            A coordinate. Samples that share its label may depend on each other, and share their
            signs in every test.
        draws : int
            For ``"likelihood"``: give ``beta`` so many approximate posterior draws, along ``draw``.

        Returns
        -------
        xarray.Dataset
            ``beta``, ``statistic`` and ``p_value`` over ``term``; ``r_squared``; ``fitted`` and
            ``residual``. Surfaces are clr.
            By least squares, ``r_squared`` is the share of the clr's variance that is explained. By
            likelihood it is the share of the deviance, counting noise included, and ``residual``
            is each sample's own smooth deviation.

            ``term_p_value`` and ``interaction_p_value`` run over ``effect``, the formula's terms
            as typed. The second asks whether a term changes the dependence: both the interaction
            and the copula, so that neither a shift nor a change of the marginals counts. It is
            NaN for one variable, and for three it asks of the pairs. The columns of a smooth have
            the p-value of their term.

        See Also
        --------
        xbayes.regress_observations : From rows, whose covariates need no groups.
        xarray.Dataset.bayes.predict : The density at new covariates.

        References
        ----------
        Hron, Machalová and Menafoglio, "Bivariate densities in Bayes spaces: orthogonal
        decomposition and spline representation", arXiv:2012.12948, section 6.

        Freedman and Lane (1983), "A nonstochastic interpretation of reported significance
        levels", Journal of Business & Economic Statistics 1, 292-298.

        De Santis, Goeman, Hemerik, Davenport and Finos (2025), "Inference in generalized linear
        models with robustness to misspecified variances", arXiv:2209.13918.

        Examples
        --------
        >>> trend = spline.bayes.regress("age", seed=0)
        >>> trend.term.values, trend.p_value.sel(term="age").item() < 0.05
        (array(['Intercept', 'age'], dtype=object), True)
        """
        options = LikelihoodOptions(knots, degree, sample_size, progress)
        inference = Inference.of(permutations, draws, seed, cluster)
        return method_choice.regress(
            self._one, formula, method, options, inference, dim=dim, weights=weights
        )

    def pca(
        self,
        dim: SampleDims = None,
        n_components: int | None = None,
        *,
        weights: Weights = None,
        method: Method | None = None,
        knots: AutoKnots = None,
        degree: PerVariable[int] = DEGREE,
        sample_size: SampleSize = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Principal components of the densities.

        Components are orthonormal in the Bayes inner product, and the largest value or
        coefficient of each is positive. NaN samples are left out, and have NaN scores. It warns
        if the densities that the components rebuild contradict the input, as when the samples lie
        in different places.

        Counts and fits go by likelihood, as in ``regress``: the spline model of rank
        ``n_components`` that explains them best. Its components are fitted to some hundred samples,
        evenly spaced, and work together: for a lower rank, fit again. Under the reference
        ``"data"`` they are orthonormal where the pooled marginals weigh them. Lazy counts give a
        lazy result, in a few passes; automatic knots read them once beforehand.

        Parameters
        ----------
        dim : name or list of names, optional
            The dims whose samples are the observations, by default all. Each label of the other
            sample dims gets an analysis of its own.
        n_components : int, optional
            By likelihood, three by default. By least squares, all: one less than the samples or the
            values of one, whichever is fewer. For each NaN sample, one more of the last ones is
            arbitrary and explains nothing.
        weights : name, DataArray or array, optional
            A weight for each sample, or a coordinate that holds them. Only their ratios matter.
            A sample of weight 0 shapes no component, but gets scores.
        method : {"least_squares", "likelihood"}, optional
            By default as described above.
        knots, degree, sample_size, progress
            For ``"likelihood"``, as in ``estimate``. The knots are ``"auto"`` by default.

        Returns
        -------
        xarray.Dataset
            ``center`` and ``components`` as clr; ``scores``, ``explained_variance`` (ddof 1) and
            ``explained_variance_ratio`` over ``component``, counted from 1. ``part_variance``
            splits the total variance among the orthogonal parts of ``decompose``, and
            ``part_share`` each component. By likelihood, the variances are those within the model,
            so their ratios add up to 1 however little it explains. ``explained_deviance`` says how
            much: a share of the deviance of one density for all, counting noise included.

        See Also
        --------
        xarray.Dataset.bayes.project, xarray.Dataset.bayes.reconstruct : To and from scores.

        References
        ----------
        Hron, Menafoglio, Templ, Hrůzová and Filzmoser (2016), "Simplicial principal component
        analysis for density functions in Bayes spaces", Computational Statistics & Data Analysis
        94, 330-350.

        Examples
        --------
        >>> modes = spline.bayes.pca("age", n_components=2)
        >>> modes.scores.dims, modes.components.dims
        (('age', 'component'), ('component', 'weight_basis', 'height_basis'))
        """
        options = LikelihoodOptions(knots, degree, sample_size, progress)
        return method_choice.pca(
            self._one, method, options, dim=dim, n_components=n_components, weights=weights
        )
