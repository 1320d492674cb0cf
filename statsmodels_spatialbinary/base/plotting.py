"""The plot methods of results, which hand over to ``graphics``."""

import importlib
from typing import Any

from .._checks import one_of

_ENVELOPE_DRAWS = 39


def graphics() -> Any:
    """Import the plots, which need the optional matplotlib, on first use."""
    return importlib.import_module("..graphics", __package__)


class Plotting:
    """The plots of `SpatialResults`."""

    model: Any
    window_sensitivity: Any
    smoothed_probability: Any

    def _plot_curve(self, name: str, ax: Any, options: dict[str, Any]) -> Any:
        table = getattr(self, name)(**{"nsim": _ENVELOPE_DRAWS, **options})
        return graphics().curves.draw(name, table, self.model, ax)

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
        return graphics().curves.window_sensitivity(
            self.window_sensitivity(**options), self, ax
        )

    def plot_map(self, values: Any = "fitted", ax: Any = None) -> Any:
        """
        Map one value per row: as an image on a lattice, and as points off it.

        Parameters
        ----------
        values : {"fitted", "observed", "residual"} or array_like, default "fitted"
            What to show. Rows at one place are averaged.
        ax : Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        Figure
        """
        if isinstance(values, str):
            one_of(values, "values", ["fitted", "observed", "residual"])
        return graphics().maps.values_map(self, values, ax)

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
        return graphics().effects.effect_curves(self, variable, by, at or {}, alpha, ax)

    def plot_diagnostics(self, ax: Any = None) -> Any:
        """
        Draw an overview: three maps, two dependence curves and the window sensitivity.

        Parameters
        ----------
        ax : array of Axes, optional
            Six axes; by default in a new figure.

        Returns
        -------
        Figure
        """
        axes = graphics().style.panels(ax)
        for values, panel in zip(("observed", "fitted", "residual"), axes):
            self.plot_map(values, panel)
        self.plot_correlogram(axes[3])
        planar = self.model._estimator.sample.sites.dimension > 1
        self.plot_variogram(axes[4], directions=4 if planar else None, nsim=0)
        return self.plot_window_sensitivity(axes[5])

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
        return graphics().maps.risk_map(self, risk, outcome, sensitivity, ax)
