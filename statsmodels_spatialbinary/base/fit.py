"""The record of a fit, of which every use of a fit is a function."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._checks import DataWarning, InferenceWarning, as_seed, warn
from .._typing import Array
from ..inference.covariance import Covariance, CovOptions, estimate_covariance
from ..inference.default import DefaultErrors
from ..inference.smoothing import Curve, readable
from ..inputs.arrays import Inputs
from ..inputs.newdata import Source
from ..latent.correlation import Correlation
from ..latent.model import LatentModel
from ..numerics.parallel import running
from ..prediction.fitting import MapModel
from ..prediction.trend import Trend
from .estimator import Estimate, Estimator
from .identification import absurd_errors
from .sample import Sample
from .smoothing import smoothed, without_penalty

SIMULATED = ("model", "bootstrap")  # covariances that draw from the latent model


@dataclass(frozen=True, eq=False)
class Specification(Source):
    """A model apart from statsmodels. Without data it has no ``engine``."""

    options: dict[str, Any]
    corr: Correlation
    title: str
    dependence_name: str
    cov_types: tuple[str, ...]
    build: Callable[["Specification"], Estimator]
    engine: Estimator | None = None
    constants: int = 0

    @property
    def estimator(self) -> Estimator:
        """The estimating function on the sample."""
        self.require_data()
        assert self.engine is not None
        return self.engine

    def cov_options(
        self, cov_type: str, window: Any, calibrate: bool, n_boot: int, rng: Any
    ) -> CovOptions:
        """Check the user's choice of covariance."""
        sites, rest = self.estimator.sample.sites, (window, calibrate, n_boot)
        return CovOptions.checked(sites, self.cov_types, cov_type, *rest, as_seed(rng))

    def changed(self, inputs: Inputs | None = None, **options: Any) -> "Specification":
        """Return the same kind of model with other data or options."""
        other = replace(self, options=self.options | options, engine=None)
        other = replace(other, corr=options.get("corr", self.corr))
        if inputs is not None:
            other = replace(other, inputs=inputs, recipe=None)
        return replace(other, engine=self.build(other))


@dataclass(frozen=True, eq=False)
class Fit:
    """
    A model, its estimate and their covariance. ``counts`` outlast the data.

    A fit whose data are not in memory keeps a ``subsample`` for the map's model.
    """

    spec: Specification
    estimate: Estimate
    covariance: Covariance
    options: CovOptions
    counts: dict[str, int]
    subsample: Sample | None = None

    @classmethod
    def of(
        cls,
        spec: Specification,
        estimate: Estimate,
        options: CovOptions,
        errors: DefaultErrors | None = None,
    ) -> "Fit":
        """Attach a covariance to an estimate, whose ``errors`` may be at hand."""
        estimator, inputs = spec.estimator, spec.inputs
        if options.cov_type == "none":
            unknown = np.full((len(estimate.params),) * 2, np.nan)
            covariance = Covariance(unknown, "none", "none")
        else:
            rest = options, _intercept(inputs), errors
            covariance = covariance_of(estimator, estimate, *rest)
            covariance.warnings += absurd_errors(estimator, estimate, covariance.matrix)
            covariance.notes = None if options.calibrate else []
        for message in covariance.warnings:
            warn(message, InferenceWarning)
        counts = {"rows": len(inputs.y), "dropped": inputs.n_dropped}
        counts["df_model"] = inputs.exog.shape[1] - spec.constants
        if inputs.trials is not None:
            counts["individuals"] = int(inputs.trials.sum())
        return cls(spec, estimate, covariance, options, counts)

    @property
    def estimator(self) -> Estimator:
        """The estimating function on the sample."""
        return self.spec.estimator

    @property
    def beta(self) -> Array:
        """The coefficients."""
        return self.estimate.params[: len(self.spec.inputs.exog_names)]

    @property
    def curves(self) -> dict[str, Curve]:
        """The penalised curves, by the names of their terms."""
        return {} if self.estimate.smoothing is None else self.estimate.smoothing.curves

    @property
    def readable(self) -> dict[str, int]:
        """The position of each coefficient that means something alone."""
        return readable(self.spec.inputs.exog_names, self.curves)

    @property
    def readable_rows(self) -> Array:
        """Those coefficients, as combinations of the unpenalised internal ones."""
        basis, smoothing = self.estimator.sample.basis, self.estimate.smoothing
        if smoothing is None:
            return basis
        return smoothing.gain[[*self.readable.values()]] @ basis

    @property
    def effective_size(self) -> float:
        """The number of coefficients, where a curve counts as its edf."""
        smoothing = self.estimate.smoothing
        return len(self.beta) if smoothing is None else float(smoothing.gain.trace())

    @cached_property
    def latent(self) -> LatentModel:
        """The law from which responses are simulated."""
        with running():
            return self.estimator.predictive(self.estimate)

    @property
    def map_model(self) -> MapModel | None:
        """The map's own model, unless it has a given field and the table's ``beta``."""
        estimate = self.estimate
        if estimate.fits_map and estimate.map_model is None:
            with running():
                sample = self.subsample or self.estimator.sample
                estimate.fit_map(sample, self.spec.margin)
        return estimate.map_model if estimate.fits_map else None

    @property
    def map_beta(self) -> Array:
        """The coefficients that maps use among the data."""
        return self.beta if self.map_model is None else self.map_model.params

    @cached_property
    def mapped(self) -> LatentModel:
        """The law of the observations from which maps are predicted."""
        sample = self.estimator.sample
        sampled = self.estimator.as_sampled(self.estimate)
        eta = sample.eta(sample.internal(self.map_beta))
        return replace(self.latent, eta=eta, tilt=sampled.tilt, split=sampled.split)

    def trend(self, variance: float) -> Trend:
        """Return how maps pass from ``map_beta`` to ``beta``; F has this variance."""
        explained = 1.0 if self.map_model is None else self.map_model.explained
        return Trend(self.spec.margin, self.map_beta - self.beta, variance, explained)

    def without_data(self, spec: Specification) -> "Fit":
        """Return the fit for a model without data, and so without intervals of maps."""
        estimate, own = replace(self.estimate, tilt=None), self.estimate.map_model
        if own is not None:
            own = replace(own, cov=own.cov[:0], sills=own.sills[:1])
            estimate = replace(estimate, map_model=own)
        return replace(self, spec=spec, estimate=estimate, subsample=None)

    @property
    def distribution(self) -> Any:
        """The SciPy distribution of an estimate over its standard error."""
        return stats.t(self.covariance.df) if self.covariance.df else stats.norm()

    def df(self, contrasts: Array) -> Array:
        """
        Return the degrees of freedom of each row's combination of the parameters.

        Rows may stop after the coefficients. Infinity stands for a normal interval.
        """
        return self.covariance.contrast_df(np.asarray(contrasts, dtype=float))

    def with_errors(self) -> "Fit":
        """Return this fit, with the default errors if it has none."""
        if self.covariance.cov_type != "none":
            return self
        with warnings.catch_warnings():  # they concern a table that is not shown
            warnings.simplefilter("ignore", InferenceWarning)
            options = CovOptions("window", seed=self.options.seed)
            return Fit.of(self.spec, self.estimate, options)

    def require_covariance(self) -> None:
        """Refuse a fit without standard errors."""
        if self.covariance.cov_type == "none":
            raise ValueError(
                'This needs standard errors, and the fit has cov_type="none". Call '
                "get_robustcov_results() first."
            )


