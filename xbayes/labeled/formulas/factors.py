"""Computing the factors of a formula, such as ``bs(np.log(age), df=4)``, without running them.

A formula may come from a file, so its text never reaches ``eval``, ours or formulaic's. Its syntax
tree is walked here, and each step is one of a fixed set whose cost is known beforehand.
"""

import ast
import inspect
import operator
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from xbayes.core import limits
from xbayes.core.errors import listing, unknown_name_error, warn, whole_number
from xbayes.core.stack_models.smooths import Smooth, distinct_points
from xbayes.core.typing import FloatArray
from xbayes.labeled.formulas.description import States
from xbayes.labeled.stack.labels import indexer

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
_ORDERINGS = {operator.lt, operator.le, operator.gt, operator.ge}
_EQUALITIES = {np.equal, np.not_equal, operator.eq, operator.ne}
_TAKE_LABELS = {np.where, *_EQUALITIES, *_ORDERINGS}
_ELEMENTWISE = {"abs", "log", "log2", "log10", "exp", "exp2"}
_BASES = {"bs", "cc", "cr", "cs", "poly"}
_SCALINGS = {"center", "scale", "standardize"}
_CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_CONTRAST_MEMBERS = {"treatment", "sum", "helmert", "diff", "poly", "SAS"}
_FUNCTIONS = {"C", "I", "Q", "s"} | _ELEMENTWISE | _BASES | _SCALINGS | _CONTRASTS

_LABEL_LENGTH = 256
"""The characters in a quoted label. `np.where` repeats it for every sample."""


ChooseSmooth = Callable[[FloatArray, int | None, float | None], Smooth]
"""Gives the basis for some points, with its k and its period."""


def covariates_in(node: ast.AST, known: Collection[object]) -> Iterator[str]:
    """The names in a tree that are not those of functions."""
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            yield name
        case ast.Name(name) if name in known or name not in _CONTRASTS:
            yield name
        case ast.Attribute():
            pass
        case _:
            for child in ast.iter_child_nodes(node):
                if child is not getattr(node, "func", None):
                    yield from covariates_in(child, known)


def is_smooth(node: ast.expr) -> bool:
    """Whether a factor is a call of s()."""
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == "s"


def has_k(smooth: Any) -> bool:
    """Whether a call of s() says how many columns it has."""
    return any(each.arg == "k" for each in smooth.keywords)


def is_curve(node: ast.expr) -> bool:
    """Whether a factor holds a basis of a given size, such as bs()."""
    return any(
        getattr(getattr(each, "func", None), "id", None) in _BASES for each in ast.walk(node)
    )


def _member(node: ast.expr) -> Any:
    """The function of NumPy, constant or contrast that a node names, if it is allowed."""
    from formulaic.transforms import TRANSFORMS

    match node:
        case ast.Name(name) if name in _CONTRASTS | _ELEMENTWISE:
            return TRANSFORMS.get(name, np.abs)
        case ast.Attribute(ast.Name("contr"), name) if name in _CONTRAST_MEMBERS:
            return getattr(TRANSFORMS["contr"], name)
        case ast.Attribute(ast.Name("np"), name):
            member = vars(np).get(name)
            elementwise = isinstance(member, np.ufunc) and member.signature is None
            if elementwise or isinstance(member, float) or name in ("clip", "where"):
                return member
    return None


