"""Taking input: whatever the user passes becomes a checked, lazy 2-D Dask array."""

import math
import os
from collections.abc import Generator
from typing import TYPE_CHECKING, Any, TypeGuard

import dask
import dask.array as da
import numpy as np
import scipy.sparse
import zarr
from dask.tokenize import tokenize
from distributed import Future

from .._core import as_numpy
from .._dask_internals import sliced_whole, transposed_whole
from .._extras import is_instance
from .._kernels import working_dtype
from .._types import MatrixLike, StorageOptions
from .base import Input, RowChunks
from .chunking import check_chunk_count, choose_chunks
from .collector import no_collection
from .formats.arrays import MemoryArray, Transposed, converted, is_pydata_sparse
from .formats.columnar import columnar_table
from .formats.frames import Frame, is_dask_frame, is_pandas
from .formats.groups import from_hdf5, from_zarr
from .formats.handles import InFile
from .formats.hdf5 import H5NetCDFVariable, is_in_file_object
from .formats.links import Node
from .formats.netcdf import NetCDFVariable, on_file, with_gaps
from .formats.npy import mapped_input
from .formats.packed import Packed, unpacked
from .formats.parquet import Parquet
from .formats.parts import files_of_delta
from .formats.sliceable import Sliceable
from .layers import chunked
from .opening import is_list_of_paths, open_list, open_path
from .slabs import replacing, with_short_slabs
from .sources import check_sources, is_h5netcdf
from .table import Table
from .zarr.array import ZarrArray, refuse_unreadable

if TYPE_CHECKING:
    import xarray

Recognized = Input | Table | da.Array


def as_array(
    value: MatrixLike | Table,
    label: str = "W",
    *,
    storage_options: StorageOptions = None,
    ndims: tuple[int, ...] = (2,),
    panel: int | None = None,
    rows: RowChunks = None,
    beside: object = None,
    cut: bool = True,
) -> da.Array:
    """`value` as a Dask array, without reading or copying it.

    Errors call it `label`, and its number of dimensions must be one of `ndims`. Input that is not chunked yet gets the
    row chunks `rows` if they fit it, and columns in panels of `panel`.

    With a `panel`, the chunks of a Dask array stay as they are. So do its tasks, if the matrix `beside` it is made from
    them. A tall Dask array keeps its row chunks, unless they are too long for a task and may be `cut`.
    """
    found = recognize(value, label, storage_options, ndims)
    if isinstance(found, Table):
        (matrix,) = found.matrices({label: range(len(found.names))}, rows)
        return matrix[:, 0] if found.vector else matrix
    if isinstance(found, Input):
        return chunked(found, choose_chunks(found, panel, rows))
    if any(map(math.isnan, found.shape[1:])):
        raise ValueError(f"The number of columns of {label} is unknown. Call {label}.compute_chunk_sizes() first.")
    check_sources(found)
    other = beside.data if is_labelled(beside) and beside.chunks else beside
    shared = isinstance(other, da.Array) and other.name != found.name and found.name in other.dask.layers
    if not shared and type(stored := sliced_whole(found)) is zarr.Array:
        array = _read_directly(found, stored, panel)
    else:
        check_chunk_count(found.npartitions, "Load it in larger chunks, or pass the path of its store.")
        array = found.copy()  # assignment and compute_chunk_sizes change a Dask array in place
    if panel or not cut or array.shape[0] < array.shape[-1]:
        return array
    if not shared and type(stored := transposed_whole(found)) is zarr.Array:
        direct = chunked(Transposed(ZarrArray(stored)), found.chunks, tokenize(found.name))
        if (shorter := with_short_slabs(direct)) is not direct:
            return replacing(array, shorter)
    return with_short_slabs(array)


def _read_directly(array: da.Array, stored: zarr.Array, panel: int | None) -> da.Array:
    """`array`, which dask.array.from_zarr made of `stored`, with the same row chunks but read by our own tasks."""
    refuse_unreadable(stored)
    whole_rows = not panel and not array.shape[0] < array.shape[-1]
    chunks = [array.chunks[0], *zip(array.shape[1:])] if whole_rows else array.chunks
    check_chunk_count(math.prod(map(len, chunks)), "Pass its path instead, which is read in larger chunks.")
    return chunked(ZarrArray(stored), chunks, tokenize(array.name, chunks))


def is_labelled(value: object) -> TypeGuard["xarray.DataArray | xarray.Variable"]:
    return is_instance(value, "xarray", "DataArray", "Variable")


def is_on_file(labelled: "xarray.DataArray | xarray.Variable") -> bool:
    """Whether asking for `labelled.data` would load the whole array from a file."""
    return labelled.chunks is None and ("source" in labelled.encoding or "preferred_chunks" in labelled.encoding)


def recognize(
    value: MatrixLike | Table, label: str, storage_options: StorageOptions = None, ndims: tuple[int, ...] = (2,)
) -> Recognized:
    """`value`, opened if it is a path, as one of the three kinds that can be cut into chunks."""
    if da.Array.__module__ != "dask.array.core":
        raise RuntimeError(
            "Dask's array.query-planning is on, and its arrays are not supported. Switch it off before dask.array is "
            "imported: dask.config.set({'array.query-planning': False}), or DASK_ARRAY__QUERY_PLANNING=False."
        )
    path = os.fspath(value) if isinstance(value, str | os.PathLike) else None
    opened = opened_if_named(value, label, storage_options)
    found = _kind_of(opened, label)
    if isinstance(found, Table):
        ndim = 1 if found.vector else 2
        has = "is a series" if found.vector else "is a table"
    else:
        working_dtype(found.dtype, label)
        ndim = len(found.shape)
        has = f"has shape {found.shape}"
    if ndim not in ndims:
        allowed = " or ".join(f"{n}-D" for n in ndims)
        raise ValueError(f"{label} must be {allowed}, but {has}. {_reshaping(opened, found, label, path)}")
    return found


