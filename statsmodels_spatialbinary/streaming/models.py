"""The models that can be fitted tile by tile, and the route from a formula to them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.data import handle_data

from .._checks import DEFAULT_SEED, DataWarning, as_seed, one_of, warn, whole
from .._limits import limits
from ..base.fit import Specification
from ..base.model import SpatialModel
from ..base.sample import curves_of
from ..base.storage import ModelState
from ..composite.model import PairwiseProbit
from ..gee.models import IBEE, IEE, PearsonGEE
from ..gee.pearson import binary_margin
from ..inference.covariance import CovOptions
from ..inputs import raster
from ..inputs.arrays import Inputs, Rows, read_arrays
from ..inputs.coordinates import (
    coordinate_names,
    crs_of,
    resolve_coords,
    with_stated_units,
)
from ..inputs.extrapolation import extremes
from ..inputs.formula import Formula
from ..inputs.frames import Table
from ..inputs.syntax import mentioned
from ..inputs.table import read_table
from ..latent.margins import margin_of
from ..numerics.parallel import running
from ..space.blocks import Blocks
from . import fitting
from .footprint import Footprint
from .gee import StreamedPearson
from .pairwise import StreamedPairwise
from .reading import Reader, Terms, census, survey
from .results import StreamedCompositeResults, StreamedGEEResults
from .stream import Stream, empty_sample
from .subsample import full_patch
from .tiles import Grid, NotStreamedError, Runner, is_lazy, refuse

_LOADABLE = 4  # times `limits.streamed_cells`: by default, some 25 GB in memory
_REMEDIES = {
    "subset": "Set the other cells to NaN, with Dataset.where.",
    "blocks": "Use block_size.",
    "neighbors": "Use max_dist.",
    "max_dist": "Leave it out: the default pairs serve the working model.",
}


@dataclass(frozen=True, eq=False)
class StreamedSpecification(Specification):
    """A model whose data are never in memory."""

    def require_data(self) -> Inputs:
        refuse(
            "What needs all the data at once",
            "Such results offer the summary, Wald tests, predict and krige.",
        )


class StreamedModel(SpatialModel):
    """Mixed in ahead of a model. It is saved without its ``stream``."""

    _options: tuple[str, ...] = ("offset", "corr")
    stream: Stream | None = None
    _notes: tuple[str, ...] = ()
    _in_memory: Callable[[], SpatialModel] | None = None

    def _read(self, rows: Rows, **options: Any) -> None:
        """Check the surveyed cells as any data are, and keep only their names."""
        margin = binary_margin(margin_of(self._family(options)), self._title)
        inputs = read_arrays(rows, margin)
        self.__setstate__(ModelState(inputs.take(slice(0)), options))
        constants = handle_data(inputs.y, inputs.exog, "none", None).k_constant
        self._spec = replace(self._spec, constants=constants)

    def __setstate__(self, state: ModelState) -> None:
        super().__setstate__(state)
        self._spec = StreamedSpecification(**vars(self._spec))

    def _streamed_estimator(self, stream: Stream, run: Runner) -> fitting.Streamed:
        raise NotImplementedError

    @classmethod
    def from_raster(
        cls,
        formula: str,
        dataset: Any,
        namespace: Mapping[str, Any],
        coords: Any,
        lonlat: bool | None,
        missing: str,
        options: dict[str, Any],
    ) -> "StreamedModel":
        """Learn the design and find the complete cells, in two passes."""
        for name, value in options.items():
            if value is not None and name not in cls._options:
                refuse(f"{name}=", _REMEDIES.get(name, ""))
        offset = options.get("offset")
        if offset is not None and not (isinstance(offset, str) and offset in dataset):
            refuse("An offset that is not a layer", "Give the name of a layer.")
        one_of(missing, "missing", ["drop", "raise", "none"])
        grid, crs = _grid(dataset, [*mentioned(formula), offset], coords, lonlat)
        names = pd.DataFrame(columns=list(grid.raster.layers.variables))
        terms = Terms.of(Formula(formula, names, namespace), [offset] if offset else [])
        found = survey(grid, terms, Runner())
        frame = found.frame
        given = frame, namespace, grid.axes, False, None, "drop", options
        read = read_table(formula, *given)
        model = cls(**read.arguments)
        recipe = replace(read.recipe.without_data(), raster=grid.raster.place._asdict())
        reader = Reader(terms, recipe, model._spec.margin, offset)
        reader.refuse_pooled_terms(frame)
        bits, events, reader = census(grid, reader, Runner())
        footprint, window = Footprint.of(bits, grid.lines)
        dropped = int(np.prod(grid.shape)) - footprint.count
        if dropped and missing != "drop":
            raise ValueError(
                f"There are missing values in {dropped:,} cells. Fill them, or pass "
                'missing="drop".'
            )
        cell = np.column_stack(np.divmod(found.witnesses.index, grid.shape[1]))
        keys = footprint.keys(cell - [part.start for part in window])
        inputs, keys = model._spec.inputs, np.unique(keys[keys >= 0])
        rest = reader, events, keys, inputs.codings, curves_of(inputs)
        model.stream = Stream(dataset.copy(), grid.part(window), footprint, *rest)
        spans = extremes(reader.evaluate(frame)[1])
        facts = {"n_dropped": dropped, "crs": crs, "exog_limits": spans}
        model._attach(replace(reader.recipe), **facts)
        model.nobs = footprint.count
        if (sampled := reader.sampled_terms()) and len(frame) < footprint.count:
            model._notes = (
                f"The knots or other constants of {', '.join(sampled)} are those of "
                f"{len(frame):,} sampled cells, which include the extremes.",
            )
        return model

    def fit(
        self,
        cov_type: str = "window",
        window: Any = None,
        calibrate: bool = True,
        start_params: Any = None,
        maxiter: int = 100,
        rng: Any = DEFAULT_SEED,
        n_jobs: int | None = None,
        progress: bool | None = None,
        *,
        n_boot: int = 200,
        disp: Any = None,
    ) -> Any:
        """
        Fit the model tile by tile, with the default errors or with none.

        The arguments are those of any model's ``fit``. On Dask's local scheduler,
        ``n_jobs`` is the number of tiles at a time.
        """
        stream = self.stream
        if stream is None:
            raise ValueError("A streamed model is saved without its raster. Remake it.")
        sites = full_patch(stream.footprint.lattice, 2)
        asked = cov_type, window, calibrate, n_boot, as_seed(rng)
        options = CovOptions.checked(sites, self._cov_types, *asked)
        try:
            _check_request(options, window, start_params)
            return self._fit_tiles(stream, options, maxiter, n_jobs, progress)
        except NotStreamedError as error:
            if self._in_memory is None:
                raise
            _warn_of_loading(error)
        rest = start_params, maxiter, rng, n_jobs, progress
        return self._in_memory().fit(cov_type, window, calibrate, *rest, n_boot=n_boot)

    def _fit_tiles(
        self,
        stream: Stream,
        options: CovOptions,
        maxiter: int,
        n_jobs: int | None,
        progress: bool | None,
    ) -> Any:
        maxiter = whole(maxiter, "maxiter", 0)
        with running(n_jobs, progress):
            estimator = self._streamed_estimator(stream, Runner(n_jobs, progress))
            self._name_parameters([p.name for p in estimator.parameters])
            self.k_extra = len(estimator.parameters)
            rest = options, maxiter, list(self._notes)
            fit = fitting.solve(self._spec, stream, estimator, *rest)
        return self._results_class._labelled(self, fit)


def _check_request(options: CovOptions, window: Any, start_params: Any) -> None:
    if options.cov_type not in ("window", "none"):
        refuse(f"cov_type={options.cov_type!r}", "Use the default errors.")
    if not options.calibrate or isinstance(window, str):
        what = 'window="max"' if options.calibrate else "calibrate=False"
        refuse(what, "Use the default errors.")
    if start_params is not None:
        refuse("start_params", "Leave it out: the fit starts from a subsample.")


class _StreamedGEE(StreamedModel, PearsonGEE):
    _options = (*StreamedModel._options, "family", "block_size")
    _results_class = StreamedGEEResults

    def _streamed_estimator(self, stream: Stream, run: Runner) -> StreamedPearson:
        patch = empty_sample(full_patch(stream.footprint.lattice))
        near = self._near(patch, self._spec.options)
        size = near.size if isinstance(near, Blocks) else None
        assert (size is None) == (near is None)
        return StreamedPearson(self._spec, stream, size, run)


class StreamedIEE(_StreamedGEE, IEE):
    """`IEE` for a raster that is fitted tile by tile."""


class StreamedIBEE(_StreamedGEE, IBEE):
    """`IBEE` for a raster that is fitted tile by tile."""


class StreamedPairwiseProbit(StreamedModel, PairwiseProbit):
    """`PairwiseProbit` for a raster that is fitted tile by tile."""

    _options = (*StreamedModel._options, "max_dist", "pair_weights", "penalty")
    _results_class = StreamedCompositeResults

    def _streamed_estimator(self, stream: Stream, run: Runner) -> StreamedPairwise:
        return StreamedPairwise(self._spec, stream, run)


_STREAMED: dict[type, type[StreamedModel]] = {
    IEE: StreamedIEE,
    IBEE: StreamedIBEE,
    PairwiseProbit: StreamedPairwiseProbit,
}


def _grid(
    dataset: Any, wanted: list[Any], coords: Any, lonlat: bool | None
) -> tuple[Grid, str | None]:
    """Return the wanted layers on their coordinates, and the CRS of those."""
    names = coordinate_names(coords)
    if coords is not None and names is None:
        refuse("coords given as values", "Name the two dimensions.")
    decoded = raster.decode(dataset, wanted, names or (), ())
    empty = pd.DataFrame(columns=[*decoded.layers.variables])
    table = with_stated_units(Table(empty, None, None, decoded.place), lonlat)
    decoded = decoded._replace(place=table.place)
    places, lonlat = resolve_coords(coords, table, False if lonlat is None else lonlat)
    if lonlat:
        refuse(
            "A grid in longitude and latitude",
            "Project the files first, as with gdalwarp or rasterio's WarpedVRT.",
        )
    return Grid.of(decoded, list(places.columns)), crs_of(coords, table)


def _warn_of_loading(error: NotStreamedError) -> None:
    warn(
        f"{error.what} is not available tile by tile, so the raster is loaded whole. "
        "Call .compute() on the Dataset to do that without this warning.",
        DataWarning,
    )


def streamed_model(
    cls: type[SpatialModel],
    formula: str,
    data: Any,
    namespace: Mapping[str, Any],
    coords: Any,
    lonlat: bool | None,
    subset: Any,
    missing: str,
    options: dict[str, Any],
) -> StreamedModel | None:
    """Return the model for a large raster that is backed by Dask, and else None."""
    dataset = raster.as_dataset(data)
    if dataset is None:
        return None
    used = [dataset[name] for name in mentioned(formula) if name in dataset.variables]
    cells = max((x.size for x in used if is_lazy(x)), default=-1)
    if cells < limits.streamed_cells:
        return None
    loadable = cells <= _LOADABLE * limits.streamed_cells
    given = formula, dataset, namespace, coords, lonlat, missing, options
    try:
        if cls not in _STREAMED:
            refuse(cls.__name__, "Use iee, ibee or pairwise_probit.")
        if subset is not None:
            refuse("subset=", _REMEDIES["subset"])
        model = _STREAMED[cls].from_raster(*given)
    except NotStreamedError as error:
        if not loadable:
            raise
        _warn_of_loading(error)
        return None
    if loadable:
        kept = formula, dataset.copy(), namespace, coords, lonlat, None, missing
        model._in_memory = partial(cls._from_table, *kept, options)
    return model
