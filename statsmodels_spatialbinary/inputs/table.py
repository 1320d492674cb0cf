"""From a formula and a table to the arrays that a model class takes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .arrays import ROW_OPTIONS, one_column
from .coordinates import (
    check_copied_degrees,
    check_lengths_in_km,
    coordinate_names,
    coordinate_values,
    crs_of,
    resolve_coords,
    with_stated_units,
)
from .formula import Formula
from .frames import as_table, chosen_rows, column, plain, take
from .raster import check_losses
from .recipe import Recipe
from .surveys import weighted_rows
from .syntax import mentioned


class Reading(NamedTuple):
    """A constructor's arguments, and what the arrays alone cannot tell it."""

    arguments: dict[str, Any]
    recipe: Recipe
    n_dropped: int
    crs: Any


class Request(NamedTuple):
    """The arguments of ``from_formula``; ``namespace`` has the caller's names."""

    formula: str
    data: Any
    namespace: Mapping[str, Any]
    coords: Any
    lonlat: bool | None
    subset: Any
    missing: str
    options: dict[str, Any]


def read_table(request: Request) -> Reading:
    """Evaluate the formula, coordinates and per-row options on the complete rows."""
    formula, data, namespace, coords, lonlat, subset, missing, options = request
    sources: dict[str, Any] = {"coords": coordinate_names(coords)}
    named = [*mentioned(formula), *(sources["coords"] or ()), *options.values()]
    along = [options.get(name) for name in ("time", "replicates")]
    table = as_table(data, named, "data", sources["coords"] or (), along)
    table = with_stated_units(table, lonlat)
    if lonlat is None:
        check_lengths_in_km(table, options)
    frame = table.frame
    parsed = Formula(formula, frame, namespace)
    places, lonlat = resolve_coords(coords, table, False if lonlat is None else lonlat)
    if not lonlat:
        check_copied_degrees(places, table.geometry)
    clash = parsed.response_columns() & set(sources["coords"] or ())
    if clash:
        raise ValueError(
            f"coords names the response {clash.pop()!r}. Name the location columns."
        )

    per_row = {}
    for name in ROW_OPTIONS:
        values = options.get(name)
        if isinstance(values, str):
            sources[name], values = values, column(frame, values, name)
        if values is not None:
            per_row[name] = one_column(values, frame.index, name)
    rows = chosen_rows(subset, frame.index)
    if "weights" in per_row:
        rows = weighted_rows(per_row["weights"], rows)
    gaps: dict[str, Any] = {
        "coords": np.isnan(sum(coordinate_values(take(places, rows), lonlat).T))
    }
    gaps |= {name: plain(x).isna().to_numpy()[rows] for name, x in per_row.items()}
    if table.grid is not None:
        response, surveyed = parsed.response_columns() & set(frame), rows
        for name in response:
            surveyed = surveyed[frame[name].notna().to_numpy()[surveyed]]
        layers = [name for name, needed in parsed.needed.items() if needed]
        layers += [sources[name] for name in per_row if name in sources]
        check_losses(frame, surveyed, [name for name in layers if name in frame])
    endog, exog, used, recipe = parsed.evaluate(rows, gaps, missing)

    if all(name in frame and x.equals(frame[name]) for name, x in places.items()):
        sources["coords"] = list(places.columns)
    recipe.sources, recipe.grid = sources, table.grid
    if table.grid is not None:
        recipe.raster = table.place._asdict()
    arguments = options | {"endog": endog, "exog": exog, "coords": take(places, used)}
    arguments |= {"lonlat": lonlat, "missing": missing}
    arguments |= {name: take(values, used) for name, values in per_row.items()}
    return Reading(arguments, recipe, len(rows) - len(used), crs_of(coords, table))
