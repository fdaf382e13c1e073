"""Computing the factors of a formula, such as ``bs(np.log(age), df=4)``, without running them.

A formula may come from a file, so its text never reaches ``eval``, ours or formulaic's. Its syntax
tree is walked here, and each step is one of a fixed set whose cost is known beforehand.
"""

import ast
import inspect
import operator
import re
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from xbayes.core import limits
from xbayes.core.errors import listing

_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.LShift: np.left_shift,
    ast.RShift: np.right_shift,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_MAY_OVERFLOW = {operator.add, operator.sub, operator.mul, operator.pow}
_MAY_OVERFLOW |= {np.add, np.subtract, np.multiply, np.power, np.square, np.reciprocal}
_TAKE_LABELS = {np.where, np.equal, np.not_equal}
_TAKE_LABELS |= {_OPERATORS[sign] for sign in (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)}
_ELEMENTWISE = {"abs", "log", "log2", "log10", "exp", "exp2"}
_BASES = {"bs", "cc", "cr", "cs", "poly"}
_SCALINGS = {"center", "scale", "standardize"}
_CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_CONTRAST_MEMBERS = {"treatment", "sum", "helmert", "diff", "poly", "SAS"}
_FUNCTIONS = {"C", "I", "Q"} | _ELEMENTWISE | _BASES | _SCALINGS | _CONTRASTS

_LABEL_LENGTH = 256
"""The characters in a quoted label. `np.where` repeats it for every sample."""

_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")


def read_factor(code: str, known: Collection[object]) -> tuple[ast.expr, list[str]]:
    """The checked syntax tree of a factor, and the covariates that it uses."""
    plain = _QUOTED.sub(lambda found: found[1] or f" Q({found[2]!r}) ", code)
    tree = ast.parse(plain.strip(), mode="eval").body
    return tree, list(_covariates(tree, known))


def _covariates(node: ast.expr, known: Collection[object]) -> Iterator[str]:
    """Walk a tree, and refuse all that `Interpreter` would not compute."""
    children: list[ast.expr] = []
    match node:
        case ast.Name(name):
            if name in known or name not in _CONTRASTS:
                yield name
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            yield name
        case ast.Constant(int() | float() | None):
            pass
        case ast.Constant(str(label)) if len(label) <= _LABEL_LENGTH:
            pass
        case ast.Attribute() if _member(node) is not None:
            pass
        case ast.List(items) | ast.Tuple(items):
            children = items
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            children = [operand]
        case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]) if (
            type(sign) in _OPERATORS
        ):
            children = [left, right]
        case ast.Call(ast.Name("exp10")):
            raise ValueError(
                "The formula holds exp10(x), which formulaic takes for x**10. Write I(10**x) or "
                "I(x**10), whichever you mean."
            )
        case ast.Call(function, args, keywords) if (
            getattr(function, "id", None) in _FUNCTIONS - {"Q"} or callable(_member(function))
        ) and all(each.arg and not each.arg.startswith("_") for each in keywords):
            children = [*args, *(each.value for each in keywords)]
        case _:
            raise ValueError(
                f"The formula holds {ast.unparse(node)[:200]!r}. It can use arithmetic, NumPy's "
                f"functions such as np.log, and {listing(sorted(_FUNCTIONS))}. Assign anything "
                "else as a coordinate."
            )
    for child in children:
        yield from _covariates(child, known)


def _member(node: ast.expr) -> Any:
    """What ``np.<name>`` or ``contr.<name>`` stands for, or None if it is not allowed."""
    from formulaic.transforms import TRANSFORMS

    match node:
        case ast.Attribute(ast.Name("contr"), name) if name in _CONTRAST_MEMBERS:
            return getattr(TRANSFORMS["contr"], name)
        case ast.Attribute(ast.Name("np"), name):
            member = vars(np).get(name)
            elementwise = isinstance(member, np.ufunc) and member.signature is None
            if elementwise or isinstance(member, float) or name in ("clip", "where"):
                return member
    return None


