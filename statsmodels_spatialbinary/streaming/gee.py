"""The GEE models, with their equation summed over tiles that hold whole blocks."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from ..base.estimator import Estimate
from ..base.fit import Specification
from ..base.independence import pilot_penalty
from ..base.sample import Sample
from ..gee.equation import Equation
from ..gee.estimator import PearsonEstimator
from ..gee.pairs import anchor_stride
from ..gee.pearson import binary_margin
from ..gee.working import BlockDiagonal, Independent, refuse_large_blocks
from ..inference.equations import Equations
from ..latent.correlation import Correlation, with_values
from ..latent.margins import Bernoulli
from ..latent.residuals import Residuals
from ..numerics.parallel import add_up
from ..numerics.ragged import label_rows, run_starts
from ..numerics.smoothing import with_penalty
from ..numerics.solvers import Box, Solution, find_root, newton
from ..space.blocks import Blocks, describe_size
from ..space.pairing import PairRule
from .errors import Sums
from .footprint import Footprint, excerpt
from .stream import Passes, Stream
from .subsample import Wanted, lags_of, subsample
from .tiles import Runner, Window, cuts, windows

_MOST_ANCHORS = 200_000  # bounds the memory; reached if under 1% of cells are events
_MOST_CANDIDATES = 4e6  # cells of the diagonals; only a nearly empty raster has more
_RANDOM_ANCHORS = 20_000  # where diagonals miss the cells; these share no partners
STARTING_CELLS = 130_000  # in whole blocks, which put the start within about 0.01
_STARTING_STEPS = 20
_SAFE_STEP = 0.1  # over a shorter step, the equation is nearly linear


class Working(NamedTuple):
    """A working model: independence, or a correlation within tiles of ``size``."""

    margin: Bernoulli
    corr: Correlation
    size: Array | None

    def on(self, sample: Sample) -> Equation:
        """Return its equation on a sample."""
        if self.size is None:
            return Equation(sample, self.margin, self.corr, Independent())
        blocks = BlockDiagonal(sample.sites, _blocks(sample, self.size))
        return Equation(sample, self.margin, self.corr, blocks)

    def scored(self, x: Array, sample: Sample, _: Window) -> tuple[Array, Array]:
        """Return a tile's score and information."""
        return self.on(sample)(x)

    def linearized(self, arguments: Any, sample: Sample, _: Window) -> Any:
        """Return a tile's part of `Equation.linearized`."""
        return self.on(sample).linearized(*arguments)

    def sums(self, x: Array, side: float, sample: Sample, _: Window) -> Sums:
        """Return a tile's part of the default errors."""
        equation, eta = self.on(sample), sample.eta(x)
        equation.linearized(x, True, False)  # five digits are plenty for errors
        pull = equation.solved
        if pull is None:
            pull = equation.leverage(equation.terms(eta))
        residuals = Residuals.of(self.margin, sample.y, eta, sample.design)
        return Sums.of(sample.sites, side, residuals, pull)


def _blocks(sample: Sample, size: Array) -> Blocks:
    return Blocks(label_rows(sample.sites.tiles(size))[0], size)


def _block_edges(footprint: Footprint, size: Array) -> list[Array]:
    """Return the lines on each axis at which a block starts."""
    edges = []
    for axis, length in enumerate(footprint.lattice.shape):
        line = excerpt(
            footprint.lattice, np.outer(range(length), np.eye(2, dtype=int)[axis])
        )
        edges.append(np.flatnonzero(run_starts(line.tiles(size)[:, axis])))
    return edges


def _count_blocks(footprint: Footprint, starts: list[Array], edges: list[Array]) -> int:
    count = 0
    for window in windows(edges):
        mask = footprint.mask(window)
        for axis, (first, part) in enumerate(zip(starts, window)):
            own = first[(first >= part.start) & (first < part.stop)] - part.start
            mask = np.logical_or.reduceat(mask, own, axis)
        count += int(np.count_nonzero(mask))
    return count


def _whole_blocks(footprint: Footprint, starts: list[Array]) -> Array:
    """Return the keys of the cells in some random blocks."""
    edges = [np.append(x, n) for x, n in zip(starts, footprint.lattice.shape)]
    shape = [int(np.diff(x).max()) for x in edges]
    refuse_large_blocks(np.array([shape[0] * shape[1]]), "block_size")
    count = 1 + STARTING_CELLS // (shape[0] * shape[1])
    cell = footprint.cells(footprint.random(count, np.random.default_rng(1)))
    chosen = [x.searchsorted(own, "right") for x, own in zip(edges, cell.T)]
    low, high = (
        np.column_stack([x[k - back] for x, k in zip(edges, chosen)])[:, None]
        for back in (1, 0)
    )
    cells = low + np.indices(shape).reshape(2, -1).T
    keys = footprint.keys(cells)
    return np.unique(keys[(keys >= 0) & (cells < high).all(axis=-1)])


