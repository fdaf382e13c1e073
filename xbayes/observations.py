"""The functions that start from observations: signatures and docstrings."""

from collections.abc import Hashable
from typing import Literal, TypedDict, Unpack, overload

import xarray as xr

from xbayes.aliases import (
    Alpha,
    Atoms,
    AutoKnots,
    Cells,
    Censored,
    Cluster,
    Domain,
    GroupBy,
    Like,
    Method,
    Names,
    ObservationData,
    ObservationWeights,
    Outside,
    Periods,
    PerSample,
    PerVariable,
    SampleSize,
    Scales,
    Seed,
)
from xbayes.core.arguments import options_of
from xbayes.labeled.counting import histogram as counting
from xbayes.labeled.counting.like import with_like
from xbayes.labeled.counting.observations import DEFAULT_OUTSIDE, CountingRequest
from xbayes.labeled.engine.settings import with_default_settings
from xbayes.labeled.fitting import estimate as estimation
from xbayes.labeled.fitting import smooth_observations as smoothing
from xbayes.labeled.fitting.counts import DEGREE, LikelihoodOptions
from xbayes.labeled.fitting.smooth import SmoothingOptions
from xbayes.labeled.regression import of_rows as regression
from xbayes.labeled.regression.result import Inference


class _Shared(TypedDict, total=False):
    by: GroupBy | None
    domain: Domain
    outside: Outside
    scale: Scales
    period: Periods
    atoms: Atoms
    like: Like
    degree: PerVariable[int]


class _Estimating(_Shared, total=False):
    dim: Names | None
    bins: Cells | None
    weights: ObservationWeights | None
    knots: AutoKnots
    sample_size: SampleSize
    cluster: Cluster
    censored: Censored
    pool: Names | bool
    formula: str | None
    draws: int
    seed: Seed
    progress: bool | None


class _Smoothing(_Shared, total=False):
    bins: Cells | None
    knots: AutoKnots
    method: Method | None
    penalty: PerVariable[int]
    alpha: Alpha
    stiffness: PerSample | None


@with_default_settings
def histogram(
    data: ObservationData,
    *variables: Hashable,
    by: GroupBy | None = None,
    dim: Names | None = None,
    bins: Cells | None = None,
    domain: Domain = None,
    weights: ObservationWeights | None = None,
    outside: Outside = DEFAULT_OUTSIDE,
    scale: Scales = None,
    period: Periods = None,
    atoms: Atoms = None,
    like: Like = None,
) -> xr.DataArray:
    """Count observations into cells, for each group.

    Cells follow :func:`numpy.histogram2d`: they are ``[a, b)``, and the last is ``[a, b]``.
    Observations with NaN in a variable, a group or a weight are skipped.

    Lazy data give lazy counts. They are computed while the graph is built only where the shape
    of the result depends on their values: without edges or both ends of ``domain``; for a lazy
    ``by`` without edges; and for a rule in ``bins``, except "sturges", "sqrt" and "rice" on a
    Dataset whose groups are in memory.

    Parameters
    ----------
    data : DataFrame, Dataset or dict of arrays
        A table of pandas, polars, pyarrow or dask, a structured array, or an xarray Dataset.
    *variables
        The names of one, two or three variables.
    by : name, {name: edges}, or a list of those, optional
        Each becomes a sample dim. Groups between edges are ``[a, b)`` and labeled by ``a``;
        observations outside them are skipped. A part of a date, as ``"time.month"``, works too.
    dim : name or list of names, optional
        The dims of a Dataset to count over, by default all. The others are kept.
    bins : int, edges, name of a NumPy rule, or a dict of those by variable
        A rule gives one grid for all groups, from their median size. For a Dataset that is the
        length of ``dim``, missing values included. By default there are as many cells as by
        "sturges", and they follow the bulk where equal ones would hide it. Those that hold much of
        one sample are then halved. A heap at an end then
        becomes an atom, and one far from all other values, such as −9999, is left out with a
        warning. A Dataset with a ``domain`` is not looked at for that, and gets equal cells.
    domain : (low, high) or a dict of those by variable, optional
        By default the range of the data, with a warning if outliers dominate it. An end that is
        None is chosen so too.
    weights : name or array, optional
        A weight for each observation.
    outside : {"warn", "drop", "clip", "raise"}
        What to do with observations outside the domain. "warn" drops them and gives their
        number; "clip" counts them in the outer cells.
    scale : {"log", "sqrt", ("asinh", width)} or a dict of those by variable, optional
        Cells are equal in the transformed variable. Edges stay in the variable's own units.
    period : float or dict by variable, optional
        Values wrap into one period, which by default starts at 0. If they are rounded, it starts
        half a step lower, and the edges lie midway between them. A code such as 999 warns.
    atoms : float, two floats, or a dict of those by variable, optional
        Point masses at or beyond the ends of the domain, each with a cell of its own. Values
        between an atom and the domain count to it, and so does noise around it, such as rain of
        ±1e-5. Beside a periodic variable, an atom at 0 is the pole: its rows count whatever their
        direction, and are spread evenly over all. With ``()``, no heap becomes an atom.
    like : DataArray or Dataset, optional
        An earlier result, whose domain, scales, periods and atoms are taken over. So are the cells
        of counts and, in a fit, the knots and degree of a spline. Results of separate calls then
        join, and ``histogram(data, ..., like=fit)`` gives the counts for ``fit.bayes.check``.

    Returns
    -------
    xarray.DataArray
        Counts over the groups, the kept dims and the variables. Integers unless weighted.

    See Also
    --------
    estimate_observations : Smooth densities from the same arguments, without cells.

    Examples
    --------
    >>> people = xbayes.tutorial.nhanes()
    >>> by_sex = xbayes.histogram(people, "weight", "height", by="sex", bins=20)
    >>> by_sex.dims, by_sex.sum().item()
    (('sex', 'weight', 'height'), 8005)
    """
    given = with_like(locals(), histogram)
    return counting.histogram(data, variables, options_of(CountingRequest, given))


