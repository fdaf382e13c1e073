"""The likelihood estimator."""

from functools import partial
from typing import Any

from xbayes.accessor.base import Base, T
from xbayes.labeled.fitting import estimate


class Estimation(Base[T]):
    """Methods that turn counts into a spline by likelihood."""

    def estimate(
        self,
        knots: Any = None,
        degree: Any = 3,
        sample_size: Any = None,
        draws: int = 0,
        seed: Any = None,
        full: bool = False,
        *,
        progress: bool | None = None,
    ) -> Any:
        """Estimate the density behind counts, by penalized likelihood.

        It fills no zeros, and chooses the smoothness of each sample's marginals and interaction
        by itself. Bin finely first: 30 to 40 cells an axis. A fit that does not converge warns.

        Parameters
        ----------
        knots, degree
            As in ``smooth``. By default, 10 breakpoints, or fewer on fewer than 18 cells.
        sample_size : float or DataArray, optional
            The number of observations of each sample. Needed unless the values are whole counts.
            For weighted counts, give Kish's effective size (Σw)² / Σw².
        draws : int
            Return so many approximate posterior draws, along ``draw``, in place of the estimate.
        seed : int or numpy.random.Generator, optional
            For the draws.
        full : bool
            Return diagnostics too.
        progress : bool, optional
            Show a progress bar for data in memory. By default, long runs show one at a terminal
            or in a notebook.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            Coefficients, as from ``smooth``. With ``full``, a Dataset of ``coefficients``,
            ``edf``, the ``weights`` of each ``penalty``, ``log_likelihood`` (Σ n log p) and
            ``converged``, which is false for a NaN sample too.

        Examples
        --------
        >>> fits = counts.sel(age=40).bayes.estimate(draws=100, seed=0)
        >>> low, high = fits.bayes.dependence().spearman.quantile([0.05, 0.95], dim="draw")
        >>> bool(0.35 < low < 0.5 < high < 0.6)
        True
        """
        run = partial(estimate.estimate, draws=draws, seed=seed, full=full, progress=progress)
        if full:
            return run(self._one, knots=knots, degree=degree, sample_size=sample_size)
        return self._map(run, knots=knots, degree=degree, sample_size=sample_size)
