import ast
import subprocess
import sys
from pathlib import Path

import pytest

import xbayes

PACKAGE = Path(xbayes.__file__).parent
FILES = sorted(PACKAGE.rglob("*.py"))

# Each imports only from itself and from those after it.
LAYERS = [
    "accessor",
    "observations",
    "tutorial",
    "plot",
    "archive",
    "labeled.statistics",
    "labeled.regression",
    "labeled.fitting",
    "labeled.questions",
    "labeled.operations",
    "labeled.counting",
    "labeled.formulas",
    "labeled.stack",
    "labeled.engine",
    "aliases",
    "core.regression",
    "core.stack_models",
    "core.statistics",
    "core.least_squares",
    "core.censoring",
    "core.rows",
    "core.likelihood",
    "core.regions",
    "core.distribution",
    "core.integration",
    "core.space",
    "core.arrays",
    "core",
    "_version",
]


def imports(path):
    """Every module or name that a file imports, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import."
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def layer(module):
    return next(i for i, name in enumerate(LAYERS) if f"{module}.".startswith(f"xbayes.{name}."))


def test_imports_run_one_way():
    upward = []
    for path in set(FILES) - {PACKAGE / "__init__.py", PACKAGE / "labeled/__init__.py"}:
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        own = [name for name in imports(path) if name.startswith("xbayes.")]
        upward += [(module, name) for name in own if layer(name) < layer(module)]
    assert not upward


def test_the_core_knows_neither_xarray_nor_dask():
    nested = [path for path in FILES if PACKAGE / "core" in path.parents[1:]]
    assert nested
    for path in [*nested, *PACKAGE.glob("core/*.py")]:
        assert not {name.split(".")[0] for name in imports(path)} & {"xarray", "dask"}, path


@pytest.mark.parametrize("name", ["accessor", "archive", "plot", "tutorial"])
def test_released_modules_stay_importable(name):
    assert __import__(f"xbayes.{name}", fromlist=["_"]).__name__ == f"xbayes.{name}"


def test_importing_leaves_the_slow_libraries_for_later():
    slow = {
        "matplotlib",
        "distributed",
        "formulaic",
        "scipy.stats",
        "scipy.interpolate",
        "dask.array",
    }
    code = f"import sys, xbayes; print({slow} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
