"""Formulas: evaluate one on a frame, and keep what is needed to do so again."""

import ast
import copy
import inspect
import re
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .._typing import Array
from .frames import aligned, check_labels, column, list_columns, numbers, plain
from .inputs import complete_rows

_BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_HANDLES_GAPS = re.compile(r"fillna|isna|isnull|notna|notnull|nan_to_num")
# Missing values pass through patsy, so that rows are dropped in one place.
_KEEP_ROWS = patsy.NAAction(NA_types=[])


def caller_namespace() -> dict[str, Any]:
    """Return the names visible to the first caller outside the package."""
    frame, package = inspect.currentframe(), __name__.partition(".")[0]
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        frame = frame.f_back
    return {**frame.f_globals, **frame.f_locals} if frame else {}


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
        description = patsy.ModelDesc.from_formula(quoted)
        for term in description.lhs_termlist + description.rhs_termlist:
            for factor in term.factors:
                _names(factor.code)
    except (patsy.PatsyError, SyntaxError) as error:
        raise ValueError(
            f"formula {formula!r} cannot be read: {error}\nWrite a column name with "
            'spaces or punctuation as Q("my name").'
        ) from None
    left = [f.code for term in description.lhs_termlist for f in term.factors]
    return left, patsy.ModelDesc([], description.rhs_termlist)


def _describe(info: Any) -> dict[str, Any]:
    """Reduce a patsy design, which cannot be pickled, to plain data."""
    factors = {
        factor.code: (
            about.type,
            about.num_columns,
            about.categories,
            {name: vars(t) for name, t in about.state["transforms"].items()},
        )
        for factor, about in info.factor_infos.items()
    }
    terms = [
        (
            [factor.code for factor in term.factors],
            [
                (
                    [factor.code for factor in part.factors],
                    {
                        factor.code: (contrast.matrix, contrast.column_suffixes)
                        for factor, contrast in part.contrast_matrices.items()
                    },
                    part.num_columns,
                )
                for part in parts
            ],
        )
        for term, parts in info.term_codings.items()
    ]
    return {"columns": list(info.column_names), "factors": factors, "terms": terms}


def _rebuild(design: dict[str, Any], namespace: Mapping[str, Any]) -> Any:
    """Invert `_describe`."""
    environment, infos = patsy.EvalEnvironment([namespace]), {}
    for code, (kind, width, categories, memory) in design["factors"].items():
        factor, state = patsy.EvalFactor(code), dict[str, Any]()
        factor.memorize_passes_needed(state, environment)
        for name, transform in state["transforms"].items():
            vars(transform).update(memory[name])
        infos[factor] = patsy.FactorInfo(factor, kind, state, width, categories)
    codings = OrderedDict(
        (
            patsy.Term([patsy.EvalFactor(code) for code in codes]),
            [
                patsy.SubtermInfo(
                    [patsy.EvalFactor(code) for code in members],
                    {
                        patsy.EvalFactor(code): patsy.ContrastMatrix(*contrast)
                        for code, contrast in contrasts.items()
                    },
                    width,
                )
                for members, contrasts, width in parts
            ],
        )
        for codes, parts in design["terms"]
    )
    return patsy.DesignInfo(design["columns"], infos, codings)


@dataclass(eq=False)
class Recipe:
    """
    How a model's arrays were made from a frame.

    ``columns`` maps each column on the right side to whether a row needs it, and
    ``labels`` lists the columns that held categories.
    ``sources`` names the columns that gave ``coords`` and the per-row options. The
    fields are part of the saved format: add new ones with a default.
    """

    formula: str
    design: dict[str, Any]
    namespace: dict[str, Any]
    columns: dict[str, bool]
    labels: list[str]
    frame: pd.DataFrame | None
    sources: dict[str, Any] = field(default_factory=dict)
    grid: dict[str, Array] | None = None
    crs: str | None = None

    @cached_property
    def design_info(self) -> Any:
        """The patsy design."""
        return _rebuild(self.design, self.namespace)

    def exog(self, frame: pd.DataFrame) -> Array:
        """Evaluate the right side on new rows; incomplete ones become NaN."""
        given = {name: column(frame, name, "The formula") for name in self.columns}
        complete = np.ones(len(frame), dtype=bool)
        for name, needed in self.columns.items():
            if needed:
                complete &= plain(given[name]).notna().to_numpy()
        result = np.full((len(frame), len(self.design["columns"])), np.nan)
        if not complete.any():
            return result
        data = _assemble(given, np.flatnonzero(complete))
        for name in data.select_dtypes("category"):
            if name not in self.labels:
                data[name] = numbers(data[name], f"Column {name!r}")
            else:
                data[name] = data[name].astype(object)
        try:
            with np.errstate(all="ignore"):
                (matrix,) = patsy.build_design_matrices(
                    [self.design_info], data, NA_action=_KEEP_ROWS
                )
        except patsy.PatsyError as error:
            where = f" in {error.origin.relevant_code()}" if error.origin else ""
            codes = [c for c, about in self.design["factors"].items() if about[2]]
            raise ValueError(
                f"The formula cannot be evaluated on the new data{where}: "
                f"{error.message}. {_unseen(self, data, codes)}Use the categories, "
                "types and range of the data that the model was fitted to."
            ) from None
        result[complete] = matrix
        return result


