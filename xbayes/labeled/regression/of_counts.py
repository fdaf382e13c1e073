"""Regression by likelihood: the density of an observation, given its sample's covariates."""

from functools import partial

import xarray as xr

from xbayes.aliases import SampleDims, Weights
from xbayes.core.likelihood.auto_knots import shared_spans
from xbayes.labeled.engine.apply import NUMBER, Output
from xbayes.labeled.fitting.counts import (
    Counts,
    LikelihoodOptions,
)
from xbayes.labeled.fitting.doubts import Doubts
from xbayes.labeled.fitting.formula_design import build_design
from xbayes.labeled.formulas.stored import CELL, SUPPORT
from xbayes.labeled.regression import effects, trial
from xbayes.labeled.regression.count_passes import CountRegression
from xbayes.labeled.regression.driver import Driver
from xbayes.labeled.regression.groups import Groups
from xbayes.labeled.regression.result import Inference, label_regression
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.passes import by_name, for_each_column, places_of


def regress(
    array: xr.DataArray,
    text: str,
    options: LikelihoodOptions,
    *,
    dim: SampleDims,
    weights: Weights,
    inference: Inference,
) -> xr.Dataset:
    """Maximize the penalized likelihood of all counts, with a clr that is linear in the design."""
    settings = inference.settings | options.settings
    stack = parse_stack(array).with_history("regress", formula=text, **settings)
    if inference.draws:
        stack.samples.reserve("draw")
    counts = Counts.for_model(stack, options, "regress by likelihood")
    design = build_design(
        stack, text, dim, weights, cluster=inference.cluster, dated=inference.suspects_series
    )
    groups = Groups.of(design)
    if design.model.capped:
        groups = trial.with_enough_columns(groups, trial.trial_means(counts, design))[0]
        design = groups.design
    used = design.weights[design.weights > 0]
    spans = partial(shared_spans, samples=len(used), columns=len(design.model.terms))
    fit_input = counts.for_all(options, spans)
    space = fit_input.space
    driver = Driver.of(groups, fit_input, inference, Doubts(None))
    effects.warn_if_untestable(design, inference)
    each = Output(design.sizes | space.out.sizes)
    outputs = {"fitted": each, "residual": each, "r_squared": NUMBER, **driver.outputs}
    outputs[SUPPORT] = Output({CELL: design.model.description.support.size})
    with fit_input.progress(options.progress) as tick:
        job = CountRegression(
            read=fit_input.read,
            design=design,
            weights=design.weights / used.mean(),
            groups=groups,
            numbers=groups.numbers(),
            space=space,
            driver=driver,
            step=fit_input.step,
            tick=tick,
        )
        inputs = [counts.stack.variable, counts.sizes, places_of(stack, design.over)]
        fit = by_name(partial(for_each_column, stack, design.over), job, inputs, outputs)
    test = effects.of_design(design, inference)
    fit["interaction_p_value"] = effects.interaction_p_value(stack, design.over, test)
    return label_regression(stack, design, fit, space, "deviance", {})
