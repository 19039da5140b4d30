"""pandas and Dask data frames and series."""

from __future__ import annotations

import copy
import functools
import math
import sys
import uuid
from collections.abc import Hashable, Mapping, Sequence
from itertools import accumulate, product
from typing import TYPE_CHECKING, Any, TypeGuard

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from ..._dask_internals import TextFiles, have_same_rows, text_files, unordered_shuffles
from ..._extras import is_instance
from ..._kernels import Array
from ..._types import Size
from ..base import RowChunks
from ..boxes import slices_of
from ..chunking import row_chunks
from ..labels import Labels, Run
from ..retry import in_threads, retried
from ..table import Column, Kind, Selection, Table, bytes_per_row, fill, is_index, listed
from . import arrow

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas

_READ_TOGETHER = (
    "Pass one data frame as A, and the other columns by name, as in (frame[['a', 'b', 'y']], 'y'). Or persist that "
    "frame whole, and take both from it."
)


def is_pandas(value: object) -> TypeGuard[pandas.DataFrame | pandas.Series]:
    return is_instance(value, "pandas", "DataFrame", "Series")


def is_dask_frame(value: object) -> bool:
    return is_instance(value, "dask.dataframe", "DataFrame", "Series")


def _kind(dtype: pandas.api.extensions.ExtensionDtype) -> Kind:
    plain = dtype.categories.dtype if getattr(dtype, "categories", None) is not None else dtype
    plain = getattr(plain, "numpy_dtype", plain.subtype if type(plain).__name__ == "SparseDtype" else plain)
    return plain if isinstance(plain, np.dtype) and plain.kind in "biufc" else str(dtype)


def _column(frame: Any, position: int, name: Hashable, dtype: Any) -> Column:
    """What a column of objects or of lists holds is known only if it is in memory."""
    column = Column(position, name, _kind(dtype))
    if not isinstance(column.kind, str):
        return column
    values = frame.iloc[:, position] if is_pandas(frame) else None
    if hasattr(dtype, "pyarrow_dtype"):
        stored = None if values is None else values.array.__arrow_array__()
        return arrow.column_of(position, name, dtype.pyarrow_dtype, lambda _: stored)
    if values is None or dtype != np.dtype(object) or (len(values) and isinstance(values.iloc[0], str)):
        return column
    return _of_objects(column, values.dropna())


def _of_objects(column: Column, values: pandas.Series) -> Column:
    """pandas reads Parquet's decimals and lists as objects."""
    if sys.modules["pandas"].api.types.infer_dtype(values) == "decimal":
        return column._replace(kind=np.dtype(float))
    if not len(values) or not all(isinstance(value, list | np.ndarray) for value in values):
        return column
    dtypes = set()
    for value in values:
        own = np.asarray(value) if isinstance(value, np.ndarray) or all(map(np.isscalar, value)) else None
        if own is None or own.ndim != 1 or own.dtype.kind not in "biufc":
            return column
        dtypes.add(own.dtype)
    return column._replace(kind=np.result_type(*dtypes)).of_lists(map(len, values))


def _in_order(part: pandas.DataFrame, labels: pandas.Index, used: Sequence[int]) -> dict[int, int]:
    """For the `used` of the frame's columns, where this partition has them. Dask does not hold it to the `labels`."""
    if part.columns.equals(labels):
        return {j: j for j in used}
    places = {j: np.flatnonzero(part.columns.isin([labels[j]])) for j in used}
    if odd := [labels[j] for j in used if len(places[j]) != 1 or labels.isin([labels[j]]).sum() > 1]:
        raise ValueError(
            f"A partition of the Dask frame has the columns {listed(list(part.columns))}, and so not exactly one "
            f"{odd[0]!r}, which the frame declares. Give all its files the same columns, or select those that all have."
        )
    return {j: int(found[0]) for j, found in places.items()}


