"""The parts of the manual that all models share, and their formula functions."""

import inspect
from collections.abc import Callable
from textwrap import dedent
from typing import Any

_COMMON_DOC = """\
    lonlat : bool, default False
        Whether ``coords`` are longitude and latitude in degrees. Every length is
        then in km; otherwise lengths are in the units of the coordinates.
    offset : array_like or str, optional
        Added to the linear predictor.
    weights : array_like or str, optional
        Sampling weights, such as the inverse of each row's chance of being
        surveyed. Their scale does not matter.
    time : array_like or str, optional
        Each row's time: numbers, or dates or periods, which count in days. The latent
        field then has a ``lasting`` share, and the rest is renewed over
        ``time_range``. `CrossRatioLogit` and `VariogramGEE` refuse it.
    replicates : array_like or str, optional
        Labels of independent realisations, such as separate fields, that share all
        parameters. Their coordinates may overlap.
    subset : array_like, optional
        A boolean mask, or the index labels, of the rows to use.
    missing : {"drop", "raise"}, default "drop"
        What to do with rows that lack a value."""
_ARRAY_DOC = """\
    endog : array_like
        The response. A binary one may be 0/1, boolean, or labels such as yes/no.
    exog : array_like
        The regressors, including any constant.
    coords : array_like
        One to three columns of coordinates, or a GeoSeries. Here and in the
        options, pandas objects are matched by index and arrays by position."""
_FORMULA_DOC = """\
    formula : str
        A patsy formula. A binary response may be 0/1, boolean, or labels such as
        yes/no.
    data : DataFrame
        A pandas, GeoPandas or polars frame, or an xarray Dataset.
    coords : list of str or array_like
        One to three column names, or the coordinates themselves; by default the
        geometry of a GeoDataFrame. Here and in the options, pandas objects are
        matched by index and arrays by position."""

_INFERRED: dict[str, Any] = {"default": None, "annotation": bool | None}
_INFERRED_DOC = "lonlat : bool, by default whether the data have a geographic CRS"


def completed_doc(doc: str) -> str:
    """Fill the shared parameters into a model class's docstring."""
    doc = doc.replace("{data}", _ARRAY_DOC.lstrip())
    return doc.replace("{common}", _COMMON_DOC.lstrip())


def formula_interface(cls: Any, name: str) -> Callable[..., Any]:
    """Return ``cls.from_formula`` as a function with the class's options and manual."""

    def create(formula: str, data: Any, coords: Any = None, **options: Any) -> Any:
        return cls.from_formula(formula, data, coords, **options)

    leading = list(inspect.signature(create).parameters.values())[:3]
    own = list(inspect.signature(cls.__init__).parameters.values())[4:]
    own = [x.replace(**_INFERRED) if x.name == "lonlat" else x for x in own]
    vars(create)["__signature__"] = inspect.Signature(
        leading + own, return_annotation=cls
    )
    manual = inspect.cleandoc(cls.__doc__ or "")
    manual = manual.replace(dedent(_ARRAY_DOC), dedent(_FORMULA_DOC))
    manual = manual.replace("lonlat : bool, default False", _INFERRED_DOC)
    returns = (
        f"Returns\n-------\n{cls.__name__}\n    The unfitted model.\n\nNotes\n-----"
    )
    create.__doc__ = manual.replace("Notes\n-----", returns)
    create.__name__ = create.__qualname__ = name
    create.__module__ = __name__.partition(".")[0]
    return create
