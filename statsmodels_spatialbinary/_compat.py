"""Every difference between statsmodels versions, and its unexported names."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import statsmodels.formula
from statsmodels.base._prediction_inference import (
    PredictionResultsBase,
    PredictionResultsMean,
)

__all__ = [
    "PredictionResultsBase",
    "PredictionResultsMean",
    "attach_design_info",
    "patsy_engine",
]


def attach_design_info(data: Any, design_info: Any) -> None:
    """Store a patsy design under the name that 0.14 reads, and that 0.15 reads."""
    data.design_info = data.model_spec = design_info


@contextmanager
def patsy_engine() -> Iterator[None]:
    """Make statsmodels read terms and constraints with patsy, which built ours."""
    options = getattr(statsmodels.formula, "options", None)
    if options is None or options.formula_engine == "patsy":
        yield
        return
    chosen, options.formula_engine = options.formula_engine, "patsy"
    try:
        yield
    finally:
        options.formula_engine = chosen
