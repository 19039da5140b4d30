"""pandas and Dask data frames and series."""

from __future__ import annotations

import math
import sys
import uuid
from collections.abc import Hashable, Mapping, Sequence
from itertools import accumulate, pairwise, product
from typing import TYPE_CHECKING, Any, TypeGuard

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from ..._dask_internals import have_same_rows, unordered_shuffles
from ..._extras import is_instance
from ..._kernels import Array
from ..._kernels.mosaic import fill_rows
from ..._types import Size
from ..base import RowChunks, Selection, Table, bytes_per_row
from ..chunking import row_chunks

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas

READ_TOGETHER = (
    "Pass one data frame as A, and the other columns by name, as in (frame[['a', 'b', 'y']], 'y'). Or persist that "
    "frame whole, and take both from it."
)


def is_pandas(value: object) -> TypeGuard[pandas.DataFrame | pandas.Series]:
    return is_instance(value, "pandas", "DataFrame", "Series")


def is_dask_frame(value: object) -> bool:
    return is_instance(value, "dask.dataframe", "DataFrame", "Series")


def _kind(dtype: pandas.api.extensions.ExtensionDtype) -> np.dtype | str:
    plain = dtype.categories.dtype if getattr(dtype, "categories", None) is not None else dtype
    plain = getattr(plain, "numpy_dtype", plain.subtype if type(plain).__name__ == "SparseDtype" else plain)
    return plain if isinstance(plain, np.dtype) and plain.kind in "biufc" else str(dtype)


def _block(part: pandas.DataFrame, selection: Selection) -> Array:
    out = np.empty((len(part), len(selection.positions)), selection.dtype)
    fill_rows(out, [_values(part.iloc[:, j], selection.dtype) for j in selection.positions])
    return out


def _values(column: pandas.Series, dtype: np.dtype) -> Array:
    plain = isinstance(column.dtype, np.dtype) and column.dtype.kind != "O"
    return column.to_numpy() if plain else column.to_numpy(dtype, na_value=np.nan)


class Frame(Table):
    def __init__(self, frame: Any, names: list[Hashable] | None = None) -> None:
        self.vector = frame.ndim == 1
        self.frame = frame.to_frame() if self.vector else frame
        self.names = names or ([frame.name] if self.vector else list(frame.columns))
        self.kinds = [_kind(dtype) for dtype in self.frame.dtypes]

    def _leaving_out(self, label: str, names: list[Hashable]) -> str:
        return f"{label}.drop(columns={names!r})"

    def _matrices(self, selections: Sequence[Selection], rows: RowChunks) -> list[da.Array]:
        if is_dask_frame(self.frame):
            frame = self.frame.optimize()
            graph = dict(frame.__dask_graph__())
            keys = frame.__dask_keys__()
            sizes: tuple[Size, ...] = (math.nan,) * frame.npartitions
        else:
            sizes = row_chunks(len(self.frame), bytes_per_row(selections), rows)
            keys = list(product([f"rhqr-frame-{uuid.uuid4().hex}"], range(len(sizes))))
            parts = (self.frame.iloc[first:end] for first, end in pairwise(accumulate(sizes, initial=0)))
            graph = {key: DataNode(key, part) for key, part in zip(keys, parts, strict=True)}
        matrices = []
        for selection in selections:
            name = f"rhqr-columns-{uuid.uuid4().hex}"
            tasks = {(name, i, 0): Task((name, i, 0), _block, TaskRef(key), selection) for i, key in enumerate(keys)}
            layers: Any = {keys[0][0]: graph, name: tasks}
            whole = HighLevelGraph(layers, {keys[0][0]: set(), name: {keys[0][0]}})
            chunks = (sizes, (len(selection.positions),))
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
    joined = sys.modules["dask.dataframe"].map_partitions(_join, labels, related, first, *others, **options)
    if (shuffles := _count_shuffles(joined)) and shuffles > max(map(_count_shuffles, (first, *others))):
        raise unmatched(labels)
    return Frame(joined, [name for table in frames.values() for name in table.names])


def unmatched(labels: str) -> ValueError:
    return ValueError(
        f"The rows of {labels} cannot be matched: they are computed apart, and a merge or shuffle orders its rows "
        f"differently each time. {READ_TOGETHER}"
    )


def _other_rows(labels: str) -> ValueError:
    return ValueError(f"{labels} do not have the same rows under the same index. {READ_TOGETHER}")


def _count_shuffles(frame: dd.DataFrame) -> int:
    return len(unordered_shuffles(frame.optimize().__dask_graph__()))


def _join(labels: str, related: bool, first: pandas.DataFrame, *others: pandas.DataFrame) -> pandas.DataFrame:
    if not all(first.index.equals(other.index) for other in others):
        raise _other_rows(labels)
    if not related and not first.index.is_unique:
        raise unmatched(labels)
    parts = [part.reset_index(drop=True) for part in (first, *others)]
    return sys.modules["pandas"].concat(parts, axis=1, ignore_index=True)
