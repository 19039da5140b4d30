"""Arrow tables and Polars frames, which give any run of their rows. A lazy Polars frame is read by the tasks."""

import os
import re
import sys
from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np

from ..._extras import is_instance
from ..._kernels.arrays import Array, aligned_empty
from ..._warnings import warn
from ..base import Input, RowChunks
from ..boxes import Index
from ..chunking import row_chunks
from ..labels import LABELS, Labels, Run, Texts, labels_in_memory
from ..layers import chunked, sliced
from ..table import SAMPLED_ROWS, Column, Kind, Selection, Table, bytes_per_row, fill, is_index, listed
from . import arrow

if TYPE_CHECKING:
    import polars
    import pyarrow


def columnar_table(value: Any, label: str) -> Table | None:
    """None unless `value` is a table of Arrow or Polars, or one of their columns of lists."""
    if is_instance(value, "pyarrow", "Array", "ChunkedArray") and "list" in str(value.type):
        return ArrowTable(sys.modules["pyarrow"].table([value], names=[""]))
    if is_instance(value, "polars", "Series") and value.dtype == sys.modules["polars"].List:
        return PolarsTable(value.to_frame(), len(value))
    if is_instance(value, "pyarrow", "Table", "RecordBatch"):
        return ArrowTable(value)
    if is_instance(value, "polars", "LazyFrame"):
        return _lazy_table(value, label)
    return PolarsTable(value, len(value)) if is_instance(value, "polars", "DataFrame") else None


class _Columnar(Table):
    was_unnamed = True
    in_memory = True
    rows: int

    @abstractmethod
    def read(self, rows: range, columns: set[Column]) -> Callable[[Column], Array]:
        """A function that gives these rows of any of these columns."""

    @abstractmethod
    def read_labels(self, column: Column, rows: slice) -> Labels: ...

    def _matrices(self, selections: Sequence[Selection], rows: RowChunks) -> list[da.Array]:
        sizes = row_chunks(self.rows, bytes_per_row(selections), rows)
        return [self._array(selection, sizes) for selection in selections]

    def _array(self, selection: Selection, sizes: tuple[int, ...]) -> da.Array:
        if not (column := selection.labels):
            matrix = _MatrixInMemory if self.in_memory else _Matrix
            return chunked(matrix(self, selection), [sizes, (len(selection.picks),)])
        if self.in_memory:
            return labels_in_memory(partial(self.read_labels, column), sizes)
        return sliced(_LabelColumn(self, column), [sizes, (1,)])


class _LabelColumn(Input):
    dtype = LABELS

    def __init__(self, table: _Columnar, column: Column) -> None:
        self._table = table
        self._column = column
        self.shape = table.rows, 1

    def __getitem__(self, index: Index) -> Any:
        return self._table.read_labels(self._column, index[0])


class _Matrix(Input):
    def __init__(self, table: _Columnar, selection: Selection) -> None:
        self._table = table
        self._picks = selection.picks
        self.shape = table.rows, len(selection.picks)
        self.dtype = selection.dtype

    def __getitem__(self, index: Index) -> Array:
        rows = range(self.shape[0])[index[0]]
        picks = self._picks[index[1]]
        out = aligned_empty((len(rows), len(picks)), self.dtype)
        if out.size:
            fill(out, picks, self._table.read(rows, {pick.column for pick in picks}))
        return out


class _MatrixInMemory(_Matrix):
    in_memory = True


class ArrowTable(_Columnar):
    def __init__(self, table: "pyarrow.Table | pyarrow.RecordBatch") -> None:
        super().__init__(arrow.columns_of(table.schema, table.column))
        self._table = table
        self.rows = table.num_rows

    def read(self, rows: range, columns: set[Column]) -> Callable[[Column], Array]:
        return lambda column: arrow.values_of(self._table.column(column.position).slice(rows.start, len(rows)), column)

    def read_labels(self, column: Column, rows: slice) -> Labels:
        return arrow.labels_in(self._table[rows], column.position)

    def _leaving_out(self, label: str, names: list[Hashable]) -> str:
        return f"{label}.drop_columns({names!r})"


