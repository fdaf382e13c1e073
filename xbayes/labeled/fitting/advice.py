"""Warnings about rows that a smooth density would not fit as the user expects."""

import numpy as np

from xbayes.core.errors import FitWarning, warn
from xbayes.core.space.hints import described, find_hints, typed_options
from xbayes.labeled.counting.grid_choice import GridChoice
from xbayes.labeled.counting.heaps import distinct_values
from xbayes.labeled.counting.preview import Preview
from xbayes.labeled.counting.variable_cells import VariableCells

_CLIPPED = 0.02
"""The share of the rows from which clipping matters."""

_AIMED = 0.25
"""The share of the rows that may lose their direction at a pole, as calms on a stuck vane do."""

_AS_IT_IS = "With scale='linear', a variable is taken as it is."


def _unsettled(choice: GridChoice) -> list[VariableCells]:
    """The variables that the user has not asked to be taken as they are."""
    scales = choice.data.per_variable(choice.data.request.scale, "scale")
    return [each for each in choice.variables if scales[each.position] != "linear"]


def suggest_options(choice: GridChoice) -> str:
    """Warn of a period that seems to be missing, and of heaps that could not be made atoms.

    Returns the options as typed, with a scale if one may help. That is for a fit that misses.
    """
    hints = {
        each.name: find_hints(*distinct_values(each.values, each.bounds), each.options)
        for each in _unsettled(choice)
    }
    atoms = choice.data.per_variable(choice.data.request.atoms, "atoms")
    declined = [
        name for name, each in zip(choice.data.names, atoms, strict=True) if np.size(each) == 0
    ]
    urgent = {
        name: [hint for hint in own if "scale" not in hint.options]
        for name, own in hints.items()
        if name not in declined
    }
    if seen := described(urgent):
        remedy = f" Consider {typed}." if (typed := typed_options(urgent)) else ""
        warn(
            f"{seen} A smooth density on an ordinary axis follows that poorly.{remedy} {_AS_IT_IS}"
        )
    return typed_options(hints)


def warn_of_pole(choice: GridChoice) -> None:
    """An atom at 0 beside a period is a pole, also where it is meant for dry days."""
    if (share := choice.preview.aimed / max(choice.preview.total, 1)) > _AIMED:
        name = next(each.name for each in choice.variables if 0 in each.options.atoms)
        warn(
            f"{share:.0%} of the rows lose their periodic value, since an atom of {name!r} at 0 "
            f"is taken for the center of a rose. To keep it, move the atom: clip {name!r} from "
            "below at half its resolution, and give that value in atoms=."
        )


def warn_of_clipping(choice: GridChoice) -> None:
    """Rows that are clipped to an end without an atom make a spike there."""
    for each in choice.variables:
        values = each.values
        low, high = each.domain
        atoms = each.in_cells(each.domain).axis.atoms
        beyond = [values < low, values > high]
        share = sum(own.mean() for own, atom in zip(beyond, atoms, strict=True) if atom is None)
        if share > _CLIPPED and not each.options.period and each.bins is None:
            warn(
                f"{share:.0%} of {each.name!r} is clipped to an end, where a smooth density makes "
                "a spike of it. Widen the domain, or give it an atom with atoms=.",
                FitWarning,
            )


def is_table(preview: Preview) -> bool:
    """Whether no row occurs twice, though so many rows on so few steps would by chance."""
    rows = np.array([preview.samples, *preview.columns])
    rows = rows[:, ~np.isnan(rows).any(axis=0)]
    gaps = [np.diff(np.unique(each)) for each in rows]
    places = np.prod([1 + each.sum() / each.min(initial=np.inf) for each in gaps])
    is_crowded = (size := rows.shape[1]) >= 5 and places <= max(1.5 * size, size**2 / 30)
    return bool(is_crowded and np.unique(rows, axis=1).shape == rows.shape)
