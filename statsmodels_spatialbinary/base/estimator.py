"""What every estimator provides, apart from the statsmodels interface."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from .._checks import SeparationError
from .._typing import Array
from ..inference.default import DefaultErrors
from ..inference.equations import Equations, Surroundings
from ..inference.smoothing import Smoothing
from ..inference.sums import Sums
from ..latent.correlation import Correlation, decay_distance, with_values
from ..latent.dependence import Dependence
from ..latent.fitting import fit_latent
from ..latent.inferential import for_inference
from ..latent.margins import Margin
from ..latent.model import LatentModel
from ..latent.nested import parts_of
from ..latent.parameters import Parameter, natural_slopes, to_internal, to_natural
from ..latent.residuals import Residuals, Selection
from ..latent.timed import in_space, in_time
from ..numerics.solvers import Solution
from ..prediction.fitting import MapModel
from ..prediction.scales import Scale, as_correlation
from ..space.pairing import PairRule, find_pairs, on_lattice
from ..space.pairs import Pairs
from .independence import fit_independent, pilot_penalty
from .mapping import fit_to_sample, sampled_by_response, sampling_tilt, without_field
from .sample import Sample
from .tiles import InMemory, Tiles

# With far pairs added, these reach the longer parts of a Nested model on a lattice.
_NESTED_NEIGHBORS = 28


@dataclass
class Estimate:
    """
    A point estimate, with what the summary says about it.

    ``params`` holds the coefficients, then ``parameters``, on the natural scale.
    ``latent_params`` and ``clear`` (whether dependence is evident) describe the
    latent model of the working shape. If ``all_scales``, simulation and maps use
    ``map_model`` instead, or the exponential ``scales`` that format 2 stored in its
    place. ``error_scales`` are the sills, ranges and memories behind the default
    errors. ``tilt``, by the user's rows, and ``split`` say how far sampling favoured
    high responses. All are filled in on first use. With curves, ``smoothing`` led to
    ``params``. The fields are part of the saved format: add new ones with a default.
    """

    params: Array
    dep_params: dict[str, float]
    converged: bool
    iterations: int
    method: str
    parameters: tuple[Parameter, ...] = ()
    latent_params: dict[str, float] | None = None
    clear: bool = True
    details: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    statistics: dict[str, Any] = field(default_factory=dict)
    all_scales: bool = False
    scales: list[tuple[float, ...]] | None = None
    map_model: MapModel | None = None
    error_scales: Array | None = None
    tilt: Array | None = None
    split: float | None = None
    smoothing: Smoothing | None = None

    @property
    def pilot(self) -> "Estimate":
        """The root of the estimating function, before any curves were smoothed."""
        if self.smoothing is None:
            return self
        return replace(self, params=self.smoothing.pilot, smoothing=None)

    @property
    def fits_map(self) -> bool:
        """Whether maps have a model of their own, and not the table's coefficients."""
        return self.all_scales and self.scales is None

    def as_sampled(self, sample: Sample, margin: Margin) -> LatentModel:
        """Return the fitted margins, with what the weights say of the sampling."""
        beta = self.params[: len(sample.basis)]
        model = without_field(sample, margin, beta, self.dep_params)
        if sample.unequal_weights is None:
            return model
        if self.tilt is None:
            tilt, self.split = sampling_tilt(model, sample)
            self.tilt = tilt[sample.unit]
        tilt = np.empty(len(sample))
        tilt[sample.unit] = self.tilt
        return replace(model, tilt=tilt, split=self.split)

    def fit_map(self, sample: Sample, margin: Margin) -> MapModel:
        """Return ``map_model``, fitted to ``sample`` if it is not known yet."""
        if self.map_model is None:
            beta = self.params[: len(sample.basis)]
            start = self.as_sampled(sample, margin)
            self.map_model = fit_to_sample(sample, start, beta)
        return self.map_model


