"""Taking input: whatever the user passes becomes a checked, lazy 2-D Dask array."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Mapping
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse
import zarr
from dask.tokenize import tokenize
from distributed import Future

from .._dask_internals import sliced_whole
from .._kernels.arrays import working_dtype
from .base import Input
from .chunking import check_chunk_count, choose_chunks, chunked
from .memory import MemoryArray
from .npy import mapped_input, open_npy, open_remote_npy
from .paths import locate
from .sliceable import Sliceable
from .zarr_array import ZarrArray, group_error, open_node


def as_array(
    value: Any,
    label: str = "W",
    *,
    storage_options: Mapping[str, Any] | None = None,
    ndims: tuple[int, ...] = (2,),
    panel: int | None = None,
    rows: tuple[int, ...] | None = None,
    beside: Any = None,
) -> da.Array:
    """`value` as a Dask array, without reading or copying it.

    Input that is not chunked yet gets the row chunks `rows` if they fit it, and columns in panels of `panel`.
    With a `panel`, the column chunks of a Dask array stay as they are. So do its tasks, if the
    matrix `beside` it is made from them.
    """
    if isinstance(value, str | os.PathLike):
        value = _open_path(value, storage_options)
    value = _recognize(value, label)
    working_dtype(value.dtype, label)
    if len(value.shape) not in ndims:
        fix = f"{label}[:, None]" if len(value.shape) == 1 else f"{label}.reshape(-1, columns)"
        allowed = " or ".join(f"{ndim}-D" for ndim in ndims)
        raise ValueError(f"{label} must be {allowed}, but has shape {value.shape}. Reshape it, as in {fix}.")
    if not isinstance(value, da.Array):
        return chunked(value, choose_chunks(value, panel, rows))
    if any(map(math.isnan, value.shape[1:])):
        raise ValueError(f"The number of columns of {label} is unknown. Call {label}.compute_chunk_sizes() first.")
    other = getattr(beside, "data", None) if hasattr(beside, "dims") and beside.chunks else beside
    shared = isinstance(other, da.Array) and other.name != value.name and value.name in other.dask.layers
    if not shared and type(stored := sliced_whole(value)) is zarr.Array:
        # dask.array.from_zarr makes a task of each stored chunk. Only its row chunks matter to the results.
        chunks = value.chunks if panel or value.shape[0] < value.shape[-1] else [value.chunks[0], *zip(value.shape[1:])]
        check_chunk_count(math.prod(map(len, chunks)), "Pass its path instead, which is read in larger chunks.")
        return chunked(ZarrArray(stored), chunks, tokenize(value.name, chunks))
    check_chunk_count(value.npartitions, "Load it in larger chunks, or pass the path of its store.")
    return value.copy()  # assignment and compute_chunk_sizes change a Dask array in place


def _recognize(value: Any, label: str) -> Input | da.Array:
    xarray = sys.modules.get("xarray")
    if xarray and isinstance(value, xarray.Dataset):
        raise ValueError(f"{label} is an xarray Dataset. Pass one of its variables: {list(value.data_vars)}.")
    if xarray and isinstance(value, xarray.DataArray | xarray.Variable):
        # `.data` would load a variable that is backed by a file.
        on_file = "source" in value.encoding or "preferred_chunks" in value.encoding
        if on_file and value.chunks is None:
            return Sliceable(getattr(value, "variable", value))
        return _recognize(value.data, label)
    if isinstance(value, zarr.Group):
        raise group_error(value, label)
    if isinstance(value, zarr.Array):
        return ZarrArray(value)
    if isinstance(value, da.Array | Input):
        return value
    if dask.is_dask_collection(value) or isinstance(value, Future):
        raise TypeError(
            f"{label} is a {type(value).__name__}, not a Dask array. Convert it first, for example with "
            ".to_dask_array() or dask.array.from_delayed."
        )
    if scipy.sparse.issparse(value):
        return MemoryArray(value.tocsr())
    if isinstance(value, np.memmap):
        return mapped_input(value)
    if np.ma.isMaskedArray(value):
        return MemoryArray(value)
    lazy = hasattr(value, "chunks") and hasattr(value, "shape") and hasattr(value, "dtype")
    return Sliceable(value) if lazy else MemoryArray(np.asarray(value))


def _open_path(path: Any, storage_options: Mapping[str, Any] | None) -> Any:
    path, options = locate(path), dict(storage_options or {})
    if "://" not in path and not os.path.exists(path):
        raise FileNotFoundError(f"{path} does not exist. Give the path of a Zarr array or a .npy file.")
    if path.endswith(".npy"):
        return open_remote_npy(path, options) if "://" in path else open_npy(path)
    if os.path.isfile(path):
        raise ValueError(
            f"{path} is neither a Zarr store nor a .npy file. Load it yourself (numpy.loadtxt reads text) "
            "and pass the array, or save it in one of those formats."
        )
    return open_node(path, options)
