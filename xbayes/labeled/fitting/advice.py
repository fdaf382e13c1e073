"""Warnings about rows that a smooth density would not fit as the user expects."""

import numpy as np

from xbayes.core.errors import FitWarning, warn
from xbayes.core.space.hints import Hint, described, find_hints, find_noise, typed_options
from xbayes.labeled.counting.grid_choice import GridChoice
from xbayes.labeled.counting.rounding import without_blur
from xbayes.labeled.counting.survey import Survey
from xbayes.labeled.counting.variable_cells import VariableCells

_LARGE_STEP, _LEAST_IN_STEP = 0.1, 20
"""The share and the number of the rows in one step from which it matters where in it one asks."""

_CLIPPED = 0.02
"""The share of the rows from which clipping matters."""

_AIMED = 0.25
"""The share of the rows that may lose their direction at a pole, as calms on a stuck vane do."""

_AS_IT_IS = "With scale='linear', a variable is taken as it is."


def _unsettled(choice: GridChoice) -> list[VariableCells]:
    """The variables that the user has not asked to be taken as they are."""
    scales = choice.data.per_variable(choice.data.request.scale, "scale")
    return [each for each in choice.variables if scales[each.position] != "linear"]


def _hints(variable: VariableCells) -> list[Hint]:
    values, (start, end) = variable.values, variable.bounds
    values = values[(values >= start) & (values <= end)]
    values = np.where(np.abs(values) <= find_noise(values, 0), 0, values)
    return find_hints(*without_blur(*np.unique(values, return_counts=True)), variable.options)


def suggest_options(choice: GridChoice) -> str:
    """Warn of a scale, a period or atoms that seem to be missing. Returns them as typed."""
    hints = {each.name: _hints(each) for each in _unsettled(choice)}
    typed = typed_options(hints)
    if seen := described(hints):
        problem = "A smooth density on an ordinary axis follows that poorly."
        warn(f"{seen} {problem}{f' Consider {typed}.' * bool(typed)} {_AS_IT_IS}")
    return typed


def warn_of_steps(choice: GridChoice) -> None:
    """One warning for the variables that are rounded so coarsely that a step holds many rows."""
    seen = []
    for each in _unsettled(choice):
        # Nobody asks at a multiple of an odd step, such as one that was converted from other units.
        if not (lattice := each.lattice) or lattice.step != float(f"{lattice.step:.2g}"):
            continue
        steps, rows = np.sort(lattice.index(each.values)), len(choice.survey.weights)
        most = (counts := np.unique(steps, return_counts=True)[1]).max()
        if len(counts) > 2 and most >= max(_LARGE_STEP * rows, _LEAST_IN_STEP) and not _hints(each):
            value = lattice.origin + lattice.step * steps[len(steps) // 4]
            seen.append(
                f"{each.name!r} is rounded to {lattice.step:g}, and one step holds "
                f"{most / rows:.0%} of the rows: for the share of {value:.10g} or less, ask at "
                f"{value + lattice.step / 2:.10g}."
            )
    if seen:
        warn(f"{' '.join(seen)} A density spreads each value over its step. {_AS_IT_IS}")


def warn_of_pole(choice: GridChoice) -> None:
    """An atom at 0 beside a period is a pole, also where it is meant for dry days."""
    if (share := choice.survey.aimed / max(choice.survey.total, 1)) > _AIMED:
        name = next(each.name for each in choice.variables if 0 in each.options.atoms)
        warn(
            f"{share:.0%} of the rows lose their periodic value, since an atom of {name!r} at 0 "
            f"is taken for the center of a rose. To keep it, move the atom: clip {name!r} from "
            "below at half its resolution, and give that value in atoms=."
        )


def warn_of_clipping(choice: GridChoice) -> None:
    """Rows that are clipped to an end without an atom make a spike there."""
    for each in choice.variables:
        values, (low, high), atoms = each.values, each.domain, each.in_cells(each.domain).axis.atoms
        beyond = [values < low, values > high]
        share = sum(own.mean() for own, atom in zip(beyond, atoms, strict=True) if atom is None)
        if share > _CLIPPED and not each.options.period and each.bins is None:
            warn(
                f"{share:.0%} of {each.name!r} is clipped to an end, where a smooth density makes "
                "a spike of it. Widen the domain, or give it an atom with atoms=.",
                FitWarning,
            )


def is_table(survey: Survey) -> bool:
    """Whether no row occurs twice, though so many rows on so few steps would by chance."""
    rows = np.array([survey.samples, *survey.columns])
    rows = rows[:, ~np.isnan(rows).any(axis=0)]
    gaps = [np.diff(np.unique(each)) for each in rows]
    places = np.prod([1 + each.sum() / each.min(initial=np.inf) for each in gaps])
    is_crowded = (size := rows.shape[1]) >= 5 and places <= max(1.5 * size, size**2 / 30)
    return bool(is_crowded and np.unique(rows, axis=1).shape == rows.shape)
