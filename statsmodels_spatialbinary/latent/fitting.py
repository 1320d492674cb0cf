"""Estimate the latent correlation from pairs, with the margins held fixed."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import special

from .._typing import Array
from ..numerics import bivariate
from ..numerics.parallel import add_up, run_tasks
from ..numerics.solvers import Solution, maximize
from ..space.pairs import Chunk, Pairs
from .correlation import Correlation, scaled_distance, with_values
from .dependence import Dependence
from .margins import Bernoulli, Margin
from .parameters import box_of, to_internal
from .timed import Timed

# Maps a chunk, its correlations and per-site arrays to each pair's log likelihood,
# its derivative in the correlation, and an estimate of the information.
Kernel = Callable[..., tuple[Array, Array, Array]]

_SCREENING_PAIRS = 60_000  # enough for a start, at a few milliseconds
_FITTING_PAIRS = 150_000  # bounds the cost of a fit that is only a stand-in
# Exceeded by chance in about one independent data set in 200.
_CLEAR_EVIDENCE = 9.0


class Screen:
    """
    Products of normal scores over a sample of pairs.

    With e = E(Z | y) of variance v, a product e_i e_j has mean near r v_i v_j. That
    gives starting values, and a score test of independence, at little cost.
    """

    def __init__(
        self,
        pairs: Pairs,
        scores: Array,
        variances: Array,
        trials: Array | None = None,
        weights: Array | None = None,
    ) -> None:
        self.pairs, self.terms = pairs, []
        mass = np.ones(len(scores)) if trials is None else trials
        scores, variances = scores * mass, variances * mass
        # Unequal sampling weights leave this share of the information.
        self.efficiency = 1.0
        if weights is not None:
            self.efficiency = float((mass @ weights) ** 2 / (mass @ weights**2))
            self.efficiency = (self.efficiency / mass.sum()) ** 2
        sample = pairs.thinned(_SCREENING_PAIRS)
        self.share = len(sample) / len(pairs)
        for chunk in sample.chunks():
            i, j = chunk.i, chunk.j
            product, weight = scores[i] * scores[j], variances[i] * variances[j]
            if trials is not None:  # individuals are not paired with themselves
                product = np.where(i == j, (product - variances[i]) / 2, product)
                weight = np.where(i == j, weight * (1 - 1 / mass[i]) / 2, weight)
            if weights is not None:
                both = weights[i] * weights[j]
                product, weight = product * both, weight * both
            if chunk.weight is not None:
                product, weight = (x * (chunk.weight > 0) for x in (product, weight))
            if chunk.distance.shape != product.shape:
                product, weight = (x.sum(1, keepdims=True) for x in (product, weight))
            self.terms.append((chunk, product, weight))

    def fit(self, corr: Correlation) -> tuple[float, float]:
        """Return the least-squares sill for this shape, and its chi-square."""
        cross = square = 1e-300
        for chunk, product, weight in self.terms:
            shape = corr.shape(scaled_distance(corr, chunk.distance, chunk.lag))
            if isinstance(corr, Timed):
                shape = shape * corr.persistence(corr.elapsed(chunk.lag()))[0]
            cross += (shape * product).sum()
            square += (shape * shape * weight).sum()
        return cross / square, self.efficiency * max(cross, 0) ** 2 / square

    def start(self, dependence: Dependence) -> dict[str, float]:
        """Return the best of the candidate starting values."""
        candidates = dependence.candidates(self.pairs)
        fits = [self.fit(with_values(dependence.corr, c)) for c in candidates]
        best = int(np.argmax([round(chi2, 6) for _, chi2 in fits]))
        values = candidates[best]
        if "sill" in dependence.names:
            values["sill"] = float(np.clip(fits[best][0], 0.02, 0.9))
            values["sill"] *= 0.7 if "cluster" in dependence.names else 1
        if "cluster" in dependence.names:
            values["cluster"] = min(
                0.4 * values["sill"] + 0.01, (1 - values["sill"]) / 2
            )
        return values

    def clear(self, corr: Correlation) -> bool:
        """Whether the data show dependence of this shape beyond doubt."""
        return self.fit(corr)[1] > _CLEAR_EVIDENCE


class Individuals(NamedTuple):
    """Binary responses, perhaps counted among ``trials``, and sampling weights."""

    y: Array
    trials: Array | None = None
    weights: Array | None = None

    @property
    def plain(self) -> bool:
        """Whether each row is one individual, and all weigh the same."""
        return self.trials is None and self.weights is None

    @property
    def shares(self) -> Array:
        """Each row's mean response."""
        return self.y if self.trials is None else self.y / self.trials

    def screen(self, pairs: Pairs, margin: Margin, eta: Array) -> Screen:
        """Return the screen of these responses."""
        scores = margin.normal_scores(self.shares, eta, 1.0)
        return Screen(pairs, *scores, self.trials, self.weights)

    def tallies(self) -> tuple[Array, Array, Array]:
        """Return the arrays that `pair_counts` needs, scaled to about 1 a row."""
        mass = np.ones(len(self.y)) if self.trials is None else self.trials
        weight = np.ones(len(mass)) if self.weights is None else self.weights
        return self.y, mass - self.y, weight / np.mean(weight * mass)


def pair_counts(
    chunk: Chunk, events: Array, others: Array, weight: Array
) -> tuple[Array, Array, Array, Array]:
    """Weigh the pairs of individuals whose responses are 11, 10, 01 and 00."""
    i, j = chunk.i, chunk.j
    same = i == j
    share = weight[i] * weight[j] / (1 + same)
    first, second = share * events[i], share * others[i]
    events, others = events[j], others[j]
    return (
        first * (events - same),
        first * others,
        second * events,
        second * (others - same),
    )


