"""A matrix with its right-hand sides and weights, taken so that their rows stay together."""

import os
import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import zarr
from dask.typing import Key

from .._dask_internals import sliced_in, unordered_shuffles
from .._extras import is_instance
from .._types import MatrixLike, Size, StorageOptions, is_known
from .._warnings import warn
from .base import Input, RowChunks
from .chunking import row_chunks, sparse_chunks
from .formats.columnar import columnar_table
from .formats.frames import Frame, is_dask_frame, is_pandas, side_by_side, unmatched
from .formats.npy import mapped_input
from .labelled import Axes, is_data_array, labels_along
from .labels import LABELS, Labels, labels_in_memory
from .layers import chunked, sliced, source_layers
from .paths import locate
from .recognize import as_array, opened_if_named, recognize
from .slabs import with_short_slabs
from .table import Column, Table, find_columns


class Problem(NamedTuple):
    """A matrix and what goes with its rows. `b` is 1-D or 2-D. `b` and `weights` may have other row chunks than A."""

    A: da.Array
    b: da.Array | None
    weights: da.Array | None
    names: dict[str, list[Any]]  # the names of the columns of each array that has any, by the label of the array
    precisions: list[float] | None = None  # the eps of each column of A, if they differ
    samples: Axes | None = None  # the labels of the rows, if A is an xarray that has been flattened
    features: Axes | None = None  # and those of its columns
    was_unnamed: bool = False  # as for a Table
    categorical: Mapping[Hashable, da.Array] = {}  # columns of Labels, by their names
    cluster: da.Array | None = None  # a column of Labels, or of anything that `Labels.of` takes

    @property
    def shape(self) -> tuple[Size, ...]:
        """The shape of A. A Problem can be passed in place of its matrix."""
        return self.A.shape


@dataclass(frozen=True)
class Names:
    """Columns of a table, where a list of their names could be taken for data or for paths."""

    names: Sequence[Hashable]


class _Named(NamedTuple):
    array: da.Array
    names: list[Hashable] | None
    precisions: list[float] | None = None


def take_problem(
    A: MatrixLike | Table,
    b: MatrixLike | Hashable = None,
    weights: MatrixLike | Hashable = None,
    *,
    label: str = "A",
    storage_options: StorageOptions = None,
    columns: Sequence[Hashable] | None = None,
    rows: RowChunks = None,
    by_position: bool = False,
    stays_sparse: Callable[[int], bool] = lambda side: False,
    by_long_side: bool = False,
    categorical: Sequence[Hashable] = (),
    cluster: Any = None,
) -> Problem:
    """`columns` names the columns of a table that make up A. With `by_position`, rows that may not match only warn.

    `stays_sparse` says, given the short side of a sparse A, whether the job never makes a chunk of it dense. The
    chunks are then cut by their nonzeros, and so are larger, unless `rows` are asked for. A job that goes
    `by_long_side` reads a wide A by its columns. The `categorical` columns of a table are not part of A, and
    nor is one that `cluster` names, unless it is among the `columns`.
    """
    if isinstance(A, Problem):
        return A._replace(A=_for_reading(A.A, by_long_side, stays_sparse))
    others: dict[str, Any] = {name: value for name, value in (("b", b), ("weights", weights)) if value is not None}
    _compare_indexes(A, others | {"cluster": cluster}, label, by_position)
    found = recognize(A, label, storage_options)
    if isinstance(found, Input) and found.nonzeros is not None and not rows and stays_sparse(min(found.shape)):
        found = chunked(found, sparse_chunks(found))
    if isinstance(found, Table):
        parts, labels = _from_table(found, others, label, columns, rows, categorical, cluster)
    elif categorical:
        raise TypeError(
            f"categorical takes the names of columns, and {label} is an array, which has none. Pass a data frame or "
            "Parquet. For a Dask array of codes, pass dask.dataframe.from_dask_array(array, columns=names)."
        )
    else:
        labels = []
        index = labels_along(A, 1)
        array = as_array(found, label, rows=rows, beside=b, cut=_may_cut(found, stays_sparse))
        parts = {label: _Named(array, None if index is None else list(index))}
    matrix = parts[label].array
    for name in others.keys() - parts.keys():
        other = recognize(others[name], name, storage_options, (1, 2))
        array = as_array(other, name, ndims=(1, 2), rows=matrix.chunks[0], beside=matrix)
        parts[name] = _Named(array, other.names if isinstance(other, Table) else None)
        _compare_shuffles(matrix, array, f"{label} and {name}", by_position)
        _compare_orders(found, other, f"{label} and {name}")
    if cluster is not None and len(labels) == len(categorical):
        labels.append(_as_clusters(cluster, found, matrix, label, storage_options))
    arrays = {name: part.array for name, part in parts.items()}
    names = {name: part.names for name, part in parts.items() if part.names is not None and part.names != [None]}
    return Problem(
        A=_for_reading(matrix, by_long_side, stays_sparse),
        b=arrays.get("b"),
        weights=arrays.get("weights"),
        names=names,
        precisions=parts[label].precisions,
        was_unnamed=isinstance(found, Table) and found.was_unnamed,
        categorical=dict(zip(categorical, labels, strict=False)),
        cluster=None if cluster is None else labels[-1],
    )


