"""What a formula model keeps, to build its regressors again from new data."""

from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._typing import Array
from .factors import Factor, is_boxed
from .frames import column, numbers, plain, take
from .georeference import Georeference

Faults = dict[str, Array]  # why rows cannot be predicted, with a mask of those rows


class GapRecorder(patsy.NAAction):
    """Drops the rows in which a term is missing, and remembers which they were."""

    def __init__(self) -> None:
        super().__init__()
        self.gaps: dict[str, Array] = {}

    def handle_NA(self, values: Any, is_NAs: Any, origins: Any) -> Any:
        self.gaps = {
            repr(origin.relevant_code() if origin else k): np.asarray(gap)
            for k, (gap, origin) in enumerate(zip(is_NAs, origins))
        }
        if not any(gap.any() for gap in is_NAs):
            return values  # spares a copy
        return super().handle_NA(values, is_NAs, origins)


def describe(info: Any) -> dict[str, Any]:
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


def codings(info: Any) -> dict[str, Any]:
    """Return the first column, contrast and levels of each factor's own term."""
    return {
        factor.code: (
            info.term_slices[term].start,
            contrast.matrix,
            [
                repr(x) if isinstance(x, str) else str(x)
                for x in info.factor_infos[factor].categories
            ],
        )
        for term, parts in info.term_codings.items()
        if len(term.factors) == 1 == len(parts)
        for factor, contrast in parts[0].contrast_matrices.items()
    }


