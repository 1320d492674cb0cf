"""Read and check coordinates."""

import re
import sys
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from .._checks import DataWarning, flag, warn
from .._typing import Array
from .frames import Table, aligned, as_table, column, numbers
from .georeference import ROTATED
from .slips import check_places
from .stock import holds_fitted_rows

_KM_A_DEGREE = 111.2  # of latitude
_LONGITUDE = re.compile(
    r"(^|[^a-z])(lon|long|lng)(num)?($|[^a-z])|longitude", re.IGNORECASE
)
_LATITUDE = re.compile(r"(^|[^a-z])lat(num)?($|[^a-z])|latitude", re.IGNORECASE)


def coordinate_names(coords: Any) -> list[Any] | None:
    """Return ``coords`` as a list of column names, if that is what it is."""
    if isinstance(coords, str):
        return [coords]
    listed = isinstance(coords, list | tuple | pd.Index) and 0 < len(coords) <= 3
    if listed and all(np.ndim(name) == 0 for name in coords):
        return list(coords)
    return None


def _rejoined(geometry: Any) -> Any:
    """Move the western parts of shapes that the date line has split to the east."""
    west, _, east, _ = geometry.bounds.to_numpy().T
    split = np.flatnonzero((east - west > 180) & (west < -179) & (east > 179))
    if not len(split):
        return geometry
    shapes = np.array(geometry.array)
    shapes[split] = sys.modules["shapely"].transform(
        shapes[split], lambda xy: xy + (xy < 0) * [360, 0]
    )
    return type(geometry)(shapes, geometry.index, crs=geometry.crs)


def _check_heights(geometry: Any) -> None:
    heights = geometry[geometry.has_z & (geometry.geom_type == "Point")].z
    if heights.min() < heights.max():
        warn(
            "The points have heights (z), which distances ignore. To use them, pass "
            "three columns as coords; to drop them, call .force_2d().",
            DataWarning,
        )


def _centroids(geometry: Any) -> pd.DataFrame:
    with warnings.catch_warnings():
        # Centroids in degrees are close enough for polygons that stand for sites.
        warnings.filterwarnings("ignore", "Geometry is in a geographic CRS")
        centres = geometry.centroid
    centres = centres.where(~centres.is_empty)
    return pd.DataFrame(
        {"x": centres.x.to_numpy(), "y": centres.y.to_numpy()}, geometry.index
    )


def resolve_coords(
    coords: Any, table: Table, lonlat: bool, by_index: bool = True
) -> tuple[pd.DataFrame, bool]:
    """Return coordinates in the rows of the table, and whether they are degrees."""
    lonlat, frame = flag(lonlat, "lonlat"), table.frame
    names = coordinate_names(coords)
    if table.geometry is not None and (
        coords is None or names == [table.geometry.name]
    ):
        coords, names = table.geometry, None
    place = table.place
    if coords is None and place.axes is not None:
        coords = names = place.axes
    if place.lonlat and place.is_named_by(names):
        names, lonlat = place.axes, True
    elif lonlat and place.crs and place.is_named_by(names):
        raise ValueError("The raster has a projected CRS, so leave out lonlat=True.")
    elif place.lonlat and not lonlat and set(names or ()) & set(place.axes or ()):
        warn(
            f"The raster's axes are in degrees, but coords {names} are being treated "
            f"as flat lengths. Pass coords={place.axes}, or project the raster.",
            DataWarning,
        )
    if coords is None and place.rotated:
        raise ValueError(ROTATED)
    if coords is None:
        raise TypeError(
            'coords is required: name the location columns, as in ["x", "y"].'
        )
    if names is not None:
        if len(set(names)) < len(names):
            raise ValueError(
                f"coords names a column twice: {names}. Name each axis once."
            )
        columns = {name: column(frame, name, "coords").array for name in names}
        return pd.DataFrame(columns, index=frame.index, copy=False), lonlat
    if hasattr(type(coords), "centroid"):
        if not hasattr(coords, "index"):  # a bare array of geometries
            coords = sys.modules["geopandas"].GeoSeries(coords)
            by_index = False
        if coords.crs is not None and lonlat and not coords.crs.is_geographic:
            raise ValueError(
                "The geometry has a projected CRS, so leave out lonlat=True."
            )
        lonlat = lonlat or (coords.crs is not None and coords.crs.is_geographic)
        if coords.has_z.any():
            _check_heights(coords)
        coords = _centroids(_rejoined(coords) if lonlat else coords)
    return pd.DataFrame(aligned(coords, frame.index, "coords", by_index)), lonlat


