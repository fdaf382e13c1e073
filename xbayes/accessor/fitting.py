"""The two estimators."""

from typing import Any

import xarray as xr

from xbayes.accessor.base import Base, T
from xbayes.labeled import estimate, smooth


class Fitting(Base[T]):
    """Methods that turn a grid into a spline."""

    def smooth(
        self,
        knots: Any = None,
        degree: Any = 2,
        penalty: Any = 1,
        alpha: float | str = "gcv",
        weights: Any = None,
        skipna: bool = False,
        full: bool = False,
    ) -> Any:
        """Fit the paper's smoothing spline with zero integral to the clr (Theorem 5.1).

        It minimizes α Σ w (clr − s)² + (1 − α) ∬ (∂ᵘ⁺ᵛs / ∂xᵘ∂yᵛ)². For counts of ordinary size,
        ``estimate`` is far less biased. ``knots``, ``degree`` and ``penalty`` take one value for
        all variables, or a dict by name.

        Parameters
        ----------
        knots : int or sequence of float, optional
            The number of equally spaced breakpoints, or the breakpoints, both with the two ends.
            By default one for every two cells, from 2 to 10, with equally many cells between.
        degree : int
            The degree of the B-splines.
        penalty : int
            The order of the penalized derivative, from 0 to ``degree - 1``.
        alpha : float, "gcv" or "gcv-each"
            A number in (0, 1], where smaller is smoother. "gcv" chooses one for the stack, by the
            mean GCV; "gcv-each" one for each sample. The search runs from where the penalty
            changes nothing to where it removes all it can, both to within 1e-6. If GCV is least
            at an end, that end is the answer, since no fit lies beyond it.
        weights : DataArray or array, optional
            A weight for each cell, the same for all samples or not.
        skipna : bool
            Take NaN cells as unobserved. The clr is then centered over the observed cells.
        full : bool
            Return diagnostics too.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            B-spline coefficients over ``<name>_basis``, with a coordinate ``alpha``. With
            ``full``, a Dataset of ``coefficients``, ``edf``, ``gcv`` and ``empty_fraction``.

        Examples
        --------
        >>> counts.bayes.smooth(knots={"weight": 6, "height": 4}).sizes
        Frozen({'age': 13, 'weight_basis': 7, 'height_basis': 5})
        """
        options = knots, degree, penalty, alpha, weights, skipna, full
        return smooth.smooth(self._one, *options) if full else self._map(smooth.smooth, *options)

    def gcv(
        self,
        alphas: Any = None,
        knots: Any = None,
        degree: Any = 2,
        penalty: Any = 1,
        weights: Any = None,
        skipna: bool = False,
    ) -> xr.Dataset:
        """The GCV score (RSS / n) / (1 − edf / n)² of ``smooth``, for each sample and alpha.

        Parameters
        ----------
        alphas : sequence of float, optional
            By default a range, even in log((1 − α) / α), over which the fit changes.
        knots, degree, penalty, weights, skipna
            As in ``smooth``.

        Returns
        -------
        xarray.Dataset
            ``gcv`` and ``edf``. The coordinate ``stiffness`` is (1 − α) / α free of units.

        Examples
        --------
        >>> counts.bayes.gcv([0.01, 0.1, 1]).gcv.dims
        ('age', 'alpha')
        """
        return smooth.gcv(self._one, alphas, knots, degree, penalty, weights, skipna)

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
        options = knots, degree, sample_size, draws, seed, full, progress
        if full:
            return estimate.estimate(self._one, *options)
        return self._map(estimate.estimate, *options)
