"""xarray arrays of any dimension as a matrix of samples and features, and labels for the results."""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple, TypeGuard

import dask.array as da
import numpy as np
import zarr
from zarr.storage import FsspecStore, LocalStore

from .._extras import is_instance, require
from .._kernels import Array
from .._types import MatrixLike, StorageOptions
from . import chunking
from .boxes import Chunks, Lengths
from .formats.arrays import Transposed
from .formats.frames import is_pandas
from .formats.groups import from_zarr
from .formats.netcdf import on_file, with_dates, with_gaps
from .layers import MOST_FETCHES, is_in_memory, is_sparse, sliced, turned
from .recognize import is_on_file, opened_if_named
from .slabs import replacing
from .turning import Turn
from .zarr.array import refuse_unreadable
from .zarr.chunks import is_overridden, name_of

if TYPE_CHECKING:
    import pandas
    from xarray import DataArray

MODE = "mode"


class Axes(NamedTuple):
    """The dimensions that one axis of a matrix runs through, in C order."""

    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    coords: Mapping[Hashable, DataArray]

    @classmethod
    def of(cls, X: DataArray, dims: Sequence[Hashable]) -> Axes:
        others = [name for name, coord in X.coords.items() if not coord.dims or set(coord.dims) - set(dims)]
        return cls(tuple(dims), tuple(X.sizes[dim] for dim in dims), X.drop_vars(others).coords.to_dataset().coords)


def label(data: Array | da.Array, *axes: Axes | None) -> Any:
    """A vector or matrix as a DataArray. None stands for an axis of modes."""
    xarray = require("xarray", "netcdf")
    full = [axis or Axes((MODE,), (size,), {}) for axis, size in zip(axes, data.shape, strict=True)]
    shape = tuple(size for axis in full for size in axis.shape)
    result = xarray.DataArray(data.reshape(shape), dims=[dim for axis in full for dim in axis.dims])
    result.name = None  # rather than that of the Dask array
    for axis in full:
        result = result.assign_coords(axis.coords)
    return result


def is_data_array(value: object) -> TypeGuard[DataArray]:
    return is_instance(value, "xarray", "DataArray")


def labels_along(value: object, axis: int) -> pandas.Index | None:
    """The pandas Index of an axis of a frame or an xarray, or None."""
    if is_pandas(value):
        return value.axes[axis]
    return value.indexes.get(value.dims[axis]) if is_data_array(value) and axis < value.ndim else None


def with_labels(X: MatrixLike, name: str, dim: object, storage_options: StorageOptions) -> Any:
    """X, opened if it is a path. A Zarr array becomes a DataArray if `dim` is to name its dimensions."""
    found: Any = opened_if_named(X, name, storage_options)
    wants_names = isinstance(found, zarr.Array) and (dim is not None or found.ndim > 2)
    if wants_names and (names := found.attrs.get("_ARRAY_DIMENSIONS") or getattr(found.metadata, "dimension_names", 0)):
        refuse_unreadable(found)
        labelled = None if is_overridden(found) else _in_its_dataset(found)
        return _alone(found, names, name) if labelled is None else labelled
    if dim is not None and not is_instance(found, "xarray", "DataArray", "Dataset"):
        raise ValueError(
            f"dim={dim!r} names dimensions, and {name} has no names for its own. Drop it: rows are samples."
        )
    return found


def _alone(array: zarr.Array, names: Sequence[str | None], label: str) -> DataArray:
    """The array with the names of its dimensions, and no coordinates."""
    xarray = require("xarray", "netcdf")
    from .formats.backend import lazy_variable

    dims = [name or f"dim_{axis}" for axis, name in enumerate(names)]
    return xarray.DataArray(lazy_variable(from_zarr(array, label), dims, {}))


