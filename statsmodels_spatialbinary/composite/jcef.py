"""
The joint composite estimating function of Bai, Kang and Song (2014).

The scores g of pairs between and within clusters are stacked. With W their variance
and D their expected derivative, the estimate minimises g' W^-1 g, with g linearised
at the pairwise estimate. That one step is fully efficient in large samples. Further
steps can slide towards a long range and a large scale, where every score is small.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._typing import Array
from ..base.estimator import Estimate
from ..inference.covariance import model_bins
from ..inference.simulated import simulate_scores
from ..inference.window import STEPS, default_window, window_products
from ..latent.model import LatentModel
from ..numerics.linalg import equilibrated_eigh
from ..numerics.solvers import Solution
from ..space.windows import SlidingWindows, effective_tiles, whole_cells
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
    likelihood: PairLikelihood, x: Array, responses: Array, seed: int
) -> Array:
    """
    Return minus the expected derivative of a score whose margins are not binary.

    Moments of the dependence can be nearly collinear, and then any error in their
    derivatives passes for information. The variance of each pair's score equals
    that derivative, and its error shrinks wherever the moments do.
    """
    p = likelihood.sample.design.shape[1]
    hessians = [likelihood.observed_information(y, x)[:p] for y in responses]
    products = likelihood.simulated_information(x, [seed, 3])
    return np.vstack([np.mean(hessians, axis=0), products[p:]])


def _sensitivities(
    equations: PairEquations, fitted: LatentModel, seed: int
) -> list[Array]:
    """Return minus the expected derivative of each set of pairs' score."""
    x, likelihoods = equations.x, equations.likelihoods
    if fitted.margin.binary:
        return [
            one.expected_information(x) if known is None else known
            for one, known in zip(likelihoods, equations.expected)
        ]
    count = int(np.clip(_SENSITIVITY_WORK / equations.draw_cost, 1, 16))
    responses = fitted.draw(count, [seed, 2]).T.astype(float)
    return [_sensitivity(one, x, responses, seed) for one in likelihoods]


def _subsampled(equations: PairEquations) -> tuple[Array, float]:
    """
    Return the stacked score's variance over windows, and its degrees of freedom.

    Noise in the weights costs more than bias. So the windows are small, and the
    coefficients' moments are taken to be uncorrelated with the others.
    """
    sites, size = equations.sites, default_window(equations)
    size = whole_cells(sites, np.maximum(size / 2, np.minimum(size, 2 * sites.spacing)))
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
    mean_part = np.tile(np.arange(len(equations.x)) < equations.design.shape[1], 2)
    variance *= mean_part[:, None] == mean_part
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


def _moments(estimator: PairwiseEstimator, y: Array, x: Array) -> Array:
    """Return the stacked score, with any penalty among the pairs between clusters."""
    assert estimator.split is not None
    between, within = (likelihood.sums(y, x)[1] for likelihood in estimator.split)
    return np.append(between - estimator.penalty(x)[1], within)


def _step(
    estimator: PairwiseEstimator, start: Array, score: Array, bread: Array
) -> Array:
    """Return the minimum of the quadratic form, within the parameters' bounds."""
    return estimator.box.clip(start + estimator.box.step(start, score, bread))


def combined_equations(
    estimator: PairwiseEstimator, estimate: Estimate
) -> PairEquations:
    """Return JCEF's estimating function, at the point where it was linearised."""
    assert estimator.split is not None
    params = estimate.statistics["pairwise_params"]
    values = estimate.dep_params | estimator.named(params)
    pairwise = replace(estimate, params=params, latent_params=values)
    latent = partial(estimator.latent, pairwise, cautious=True)
    combination = estimate.statistics["combination"]
    return PairEquations(
        estimator.split,
        estimator.internal(params),
        estimator.penalty,
        latent,
        combination,
    )


def refit(estimator: PairwiseEstimator, estimate: Estimate, y: Array) -> Array | None:
    """Apply the same combination of moments to other responses."""
    pairwise = estimator.solve(y, estimate.statistics["pairwise_params"], 100)
    start, (combination, bread) = (
        estimator.internal(pairwise.params),
        estimate.statistics["combination"],
    )
    x = _step(estimator, start, combination @ _moments(estimator, y, start), bread)
    return x if pairwise.converged else None


def refine(
    estimator: PairwiseEstimator,
    weight: str,
    seed: int,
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
    derivatives = _sensitivities(equations, estimator.latent(pairwise), seed)
    derivatives[0] = derivatives[0] + estimator.penalty.bread(start, published=False)
    whitening = _whitening(variance)
    if len(whitening) < len(start):
        pairwise.notes.append(
            "The moments' variance is singular, so JCEF was not applied: this is the "
            "pairwise fit."
        )
        return pairwise
    whitened = whitening @ np.vstack(derivatives)
    combination, bread = whitened.T @ whitening, whitened.T @ whitened

    moments = _moments(estimator, y, start)
    x = _step(estimator, start, combination @ moments, bread)
    while not estimator.likelihood.feasible(x):  # some links let the mean out of range
        x = (x + start) / 2
    value = estimator.likelihood.sums(y, x)[0]
    estimate = estimator.report(
        y, Solution(x, value, pairwise.converged, pairwise.iterations + 1)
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
        "j": (float(residual @ residual), surplus, float(df)),
    }
    estimate.statistics |= statistics
    estimate.method = f"JCEF ({weight})"
    estimate.details["Moments used"] = f"{len(whitening)} of {len(variance)}"
    if df < 3 * len(whitening):
        estimate.notes.append(
            f"The weights of {len(whitening)} moments rest on about {df:.0f} degrees "
            'of freedom, and so are noisy. Compare with weight="bootstrap" or '
            'method="pairwise".'
        )
    return estimate
