"""The default covariance: what windows see, plus what the ladder says they miss."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import distance

from .._typing import Array
from ..latent.ladder import Ladder
from ..latent.residuals import CellResiduals, Residuals
from ..numerics.linalg import envelope, make_definite, symmetric
from ..space.cells import Cells
from ..space.sites import Sites
from ..space.windows import whole_cells
from .influence import Influence, Windows, outer
from .mixture import Mixture

_WINDOW_CELLS = 2.5  # shorter windows cut through the dependence of adjacent cells
_TIMED_WINDOW_CELLS = 1.6  # surveys share the cells, which are then far coarser
_FEWEST_WINDOWS = 16  # about 35 degrees of freedom, which widen intervals by 3%
_FEWEST_ACROSS = 3  # windows along the region, however coarse its cells
_CLUMP = 0.01  # of the region: sites this close are one place at the scales that matter
_LEAST_SHARE = 0.5  # of the model's variance: windows seldom fall lower but by chance
_SQUARED_VARIANCE = 0.5  # relative: a square has twice the relative error of its root
ASSUMED_SILL = 0.3  # for a scale that the regressors hide: typical of real surveys


@dataclass(frozen=True, eq=False)
class Landscape:
    """The residuals' cell sums, with the side of a cell and of the whole region."""

    sums: CellResiduals
    side: float
    extent: Array

    @classmethod
    def of(cls, residuals: Residuals, sites: Sites, cells: Cells) -> "Landscape":
        """Sum the residuals over the cells."""
        return cls(CellResiduals.of(residuals, sites, cells), cells.side, sites.extent)

    @cached_property
    def ladder(self) -> Ladder:
        """The dependence between the cells."""
        return Ladder.of(self.sums, float(self.extent.max()))

    def scales(self) -> Array:
        """Return the sill, range and memory of each part of the likeliest ladder."""
        ladder, sills = self.ladder, self.ladder.best[1:]
        # Cell means show r + t^2 r^2 / 2 + ..., where t is the typical threshold.
        squared = (self.sums.threshold.sum() / self.sums.load.sum()) ** 2
        sills = sills * 2 / (1 + np.sqrt(1 + 2 * squared * sills.sum()))
        table = [sills / max(sills.sum(), 1), ladder.ranges[1:], ladder.memories[1:]]
        return np.column_stack(table)[sills > 0]

    @cached_property
    def plane(self) -> Array:
        """The cells' centres on the map."""
        return self.sums.mean(self.sums.plane)

    @property
    def clusters(self) -> float:
        """The number of equal clumps that the sites are worth."""
        share = self.sums.load / self.sums.load.sum()
        near = distance.cdist(self.plane, self.plane) < _CLUMP * self.extent.max()
        return float(1 / (share @ (near & self.ladder.geometry.together) @ share))

    def default_window(self, sites: Sites) -> Array:
        """Return a window of a few cells, or of more where they lie in clumps."""
        share = self.sums.load / self.sums.load.sum()
        gaps = [np.abs(axis[:, None] - axis) for axis in self.plane.T]
        cells = _WINDOW_CELLS if sites.clock is None else _TIMED_WINDOW_CELLS
        least = max(cells * self.side, sites.spacing / 2)
        area = np.prod(np.sort(self.extent)[-sites.dimension :])
        places = len(share) ** 2 / self.ladder.geometry.place.sum()
        side = max(least, cells * (area / places) ** (1 / sites.dimension))
        while side > least:
            kernel = np.prod([np.maximum(1 - gap / side, 0) for gap in gaps], axis=0)
            if (
                share @ (kernel * self.ladder.geometry.together) @ share
                < 1 / _FEWEST_WINDOWS
            ):
                break
            side = max(side / 1.3, least)
        side = min(side, self.extent.max() / _FEWEST_ACROSS)
        return whole_cells(sites.flat, np.full(len(self.extent), side))


@dataclass(frozen=True)
class GroupEffect:
    """A latent effect of each group, with each site's ``pull`` and its cell."""

    sill: float
    groups: Array
    pull: Array
    cells: Array

    def unseen(self, kernel: Array) -> Array:
        """Return the covariance that it causes between cells that no window joins."""
        shape, size = (self.groups.max() + 1, len(kernel)), self.pull.shape[1]
        sums = [
            sparse.csr_array((x, (self.groups, self.cells)), shape) for x in self.pull.T
        ]
        result = np.zeros((size, size))
        for a, b in zip(*np.triu_indices(size)):
            both = (sums[a].T @ sums[b]).tocoo()
            result[a, b] = result[b, a] = both.data @ (1 - kernel[both.row, both.col])
        return result


