"""The variogram's equations at their root, as the covariance code sees them."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from .._typing import Array
from ..base.estimator import Estimate
from ..inference.equations import Equations, linear_scores
from ..latent.model import LatentModel
from ..numerics.linalg import split_inverse, summing_matrix
from ..numerics.parallel import run_tasks, slices
from ..space.windows import Bins
from .weights import BlockModel

if TYPE_CHECKING:
    from .estimator import VariogramEstimator


def _binned(
    model: BlockModel, points: Array, residuals: Array, labels: Array
) -> tuple[Array, Array]:
    met, local = np.unique(labels, return_inverse=True)
    local, total = local.reshape(labels.shape), 0.0
    for s in slices(len(points), 2**16 / points.shape[1] / max(residuals.shape[1:])):
        scores = model.site_scores(points[s], residuals[s])
        total += summing_matrix(local[s].ravel(), len(met)) @ scores.reshape(
            local[s].size, -1
        )
    return met, np.reshape(total, (len(met), -1, residuals.shape[2]))


class VariogramEquations(Equations):
    """The least-squares and variogram equations, stacked."""

    def __init__(self, estimator: "VariogramEstimator", estimate: Estimate) -> None:
        sample = estimator.sample
        self.estimator, self.estimate, self.mean = (
            estimator,
            estimate,
            estimator.eta(estimate),
        )
        self.sites, self.y, self.size = sample.sites, sample.y, len(estimate.params)
        self.design = self.leverage = sample.design
        self.x = estimator.internal(estimate.params)[sample.design.shape[1] :]
        self.mass, self.reach = 1.0 + (estimator.degrees > 0), estimator.pairs.reach
        self.draw_cost = len(sample) * max(1, estimator.blocks.counts.max() / 25)

    @cached_property
    def latent(self) -> LatentModel:
        return self.estimator.latent(self.estimate, cautious=True)

    def _dependence_scores(self, responses: Array, labels: Array, count: int) -> Array:
        model, residuals = (
            self.estimator.block_model(self.x),
            responses - self.mean[:, None],
        )
        tasks = [
            (model, self.sites.points[rows], residuals[rows], labels[rows])
            for rows in self.estimator.stacks
        ]
        total = np.zeros((count, len(self.x), responses.shape[1]))
        for met, sums in run_tasks(_binned, tasks, "blocks"):
            total[met] += sums
        return total

    def site_scores(self) -> Array:
        n = len(self.y)
        own = self._dependence_scores(self.y[:, None], np.arange(n), n)[:, :, 0]
        return np.hstack([self.design * (self.y - self.mean)[:, None], own])

    def binned_scores(self, responses: Array, bins: Bins) -> Array:
        own = self._dependence_scores(responses, bins.labels, len(bins))
        return np.hstack(
            [
                linear_scores(self.design, self.mean, responses, bins),
                own.astype(np.float32),
            ]
        )

    def inverse_bread(self, published: bool = False) -> Array:
        return self._inverse_bread

    @cached_property
    def _inverse_bread(self) -> Array:
        information = self.estimator.sums(
            self.y - self.mean, self.x, self.estimator.stacks
        )[1]
        bread = linalg.block_diag(self.design.T @ self.design, information)
        return split_inverse(bread, self.design.shape[1])
