"""Decode an xarray Dataset, and lay its cells out as rows."""

import sys
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import DataWarning, warn
from .._typing import Array
from .georeference import (
    ALIGN,
    Georeference,
    axes_of,
    dimensions,
    georeference,
    with_axes,
)
from .layers import decode_layer, packing, shared_codes

_ROUNDING = 1e-3  # coordinates closer than this share of a cell are one line of cells
_INTERLEAVED = 0.25  # a layer that skips this share of its lines has its own grid
_MANY_LOST = 0.1  # edges that differ a little between layers lose fewer cells


class Raster(NamedTuple):
    """Decoded layers; those in ``whole`` hold integers, but for their gaps."""

    layers: Any
    place: Georeference
    whole: list[str]


def is_xarray(data: Any) -> bool:
    """Whether this is a Dataset or a DataArray."""
    return type(data).__module__.partition(".")[0] == "xarray" and hasattr(data, "dims")


def without_band(data: Any, kept: Iterable[str] = ()) -> Any:
    """Drop the dimensions of length one, but for the axes and those ``kept``."""
    kept = {*kept, *(axes_of(data) or ())}
    return data.squeeze([d for d, n in data.sizes.items() if n == 1 and d not in kept])


def as_dataset(data: Any) -> Any:
    """Combine a named DataArray, or a dict of them; return None for anything else."""
    if is_xarray(data):
        if hasattr(data, "data_vars"):
            return data
        if data.name is None:
            raise ValueError('The DataArray has no name. Call .rename("name") on it.')
        return data.to_dataset()
    if not (isinstance(data, Mapping) and data and all(map(is_xarray, data.values()))):
        return None
    xarray = sys.modules["xarray"]
    try:
        return xarray.Dataset(
            dict(zip(data, xarray.align(*data.values(), join="exact")))
        )
    except ValueError:
        raise ValueError(
            f"The layers {[*data]} are on different grids. {ALIGN}"
        ) from None


def decode(
    data: Any,
    wanted: Iterable[Any],
    coords: Iterable[Any],
    along: Iterable[Any],
    left_packed: Collection[str] = (),
) -> Raster:
    """
    Select and decode the ``wanted`` layers. Lazy ones stay lazy.

    Rows may run along the axes, the dimensions of ``coords`` and of ``along``, which
    hold names or arrays, and that of a wanted vector, such as the years. Any other
    dimension would repeat every cell.
    """

    def known(names: Iterable[Any]) -> list[str]:
        present = {*data.variables, *data.dims}
        return [name for name in names if isinstance(name, str) and name in present]

    data, coords = with_axes(data), known(coords)
    names = list(dict.fromkeys([*known(wanted), *coords]))
    chosen = data[names]
    place = georeference(chosen, data)
    if place.axes is None and not coords:  # no layer is needed, only the grid
        place = georeference(data)
        chosen = data[[*names, *(place.axes or ())]] if names or place.axes else data
    space = {dim for name in coords for dim in data[name].dims}
    if len(space) < 2:
        space |= set(place.axes or ())
    along = list(along)
    arrays = [data[name] for name in known(along)] + list(filter(is_xarray, along))
    arrays += [data[name] for name in names if data[name].ndim == 1]
    allowed = {dim for array in arrays for dim in array.dims}
    allowed |= space or set(chosen.dims) - {"band"}
    chosen = without_band(chosen, allowed)
    for dim in chosen.dims:
        if dim not in allowed:
            _refuse_dimension(chosen, dim, space)
    for dim in place.axes or ():
        steps = np.diff(np.unique(chosen[dim]))
        if len(steps) > 2 and steps.min() < _ROUNDING * np.quantile(steps, 0.75):
            raise ValueError(
                f"Some coordinates of {dim!r} differ only by rounding, so the layers "
                f"were on slightly different grids. {ALIGN}"
            )
    given, shared = chosen.data_vars, shared_codes(data) if chosen.data_vars else []
    whole = [
        k for k, x in given.items() if x.dtype.kind in "iu" and packing(x) == (1, 0)
    ]
    layers = chosen.assign(
        {k: decode_layer(x, shared, k in left_packed) for k, x in given.items()}
    )
    unused = [k for k in layers.coords if k not in names and k not in layers.dims]
    return Raster(layers.drop_vars(unused), place, whole)


