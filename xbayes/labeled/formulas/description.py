"""What a formula has learned from its rows, as JSON: knots, centers, levels and support."""

import json
from typing import Any, NamedTuple, Self

import numpy as np

from xbayes.core import limits
from xbayes.core.regression.support import Support, Table
from xbayes.core.stack_models.smooths import Curve, Smooth, Surface
from xbayes.core.typing import FloatArray

States = dict[str, dict[str, Any]]
"""By the text of each call in a formula, what it has learned."""

_SMOOTHS: dict[str, type[Smooth]] = {"curve": Curve, "surface": Surface}


class Description(NamedTuple):
    """All that predictions need of the fitted rows. `center` is their mean row of the design.

    `moved` has the axis in its own units of each variable that a first stage has moved.
    """

    states: States
    support: Support
    center: FloatArray
    moved: dict[str, dict[str, Any]]

    def to_json(self) -> str:
        """With every digit."""
        return json.dumps(_plain(self._asdict()), separators=(",", ":"), default=str)

    @classmethod
    def from_json(cls, text: str) -> Self:
        """Undo `to_json`."""
        try:
            parts = json.loads(text, object_hook=_typed)
            low, high, is_level, is_pair, lists = parts["support"]
            tables = [Table(own.astype(int), cells.astype(int)) for own, cells in lists]
            support = Support(low, high, is_level.astype(bool), is_pair.astype(bool), tables)
            for state in parts["states"].values():
                knots = state["smooth"].knots if "smooth" in state else state.get("knots", ())
                if len(knots) > 2 * limits.KNOTS:
                    raise ValueError("it has too many knots")
            return cls(parts["states"], support, parts["center"], dict(parts["moved"]))
        except (AttributeError, KeyError, TypeError, ValueError, RecursionError) as error:
            raise ValueError(
                f"The model's design is damaged ({error!s:.200}). Use the whole result, as regress "
                "returned it, or fit again."
            ) from None


def _plain(value: Any) -> Any:
    """A value of JSON. What JSON lacks is an object with one key."""
    for name, kind in _SMOOTHS.items():
        if isinstance(value, kind):
            return {name: [_plain(each) for each in value.fields]}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, dict):
        return {"pairs": [[_plain(key), _plain(each)] for key, each in value.items()]}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value.item() if isinstance(value, np.generic) else value


def _typed(plain: dict[str, Any]) -> Any:
    ((name, content),) = plain.items()
    if name == "array":
        return np.array(content)
    if name == "pairs":
        return dict(content)
    return _SMOOTHS[name](*content)
