"""
How a fit reaches its data: it maps a function over tiles, and adds up the results.

Data in memory are one tile. A large raster is many, which are read anew in each pass;
see `streaming`. It also holds a `Subsample`, from which a fit starts.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._typing import Array
from ..space.pairing import PairRule
from ..space.pairs import Pairs
from .sample import Sample

T = TypeVar("T")

# Applies a job to what was built of each tile, and returns the results.
Passes = Callable[[Callable[[T], Any]], list[Any]]


class Tile(NamedTuple):
    """
    Some of the data. ``own`` marks the rows that are not just its margin.

    With sampling weights, ``ranks`` are the rows' places among all the data, and
    ``heaviest`` is the largest weight there.
    """

    sample: Sample
    own: Array | None = None
    ranks: Array | None = None
    heaviest: float | None = None


class Subsample(NamedTuple):
    """
    What is held in memory of larger data.

    ``pairs`` are those of ``rule`` that start at some cells. ``random`` is a simple
    random sample, to which ``typical`` adds rare levels and extremes. ``clumps`` has
    cells at every distance from one another, for the map's model. ``blocks`` holds a
    few whole blocks, of the ``block_count`` in all. ``mean`` is the mean response, and
    ``side`` that of the coarse cells of the default errors, both for all the data.
    """

    rule: PairRule
    pairs: Pairs
    random: Sample
    typical: Sample
    clumps: Sample
    blocks: Sample | None
    block_count: int
    mean: float
    side: float


class Tiles(ABC):
    """
    The data of a fit. ``sample`` has the rows in memory: all, unless a ``subsample``.

    The counts of ``rows``, ``individuals`` and ``events`` are of all the data.
    """

    sample: Sample
    subsample: Subsample | None = None
    rows: int
    individuals: float
    events: float

    @abstractmethod
    def prepared(
        self, build: Callable[[Tile], T], label: str, margin: float = 0.0
    ) -> Passes[T]:
        """
        Return passes over what ``build`` makes of each tile.

        A tile includes the rows within the distance ``margin`` of its own, and never
        splits a block. ``label`` names the passes in a progress bar.
        """


class InMemory(Tiles):
    """One tile, of which whatever is built is kept from pass to pass."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.rows = sample, len(sample.unit)
        self.individuals, self.events = float(sample.mass.sum()), float(sample.y.sum())

    def prepared(
        self, build: Callable[[Tile], T], label: str, margin: float = 0.0
    ) -> Passes[T]:
        built = build(Tile(self.sample))
        return lambda job: [job(built)]


def part_of(sample: Sample, rows: Array) -> Sample:
    """Return some sorted rows of a sample that has one row at each site."""
    place = np.arange(len(rows))
    arrays = {
        k: getattr(sample, k) for k in ("y", "design", "offset", "weights", "blocks")
    }
    kept: dict[str, Any] = {k: x[rows] for k, x in arrays.items() if x is not None}
    if sample.blocks is not None:
        kept["blocks"] = np.unique(kept["blocks"], return_inverse=True)[1]
    sites = replace(sample.sites.take(rows), location=place)
    return replace(sample, sites=sites, unit=place, kind=place, **kept)
