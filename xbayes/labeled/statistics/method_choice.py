"""Which method a regression or a PCA of a stack takes."""

from dataclasses import replace
from typing import Any, get_args

import xarray as xr

from xbayes.aliases import Method, PerSample, SampleDims, Weights
from xbayes.core.errors import check_choice
from xbayes.labeled.fitting.counts import LikelihoodOptions
from xbayes.labeled.fitting.implied import suits_likelihood
from xbayes.labeled.operations.pooled import under_fixed_reference
from xbayes.labeled.regression import least_squares, of_counts
from xbayes.labeled.regression.result import Inference
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.statistics import likelihood_pca
from xbayes.labeled.statistics import pca as least_squares_pca


def _by_likelihood(array: xr.DataArray, method: Method | None, options: LikelihoodOptions) -> bool:
    """By default counts and fits do, since their clr is ruled by where they have no data."""
    if method is not None:
        check_choice(method, get_args(Method), "method")
        return method == "likelihood"
    stack = parse_stack(array)
    is_fit = stack.space.is_spline and stack.space.follows_data
    has_size = options.sample_size is not None
    return (stack.holds_counts or is_fit or has_size) and suits_likelihood(stack.space)


def _for_least_squares(array: xr.DataArray, options: LikelihoodOptions) -> xr.DataArray:
    options.need_defaults()
    stack = parse_stack(array)
    return under_fixed_reference(stack) if stack.space.follows_data else array


def regress(
    array: xr.DataArray,
    formula: str,
    method: Method | None,
    options: LikelihoodOptions,
    inference: Inference,
    **shared: Any,
) -> xr.Dataset:
    """`shared` has the dims and the weights."""
    if isinstance(options.sample_size, str) and options.sample_size == "independent":
        inference = replace(inference, is_independent=True)
        options = replace(options, sample_size=None)
    if _by_likelihood(array, method, options):
        options = replace(options, implies_sizes=method is None)
        return of_counts.regress(array, formula, options, inference=inference, **shared)
    array = _for_least_squares(array, options)
    return least_squares.regress(array, formula, inference=inference, **shared)


def pca(
    array: xr.DataArray,
    method: Method | None,
    options: LikelihoodOptions,
    *,
    dim: SampleDims,
    n_components: int | None,
    weights: Weights,
) -> xr.Dataset:
    """The principal components."""
    shared: dict[str, Any] = {"dim": dim, "n_components": n_components, "weights": weights}
    if _by_likelihood(array, method, options):
        return likelihood_pca.pca(array, replace(options, implies_sizes=method is None), **shared)
    return least_squares_pca.pca(_for_least_squares(array, options), **shared)


def project(result: xr.Dataset, array: xr.DataArray, sample_size: PerSample | None) -> xr.DataArray:
    """Scores by likelihood for counts and for a PCA of fits, and else by inner products."""
    center = parse_stack(least_squares_pca.parts_of(result, "project")[0]).space
    stack = parse_stack(array)
    if center.is_spline and (center.follows_data or not stack.space.is_spline):
        return likelihood_pca.project(result, array, sample_size)
    if (
        stack.space.follows_data
        and "custom" in center.references
        and center.has_basis_of(stack.space)
    ):
        array = under_fixed_reference(stack.in_order_of(center), center.axes)
    return least_squares_pca.project(result, array)
