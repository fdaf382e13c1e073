"""From the arguments of a public call to the objects that carry them on."""

from collections.abc import Callable, Mapping
from inspect import signature
from typing import Any, TypeVar

_Options = TypeVar("_Options")


def options_of(kind: Callable[..., _Options], arguments: Mapping[str, Any]) -> _Options:
    """Build options from those of a call's `locals()` that are their fields."""
    return kind(**{key: arguments[key] for key in signature(kind).parameters if key in arguments})
