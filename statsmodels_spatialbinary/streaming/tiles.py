"""A lazy raster cut into windows, and passes over them on any Dask scheduler."""

import importlib
import uuid
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextvars import Context
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise, product
from typing import Any, NamedTuple, NoReturn

import joblib
import numpy as np

from .._checks import LimitError
from .._typing import Array
from ..inputs.georeference import dimensions
from ..inputs.raster import Raster
from ..numerics.parallel import running
from ..space.lattice import detect

Window = tuple[slice, slice]
Task = tuple[Window, Callable[[Raster], Any]]

TILE_SIDE = 512  # a tile's work dwarfs its scheduling, in some 100 MB
_FEWEST_TILES = 3  # along an axis, so that workers can share a small raster
_QUIET_SECONDS = 1.0  # a shorter pass needs no bar


class NotStreamedError(LimitError):
    """Raised with the name of ``what`` cannot be done tile by tile."""

    what = ""


def refuse(what: str, remedy: str = "") -> NoReturn:
    """Say what cannot be done tile by tile, and what to do instead."""
    error = NotStreamedError(
        f"{what} is not available for a raster that is fitted tile by tile. {remedy}"
        f"{' Or fit' if remedy else 'Fit'} in memory: call .compute() on the Dataset, "
        "if need be on a part of it, or raise "
        "statsmodels_spatialbinary.limits.streamed_cells."
    )
    error.what = what
    raise error


def is_lazy(layer: Any) -> bool:
    """Whether a variable is backed by Dask."""
    return layer.chunks is not None


