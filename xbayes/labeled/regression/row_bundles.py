"""The bundles that a regression sums its rows by, and the test of the dependence on those."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from xbayes.core.regression.significance import effect_test
from xbayes.core.typing import Array
from xbayes.labeled.counting.histogram import labeled_counts
from xbayes.labeled.counting.observations import GROUP
from xbayes.labeled.counting.slots import Slots
from xbayes.labeled.fitting.rows import FitRows
from xbayes.labeled.regression import effects
from xbayes.labeled.regression.groups import Groups
from xbayes.labeled.regression.result import Inference
from xbayes.labeled.stack.parsing import parse_stack

_ROWS_FOR_RANKS = 15
"""The rows of a group in which a dependence is measured. More blur it with the trend."""

_CELLS_OF_THREE = 24
"""The cells of each of three variables in that test. More cost memory."""

_CLUSTERS_FOR_RANKS = {"cluster": 32, "serial": 16}
_GROUPS_IN_CLUSTER = 12
"""For that test, slots are joined to so many clusters, which have so many groups at most."""


class RowBundles(NamedTuple):
    """Each row's bundle, and each bundle's group and slot. The slot −1 stands for no cluster."""

    codes: xr.Variable
    groups: Array
    slots: Array

    @classmethod
    def of(cls, numbers: xr.Variable, count: int, slots: Slots | None) -> Self:
        """For rows in so many numbered groups. Of lazy rows, all pairs of those and slots count."""
        if slots is None:
            return cls(numbers, np.arange(count), np.arange(count))
        width = slots.size + 1
        codes = (numbers * width + slots.codes).where(numbers >= 0, -1)
        pairs = np.arange(count * width)
        if codes.chunks is None:
            is_used = np.bincount(codes.values.ravel() + 1, minlength=len(pairs) + 1)[1:] > 0
            codes = codes.copy(data=np.append(is_used.cumsum() - 1, -1)[codes.values])
            pairs = pairs[is_used]
        return cls(codes, pairs // width, (pairs + 1) % width - 1)


def interaction_p_value(
    rows: FitRows, groups: Groups, inference: Inference, slots: Slots | None, dependence: str
) -> xr.Variable:
    """The test of samples, on groups that are large enough to have ranks, within each cluster."""
    data = rows.data
    model = groups.design.model
    is_used = groups.design.weights > 0
    count = int(np.clip(is_used.sum() // _ROWS_FOR_RANKS, 1, groups.count))
    if slots:
        joined = min(slots.size, _CLUSTERS_FOR_RANKS[dependence])
        slots = Slots(slots.codes * joined // slots.size, joined)
        count = min(max(count // joined, len(model.terms)), _GROUPS_IN_CLUSTER, groups.count)
    if not inference.flips or len(rows.bins) == 1 or count == 1:
        return effects.untested(rows.sample_shape, len(model.structure.names), data.is_lazy)

    groups = replace(groups, count=count)
    numbers = groups.numbers()
    bundles = RowBundles.of(data.on_rows(numbers), count, slots)
    bins = rows.bins if len(rows.bins) < 3 else rows.choice.coarsened(rows.bins, _CELLS_OF_THREE)
    by_bundle = data.in_groups(bundles.codes, len(bundles.slots))
    counts = labeled_counts(by_bundle, bins, data.request.quietly)
    matrix = groups.means(numbers, data.row_weights)[bundles.groups]
    if slots:
        weights = np.ones(len(bundles.slots))
        clusters = bundles.slots + 1
    else:
        weights = np.bincount(numbers + 1, minlength=count + 1)[1:].astype(float)
        clusters = None
    test = effect_test(
        matrix, model.structure, weights, clusters, inference.flips, inference.root_seed
    )
    return effects.interaction_p_value(parse_stack(counts), (GROUP,), test)