class Interpreter:
    """The values of syntax trees for the rows of a frame.

    Parameters
    ----------
    states
        The knots, centers and levels of each call. The fitted samples fill it.
    choose_smooth
        For the fitted samples. Without it, all states must be there.
    check_columns
        Is told the number of columns made so far, before more are made.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        states: States,
        choose_smooth: ChooseSmooth | None,
        check_columns: Callable[[int], None],
    ) -> None:
        self._frame = frame
        self._states = states
        self._check_columns = check_columns
        self._choose_smooth = choose_smooth
        self._columns = 0
        self._levels: dict[int, tuple[Any, int]] = {}
        self._categories: dict[int, Any] = {}

    def _state(self, node: ast.expr) -> dict[str, Any]:
        text = ast.unparse(node)
        if self._choose_smooth is None and text not in self._states:
            raise ValueError(f"the model's design lacks {text}. Fit again.")
        return self._states.setdefault(text, {})

    def _with_levels(self, node: ast.expr, values: Any) -> "pd.Series[Any]":
        """Values as categories, with the levels that the fitted samples had."""
        given = pd.Categorical(values)
        state = self._state(node)
        levels = pd.Index(state.setdefault("levels", given.categories.tolist()))
        codes = np.append(indexer(levels, given.categories), -1)[given.codes]
        if (codes < 0).any():
            unknown = np.asarray(given).tolist()[codes.argmin()]
            raise unknown_name_error(unknown, levels, f"level of {ast.unparse(node)} called")
        return pd.Series(pd.Categorical.from_codes(codes, levels))

    def codes(self, values: Any) -> Any:
        """The number of each row's level, in a factor that has a `level_count`."""
        return self._categories.get(id(values), values).cat.codes

    def factor(self, tree: ast.expr) -> Any:
        """The values of a whole factor. Numbers are floats, whose products do not overflow."""
        values = self(tree)
        if len(_levels(values)) and id(values) not in self._levels:
            return self._with_levels(tree, values)
        if self.level_count(values) or isinstance(values, dict) or hasattr(values, "__wrapped__"):
            return values
        values = np.asarray(values, float)
        return values if values.ndim else np.full(len(self._frame), values)

    def smooth(self, call: Any) -> FloatArray:
        """The points of an s(), as (rows, covariates). Its state gets the basis."""
        text = ast.unparse(call)
        state = self._state(call)
        if by := [ast.unparse(each.value) for each in call.keywords if each.arg == "by"]:
            plain = ast.Call(call.func, call.args, [k for k in call.keywords if k.arg != "by"])
            raise ValueError(f"s() takes no by=. Write {ast.unparse(plain)} * {by[0]}.")
        options = {each.arg: self._option(each.value, None) for each in call.keywords}
        k = options.pop("k", None)
        period = options.pop("period", None)
        if options or len(call.args) not in ((1, 2) if period is None else (1,)):
            raise ValueError(
                f"{text} is none of s(x), s(x, period=365) and s(x, y), with or without k=."
            )
        if period is not None and not (isinstance(period, int | float) and 0 < period < np.inf):
            raise ValueError(f"The period of {text} is no positive number. Dates count in days.")
        if k is not None and whole_number(k, f"k of {text}", len(call.args) + 1) > limits.KNOTS:
            raise ValueError(f"{text} has k={k}. Use {limits.KNOTS:,} at most.")
        columns = [_as_numbers(self(each)) for each in call.args]
        if any(np.ndim(each) != 1 or each.dtype.kind not in "fiub" for each in columns):
            raise ValueError(
                f"{text} takes numbers or dates. For a category, write s(x) * category."
            )
        points = np.column_stack([np.asarray(each, float) for each in columns])
        if not np.isfinite(points).all():
            raise ValueError(f"{text} is not finite for some samples. Leave those out.")
        if self._choose_smooth:
            if (count := len(distinct_points(points, period))) < len(columns) + 2:
                raise ValueError(
                    f"{text} has only {count} distinct values. Use a plain term or a category."
                )
            state["smooth"] = self._choose_smooth(points, k or state.pop("columns", None), period)
        return points

    def level_count(self, values: Any) -> int:
        """The number of levels of a factor that was computed here, or 0 if it is numerical."""
        return self._levels[id(values)][1] if id(values) in self._levels else len(_levels(values))

    def __call__(self, node: ast.expr, beside: Any = None) -> Any:
        """A label that spells a level of the values `beside` it is that level, as '2' is 2."""
        match node:
            case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return self._frame[name] if name in self._frame else _member(node)
            case ast.Constant(int() | float() | None):
                return node.value
            case ast.Constant(str(label)) if len(label) <= _LABEL_LENGTH:
                return next((each for each in _levels(beside) if str(each) == label), label)
            case ast.Attribute() if _member(node) is not None:
                return _member(node)
            case ast.List(items) | ast.Tuple(items):
                return [self._option(item, beside) for item in items]
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return self._elementwise(_OPERATORS[type(sign)], [operand])
            case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]) if (
                type(sign) in _OPERATORS
            ):
                return self._elementwise(_OPERATORS[type(sign)], [left, right])
            case ast.Call(_, _, keywords) if any((each.arg or "_")[0] == "_" for each in keywords):
                pass
            case ast.Call(ast.Name("exp10")):
                raise ValueError(
                    "formulaic takes exp10(x) for x**10. Write I(10**x) or I(x**10), whichever "
                    "you mean."
                )
            case ast.Call(ast.Name("s")):
                raise ValueError("s() stands by itself in a term. Put arithmetic inside it.")
            case ast.Call(ast.Name("I"), [argument], []):
                return self(argument)
            case ast.Call(ast.Name(name)) if name in _BASES | _SCALINGS | {"C"}:
                return self._transform(name, node)
            case ast.Call(function, args, keywords) if callable(member := _member(function)):
                if isinstance(member, np.ufunc) or member in (np.clip, np.where):
                    return self._numpy(member, node)
                options = {str(each.arg): self._option(each.value, beside) for each in keywords}
                return member(*(self._option(each, beside) for each in args), **options)
        raise ValueError(
            f"It holds {ast.unparse(node)[:200]!r}, but can use only arithmetic, NumPy's functions "
            f"such as np.log, and {listing(sorted(_FUNCTIONS))}. Assign anything else as a "
            "coordinate."
        )

    def _option(self, node: ast.expr, beside: Any) -> Any:
        value = self(node, beside)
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
            operands = call.args
            count = 3 if function is np.where else function.nin
            surplus = bool(call.keywords) or len(operands) != count
        if surplus:
            raise ValueError(f"{ast.unparse(call)!r} has other arguments than its operands.")
        return self._elementwise(function, operands)

    def _elementwise(self, function: Callable[..., Any], nodes: list[ast.expr]) -> Any:
        operands = [self(node) for node in nodes]
        if function in _TAKE_LABELS and len(nodes) == 2:
            sides = zip(nodes, operands, operands[::-1], strict=True)
            operands = [self(n, other) if isinstance(own, str) else own for n, own, other in sides]
        if function in _EQUALITIES:
            _warn_if_never_equal(nodes, operands)
        operands = list(map(_as_numbers, operands))
        if any(isinstance(each, list | dict) for each in operands):
            raise ValueError("Arithmetic takes numbers and covariates, not lists or splines.")
        shapes = {np.shape(each) for each in operands} - {()}
        if len(shapes) > 1:
            raise ValueError("The operands have different numbers of columns.")
        self._reserve(sum(shape[1] for shape in shapes if len(shape) > 1))
        if function not in _ORDERINGS:  # Categories compare only if their levels are the same.
            operands = [np.asarray(each) if len(_levels(each)) else each for each in operands]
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
        values = function(*operands)
        has_labels = np.ndim(values) == 1 and values.dtype.kind in "OU"
        return pd.Series(values.astype(object), dtype="category") if has_labels else values

    def _transform(self, name: str, call: ast.Call) -> Any:
        from formulaic import FactorValues
        from formulaic.transforms import TRANSFORMS

        function = TRANSFORMS[name]
        named = {each.arg: each.value for each in call.keywords}
        first, *rest = [named.pop("data"), *call.args] if "data" in named else call.args
        data = self(first) if name == "C" else _as_numbers(self(first))
        given = {str(key): self._option(value, data) for key, value in named.items()}
        bound = inspect.signature(function).bind(
            data, *(self._option(n, data) for n in rest), **given
        )
        options = dict(list(bound.arguments.items())[1:])
        if name in _SCALINGS:
            if any(isinstance(each, list) for each in options.values()):
                raise ValueError(f"The options of {name} are single numbers.")
            self._reserve(column_count(data))
            return function(data, **options, _state=self._state(call))
        if isinstance(data, dict) or np.ndim(data) != 1:
            raise ValueError(f"{name} takes one covariate, not {ast.unparse(first)!r}.")
        if name == "C":
            data = self._with_levels(call, data)
            factor = function(data, **options)
            self._categories[id(factor)] = data
            sizes = [*np.shape(options.get("levels", ())), *np.shape(options.get("contrasts", ()))]
            count = max([self.level_count(data), *sizes])
            self._levels[id(factor)] = factor, count
            return factor
        self._reserve(_basis_size(name, options))
        state = self._state(call)
        if options.get("extrapolation", "raise" if name == "bs" else None) == "raise" and state:
            _check_range(ast.unparse(first), np.asarray(data, float), state)
        basis = function(np.asarray(data, float), **options, _state=state)
        if name in ("cc", "cr", "cs") and options.get("constraints") is None:
            # These columns sum to one, so the first must give way to an intercept.
            inside = options.get("extrapolation") != "zero"
            return FactorValues(basis, spans_intercept=inside, drop_field=1)
        return basis


