"""
The score and information of the map's model, by expectation propagation on blocks.

Given the pseudo-observations z, with covariance C = K + noise, the likelihood is that
of a linear mixed model, and at a fixed point of expectation propagation so is its
score: X'a for the coefficients, and tr[(a a' - P) dC] / 2 for the covariance, where
a = C^-1 z and P is the restricted inverse of C (REML). The information is the average
information of Gilmour, Thompson and Cullis (1995).

Large data are cut into compact blocks, which are treated as independent. Blocks of
ever thinner samples reach the longer scales. Each block has its exact likelihood, so
their sum loses some efficiency, but is not biased.
"""

from copy import copy
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg

from .._typing import Array
from ..latent.margins import Continuous
from ..latent.model import LatentModel
from ..numerics import normal
from ..numerics.linalg import definite_inverse
from .individuals import Individuals
from .kriging import LEAST_NOISE
from .local import latent_slope
from .nodes import Nodes
from .partition import BLOCK, at_all_scales
from .propagation import Cavity
from .systems import cholesky

_NODES, _MOST_NODES = 8000, 24_000  # in compact blocks: usually, and for rare outcomes
_ENOUGH_EVENTS = 800
_MOST_ENTRIES = 2**25  # of the components' matrices: 270 MB
_MOST_SWEEPS = 20
_TOLERANCE = 0.004  # in posterior standard deviations of F
_DIFFERENCE = 1e-5


class Linearized(NamedTuple):
    """The weights of a family's components and the noise, with their slopes."""

    weights: Array
    slopes: Array
    noise: float
    noise_slopes: Array


class Family(Protocol):
    """
    Covariances of F, whose parameters are a function of ``size`` standard normals x.

    Near any values of the parameters they are weighted sums of components. If
    ``linear``, the components are the same for all values.
    """

    @property
    def size(self) -> int: ...

    @property
    def linear(self) -> bool: ...

    def parameters(self, x: Array) -> tuple[Array, Array]:
        """Return the parameters, and their Jacobian in ``x``."""

    def linearized(self, values: Array, /) -> Linearized:
        """Return the components' weights at these parameters."""

    def components(self, values: Array, places: Array, /) -> Array:
        """Return their covariance matrices among places: coordinates, then a group."""


def _budget(model: LatentModel, y: Array, count: int, components: int) -> float:
    """Return how many of ``count`` nodes to put in compact blocks."""
    rarer = int(np.count_nonzero(y))
    if model.margin.binary:
        full = 1 if model.trials is None else model.trials
        rarer = min(rarer, int(np.count_nonzero(full - y)))
    wanted = np.clip(_ENOUGH_EVENTS * count / max(rarer, 1), _NODES, _MOST_NODES)
    return min(wanted, _MOST_ENTRIES / (1.5 * components * BLOCK))


def _inverse(covariance: Array, noise: Array) -> Array:
    matrix = covariance.copy()
    np.einsum("ii->i", matrix)[:] += noise
    lower = linalg.lapack.dpotri(cholesky(matrix), lower=1, overwrite_c=1)[0]
    inverse = lower + lower.T
    np.einsum("ii->i", inverse)[:] /= 2
    return inverse


class _Solved(NamedTuple):
    """
    The mixed model of some ``individuals``: each block's C^-1, and by node the mean
    pseudo-observation, its noise, its entry of a, and its cavity.
    """

    individuals: Individuals
    inverses: list[Array]
    value: Array
    noise: Array
    weights: Array
    cavity: Cavity