def _tile_sums(
    tile: Pairs, shared: tuple[Kernel, Dependence, Array], *per_site: Array
) -> list[Any]:
    kernel, dependence, x = shared
    parts = []
    for chunk in tile.chunks():
        r, jacobian = dependence.evaluate(x, chunk)
        value, slope, information = map(chunk.weighted, kernel(chunk, r, *per_site))
        if r.shape != slope.shape:  # one correlation per lag
            slope, information = slope.sum(axis=1), information.sum(axis=1)
        jacobian = jacobian.reshape(len(x), slope.size)
        parts.append(
            (value.sum(), jacobian @ slope, jacobian * information @ jacobian.T)
        )
    return add_up(parts)


def fit_pairs(
    kernel: Kernel,
    dependence: Dependence,
    pairs: Pairs,
    per_site: tuple[Array, ...],
    start: Array,
    maxiter: int = 100,
    tolerance: float = 1e-10,
) -> Solution:
    """Maximise the sum of ``kernel`` over the pairs."""

    def objective(x: Array) -> Any:
        tasks = pairs.tasks((kernel, dependence, x), *per_site)
        return add_up(run_tasks(_tile_sums, tasks, "dependence"))

    box = box_of(dependence.parameters)
    terms = len(pairs) * (1.0 if pairs.weight is None else pairs.weight.mean())
    return maximize(objective, start, box, terms, maxiter, tolerance, polish=True)


def _probit_kernel(
    chunk: Chunk, r: Array, sign: Array, threshold: Array, half: Array
) -> tuple[Array, Array, Array]:
    i, j = chunk.i, chunk.j
    terms = bivariate.quadrant(
        threshold[i], threshold[j], r, sign[i], sign[j], half[i], half[j]
    )
    return terms.log_p, terms.d_r, terms.d_r**2


def _counted_probit_kernel(
    chunk: Chunk, r: Array, threshold: Array, half: Array, *tallies: Array
) -> tuple[Array, Array, Array]:
    i, j, parts = chunk.i, chunk.j, []
    quadrant = partial(bivariate.quadrant, threshold[i], threshold[j], r)
    signs = (1.0, 1.0), (1.0, -1.0), (-1.0, 1.0), (-1.0, -1.0)
    for count, (a, b) in zip(pair_counts(chunk, *tallies), signs):
        terms = quadrant(np.full(i.shape, a), np.full(j.shape, b), half[i], half[j])
        parts.append((count * terms.log_p, count * terms.d_r, count * terms.d_r**2))
    value, slope, information = add_up(parts)
    return value, slope, information


def normal_copula(a: Array, b: Array, r: Array) -> bivariate.Quadrant:
    """Return the log density of the Gaussian copula, and its derivatives."""
    precision = 1 / ((1 - r) * (1 + r))
    b_given_a, a_given_b = (b - r * a) * precision, (a - r * b) * precision
    d_a, d_b = r * b_given_a, r * a_given_b
    log_p = (np.log(precision) + a * d_a + b * d_b) / 2
    return bivariate.Quadrant(log_p, d_a, d_b, r * precision + a_given_b * b_given_a)


def _normal_kernel(chunk: Chunk, r: Array, z: Array) -> tuple[Array, Array, Array]:
    terms = normal_copula(z[chunk.i], z[chunk.j], r)
    return terms.log_p, terms.d_r, terms.d_r**2


def fit_exactly(
    dependence: Dependence,
    pairs: Pairs,
    margin: Margin,
    individuals: Individuals,
    eta: Array,
    screen: Screen,
) -> Solution:
    """Fit the correlation by exact pairwise likelihood, on a sample of pairs."""
    y, kernel, tolerance = individuals.y, cast(Kernel, _normal_kernel), 1e-9
    per_site: tuple[Array, ...] = (y - eta,)
    if isinstance(margin, Bernoulli):
        threshold = margin.threshold(eta)
        kernel = _probit_kernel
        # The gain that counts as none follows the information in a pair.
        share = np.average(special.ndtr(threshold), weights=individuals.weights)
        tolerance *= max((4 * share * (1 - share)) ** 2, 1e-6)
        per_site = (2.0 * y - 1, threshold, special.ndtr(threshold) - 0.5)
        if not individuals.plain:
            kernel = _counted_probit_kernel
            per_site = (*per_site[1:], *individuals.tallies())
    start = to_internal(dependence.parameters, screen.start(dependence))
    sample = pairs.thinned(_FITTING_PAIRS)
    return fit_pairs(kernel, dependence, sample, per_site, start, tolerance=tolerance)


def fit_latent(
    dependence: Dependence,
    pairs: Pairs,
    margin: Margin,
    y: Array,
    eta: Array,
    trials: Array | None = None,
    weights: Array | None = None,
) -> tuple[dict[str, float], bool]:
    """
    Return the values of `fit_exactly`, and whether dependence is clear.

    The margin is Bernoulli, or Gaussian with unit variance; only the first takes
    ``trials`` and ``weights``.
    """
    individuals = Individuals(y, trials, weights)
    screen = individuals.screen(pairs, margin, eta)
    solution = fit_exactly(dependence, pairs, margin, individuals, eta, screen)
    values = dependence.values(solution.x)
    return values, screen.clear(with_values(dependence.corr, values))
