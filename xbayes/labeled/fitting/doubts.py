"""Why the draws and tests of dependent rows may be too sure, in the user's words."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from xbayes.core.errors import listing
from xbayes.core.rows.carriers import FEWEST
from xbayes.core.rows.clusters import Clusters, Dependence
from xbayes.core.rows.design_effects import is_plain
from xbayes.labeled.counting.slots import Census

_FEWEST = 10
"""Inference needs so many clusters."""

_SHORTEST = 20.0
"""Or it needs a series that is worth so many rows."""


@dataclass(frozen=True)
class Doubts:
    """What a call knows of its rows' dependence. It `infers` if it makes draws or tests."""

    dependence: Dependence | None
    infers: bool = True
    has_times: bool = True
    census: Census | None = None

    def __call__(self, clusters: Clusters, effect: float) -> str:
        """The doubt about one sample, whose mean has this design effect. Empty if there is none."""
        if self.dependence == "cluster":
            return self._of_clusters(clusters)
        if self.dependence == "serial" and not (self.has_times or is_plain(effect, clusters)):
            return (
                "has no times for sample_size='serial', and the order of its rows shows no "
                "dependence, so they count as independent. Give it a time index, or exactly one "
                "column of dates. Text is not read as dates: convert it with pandas.to_datetime."
            )
        worth = clusters.sizes.sum() / max(effect, 1)
        is_series = self.dependence == "serial" or (
            self.dependence == "suspected" and is_plain(effect, clusters)
        )
        if is_series and self.infers and worth < _SHORTEST:
            return (
                f"is a series that is worth only {worth:.0f} independent rows, so its draws and "
                "tests are too sure. Use a longer record, or take out a trend with a formula."
            )
        return ""

    def _of_clusters(self, clusters: Clusters) -> str:
        remedy = "Its smoothness, draws and tests are uncertain. Use {} that are still independent."
        if clusters.count < _FEWEST:
            return (
                f"has too few clusters: {clusters.count}, worth {clusters.effective_count:.1f} of "
                f"equal size. {remedy.format(f'{_FEWEST} or more, as by smaller clusters')}"
            )
        if clusters.can_resample:
            return ""
        slot = int(clusters.sizes.argmax())
        share = clusters.sizes[slot] / clusters.sizes.sum()
        which = ""
        if census := self.census:
            which = f" ({census.name}={census.largest[slot]!r}, of {census.count:,} in all)"
        return (
            f"has too few clusters of like size: one cluster{which} holds {share:.0%} of its rows, "
            f"so all are worth {clusters.effective_count:.1f} of equal size. "
            f"{remedy.format('smaller clusters')}"
        )


def of_untestable(effects: Sequence[str]) -> str:
    """For effects that give each cluster a mean of its own."""
    return (
        f"has the p-value NaN for {listing(effects)}: its levels are the clusters, so nothing can "
        "tell its effect from theirs. To test it, leave out cluster=."
    )


def of_thinly_carried(counts: Mapping[str, int]) -> str:
    """For effects that rest on so many clusters."""
    name, count = next(iter(counts.items()))
    return (
        f"has too few clusters for {name!r}: one of its levels or ends rests on {count}. Its draws "
        f"and tests are too sure there. It takes {FEWEST} or more, so join that level to another."
    )