def _as_clusters(value: Any, A: object, matrix: da.Array, label: str, storage_options: StorageOptions) -> da.Array:
    """Clusters that are not read together with a table. `matrix` is made of `A`, and is called `label`."""
    if isinstance(value, list | tuple) and (len(value) == matrix.shape[0] or not _are_paths(value)):
        value = np.array(value, object)
    found = _table_or_array(opened_if_named(value, "cluster", storage_options))
    shape = (None, len(found.names)) if isinstance(found, Table) else getattr(found, "shape", ())
    if not shape or shape[1:] not in ((), (1,)):
        raise ValueError(
            "cluster must be one label for each row, or the name of a column. Errors are clustered one way only: for "
            "clusters within larger ones, pass the larger."
        )
    array = _clusters_beside(matrix, found)
    _compare_shuffles(matrix, array, f"{label} and cluster", by_position=False)
    _compare_orders(A, found, f"{label} and cluster")
    return array


def _table_or_array(value: Any) -> Any:
    """Clusters from a library of tables become a Table, which reads labels of any type."""
    if is_instance(value, "pandas", "Index") or is_instance(value, "pandas.api.extensions", "ExtensionArray"):
        value = sys.modules["pandas"].Series(value)
    elif is_instance(value, "polars", "Series"):
        value = value.to_frame()
    elif is_instance(value, "pyarrow", "Array", "ChunkedArray"):
        value = sys.modules["pyarrow"].table({"cluster": value})
    elif is_data_array(value) and value.dtype.kind not in "biuf":
        value = value.data
    return Frame(value) if is_pandas(value) or is_dask_frame(value) else columnar_table(value, "cluster") or value


def _clusters_beside(matrix: da.Array, value: Any) -> da.Array:
    """A table or an array of one column as a Dask array, where possible in the row chunks of `matrix`."""
    rows = matrix.chunks[0]
    if isinstance(value, Table):
        (array,) = value.matrices({}, rows, [value.label_column(value.names[0], "cluster")])
        return array
    if type(value) in (np.ndarray, np.ma.MaskedArray):
        return labels_in_memory(lambda own: Labels.of(value[own]), row_chunks(len(value), LABELS.itemsize, rows))
    if value.dtype.kind not in "biuf" and isinstance(value, da.Array | zarr.Array):
        return value if isinstance(value, da.Array) else da.from_zarr(value)
    if value.dtype.kind not in "biuf" and isinstance(value, np.memmap | Input):
        stored = value if isinstance(value, Input) else mapped_input(value)
        sizes = row_chunks(value.shape[0], value.dtype.itemsize, rows)
        return sliced(stored, [sizes, (1,)][: len(value.shape)])
    return as_array(value, "cluster", ndims=(1, 2), rows=rows, beside=matrix)


def _may_cut(A: Input | da.Array, stays_sparse: Callable[[int], bool]) -> bool:
    """Blocks from a user's own code may be sparse without saying so. A job that keeps them so leaves them whole."""
    if not isinstance(A, da.Array) or not is_known(A.size) or source_layers(A) or any(sliced_in(A)):
        return True
    return not stays_sparse(min(A.shape))


def _for_reading(A: da.Array, by_long_side: bool, stays_sparse: Callable[[int], bool]) -> da.Array:
    """A wide matrix that is to be read by its columns gets chunks for that."""
    by_columns = by_long_side and A.shape[0] < A.shape[1]
    return with_short_slabs(A, wide=True) if by_columns and _may_cut(A, stays_sparse) else A


def _compare_shuffles(A: da.Array, other: da.Array, labels: str, by_position: bool) -> None:
    one = _shuffles(A)
    two = _shuffles(other)
    if one == two or A.name in other.dask.layers:
        return
    # One shuffle alone may be that of a sort, which leaves the rows in a known order.
    if (one and two) or not by_position:
        raise unmatched(labels)
    warn(str(unmatched(labels)))


def _compare_orders(A: object, other: object, labels: str) -> None:
    """Two tables whose files have the same rows are sorted alike by any library."""
    one, two = (value.order if isinstance(value, Table) else None for value in (A, other))
    if (order := one or two) and not (one and two and one.rows == two.rows and one.by_name and two.by_name):
        warn(
            f"The rows of {labels} are matched by position, and may not belong together: {order.doubt}. Keep all "
            "columns in one table and pass their names, or pass the list of its files in the order that you mean."
        )


