"""Means and totals over zones, with intervals from joint draws."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._checks import DataWarning, warn
from .._limits import enforce
from .._typing import Array
from ..base.fit import Fit
from ..inputs.frames import numbers
from ..inputs.newdata import NewData
from .kriging import Draws
from .targets import Targets, per_row

# A 95% limit then errs by 0.06 to 0.13 standard errors.
_MOST_DRAWS, _FEWEST_DRAWS, _AFFORDABLE = 2000, 400, 5e7


class Request(NamedTuple):
    """What is wanted of each zone, and from how many draws."""

    how: str
    kind: str
    level: float
    draws: int | None
    seed: int


def _in_polygons(fit: Fit, coords: Array, zones: Any) -> tuple[Array, Array]:
    """Return the pairs of a polygon and a point in it."""
    import shapely

    inputs, shapes = fit.spec.inputs, zones.geometry
    if (
        not shapes.dropna().geom_type.str.endswith("Polygon").all()
        or coords.shape[1] < 2
    ):
        raise ValueError(
            "by must hold polygons, and the model two coordinates. Otherwise pass the "
            "name of a column, or a label for each row."
        )
    crs, recipe = (
        inputs.crs or ("EPSG:4326" if inputs.lonlat else None),
        fit.spec.recipe,
    )
    if recipe and recipe.place.is_named_by(recipe.sources.get("coords")):
        crs = recipe.place.crs or crs
        if recipe.sources["coords"] != recipe.place.axes:  # a raster's y came first
            coords = coords[:, ::-1]
    if crs and shapes.crs is not None:
        shapes = shapes.to_crs(crs)
    x, y, found = coords[:, 0], coords[:, 1], []
    order = np.argsort(x)
    sorted_x = x[order]
    for k, shape in enumerate(shapes.array):
        # Longitudes may run from -180 or from 0, in the points and in the polygons.
        for turn in (0, -360, 360) if inputs.lonlat and shape else (0,) * bool(shape):
            west, south, east, north = shape.bounds
            start = np.searchsorted(sorted_x, west - turn)
            rows = order[start : np.searchsorted(sorted_x, east - turn, "right")]
            rows = rows[(y[rows] >= south) & (y[rows] <= north)]
            rows = rows[shapely.intersects_xy(shape, x[rows] + turn, y[rows])]
            inside = shapely.contains_xy(shape, x[rows] + turn, y[rows])
            found.append(np.array([np.full(len(rows), k), rows, inside]))
    zone, row, inside = np.hstack([np.zeros((3, 0), dtype=np.intp), *found])
    # A point on a border goes to the first polygon that it touches, so totals add up.
    kept = inside > 0
    first = np.unique(row, return_index=True)[1]
    kept[first[~np.isin(row[first], row[kept])]] = True
    if not kept.any():
        raise ValueError(
            "No row lies in any polygon of by. Check that they have the CRS, or the "
            "units, of the model's coordinates."
        )
    return zone[kept], row[kept]


def membership(
    fit: Fit, new: NewData, coords: Any, by: Any, weights: Any
) -> tuple[sparse.csr_array, pd.Index]:
    """Return the weight of each row in each zone, and the zones' labels."""
    count = len(new.index)
    if hasattr(type(by), "centroid"):
        labels, (zone, row) = by.index, _in_polygons(fit, new.coords(coords), by)
    elif by is None:
        labels, zone, row = pd.Index(["all"]), np.zeros(count, int), np.arange(count)
    else:
        values = per_row(new, by, "by")
        zone, labels = pd.factorize(values, sort=True)
        labels, row = pd.Index(labels, name=values.name), np.flatnonzero(zone >= 0)
        zone = zone[row]
    mass = np.ones(count)
    if weights is not None:
        mass = numbers(per_row(new, weights, "weights"), "weights")
    if np.any(mass[row] < 0):
        raise ValueError("weights must not be negative. Set no-data codes to NaN.")
    return sparse.csr_array((mass[row], (zone, row)), (len(labels), count)), labels


def aggregate(
    fit: Fit,
    targets: Targets,
    matrix: sparse.csr_array,
    labels: pd.Index,
    request: Request,
    neighbors: int | None,
) -> pd.DataFrame:
    """Summarise each zone's weighted mean or sum."""
    how, kind, level, count, seed = request
    lacking = np.isnan(matrix.data) | (
        ~targets.complete[matrix.indices] & (matrix.data > 0)
    )
    if lacking.any():
        warn(
            f"{len(np.unique(matrix.indices[lacking])):,} rows in the zones lack a "
            "weight or cannot be predicted. They are left out of means and of sums.",
            DataWarning,
        )
    matrix.data[lacking] = 0
    matrix.eliminate_zeros()
    used = np.bincount(matrix.indices, minlength=matrix.shape[1]) > 0
    matrix, filled = matrix[:, used], np.diff(matrix.indptr) > 0
    table = pd.DataFrame(np.nan, labels, ["estimate", "se", "lower", "upper"])
    if not filled.any():
        return table
    matrix = matrix[filled]
    count = count or int(np.clip(_AFFORDABLE / used.sum(), _FEWEST_DRAWS, _MOST_DRAWS))
    size = float(count) * filled.sum()
    what = f"{filled.sum():,} zones need {size:,.0f} draws in all"
    enforce("max_pairs", size / 2, what, "Use fewer zones, a smaller nsim, or krige.")
    draws = Draws(fit, targets.take(used), kind, neighbors)
    divisor = matrix.sum(axis=1)[:, None] if how == "mean" else 1
    # A batch is stored draw by draw, and SciPy would copy it to multiply it whole.
    each = [matrix @ draw for x in draws.batches(count, seed) for draw in x.T]
    totals = np.column_stack(each) / divisor
    limits = np.quantile(totals, [(1 - level) / 2, (1 + level) / 2], axis=1).T
    estimate = matrix @ draws.expected[:, None] / divisor
    table.iloc[filled] = np.column_stack([estimate, totals.std(axis=1, ddof=1), limits])
    return table
