"""Parquet files, one or many. Their footers give the rows of every chunk before anything is read."""

import bisect
import threading
import uuid
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, groupby
from typing import TYPE_CHECKING, Any, NamedTuple

import dask.array as da
import fsspec
import numpy as np
from fsspec.implementations.local import LocalFileSystem

from ..._extras import require
from ..._kernels.arrays import Array, aligned_empty
from .. import base, chunking
from ..base import DamagedError, Input, Placed, RowChunks, replaced
from ..boxes import Index, Lengths, joined, shape_of
from ..labels import LABELS, Labels, Run
from ..layers import chunked, sliced
from ..paths import Location, plain_filesystem
from ..ranged import RangedFile, naming_damage
from ..retry import in_threads, retried
from ..table import SAMPLED_ROWS, Column, Kind, Order, Pick, Selection, Table, bytes_per_row, fill, several_called
from ..versions import Version
from . import arrow
from .parts import SUFFIX, ParquetFiles

if TYPE_CHECKING:
    import pyarrow
    from pyarrow.parquet import ParquetFile

_BATCH_BYTES = 2**23
_KEPT_FOOTERS = 4

# A local read takes a few pages of each column. For up to this many, Arrow may keep that memory for the next read,
# since getting it anew costs a fifth more time.
_FEW_COLUMNS = 16

# A column of text that takes fewer bytes a row than this is stored as indices into a dictionary.
_DICTIONARY_BYTES = 2.5

# The position of a column that only the names of the folders hold.
_IN_FOLDERS = -1


class RowGroup(NamedTuple):
    path: str
    number: int
    rows: int
    nbytes: int


# The footers that this process read last. That of a file with many row groups can be as large as a task's rows.
_footers: dict[tuple[str, str], "pyarrow.parquet.FileMetaData"] = {}
_footers_lock = threading.Lock()


class _Files(NamedTuple):
    """The files of a table, as they were when it was opened."""

    filesystem: fsspec.AbstractFileSystem
    versions: dict[str, Version]
    opening: str  # tells this table from the same files opened at another time

    @contextmanager
    def opened(self, path: str, *, streaming: bool = False, coded: str | None = None) -> Iterator["ParquetFile"]:
        """A row group is fetched in a few large requests, or with `streaming` in small ones that bound the memory.

        The column that is to stay `coded` comes as a dictionary, if it is stored as a small one.
        """
        if path in self.versions:
            self.versions[path].require(self.filesystem, path)
        else:
            self.versions[path] = Version.of(self.filesystem, path)
        pyarrow = require("pyarrow", "parquet")
        local = type(self.filesystem) is LocalFileSystem
        remote = RangedFile(self.filesystem, path, self.versions[path].size, reads_ahead=False)
        try:
            with naming_damage(path, pyarrow.ArrowInvalid), pyarrow.OSFile(path) if local else remote as source:
                buffer_size = 2**16 if local else 2**19 if streaming else 0
                file = self._with_footer(path, source, buffer_size)
                as_stored = coded is not None and _has_small_dictionary(file, coded)
                yield self._with_footer(path, source, buffer_size, read_dictionary=[coded]) if as_stored else file
        except DamagedError:
            self.versions[path].require(self.filesystem, path)
            raise

    def _with_footer(self, path: str, source: object, buffer_size: int, **options: object) -> "ParquetFile":
        options |= {"pre_buffer": not buffer_size, "buffer_size": buffer_size, "page_checksum_verification": True}
        known = _footers.get((self.opening, path))
        try:
            file = require("pyarrow.parquet", "parquet").ParquetFile(source, metadata=known, **options)
        except require("pyarrow", "parquet").ArrowInvalid as error:
            raise DamagedError(f"{path} is not a complete Parquet file ({error}). Write it again.") from None
        with _footers_lock:
            _footers[self.opening, path] = file.metadata
            if len(_footers) > _KEPT_FOOTERS:
                del _footers[next(iter(_footers))]
        return file


def _has_small_dictionary(file: "ParquetFile", name: str) -> bool:
    if [name] not in (leaves := file.reader.column_paths) or not file.num_row_groups:
        return False
    stored = file.metadata.row_group(0).column(leaves.index([name]))
    return (
        stored.physical_type == "BYTE_ARRAY" and stored.total_uncompressed_size < _DICTIONARY_BYTES * stored.num_values
    )


def _row_groups(path: str, file: "ParquetFile") -> list[RowGroup]:
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    return [RowGroup(path, i, group.num_rows, group.total_byte_size) for i, group in enumerate(groups)]


