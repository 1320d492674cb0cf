"""Residuals on the scale of the latent field, site by site and cell by cell."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array
from ..numerics import normal
from ..numerics.linalg import summing_matrix
from ..space.cells import Cells
from ..space.sites import Sites
from .margins import Bernoulli, Margin
from .model import LatentModel


def outcome_weights(weights: Array, shares: Array, tilt: Array) -> tuple[Array, Array]:
    """Return the weights that an event and a non-event would have in each row."""
    return weights * np.exp(-tilt * (1 - shares)), weights * np.exp(tilt * shares)


class Selection(NamedTuple):
    """
    The weights of rows that were sampled by their response, which are random.

    Given that a row is in the sample, its weight has this ``mean``, and multiplies
    the variance of its residual by ``square``.
    """

    mean: Array
    square: Array

    @classmethod
    def by_class(
        cls, weights: Array, shares: Array, tilt: Array, chance: Array
    ) -> "Selection":
        """High responses have this ``chance``, and are favoured by exp(``tilt``)."""
        high, low = outcome_weights(weights, shares, tilt)
        return cls(1 / (chance / high + (1 - chance) / low), high * low)

    @classmethod
    def of(cls, model: LatentModel, y: Array, weights: Array) -> "Selection":
        """Read it from a model that has a tilt."""
        tilt, eta, cut = model.tilt, model.eta, model.cut(model.eta)
        assert tilt is not None
        if model.margin.binary:
            shares = y if model.trials is None else y / model.trials
            return cls.by_class(weights, shares, tilt, model.margin.mean(eta))
        if cut is not None:
            # The margin may fit badly, so its chances are moved to the observed share.
            high = 1.0 * (y > model.split)
            both = np.average([high, special.ndtr(-cut)], axis=1, weights=weights)
            shift = np.subtract(*special.ndtri(both))
            return cls.by_class(weights, high, tilt, special.ndtr(shift - cut))
        scores = model.margin.normal_scores(y, eta, model.dispersion)[0]
        mean = weights * np.exp(tilt * (np.clip(scores, -4, 4) - tilt / 2))
        return cls(mean, mean**2)


class Residuals(NamedTuple):
    """
    Each site's residual, whose mean is ``load`` times a small shift of the field.

    ``noise`` is its variance under independence. The field's scale is ``slope``
    times that of the linear predictor, and ``design`` is on it. A binary
    response also follows the field's square, in proportion to its ``threshold``.
    ``squares`` sums the individuals' squared residuals, where a site has several.

    If rows were sampled by their response, their weights are random too. Then ``load``
    and ``noise`` are conditional on a row's being in the sample, and ``expected`` is
    its mean weight under that condition, over the weight that it has.
    """

    value: Array
    load: Array
    noise: Array
    slope: Array
    design: Array
    threshold: Array
    squares: Array | None = None
    expected: Array | None = None

    @classmethod
    def of(
        cls,
        margin: Margin,
        y: Array,
        eta: Array,
        design: Array,
        dispersion: float = 1.0,
        trials: Array | None = None,
        weights: Array | None = None,
        selection: Selection | None = None,
    ) -> "Residuals":
        """Return E(Z | y) for binary responses, and Pearson residuals for others."""
        mass = np.ones(len(y)) if trials is None else trials
        squares = expected = None
        if isinstance(margin, Bernoulli):
            threshold = margin.threshold(eta)
            slope = margin.threshold_slope(eta, threshold)
            log_phi = normal.log_density(threshold)
            up, down = (np.exp(log_phi - tail) for tail in normal.log_tails(threshold))
            value, load = y * up - (mass - y) * down, mass * up * down
            if trials is not None:
                squares = y * up**2 + (mass - y) * down**2
                squares = squares if weights is None else squares * weights**2
        else:
            mean, threshold = margin.mean(eta), np.zeros(len(y))
            spread = np.sqrt(margin.variance(mean, dispersion))
            value, load, slope = (
                (y - mean) / spread,
                mass,
                margin.mean_slope(eta) / spread,
            )
        noise = load = np.maximum(load, 1e-100)
        if weights is not None:
            mean_weight, square = selection or (weights, weights**2)
            value, load, noise = value * weights, load * mean_weight, noise * square
            if selection is not None:
                expected = mean_weight / weights
            if selection is not None and not margin.binary:  # then it is approximate
                noise = noise * (value @ value / noise.sum())
        design = design * slope[:, None]
        return cls(value, load, noise, slope, design, threshold, squares, expected)


@dataclass(frozen=True, eq=False)
class CellResiduals:
    """
    Sums over each cell's sites, which add up over any split of the data.

    ``value``, ``load`` and ``noise`` are as in `Residuals`, and ``squares`` sums the
    squared values. The rest are weighted by load: the ``design``; the ``points``, and
    their squared ``lengths``; the positions in the ``plane``; and the ``threshold``.
    ``gram`` is the weighted cross-product of the design over all cells. ``keys`` are
    the place, period and replicate, then the time, also weighted by load.
    """

    value: Array
    load: Array
    noise: Array
    squares: Array
    design: Array
    points: Array
    lengths: Array
    plane: Array
    threshold: Array
    gram: Array
    keys: Array

    @classmethod
    def of(cls, residuals: Residuals, sites: Sites, cells: Cells) -> "CellResiduals":
        """Sum the sites' terms."""
        value, load, noise, _, design, threshold, squares, _ = residuals
        squares = value * value if squares is None else squares
        summing = summing_matrix(cells.labels, len(cells))
        loaded = summing.copy()
        loaded.data *= load[loaded.indices]
        points, keys = sites.flat.points, np.zeros((len(cells), 4))
        lengths = np.einsum("ij,ij->i", points, points)
        sums = [summing @ x for x in (value, load, noise, squares)]
        sums += [loaded @ x for x in (design, points, lengths, sites.plane)]
        sums += [loaded @ threshold, (design.T * load) @ design]
        if cells.keys is not None:
            keys[:, :3] = cells.keys * sums[1][:, None]
        if sites.clock is not None:
            keys[:, 3] = loaded @ sites.points[:, sites.clock.axis] / sites.clock.pace
        sums.append(keys)
        return cls(*sums)

    def mean(self, sums: Array) -> Array:
        """Turn load-weighted sums into means."""
        return (sums.T / self.load).T
