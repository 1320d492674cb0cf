"""
The latent field at new sites given the responses, by expectation propagation.

Each nearby node's likelihood is replaced by the Gaussian pseudo-observation that
matches its posterior moments; simple kriging from those does the rest. For
continuous responses the pseudo-observations are exact.
"""

from typing import NamedTuple

import numpy as np

from .._limits import enforce_dense
from .._typing import Array
from ..numerics import normal
from ..numerics.linalg import solve_definite
from ..numerics.parallel import run_tasks, slices
from .correlation import isometric
from .model import LatentModel, definite
from .nodes import Evidence, FieldCovariance, Nodes

NEIGHBORS = 40
# Up to this many nodes, all are used for every prediction.
_ALL_NODES = 400
_SWEEPS, _SWEEPS_IF_SHARED = 3, 8
_GRID = np.linspace(-8, 8, 81)
_LEAST_NOISE = 1e-6


class _Factors(NamedTuple):
    """
    Each node's likelihood, in a form whose moments are cheap.

    A single response bounds F + noise. Several bound F itself, through a likelihood
    tabulated on a grid around its posterior. ``value`` is the first bound, or the
    mean of continuous responses.
    """

    value: Array
    upper: Array
    noise: Array
    table_row: Array
    grid: Array
    log_likelihood: Array

    @classmethod
    def of(cls, evidence: Evidence, prior_variance: float) -> "_Factors":
        first = evidence.first
        individuals = np.add.reduceat(evidence.weight, first)
        several = (individuals > 1) & (not evidence.continuous)
        crowd = evidence.take(np.flatnonzero(several))
        grid = table = np.zeros((0, len(_GRID)))
        if several.any():
            centre, variance = crowd.mode(0.0, prior_variance)
            # A one-sided likelihood leaves the prior's whole tail in play.
            one_sided = (np.maximum.reduceat(crowd.lower, crowd.first) < -1e3) | (
                np.minimum.reduceat(crowd.upper, crowd.first) > 1e3
            )
            spread = np.sqrt(
                np.where(one_sided, np.maximum(variance, prior_variance / 3), variance)
            )
            grid = centre[:, None] + spread[:, None] * _GRID
            table = crowd.log_likelihood(grid)
        return cls(
            np.add.reduceat(evidence.lower, first) / evidence.counts,
            evidence.upper[first],
            np.where(several, 0, evidence.noise / individuals),
            np.where(several, np.cumsum(several) - 1, -1),
            grid,
            table,
        )

    def matched(
        self, nodes: Array, mean: Array, variance: Array
    ) -> tuple[Array, Array]:
        """Return the precision, and precision times value, of pseudo-observations."""
        spread = np.sqrt(variance)
        shift, shrink = normal.truncated_moments(
            (self.value[nodes] - mean) / spread, (self.upper[nodes] - mean) / spread
        )
        tabulated = np.flatnonzero(self.table_row[nodes] >= 0)
        if len(tabulated):
            rows = self.table_row[nodes[tabulated]]
            grid = self.grid[rows]
            # A prior narrower than the grid's step would fall between its points.
            spread[tabulated] = np.maximum(spread[tabulated], grid[:, 1] - grid[:, 0])
            z = (grid - mean[tabulated, None]) / spread[tabulated, None]
            log_weight = self.log_likelihood[rows] - z * z / 2
            weight = np.exp(log_weight - log_weight.max(axis=1, keepdims=True))
            weight /= weight.sum(axis=1, keepdims=True)
            shift[tabulated] = (weight * z).sum(axis=1)
            shrink[tabulated] = (weight * z * z).sum(axis=1) - shift[tabulated] ** 2
        shrink = np.clip(shrink, 1e-5, 1 - 1e-10)
        precision = (1 / shrink - 1) / spread**2
        return precision, precision * mean + shift / (shrink * spread)


