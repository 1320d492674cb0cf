"""Evaluate a formula on the complete rows of a frame."""

import copy
import inspect
import re
import unicodedata
from collections.abc import Mapping
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .._typing import Array
from .arrays import complete_rows
from .dialect import refuse_misused_curves, refuse_r_habits
from .extrapolation import extremes
from .factors import is_boxed, shielded, with_own_factors
from .frames import aligned, check_labels, column, list_columns, plain, take
from .recipe import GapRecorder, Recipe, codings, describe
from .slips import check_codes
from .spline import curves_in
from .syntax import (
    gaps_handled,
    is_bare,
    names_in,
    parse,
    read_by,
    refuse_hidden_gaps,
    term_codes,
)

_BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_READS_ORDER = re.compile(r"\.cat\b|[<>]")
_READS_LABELS = re.compile(r"\bC\(|==|!=|\.(str|isin|map|astype|replace)\b")


def caller_namespace(depth: int = 0) -> dict[str, Any]:
    """Return the names of the first caller outside the package, or one further out."""
    frame, package = inspect.currentframe(), __name__.partition(".")[0]
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        frame = frame.f_back
    for _ in range(depth):
        frame = frame and frame.f_back
    return {**frame.f_globals, **frame.f_locals} if frame and depth >= 0 else {}


