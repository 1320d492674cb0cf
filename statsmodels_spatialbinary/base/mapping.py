"""From a sample and the table's estimate to the map's own model."""

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._checks import warn
from .._typing import Array
from ..latent.correlation import Exponential
from ..latent.margins import Margin
from ..latent.model import LatentModel
from ..prediction.fitting import MapModel, fit_map
from ..prediction.sampling import with_tilt
from .sample import Sample

NOT_CONVERGED = (
    "The fit of the map's model did not converge, so maps and simulations may be poor. "
    "Check the family and the formula, or give corr."
)


def as_sampled(model: LatentModel, sample: Sample) -> LatentModel:
    """Add what the sampling weights say of how the observations were chosen."""
    return with_tilt(model, sample.y, sample.design, sample.weights)


def fit_to_sample(
    sample: Sample, margin: Margin, beta: Array, dep_params: dict[str, float]
) -> MapModel:
    """Fit the map, with the dispersion and any cluster effect of ``dep_params``."""
    start = LatentModel(
        sample.sites,
        Exponential(sill=0.0, range=sample.sites.spacing),
        margin,
        sample.eta(sample.internal(beta)),
        dep_params.get(margin.dispersion_name or "", 0.0),
        sample.clusters,
        0.5 * ("cluster" in dep_params),
        sample.trials,
    )
    start = as_sampled(start, sample)
    found = fit_map(start, sample.y, sample.design, sample.basis, beta)
    if not found.converged:
        warn(NOT_CONVERGED, ConvergenceWarning)
    return found
