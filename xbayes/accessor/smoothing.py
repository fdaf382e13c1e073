"""The paper's estimator."""

from typing import Literal, cast, overload

import xarray as xr

from xbayes.accessor.base import Base, T
from xbayes.aliases import Alpha, Knots, Numbers, PerSample, PerVariable
from xbayes.core.arguments import options_of
from xbayes.labeled.fitting import smooth
from xbayes.labeled.fitting.smooth import DEFAULTS, SmoothingOptions


class Smoothing(Base[T]):
    """Methods that turn a grid into a spline by least squares."""

    @overload
    def smooth(
        self,
        knots: Knots = ...,
        degree: PerVariable[int] = ...,
        penalty: PerVariable[int] = ...,
        alpha: Alpha = ...,
        weights: PerSample | None = ...,
        skipna: bool = ...,
        full: Literal[False] = ...,
        *,
        stiffness: PerSample | None = ...,
    ) -> T: ...
    @overload
    def smooth(
        self,
        knots: Knots = ...,
        degree: PerVariable[int] = ...,
        penalty: PerVariable[int] = ...,
        alpha: Alpha = ...,
        weights: PerSample | None = ...,
        skipna: bool = ...,
        *,
        full: Literal[True],
        stiffness: PerSample | None = ...,
    ) -> xr.Dataset: ...
    @overload
    def smooth(
        self,
        knots: Knots = ...,
        degree: PerVariable[int] = ...,
        penalty: PerVariable[int] = ...,
        alpha: Alpha = ...,
        weights: PerSample | None = ...,
        skipna: bool = ...,
        full: bool = ...,
        *,
        stiffness: PerSample | None = ...,
    ) -> T | xr.Dataset: ...
    def smooth(
        self,
        knots: Knots = DEFAULTS.knots,
        degree: PerVariable[int] = DEFAULTS.degree,
        penalty: PerVariable[int] = DEFAULTS.penalty,
        alpha: Alpha = DEFAULTS.alpha,
        weights: PerSample | None = DEFAULTS.weights,
        skipna: bool = DEFAULTS.skipna,
        full: bool = False,
        *,
        stiffness: PerSample | None = DEFAULTS.stiffness,
    ) -> T | xr.Dataset:
        """Fit the paper's smoothing spline with zero integral to the clr (Theorem 5.1).

        It minimizes α Σ w (clr − s)² + (1 − α) ∬ (∂ᵘ⁺ᵛs / ∂xᵘ∂yᵛ)². For counts of ordinary size,
        ``estimate`` is far less biased. ``knots``, ``degree`` and ``penalty`` take one value for
        all variables, or a dict by name. The fit is made on each variable's scale and joins at the
        seam of a period. An atom gets its share of the data.

        Parameters
        ----------
        knots : int or sequence of float, optional
            The number of equally spaced breakpoints, or the breakpoints, both with the two ends.
            By default one for every two cells, from 2 to 10, with equally many cells between;
            a period gets up to 13.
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
        stiffness : float or DataArray, optional
            Instead of ``alpha``: (1 − α) / α on the unit square, for all samples or for each.
            Larger is smoother. It is free of units, and so keeps its digits where α rounds to 1.
            To repeat a fit, pass its own.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            B-spline coefficients over ``<name>_basis``, with the coordinates ``alpha`` and
            ``stiffness``. They are scalars where the samples share them, so to join fits that
            differ in them, use ``xarray.concat(..., coords="different", compat="equals")``.
            With ``full``, a Dataset of ``coefficients``, ``edf``, ``gcv`` and ``empty_fraction``.

        See Also
        --------
        estimate : The fit by likelihood, which suits counts better.
        xbayes.smooth_observations : Counting and smoothing in one call.

        References
        ----------
        Hron, Machalová and Menafoglio, "Bivariate densities in Bayes spaces: orthogonal
        decomposition and spline representation", arXiv:2012.12948, section 5.

        Examples
        --------
        >>> counts.bayes.smooth(knots={"weight": 6, "height": 4}).sizes
        Frozen({'age': 13, 'weight_basis': 7, 'height_basis': 5})
        """
        options = options_of(SmoothingOptions, locals())
        if full:
            return cast(xr.Dataset, smooth.smooth(self._one, full=True, **vars(options)))
        return self._map(smooth.smooth, **vars(options))

    def gcv(
        self,
        alphas: float | Numbers | None = None,
        knots: Knots = DEFAULTS.knots,
        degree: PerVariable[int] = DEFAULTS.degree,
        penalty: PerVariable[int] = DEFAULTS.penalty,
        weights: PerSample | None = DEFAULTS.weights,
        skipna: bool = DEFAULTS.skipna,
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

        References
        ----------
        Craven and Wahba (1979), "Smoothing noisy data with spline functions", Numerische
        Mathematik 31.

        Examples
        --------
        >>> counts.bayes.gcv([0.01, 0.1, 1]).gcv.dims
        ('age', 'alpha')
        """
        return smooth.gcv(self._one, alphas, **vars(options_of(SmoothingOptions, locals())))
