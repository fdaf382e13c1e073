"""From a formula and sample coordinates to a design matrix, for fitting and for predicting."""

import ast
import re
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbayes.core.errors import listing, unknown_name_error
from xbayes.core.typing import Array, FloatArray

_NODES = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Load, ast.Constant, ast.Attribute),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
    *(ast.List, ast.Tuple),
)
_FUNCTIONS = {"C", "I", "Q", "bs", "cc", "cr", "cs", "center", "scale", "standardize", "poly"}
_FUNCTIONS |= {"log", "log2", "log10", "exp", "exp2", "exp10", "abs"}
_FUNCTIONS |= {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_CONTRASTS = {"treatment", "sum", "helmert", "diff", "poly", "SAS"}
LEVELS = "levels"


def parse(text: Any, known: Collection[Any]) -> tuple[Any, list[str]]:
    """The formula, and the coordinates that it uses.

    A formula is Python code, and `predict` reads one from a file. So it may hold arithmetic,
    NumPy's ufuncs and formulaic's transforms, and nothing else.
    """
    import formulaic  # It takes a tenth of a second, which few programs need to spend.

    if not isinstance(text, str) or "~" in text.strip().removeprefix("~"):
        raise ValueError(
            f"The formula is {text!r}. Give its right-hand side as text, as in 'age + sex': the "
            "densities are the response."
        )
    try:
        formula: Any = formulaic.Formula(text)
        factors = [factor for term in formula for factor in term.factors]
    except (formulaic.errors.FormulaicError, SyntaxError, AttributeError) as error:
        reason = "" if isinstance(error, AttributeError) else f" {str(error).splitlines()[0]}"
        raise ValueError(
            f"Cannot read the formula {text!r}.{reason} Join terms by +, : or *, and put a name "
            "with spaces between backticks."
        ) from None
    used: list[str] = []
    for factor in factors:
        if factor.eval_method.value == "lookup":
            used.append(factor.expr)
        elif factor.eval_method.value == "python":
            used += _names_in(factor.expr)
    for name in used:
        if name not in known:
            raise unknown_name_error(name, known, "sample coordinate")
    return formula, list(dict.fromkeys(used))


def _names_in(code: str) -> list[str]:
    names = re.findall("`([^`]*)`", code)
    tree = ast.parse(re.sub("`[^`]*`", "(0)", code).strip(), mode="eval")
    skipped: set[ast.AST] = set()
    for node in ast.walk(tree):
        allowed = isinstance(node, _NODES)
        if isinstance(node, ast.Attribute):
            owner, member = getattr(node.value, "id", None), getattr(np, node.attr, None)
            allowed = (owner == "contr" and node.attr in _CONTRASTS) or (
                owner == "np"
                and (isinstance(member, np.ufunc | float) or node.attr in ("clip", "where"))
            )
            skipped.add(node.value)
        elif isinstance(node, ast.Call) and not isinstance(node.func, ast.Attribute):
            function = getattr(node.func, "id", None)
            allowed = function in _FUNCTIONS
            skipped.add(node.func)
            if function == "Q":
                names += [str(arg.value) for arg in node.args if isinstance(arg, ast.Constant)]
        elif isinstance(node, ast.Name) and node not in skipped and node.id not in _FUNCTIONS:
            names.append(node.id)
        if not allowed:
            raise ValueError(
                f"The formula holds {code!r}. It can use arithmetic, NumPy's functions such as "
                f"np.log, and {listing(sorted(_FUNCTIONS))}. Assign anything else as a coordinate."
            )
    return names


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
    return xr.Variable("observation", flat, attrs)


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
    """The design of the fitted samples, which fixes the knots, centers and levels."""

    def __init__(self, formula: Any, covariates: Mapping[str, xr.Variable], count: int) -> None:
        self.covariates = covariates
        frame = self._frame({name: each.values for name, each in covariates.items()}, count)
        self.complete = frame.notna().all(axis=1).to_numpy()
        built = _materialize(formula, frame[self.complete])
        self._spec, self.terms = built.model_spec, tuple(str(name) for name in built.columns)
        if not self.terms:
            raise ValueError("The formula has no terms. Use '1' for the mean alone.")
        self.matrix = np.zeros((count, len(self.terms)))
        self.matrix[self.complete] = built.to_numpy(float)

    def at(self, values: Mapping[str, Array], count: int) -> FloatArray:
        """The design at new values. NaN where one is missing."""
        frame = self._frame(values, count)
        complete = frame.notna().all(axis=1).to_numpy()
        matrix = np.full((count, len(self.terms)), np.nan)
        matrix[complete] = _materialize(self._spec, frame[complete]).to_numpy(float)
        return matrix

    def _frame(self, values: Mapping[str, Array], count: int) -> pd.DataFrame:
        columns = {name: _column(name, values[name], old) for name, old in self.covariates.items()}
        return pd.DataFrame(columns, index=pd.RangeIndex(count))


def _materialize(spec: Any, frame: pd.DataFrame) -> Any:
    from formulaic.errors import DataMismatchWarning, FormulaicError

    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            built = spec.get_model_matrix(frame, context={}, na_action="ignore")
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
        raise ValueError(f"The formula does not apply to these covariates: {error}") from None
    if bad := [
        name for name in built.columns if not np.isfinite(built[name].to_numpy(float)).all()
    ]:
        raise ValueError(
            f"The terms {listing(bad)} are not finite for some samples. Change the formula, or "
            "leave those samples out."
        )
    return built