def _is_categorical(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def _kind(values: pd.Series) -> Any:
    """Return a column's entry in `Recipe.kinds`."""
    if _is_categorical(values):
        return values.cat.categories.tolist(), bool(values.cat.ordered)
    return {"i": "number", "f": "number", "O": "text"}.get(values.dtype.kind, "other")


def _kept(value: Any) -> Any:
    """Copy one of the caller's objects, to outlast edits and to be saved."""
    if callable(value) or isinstance(value, ModuleType):
        return value
    if type(value) is dict:
        return {key: _kept(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_kept, value))
    if type(value).__module__ == "patsy.contrasts":
        # These refuse to be copied, and the design keeps the matrix that they made.
        return SimpleNamespace(**copy.deepcopy(vars(value)))
    return copy.deepcopy(value)


class Formula:
    """A formula, with the columns and the caller's names that it refers to."""

    def __init__(
        self, text: str, frame: pd.DataFrame, names: Mapping[str, Any]
    ) -> None:
        # Python normalises identifiers, which would lose a column such as a micro sign.
        self.text = spelled = text
        for name in frame.columns:
            if (
                isinstance(name, str)
                and name.isidentifier()
                and name != unicodedata.normalize("NFKC", name)
            ):
                spelled = re.sub(rf"(?<![\w'\"`]){name}(?!\w)", f"Q({name!r})", spelled)
        self.left, self.right = parse(spelled)
        self.codes = term_codes(self.right)
        self.columns: dict[str, pd.Series] = {}
        self.needed: dict[str, bool] = {}
        self.namespace: dict[str, Any] = {}
        self.frame, names = frame, {"np": np, **names}
        for term in self.right.rhs_termlist:
            refuse_misused_curves([factor.code for factor in term.factors], names)
        for code in self.left + self.codes:
            refuse_r_habits(code, frame, names)
            values, called = names_in(code)
            for name in sorted(values | called):
                found: Any = names.get(name)
                is_vector = (
                    isinstance(found, np.ndarray | pd.Series) and found.ndim == 1
                )
                if (name in called and callable(found)) or found is np:
                    self.namespace[name] = found
                if name not in values:
                    continue
                if name in frame.columns:
                    self.columns[name] = column(frame, name, "The formula")
                elif is_vector and np.size(found) == len(frame):
                    self.columns[name] = aligned(found, frame.index, name)
                elif name in names and (callable(found) or name not in called):
                    self.namespace[name] = found
                    if isinstance(found, pd.DataFrame) and name not in gaps_handled(
                        code
                    ):
                        refuse_hidden_gaps(code, name, found)
                if name in self.columns:
                    strict = name not in gaps_handled(code)
                    self.needed[name] = self.needed.get(name, False) or strict

    def response_columns(self) -> set[str]:
        """Return the columns that the left side reads."""
        return read_by(self.left) & set(self.columns)

    def _uses(self, name: str) -> list[str]:
        """Return the code that reads a column, apart from a bare response."""
        left = [code for code in self.left if not is_bare(code, name)]
        return [code for code in left + self.codes if name in names_in(code)[0]]

    def evaluate(
        self, rows: Array, gaps: dict[str, Array], missing: str
    ) -> tuple[pd.DataFrame, pd.DataFrame, Array, Recipe]:
        """
        Return the response, the design, the rows used and the recipe.

        Incomplete rows, and those in ``gaps``, go before any transform sees them.
        """
        for name, needed in self.needed.items():
            if needed:
                gaps[repr(name)] = plain(self.columns[name]).isna().to_numpy()[rows]
        rows = rows[complete_rows(gaps, missing)]
        for name in self.columns:
            self._check(name, rows)
        while True:  # a transform can itself leave gaps, and empty a category
            columns = {name: self._column(name, rows) for name in self.columns}
            data = pd.DataFrame(columns, index=self.frame.index[rows])
            endog, matrix, made = self._matrices(data)
            complete = complete_rows(made, missing)
            if complete.all():
                break
            rows = rows[complete]
        info = matrix.design_info
        exog = pd.DataFrame(np.asarray(matrix), data.index, info.column_names)
        exog.attrs.update(codings=codings(info), curves=curves_in(info))
        needed_right = {
            k: v for k, v in self.needed.items() if k in read_by(self.codes)
        }
        kinds = {name: _kind(data[name]) for name in needed_right}
        # Tools that read the frame cannot take columns of objects.
        kept = pd.DataFrame(
            {name: plain(x).array.copy() for name, x in data.items()}, data.index
        )
        recipe = Recipe(
            self.text, describe(info), _kept(self.namespace), needed_right, kinds, kept
        )
        recipe.ranges = {
            name: extremes(data[name].to_numpy(float))[:, 0]
            for name, kind in kinds.items()
            if kind == "number"
        }
        return endog, exog, rows, recipe

    def _column(self, name: str, rows: Array) -> pd.Series:
        """Return rows of a column, in a type that patsy and expressions can read."""
        values = plain(take(self.columns[name], rows))
        if not _is_categorical(values):
            return values
        uses, declared = self._uses(name), _is_categorical(self.columns[name])
        as_factor = all(is_bare(code, name) or code == f"C({name})" for code in uses)
        if declared and not as_factor and all(map(_READS_ORDER.search, uses)):
            return values  # unused levels keep their place in the order
        if as_factor or declared:
            return values.cat.remove_unused_categories()
        return values.astype(object)

    def _check(self, name: str, rows: Array) -> None:
        """Catch a column that would become categories by accident."""
        uses = self._uses(name)
        if not uses:
            return
        values = plain(take(self.columns[name], rows))
        if _is_categorical(values):
            meant = all(_READS_LABELS.search(code) for code in uses)
            check_labels(values, name, meant or _is_categorical(self.columns[name]))
        elif values.dtype.kind in "if":
            # A column that is also a regressor or the response is checked as such.
            alone = [t.factors for t in self.right.rhs_termlist if len(t.factors) == 1]
            codes = self.left + [factors[0].code for factors in alone]
            if not any(is_bare(code, name) for code in codes):
                check_codes(values.to_numpy(float), f"Column {name!r}")
        elif values.dtype.kind != "b" and any(is_bare(code, name) for code in uses):
            raise ValueError(
                f"Column {name!r} has dtype {values.dtype}. Convert it to numbers, or "
                f"if it is a category, write C({name})."
            )

    def _matrices(
        self, data: pd.DataFrame
    ) -> tuple[pd.DataFrame, Any, dict[str, Array]]:
        """Return the response, the design of the complete rows, and the gaps."""
        environment, recorder = patsy.EvalEnvironment([self.namespace]), GapRecorder()
        functions, endog = _BUILTINS | self.namespace, {}
        inner = patsy.EvalEnvironment([functions, {"_functions": functions}])
        try:
            with np.errstate(all="ignore"):
                matrix = patsy.dmatrix(
                    with_own_factors(self.right), data, environment, recorder
                )
                for code in self.left:
                    values = inner.eval(shielded(code, functions), inner_namespace=data)
                    values = values.data if is_boxed(values) else values
                    parts = pd.DataFrame(aligned(values, data.index, code))
                    name = next((n for n in self.columns if is_bare(code, n)), code)
                    for k, (_, part) in enumerate(parts.items()):
                        endog[name if parts.shape[1] == 1 else f"{name}[{k}]"] = part
            if any(len(gap) != len(data) for gap in recorder.gaps.values()):
                raise patsy.PatsyError("A term has the wrong number of rows")
        except (patsy.PatsyError, NameError, TypeError) as error:
            raise ValueError(
                f"formula {self.text!r} cannot be evaluated: "
                f"{getattr(error, 'message', error)}. Each variable should be a column "
                f"of the data. {list_columns(self.frame)}"
            ) from None
        response = pd.DataFrame(endog, index=data.index)
        gaps = recorder.gaps | {
            repr(k): x.isna().to_numpy() for k, x in response.items()
        }
        if response.shape[1] == 2:
            gaps["the trials, which are 0"] = (response == 0).all(axis=1).to_numpy()
        return response, matrix, gaps
