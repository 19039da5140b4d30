"""What a user's Dask graph can be seen to read. It may read more: this finds reasons to stop, never to go on."""

import os
import types
from collections.abc import Iterable, Iterator
from typing import Self

import cloudpickle
import dask.array as da
import numpy as np
import zarr
from dask.blockwise import Blockwise
from distributed import Future

from .._extras import is_instance
from .base import Input
from .layers import input_of
from .zarr.array import ZarrArray

# Code from these packages opens only what it is given.
_TRANSPARENT = {
    *("builtins", "collections", "copyreg", "functools", "itertools", "operator", "_operator", "pathlib", "uuid"),
    *("cloudpickle", "cytoolz", "dask", "distributed", "numpy", "pandas", "rhqr_dask", "scipy", "toolz", "xarray"),
}


def _parts(array: da.Array) -> Iterator[object]:
    """All that the graph of `array` refers to, without making a task for each chunk where that can be helped."""
    if value := input_of(array):
        yield value
        return
    for layer in array.dask.layers.values():
        yield from [layer] if isinstance(layer, Blockwise) else layer.values()


class Scan(cloudpickle.Pickler):
    """The arrays, inputs, strings and numbers that some values refer to.

    Pickling is the one way to visit all that tasks refer to, inside closures and xarray's wrappers too.
    """

    def __init__(self, values: Iterable[object]) -> None:
        super().__init__(types.SimpleNamespace(write=lambda data: None))  # the bytes are of no use
        self.arrays: dict[int, zarr.Array] = {}
        self.inputs: list[Input] = []
        self.strings: set[str] = set()
        self.numbers: set[float] = set()
        self.opaque = False  # whether there is code among the values that could open anything
        for value in values:
            try:
                self.dump(value)
            except Exception:  # the threaded scheduler runs tasks that cannot be pickled
                self.opaque = True

    @classmethod
    def of_graphs(cls, arrays: Iterable[da.Array]) -> Self:
        return cls(part for array in arrays for part in _parts(array))

    def persistent_id(self, value: object) -> str | None:
        if isinstance(value, str | os.PathLike):
            self.strings.add(os.fsdecode(value).removeprefix("file://"))
        elif isinstance(value, int | float):
            self.numbers.add(value)
        elif isinstance(value, np.number | np.ndarray) and not value.ndim and value.dtype.kind in "iuf":
            self.numbers.add(value.item())
        elif isinstance(value, zarr.Array | ZarrArray):
            array = value.array if isinstance(value, ZarrArray) else value
            self.arrays[id(array)] = array
        elif isinstance(value, Input) and value.parts:
            if None in list(map(self.persistent_id, value.parts)):
                return None  # a part that is not known must be searched
        elif isinstance(value, Input) and value.files():
            self.inputs.append(value)
        elif isinstance(value, np.memmap) and value.filename:
            self.strings.add(os.fspath(value.filename))
        elif not isinstance(value, np.ndarray | Future):
            if isinstance(value, types.FunctionType | types.BuiltinFunctionType | type):
                self.opaque |= (value.__module__ or "builtins").split(".")[0] not in _TRANSPARENT
            return None
        return "seen"


class ScanOfArrays(Scan):
    """It passes over data frames, in which each text would cost a call. So it may lack some strings and numbers."""

    def persistent_id(self, value: object) -> str | None:
        return "seen" if is_instance(value, "pandas", "DataFrame") else super().persistent_id(value)
