"""Check that one fit is a restriction of another."""

from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._checks import warn
from .._typing import Array
from ..inference.tests import dropped_directions


def _by_row(model: Any) -> Array:
    """Return an order of the rows in which two models of the same data agree."""
    inputs = model._inputs
    labels = inputs.index.factorize(sort=inputs.index.is_unique)[0]
    return np.argsort(labels) if inputs.index.is_unique else np.arange(len(labels))


def warn_unless_converged(results: Any, name: str) -> None:
    """Warn that a test rests on a fit that is not a solution."""
    if not results.converged:
        warn(
            f"{name} did not converge, so the test cannot be trusted. Refit it.",
            ConvergenceWarning,
        )


def nested_coefficients(model: Any, restricted: Any) -> tuple[Array, Array]:
    """
    Compare the mean models of a model and of the results ``restricted``.

    Returns R, where R beta = 0 states the restriction, and the restricted estimate
    as coefficients of ``model``.
    """
    other: Any = getattr(restricted, "model", None)
    if not hasattr(other, "_estimator") or type(other._estimator) is not type(
        model._estimator
    ):
        raise TypeError(
            f"restricted must be the results of a smaller {type(model).__name__}."
        )
    mine, theirs = model._inputs, other._inputs
    a, b = _by_row(model), _by_row(other)
    same = len(a) == len(b) and all(
        np.array_equal(getattr(mine, name)[a], getattr(theirs, name)[b])
        for name in ("y", "coords", "total_offset")
    )
    if not same:
        raise ValueError(
            "The fits differ in their rows, response, coordinates or offset, and so in "
            "their pairs. Drop incomplete rows first, and fit both to the same data."
        )
    if any(
        type(x) is not type(y)
        for x, y in ((model.family, other.family), (model.link, other.link))
    ):
        raise ValueError(
            "The fits have different families or links. Use the same for both."
        )
    warn_unless_converged(restricted, "restricted")
    full, small = mine.exog[a], theirs.exog[b]
    constraints = dropped_directions(full, small)
    scale = np.linalg.norm(full, axis=0)
    fitted = small @ np.asarray(restricted.params)[: small.shape[1]]
    return constraints, np.linalg.lstsq(full / scale, fitted, rcond=None)[0] / scale
