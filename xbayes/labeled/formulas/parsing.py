"""Reading a formula into its terms, within limits on its size."""

import ast
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from xbayes.core import limits
from xbayes.core.errors import unknown_name_error
from xbayes.labeled.formulas.factors import covariates_in

_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`""")
_HIDDEN = re.compile(r"`?_xbayes_(\d+)_`?")

# Each limit keeps one step of a formula from a file within about a second.
_LENGTH = 10_000
"""The characters of a formula."""

_PRODUCTS = 30_000
"""The products of terms that formulaic forms to expand `*`, `:` and `**`."""

COLUMNS = 2_500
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
        f"{COLUMNS:,} terms. Use fewer interactions."
    )
    if len(text) > _LENGTH:
        raise too_large
    quoted = list(dict.fromkeys(_QUOTED.findall(text)))
    spelled = [each if each[0] == "`" else repr(ast.literal_eval(each)) for each in quoted]
    hidden = _QUOTED.sub(lambda found: f"`_xbayes_{quoted.index(found[0])}_`", text)
    parser = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.NONE)
    tokens = list(parser.get_tokens(hidden))
    typed = dict[str, str]()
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
    if len(terms) > COLUMNS:
        raise too_large
    return terms, typed


def typed_code(text: str) -> list[str]:
    """The factors of a formula that are Python code, as they were typed."""
    return [typed.strip("{}") for typed in _expand(text)[1].values()]


def _products(root: Any) -> float:
    """A bound on the work of expanding formulaic's syntax tree, in products of two terms."""
    nodes = [root]
    for node in nodes:  # No recursion: a sum of many terms is a deep tree.
        nodes.extend(getattr(node, "args", ()))
    work = 0.0
    terms = dict.fromkeys(map(id, nodes), 1.0)
    for node in reversed(nodes):
        if not (sizes := [terms[id(each)] for each in getattr(node, "args", ())]):
            continue
        symbol = node.operator.symbol
        products = 0.0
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
