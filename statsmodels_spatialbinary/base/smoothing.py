"""From an estimator's pilot fit of curves to the estimate that is reported."""

from dataclasses import replace

import numpy as np

from .._typing import Array
from ..inference.covariance import calibrated_covariance
from ..inference.default import DefaultErrors
from ..inference.equations import Equations
from ..inference.smoothing import Smoothing
from .estimator import Estimate, Estimator


def smoothed(estimator: Estimator, pilot: Estimate, errors: DefaultErrors) -> Estimate:
    """Choose the curves' smoothness under the default errors, whatever the cov_type."""
    sample, law, p = estimator.sample, errors.law, errors.p
    assert sample.roughness is not None
    x = sample.internal(pilot.params[:p])
    if estimator.curve_penalty is not None:  # the score equals the penalty's slope
        x = x + errors.step @ estimator.curve_penalty @ x
    # Windows cannot estimate so many directions at once, so the model helps them.
    whole = calibrated_covariance(law.matrix, law, np.zeros(0), errors.window, [])
    cov, bread = whole.joint(np.eye(p)).cov, np.linalg.inv(errors.step)
    fitted = sample.basis, pilot.params, x, cov, bread
    smoothing = Smoothing.of(sample.curves, sample.roughness, *fitted)
    return replace(pilot, params=smoothing.params, smoothing=smoothing)


def without_penalty(estimator: Estimator, equations: Equations) -> Array:
    """Return the matrix that turns a pilot's parameters into unpenalised ones."""
    matrix, penalty = np.eye(equations.size), estimator.curve_penalty
    if penalty is not None:
        p = len(penalty)
        matrix[:p, :p] += equations.inverse_bread()[:p, :p] @ penalty
    return matrix