class Estimator(ABC):
    """
    An estimating function on data. It keeps nothing from one fit to the next.

    ``sample`` has the rows in memory. If they are only a ``subsample``, it gives the
    start and the dependence, and the coefficients solve the equations of all ``tiles``.
    """

    def __init__(
        self, data: Sample | Tiles, margin: Margin, corr: Correlation, rule: PairRule
    ) -> None:
        self.tiles = InMemory(data) if isinstance(data, Sample) else data
        self.sample, self.subsample = self.tiles.sample, self.tiles.subsample
        self.margin, self.asked = margin, rule
        self.corr = in_time(corr, self.sample.sites.clock)
        if self.subsample is not None:
            self.rule, self.pairs = self.subsample.rule, self.subsample.pairs

    def on(self, sample: Sample) -> "Estimator":
        """Return a copy that can describe a fit at other cells of the same raster."""
        other = copy.copy(self)
        other.sample = sample
        return other

    @cached_property
    def dependence(self) -> Dependence:
        """The latent correlation and its free parameters."""
        return Dependence.of(self.corr, self.sample.sites)

    @cached_property
    def rule(self) -> PairRule:
        """The rule that selects pairs, with any default filled in."""
        several = len(parts_of(in_space(self.corr))) > 1 and self.dependence.parameters
        if several and self.asked == PairRule() and on_lattice(self.sample.sites):
            return PairRule(neighbors=_NESTED_NEIGHBORS, far=True)
        return self.asked.settled(self.sample.sites)

    @cached_property
    def pairs(self) -> Pairs:
        """The pairs that carry the information on dependence."""
        return find_pairs(self.sample.sites, self.rule)

    @property
    def latent_pairs(self) -> Pairs:
        """The pairs to which the latent model is fitted."""
        return self.pairs

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The dependence parameters that follow the coefficients in ``params``."""
        return ()

    @cached_property
    def independence_penalty(self) -> Array | None:
        """The light penalty on any curves, where each response counts once."""
        few = self.subsample
        return pilot_penalty(self.sample if few is None else few.typical, self.margin)

    @property
    def curve_penalty(self) -> Array | None:
        """The same on the scale of this estimating function, as `solve` applies it."""
        return self.independence_penalty

    @abstractmethod
    def solve(self, y: Array, start: Array | None, maxiter: int) -> Estimate:
        """Fit the responses ``y``, from natural parameters ``start`` if given."""

    @abstractmethod
    def equations(self, estimate: Estimate) -> Equations:
        """Return the estimating function at an estimate."""

    def as_sampled(self, estimate: Estimate) -> LatentModel:
        """Return the margins at an estimate, with what the weights say of sampling."""
        # A raster whose weights depend on the response is never subsampled.
        plain = self.subsample is not None
        sample = replace(self.sample, weights=None) if plain else self.sample
        return estimate.as_sampled(sample, self.margin)

    def surrounded(self, estimate: Estimate) -> Equations:
        """Return `equations`, with what the default errors need besides."""
        estimate = estimate.pilot
        equations, sample = self.equations(estimate), self.sample
        equations.damped = bool(sample.curves)
        model, weights, selection = self.as_sampled(estimate), sample.weights, None
        if model.tilt is not None and weights is not None:
            selection = Selection.of(model, sample.y, weights)
        data = sample.y, model.eta, sample.design, model.dispersion, sample.trials
        equations.surroundings = Surroundings(
            Residuals.of(self.margin, *data, weights, selection),
            sample.names,
            (self.tiles.events, self.tiles.individuals) if self.margin.binary else None,
            sample.groups,
            estimate.dep_params.get("cluster", 0.0),
            sampled_by_response(sample, model),
            None if sample.roughness is None else sample.roughness.straight,
        )
        return equations

    def error_sums(self, estimate: Estimate, equations: Equations) -> Sums:
        """Sum the terms of the errors over all tiles; ``equations`` has a subsample."""
        raise NotImplementedError

    def default_errors(self, estimate: Estimate) -> DefaultErrors:
        """Return the sums over coarse cells on which the default errors rest."""
        equations = self.surrounded(estimate)
        if self.subsample is None:
            return DefaultErrors(equations)
        return DefaultErrors(equations, self.error_sums(estimate.pilot, equations))

    def refit(self, estimate: Estimate, y: Array) -> Array | None:
        """Return internal parameters for other responses, or None on failure."""
        return self.resolve(y, estimate.params)

    def refinement(
        self, estimate: Estimate, seed: int
    ) -> Callable[[Estimate], Estimate] | None:
        """Return the step after `solve` that repeats the method of ``estimate``."""
        return None

    def reach(self, estimate: Estimate, level: float) -> float:
        """Return the distance beyond which the fitted dependence is below ``level``."""
        return decay_distance(with_values(self.corr, estimate.dep_params), level)

    def log_cross_ratio(self, estimate: Estimate, distance: Array) -> Array | None:
        """Return the fitted lorelogram, if that is how dependence is modelled."""
        return None

    def resolve(self, y: Array, start: Array) -> Array | None:
        """Solve from ``start``, or afresh if that fails, as it may from a boundary."""
        for first in (start, None):
            again = self.solve(y, first, 100)
            if again.converged and not self.on_edge(again):
                return self.internal(again.params)
        return None

    def on_edge(self, estimate: Estimate) -> bool:
        """Whether a fitted mean is at a limit that the link would let it cross."""
        sample, eta = self.sample, self.eta(estimate)
        # A row is at the limit if a tiny relative change of its terms crosses it.
        terms = sample.design @ (
            np.linalg.inv(sample.basis) * estimate.params[: len(sample.basis)]
        )
        step = 1e-5 * (
            np.abs(terms) @ np.ones(len(sample.basis)) + np.abs(sample.offset)
        )
        return not (
            self.margin.feasible(eta + step) and self.margin.feasible(eta - step)
        )

    def explain_failure(self, estimate: Estimate, maxiter: int) -> None:
        """Add a warning if the estimate does not solve the equations."""
        spent = estimate.iterations >= maxiter
        if self.on_edge(estimate):
            estimate.converged = False
            estimate.warnings.append(
                "The fit did not converge: a fitted mean is at the boundary of what "
                "the family allows, so estimates and standard errors are not valid. "
                "Use a link that keeps the mean in range, or drop extreme rows."
            )
        elif not estimate.converged and (spent or not estimate.warnings):
            remedy = "Raise maxiter" if spent else "It stalled: pass other start_params"
            estimate.warnings.append(
                f"The fit did not converge in {estimate.iterations} iterations "
                f"(maxiter={maxiter}). {remedy}, fix a parameter of the dependence, or "
                "simplify the model."
            )

    def pinned(self) -> dict[str, Any]:
        """Return what a saved model needs to keep today's default tuning."""
        return {"rule": astuple(self.rule)}

    def pin(self, tuning: dict[str, Any]) -> None:
        """Adopt the output of `pinned`."""
        self.rule = PairRule(*tuning["rule"])

    def independent(self, sample: Sample, maxiter: int = 100) -> Solution:
        """Fit these or similar data as if they were independent."""
        return fit_independent(sample, self.margin, maxiter, self.independence_penalty)

    def independent_start(self, y: Array, maxiter: int = 100) -> Solution:
        """Fit the responses ``y`` as if independent; of a raster, only a subsample."""
        if self.subsample is None:
            return self.independent(self.sample.with_y(y), maxiter)
        try:
            return self.independent(self.subsample.typical)
        except SeparationError as error:
            raise SeparationError(
                f"{error} The counts are those of a subsample that holds every level."
            ) from None

    def start_coefficients(self, y: Array, start: Array | None) -> Array:
        """Return internal starting coefficients, having checked for separation."""
        independent = self.independent_start(y).x
        if start is None:
            return independent
        gap = self.sample.internal(start[: len(independent)]) - independent
        # Far from the independence fit the means saturate, and the score is no guide.
        distance = (
            1.0 if self.margin.continuous else max(1.0, float(np.linalg.norm(gap)))
        )
        return independent + gap / distance

    def named(self, params: Array) -> dict[str, float]:
        """Name the dependence parameters in a natural vector."""
        tail = params[self.sample.design.shape[1] :]
        return {p.name: float(value) for p, value in zip(self.parameters, tail)}

    def internal(self, params: Array) -> Array:
        """Convert natural parameters to the scale on which they are fitted."""
        beta = self.sample.internal(params[: self.sample.design.shape[1]])
        return np.append(beta, to_internal(self.parameters, self.named(params)))

    def natural(self, x: Array) -> Array:
        """Invert `internal`."""
        p = self.sample.design.shape[1]
        rest = to_natural(self.parameters, x[p:])
        if "angle" in rest:
            rest["angle"] %= 180
        return np.append(self.sample.basis @ x[:p], list(rest.values()))

    def scale(self, params: Array) -> Array:
        """Return the derivative of the natural parameters in the internal ones."""
        slopes = natural_slopes(self.parameters, self.named(params))
        return linalg.block_diag(self.sample.basis, slopes)

    def eta(self, estimate: Estimate) -> Array:
        """Return the fitted linear predictor."""
        beta = estimate.params[: self.sample.design.shape[1]]
        return self.sample.eta(self.sample.internal(beta))

    def dispersion(self, values: dict[str, float]) -> float:
        """Pick the margin's dispersion from named values; 0 if it has none."""
        name = self.margin.dispersion_name
        return 0.0 if name is None else values[name]

    def latent_values(self, estimate: Estimate, y: Array) -> dict[str, float]:
        """Return the estimate's ``latent_params``, fitted to ``y`` on first use."""
        if estimate.latent_params is None:
            estimate.latent_params, estimate.clear = fit_latent(
                self.dependence, self.latent_pairs, self.margin, y, self.eta(estimate)
            )
        return estimate.latent_params

    def latent(self, estimate: Estimate, cautious: bool = False) -> LatentModel:
        """Return the fitted latent model; see `for_inference` for ``cautious``."""
        sample, eta = self.sample, self.eta(estimate)
        values = self.latent_values(estimate, sample.y)
        corr = with_values(self.corr, values)
        if cautious and self.dependence.parameters:
            corr = for_inference(
                values,
                self.dependence,
                estimate.clear,
                self.latent_pairs,
                sample.sites,
                sample.design,
                sample.mass,
            )
        return self._law(corr, eta, values)

    def _law(
        self, corr: Correlation, eta: Array, values: dict[str, float]
    ) -> LatentModel:
        sample, dispersion = self.sample, self.dispersion(values)
        rest = sample.clusters, values.get("cluster", 0.0), sample.trials
        return LatentModel(sample.sites, corr, self.margin, eta, dispersion, *rest)

    def map_model(self, estimate: Estimate) -> MapModel:
        """Return the map's own model, which is fitted on first use."""
        few = self.subsample
        return estimate.fit_map(self.sample if few is None else few.clumps, self.margin)

    def scales(self, estimate: Estimate) -> list[Scale]:
        """Return the scales of dependence that the data show, whatever ``corr`` is."""
        if estimate.scales is not None:
            return [Scale(*one) for one in estimate.scales]
        return self.map_model(estimate).scales()

    def predictive(self, estimate: Estimate) -> LatentModel:
        """Return the field of maps and simulation, about the table's coefficients."""
        if not estimate.all_scales:
            return self.latent(estimate)
        corr = as_correlation(self.scales(estimate), self.sample.sites.clock)
        law = self._law(corr, self.eta(estimate), estimate.dep_params)
        if estimate.fits_map:
            return replace(law, cluster=self.map_model(estimate).cluster())
        return law
