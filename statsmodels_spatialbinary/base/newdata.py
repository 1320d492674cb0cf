"""Read the rows for which a prediction is wanted."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._typing import Array
from .coordinates import coordinate_values, resolve_coords
from .frames import Table, as_table, column, numbers
from .inputs import NUMERIC_OPTIONS, one_column


class NewData(NamedTuple):
    """New rows: their regressors, with NaN where incomplete, and their source."""

    exog: Array
    table: Table
    labelled: bool
    sources: dict[str, Any]

    @property
    def index(self) -> pd.Index:
        """The rows' labels."""
        return self.table.frame.index

    def option(self, name: str, given: Any) -> pd.Series | None:
        """Return a per-row option: as given, or from the column that the model used."""
        frame = self.table.frame
        if given is None and self.sources.get(name) in frame.columns:
            given = self.sources[name]
        if isinstance(given, str):
            given = column(frame, given, name)
        return (
            None
            if given is None
            else one_column(given, self.index, name, self.labelled)
        )

    def offsets(self, offset: Any, exposure: Any) -> dict[str, Array | None]:
        """Return the offset and the exposure."""
        found = {
            k: self.option(k, v) for k, v in zip(NUMERIC_OPTIONS, (offset, exposure))
        }
        return {k: None if v is None else numbers(v, k) for k, v in found.items()}

    def coords(self, model: Any, given: Any) -> Array:
        """Return coordinates: as given, or from where the model found its own."""
        inputs, table = model._inputs, self.table
        names = self.sources.get("coords") or inputs.coord_names
        crs = model._recipe and model._recipe.crs
        if given is None and not (
            table.geometry is not None and (crs or not self.sources.get("coords"))
        ):
            known = [*table.frame.columns, *table.frame.index.names]
            if not set(names) <= set(known):
                raise ValueError(
                    f"newdata lacks the coordinate columns {names}. Add them, or pass "
                    "coords=."
                )
            given = names
        given = table.geometry if given is None else given
        if crs and getattr(given, "crs", None) is not None:
            given = given.to_crs(crs)
        places, lonlat = resolve_coords(given, table, inputs.lonlat, self.labelled)
        if places.shape[1] != len(inputs.coord_names) or lonlat != inputs.lonlat:
            raise ValueError(
                f"coords must be like the model's own, {inputs.coord_names}, with "
                f"lonlat={inputs.lonlat}."
            )
        return coordinate_values(places, lonlat)


def read_new(model: Any, data: Any, transform: bool = True) -> NewData:
    """Build regressors from a frame by the model's formula, or take them as given."""
    recipe, names = model._recipe, model._inputs.exog_names
    if recipe is not None and transform:
        table = as_table(data, "The new data of a model with a formula")
        return NewData(recipe.exog(table.frame), table, True, recipe.sources)
    if isinstance(data, pd.DataFrame):
        table = as_table(data)
        by_name = data.rename(columns=str)
        values = by_name[names] if set(names) <= set(by_name.columns) else data
        exog = np.column_stack([numbers(x, f"Column {k!r}") for k, x in values.items()])
    else:
        exog = np.asarray(data, dtype=float)
        exog = (
            exog.reshape(-1, 1)
            if exog.ndim < 2 and len(names) == 1
            else np.atleast_2d(exog)
        )
        table = Table(pd.DataFrame(index=pd.RangeIndex(len(exog))))
    if exog.shape[1] != len(names):
        raise ValueError(
            f"exog has {exog.shape[1]} columns, but the model has {names}."
        )
    return NewData(exog, table, isinstance(data, pd.DataFrame), {})
