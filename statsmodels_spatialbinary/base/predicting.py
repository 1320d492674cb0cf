"""The marginal mean of a fit, with its uncertainty and its slopes."""

from typing import Any

import numpy as np
import pandas as pd

from .._checks import one_of, significance
from .._compat import PredictionResultsBase, PredictionResultsMean
from .._typing import Array
from .effects import MarginalEffects
from .newdata import read_new


class _MeanPrediction(PredictionResultsMean):
    def conf_int(self, *args: Any, **kwargs: Any) -> Array:
        significance(kwargs.get("alpha", 0.05))
        with np.errstate(all="ignore"):  # a decreasing link swaps the limits
            return np.sort(super().conf_int(*args, **kwargs), axis=1)


class Predicting:
    """The marginal predictions of `SpatialResults`."""

    model: Any
    params: Any
    scale: Any
    use_t: Any
    df_resid_inference: Any
    cov_params_default: Any
    _require_covariance: Any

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