def labels_of(values: pandas.Series) -> Labels:
    dtype = values.dtype
    if isinstance(dtype, sys.modules["pandas"].CategoricalDtype):
        categories = dtype.categories
        # Dask gives each partition sorted categories of its own. Those of intervals would not be sorted as text.
        is_sorted = categories.is_monotonic_increasing and categories.inferred_type not in ("interval", "period")
        return Labels([_run(categories.to_series()).taken(values.array.codes, declared=not is_sorted)])
    if _is_of_arrow(dtype):
        return arrow.labels_of(values.array.__arrow_array__())
    return Labels([_run(values)])


def _is_of_arrow(dtype: object) -> bool:
    return str(getattr(dtype, "storage", "")).startswith("pyarrow")


def _run(values: pandas.Series) -> Run:
    dtype = values.dtype
    if isinstance(dtype, np.dtype):
        return Run.of(values.to_numpy())
    if _is_of_arrow(dtype) and len(values):
        return arrow.labels_of(values.array.__arrow_array__().combine_chunks()).runs[0]
    if getattr(dtype, "tz", None):
        return Run.of(values.dt.tz_convert(None).to_numpy())
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype"):
        return Run.of(np.ma.array(values.to_numpy(dtype.numpy_dtype, na_value=0), mask=values.isna().to_numpy()))
    return Run.of(values.to_numpy(object))


def _block(part: pandas.DataFrame, labels: pandas.Index, selection: Selection) -> Array | Labels:
    if column := selection.labels:
        own = column.position
        return labels_of(part.iloc[:, _in_order(part, labels, [own])[own]]) if len(part) else Labels([])
    out = np.empty((len(part), len(selection.picks)), selection.dtype)
    if len(part):
        places = _in_order(part, labels, [pick.column.position for pick in selection.picks])
        fill(out, selection.picks, lambda column: _values(part.iloc[:, places[column.position]], column, out.dtype))
    return out


def _values(values: pandas.Series, column: Column, dtype: np.dtype) -> Array:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind != "O":
        return values.to_numpy()
    if column.length is None:
        return values.to_numpy(dtype, na_value=np.nan)
    if hasattr(values.dtype, "pyarrow_dtype"):
        return arrow.values_of(values.array.__arrow_array__(), column)
    lists = values.dropna().tolist()
    return column.as_rows(np.array(lists, dtype), np.array(list(map(len, lists))), values.notna().to_numpy())


def _refuse_other_headers(frame: dd.DataFrame) -> None:
    """dask.dataframe.read_csv gives the header of its first file to all later blocks of every file."""
    for text in text_files(frame):
        if not text.cut:
            continue
        files = [text.first, *text.cut]
        headers = in_threads(functools.partial(retried, _header, text), files)
        if odd := [file for file, own in zip(files, headers, strict=True) if not _fits(own, headers[0], text)]:
            raise ValueError(
                f"{odd[0].path} has other columns than {text.first.path}, or in another order, and Dask would name "
                "those of its later blocks wrongly. Read each file with its own header: "
                "dask.dataframe.concat([dask.dataframe.read_csv(path) for path in paths])."
            )


def _header(text: TextFiles, file: Any) -> list[Hashable]:
    with copy.copy(file) as opened:
        return list(text.reader(opened, nrows=0, **text.options).columns)


def _fits(own: list[Hashable], first: list[Hashable], text: TextFiles) -> bool:
    """Whether a file with its `own` header is read rightly under the `first`."""
    same_places = all(own[j : j + 1] == [name] for j, name in enumerate(first) if name in text.used)
    return same_places and (len(own) == len(first) or text.has_usecols)