def with_stated_units(table: Table, lonlat: bool | None) -> Table:
    """Let an explicit ``lonlat=False`` overrule a raster's geographic CRS."""
    if lonlat is None or flag(lonlat, "lonlat") or not table.place.lonlat:
        return table
    warn(
        "The raster is in degrees, and lonlat=False treats them as flat lengths, which "
        "distorts distances. Leave lonlat out to measure in km on the sphere.",
        DataWarning,
    )
    return table._replace(place=table.place._replace(lonlat=False))


def check_lengths_in_km(table: Table, options: Mapping[str, Any]) -> None:
    """Warn of a length below one cell of a raster in degrees: it may be in degrees."""
    if not (table.place.lonlat and table.place.axes and table.grid):
        return
    steps = np.abs(np.diff(table.grid[table.place.axes[1]]))
    for name in ("block_size", "max_dist") if len(steps) else ():
        given: Any = options.get(name)
        length, cell = np.max(given), _KM_A_DEGREE * steps.min()
        if isinstance(length, Real) and length < cell / 2:
            warn(
                f"{name} is {length:g} km, as the raster is in degrees, and a cell is "
                f"{cell:.3g} km high. Give it in km, or pass lonlat=False.",
                DataWarning,
            )


def check_copied_degrees(places: pd.DataFrame, geometry: Any) -> None:
    """Warn if coordinates taken as lengths repeat a geometry that is in degrees."""
    if geometry is None or geometry.crs is None or not geometry.crs.is_geographic:
        return
    given = coordinate_values(places.iloc[:20], False)
    centres = _centroids(geometry.iloc[:20]).to_numpy()
    if given.shape == centres.shape and np.allclose(given, centres, equal_nan=True):
        warn(
            "coords repeat the geometry, which is in degrees, but are being treated as "
            "flat lengths. Pass lonlat=True, or leave coords out.",
            DataWarning,
        )


def crs_of(coords: Any, table: Table | None = None) -> str | None:
    """Return the CRS of x and y: "" if a geometry has none, None if it is unknown."""
    if table is not None and table.place.axes is not None:
        place, names = table.place, coordinate_names(coords)
        upright = coords is None or names == place.axes
        return (
            place.crs
            if upright or (place.lonlat and place.is_named_by(names))
            else None
        )
    geometry = table and table.geometry
    if geometry is not None and (
        coords is None or coordinate_names(coords) == [geometry.name]
    ):
        coords = geometry
    if not hasattr(type(coords), "centroid"):
        return None
    return "" if coords.crs is None else coords.crs.to_wkt()


def coordinate_values(coords: pd.DataFrame, lonlat: bool) -> Array:
    """Return coordinates as floats, with NaN where they are missing."""
    if not 1 <= coords.shape[1] <= 3 or (lonlat and coords.shape[1] != 2):
        wanted = "longitude and latitude" if lonlat else "1, 2 or 3 columns"
        raise ValueError(f"coords must have {wanted}; got {coords.shape[1]} columns.")
    values = np.column_stack(
        [numbers(series, f"coords column {name!r}") for name, series in coords.items()]
    )
    if lonlat:
        for axis, what, most in ((1, "latitude", 90), (0, "longitude", 360)):
            if np.any(np.abs(values[:, axis]) > most):
                raise ValueError(
                    f"coords column {coords.columns[axis]!r} has {what}s beyond {most} "
                    "degrees. With lonlat=True, give longitude first and latitude "
                    "second; for projected coordinates, leave lonlat out."
                )
    return values


