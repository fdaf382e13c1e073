"""The public API is the one in `docs/api.rst`, and it is typed for its users."""

import inspect
import re
from functools import reduce
from pathlib import Path
from types import UnionType
from typing import Any, Union, get_args, get_origin

import xarray as xr

import xbayes

PAGE = Path(__file__).parent.parent / "docs" / "api.rst"
ROOTS = {"xbayes": xbayes, "DataArray": xr.DataArray, "Dataset": xr.Dataset}
LISTED = re.findall(r"^   (\w+\.[\w.]+)$", PAGE.read_text("utf-8"), re.MULTILINE)
CALLS = [path for path in LISTED if not path.endswith("Warning")]


def signature(path):
    root, *names = path.split(".")
    call = reduce(getattr, names, ROOTS[root])
    return inspect.signature(call.__call__ if inspect.isclass(call) else call)


def is_untyped(annotation):
    """Whether a type checker takes anything for it. Annotations may be types or their text."""
    if isinstance(annotation, str):
        return "Any" in annotation.split(" | ")
    is_union = get_origin(annotation) in (Union, UnionType)
    options = get_args(annotation) if is_union else [annotation]
    return Any in options or annotation is inspect.Parameter.empty


def test_the_manual_lists_every_public_call():
    def calls(prefix, names):
        return {f"{prefix}.{name}" for name in names if not name.startswith("_")}

    on_arrays = dir(xr.DataArray.bayes)
    public = (
        calls("xbayes", set(xbayes.__all__) - {"tutorial"})
        | calls("xbayes.tutorial", xbayes.tutorial.__all__)
        | calls("DataArray.bayes", on_arrays)
        | calls("DataArray.bayes.plot", dir(xr.DataArray.bayes.plot))
        | calls("Dataset.bayes", set(dir(xr.Dataset.bayes)) - set(on_arrays))
    )
    assert sorted(LISTED) == sorted(public)


def test_at_most_one_public_parameter_in_ten_is_any():
    annotations = {
        f"{path}({name})": parameter.annotation
        for path in CALLS
        for name, parameter in signature(path).parameters.items()
        if name != "self"
    }
    untyped = [name for name, annotation in annotations.items() if is_untyped(annotation)]
    assert len(annotations) > 150
    assert len(untyped) <= len(annotations) / 10, untyped


def test_no_public_call_returns_any():
    assert not [path for path in CALLS if is_untyped(signature(path).return_annotation)]
