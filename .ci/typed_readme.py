"""Print the README's example so that mypy sees its calls.

xarray gives every accessor the type `Any`, which would hide all that follows a `.bayes`. So each
`x.bayes` becomes `bayes(x)`, which has the type that xarray returns at run time.
"""

import ast
import re
from pathlib import Path

PRELUDE = """
from typing import overload

import xarray

from xbayes.accessor import BayesDataArray, BayesDataset

@overload
def bayes(obj: xarray.DataArray) -> BayesDataArray: ...
@overload
def bayes(obj: xarray.Dataset) -> BayesDataset: ...
def bayes(obj: xarray.DataArray | xarray.Dataset) -> BayesDataArray | BayesDataset:
    return BayesDataArray(obj) if isinstance(obj, xarray.DataArray) else BayesDataset(obj)
"""


class AccessorToCall(ast.NodeTransformer):
    def visit_Attribute(self, node):
        self.generic_visit(node)
        return ast.Call(ast.Name("bayes"), [node.value], []) if node.attr == "bayes" else node


readme = (Path(__file__).parent.parent / "README.md").read_text("utf-8")
example = "\n".join(re.findall(r"```python\n(.*?)```", readme, re.DOTALL))
print(PRELUDE + ast.unparse(AccessorToCall().visit(ast.parse(example))))