@overload
def estimate_observations(
    data: ObservationData,
    *variables: Hashable,
    full: Literal[False] = ...,
    **rest: Unpack[_Estimating],
) -> xr.DataArray: ...
@overload
def estimate_observations(
    data: ObservationData, *variables: Hashable, full: Literal[True], **rest: Unpack[_Estimating]
) -> xr.Dataset: ...
@with_default_settings
def estimate_observations(
    data: ObservationData,
    *variables: Hashable,
    by: GroupBy | None = None,
    dim: Names | None = None,
    bins: Cells | None = None,
    domain: Domain = None,
    weights: ObservationWeights | None = None,
    outside: Outside = DEFAULT_OUTSIDE,
    scale: Scales = None,
    period: Periods = None,
    atoms: Atoms = None,
    like: Like = None,
    knots: AutoKnots = "auto",
    degree: PerVariable[int] = DEGREE,
    sample_size: SampleSize = None,
    cluster: Cluster = None,
    censored: Censored = None,
    pool: Names | bool = False,
    formula: str | None = None,
    draws: int = 0,
    seed: Seed = None,
    progress: bool | None = None,
    full: bool = False,
) -> xr.DataArray | xr.Dataset:
    """Estimate the density behind observations, with a domain and knots chosen from the data.

    The rows are fitted as they are, without cells; a rounded value stands for its whole step. A
    heap at an end of a variable becomes an atom, and one far from all other values is left out
    with a warning. A variable that looks like an angle gives a warning that names ``period``;
    ``scale="linear"`` takes it as it is. For whole numbers, the share of 1 or less is the density's
    ``cdf`` at 1.5.

    Lazy data give lazy fits. They are read once beforehand, unless ``bins``, ``domain`` and
    ``knots`` are all given. The labels of a lazy ``cluster`` are computed too, and so are lazy
    dates where a series is followed.

    Parameters
    ----------
    data, *variables, by, dim, outside, scale, period, atoms, like
        As in :func:`histogram`.
    bins : int, edges, name of a NumPy rule, or a dict of those by variable, optional
        Count the rows into cells first, as in :func:`histogram`. Their domain has no margin.
    domain : (low, high) or a dict of those by variable, optional
        By default the range of the data, with room for the tails. It stops at 0 for positive data,
        and at 1 or 100 for shares. Whole numbers start at −0.5. A few outliers far beyond what
        their tail explains are left out, and ``outside`` reports them.
    weights : name or array, optional
        A weight for each observation. Unless ``sample_size`` is given, each sample counts as
        Kish's effective number of observations, (Σw)² / Σw².
    sample_size : float, DataArray, "serial", "sum" or "independent", optional
        The independent observations that each sample is worth. With ``"sum"`` the weights are
        frequencies. With ``"serial"`` each sample is a series, and blocks of its successive rows
        are clusters. Their order is that of a time index or coordinate, or else of the table's one
        column of dates, or else of the rows. By default, draws and tests of dated rows follow such
        blocks if the rows are plainly autocorrelated; ``"independent"`` turns that off.
    cluster : name or {name: edges}, optional
        Rows that share this label may depend on each other, as those of a school or a
        ``"time.year"`` do. The smoothness, pooling and draws allow for that. Clusters may cut
        across the samples, whose draws then vary together. It takes ten or more.
    censored : (kind, column) or a dict of those by variable, optional
        For values that are only known to lie in a range. With ``("left", flag)`` the true value
        lies below the given one where the flag is true, as under a detection limit. With
        ``("right", flag)`` it lies above, as for a patient who is still alive. With
        ``("interval", upper)`` it lies between the value and ``upper``: equal ends are exact, and
        an infinite end is open. The flag or the upper end is given as ``weights`` are. The fit is
        that of the true values. It assumes that a row's limits say nothing else about its value.
    knots, degree, pool, formula, draws, seed, progress, full
        As in :meth:`~xarray.DataArray.bayes.estimate`, but knots are "auto" unless given,
        also for a variable that a dict leaves out.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        As from :meth:`~xarray.DataArray.bayes.estimate`. A group without observations is NaN.

    See Also
    --------
    regress_observations : The density given covariates, without groups.
    smooth_observations : The same with fewer options, or the paper's least squares.

    References
    ----------
    Kish, L. (1965). Survey Sampling. Wiley.

    Examples
    --------
    >>> adults = xbayes.tutorial.nhanes().query("age >= 20")
    >>> fits = xbayes.estimate_observations(adults, "weight", "height", by="sex")
    >>> fits.dims
    ('sex', 'weight_basis', 'height_basis')
    """
    given = with_like(locals(), estimate_observations)
    # This formula is over the samples, and names no columns.
    request = options_of(CountingRequest, given | {"formula": None})
    options = options_of(estimation.EstimateOptions, given)
    return estimation.estimate_observations(data, variables, request, options)


