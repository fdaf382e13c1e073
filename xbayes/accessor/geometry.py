"""The Bayes space's operations, and its orthogonal decomposition."""

from typing import Literal

import xarray as xr

from xbayes.accessor.base import Base, T
from xbayes.aliases import PerSample, SampleDims, Weights
from xbayes.labeled.operations import algebra, decompose

Operand = xr.DataArray | xr.Dataset


class Geometry(Base[T]):
    """Methods of the Hilbert space. Sample dims broadcast; grids and references must match.

    Splines also combine if the knots of one include the other's.
    """

    def decompose(self, marginals: Literal["mean", "integral"] = "mean") -> xr.Dataset:
        """Split each density into its geometric marginals and their interaction.

        Under the reference ``"data"``, which fits have, the parts are those of log(f + 0.01 q),
        weighed by the product q of the density's own marginals. So they do not depend on the
        domain. They come as ordinary clr on finer knots, and the interaction fades to zero beyond
        the data. Their norms are the numbers in the result.

        Parameters
        ----------
        marginals : {"mean", "integral"}
            "mean" averages the clr over the other variables, and the parts are orthogonal under
            every reference. "integral" integrates it, as the paper's section 4 does under the
            Lebesgue measure; those parts are not orthogonal. It is for two variables.

        Returns
        -------
        xarray.Dataset
            The numbers of ``deviance``, and as clr on the input's grid, or as splines:
            ``marginal_<name>`` for each variable, their sum ``independent``, and
            ``interaction``. For three variables that is the sum of ``interaction_x_y``,
            ``interaction_x_z``, ``interaction_y_z`` and ``interaction_x_y_z``, by their names.
            Each of the seven parts then has its ``norm_…``.

        References
        ----------
        Hron, Machalová and Menafoglio, "Bivariate densities in Bayes spaces: orthogonal
        decomposition and spline representation", arXiv:2012.12948, section 3.

        Genest, Hron and Nešlehová (2023), "Orthogonal decomposition of multivariate densities in
        Bayes spaces and relation with their copula-based representation", Journal of Multivariate
        Analysis 198, 105228.

        Examples
        --------
        >>> parts = spline.bayes.decompose()
        >>> parts.marginal_weight.dims
        ('age', 'weight_basis')
        """
        return decompose.decompose(self._one, marginals, surfaces=True)

    def deviance(self) -> xr.Dataset:
        """How far each density is from independence.

        Under the uniform reference these numbers rest on the whole domain. Under ``"data"``, which
        fits have, they rest on where each sample has data: see ``decompose``.

        Returns
        -------
        xarray.Dataset
            ``norm``, ``norm_independent``, ``norm_interaction``, its square ``deviance`` (Δ²),
            and that square's share of the squared norm, ``relative_deviance`` (R²), which is NaN
            for the uniform density.

        References
        ----------
        Hron, Machalová and Menafoglio, "Bivariate densities in Bayes spaces: orthogonal
        decomposition and spline representation", arXiv:2012.12948, section 3.

        Examples
        --------
        >>> round(xbayes.tutorial.gaussian().bayes.deviance().relative_deviance.item(), 3)
        0.511
        """
        return decompose.decompose(self._one, "mean", surfaces=False)

    def perturb(self, g: Operand) -> T:
        """f ⊕ g: the normalized product. A clr gives a clr, all else a density.

        Parameters
        ----------
        g
            Densities of the same variables, or of one of them. Two univariate densities of
            different variables give their independent joint density.

        Examples
        --------
        >>> xr.DataArray([1, 3]).bayes.perturb(xr.DataArray([2, 1])).values
        array([0.4, 0.6])
        """
        return self._map(algebra.combine, g, 1)

    def subtract(self, g: Operand) -> T:
        """f ⊖ g: the normalized ratio. A clr gives a clr, all else a density.

        Parameters
        ----------
        g
            As in ``perturb``.

        Examples
        --------
        >>> xr.DataArray([2, 3]).bayes.subtract(xr.DataArray([2, 1])).values
        array([0.25, 0.75])
        """
        return self._map(algebra.combine, g, -1)

    def power(self, a: PerSample) -> T:
        """a ⊙ f: the normalized power. A clr gives a clr, all else a density.

        Parameters
        ----------
        a
            One exponent, or an array of them over sample dims.

        Examples
        --------
        >>> xr.DataArray([1, 2]).bayes.power(2).values
        array([0.2, 0.8])
        """
        return self._map(algebra.power, a)

    def mean(self, dim: SampleDims = None, *, weights: Weights = None) -> T:
        """The geometric mean of the densities, which is narrower than their usual average.

        This Bayes mean is a typical density, and no climatology: it is small wherever any sample
        is. For all observations together, use ``mixture``. A clr gives a clr, all else a density.

        A separate fit is an extrapolation where its sample has no data, and counts fully there.
        If the samples lie in different places, fit them with ``estimate(pool=True)`` first.

        Parameters
        ----------
        dim : name or list of names, optional
            Sample dims, by default all. NaN samples are left out.
        weights : name, DataArray or array, optional
            A weight for each sample, or a coordinate that holds them. Only their ratios matter.

        See Also
        --------
        mixture : The arithmetic mean, which keeps the tails.

        Examples
        --------
        >>> spline.bayes.mean("age").dims
        ('weight_basis', 'height_basis')
        """
        return self._map(algebra.mean, dim=dim, weights=weights)

    def var(self, dim: SampleDims = None, *, ddof: int = 0, weights: Weights = None) -> T:
        """The mean squared distance of the densities from their Bayes mean.

        Under the reference ``"data"``, it is that of the logarithms which ``distance`` compares.

        Parameters
        ----------
        dim : name or list of names, optional
            Sample dims, by default all. NaN samples are left out.
        ddof : int
            The divisor is the number of samples less this, as in xarray. With weights it is
            Σw − ddof Σw² / Σw, as with ``aweights`` in ``numpy.cov``.
        weights : name, DataArray or array, optional
            A weight for each sample, or a coordinate that holds them. Only their ratios matter.

        Examples
        --------
        >>> round(spline.bayes.var("age").item(), 2)
        0.08
        """
        return self._map(algebra.var, dim=dim, ddof=ddof, weights=weights, keep_rest=False)

    def inner(self, g: Operand) -> T:
        """The Bayes inner product: the integral of the two clr's product under the reference.

        Parameters
        ----------
        g
            As in ``perturb``.

        Examples
        --------
        >>> parts = spline.bayes.decompose()
        >>> bool(abs(parts.independent.bayes.inner(parts.interaction)).max() < 1e-12)
        True
        """
        return self._map(algebra.inner, g, keep_rest=False)

    def norm(self) -> T:
        """The Bayes norm of each density. Under a fixed reference, it is exact for a spline.

        Examples
        --------
        >>> round(xr.DataArray([1, 4]).bayes.norm().item(), 3)
        0.693
        """
        return self._map(algebra.norm, keep_rest=False)

    def distance(self, g: Operand) -> T:
        """The Bayes distance: the root mean square of the difference of two clr.

        Under the reference ``"data"``, which fits have, it compares log(f + 0.01 p) and weighs by
        p, the product of the marginals of all samples in the call. So do ``inner``, ``norm``,
        ``var`` and ``features``. Such numbers are comparable within one call.

        Parameters
        ----------
        g
            As in ``perturb``. Rename a sample dim to get the distances of all pairs.

        See Also
        --------
        divergence : Measures that weigh each place by its probability, and hardly see the tails.

        Examples
        --------
        >>> spline.bayes.distance(spline.rename(age="other")).shape
        (13, 13)
        """
        return self._map(algebra.distance, g, keep_rest=False)