def _check_range(text: str, values: FloatArray, state: dict[str, Any]) -> None:
    low = state.get("lower_bound", -np.inf)
    high = state.get("upper_bound", np.inf)
    if len(beyond := values[(values < low) | (values > high)]):
        raise ValueError(
            f"{text!r} is {beyond[0]:.6g}, beyond the range of its spline, {low:.6g} to {high:.6g} "
            f"(dates count in days). Fit s({text}) by likelihood or cr({text}, df=...), which go "
            "on as lines, or give bs wider bounds with lower_bound= and upper_bound=."
        )


def _levels(values: Any) -> Collection[Any]:
    return getattr(getattr(values, "dtype", None), "categories", ())


def _warn_if_never_equal(nodes: list[ast.expr], operands: list[Any]) -> None:
    """Warn of a constant that is no level of a covariate, or is text beside its numbers."""
    for node, values, constant in zip(nodes, operands, operands[::-1], strict=True):
        is_covariate = isinstance(values, pd.Series) and values.name is not None
        if not is_covariate or not isinstance(constant, str | int | float):
            continue
        levels = list(_levels(values))
        if constant not in levels and (levels or isinstance(constant, str)):
            held = listing(levels) if levels else "numbers (times count in days)"
            warn(
                f"The formula compares {ast.unparse(node)} with {constant!r}, which it never "
                f"equals: it holds {held}. Compare it with one of those."
            )


def _as_numbers(value: Any) -> Any:
    """NumPy's numbers for categories of numbers, and for Python's integers, which have no bound."""
    if type(value) is int:
        return np.int64(value) if abs(value) < 2**63 else np.float64(value)
    is_numbered = len(_levels(value)) and value.dtype.categories.dtype.kind in "fiub"
    return np.asarray(value) if is_numbered else value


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