def _refuse_dimension(layers: Any, dim: str, space: set[str]) -> None:
    having = [name for name, x in layers.data_vars.items() if dim in x.dims] or [dim]
    if layers[having[0]].ndim > 1 and not space & set(layers[having[0]].dims):
        raise ValueError(
            f"{having[0]!r} is on another grid, with the dimension {dim!r}. {ALIGN}"
        )
    raise ValueError(
        f"{having[0]!r} has the extra dimension {dim!r} of length {layers.sizes[dim]}, "
        f"which would repeat every cell. Choose one with .isel({dim}=0), or make a "
        f"layer of each; for repeated surveys, pass time={dim!r} or replicates={dim!r}."
    )


def cell_index(grid: Mapping[str, Any]) -> pd.Index:
    """Label the cells of a grid, with its last dimension varying fastest."""
    if len(grid) == 1:
        return pd.Index(*grid.values(), name=next(iter(grid)))
    codes, levels = zip(*(pd.factorize(pd.Index(x)) for x in grid.values()))
    small = [x.astype(np.min_scalar_type(-len(x) - 1)) for x in codes]
    spread = [x.ravel() for x in np.meshgrid(*small, indexing="ij", copy=False)]
    return pd.MultiIndex(levels, spread, names=list(grid), verify_integrity=False)


def columns_of(raster: Raster) -> tuple[dict[str, Any], dict[str, Array]]:
    """Load the layers as columns with one value for each cell, and return the grid."""
    layers = raster.layers.compute()
    sizes = {dim: layers.sizes[dim] for dim in dimensions(layers)}
    grid = {dim: layers[dim].to_numpy() for dim in sizes}
    columns: dict[str, Any] = {}
    for name in dict.fromkeys([*layers.variables, *sizes]):
        values = layers[name].variable.set_dims(sizes).to_numpy().ravel()
        if name in raster.whole and values.dtype.kind == "f":
            gaps = np.isnan(values)
            values = np.where(gaps, 0, values).astype(np.int64)
            values = pd.arrays.IntegerArray(values, gaps) if gaps.any() else values
        columns[name] = values
    return columns, grid


def cells(raster: Raster) -> tuple[pd.DataFrame, dict[str, Array]]:
    """Return the same as a frame, whose rows are labelled by their coordinates."""
    columns, grid = columns_of(raster)
    return pd.DataFrame(columns, cell_index(grid), copy=False), grid


def check_grids(
    frame: pd.DataFrame, grid: Mapping[str, Array], names: list[str], axes: list[str]
) -> None:
    """Refuse layers that xarray has interleaved, because their grids differed."""
    shape = [len(values) for values in grid.values()]
    present = {name: frame[name].notna().to_numpy().reshape(shape) for name in names}
    if len(names) < 2 or all(mask.all() for mask in present.values()):
        return
    disjoint = not np.logical_and.reduce(list(present.values())).any()
    for dim in axes:
        axis, steps = list(grid).index(dim), np.abs(np.diff(grid[dim]))
        others = tuple(k for k in range(len(shape)) if k != axis)
        lines = {k: np.flatnonzero(mask.any(others)) for k, mask in present.items()}
        skipping = [
            name
            for name, x in lines.items()
            if len(x) > 2 and np.mean(np.diff(x) > 1) > _INTERLEAVED
        ]
        differ = len({x.tobytes() for x in lines.values() if len(x)}) > 1
        uneven = len(steps) > 1 and steps.max() > 1.5 * steps.min()
        if differ and (len(skipping) > 1 or (skipping and (disjoint or uneven))):
            raise ValueError(
                f"The layers {names} are on different grids: along {dim!r}, "
                f"{skipping[0]!r} has values between those of another. {ALIGN}"
            )


def check_losses(frame: pd.DataFrame, surveyed: Array, names: Iterable[str]) -> None:
    """Name the layers that are missing in many of the ``surveyed`` rows."""
    gaps = {name: frame[name].isna().to_numpy()[surveyed] for name in names}
    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    lost = np.count_nonzero(np.logical_or.reduce(list(gaps.values())))
    if lost <= _MANY_LOST * len(surveyed):
        return
    listed = ", ".join(f"{name!r} ({gap.sum():,})" for name, gap in gaps.items())
    message = (
        f"Of {len(surveyed):,} cells with a response, {lost:,} are lost to missing "
        f"values in {listed}. Check the nodata values and the extents. {ALIGN}"
    )
    if lost == len(surveyed):
        raise ValueError(f"No rows are left to fit. {message}")
    warn(message, DataWarning)
