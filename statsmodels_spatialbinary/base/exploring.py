"""Diagnostics of a fit, as tidy frames."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import DEFAULT_SEED, as_seed, positive, several, whole
from .._typing import Array
from ..diagnostics.binned import MOST_PAIRS, BinnedPairs
from ..diagnostics.curves import (
    BinaryCovariance,
    Curves,
    latent_covariance,
    least_squares,
    squared_residuals,
)
from ..inference.covariance import windowed
from ..inference.window import default_window, window_ladder
from ..latent.correlation import decay_distance, is_isotropic, values_of, with_values
from ..latent.dependence import Dependence
from ..numerics.parallel import running
from ..numerics.ragged import label_rows
from ..space.windows import checked_window


class Exploring:
    """The diagnostic methods of `SpatialResults`."""

    model: Any
    params: Array
    _estimate: Any
    _cov_options: Any

    def _reach(self, level: float) -> float:
        """Return the distance beyond which the fitted dependence is below ``level``."""
        return decay_distance(
            with_values(self.model.corr, self._estimate.dep_params), level
        )

    def _fitted_association(self, pairs: BinnedPairs) -> tuple[BinaryCovariance, Array]:
        """Return the fitted association in each bin, and how it gives a covariance."""
        with running():
            latent = self.model._estimator.latent(self._estimate)
        r = pairs.correlation(latent.corr, latent.sites)
        if latent.cluster > 0:
            r += latent.cluster * pairs.mean(
                latent.groups[pairs.i] == latent.groups[pairs.j]
            )
        return latent_covariance, r

    def _curves(
        self, max_dist: float | None, bins: Any, directions: Any, nsim: int
    ) -> Curves:
        estimator = self.model._estimator
        sample = estimator.sample
        most = MOST_PAIRS if whole(nsim, "nsim", 0) == 0 else MOST_PAIRS // 2
        reach = 1.25 * self._reach(0.05)
        pairs = BinnedPairs.of(
            sample.sites, max_dist, bins, directions, sample.trials, reach, most
        )
        dispersion = estimator.dispersion(self._estimate.dep_params)
        return Curves(
            pairs, estimator.margin, estimator.eta(self._estimate), dispersion
        )

    def _tabulate(
        self,
        curves: Curves,
        name: str,
        statistic: Any,
        fitted: Array,
        nsim: int,
        rng: Any,
    ) -> pd.DataFrame:
        estimator = self.model._estimator
        table = curves.pairs.table.assign(
            **{name: statistic(estimator.sample.y)}, fitted=fitted
        )
        if nsim:
            with running():
                draws = estimator.latent(self._estimate).draw(nsim, as_seed(rng))
                simulated = pd.DataFrame([statistic(y.astype(float)) for y in draws.T])
            table["lower"] = simulated.quantile(0.025, interpolation="lower")
            table["upper"] = simulated.quantile(0.975, interpolation="higher")
        return table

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
            al.'s approximation to ``correlation``. ``fitted`` follows ``latent_corr``;
            `IBEE` and `NeighborGEE` add their ``working`` correlation, which aims at
            ``pearson``.
        """
        curves, sample = (
            self._curves(max_dist, bins, None, nsim),
            self.model._estimator.sample,
        )
        covariance, fitted = self._fitted_association(curves.pairs)
        if covariance is not latent_covariance:
            fitted = curves.correlation(curves.implied(covariance, fitted))
        table = self._tabulate(
            curves, "correlation", curves.correlogram, fitted, nsim, rng
        )
        if curves.margin.binary:
            table["pearson"] = curves.pearson_correlation(curves.products(sample.y))
        values = self._estimate.dep_params
        if covariance is latent_covariance and values != self._estimate.latent_params:
            working = with_values(self.model.corr, values)
            table["working"] = curves.pairs.correlation(working, sample.sites)
        return with_least_squares(table, self.model.corr, sample.sites)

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
        if not self.model._margin.binary:
            raise ValueError(
                "lorelogram needs binary responses. Use correlogram or variogram."
            )
        curves = self._curves(max_dist, bins, None, nsim)
        fitted = curves.log_cross_ratio(
            curves.implied(*self._fitted_association(curves.pairs))
        )
        table = self._tabulate(
            curves,
            "adjusted",
            lambda y: curves.log_cross_ratio(curves.products(y)),
            fitted,
            nsim,
            rng,
        )
        return table.assign(raw=curves.table_log_ratio(self.model._estimator.sample.y))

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
        curves = self._curves(max_dist, bins, directions, nsim)
        fitted = curves.implied_variogram(*self._fitted_association(curves.pairs))
        return by_direction(
            self._tabulate(curves, "semivariance", curves.variogram, fitted, nsim, rng)
        )

    def _squared_residuals(self) -> Array:
        """Return the squared Pearson residuals, summed over each site's trials."""
        estimator = self.model._estimator
        sample, margin = estimator.sample, estimator.margin
        mean = margin.mean(estimator.eta(self._estimate))
        variance = margin.variance(
            mean, estimator.dispersion(self._estimate.dep_params)
        )
        return squared_residuals(sample.y, mean, sample.trials) / variance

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
        sample = self.model._estimator.sample
        sites, p = sample.sites, sample.design.shape[1]
        if spacing is None:
            most = sites.diameter / (20 * p) ** (1 / sites.dimension) / 1.5
            spacing = max(min(self._reach(0.2), most), 2 * sites.spacing)
            spacing = np.round(spacing / sites.spacing) * sites.spacing
        size = np.full(sites.plane.shape[1], positive(spacing, "spacing"))
        tiles = sites.tiles(size)
        tile = label_rows(tiles)[0]
        order = np.lexsort(
            [sites.snap(np.linalg.norm(sites.plane - tiles * size, axis=1)), tile]
        )
        nearest = sites.location[order[np.unique(tile[order], return_index=True)[1]]]
        # A chosen location contributes the mean over its individuals.
        squares, mass = self._squared_residuals(), sample.mass
        by_place = np.bincount(sites.location, squares) / np.bincount(
            sites.location, mass
        )
        thinned = by_place[nearest]
        table = pd.DataFrame(
            {
                "nobs": [int(mass.sum()), len(thinned)],
                "chi2": [squares.sum(), thinned.sum()],
            },
            index=["all", "thinned"],
        )
        table["df"] = np.maximum(table["nobs"] - p, 1)
        return table.assign(normalized=table["chi2"] / table["df"])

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
        estimator, options = self.model._estimator, self._cov_options
        sites, scale = estimator.sample.sites, estimator.scale(self.params)
        options = (
            options if calibrate is None else replace(options, calibrate=calibrate)
        )
        tables = []
        with running():
            equations = estimator.equations(self._estimate)
            if windows is None:
                sizes = window_ladder(sites, default_window(equations))
            else:
                sizes = [checked_window(sites, w) for w in several(windows, "windows")]
            for size in sizes:
                cov = windowed(equations, scale, options, size)
                bse = np.sqrt(np.diag(cov.matrix))
                columns = {
                    "window": size.max(),
                    "parameter": self.model.data.xnames,
                    "bse": bse,
                }
                columns |= {
                    "relative_bse": bse / np.abs(self.params),
                    "df": cov.df or np.inf,
                }
                tables.append(pd.DataFrame(columns))
        return pd.concat(tables, ignore_index=True)


def by_direction(table: pd.DataFrame) -> pd.DataFrame:
    """Put each direction's bins together."""
    if "direction" not in table:
        return table
    return table.sort_values(["direction", "distance"], ignore_index=True)


def with_least_squares(table: pd.DataFrame, corr: Any, sites: Any) -> pd.DataFrame:
    """Add to a correlogram the isotropic curve that fits it best."""
    plain = with_values(corr, {"angle": 0, "ratio": 1})
    if not is_isotropic(corr):  # a given range holds along one axis only
        plain = with_values(plain, {"range": None})
    columns = (
        table[name].to_numpy(dtype=float)
        for name in ("distance", "correlation", "npairs")
    )
    best = least_squares(Dependence.of(plain, sites), *columns)
    table = table.assign(least_squares=best(table["distance"]))
    table.attrs["least_squares"] = values_of(best)
    return table