def _intercept(inputs: Inputs) -> int:
    return int(np.argmax([np.ptp(x) == 0 for x in inputs.exog.T]))


def covariance_of(
    estimator: Estimator,
    estimate: Estimate,
    options: CovOptions,
    intercept: int = 0,
    errors: DefaultErrors | None = None,
) -> Covariance:
    """Return the covariance of an estimate's natural parameters."""
    equations = estimator.surrounded(estimate) if errors is None else errors.equations
    if options.cov_type in SIMULATED and equations.surroundings.by_response:
        raise ValueError(
            f'cov_type="{options.cov_type}" simulates responses under fixed weights, '
            "but these weights depend on the response, as in a case-control sample. "
            'Use the default, cov_type="window".'
        )
    if options.cov_type in SIMULATED and (estimate.all_scales or estimate.smoothing):
        equations.make_latent = partial(_simulated_law, estimator, estimate)
    scale = estimator.scale(estimate.params)
    if options.cov_type == "bootstrap":
        scale = scale @ without_penalty(estimator, equations)
    rest = (
        partial(estimator.refit, estimate.pilot),
        intercept,
        estimate.smoothing,
        errors,
    )
    return estimate_covariance(equations, scale, options, *rest)


def _simulated_law(estimator: Estimator, estimate: Estimate) -> LatentModel:
    """Return the fitted dependence, about the means at which the equations stand."""
    if estimate.all_scales:
        law = estimator.predictive(estimate)
    else:
        law = estimator.latent(estimate, cautious=True)
    return replace(law, eta=estimator.eta(estimate.pilot))


def solve(
    spec: Specification,
    options: CovOptions,
    start: Array | None = None,
    maxiter: int = 100,
    refine: Callable[[Estimate], Estimate] | None = None,
) -> Fit:
    """Fit a model, and warn of what its summary will report."""
    estimator = spec.estimator
    estimate = estimator.solve(estimator.sample.y, start, maxiter)
    if refine is not None:
        estimate = refine(estimate)
    estimate.all_scales = spec.options.get("corr") is None
    estimator.explain_failure(estimate, maxiter)
    for message in estimate.warnings:
        warn(message, DataWarning if estimate.converged else ConvergenceWarning)
    if not estimator.sample.curves:
        return Fit.of(spec, estimate, options)
    errors = DefaultErrors(estimator.surrounded(estimate))
    return Fit.of(spec, smoothed(estimator, estimate, errors), options, errors)
