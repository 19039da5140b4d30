"""Taking input: whatever the user passes becomes a checked, lazy 2-D Dask array."""

from __future__ import annotations

import math
import mmap
import os
import sys
import uuid
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse
import zarr
from dask.task_spec import DataNode, Task, TaskRef
from distributed import Future

from .._kernels.arrays import working_dtype
from .files import MappedFile, anchored, group_error, open_path

CHUNK_BYTES = 2**26
OWN_PREFIX = "rhqr-input"

# A stored row chunk up to this size is read whole; a larger one is cut, and decoded once for each piece.
_LARGEST_STORED_BYTES = 2**28


def as_array(
    value: Any,
    label: str = "W",
    *,
    storage_options: Mapping[str, Any] | None = None,
    ndims: tuple[int, ...] = (2,),
    panel: int | None = None,
    rows: tuple[int, ...] | None = None,
) -> da.Array:
    """`value` as a Dask array, without reading or copying it.

    Input that is not chunked yet gets the row chunks `rows` if they fit it, and columns in panels of `panel`.
    """
    if isinstance(value, str | os.PathLike):
        value = open_path(value, storage_options)
    value = _unwrap(value, label)
    working_dtype(value.dtype, label)
    if len(value.shape) not in ndims:
        fix = f"{label}[:, None]" if len(value.shape) == 1 else f"{label}.reshape(-1, columns)"
        allowed = " or ".join(f"{ndim}-D" for ndim in ndims)
        raise ValueError(f"{label} must be {allowed}, but has shape {value.shape}. Reshape it, as in {fix}.")
    if not isinstance(value, da.Array):
        return _chunk(value, _choose_chunks(value, panel, rows))
    if any(map(math.isnan, value.shape[1:])):
        raise ValueError(f"The number of columns of {label} is unknown. Call {label}.compute_chunk_sizes() first.")
    return value


def _unwrap(value: Any, label: str) -> Any:
    """A Dask array, or something with a shape and dtype that can be sliced."""
    xarray = sys.modules.get("xarray")
    if xarray and isinstance(value, xarray.Dataset):
        raise ValueError(f"{label} is an xarray Dataset. Pass one of its variables: {list(value.data_vars)}.")
    if xarray and isinstance(value, xarray.DataArray | xarray.Variable):
        # `.data` would load a variable that is backed by a file.
        on_file = "source" in value.encoding or "preferred_chunks" in value.encoding
        return value.data if value.chunks is not None or not on_file else getattr(value, "variable", value)
    if isinstance(value, zarr.Group):
        raise group_error(value, label)
    if isinstance(value, zarr.Array):
        return anchored(value)
    if isinstance(value, da.Array):
        return value
    if dask.is_dask_collection(value) or isinstance(value, Future):
        raise TypeError(
            f"{label} is a {type(value).__name__}, not a Dask array. Convert it first, for example with "
            ".to_dask_array() or dask.array.from_delayed."
        )
    if scipy.sparse.issparse(value):
        return value.tocsr()
    if isinstance(value, np.memmap):
        return _mapped(value)
    if np.ma.isMaskedArray(value):
        return value
    lazy = hasattr(value, "chunks") and hasattr(value, "shape") and hasattr(value, "dtype")
    return value if lazy or isinstance(value, MappedFile) else np.asarray(value)


def _mapped(array: np.memmap) -> Any:
    """A description of a memory-mapped view that workers can open, so that its bytes stay out of the graph."""
    root: Any = array
    while isinstance(root.base, np.ndarray):
        root = root.base
    on_disk = isinstance(root.base, mmap.mmap) and root.filename and os.path.exists(root.filename)
    if not on_disk or root.mode == "c" or not array.size:
        return np.asarray(array)
    offset = root.offset + array.ctypes.data - root.ctypes.data
    return MappedFile(os.fspath(root.filename), offset, array.shape, array.strides, array.dtype)


def split(length: int, step: int) -> tuple[int, ...]:
    return tuple(min(step, length - start) for start in range(0, length, step)) or (0,)


def _choose_chunks(value: Any, panel: int | None, rows: tuple[int, ...] | None) -> list[tuple[int, ...]]:
    """Chunks of about CHUNK_BYTES, made of whole stored chunks."""
    n, m = (*value.shape, 1)[:2]
    stored = getattr(value, "chunks", None) or getattr(value, "encoding", {}).get("chunks") or (1, 1)
    stored_rows, stored_columns = (max(size, 1) for size in (*stored, 1)[:2])
    itemsize = working_dtype(value.dtype).itemsize
    width = max(m, 1)
    if m > n:
        width = max(CHUNK_BYTES // (itemsize * max(n, 1)) // stored_columns, 1) * stored_columns
    elif panel:
        width = max(panel // stored_columns, 1) * stored_columns
    row_bytes = max(min(width, m), 1) * itemsize
    if stored_rows * row_bytes > _LARGEST_STORED_BYTES:
        stored_rows = 1
    if rows is None or sum(rows) != n:
        rows = split(n, max(CHUNK_BYTES // (row_bytes * stored_rows), 1) * stored_rows)
    return [rows, split(m, width)][: len(value.shape)]


def read_slice(value: Any, index: tuple[slice, ...]) -> Any:
    return np.asarray(value[index])


def _chunk(value: Any, chunks: list[tuple[int, ...]]) -> da.Array:
    """Unlike dask.array.from_array this neither copies nor hashes. The name is new, as the data may be."""
    name = f"{OWN_PREFIX}-{uuid.uuid4().hex}"
    in_memory = isinstance(value, np.ndarray) or scipy.sparse.issparse(value)
    origin = f"rhqr-origin-{uuid.uuid4().hex}"
    tasks: dict[Any, Any] = {} if in_memory else {origin: DataNode(origin, value)}
    slices = [[slice(int(a), int(b)) for a, b in pairwise(np.cumsum([0, *sizes]))] for sizes in chunks]
    for index in np.ndindex(*map(len, chunks)):
        key, where = (name, *index), tuple(axis[i] for axis, i in zip(slices, index, strict=True))
        tasks[key] = DataNode(key, value[where]) if in_memory else Task(key, read_slice, TaskRef(origin), where)
    return da.Array(tasks, name, tuple(chunks), meta=np.empty((0,) * len(chunks), value.dtype))
