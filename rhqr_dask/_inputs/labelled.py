"""xarray arrays of any dimension as a matrix of samples and features, and labels for the results."""

from __future__ import annotations

import math
import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import zarr

from .._extras import is_instance, require
from . import chunking
from .opening import open_path
from .recognize import is_on_file

MODE = "mode"


class Axes(NamedTuple):
    """The dimensions that one axis of a matrix runs through, in C order."""

    dims: tuple[Any, ...]
    shape: tuple[int, ...]
    coords: Mapping[Any, Any]

    @classmethod
    def of(cls, X: Any, dims: Sequence[Any]) -> Axes:
        others = [name for name, coord in X.coords.items() if not coord.dims or set(coord.dims) - set(dims)]
        return cls(tuple(dims), tuple(X.sizes[dim] for dim in dims), X.drop_vars(others).coords.to_dataset().coords)


def label(data: Any, *axes: Axes | None) -> Any:
    """A vector or matrix as a DataArray. None stands for an axis of modes."""
    xarray = require("xarray", "netcdf")
    full = [axis or Axes((MODE,), (size,), {}) for axis, size in zip(axes, data.shape, strict=True)]
    shape = tuple(size for axis in full for size in axis.shape)
    result = xarray.DataArray(data.reshape(shape), dims=[dim for axis in full for dim in axis.dims])
    result.name = None  # rather than that of the Dask array
    for axis in full:
        result = result.assign_coords(axis.coords)
    return result


def is_data_array(value: Any) -> bool:
    return is_instance(value, "xarray", "DataArray")


def with_labels(X: Any, name: str, dim: Any, storage_options: Mapping[str, Any] | None) -> Any:
    """X, opened if it is a path. A Zarr array becomes a DataArray if `dim` is to name its dimensions."""
    X = open_path(X, name, storage_options) if isinstance(X, str | os.PathLike) else X
    if isinstance(X, zarr.Array) and (dim is not None or X.ndim > 2) and _has_dimensions(X):
        return _in_its_dataset(X)
    if dim is not None and not is_data_array(X) and not is_instance(X, "xarray", "Dataset"):
        raise ValueError(
            f"dim={dim!r} names dimensions, and {name} has no names for its own. Drop it: rows are samples."
        )
    return X


def _has_dimensions(array: Any) -> bool:
    return bool(array.attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None))


def _in_its_dataset(array: Any) -> Any:
    """Its coordinates are in the group above it."""
    xarray, store = require("xarray", "netcdf"), array.store
    group, _, name = array.path.rpartition("/")
    if not name and hasattr(store, "root"):
        store, name = store.root.parent, store.root.name
    elif not name:
        parent, _, name = store.path.rstrip("/").rpartition("/")
        store = type(store)(store.fs, read_only=True, path=parent)
    return xarray.open_zarr(store, group=group or None, chunks=None, consolidated=False, decode_timedelta=False)[name]


def sample_dims(X: Any, dim: Any, name: str) -> list[Any]:
    if dim is None and X.ndim != 2:
        raise ValueError(
            f"{name} has the dimensions {X.dims}. Say which of them hold the samples, as in "
            f"dim={next(iter(X.dims), 'time')!r} (--dim)."
        )
    dims = [X.dims[0]] if dim is None else [dim] if isinstance(dim, Hashable) and dim in X.dims else dim
    dims = [dims] if isinstance(dims, str) else list(dims)
    if not dims or len(set(dims) & set(X.dims)) != len(dims):
        raise ValueError(f"dim={dim!r} must name one or more of the dimensions of {name}, each once: {X.dims}.")
    if MODE in X.dims:
        raise ValueError(f"The results have a dimension {MODE!r}, and so has {name}. Pass {name}.rename(mode='other').")
    return dims


def as_matrix(X: Any, rows: Sequence[Any], columns: Sequence[Any]) -> Any:
    """Lazily, unless X is in memory."""
    n, m = (math.prod(X.sizes[dim] for dim in dims) for dims in (rows, columns))
    if len(rows) == len(columns) == 1:
        return X.transpose(*rows, *columns).variable
    if is_on_file(X):
        X = X.chunk(_slabs(X, *((rows, columns) if n >= m else (columns, rows))))
    return X.transpose(*rows, *columns).data.reshape((n, m))


def _slabs(X: Any, long: Sequence[Any], short: Sequence[Any]) -> dict[Any, int]:
    """Chunks that are runs of the flattened long side, in whole stored chunks if those are not too large."""
    chunks, stored = dict.fromkeys(short, -1), X.encoding.get("preferred_chunks", {})
    nbytes = max(X.dtype.itemsize * math.prod(X.sizes[dim] for dim in short), 1)
    for dim in reversed(long):
        unit = stored.get(dim, 1)
        unit = unit if isinstance(unit, int) and nbytes * unit <= 2 * chunking.CHUNK_BYTES else 1
        chunks[dim] = max(min(max(chunking.CHUNK_BYTES // (nbytes * unit), 1) * unit, X.sizes[dim]), 1)
        nbytes = nbytes * chunks[dim] if chunks[dim] == X.sizes[dim] else 4 * chunking.CHUNK_BYTES
    return chunks


def _same_labels(one: Any, other: Any) -> bool:
    """Labels that are neither numbers nor times come back from a store as text."""
    return bool(np.array_equal(one, other)) or list(map(str, one)) == list(map(str, other))


def require_same(X: Any, axes: Axes, name: str, other: str) -> None:
    """X must have these dimensions, with the same labels in the same order."""
    for dim, size in zip(axes.dims, axes.shape, strict=True):
        if dim not in X.dims:
            raise ValueError(f"{name} has the dimensions {X.dims}, and lacks {dim!r} of {other}.")
        indexed = [key for key in X.xindexes if key in axes.coords and X[key].dims == (dim,)]
        if X.sizes[dim] != size or not all(
            _same_labels(X[key].to_numpy(), axes.coords[key].to_numpy()) for key in indexed
        ):
            raise ValueError(
                f"{name} and {other} differ along {dim!r}. Select the same labels in the same order, with "
                f"{name}.sel({{{dim!r}: labels}})."
            )