def check_degrees(values: Array, names: list[str], lonlat: bool) -> None:
    """Catch degrees taken for lengths, and latitude given first."""
    words = [re.sub("(?<=[a-z])(?=[A-Z])", " ", name) for name in names]
    if lonlat:
        if _LATITUDE.search(words[0]) and _LONGITUDE.search(words[1]):
            raise ValueError(
                f"coords are {names}, but lonlat=True needs longitude first. Swap them."
            )
        return
    reach = [np.abs(axis).max() for axis in values.T]
    if all(
        any(pattern.search(name) and size <= most for name, size in zip(words, reach))
        for pattern, most in ((_LONGITUDE, 360), (_LATITUDE, 90))
    ):
        warn(
            f"coords {names} look like degrees, but are being treated as flat lengths, "
            "which distorts distances. Pass lonlat=True, with longitude first.",
            DataWarning,
        )


def complete_coords(
    coords: Any, lonlat: bool, index: pd.Index | None = None
) -> tuple[Array, bool, pd.Index]:
    """Read coordinates that stand alone, or that go with values under ``index``."""
    if np.ndim(coords) == 0 or all(
        isinstance(name, str) for name in np.asarray(coords)[:3]
    ):
        raise ValueError("coords must be the coordinates themselves, not column names.")
    if index is None:
        own = isinstance(coords, pd.Series | pd.DataFrame)
        index = coords.index if own else pd.RangeIndex(len(coords))
    if isinstance(coords, list | tuple):
        coords = np.asarray(coords)
    frame, lonlat = resolve_coords(coords, Table(pd.DataFrame(index=index)), lonlat)
    return _complete(frame, lonlat), lonlat, index


def _complete(frame: pd.DataFrame, lonlat: bool) -> Array:
    values = coordinate_values(frame, lonlat)
    if np.isnan(values).any():
        raise ValueError("coords have missing values. Drop those rows first.")
    check_degrees(values, [str(name) for name in frame.columns], lonlat)
    return values


def coords_of_model(model: Model, coords: Any, lonlat: bool) -> tuple[Array, bool]:
    """Return coordinates for the rows that a stock statsmodels model kept."""
    data, kept = model.data, len(model.endog)
    labels = data.row_labels
    index = pd.RangeIndex(kept) if labels is None else pd.Index(labels)
    source = getattr(data, "frame", None)
    dropped = np.asarray(getattr(data, "missing_row_idx", []), dtype=int)
    named = coords is None or coordinate_names(coords) is not None
    geometry, full = None, pd.DataFrame(index=index)
    from_frame = isinstance(source, pd.DataFrame) and (
        named or len(coords) == len(source)
    )
    if from_frame:
        geometry = as_table(source).geometry
        full = pd.DataFrame(source)
    elif named:
        raise ValueError(
            "coords can be column names only for a model made from a formula. Pass the "
            "coordinates themselves."
        )
    elif len(coords) == kept + len(dropped):
        own = isinstance(coords, pd.DataFrame | pd.Series)
        if not own or labels is None:
            full = pd.DataFrame(index=pd.RangeIndex(len(coords)))
        elif coords.index.delete(dropped).equals(index):
            full = pd.DataFrame(index=coords.index)
    frame, lonlat = resolve_coords(
        coords, Table(full, geometry), lonlat, labels is not None
    )
    rows = np.arange(len(frame))
    if len(frame) == kept + len(dropped):
        rows = np.delete(rows, dropped)
    if len(rows) != kept or (
        source is not None and not frame.index[rows].equals(index)
    ):
        positions = pd.Series(np.arange(len(frame)), frame.index)
        rows = aligned(positions, index, "coords").to_numpy()
    if from_frame:
        # An array could be in the frame's order of then or of now.
        labelled = named or isinstance(coords, pd.DataFrame | pd.Series)
        ambiguous = not labelled and np.any(np.diff(rows) < 0)
        if ambiguous or not holds_fitted_rows(model, full, rows):
            raise ValueError(
                "The frame has changed since the model was made from it, so coords "
                "cannot be matched to the model's rows. Make and fit the model again."
            )
    points = _complete(frame.iloc[rows], lonlat)
    check_places(points, lonlat)
    return points, lonlat
