"""A design matrix made ready for penalties."""

from collections.abc import Container, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from xbayes.core.typing import Array, FloatArray

_RANK = 1e-7
"""The least singular value of a term, beside its largest. Less keeps rounding as a column."""

_MOST_PLAIN = 12
"""A category of more columns has levels enough to learn how far they differ, and is shrunk."""

_LINE_ROUGHNESS = 0.3
"""The roughness that a smooth's straight column counts as, where it is shrunk."""

POWER_SPREAD = 0.25
"""How far the power of the roughness in a penalty strays from one. More adapts to very smooth or
rough effects, at the cost of noise."""


class Terms(NamedTuple):
    """Where the columns of a design come from.

    Attributes
    ----------
    effects
        For each column, the term of the formula that made it.
    smooths
        Runs of columns that are one smooth function, each with the matrix of its roughness.
    curves
        The effects that hold a basis of a given size.
    """

    effects: Sequence[str]
    smooths: Sequence[tuple[slice, FloatArray]] = ()
    curves: Container[str] = ()

    @property
    def names(self) -> list[str]:
        """The effects, each once."""
        return list(dict.fromkeys(self.effects))


class Standardized(NamedTuple):
    """An intercept, then for each effect centered columns that are orthonormal under weights.

    Attributes
    ----------
    transform
        The design, with a column of ones before it, times this gives those columns.
    effects, names
        For each but the intercept, the number of its effect among those that vary; and those.
    roughness
        For the same columns: in a smooth, in multiples of the least that is not zero. Else NaN.
    is_plain
        Whether each is a line or a contrast, whose effect on the mean is not to be shrunk.
    """

    transform: FloatArray
    effects: Array
    names: list[str]
    roughness: FloatArray
    is_plain: Array

    @classmethod
    def separate(cls, count: int) -> "Standardized":
        """So many columns as they are, each an effect that may be shrunk."""
        names = list(map(str, range(count)))
        roughness = np.full(count, np.nan)
        return cls(np.eye(1 + count), np.arange(count), names, roughness, np.zeros(count, bool))

    @property
    def log_roughness(self) -> FloatArray:
        """What a penalty takes a power of. It is zero outside the smooths."""
        roughness = np.where(self.roughness == 0, _LINE_ROUGHNESS, self.roughness)
        return np.asarray(np.log(np.nan_to_num(roughness, nan=1)))

    def columns(self, matrix: FloatArray) -> FloatArray:
        """The standardized columns of any rows of the design."""
        return np.asarray(self.transform[0] + matrix @ self.transform[1:])


def standardize(matrix: FloatArray, terms: Terms, weights: FloatArray) -> Standardized:
    """Find the columns. The terms need not be of full rank, alone or together."""
    shares = weights / weights.sum()
    places = np.arange(len(terms.effects))
    mean = shares @ matrix
    blocks = [np.eye(1 + len(places), 1)]
    centered = np.sqrt(shares)[:, None] * (matrix - mean)
    of_column = np.array(terms.effects)
    effects = list[str]()
    roughness = list[float]()
    is_plain = list[bool]()
    for name in terms.names:
        smooths: list[Any] = [
            each for each in terms.smooths if terms.effects[each[0].start] == name
        ]
        for own, form in smooths or [(of_column == name, None)]:
            _, singular, vectors = np.linalg.svd(centered[:, own], full_matrices=False)
            kept = singular > _RANK * singular[0] + 1e-12 * np.abs(mean[own]).max()
            turn = vectors[kept].T / singular[kept]
            rough = np.full(kept.sum(), np.nan)
            if form is not None and kept.any():
                turn, rough = _by_roughness(centered[:, own], form)
            block = np.zeros((1 + len(places), len(rough)))
            block[1 + places[own]] = turn
            block[0] = -mean @ block[1:]
            is_contrast = not smooths and name not in terms.curves and len(rough) <= _MOST_PLAIN
            blocks.append(block)
            effects += [name] * len(rough)
            roughness += list(rough)
            is_plain += list((rough == 0) | is_contrast)
    names = list(dict.fromkeys(effects))
    numbers = np.array(list(map(names.index, effects)), int)
    return Standardized(
        np.hstack(blocks), numbers, names, np.array(roughness), np.array(is_plain, bool)
    )


def _by_roughness(columns: FloatArray, form: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Orthonormal combinations in which a roughness is diagonal, from the smoothest on (Demmler and
    Reinsch 1975). Where there are no rows, each is as smooth as can be."""
    gram = columns.T @ columns
    both = gram / np.trace(gram) + form / np.trace(form) + 1e-14 * np.eye(len(gram))
    shares, vectors = scipy.linalg.eigh(gram / np.trace(gram), both)
    vectors = vectors[:, shares > 1e-6][:, ::-1]
    shares = shares[shares > 1e-6][::-1]
    roughness = np.where(shares < 1 - 1e-9, 1 / shares - 1, 0)
    vectors /= np.sqrt(shares * np.trace(gram))
    # Any rotation of the straight ones is as good. Rounding, and so a unit, must not choose it.
    straight = vectors[:, roughness == 0]
    vectors[:, roughness == 0] = straight @ np.linalg.qr(straight.T, "complete")[0]
    return vectors, roughness / roughness[roughness > 0].min(initial=np.inf)


def constant_in(matrix: FloatArray) -> FloatArray | None:
    """The combination of the columns that is one in each row, if there is one."""
    lengths = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    if len(ones := np.flatnonzero((matrix == 1).all(axis=0))):
        return np.eye(1, matrix.shape[1], int(ones[0])).ravel()
    found = np.linalg.lstsq(matrix / lengths, np.ones(len(matrix)), rcond=_RANK)[0] / lengths
    return found if np.abs(matrix @ found - 1).max() < 1e-7 else None