def _unseen(recipe: Recipe, data: pd.DataFrame, codes: list[str]) -> str:
    """Name a column of new data that has a category the model has not seen."""
    for code in codes:
        seen = recipe.design["factors"][code][2]
        for name in sorted(_names(code)[0] & set(data.columns)):
            new = [x for x in data[name].unique().tolist() if x not in seen]
            if new:
                return f"Column {name!r} has the unseen category {new[0]!r}. "
    return ""


def _assemble(columns: Mapping[str, pd.Series], rows: Array) -> pd.DataFrame:
    """Copy some rows of the columns into a frame that patsy can read."""
    data = {}
    for name, values in columns.items():
        values = plain(values.iloc[rows])
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.cat.remove_unused_categories()
        data[name] = values.array
    return pd.DataFrame(data, index=pd.RangeIndex(len(rows)))


class Formula:
    """A formula, with the columns and the caller's names that it refers to."""

    def __init__(
        self, text: str, frame: pd.DataFrame, names: Mapping[str, Any]
    ) -> None:
        self.text = text
        self.left, self.right = _parse(text)
        self.codes = [f.code for term in self.right.rhs_termlist for f in term.factors]
        self.columns: dict[str, pd.Series] = {}
        self.needed: dict[str, bool] = {}
        self.namespace: dict[str, Any] = {}
        self.frame, names = frame, {"np": np, **names}
        for code in self.left + self.codes:
            values, called = _names(code)
            for name in sorted(values | called):
                found = names.get(name)
                per_row = isinstance(found, np.ndarray | pd.Series) and found.shape == (
                    len(frame),
                )
                if name in values and name in frame.columns:
                    self.columns[name] = column(frame, name, "The formula")
                elif per_row:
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
        return {name for code in self.left for name in _names(code)[0]} & {
            *self.columns
        }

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
        self._check_text(rows)
        for _ in range(2):  # a transform can itself leave gaps, and empty a category
            data = _assemble(self.columns, rows)
            endog, exog = self._matrices(data)
            made = {
                repr(k): x.isna().to_numpy()
                for t in (endog, exog)
                for k, x in t.items()
            }
            complete = complete_rows(made, missing)
            if complete.all():
                break
            rows = rows[complete]
        else:
            endog, exog, data = endog[complete], exog[complete], data[complete]
        used = {name for code in self.codes for name in _names(code)[0]}
        columns = {name: needed for name, needed in self.needed.items() if name in used}
        labels = list(data.select_dtypes("category"))
        recipe = Recipe(self.text, self._design, self.namespace, columns, labels, data)
        return endog, exog, rows, recipe

    def _check_text(self, rows: Array) -> None:
        for name, values in self.columns.items():
            codes = [code for code in self.codes if name in _names(code)[0]]
            labels = plain(values.iloc[rows]) if codes else values
            if codes and isinstance(labels.dtype, pd.CategoricalDtype):
                declared = isinstance(values.dtype, pd.CategoricalDtype)
                as_labels = all(
                    re.search(r"\bC\(|==|!=|\.(str|isin|map|astype)\b", c)
                    for c in codes
                )
                check_labels(labels, name, declared or as_labels)

    def _matrices(self, data: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        environment = patsy.EvalEnvironment([self.namespace])
        try:
            with np.errstate(all="ignore"):
                matrix = patsy.dmatrix(self.right, data, environment, _KEEP_ROWS)
                inner = environment.with_outer_namespace(_BUILTINS)
                left = {
                    code: inner.eval(code, inner_namespace=data) for code in self.left
                }
        except (patsy.PatsyError, NameError, TypeError) as error:
            raise ValueError(
                f"formula {self.text!r} cannot be evaluated: "
                f"{getattr(error, 'message', error)}. {list_columns(self.frame)}"
            ) from None
        self._design = _describe(matrix.design_info)
        endog = {}
        for code, values in left.items():
            values = (
                getattr(values, "data", values) if code.startswith("C(") else values
            )
            name = next((n for n in self.columns if _is_bare(code, n)), code)
            parts = pd.DataFrame(values)
            for k, (_, part) in enumerate(parts.items()):
                endog[name if parts.shape[1] == 1 else f"{name}[{k}]"] = part
        exog = pd.DataFrame(np.asarray(matrix), columns=matrix.design_info.column_names)
        return pd.DataFrame(endog), exog
