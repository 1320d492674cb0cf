"""The estimating equation that the three GEE models share."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from .._typing import Array
from ..base.estimator import Estimate, Estimator
from ..base.sample import Sample, renumbered
from ..inference.equations import LinearEquations
from ..latent.correlation import Correlation, with_values
from ..latent.fitting import Individuals, fit_exactly, fit_latent
from ..latent.margins import Bernoulli
from ..numerics.smoothing import with_penalty
from ..numerics.solvers import Box, Solution, find_root, newton
from ..space.blocks import Blocks
from ..space.pairing import PairRule, balance, favour_within, find_pairs
from ..space.pairs import Pairs
from .equation import Equation
from .pairs import default_pairs
from .pearson import fit_differences
from .thinned import Thinned
from .working import BlockDiagonal, Independent, NearestNeighbors, Working

_LARGE = 10_000  # rows from which rough passes and a spared one are worth having
# Gaps in log odds between the fitted and the observed mean: one that is worth a few
# percent of efficiency to close, and one that a map would show.
_DRIFTED, _FAR = 0.2, 0.3
_SHORTENED = (
    "The working range is shortened to the reach of the pairs, since the fitted one "
    "let the mean drift from the observed mean. Give max_dist to prevent this."
)


class PearsonEstimator(Estimator):
    """
    Solves X' K^-1 (y - p) / phi = 0.

    ``near`` is what K keeps: blocks, a number of neighbours, or None for nothing.
    """

    margin: Bernoulli

    def __init__(
        self,
        sample: Sample,
        margin: Bernoulli,
        corr: Correlation,
        rule: PairRule,
        near: Blocks | int | None,
    ) -> None:
        super().__init__(sample, margin, corr, rule)
        self.published = rule.max_dist is not None
        self._condition_on(near)

    def _condition_on(self, near: Blocks | int | None) -> None:
        sample, self.near = self.sample, near
        self.working: Working = Independent()
        if isinstance(near, Blocks):
            self.working = BlockDiagonal(sample.sites, near)
        elif near is not None:
            self.working = NearestNeighbors(sample.sites, near)
        if near is not None and sample.weights is not None:
            self.working = Thinned(sample, near)
        # The last pass of the last fit, which `equations` would only repeat.
        self._last: tuple[Array, dict[str, float], Array] | None = None

    @cached_property
    def rule(self) -> PairRule:
        rule = self.asked.settled(self.sample.sites)
        # Who is whose neighbour depends on who else was sampled; a distance does not.
        weighted = self.sample.weights is not None
        return rule.by_distance(self.sample.sites) if weighted else rule

    @cached_property
    def pairs(self) -> Pairs:
        if self.published:
            return find_pairs(self.sample.sites, self.rule, trials=self.sample.trials)
        return default_pairs(self.sample, self.rule)

    def _equation(self, y: Array, values: dict[str, float]) -> Equation:
        corr = with_values(self.corr, values)
        return Equation(self.sample.with_y(y), self.margin, corr, self.working)

    @property
    def _crowded(self) -> bool:
        """Whether any location has several individuals."""
        return self.sample.mass.sum() > len(self.sample.sites.first)

    @cached_property
    def _balanced(self) -> Sample:
        """The sample, by default weighted so that no location rules the correlation."""
        sample = self.sample
        if sample.weights is not None or not self._crowded or self.published:
            return sample
        return replace(sample, weights=balance(sample.sites, sample.mass))

    def _individuals(self, y: Array) -> Individuals:
        return Individuals(y, self.sample.trials, self._balanced.weights)

    def _working_correlation(
        self, y: Array, x: Array, start: Array | None = None, tolerance: float = 1e-14
    ) -> Solution:
        eta, individuals = self.sample.eta(x), self._individuals(y)
        sample, pairs, dependence = self.sample, self.pairs, self.dependence
        # How often two individuals differ follows the error of their means far more
        # than their correlation, if events are rare. Among many that error rules.
        if self._crowded and not self.published:
            if sample.weights is None:
                pairs = favour_within(pairs, sample.sites, sample.mass)
            screen = individuals.screen(pairs, self.margin, eta)
            return fit_exactly(dependence, pairs, self.margin, individuals, eta, screen)
        threshold = self.margin.threshold(eta)
        return fit_differences(
            dependence, pairs, individuals, threshold, start, tolerance
        )

    def solve(self, y: Array, start: Array | None, maxiter: int) -> Estimate:
        sample, dependence = self.sample, self.dependence
        inner = Solution(np.zeros(len(dependence.parameters)), np.nan, True, 0)
        free, solved, notes = bool(dependence.parameters), None, []
        if self.near is None and start is None:
            first, _, _, spent = self.independent(sample.with_y(y), maxiter)
        else:
            first, spent = self.start_coefficients(y, start), 0
        values = dependence.neutral
        if self.near is None:
            root = self._score(self._equation(y, values), first, maxiter - spent)
        elif not free:
            root, solved = self._find(y, values, first, maxiter)
        elif self.published:
            root, inner = self._alternate(y, first, maxiter)
            values = dependence.values(inner.x)
        else:
            # Fitted once. At each step, a longer range would let the mean drift, and
            # a drifted mean would call for a longer range.
            plain = first
            if start is not None or self._balanced is not sample:
                plain = self.independent(self._balanced.with_y(y)).x
            inner = self._working_correlation(y, plain)
            values = dependence.values(inner.x)
            shorter = self._within_pairs(values)
            drifted = None if shorter == values else partial(self._drifted, y)
            root, solved = self._find(y, values, first, maxiter, drifted)
            if drifted is not None and drifted(root.x, 0):
                values, notes = shorter, [_SHORTENED]
                root, solved = self._find(y, values, first, maxiter)
        estimate = Estimate(
            self.natural(root.x),
            values,
            root.converged and inner.converged,
            root.iterations + spent,
            notes=notes,
            **self._description(),
        )
        if solved is not None and y is sample.y:
            self._last = estimate.params.copy(), dict(estimate.dep_params), solved
        if free:
            self._add_dependence(estimate, y)
        else:
            estimate.latent_params = estimate.dep_params
        if self.near is not None:
            estimate.notes += self._far_mean(y, root.x)
        return estimate

    def _score(
        self,
        equation: Callable[[Array], tuple[Array, Array]],
        start: Array,
        maxiter: int,
    ) -> Solution:
        box, terms = Box.unbounded(len(start)), self.sample.mass.sum()
        equation = with_penalty(equation, self.curve_penalty)
        return find_root(equation, start, box, terms, maxiter)

    def _find(
        self,
        y: Array,
        values: dict[str, float],
        start: Array,
        maxiter: int,
        unwanted: Callable[[Array, float], bool] | None = None,
    ) -> tuple[Solution, Array | None]:
        """Try Newton's method, then scoring; return any K^-1 X worth keeping."""
        equation = self._equation(y, values)
        if self.sample.weights is not None:
            return self._score(equation, start, maxiter), None
        large = len(self.sample) >= _LARGE
        linearized = with_penalty(equation.linearized, self.curve_penalty)
        root = newton(linearized, start, maxiter, large, unwanted)
        if root.converged:
            return root, equation.solved if large else None
        if unwanted is not None and unwanted(root.x, 0):
            return root, None
        rest = self._score(equation, root.x, maxiter - root.iterations)
        return rest._replace(iterations=root.iterations + rest.iterations), None

    def _alternate(
        self, y: Array, start: Array, maxiter: int
    ) -> tuple[Solution, Solution]:
        """Solve the equations of the coefficients and the correlation together."""
        fits: list[Solution] = []

        def equations(x: Array) -> tuple[Array, Array]:
            if not self.margin.feasible(self.sample.eta(x)):
                return np.full(len(x), np.nan), np.eye(len(x))
            # Early rounds need no precision, as the coefficients still move.
            tolerance = max(1e-09 * 0.1 ** len(fits), 1e-15)
            previous = fits[-1].x if fits else None
            fits.append(self._working_correlation(y, x, previous, tolerance))
            return self._equation(y, self.dependence.values(fits[-1].x))(x)

        return self._score(equations, start, maxiter), fits[-1]

    def _within_pairs(self, values: dict[str, float]) -> dict[str, float]:
        """Shorten the free ranges to the distance that the pairs can measure."""
        longest = max(self.pairs.reach, self.dependence.spacing)
        ranges = [name for name in self.dependence.names if name.startswith("range")]
        return values | {name: min(values[name], longest) for name in ranges}

    def _drift(self, sample: Sample, x: Array) -> tuple[float, float, float]:
        """Return the gap in log odds, then the fitted and the observed mean."""
        mass = sample.mass * (1 if sample.weights is None else sample.weights)
        fitted, observed = (
            np.average(shares, weights=mass)
            for shares in (self.margin.mean(sample.eta(x)), sample.y / sample.mass)
        )
        return abs(special.logit(fitted) - special.logit(observed)), fitted, observed

    def _drifted(self, y: Array, x: Array, distance: float) -> bool:
        """Whether the mean has drifted everywhere within ``distance`` of ``x``."""
        return self._drift(self._balanced.with_y(y), x)[0] > _DRIFTED + 3 * distance

    def _far_mean(self, y: Array, x: Array) -> list[str]:
        gap, fitted, observed = self._drift(self.sample.with_y(y), x)
        if not gap > _FAR:
            return []
        remedy = "leave out max_dist, " if self.asked.max_dist else ""
        return [
            f"The fitted mean, {fitted:.3g}, is far from the observed mean, "
            f"{observed:.3g}. A strong working correlation holds the level loosely, "
            f"above all if a term is missing. Add terms, {remedy}fix a shorter range "
            "in corr, or use iee."
        ]

    def with_own_dependence(self, estimate: Estimate) -> Estimate:
        """Keep the coefficients of another model's estimate, and fit the rest anew."""
        known = None if self.dependence.parameters else self.dependence.neutral
        own = replace(estimate, latent_params=known, clear=True)
        own.dep_params = self.latent_values(own, self.sample.y)
        return own

    def latent_values(self, estimate: Estimate, y: Array) -> dict[str, float]:
        if estimate.latent_params is None:
            eta, counted = self.eta(estimate), self._individuals(y)[1:]
            estimate.latent_params, estimate.clear = fit_latent(
                self.dependence, self.latent_pairs, self.margin, y, eta, *counted
            )
        return estimate.latent_params

    def _add_dependence(self, estimate: Estimate, y: Array) -> None:
        pairs, trials = self.pairs, self.sample.trials
        if self.near is None:
            estimate.dep_params = self.latent_values(estimate, y)
            clear = estimate.clear
        else:
            screen = self._individuals(y).screen(pairs, self.margin, self.eta(estimate))
            clear = screen.clear(with_values(self.corr, estimate.dep_params))
        count = len(pairs)
        if trials is not None:
            count = round(pairs.degrees(trials, weighted=False) @ trials / 2)
        estimate.details["Pairs"] = f"{count:,}"
        estimate.details["Paired by"] = self.rule.describe()
        estimate.statistics["npairs"] = count
        estimate.notes += self.dependence.notes(estimate.dep_params, pairs, clear)
        if self.near is not None and self.published and self._crowded:
            estimate.warnings += self._overstated_sill(estimate, y)

    def _overstated_sill(self, estimate: Estimate, y: Array) -> list[str]:
        """Warn where the published equation fails; see `_working_correlation`."""
        fitted = estimate.dep_params, self.latent_values(estimate, y)
        working, exact = (with_values(self.corr, values).sill for values in fitted)
        assert working is not None and exact is not None
        if working < 4 * exact + 0.2:
            return []
        return [
            f"The working sill is {working:.2g}, but pairwise likelihood finds "
            f"{exact:.2g}. The published equation is unreliable for rare events among "
            "many trials, and the coefficients then suffer. Leave out max_dist."
        ]

    def _description(self) -> dict[str, Any]:
        near, method, details = self.near, "independence", {}
        if isinstance(near, Blocks):
            method, details = "independent blocks", {"Blocks": near.describe()}
        elif near is not None:
            method, details = "nearest neighbours", {"Neighbors": str(near)}
        if isinstance(self.working, Thinned):
            details["Conditioned on"] = f"{self.working.kept.sum():,} by weight"
        return {
            "method": method,
            "details": details,
            "statistics": {"fixed": self.dependence.fixed},
        }

    def equations(self, estimate: Estimate) -> LinearEquations:
        sample, last = self.sample, self._last
        equation = self._equation(sample.y, estimate.dep_params)
        terms = equation.terms(self.eta(estimate))
        if (
            last is not None
            and np.array_equal(last[0], estimate.params)
            and last[1] == estimate.dep_params
        ):
            solved = last[2]
        else:
            solved = equation.leverage(terms)
        return LinearEquations(
            sample.sites,
            sample.y,
            terms.moments.p,
            solved / (terms.moments.phi * sample.mass)[:, None],
            solved,
            terms.design,
            partial(self.latent, estimate, cautious=True),
            sample.trials,
        )

    def pinned(self) -> dict[str, Any]:
        tuning = super().pinned() | {"published": self.published}
        if isinstance(self.near, Blocks):
            tuning["blocks"] = self.sample.blocks_by_row(self.near)
        return tuning

    def pin(self, tuning: dict[str, Any]) -> None:
        super().pin(tuning)
        self.published = tuning.get("published", True)
        if "blocks" in tuning:
            by_row, size = tuning["blocks"]
            labels = np.zeros(len(self.sample), dtype=np.intp)
            # An old file may have split rows that are now counted together.
            np.maximum.at(labels, self.sample.unit, by_row)
            if not np.bincount(labels).all():
                labels = renumbered(labels)
            self._condition_on(Blocks(labels, size))
