"""Maps of one value per row."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import patheffects
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from .._typing import Array
from ..base.frames import numbers
from ..base.inputs import one_column
from ..base.raw import roc_curve
from ..space import sphere
from ..space.pairing import on_lattice
from . import style


class _Canvas:
    """A model's locations, and how to draw values on them."""

    def __init__(self, model: Any, ax: Any) -> None:
        sample, self.inputs = model._estimator.sample, model._inputs
        self.sites, self.ax = sample.sites, style.axes(ax)
        self.location = self.sites.location[sample.unit]
        coords = self.inputs.coords
        if self.inputs.lonlat and np.ptp(coords[:, 0]) > 180:
            joined = sphere.unwrap(coords)  # worth it for a region across the date line
            coords = (
                joined if np.ptp(joined[:, 0]) < 0.75 * np.ptp(coords[:, 0]) else coords
            )
        self.points = np.column_stack([self.averaged(axis) for axis in coords.T])
        self.planar = coords.shape[1] > 1
        self.image = coords.shape[1] == 2 and on_lattice(self.sites)

    def averaged(self, values: Array) -> Array:
        """Return the mean of the rows at each location."""
        return pd.Series(values).groupby(self.location).mean().to_numpy()

    def read(self, values: Any, name: str) -> Array:
        """Return the user's values, one for each row."""
        return numbers(one_column(values, self.inputs.index, name), name)

    def _grid(self, values: Array) -> tuple[Array, list[float]]:
        lattice = self.sites.lattice
        grid = np.full(lattice.shape, np.nan)
        grid[tuple(self.sites.cell.T)] = values
        low = lattice.origin - lattice.spacing / 2
        high = low + self.sites.extent
        return grid.T, [low[0], high[0], low[1], high[1]]

    def paint(self, values: Array, title: str, label: str, **colors: Any) -> None:
        """Draw the values with a colour bar; along a line, as a profile."""
        ax, names = self.ax, self.inputs.coord_names
        if not self.planar:
            ax.plot(self.points[:, 0], values, ".", color=style.COLORS[0])
            ax.set(xlabel=names[0], ylabel=label, title=title)
            return
        if self.image:
            grid, extent = self._grid(values)
            artist = ax.imshow(
                grid, origin="lower", extent=extent, interpolation="nearest", **colors
            )
        else:
            size = np.clip(12_000 / len(values), 1, 45)
            edge = 0.4 if size > 10 else 0
            artist = ax.scatter(
                *self.points.T[:2],
                c=values,
                s=size,
                edgecolors="0.25",
                linewidths=edge,
                **colors,
            )
        if self.inputs.lonlat:
            squeeze = np.cos(np.radians(min(abs(self.points[:, 1].mean()), 80)))
            labels, aspect = ("Longitude (degrees)", "Latitude (degrees)"), 1 / squeeze
        else:
            labels, aspect = (f"{names[0]} (map units)", f"{names[1]} (map units)"), 1
        if self.points.shape[1] > 2:
            title += f" (all levels of {names[2]} overlaid)"
        ax.set(xlabel=labels[0], ylabel=labels[1], title=title)
        ax.set_aspect(aspect, adjustable="box" if self.image else "datalim")
        ax.xaxis.set_major_locator(MaxNLocator(3))
        ax.ticklabel_format(useOffset=False, style="plain")
        ax.figure.colorbar(artist, ax=ax, label=label, shrink=0.85)

    def contour(self, values: Array, level: float, **look: Any) -> None:
        """Outline where the values reach ``level``."""
        if not self.planar:
            self.ax.axhline(level, color=look["colors"], linestyle=look["linestyles"])
            return
        if (
            np.linalg.matrix_rank(
                self.points - self.points[0], 1e-9 * np.ptp(self.points, axis=0).max()
            )
            < 2
        ):
            raise ValueError(
                "Contours need sites that spread in a plane, and these lie on a line. "
                "Give coords as one column, or leave outcome out."
            )
        if self.image:
            grid, extent = self._grid(values)
            lines = self.ax.contour(
                grid, [level], origin="lower", extent=extent, **look
            )
        elif self.sites.dimension == 2:
            mesh = Triangulation(*self.points.T[:2])
            corners = self.sites.points[self.sites.first][mesh.triangles]
            longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(
                axis=1
            )
            # Long triangles span gaps in which nothing was observed.
            mesh.set_mask(
                (longest > 8 * self.sites.spacing)
                | np.isnan(values[mesh.triangles]).any(axis=1)
            )
            lines = self.ax.tricontour(mesh, np.nan_to_num(values), [level], **look)
        else:
            raise ValueError("Contours need sites in a plane. Leave outcome out.")
        lines.set_path_effects(
            [patheffects.withStroke(linewidth=2.6, foreground="white")]
        )


def values_map(results: Any, values: Any, ax: Any) -> Any:
    """Map the observed, fitted or residual values, or the user's own."""
    model, canvas = results.model, _Canvas(results.model, ax)
    name, colors = model._inputs.y_name, dict[str, Any](cmap="viridis")
    if not isinstance(values, str):
        title = label = str(getattr(values, "name", None) or "value")
        shown = canvas.averaged(canvas.read(values, "values"))
    elif values == "residual":
        title, label, shown = (
            "Residuals",
            "Pearson residual",
            canvas.averaged(results.resid_pearson),
        )
        most = np.quantile(np.abs(shown), 0.98)
        colors = {"cmap": "RdBu_r", "vmin": -most, "vmax": most}
    else:
        title, shown = (
            values.title(),
            canvas.averaged(
                model.endog if values == "observed" else results.fittedvalues
            ),
        )
        label = name if values == "observed" else f"Mean of {name}"
        colors |= {"vmin": 0, "vmax": 1} if model._margin.binary else {}
    canvas.paint(shown, title, label, **colors)
    return style.figure(canvas.ax)


def risk_map(results: Any, risk: Any, outcome: Any, sensitivity: Any, ax: Any) -> Any:
    """Map a risk, with the contours that enclose given shares of later events."""
    canvas = _Canvas(results.model, ax)
    by_row = canvas.read(risk, "risk")
    shown = canvas.averaged(by_row)
    canvas.paint(shown, "Risk map", "Risk", cmap="viridis")
    if outcome is not None:
        curve, handles = roc_curve(pd.Series(by_row, canvas.inputs.index), outcome), []
        for k, share in enumerate(np.atleast_1d(sensitivity)):
            point = curve.at_sensitivity(share)
            color, dashes = (
                ("black", style.COLORS[1])[k % 2],
                style.series(k)["linestyle"],
            )
            canvas.contour(
                shown,
                point["threshold"],
                colors=color,
                linestyles=dashes,
                linewidths=1.2,
            )
            label = "Sensitivity {:.0%}, specificity {:.0%}".format(*point.iloc[1:])
            handles.append(Line2D([], [], color=color, linestyle=dashes, label=label))
        canvas.ax.legend(
            handles=handles,
            loc="upper center",
            bbox_to_anchor=(0.5, -0.13),
            fontsize="small",
        )
    return style.figure(canvas.ax)