class Frame(Table):
    def __init__(self, frame: Any, columns: list[Column] | None = None) -> None:
        self.vector = frame.ndim == 1
        self.frame = frame.to_frame() if self.vector else frame
        if columns is None:
            if is_dask_frame(frame):
                _refuse_other_headers(frame)
            named = enumerate(zip([frame.name] if self.vector else frame.columns, self.frame.dtypes, strict=True))
            columns = [_column(self.frame, j, *own) for j, own in named if self.vector or not is_index(own[0])]
        super().__init__(columns)
        self.vector &= len(self.picks) == 1
        if is_dask_frame(frame):
            self._hint = "Lists and decimals of Parquet are read by its path, and not from a Dask frame. "

    def _leaving_out(self, label: str, names: list[Hashable]) -> str:
        return f"{label}.drop(columns={names!r})"

    def _matrices(self, selections: Sequence[Selection], rows: RowChunks) -> list[da.Array]:
        if is_dask_frame(self.frame):
            frame = self.frame.optimize()
            graph = dict(frame.__dask_graph__())
            keys = frame.__dask_keys__()
            sizes: tuple[Size, ...] = (math.nan,) * frame.npartitions
        else:
            sizes = lengths = row_chunks(len(self.frame), bytes_per_row(selections), rows)
            keys = list(product([f"rhqr-frame-{uuid.uuid4().hex}"], range(len(sizes))))
            parts = (self.frame.iloc[own] for own in slices_of(lengths))
            graph = {key: DataNode(key, part) for key, part in zip(keys, parts, strict=True)}
        matrices = []
        for selection in selections:
            name = f"rhqr-columns-{uuid.uuid4().hex}"
            what = self.frame.columns, selection
            tasks = {(name, i, 0): Task((name, i, 0), _block, TaskRef(key), *what) for i, key in enumerate(keys)}
            layers: Any = {keys[0][0]: graph, name: tasks}
            whole = HighLevelGraph(layers, {keys[0][0]: set(), name: {keys[0][0]}})
            chunks = (sizes, (len(selection.picks),))
            matrices.append(da.Array(whole, name, chunks, meta=np.empty((0, 0), selection.dtype)))
        return matrices


def side_by_side(frames: Mapping[str, Frame]) -> Frame:
    """Dask frames as one, since apart each would run its own merges and shuffles, and order the rows its own way."""
    labels = " and ".join(frames)
    first, *others = (table.frame for table in frames.values())
    related = have_same_rows(first, *others)
    if not related and all(frame.known_divisions for frame in (first, *others)):
        ends = first.divisions[0], first.divisions[-1]
        if any((frame.divisions[0], frame.divisions[-1]) != ends for frame in others):
            raise _other_rows(labels)
        others = [frame.repartition(divisions=first.divisions) for frame in others]
    elif not related or any(frame.npartitions != first.npartitions for frame in others):
        raise unmatched(labels)
    meta = dict(enumerate(dtype for frame in (first, *others) for dtype in frame.dtypes))
    options = {"meta": meta, "align_dataframes": False, "enforce_metadata": False}
    join = functools.partial(_join, labels, related, [frame.columns for frame in (first, *others)])
    joined = sys.modules["dask.dataframe"].map_partitions(join, first, *others, **options)
    if (shuffles := _count_shuffles(joined)) and shuffles > max(map(_count_shuffles, (first, *others))):
        raise unmatched(labels)
    offsets = accumulate((len(table.frame.columns) for table in frames.values()), initial=0)
    placed = zip(frames.values(), offsets, strict=False)
    return Frame(joined, [own._replace(position=own.position + by) for table, by in placed for own in table.columns])


def unmatched(labels: str) -> ValueError:
    return ValueError(
        f"The rows of {labels} cannot be matched: they are computed apart, and a merge or shuffle orders its rows "
        f"differently each time. {_READ_TOGETHER}"
    )


def _other_rows(labels: str) -> ValueError:
    return ValueError(f"{labels} do not have the same rows under the same index. {_READ_TOGETHER}")


def _count_shuffles(frame: dd.DataFrame) -> int:
    return len(unordered_shuffles(frame.optimize().__dask_graph__()))


def _join(labels: str, related: bool, declared: list[pandas.Index], *parts: pandas.DataFrame) -> pandas.DataFrame:
    if not all(parts[0].index.equals(other.index) for other in parts[1:]):
        raise _other_rows(labels)
    if not related and not parts[0].index.is_unique:
        raise unmatched(labels)
    ordered = []
    for part, own in zip(parts, declared, strict=True):
        same = part.columns.equals(own)
        ordered.append(part if same else part.iloc[:, list(_in_order(part, own, range(len(own))).values())])
    return sys.modules["pandas"].concat([part.reset_index(drop=True) for part in ordered], axis=1, ignore_index=True)
