"""What the summary of a fit says."""

import numpy as np
import pandas as pd

from ..base.fit import Fit
from ..base.mapping import NOT_CONVERGED
from ..space.blocks import describe_size
from .intervals import degrees_of_freedom
from .scales import latent_table
from .smooths import smooth_terms

_CURVE_HEADS = {"pvalue": "p, any effect", "pvalue_curved": "p, curved"}

# A title, the header's labels and values, the tables, and the notes.
Report = tuple[str, list[tuple[str, str]], list[pd.DataFrame], list[str]]


def report(
    fit: Fit, table: pd.DataFrame, model: str, yname: str | None, title: str | None
) -> Report:
    """Arrange the summary around the ``table`` of all parameters."""
    estimate, covariance, inputs = fit.estimate, fit.covariance, fit.spec.inputs
    family, individuals = fit.spec.margin.family, fit.counts.get("individuals")
    replicates = inputs.levels.get("replicates", ())
    header = {
        "Dep. Variable": yname or inputs.y_name,
        "Event": inputs.event,
        "Model": model,
        "Method": estimate.method,
        "Family": type(family).__name__,
        "Link Function": type(family.link).__name__,
        "Working model": fit.spec.dependence_name,
        "Converged": f"{estimate.converged} ({estimate.iterations} iter.)",
        "No. Observations": str(fit.counts["rows"]),
        "Rows dropped": str(fit.counts["dropped"]),
        "Individuals": f"{individuals}" if individuals else None,
        "Replicates": f"{len(replicates)}" if len(replicates) else None,
        "Lengths in": "km" if inputs.lonlat else None,
        **estimate.details,
        "Covariance": covariance.description,
        "Window": None
        if covariance.window is None
        else describe_size(covariance.window),
        "Mean df of t": f"{covariance.df:.1f}" if covariance.df else None,
    }
    p, isotropy = len(inputs.exog_names), []
    for parameter, pvalue in zip(estimate.parameters, table.iloc[p:, 3]):
        if parameter.name == "ratio" and np.isfinite(pvalue):
            isotropy = [f"The test of ratio = 1, or isotropy, has p = {pvalue:.2g}."]
    if covariance.df:
        table.insert(4, "df", degrees_of_freedom(fit))
    # A test of zero has no meaning for parameters bounded by it.
    dependence = table.iloc[p:].drop(columns=table.columns[2:4])
    dependence = dependence.rename(columns={"coef": "estimate"})
    dependence.index = [parameter.name for parameter in estimate.parameters]
    dependence = dependence.reindex(list(estimate.dep_params))
    dependence["estimate"] = pd.Series(estimate.dep_params, dtype=float)
    fixed = estimate.statistics.get("fixed", ())
    dependence.index = pd.Index(
        [f"{name} (fixed)" if name in fixed else name for name in dependence.index],
        name="Working dependence",
    )
    notes = [
        *estimate.warnings,
        *estimate.notes,
        *covariance.warnings,
        *(covariance.notes or ()),
    ]
    notes += isotropy
    if estimate.map_model is not None and not estimate.map_model.converged:
        notes.append(NOT_CONVERGED)
    splines = [k for curve in fit.curves.values() for k in curve.columns]
    curves = smooth_terms(fit).rename(columns=_CURVE_HEADS).rename_axis("Curve")
    coefficients = table.iloc[np.setdiff1d(range(p), splines)]
    parts = coefficients, curves, dependence, latent_table(fit)
    tables = [part.dropna(axis=1, how="all") for part in parts if len(part)]
    rows = [(label, text) for label, text in header.items() if text is not None]
    return title or fit.spec.title, rows, tables, notes
