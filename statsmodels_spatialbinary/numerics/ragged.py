"""Index arithmetic for runs of unequal length."""

import numpy as np

from .._typing import Array


def run_starts(*keys: Array) -> Array:
    """Return a mask of the rows at which any of the sorted ``keys`` changes."""
    starts = np.zeros(len(keys[0]), dtype=bool)
    starts[:1] = True
    for key in keys:
        changed = key[1:] != key[:-1]
        starts[1:] |= changed.any(axis=1) if changed.ndim == 2 else changed
    return starts


def expand(counts: Array) -> tuple[Array, Array]:
    """Return, for runs of these lengths, each element's run and place in it."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - (np.cumsum(counts) - counts)[run]


def label_rows(table: Array) -> tuple[Array, Array]:
    """Number the distinct rows in sorted order; return labels and one row of each."""
    order = np.lexsort(table.T[::-1])
    starts = run_starts(table[order])
    labels = np.empty(len(table), dtype=np.intp)
    labels[order] = np.cumsum(starts) - 1
    return labels, order[starts]


def padded_runs(labels: Array, length: int) -> tuple[Array, Array, Array]:
    """
    Pack the positions of sorted labels into rows of ``length``, one label to a row.

    Returns the positions, a mask of those that are not padding, and the rows' labels.
    """
    first = np.flatnonzero(run_starts(labels))
    counts = np.diff(first, append=len(labels))
    run, piece = expand(-(-counts // length))
    place = piece[:, None] * length + np.arange(length)
    real = place < counts[run, None]
    return first[run, None] + place * real, real, labels[first][run]
