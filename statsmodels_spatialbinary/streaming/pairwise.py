"""The pairwise likelihood, summed over tiles that each read a halo."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from ..base.estimator import Estimate
from ..base.fit import Specification
from ..base.sample import Sample
from ..composite.chunks import Association
from ..composite.engine import PairLikelihood
from ..composite.equations import PairEquations
from ..composite.estimator import PairwiseEstimator
from ..composite.laws import PairLaw
from ..inference.equations import Equations
from ..latent.residuals import Residuals
from ..numerics.parallel import add_up
from ..space.pairing import PairRule
from ..space.pairs import LatticePairs
from .errors import Sums
from .footprint import Footprint
from .stream import Passes, Stream, grid_of, part_of
from .subsample import Subsample, Wanted, cell_lags, lags_of, subsample
from .tiles import Runner, Window, cuts, widened, windows

_STARTING_PAIRS = 250_000  # a start from which three or four passes suffice
# The errors of so few cells' dependence are simulated, which takes all their pairs.
_FEW_CELLS = 20_000


def _inside(cell: Array, window: Window) -> Array:
    within = [(x >= part.start) & (x < part.stop) for x, part in zip(cell.T, window)]
    return within[0] & within[1]


def _count_pairs(
    footprint: Footprint, lags: Array, edges: list[Array]
) -> tuple[Array, int]:
    """Return the number of pairs at each lag, and of the cells that are in none."""
    counts, unpaired, halo = np.zeros(len(lags), np.int64), 0, np.abs(lags).max(axis=0)
    for core in windows(edges):
        window, own = widened(core, halo, footprint.lattice.shape), footprint.mask(core)
        margins = [
            (more - inner.start + outer.start, more + inner.stop - outer.stop)
            for more, inner, outer in zip(halo, core, window)
        ]
        wide, paired = np.pad(footprint.mask(window), margins), np.zeros_like(own)
        for k, lag in enumerate(lags):
            ahead, behind = (
                wide[i : i + len(own), j : j + own.shape[1]]
                for i, j in (halo + lag, halo - lag)
            )
            counts[k] += np.count_nonzero(own & ahead)
            paired |= ahead | behind
        unpaired += int(np.count_nonzero(own & ~paired))
    return counts, unpaired


class Kernel(NamedTuple):
    """A `PairLikelihood` apart from its cells; ``pattern`` has the lags."""

    pattern: LatticePairs
    law: PairLaw
    association: Association
    dtype: type = float

    def on(self, sample: Sample, anchored: Array) -> PairLikelihood | None:
        """Return the likelihood of the pairs that start at some cells, if any do."""
        lattice, cell = grid_of(sample)
        lags, cell = cell_lags(self.pattern, lattice), cell - [x.min() for x in cell.T]
        strides = np.array([cell[:, 1].max() + 1 + np.abs(lags[:, 1]).max(), 1])
        places, steps = cell @ strides, lags @ strides
        occupant = np.full(places[-1] + steps.max() + 1, -1)
        occupant[places] = np.arange(len(sample))
        own = {"occupant": occupant, "anchors": places[anchored], "steps": steps}
        pairs = replace(self.pattern, size=len(sample), **own)
        if not len(pairs):
            return None
        parts = sample, pairs, self.law, self.association
        return PairLikelihood(*parts, dtype=self.dtype)

    def evaluate(self, method: Any, x: Array, sample: Sample, core: Window) -> Any:
        """Apply a method of `PairLikelihood` to the pairs that start in a tile."""
        likelihood = self.on(sample, _inside(grid_of(sample)[1], core))
        return likelihood and method(likelihood, sample.y, x)

    def sums(
        self, x: Array, side: float, sample: Sample, core: Window
    ) -> tuple[Sums, Array]:
        """Return a tile's part of the default errors, and of the information."""
        inside, p = _inside(grid_of(sample)[1], core), sample.design.shape[1]
        scores, sensitivity = np.zeros((2, len(sample), len(x)))
        mass, information = np.zeros(len(sample)), np.zeros((len(x), len(x)))
        # Pairs that start in the halo add to the tile's sites, but are not its own.
        for anchored in (inside, ~inside):
            if likelihood := self.on(sample, anchored):
                found = likelihood.influence(x)
                scores, mass = scores + found.scores, mass + likelihood.degrees
                sensitivity += found.sensitivity
                information += found.information * (anchored is inside)
        own = part_of(sample, np.flatnonzero(inside))
        residuals = Residuals.of(self.law.margin, own.y, own.eta(x[:p]), own.design)
        terms = sensitivity[inside, :p], scores[inside], mass[inside]
        return Sums.of(own.sites, side, residuals, *terms), information


