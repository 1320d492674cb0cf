"""What all results share: one covariance, and every method resting on it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper

from .._checks import DEFAULT_SEED, as_seed, one_of, significance, whole
from .._compat import patsy_engine
from .._typing import Array
from ..base import files, storage
from ..base.fit import Fit
from ..base.model import SpatialModel, without_data
from ..inputs.lazy import NotStreamedError, not_streamed
from ..inputs.newdata import read_new
from ..inputs.raster import is_xarray
from ..latent.correlation import Correlation, with_values
from ..numerics.parallel import running
from ..prediction.conditioning import Wanted
from . import (
    checking,
    curves,
    intervals,
    kriging,
    mapping,
    plotting,
    predicting,
    rasters,
    reporting,
    scales,
    smooths,
    streamed,
    testing,
    validating,
    varying,
    zones,
    zoning,
)
from .adequacy import Checks
from .dependence import NestedParameters
from .effects import average_effects
from .folds import folds_of
from .margeff import MarginalEffects
from .summary import Summary, Summary2, estimates_table
from .targets import read_targets

R = TypeVar("R", bound="SpatialResults")


class SpatialResultsWrapper(LikelihoodResultsWrapper):
    """Labels the arrays of a results object with pandas."""

    _wrap_attrs = LikelihoodResultsWrapper._wrap_attrs | {
        **dict.fromkeys(["mu", "resid_response", "resid_pearson"], "rows"),
        **dict.fromkeys(["resid_deviance", "resid_working", "resid_anscombe"], "rows"),
        "df_params": "columns",
    }

    def __init__(self, results: "SpatialResults") -> None:
        super().__init__(results)
        if results._fit.spec.streamed:  # its rows are rasters, which have their labels
            self._wrap_attrs = {
                k: x for k, x in self._wrap_attrs.items() if x != "rows"
            }

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Return the covariance of ``params``, or of linear combinations of them."""
        cov = self._results.cov_params(*args, **kwargs)
        return cov if args or kwargs else self.model.data.wrap_output(cov, "cov")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals of level 1 - ``alpha``, within any bounds."""
        return self.model.data.wrap_output(self._results.conf_int(alpha), "columns")

    def __reduce__(self) -> tuple[Any, ...]:
        load, arguments = self._results.__reduce__()
        return load, (*arguments[:-1], True)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results to a file; see `SpatialResults.save`."""
        if remove_data:
            self.remove_data()
        files.save(self, fname)


