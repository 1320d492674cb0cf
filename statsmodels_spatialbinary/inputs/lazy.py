"""Which rasters are too large to load, and what to say if one is needed whole."""

from typing import Any, NoReturn

from .._checks import DataWarning, LimitError, warn
from .._limits import limits
from .raster import as_dataset
from .syntax import mentioned

_LOADABLE = 4  # times `limits.streamed_cells`: by default, some 25 GB in memory


class NotStreamedError(LimitError):
    """Raised with the name of ``what`` cannot be done tile by tile."""

    what = ""


def not_streamed(what: str, remedy: str = "") -> NotStreamedError:
    """Say what cannot be done tile by tile, and what to do instead."""
    error = NotStreamedError(
        f"{what} is not available for a raster that is fitted tile by tile. {remedy}"
        f"{' Or fit' if remedy else 'Fit'} in memory: call .compute() on the Dataset, "
        "if need be on a part of it, or raise "
        "statsmodels_spatialbinary.limits.streamed_cells."
    )
    error.what = what
    return error


def refuse(what: str, remedy: str = "") -> NoReturn:
    """Raise `not_streamed`."""
    raise not_streamed(what, remedy)


def allow_loading(error: NotStreamedError, cells: int) -> None:
    """Warn that a raster is loaded whole for this reason, or raise it if too large."""
    if cells > _LOADABLE * limits.streamed_cells:
        raise error
    warn(
        f"{error.what} is not available tile by tile, so the raster is loaded whole. "
        "Call .compute() on the Dataset to do that without this warning.",
        DataWarning,
    )


def is_lazy(layer: Any) -> bool:
    """Whether a variable is backed by Dask."""
    return layer.chunks is not None


def lazy_cells(formula: str, data: Any) -> int:
    """Return the size of the largest lazy layer in a formula, or -1 if it has none."""
    dataset = as_dataset(data)
    names = () if dataset is None else set(mentioned(formula)) & set(dataset.variables)
    return max((dataset[k].size for k in names if is_lazy(dataset[k])), default=-1)
