"""Index arithmetic for runs of unequal length."""

import math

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


def corners(table: Array) -> tuple[Array, Array]:
    """Return each column's minimum and maximum; NumPy is slow across a short axis."""
    return np.array([c.min() for c in table.T]), np.array([c.max() for c in table.T])


def expand(counts: Array) -> tuple[Array, Array]:
    """Return, for runs of these lengths, each element's run and place in it."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - (np.cumsum(counts) - counts)[run]


def label_rows(table: Array) -> tuple[Array, Array]:
    """Number distinct integer rows in sorted order; return labels and examples."""
    columns = [column - column.min() for column in table.T]
    shape = [int(column.max()) + 1 for column in columns]
    if math.prod(shape) > 2**62:
        _, examples, labels = np.unique(
            table, return_index=True, return_inverse=True, axis=0
        )
        return labels.ravel(), examples
    keys = np.ravel_multi_index(columns, shape)
    if math.prod(shape) > 4 * len(table):
        _, examples, labels = np.unique(keys, return_index=True, return_inverse=True)
        return labels, examples
    example = np.full(math.prod(shape), -1)
    example[keys] = np.arange(len(table))
    return (np.cumsum(example >= 0) - 1)[keys], example[example >= 0]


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