class SpatialResults(LikelihoodModelResults):
    """
    The results of any model in the package.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        The estimates and their inference, all from one covariance.
    converged : bool
        Whether coefficients and dependence both converged.
    cov_type : str
        The kind of covariance.
    df_resid_inference : float
        The harmonic mean of the coefficients' ``df_params``, for tools that take one.
    window : ndarray or None
        The window's length along each axis.
    n_boot_failed : int or None
        How many bootstrap refits were left out.
    nobs, n_dropped : int
        Rows used, and rows dropped for missing values.
    format_version : int
        The version of the format in which `save` writes.
    """

    format_version: ClassVar[int] = storage.FORMAT_VERSION

    model: SpatialModel
    _wrapper: ClassVar[type] = SpatialResultsWrapper

    def __init__(self, model: SpatialModel, fit: Fit) -> None:
        estimate, covariance, counts = fit.estimate, fit.covariance, fit.counts
        LikelihoodModelResults.__init__(self, model, estimate.params.copy())
        self._fit = fit
        self._cache: dict[str, Any] = {}
        self.nobs, self.n_dropped = counts["rows"], counts["dropped"]
        spared = len(fit.beta) - fit.effective_size  # by the penalties of curves
        self.df_model = counts["df_model"] - spared
        self.df_resid = self.nobs - len(self.params) + spared
        self.family, self.method = fit.spec.margin.family, estimate.method
        self.scale = estimate.dep_params.get("scale", 1.0)
        self.converged, self.iterations = estimate.converged, estimate.iterations
        self.mle_retvals = {"converged": self.converged, "iterations": self.iterations}
        self.cov_params_default = covariance.matrix.copy()
        self.normalized_cov_params = covariance.matrix / self.scale
        self.cov_type = covariance.cov_type
        self.cov_kwds = {"description": covariance.description}
        self.window, self.n_boot_failed = covariance.window, covariance.n_failed
        self.use_t = covariance.df is not None
        self.df_resid_inference = covariance.df or self.df_resid

    @classmethod
    def _labelled(cls, model: SpatialModel, fit: Fit) -> Any:
        return cls._wrapper(cls(model, fit))

    def _loaded(self: R, reason: NotStreamedError | str) -> R:
        """Return the results with all rows in memory. A raster may be loaded."""
        fit = self._fit
        if not fit.spec.streamed:
            return self
        if "loaded" not in self._cache:
            reason = not_streamed(reason) if isinstance(reason, str) else reason
            model = self.model._loaded(reason)
            with running():
                scales.complete(fit, with_map=True)
            rest = replace(fit.estimate, tilt=None), fit.covariance, fit.options
            self._cache["loaded"] = model._restored(*rest, fit.counts, wrap=False)
        return self._cache["loaded"]

    def _whole(self, method: str) -> Fit:
        """Return the record for a ``method`` that needs all rows at once."""
        return self._loaded(method)._fit

    def __reduce__(self) -> tuple[Any, ...]:
        with running():
            scales.complete(self._fit, with_map=True)
        return storage.reduce_results(self.model, self._fit, False)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """
        Write the results to a file, which ``statsmodels.api.load`` opens.

        An earlier file is replaced only once the new one is known to open.

        Parameters
        ----------
        fname : str, path or file
            Where to write.
        remove_data : bool, default False
            Call `remove_data` first.
        """
        if remove_data:
            self.remove_data()
        files.save(self, fname)

    def remove_data(self) -> None:
        """
        Discard everything that has one value per row.

        The summary, Wald tests and prediction on new data still work. Other results
        of the same model are not affected.
        """
        with running():
            scales.complete(self._fit, with_map=self._fit.spec.streamed)
        self.model, spec = without_data(self.model)
        self._fit, self._cache = self._fit.without_data(spec), {}

    def get_robustcov_results(
        self,
        cov_type: str = "window",
        window: Any = None,
        calibrate: bool = True,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        *,
        n_boot: int = 200,
    ) -> Any:
        """
        Return the same estimates with another covariance, without refitting.

        Parameters
        ----------
        cov_type, window, calibrate, n_jobs, progress, n_boot
            As for ``fit``.
        rng : int or Generator, optional
            Seeds the simulations; by default the seed of this fit.

        Returns
        -------
        results
            A new object.
        """
        fit = self._fit
        seed = fit.options.seed if rng is None else rng
        options = fit.spec.cov_options(cov_type, window, calibrate, n_boot, seed)
        with running(n_jobs, progress):
            try:
                other = Fit.of(fit.spec, fit.estimate, options, *fit.kept)
            except NotStreamedError as error:
                whole = self._loaded(error)._fit
                covariance = Fit.of(whole.spec, whole.estimate, options).covariance
                other = replace(fit, covariance=covariance, options=options)
        return self._labelled(self.model, other)

    @property
    def dep_params(self) -> pd.Series:
        """The dependence parameters, fixed or estimated, on their natural scale."""
        values = self._fit.estimate.dep_params
        if "sill_1" in values:
            return NestedParameters.of(values, self.corr)
        return pd.Series(values, dtype=float)

    @property
    def corr(self) -> Correlation:
        """The fitted correlation model."""
        return with_values(self.model.corr, self._fit.estimate.dep_params)

    @property
    def bse(self) -> Array:
        """The standard errors."""
        return np.sqrt(np.diag(self.cov_params_default))

    @property
    def df_params(self) -> Array:
        """Each parameter's degrees of freedom; infinite where intervals are normal."""
        return intervals.degrees_of_freedom(self._fit)

    @property
    def tvalues(self) -> Array:
        """The estimates over their errors; for ``ratio``, on the log scale."""
        return intervals.statistics(self._fit, self.bse)[0]

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values for a value of 0; for ``ratio``, of 1."""
        return intervals.statistics(self._fit, self.bse)[1]

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Array:
        """
        Return the covariance of ``params``; see statsmodels for the arguments.

        A ``scale`` takes the place of the fit's own, as in statsmodels.
        """
        if cov_p is None and scale is not None:
            cov_p = self.normalized_cov_params * scale
        return super().cov_params(r_matrix, column, None, cov_p, other)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """
        Return confidence intervals.

        Each has its own degrees of freedom. Those of dependence parameters stay within
        their bounds, and that of a range reaches further up than down.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level.

        Returns
        -------
        DataFrame
            Lower and upper limits.
        """
        return intervals.limits(self._fit, self.bse, significance(alpha))

    @property
    def fittedvalues(self) -> Array:
        """The marginal means."""
        if self._fit.spec.streamed:
            return streamed.by_cell(self._fit, "fitted")
        return self.model.predict(self.params)

    mu = fittedvalues

    @property
    def resid_response(self) -> Array:
        """The responses minus their marginal means."""
        if self._fit.spec.streamed:
            return streamed.by_cell(self._fit, "response")
        return -self.fittedvalues + self.model.endog

    resid = resid_response

    @property
    def resid_pearson(self) -> Array:
        """The residuals over their standard deviations, leaving out any ``scale``."""
        if self._fit.spec.streamed:
            return streamed.by_cell(self._fit, "pearson")
        return predicting.pearson_residuals(self._fit)

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals."""
        return float((self.resid_pearson**2).sum())

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> Any:
        """Test linear hypotheses one by one; see statsmodels for the arguments."""
        if cov_p is None:
            self._fit.require_covariance()
        with patsy_engine():
            return testing.t_test(self._fit, self, r_matrix, cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """
        Test linear hypotheses jointly; see statsmodels for the arguments.

        With several constraints, the F test's p-value allows for inverting an
        estimated covariance, and so is larger than that of the plain F distribution.
        With more than the windows can estimate, the covariance leans on the latent
        model's, unless you give your own. A test of one whole curve is that of
        `smooth_terms`. Other tests of a curve's coefficients are conservative.
        """
        if cov_p is None and invcov is None:
            self._fit.require_covariance()
        options = {"use_f": use_f, "df_constraints": df_constraints, "scalar": scalar}
        return testing.wald_test(self._fit, self, r_matrix, cov_p, invcov, options)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """Test each term of the formula; see statsmodels for the arguments."""
        with patsy_engine():
            terms = LikelihoodModelResults.wald_test_terms(
                self, skip_single, extra_constraints, combine_terms, scalar
            )
        return testing.with_curves_df(self._fit, terms)

    def smooth_terms(self) -> pd.DataFrame:
        """
        Describe and test each penalised curve, ``s(x)``, of the formula.

        Returns
        -------
        DataFrame
            By term: ``edf``, the effective number of coefficients, which is 1 for a
            straight line; the ``pvalue`` of any effect; and ``pvalue_curved``, which
            tests a straight line. For a cyclic curve the two tests are the same.
            `plot_effect` shows the curve itself.
        """
        return smooths.smooth_terms(self._fit)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str = "hs",
        alpha: float = 0.05,
        factor_labels: Any = None,
    ) -> Any:
        """Compare the levels of a factor; see statsmodels for the arguments."""
        with patsy_engine():
            return LikelihoodModelResults.t_test_pairwise(
                self, term_name, method, alpha, factor_labels
            )

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        errors: str = "raise",
    ) -> Any:
        """
        Return the marginal mean, which ignores nearby responses; compare `krige`.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New rows; by default the model's own. Incomplete rows give NaN.
        transform : bool, default True
            Whether to pass ``exog`` through the model's formula.
        offset, exposure : array_like or str, optional
            By default from the column that the model used.
        which : {"mean", "linear"}, default "mean"
            The mean, or the linear predictor.
        errors : {"raise", "coerce"}, default "raise"
            Whether rows that cannot be predicted, such as those of an unseen level,
            are refused, or give NaN and one warning.

        Returns
        -------
        Series
            With the index of ``exog``; an array if that is an array.
        """
        one_of(which, "which", ["mean", "linear"])
        if streamed.predicts_lazily(self._fit, exog, transform):
            return streamed.predict(self._fit, exog, offset, exposure, which, errors)
        new = read_new(self._fit.spec, exog, transform, offset, exposure, errors=errors)
        eta = new.eta(self.params, offset, exposure)
        values = eta if which == "linear" else new.source.margin.mean(eta)
        return pd.Series(values, new.index) if new.labelled else values

    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        row_labels: Any = None,
    ) -> Any:
        """
        Return the marginal mean with standard errors and confidence intervals.

        Parameters
        ----------
        exog, transform, offset, exposure, which
            As for `predict`.
        row_labels : array_like, optional
            Labels in place of the index of ``exog``.

        Returns
        -------
        PredictionResults
            As from a statsmodels GLM, with ``summary_frame`` and ``conf_int``.
        """
        linear = one_of(which, "which", ["mean", "linear"]) == "linear"
        self._fit.require_covariance()
        fit = self._whole("get_prediction for all cells") if exog is None else self._fit
        new = read_new(fit.spec, exog, transform, offset, exposure)
        eta = new.eta(self.params, offset, exposure)
        labels = new.index if row_labels is None else row_labels
        return predicting.with_errors(self._fit, new.exog, eta, labels, linear)

    def effects(
        self,
        variables: Any = None,
        scale: str = "response",
        at: dict[str, Any] | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """
        Return each variable's average effect on the marginal mean.

        A numeric variable acts through all the terms that it enters, and each level
        of a factor is compared with the reference level. Averages are over the
        individuals in the data, with any sampling weights.

        Parameters
        ----------
        variables : str or list of str, optional
            Columns of the data; by default all on the formula's right side.
        scale : {"response", "risk_ratio", "odds_ratio"}, default "response"
            The slope or change of the mean, or a ratio for one unit or level.
        at : dict, optional
            Values at which to hold columns in every row.
        alpha : float, default 0.05
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``pvalue``, ``lower`` and ``upper``, with a row for
            each numeric variable and each level.
        """
        one_of(scale, "scale", ["response", "risk_ratio", "odds_ratio"])
        self._fit.require_covariance()
        return average_effects(
            self._fit, variables, scale, at or {}, significance(alpha)
        )

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool = False,
        count: bool = False,
    ) -> MarginalEffects:
        """
        Return the effects of the regressors on the marginal mean.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}, default "overall"
            Where to evaluate them; "overall" averages over the rows.
        method : {"dydx", "eyex", "dyex", "eydx"}, default "dydx"
            Derivatives, elasticities or semi-elasticities.
        atexog : dict or array_like, optional
            Values at which to hold regressors, by position or name.
        dummy, count : bool, default False
            Use differences for 0/1 regressors, and for other integer ones.

        Returns
        -------
        DiscreteMargins
        """
        loaded = self._loaded("get_margeff")
        return MarginalEffects(loaded, loaded._fit, (at, method, atexog, dummy, count))

    @property
    def latent_corr(self) -> Correlation:
        """
        The latent correlation used to simulate and predict.

        By default it is a `Nested` sum of Matern fields at all scales, fitted by
        likelihood when it is first needed. With your own ``corr`` it is that model,
        whose free parameters `IBEE` and `NeighborGEE` refit by exact pairwise
        likelihood.
        """
        return self._fit.map_corr

    @property
    def latent_cluster(self) -> float:
        """The cluster effect's share of the latent variance, in maps and simulation."""
        own = self._fit.map_model
        return self.dep_params.get("cluster", 0.0) if own is None else own.cluster()

    @property
    def map_params(self) -> pd.Series:
        """
        The coefficients that maps use among the data, fitted together with the field.

        They serve prediction, and are on the scale of ``params``. With your own
        ``corr`` they are ``params``. Far from all data, maps return to `predict`.
        """
        return pd.Series(
            self._fit.map_beta, self._fit.spec.inputs.exog_names, copy=True
        )

    def check(self) -> pd.DataFrame:
        """
        Test whether the model is good enough, and say what to do where it is not.

        The checks use the default errors, whatever ``cov_type`` is. They are:

        - "curved": does a straight numeric term bend? The model is fitted again with
          a curve added to each.
        - "varies": does a coefficient differ between places? See `varying_effects`.
        - "scales": do the effects differ between short and long distances? See
          `compare_independence`.
        - "dependence": is there any? Here a small p-value is the usual result.
        - "map": do the responses, each predicted without its own place, still follow
          their neighbours, or spread wrongly?

        Returns
        -------
        DataFrame
            By ``check`` and ``term``, which is "all" for the last three: the
            ``pvalue``, or NaN where the data cannot tell, and ``advice``. That is
            empty unless the p-value is below 0.05, or for "dependence" above it.
        """
        with running():
            return Checks.of(self._whole("check")).table()

    def latent_scales(self) -> pd.DataFrame:
        """
        Return the scales of dependence in the residuals, and what each one costs.

        Returns
        -------
        DataFrame
            Each scale's ``range`` and ``sill``, shortest first, then for each
            coefficient the share of its variance that the scale causes. The
            rest is the noise of single responses. With ``time``, each scale also has
            a ``time_range``. They are the scales of the default ``latent_corr``, found
            from the data whatever ``corr`` is.
        """
        with running():
            return scales.latent_scales(self._fit)

    def compare_independence(self) -> pd.DataFrame:
        """
        Compare the coefficients with those of the fit that ignores dependence.

        Both estimate the same values if the mean model is right. A difference beyond
        chance says that it differs between short and long distances.

        Returns
        -------
        DataFrame
            By coefficient: this fit's ``estimate``, the ``independence`` estimate,
            their ``difference``, and its ``se`` and ``pvalue``. ``attrs["joint"]``
            holds the joint test's ``statistic``, ``df`` and ``pvalue``.
        """
        with running():
            return scales.compare_independence(self._whole("compare_independence"))

    def varying_effects(self) -> pd.DataFrame:
        """
        Return how much each slope varies from place to place.

        Returns
        -------
        DataFrame
            By coefficient, without the intercept: the ``sd`` of the local coefficient
            between places, the ``range`` of that variation, and the ``pvalue`` of its
            being constant. The first two mean little unless the last is small. They
            are NaN for a term that too few places measure.
        """
        with running():
            return varying.varying_effects(self._fit)

    def local_effects(
        self, term: str, newdata: Any = None, interval: float = 0.95
    ) -> pd.DataFrame:
        """
        Return a coefficient at each place, smoothed from the data around it.

        Far from all data, or if the slope is constant, it is the one in ``params``.

        Parameters
        ----------
        term : str
            The name of a coefficient, other than the intercept.
        newdata : DataFrame, GeoDataFrame or Dataset, optional
            Places, with any ``replicates``; by default the model's own rows. They
            need no covariates.
        interval : float, default 0.95
            The level of the limits.

        Returns
        -------
        DataFrame
            By row: the whole coefficient's ``estimate``, ``se``, ``lower`` and
            ``upper``, with NaN where the place is unknown. `plot_map` and `to_xarray`
            take it.
        """
        level = kriging.checked_level(interval)
        self._fit.require_covariance()
        with running():
            return varying.local_effects(
                self._whole("local_effects"), term, newdata, level
            )

    def simulate(
        self, nsim: int = 1, rng: Any = None, *, n_jobs: int | None = None
    ) -> pd.DataFrame:
        """
        Draw new responses from the fitted model.

        Parameters
        ----------
        nsim : int, default 1
            The number of independent data sets.
        rng : int or Generator, optional
            Seeds the draws; by default they differ from call to call.
        n_jobs : int, optional
            Workers. The draws do not depend on it.

        Returns
        -------
        DataFrame
            n x nsim responses; for a two-column response, counts of successes.
        """
        with running(n_jobs):
            return mapping.simulate(
                self._whole("simulate"), whole(nsim, "nsim"), as_seed(rng)
            )

    def latent_modes(
        self,
        method: str = "ilcm",
        radius: float | None = None,
        ilcm_radius: float | None = None,
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.Series:
        """
        Return the empirical Bayes modes of the latent surface Z.

        For binary data Z includes the threshold Phi^-1(p), which under the probit
        link is the linear predictor. For other families it is the standardised
        deviation from the mean. A sill above 0.95 is lowered to that, as the modes
        degenerate without a nugget.

        Parameters
        ----------
        method : {"ilcm", "lpm"}, default "ilcm"
            Iterated local conditional modes, or local posterior modes.
        radius : float, optional
            The reach of each local posterior, for "lpm" or if "ilcm" fails. By
            default it follows the fitted range, with at most 69 locations.
        ilcm_radius : float, optional
            The reach of each conditional, truncated as in the paper: accurate only if
            it is wide beside the range. By default the conditionals are those of a
            nearest-neighbour prior on at most 49 locations, which has no such limit.
        n_jobs, progress
            As for ``fit``.

        Returns
        -------
        Series
        """
        with running(n_jobs, progress):
            return mapping.latent_modes(
                self._whole("latent_modes"), method, radius, ilcm_radius
            )

    def smoothed_probability(
        self,
        method: str = "ilcm",
        radius: float | None = None,
        ilcm_radius: float | None = None,
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.Series:
        """
        Return Heagerty and Lele's smoothed risk, Phi(Z / sqrt(1 - sill)) at the modes.

        It ignores the uncertainty in Z, and so is sharper than `krige`.

        Parameters
        ----------
        method, radius, ilcm_radius, n_jobs, progress
            As for `latent_modes`.

        Returns
        -------
        Series
        """
        with running(n_jobs, progress):
            return mapping.smoothed_probability(
                self._whole("smoothed_probability"), method, radius, ilcm_radius
            )

    def krige(
        self,
        newdata: Any = None,
        *,
        interval: float | None = None,
        exceed: float | Sequence[float] | None = None,
        coords: Any = None,
        offset: Any = None,
        exposure: Any = None,
        groups: Any = None,
        time: Any = None,
        replicates: Any = None,
        errors: str = "raise",
        neighbors: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """
        Predict each row's local mean, given the observed responses.

        The local mean is the expected response given the coefficients, the spatial
        field and any cluster effect: a village's true prevalence. With sampling
        ``weights`` it is that of the population. The first map of a fit estimates
        `latent_corr` and `map_params`.

        Parameters
        ----------
        newdata : DataFrame, optional
            Covariates and coordinates; by default the model's own rows.
        interval : float, optional
            A level, such as 0.9. Adds the local mean's ``se``, ``lower`` and ``upper``.
        exceed : float or sequence of float, optional
            Adds ``exceed_0.2`` and so on: the probability that it is above each.
        coords, offset, exposure, groups, time, replicates : array_like or str, optional
            By default from the columns that the model used. A time may lie between or
            after the surveys, and a new replicate gets the marginal mean.
        errors : {"raise", "coerce"}, default "raise"
            As for `predict`.
        neighbors : int, optional
            The number of near locations that count singly in a variance, by default
            128; further ones are pooled. With as many as there are locations, or if
            there are at most 400, nothing is pooled.
        n_jobs, progress
            As for ``fit``.

        Returns
        -------
        DataFrame
            ``mean``, the expectation of the local mean and of a new response, and
            ``latent_mean`` and ``latent_se`` of the surface Z of `latent_modes`. These
            take the parameters as known; the added columns allow for their errors. It
            has the index of ``newdata``, with NaN for incomplete rows. For a raster
            that was fitted tile by tile, the columns are the layers of a lazy Dataset.
        """
        fit, named = self._fit, (coords, offset, exposure, groups, time, replicates)
        level = None if interval is None else kriging.checked_level(interval)
        wanted = Wanted(level, kriging.checked_thresholds(fit, exceed))
        if fit.spec.streamed:
            names = "coords", "offset", "exposure", "groups", "time", "replicates"
            options = dict(zip(names, named))
            try:
                with running(n_jobs, progress):
                    return streamed.krige(
                        fit, newdata, options, errors, neighbors, wanted
                    )
            except NotStreamedError as error:
                fit = self._loaded(error)._fit
        new = read_new(fit.spec, newdata, True, *named, errors=errors, time=time)
        targets = read_targets(fit, new, *named)
        with running(n_jobs, progress):
            return kriging.krige(fit, targets, neighbors, wanted)

    def simulate_at(
        self,
        newdata: Any = None,
        nsim: int = 1,
        kind: str = "mean",
        rng: Any = None,
        *,
        coords: Any = None,
        offset: Any = None,
        exposure: Any = None,
        groups: Any = None,
        time: Any = None,
        replicates: Any = None,
        errors: str = "raise",
        neighbors: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """
        Draw whole maps, given the observed responses and allowing for the parameters.

        Parameters
        ----------
        newdata : DataFrame, optional
            As for `krige`.
        nsim : int, default 1
            The number of maps.
        kind : {"mean", "response"}, default "mean"
            Local means, or one response for each row; for a two-column response, one
            individual's. In a fit with one observation a site and no sampling weights,
            a row at an observed site has its observed response.
        rng : int or Generator, optional
            Seeds the draws; by default they differ from call to call.
        coords, offset, exposure, groups, time, replicates
            As for `krige`.
        errors, neighbors, n_jobs, progress
            As for `krige`.

        Returns
        -------
        DataFrame
            Rows x nsim, with the index of ``newdata`` and NaN for incomplete rows.
        """
        fit = self._whole("simulate_at")
        named = coords, offset, exposure, groups, time, replicates
        wanted = whole(nsim, "nsim"), one_of(kind, "kind", kriging.KINDS), as_seed(rng)
        new = read_new(fit.spec, newdata, True, *named, errors=errors, time=time)
        targets = read_targets(fit, new, *named)
        with running(n_jobs, progress):
            return kriging.simulate_at(fit, targets, *wanted, neighbors)

    def aggregate(
        self,
        newdata: Any = None,
        by: Any = None,
        weights: Any = None,
        how: str = "mean",
        kind: str = "mean",
        interval: float = 0.95,
        *,
        nsim: int | None = None,
        rng: Any = DEFAULT_SEED,
        coords: Any = None,
        offset: Any = None,
        exposure: Any = None,
        groups: Any = None,
        time: Any = None,
        replicates: Any = None,
        errors: str = "raise",
        neighbors: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """
        Estimate means or totals over zones, with intervals from joint draws.

        Parameters
        ----------
        newdata : DataFrame, optional
            As for `krige`: the cells or villages that make up the zones. Incomplete
            rows are left out, with a warning.
        by : str, array_like, polygons or a list of them, optional
            Each row's zone, or a GeoDataFrame, GeoSeries or one shapely polygon; by
            default there is one zone. A list crosses its items, as in ``groupby``.
            Polygons without a CRS must be in the model's coordinates. Over several
            times, polygons give a row for each zone and time.
        weights : str or array_like, optional
            Each row's weight, such as its population or area. A raster of amounts on
            another grid is summed onto the cells. Without weights, a mean over cells
            in degrees counts each by its area.
        how : {"mean", "sum"}, default "mean"
            The weighted mean, or the weighted sum.
        kind : {"mean", "response"}, default "mean"
            As for `simulate_at`: local means suit prevalence, and responses the share
            of cells that are forest.
        interval : float, default 0.95
            The level of the intervals.
        nsim : int, optional
            The number of draws; by default 2,000, falling to 400 for large maps.
        rng : int or Generator, optional
            Seeds them; by default with a fixed number.
        coords, offset, exposure, groups, time, replicates
            As for `krige`.
        errors, neighbors, n_jobs, progress
            As for `krige`.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, by zone; NaN for a zone
            without rows, and for the mean of one without weight.
        """
        fit = self._whole("aggregate")
        named = coords, offset, exposure, groups, time, replicates
        request = zones.Request(
            one_of(how, "how", ["mean", "sum"]),
            one_of(kind, "kind", kriging.KINDS),
            kriging.checked_level(interval),
            None if nsim is None else whole(nsim, "nsim", 2),
            as_seed(rng),
        )
        layers = (*named, *(by if isinstance(by, list | tuple) else [by]), weights)
        new = read_new(fit.spec, newdata, True, *layers, errors=errors, time=time)
        targets = read_targets(fit, new, *named)
        members = zoning.membership(new, by, weights, how, coords, time, replicates)
        with running(n_jobs, progress):
            return zones.aggregate(fit, targets, *members, request, neighbors)

    def to_xarray(self, values: Any = None, *, like: Any = None) -> Any:
        """
        Put one value per row on a raster's grid, with its CRS and transform.

        Parameters
        ----------
        values : Series, DataFrame or array_like, optional
            By default the fitted values. Cells without a value become NaN.
            Predictions for another Dataset keep its grid.
        like : Dataset or DataArray, optional
            The raster for which ``values`` were predicted; by default the fitted one.

        Returns
        -------
        DataArray or Dataset
        """
        fit = self._fit
        if fit.spec.streamed and is_xarray(values):
            return values
        if fit.spec.streamed and values is None and like is None:
            return self.fittedvalues
        if values is None or like is None:
            fit = self._whole("to_xarray without like=")
        return rasters.to_xarray(fit, values, like)

    def cross_validate(
        self,
        folds: Any = 5,
        method: str = "random",
        *,
        block_size: Any = None,
        neighbors: int | None = None,
        rng: Any = DEFAULT_SEED,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """
        Score `krige` and the marginal mean on held-out rows.

        Parameters
        ----------
        folds : int or array_like, default 5
            The number of folds, or the fold of each row used.
        method : {"random", "blocks", "time", "loo"}, default "random"
            Deal out locations, which measures interpolation, or whole tiles, which
            measures prediction into gaps. Rows at one location stay together, at all
            times. "time" predicts the last survey from the earlier ones: the last
            time, or the last run of dates after a pause. These refit for each fold.
            "loo" leaves out each location in turn with the parameters held, which is
            much faster, and a little optimistic for small data. The last two ignore
            ``folds``.
        block_size : float or sequence of float, optional
            The tiles' size; by default there are three to five for each fold.
        neighbors : int, optional
            As for `krige`.
        rng, n_jobs, progress
            As for ``fit``.

        Returns
        -------
        DataFrame
            Rows "kriging" and "marginal", with ``brier``, ``log_loss`` and ``auc``
            for binary data, and otherwise ``rmse`` and ``mae``. For counts, of events
            or of successes, ``coverage`` is the share within their 95% prediction
            intervals. Scores use the model's ``weights``. Rows that the other folds
            cannot predict, such as those of a level found in one fold only, are left
            out with a warning. ``attrs["n_scored"]`` is the number of rows scored.
        """
        one_of(method, "method", ["random", "blocks", "time", "loo"])
        fit = self._whole("cross_validate")
        with running(n_jobs, progress):
            if method == "loo":
                return validating.leave_one_out(fit, neighbors)
            fold = folds_of(fit, folds, method, block_size, rng)
            return validating.cross_validate(fit, fold, neighbors)

    def correlogram(
        self,
        max_dist: float | None = None,
        bins: Any = None,
        *,
        nsim: int = 0,
        rng: Any = DEFAULT_SEED,
    ) -> pd.DataFrame:
        """
        Return the empirical correlogram on the latent scale.

        Beyond 1.5 million pairs, a fixed sample of them is used.

        Parameters
        ----------
        max_dist : float, optional
            The largest distance; by default from the fitted range and the region.
        bins : int or array_like, optional
            The number of bins, or their edges. On a lattice the default is whole lags.
        nsim : int, default 0
            Simulations from the fit for a pointwise 95% envelope, ``lower`` and
            ``upper``.
        rng : int or Generator, optional
            Seeds them.

        Returns
        -------
        DataFrame
            Each bin's mean ``distance``, ``npairs``, ``correlation``, the model's
            ``fitted`` value, and the ``least_squares`` curve, whose parameters are
            in ``attrs["least_squares"]``. For binary data ``pearson`` is Oman et
            al.'s approximation to ``correlation``. ``fitted`` follows ``latent_corr``,
            and ``working`` follows ``corr`` where that differs. That of `IBEE` and
            `NeighborGEE` aims at ``pearson``.
        """
        return curves.correlogram(self._fit, max_dist, bins, nsim, rng)

    def lorelogram(
        self,
        max_dist: float | None = None,
        bins: Any = None,
        *,
        nsim: int = 0,
        rng: Any = DEFAULT_SEED,
    ) -> pd.DataFrame:
        """
        Return the empirical log cross-ratio of binary responses, by distance.

        Parameters
        ----------
        max_dist, bins, nsim, rng
            As for `correlogram`.

        Returns
        -------
        DataFrame
            Each bin's ``distance`` and ``npairs``; the log cross-ratio ``adjusted``
            for the fitted means, with the model's ``fitted`` value; and the ``raw``
            one of the pooled 2 x 2 table, which includes the covariates' pattern.
        """
        return curves.lorelogram(self._fit, max_dist, bins, nsim, rng)

    def variogram(
        self,
        max_dist: float | None = None,
        bins: Any = None,
        *,
        directions: Any = None,
        nsim: int = 0,
        rng: Any = DEFAULT_SEED,
    ) -> pd.DataFrame:
        """
        Return the empirical semivariogram of the Pearson residuals.

        Parameters
        ----------
        max_dist, bins, nsim, rng
            As for `correlogram`.
        directions : int or sequence of float, optional
            A number of evenly spaced directions, or angles in degrees from the first
            axis. Each takes the pairs nearest to it, within 22.5 degrees.

        Returns
        -------
        DataFrame
            Each bin's ``distance``, ``npairs``, ``semivariance`` and the model's
            ``fitted`` value, after its ``direction`` if any.
        """
        return curves.variogram(self._fit, max_dist, bins, directions, nsim, rng)

    def pearson_gof(self, spacing: float | None = None) -> pd.DataFrame:
        """
        Return Pearson's chi-square, overall and on sites that lie far apart.

        Parameters
        ----------
        spacing : float, optional
            The mesh of the grid to which sites are thinned; by default the distance
            at which the fitted dependence falls to a fifth.

        Returns
        -------
        DataFrame
            For "all" and "thinned": ``nobs``, ``chi2``, ``df`` and ``normalized``,
            their ratio, which is near 1 for a good fit. It is a description, not a
            test, as residuals remain correlated. Any fitted scale is divided out, and
            a two-column response counts as its individuals. ``df`` is ``nobs`` less the
            number of coefficients, which overstates the ratio for few thinned sites.
        """
        return checking.pearson_gof(self._whole("pearson_gof"), spacing)

    def window_sensitivity(
        self, windows: Any = None, *, calibrate: bool | None = None
    ) -> pd.DataFrame:
        """
        Tabulate the standard errors over sizes of window.

        Parameters
        ----------
        windows : sequence, optional
            Sizes, each as for ``fit``; by default a ladder around the default size.
        calibrate : bool, optional
            As for ``fit``; by default as in this fit.

        Returns
        -------
        DataFrame
            A row for each ``window`` (its longest side) and ``parameter``, with
            ``bse``, ``relative_bse`` (over the absolute estimate) and ``df``.
        """
        names, fit = self.model.data.xnames, self._fit
        if not (fit.options.calibrate if calibrate is None else calibrate):
            fit = self._whole("calibrate=False")
        return checking.window_sensitivity(fit, names, windows, calibrate)

    def _plot_curve(self, name: str, ax: Any, options: dict[str, Any]) -> Any:
        table = getattr(self, name)(**{"nsim": plotting.ENVELOPE_DRAWS, **options})
        return plotting.curve(self._fit, name, table, ax)

    def plot_correlogram(self, ax: Any = None, **options: Any) -> Any:
        """
        Plot `correlogram`, with the fitted curve and a simulation envelope.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default in a new figure.
        **options
            Passed to `correlogram`; ``nsim`` is 39 unless given.

        Returns
        -------
        Figure
        """
        return self._plot_curve("correlogram", ax, options)

    def plot_lorelogram(self, ax: Any = None, **options: Any) -> Any:
        """Plot `lorelogram`, as `plot_correlogram` does."""
        return self._plot_curve("lorelogram", ax, options)

    def plot_variogram(self, ax: Any = None, **options: Any) -> Any:
        """Plot `variogram`, as `plot_correlogram` does."""
        return self._plot_curve("variogram", ax, options)

    def plot_window_sensitivity(self, ax: Any = None, **options: Any) -> Any:
        """
        Plot the coefficients' relative standard errors against the size of window.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default in a new figure.
        **options
            Passed to `window_sensitivity`.

        Returns
        -------
        Figure
        """
        table = self.window_sensitivity(**options)
        return plotting.window_sensitivity(self._fit, table, ax)

    def plot_latent_scales(self, ax: Any = None) -> Any:
        """
        Plot `latent_scales`: the sill of each scale, and the variance that it causes.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        Figure
        """
        table = self.latent_scales().drop(columns="time_range", errors="ignore")
        return plotting.latent_scales(self._fit, table, ax)

    def plot_map(
        self, values: Any = "fitted", ax: Any = None, *, data: Any = None
    ) -> Any:
        """
        Map one value per row: as an image on a lattice, and as points off it.

        Parameters
        ----------
        values : {"fitted", "observed", "residual"} or array_like, default "fitted"
            What to show. Rows at one place are averaged. Of a frame from `krige` or
            `local_effects`, it is the ``mean`` or the ``estimate``.
        ax : Axes, optional
            Where to draw; by default in a new figure.
        data : DataFrame, GeoDataFrame or Dataset, optional
            The places of ``values`` that are not the fit's own rows: points, cells
            or polygons.

        Returns
        -------
        Figure
        """
        if self._fit.spec.streamed and data is None and is_xarray(values):
            values = values["mean"] if hasattr(values, "data_vars") else values
            data = values.to_dataset(name="values")
        own = data is None or (isinstance(values, str) and values != "fitted")
        fit = self._whole("plot_map") if own else self._fit
        return plotting.values_map(fit, values, ax, data)

    def plot_effect(
        self,
        variable: str,
        ax: Any = None,
        *,
        by: str | None = None,
        at: dict[str, Any] | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """
        Plot the marginal mean against one variable, with a pointwise confidence band.

        Other numeric columns are held at their means, and categories at the
        commonest level.

        Parameters
        ----------
        variable : str
            A column of the data.
        ax : Axes, optional
            Where to draw; by default in a new figure.
        by : str, optional
            Draw a curve for each level, or for three quantiles, of this column.
        at : dict, optional
            Values at which to hold other columns. A list for ``by`` picks its curves.
        alpha : float, default 0.05
            One minus the level of the band.

        Returns
        -------
        Figure
        """
        return plotting.effect(self._fit, variable, by, at or {}, alpha, ax)

    def plot_effects(
        self,
        variables: Any = None,
        ax: Any = None,
        *,
        scale: str = "response",
        at: dict[str, Any] | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """
        Plot `effects` with their intervals.

        Parameters
        ----------
        variables, scale, at, alpha
            As for `effects`.
        ax : Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        Figure
        """
        table = self.effects(variables, scale, at, alpha)
        return plotting.effects(self._fit, table, scale, alpha, ax)

    def plot_diagnostics(self, ax: Any = None) -> Any:
        """
        Draw a map of the residuals, and a picture of each kind of row in `check`.

        For "curved" and "varies", it shows the term with the smallest p-value.

        Parameters
        ----------
        ax : array of Axes, optional
            Six axes; by default in a new figure.

        Returns
        -------
        Figure
        """
        axes = plotting.panels(ax)
        with running():
            checks = Checks.of(self._whole("plot_diagnostics"))
            self.plot_correlogram(axes[4])
            return plotting.overview(checks, axes)

    def plot_risk_map(
        self,
        ax: Any = None,
        *,
        risk: Any = None,
        outcome: Any = None,
        sensitivity: Any = (0.8, 0.9),
    ) -> Any:
        """
        Map a risk surface, with the contours that reach chosen sensitivities.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default in a new figure.
        risk : array_like, optional
            One value per row; by default `smoothed_probability`.
        outcome : array_like, optional
            Later binary outcomes at the same rows. Without them there are no contours.
        sensitivity : float or sequence of float, default (0.8, 0.9)
            The shares of the events in ``outcome`` that the contours should enclose.

        Returns
        -------
        Figure
        """
        risk = self.smoothed_probability() if risk is None else risk
        return plotting.risk_map(
            self._whole("plot_risk_map"), risk, outcome, sensitivity, ax
        )

    def _report(
        self,
        yname: str | None,
        xname: Sequence[str] | None,
        title: str | None,
        alpha: float,
    ) -> reporting.Report:
        names = [] if xname is None else list(xname)
        names += self.model.data.xnames[len(names) :]
        with running():
            scales.complete(self._fit)
        columns = self.params, self.bse, self.tvalues, self.pvalues
        table = estimates_table(names, columns, self.conf_int(alpha), alpha, self.use_t)
        return reporting.report(
            self._fit, table, type(self.model).__name__, yname, title
        )

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """
        Summarise the fit.

        Parameters
        ----------
        yname, xname, title : optional
            Other names for the response, the regressors and the table.
        alpha : float, default 0.05
            One minus the level of the intervals.

        Returns
        -------
        Summary
            Prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.
        """
        return Summary(*self._report(yname, xname, title, alpha))

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Summary2:
        """
        Summarise the fit, with the tables as data frames.

        Parameters
        ----------
        yname, xname, title, alpha
            As for `summary`.
        float_format : str, default "%.4f"
            The format of numbers in the text.

        Returns
        -------
        Summary
        """
        return Summary2(*self._report(yname, xname, title, alpha), float_format)


def record_of(results: object) -> Fit | None:
    """Return the record of any of the package's results, with all rows in memory."""
    results = getattr(results, "_results", results)
    if not isinstance(results, SpatialResults):
        return None
    return results._whole("A comparison of fits")