def _rebuild(design: dict[str, Any], namespace: Mapping[str, Any]) -> Any:
    """Invert `describe`."""
    environment, infos = patsy.EvalEnvironment([namespace]), {}
    for code, (kind, width, categories, memory) in design["factors"].items():
        factor = Factor(code, patsy.Origin(code, 0, len(code)))
        state: dict[str, Any] = {"levels": categories} if categories else {}
        factor.memorize_passes_needed(state, environment)
        for name, transform in state["transforms"].items():
            vars(transform).update(memory[name])
        infos[factor] = patsy.FactorInfo(factor, kind, state, width, categories)
    codings = OrderedDict(
        (
            patsy.Term([Factor(code) for code in codes]),
            [
                patsy.SubtermInfo(
                    [Factor(code) for code in members],
                    {
                        Factor(code): patsy.ContrastMatrix(*contrast)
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


class _WithinKnots:
    """Stands in for a B-spline, and notes the values that it cannot take."""

    def __init__(self, spline: Any) -> None:
        self.spline, self.beyond = spline, np.zeros(1, dtype=bool)
        knots = vars(spline)["_all_knots"]
        self.low, self.high = knots.min(), knots.max()

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        self.beyond = np.ravel((x < self.low) | (x > self.high))
        return self.spline.transform(np.clip(x, self.low, self.high), *args, **kwargs)


def _unseen(values: pd.Series, levels: Any, what: str) -> tuple[Array, Faults]:
    """Return the positions of values among the levels, and the rows of new ones."""
    codes, found = pd.factorize(values)
    known = pd.Index(levels, dtype=object, tupleize_cols=False)
    positions = known.get_indexer(found.astype(object))
    new = found[positions < 0].tolist()
    positions = np.append(positions, -1)[codes]
    if not new:
        return positions, {}
    listed = ", ".join(map(repr, new[:10])) + ", ..." * (len(new) > 10)
    text = (
        f"{what} has the unseen categor{'ies' if len(new) > 1 else 'y'} {listed} (the "
        f"model was fitted to {list(levels)[:10]})"
    )
    return positions, {text: (positions < 0) & (codes >= 0)}


def infinite_terms(exog: Array, names: list[str]) -> Faults:
    """Set the rows with an infinite regressor to NaN, and return them."""
    infinite = np.isinf(exog)
    if not infinite.any():
        return {}
    exog[infinite.any(axis=1)] = np.nan
    return {f"{k!r} is infinite": x for k, x in zip(names, infinite.T) if x.any()}


def describe_faults(faults: Faults) -> str:
    """Say what is wrong in how many rows."""
    return "; ".join(
        f"{text} in {rows.sum():,} row{'s' * int(rows.sum() > 1)}"
        for text, rows in faults.items()
    )


def refuse_faults(faults: Faults) -> None:
    """Refuse rows that cannot be predicted, if there are any."""
    if faults:
        raise ValueError(
            f"The new data cannot be predicted: {describe_faults(faults)}. Correct "
            'those values or set them to NaN, or pass errors="coerce" to get NaN there.'
        )


@dataclass(eq=False)
class Recipe:
    """
    How a model's arrays were made from a frame.

    ``columns`` maps each column on the right side to whether a row needs it, and
    ``kinds`` to "number", "text", "other", or its categories and whether they are
    ordered. ``sources`` names the columns that gave ``coords`` and the per-row
    options, and ``ranges`` holds the least and greatest of each numeric column.
    ``left_packed`` names layers that were fitted as stored, whatever their scale; it
    is None if the saved file does not tell. The
    fields are part of the saved format: add new ones with a default.
    """

    formula: str
    design: dict[str, Any]
    namespace: dict[str, Any]
    columns: dict[str, bool]
    kinds: dict[str, Any]
    frame: pd.DataFrame | None
    sources: dict[str, Any] = field(default_factory=dict)
    grid: dict[str, Array] | None = None
    ranges: dict[str, Array] = field(default_factory=dict)
    raster: dict[str, Any] = field(default_factory=dict)
    left_packed: list[str] | None = field(default_factory=list)

    @property
    def place(self) -> Georeference:
        """Where the fitted raster lies; ``raster`` holds its fields."""
        return Georeference(**self.raster)

    @cached_property
    def design_info(self) -> Any:
        """The patsy design."""
        return _rebuild(self.design, self.namespace)

    def without_data(self) -> "Recipe":
        """Return a copy that holds nothing with one value per row."""
        rows = np.inf if self.frame is None else len(self.frame)
        namespace = {
            name: value
            for name, value in self.namespace.items()
            if not (
                isinstance(value, pd.DataFrame | np.ndarray)
                and value.shape[:1] >= (rows,)
            )
        }
        return replace(self, namespace=namespace, frame=None, grid=None)

    def _as_fitted(self, values: pd.Series, name: str) -> tuple[Any, Faults]:
        """Give a new column the type that the formula saw in the fit."""
        kind, values = self.kinds[name], plain(values)
        if kind == "number" and values.dtype.kind not in "if":
            return numbers(values, f"Column {name!r}", finite=False), {}
        if isinstance(kind, str):
            return values.astype(object) if kind == "text" else values, {}
        codes, faults = _unseen(values, kind[0], f"column {name!r}")
        return pd.Categorical.from_codes(codes, *kind), faults

    def _beyond_terms(self, data: pd.DataFrame) -> Faults:
        """Find the rows beyond a spline's knots, or in a category that a term lacks."""
        faults: Faults = {}
        for factor, about in _rebuild(self.design, self.namespace).factor_infos.items():
            transforms = about.state["transforms"]
            splines = {
                name: _WithinKnots(transform)
                for name, transform in transforms.items()
                if "_all_knots" in vars(transform) and "_degree" in vars(transform)
            }
            transforms.update(splines)
            values = factor.eval(about.state, data)
            if about.type == "categorical":
                values = values.data if is_boxed(values) else values
                faults |= _unseen(pd.Series(values), about.categories, factor.code)[1]
            for spline in splines.values():
                if spline.beyond.any():
                    knots = f"{spline.low:g} to {spline.high:g}"
                    text = f"{factor.code} is beyond its knots, {knots},"
                    faults[text] = spline.beyond
        return faults

    def evaluate(self, frame: pd.DataFrame) -> tuple[Array, Faults]:
        """Return regressors, with NaN in rows that are incomplete or at fault."""
        exog, faults = self._evaluate(frame)
        return exog, faults | infinite_terms(exog, self.design["columns"])

    def exog(self, frame: pd.DataFrame) -> Array:
        """Evaluate the right side silently; incomplete or infinite rows become NaN."""
        exog, faults = self._evaluate(frame)
        refuse_faults(faults)
        infinite_terms(exog, self.design["columns"])
        return exog

    def _evaluate(self, frame: pd.DataFrame) -> tuple[Array, Faults]:
        given = {name: column(frame, name, "The formula") for name in self.columns}
        usable = np.ones(len(frame), dtype=bool)
        for name, needed in self.columns.items():
            if needed:
                usable &= plain(given[name]).notna().to_numpy()
        result = np.full((len(frame), len(self.design["columns"])), np.nan)
        rows, recorder, faults = np.flatnonzero(usable), GapRecorder(), {}
        if not len(rows):
            return result, {}

        def without(data: pd.DataFrame, found: Faults) -> pd.DataFrame:
            current = np.flatnonzero(usable)
            for text, mask in found.items():
                faults[text] = np.zeros(len(frame), dtype=bool)
                faults[text][current[mask]], usable[current[mask]] = True, False
            return data[usable[current]] if found else data

        def build(data: pd.DataFrame) -> Any:
            if not len(data):
                return result[:0]
            return patsy.build_design_matrices([self.design_info], data, recorder)[0]

        columns: dict[str, Any] = {}
        unseen: Faults = {}
        for name, values in given.items():
            columns[name], found = self._as_fitted(take(values, rows), name)
            unseen |= found
        data = without(pd.DataFrame(columns, index=frame.index[rows]), unseen)
        try:
            with np.errstate(all="ignore"):
                try:
                    matrix = build(data)
                except (patsy.PatsyError, NotImplementedError):  # find the rows
                    matrix = build(without(data, self._beyond_terms(data)))
        except (patsy.PatsyError, NotImplementedError) as error:
            origin = getattr(error, "origin", None)
            where = f" in {origin.relevant_code()}" if origin else ""
            raise ValueError(
                f"The formula cannot be evaluated on the new data{where}: "
                f"{getattr(error, 'message', error)}. Use the categories, types and "
                "range of the data that the model was fitted to."
            ) from None
        rows = np.flatnonzero(usable)
        for gap in recorder.gaps.values():
            usable[rows[gap]] = False
        if usable.all():  # spares a slow copy through the mask
            return np.asarray(matrix), faults
        result[usable] = matrix
        return result, faults

    def pooled_columns(self, fitted: Array) -> list[str]:
        """Name the regressors whose value in one row depends on the other rows."""
        if self.frame is None:
            return []
        gaps = np.flatnonzero(self.frame.isna().any(axis=1))[:2]
        rows = np.union1d(np.linspace(0, len(fitted) - 1, 5).astype(int), gaps)
        names, same = np.array(self.design["columns"]), np.ones(fitted.shape[1], bool)
        for some in rows[:, None]:
            try:
                again = self.exog(self.frame.iloc[some])
            except ValueError:
                return ["some terms"]
            same &= np.isclose(
                again, fitted[some], 1e-7, 1e-9 * np.abs(fitted[rows]).max(axis=0)
            ).all(axis=0)
        return names[~same].tolist()
