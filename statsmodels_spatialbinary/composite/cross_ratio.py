"""Logit regression with spatial cross-ratios, by conditional pairwise likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod import families

from .._checks import one_of, positive
from .._typing import Array
from ..base.estimator import Estimate
from ..base.sample import Sample, make_sample
from ..diagnostics.binned import BinnedPairs
from ..diagnostics.curves import BinaryCovariance, Curves, cross_ratio_covariance
from ..inference.equations import linear_scores
from ..latent.correlation import Correlation, Exponential
from ..latent.dependence import NO_DISTANCE
from ..latent.margins import Margin
from ..latent.parameters import to_internal
from ..space.pairing import PairRule, find_pairs, partners_within
from ..space.pairs import Pairs
from ..space.windows import Bins
from .engine import PairLikelihood
from .estimator import PairwiseEstimator
from .laws import CrossRatioLaw, State, Terms
from .lorelogram import NEGLIGIBLE_RATIO, Lorelogram, decay, independence_distance
from .model import CompositeModel
from .results import CompositeResults

_LORELOGRAM_PAIRS = 300_000
_MOST_PARTNERS = 200


class _Conditionals(CrossRatioLaw):
    """The terms of log P(y_i | y_j) + log P(y_j | y_i)."""

    def terms(
        self,
        first: State,
        second: State,
        association: Array,
        needed: Array | None = None,
    ) -> Terms:
        joint = super().terms(first, second, association, needed)
        (p_i, e_i), (p_j, e_j) = (
            np.where(site[0] > 0, [site[1], site[2]], [site[2], -site[1]])
            for site in (first, second)
        )
        return Terms(
            2 * joint.log_p - np.log(p_i * p_j),
            2 * joint.d_first - e_i,
            2 * joint.d_second - e_j,
            2 * joint.d_association,
        )


@dataclass(frozen=True, eq=False)
class ConditionalLikelihood(PairLikelihood):
    """Both conditionals of a pair: twice its joint likelihood, less its margins."""

    def _margins(self, x: Array) -> tuple[Array, Array]:
        """Return the linear predictor, and the regressors padded to all parameters."""
        design = self.sample.design
        padded = np.pad(design, ((0, 0), (0, len(x) - design.shape[1])))
        return self.sample.eta(x[: design.shape[1]]), padded

    def _less_margins(
        self, joint: Array, x: Array, variance: Array | None = None
    ) -> Array:
        eta, design = self._margins(x)
        if variance is None:
            variance = special.expit(eta) * special.expit(-eta)
        return 2 * joint - (design.T * (self.degrees * variance)) @ design

    def sums(self, y: Array, x: Array) -> tuple[float, Array, Array]:
        (value, score, outer), (eta, design) = super().sums(y, x), self._margins(x)
        residual = y - special.expit(eta)
        return (
            2 * value
            - self.degrees @ special.log_expit((2 * y - 1) * np.clip(eta, -36, 36)),
            2 * score - (self.degrees * residual) @ design,
            self._less_margins(outer, x, residual**2),
        )

    def site_scores(self, x: Array) -> Array:
        # Both sites share a pair's margins too, so these must enter pair by pair.
        law = _Conditionals(self.law.margin)
        return PairLikelihood(
            self.sample, self.pairs, law, self.association
        ).site_scores(x)

    def expected_information(self, x: Array) -> Array:
        return self._less_margins(super().expected_information(x), x)

    def binned_scores(
        self, x: Array, responses: Array, bins: Bins
    ) -> tuple[Array, Array]:
        (joint, information), (eta, design) = (
            super().binned_scores(x, responses, bins),
            self._margins(x),
        )
        assert information is not None
        margins = linear_scores(
            design * self.degrees[:, None], special.expit(eta), responses, bins
        )
        return 2 * joint - margins, self._less_margins(information, x)


class CrossRatioEstimator(PairwiseEstimator):
    """Its latent model is only a stand-in, as cross-ratios define no joint law."""

    method = "conditional pairwise"

    def __init__(
        self,
        sample: Sample,
        margin: Margin,
        rule: PairRule,
        pair_weights: Any,
        model: Lorelogram,
    ) -> None:
        self.lorelogram = model
        super().__init__(sample, margin, Exponential(), rule, pair_weights, 0.0)

    @property
    def association(self) -> Lorelogram:
        return self.lorelogram

    @cached_property
    def likelihood(self) -> PairLikelihood:
        return ConditionalLikelihood(
            self.sample, self.pairs, CrossRatioLaw(self.margin), self.lorelogram
        )

    @cached_property
    def latent_pairs(self) -> Pairs:
        return find_pairs(self.sample.sites, PairRule().settled(self.sample.sites))

    @cached_property
    def split(self) -> None:
        return None

    @cached_property
    def rule(self) -> PairRule:
        """By default, the pairs out to where the raw lorelogram reaches zero."""
        if self.asked != PairRule():
            return self.asked
        sites, y = self.sample.sites, self.sample.y
        longest = 2 * sites.spacing
        while (
            1.1 * longest < sites.diameter / 2
            and partners_within(sites, 1.1 * longest) <= _MOST_PARTNERS
        ):
            longest *= 1.1
        pairs = BinnedPairs.of(sites, longest, 10, most=_LORELOGRAM_PAIRS)
        log_ratio = Curves(pairs, self.margin, 0 * y, 0.0).table_log_ratio(y)
        spent = (log_ratio < np.log(NEGLIGIBLE_RATIO)) & (pairs.table["distance"] > 0)
        if spent.any():  # the end of that bin
            first = pairs.table["distance"].to_numpy()[spent.to_numpy()][0]
            longest *= np.ceil(10 * first / longest - 1e-6) / 10
        return PairRule(float(max(longest, 2 * sites.spacing)))

    def first_guess(self, y: Array, coefficients: Array) -> Array:
        """Fit the lorelogram by weighted least squares."""
        sites, model = self.sample.sites, self.lorelogram
        pairs = BinnedPairs.of(
            sites,
            max(self.pairs.reach, 1.5 * sites.spacing),
            10,
            most=_LORELOGRAM_PAIRS // 4,
        )
        curves = Curves(pairs, self.margin, self.sample.eta(coefficients), 0.0)
        observed = np.clip(
            np.nan_to_num(curves.log_cross_ratio(curves.products(y))), -5, 8
        )
        distance, weight = pairs.table[["distance", "npairs"]].to_numpy(dtype=float).T
        shapes: list[dict[str, float]] = [{}]
        if "range" in model.known:
            given = model.known["range"]
            scales = (
                [given]
                if given
                else np.geomspace(
                    sites.spacing / 2, 2 * max(distance.max(), sites.spacing), 8
                )
            )
            shapes = [{"range": scale} for scale in scales]
        fits = []
        for shape in shapes:
            curve = decay(shape, distance)
            alpha = weight @ (curve * observed) / (weight @ curve**2 + 1e-300)
            fits.append(
                (weight @ (observed - alpha * curve) ** 2, shape | {"alpha": alpha})
            )
        best = min(fits, key=lambda fit: fit[0])[1]
        return np.append(coefficients, to_internal(self.parameters, best))

    def annotate(self, estimate: Estimate, y: Array) -> None:
        values = estimate.dep_params
        distance = independence_distance(values)
        estimate.details[f"Cross-ratio < {NEGLIGIBLE_RATIO}"] = f"beyond {distance:.5g}"
        for p in self.parameters:
            if p.name == "range" and self.pairs.longest == 0:
                estimate.notes.append(NO_DISTANCE)
            elif side := p.at_bound(values):
                estimate.notes.append(
                    f"The estimate of {p.name} is at its {side} boundary."
                )


class CrossRatioResults(CompositeResults):
    """Results of `CrossRatioLogit`: `CompositeResults`, with the members below."""

    @property
    def corr(self) -> Correlation:
        """The latent Gaussian model matched to the fit; see ``latent_corr``."""
        return self.latent_corr

    @property
    def independence_distance(self) -> float:
        """The distance beyond which the fitted cross-ratio is below 1.05."""
        return independence_distance(self._estimate.dep_params)

    def _dependence_name(self) -> str:
        return f"{self.model._options['lorelogram']} lorelogram"

    def _reach(self, level: float) -> float:
        return min(self.independence_distance, 2 * self.model._estimator.pairs.longest)

    def _fitted_association(self, pairs: BinnedPairs) -> tuple[BinaryCovariance, Array]:
        values = self._estimate.dep_params
        return cross_ratio_covariance, values["alpha"] * decay(
            values, pairs.table["distance"].to_numpy()
        )


class CrossRatioLogit(CompositeModel):
    """
    Marginal logistic regression with a cross-ratio that falls with distance.

    Parameters
    ----------
    {data}
    lorelogram : {"inverse", "exponential"}, default "inverse"
        The log cross-ratio at distance d: alpha / d, where alpha is a length, or
        alpha exp(-d / range), which also allows repeated sites.
    alpha, range : float, optional
        Hold these fixed; by default they are estimated.
    max_dist : float, optional
        Use the pairs within this distance. By default it is where the empirical
        lorelogram reaches zero, short of 200 partners a site.
    neighbors, pair_weights
        As for `PairwiseProbit`.
    {common}

    Notes
    -----
    The fit maximises the sum over pairs of log P(y_i | y_j) + log P(y_j | y_i).
    """

    _title = "Cross-Ratio Logistic Regression"
    _results_class = CrossRatioResults

    def __init__(
        self,
        endog: Any,
        exog: Any,
        coords: Any,
        *,
        lorelogram: str = "inverse",
        alpha: float | None = None,
        range: float | None = None,
        max_dist: float | None = None,
        neighbors: int | None = None,
        pair_weights: Callable[[Array], Any] | None = None,
        lonlat: bool = False,
        offset: Any = None,
        subset: Any = None,
        missing: str = "drop",
    ) -> None:
        one_of(lorelogram, "lorelogram", ["inverse", "exponential"])
        if alpha is not None and not (isinstance(alpha, Real) and np.isfinite(alpha)):
            raise ValueError(f"alpha must be a finite number, or None; got {alpha!r}.")
        if range is not None and positive(range, "range") and lorelogram == "inverse":
            raise ValueError('range needs lorelogram="exponential".')
        self._read(locals())

    def _family(self, options: dict[str, Any]) -> Any:
        return families.Binomial()

    def _make_estimator(self) -> CrossRatioEstimator:
        options, sample = self._options, make_sample(self._inputs)
        if sample.sites.repeated and options["lorelogram"] == "inverse":
            raise ValueError(
                f"{len(sample) - len(sample.sites.first):,} rows repeat the coords of "
                'another, where alpha / d has no value. Use lorelogram="exponential".'
            )
        model = Lorelogram.of(
            options["lorelogram"], options["alpha"], options["range"], sample.sites
        )
        rule = PairRule(options["max_dist"], options["neighbors"])
        return CrossRatioEstimator(
            sample, self._margin, rule, options["pair_weights"], model
        )