class PolarsTable(_Columnar):
    """This needs no Arrow, which Polars' users may lack."""

    def __init__(self, frame: "polars.DataFrame | polars.LazyFrame", rows: int) -> None:
        self._frame = frame.lazy()
        self.rows = rows
        types = enumerate(self._frame.collect_schema().items())
        super().__init__(self._column(j, name, stored) for j, (name, stored) in types if not is_index(name))

    def _column(self, position: int, name: str, stored: Any) -> Column:
        polars = sys.modules["polars"]
        if not isinstance(stored, polars.List | polars.Array):
            return Column(position, name, _kind(stored))
        column = Column(position, name, _kind(stored.inner))
        if isinstance(stored, polars.Array) or isinstance(column.kind, str):
            return column.of_lists([getattr(stored, "size", 0)])
        first = self._frame.select(polars.nth(position)).drop_nulls().head(SAMPLED_ROWS).collect().to_series()
        return column.of_lists(first.list.len())

    def _selection(self, label: str, positions: Sequence[int]) -> Selection:
        types = self._frame.collect_schema()
        if times := [name for j in positions if types[str(name := self.picks[j].column.name)].is_temporal()]:
            warn(
                f"{label} has the dates or times {listed(times)}, which count as the numbers that Polars stores. Cast "
                f"them to numbers, or leave them out: {self._leaving_out(label, times)}."
            )
        return super()._selection(label, positions)

    def _collect(self, rows: range, columns: set[Column]) -> "polars.DataFrame":
        chosen = sys.modules["polars"].nth(sorted(column.position for column in columns))
        part = self._frame.slice(rows.start, len(rows)).select(chosen).collect()
        if len(part) != len(rows):
            raise RuntimeError("The files of a lazy Polars frame have changed since the call. Repeat the call.")
        return part

    def read(self, rows: range, columns: set[Column]) -> Callable[[Column], Array]:
        part = self._collect(rows, columns)
        return lambda column: _values(part.get_column(str(column.name)), column)

    def read_labels(self, column: Column, rows: slice) -> Labels:
        return Labels([_run(self._collect(range(self.rows)[rows], {column}).to_series())])

    def _leaving_out(self, label: str, names: list[Hashable]) -> str:
        return f"{label}.drop({names!r})"


class _LazyPolarsTable(PolarsTable):
    in_memory = False

    def __init__(self, frame: "polars.LazyFrame", first_path: str) -> None:
        super().__init__(frame, frame.select(sys.modules["polars"].len()).collect().item())
        self._folder = None if os.path.isabs(first_path) or "://" in first_path else os.getcwd()

    def _collect(self, rows: range, columns: set[Column]) -> "polars.DataFrame":
        if self._folder not in (None, os.getcwd()):
            raise FileNotFoundError(
                f"A lazy Polars frame scans a path that is relative to {self._folder}, and this task runs in "
                f"{os.getcwd()}. Scan the absolute path."
            )
        return super()._collect(rows, columns)


def _kind(stored: "polars.DataType") -> Kind:
    polars = sys.modules["polars"]
    if stored.is_integer() or stored.is_float() or stored == polars.Boolean:
        return np.dtype(getattr(np, str(stored).lower().replace("boolean", "bool_"), float))  # NumPy has no int128
    return np.dtype(float) if stored.is_decimal() or stored.is_temporal() or stored == polars.Null else str(stored)


def _values(values: "polars.Series", column: Column) -> Array:
    polars = sys.modules["polars"]
    if column.length is None:
        return _numbers(values, column)
    lists = values.drop_nulls()
    lengths = (lists.arr if isinstance(lists.dtype, polars.Array) else lists.list).len().to_numpy()
    entries = lists.reshape((-1,)) if len(lists) else polars.Series(dtype=polars.Float64)
    return column.as_rows(_numbers(entries, column), lengths, values.is_not_null().to_numpy())


def _numbers(values: "polars.Series", column: Column) -> Array:
    as_they_are = not values.null_count() and column.kind != np.float64
    values = values.to_physical() if values.dtype.is_temporal() else values
    return (values if as_they_are else values.cast(float)).to_numpy()


def _run(values: "polars.Series") -> Run:
    polars = sys.modules["polars"]
    stored = values.dtype
    gaps = values.is_null().to_numpy() if values.null_count() else None
    if isinstance(stored, polars.Enum):
        codes = values.to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
        return _run(stored.categories).taken(codes, declared=not stored.categories.is_sorted())
    if stored in (polars.String, polars.Categorical):
        texts = values.cast(polars.String).fill_null("")
        offsets = np.cumsum(np.append(0, texts.str.len_bytes().to_numpy()), dtype=np.int64)
        return Run.with_gaps(Texts(offsets, np.frombuffer(texts.str.join("").item().encode(), np.uint8)), gaps)
    if stored.is_integer() or stored == polars.Boolean:
        return Run.with_gaps(values.fill_null(strategy="zero").to_numpy(), gaps)
    return Run.of(values.to_numpy())


def _lazy_table(frame: "polars.LazyFrame", label: str) -> Table:
    """Polars' own plan shows whether a run of rows costs only their reading: the scan then takes the slice."""
    plan, other = (frame.slice(first, 1).explain() for first in (0, 1))
    steps = re.sub(r'["\[].*', "", plan)  # without the names of files and columns
    if "SCAN" not in steps:  # all its data is in memory
        return PolarsTable(whole := frame.collect(), len(whole))
    differing = set(other.splitlines()) - set(plan.splitlines())
    scan = re.search(r"(?:Parquet|Ipc) SCAN \[(.*)", plan)
    alone = steps.count("SCAN") == 1 and not re.search("JOIN|UNION", steps)
    if scan and alone and differing and all(line.lstrip().startswith("SLICE: Positive") for line in differing):
        return _LazyPolarsTable(frame, scan[1])
    raise TypeError(
        f"{label} is a lazy Polars frame that cannot be read in parts: only a scan of Parquet or IPC files can, with "
        f"steps that take each row alone and drop none. Write it with {label}.sink_parquet(path) and pass that path, "
        f"or pass {label}.collect() if that fits in memory."
    )
