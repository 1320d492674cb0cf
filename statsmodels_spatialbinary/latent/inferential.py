"""The correlation from which standard errors are simulated."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._typing import Array
from ..space.blocks import separations
from ..space.pairs import Chunk, Pairs, fixed_subset
from ..space.sites import Sites
from .correlation import Correlation, decay_distance, shape_at, with_values
from .dependence import Dependence
from .fitting import fit_pairs
from .parameters import to_internal

_PROBES = 400
_LONGEST_STRETCH = 2.0


def _absorbed(corr: Any, sites: Sites, design: Array) -> float:
    """Return the latent variance that a fit of the orthonormal ``design`` takes up."""
    rows = fixed_subset(len(sites), min(len(sites), _PROBES))
    shape = shape_at(corr, separations(sites.points[rows]))
    np.fill_diagonal(shape, 0)
    share = np.sum(shape @ design[rows] * design[rows]) / (len(rows) * (len(rows) - 1))
    return float(np.clip(corr.sill * share, 0, 0.5))


def _distance_kernel(
    dependence: Dependence, fitted: Array, absorbed: float, chunk: Chunk, r: Array
) -> tuple[Array, Array, Array]:
    target = absorbed + (1 - absorbed) * dependence.evaluate(fitted, chunk)[0]
    weight = np.broadcast_to((1 - target**2 + 1e-3) ** -1, chunk.j.shape)
    return -weight * (target - r) ** 2 / 2, weight * (target - r), weight


def for_inference(
    values: dict[str, float],
    dependence: Dependence,
    clear: bool,
    pairs: Pairs,
    sites: Sites,
    design: Array,
) -> Correlation:
    """
    Undo the two ways in which a fitted correlation misleads a simulated variance.

    Fitting the mean takes a share v out of the field, so that residuals show the
    correlation (r - v) / (1 - v): sill and range are refitted with v put back, as
    REML would. And under independence a fit can end at a tiny sill with a huge
    range, which would inflate variances many times: such a range is shortened.
    """
    corr: Any = with_values(dependence.corr, values)
    if "range" not in dependence.names:
        return corr
    if not clear:
        shrink = min(1, 3 * dependence.spacing / decay_distance(corr, 0.05))
        return with_values(corr, {"range": corr.range * shrink})
    longest, spare = _LONGEST_STRETCH * corr.range, 1 - values.get("cluster", 0.0)
    free = tuple(
        replace(p, upper=longest if p.name == "range" else min(p.upper, spare))
        for p in dependence.parameters
        if p.name in ("sill", "range")
    )
    spatial = Dependence(corr, free, dependence.spacing)
    fitted, few = to_internal(free, values), pairs.thinned(2000)
    for _ in range(2):
        kernel = partial(
            _distance_kernel, spatial, fitted, _absorbed(corr, sites, design)
        )
        x = fit_pairs(kernel, spatial, few, (), fitted, 10, 1e-8).x
        corr = with_values(corr, spatial.values(x))
    return corr