class Likelihood:
    """
    The likelihood of changes to the coefficients of ``design``, and of a `Family`.

    ``share`` is the part of the nodes that lie in compact blocks. Each call of
    `score` starts from the pseudo-observations of the call before.
    """

    def __init__(
        self, model: LatentModel, y: Array, design: Array, family: Family
    ) -> None:
        self.model, self.family = model, family
        nodes, sites = Nodes.of(model, y, LEAST_NOISE), model.sites
        start = family.parameters(np.zeros(family.size))[0]
        components = len(family.linearized(start).weights)
        first = np.unique(nodes.of_observation, return_index=True)[1]
        search = sites.snap(sites.hastened()[first])
        blocks, self.compact = at_all_scales(
            search,
            _budget(model, y, len(nodes), components),
        )
        edges = np.cumsum([0, *map(len, blocks)])
        self.blocks = [slice(a, b) for a, b in pairwise(edges)]
        self.share = edges[self.compact] / len(nodes)
        self.nodes = nodes.take(np.concatenate(blocks))
        evidence = self.nodes.evidence
        self.eta, self.design = (x[evidence.observation] for x in (model.eta, design))
        self.in_compact = evidence.node < edges[self.compact]
        self.individuals = Individuals(evidence, 1.0, model.margin.binary)
        self._components: list[Array] = []
        self._cavity = Cavity(np.zeros(len(self.nodes)), np.ones(len(self.nodes)))
        self._eta, self.explained = self.eta, 1.0

    def _solve(self, inverses: list[Array]) -> _Solved:
        precision, pull = self.individuals.natural()
        value, noise = pull / precision, 1 / precision
        weights = np.concatenate([c @ value[s] for c, s in zip(inverses, self.blocks)])
        total = 1 / np.concatenate([c.diagonal() for c in inverses])
        cavity = Cavity(value - weights * total, total - noise)
        return _Solved(copy(self.individuals), inverses, value, noise, weights, cavity)

    def _move(self, at: Linearized, eta: Array, slope: Array) -> None:
        """Carry the pseudo-observations over to other parameters."""
        model, individuals, evidence = self.model, self.individuals, self.nodes.evidence
        lower, upper = model.margin.bounds(evidence.response, eta, model.dispersion)
        individuals.evidence = replace(
            evidence, lower=lower, upper=upper, noise=at.noise
        )
        individuals.prior_variance = 1 - at.noise
        individuals.observed = individuals.observed - slope * (eta - self._eta)
        # A lone binary response says more of its own bound than a stale cavity does.
        kept = self.model.margin.binary and individuals.precision.any()
        shifted = copy(individuals)
        individuals.matched(self._cavity)
        if kept:
            individuals.retreat(shifted, individuals.crowded * 1.0)
        self._eta = eta

    def _propagate(self, covariances: list[Array]) -> _Solved:
        """Bring each block's pseudo-observations near their fixed point."""
        individuals, starts = self.individuals, [s.start for s in self.blocks]
        sizes = np.diff([*starts, len(self.nodes)])
        inverses, moving = [*covariances], np.ones(len(starts), dtype=bool)
        step, last = np.ones(len(starts)), np.zeros(len(self.nodes))
        for _ in range(_MOST_SWEEPS):
            before = individuals.natural()
            for k in np.flatnonzero(moving):
                inverses[k] = _inverse(covariances[k], 1 / before[0, self.blocks[k]])
            solved = self._solve(inverses)
            precision, pull = individuals.matched(solved.cavity)[0] - before
            mean = solved.value - solved.noise * solved.weights
            variance = 1 / (
                1 / np.maximum(solved.cavity.variance, 1e-12) + before[0] + precision
            )
            move = (pull - precision * mean) * np.sqrt(variance)
            size = np.add.reduceat(move**2 + (precision * variance) ** 2, starts)
            moving = size > _TOLERANCE**2 * sizes
            # Whole steps oscillate in patches of one outcome. Aitken's rule damps them.
            repeated = np.add.reduceat(move * last, starts)
            repeated /= np.add.reduceat(last * last, starts) + 1e-300
            step, last = np.clip(step / (1 - np.minimum(repeated, 0.5)), 0.2, 1), move
            individuals.retreat(solved.individuals, np.repeat(step * moving, sizes))
            if not moving.any():
                break
        self._cavity = solved.cavity
        return solved

    def _row_scores(self, eta: Array, cavity: Cavity) -> Array:
        """Differentiate each individual's predictive log likelihood in its eta."""
        model, evidence = self.model, self.individuals.evidence
        margin, response = model.margin, evidence.response
        centre = cavity.mean + self.individuals.shift
        spread = np.sqrt(cavity.variance + evidence.noise)

        def log_likelihood(eta: Array) -> Array:
            lower, upper = margin.bounds(response, eta, model.dispersion)
            z = (lower - centre) / spread
            if not isinstance(margin, Continuous):
                return normal.log_interval(z, (upper - centre) / spread)
            density = margin.log_density(response, margin.mean(eta), model.dispersion)
            return density + (lower**2 - z**2) / 2

        step = _DIFFERENCE / latent_slope(margin, response, eta, model.dispersion)
        return (log_likelihood(eta + step) - log_likelihood(eta - step)) / (2 * step)

    def feasible(self, change: Array) -> bool:
        """Whether these coefficients give means that the margin can have."""
        return self.model.margin.feasible(self.eta + self.design @ change)

    def score(self, change: Array, values: Array, ridge: Array) -> tuple[Array, Array]:
        """
        Return the score and information of ``change``, then of the family's ``values``.

        ``ridge`` is the prior precision of ``change``, which REML integrates over.
        """
        model, family, p = self.model, self.family, len(change)
        margin, at = model.margin, family.linearized(values)
        if not (self._components and family.linear):
            places = self.nodes.places
            self._components = [
                family.components(values, places[s]) for s in self.blocks
            ]
        eta, response = self.eta + self.design @ change, self.nodes.evidence.response
        slope = latent_slope(margin, response, eta, model.dispersion)
        self._move(at, eta, slope)
        solved = self._propagate(
            [np.tensordot(at.weights, k, 1) for k in self._components]
        )
        self.explained = 1 - float(np.median(solved.cavity.variance)) / (1 - at.noise)

        # The coefficients and the noise act on each individual, given all the others.
        individuals, own = solved.individuals, solved.individuals.cavity(solved.cavity)
        count = individuals.evidence.weight
        curvature = 1 / (own.variance + 1 / individuals.precision)
        residual = (individuals.observed - own.mean) * curvature
        rows = residual * slope if margin.binary else self._row_scores(eta, own)
        of_change = (count * self.in_compact * rows) @ self.design
        of_noise = count @ (residual**2 - curvature) / 2 * at.noise_slopes

        # Binary data do not change with the unit of the latent scale, though their
        # pseudo-observations seem to. So that unit is a last parameter, to profile out.
        design = np.column_stack([self.design * slope[:, None], model.centre(eta) / 2])
        among_means, weighted = self._mean_information(solved, design)
        cov = definite_inverse(among_means[:p, :p] + ridge) if p else ridge
        of_field, among_fields = self._field_terms(solved, at, weighted[:, :p], cov)
        information = linalg.block_diag(np.zeros((p, p)), among_fields)
        means = [*range(p), -1]
        information[np.ix_(means, means)] += among_means
        if margin.binary:
            unit = information[-1]
            information = information - np.outer(unit, unit) / unit[-1]
        return np.append(of_change, of_field + of_noise), information[:-1, :-1]

    def _mean_information(self, solved: _Solved, design: Array) -> tuple[Array, Array]:
        """Return X' C^-1 X over compact blocks, and C^-1 X by node; 0 in the others."""
        evidence, precision = solved.individuals.evidence, solved.individuals.precision
        means = evidence.total(design * precision[:, None]) * solved.noise[:, None]
        within, weighted = design - means[evidence.node], np.zeros(means.shape)
        for inverse, s in zip(solved.inverses, self.blocks[: self.compact]):
            weighted[s] = inverse @ means[s]
        scaled = within.T * (evidence.weight * self.in_compact * precision)
        return scaled @ within + means.T @ weighted, weighted

    def _field_terms(
        self, solved: _Solved, at: Linearized, weighted: Array, posterior: Array
    ) -> tuple[Array, Array]:
        """
        Return the score of the family's parameters, apart from the individuals' noise.

        Also return their information, with that of the log of a factor on all of C.
        """
        size = solved.individuals.evidence.total(np.ones(len(self.eta)))
        # How the noise of a node's pseudo-observation follows that of an individual.
        follows = np.where(size > 1, solved.noise / at.noise, 1.0)
        rate = np.append(at.noise_slopes / at.noise, 1.0)
        information = (size - 1).sum() / 2 * np.outer(rate, rate)
        score = np.zeros(len(at.noise_slopes))
        for matrices, inverse, s in zip(self._components, solved.inverses, self.blocks):
            a, absorbed = solved.weights[s], weighted[s] @ posterior @ weighted[s].T
            restricted = inverse - absorbed
            excess = (np.outer(a, a) - restricted).ravel()
            score += matrices.reshape(len(matrices), -1) @ excess @ at.slopes / 2
            score += absorbed.diagonal() @ (1 / size[s]) / 2 * at.noise_slopes
            working = (matrices @ a).T @ at.slopes
            working += np.outer(a * follows[s], at.noise_slopes)
            working = np.column_stack([working, solved.value[s]])
            information += working.T @ restricted @ working / 2
        return score, information
