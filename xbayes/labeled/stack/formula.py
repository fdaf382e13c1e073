"""From a formula and sample coordinates to a design matrix, for fitting and for predicting."""

import ast
import math
import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbayes.core import limits
from xbayes.core.errors import listing, unknown_name_error
from xbayes.core.typing import FloatArray
from xbayes.labeled.stack.formula_covariates import read_fitted
from xbayes.labeled.stack.formula_factors import Interpreter, column_count, covariates_in

_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`""")
_HIDDEN = re.compile(r"`?_xbayes_(\d+)_`?")

# Each limit keeps one step of a formula from a file within about a second.
_LENGTH = 10_000
"""The characters of a formula."""

_PRODUCTS = 30_000
"""The products of terms that formulaic forms to expand `*`, `:` and `**`."""

_SUBSET_PAIRS = 40_000
"""The pairs of subsets of each term's categorical factors, which formulaic compares to code it."""

_COLUMNS = 2_500
"""The columns before redundant ones are dropped, or two for each sample if that is more."""


@dataclass(frozen=True)
class Formula:
    """A formula that is within the limits.

    Attributes
    ----------
    terms
        formulaic's terms, in which each factor is only a name to look up.
    effects
        The text of each term as it was typed, but for the backticks around a bare name.
    factors
        The syntax tree behind each of those names.
    """

    text: str
    covariates: tuple[str, ...]
    terms: tuple[Any, ...]
    effects: tuple[str, ...]
    factors: Mapping[str, ast.expr]

    def takes_as_number(self, name: str) -> bool:
        """Whether a covariate occurs outside C(...), which takes its values for mere labels."""
        trees = (tree for code, tree in self.factors.items() if not code.startswith("C("))
        return any(name in covariates_in(tree, [name]) for tree in trees)


def parse(text: object, known: Collection[Any]) -> Formula:
    """Read a formula whose covariates are among the known names."""
    from formulaic.errors import FormulaicError  # The import takes a tenth of a second.
    from formulaic.parser.types import Factor, Term

    if not isinstance(text, str) or "~" in _QUOTED.sub("", text[:_LENGTH]).strip()[1:]:
        raise ValueError(
            f"The formula is {text!r:.200}. Give its right-hand side as text, as in 'age + sex': "
            "the densities are the response."
        )
    try:
        terms, typed = _expand(text)
        factors = dict.fromkeys(factor for term in terms for factor in term.factors)
        trees = {each.expr: _tree(each) for each in factors if each.eval_method.value != "literal"}
        used = [name for tree in trees.values() for name in covariates_in(tree, known)]
    except ValueError:
        raise
    except Exception as error:  # formulaic's parser lets errors of many types through.
        clear = isinstance(error, FormulaicError | SyntaxError)
        reason = f" {str(error).splitlines()[0]}" if clear else ""
        raise ValueError(
            f"Cannot read the formula {text!r:.200}.{reason} Join terms by +, : or *, and put a "
            "name with spaces between backticks."
        ) from None
    for name in used:
        if name not in known:
            raise unknown_name_error(name, known, "covariate for the formula called")
    lookups = [[Factor(f.expr) if f.expr in trees else f for f in term.factors] for term in terms]
    effects = [":".join(typed.get(f.expr, f.expr) for f in term.factors) for term in terms]
    effects = [
        each if term.degree else "Intercept" for each, term in zip(effects, terms, strict=True)
    ]
    return Formula(
        text, tuple(dict.fromkeys(used)), tuple(map(Term, lookups)), tuple(effects), trees
    )


def _tree(factor: Any) -> ast.expr:
    if factor.eval_method.value == "lookup":
        return ast.Call(ast.Name("Q"), [ast.Constant(factor.expr)], [])
    code = _QUOTED.sub(lambda q: f" Q({q[0][1:-1]!r}) " if q[0][0] == "`" else q[0], factor.expr)
    return ast.parse(code.strip(), mode="eval").body