@with_default_settings
def regress_observations(
    data: ObservationData,
    *variables: Hashable,
    formula: str,
    by: GroupBy | None = None,
    dim: Names | None = None,
    bins: Cells | None = None,
    domain: Domain = None,
    weights: ObservationWeights | None = None,
    outside: Outside = DEFAULT_OUTSIDE,
    scale: Scales = None,
    period: Periods = None,
    atoms: Atoms = None,
    like: Like = None,
    knots: AutoKnots = "auto",
    degree: PerVariable[int] = DEGREE,
    sample_size: SampleSize = None,
    cluster: Cluster = None,
    censored: Censored = None,
    draws: int = 0,
    permutations: int = 999,
    seed: Seed = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Estimate the density of an observation, given its covariates.

    The covariates are columns, continuous or not, and need no bins. A row that lacks one is left
    out. A model that misses its own rows gives a :class:`FitWarning`.

    It is fitted in two stages. The first gives each variable a location μ and a spread σ, on its
    scale. The second fits the density of z = (value − μ) / σ, whose shape and dependence may
    follow the covariates too. A variable with an atom, a period, a few coarse steps, ``bins`` or a
    pile at a bound does not move: it has μ = 0 and σ = 1.

    Lazy data give a lazy result. A table's columns are loaded. Of a Dataset, the covariates and
    the first stage are computed, for which the variables are read up to four times.

    Parameters
    ----------
    data, *variables, bins, domain, weights, outside, scale, period, atoms, like
        As in :func:`estimate_observations`.
    formula : str
        The right-hand side, over the columns, as in :meth:`~xarray.DataArray.bayes.regress`.
    by, dim
        As in :func:`histogram`. Each group, and each label of the dims that are kept, gets a
        regression of its own.
    knots, degree, sample_size, cluster, censored, progress
        As in :func:`estimate_observations`. The tests follow ``cluster`` and ``"serial"`` too.
        Breakpoints in ``knots`` are those of the predictions. A number counts those of z.
    draws : int
        So many approximate posterior draws of both stages, along ``draw``. ``predict`` keeps them.
    permutations : int
        The sign flips of the tests. With 0, the p-values are NaN.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    xarray.Dataset
        As from :meth:`~xarray.DataArray.bayes.regress`, without ``fitted`` and ``residual``. Use
        its ``.bayes.summary``, ``.bayes.plot.effects`` and ``.bayes.predict``, or hold whole rows
        against it with ``.bayes.rosenblatt``.

        ``location``, ``log_spread``
            The coefficients of μ and of log σ, by ``term`` and ``response``. If the data have a
            coordinate of such a name, the result's gets ``formula_`` before it.
        ``beta``, ``statistic``
            They describe z.
        ``r_squared``
            Cox and Snell's, for each variable: the usual one, if the data are normal with a
            constant variance.

    See Also
    --------
    estimate_observations : A density for each group, without a formula for the rows.
    xarray.DataArray.bayes.regress : Regression on a stack of densities or counts.

    Examples
    --------
    >>> children = xbayes.tutorial.nhanes().query("age < 20")
    >>> model = xbayes.regress_observations(children, "height", formula="s(age)", seed=0)
    >>> median = model.bayes.predict(age=7).bayes.quantile(0.5).item()
    >>> abs(median - float(children.query("age == 7").height.median())) < 1.5
    True
    """
    given = with_like(locals(), regress_observations)
    request = options_of(CountingRequest, given)
    options = options_of(LikelihoodOptions, given)
    inference = Inference.of(permutations, draws, seed, cluster)
    return regression.regress_observations(data, variables, request, options, inference)


@overload
def smooth_observations(
    data: ObservationData,
    *variables: Hashable,
    full: Literal[False] = ...,
    **rest: Unpack[_Smoothing],
) -> xr.DataArray: ...
@overload
def smooth_observations(
    data: ObservationData, *variables: Hashable, full: Literal[True], **rest: Unpack[_Smoothing]
) -> xr.Dataset: ...
@with_default_settings
def smooth_observations(
    data: ObservationData,
    *variables: Hashable,
    by: GroupBy | None = None,
    domain: Domain = None,
    bins: Cells | None = None,
    knots: AutoKnots = None,
    degree: PerVariable[int] | None = None,
    penalty: PerVariable[int] | None = None,
    alpha: Alpha | None = None,
    outside: Outside = DEFAULT_OUTSIDE,
    full: bool = False,
    stiffness: PerSample | None = None,
    scale: Scales = None,
    period: Periods = None,
    atoms: Atoms = None,
    like: Like = None,
    method: Method | None = None,
) -> xr.DataArray | xr.Dataset:
    """Go from observations to splines with zero integral, for each group.

    By default this is :func:`estimate_observations`, which has more options.

    ``method="least_squares"`` follows section 6 of the paper. Each group gets its own grid, from
    the rule in ``bins`` and its own size. All groups share the domain, the basis and alpha, and
    lazy data are loaded. To give ``penalty``, ``alpha`` or ``stiffness`` is to ask for it.

    Parameters
    ----------
    data, *variables, by, domain, outside, scale, period, atoms, like
        As in :func:`histogram`. A Dataset is counted over all its dims.
    bins : int, edges, name of a NumPy rule, or a dict of those by variable, optional
        By default the likelihood takes the rows as they are, and least squares uses "sturges".
    knots, degree, penalty, alpha, stiffness, full, method
        As in :meth:`~xarray.DataArray.bayes.smooth`. Default knots are "auto" by likelihood, and
        follow the coarsest grid by least squares.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        As from :meth:`~xarray.DataArray.bayes.smooth`. A group without observations is NaN.

    See Also
    --------
    estimate_observations : With weights, clusters, pooling and draws.

    Examples
    --------
    >>> people = xbayes.tutorial.nhanes()
    >>> xbayes.smooth_observations(people, "weight", "height", by="sex", knots=5).shape
    (2, 7, 7)
    """
    given = with_like(locals(), smooth_observations)
    request = options_of(CountingRequest, given)
    settings = vars(options_of(SmoothingOptions, given))
    return smoothing.smooth_observations(data, variables, request, method, settings, full)
