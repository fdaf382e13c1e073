"""The likelihood estimator."""

from typing import Literal, cast, overload

import xarray as xr

from xbayes.accessor.base import Base, T
from xbayes.aliases import AutoKnots, Names, PerVariable, SampleSize, Seed
from xbayes.core.arguments import options_of
from xbayes.labeled.fitting import estimate
from xbayes.labeled.fitting.counts import DEGREE


class Estimation(Base[T]):
    """Methods that turn counts into a spline by likelihood."""

    @overload
    def estimate(
        self,
        knots: AutoKnots = ...,
        degree: PerVariable[int] = ...,
        sample_size: SampleSize = ...,
        draws: int = ...,
        seed: Seed = ...,
        full: Literal[False] = ...,
        *,
        progress: bool | None = ...,
        pool: Names | bool = ...,
        formula: str | None = ...,
    ) -> T: ...
    @overload
    def estimate(
        self,
        knots: AutoKnots = ...,
        degree: PerVariable[int] = ...,
        sample_size: SampleSize = ...,
        draws: int = ...,
        seed: Seed = ...,
        *,
        full: Literal[True],
        progress: bool | None = ...,
        pool: Names | bool = ...,
        formula: str | None = ...,
    ) -> xr.Dataset: ...
    def estimate(
        self,
        knots: AutoKnots = None,
        degree: PerVariable[int] = DEGREE,
        sample_size: SampleSize = None,
        draws: int = 0,
        seed: Seed = None,
        full: bool = False,
        *,
        progress: bool | None = None,
        pool: Names | bool = False,
        formula: str | None = None,
    ) -> T | xr.Dataset:
        """Estimate the density behind counts, by penalized likelihood.

        It fills no zeros, and chooses the smoothness of each sample's marginals and interaction
        by itself. The fits have the reference ``"data"``, unless the counts have the Lebesgue
        measure or a custom one. It warns once for the stack if a fit misses
        its counts, has too few observations, or fails: a :class:`~xbayes.FitWarning`.

        Lazy counts give lazy fits. Automatic knots read the counts once beforehand.

        Parameters
        ----------
        knots : "auto", int, breakpoints, or a dict of those by variable, optional
            ``"auto"`` gives one basis for the stack, as fine as the data can use and finest where
            they are. It is the default with ``pool`` or ``formula``. Otherwise the default is 0.7
            breakpoints for each cell, up to 24, or up to 17 for three variables; a period gets a
            span for every two cells, up to 18. A variable that a dict leaves out gets that default;
            in :func:`~xbayes.estimate_observations`, "auto".
        degree : int or dict
            The degree of the splines.
        sample_size : float, DataArray or "sum", optional
            The number of observations of each sample. Needed unless the values are whole counts.
            For weighted counts, give Kish's effective size (Σw)² / Σw², or
            ``"sum"`` if the weights are frequencies.
        draws : int
            Return so many approximate posterior draws, along ``draw``, in place of the estimate.
        seed : int or numpy.random.Generator, optional
            For the draws.
        full : bool
            Return diagnostics too.
        progress : bool, optional
            Show a progress bar for data in memory. By default, long runs show one at a terminal
            or in a notebook.
        pool : bool, name or list of names
            Learn a prior from the samples along these dims, or along all. Small samples gain
            much, and all agree where they have no data, so that they can be compared. Each label
            of the other sample dims is a problem of its own. The prior rests on a hundred
            samples, evenly spaced; then each sample is fitted in one pass.
        formula : str, optional
            Covariates for that prior's mean, as in ``regress``. It implies pooling over their dims.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            Coefficients, as from ``smooth``. With ``full``, a Dataset of ``coefficients``,
            ``edf``, the ``weights`` of each ``penalty`` (NaN if pooled), ``log_likelihood``
            (Σ n log p, or for rows the sum of their log-densities), the ``sample_size`` that was
            used (``effective_sample_size`` beside a coordinate of that name), and
            ``converged``, which is false for a NaN sample too.

        See Also
        --------
        xbayes.estimate_observations : The same fit from rows, which needs no cells.
        smooth : The same for counts, with fewer options; and for densities.

        References
        ----------
        Fellner (1986), "Robust estimation of variance components", Technometrics 28, 51-60.

        Schall (1991), "Estimation in generalized linear models with random effects", Biometrika
        78, 719-727.

        Wood and Fasiolo (2017), "A generalized Fellner-Schall method for smoothing parameter
        optimization", Biometrics 73, 1071-1081.

        Examples
        --------
        >>> fits = counts.sel(age=40).bayes.estimate(draws=100, seed=0)
        >>> low, high = fits.bayes.dependence().spearman.quantile([0.05, 0.95], dim="draw")
        >>> bool(0.35 < low < 0.5 < high < 0.6)
        True
        """
        options = vars(options_of(estimate.EstimateOptions, locals()))
        if full:
            return cast(xr.Dataset, estimate.estimate(self._one, **options))
        return self._map(estimate.estimate, **options)
