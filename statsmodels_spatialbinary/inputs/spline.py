"""
The columns of ``s(x)``: a cubic spline, coded so that its penalty is a sum of squares.

The first column is the centred covariate, which is not penalised; a cyclic curve has
none. The others are the Demmler-Reinsch basis (Wood 2017, section 5.4): they are
orthogonal to each other and to straight lines, and ever more wiggly. They are scaled so
that the curve's roughness is the sum of their squared coefficients.
"""

from typing import Any

import numpy as np
import patsy
from scipy.interpolate import CubicSpline

from .._checks import whole
from .._typing import Array

# Roughness is the integral of the squared second derivative, weighted by this power of
# the gap between knots. With 0, a long tail would take all of a curve's freedom.
_GAP_POWER = 1.5
_TIED = 1e-9  # of the range: closer values differ by rounding alone
_NEGLIGIBLE = 1e-7  # a column this much smaller than the first shows nothing

# The names of each curve's straight column, if it has one, and of its penalised ones.
Curves = dict[str, tuple[list[str], list[str]]]


def _numbers(x: Any) -> Array:
    values = np.asarray(x)
    if values.dtype.kind not in "biuf" or values.size != len(values):
        raise patsy.PatsyError(
            "s() takes one numeric column. Write a category as C(x), and convert dates "
            "to numbers"
        )
    return values.astype(float).ravel()


def _period(cyclic: Any) -> tuple[float, float]:
    ends = np.asarray(cyclic)
    if (
        ends.shape != (2,)
        or ends.dtype.kind not in "iuf"
        or not 0 < np.diff(ends) < 1e300
    ):
        raise ValueError(
            f"cyclic must be the two ends of the cycle, as in (0, 360); got {cyclic!r}."
        )
    return float(ends[0]), float(ends[1])


def _through(knots: Array, heights: Array, cyclic: bool) -> CubicSpline:
    """Return the splines that have these heights at the knots, which lie in [0, 1]."""
    if not cyclic:
        return CubicSpline(knots, heights, bc_type="natural")
    closed = np.append(knots, knots[0] + 1), np.vstack([heights, heights[:1]])
    return CubicSpline(*closed, bc_type="periodic")


def _of_unit_roughness(knots: Array, cyclic: bool) -> Array:
    """Return the heights of splines that are orthonormal in their roughness."""
    cardinal = _through(knots, np.eye(len(knots)), cyclic)
    gaps, second = np.diff(cardinal.x)[:, None], cardinal(cardinal.x, 2)
    # The second derivative is linear between knots, so its square has this integral.
    means, changes = (second[1:] + second[:-1]) / 2, np.diff(second, axis=0)
    weight = np.sqrt(gaps ** (1 + _GAP_POWER))
    root = np.vstack([weight * means, weight * changes / np.sqrt(12)])
    _, sizes, axes = np.linalg.svd(root, full_matrices=False)
    rank = len(knots) - (1 if cyclic else 2)
    return axes[:rank].T / sizes[:rank]


class PenalisedSpline:
    """The stateful transform behind ``s``. Its attributes are saved as plain data."""

    def __init__(self) -> None:
        self.seen: list[Array] = []

    @classmethod
    def of(cls, x: Array, k: int) -> "PenalisedSpline":
        """Return the spline that a formula would make of these values."""
        spline = cls()
        spline.memorize_chunk(x, k)
        spline.memorize_finish()
        return spline

    def memorize_chunk(self, x: Any, k: int = 8, cyclic: Any = None) -> None:
        """Collect the values from which the knots are placed."""
        values = _numbers(x)
        self.seen.append(values[np.isfinite(values)])
        self.size = whole(k, "k in s()", 2)
        self.period = None if cyclic is None else _period(cyclic)

    def _position(self, x: Array) -> Array:
        """Return the values on a scale from 0 to 1."""
        position = (x - self.low) / (self.high - self.low)
        return position if self.period is None else (position + _TIED) % 1

    def memorize_finish(self) -> None:
        """Place the knots at quantiles of the distinct values, and make the basis."""
        x, cyclic = np.sort(np.concatenate(self.seen)), self.period is not None
        self.seen = []
        if not len(x) or x[0] == x[-1]:
            raise ValueError("A covariate in s() is constant. Drop that term.")
        self.low, self.high = self.period or (float(x[0]), float(x[-1]))
        if x[-1] - x[0] > (self.high - self.low) * (1 + _TIED):
            raise ValueError(
                f"A covariate in s() runs from {x[0]:g} to {x[-1]:g}, which is more "
                f"than one cycle of {self.period}. Check its units and its codes for "
                f"missing values, or write s(x % {self.high - self.low:g}, cyclic=...)."
            )
        self.mean, position = float(x.mean()), np.sort(self._position(x))
        first = np.flatnonzero(np.diff(position, prepend=-1) > _TIED)
        distinct, counts = position[first], np.diff(first, append=len(x))
        count = min(self.size + 1, len(distinct))
        self.knots = np.quantile(distinct, np.linspace(0, 1, count))
        if cyclic and count < len(distinct):  # the last knot would meet the first
            self.knots = np.quantile(distinct, np.arange(count) / count)
        self.heights = np.zeros((count, 0))
        if count > (1 if cyclic else 2):
            self.heights = self._orthogonal(distinct, counts / len(x))

    def _orthogonal(self, distinct: Array, shares: Array) -> Array:
        """Return the heights of the wiggly columns, for data with these shares."""
        knots, cyclic, weight = self.knots, self.period is not None, np.sqrt(shares)
        heights, degree = _of_unit_roughness(knots, cyclic), 1 if cyclic else 2
        columns = (
            np.vander(distinct, degree),
            _through(knots, heights, cyclic)(distinct),
        )
        triangle: Any = np.linalg.qr(np.hstack(columns) * weight[:, None], mode="r")
        lines = np.linalg.solve(triangle[:degree, :degree], triangle[:degree, degree:])
        _, sizes, axes = np.linalg.svd(triangle[degree:, degree:])
        heights = heights - np.vander(knots, degree) @ lines
        heights = heights @ axes[sizes > _NEGLIGIBLE * sizes[0]].T / sizes[0]
        return heights * np.where(heights[0] < 0, -1, 1)

    def transform(self, x: Any, k: int = 8, cyclic: Any = None) -> Array:
        """Return the columns, which go straight on beyond the knots."""
        values = _numbers(x)
        line, position = (values - self.mean)[:, None], self._position(values)
        if not self.heights.size:
            return line
        spline = _through(self.knots, self.heights, self.period is not None)
        if self.period is not None:
            return np.where(np.isinf(line), line, spline(position))
        inside = np.clip(position, 0, 1)
        columns, beyond = spline(inside), np.flatnonzero(position != inside)
        excess = (position - inside)[beyond, None]
        columns[beyond] += excess * spline(inside[beyond], 1)
        return np.hstack([line, columns])


s = patsy.stateful_transform(PenalisedSpline)


def curves_in(info: Any) -> Curves:
    """Return the curves of a patsy design. One of two distinct values is a line."""
    found = {}
    for term, span in info.term_slices.items():
        for factor in term.factors:
            for one in info.factor_infos[factor].state["transforms"].values():
                if isinstance(one, PenalisedSpline) and one.heights.size:
                    names, lines = info.column_names[span], int(one.period is None)
                    found[term.name()] = names[:lines], names[lines:]
    return found
