"""Describing densities, and going between their forms."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

from xbayes.accessor.base import Base, T
from xbayes.aliases import (
    Atoms,
    Domain,
    LazyTable,
    Names,
    Numbers,
    Periods,
    PerSample,
    PerVariable,
    References,
    Scales,
    Table,
)
from xbayes.core.space.values import EMPTY_CELL
from xbayes.labeled.operations import declare, transform
from xbayes.labeled.questions import evaluate
from xbayes.labeled.stack import datasets


class Transforms(Base[T]):
    """Methods that give the same densities in another form."""

    def declare(
        self,
        dims: Names | None = None,
        kind: Literal["counts", "density", "clr"] | None = None,
        edges: PerVariable[Numbers | None] = None,
        domain: Domain = None,
        reference: References = None,
        *,
        scale: Scales = None,
        period: Periods = None,
        atoms: Atoms = None,
    ) -> T:
        """Describe the densities. What is not given stays as it is, or is inferred.

        All but ``dims`` and ``kind`` take one value for all variables, or a dict by name.
        Quantities and durations are converted to the variable's units. The values do not change,
        except that a clr is centered anew.

        Parameters
        ----------
        dims : name or pair of names, optional
            The variables of the density. All other dims hold samples.
        kind : {"counts", "density", "clr"}, optional
            An amount per cell, an amount per unit area at any scale, or a log-density.
        edges : sequence of float, optional
            The edges of the cells. An index that they do not hold is replaced by their centers.
        domain : (low, high), optional
            Moves the two outer edges.
        reference : {"uniform", "lebesgue", "pooled", "data"}, function or DataArray, optional
            The reference measure. A positive function or a univariate density is taken as a
            probability measure, and "pooled" is the arithmetic marginal of all samples together.
            A lazy density, and a lazy stack for "pooled", are computed: coordinates hold the
            reference. "data" is that of fits, and is for all variables together: see ``decompose``
            and ``distance``.
        scale : {"linear", "log", "sqrt"} or ("asinh", width), optional
            Equal cells, knots, smoothness and the uniform reference are those of the transformed
            variable. Coordinates and densities stay in the variable's own units.
        period : float, optional
            The variable wraps, as a direction does after 360. The cells must span one period.
        atoms : float or pair of floats, optional
            Point masses at or beyond the ends of the domain. Each is the first or the last entry:
            the one with that coordinate, or the cell that holds it. Its "density" is its
            probability.

        Examples
        --------
        >>> table = xr.DataArray([[8.0, 2.0], [3.0, 7.0]], dims=("a", "b"))
        >>> table = table.bayes.declare(kind="counts", edges={"a": [0, 1, 3], "b": [0, 1, 2]})
        >>> table.a_upper.values
        array([1., 3.])
        >>> rain = xr.DataArray([60, 25, 12, 3], {"pr": [0, 1, 10, 100]})
        >>> rain.bayes.declare(scale="log", atoms=0).pr_upper.values.round(1).tolist()
        [0.0, 3.2, 31.6, 316.2]
        """
        return self._map(
            partial(declare.declare, dims=dims, kind=kind),
            dims=dims,
            edges=edges,
            domain=domain,
            reference=reference,
            scale=scale,
            period=period,
            atoms=atoms,
        )

    def replace_zeros(
        self,
        method: Literal["count", "neighbors", "pseudocount"] = "count",
        value: float = EMPTY_CELL,
        sample_size: PerSample | None = None,
        *,
        skipna: bool = False,
    ) -> T:
        """Give empty cells a small positive value. Kind and scale stay.

        Parameters
        ----------
        method : {"count", "neighbors", "pseudocount"}
            "count" puts ``value`` observations in each empty cell, and "pseudocount" adds as
            many to every cell. "neighbors" takes ``value`` times the geometric mean of the
            density in the non-empty cells around, diagonals included, and works inward from
            them, so that no scan order matters.
        value : float
            See ``method``.
        sample_size : float or DataArray, optional
            The number of observations of each sample. Needed unless the values are whole counts.
        skipna : bool
            Leave NaN cells as they are, for ``smooth(skipna=True)``.

        Examples
        --------
        >>> xr.DataArray([0.0, 0.4, 0.6]).bayes.replace_zeros(value=0.5, sample_size=10).values
        array([0.05, 0.4 , 0.6 ])
        """
        return self._map(
            transform.replace_zeros,
            method=method,
            value=value,
            sample_size=sample_size,
            skipna=skipna,
        )

    def clr(self) -> T:
        """The centered log-ratio transform: the log-density less its mean under the reference.

        In whole counts, an empty cell counts as 2/3 of an observation. It warns if those then hold
        over 5% of a sample: use ``smooth`` first.

        See Also
        --------
        density : The way back.

        References
        ----------
        Hron, Machalová and Menafoglio, "Bivariate densities in Bayes spaces: orthogonal
        decomposition and spline representation", arXiv:2012.12948.

        Examples
        --------
        >>> xr.DataArray([1, 2, 4]).bayes.clr().values.round(3)
        array([-0.693,  0.   ,  0.693])
        """
        return self._map(transform.clr)

    def density(self) -> T:
        """The inverse of the clr: a density that integrates to 1 in the variables' own units.

        A spline's density comes on 100 cells an axis, or on four for each knot if that is more,
        and is normalized on them. They are equal if the knots are; otherwise they follow the
        knots, and are up to twice as many. ``evaluate(kind="density")`` takes any points. The
        value at an atom is its probability.

        Empty cells of counts are filled as in ``clr``. It warns where they then hold over a fifth
        of the mass, or the peak.

        See Also
        --------
        evaluate : A spline's values at points of your choice.

        Examples
        --------
        >>> xr.DataArray([1, 2, 5]).bayes.density().values
        array([0.125, 0.25 , 0.625])
        """
        return self._map(transform.density)

    def marginal(self, name: Names, mean: Literal["geometric", "arithmetic"] | None = None) -> T:
        """The marginal of some variables: the usual one with "arithmetic", or the geometric one.

        A spline's marginal of one variable comes on the grid of ``density``, and that of two as a
        spline.

        Parameters
        ----------
        name
            The variable to keep, or a list of two.
        mean : {"geometric", "arithmetic"}
            It must be given. "geometric" averages the log-density, as ``decompose`` does, and is
            not how the variable is distributed. "arithmetic" is, and for it empty cells stay
            empty.

        See Also
        --------
        decompose : Both geometric marginals, and the interaction that they leave.

        Examples
        --------
        >>> spline.bayes.marginal("height", "arithmetic").dims
        ('age', 'height')
        """
        return self._map(transform.marginal, name, mean)

    def evaluate(
        self,
        coords: Mapping[Any, PerSample | None] | Table | LazyTable | None = None,
        *,
        kind: Literal["clr", "density"] = "clr",
        derivative: PerVariable[int] = 0,
        **coords_kwargs: PerSample | None,
    ) -> T:
        """A spline's values: the clr by default, or the density with ``kind="density"``.

        They are NaN outside its domain, and at NaN or masked points. A periodic variable wraps. At
        an atom, and between it and the domain, the density is the atom's probability. Lazy points
        that span a grid are computed, since they become its index, and so is a lazy scalar beside
        them; scattered points stay lazy.

        Parameters
        ----------
        coords, **coords_kwargs
            Points by variable. 1-D arrays span a grid; DataArrays that share a dim are points,
            as in :meth:`xarray.DataArray.interp`, and so are the rows of a table. A variable
            without any gets the default grid. Quantities and durations are converted to its units.
        kind : {"clr", "density"}
            The density is normalized by quadrature over the whole domain, whatever the points.
        derivative : int or dict by variable
            The order of the partial derivative of the clr along each variable, in its own units
            on any scale. NaN at an atom.

        See Also
        --------
        density : On a grid that covers the domain.

        Examples
        --------
        >>> spline.bayes.evaluate(weight=[60, 80], height=[160, 170, 180], kind="density").shape
        (13, 2, 3)
        >>> spline.bayes.evaluate(weight=70, height=170, derivative={"height": 1}).units
        'cm-1'
        """
        operation = partial(evaluate.evaluate, kind=kind, derivative=derivative)
        return self._map(operation, datasets.points(coords, coords_kwargs))
