"""The log cross-ratio of pairs as a function of distance."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..latent.parameters import Parameter, to_natural
from ..space.pairs import Chunk
from ..space.sites import Sites

# The cross-ratio below which two sites count as independent.
NEGLIGIBLE_RATIO = 1.05


@dataclass(frozen=True)
class Lorelogram:
    """The model alpha / d, or alpha exp(-d / range), and what is free in it."""

    known: dict[str, float | None]
    parameters: tuple[Parameter, ...]

    @classmethod
    def of(
        cls, kind: str, alpha: float | None, scale: float | None, sites: Sites
    ) -> "Lorelogram":
        """Scale the free parameters to ``sites``."""
        unit = sites.spacing if kind == "inverse" else 1.0
        candidates = [
            Parameter("alpha", -np.inf, np.inf, unit, max_step=5.0, signed=True)
        ]
        known = {"alpha": alpha}
        if kind == "exponential":
            known["range"] = sites.spacing if scale is None and alpha == 0 else scale
            bounds = sites.spacing / 5, 20 * sites.diameter
            candidates.append(Parameter("range", *bounds, sites.spacing, log=True))
        return cls(known, tuple(p for p in candidates if known[p.name] is None))

    @property
    def fixed(self) -> list[str]:
        """The names of the parameters that are given."""
        return [name for name, value in self.known.items() if value is not None]

    def values(self, x: Array) -> dict[str, float]:
        """Return every parameter on the natural scale."""
        free = to_natural(self.parameters, x)
        return {k: free[k] if v is None else float(v) for k, v in self.known.items()}

    def evaluate(
        self, x: Array, chunk: Chunk, groups: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the pairs' log cross-ratios, and their derivatives in ``x``."""
        values = self.values(x)
        shape = decay(values, chunk.distance)
        log_ratio = values["alpha"] * shape
        jacobian = np.empty((len(x), *shape.shape))
        for row, p in zip(jacobian, self.parameters):
            row[...] = (
                shape * p.unit
                if p.name == "alpha"
                else log_ratio * chunk.distance / values["range"]
            )
        return log_ratio, jacobian


def decay(values: dict[str, float], distance: Array) -> Array:
    """Return the log cross-ratio per unit of alpha."""
    return np.exp(-distance / values["range"]) if "range" in values else 1 / distance


def independence_distance(values: dict[str, float]) -> float:
    """Return the distance beyond which the cross-ratio is negligible."""
    excess = abs(values["alpha"]) / np.log(NEGLIGIBLE_RATIO)
    return float(
        values["range"] * np.log(max(excess, 1)) if "range" in values else excess
    )
