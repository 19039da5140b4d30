"""Reading the slices of a Zarr array that one task needs in one request, however small Dask's chunks are."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import zarr
from dask.typing import Key

from .._inputs.zarr.array import ZarrArray
from .._inputs.zarr.raw import RawRows, raw_rows
from .blocks import Fresh

_LARGEST_BATCH_BYTES = 2**27

Box = tuple[range, ...]


def _box(array: zarr.Array, index: object) -> Box | None:
    if not isinstance(index, tuple) or len(index) != array.ndim or not all(type(part) is slice for part in index):
        return None
    box = tuple(range(*part.indices(size)) for part, size in zip(index, array.shape, strict=True))
    return box if box and all(axis and axis.step == 1 for axis in box) else None


def _index(box: Box, corner: Box | None = None) -> tuple[slice, ...]:
    origin = [axis.start for axis in corner] if corner else [0] * len(box)
    return tuple(slice(axis.start - first, axis.stop - first) for axis, first in zip(box, origin, strict=True))


def _hull(boxes: list[Box]) -> Box | None:
    """The box that these tile as a grid, without gaps or overlaps."""
    axes = [sorted(set(axis), key=lambda part: part.start) for axis in zip(*boxes, strict=True)]
    if any(before.stop != after.start for parts in axes for before, after in pairwise(parts)):
        return None
    cells = math.prod(map(len, axes))
    return tuple(range(p[0].start, p[-1].stop) for p in axes) if cells == len(boxes) == len(set(boxes)) else None


class _Slice(NamedTuple):
    array: zarr.Array
    box: Box


class Batches:
    """The steps of a task that only slice a Zarr array, given as (array, index) by key."""

    def __init__(self, slices: Mapping[Key, list]) -> None:
        self._wanted: dict[Key, _Slice] = {}
        self._ready: dict[Key, Fresh | RawRows] = {}
        for key, (source, index) in slices.items():
            array = source.array if isinstance(source, ZarrArray) else source
            if type(array) is zarr.Array and array.dtype.kind in "biufc" and (box := _box(array, index)):
                self._wanted[key] = _Slice(array, box)

    def __contains__(self, key: Key) -> bool:
        return key in self._wanted or key in self._ready

    def take(self, key: Key) -> Fresh | RawRows:
        if key not in self._ready:
            self._read(key)
        return self._ready.pop(key)

    def _read(self, key: Key) -> None:
        array, box = self._wanted[key]
        if rows := raw_rows(array, _index(box)):
            del self._wanted[key]
            self._ready[key] = rows
            return
        boxes = {name: part for name, (other, part) in self._wanted.items() if other is array}
        hull = _hull(list(boxes.values()))
        if hull is None or math.prod(map(len, hull)) * array.dtype.itemsize > _LARGEST_BATCH_BYTES:
            boxes = {key: box}
            hull = box
        data = ZarrArray(array)[_index(hull)]
        for name, part in boxes.items():
            del self._wanted[name]
            self._ready[name] = Fresh(data[_index(part, hull)])