def _anchors(stream: Stream) -> Array:
    """Return the anchors of `default_pairs`, which lie on every k-th diagonal."""
    footprint, count = stream.footprint, stream.footprint.count
    stride = anchor_stride(count, min(stream.events, count - stream.events))
    stride = max(stride, count // _MOST_ANCHORS)
    height, width = footprint.lattice.shape
    if height * width < _MOST_CANDIDATES * stride:
        down = np.arange(height)[:, None]
        across = -down % stride + np.arange(0, width, stride)
        keys = footprint.keys(np.stack(np.broadcast_arrays(down, across), axis=-1))
        keys = keys[keys >= 0]
        if count / 2 < len(keys) * stride and len(keys) < 2 * _MOST_ANCHORS:
            return keys
    count = min(count // stride, _RANDOM_ANCHORS)
    return footprint.random(count, np.random.default_rng(2))


class StreamedPearson(PearsonEstimator):
    """
    `PearsonEstimator`, whose coefficients solve the equation of the whole raster.

    Its own sample holds the default pairs, from which the correlation is fitted.
    """

    def __init__(
        self, spec: Specification, stream: Stream, size: Array | None, run: Runner
    ) -> None:
        footprint, margin = stream.footprint, binary_margin(spec.margin, spec.title)
        self.stream, self.size, self.patches = stream, size, np.zeros(0, dtype=np.intp)
        edges = [cuts(length) for length in footprint.lattice.shape]
        if size is not None:
            starts = _block_edges(footprint, size)
            edges = [cuts(n, x) for n, x in zip(footprint.lattice.shape, starts)]
            self.patches = _whole_blocks(footprint, starts)
            self.block_count = _count_blocks(footprint, starts, edges)
        rule, pattern = lags_of(footprint, PairRule())
        wanted = Wanted(_anchors(stream), pattern, self.patches)
        self.held = subsample(stream, wanted, edges, run)
        sample = self.held.sample
        near = None if size is None else _blocks(sample, size)
        super().__init__(sample, margin, spec.corr, PairRule(), near)
        self.rule, self.pairs, self.working = rule, self.held.pairs, Independent()
        self.passes = Passes(stream, edges, sample.basis, run)
        if sample.curves:
            few = self.held.at(self.held.spread, stream.witnesses)
            self.independence_penalty = pilot_penalty(few, margin)

    def _root(
        self,
        working: Working,
        start: Array,
        maxiter: int,
        unwanted: Callable[[Array, float], bool] | None = None,
    ) -> Solution:
        """Solve by Newton's method, or failing that by scoring."""
        label = "independence fit" if working.size is None else "blocks"

        def linearized(*arguments: Any) -> Any:
            parts = self.passes(partial(working.linearized, arguments), label)
            return None if any(part is None for part in parts) else add_up(parts)

        def scored(x: Array) -> Any:
            return add_up(self.passes(partial(working.scored, x), label))

        linearized = with_penalty(linearized, self.curve_penalty)
        scored = with_penalty(scored, self.curve_penalty)
        # One rough step, after which a pass with a fresh Jacobian is usually the last.
        if working.size is not None and maxiter:
            found = linearized(start, True, True)
            if found is not None and np.isfinite(found[2]).all():
                step = np.linalg.lstsq(found[2], found[0], rcond=None)[0]
                start = start + step * (np.linalg.norm(step) < _SAFE_STEP)
        root = newton(linearized, start, maxiter, False, unwanted)
        if root.converged or (unwanted is not None and unwanted(root.x, 0)):
            return root
        box, terms = Box.unbounded(len(start)), self.stream.footprint.count
        rest = find_root(scored, root.x, box, terms, maxiter - root.iterations)
        return rest._replace(iterations=root.iterations + rest.iterations)

    def _independent(self, maxiter: int) -> Solution:
        few = self.held.at(self.held.spread, self.stream.witnesses)
        working = Working(self.margin, self.corr, None)
        return self._root(working, self.independent(few).x, maxiter)

    def start_coefficients(self, y: Array, start: Array | None) -> Array:
        return self._independent(100).x

    def _score(self, equation: Any, start: Array, maxiter: int) -> Solution:
        """Solve the equation of `IEE`, which alone comes here."""
        return self._independent(maxiter)

    def _find(
        self,
        y: Array,
        values: dict[str, float],
        start: Array,
        maxiter: int,
        unwanted: Callable[[Array, float], bool] | None = None,
    ) -> tuple[Solution, None]:
        working = Working(self.margin, with_values(self.corr, values), self.size)
        # The step from the independence fit has less noise than the root itself.
        few = self.held.at(self.patches, self.stream.witnesses)
        plain, own = (
            newton(
                with_penalty(one.on(few).linearized, self.curve_penalty),
                start,
                _STARTING_STEPS,
                True,
            )
            for one in (working._replace(size=None), working)
        )
        if plain.converged and own.converged:
            start = start + own.x - plain.x
        return self._root(working, start, maxiter, unwanted), None

    def _drift(self, sample: Sample, x: Array) -> tuple[float, float, float]:
        few = self.held.at(self.held.spread)
        share = self.stream.events / self.stream.footprint.count
        return super()._drift(few.with_y(np.full(len(few), share)), x)

    def _description(self) -> dict[str, Any]:
        found = super()._description()
        if self.size is not None:
            blocks = f"{self.block_count:,} of {describe_size(self.size)}"
            found["details"]["Blocks"] = blocks
        return found

    def summed(self, estimate: Estimate, side: float) -> tuple[Equations, Sums]:
        """Return the subsample's equations, and the sums of the whole raster."""
        corr = with_values(self.corr, estimate.dep_params)
        job = Working(self.margin, corr, self.size).sums
        tiles = self.passes(
            partial(job, self.internal(estimate.params), side), "errors"
        )
        return self.surrounded(estimate), Sums.total(tiles)
