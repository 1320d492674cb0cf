"""The complete cells of a lazy raster, served as a `Sample` for each tile."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._typing import Array
from ..base.sample import Sample, orthonormal
from ..inference.smoothing import Curve
from ..inputs.frames import take
from ..inputs.raster import Raster
from ..space.lattice import Lattice
from ..space.sites import Sites
from .footprint import Footprint, cells_in, excerpt
from .reading import Reader, frame_of
from .tiles import Grid, Runner, Window, widened, windows

T = TypeVar("T")


class Rows(NamedTuple):
    """The indices of some cells on the lattice, and their arrays."""

    cell: Array
    y: Array
    exog: Array
    offset: Array


def read_rows(reader: Reader, window: Window, packed: Array, tile: Raster) -> Rows:
    """Read the cells of a window that a packed mask marks."""
    rows = np.flatnonzero(np.unpackbits(packed))
    y, exog, offset = reader.evaluate(take(frame_of(tile), rows))
    if np.isnan(y + exog[:, 0] + offset).any():
        raise ValueError(
            "Cells that were complete in one pass over the raster have gaps in the "
            "next. The layers must give the same values each time that they are read."
        )
    return Rows(cells_in(window, rows), y, exog, offset)


def _sample(rows: Rows, lattice: Lattice, basis: Array, names: list[str]) -> Sample:
    sites = excerpt(lattice, rows.cell)
    rest = names, rows.offset, sites.location, sites.location
    return Sample(sites, rows.y, rows.exog @ basis, basis, *rest)


def empty_sample(sites: Sites) -> Sample:
    """Return a sample with no regressors, for what depends on the sites alone."""
    none, place = np.zeros((len(sites), 0)), sites.location
    return Sample(sites, 0.0 * place, none, none[:0], [], 0.0 * place, place, place)


def part_of(sample: Sample, rows: Array) -> Sample:
    """Return the sample of some rows, which are given in order."""
    lattice, cell = grid_of(sample)
    sites = excerpt(lattice, cell[rows])
    arrays = {k: getattr(sample, k)[rows] for k in ("y", "design", "offset")}
    place = sites.location
    return replace(sample, sites=sites, unit=place, kind=place, **arrays)


def grid_of(sample: Sample) -> tuple[Lattice, Array]:
    """Return a sample's lattice, and its cells' indices."""
    assert sample.sites.lattice is not None and sample.sites.cell is not None
    return sample.sites.lattice, sample.sites.cell


@dataclass(frozen=True, eq=False)
class Stream:
    """
    A raster that is ready to be fitted.

    ``grid`` is the part of the ``dataset`` that holds the ``footprint``. The keys of
    the ``witnesses`` are cells that every subsample needs, such as rare levels.
    """

    dataset: Any
    grid: Grid
    footprint: Footprint
    reader: Reader
    events: float
    witnesses: Array
    codings: dict[str, Any]
    curves: dict[str, Curve]

    def loader(self, window: Window) -> Callable[[Raster], Rows] | None:
        """Return what reads a window's complete cells, or None if it has none."""
        mask = self.footprint.mask(window)
        if not mask.any():
            return None
        return partial(read_rows, self.reader, window, np.packbits(mask))

    def gather(self, keys: Array, edges: list[Array], run: Runner) -> Sample:
        """Load the cells that have these sorted keys, in one pass."""
        lattice, tasks = self.footprint.lattice, []
        cell = self.footprint.cells(keys)
        for down, across in windows(edges):
            own = cell[slice(*cell[:, 0].searchsorted([down.start, down.stop]))]
            own = own[(own[:, 1] >= across.start) & (own[:, 1] < across.stop)]
            if len(own):
                mask = np.zeros_like(self.footprint.mask(window := (down, across)))
                mask[tuple((own - [down.start, across.start]).T)] = True
                read = partial(read_rows, self.reader, window, np.packbits(mask))
                tasks.append((window, read))
        rows = Rows(*map(np.concatenate, zip(*run(self.grid, tasks, "subsample"))))
        order = np.argsort(self.footprint.keys(rows.cell))
        rows = Rows(*(values[order] for values in rows))
        names = self.reader.recipe.design["columns"]
        return _sample(rows, lattice, orthonormal(rows.exog, names)[1], names)


def _on_tile(
    read: Callable[[Raster], Rows],
    like: tuple[Lattice, Array, list[str]],
    job: Callable[[Sample, Window], T],
    core: Window,
    tile: Raster,
) -> T:
    return job(_sample(read(tile), *like), core)


@dataclass(frozen=True, eq=False)
class Passes:
    """Passes over the tiles between ``edges``, with regressors in one ``basis``."""

    stream: Stream
    edges: list[Array]
    basis: Array
    run: Runner

    def __call__(
        self, job: Callable[[Sample, Window], T], label: str, halo: Any = (0, 0)
    ) -> list[T]:
        """Return ``job(sample, tile)`` for each tile; the sample includes the halo."""
        stream, tasks = self.stream, []
        lattice = stream.footprint.lattice
        like = lattice, self.basis, stream.reader.recipe.design["columns"]
        for core in windows(self.edges):
            window = widened(core, halo, lattice.shape)
            if stream.footprint.mask(core).any() and (read := stream.loader(window)):
                tasks.append((window, partial(_on_tile, read, like, job, core)))
        return self.run(stream.grid, tasks, label)
