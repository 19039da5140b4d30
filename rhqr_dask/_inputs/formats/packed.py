"""Arrays that are packed by the CF conventions: scaled, shifted, and with marks for gaps.

The values are xarray's, and the gaps those of xarray and of netCDF4; tests compare them. xarray does not do the
decoding, since it takes twice as long, and a Zarr or HDF5 array must be readable without it.
"""

import base64
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import distributed
import numpy as np
import zarr

from ..._kernels import Array
from ..._warnings import warn
from .. import base
from ..base import Input, Placed
from ..boxes import Chunks, Index, Lengths, boxes_within, moved, whole_index
from ..paths import Location
from ..zarr.chunks import name_of

ATTRIBUTES = (
    *("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"),
    *("valid_range", "valid_min", "valid_max"),
)

# What NetCDF leaves in the unwritten cells of a variable without a _FillValue. Of bytes, every value counts.
NETCDF_FILLS = {
    **{"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63, "u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2},
    **{"f4": 15 * 2.0**119, "f8": 15 * 2.0**119},
}


@dataclass(frozen=True)
class Packing:
    """A value is entry * scale + offset, unless the entry is one of the `marks`."""

    name: str  # of the array, for messages
    meant: np.dtype  # the dtype of the entries, with the sign that _Unsigned gives them
    dtype: np.dtype  # that of the values
    marks: tuple[Any, ...]
    scale: float | None
    offset: float | None
    valid: tuple[Any, Any]  # the least and the greatest entry that the file allows, or None for no bound
    changes: tuple[str, ...]  # the attributes that make the values differ from the stored entries
    by_default: bool = False  # whether the first mark is NetCDF's own, which the file does not state

    def values(self, stored: Array) -> Array:
        if not self.changes:
            return stored
        entries = stored.view(self.meant.newbyteorder(stored.dtype.byteorder))
        values = entries.astype(self.dtype)
        for mark in self.marks:
            values[found := entries == mark] = np.nan
            self.warn_of_default(mark, found)
        if self.scale is not None:
            values *= self.scale
        if self.offset is not None:
            values += self.offset
        return values

    def value_of(self, entry: Any) -> Any:
        """As `values`, for one entry and whether it is a mark or not."""
        with np.errstate(over="ignore"):
            value = np.array([entry]).astype(self.dtype if self.changes else np.result_type(self.meant, np.float32))
            value *= 1 if self.scale is None else self.scale
            value += self.offset or 0
        return value[0]

    def warn_of_invalid(self, values: Array) -> None:
        """It runs in a task. Dask shows the warning at the client, and Python shows the same text only once."""
        if self.valid == (None, None) or not values.size:
            return
        least, greatest = (None if bound is None else self.value_of(bound) for bound in self.valid)
        least, greatest = (greatest, least) if (self.scale or 0) < 0 else (least, greatest)
        below = least is not None and np.fmin.reduce(values, axis=None) < least
        if below or (greatest is not None and np.fmax.reduce(values, axis=None) > greatest):
            distributed.warn(
                f"{self.name} has values outside the valid_range, valid_min or valid_max that it states. They count as "
                "numbers, as in xarray, since files often state that range wrongly. To have them count as gaps, mask "
                "them with xarray's where, or pass a NetCDF file's netCDF4.Variable."
            )

    def warn_of_default(self, mark: Any, found: Array) -> None:
        """In 16 bits, NetCDF's own mark may well be data, such as a saturated pixel."""
        if self.by_default and self.meant.itemsize == 2 and mark == self.marks[0] and found.any():
            distributed.warn(
                f"{self.name} has the entry {mark}, with which NetCDF marks unwritten cells, so those count as gaps, "
                "as in netCDF4. If they are numbers, pass xarray.open_dataset(file, chunks={})[name].drop_encoding()."
            )

    def applied_to(self, code: str) -> str:
        """Code that unpacks the Dask array that `code` gives."""
        code += f".astype({self.meant.name!r})" if "_Unsigned" in self.changes else ""
        for mark in self.marks:
            code = f"dask.array.ma.masked_equal({code}, {mark.item()!r})"
        code += "" if self.scale is None else f" * {self.scale!r}"
        return code + ("" if self.offset is None else f" + {self.offset!r}")


def packing_of(attributes: Mapping[str, object], stored: np.dtype, name: str, netcdf: bool = False) -> Packing | None:
    """None if the attributes say nothing of the values. In a `netcdf` file, unwritten cells are gaps."""
    if stored.kind not in "iufc":
        return None
    stored = stored.newbyteorder("=")
    given = {key: np.ravel(value) for key in ATTRIBUTES if (value := attributes.get(key)) is not None}  # type: ignore[call-overload]
    sign = {"true": "u", "false": "i"}.get(text_of(given.pop("_Unsigned", "")).lower())
    meant = np.dtype(f"{sign}{stored.itemsize}") if sign and stored.kind in "iu" else stored
    numbers = {key: value for key, value in given.items() if value.size and _holds_numbers(key, value, name)}
    if by_default := netcdf and "_FillValue" not in given and stored.str[1:] in NETCDF_FILLS:
        numbers["_FillValue"] = np.array([NETCDF_FILLS[stored.str[1:]]], stored)
    entries = {key: [_entry(own, stored, meant) for own in value if own == own] for key, value in numbers.items()}
    marks = tuple(dict.fromkeys(entries.get("_FillValue", []) + entries.get("missing_value", [])))
    factors: dict[str, Any] = {
        key: _single(key, numbers[key], name) for key in ("scale_factor", "add_offset") if key in numbers
    }
    changes = [*factors, *(key for key in ("_FillValue", "missing_value") if entries.get(key))]
    changes += ["_Unsigned"] * (meant != stored)
    valid = _valid(entries) if stored.kind != "c" else (None, None)
    if not changes and valid == (None, None):
        return None
    # xarray writes NaN as the mark of any array of floats, and then unpacks it in its own precision.
    keeps_dtype = not changes or (stored.itemsize >= 4 and stored.kind == "f" and not marks and "_FillValue" in numbers)
    dtype = stored if keeps_dtype else _decoded_dtype(meant, factors)
    scale, offset = (float(factors[key]) if key in factors else None for key in ("scale_factor", "add_offset"))
    return Packing(name, meant, dtype, marks, scale, offset, valid, tuple(changes), by_default)