class Parquet(Table):
    def __init__(self, found: ParquetFiles) -> None:
        self._found = found
        self._files = _Files(found.filesystem, {}, uuid.uuid4().hex)
        footers = in_threads(lambda path: retried(self._footer, path), found.paths)
        self._schemas = {path: schema for path, (schema, _) in zip(found.paths, footers, strict=True)}
        self._groups = [group for _, groups in footers for group in groups if group.rows]
        self._samples: dict[str, pyarrow.Array | None] = {}
        self._faults: dict[Hashable, Callable[[], ValueError]] = {}  # a column's fault does no harm unless it is used
        super().__init__(self._columns_of(found.snapshot.schema) if found.snapshot else self._merged_columns())
        if found.doubt:
            rows = [sum(group.rows for group in groups) for _, groups in footers]
            self.order = Order(rows, found.snapshot is None, found.doubt)

    def _footer(self, path: str) -> tuple["pyarrow.Schema", list[RowGroup]]:
        with self._files.opened(path) as file:
            return file.schema_arrow, _row_groups(path, file)

    def _columns_of(self, schema: "pyarrow.Schema") -> list[Column]:
        return arrow.columns_of(schema, lambda position: self._sample(schema.field(position).name))

    def _sample(self, name: str) -> "pyarrow.Array | None":
        """Some rows of a column, of which one at least is not null."""
        if name not in self._samples:
            paths = (path for path, schema in self._schemas.items() if name in schema.names)
            found = (retried(self._sample_in, path, name) for path in paths)
            self._samples[name] = next((rows for rows in found if rows is not None), None)
        return self._samples[name]

    def _sample_in(self, path: str, name: str) -> "pyarrow.Array | None":
        with self._files.opened(path, streaming=True) as file:
            batches = file.iter_batches(SAMPLED_ROWS, columns=[name], use_threads=False)
            columns = (batch.column(batch.schema.names.index(name)) for batch in batches)
            return next((rows for rows in columns if rows.null_count < len(rows) and rows.type.num_fields), None)

    def _merged_columns(self) -> list[Column]:
        """The columns of any file, by name, each with a kind that holds its values in all files."""
        alike = groupby(self._schemas.items(), lambda pair: (pair[1], arrow.index_names(pair[1])))
        by_path = {next(run)[0]: self._columns_of(schema) for (schema, _), run in alike}  # one of each run of files
        variants: dict[Hashable, dict[str, Column]] = {}
        for path, columns in by_path.items():
            for column in columns:
                variants.setdefault(column.name, {})[path] = column
            for name, count in Counter(column.name for column in columns).items():
                if count > 1:
                    self._faults[name] = partial(several_called, name, path)
        for name, own in variants.items():
            if lacking := next((path for path in by_path if path not in own), None):
                self._faults[name] = partial(self._only_in_one, name, next(iter(own)), lacking)
        return [self._merged(j, name, own) for j, (name, own) in enumerate(variants.items())]

    def _only_in_one(self, name: Hashable, having: str, lacking: str) -> ValueError:
        return ValueError(
            f"Only one of {having} and {lacking} has the columns {[name]}. Give files with equal columns, or leave it "
            f"out: with --columns, or {self._leaving_out('path', [name])}."
        )

    def _merged(self, position: int, name: Hashable, variants: dict[str, Column]) -> Column:
        """A file whose column is all null may have no type for it, and then says nothing of any lists."""
        kinds: set[Kind] = {column.kind for column in variants.values()}
        typed = (own for path, own in variants.items() if own.length or not _is_null(self._schemas[path], own))
        if len(lengths := {column.length for column in typed} or {None}) > 1:
            kinds.add("lists of unequal lengths")
        if text := min((kind for kind in kinds if isinstance(kind, str)), default=None):
            return Column(position, name, text)
        return Column(position, name, np.result_type(*kinds), lengths.pop())

    def _leaving_out(self, label: str, names: list[Hashable]) -> str:
        """Dask's frames turn lists and decimals into text."""
        files = self._found.as_code(label)
        if any(_needs_arrow(field.type) for schema in self._schemas.values() for field in schema):
            options = "hive_partitioning=False, extra_columns='ignore'"
            return f"polars.scan_parquet({files}, {options}).drop({names!r}, strict=False)"
        options = "" if all(map(SUFFIX.search, self._found.paths)) else ", parquet_file_extension=None"
        options += ", dataset={'partitioning': None}" * any("=" in path for path in self._found.paths)
        return f"dask.dataframe.read_parquet({files}{options}).drop(columns={names!r}, errors='ignore')"

    def _selection(self, label: str, positions: Sequence[int]) -> Selection:
        for name in (self.picks[j].column.name for j in positions):
            if name in self._faults:
                raise self._faults[name]()
        return super()._selection(label, positions)

    def has_labels(self, name: object) -> bool:
        return self.has(name) or (isinstance(name, str) and self._found.partition(name) is not None)

    def label_column(self, name: Hashable, label: str) -> Column:
        if self.has(name) or (values := self._found.partition(name)) is None:
            if name in self._faults:
                raise self._faults[name]()
            return super().label_column(name, label)
        if outside := [path for path in self._found.paths if path not in values]:
            raise ValueError(
                f"{outside[0]} lies in no folder {name}=..., as other files of {label} do. Move it to one, or pass a "
                "list of the other files."
            )
        return Column(_IN_FOLDERS, name, "partition")

    def _matrices(self, selections: Sequence[Selection], rows: RowChunks) -> list[da.Array]:
        starts = list(accumulate((group.rows for group in self._groups), initial=0))
        row_bytes = max(bytes_per_row(selections), 1)
        sizes = chunking.row_chunks(starts[-1], row_bytes, rows) if rows else self._whole_groups(row_bytes)
        matrices = []
        for selection in selections:
            picks, dtype = selection
            shape = starts[-1], len(picks)
            matrix = ParquetMatrix(self._files, self._found.root, self._groups, starts, picks, shape, dtype)
            labels = selection.labels
            matrices.append(self._labels(matrix, labels, sizes) if labels else chunked(matrix, [sizes, shape[1:]]))
        return matrices

    def _labels(self, matrix: "ParquetMatrix", column: Column, sizes: tuple[int, ...]) -> da.Array:
        """Labels cannot be turned. Where the chunks cut a row group, one task reads its labels for all of them."""
        in_folders = self._found.partition(column.name) if column.position == _IN_FOLDERS else None
        if in_folders is None and not set(accumulate(sizes)) <= set(matrix.starts):
            sizes = joined([group.rows for group in self._groups], max(sizes))
        return sliced(_LabelColumn(matrix, in_folders), [sizes, (1,)])

    def _whole_groups(self, row_bytes: int) -> tuple[int, ...]:
        """Chunks of whole row groups. One of three chunks or more is cut into pieces of about two, and so turned."""
        most = max(chunking.CHUNK_BYTES // row_bytes, 1)
        pieces: list[int] = []
        for group in self._groups:
            count = max(round(group.rows / (2 * most)), 1)
            pieces += chunking.split(group.rows, -(-group.rows // count))
        return joined(pieces, most)


def _is_null(schema: "pyarrow.Schema", column: Column) -> bool:
    return str(schema.field(column.position).type) == "null"


def _needs_arrow(stored: "pyarrow.DataType") -> bool:
    return "list" in str(stored) or "decimal" in str(stored)


@dataclass(frozen=True)
class ParquetMatrix(Input):
    """Some columns of a Parquet table."""

    source: _Files
    root: str | None  # as in ParquetFiles
    groups: list[RowGroup]
    starts: list[int]  # the first row of each group, and the end of the last
    picks: Sequence[Pick]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: Index) -> Array:
        out = aligned_empty(shape_of(index), self.dtype)
        streaming = any(group.rows > len(out) for _, group in self.met(index))
        for rows, values in self._batches(index, streaming):
            fill(out[rows.start - index[0].start : rows.stop - index[0].start], self.picks[index[1]], values)
        return out

    @property
    def units(self) -> tuple[Lengths, ...]:
        """The entries of a column's lists are stored together."""
        widths = tuple(len(list(run)) for _, run in groupby(pick.column.position for pick in self.picks))
        return tuple(group.rows for group in self.groups), widths if len(widths) < len(self.picks) else 1

    def scan(self, index: Index) -> Iterator[Placed]:
        for rows, values in self._batches(index, streaming=True):
            fill(block := np.empty(shape_of((rows, index[1])), self.dtype), self.picks[index[1]], values)
            yield Placed((rows, index[1]), block)

    def scanned_at_once(self) -> int:
        return base.SCAN_BYTES

    def stored_bytes(self) -> int:
        sizes = in_threads(lambda path: retried(self._stored_in, path), dict.fromkeys(g.path for g in self.groups))
        return sum(sizes)

    def _stored_in(self, path: str) -> int:
        names = {pick.column.name for pick in self.picks}
        with self.source.opened(path) as file:
            leaves = [j for j, parts in enumerate(file.reader.column_paths) if parts[0] in names]
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            return sum(group.column(j).total_compressed_size for group in groups for j in leaves)

    def met(self, index: Index) -> Iterator[tuple[int, RowGroup]]:
        """The row groups that `index` meets, each with the row at which it starts."""
        rows = index[0]
        met = slice(bisect.bisect_right(self.starts, rows.start) - 1, bisect.bisect_left(self.starts, rows.stop))
        return zip(self.starts[met], self.groups[met], strict=True) if all(shape_of(index)) else iter(())

    def _batches(self, index: Index, streaming: bool) -> Iterator[tuple[slice, Callable[[Column], Array]]]:
        """Runs of the rows of `index`, each with a function that gives its columns."""
        return ((rows, _columns_in(batch)) for rows, batch in self.record_batches(index, streaming))

    def record_batches(self, index: Index, streaming: bool) -> Iterator[tuple[slice, "pyarrow.RecordBatch"]]:
        widths = {str(pick.column.name): pick.column.length or 1 for pick in self.picks[index[1]]}
        step = max(_BATCH_BYTES // max(sum(widths.values()) * self.dtype.itemsize, 1), 1)
        coded = next(iter(widths)) if self.dtype == LABELS else None
        for path, found in groupby(self.met(index), lambda pair: pair[1].path):
            met = list(found)
            with self.source.opened(path, streaming=streaming, coded=coded) as file:
                if not {group for _, group in met} <= set(_row_groups(path, file)):
                    raise replaced(path)
                for start, group in met:
                    batches = file.iter_batches(step, [group.number], list(widths), use_threads=False)
                    yield from _within(batches, start, index[0], group)
        if streaming or len(widths) > _FEW_COLUMNS or type(self.source.filesystem) is not LocalFileSystem:
            require("pyarrow", "parquet").default_memory_pool().release_unused()

    def files(self) -> Location | None:
        plain = plain_filesystem(self.source.filesystem)
        view = repr(([str(pick.name) for pick in self.picks], self.groups)) if plain is self.source.filesystem else None
        return None if self.root is None else Location(plain, self.root, view)


class _LabelColumn(Input):
    dtype = LABELS

    def __init__(self, column: ParquetMatrix, in_folders: Mapping[str, object] | None) -> None:
        """`in_folders` has the value of each file, if the files do not hold the column."""
        self._column = column
        self._in_folders = in_folders
        self.shape = column.shape

    def __getitem__(self, index: Index) -> Any:
        if self._in_folders is None:
            return Labels.joined(self._of_batch(batch) for _, batch in self._column.record_batches(index, False))
        runs = []
        for start, group in self._column.met(index):
            rows = min(start + group.rows, index[0].stop) - max(start, index[0].start)
            runs.append(Run.of(np.array([self._in_folders[group.path]], object)).taken(np.zeros(rows, np.int8)))
        return Labels(runs)

    def _of_batch(self, batch: "pyarrow.RecordBatch") -> Labels:
        name = self._column.picks[0].name
        if name not in batch.schema.names:  # it was added to a Delta table after this file was written
            return Labels.of(np.full(len(batch), np.nan))
        return arrow.labels_in(batch, batch.schema.names.index(name))


def _within(
    batches: Iterator["pyarrow.RecordBatch"], start: int, rows: slice, group: RowGroup
) -> Iterator[tuple[slice, "pyarrow.RecordBatch"]]:
    """The parts of a row group that lie in `rows`. The group begins at `start`, and may reach past either end."""
    row = start
    last = min(rows.stop, start + group.rows)
    for batch in batches:
        first = max(row, rows.start)
        end = min(row + len(batch), last)
        if first < end:
            yield slice(first, end), batch.slice(first - row, end - first)
        if (row := row + len(batch)) >= last:
            return
    raise DamagedError(f"{group.path} is damaged (row group {group.number} has too few rows). Write it again.")


def _columns_in(batch: "pyarrow.RecordBatch") -> Callable[[Column], Array]:
    """Only a file of a Delta table can lack a column, which was added after it was written."""
    stored = dict(zip(batch.schema.names, batch.columns, strict=True))
    nulls = require("pyarrow", "parquet").nulls
    return lambda column: arrow.values_of(stored[column.name] if column.name in stored else nulls(len(batch)), column)
