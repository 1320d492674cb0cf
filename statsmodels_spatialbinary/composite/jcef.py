"""
The joint composite estimating function of Bai, Kang and Song (2014).

The scores g of pairs between and within clusters are stacked. With W their variance
and D their expected derivative, the estimate solves D' W^-1 g = 0, the equation
for the minimum of g' W^-1 g.
"""

from functools import partial
from typing import Any

import numpy as np

from .._typing import Array
from ..base.estimator import Estimate
from ..inference.covariance import model_bins
from ..inference.simulated import simulate_scores
from ..inference.tests import joint_df
from ..inference.window import STEPS, default_window, window_products
from ..numerics.linalg import equilibrated_eigh
from ..numerics.solvers import Box, Solution, find_root
from ..space.windows import SlidingWindows, effective_tiles
from .engine import PairLikelihood
from .equations import PairEquations
from .estimator import PairwiseEstimator

# Moments whose correlation matrix has eigenvalues below this are collinear.
_COLLINEAR = 1e-7
# Fewer clusters than this cannot support moments of their own.
FEWEST_CLUSTERS = 8
_SENSITIVITY_WORK = 3e5


def clusters_with_pairs(estimator: PairwiseEstimator) -> int:
    """Count the clusters with a pair inside, if there are also pairs between."""
    if estimator.split is None:
        return 0
    return len(np.unique(estimator.sample.clusters[estimator.split[1].degrees > 0]))


def _sensitivity(
    equations: PairEquations, likelihood: PairLikelihood, known: Array | None, seed: int
) -> Array:
    """Return minus the expected derivative of one set of pairs' score."""
    if known is not None:
        return known
    if likelihood.law.margin.binary:
        return likelihood.expected_information(equations.x)
    count = int(np.clip(_SENSITIVITY_WORK / equations.draw_cost, 1, 16))
    draws = equations.latent.draw(count, [seed, 2]).T.astype(float)
    return np.mean(
        [likelihood.observed_information(y, equations.x) for y in draws], axis=0
    )


def _subsampled(equations: PairEquations) -> tuple[Array, float]:
    """Return the stacked score's variance over windows, and its degrees of freedom."""
    size = default_window(equations)
    windows = SlidingWindows.of(equations.sites, size, STEPS)
    bins, mass = windows.bins, equations.mass
    scores = np.zeros((len(bins), equations.size))
    np.add.at(scores, bins.labels, equations.site_scores())
    shares = (
        np.bincount(bins.labels, mass)[:, None, None]
        / mass.sum()
        * np.eye(equations.size)
    )
    tiles = effective_tiles(equations.sites, size, mass)
    variance = window_products(windows, shares, scores[:, :, None])[0]
    return variance * tiles / max(tiles - 1, 1), 1.5**equations.sites.dimension * max(
        tiles - 1, 1
    )


def _whitening(variance: Array) -> Array:
    """Return the rows R with R' R = W^-1, leaving out zero and collinear moments."""
    between, within = np.diag(variance).reshape(2, -1)
    live = np.flatnonzero(np.diag(variance) > 1e-14 * np.tile(between + within, 2))
    scale, values, vectors = equilibrated_eigh(variance[np.ix_(live, live)])
    keep = values > _COLLINEAR * values[-1]
    rows = np.zeros((keep.sum(), len(variance)))
    rows[:, live] = (vectors[:, keep] / np.sqrt(values[keep])).T / scale
    return rows


def _moments(estimator: PairwiseEstimator, y: Array, x: Array) -> tuple[float, Array]:
    """Return the log likelihood and the stacked score, penalised between clusters."""
    assert estimator.split is not None
    between, within = (likelihood.sums(y, x) for likelihood in estimator.split)
    return between[0] + within[0], np.append(
        between[1] - estimator.penalty(x)[1], within[1]
    )


def _solve(
    estimator: PairwiseEstimator,
    y: Array,
    start: Array,
    combination: Array,
    bread: Array,
    maxiter: int,
) -> Solution:
    published = estimator.penalty.bread(start, True) - estimator.penalty.bread(
        start, False
    )
    slope = bread + combination[:, : len(start)] @ published
    return find_root(
        lambda x: (combination @ _moments(estimator, y, x)[1], slope),
        start,
        estimator.box,
        1.0,
        maxiter,
        1e-9,
    )


