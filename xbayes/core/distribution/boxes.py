"""Rows that are censored: each lies in a box of some variables, at exact values of the others."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xbayes.core import seeds
from xbayes.core.distribution.probabilities import unit_bound
from xbayes.core.distribution.sampling import envelope, one_from_each
from xbayes.core.integration.gauss_rules import group_log_sum, log_masses, resolve
from xbayes.core.integration.patches import Densities, Patches, for_valid_rows, to_patches
from xbayes.core.space.intervals import is_censored
from xbayes.core.typing import Array, FloatArray


def patterns(values: Sequence[Array]) -> Iterator[tuple[list[int], Array]]:
    """Each set of variables that some rows are censored in, with those rows."""
    codes = sum(is_censored(each) << i for i, each in enumerate(values))
    for code in np.unique(codes):
        yield [i for i in range(len(values)) if code >> i & 1], np.flatnonzero(codes == code)


class Boxes(NamedTuple):
    """Each row's density in its censored variables, and the unit ends of its box in each."""

    sections: Densities
    ends: list[FloatArray]

    @classmethod
    def in_blocks(
        cls,
        densities: Densities,
        sample: Array,
        censored: Sequence[int],
        units: Sequence[FloatArray],
        values: Sequence[Array],
    ) -> Iterator[tuple[slice, "Boxes"]]:
        """For rows at these unit points of the exact variables, with intervals in the rest."""
        exact = [i for i in range(len(values)) if i not in censored]
        ordered = densities.ordered(exact)
        axes = [densities.axes[i] for i in censored]
        step = max(2**13 // math.prod(len(axis.unit_edges) for axis in axes), 1)
        for start in range(0, len(sample) if censored else 0, step):
            some = slice(start, start + step)
            if exact:
                sections = ordered.at(sample[some], [units[i][some] for i in exact])
            else:
                sections = ordered[sample[some]]
            ends = [
                np.array([unit_bound(axis, own.real, False), unit_bound(axis, own.imag, True)])
                for axis, own in zip(axes, (values[i][some] for i in censored), strict=True)
            ]
            yield some, cls(sections, ends)

    def _patches(self, rows: Array) -> Patches:
        pairs = zip(self.sections.axes, self.ends, strict=True)
        edges = [axis.unit_edges.clip(*ends[:, rows, None]) for axis, ends in pairs]
        return to_patches([self.sections[rows]], edges)

    def log_masses(self) -> FloatArray:
        """The logarithms of the integrals over the boxes."""

        def integrate(rows: Array) -> FloatArray:
            if not len(patches := self._patches(rows)):
                return np.full(len(rows), -np.inf)
            patches = resolve(patches, len(rows))
            return group_log_sum(log_masses(patches)[0], patches.group, len(rows))

        return for_valid_rows(integrate, (), self.sections)

    def points(self, noise: FloatArray) -> FloatArray:
        """(rows, variables): a random unit point in each box, from a uniform number for each."""

        def draw(rows: Array) -> FloatArray:
            keys = seeds.mixed((noise[rows] * 2**40).astype(np.int64))
            return one_from_each(envelope(self._patches(rows), len(rows)), keys).T

        return for_valid_rows(draw, (len(self.ends),), self.sections)
