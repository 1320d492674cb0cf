"""From a fit to maps: simulation, smoothing and prediction at new sites."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._checks import DataWarning, as_seed, one_of, positive, warn, whole
from .._typing import Array
from ..latent.correlation import Correlation
from ..latent.kriging import expected_response, posterior_field
from ..latent.model import LatentModel
from ..latent.modes import posterior_modes
from ..numerics.parallel import running
from .frames import aligned
from .newdata import MISSING_GROUP, read_new


class Mapping:
    """The methods of `SpatialResults` that use the fitted latent model."""

    model: Any
    params: Array
    _estimate: Any

    def _latent(self) -> LatentModel:
        with running():
            return self.model._estimator.latent(self._estimate)

    def _by_row(self, values: Array, name: str) -> pd.Series:
        model = self.model
        return pd.Series(
            values[model._estimator.sample.unit], model._inputs.index, name=name
        )

    @property
    def latent_corr(self) -> Correlation:
        """
        The latent correlation used to simulate and predict.

        It is ``corr``, except where that is only a working model: `IBEE`,
        `NeighborGEE` and `CrossRatioLogit` refit its free parameters by exact
        pairwise likelihood, at their own fitted means.
        """
        return self._latent().corr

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
        inputs, estimator = self.model._inputs, self.model._estimator
        with running(n_jobs):
            latent = self._latent().for_rows(estimator.sample.unit, inputs.trials)
            draws = latent.draw(whole(nsim, "nsim"), as_seed(rng))
        draws = draws[np.argsort(np.argsort(estimator.sample.unit, kind="stable"))]
        return pd.DataFrame(
            draws if latent.margin.continuous else draws.astype(np.int64), inputs.index
        )

    def _modes(
        self,
        method: str,
        radius: float | None,
        ilcm_radius: float | None,
        n_jobs: int | None,
        progress: bool | None,
    ) -> tuple[Array, float]:
        one_of(method, "method", ["ilcm", "lpm"])
        for name, value in (("radius", radius), ("ilcm_radius", ilcm_radius)):
            if value is not None:
                positive(value, name)
        with running(n_jobs, progress):
            latent, y = self._latent(), self.model._estimator.sample.y
            field, noise = posterior_modes(latent, y, method, radius, ilcm_radius)
        return field + latent.centre(latent.eta), noise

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
        return self._by_row(
            self._modes(method, radius, ilcm_radius, n_jobs, progress)[0], "latent_mode"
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
        if not self.model._margin.binary:
            raise ValueError("smoothed_probability needs binary responses. Use krige.")
        modes, noise = self._modes(method, radius, ilcm_radius, n_jobs, progress)
        return self._by_row(
            special.ndtr(modes / np.sqrt(noise)), "smoothed_probability"
        )

    def _krige(
        self, eta: Array, coords: Array, codes: Array | None, neighbors: int | None
    ) -> Array:
        """Predict complete rows; ``codes`` number their groups as the inputs do."""
        inputs, sample, latent = (
            self.model._inputs,
            self.model._estimator.sample,
            self._latent(),
        )
        sites = sample.sites
        points, groups = sites.place(coords), np.full(len(eta), -1)
        if latent.cluster > 0 and inputs.groups is None:
            distance, nearest = sites.tree.query(points)
            groups = np.where(
                distance <= 1e-7 * sites.spacing + sites.reach(0), nearest, -1
            )
        elif latent.cluster > 0 and codes is not None:
            number = np.full(len(inputs.levels["groups"]) + 1, -1)
            number[inputs.groups] = sample.clusters[sample.unit]
            groups = number[codes]
        elif latent.cluster > 0:
            warn(
                "The model has a cluster effect, but no groups were given for these "
                "rows, so each is taken to be in a new cluster. Pass groups=.",
                DataWarning,
            )
        outside = np.maximum(np.maximum(-points, points - sites.points.max(axis=0)), 0)
        far = np.linalg.norm(outside, axis=1) > sites.diameter
        if far.any():
            warn(
                f"The coords of {far.sum():,} new rows lie far outside the fitted "
                "region, where predictions are just the marginal mean. Check that "
                "they are in the same units, projection and order as the model's.",
                DataWarning,
            )
        cumulants, noise = posterior_field(latent, sample.y, points, groups, neighbors)
        expected = expected_response(latent, eta, cumulants, noise)
        surface = latent.centre(eta) + cumulants[0]
        return np.column_stack([expected, surface, np.sqrt(cumulants[1])])

    def krige(
        self,
        newdata: Any = None,
        *,
        coords: Any = None,
        offset: Any = None,
        exposure: Any = None,
        groups: Any = None,
        neighbors: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """
        Predict a new response at each row, given the observed responses.

        The uncertainty in the latent field is integrated out, by expectation
        propagation; the parameters are taken as known.

        Parameters
        ----------
        newdata : DataFrame, optional
            Covariates and coordinates; by default the model's own rows.
        coords, offset, exposure, groups : array_like or str, optional
            By default from the columns that the model used.
        neighbors : int, optional
            The number of nearest locations to condition on; by default 40, or all
            if there are at most 400. Where a cluster effect joins locations it is 80,
            of which up to half come from the row's own group.
        n_jobs, progress
            As for ``fit``.

        Returns
        -------
        DataFrame
            ``mean``, the response's expectation, and ``latent_mean`` and
            ``latent_se`` of the surface Z of `latent_modes`. It has the index of
            ``newdata``, with NaN for incomplete rows.
        """
        neighbors = None if neighbors is None else whole(neighbors, "neighbors")
        new = read_new(self.model, newdata, True, coords, offset, exposure, groups)
        eta, index = new.eta(self.params, offset, exposure), new.index
        places, codes = new.coords(coords), new.group_codes(groups)
        values = np.full((len(index), 3), np.nan)
        complete = np.isfinite(eta) & np.isfinite(places).all(axis=1)
        if codes is not None and "cluster" in self._estimate.dep_params:
            complete &= codes != MISSING_GROUP
        rows = np.flatnonzero(complete)
        with running(n_jobs, progress):
            values[rows] = self._krige(
                eta[rows],
                places[rows],
                None if codes is None else codes[rows],
                neighbors,
            )
        return pd.DataFrame(values, index, ["mean", "latent_mean", "latent_se"])

    def to_xarray(self, values: Any = None) -> Any:
        """
        Put one value per row back on the grid of the Dataset that was fitted.

        Parameters
        ----------
        values : Series, DataFrame or array_like, optional
            By default the fitted values. Cells without a value become NaN.
            Predictions for another Dataset keep its grid.

        Returns
        -------
        DataArray or Dataset
        """
        index, recipe = (
            self.model._estimator and self.model._inputs.index,
            self.model._recipe,
        )
        if recipe is None or recipe.grid is None:
            raise ValueError(
                "to_xarray needs a model that was fitted to an xarray Dataset."
            )
        if values is None:
            values = pd.Series(self.model.predict(self.params), index, name="fitted")
        elif not isinstance(values, pd.Series | pd.DataFrame):
            values = aligned(values, index, "values")
        if set(values.index.names) != set(recipe.grid):
            raise ValueError(
                f"values must be indexed by the dimensions {[*recipe.grid]}."
            )
        result = values.to_xarray()
        fitted_grid = all(np.isin(result[k], v).all() for k, v in recipe.grid.items())
        return result.reindex(recipe.grid) if fitted_grid else result
