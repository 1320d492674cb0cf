"""
What sampling weights mean for a map: how far the sample favours some outcomes.

Weights that follow place or covariates alone do not bias a map, which conditions on
both, and using them would only waste data. So the weights are regressed on the outcome
among neighbouring observations, as

    log E(w) = level(place) + x'b - tilt(place, x) outcome,

where the outcome is 0 or 1 for binary data, and the normal score for others. In a
case-control sample, the tilt is the log of the ratio of the two sampling rates.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from .._typing import Array
from ..latent.model import LatentModel
from ..numerics.linalg import summing_matrix
from ..numerics.parallel import slices

_NEIGHBORS = 12  # locations that are taken to share the level of the weights
_DISTRICT = 40  # locations from which a tilt of their own is estimated
_ROUNDS = 8
_LARGEST_RESIDUAL = 3.0  # in logs: one odd weight must not decide the tilt


def _nearby(tree: cKDTree, count: int) -> sparse.csr_array:
    """Return the matrix that sums over each location's nearest, itself included."""
    count = min(count, tree.n)
    found = [
        tree.query(tree.data[part], np.arange(count) + 1)[1].astype(np.int32).ravel()
        for part in slices(tree.n, 2**20 / count)
    ]
    columns, starts = np.concatenate(found), np.arange(tree.n + 1) * count
    return sparse.csr_array((np.ones(len(columns)), columns, starts), (tree.n,) * 2)


def _log_linear_fit(design: Array, log_w: Array, count: Array) -> tuple[Array, Array]:
    """Fit E(w) = exp(design b), with a constant first; return b and log residuals."""
    weighted = design.T * count
    gram = weighted @ design

    def ridge(residual: Array) -> Array:  # a standard normal prior on each coefficient
        return np.eye(len(gram)) * (np.average(residual**2, weights=count) + 1e-9)

    b = np.linalg.solve(gram + 1e-9 * np.eye(len(gram)), weighted @ log_w)
    for _ in range(_ROUNDS):  # from the mean of the logs to the log of the mean
        residual = np.minimum(log_w - design @ b, _LARGEST_RESIDUAL)
        prior = ridge(residual)
        score = weighted @ np.expm1(residual) - prior @ b
        b = b + np.linalg.solve(gram + prior, score)
    return b, log_w - design @ b


def sampling_tilt(
    model: LatentModel, y: Array, design: Array, weights: Array | None
) -> Array | None:
    """Return each observation's tilt, or None if the weights are all equal."""
    if weights is None or np.ptp(np.log(weights)) < 1e-9:
        return None
    sites, (row, response, count) = model.sites, model.individuals(y)
    if not model.margin.binary:
        response = model.margin.normal_scores(y, model.eta, model.dispersion)[0]
    tree = cKDTree(sites.snap(sites.points[sites.first]))
    place = sites.location[row]
    by_place = summing_matrix(place, tree.n) * count
    near = _nearby(tree, _NEIGHBORS)
    size = (near @ (by_place @ np.ones(len(row))))[:, None]

    x = np.column_stack([np.ones(len(y)), design - design.mean(axis=0)])
    values = np.column_stack(
        [np.log(weights)[row], x[row, 1:], x[row] * response[:, None]]
    )
    values -= (near @ (by_place @ values) / size)[place]
    log_w, values[:, 0] = values[:, 0].copy(), 1
    b, residual = _log_linear_fit(values, log_w, count)

    # What is left of the weights may follow the outcome in some districts. Each one's
    # slope is shrunk by its reliability, which is nil if the slopes vary by chance.
    outcome, wide = values[:, x.shape[1]], _nearby(tree, _DISTRICT)
    residual -= np.average(residual, weights=count)
    terms = np.column_stack([outcome**2, outcome * residual])
    information, score = (wide @ (by_place @ terms)).T
    chance = wide @ ((by_place @ terms[:, 1]) ** 2)
    between = np.sum(score**2 - chance) / (information @ information + 1e-300)
    noise = chance.sum() / (information.sum() + 1e-300)
    between = max(between, 0.0)
    local = between * score / (between * information + noise + 1e-300)
    return -(x @ b[x.shape[1] :] + local[sites.location])
