"""The default errors, from sums over coarse cells that are added up over tiles."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from ..inference.calibration import calibrated, of_total
from ..inference.default import DefaultErrors
from ..inference.equations import Equations
from ..inference.influence import Influence
from ..inference.landscape import Landscape
from ..latent.residuals import CellResiduals, Residuals
from ..numerics.linalg import make_definite, summing_matrix
from ..space.cells import Cells
from ..space.sites import Sites

_WHOLE = ("gram",)  # the sums that are not by cell


class Sums(NamedTuple):
    """
    Sums over the coarse cells that have these ``keys``.

    For a pair likelihood, ``mass`` is a landscape of the sites' numbers of pairs, and
    ``scores`` has the sites' scores as its pull, and their products as its bread.
    """

    keys: Array
    residuals: CellResiduals
    influence: Influence
    mass: CellResiduals | None = None
    scores: Influence | None = None

    @classmethod
    def of(
        cls,
        sites: Sites,
        side: float,
        residuals: Residuals,
        pull: Array,
        scores: Array | None = None,
        mass: Array | None = None,
    ) -> "Sums":
        """Sum one tile's terms; the ``pull`` is on the latent scale."""
        assert sites.lattice is not None
        centres = sites.plane + sites.lattice.spacing / 2
        index = (centres / (side or sites.lattice.spacing)).astype(np.int64)
        key = index[:, 0] << 32 | index[:, 1]
        keys = np.unique(key[np.append(True, key[1:] != key[:-1])])
        cells = Cells(keys.searchsorted(key), side)
        influence = Influence.of(pull, residuals.design, residuals, cells)
        sums = cls(keys, CellResiduals.of(residuals, sites, cells), influence)
        if scores is None or mass is None:
            return sums
        ones, mass = np.ones(len(mass)), mass + 1e-9
        flat = Residuals(0 * ones, mass, mass, ones, ones[:, None], 0 * ones)
        return sums._replace(
            mass=CellResiduals.of(flat, sites, cells),
            scores=Influence.of(scores, scores, flat, cells),
        )

    @classmethod
    def total(cls, tiles: Sequence["Sums"]) -> "Sums":
        """Add up the tiles, field by field."""
        each, *records = zip(*tiles)
        keys, labels = np.unique(np.concatenate(each), return_inverse=True)
        summing = summing_matrix(labels, len(keys))

        def added(name: str, parts: list[Any]) -> Any:
            if not isinstance(parts[0], np.ndarray):
                return parts[0]
            if name in _WHOLE:
                return sum(parts)
            rows = np.concatenate(parts)
            return (summing @ rows.reshape(len(rows), -1)).reshape(-1, *rows.shape[1:])

        def merged(parts: Sequence[Any]) -> Any:
            if parts[0] is None:
                return None
            names = [field.name for field in fields(parts[0])]
            sums = {k: added(k, [getattr(x, k) for x in parts]) for k in names}
            return replace(parts[0], **sums)

        return cls(keys, *map(merged, records))


class SummedErrors(DefaultErrors):
    """`DefaultErrors` from the whole raster's sums; ``equations`` have a subsample."""

    def __init__(self, equations: Equations, sums: Sums, side: float) -> None:
        self.equations, self.p, self.sums = equations, equations.design.shape[1], sums
        self.landscape = Landscape(sums.residuals, side, equations.sites.extent)
        self.scores = sums.influence

    def coefficients(self, size: Array) -> Any:
        return calibrated(self.landscape, self.influence, size, None, self.slopes)

    def _without_simulation(self, size: Array) -> tuple[Array, Array]:
        mass, scores = self.sums.mass, self.sums.scores
        assert mass is not None and scores is not None
        step, total = self.equations.inverse_bread(), mass.load.sum()
        sums, share = scores.pull @ step.T, (mass.load / total)[:, None]
        squares = np.einsum("ki,cij,kj->ck", step, scores.bread, step)
        cov, centred = make_definite(sums.T @ sums), sums - share * sums.sum(axis=0)
        factors, dfs = np.ones(len(cov)), []
        for k in range(self.p, len(cov)):
            spread = np.sqrt(squares[:, k].sum() / total) + 1e-150
            value = centred[:, k] / spread
            own = replace(mass, value=value, squares=squares[:, k] / spread**2)
            law = of_total(replace(self.landscape, sums=own), spread, size)
            factors[k] = np.sqrt(law.matrix[0, 0] / cov[k, k])
            dfs.append(law.df(np.ones((1, 1)))[0])
        return cov * np.outer(factors, factors), np.array(dfs)
