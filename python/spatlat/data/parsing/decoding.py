"""What an array's numbers mean: masks, and the attributes that mark gaps and packing."""

import base64
from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np

from spatlat._types import Array
from spatlat.errors import DataError

_CODES = ("_FillValue", "missing_value", "FillValue", "MissingValue", "CodeMissingValue")
_RANGES = ("actual_range", "valid_range", "unpacked_valid_range", "valid_min", "valid_max")
#: The names of the scale and offset: CF's, then HDF-EOS's.
_PACKING = ("scale_factor", "add_offset", "ScaleFactor", "Offset")
#: They describe how the input was stored or how far it ranged, and would mislead about a result.
STORAGE = (*_CODES, *_RANGES, *_PACKING, "_Unsigned")


def is_dask(data: Any) -> bool:
    return hasattr(data, "__dask_graph__") and hasattr(data, "chunks")


def is_labelled(data: Any) -> bool:
    return hasattr(data, "dims") and hasattr(data, "coords")


def unmasked(data: Any) -> Any:
    """Any array-like, unpacked and with NaN for its gaps. One with neither comes back itself."""
    if is_labelled(data):
        data = labelled_values(data) if hasattr(data, "dtype") else data
    elif isinstance(stored := on_reading(data), _Decoded):
        return stored[...]
    if is_dask(data):
        data = data.compute()
    if isinstance(data, list | tuple) and _holds_arrays(data):
        return [unmasked(part) for part in data]
    if not np.ma.isMaskedArray(data):
        return data
    if not np.ma.is_masked(data):
        return data.data
    values = data.data.astype(float_type(data.dtype) if data.dtype.kind in "fiub" else object)
    values[data.mask] = np.nan
    return values if values.ndim else values[()]


def floats(block: Any) -> Array:
    """Native floats, with NaN for gaps. What is such already is not copied."""
    values = np.asarray(unmasked(block))
    with np.errstate(invalid="ignore"):  # signalling NaNs
        return np.require(values, dtype=float_type(values.dtype), requirements="A")


def float_type(stored: Any) -> Any:
    return np.float32 if np.can_cast(stored, np.float32) else np.float64


def is_code(values: Array, code: float) -> Array:
    """Compared in the precision of the values, since 1e20 is another number in 32 bits."""
    with np.errstate(over="ignore"):
        return values == (values.dtype.type(code) if values.dtype.kind == "f" else code)


def on_reading(data: Any) -> Any:
    """A variable of an open NetCDF, HDF5 or Zarr file, as an array that decodes what is read."""
    if hasattr(data, "set_auto_scale") and hasattr(data, "shape"):
        return _Decoded(data, None)
    if hasattr(data, "_attributes") and not getattr(data, "maskandscale", True):  # SciPy's
        return _Decoded(data.data, data._attributes)
    if not (hasattr(data, "attrs") and hasattr(data, "chunks")) or is_labelled(data):
        return data
    attrs = {key: data.attrs[key] for key in STORAGE if key in data.attrs}
    # What an unwritten cell holds is a code only if it is no everyday number, such as 0 or 1.
    blank = getattr(data, "fillvalue", getattr(data, "fill_value", None))
    if isinstance(blank, int | float | np.integer | np.floating) and abs(float(blank)) >= 99:
        attrs.setdefault("_FillValue", blank)
    return _Decoded(data, attrs) if attrs and data.dtype.kind in "fiu" else data


def labelled_values(array: Any) -> Any:
    """A DataArray's values, decoded if they have not been. As in xarray, no range is applied."""
    attrs = {k: v for k, v in array.attrs.items() if k in STORAGE and k not in _RANGES}
    values, encoding = array.data, getattr(array, "encoding", {})
    if not attrs or values.dtype.kind not in "fiu":
        return values
    values, hidden = _marked(values, attrs)
    if hidden is not None:
        values = np.where(hidden, np.nan, values)
    scale, offset = map(float, _packing(attrs))
    if (scale, offset) == (1, 0) or {"scale_factor", "add_offset"} & set(encoding):
        return values
    if array.dtype.kind == "f":
        packed, unpacked = _is_whole(values), _is_whole(values, scale, offset)
        if unpacked and not packed:
            return values
        as_stored = np.dtype(encoding.get("dtype", int)).kind == "f"
        if (unpacked and scale % 1 == offset % 1 == 0) or not (packed or as_stored):
            raise _in_doubt()
    return values * scale + offset