def _expand(text: str) -> tuple[list[Any], dict[str, str]]:
    """formulaic's terms, and the user's spelling of each factor: I(x**2) for I(x ** 2).

    What is quoted is hidden from its tokenizer, which counts the brackets in a label, and puts
    backticks around a quoted name wherever its letters occur.
    """
    import formulaic
    from formulaic.parser import DefaultFormulaParser

    too_large = ValueError(
        f"The formula {text!r:.200} is too large: the limits are {_LENGTH:,} characters and "
        f"{_COLUMNS:,} terms. Use fewer interactions."
    )
    if len(text) > _LENGTH:
        raise too_large
    quoted = list(dict.fromkeys(_QUOTED.findall(text)))
    spelled = [each if each[0] == "`" else repr(ast.literal_eval(each)) for each in quoted]
    hidden = _QUOTED.sub(lambda found: f"`_xbayes_{quoted.index(found[0])}_`", text)
    parser = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.NONE)
    tokens, typed = list(parser.get_tokens(hidden)), dict[str, str]()
    for token in tokens:
        # A factor's name quotes a covariate throughout, if it does so once.
        for number in _HIDDEN.findall(token.token):
            if (name := quoted[int(number)].strip("`")).isidentifier():
                bare = rf"(?<![\w.]){name}(?![\w(.]|=[^=])"
                token.token = re.sub(bare, f"_xbayes_{number}_", token.token)
        token.token = _HIDDEN.sub(lambda found: spelled[int(found[1])], token.token)
        if token.kind.value == "python":
            code = hidden[token.source_start : token.source_end + 1]
            code = _HIDDEN.sub(lambda found: quoted[int(found[1])], code)
            typed.setdefault(token.token, code + "}" * code.startswith("{"))
        elif token.kind.value == "name":
            token.token = token.token.strip("`")
    root = parser.get_ast_from_tokens(tokens, context={})
    if _products(root) > _PRODUCTS:
        raise too_large
    terms = list(formulaic.Formula(list(parser.get_terms_from_ast(root, context={}).root)))
    if len(terms) > _COLUMNS:
        raise too_large
    return terms, typed


def as_formulaic_reads(text: str) -> str:
    """A formula as formulaic alone reads it, which is what some stored models were fitted with."""
    from formulaic.parser.algos.sanitize_tokens import sanitize_python_code

    codes = (re.escape(typed.strip("{}")) for typed in _expand(text)[1].values())
    return re.sub("|".join(codes), lambda found: sanitize_python_code(found[0]), text)


def _products(root: Any) -> float:
    """A bound on the work of expanding formulaic's syntax tree, in products of two terms."""
    nodes = [root]
    for node in nodes:  # No recursion: a sum of many terms is a deep tree.
        nodes.extend(getattr(node, "args", ()))
    work, terms = 0.0, dict.fromkeys(map(id, nodes), 1.0)
    for node in reversed(nodes):
        if not (sizes := [terms[id(each)] for each in getattr(node, "args", ())]):
            continue
        symbol, products = node.operator.symbol, 0.0
        if symbol in ("**", "^"):
            exponent = str(getattr(node.args[1], "token", ""))
            if not exponent.isdecimal() or int(exponent) > limits.DEGREE:
                raise SyntaxError(f"The power of terms is a whole number up to {limits.DEGREE}.")
            products = sizes[0] ** int(exponent)
            work += products * (int(exponent) - 1)
        elif symbol in ("*", ":", "/", "in"):
            products = math.prod(sizes)
            work += products
        else:
            work += sum(sizes) / 50  # Copying a term costs that much less.
        if work > _PRODUCTS:
            break
        terms[id(node)] = products + (0 if symbol in (":", "**", "^") else sum(sizes))
    return work


