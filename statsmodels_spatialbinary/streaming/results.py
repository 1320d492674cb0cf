"""Results of a fit made tile by tile: no data, but lazy maps."""

from typing import Any

from .._checks import one_of, whole
from ..composite.results import CompositeResults
from ..gee.results import SpatialGEEResults
from ..inputs.raster import as_dataset, is_xarray
from ..latent.correlation import Correlation, with_values
from ..prediction.scales import Scale, as_correlation
from ..results.results import SpatialResults
from . import maps
from .stream import Stream
from .tiles import Grid, is_lazy, refuse


class StreamedResults(SpatialResults):
    """What streamed results have in place of the members that need the data."""

    def _stream(self) -> Stream:
        stream = getattr(self.model, "stream", None)
        if stream is None:
            raise ValueError(
                "This needs the fitted raster, which is neither saved nor kept by "
                "remove_data. Refit the model, or pass a raster to predict."
            )
        return stream

    def _grid(self, predictor: maps.Predictor, data: Any) -> Grid:
        return predictor.grid(self._stream().dataset if data is None else data)

    def _predictor(self, offset: Any, exposure: Any, errors: str) -> maps.Predictor:
        if exposure is not None:
            refuse("exposure", "Use offset.")
        one_of(errors, "errors", ["raise", "coerce"])
        return maps.Predictor.of(self._fit, offset, errors)

    @property
    def latent_corr(self) -> Correlation:
        """The latent correlation that `krige` uses."""
        estimate = self._fit.estimate
        if not estimate.all_scales and estimate.latent_params is not None:
            return with_values(self.model.corr, estimate.latent_params)
        if estimate.scales is not None:
            return as_correlation([Scale(*one) for one in estimate.scales])
        own = self._fit.map_model
        assert own is not None
        return as_correlation(own.scales())

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        errors: str = "raise",
    ) -> Any:
        """
        Return the marginal mean; see `SpatialResults.predict` for the arguments.

        For the fitted raster, which is the default, or any Dataset backed by Dask, it
        is a lazy DataArray on that grid, with its CRS.
        """
        dataset = None if exog is None else as_dataset(exog)
        lazy = dataset is not None and any(map(is_lazy, dataset.variables.values()))
        if exog is not None and not (lazy and transform):
            given = {"offset": offset, "exposure": exposure}
            return super().predict(exog, transform, which=which, errors=errors, **given)
        one_of(which, "which", ["mean", "linear"])
        predictor = self._predictor(offset, exposure, errors)
        return maps.predict(predictor, self._grid(predictor, exog), which)

    def krige(  # type: ignore[override]
        self,
        newdata: Any = None,
        *,
        offset: Any = None,
        errors: str = "raise",
        neighbors: int | None = None,
        **others: Any,
    ) -> Any:
        """
        Predict each cell's local mean from the observed cells in and around its tile.

        Parameters
        ----------
        newdata : Dataset, optional
            A raster in the fitted one's CRS; by default that raster, with its gaps.
        offset, errors, neighbors
            As for `SpatialResults.krige`.
        **others
            Its other options, which are refused.

        Returns
        -------
        Dataset
            Lazy layers ``mean``, ``latent_mean`` and ``latent_se``, with the CRS.
        """
        for name, value in others.items():
            if name not in SpatialResults.krige.__kwdefaults__:  # type: ignore[operator]
                raise TypeError(f"krige has no option {name!r}.")
            if value is not None:
                refuse(f"krige with {name}=", "Leave it out.")
        if newdata is not None and as_dataset(newdata) is None:
            refuse("Kriging at points", "Krige the raster, and select cells from that.")
        neighbors = None if neighbors is None else whole(neighbors, "neighbors")
        stream, predictor = self._stream(), self._predictor(offset, None, errors)
        grid = self._grid(predictor, newdata)
        corr: Any = self.latent_corr
        trend = self._fit.trend(corr.sill)
        return maps.krige(predictor, grid, stream, corr, trend, neighbors)

    def to_xarray(self, values: Any = None, *, like: Any = None) -> Any:
        """Return a lazy map as it is, by default `predict`; others need ``like``."""
        if values is None and like is None:
            return self.predict()
        return values if is_xarray(values) else super().to_xarray(values, like=like)


class StreamedGEEResults(StreamedResults, SpatialGEEResults):  # type: ignore[misc]
    """Streamed results of `IEE` and `IBEE`."""


class StreamedCompositeResults(StreamedResults, CompositeResults):  # type: ignore[misc]
    """Streamed results of `PairwiseProbit`."""