def storage(stored: Array, attrs: Mapping[str, Any]) -> tuple[Array, Array, Any, Any]:
    """By the CF rules: the stored numbers, which of them are gaps, the scale and the offset."""
    if stored.dtype.kind not in "fiub":
        raise DataError(f"The variable holds {stored.dtype} values; it must hold real numbers.")
    signed, (scale, offset) = stored.dtype, _packing(attrs)
    stored, hidden = _marked(stored, attrs)
    hidden = np.zeros(stored.shape, bool) if hidden is None else hidden
    packed = (scale, offset) != (1, 0)
    if packed and stored.dtype.kind == "f":
        seen = stored[~hidden]
        if not _is_whole(seen) and _is_whole(seen, float(scale), float(offset)):
            raise _in_doubt()
    span = _numbers(attrs, "valid_range")
    lows, highs = span[:1] + _numbers(attrs, "valid_min"), span[1:] + _numbers(attrs, "valid_max")
    for limit, upper in [(x, False) for x in lows] + [(x, True) for x in highs]:
        if stored.dtype.kind == "f":
            hidden |= (stored > limit if upper else stored < limit) & ~is_code(stored, limit)
            continue
        if limit.dtype.kind == "i" and stored.dtype != signed:
            limit = limit.astype(signed).astype(stored.dtype)
        elif limit.dtype.kind == "f" and packed:
            # Against the rules but common: limits on packed integers in unpacked units.
            limit, upper = np.rint((float(limit) - offset) / scale), upper == (scale > 0)
        hidden |= stored > limit if upper else stored < limit
    return stored, hidden, scale, offset


class _Decoded:
    """With no attributes, the array is netCDF4's, which decodes itself."""

    def __init__(self, array: Any, attrs: Mapping[str, Any] | None) -> None:
        self._array, self._attrs, self.shape, self.ndim = array, attrs, array.shape, array.ndim
        self.dtype = self[(slice(0, 1),) * self.ndim].dtype
        if hasattr(array, "chunks"):
            self.chunks = array.chunks

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Array]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, box: Any) -> Array:
        array = self._array
        if self._attrs is not None:
            stored, hidden, scale, offset = storage(np.asarray(array[box]), self._attrs)
            values = floats(np.ma.array(stored, mask=hidden))
            return values if (scale, offset) == (1, 0) else values * scale + offset
        mask, scale = array.mask, array.scale
        array.set_auto_maskandscale(True)
        try:
            return np.asarray(unmasked(array[box]))
        finally:
            array.set_auto_mask(mask)
            array.set_auto_scale(scale)


def _holds_arrays(items: Any) -> bool:
    """Whether nested lists hold anything that could have a mask or attributes."""
    while (kinds := set(map(type, items))) and kinds <= {list, tuple}:
        items = list(chain.from_iterable(items))
    plain = (int, float, str, np.generic, type(None))
    return not all(kind is np.ndarray or issubclass(kind, plain) for kind in kinds)


def _numbers(attrs: Mapping[str, Any], name: str) -> list[Any]:
    given = np.ravel(attrs.get(name, []))
    if given.dtype.kind in "fiub":
        return list(given)
    words = " ".join(given.astype(str)).replace(",", " ").split()
    try:
        if len(words) == 1 and words[0].endswith("="):  # as xarray keeps a float in Zarr 3
            return list(np.frombuffer(base64.b64decode(words[0]), "<f8"))
        return list(np.array(words, dtype=float))
    except ValueError:
        raise DataError(f"The attribute {name} is {attrs[name]!r}; make it a number.") from None


def _packing(attrs: Mapping[str, Any]) -> tuple[Any, Any]:
    scale, offset = _PACKING[2:] if "ScaleFactor" in attrs else _PACKING[:2]
    return (_numbers(attrs, scale) or [1])[0], (_numbers(attrs, offset) or [0])[0]


def _marked(stored: Any, attrs: Mapping[str, Any]) -> tuple[Any, Any]:
    """The numbers, unsigned if they are meant so; and where they are codes, if any is declared."""
    signed, hidden = stored.dtype, None
    if signed.kind == "i" and "true" in str(attrs.get("_Unsigned")).lower():
        stored = stored.view(signed.str.replace("i", "u"))
    for code in (x for name in _CODES for x in _numbers(attrs, name)):
        if code < 0 and stored.dtype != signed:
            code = int(code) + 256**signed.itemsize
        hidden = is_code(stored, code) if hidden is None else hidden | is_code(stored, code)
    return stored, hidden


def _is_whole(values: Any, scale: float = 1, offset: float = 0) -> bool:
    """Whether they are what that packing makes of integers."""
    with np.errstate(all="ignore"):
        counts = (values.astype(float) - offset) / scale
        return not (abs(counts - np.rint(counts)) > 0.05 * ((scale, offset) != (1, 0))).any()


def _in_doubt() -> DataError:
    return DataError(
        "The values have a scale_factor or add_offset, but are floats that may be unpacked "
        "already; delete those attributes, after applying them if the values are still packed."
    )