def opened_if_named(value: Any, label: str, storage_options: StorageOptions) -> Any:
    """What a path, a list of paths or a DeltaTable names. Any other value stays as it is."""
    if isinstance(value, str | os.PathLike):
        return open_path(value, label, storage_options)
    if is_instance(value, "deltalake", "DeltaTable"):
        return Parquet(files_of_delta(value, storage_options or {}))
    return open_list(value, label, storage_options) if is_list_of_paths(value) else value


def _kind_of(value: Any, label: str) -> Recognized:
    if isinstance(value, da.Array | Input | Table):
        return value
    if isinstance(value, zarr.Array | zarr.Group):
        return from_zarr(value, label)
    if is_labelled(value):
        return on_file(value) if is_on_file(value) else _kind_of(with_gaps(value), label)
    if is_pandas(value) or is_dask_frame(value):
        return Frame(value)
    if table := columnar_table(value, label):
        return table
    if is_instance(value, "h5py", "Dataset", "Group"):
        with no_collection(is_in_file_object(value)):
            return from_hdf5(Node(value), label)
    if is_h5netcdf(value):
        with no_collection(is_in_file_object(value._h5ds)):
            return unpacked(stored := H5NetCDFVariable(value).checked(), stored.packing())
    if is_instance(value, "netCDF4", "Variable"):
        return NetCDFVariable(value)
    if is_instance(value, "anndata.abc", "CSRDataset", "CSCDataset"):
        return _kind_of(value.group, label)
    if is_pydata_sparse(value) and value.ndim <= 2:
        return MemoryArray(converted(value))
    if scipy.sparse.issparse(value):
        return MemoryArray(value.tocsr() if value.ndim == 2 else value.toarray() if value.ndim == 1 else value)
    if isinstance(value, np.memmap):
        return mapped_input(value)
    if np.ma.isMaskedArray(value) or is_pydata_sparse(value):
        return MemoryArray(value)
    _refuse_containers(value, label)
    return Sliceable(value) if _is_read_by_slices(value) else MemoryArray(as_numpy(value, label))


def _is_read_by_slices(value: object) -> bool:
    """Whether an object of an unknown kind seems to be an array in storage, and not a quantity with units."""
    is_array = all(hasattr(value, name) for name in ("shape", "dtype", "__getitem__")) and not hasattr(value, "units")
    return is_array and (hasattr(value, "chunks") or not hasattr(value, "__array__"))


def _refuse_containers(value: Any, label: str) -> None:
    if is_instance(value, "xarray", "Dataset"):
        raise ValueError(f"{label} is an xarray Dataset. Pass one of its variables: {list(value.data_vars)}.")
    if is_instance(value, "pyarrow.dataset", "Dataset"):
        raise TypeError(f"{label} is an Arrow dataset. Pass its path, or {label}.to_table() if that fits in memory.")
    if is_instance(value, "netCDF4", "Dataset") or is_instance(value, "h5netcdf", "Group"):
        raise ValueError(f"{label} is a NetCDF file. Pass one of its variables: {list(value.variables)}.")
    if isinstance(value, Generator | map | filter):
        raise TypeError(f"{label} is an iterator. If it gives the paths of a table's parts, pass sorted({label}).")
    if not dask.is_dask_collection(value) and not isinstance(value, Future):
        return
    if hasattr(type(value), "magnitude"):
        raise TypeError(f"{label} has units. Pass its numbers: {label}.magnitude.")
    raise TypeError(
        f"{label} is a {type(value).__name__}, not a Dask array. If it gives an array, convert it with "
        f"dask.array.from_delayed({label}, shape, dtype)."
    )


def _reshaping(value: Any, found: Recognized, label: str, path: str | None) -> str:
    """Advice on how to make a matrix of `value`, with its first axis as the rows."""
    if isinstance(found, Table):
        series = f"Pass {label}.to_frame(), or call .T on that if it is one row."
        return series if found.vector else "Pass one of its columns."
    if not found.shape:
        return "Pass a matrix."
    if is_instance(value, "xarray", "DataArray", "Variable"):
        start = f"xarray.open_dataset(file, chunks={{}}, decode_times=False)[{value.name!r}]" if path else label
        if len(found.shape) == 1:
            return f"Pass {start}.expand_dims('column', axis=1)."
        start += "" if path or not is_on_file(value) else ".chunk('auto')"
        return f"Pass {start}.stack(column={list(value.dims[1:])}), or call pca with dim={value.dims[0]!r}."
    start = label
    parts = (found, *getattr(found, "parts", ()))
    if any(isinstance(part, InFile) for part in parts):
        start = f"dask.array.from_array({'h5py.File(file)[name]' if path else label}, lock=True)"
    elif any(isinstance(part, ZarrArray) for part in parts):
        start = f"dask.array.from_zarr({label})"
    elif path:
        start = f"numpy.load({label}, mmap_mode='r')"
    elif not hasattr(value, "reshape"):
        start = f"dask.array.asarray({label})"
    start += "[:, None]" if len(found.shape) == 1 else f".reshape((-1, {math.prod(found.shape[1:])}))"
    return f"Reshape it, as in {found.packing.applied_to(start) if isinstance(found, Packed) else start}."