class Model:
    """The design of the fitted samples, which fixes the knots, centers and levels.

    Attributes
    ----------
    matrix
        A row for each sample, of zeros if a covariate is missing.
    complete
        Whether each sample has all covariates.
    terms
        The name of each column, such as ``bs(age, df=4)[1]``.
    effects
        For each column, the formula's term that made it, such as ``bs(age, df=4)`` or
        ``Intercept``.
    """

    def __init__(self, formula: Formula, covariates: Mapping[str, xr.Variable], count: int) -> None:
        import formulaic

        self.covariates, self.formula, self._count = covariates, formula, count
        self._states: dict[ast.expr, dict[str, Any]] = {}
        columns = {name: read_fitted(name, each) for name, each in covariates.items()}
        frame = pd.DataFrame(columns, pd.RangeIndex(count))
        self.complete = frame.notna().all(axis=1).to_numpy()
        terms = formulaic.Formula(list(formula.terms), _ordering="none")
        built = self._materialize(terms, frame[self.complete])
        self._spec, self.terms = built.model_spec, tuple(str(name) for name in built.columns)
        pairs = zip(formula.effects, self._spec.structure, strict=True)
        self.effects = tuple(effect for effect, made in pairs for _ in made.columns)
        if not self.terms:
            raise ValueError("The formula has no terms. Use '1' for the mean alone.")
        if len(self.terms) != len(self.effects):
            raise ValueError(
                f"Two columns of the design share a name among {listing(self.terms)}. Rename the "
                "covariate."
            )
        self.matrix = np.zeros((count, len(self.terms)))
        self.matrix[self.complete] = built.to_numpy(float)

    def at(self, columns: Mapping[str, Any], count: int) -> FloatArray:
        """The design at new values, which are read already. NaN where one is missing."""
        frame = pd.DataFrame(columns, pd.RangeIndex(count))
        complete = frame.notna().all(axis=1).to_numpy()
        matrix = np.full((count, len(self.terms)), np.nan)
        if complete.any():
            matrix[complete] = self._materialize(self._spec, frame[complete]).to_numpy(float)
        return matrix

    def _materialize(self, spec: Any, frame: pd.DataFrame) -> Any:
        """Compute the factors, and have formulaic code and multiply them."""
        from formulaic.errors import DataMismatchWarning

        frame = frame.reset_index(drop=True)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                factors = self._factors(frame)
                built = spec.get_model_matrix(frame[[]], context=factors, na_action="ignore")
                finite = np.isfinite(built.to_numpy(float)).all(axis=0)
        except Exception as error:  # The transforms check few of their arguments.
            raise ValueError(
                f"The formula does not apply to these covariates: {error!s:.500}"
            ) from None
        if not finite.all():
            raise ValueError(
                f"The terms {listing(built.columns[~finite])} are not finite for some samples. "
                "Change the formula, or leave those samples out."
            )
        return built

    def _factors(self, frame: pd.DataFrame) -> dict[str, Any]:
        """The values of all factors, if their design is within the limits."""

        def check_columns(columns: int) -> None:
            nbytes, remedy = 8.0 * len(frame) * columns, "Use fewer levels, knots or interactions."
            limit = max(_COLUMNS, 2 * self._count)
            limits.check_count(columns, limit, "columns of the design", nbytes, remedy)
            limits.check_memory(3 * nbytes, f"A design with {columns:,} columns", remedy)

        compute = Interpreter(frame, self._states, check_columns)
        factors = {name: compute.factor(tree) for name, tree in self.formula.factors.items()}
        levels = {name: compute.level_count(values) for name, values in factors.items()}
        widths = {name: levels[name] or column_count(each) for name, each in factors.items()}
        categorical = {name for name, each in factors.items() if levels[name] or _sums_to_one(each)}
        terms = [[each.expr for each in term.factors] for term in self.formula.terms]
        if sum(4 ** len(categorical.intersection(term)) for term in terms) > _SUBSET_PAIRS:
            raise ValueError("Too many categorical factors interact. Join some into one.")
        widths |= {name: max(widths[name], 2) for name in categorical}
        check_columns(sum(math.prod(widths.get(name, 1) for name in term) for term in terms))
        return factors


def _sums_to_one(factor: Any) -> bool:
    return getattr(getattr(factor, "__formulaic_metadata__", None), "spans_intercept", False)
