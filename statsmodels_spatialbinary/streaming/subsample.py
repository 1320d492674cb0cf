"""The cells that are held in memory: for starts, near pairs, and the latent model."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._limits import enforce
from .._typing import Array
from ..base.sample import Sample
from ..space.lattice import Lattice
from ..space.pairing import PairRule, find_pairs
from ..space.pairs import LatticePairs
from ..space.sites import Sites
from .footprint import Footprint, excerpt
from .stream import Stream, part_of
from .tiles import TILE_SIDE, Runner, refuse

SPREAD = 100_000  # random cells, whose fit is within about 0.005 of the whole one
STARS = 2_000  # so many centres fix a correlation to a few percent
_STAR_CELLS = 64  # some seven for each doubling of the distance
_STAR_REACH = 4  # the region over the longest distance that pairs must measure
_PATCH = 100  # cells a side: wider than any default block or lag
_LIMITED_CELLS = 1e6  # the limit on pairs is held to so many cells, as tiles are small


def full_patch(lattice: Lattice, side: int = _PATCH) -> Sites:
    """Return a square of cells with no gaps, from which defaults can be read."""
    shape = [min(length, side) for length in lattice.shape]
    return excerpt(lattice, np.indices(shape).reshape(2, -1).T)


def lags_of(
    footprint: Footprint, rule: PairRule, weights: object = None
) -> tuple[PairRule, LatticePairs]:
    """Return the settled rule, and its pairs on a small lattice that shows its lags."""
    lattice = footprint.lattice
    reach = min((rule.max_dist or 0) / lattice.spacing.min(), TILE_SIDE)
    shape = np.minimum(lattice.shape, max(_PATCH, int(reach) + 2))
    sites = full_patch(replace(lattice, shape=tuple(shape)), shape.max())
    rule = rule.settled(sites)
    pairs = find_pairs(sites, rule, weights=weights)  # type: ignore[arg-type]
    assert isinstance(pairs, LatticePairs)
    count = len(pairs.lags) * min(footprint.count, _LIMITED_CELLS)
    what = f"{rule.describe()} gives about {count:,.0f} pairs for each million cells"
    enforce("max_lattice_pairs", count, what, "Use a smaller max_dist.")
    return rule, pairs


def cell_lags(pairs: LatticePairs, lattice: Lattice) -> Array:
    """Return the lags of pairs in cells."""
    return np.round(pairs.lags / lattice.spacing).astype(np.intp)


def _stars(footprint: Footprint, rng: np.random.Generator) -> Array:
    """Return cells that lie at every distance from one another."""
    if footprint.count <= STARS * _STAR_CELLS:
        return footprint.random(footprint.count, rng)
    centres = footprint.cells(footprint.random(STARS, rng))
    size = len(centres), _STAR_CELLS
    radius = (max(footprint.lattice.shape) / _STAR_REACH) ** rng.random(size)
    steps = radius * np.exp(2j * np.pi * rng.random(size))
    steps = np.round(np.stack([steps.real, steps.imag], axis=-1)).astype(np.intp)
    keys = footprint.keys(centres[:, None] + steps)
    return np.union1d(footprint.keys(centres), keys[keys >= 0])


@dataclass(frozen=True, eq=False)
class Subsample:
    """The loaded cells, their sorted ``keys``, and their near ``pairs``."""

    sample: Sample
    keys: Array
    pairs: LatticePairs
    spread: Array
    stars: Array

    def at(self, *keys: Array) -> Sample:
        """Return the sample of the cells in any of these sets."""
        return part_of(self.sample, self.keys.searchsorted(np.unique(np.hstack(keys))))


class Wanted(NamedTuple):
    """The ``anchors`` of pairs at the lags of ``pattern``, and ``more`` cells."""

    anchors: Array
    pattern: LatticePairs
    more: Array


def subsample(
    stream: Stream, wanted: Wanted, edges: list[Array], run: Runner
) -> Subsample:
    """Load all that a fit keeps in memory, in one pass."""
    footprint, (anchors, pattern, more) = stream.footprint, wanted
    lags, rng = cell_lags(pattern, footprint.lattice), np.random.default_rng(0)
    partners = footprint.keys(footprint.cells(anchors)[:, None] + lags)
    if np.count_nonzero(partners >= 0) < len(anchors) / 2:
        refuse(
            "A fit to scattered cells, few of which have neighbours,",
            "Pass those cells as a data frame.",
        )
    spread, stars = footprint.random(SPREAD, rng), _stars(footprint, rng)
    sets = anchors, partners[partners >= 0], more, spread, stars, stream.witnesses
    keys = np.unique(np.concatenate(sets))
    sample = stream.gather(keys, edges, run)
    sample = replace(sample, codings=stream.codings, curves=stream.curves)
    # A lattice of its own for each anchor: a line that holds its partners.
    table = np.column_stack([anchors, partners])
    occupant = np.where(table >= 0, keys.searchsorted(table), -1).ravel()
    pairs = replace(
        pattern,
        occupant=occupant,
        anchors=np.arange(0, table.size, table.shape[1]),
        steps=np.arange(1, table.shape[1]),
        size=len(keys),
    )
    return Subsample(sample, keys, pairs, spread, stars)
