"""Cross-validation of a fit."""

from typing import Any

import numpy as np
import pandas as pd

from .._checks import DEFAULT_SEED, as_seed, one_of, whole
from .._typing import Array
from ..diagnostics.scores import forecast_scores
from ..numerics.parallel import running
from ..numerics.ragged import label_rows
from .frames import aligned


class Validating:
    """The held-out scores of `SpatialResults`."""

    model: Any
    _estimate: Any
    _cov_options: Any

    def _folds(self, folds: Any, method: str, block_size: Any, rng: Any) -> Array:
        sample, index = self.model._estimator.sample, self.model._inputs.index
        if np.ndim(folds) == 1:
            return pd.factorize(aligned(folds, index, "folds"), sort=True)[0]
        count, sites = whole(folds, "folds", 2), sample.sites
        units = sites.location
        if (
            one_of(method, "method", ["random", "blocks"]) == "blocks"
            or block_size is not None
        ):
            if block_size is None:
                block_size = (
                    sites.extent.max()
                    * 1.001
                    / np.ceil((5 * count) ** (1 / sites.dimension))
                )
            units = label_rows(sites.tiles(sites.sizes(block_size, "block_size")))[0]
        if units.max() + 1 < count:
            raise ValueError(
                f"folds={count} exceeds the {units.max() + 1} locations or blocks. Use "
                "fewer folds, or a smaller block_size."
            )
        return (
            np.random.default_rng(as_seed(rng)).permutation(units.max() + 1) % count
        )[units][sample.unit]

    def cross_validate(
        self,
        folds: Any = 5,
        method: str = "random",
        *,
        block_size: Any = None,
        neighbors: int | None = None,
        rng: Any = DEFAULT_SEED,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """
        Score `krige` and the marginal mean on held-out rows, refitting for each fold.

        Parameters
        ----------
        folds : int or array_like, default 5
            The number of folds, or the fold of each row used.
        method : {"random", "blocks"}, default "random"
            Deal out locations, which measures interpolation, or whole tiles, which
            measures prediction into gaps. Rows at one location stay together.
        block_size : float or sequence of float, optional
            The tiles' size; by default there are about five for each fold.
        neighbors : int, optional
            As for `krige`.
        rng, n_jobs, progress
            As for ``fit``.

        Returns
        -------
        DataFrame
            Rows "kriging" and "marginal", with ``brier``, ``log_loss`` and ``auc``
            for binary data, and otherwise ``rmse`` and ``mae``.
        """
        model, inputs = self.model, self.model._inputs
        fold = self._folds(folds, method, block_size, rng)
        if fold.min() < 0 or fold.max() < 1:
            raise ValueError(
                "folds must give every row a label, and have at least two."
            )
        options = model._cov_options("none", None, True, 2, self._cov_options.seed)
        kriged, marginal = np.empty((2, len(fold)))
        with running(n_jobs, progress):
            for k in range(fold.max() + 1):
                held = inputs.take(fold == k)
                try:
                    fit = model._like(inputs.take(fold != k))._refit_like(
                        self._estimate, options
                    )
                except ValueError as error:
                    raise ValueError(
                        f"The fit without fold {k} failed; use more folds. {error}"
                    ) from error
                eta = model.predict(
                    fit.params, held.exog, held.exposure, held.offset, "linear"
                )
                marginal[fold == k] = model._margin.mean(eta)
                kriged[fold == k] = fit._krige(
                    eta, held.coords, held.groups, neighbors
                )[:, 0]
        scores = [
            forecast_scores(x, inputs.y, inputs.trials, model._margin.binary)
            for x in (kriged, marginal)
        ]
        return pd.DataFrame(scores, index=["kriging", "marginal"])