def _shuffles(array: da.Array) -> set[Key]:
    return {key for layer in array.dask.layers.values() if layer.is_materialized() for key in unordered_shuffles(layer)}


def _compare_indexes(A: object, others: Mapping[str, object], label: str, by_position: bool) -> None:
    for name, other in others.items():
        one = labels_along(A, 0)
        two = labels_along(other, 0)
        if one is not None and two is not None and len(one) == len(two) and not one.equals(two):
            index = f"get_index({A.dims[0]!r})" if is_data_array(A) else "index"
            message = (
                f"{label} and {name} have different indexes. To match their rows by label pass "
                f"{name}.loc[{label}.{index}], and to match them by position {name}.to_numpy()."
            )
            if not by_position:
                raise ValueError(message)
            warn(f"{message} They are matched by position.")


def _column_names(table: Table, value: Any) -> list[Hashable] | None:
    """The columns that `value` names, unless it is data or a path."""
    if isinstance(value, Names):
        return list(value.names)
    if isinstance(value, str | int | np.integer | tuple) and table.has(value):
        return [value]
    if isinstance(value, str):
        return None if _is_path(value) else [value]
    if is_instance(value, "pandas", "Index"):
        return list(value) if all(map(table.has, value)) else None
    if isinstance(value, list | tuple) and value and all(isinstance(name, str) for name in value):
        return None if all(_is_path(name) and not table.has(name) for name in value) else list(value)
    return None


def _is_path(text: str) -> bool:
    return "://" in (path := locate(text)) or os.sep in text or os.path.exists(path)


def _are_paths(values: Sequence[object]) -> bool:
    return all(isinstance(own, str | os.PathLike) and _is_path(str(own)) for own in values)


def _from_table(
    table: Table,
    others: Mapping[str, object],
    label: str,
    columns: Sequence[Hashable] | None,
    rows: RowChunks,
    categorical: Sequence[Hashable],
    cluster: Any,
) -> tuple[dict[str, _Named], list[da.Array]]:
    """The matrix and the `others` that are read together with the table, by their labels.

    Then the `categorical` columns, and the `cluster` if it is read together with them.
    """
    wanted = {}
    vectors = set()
    for name, value in others.items():
        if (names := _column_names(table, value)) is not None:
            wanted[name] = find_columns(table.names, names, label)
            if names == [value] and table.names[wanted[name][0]] == value:
                vectors.add(name)
    labels = [table.label_column(name, label) for name in categorical]
    if len(set(labels)) < len(labels):
        raise ValueError(f"categorical={categorical} has a column twice. Give each once.")
    as_levels = {j for j, pick in enumerate(table.picks) if pick.column in labels}
    taken = {j for positions in wanted.values() for j in positions}
    if both := sorted(taken & as_levels):
        raise ValueError(f"{table.names[both[0]]!r} cannot be both categorical and b or the weights. Name it once.")
    if named := _cluster_column(table, cluster, label):
        labels.append(named)
    own = [j for j, pick in enumerate(table.picks) if j not in taken and pick.column != named]
    chosen = own if columns is None else find_columns(table.names, columns, label)
    wanted[label] = [j for j in chosen if j not in as_levels]
    frames = {name: Frame(value) for name, value in {**others, "cluster": cluster}.items() if is_dask_frame(value)}
    if frames and isinstance(table, Frame) and is_dask_frame(table.frame):
        first = len(table.names)
        for name, frame in frames.items():
            wanted[name] = list(range(first, first + len(frame.names)))
            first += len(frame.names)
        vectors |= {name for name, frame in frames.items() if frame.vector}
        table = side_by_side({label: table, **frames})
        if len(last := wanted.pop("cluster", [])) == 1:
            labels.append(table.picks[last[0]].column)
    arrays = table.matrices(wanted, rows, labels)
    parts = {}
    for (name, positions), matrix in zip(wanted.items(), arrays, strict=False):
        array = matrix[:, 0] if name in vectors else matrix
        parts[name] = _Named(array, [table.names[j] for j in positions], table.precisions(positions))
    return parts, arrays[len(wanted) :]


def _cluster_column(table: Table, value: Any, label: str) -> Column | None:
    """The column that `value` names, unless it is data or a path."""
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    if isinstance(value, list) and len(value) == 2 and all(map(table.has_labels, value)):
        raise ValueError(f"Errors are clustered one way only. Pass one of {value} as cluster.")
    is_name = isinstance(value, str | int | np.integer | tuple) and table.has_labels(value)
    return table.label_column(value, label) if is_name or (isinstance(value, str) and not _is_path(value)) else None
