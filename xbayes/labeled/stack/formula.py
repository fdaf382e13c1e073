"""From a formula and sample coordinates to a design matrix, for fitting and for predicting."""

import ast
import math
import warnings
import zlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbayes.core import limits
from xbayes.core.errors import listing, unknown_name_error
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.stack.formula_factors import Interpreter, column_count, read_factor

LEVELS, _CHECKSUM = "levels", "xbayes_checksum"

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
    """A checked formula.

    Attributes
    ----------
    terms
        formulaic's terms, in which each factor is only a name to look up.
    effects
        The text of each term as it was typed, but for the backticks around a bare name.
    factors
        The syntax tree behind each of those names.
    """

    terms: tuple[Any, ...]
    effects: tuple[str, ...]
    factors: Mapping[str, ast.expr]


def parse(text: object, known: Collection[Any]) -> tuple[Formula, list[str]]:
    """The formula, and the coordinates that it uses.

    It may hold arithmetic, NumPy's ufuncs and formulaic's transforms, and nothing else.
    """
    from formulaic.errors import FormulaicError  # The import takes a tenth of a second.
    from formulaic.parser.types import Factor, Term

    if not isinstance(text, str) or "~" in text.strip().removeprefix("~"):
        raise ValueError(
            f"The formula is {text!r:.200}. Give its right-hand side as text, as in 'age + sex': "
            "the densities are the response."
        )
    used: list[str] = []
    trees: dict[str, ast.expr] = {}
    try:
        terms = _expand(text)
        for factor in dict.fromkeys(factor for term in terms for factor in term.factors):
            if factor.eval_method.value == "lookup":
                trees[factor.expr] = ast.Name(factor.expr)
                used.append(factor.expr)
            elif factor.eval_method.value == "python":
                trees[factor.expr], names = read_factor(factor.expr, known)
                used += names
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
            raise unknown_name_error(name, known, "sample coordinate")
    lookups = tuple(
        Term(Factor(each.expr) if each.expr in trees else each for each in term.factors)
        for term in terms
    )
    typed = _as_typed(text)
    effects = tuple(
        ":".join(typed.get(each.expr, each.expr) for each in term.factors)
        if term.degree
        else "Intercept"
        for term in terms
    )
    return Formula(lookups, effects, trees), list(dict.fromkeys(used))


def _as_typed(text: str) -> dict[str, str]:
    """The user's spelling of each computed factor, such as I(x**2), by formulaic's: I(x ** 2)."""
    from formulaic.parser import DefaultFormulaParser

    typed: dict[str, str] = {}
    for token in DefaultFormulaParser().get_tokens(text):
        if token.kind.value == "python":
            code = text[token.source_start : token.source_end + 1]
            typed.setdefault(token.token, code + "}" * code.startswith("{"))
    return typed


def _expand(text: str) -> list[Any]:
    """formulaic's terms, if there are few enough to list."""
    import formulaic
    from formulaic.parser import DefaultFormulaParser

    parser = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.NONE)
    if len(text) <= _LENGTH and _products(parser.get_ast(text)) <= _PRODUCTS:
        terms = list(formulaic.Formula(text, _parser=parser))
        if len(terms) <= _COLUMNS:
            return terms
    raise ValueError(
        f"The formula {text!r:.200} is too large: the limits are {_LENGTH:,} characters and "
        f"{_COLUMNS:,} terms. Use fewer interactions."
    )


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


def stored(coordinate: xr.DataArray, sizes: Mapping[Any, int]) -> xr.Variable:
    """A covariate for each sample, flat, in a form that netCDF returns unchanged."""
    attrs: dict[str, Any] = {"long_name": f"{coordinate.name} of the fitted samples"}
    values = plain_values(coordinate)
    if isinstance(coordinate.dtype, pd.CategoricalDtype):
        present = coordinate.dtype.categories.intersection(pd.unique(values), sort=False)
        attrs[LEVELS] = [str(level) for level in present]
    else:
        values = _typed(values)
    if LEVELS in attrs or (values.dtype.kind == "O" and not _is_cftime(values)):
        values = np.where(pd.isna(values), "", values.astype(str)).astype(object)
    flat = xr.Variable(coordinate.dims, values).set_dims(sizes).values.ravel()
    covariate = xr.Variable("observation", flat, attrs)
    covariate.attrs[_CHECKSUM] = _checksum(_column(str(coordinate.name), flat, covariate))
    return covariate


def _checksum(column: Any) -> str:
    """Of a covariate's numbers, or its levels' positions. Storing it as float32 changes nothing."""
    with np.errstate(over="ignore"):
        numbers = np.asarray(getattr(column, "codes", column)).astype("<f4")
    return f"{zlib.crc32(np.where(np.isnan(numbers), -np.inf, numbers + 0).astype('<f4').data):08x}"


def plain_values(array: xr.DataArray) -> Array:
    """The values in NumPy. Some releases of xarray give zoned times as integers in `.values`."""
    zoned = isinstance(array.dtype, pd.DatetimeTZDtype)
    return _utc(array.data) if zoned else np.asarray(array.values)


