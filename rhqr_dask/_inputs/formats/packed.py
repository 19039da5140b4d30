"""Arrays that xarray and NetCDF have packed by the CF conventions: scaled, shifted, and with a mark for gaps."""

import base64
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import zarr

from ..._kernels import Array
from ..._warnings import warn
from .. import base
from ..base import Input, Placed
from ..boxes import Chunks, Index, Lengths, boxes_within, moved, whole_index
from ..paths import Location
from ..zarr.chunks import name_of

_ATTRIBUTES = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


def packing(attributes: Mapping[str, object]) -> Mapping[str, object]:
    """The attributes that change the values of an array."""
    found: dict[str, Any] = {name: attributes[name] for name in _ATTRIBUTES if attributes.get(name) is not None}
    found = {name: v for name, v in found.items() if name == "_Unsigned" or np.asarray(v).dtype.kind in "iuf"}
    for name in found.keys() & {"_FillValue", "missing_value"}:
        marks = np.ravel(found.pop(name))
        if marks.dtype.kind in "iuf" and not np.isnan(marks).all():
            found[name] = marks
    return found


def zarr_packing(array: zarr.Array) -> Mapping[str, object]:
    """As `packing`. xarray keeps _FillValue as the fill value in Zarr v2, and for floats as a base64 double in v3."""
    attributes: dict[str, object] = dict(array.attrs)
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes:
        if array.metadata.fill_value != 0 or "scale_factor" in attributes:
            attributes.setdefault("_FillValue", array.metadata.fill_value)
        elif "_FillValue" not in attributes:
            warn(
                f"{name_of(array)} has the fill value 0, which is Zarr's default, so its zeros count as numbers. If "
                "they mark gaps, open it with xarray.open_zarr, which masks them."
            )
    elif isinstance(mark := attributes.get("_FillValue"), str) and array.dtype.kind in "iuf":
        attributes["_FillValue"] = np.frombuffer(base64.b64decode(mark), "<f8") if mark.endswith("=") else float(mark)
    return packing(attributes)


def unpacked(stored: Input, how: Mapping[str, object]) -> Input:
    return Packed(stored, how) if how and stored.dtype.kind in "iuf" else stored


class Packed(Input):
    def __init__(self, stored: Input, how: Mapping[str, object]) -> None:
        self.parts = (stored,)
        self.shape = stored.shape
        self.stored_chunks = stored.stored_chunks
        self._how: dict[str, Any] = dict(how)
        scaled = how.keys() & {"scale_factor", "add_offset"}
        self.dtype = stored.dtype if stored.dtype.kind == "f" and not scaled else np.dtype(float)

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
        how = self._how
        kind = {"true": "u", "false": "i"}.get(str(np.array(how.get("_Unsigned", ""), str)).lower())
        values = raw.view(f"{raw.dtype.byteorder}{kind}{raw.itemsize}") if kind and raw.dtype.kind in "iu" else raw
        values = values.astype(self.dtype)
        for mark in (*how.get("_FillValue", ()), *how.get("missing_value", ())):
            values[raw == (raw.dtype.type(mark) if raw.dtype.kind == "f" else mark)] = np.nan
        values *= how.get("scale_factor", 1)
        values += how.get("add_offset", 0)
        return values

    def files(self) -> Location | None:
        files = self.parts[0].files()
        return files._replace(view=repr((files.view, sorted(self._how.items())))) if files and files.view else files
