"""Partitions of the observations into blocks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._typing import Array
from ..numerics.parallel import slices
from ..numerics.ragged import corners, label_rows, run_starts
from .sites import Sites


@dataclass(frozen=True, eq=False)
class Blocks:
    """Each observation's block, numbered from zero, and the tiles' size if any."""

    labels: Array
    size: Array | None = None

    @property
    def counts(self) -> Array:
        """The number of observations in each block."""
        return np.bincount(self.labels)

    def stacks(self, entries: float) -> list[Array]:
        """
        Return the blocks' members as (blocks, size) arrays.

        A stack's matrices have about ``entries`` entries in all.
        """
        order, counts = np.argsort(self.labels, kind="stable"), self.counts
        starts = np.cumsum(counts) - counts
        stacks = []
        for size in np.unique(counts):
            members = order[starts[counts == size, None] + np.arange(size)]
            stacks += [members[s] for s in slices(len(members), entries / size**2)]
        return stacks

    def describe(self) -> str:
        """Say in a few words what the blocks are."""
        counts = self.counts
        if self.size is None:
            return f"{len(counts):,} of up to {counts.max():,} rows"
        return f"{len(counts):,} of {describe_size(self.size)}"


def describe_size(size: Array) -> str:
    """Format one length per axis."""
    return " x ".join(f"{float(f'{length:.4g}'):g}" for length in size)


def tiled(sites: Sites, block_size: Any) -> Blocks:
    """Return regular tiles that start at the smallest coordinates."""
    size = sites.sizes(block_size, "block_size")
    return Blocks(label_rows(sites.tiles(size))[0], size)


def compact(sites: Sites, most: int) -> Blocks:
    """Return compact blocks of at most ``most`` observations."""
    lattice = sites.lattice
    if lattice is not None and sites.filled > 0.5 and not sites.repeated:
        # Equal tiles share their correlations, which saves most of the work.
        shape = np.array(lattice.shape)
        pieces = np.ones(len(shape))
        while np.prod(cells := np.ceil(shape / pieces)) > most:
            pieces[
                np.argmax(np.round((cells - 1) * lattice.spacing / sites.spacing, 6))
            ] += 1
        return tiled(sites, cells * lattice.spacing)

    points = sites.snap(sites.points)
    labels = np.empty(len(sites), dtype=np.intp)
    pending, count = [np.arange(len(sites))], 0
    while pending:
        rows = pending.pop()
        if len(rows) <= most:
            labels[rows], count = count, count + 1
            continue
        axis = np.argmax(np.ptp(corners(points.take(rows, axis=0)), axis=0) // 1024)
        rows = rows[np.argsort(points[rows, axis], kind="stable")]
        pieces = np.ceil(len(rows) / most)
        cut = int(len(rows) * (pieces // 2) / pieces)
        between = np.flatnonzero(run_starts(sites.location[rows]))[1:]
        if len(between):  # one place is split only when it is too large itself
            cut = between[np.argmin(np.abs(between - cut))]
        pending += [rows[cut:], rows[:cut]]
    return Blocks(labels)


def separations(points: Array) -> Array:
    """Return the lags, shaped (D, ..., m, m), within stacked sets of m points."""
    axes_first = np.ascontiguousarray(np.moveaxis(points, -1, 0))
    return axes_first[..., :, None] - axes_first[..., None, :]


def congruent(offsets: Array) -> tuple[Array, Array]:
    """Label stacked integer arrays that are equal; return labels and one of each."""
    flat = np.ascontiguousarray(offsets.reshape(len(offsets), -1))
    as_bytes = flat.view(np.dtype((np.void, flat.strides[0] or flat.itemsize))).ravel()
    _, examples, labels = np.unique(as_bytes, return_index=True, return_inverse=True)
    return labels, examples
