"""What all results share: one covariance, and every method resting on it."""

from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper

from .._checks import InferenceWarning, significance, warn
from .._typing import Array
from ..inference.covariance import Covariance, CovOptions, estimate_covariance
from ..latent.correlation import Correlation, with_values
from ..numerics.parallel import running
from . import storage
from .estimator import Estimate
from .exploring import Exploring
from .mapping import Mapping
from .plotting import Plotting
from .predicting import Predicting
from .reporting import Reporting
from .testing import Testing
from .validating import Validating


class SpatialResultsWrapper(LikelihoodResultsWrapper):
    """Labels the arrays of a results object with pandas."""

    _wrap_attrs = LikelihoodResultsWrapper._wrap_attrs | {
        **dict.fromkeys(["mu", "resid_response", "resid_pearson"], "rows"),
        **dict.fromkeys(["resid_deviance", "resid_working", "resid_anscombe"], "rows"),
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


class SpatialResults(
    Testing,
    Predicting,
    Mapping,
    Validating,
    Exploring,
    Plotting,
    Reporting,
    LikelihoodModelResults,
):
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
        The degrees of freedom of the t intervals, where ``use_t`` is true.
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

    def __init__(
        self,
        model: Any,
        estimate: Estimate,
        covariance: Covariance,
        options: CovOptions,
        counts: dict[str, int],
    ) -> None:
        LikelihoodModelResults.__init__(self, model, estimate.params.copy())
        self._estimate, self._covariance = estimate, covariance
        self._cov_options, self._counts = options, counts
        self._cache: dict[str, Any] = {}
        self.nobs, self.n_dropped = counts["rows"], counts["dropped"]
        self.df_model, self.df_resid = counts["df_model"], self.nobs - len(self.params)
        self.family, self.method = model.family, estimate.method
        self.scale = estimate.dep_params.get("scale", 1.0)
        self.converged, self.iterations = estimate.converged, estimate.iterations
        self.mle_retvals = {"converged": self.converged, "iterations": self.iterations}
        self.cov_params_default = covariance.matrix.copy()
        self.cov_type, self.cov_kwds = (
            covariance.cov_type,
            {"description": covariance.description},
        )
        self.window, self.n_boot_failed = covariance.window, covariance.n_failed
        self.use_t = covariance.df is not None
        self.df_resid_inference = covariance.df or self.df_resid

    @classmethod
    def _assemble(cls, model: Any, estimate: Estimate, options: CovOptions) -> Any:
        """Attach a covariance to an estimate."""
        estimator, inputs = model._estimator, model._inputs
        if options.cov_type == "none":
            unknown = np.full((len(estimate.params),) * 2, np.nan)
            covariance = Covariance(unknown, "none", "none")
        else:
            covariance = estimate_covariance(
                estimator.equations(estimate),
                estimator.scale(estimate.params),
                options,
                partial(estimator.refit, estimate),
                model.data.const_idx or 0,
            )
        for message in covariance.warnings:
            warn(message, InferenceWarning)
        counts = {
            "rows": len(inputs.y),
            "dropped": inputs.n_dropped,
            "df_model": model.df_model,
        }
        if inputs.trials is not None:
            counts["individuals"] = int(inputs.trials.sum())
        return cls(model, estimate, covariance, options, counts)._wrapped()

    def _wrapped(self) -> SpatialResultsWrapper:
        return SpatialResultsWrapper(self)

    def __reduce__(self) -> tuple[Any, ...]:
        state = storage.results_state(self)
        return storage.load_results, (storage.FORMAT_VERSION, self.model, state, False)

    def remove_data(self) -> None:
        """
        Discard everything that has one value per row.

        The summary, Wald tests and prediction on new data still work. Other results
        of the same model are not affected.
        """
        self.model, self._cache = self.model._without_data(), {}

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
        seed = self._cov_options.seed if rng is None else rng
        options = self.model._cov_options(cov_type, window, calibrate, n_boot, seed)
        with running(n_jobs, progress):
            return self._assemble(self.model, self._estimate, options)

    @property
    def dep_params(self) -> pd.Series:
        """The dependence parameters, fixed or estimated, on their natural scale."""
        return pd.Series(self._estimate.dep_params, dtype=float)

    @property
    def corr(self) -> Correlation:
        """The fitted correlation model."""
        return with_values(self.model.corr, self._estimate.dep_params)

    @property
    def bse(self) -> Array:
        """The standard errors."""
        return np.sqrt(np.diag(self.cov_params_default))

    @property
    def _distribution(self) -> Any:
        return stats.t(self.df_resid_inference) if self.use_t else stats.norm()

    def conf_int(self, alpha: float = 0.05) -> Array:
        """
        Return confidence intervals.

        Those of dependence parameters stay within their bounds; for positive ones
        they are made on the log scale.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level.

        Returns
        -------
        DataFrame
            Lower and upper limits.
        """
        half = self._distribution.isf(significance(alpha) / 2) * self.bse
        limits = np.column_stack([self.params - half, self.params + half])
        extra = self._estimate.parameters
        for k, parameter in enumerate(extra, len(half) - len(extra)):
            limits[k] = parameter.interval(self.params[k], half[k])
        return limits

    @property
    def fittedvalues(self) -> Array:
        """The marginal means."""
        return self.model.predict(self.params)

    mu = fittedvalues

    @property
    def resid_response(self) -> Array:
        """The responses minus their marginal means."""
        return -self.fittedvalues + self.model.endog

    resid = resid_response

    @property
    def resid_pearson(self) -> Array:
        """The residuals over their standard deviations, leaving out any ``scale``."""
        margin, trials = self.model._margin, self.model._inputs.trials
        dispersion = self.model._estimator.dispersion(self._estimate.dep_params)
        variance = margin.variance(
            self.fittedvalues, 1.0 if margin.continuous else dispersion
        )
        return self.resid_response / np.sqrt(
            variance / (1 if trials is None else trials)
        )

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals."""
        return float(np.sum(self.resid_pearson**2))
