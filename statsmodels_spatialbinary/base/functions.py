"""Top-level functions that work without one of the package's models."""

from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_model import Logit, Probit
from statsmodels.genmod import families
from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.genmod.generalized_linear_model import GLM

from .._checks import DEFAULT_SEED, InferenceWarning, as_seed, positive, warn, whole
from .._typing import Array
from ..inference.covariance import CovOptions, estimate_covariance
from ..inference.equations import LinearEquations
from ..latent.correlation import Correlation, checked, require_known
from ..latent.dependence import Dependence
from ..latent.fitting import fit_latent
from ..latent.inferential import for_inference
from ..latent.margins import Margin, margin_of
from ..latent.model import LatentModel
from ..numerics.linalg import definite_inverse
from ..numerics.parallel import running
from ..space.pairing import PairRule, find_pairs
from ..space.sites import Sites, locate
from .coordinates import complete_coords, coords_of_model
from .frames import numbers
from .inputs import label_codes, one_column
from .sample import orthonormal, renumbered


def simulate(
    mean: Any,
    coords: Any,
    corr: Correlation,
    *,
    family: Any = None,
    groups: Any = None,
    cluster: float = 0.0,
    scale: float = 1.0,
    lonlat: bool = False,
    nsim: int = 1,
    rng: Any = None,
    n_jobs: int | None = None,
) -> Any:
    """
    Simulate spatially dependent responses from a Gaussian copula.

    Parameters
    ----------
    mean : float or array_like
        The marginal mean at each site: for binary data, the probability.
    coords : array_like
        One to three columns of coordinates, or a GeoSeries.
    corr : Correlation
        The latent correlation, with every parameter given.
    family : Family, optional
        Binomial (the default), Gaussian, Poisson, NegativeBinomial with its
        ``alpha``, or Gamma. Its link plays no part.
    groups : array_like, optional
        The clusters that share the effect ``cluster``; by default equal coordinates.
    cluster : float, default 0
        The clusters' share of the latent variance, at most 1 - sill.
    scale : float, default 1
        The variance of Gaussian responses, or the dispersion of Gamma ones.
    lonlat : bool, default False
        Whether ``coords`` are longitude and latitude, with lengths in km.
    nsim : int, default 1
        The number of independent data sets.
    rng : int or Generator, optional
        Seeds the draws; by default they differ from call to call.
    n_jobs : int, optional
        Workers. The draws do not depend on it.

    Returns
    -------
    ndarray
        n x nsim responses; a DataFrame with the same index if ``mean`` is a Series.

    Notes
    -----
    Draws are exact on lattices and for up to 4,000 distinct locations. Larger
    scattered sets, and lattices with a range far beyond the region, condition each
    site on 40 earlier neighbours; the manual gives the error of that.
    """
    corr, margin = checked(corr), margin_of(family)
    require_known(corr, "To simulate")
    labelled = isinstance(mean, pd.Series)
    points, lonlat, index = complete_coords(
        coords, lonlat, mean.index if labelled else None
    )
    if np.ndim(mean) == 0:
        mean = np.full(len(index), mean)
    means = numbers(one_column(mean, index, "mean"), "mean")
    # With this link the linear predictor is the mean itself.
    margin = type(margin)(families.Gaussian())
    if not margin.feasible(means):
        raise ValueError(
            "mean must be complete, and possible for the family: probabilities for "
            "binary data, and positive for counts and Gamma."
        )
    assert corr.sill is not None
    if scale != 1 and not margin.continuous:
        raise ValueError(
            "scale applies to Gaussian and Gamma responses. For overdispersed counts, "
            "use a NegativeBinomial family with its alpha."
        )
    if (
        not isinstance(cluster, Real)
        or not 0 <= float(cluster) <= 1 - corr.sill + 1e-12
    ):
        raise ValueError(f"cluster must be between 0 and 1 - sill; got {cluster!r}.")
    labels = []
    if groups is not None:
        labels = [label_codes(one_column(groups, index, "groups", labelled))[0]]
        if labels[0].min() < 0:
            raise ValueError("groups has missing values. Give every row a label.")
    sites, order = locate(points, lonlat, [*labels, means])
    Dependence.of(corr, sites)  # refuses anisotropy along a line
    dispersion = (
        positive(scale, "scale") if margin.continuous else getattr(family, "alpha", 0.0)
    )
    clusters = renumbered(labels[0][order]) if labels else sites.location
    latent = LatentModel(
        sites, corr, margin, means[order], dispersion, clusters, cluster
    )
    with running(n_jobs):
        draws = latent.draw(whole(nsim, "nsim"), as_seed(rng))[np.argsort(order)]
    draws = draws if margin.continuous else draws.astype(np.int64)
    return pd.DataFrame(draws, index) if labelled else draws