class Interpreter:
    """The values of checked trees for the rows of a frame.

    Parameters
    ----------
    states
        The knots and centers of each call. The fitted samples fill it, and predictions reuse it.
    check_columns
        Is told the number of columns made so far, before more are made.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        states: dict[ast.expr, dict[str, Any]],
        check_columns: Callable[[int], None],
    ) -> None:
        self._frame, self._states, self._check_columns = frame, states, check_columns
        self._columns = 0
        self._levels: dict[int, tuple[Any, int]] = {}

    def level_count(self, values: Any) -> int | None:
        """The number of levels of a factor that was computed here, or None if it is numerical."""
        if id(values) in self._levels:
            return self._levels[id(values)][1]
        dtype = getattr(values, "dtype", None)
        return len(dtype.categories) if isinstance(dtype, pd.CategoricalDtype) else None

    def __call__(self, node: ast.expr) -> Any:
        from formulaic.transforms import TRANSFORMS

        match node:
            case ast.Name(name):
                return self._frame[name] if name in self._frame else TRANSFORMS[name]
            case ast.Call(ast.Name("Q"), [ast.Constant(name)]):
                return self._frame[name]
            case ast.Constant(value):
                return value
            case ast.Attribute():
                return _member(node)
            case ast.List(items):
                return [self._option(item) for item in items]
            case ast.Tuple(items):
                return tuple(self._option(item) for item in items)
            case ast.UnaryOp(sign, operand):
                return self._elementwise(_OPERATORS[type(sign)], [operand])
            case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]):
                return self._elementwise(_OPERATORS[type(sign)], [left, right])
            case ast.Call(ast.Name("I"), [argument], []):
                return self(argument)
            case ast.Call(ast.Name(name)) if name in _ELEMENTWISE:
                return self._numpy(getattr(np, name), node)
            case ast.Call(ast.Attribute(ast.Name("np")) as function):
                return self._numpy(_member(function), node)
            case ast.Call(ast.Name(name)) if name in _BASES | _SCALINGS | {"C"}:
                return self._transform(name, node)
            case ast.Call(function, args, keywords):
                contrast = _member(function) or TRANSFORMS[ast.unparse(function)]
                options = {str(each.arg): self._option(each.value) for each in keywords}
                return contrast(*map(self._option, args), **options)
        raise AssertionError(node)

    def _option(self, node: ast.expr) -> Any:
        value = self(node)
        if isinstance(value, dict) or getattr(value, "ndim", 0) > 0:
            raise ValueError(f"{ast.unparse(node)!r} varies, where a constant is needed.")
        return value.item() if isinstance(value, np.generic) else value

    def _reserve(self, columns: int) -> None:
        self._columns += columns
        self._check_columns(self._columns)

    def _numpy(self, function: Any, call: ast.Call) -> Any:
        if function is np.clip:
            given = dict(zip(("a", "min", "max"), call.args, strict=False))
            given |= {str(each.arg).removeprefix("a_"): each.value for each in call.keywords}
            operands = [given.pop(key, ast.Constant(None)) for key in ("a", "min", "max")]
            surplus = bool(given) or len(call.args) > 3
        else:
            # A further argument of a ufunc is an array to overwrite.
            operands, count = call.args, 3 if function is np.where else function.nin
            surplus = bool(call.keywords) or len(operands) != count
        if surplus:
            raise ValueError(f"{ast.unparse(call)!r} has other arguments than its operands.")
        return self._elementwise(function, operands)

    def _elementwise(self, function: Callable[..., Any], nodes: list[ast.expr]) -> Any:
        operands = [self(node) for node in nodes]
        # Python's own integers grow without bound, and its lists and strings repeat.
        operands = [
            (np.int64(each) if abs(each) < 2**63 else np.float64(each))
            if type(each) is int
            else each
            for each in operands
        ]
        if any(isinstance(each, list | tuple | dict) for each in operands):
            raise ValueError("Arithmetic takes numbers and covariates, not lists or splines.")
        shapes = {np.shape(each) for each in operands} - {()}
        if len(shapes) > 1:
            raise ValueError("The operands have different numbers of columns.")
        self._reserve(sum(shape[1] for shape in shapes if len(shape) > 1))
        kinds = {np.asarray(each).dtype.kind for each in operands if each is not None}
        if kinds - set("fiub") and function not in _TAKE_LABELS:
            raise ValueError("Labels can be compared, but take no arithmetic.")
        if function in _MAY_OVERFLOW and kinds <= set("iub") and kinds != {"b"}:
            # Integers stay such where they can, since they name the levels of C(...).
            wide = function(*(each * 1.0 for each in operands))
            if not np.all((np.abs(wide) < 2.0**62) & (wide == np.floor(wide))):
                return wide
            if function in (operator.pow, np.power) and np.any(operands[1] < 0):
                return wide
        return function(*operands)

    def _transform(self, name: str, call: ast.Call) -> Any:
        from formulaic import FactorValues
        from formulaic.transforms import TRANSFORMS

        function = TRANSFORMS[name]
        named = {each.arg: each.value for each in call.keywords}
        first, *rest = [named.pop("data"), *call.args] if "data" in named else call.args
        data = self(first)
        given = {str(key): self._option(value) for key, value in named.items()}
        bound = inspect.signature(function).bind(data, *map(self._option, rest), **given)
        options = dict(list(bound.arguments.items())[1:])
        if name in _SCALINGS:
            if any(isinstance(each, list | tuple) for each in options.values()):
                raise ValueError(f"The options of {name} are single numbers.")
            self._reserve(column_count(data))
            return function(data, **options, _state=self._states.setdefault(call, {}))
        if isinstance(data, dict) or np.ndim(data) != 1:
            raise ValueError(f"{name} takes one covariate, not {ast.unparse(first)!r}.")
        if name == "C":
            factor = function(data, **options)
            sizes = [*np.shape(options.get("levels", ())), *np.shape(options.get("contrasts", ()))]
            count = max(self.level_count(data) or 0, pd.Series(data).nunique(), *sizes)
            self._levels[id(factor)] = factor, count
            return factor
        self._reserve(_basis_size(name, options))
        state = self._states.setdefault(call, {})
        basis = function(np.asarray(data, float), **options, _state=state)
        if name in ("cc", "cr", "cs") and options.get("constraints") is None:
            # These columns sum to one, so the first must give way to an intercept.
            inside = options.get("extrapolation") != "zero"
            return FactorValues(basis, spans_intercept=inside, drop_field=1)
        return basis


def _basis_size(name: str, options: dict[str, Any]) -> int:
    """A bound on the columns of a spline or polynomial, which must be within the limits."""
    sizes = {
        "df": options.get("df") or 0,
        "degree": options.get("degree", 3),
        "knots": np.size(options.get("knots", ())),
        "constraints": np.size(options.get("constraints", ())),
    }
    for key, size in sizes.items():
        limit = limits.DEGREE if (name, key) == ("bs", "degree") else limits.KNOTS
        if not 0 <= size <= limit:
            raise ValueError(f"{name} has {key}={size}. Use a number from 0 to {limit:,}.")
    return int(sum(sizes.values()))


def column_count(values: Any) -> int:
    """The number of columns of a numerical factor."""
    return len(values) if isinstance(values, dict) else int(np.prod(np.shape(values)[1:]))
