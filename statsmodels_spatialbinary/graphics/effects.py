"""The marginal mean against one variable."""

from typing import Any

import numpy as np
import pandas as pd

from . import style

_POINTS = 100


def _is_discrete(values: pd.Series, name: str, recipe: Any) -> bool:
    as_factor = any(
        about[0] == "categorical" and code.startswith(f"C({name}")
        for code, about in recipe.design["factors"].items()
    )
    return as_factor or values.dtype.kind not in "iuf"


def _typical(values: pd.Series, discrete: bool) -> Any:
    return values.mode().iloc[0] if discrete else values.mean()


def effect_curves(
    results: Any,
    variable: str,
    by: str | None,
    at: dict[str, Any],
    alpha: float,
    ax: Any,
) -> Any:
    """Plot predictions along ``variable``, with the other columns held."""
    model = results.model
    inputs, recipe = model._estimator and model._inputs, model._recipe
    if recipe is None:
        frame = pd.DataFrame(inputs.exog, columns=inputs.exog_names)
        discrete = dict.fromkeys(frame, False)
    else:
        frame = recipe.frame[list(recipe.columns)]
        discrete = {name: _is_discrete(frame[name], name, recipe) for name in frame}
    for name in (variable, *at, *([] if by is None else [by])):
        if name not in frame:
            raise ValueError(
                f"{name!r} is not among the model's columns, {list(frame)}."
            )

    def levels(name: str, spread: Any) -> Any:
        values = frame[name]
        if name in at:
            return np.atleast_1d(at[name])
        if discrete[name] or values.nunique() <= 2:
            return values.drop_duplicates().sort_values().to_numpy()
        return spread(values)

    grid = levels(variable, lambda x: np.linspace(x.min(), x.max(), _POINTS))
    curves = (
        [None]
        if by is None
        else levels(by, lambda x: x.quantile([0.1, 0.5, 0.9]).unique())
    )
    held = {name: _typical(frame[name], discrete[name]) for name in frame} | at
    offsets = {
        k: getattr(inputs, k).mean()
        for k in ("offset", "exposure")
        if getattr(inputs, k) is not None
    }
    ax = style.axes(ax)
    for k, level in enumerate(curves):
        rows = pd.DataFrame(
            held | {variable: grid} | ({} if by is None else {by: level})
        )
        table = results.get_prediction(rows, **offsets).summary_frame(alpha)
        mean, low, high = (
            table[name].to_numpy()
            for name in ("mean", "mean_ci_lower", "mean_ci_upper")
        )
        label = (
            "Estimate"
            if by is None
            else f"{by} = {format(level, '.4g' if isinstance(level, float) else '')}"
        )
        look = style.series(k)
        if discrete[variable] or len(grid) <= 2:
            place = np.arange(len(grid)) + 0.12 * (k - (len(curves) - 1) / 2)
            ax.errorbar(
                place,
                mean,
                np.abs([mean - low, high - mean]),
                label=label,
                capsize=3,
                **look | {"linestyle": "none"},
            )
            ax.set_xticks(range(len(grid)), [str(x) for x in grid])
            ax.set_xlim(-0.5, len(grid) - 0.5)
        else:
            ax.plot(grid, mean, label=label, **look | {"marker": "none"})
            ax.fill_between(
                grid, low, high, color=look["color"], alpha=0.18, linewidth=0
            )
    what = "Probability" if model._margin.binary else "Mean"
    ax.set(xlabel=variable, ylabel=f"{what} of {inputs.y_name}")
    ax.legend(title=f"With {1 - alpha:.0%} confidence limits")
    return style.figure(ax)
