"""The paper's estimator."""

from typing import Any

import xarray as xr

from xbayes.accessor.base import Base, T
from xbayes.labeled.fitting import smooth


class Smoothing(Base[T]):
    """Methods that turn a grid into a spline by least squares."""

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