def _glm_parts(results: Any) -> tuple[Any, Array, Array]:
    """Return the family, the linear predictor and the prior weights of a stock fit."""
    model = getattr(results, "model", None)
    if not isinstance(model, GLM | Logit | Probit) or isinstance(model, GEE):
        raise TypeError(
            "results must be a fitted statsmodels GLM, Logit or Probit. For a model of "
            "this package, use get_robustcov_results."
        )
    if model.exog is None:
        raise ValueError("results have had their data removed. Refit the model.")
    eta = model.exog @ np.asarray(results.params)
    for name in ("offset", "exposure"):  # statsmodels stores the log of the exposure
        extra = getattr(model, name, None)
        eta = eta if extra is None else eta + np.asarray(extra)
    if isinstance(model, GLM):
        return (
            model.family,
            eta,
            np.asarray(model.iweights * model.n_trials, dtype=float),
        )
    link = (
        families.links.Logit() if isinstance(model, Logit) else families.links.Probit()
    )
    return families.Binomial(link), eta, np.ones(len(eta))


def _fitted_latent(
    sites: Sites,
    corr: Correlation,
    rule: PairRule,
    margin: Margin,
    y: Array,
    eta: Array,
    design: Array,
) -> LatentModel:
    dependence = Dependence.of(corr, sites)
    corr = dependence.corr
    if dependence.parameters:
        pairs = find_pairs(sites, rule.settled(sites))
        values, clear = fit_latent(dependence, pairs, margin, y, eta)
        corr = for_inference(
            values, dependence, clear, pairs, sites, design, np.ones(len(y))
        )
    return LatentModel(sites, corr, margin, eta, 1.0)


def window_cov(
    results: Any,
    coords: Any = None,
    window: Any = None,
    *,
    calibrate: bool = True,
    corr: Correlation | None = None,
    max_dist: float | None = None,
    lonlat: bool = False,
    rng: Any = DEFAULT_SEED,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """
    Return the window-subsampled covariance of a fit made with statsmodels.

    Parameters
    ----------
    results : results
        A fitted ``GLM``, ``Logit`` or ``Probit``. It is not changed.
    coords : array_like or list of str
        The rows' coordinates, or for a formula model their columns. Rows that the
        model dropped are dropped here too.
    window, calibrate, rng, n_jobs
        As for `IEE.fit`.
    corr, max_dist, lonlat
        As for `IEE`.

    Returns
    -------
    DataFrame
        The covariance of ``results.params``. Its ``attrs`` hold the ``window``, and
        ``df``, the degrees of freedom for t intervals (None for normal ones).

    Notes
    -----
    For 0/1 responses this is the covariance of `iee`. For others, the calibration
    treats the Pearson residuals as a Gaussian field.
    """
    family, eta, prior = _glm_parts(results)
    model = results.model
    points, lonlat = coords_of_model(model, coords, lonlat)
    sites, order = locate(points, lonlat, [*model.exog.T, eta, prior, model.endog])
    y, eta, prior = (
        np.asarray(model.endog, dtype=float)[order],
        eta[order],
        prior[order],
    )
    names = list(model.exog_names)
    design, basis = orthonormal(np.asarray(model.exog, dtype=float)[order], names)
    mean, slope = family.link.inverse(eta), family.link.inverse_deriv(eta)
    precision = prior / family.variance(mean)
    weights = design * (slope * precision)[:, None]
    leverage, scores = weights * slope[:, None], weights * (y - mean)[:, None]
    if scores.sum(0) @ definite_inverse(scores.T @ scores) @ scores.sum(0) > 1e-3:
        raise ValueError(
            "results do not solve the model's score equation. Pass a converged fit, "
            "without constraints or a penalty."
        )
    if isinstance(family, families.Binomial) and np.isin(y, (0, 1)).all():
        margin = margin_of(family)
    else:
        pearson = (y - mean) * np.sqrt(precision)
        spread = np.sqrt(np.mean(pearson**2))
        weights = design * (slope * np.sqrt(precision) * spread)[:, None]
        margin, y = margin_of(families.Gaussian()), pearson / spread
        eta = mean = np.zeros(len(y))
    latent = partial(
        _fitted_latent, sites, checked(corr), PairRule(max_dist), margin, y, eta, design
    )
    equations = LinearEquations(sites, y, mean, weights, leverage, design, latent)
    options = CovOptions("window", window, calibrate, 2, as_seed(rng))
    with running(n_jobs):
        cov = estimate_covariance(
            equations, basis, options, None, model.data.const_idx or 0
        )
    for message in cov.warnings:
        warn(message, InferenceWarning)
    frame = pd.DataFrame(cov.matrix, names, names)
    frame.attrs = {"window": np.asarray(cov.window).tolist(), "df": cov.df}
    return frame
