"""A matrix with its right-hand sides and weights, taken so that their rows stay together."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from .._dask_internals import unordered_shuffles
from .._extras import is_instance
from .base import Input
from .chunking import chunked, sparse_chunks
from .formats.frames import Frame, is_dask_frame, is_pandas, side_by_side, unmatched
from .paths import locate
from .recognize import as_array, recognize
from .table import RowChunks, Table


class Problem(NamedTuple):
    """`b` is 1-D or 2-D. It and `weights` may still have other row chunks than A."""

    A: da.Array
    b: da.Array | None
    weights: da.Array | None
    names: dict[str, list[Any]]
    """Of the columns, for those of the three that have any."""
    precisions: list[float] | None = None
    """The eps of each column of A, if they differ."""
    sparse: Input | None = None
    """The sparse input that A is cut from, unless its chunks were asked for."""

    def for_products(self) -> "Problem":
        """For a job that never makes a chunk dense, so that a sparse A can have larger ones."""
        return self._replace(A=chunked(self.sparse, sparse_chunks(self.sparse))) if self.sparse else self


def take_problem(
    A: Any,
    b: Any = None,
    weights: Any = None,
    *,
    label: str = "A",
    storage_options: Mapping[str, Any] | None = None,
    columns: Sequence[Any] | None = None,
    rows: RowChunks = None,
    by_position: bool = False,
) -> Problem:
    """`columns` are those of a table that make up A. With `by_position`, rows that may not match only warn."""
    if isinstance(A, Problem):
        return A
    others = {name: value for name, value in (("b", b), ("weights", weights)) if value is not None}
    _compare_indexes(A, others, label, by_position)
    found = recognize(A, label, storage_options)
    arrays, names = _from_table(found, others, label, columns, rows) if isinstance(found, Table) else ({}, {})
    precisions = found.precisions(names[label]) if isinstance(found, Table) and label in names else None
    if not arrays:
        arrays[label] = as_array(found, label, rows=rows, beside=b)
        if (index := labels_along(A, 1)) is not None:
            names[label] = list(index)
    for name in others.keys() - arrays.keys():
        other = recognize(others[name], name, storage_options, (1, 2))
        arrays[name] = as_array(other, name, ndims=(1, 2), rows=arrays[label].chunks[0], beside=arrays[label])
        if isinstance(other, Table) and other.names != [None]:
            names[name] = other.names
        _compare_shuffles(arrays[label], arrays[name], f"{label} and {name}", by_position)
    sparse = found if isinstance(found, Input) and found.nonzeros is not None and rows is None else None
    return Problem(arrays[label], arrays.get("b"), arrays.get("weights"), names, precisions, sparse)


def labels_along(value: Any, axis: int) -> Any:
    """The pandas Index of an axis of a frame or an xarray, or None."""
    if is_pandas(value):
        return value.axes[axis]
    return (
        value.indexes.get(value.dims[axis]) if is_instance(value, "xarray", "DataArray") and axis < value.ndim else None
    )


def _compare_shuffles(A: da.Array, other: da.Array, labels: str, by_position: bool) -> None:
    one, two = _shuffles(A), _shuffles(other)
    if one == two or A.name in other.dask.layers:
        return
    # One shuffle alone may be that of a sort, which leaves the rows in a known order.
    if (one and two) or not by_position:
        raise unmatched(labels)
    warnings.warn(str(unmatched(labels)), stacklevel=5)


def _shuffles(array: da.Array) -> set[Any]:
    return {key for layer in array.dask.layers.values() if layer.is_materialized() for key in unordered_shuffles(layer)}


def _compare_indexes(A: Any, others: Mapping[str, Any], label: str, by_position: bool) -> None:
    for name, other in others.items():
        one, two = labels_along(A, 0), labels_along(other, 0)
        if one is not None and two is not None and len(one) == len(two) and not one.equals(two):
            index = "index" if is_pandas(A) else f"get_index({A.dims[0]!r})"
            message = (
                f"{label} and {name} have different indexes. To match their rows by label pass "
                f"{name}.loc[{label}.{index}], and to match them by position {name}.to_numpy()."
            )
            if not by_position:
                raise ValueError(message)
            warnings.warn(f"{message} They are matched by position.", stacklevel=4)


def _column_names(table: Table, value: Any) -> list[Any] | None:
    """The columns that `value` names, unless it is data or a path."""
    if isinstance(value, str | int | np.integer | tuple) and table.has(value):
        return [value]
    if isinstance(value, str):
        path = locate(value)
        return None if "://" in path or os.sep in value or os.path.exists(path) else [value]
    if is_instance(value, "pandas", "Index"):
        return list(value) if all(map(table.has, value)) else None
    names = isinstance(value, list | tuple) and value and all(isinstance(name, str) for name in value)
    return list(value) if names else None


def _from_table(
    table: Table, others: Mapping[str, Any], label: str, columns: Sequence[Any] | None, rows: RowChunks
) -> tuple[dict[str, da.Array], dict[str, list[Any]]]:
    wanted, vectors = {}, set()
    for name, value in others.items():
        if (names := _column_names(table, value)) is not None:
            wanted[name] = table.positions(names, label)
            vectors |= {name} if names == [value] else set()
    taken = {j for positions in wanted.values() for j in positions}
    own = [j for j in range(len(table.names)) if j not in taken]
    wanted[label] = own if columns is None else table.positions(columns, label)
    frames = {name: Frame(value) for name, value in others.items() if is_dask_frame(value)}
    if frames and isinstance(table, Frame) and is_dask_frame(table.frame):
        first = len(table.names)
        for name, frame in frames.items():
            wanted[name], first = list(range(first, first + len(frame.names))), first + len(frame.names)
            vectors |= {name} if frame.vector else set()
        table = side_by_side({label: table, **frames})
    matrices = dict(zip(wanted, table.matrices(wanted, rows), strict=True))
    found = {name: [table.names[j] for j in positions] for name, positions in wanted.items()}
    return (
        {name: matrix[:, 0] if name in vectors else matrix for name, matrix in matrices.items()},
        {name: names for name, names in found.items() if names != [None]},
    )