def _propagate(
    prior: Array, nodes: Array, factors: _Factors, sweeps: int
) -> tuple[Array, Array]:
    """Return the variances and values of pseudo-observations, for stacked sets of nodes."""
    count, size = nodes.shape
    cov, mean = prior.copy(), np.zeros((count, size))
    precision, pull = np.zeros((2, count, size))
    columns, gains = np.empty((count, size, size)), np.empty((count, size))
    for _ in range(sweeps):
        # The rank-one updates of a sweep are applied to one column at a time.
        for k in range(size):
            earlier = (gains[:, None, :k] * columns[:, None, :k, k]) @ columns[:, :k]
            column = columns[:, k] = cov[:, k] - earlier[:, 0]
            marginal = np.maximum(column[:, k], 1e-14)
            cavity = 1 / np.maximum(1 / marginal - precision[:, k], 1 / prior[:, k, k])
            new = factors.matched(
                nodes[:, k], cavity * (mean[:, k] / marginal - pull[:, k]), cavity
            )
            change = new[0] - precision[:, k]
            damping = 1 / (1 + change * marginal)
            gains[:, k] = change * damping
            mean += (
                column
                * (damping * (new[1] - pull[:, k] - change * mean[:, k]))[:, None]
            )
            precision[:, k], pull[:, k] = new
        cov -= (columns.swapaxes(1, 2) * gains[:, None, :]) @ columns
    return 1 / precision, pull / precision


def _predict(
    covariance: FieldCovariance,
    evidence: Evidence,
    places: Array,
    near: Array,
    targets: Array,
    sweeps: int,
) -> tuple[Array, Array]:
    """Krige the (sets, k) targets from the (sets, m) nodes ``near`` them."""
    factors = _Factors.of(evidence, covariance.variance)
    means, variances = [], []
    for part in slices(len(near), 2**19 / near.shape[1] ** 2):
        nodes = near[part]
        matrix = covariance(places[nodes], places[nodes])
        diagonal = np.einsum("...ii->...i", matrix)
        diagonal += factors.noise[nodes] + 1e-12
        values = factors.value[nodes]
        if not evidence.continuous:
            noise, values = _propagate(matrix, nodes, factors, sweeps)
            diagonal += noise
        link = covariance(places[nodes], targets[part])
        with definite(covariance.corr):
            weights = solve_definite(matrix, link)
        means.append(np.einsum("smk,sm->sk", weights, values))
        variances.append(covariance.variance - np.einsum("smk,smk->sk", weights, link))
    return np.concatenate(means).ravel(), np.concatenate(variances).ravel()


def posterior_field(
    model: LatentModel, y: Array, points: Array, groups: Array, neighbors: int | None
) -> tuple[Array, Array, float]:
    """Return the mean and variance of F at new places, and the variance of the noise."""
    nodes = Nodes.of(model, y, _LEAST_NOISE)
    covariance, noise = nodes.covariance, nodes.evidence.noise
    if covariance.variance == 0 or not len(points):
        return np.zeros(len(points)), np.zeros(len(points)), noise
    if neighbors is None:
        neighbors = len(nodes) if len(nodes) <= _ALL_NODES else NEIGHBORS
    size = min(neighbors, len(nodes))
    sets = len(points) if size < len(nodes) else 1
    enforce_dense(
        size, 10.0 * sets * size**3, f"neighbors {neighbors}", "Use fewer neighbors."
    )
    search = model.sites.snap(isometric(model.corr, points))
    order = np.lexsort(search.T[::-1])  # so that a task meets few nodes
    targets, tasks = np.column_stack([points, groups])[order], []
    if size == len(nodes):
        everything = np.arange(size)[None]
        for part in slices(len(points), 2**22 / size):
            tasks.append(
                (
                    covariance,
                    nodes.evidence,
                    nodes.places,
                    everything,
                    targets[None, part],
                    _SWEEPS_IF_SHARED,
                )
            )
    else:
        for part in slices(
            len(points), np.clip(len(points) / 4, 256, 2**22 / size**2 + 256)
        ):
            near = nodes.tree.query(search[order[part]], size)[1].reshape(-1, size)
            met, local = np.unique(near[:, ::-1], return_inverse=True)
            own = nodes.evidence.take(met), nodes.places[met], local.reshape(near.shape)
            tasks.append((covariance, *own, targets[part, None], _SWEEPS))
    mean, variance = map(np.concatenate, zip(*run_tasks(_predict, tasks, "kriging")))
    rank = np.argsort(order)
    return mean[rank], np.maximum(variance[rank], 0), noise
