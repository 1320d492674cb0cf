"""What the summary of a fit says."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from ..space.blocks import describe_size
from .summary import Summary, Summary2, estimates_table


class Reporting:
    """The summaries of `SpatialResults`."""

    model: Any
    family: Any
    params: Any
    bse: Any
    tvalues: Any
    pvalues: Any
    conf_int: Any
    use_t: Any
    window: Any
    dep_params: Any
    converged: Any
    iterations: Any
    nobs: Any
    n_dropped: Any
    _estimate: Any
    _covariance: Any
    _counts: Any

    def _summary_parts(
        self,
        yname: str | None,
        xname: Sequence[str] | None,
        title: str | None,
        alpha: float,
    ) -> tuple[str, list[tuple[str, str]], list[pd.DataFrame], list[str]]:
        model, estimate, covariance = self.model, self._estimate, self._covariance
        inputs, individuals = model._inputs, self._counts.get("individuals")
        header = {
            "Dep. Variable": yname or inputs.y_name,
            "Event": inputs.event,
            "Model": type(model).__name__,
            "Method": estimate.method,
            "Family": type(self.family).__name__,
            "Link Function": type(self.family.link).__name__,
            "Dependence": self._dependence_name(),
            "Converged": f"{self.converged} ({self.iterations} iter.)",
            "No. Observations": str(self.nobs),
            "Rows dropped": str(self.n_dropped),
            "Individuals": individuals and str(individuals),
            "Lengths in": "km" if inputs.lonlat else None,
            **estimate.details,
            "Covariance": covariance.description,
            "Window": None if self.window is None else describe_size(self.window),
            "Df of t": covariance.df and f"{covariance.df:.1f}",
        }
        p = len(inputs.exog_names)
        names = list(model.data.xnames if xname is None else xname)
        names += model.data.xnames[len(names) :]
        columns = self.params, self.bse, self.tvalues, self.pvalues
        table = estimates_table(names, columns, self.conf_int(alpha), alpha, self.use_t)
        # A test of zero has no meaning for parameters bounded by it.
        dependence = table.iloc[p:, [0, 1, 4, 5]].rename(columns={"coef": "estimate"})
        dependence.index = [parameter.name for parameter in estimate.parameters]
        dependence = dependence.reindex(list(estimate.dep_params))
        dependence["estimate"] = self.dep_params
        fixed = estimate.statistics.get("fixed", ())
        dependence.index = pd.Index(
            [f"{name} (fixed)" if name in fixed else name for name in dependence.index],
            name="Dependence",
        )
        notes = [*estimate.warnings, *estimate.notes, *covariance.warnings]
        tables = [
            part.dropna(axis=1, how="all") for part in (table.iloc[:p], dependence)
        ]
        rows = [(label, text) for label, text in header.items() if text is not None]
        return title or model._title, rows, tables, notes

    def _dependence_name(self) -> str:
        return type(self.model.corr).__name__

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """
        Summarise the fit.

        Parameters
        ----------
        yname, xname, title : optional
            Other names for the response, the regressors and the table.
        alpha : float, default 0.05
            One minus the level of the intervals.

        Returns
        -------
        Summary
            Prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.
        """
        return Summary(*self._summary_parts(yname, xname, title, alpha))

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Summary2:
        """
        Summarise the fit, with the tables as data frames.

        Parameters
        ----------
        yname, xname, title, alpha
            As for `summary`.
        float_format : str, default "%.4f"
            The format of numbers in the text.

        Returns
        -------
        Summary
        """
        return Summary2(*self._summary_parts(yname, xname, title, alpha), float_format)
