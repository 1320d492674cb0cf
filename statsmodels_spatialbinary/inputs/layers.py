"""
Turn the stored values of a raster's layer into the quantities that they stand for.

xarray hands a layer's attributes on to whatever is computed from it. So a layer may
claim a nodata code or a packing that no longer applies, and its values must decide.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from .._checks import DataWarning, warn
from .georeference import layers_of, rio

_NODATA = ("_FillValue", "missing_value", "nodata", "nodatavals")
_PACKING = ("scale_factor", "add_offset")
_PROBE = 256  # cells along each axis, which settle most questions about a lazy layer
_CLEAR = "To settle it, correct the layer's attrs, or call .drop_attrs() on it."


def _everywhere(layer: Any, holds: Callable[[Any], Any]) -> bool:
    """Whether all values but NaN meet a condition, which a part may disprove."""
    middle = {
        dim: slice(max(size - _PROBE, 0) // 2, (size + _PROBE) // 2)
        for dim, size in layer.sizes.items()
    }
    parts = layer.isel(middle), layer
    return all(bool((holds(part) | part.isnull()).all()) for part in parts)


def _is_whole(values: Any, slack: Any = 0) -> Any:
    return abs(values - values.round()) <= slack


def _is_indicator(layer: Any) -> bool:
    """Whether the layer has zeros and ones, and nothing else."""
    return (
        _everywhere(layer, lambda x: (x == 0) | (x == 1))
        and not _everywhere(layer, lambda x: x == 0)
        and not _everywhere(layer, lambda x: x == 1)
    )


def nodata_codes(data: Any) -> list[float]:
    """Return the values that stand for missing cells, apart from NaN."""
    # The CF conventions allow several codes, of which rioxarray reports the first.
    codes = [x for key in _NODATA for x in np.ravel(data.attrs.get(key, []))]
    if not hasattr(data, "data_vars") and (view := rio(data)) is not None:
        with suppress(OverflowError, TypeError, ValueError):  # no cell can hold it
            codes.append(view.nodata)
    known = np.array([x for x in codes if x is not None], dtype=float)
    return np.unique(known[~np.isnan(known)]).tolist()


def shared_codes(dataset: Any) -> list[float]:
    """Return the Dataset's own codes if no layer has any, as after to_dataset."""
    described = (
        key in layer.attrs or key in layer.encoding
        for layer in layers_of(dataset)
        for key in _NODATA
    )
    if any(described) or not (codes := nodata_codes(dataset)):
        return []
    warn(
        f"The Dataset, and none of its layers, has the nodata value {codes[0]:g}. It "
        "is taken to apply to every layer. To settle it, open the file with "
        "band_as_variable=True, or call .rio.write_nodata on each layer.",
        DataWarning,
    )
    return codes


def packing(layer: Any) -> tuple[float, float]:
    """Return the scale and the offset that the layer claims."""
    scale, offset = (layer.attrs.get(k, x) for k, x in zip(_PACKING, (1, 0)))
    return float(scale), float(offset)


def _masked(layer: Any, codes: list[float]) -> Any:
    if layer.dtype.kind == "f":
        with np.errstate(over="ignore"):
            codes = list(np.array(codes).astype(layer.dtype))
    values = layer
    for code in codes:
        values = values.where(layer != code)
    return values


def _unpacked(layer: Any, codes: list[float], what: str) -> Any:
    """Undo the packing, unless the values show that this was done already."""
    (scale, offset), values = packing(layer), _masked(layer, codes)
    claim = f"{what} has scale_factor {scale:g} and add_offset {offset:g}"
    if layer.dtype.kind == "f" and not _everywhere(values, _is_whole):
        for shift in dict.fromkeys((offset, 0)):  # the offset is easily forgotten
            steps = (values.astype(float) - shift) / scale
            size = abs(values) + abs(shift)
            slack = 1e-6 + 4 * np.finfo(layer.dtype).eps * size / abs(scale)
            slack = slack.where(slack < 0.25, -1)  # such large steps cannot be told
            if _everywhere(abs(steps - steps.round()) - slack, lambda x: x <= 0):
                warn(
                    f"{claim}, but seems to be unpacked already, so it is used as it "
                    f"is. {_CLEAR}",
                    DataWarning,
                )
                return values.where(_masked(steps.round(), codes).notnull())
        warn(
            f"{claim}, but its values are not whole numbers, so it may have been "
            f"computed from a packed layer. Both are applied to it. {_CLEAR}",
            DataWarning,
        )
    elif layer.dtype.kind == "f" and not layer.encoding:  # so it is not as it was read
        warn(
            f"{claim}. It has been changed since it was read, but holds whole numbers, "
            f"so it is taken to be packed still. {_CLEAR}",
            DataWarning,
        )
    return values.astype(float) * scale + offset


def decode_layer(layer: Any, shared: list[float], left_packed: bool = False) -> Any:
    """
    Set a layer's nodata cells to NaN, and undo its packing, lazily if it is lazy.

    ``shared`` are its Dataset's codes for nodata.
    """
    if layer.dtype.kind not in "iuf":  # a comparison inherits codes that it cannot hold
        return layer
    what = "A layer" if layer.name is None else f"The layer {layer.name!r}"
    codes, packed = nodata_codes(layer) or shared, packing(layer) != (1, 0)
    if (packed or {0, 1} & set(codes)) and _is_indicator(layer):
        warn(
            f"{what} holds only 0 and 1, so it is used as it is, although its attrs "
            f"give {'a packing' if packed else 'one of those as nodata'}. {_CLEAR}",
            DataWarning,
        )
        values = layer
    elif packed and not left_packed:
        values = _unpacked(layer, codes, what)
    else:
        values = _masked(layer, codes)
    values = values.copy(deep=False)
    used = (*_NODATA, *_PACKING, "fill_value")
    values.attrs = {key: x for key, x in layer.attrs.items() if key not in used}
    return values
