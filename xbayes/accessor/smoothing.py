"""Smoothing, and the paper's estimator."""

from typing import Literal, cast, overload

import xarray as xr

from xbayes.accessor.base import Base, T
from xbayes.aliases import Alpha, AutoKnots, Knots, Method, Numbers, PerSample, PerVariable
from xbayes.core.arguments import options_of
from xbayes.labeled.fitting import smooth, smooth_choice
from xbayes.labeled.fitting.smooth import DEFAULTS, SmoothingOptions


class Smoothing(Base[T]):
    """Methods that turn a grid into a spline."""

    @overload
    def smooth(
        self,
        knots: AutoKnots = ...,
        degree: PerVariable[int] | None = ...,
        penalty: PerVariable[int] | None = ...,
        alpha: Alpha | None = ...,
        weights: PerSample | None = ...,
        skipna: bool = ...,
        full: Literal[False] = ...,
        *,
        stiffness: PerSample | None = ...,
        method: Method | None = ...,
    ) -> T: ...

    @overload
    def smooth(
        self,
        knots: AutoKnots = ...,
        degree: PerVariable[int] | None = ...,
        penalty: PerVariable[int] | None = ...,
        alpha: Alpha | None = ...,
        weights: PerSample | None = ...,
        skipna: bool = ...,
        *,
        full: Literal[True],
        stiffness: PerSample | None = ...,
        method: Method | None = ...,
    ) -> xr.Dataset: ...

    @overload
    def smooth(
        self,
        knots: AutoKnots = ...,
        degree: PerVariable[int] | None = ...,
        penalty: PerVariable[int] | None = ...,
        alpha: Alpha | None = ...,
        weights: PerSample | None = ...,
        skipna: bool = ...,
        full: bool = ...,
        *,
        stiffness: PerSample | None = ...,
        method: Method | None = ...,
    ) -> T | xr.Dataset: ...

    def smooth(
        self,
        knots: AutoKnots = None,
        degree: PerVariable[int] | None = None,
        penalty: PerVariable[int] | None = None,
        alpha: Alpha | None = None,
        weights: PerSample | None = None,
        skipna: bool = False,
        full: bool = False,
        *,
        stiffness: PerSample | None = None,
        method: Method | None = None,
    ) -> T | xr.Dataset:
        """Turn counts or a density into a spline with zero integral, and keep its probabilities.

        Counts are fitted by likelihood, as in ``estimate``. A density, a clr or sums of weights get
        the paper's least squares on fine knots, and a sample whose probabilities that misses is
        fitted again by likelihood. Lazy input gives a lazy result. The default knots follow from
        the cells alone, so results for equal cells can be joined.

        ``method="least_squares"`` is the paper's estimator (Theorem 5.1). It minimizes
        α Σ w (clr − s)² + (1 − α) ∬ (∂ᵘ⁺ᵛs / ∂xᵘ∂yᵛ)². To give ``penalty``, ``alpha``,
        ``stiffness``, ``weights`` or ``skipna`` is to ask for it. It fills empty cells, and warns
        if a fit misses its data; of a large stack it checks a dozen samples.

        ``knots``, ``degree`` and ``penalty`` take one value for all variables, or a dict by name.
        The fit is made on each variable's scale and joins at the seam of a period. An atom gets its
        share of the data.

        Parameters
        ----------
        knots : int or sequence of float, optional
            The number of equally spaced breakpoints, or the breakpoints, both with the two ends.
            For counts, as in ``estimate``. Otherwise by default one for every two cells, up to 30;
            for the paper's estimator up to 10, or 13 on a period.
        degree : int, optional
            The degree of the B-splines: by default 3 by likelihood, and else 2.
        penalty : int, optional
            The order of the penalized derivative, from 0 to ``degree - 1``. By default 1.
        alpha : float, "gcv" or "gcv-each", optional
            A number in (0, 1], where smaller is smoother. "gcv", the default, chooses one for the
            stack, by the mean GCV; "gcv-each" one for each sample. The search runs from where the
            penalty changes nothing to where it removes all it can, both to within 1e-6. If GCV is
            least at an end, that end is the answer, since no fit lies beyond it.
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
        method : {"likelihood", "least_squares"}, optional
            By default as described above.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            B-spline coefficients over ``<name>_basis``. Those of counts and of sums of weights have
            the reference ``"data"``; with ``full``, counts give what ``estimate`` does.

            Least squares adds the coordinates ``alpha`` and ``stiffness``. They are scalars where
            the samples share them, so to join fits that differ in them, use
            ``xarray.concat(..., coords="different", compat="equals")``. With ``full``, it gives a
            Dataset of ``coefficients``, ``edf``, ``gcv`` and ``empty_fraction``.

        See Also
        --------
        estimate : The fit by likelihood with all its options, such as pooling and draws.
        xbayes.smooth_observations : The same from rows.

        References
        ----------
        Hron, Machalová and Menafoglio, "Bivariate densities in Bayes spaces: orthogonal
        decomposition and spline representation", arXiv:2012.12948, section 5.

        Examples
        --------
        >>> counts.bayes.smooth(knots={"weight": 6, "height": 4}).sizes
        Frozen({'age': 13, 'weight_basis': 8, 'height_basis': 6})
        """
        settings = vars(options_of(SmoothingOptions, locals()))
        if full:
            found = smooth_choice.smooth(self._one, method=method, full=True, **settings)
            return cast(xr.Dataset, found)
        return self._map(smooth_choice.smooth, method=method, **settings)

    def gcv(
        self,
        alphas: float | Numbers | None = None,
        knots: Knots = DEFAULTS.knots,
        degree: PerVariable[int] = DEFAULTS.degree,
        penalty: PerVariable[int] = DEFAULTS.penalty,
        weights: PerSample | None = DEFAULTS.weights,
        skipna: bool = DEFAULTS.skipna,
    ) -> xr.Dataset:
        """The GCV score (RSS / n) / (1 − edf / n)² of least squares, for each sample and alpha.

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
