"""
Marginal distributions, as maps between responses and the latent normal scale.

A response increases with its latent variable. It pins that variable to a point if
it is continuous, and to an interval if it is discrete.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats
from statsmodels.genmod import families

from .._typing import Array
from ..numerics import normal

# Stands for an infinite latent bound, without producing inf - inf.
FAR = 1e4
_LARGEST_THRESHOLD = 20.0  # the squared density is still a normal float
_MEAN_TERMS = 200  # bounds the work for large counts; strides cover the rest


class Margin(ABC):
    """The distribution of one response given its linear predictor."""

    binary = False
    continuous = False
    dispersion_name: str | None = None

    def __init__(self, family: Any) -> None:
        self.family = family

    def mean(self, eta: Array) -> Array:
        """Return the mean."""
        with np.errstate(all="ignore"):
            return self.family.link.inverse(eta)

    def mean_slope(self, eta: Array) -> Array:
        """Return the derivative of the mean."""
        with np.errstate(all="ignore"):
            return self.family.link.inverse_deriv(eta)

    def possible(self, eta: Array) -> Array:
        """Return where the mean is one that the distribution can have."""
        mean = self.mean(eta)
        return (mean > 1e-100) & (mean < 1e100)

    def feasible(self, eta: Array) -> bool:
        """Whether every mean is possible."""
        return bool(self.possible(eta).all())

    @abstractmethod
    def variance(self, mean: Array, dispersion: float) -> Array:
        """Return the variance."""

    @abstractmethod
    def bounds(self, y: Array, eta: Array, dispersion: float) -> tuple[Array, Array]:
        """Return the latent interval that gives ``y``."""

    @abstractmethod
    def response(self, z: Array, eta: Array, dispersion: float) -> Array:
        """Return the response that the latent value ``z`` gives."""

    def expected(self, m: Array, s: Array, eta: Array, dispersion: float) -> Array:
        """Return the mean response when the latent variable is N(m, s^2)."""
        z, weights = np.polynomial.hermite_e.hermegauss(24)
        values = self.response(m[:, None] + s[:, None] * z, eta[:, None], dispersion)
        return values @ (weights / weights.sum())

    def normal_scores(
        self, y: Array, eta: Array, dispersion: float
    ) -> tuple[Array, Array]:
        """Return E(Z | y), and an unbiased estimate of its variance."""
        lower, upper = self.bounds(y, eta, dispersion)
        if self.continuous:
            return lower, np.ones(lower.shape)
        mean, variance, _ = normal.truncated_moments(lower, upper)
        return mean, 1 - variance


class Bernoulli(Margin):
    """The event occurs when threshold + Z > 0."""

    binary = True

    @property
    def probit(self) -> bool:
        """Whether the threshold is the linear predictor itself."""
        link, stock = self.family.link, families.links.Probit
        # A user's subclass, or a Probit with another ``dbn``, is some other link.
        unchanged = (
            isinstance(link, stock) and type(link).__module__ == stock.__module__
        )
        return unchanged and type(link.dbn) is type(stats.norm)

    def mean(self, eta: Array) -> Array:
        return special.ndtr(eta) if self.probit else super().mean(eta)

    def mean_slope(self, eta: Array) -> Array:
        return np.nan_to_num(super().mean_slope(eta))  # links overflow in the tails

    def possible(self, eta: Array) -> Array:
        if self.probit:
            return np.isfinite(eta)
        mean = self.mean(eta)
        return (mean >= 0) & (mean <= 1)

    def threshold(self, eta: Array) -> Array:
        """Return Phi^-1 of the mean."""
        if self.probit:
            return np.clip(eta, -_LARGEST_THRESHOLD, _LARGEST_THRESHOLD)
        return special.ndtri(np.clip(self.mean(eta), 1e-15, 1 - 1e-15))

    def threshold_slope(self, eta: Array, threshold: Array) -> Array:
        """Return the derivative of the threshold."""
        if self.probit:
            return np.ones(eta.shape)
        return self.mean_slope(eta) / normal.density(threshold)

    def variance(self, mean: Array, dispersion: float) -> Array:
        return np.maximum(mean * (1 - mean), 1e-16)

    def bounds(self, y: Array, eta: Array, dispersion: float) -> tuple[Array, Array]:
        cut = -self.threshold(eta)
        return np.where(y > 0, cut, -FAR), np.where(y > 0, FAR, cut)

    def response(self, z: Array, eta: Array, dispersion: float) -> Array:
        return (z > -self.threshold(eta).astype(z.dtype)).view(np.uint8)

    def expected(self, m: Array, s: Array, eta: Array, dispersion: float) -> Array:
        return special.ndtr((self.threshold(eta) + m) / s)

    def normal_scores(
        self, y: Array, eta: Array, dispersion: float
    ) -> tuple[Array, Array]:
        threshold = self.threshold(eta)
        p, q = special.ndtr(threshold), special.ndtr(-threshold)
        phi = normal.density(threshold)
        return phi * (y / p - (1 - y) / q), phi * phi / (p * q)


class Continuous(Margin):
    """A margin with a density."""

    continuous = True
    dispersion_name = "scale"

    @abstractmethod
    def standardized(self, y: Array, mean: Array, scale: float) -> Array:
        """Return the latent value of ``y``."""

    @abstractmethod
    def log_density(self, y: Array, mean: Array, scale: float) -> Array:
        """Return the log density."""

    @abstractmethod
    def latent_slope(self, y: Array, z: Array, mean: Array, scale: float) -> Array:
        """Return the derivative of the latent value ``z`` in the mean."""

    def bounds(self, y: Array, eta: Array, dispersion: float) -> tuple[Array, Array]:
        z = self.standardized(y, self.mean(eta), dispersion)
        return z, z


class Gaussian(Continuous):
    """The normal distribution with variance ``scale``."""

    def possible(self, eta: Array) -> Array:
        return np.isfinite(self.mean(eta))

    def variance(self, mean: Array, dispersion: float) -> Array:
        return np.full(mean.shape, dispersion)

    def standardized(self, y: Array, mean: Array, scale: float) -> Array:
        return (y - mean) / np.sqrt(scale)

    def log_density(self, y: Array, mean: Array, scale: float) -> Array:
        return normal.log_density(self.standardized(y, mean, scale)) - np.log(scale) / 2

    def latent_slope(self, y: Array, z: Array, mean: Array, scale: float) -> Array:
        return np.full(z.shape, -1 / np.sqrt(scale))

    def response(self, z: Array, eta: Array, dispersion: float) -> Array:
        return self.mean(eta) + np.sqrt(dispersion) * z.astype(float)


def _from_tails(below: Array, above: Array, log_tail: Callable[[], Array]) -> Array:
    """
    Return Phi^-1(below), where below + above = 1, from the smaller of the two.

    ``log_tail`` approximates the log of that one, for where it has underflowed.
    """
    tail = np.minimum(below, above)
    z = special.ndtri(np.maximum(tail, 1e-300))
    lost = tail < 1e-300
    if lost.any():
        with np.errstate(all="ignore"):
            z[lost] = special.ndtri_exp(np.fmin(log_tail()[lost], np.log(1e-300)))
    return np.where(below < above, z, -z)


class Gamma(Continuous):
    """The gamma distribution with variance ``scale`` times the squared mean."""

    def variance(self, mean: Array, dispersion: float) -> Array:
        return dispersion * mean**2

    def standardized(self, y: Array, mean: Array, scale: float) -> Array:
        shape, x = 1 / scale, y / (mean * scale)

        def log_tail() -> Array:
            return self.log_density(y, mean, scale) + np.log(y / np.abs(x + 1 - shape))

        return _from_tails(
            special.gammainc(shape, x), special.gammaincc(shape, x), log_tail
        )

    def log_density(self, y: Array, mean: Array, scale: float) -> Array:
        x = y / (mean * scale)
        return np.log(x) / scale - x - np.log(y) - special.gammaln(1 / scale)

    def latent_slope(self, y: Array, z: Array, mean: Array, scale: float) -> Array:
        ratio = self.log_density(y, mean, scale) - normal.log_density(z)
        return -y / mean * np.exp(ratio)

    def response(self, z: Array, eta: Array, dispersion: float) -> Array:
        z = z.astype(float)
        x, low = np.empty(z.shape), z < 0
        x[low] = special.gammaincinv(1 / dispersion, special.ndtr(z[low]))
        x[~low] = special.gammainccinv(1 / dispersion, special.ndtr(-z[~low]))
        return np.maximum(x * dispersion * self.mean(eta), 1e-290)


class Count(Margin):
    """A distribution on 0, 1, 2, ..."""

    @abstractmethod
    def tail(self, y: Array, mean: Array, dispersion: float, upper: bool) -> Array:
        """Return P(Y > y) if ``upper``, and otherwise P(Y <= y)."""

    @abstractmethod
    def log_mass(self, y: Array, mean: Array, dispersion: float) -> Array:
        """Return log P(Y = y)."""

    def cut(self, y: Array, mean: Array, dispersion: float) -> Array:
        """Return the latent value that separates ``y`` from y + 1."""
        count = np.maximum(y, 0)
        below, above = (self.tail(count, mean, dispersion, up) for up in (False, True))

        def log_tail() -> Array:  # its terms fall nearly geometrically
            up = below > above
            first = self.log_mass(count + up, mean, dispersion)
            second = self.log_mass(count + 3 * up - 1, mean, dispersion)
            return first - np.log1p(-np.nan_to_num(np.exp(second - first)))

        return np.where(y < 0, -FAR, _from_tails(below, above, log_tail))

    def cut_slope(self, y: Array, cut: Array, mean: Array, dispersion: float) -> Array:
        """Return the derivative of ``cut`` in the mean."""
        count = np.maximum(y, 0)
        ratio = self.log_mass(count, mean, dispersion) - normal.log_density(cut)
        weight = (1 + dispersion * count) / (1 + dispersion * mean)
        return -weight * np.exp(np.where(y < 0, -np.inf, ratio))

    def variance(self, mean: Array, dispersion: float) -> Array:
        return mean * (1 + dispersion * mean)

    def bounds(self, y: Array, eta: Array, dispersion: float) -> tuple[Array, Array]:
        mean = self.mean(eta)
        return self.cut(y - 1.0, mean, dispersion), self.cut(y, mean, dispersion)

    def response(self, z: Array, eta: Array, dispersion: float) -> Array:
        # Bisection on all values at once; SciPy's quantiles take far longer.
        level = special.ndtr(-np.minimum(z.astype(float), 30)).ravel()
        mean = np.broadcast_to(self.mean(eta), z.shape).ravel()
        low, high = np.full(z.size, -1.0), np.floor(mean)
        todo = np.arange(z.size)
        while len(todo):
            short = self.tail(high[todo], mean[todo], dispersion, True) > level[todo]
            todo = todo[short]
            low[todo], high[todo] = high[todo], 2 * high[todo] + 1
        while len(todo := np.flatnonzero(high - low > np.maximum(1, 1e-12 * high))):
            middle = np.floor((low[todo] + high[todo]) / 2)
            short = self.tail(middle, mean[todo], dispersion, True) > level[todo]
            low[todo[short]], high[todo[~short]] = middle[short], middle[~short]
        return high.reshape(z.shape)

    def expected(self, m: Array, s: Array, eta: Array, dispersion: float) -> Array:
        # The sum of P(Y > y), in strides that lengthen once there are many terms.
        first, last = (self.response(m + k * s, eta, dispersion) for k in (-6, 6))
        terms = int(min(_MEAN_TERMS, (last - first).max(initial=0) + 1))
        steps = np.arange(terms + 1)
        excess = np.maximum(last + 1 - first - terms, 0)[:, None]
        edges = first[:, None] + steps + np.floor(excess * (steps / terms) ** 3)
        middle = (edges[:, 1:] + edges[:, :-1] - 1) / 2
        cuts = self.cut(middle, self.mean(eta)[:, None], dispersion)
        above = special.ndtr((m[:, None] - cuts) / s[:, None])
        return first + (above * np.diff(edges, axis=1)).sum(axis=1)


class Poisson(Count):
    """The Poisson distribution; its dispersion is zero."""

    def tail(self, y: Array, mean: Array, dispersion: float, upper: bool) -> Array:
        return (special.gammainc if upper else special.gammaincc)(y + 1.0, mean)

    def log_mass(self, y: Array, mean: Array, dispersion: float) -> Array:
        return y * np.log(mean) - mean - special.gammaln(y + 1.0)


class NegativeBinomial(Count):
    """The negative binomial distribution with variance mean + alpha mean^2."""

    dispersion_name = "alpha"

    def tail(self, y: Array, mean: Array, dispersion: float, upper: bool) -> Array:
        odds = dispersion * mean
        if upper:
            return special.betainc(y + 1.0, 1 / dispersion, odds / (1 + odds))
        return special.betainc(1 / dispersion, y + 1.0, 1 / (1 + odds))

    def log_mass(self, y: Array, mean: Array, dispersion: float) -> Array:
        size, odds = 1 / dispersion, dispersion * mean
        ways = -special.betaln(y + 1.0, size) - np.log(y + size)
        return ways + y * np.log(odds) - (y + size) * np.log1p(odds)


_MARGINS: dict[str, type[Margin]] = {
    "Binomial": Bernoulli,
    "Gaussian": Gaussian,
    "Poisson": Poisson,
    "NegativeBinomial": NegativeBinomial,
    "Gamma": Gamma,
}


def margin_of(family: Any) -> Margin:
    """Return the margin of a statsmodels family; the default is the probit."""
    if family is None:
        family = families.Binomial(link=families.links.Probit())
    for name, margin in _MARGINS.items():
        if isinstance(family, getattr(families, name)):
            return margin(family)
    raise TypeError(
        f"family must be an instance of one of statsmodels' {', '.join(_MARGINS)}, "
        f"such as sm.families.Binomial(); got {family!r}."
    )
