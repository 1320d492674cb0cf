"""Guards against work that would exhaust memory or run for hours."""

from contextvars import ContextVar
from dataclasses import asdict, dataclass

from ._checks import LimitError


@dataclass(slots=True)
class Limits:
    """
    The largest problems that are attempted; ``limits`` is the one instance.

    Raise a limit by assigning to it: ``sb.limits.max_pairs = 5e8``.

    Attributes
    ----------
    max_pairs : float
        Pairs of observations in a stored list, at 16 bytes each.
    max_lattice_pairs : float
        Pairs on a lattice, where no list is stored.
    max_matrix_rows : float
        Rows of any one dense matrix: a block or a neighbourhood.
    max_operations : float
        Floating-point operations in one pass over all dense matrices.
    streamed_cells : float
        From this many cells, a raster backed by Dask is fitted tile by tile.
    """

    max_pairs: float = 1e8
    max_lattice_pairs: float = 5e8
    max_matrix_rows: float = 8000
    max_operations: float = 2e12
    streamed_cells: float = 1e7

    def __setstate__(self, state: tuple[None, dict[str, float]]) -> None:
        # An earlier release had fewer limits.
        for name, value in (asdict(Limits()) | state[1]).items():
            setattr(self, name, value)


limits = Limits()
# In a task, the limits of whoever asked for it, which may be another process.
CALLERS_LIMITS: ContextVar[Limits] = ContextVar("limits", default=limits)


def enforce(limit: str, size: float, what: str, remedy: str) -> None:
    """Refuse ``what`` if its estimated ``size`` exceeds the named limit."""
    allowed = getattr(CALLERS_LIMITS.get(), limit)
    if size > allowed:
        raise LimitError(
            f"{what}, above the limit of {allowed:,.0f}. {remedy} Lengths are in the "
            "units of the coordinates (km with lonlat=True). To go ahead anyway, "
            f"raise statsmodels_spatialbinary.limits.{limit}."
        )


def enforce_dense(rows: int, operations: float, cause: str, remedy: str) -> None:
    """Refuse dense matrices that are too large, or too many for their size."""
    memory = 8e-9 * rows**2
    enforce(
        "max_matrix_rows",
        rows,
        f"{cause} needs a matrix ({memory:,.1f} GB) of {rows:,} rows",
        remedy,
    )
    enforce(
        "max_operations",
        operations,
        f"{cause} needs matrices of up to {rows:,} rows, and about "
        f"{operations:.1e} operations a pass",
        remedy,
    )