def refit(estimator: PairwiseEstimator, estimate: Estimate, y: Array) -> Array | None:
    """Solve the same combination of moments for other responses."""
    pairwise = estimator.solve(y, estimate.params, 100)
    start = estimator.internal(pairwise.params)
    solution = _root(estimator, y, start, *estimate.statistics["combination"], 50)[0]
    return solution.x if pairwise.converged and solution.converged else None


def _root(
    estimator: PairwiseEstimator,
    y: Array,
    start: Array,
    combination: Array,
    bread: Array,
    maxiter: int,
) -> tuple[Solution, bool]:
    """
    Solve the combined equations, and say whether the dependence had to be held.

    A weakly identified range can leave them without a root. The pairwise estimate
    of the dependence is consistent too, so the coefficients are then solved alone.
    """
    solution = _solve(estimator, y, start, combination, bread, min(maxiter, 40))
    if solution.converged or maxiter < 10:
        return solution, False
    p = estimator.sample.design.shape[1]

    def equations(coefficients: Array) -> tuple[Array, Array]:
        x = np.append(coefficients, start[p:])
        return combination[:p] @ _moments(estimator, y, x)[1], bread[:p, :p]

    held = find_root(equations, start[:p], Box.unbounded(p), 1.0, maxiter, 1e-9)
    return held._replace(x=np.append(held.x, start[p:])), True


def refine(
    estimator: PairwiseEstimator,
    weight: str,
    seed: int,
    maxiter: int,
    pairwise: Estimate,
) -> Estimate:
    """Improve a pairwise estimate by weighting the two kinds of pairs optimally."""
    assert estimator.split is not None
    y, start = estimator.sample.y, estimator.internal(pairwise.params)
    latent = partial(estimator.latent, pairwise, cautious=True)
    equations = PairEquations(estimator.split, start, estimator.penalty, latent)
    if weight == "bootstrap":
        simulated = simulate_scores(equations, model_bins(equations), [seed, 1])
        variance, df = simulated.variance, simulated.precision
    else:
        variance, df = _subsampled(equations)
    derivatives = [
        _sensitivity(equations, likelihood, known, seed)
        for likelihood, known in zip(estimator.split, equations.expected)
    ]
    derivatives[0] = derivatives[0] + estimator.penalty.bread(start, published=False)
    whitening = _whitening(variance)
    whitened = whitening @ np.vstack(derivatives)
    combination, bread = whitened.T @ whitening, whitened.T @ whitened

    solution, held = _root(estimator, y, start, combination, bread, maxiter)
    value, moments = _moments(estimator, y, solution.x)
    estimate = estimator.report(
        y,
        solution._replace(
            value=value, converged=solution.converged and pairwise.converged
        ),
    )
    # Hansen's statistic: what no change of the parameters could remove.
    basis = np.linalg.qr(
        whitened / np.maximum(np.linalg.norm(whitened, axis=0), 1e-300)
    )[0]
    residual = whitening @ moments - basis @ (basis.T @ (whitening @ moments))
    surplus = max(len(whitening) - len(start), 0)
    statistics: dict[str, Any] = {
        "combination": (combination, bread),
        "pairwise_params": pairwise.params,
        "weight": weight,
        "j": (float(residual @ residual), surplus, joint_df(df, surplus)),
    }
    estimate.statistics |= statistics
    estimate.method = f"JCEF, {weight} weights"
    estimate.details["Moments used"] = f"{len(whitening)} of {len(variance)}"
    if held:
        estimate.notes.append(
            "The joint equations have no root in the dependence parameters, so these "
            "are the pairwise estimates."
        )
    if df < 3 * len(whitening):
        estimate.notes.append(
            f"The weights of {len(whitening)} moments rest on about {df:.0f} degrees of "
            'freedom, and so are noisy. Compare with weight="bootstrap" or method="pairwise".'
        )
    return estimate
