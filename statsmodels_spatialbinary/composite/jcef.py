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
from ..numerics.linalg import equilibrated_eigh, split_inverse, symmetric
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
# Beyond this correlation the moments are too far from linear for one step.
_NEARLY_EQUAL = 0.999
_SUSPECT_SHIFT = 3.0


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


def _penalty_shares(derivative: Array) -> Array:
    """
    Return the matrix that divides the penalty's pull between the two sets of moments.

    Each set takes the part that its information bears. Any other split would make
    the sets seem to disagree wherever the pull is strong, as near a sill of 1.
    """
    total = np.add(*np.split(derivative, 2))
    scale = np.sqrt(np.maximum(np.abs(np.diag(total)), 1e-300))
    unit = np.outer(scale, scale)
    shares = derivative @ (np.linalg.pinv(total / unit, 1e-10) / unit)
    shares[: len(total)] = np.eye(len(total)) - shares[len(total) :]
    return shares


def _moments(estimator: PairwiseEstimator, y: Array, x: Array, shares: Array) -> Array:
    """Return the stacked score, less each set's share of the penalty's pull."""
    assert estimator.split is not None
    scores = np.concatenate([one.sums(y, x)[1] for one in estimator.split])
    return scores - shares @ estimator.penalty(x)[1]


def _degenerate(estimator: PairwiseEstimator, x: Array) -> bool:
    """Whether the fit has left no noise between some rows of a cluster."""
    assert estimator.split is not None
    dependence, sample = estimator.dependence, estimator.sample
    if not {"sill", "cluster"} & set(dependence.names):
        return False
    own = x[sample.design.shape[1] :][: len(dependence.parameters)]
    return any(
        dependence.evaluate(own, chunk, sample.clusters)[0].max() > _NEARLY_EQUAL
        for chunk in estimator.split[1].pairs.chunks()
    )


def _largest_shift(
    estimator: PairwiseEstimator, move: Array, derivative: Array, variance: Array
) -> float:
    """Return how many of its pairwise standard errors any coefficient has moved."""
    basis = estimator.sample.basis
    step = split_inverse(symmetric(np.add(*np.split(derivative, 2))), len(basis))
    rows = basis @ np.tile(step[: len(basis)], 2)
    errors = np.sqrt(np.abs(np.diag(rows @ variance @ rows.T)))
    return float(np.max(np.abs(basis @ move[: len(basis)]) / errors))


def _not_applied(pairwise: Estimate, reason: str) -> Estimate:
    pairwise.notes.append(
        f"{reason}, so JCEF was not applied: this is the pairwise fit."
    )
    return pairwise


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
    combination, bread = estimate.statistics["combination"]
    equations = PairEquations(
        estimator.split,
        estimator.internal(params),
        estimator.penalty,
        latent,
        (combination, bread, combination @ _saved_shares(estimate)),
    )
    equations.tuned_on_windows = estimate.statistics["weight"] == "subsample"
    return equations


def _saved_shares(estimate: Estimate) -> Array:
    # Without them, the penalty is among the pairs between clusters.
    size = len(estimate.params)
    return estimate.statistics.get("penalty_shares", np.eye(2 * size, size))


def refit(estimator: PairwiseEstimator, estimate: Estimate, y: Array) -> Array | None:
    """Apply the same combination of moments to other responses."""
    start = estimator.resolve(y, estimate.statistics["pairwise_params"])
    if start is None or _degenerate(estimator, start):
        return start
    combination, bread = estimate.statistics["combination"]
    moments = _moments(estimator, y, start, _saved_shares(estimate))
    return _step(estimator, start, combination @ moments, bread)


def refine(
    estimator: PairwiseEstimator,
    weight: str,
    seed: int,
    pairwise: Estimate,
) -> Estimate:
    """Improve a pairwise estimate by weighting the two kinds of pairs optimally."""
    assert estimator.split is not None
    y, start = estimator.sample.y, estimator.internal(pairwise.params)
    if _degenerate(estimator, start):
        return _not_applied(
            pairwise,
            "Some rows of a cluster are fitted as near copies, as duplicates would be",
        )
    latent = partial(estimator.latent, pairwise, cautious=True)
    equations = PairEquations(estimator.split, start, estimator.penalty, latent)
    if weight == "bootstrap":
        simulated = simulate_scores(equations, model_bins(equations), [seed, 1])
        variance, df = simulated.variance, simulated.precision
    else:
        variance, df = _subsampled(equations)
    derivative = np.vstack(_sensitivities(equations, estimator.latent(pairwise), seed))
    shares = _penalty_shares(derivative)
    derivative += shares @ estimator.penalty.bread(start, published=False)
    whitening = _whitening(variance)
    if len(whitening) < len(start):
        return _not_applied(pairwise, "The moments' variance is singular")
    whitened = whitening @ derivative
    combination, bread = whitened.T @ whitening, whitened.T @ whitened

    moments = _moments(estimator, y, start, shares)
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
        "penalty_shares": shares,
        "weight": weight,
        "j": (float(residual @ residual), surplus, float(df)),
    }
    estimate.statistics |= statistics
    estimate.method = f"JCEF ({weight})"
    estimate.details["Moments used"] = f"{len(whitening)} of {len(variance)}"
    shift = _largest_shift(estimator, x - start, derivative, variance)
    if shift > _SUSPECT_SHIFT:
        estimate.warnings.append(
            f"JCEF moves a coefficient {shift:.1f} standard errors from the pairwise "
            "fit, so pairs within and between clusters disagree. See jtest(), and "
            'compare with method="pairwise".'
        )
    if df < 3 * len(whitening):
        estimate.notes.append(
            f"The weights of {len(whitening)} moments rest on about {df:.0f} degrees "
            'of freedom, and so are noisy. Compare with weight="bootstrap" or '
            'method="pairwise".'
        )
    return estimate