def _typed(values: Array) -> Array:
    """Objects that are numbers or times as such, so that they do not pass for categories."""
    if values.dtype.kind != "O":
        return values
    series = pd.Series(values.ravel())
    held = pd.api.types.infer_dtype(series)
    if held == "period":
        typed: Any = pd.PeriodIndex(series).to_timestamp()
    elif held in ("date", "datetime", "datetime64"):
        typed = _utc(series)
    elif held in ("timedelta", "timedelta64"):
        typed = pd.to_timedelta(series)
    elif held in ("integer", "floating", "mixed-integer-float", "decimal"):
        typed = series.to_numpy(float, na_value=np.nan)
    else:
        return values
    return np.asarray(typed).reshape(values.shape)


def _utc(times: Any) -> Array:
    return np.asarray(pd.DatetimeIndex(pd.to_datetime(times, utc=True)).tz_convert(None))


def _is_cftime(values: Array) -> bool:
    return values.size > 0 and hasattr(values.flat[0], "calendar")


def _column(name: str, values: Array, fitted: xr.Variable) -> Any:
    """A covariate as formulaic takes it. Times count in days, dates from the earliest."""
    old = fitted.values
    if old.dtype.kind not in "OUS":
        values = _typed(values)
    if (old.dtype.kind in "mM" or _is_cftime(old)) and values.dtype.kind in "fiub":
        raise ValueError(
            f"{name!r} was fitted as a time, but is the number {values[0]}. Give times such as "
            f"{str(old[0])!r}."
        )
    if old.dtype.kind == "M" or _is_cftime(old):
        origin = old[~pd.isna(old)].min()
        times = _utc(values) if old.dtype.kind == "M" else values
        return np.asarray(pd.to_timedelta(times - origin) / pd.Timedelta(days=1))
    if old.dtype.kind == "m":
        return np.asarray(pd.to_timedelta(values) / pd.Timedelta(days=1))
    if old.dtype.kind in "fiub":
        if values.dtype.kind not in "fiub":
            raise ValueError(
                f"{name!r} was fitted as a number, but is {values[0]!r}. Give numbers."
            )
        return values.astype(np.int64) if values.dtype.kind in "iu" else values
    levels = np.atleast_1d(fitted.attrs.get(LEVELS, np.unique(old.astype(str)))).tolist()
    levels, labels = [level for level in levels if level], values.astype(str)
    if strange := sorted(set(labels.tolist()) - {*levels, ""}):
        raise unknown_name_error(strange[0], levels, f"level of {name!r} called")
    return pd.Categorical(np.where(labels == "", None, labels), levels)  # type: ignore[call-overload]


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

        self.covariates, self._formula, self._count = covariates, formula, count
        self._states: dict[ast.expr, dict[str, Any]] = {}
        frame = self._frame({name: each.values for name, each in covariates.items()}, count)
        for name, each in covariates.items():
            found = _checksum(frame[name].values)
            if str(each.attrs.get(_CHECKSUM, found)) != found:
                raise ValueError(
                    f"The fitted values of {name!r} have changed, and with them the formula's "
                    "knots, centers or levels. Use the whole result, as regress returned it."
                )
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

    def at(self, values: Mapping[str, Array], count: int) -> FloatArray:
        """The design at new values. NaN where one is missing."""
        frame = self._frame(values, count)
        complete = frame.notna().all(axis=1).to_numpy()
        matrix = np.full((count, len(self.terms)), np.nan)
        if complete.any():
            matrix[complete] = self._materialize(self._spec, frame[complete]).to_numpy(float)
        return matrix

    def _frame(self, values: Mapping[str, Array], count: int) -> pd.DataFrame:
        columns = {name: _column(name, values[name], old) for name, old in self.covariates.items()}
        return pd.DataFrame(columns, index=pd.RangeIndex(count))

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
        factors, widths, categorical = {}, {}, set()
        for name, tree in self._formula.factors.items():
            values = compute(tree)
            metadata = getattr(values, "__formulaic_metadata__", None)
            if (levels := compute.level_count(values)) is not None:
                widths[name] = levels
            else:
                widths[name] = column_count(values)
                if metadata is None and not isinstance(
                    values, dict
                ):  # Products of integers could overflow.
                    values = np.asarray(values, float)
                    values = values if values.ndim else np.full(len(frame), values)
            if levels is not None or getattr(metadata, "spans_intercept", False):
                categorical.add(name)
            factors[name] = values
        terms = [[each.expr for each in term.factors] for term in self._formula.terms]
        if sum(4 ** len(categorical.intersection(term)) for term in terms) > _SUBSET_PAIRS:
            raise ValueError("Too many categorical factors interact. Join some into one.")
        widths |= {name: max(widths[name], 2) for name in categorical}
        check_columns(sum(math.prod(widths.get(name, 1) for name in term) for term in terms))
        return factors
