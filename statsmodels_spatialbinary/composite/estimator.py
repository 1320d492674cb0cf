"""Maximum pairwise likelihood, for any law."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from .._typing import Array
from ..base.estimator import Estimate, Estimator
from ..base.fit import Specification
from ..base.independence import moment_dispersion
from ..base.sample import Sample
from ..base.tiles import Tiles
from ..inference.equations import Equations
from ..inference.sums import Sums
from ..latent.correlation import Correlation, with_values
from ..latent.dependence import Dependence
from ..latent.fitting import Screen
from ..latent.margins import Count, Margin
from ..latent.parameters import Parameter, box_of, to_internal, to_natural
from ..numerics.ragged import run_starts
from ..numerics.solvers import TOLERANCE, Box, Solution, maximize
from ..space.pairing import PairRule, balance, favour_within, find_pairs
from ..space.pairs import ListedPairs, Pairs
from ..space.sites import Sites
from .chunks import Association
from .engine import MANY_PAIRS, PairLikelihood
from .equations import PairEquations
from .laws import copula_law
from .penalty import Penalty
from .summed import SummedLikelihood, TileLikelihood, likelihood_on

STARTING_PAIRS = 100_000  # a start from which a few full passes suffice
# Newton decrements per pair. The first is below the noise of thinning; a step from the
# second is the last in single precision; a short one from the third lands within 1e-6.
_THINNED_GAIN, _ROUGH_GAIN, _LAST_GAIN = 1e-5, 3e-4, 1e-7
_SHORT_STEP = 1e-3
_NEWTON_STEPS = 8  # more mean that the start was not near
_POISSON_EXCESS = 0.01  # the most that the least alpha adds to a variance, as a share
_TOLERABLY_UNPAIRED = 0.1  # losing fewer rows widens errors by about 5%


class PairwiseEstimator(Estimator):
    """Maximises a penalised pairwise likelihood; by default the Gaussian copula's."""

    method = "pairwise likelihood"

    def __init__(
        self,
        data: Sample | Tiles,
        margin: Margin,
        corr: Correlation,
        rule: PairRule,
        pair_weights: Callable[[Array], Any] | None,
        penalty: Any,
        cluster_effect: bool = False,
    ) -> None:
        super().__init__(data, margin, corr, rule)
        sample = self.sample
        self.pair_weights, self.cluster_effect = pair_weights, cluster_effect
        self._penalty = Penalty(penalty, sample.basis, self.parameters)
        self._scalar_penalty = np.ndim(penalty) == 0
        # The default pairs are weighted so that no one feature of the data rules them.
        self.balanced = rule == PairRule()
        weights = sample.weights
        self.sampling = weights if weights is not None and np.ptp(weights) else None

    def pinned(self) -> dict[str, Any]:
        return super().pinned() | {"balanced": self.balanced}

    def pin(self, tuning: dict[str, Any]) -> None:
        super().pin(tuning)
        self.balanced = tuning.get("balanced", False)

    def counted(self, values: Array) -> tuple[Sites, Array]:
        """Total ``values`` over exchangeable rows, as counts would have them."""
        sites = self.sample.sites
        if not (self.margin.binary and sites.repeated):
            return sites, values
        first = np.flatnonzero(run_starts(self.sample.kind))
        return sites.take(first), np.add.reduceat(values, first)

    @cached_property
    def rule(self) -> PairRule:
        sites = self.counted(self.sample.y)[0]
        rule = self.asked.settled(sites)
        # Who is a neighbour depends on who else was sampled, which weights cannot undo.
        by_distance = self.sampling is not None and self.asked == PairRule()
        return rule.by_distance(sites) if by_distance else rule

    @property
    def crowded(self) -> bool:
        """Whether there are crowded locations to balance."""
        repeats = self.sample.mass.sum() > len(self.sample.sites.first)
        return bool(self.balanced and self.sampling is None and repeats)

    @cached_property
    def weights(self) -> Array | None:
        """Each individual's weight; a pair has the product of its two."""
        sample = self.sample
        return balance(sample.sites, sample.mass) if self.crowded else self.sampling

    @cached_property
    def penalty(self) -> Penalty:
        """The penalty. A scalar one follows the scale of the pairs' weights."""
        if self.pairs.weight is None and self.weights is None:
            return self._penalty
        scaled = copy.copy(self._penalty)
        scaled.pair_weight = self.summed.terms / self.npairs
        if self._scalar_penalty:
            scaled.matrix = scaled.matrix * scaled.pair_weight
        return scaled

    @cached_property
    def dependence(self) -> Dependence:
        return Dependence.of(self.corr, self.sample.sites, self.cluster_effect)

    @property
    def association(self) -> Association:
        """The model for each pair's association."""
        return self.dependence

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        own, name = self.association.parameters, self.margin.dispersion_name
        if name is None:
            return own
        if not self.margin.continuous:
            least = min(1e-4, _POISSON_EXCESS / self.sample.y.max())
            return (*own, Parameter(name, least, 1e3, log=True))
        y = self.sample.y
        unit = moment_dispersion(self.margin, y, np.full(len(y), y.mean()))
        return (*own, Parameter(name, 1e-14 * unit, 1e6 * unit, unit, log=True))

    @cached_property
    def pairs(self) -> Pairs:
        sample = self.sample
        pairs = find_pairs(
            sample.sites, self.rule, sample.groups, sample.trials, self.pair_weights
        )
        return (
            favour_within(pairs, sample.sites, sample.mass) if self.crowded else pairs
        )

    @cached_property
    def likelihood(self) -> PairLikelihood:
        """The unpenalised likelihood."""
        unit = self.parameters[-1].unit if self.margin.dispersion_name else 1.0
        law = copula_law(self.margin)
        parts = self.sample, self.pairs, law, self.association
        return PairLikelihood(*parts, unit, self.weights)

    @cached_property
    def summed(self) -> SummedLikelihood:
        """The same for all the data, of which `likelihood` may have a subsample."""
        own = self.likelihood
        if self.subsample is None:
            passes = self.tiles.prepared(lambda _: TileLikelihood(own), "pairs")
            return SummedLikelihood(passes, True)
        build = partial(
            likelihood_on, self.rule, self.pair_weights, own.law, own.association
        )
        passes = self.tiles.prepared(build, "pairs", self.rule.max_dist or 0)
        return SummedLikelihood(passes, False)

    @cached_property
    def npairs(self) -> int:
        """The number of pairs of individuals."""
        trials = self.sample.trials
        if trials is None:
            return self.summed.counts.pairs
        return round(self.pairs.degrees(trials, weighted=False) @ trials / 2)

    @cached_property
    def unpaired(self) -> int:
        """The number of rows in no pair; no coefficient may rest on them alone."""
        sample, paired = self.sample, self.likelihood.degrees > 0
        if paired.all() and self.subsample is None:
            return 0
        values, vectors = np.linalg.eigh(
            sample.design[paired].T @ sample.design[paired]
        )
        if values[0] < 1e-12 * values[-1]:
            raise ValueError(
                f"{sample.involved(vectors[:, 0])} cannot be estimated from the rows "
                "that are in a pair. Raise max_dist, use neighbors, or drop the term."
            )
        if self.subsample is not None:
            return self.summed.counts.unpaired
        return int(np.count_nonzero(~paired[sample.unit]))

    @cached_property
    def box(self) -> Box:
        """The bounds of all internal parameters."""
        box = Box.unbounded(self.sample.design.shape[1]) + box_of(self.parameters)
        return replace(box, barrier=self.penalty.barrier)

    @cached_property
    def curve_penalty(self) -> Array | None:
        once = self.independence_penalty
        if once is None:
            return None
        return once * (2 * self.summed.terms / self.tiles.individuals)

    def penalties(self, x: Array) -> tuple[float, Array, Array]:
        """Return the value, gradient and Hessian of the user's and the curves'."""
        cost, pull, hessian = self.penalty(x)
        if self.curve_penalty is None:
            return cost, pull, hessian
        matrix = np.pad(self.curve_penalty, (0, len(self.parameters)))
        return cost + x @ matrix @ x / 2, pull + matrix @ x, hessian + matrix

    def penalised(
        self, likelihood: PairLikelihood | SummedLikelihood, y: Array, x: Array
    ) -> tuple[float, Array, Array]:
        """Return the objective, its gradient, and an estimate of its curvature."""
        value, score, outer = likelihood.sums(y, x)
        cost, pull, hessian = self.penalties(x)
        bread = self.penalty.bread(x, published=True)
        if self.curve_penalty is not None:
            bread = bread + np.pad(self.curve_penalty, (0, len(self.parameters)))
        bend = np.diag(np.maximum(np.diag(hessian - bread), 0))
        return value - cost, score - pull, outer + bread + bend

    def climb(
        self,
        likelihood: PairLikelihood | SummedLikelihood,
        y: Array,
        x: Array,
        maxiter: int,
        tolerance: float = TOLERANCE,
        only: list[str] | None = None,
    ) -> Solution:
        """Maximise over all parameters, or ``only`` over the named ones."""
        names = [""] * self.sample.design.shape[1] + [p.name for p in self.parameters]
        free = np.ones(len(x), dtype=bool) if only is None else np.isin(names, only)

        def whole(part: Array) -> Array:
            full = x.copy()
            full[free] = part
            return full

        def objective(part: Array) -> tuple[float, Array, Array]:
            value, score, curvature = self.penalised(likelihood, y, whole(part))
            return value, score[free], curvature[np.ix_(free, free)]

        box = self.box.select(free)
        solution = maximize(
            objective, x[free], box, likelihood.terms, maxiter, tolerance
        )
        return solution._replace(x=whole(solution.x))

    def _leap(self, y: Array, x: Array, maxiter: int) -> Solution:
        """Maximise from near by: Newton's steps in single precision, then in double."""
        likelihood, best, steps = self.summed.rough, (-np.inf, x), 0
        terms = self.summed.terms
        for steps in range(1, 1 + min(maxiter, _NEWTON_STEPS)):
            value, score, curvature = likelihood.newton(y, x)
            cost, pull, hessian = self.penalties(x)
            if not value - cost > best[0] - _LAST_GAIN * terms:
                break
            step = self.box.step(x, score - pull, curvature + hessian)
            best, x = (value - cost, x), self.box.clip(x + step)
            gain = (score - pull) @ step
            short = gain < _LAST_GAIN * terms and np.abs(step).max() < _SHORT_STEP
            if short and likelihood is self.summed:
                return Solution(x, best[0] + gain / 2, True, steps)
            if gain < _ROUGH_GAIN * terms:
                likelihood = self.summed
        rest = self.climb(self.summed, y, best[1], maxiter - steps)
        return rest._replace(iterations=rest.iterations + steps)

    @cached_property
    def split(self) -> tuple[PairLikelihood, PairLikelihood] | None:
        """The likelihoods between and within clusters, if both have pairs."""
        pairs, groups = self.pairs, self.sample.clusters
        if not isinstance(pairs, ListedPairs):
            return None
        within = groups[pairs.i] == groups[pairs.j]
        if within.all() or not within.any():
            return None
        between, inside = (
            self.likelihood.on(pairs.select(x)) for x in (~within, within)
        )
        return between, inside

    def _screen(self, y: Array, eta: Array, dispersion: float) -> Screen:
        scores, variances = self.margin.normal_scores(
            y / self.sample.mass, eta, dispersion
        )
        spread = np.mean(scores**2) / np.mean(variances)
        if isinstance(self.margin, Count) and spread > 1:  # an overdispersed margin
            scores = scores / np.sqrt(spread)
        if (w := self.sampling) is not None:  # scaled to keep the test's level
            w = w * np.sum(w * variances) / np.sum((w * w) * variances)
            scores, variances = w * scores, w * variances
        return Screen(self.pairs, scores, variances, self.sample.trials)

    def first_guess(self, y: Array, coefficients: Array) -> Array:
        """Return starting values for all parameters, given the coefficients."""
        eta = self.sample.eta(coefficients)
        dispersion = moment_dispersion(self.margin, y, self.margin.mean(eta))
        if self.margin.continuous and dispersion < self.parameters[-1].lower:
            raise ValueError(
                "The terms fit the response exactly. Remove the one that copies it."
            )
        values = self._screen(y, eta, dispersion).start(self.dependence)
        values[self.margin.dispersion_name or ""] = dispersion
        x = np.append(coefficients, to_internal(self.parameters, values))
        if self.split is not None:
            # Bai et al.: the share from pairs within clusters, then the rest between.
            names = self.dependence.names
            share = [name for name in names if name in ("sill", "cluster")][-1:]
            rest = [name for name in names if name not in share]
            between, within = self.split
            for likelihood, only in ((within, share), (between, rest)):
                if only and len(likelihood.pairs) >= 30:
                    few = likelihood.on(likelihood.pairs.thinned(STARTING_PAIRS // 4))
                    x = self.climb(few, y, x, 4, 1e-5, only).x
        return x

    def solve(self, y: Array, start: Array | None, maxiter: int) -> Estimate:
        likelihood, x = self.likelihood, self.start_coefficients(y, start)
        _ = self.unpaired  # refuses a design that the pairs cannot identify
        many = len(self.pairs) > MANY_PAIRS
        quick = many and likelihood.curved
        if start is not None and len(start) > len(x):
            x = self.box.clip(np.append(x, self.internal(start)[len(x) :]))
        else:
            x = self.first_guess(y, x)
            if many:
                pairs = self.pairs.thinned(max(STARTING_PAIRS, len(self.pairs) // 16))
                few = (likelihood.rough if quick else likelihood).on(pairs)
                near = self.climb(few, y, x, min(maxiter, 15), _THINNED_GAIN)
                x = near.x if near.converged else x
        if self.subsample is not None:
            x, quick = self.climb(likelihood, y, x, 100, _LAST_GAIN).x, True
        if quick:
            solution = self._leap(y, x, maxiter)
        else:
            solution = self.climb(self.summed, y, x, maxiter)
        return self.report(
            y, solution._replace(value=solution.value + self.penalties(solution.x)[0])
        )

    def report(self, y: Array, solution: Solution) -> Estimate:
        """Describe a solution whose value is the unpenalised log likelihood."""
        p, association = self.sample.design.shape[1], self.association
        own = p + len(association.parameters)
        values = association.values(solution.x[p:own])
        values |= to_natural(self.parameters[own - p :], solution.x[own:])
        estimate = Estimate(
            self.natural(solution.x),
            values,
            solution.converged,
            solution.iterations,
            self.method,
            self.parameters,
            details={
                "Pairs": f"{self.npairs:,}",
                "Paired by": self.rule.describe(),
                "Composite log-lik.": f"{solution.value:.2f}",
            },
            statistics={
                "npairs": self.npairs,
                "llf_composite": solution.value,
                "fixed": association.fixed,
            },
        )
        if self.sample.curves:  # smoothing will move the coefficients
            del estimate.details["Composite log-lik."]
        if self.crowded:
            estimate.details["Locations"] = "balanced"
        if self.sampling is not None and self.rule.neighbors is not None:
            estimate.warnings.append(
                "With neighbors, the pairs depend on which rows were sampled, and "
                "weights cannot undo that bias. Use max_dist, or the default."
            )
        if self.unpaired:
            estimate.details["Rows in no pair"] = f"{self.unpaired:,}"
        if self.unpaired > _TOLERABLY_UNPAIRED * self.tiles.rows:
            estimate.warnings.append(
                f"{self.unpaired:,} rows are in no pair, and play no part in the fit. "
                "Raise max_dist, or use neighbors."
            )
        self.annotate(estimate, y)
        return estimate

    def annotate(self, estimate: Estimate, y: Array) -> None:
        """Add the latent model, and notes on the dependence and the margin."""
        values, eta, margin = estimate.dep_params, self.eta(estimate), self.margin
        estimate.latent_params = values
        screen = self._screen(y, eta, self.dispersion(values))
        estimate.clear = screen.clear(with_values(self.corr, values))
        estimate.notes += self.dependence.notes(values, self.pairs, estimate.clear)
        if isinstance(margin, Count) and margin.dispersion_name is None:
            mean = margin.mean(eta)
            ratio = np.average((y - mean) ** 2 / mean, weights=self.sampling)
            if ratio > max(1.5, 1 + 4 * np.sqrt(2 / len(y))):
                estimate.warnings.append(
                    f"The counts show overdispersion: their variance is {ratio:.1f} "
                    "times the Poisson variance, which biases a pairwise fit. Use "
                    "family=sm.families.NegativeBinomial()."
                )
        elif isinstance(margin, Count) and self.parameters[-1].at_bound(values):
            estimate.notes.append(
                f"The estimate of alpha is at its boundary, {values['alpha']:.2g}; "
                "near 0 it means Poisson counts."
            )

    def equations(self, estimate: Estimate) -> PairEquations:
        x = self.internal(estimate.params)
        latent = partial(self.latent, estimate, cautious=True)
        return PairEquations([self.likelihood], x, self.penalty, latent)

    def error_sums(self, estimate: Estimate, equations: Equations) -> Sums:
        assert self.subsample is not None and isinstance(equations, PairEquations)
        x, side = self.internal(estimate.params), self.subsample.side
        sums, equations.whole_information = self.summed.error_sums(x, side)
        return sums


def pairwise(spec: Specification) -> PairwiseEstimator:
    """Return the estimator of a composite likelihood model."""
    return cast(PairwiseEstimator, spec.estimator)
