"""The dependence parameters of a correlation with several parts."""

from typing import Any

import pandas as pd

from ..latent.correlation import Correlation


class NestedParameters(pd.Series):
    """
    Lists the parameters of the parts, and also answers to ``"sill"`` and ``"range"``.

    Those are the sum's, so that code can take any ``corr``, such as a ``latent_corr``.
    """

    @classmethod
    def of(cls, values: dict[str, float], corr: Correlation) -> "NestedParameters":
        """Label the values of this correlation's parts."""
        series = cls(values, dtype=float)
        series.attrs.update(sill=corr.sill, range=corr.range)
        return series

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key in self.attrs:
            return self.attrs[key]
        return super().__getitem__(key)