@dataclass(frozen=True, eq=False)
class SummedLikelihood:
    """What a solver needs of `PairLikelihood`; ``degrees`` holds only their total."""

    kernel: Kernel
    passes: Passes
    halo: Array
    degrees: Array

    @property
    def rough(self) -> "SummedLikelihood":
        """The same in single precision."""
        return replace(self, kernel=self.kernel._replace(dtype=np.float32))

    def _total(self, method: Any, x: Array) -> Any:
        job = partial(self.kernel.evaluate, method, x)
        return add_up([part for part in self.passes(job, "pairs", self.halo) if part])

    def sums(self, y: Array, x: Array) -> tuple[float, Array, Array]:
        """Return `PairLikelihood.sums` for the raster's own responses."""
        return self._total(PairLikelihood.sums, x)

    def newton(self, y: Array, x: Array) -> tuple[float, Array, Array]:
        """Return `PairLikelihood.newton` for the raster's own responses."""
        return self._total(PairLikelihood.newton, x)


class _WholeBread(PairEquations):
    """The equations of a subsample, with the ``information`` of the whole raster."""

    information: Array

    @cached_property
    def _information(self) -> Array:
        return self.information


class StreamedPairwise(PairwiseEstimator):
    """`PairwiseEstimator` of the whole raster, which starts from its own sample."""

    def __init__(self, spec: Specification, stream: Stream, run: Runner) -> None:
        footprint, options = stream.footprint, spec.options
        asked, weights = PairRule(options["max_dist"]), options["pair_weights"]
        rule, pattern = lags_of(footprint, asked, weights)
        edges = [cuts(length) for length in footprint.lattice.shape]
        count = _STARTING_PAIRS // len(pattern.lags)
        count = footprint.count if footprint.count <= _FEW_CELLS else count
        anchors = footprint.random(count, np.random.default_rng(1))
        wanted = Wanted(np.union1d(anchors, stream.witnesses), pattern, anchors)
        self.held: Subsample = subsample(stream, wanted, edges, run)
        sample, pairs = self.held.sample, self.held.pairs
        arguments = sample, spec.margin, spec.corr, asked, weights, options["penalty"]
        # A report sets the cells in no pair against the rows, whose number is in unit.
        rows = replace(sample, unit=np.broadcast_to(0, footprint.count))
        super().__init__(rows, *arguments[1:])
        self.pilot = pilot = PairwiseEstimator(*arguments)
        self.rule, self.pairs = pilot.rule, pilot.pairs = rule, pairs

        lags = cell_lags(pattern, footprint.lattice)
        counts, self.unpaired = _count_pairs(footprint, lags, edges)
        self.npairs = int(counts.sum())
        weighted = counts * (1.0 if pattern.weight is None else pattern.weight)
        # Only the lags go to the workers.
        pattern = replace(pattern, occupant=counts[:0], anchors=counts[:0])
        kernel = Kernel(pattern, pilot.likelihood.law, self.association)
        passes, halo = (
            Passes(stream, edges, sample.basis, run),
            np.abs(lags).max(axis=0),
        )
        self.whole = SummedLikelihood(kernel, passes, halo, 2 * weighted)
        self.likelihood = self.whole  # type: ignore[assignment]

    @property
    def individuals(self) -> float:
        return float(len(self.sample.unit))

    def solve(self, y: Array, start: Array | None, maxiter: int) -> Estimate:
        x = self.box.clip(self.internal(self.pilot.solve(y, None, 100).params))
        found = self._leap(y, x, maxiter)
        found = found._replace(value=found.value + self.penalties(found.x)[0])
        return self.report(y, found)

    def equations(self, estimate: Estimate) -> PairEquations:
        x = self.internal(estimate.params)
        latent = partial(self.latent, estimate, cautious=True)
        return _WholeBread([self.pilot.likelihood], x, self.penalty, latent)

    def summed(self, estimate: Estimate, side: float) -> tuple[Equations, Sums]:
        """Return the subsample's equations, and the sums of the whole raster."""
        whole, equations = self.whole, self.surrounded(estimate)
        job = partial(whole.kernel.sums, self.internal(estimate.params), side)
        tiles, information = zip(*whole.passes(job, "errors", whole.halo))
        assert isinstance(equations, _WholeBread)
        equations.information = np.sum(information, axis=0)
        return equations, Sums.total(tiles)
