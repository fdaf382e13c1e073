"""Every warning has one of the two classes, and points at the user's line."""

import inspect
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xbayes
from xbayes import DataWarning, FitWarning, histogram

ROWS = xr.Dataset({"x": ("row", np.append(np.linspace(0, 1, 99), 1e6))}, {"g": ("row", [0] * 100)})
NARROW = {"domain": (0, 1), "bins": 5}
FEW = xr.DataArray(np.tile([0, 1, 1, 1, 0, 0], (40, 1)), dims=("s", "x"))
CALLS = {
    "directly": lambda: histogram(ROWS, "x", **NARROW),
    "in a cached property": lambda: histogram(ROWS, "x", bins=5),
    "through xarray": lambda: ROWS.groupby("g").map(histogram, args=("x",), **NARROW),
    "in a task": lambda: histogram(ROWS.chunk(50), "x", **NARROW).compute(scheduler="sync"),
    "in a worker": lambda: histogram(ROWS.chunk(50), "x", **NARROW).values,
    "of a fit": lambda: FEW.bayes.declare(dims="x").bayes.estimate(),
    "of a lazy fit": lambda: FEW.chunk(s=20).bayes.declare(dims="x").bayes.estimate().compute(),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize("in_thread", [False, True])
def test_a_warning_points_at_the_users_line(call, in_thread):
    with warnings.catch_warnings(record=True, action="always") as caught:
        if in_thread:
            with ThreadPoolExecutor(1) as pool:
                pool.submit(call).result()
        else:
            call()
    line = inspect.getsourcelines(call)[1]
    assert {(each.filename, each.lineno) for each in caught} == {(__file__, line)}
    assert {each.category for each in caught} <= {DataWarning, FitWarning}


def test_a_warning_can_be_filtered_by_the_users_module():
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", module=__name__)
        assert CALLS["in a worker"]().sum() == 99


def test_only_one_module_issues_warnings():
    files = Path(xbayes.__file__).parent.rglob("*.py")
    issue = re.compile(r"warnings\.warn|from warnings import")
    assert [f.name for f in files if issue.search(f.read_text(encoding="utf-8"))] == ["errors.py"]
