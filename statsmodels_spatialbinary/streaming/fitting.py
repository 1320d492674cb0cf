"""From a streamed estimator to the record of a fit."""

from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._checks import DataWarning, InferenceWarning, SeparationError, warn
from ..base.estimator import Estimate
from ..base.fit import Fit, Specification, covariance_of
from ..base.identification import absurd_errors
from ..base.smoothing import smoothed
from ..inference.covariance import Covariance, CovOptions
from ..inputs.arrays import Inputs
from ..results.varying import varying_notes
from .errors import SummedErrors
from .gee import StreamedPearson
from .pairwise import StreamedPairwise
from .stream import Stream

Streamed = StreamedPearson | StreamedPairwise


def _errors(estimator: Streamed, stream: Stream, estimate: Estimate) -> SummedErrors:
    side = stream.footprint.coarse_side()
    equations, sums = estimator.summed(estimate, side)
    events = stream.events, float(stream.footprint.count)
    equations.surroundings = replace(equations.surroundings, events=events)
    return SummedErrors(equations, sums, side)


def _covariance(
    inputs: Inputs,
    estimator: Streamed,
    estimate: Estimate,
    options: CovOptions,
    errors: SummedErrors | None,
) -> Covariance:
    if errors is None or options.cov_type == "none":
        return Covariance(np.full((len(estimate.params),) * 2, np.nan), "none", "none")
    covariance = covariance_of(estimator, estimate, options, errors=errors)
    estimate.error_scales = errors.landscape.scales()
    covariance.warnings += absurd_errors(estimator, estimate, covariance.matrix)
    covariance.notes = varying_notes(errors, inputs, estimator.sample.basis)
    return covariance


def solve(
    spec: Specification,
    stream: Stream,
    estimator: Streamed,
    options: CovOptions,
    maxiter: int,
    notes: list[str],
) -> Fit:
    """Fit the raster, and fill in all that the summary needs while it is at hand."""
    y = estimator.sample.y
    try:
        estimate = estimator.solve(y, None, maxiter)
    except SeparationError as error:
        raise SeparationError(
            f"{error} The counts are those of a subsample that holds every level."
        ) from None
    estimate.all_scales = spec.options.get("corr") is None
    estimator.explain_failure(estimate, maxiter)
    estimate.details["Fitted"] = "tile by tile"
    estimate.notes += notes
    for message in estimate.warnings:
        warn(message, DataWarning if estimate.converged else ConvergenceWarning)
    errors = None
    if stream.curves or options.cov_type != "none":
        errors = _errors(estimator, stream, estimate)
        estimate = smoothed(estimator, estimate, errors) if stream.curves else estimate
    covariance = _covariance(spec.inputs, estimator, estimate, options, errors)
    for message in covariance.warnings:
        warn(message, InferenceWarning)
    if not estimate.all_scales:
        estimator.latent_values(estimate, y)
    counts = {"rows": stream.footprint.count, "dropped": spec.inputs.n_dropped}
    counts["df_model"] = len(spec.inputs.exog_names) - spec.constants
    few = estimator.held.at(estimator.held.stars)
    return Fit(spec, estimate, covariance, options, counts, few)
