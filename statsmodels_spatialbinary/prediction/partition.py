"""Blocks of nodes that are small enough for dense algebra."""

import numpy as np

from .._typing import Array

_WHOLE, BLOCK = 400, 128  # nodes in one exact block, or in each of many
_THINNING, _FEWEST = 6, 40  # from one level to the next, and nodes worth a level


def compact_blocks(
    search: Array, nodes: Array, parts: int, wanted: Array
) -> list[Array]:
    """Cut nodes into equal parts across their longest sides; return those wanted."""
    if parts == 1 or not len(wanted):
        return [np.sort(nodes)] * len(wanted)
    points, half = search[nodes], parts // 2
    axis = int(np.argmax([np.ptp(column) for column in points.T]))
    nodes = nodes[np.argsort(points[:, axis], kind="stable")]
    cut, first = len(nodes) * half // parts, wanted < half
    return [
        *compact_blocks(search, nodes[:cut], half, wanted[first]),
        *compact_blocks(search, nodes[cut:], parts - half, wanted[~first] - half),
    ]


def at_all_scales(search: Array, budget: float) -> tuple[list[Array], int]:
    """Return blocks of nodes, and how many of the first are of unthinned ones."""
    count = len(search)
    if count <= _WHOLE:
        return [np.arange(count)], 1
    shuffled = np.random.default_rng(0).permutation(count)
    levels: list[list[Array]] = []
    while count >= _FEWEST:
        parts = -(-count // BLOCK)
        kept = int(np.clip(budget / BLOCK / (4 if levels else 1), 1, parts))
        wanted = (2 * np.arange(kept) + 1) * parts // (2 * kept)
        levels.append(compact_blocks(search, np.sort(shuffled[:count]), parts, wanted))
        count = count // _THINNING * (parts > 1)
    return [block for level in levels for block in level], len(levels[0])