def cuts(length: int, allowed: Array | None = None, side: int = TILE_SIDE) -> Array:
    """Return the edges of tiles along an axis, from among those ``allowed``."""
    count = max(-(-length // side), _FEWEST_TILES)
    edges = np.arange(count + 1) * length // count
    if allowed is not None:
        allowed = np.append(allowed, length)
        edges = allowed[allowed.searchsorted(edges)]
    return np.unique(edges)


def windows(edges: Sequence[Array]) -> list[Window]:
    """Return the tiles between these edges on each axis."""
    first, second = ([slice(*ends) for ends in pairwise(x.tolist())] for x in edges)
    return list(product(first, second))


def widened(window: Window, halo: Iterable[int], shape: Iterable[int]) -> Window:
    """Add a halo to a window, as far as the raster reaches."""
    first, second = (
        slice(max(part.start - more, 0), min(part.stop + more, length))
        for part, more, length in zip(window, halo, shape)
    )
    return first, second


def _overlaps(sizes: Sequence[int], part: slice) -> list[tuple[int, slice]]:
    """Return the chunks that an interval meets, and its part of each."""
    starts = np.append(0, np.cumsum(sizes))
    met = np.flatnonzero((starts[:-1] < part.stop) & (starts[1:] > part.start))
    return [
        (int(k), slice(int(max(part.start - starts[k], 0)), int(part.stop - starts[k])))
        for k in met
    ]


def _piece(window: Window, chunk: Array) -> Array:
    return np.array(chunk[window])  # a view would keep the whole chunk alive


def _assembled(empty: Raster, names: list[str], pieces: list[Any]) -> Raster:
    dims = tuple(empty.layers.coords)
    layers = {name: (dims, np.block(parts)) for name, parts in zip(names, pieces)}
    return empty._replace(layers=empty.layers.assign(layers))


def alone(job: Callable[..., Any], *arguments: Any) -> Any:
    """Run a job on one thread, whatever settings its scheduler has handed on."""

    def run() -> Any:
        with running(1, False):
            return job(*arguments)

    return Context().run(run)


@dataclass(frozen=True, eq=False)
class Grid:
    """Lazy layers, turned so that they ascend along ``axes``; ``given`` is as read."""

    raster: Raster
    axes: list[str]
    given: Any

    @classmethod
    def of(cls, raster: Raster, axes: list[str]) -> "Grid":
        """Check that the layers lie on a regular grid, and turn them."""
        given = raster.layers.reset_coords()
        if set(given.dims) != set(axes) or not set(axes) <= set(given.coords):
            refuse(
                f"Using {axes} as coordinates of a raster with the dimensions "
                f"{dimensions(given)}",
                "Its two dimensions must be the coordinates.",
            )
        falling = [dim for dim in axes if given[dim][0] > given[dim][-1]]
        layers = given.isel(dict.fromkeys(falling, slice(None, None, -1)))
        for dim in axes:
            values = layers[dim].to_numpy().astype(float)
            found = detect(values[:, None]) if len(values) > 1 else None
            if found is None or not np.array_equal(found[1][:, 0], range(len(values))):
                refuse(
                    f"An axis that is not evenly spaced, such as {dim!r},",
                    "Align the layers with layer.rio.reproject_match(response).",
                )
        sizes = {dim: layers.sizes[dim] for dim in axes}
        turned = {
            name: (x if is_lazy(x) else x.chunk(TILE_SIDE)).variable.set_dims(sizes)
            for name, x in layers.data_vars.items()
        }
        return cls(raster._replace(layers=layers.assign(turned)), axes, given)

    @cached_property
    def lines(self) -> list[Array]:
        """The coordinates along each axis."""
        return [self.raster.layers[dim].to_numpy() for dim in self.axes]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along each axis."""
        return tuple(map(len, self.lines))

    @cached_property
    def arrays(self) -> dict[str, Any]:
        """Each layer's Dask array."""
        return {name: x.data for name, x in self.raster.layers.data_vars.items()}

    def part(self, window: Window) -> "Grid":
        """Return the grid of a window."""
        layers = self.raster.layers.isel(dict(zip(self.axes, window)))
        return replace(self, raster=self.raster._replace(layers=layers))

    def loading(self, window: Window, graph: dict[Any, Any]) -> str:
        """Add the tasks that load a window as a `Raster`, and return its key."""
        token, pieces = uuid.uuid4().hex, []
        for layer, array in enumerate(self.arrays.values()):
            first, second = map(_overlaps, array.chunks, window)
            name = f"piece-{token}"
            for (i, down), (j, across) in product(first, second):
                cut = partial(_piece, (down, across))
                graph[name, layer, i, j] = cut, (array.name, i, j)
            pieces.append([[(name, layer, i, j) for j, _ in second] for i, _ in first])
        coords = {k: x[part] for k, x, part in zip(self.axes, self.lines, window)}
        empty = self.raster._replace(layers=type(self.given)(coords=coords))
        graph[f"tile-{token}"] = partial(_assembled, empty, [*self.arrays]), pieces
        return f"tile-{token}"


def joined(name: str, graph: dict[Any, Any], *grids: Grid) -> Any:
    """Return the graph with the tasks that make the grids' chunks."""
    graphs = importlib.import_module("dask.highlevelgraph").HighLevelGraph
    arrays = [array for grid in grids for array in grid.arrays.values()]
    return graphs.from_collections(name, graph, arrays)


class Runner(NamedTuple):
    """Makes passes over a grid, with the ``n_jobs`` and ``progress`` of a fit."""

    n_jobs: int | None = None
    progress: bool | None = None

    def __call__(self, grid: Grid, tasks: Sequence[Task], label: str) -> list[Any]:
        """Return what each job makes of its window."""
        name, graph = f"pass-{uuid.uuid4().hex}", dict[Any, Any]()
        for k, (window, job) in enumerate(tasks):
            graph[name, k] = partial(alone, job), grid.loading(window, graph)
        keys = [(name, k) for k in range(len(tasks))]
        whole = joined(name, graph, grid).cull(set(keys))
        get = importlib.import_module("dask.base").get_scheduler(
            collections=list(grid.arrays.values())
        )
        with self._bar(label, len(keys)) as bar:
            if hasattr(getattr(get, "__self__", None), "gather"):  # a cluster's client
                futures = get(whole, keys, sync=False)
                waiting = importlib.import_module("distributed").as_completed
                for future in waiting(futures):
                    future.result()  # an error ends the pass at once
                    bar.update()
                return [future.result() for future in futures]

            def count(key: Any, *_: Any) -> None:
                bar.update(key[0] == name)

            workers = self.n_jobs and joblib.effective_n_jobs(self.n_jobs)
            callbacks = [(None, None, None, count, None)]
            return list(get(whole, keys, num_workers=workers, callbacks=callbacks))

    def _bar(self, label: str, total: int) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # notebooks without widgets get plain text
            from tqdm.auto import tqdm

        quiet = None if self.progress is None else not self.progress
        delay = 0 if self.progress else _QUIET_SECONDS
        return tqdm(
            None, label, total, False, disable=quiet, unit=" tiles", delay=delay
        )
