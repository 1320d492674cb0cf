"""What all results share: one covariance, and every method resting on it."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from patsy import DesignInfo
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper

from .._checks import InferenceWarning, one_of, warn
from .._compat import PredictionResultsBase, PredictionResultsMean, patsy_engine
from .._typing import Array
from ..inference.covariance import Covariance, CovOptions, estimate_covariance
from ..inference.tests import joint_pvalue
from ..latent.correlation import Correlation, with_values
from ..numerics.linalg import equilibrated_eigh
from ..numerics.parallel import running
from ..space.blocks import describe_size
from . import storage
from .effects import MarginalEffects
from .estimator import Estimate
from .exploring import Exploring
from .mapping import Mapping
from .newdata import read_new
from .summary import Summary, Summary2, estimates_table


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


class _MeanPrediction(PredictionResultsMean):
    def conf_int(self, *args: Any, **kwargs: Any) -> Array:
        with np.errstate(all="ignore"):  # a decreasing link swaps the limits
            return np.sort(super().conf_int(*args, **kwargs), axis=1)


class SpatialResults(Mapping, Exploring, LikelihoodModelResults):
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
        if not 0 < alpha < 1:
            raise ValueError(
                f"alpha must be between 0 and 1, such as 0.05; got {alpha!r}."
            )
        half = self._distribution.isf(alpha / 2) * self.bse
        limits = np.column_stack([self.params - half, self.params + half])
        extra = self._estimate.parameters
        for k, parameter in enumerate(extra, len(half) - len(extra)):
            limits[k] = parameter.interval(self.params[k], half[k])
        return limits

    def _require_covariance(self) -> None:
        if self.cov_type == "none":
            raise ValueError(
                'This needs standard errors, and the fit has cov_type="none". Call '
                "get_robustcov_results() first."
            )

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> Any:
        """Test linear hypotheses one by one; see statsmodels for the arguments."""
        if cov_p is None:
            self._require_covariance()
        with patsy_engine():
            return LikelihoodModelResults.t_test(
                self, r_matrix, cov_p=cov_p, use_t=use_t
            )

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
        """
        if cov_p is None and invcov is None:
            self._require_covariance()
        constraint = DesignInfo(self.model.data.param_names).linear_constraint(r_matrix)
        if invcov is None:
            # statsmodels' pseudo-inverse loses constraints that are on a small scale.
            cov = self.cov_params(r_matrix=constraint.coefs, cov_p=cov_p)
            scale, values, vectors = equilibrated_eigh(cov)
            root = (vectors / scale[:, None])[:, values > 1e-13]
            invcov = root / values[values > 1e-13] @ root.T
            df_constraints = df_constraints or root.shape[1]
        with patsy_engine():
            test = LikelihoodModelResults.wald_test(
                self,
                (constraint.coefs, constraint.constants),
                invcov=invcov,
                use_f=use_f,
                df_constraints=df_constraints,
                scalar=scalar,
            )
        if self.use_t and test.distribution == "F":
            count = test.df_num
            chi2 = np.squeeze(test.statistic) * count
            test.pvalue = np.reshape(
                joint_pvalue(chi2, count, self.df_resid_inference),
                np.shape(test.pvalue),
            )[()]
        return test

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """Test each term of the formula; see statsmodels for the arguments."""
        with patsy_engine():
            return LikelihoodModelResults.wald_test_terms(
                self, skip_single, extra_constraints, combine_terms, scalar
            )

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

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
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

        Returns
        -------
        Series
            With the index of ``exog``; an array if that is an array.
        """
        one_of(which, "which", ["mean", "linear"])
        new = read_new(self.model, exog, transform, offset, exposure)
        eta = new.eta(self.params, offset, exposure)
        values = eta if which == "linear" else self.model._margin.mean(eta)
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
        one_of(which, "which", ["mean", "linear"])
        self._require_covariance()
        new = read_new(self.model, exog, transform, offset, exposure)
        eta, exog = new.eta(self.params, offset, exposure), new.exog
        p, margin = exog.shape[1], self.model._margin
        variance = np.einsum("ij,ij->i", exog @ self.cov_params_default[:p, :p], exog)
        shared = {
            "df": self.df_resid_inference,
            "dist": "t" if self.use_t else "norm",
            "row_labels": new.index if row_labels is None else row_labels,
        }
        linear = PredictionResultsBase(eta, variance, **shared)
        if which == "linear":
            return linear
        return _MeanPrediction(
            margin.mean(eta),
            variance * margin.mean_slope(eta) ** 2,
            var_resid=self.scale,
            linpred=linear,
            link=self.model.link,
            **shared,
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
        return MarginalEffects(self, (at, method, atexog, dummy, count))

    def _summary_parts(
        self,
        yname: str | None,
        xname: Sequence[str] | None,
        title: str | None,
        alpha: float,
    ) -> tuple[str, list[tuple[str, str]], list[pd.DataFrame], list[str]]:
        model, estimate, covariance = self.model, self._estimate, self._covariance
        inputs, individuals = model._inputs, self._counts.get("individuals")
        header = {
            "Dep. Variable": yname or inputs.y_name,
            "Event": inputs.event,
            "Model": type(model).__name__,
            "Method": estimate.method,
            "Family": type(self.family).__name__,
            "Link Function": type(self.family.link).__name__,
            "Dependence": self._dependence_name(),
            "Converged": f"{self.converged} ({self.iterations} iter.)",
            "No. Observations": str(self.nobs),
            "Rows dropped": str(self.n_dropped),
            "Individuals": individuals and str(individuals),
            "Lengths in": "km" if inputs.lonlat else None,
            **estimate.details,
            "Covariance": covariance.description,
            "Window": None if self.window is None else describe_size(self.window),
            "Df of t": covariance.df and f"{covariance.df:.1f}",
        }
        p = len(inputs.exog_names)
        names = list(model.data.xnames if xname is None else xname)
        names += model.data.xnames[len(names) :]
        columns = self.params, self.bse, self.tvalues, self.pvalues
        table = estimates_table(names, columns, self.conf_int(alpha), alpha, self.use_t)
        # A test of zero has no meaning for parameters bounded by it.
        dependence = table.iloc[p:, [0, 1, 4, 5]].rename(columns={"coef": "estimate"})
        dependence.index = [parameter.name for parameter in estimate.parameters]
        dependence = dependence.reindex(list(estimate.dep_params))
        dependence["estimate"] = self.dep_params
        fixed = estimate.statistics.get("fixed", ())
        dependence.index = pd.Index(
            [f"{name} (fixed)" if name in fixed else name for name in dependence.index],
            name="Dependence",
        )
        notes = [*estimate.warnings, *estimate.notes, *covariance.warnings]
        tables = [
            part.dropna(axis=1, how="all") for part in (table.iloc[:p], dependence)
        ]
        rows = [(label, text) for label, text in header.items() if text is not None]
        return title or model._title, rows, tables, notes

    def _dependence_name(self) -> str:
        return type(self.model.corr).__name__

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
        return Summary(*self._summary_parts(yname, xname, title, alpha))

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
        return Summary2(*self._summary_parts(yname, xname, title, alpha), float_format)