def calibrated(
    landscape: Landscape,
    influence: Influence,
    size: Array,
    contrasts: Array | None = None,
    effect: GroupEffect | None = None,
) -> Mixture:
    """
    Return the law of the error of estimates, or of ``contrasts`` of them.

    The components are the ladder's, then the variation within cells, the field's
    square, and any ``effect``.
    """
    ladder, sums = landscape.ladder, landscape.sums
    windows = Windows(landscape.plane, ladder.geometry.together, size, influence)
    local = influence.local(sums)
    parts = [windows.under(one, influence.pull) for one in ladder.components]
    # Where the field happens to vary more, every slope is flatter. The part of this
    # second Hermite term that all thresholds share is in the ladder already.
    bend = influence.bend - influence.pull * sums.threshold.sum() / sums.load.sum()
    fields = np.tensordot(ladder.sills[:, 1:], ladder.components[1:], 1)
    squared = np.tensordot(ladder.weights, np.minimum(fields, 1) ** 2 / 2, 1)
    parts += [windows.under_local(local), windows.under(squared, bend)]
    extra, extra_variance = [1.0, 1.0], [0.0, _SQUARED_VARIANCE]
    if effect is not None:
        unseen = effect.unseen(windows.kernel)
        parts.append((unseen, 0 * unseen))
        extra.append(effect.sill)
        extra_variance.append(2 * effect.sill**2 / max(effect.groups.max(), 1))
    truth, seen = (np.array([symmetric(x) for x in side]) for side in zip(*parts))
    sills = np.hstack([ladder.sills, np.tile(extra, (len(ladder.weights), 1))])
    sill_cov = np.pad(ladder.sill_cov, ((0, 0), (0, len(extra)), (0, len(extra))))
    for k, variance in enumerate(extra_variance, len(ladder.ranges)):
        sill_cov[:, k, k] = variance
    for k in 1 + np.flatnonzero(ladder.hidden[1:])[:1]:
        sills[:, k], sill_cov[:, k, k] = ASSUMED_SILL, 2 * ASSUMED_SILL**2

    mean_sills = ladder.weights @ sills
    of_means = mean_sills[: len(ladder.ranges)] @ np.einsum(
        "kcc->kc", ladder.components
    )
    by_cell = local + outer(influence.pull) * of_means[:, None, None]
    observed = windows.observed()
    if contrasts is not None:
        truth, seen, by_cell, observed = (
            contrasts @ x @ contrasts.T for x in (truth, seen, by_cell, observed)
        )
    lowest = _LEAST_SHARE * sills
    lowest[:, len(ladder.ranges)] *= _LEAST_SHARE  # the least certain component
    estimates = [
        envelope(observed + missed, make_definite(floor))
        for missed, floor in zip(
            np.tensordot(sills, truth - seen, 1), np.tensordot(lowest, truth, 1)
        )
    ]
    noise = windows.relative_noise(by_cell, np.tensordot(mean_sills, seen, 1))
    parameters = (
        sills,
        sill_cov,
        truth,
        seen,
        noise,
        ladder.fewest_df,
        np.eye(len(noise)),
    )
    return Mixture(ladder.weights, np.array(estimates), *parameters)


def of_own_field(
    scores: Array, mass: Array, sites: Sites, cells: Cells, size: Array
) -> Mixture:
    """Return the law of a total of ``scores``, taken to be a field of their own."""
    scores = scores - mass * (scores.sum() / mass.sum())
    spread = np.sqrt(scores @ scores / mass.sum()) + 1e-150
    ones = np.ones(len(mass))
    residuals = Residuals(scores / spread, mass, mass, ones, ones[:, None], 0 * ones)
    return of_total(Landscape.of(residuals, sites, cells), spread, size)


def of_total(landscape: Landscape, spread: float, size: Array) -> Mixture:
    """Return the law of the total of residuals that were divided by ``spread``."""
    sums, total = landscape.sums, landscape.sums.load.sum()
    share = (sums.load / total)[:, None]
    influence = Influence(
        sums.value[:, None] / total,
        share,
        0 * share,
        share[:, None],
        share[:, None] / total,
    )
    return calibrated(landscape, influence, size).times(np.array([[spread * total]]))