def _in_its_dataset(array: zarr.Array) -> DataArray | None:
    """The array with its coordinates, which are in the group above it. None if that is no dataset of xarray."""
    xarray = require("xarray", "netcdf")
    store: Any = array.store
    group, _, name = array.path.rpartition("/")
    if not name and isinstance(store, LocalStore):
        name = store.root.absolute().name
        store = LocalStore(store.root.absolute().parent, read_only=True)
    elif not name and isinstance(store, FsspecStore):
        parent, _, name = store.path.rstrip("/").rpartition("/")
        store = type(store)(store.fs, read_only=True, path=parent)
    if not name:
        return None
    opening = functools.partial(xarray.open_zarr, store, group=group or None, chunks=None, decode_timedelta=False)
    try:
        dataset = with_dates(functools.partial(opening, consolidated=False))
    except (FileNotFoundError, PermissionError, KeyError):  # KeyError: another member has no names of dimensions
        return None
    if name in dataset:
        return dataset[name]
    with suppress(ValueError, KeyError, FileNotFoundError):  # a web server lists no members
        return with_dates(functools.partial(opening, consolidated=True))[name]
    raise ValueError(
        f"The coordinates of {name_of(array)} cannot be found, since its group can neither be listed nor has "
        "consolidated metadata. Where the group is stored, call zarr.consolidate_metadata on it."
    )


def sample_dims(X: DataArray, dim: Any, name: str) -> list[Hashable]:
    if dim is None and X.ndim != 2:
        raise ValueError(
            f"{name} has the dimensions {X.dims}. Say which of them hold the samples, as in "
            f"dim={next(iter(X.dims), 'time')!r} (--dim)."
        )
    dims = [X.dims[0]] if dim is None else [dim] if isinstance(dim, Hashable) and dim in X.dims else dim
    dims = list(dims) if np.iterable(dims) and not isinstance(dims, str) else [dims]
    if not dims or len(set(dims) & set(X.dims)) != len(dims):
        raise ValueError(f"dim={dim!r} must name one or more of the dimensions of {name}, each once: {X.dims}.")
    if MODE in X.dims:
        raise ValueError(f"The results have a dimension {MODE!r}, and so has {name}. Pass {name}.rename(mode='other').")
    return dims


def as_matrix(X: DataArray, rows: Sequence[Hashable], columns: Sequence[Hashable], by_long_side: bool = False) -> Any:
    """X with these dimensions flattened into rows and into columns: lazily, unless X is in memory.

    A job that goes `by_long_side` reads a wide matrix by its columns.
    """
    n, m = (math.prod(X.sizes[dim] for dim in dims) for dims in (rows, columns))
    if len(rows) == len(columns) == 1 and X.dims == (*rows, *columns):
        return on_file(X) if is_on_file(X) else X.variable
    sides = _Sides(rows, columns, wide=False) if n >= m else _Sides(columns, rows, wide=True)
    new = None  # the matrix in other chunks, if X must be turned
    if is_on_file(X):
        source = on_file(X)
        if len(rows) == len(columns) == 1:
            return Transposed(source)  # xarray's own would index the file entry by entry
        X = X.copy(deep=False, data=sliced(source, _chunks_in_runs(X, sides, X.encoding.get("preferred_chunks", {}))))
        if n * m and source.fetches(X.data.chunks) > MOST_FETCHES:
            new = turned(source, sides.turn(X, source.units, X.data.chunks))
    else:
        X = X.copy(deep=False, data=with_gaps(X))
        new = _turned_if_too_long(X, sides) if n * m and (by_long_side or not sides.wide) else None
    matrix = X.transpose(*rows, *columns).data.reshape((n, m))
    return matrix if new is None else replacing(matrix, new)


class _Sides(NamedTuple):
    """The dimensions that make up the long and the short side of a matrix."""

    long: Sequence[Hashable]
    short: Sequence[Hashable]
    wide: bool

    def turn(self, X: DataArray, units: Sequence[Lengths], chunks: Chunks) -> Turn:
        axes = X.get_axis_num(self.long), X.get_axis_num(self.short)
        return Turn.of(units, chunks, X.dtype.itemsize, *axes, wide=self.wide)


