"""Predictions as lazy rasters."""

import importlib
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from ..base.fit import Fit
from ..inputs.georeference import dimensions
from ..inputs.newdata import NewData, Source, read_new
from ..inputs.raster import Raster, as_dataset, decode
from ..latent.model import LatentModel
from ..prediction.kriging import Kriged, Places, Posterior, expected_response
from ..prediction.trend import Trend
from ..space.lattice import Lattice
from .footprint import excerpt
from .reading import frame_of
from .stream import Rows, Stream
from .tiles import Grid, Window, alone, cuts, joined, refuse, widened, windows

HALO = 48  # cells: among complete ones, further responses are screened off
_KRIGED_SIDE = 320  # the halo adds 70%, and a tile's posterior is under 0.5 GB
KRIGED = ["mean", "latent_mean", "latent_se"]


class Predictor(NamedTuple):
    """What a worker needs to find the linear predictor of new cells."""

    source: Source
    beta: Array
    offset: Any
    errors: str

    @classmethod
    def of(cls, fit: Fit, offset: Any, errors: str) -> "Predictor":
        """Take it from a fit."""
        if np.ndim(offset):
            refuse("An offset given as an array", "Give the name of a layer.")
        spec = fit.spec
        recipe = spec.recipe and replace(spec.recipe)
        return cls(Source(spec.inputs, recipe, spec.margin), fit.beta, offset, errors)

    def grid(self, data: Any) -> Grid:
        """Return the layers of a raster that a prediction needs."""
        recipe = self.source.recipe
        assert recipe is not None
        axes, dataset = recipe.sources["coords"], as_dataset(data)
        wanted = [*recipe.columns, recipe.sources.get("offset"), self.offset]
        raster = decode(dataset, wanted, axes, ())
        own = set(axes) <= set(raster.layers.dims)
        grid = Grid.of(raster, axes if own else raster.place.axes or axes)
        lacking = set(recipe.columns) - set(grid.raster.layers.variables)
        if lacking:
            raise ValueError(f"The raster lacks {sorted(lacking)}, of the formula.")
        return grid

    def read(self, tile: Raster) -> tuple[NewData, Array]:
        """Return a tile's cells, and their linear predictor."""
        # The design that a recipe caches could not be sent to another worker.
        recipe = self.source.recipe and replace(self.source.recipe)
        source = replace(self.source, recipe=recipe)
        new = read_new(source, frame_of(tile), errors=self.errors)
        return new, new.eta(self.beta, self.offset, None)

    def predicted(self, linear: bool, tile: Raster) -> Array:
        """Return the marginal means of a tile, as one column."""
        eta = self.read(tile)[1]
        return (eta if linear else self.source.margin.mean(eta))[:, None]


def _shaped(job: Callable[..., Array], window: Window, *tiles: Raster) -> Array:
    return alone(job, *tiles).T.reshape(-1, *(x.stop - x.start for x in window))


def _lazy(
    grids: list[Grid], edges: list[Array], names: list[str], task: Callable[..., Any]
) -> Any:
    """Return a Dataset like the first grid; ``task`` gives a job and what it reads."""
    grid, name, graph = grids[0], f"map-{uuid.uuid4().hex}", dict[Any, Any]()
    for k, window in enumerate(windows(edges)):
        job, *tiles = task(window, graph)
        key = name, 0, *divmod(k, len(edges[1]) - 1)
        graph[key] = partial(_shaped, job, window), grid.loading(window, graph), *tiles
    chunks = (len(names),), *(tuple(np.diff(x).tolist()) for x in edges)
    array = importlib.import_module("dask.array").Array
    values = array(joined(name, graph, *grids), name, chunks, float)

    given, place = grid.given, grid.raster.place
    falling = [dim for dim in grid.axes if given[dim][0] > given[dim][-1]]
    layers = type(given)({k: (grid.axes, x) for k, x in zip(names, values)})
    layers = layers.isel(dict.fromkeys(falling, slice(None, None, -1)))
    order = dimensions(given) if given.data_vars else (place.axes or grid.axes)[::-1]
    layers = layers.transpose(*order).assign_coords({k: given[k] for k in order})
    if place.crs:
        with suppress(ImportError):  # it gives the result its .rio
            importlib.import_module("rioxarray")
        layers.coords[place.mapping] = (), 0, place.attrs[place.mapping]
        for layer in names:
            layers[layer].encoding["grid_mapping"] = place.mapping
            layers[layer].attrs["_FillValue"] = np.nan
    return layers