def text_of(attribute: Any) -> str:
    """HDF5 gives text as str or as bytes, alone or in an array of one."""
    first = next(iter(np.ravel(attribute)), "")
    return first.decode(errors="replace") if isinstance(first, bytes) else str(first)


def _holds_numbers(key: str, value: Array, name: str) -> bool:
    """Neither xarray nor netCDF4 takes a number that is held as text: they ignore a mark, and fail on a scale."""
    if value.dtype.kind in "iufc":
        return True
    try:
        number = float(text_of(value))
    except ValueError:
        return False
    fix = f"Store the attribute as the number {number!r}."
    if key in ("scale_factor", "add_offset"):
        raise ValueError(f"The {key} of {name} is text, which xarray cannot apply either. {fix}")
    if not key.startswith("valid") and number == number:
        warn(f"The {key} of {name} is text, so it marks no gaps, as in xarray. {fix}")
    return False


def _entry(number: Any, stored: np.dtype, meant: np.dtype) -> Any:
    """A mark or a bound as it compares with the entries. Writers give it with either sign, or with more digits."""
    if meant != stored and number.dtype.kind in "iu":
        return number.astype(stored).view(meant)
    if stored.kind in "fc" and abs(number) <= np.finfo(stored).max and (stored.kind == "c" or number.dtype.kind != "c"):
        return stored.type(number)
    return number


def _single(key: str, value: Array, name: str) -> Any:
    if value.size != 1 or value.dtype.kind == "c":
        raise ValueError(f"The {key} of {name} must be one real number, but is {value}. Correct the attribute.")
    return value[0]


def _valid(entries: Mapping[str, list[Any]]) -> tuple[Any, Any]:
    if len(both := entries.get("valid_range", [])) == 2:
        return both[0], both[1]
    return next(iter(entries.get("valid_min", [])), None), next(iter(entries.get("valid_max", [])), None)


def _decoded_dtype(meant: np.dtype, factors: Mapping[str, Any]) -> np.dtype:
    """That of xarray, except that integers without a scale, and entries that float32 cannot hold, give float64."""
    if not factors:
        return meant if meant.kind in "fc" else np.dtype(float)
    single = "scale_factor" in factors and all(factor.dtype.str[1:] == "f4" for factor in factors.values())
    return np.result_type(meant, np.float32 if single else np.float64)


def zarr_packing(array: zarr.Array) -> Packing | None:
    """xarray keeps _FillValue as the fill value in Zarr v2, and in v3 writes each float of it as a base64 double."""
    attributes: dict[str, Any] = dict(array.attrs)
    mark = attributes.get("_FillValue")
    if array.dtype.kind == "c" and isinstance(mark, list) and list(map(type, mark)) == [str, str]:
        attributes["_FillValue"] = complex(*map(_double, mark))
    elif isinstance(mark, str) and mark.endswith("=") and array.dtype.kind in "iuf":
        attributes["_FillValue"] = _double(mark)
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes:
        fill = array.metadata.fill_value
        if fill is not None and (fill != 0 or (mark is None and "scale_factor" in attributes)):
            own = attributes.get("_FillValue")
            attributes["_FillValue"] = [fill, own] if isinstance(own, int | float) else fill
        elif fill == 0 and mark is None:
            warn(
                f"{name_of(array)} has the fill value 0, which is Zarr's default, so its zeros count as numbers. If "
                "they mark gaps, open it with xarray.open_zarr, which masks them."
            )
    return packing_of(attributes, array.dtype, name_of(array))


def _double(text: str) -> float:
    return float(np.frombuffer(base64.b64decode(text), "<f8")[0])


def unpacked(stored: Input, packing: Packing | None) -> Input:
    return Packed(stored, packing) if packing else stored


class Packed(Input):
    def __init__(self, stored: Input, packing: Packing) -> None:
        self.parts = (stored,)
        self.shape = stored.shape
        self.stored_chunks = stored.stored_chunks
        self.packing = packing
        self.dtype = packing.dtype

    def __getitem__(self, index: Index) -> Array:
        return self._unpacked(self.parts[0][index])

    @property
    def units(self) -> tuple[Lengths, ...]:
        return self.parts[0].units

    def fetches(self, chunks: Chunks) -> float:
        return self.parts[0].fetches(chunks)

    def scan(self, index: Index) -> Iterator[Placed]:
        for box, raw in self.parts[0].scan(index):
            for run in boxes_within(whole_index(raw.shape), [1] * raw.ndim, base.SCAN_BYTES / self.dtype.itemsize):
                yield Placed(moved(run, box), self._unpacked(raw[run]))

    def scanned_at_once(self) -> int:
        return self.parts[0].scanned_at_once()

    def _unpacked(self, raw: Array) -> Array:
        values = self.packing.values(raw)
        self.packing.warn_of_invalid(values)
        return values

    def files(self) -> Location | None:
        files = self.parts[0].files()
        return files._replace(view=repr((files.view, self.packing))) if files and files.view else files
