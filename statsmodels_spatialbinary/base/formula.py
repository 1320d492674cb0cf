"""Read a formula, and evaluate it on the complete rows of a frame."""

import ast
import copy
import inspect
import re
import unicodedata
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from patsy.parse_formula import parse_formula

from .._typing import Array
from .frames import aligned, check_labels, column, list_columns, plain
from .inputs import complete_rows
from .recipe import GapRecorder, Recipe, describe

_BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_HANDLES_GAPS = re.compile(r"fillna|isna|isnull|notna|notnull|nan_to_num")
_READS_LABELS = re.compile(r"\bC\(|==|!=|\.(str|isin|map|astype|replace)\b")


def caller_namespace(depth: int = 0) -> dict[str, Any]:
    """Return the names of the first caller outside the package, or one further out."""
    frame, package = inspect.currentframe(), __name__.partition(".")[0]
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        frame = frame.f_back
    for _ in range(depth):
        frame = frame and frame.f_back
    return {**frame.f_globals, **frame.f_locals} if frame and depth >= 0 else {}


def _names(code: str) -> tuple[set[str], set[str]]:
    """Return the names that code reads as values, and those that it calls."""
    nodes = list(ast.walk(ast.parse(code.strip(), mode="eval")))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = {call.func for call in calls if isinstance(call.func, ast.Name)}
    values = {n.id for n in nodes if isinstance(n, ast.Name) and n not in called}
    for call in calls:
        quoted = getattr(call.func, "id", "") == "Q" and call.args
        if quoted and isinstance(call.args[0], ast.Constant):
            values.add(str(call.args[0].value))
    return values, {name.id for name in called}


def _is_bare(code: str, name: str) -> bool:
    return code == name or (code.startswith("Q(") and code[3:-2] == name)


def _parse(formula: str) -> tuple[list[str], Any]:
    """Return the code of each response, and the description of the right side."""
    if not isinstance(formula, str) or "~" not in formula.strip()[1:]:
        raise ValueError(f'formula must be text like "y ~ x1 + x2"; got {formula!r}.')
    quoted = re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", formula)
    try:
        tree = parse_formula(quoted)
        description = patsy.ModelDesc.from_formula(tree)
        for term in description.lhs_termlist + description.rhs_termlist:
            for factor in term.factors:
                _names(factor.code)
    except (patsy.PatsyError, SyntaxError) as error:
        raise ValueError(
            f"formula {formula!r} cannot be read: {error}\nWrite a column name with "
            'spaces or punctuation as Q("my name").'
        ) from None
    left = tree.args[0]
    if any(
        part.type != "PYTHON_EXPR"
        for part in (left.args if left.type == "+" else [left])
    ):
        raise ValueError(
            f"formula {formula!r} has an operator on its left side, where it does not "
            "mean arithmetic. Write I(1 - y) ~ ..., or for counts in geocopula, "
            "successes + I(trials - successes) ~ ..."
        )
    codes = [f.code for term in description.lhs_termlist for f in term.factors]
    return codes, patsy.ModelDesc([], description.rhs_termlist)


def _codes(description: Any) -> list[str]:
    return [f.code for term in description.rhs_termlist for f in term.factors]


def _read_by(codes: list[str]) -> set[str]:
    return {name for code in codes for name in _names(code)[0]}


def mentioned(formula: str) -> list[str]:
    """Return the names that a formula reads."""
    left, right = _parse(formula)
    return sorted(_read_by(left + _codes(right)))


def _is_categorical(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def _kind(values: pd.Series) -> Any:
    """Return a column's entry in `Recipe.kinds`."""
    if _is_categorical(values):
        return values.cat.categories.tolist(), bool(values.cat.ordered)
    return {"i": "number", "f": "number", "O": "text"}.get(values.dtype.kind, "other")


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
        self.left, self.right = _parse(spelled)
        self.codes = _codes(self.right)
        self.columns: dict[str, pd.Series] = {}
        self.needed: dict[str, bool] = {}
        self.namespace: dict[str, Any] = {}
        self.frame, names = frame, {"np": np, **names}
        for code in self.left + self.codes:
            values, called = _names(code)
            for name in sorted(values | called):
                found: Any = names.get(name)
                is_vector = (
                    isinstance(found, np.ndarray | pd.Series) and found.ndim == 1
                )
                if name in values and name in frame.columns:
                    self.columns[name] = column(frame, name, "The formula")
                elif is_vector and np.size(found) == len(frame):
                    self.columns[name] = aligned(found, frame.index, name)
                elif name in names and (callable(found) or name not in called):
                    # A callable is used as it is; data are copied, to outlast edits.
                    keep = callable(found) or isinstance(found, ModuleType)
                    self.namespace[name] = found if keep else copy.deepcopy(found)
                if name in self.columns:
                    strict = not _HANDLES_GAPS.search(code)
                    self.needed[name] = self.needed.get(name, False) or strict

    def response_columns(self) -> set[str]:
        """Return the columns that the left side reads."""
        return _read_by(self.left) & set(self.columns)

    def _uses(self, name: str) -> list[str]:
        """Return the code that reads a column, apart from a bare response."""
        left = [code for code in self.left if not _is_bare(code, name)]
        return [code for code in left + self.codes if name in _names(code)[0]]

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
        needed_right = {
            k: v for k, v in self.needed.items() if k in _read_by(self.codes)
        }
        kinds = {name: _kind(data[name]) for name in needed_right}
        # Tools that read the frame cannot take columns of objects.
        kept = pd.DataFrame(
            {name: plain(x).array.copy() for name, x in data.items()}, data.index
        )
        recipe = Recipe(
            self.text, describe(info), self.namespace, needed_right, kinds, kept
        )
        return endog, exog, rows, recipe

    def _column(self, name: str, rows: Array) -> pd.Series:
        """Return rows of a column, in a type that patsy and expressions can read."""
        values = plain(self.columns[name].iloc[rows])
        if not _is_categorical(values):
            return values
        as_factor = all(
            _is_bare(code, name) or code == f"C({name})" for code in self._uses(name)
        )
        if as_factor or _is_categorical(self.columns[name]):
            return values.cat.remove_unused_categories()
        return values.astype(object)

    def _check(self, name: str, rows: Array) -> None:
        """Catch a column that would become categories by accident."""
        uses = self._uses(name)
        if not uses:
            return
        values = plain(self.columns[name].iloc[rows])
        if _is_categorical(values):
            meant = all(_READS_LABELS.search(code) for code in uses)
            check_labels(values, name, meant or _is_categorical(self.columns[name]))
        elif values.dtype.kind not in "biuf" and any(
            _is_bare(code, name) for code in uses
        ):
            raise ValueError(
                f"Column {name!r} has dtype {values.dtype}. Convert it to numbers, or "
                f"if it is a category, write C({name})."
            )

    def _matrices(
        self, data: pd.DataFrame
    ) -> tuple[pd.DataFrame, Any, dict[str, Array]]:
        """Return the response, the design of the complete rows, and the gaps."""
        environment, recorder = patsy.EvalEnvironment([self.namespace]), GapRecorder()
        inner, endog = environment.with_outer_namespace(_BUILTINS), {}
        try:
            with np.errstate(all="ignore"):
                matrix = patsy.dmatrix(self.right, data, environment, recorder)
                for code in self.left:
                    values = inner.eval(code, inner_namespace=data)
                    values = values.data if code.startswith("C(") else values
                    parts = pd.DataFrame(aligned(values, data.index, code))
                    name = next((n for n in self.columns if _is_bare(code, n)), code)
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
