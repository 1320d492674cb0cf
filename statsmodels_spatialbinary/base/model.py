"""What all models share: reading data, fitting, predicting and saving."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.data import handle_data
from statsmodels.genmod import families
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._checks import DEFAULT_SEED, DataWarning, as_seed, one_of, warn, whole
from .._compat import attach_design_info
from .._typing import Array
from ..inference.covariance import COV_TYPES, CovOptions
from ..latent.correlation import checked
from ..latent.margins import margin_of
from ..numerics.parallel import running
from . import storage
from .estimator import Estimate, Estimator
from .formula import caller_namespace
from .inputs import (
    LABEL_OPTIONS,
    NUMERIC_OPTIONS,
    Inputs,
    read_arrays,
    total_offset,
)
from .interface import completed_doc
from .recipe import Recipe
from .refusals import refusing
from .table import read_table

M = TypeVar("M", bound="SpatialModel")


@refusing("fit_regularized fit_constrained", "Use fit.")
class SpatialModel:
    """Mixed in ahead of a statsmodels model class."""

    _cov_types: ClassVar[tuple[str, ...]] = COV_TYPES
    _results_class: ClassVar[Any]
    _title: ClassVar[str]
    _recipe: Recipe | None = None
    _engine: Estimator | None = None
    data: Any

    def __init_subclass__(cls) -> None:
        storage.register(cls)
        if cls.__doc__:
            cls.__doc__ = completed_doc(cls.__doc__)

    def _read(self, arguments: dict[str, Any], takes_trials: bool = False) -> None:
        """Set the model up from the ``locals()`` of its constructor."""
        options = {k: v for k, v in arguments.items() if k not in ("self", "__class__")}
        names = "endog", "exog", "coords", "lonlat", "subset", "missing"
        data = {
            name: options.pop(name)
            for name in (*names, *NUMERIC_OPTIONS, *LABEL_OPTIONS)
            if name in options
        }
        margin = margin_of(self._family(options))
        self._setup(
            read_arrays(margin=margin, takes_trials=takes_trials, **data), options
        )

    def _family(self, options: dict[str, Any]) -> Any:
        """Return the statsmodels family that these options imply."""
        return options.get("family")

    def _setup(
        self,
        inputs: Inputs,
        options: dict[str, Any],
        tuning: dict[str, Any] | None = None,
    ) -> None:
        self._inputs, self._options = inputs, options
        self._margin = margin_of(self._family(options))
        self.family, self.link = self._margin.family, self._margin.family.link
        self.corr, self.coords = checked(options.get("corr")), inputs.coords
        self.lonlat = inputs.lonlat
        endog = pd.Series(
            inputs.y if inputs.trials is None else inputs.y / inputs.trials,
            inputs.index,
            name=inputs.y_name,
        )
        exog = pd.DataFrame(inputs.exog, inputs.index, inputs.exog_names, copy=False)
        if not len(inputs.y):  # the data were removed, and only names remain
            self.data = handle_data(endog, exog, "none", False)
            self.endog = self.exog = None
            return
        self._engine = self._make_estimator()
        if tuning is not None:
            self._engine.pin(tuning)
        self._init_statsmodels(endog, exog)
        self._name_parameters([p.name for p in self._engine.parameters])
        self.nobs, self.df_model = len(exog), exog.shape[1] - self.data.k_constant
        self.df_resid = self.nobs - exog.shape[1] - self.k_extra

    def _make_estimator(self) -> Estimator:
        raise NotImplementedError

    def _init_statsmodels(self, endog: pd.Series, exog: pd.DataFrame) -> None:
        super().__init__(endog, exog)  # type: ignore[call-arg]
        self.offset = self._inputs.offset

    def _name_parameters(self, extra: list[str]) -> None:
        names = list(self._inputs.exog_names)
        for name in extra:
            while name in names:  # a covariate has taken it
                name = f"dep_{name}"
            names.append(name)
        self.data.xnames, self.k_extra = names, len(extra)

    @property
    def _estimator(self) -> Estimator:
        if self._engine is None:
            raise ValueError(
                "This needs the data, which remove_data has discarded. Refit the "
                "model, or save it with its data."
            )
        return self._engine

    def _attach(self, recipe: Recipe | None) -> None:
        self._recipe = recipe
        if recipe is not None:
            self.formula = self.data.formula = recipe.formula
            self.data.frame = recipe.frame
            attach_design_info(self.data, recipe.design_info)

    @cached_property
    def _pooled_columns(self) -> list[str]:
        return self._recipe.pooled_columns(self._inputs.exog) if self._recipe else []

    def _like(self: M, inputs: Inputs | None = None, **changes: Any) -> M:
        """Return a model of the same kind, with other data or options."""
        model = object.__new__(type(self))
        model._setup(
            self._inputs if inputs is None else inputs, self._options | changes
        )
        if inputs is None:
            model._attach(self._recipe)
        return model

    def _without_data(self: M) -> M:
        model = self._like(replace(self._inputs.take(slice(0)), levels={}))
        model.data.xnames, model.k_extra = self.data.xnames, self.k_extra
        model._attach(self._recipe and self._recipe.without_data())
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        return storage.load_model, (storage.FORMAT_VERSION, storage.model_state(self))

    @classmethod
    def from_formula(
        cls: type[M],
        formula: str,
        data: Any,
        coords: Any = None,
        *,
        lonlat: bool = False,
        subset: Any = None,
        missing: str = "drop",
        eval_env: Mapping[str, Any] | int | None = None,
        **options: Any,
    ) -> M:
        """
        Create the model from a formula and a frame.

        Parameters
        ----------
        formula : str
            A patsy formula.
        data : DataFrame
            A pandas, GeoPandas or polars frame, or an xarray Dataset.
        coords : list of str or array_like
            Column names, or the coordinates; by default a GeoDataFrame's geometry.
        lonlat, subset, missing
            As for the class.
        eval_env : dict or int, optional
            The names that the formula may use: by default the caller's, or those of
            the frame this many calls further out.
        **options
            The other options of the class. ``offset``, ``exposure``, ``groups``
            and ``blocks`` may be column names.

        Returns
        -------
        model
            The unfitted model.
        """
        known = list(inspect.signature(cls.__init__).parameters)[4:]
        for name in options:
            if name not in known:
                raise TypeError(
                    f"{cls.__name__} has no option {name!r}. Its options are "
                    f"{', '.join(known)}; options of the covariance go to fit()."
                )
        namespace = (
            eval_env
            if isinstance(eval_env, Mapping)
            else caller_namespace(eval_env or 0)
        )
        read = read_table(
            formula, data, namespace, coords, lonlat, subset, missing, options
        )
        model = cls(**read.arguments)
        model._inputs = replace(model._inputs, n_dropped=read.n_dropped, crs=read.crs)
        model._attach(read.recipe)
        return model

    def fit(
        self,
        cov_type: str = "window",
        window: Any = None,
        calibrate: bool = True,
        start_params: Any = None,
        maxiter: int = 100,
        rng: Any = DEFAULT_SEED,
        n_jobs: int | None = None,
        progress: bool | None = None,
        *,
        n_boot: int = 200,
    ) -> Any:
        """
        Fit the model.

        Parameters
        ----------
        cov_type : {"window", "model", "bootstrap", "none"}, default "window"
            The window-subsampled sandwich, the sandwich under the fitted latent
            model, a parametric bootstrap, or point estimates only. The GEE models
            also take "naive", and "robust" for "window".
        window : float, sequence of float or "max", optional
            The window's size, as one length or one per axis. By default it follows
            from the fitted range and the region. "max" takes, from a ladder of
            sizes, the one with the largest error of the intercept.
        calibrate : bool, default True
            Correct the window estimate's bias, and use t intervals. False gives
            the published estimator, whose intervals are too short.
        start_params : array_like, optional
            Starting coefficients, or starting values for all of ``params``.
        maxiter : int, default 100
            The most iterations.
        rng : int or Generator, optional
            Seeds the simulations. The default is fixed, so fits are repeatable.
        n_jobs : int, optional
            Workers; by default joblib's configuration, or else every core. The
            results do not depend on it.
        progress : bool, optional
            Show a progress bar. By default it appears in terminals and notebooks
            after two seconds.
        n_boot : int, default 200
            Refits for ``cov_type="bootstrap"``.

        Returns
        -------
        results
        """
        options = self._cov_options(cov_type, window, calibrate, n_boot, rng)
        return self._fit(options, start_params, maxiter, n_jobs, progress)

    def _cov_options(
        self, cov_type: str, window: Any, calibrate: bool, n_boot: int, rng: Any
    ) -> CovOptions:
        one_of(cov_type, "cov_type", self._cov_types)
        cov_type = "window" if cov_type == "robust" else cov_type
        options = CovOptions(cov_type, window, calibrate, n_boot, as_seed(rng))
        options.check(self._estimator.sample.sites)
        return options

    def _fit(
        self,
        options: CovOptions,
        start_params: Any,
        maxiter: int,
        n_jobs: int | None,
        progress: bool | None,
        refine: Callable[[Estimate], Estimate] | None = None,
    ) -> Any:
        estimator, start = self._estimator, self._checked_start(start_params)
        with running(n_jobs, progress):
            estimate = estimator.solve(
                estimator.sample.y, start, whole(maxiter, "maxiter", 0)
            )
            if refine is not None:
                estimate = refine(estimate)
            estimator.explain_failure(estimate, maxiter)
            for message in estimate.warnings:
                warn(message, DataWarning if estimate.converged else ConvergenceWarning)
            return self._results_class._assemble(self, estimate, options)

    def _refit_like(self, estimate: Estimate, options: CovOptions) -> Any:
        """Fit by the method that gave ``estimate``."""
        return self._fit(options, estimate.params, 100, None, None)

    def _checked_start(self, start_params: Any) -> Array | None:
        if start_params is None:
            return None
        names, p = list(self.data.xnames), len(self._inputs.exog_names)
        if isinstance(start_params, pd.Series):
            for wanted in (names[:p], names):
                if set(start_params.index) == set(wanted):
                    start_params = start_params[wanted]
        start = np.array(start_params, dtype=float)
        if start.shape not in ((p,), (len(names),)) or not np.isfinite(start).all():
            raise ValueError(
                f"start_params must be finite, and give the {p} coefficients or all of "
                f"{names}; got {start_params!r}."
            )
        for k, parameter in enumerate(self._estimator.parameters[: len(start) - p]):
            start[p + k] = np.clip(start[p + k], *parameter.bounds)
        return start

    def predict(
        self,
        params: Any,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        which: str = "mean",
    ) -> Array:
        """
        Return the marginal mean for given parameters.

        Parameters
        ----------
        params : array_like
            The coefficients; dependence parameters after them are ignored.
        exog : array_like, optional
            The regressors; by default the model's, with its offset and exposure.
        exposure, offset : array_like, optional
            Values for the rows of ``exog``.
        which : {"mean", "linear"}, default "mean"
            The mean, or the linear predictor.

        Returns
        -------
        ndarray
        """
        one_of(which, "which", ["mean", "linear"])
        inputs = self._inputs
        if exposure is not None and not isinstance(self.link, families.links.Log):
            raise ValueError("exposure needs a family with a log link. Use offset.")
        given = {"offset": offset, "exposure": exposure}
        if exog is None:
            exog = self._estimator and inputs.exog
            given = {
                k: getattr(inputs, k) if v is None else v for k, v in given.items()
            }
        for name, values in given.items():
            if values is not None:
                given[name] = np.asarray(values, dtype=float)
            elif getattr(inputs, name) is not None:
                warn(
                    f"The model has an {name}, but none was given for these rows, so "
                    f"it is left out. Pass {name}=. The marginaleffects package "
                    "cannot: use get_margeff or get_prediction.",
                    DataWarning,
                )
        exog = np.atleast_2d(np.asarray(exog, dtype=float))
        eta = exog @ np.asarray(params)[: len(inputs.exog_names)]
        eta = eta + total_offset(len(eta), **given)
        return eta if which == "linear" else self._margin.mean(eta)
