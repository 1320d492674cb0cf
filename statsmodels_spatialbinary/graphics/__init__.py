"""Plots, reached through the ``plot_*`` methods of results. Private."""

try:
    from . import curves, effects, maps, style
except ModuleNotFoundError as error:
    raise ImportError(
        "Plots need matplotlib. Install it, or the package with its plot extra."
    ) from error

__all__ = ["curves", "effects", "maps", "style"]
