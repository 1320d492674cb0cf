"""The derivative and variance of the stacked moments, which give JCEF its weights."""

import numpy as np

from .._typing import Array
from ..inference.window import STEPS, default_window, window_products
from ..latent.model import LatentModel
from ..numerics.linalg import whitening
from ..space.windows import SlidingWindows, effective_tiles, whole_cells
from .engine import PairLikelihood
from .equations import PairEquations

# Moments whose correlation matrix has eigenvalues below this are collinear.
_COLLINEAR = 1e-7
_SENSITIVITY_WORK = 3e5  # small data average up to 16 simulated Hessians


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


def sensitivities(
    equations: PairEquations, fitted: LatentModel, seed: int
) -> list[Array]:
    """Return minus the expected derivative of each set of pairs' score."""
    x, likelihoods = equations.x, equations.likelihoods
    if fitted.margin.binary:
        return [one.information for one in equations.influences]
    count = int(np.clip(_SENSITIVITY_WORK / equations.draw_cost, 1, 16))
    responses = fitted.draw(count, [seed, 2]).T.astype(float)
    return [_sensitivity(one, x, responses, seed) for one in likelihoods]


def subsampled_variance(equations: PairEquations) -> tuple[Array, float]:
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


def whitening_rows(variance: Array) -> Array:
    """Return the rows R with R' R = W^-1, leaving out zero and collinear moments."""
    between, within = np.diag(variance).reshape(2, -1)
    live = np.flatnonzero(np.diag(variance) > 1e-14 * np.tile(between + within, 2))
    kept = whitening(variance[np.ix_(live, live)], _COLLINEAR)
    rows = np.zeros((len(kept), len(variance)))
    rows[:, live] = kept
    return rows


def penalty_shares(derivative: Array) -> Array:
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
