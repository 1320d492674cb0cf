"""The pictures of a model's checks."""

from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from . import style

_MOST_DIFFERENCES = 12  # more names would not fit beside a panel


def heading(ax: Any, check: str, pvalue: float) -> None:
    """Title a panel with its row of the table of checks."""
    shown = "< 0.001" if pvalue < 0.001 else f"= {pvalue:.2g}"
    ax.set_title(style.text(check) + ("" if np.isnan(pvalue) else f" (p {shown})"))


def nothing(ax: Any, text: str) -> None:
    """Say why a panel is empty."""
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
    ax.set_axis_off()


def departure(table: pd.DataFrame, ax: Any) -> None:
    """Plot how far a curve lies from a straight line, with its 95% band."""
    color = style.COLORS[0]
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.plot(table.index, table["estimate"], color=color)
    ax.fill_between(
        table.index, table["lower"], table["upper"], color=color, alpha=0.18, lw=0
    )
    ax.set(xlabel=style.text(table.index.name), ylabel="Curve less its straight line")


def differences(table: pd.DataFrame, ax: Any) -> None:
    """Plot the largest differences from the independence fit, in standard errors."""
    z = table["difference"] / table["se"]
    z = z[z.abs().rank(ascending=False, method="first") <= _MOST_DIFFERENCES]
    ax.axvspan(-2, 2, color="0.92", zorder=0)
    ax.axvline(0, color="0.6", linewidth=0.8)
    ax.plot(z, np.arange(len(z)), "o", color=style.COLORS[0])
    ax.set_yticks(np.arange(len(z)), [style.text(name) for name in z.index])
    label = "Estimate less the independence fit's, in standard errors"
    ax.set(xlabel=label, ylim=(len(z) - 0.5, -0.5))


def histogram(density: Array, ax: Any) -> None:
    """Plot the density of probability integral transforms, which should be flat."""
    edges = np.linspace(0, 1, len(density) + 1)
    ax.stairs(density, edges, fill=True, color=style.COLORS[5], label="Observed")
    ax.axhline(1, color="black", linewidth=1, label="If the map is right")
    label = "Quantile of each response in its leave-one-out prediction"
    ax.set(xlabel=label, ylabel="Density", xlim=(0, 1))
    style.legend(ax)