def _turned_if_too_long(X: DataArray, sides: _Sides) -> da.Array | None:
    source = X.data
    if not (isinstance(source, da.Array) and sides.long and sides.short and X.ndim > 2):
        return None
    row_bytes = math.prod(X.sizes[dim] for dim in sides.short) * X.dtype.itemsize
    slab = _run_length([source.chunks[axis] for axis in X.get_axis_num(sides.long)]) * row_bytes
    if not (chunking.is_too_long(slab) and _can_turn(source, slab)):
        return None
    return turned(source, sides.turn(X, source.chunks, _chunks_in_runs(X, sides, {})))


def _run_length(chunks: Chunks) -> int:
    """The longest run of the flattened axes that must be taken together, if no chunk is to be cut."""
    first = next((axis for axis, sizes in enumerate(chunks) if max(sizes) > 1), len(chunks) - 1)
    return max(chunks[first]) * math.prod(map(sum, chunks[first + 1 :]))


def _can_turn(array: da.Array, slab: int) -> bool:
    several = math.prod(array.chunksize) * array.itemsize < slab
    return several and not is_in_memory(array) and not is_sparse(array)


def _chunks_in_runs(X: DataArray, sides: _Sides, stored: Mapping[Hashable, object]) -> Chunks:
    """Chunks that are runs of the flattened long side, in whole `stored` chunks if those are not too large."""
    steps = {dim: max(X.sizes[dim], 1) for dim in sides.short}
    nbytes = max(X.dtype.itemsize * math.prod(X.sizes[dim] for dim in sides.short), 1)
    for dim in reversed(sides.long):
        unit = stored.get(dim, 1)
        unit = unit if isinstance(unit, int) and nbytes * unit <= 2 * chunking.CHUNK_BYTES else 1
        steps[dim] = max(min(max(chunking.CHUNK_BYTES // (nbytes * unit), 1) * unit, X.sizes[dim]), 1)
        if steps[dim] != X.sizes[dim]:
            break  # a run that cuts this dimension has one index of each before it
        nbytes *= steps[dim]
    return [chunking.split(size, steps.get(dim, 1)) for dim, size in X.sizes.items()]


def _same_labels(one: Array, other: Array) -> bool:
    """Labels that are neither numbers nor times come back from a store as text."""
    return bool(np.array_equal(one, other)) or list(map(str, one)) == list(map(str, other))


def require_same(X: DataArray, axes: Axes, name: str, other: str) -> None:
    """X must have these dimensions, with the same labels in the same order."""
    for dim, size in zip(axes.dims, axes.shape, strict=True):
        if dim not in X.dims:
            raise ValueError(f"{name} has the dimensions {X.dims}, and lacks {dim!r} of {other}.")
        indexed = [key for key in X.xindexes if key in axes.coords and X[key].dims == (dim,)]
        same = (_same_labels(X[key].to_numpy(), axes.coords[key].to_numpy()) for key in indexed)
        if X.sizes[dim] != size or not all(same):
            raise ValueError(
                f"{name} and {other} differ along {dim!r}. Select the same labels in the same order, with "
                f"{name}.sel({{{dim!r}: labels}})."
            )


def flat_weights(weights: DataArray, samples: Axes) -> MatrixLike:
    if others := [dim for dim in weights.dims if dim not in samples.dims]:
        raise ValueError(
            f"weights is for the samples, along {samples.dims}, but has the dimensions {others}. To weight the "
            "features, as by their area, pass X * numpy.sqrt(weights)."
        )
    sizes = dict(zip(samples.dims, samples.shape, strict=True))
    weights = weights.expand_dims({dim: size for dim, size in sizes.items() if dim not in weights.dims})
    require_same(weights, samples, "weights", "X")
    return as_matrix(weights, samples.dims, ())