def predict(predictor: Predictor, grid: Grid, which: str) -> Any:
    """Return the marginal mean or the linear predictor, as a lazy DataArray."""
    job = partial(predictor.predicted, which == "linear")
    edges = [cuts(length) for length in grid.shape]
    return _lazy([grid], edges, [which], lambda *_: [job])[which]


class Kriger(NamedTuple):
    """Kriges a tile from the observed cells in and around it."""

    predictor: Predictor
    corr: Any
    trend: Trend
    lattice: Lattice
    axes: list[str]
    neighbors: int | None

    def kriged(
        self, read: Callable[[Raster], Rows] | None, tile: Raster, seen: Any = None
    ) -> Array:
        """Return a tile's columns; ``read`` takes the observed cells from ``seen``."""
        new, eta = self.predictor.read(tile)
        found, known = np.full((len(eta), len(KRIGED)), np.nan), np.isfinite(eta)
        if not known.any():
            return found
        eta, margin = eta[known], self.predictor.source.margin
        if read is None:
            nowhere = excerpt(self.lattice, np.zeros((0, 2), dtype=int))
            model, zero = LatentModel(nowhere, self.corr, margin, eta[:0]), 0 * eta
            kriged, noise = (
                Kriged(zero, zero + self.corr.sill, zero, zero),
                model.nugget,
            )
        else:
            rows = read(seen)
            corner = rows.cell.min(axis=0)
            origin = self.lattice.origin + corner * self.lattice.spacing
            shape = tuple((rows.cell.max(axis=0) - corner + 1).tolist())
            lattice = replace(self.lattice, origin=origin, shape=shape)
            sites = excerpt(lattice, rows.cell - corner)
            observed = (
                rows.exog @ (self.predictor.beta + self.trend.change) + rows.offset
            )
            model = LatentModel(sites, self.corr, margin, observed)
            posterior = Posterior.of(model, rows.y, self.neighbors)
            points = sites.place(new.table.frame[self.axes].to_numpy(float)[known])
            places = Places(points, np.full(len(points), -1))
            kriged = posterior.krige(places, posterior.tiles(points))
            noise = posterior.noise
        eta = self.trend.at(eta, new.exog[known], kriged.variance)[0]
        surface = model.centre(eta) + kriged.mean, np.sqrt(kriged.variance)
        mean = expected_response(model, eta, kriged, noise)
        found[known] = np.column_stack([mean, *surface])
        return found


def krige(
    predictor: Predictor,
    grid: Grid,
    stream: Stream,
    corr: Any,
    trend: Trend,
    neighbors: int | None,
) -> Any:
    """Return the columns of ``krige`` as a lazy Dataset."""
    lattice, own = stream.footprint.lattice, stream.grid
    crs = [one.raster.place.crs for one in (grid, own)]
    if all(crs) and crs[0] != crs[1]:
        parse = importlib.import_module("pyproj").CRS
        if parse(crs[0]) != parse(crs[1]):
            refuse("Kriging onto another CRS", "Reproject the map that krige returns.")
    if grid.axes != own.axes:
        refuse("Kriging onto other axes", f"Name the dimensions {own.axes}.")
    kriger = Kriger(predictor, corr, trend, lattice, grid.axes, neighbors)
    # Where each new line lies on the fitted lattice.
    places = [
        np.round((x - first) / step).astype(np.intp)
        for x, first, step in zip(grid.lines, lattice.origin, lattice.spacing)
    ]
    if any(x[-1] < 0 or x[0] >= n for x, n in zip(places, lattice.shape)):
        raise ValueError(
            "The new raster does not overlap the fitted one. Check its units and CRS, "
            "or use predict."
        )
    sides = [_KRIGED_SIDE * min(len(x) / (x[-1] - x[0] + 1), 1) for x in places]
    edges = [cuts(len(x), side=max(int(side), 1)) for x, side in zip(places, sides)]

    def task(window: Window, graph: dict[Any, Any]) -> list[Any]:
        down, across = (
            slice(int(x[part][0]), int(x[part][-1]) + 1)
            for x, part in zip(places, window)
        )
        near = widened((down, across), (HALO, HALO), lattice.shape)
        read = stream.loader(near) if all(x.start < x.stop for x in near) else None
        job = partial(kriger.kriged, read)
        return [job, own.loading(near, graph)] if read else [job]

    return _lazy([grid, own], edges, KRIGED, task)
