"""Parquet files, one or many. Their footers give the rows of every chunk before anything is read."""

import bisect
import re
import threading
import uuid
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, groupby
from typing import TYPE_CHECKING, NamedTuple

import dask.array as da
import fsspec
import numpy as np
from dask.utils import natural_sort_key
from fsspec.implementations.local import LocalFileSystem

from ..._extras import require
from ..._kernels.arrays import Array, aligned_empty
from ..._kernels.mosaic import fill_rows
from .. import base, chunking
from ..base import Input, Placed, RowChunks, Selection, Table, bytes_per_row, replaced
from ..boxes import Index, Lengths, joined, shape_of
from ..layers import chunked
from ..paths import Location, plain_filesystem
from ..retry import in_threads, retried

if TYPE_CHECKING:
    import pyarrow
    from pyarrow.parquet import ParquetFile

SUFFIX = re.compile(r"\.(parquet|parq|pq)/?$")

_BATCH_BYTES = 2**23
_KEPT_FOOTERS = 4

# A local read takes a few pages of each column. For up to this many, Arrow may keep that memory for the next read,
# since getting it anew costs a fifth more time.
_FEW_COLUMNS = 16


class RowGroup(NamedTuple):
    path: str
    number: int
    rows: int
    nbytes: int


class ParquetFiles(NamedTuple):
    """The files of one table. `root` is the file or folder that was named, or None for a pattern."""

    filesystem: fsspec.AbstractFileSystem
    root: str | None
    paths: list[str]


class _Footer(NamedTuple):
    kinds: dict[Hashable, np.dtype | str]
    groups: list[RowGroup]


class _Version(NamedTuple):
    opening: str
    path: str
    marks: tuple[str, ...]  # whatever changes when the file does


# The footers that this process read last. That of a file with many row groups can be as large as a task's rows.
_footers: dict[_Version, "pyarrow.parquet.FileMetaData"] = {}
_footers_lock = threading.Lock()


def _marks(filesystem: fsspec.AbstractFileSystem, path: str) -> tuple[str, ...]:
    filesystem.invalidate_cache(path)
    info = filesystem.info(path)
    return tuple(str(info.get(name)) for name in ("size", "ino", "mtime", "created", "ETag", "etag", "LastModified"))


@contextmanager
def _opened(
    filesystem: fsspec.AbstractFileSystem, path: str, opening: str, *, streaming: bool = False
) -> Iterator["ParquetFile"]:
    """A row group is fetched in a few large requests, or with `streaming` in small ones that bound the memory."""
    arrow = require("pyarrow", "parquet")
    parquet = require("pyarrow.parquet", "parquet")
    local = type(filesystem) is LocalFileSystem
    buffer_size = 2**16 if local else 2**19 if streaming else 0
    version = _Version(opening, path, _marks(filesystem, path))
    with arrow.OSFile(path) if local else filesystem.open(path, cache_type="none") as source:
        try:
            known = _footers.get(version)
            file = parquet.ParquetFile(source, metadata=known, pre_buffer=not buffer_size, buffer_size=buffer_size)
        except arrow.ArrowInvalid as error:
            raise ValueError(f"{path} is not a complete Parquet file ({error}). Write it again.") from None
        with _footers_lock:
            _footers[version] = file.metadata
            if len(_footers) > _KEPT_FOOTERS:
                del _footers[next(iter(_footers))]
        yield file


def _row_groups(path: str, file: "ParquetFile") -> list[RowGroup]:
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    return [RowGroup(path, i, group.num_rows, group.total_byte_size) for i, group in enumerate(groups)]


def _kind(stored: "pyarrow.DataType") -> np.dtype | str:
    types = require("pyarrow", "parquet").types
    if types.is_null(stored):
        return np.dtype(float)
    number = types.is_integer(stored) or types.is_floating(stored) or types.is_boolean(stored)
    return np.dtype(str(stored).replace("halffloat", "f2").replace("float", "f4")) if number else str(stored)


def _footer(filesystem: fsspec.AbstractFileSystem, path: str, opening: str) -> _Footer:
    """The columns and row groups of a file. The index that pandas may have stored is no column."""
    with _opened(filesystem, path, opening) as file:
        index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        kinds = {field.name: _kind(field.type) for field in file.schema_arrow if field.name not in index}
        return _Footer(kinds, _row_groups(path, file))


def find_files(url: str, options: Mapping[str, object]) -> ParquetFiles:
    filesystem, root = fsspec.url_to_fs(url, **options)
    filesystem.invalidate_cache()
    if "http" in filesystem.protocol or retried(filesystem.isfile, root):
        return ParquetFiles(filesystem, root, [root])
    folder = retried(filesystem.isdir, root)
    names = retried(filesystem.find if folder else filesystem.glob, root)
    # Spark keeps unfinished files in folders that start with an underscore.
    found = [name for name in names if SUFFIX.search(name) and not (folder and re.search("/[_.]", name[len(root) :]))]
    return ParquetFiles(filesystem, root if folder else None, sorted(found, key=natural_sort_key))


class Parquet(Table):
    def __init__(self, files: ParquetFiles) -> None:
        self._opening = uuid.uuid4().hex
        footers = in_threads(lambda path: retried(_footer, files.filesystem, path, self._opening), files.paths)
        for path, footer in zip(files.paths, footers, strict=True):
            if odd := sorted(map(str, footer.kinds.keys() ^ footers[0].kinds.keys())):
                raise ValueError(
                    f"Only one of {files.paths[0]} and {path} has the columns {odd}. Give files with equal columns."
                )
        self._files = files
        self._groups = [group for footer in footers for group in footer.groups if group.rows]
        self.names = list(footers[0].kinds)
        self.kinds = []
        for kinds in ({footer.kinds[name] for footer in footers} for name in self.names):
            self.kinds.append(next((kind for kind in kinds if isinstance(kind, str)), None) or np.result_type(*kinds))

    def _leaving_out(self, label: str, names: list[Hashable]) -> str:
        return f"dask.dataframe.read_parquet({label}).drop(columns={names!r})"

    def _matrices(self, selections: Sequence[Selection], rows: RowChunks) -> list[da.Array]:
        starts = list(accumulate((group.rows for group in self._groups), initial=0))
        row_bytes = max(bytes_per_row(selections), 1)
        sizes = chunking.row_chunks(starts[-1], row_bytes, rows) if rows else self._whole_groups(row_bytes)
        matrices = []
        for selection in selections:
            names = [str(self.names[j]) for j in selection.positions]
            shape = starts[-1], len(names)
            columns = ParquetMatrix(self._files, self._groups, starts, names, shape, selection.dtype, self._opening)
            matrices.append(chunked(columns, [sizes, (len(names),)]))
        return matrices

    def _whole_groups(self, row_bytes: int) -> tuple[int, ...]:
        """A row group of over twice the size of a chunk is cut, and so turned."""
        most = max(chunking.CHUNK_BYTES // row_bytes, 1)
        pieces: list[int] = []
        for group in self._groups:
            pieces += chunking.split(group.rows, -(-group.rows // max(round(group.rows / (2 * most)), 1)))
        return joined(pieces, most)


@dataclass(frozen=True)
class ParquetMatrix(Input):
    source: ParquetFiles
    groups: list[RowGroup]
    starts: list[int]
    names: list[str]
    shape: tuple[int, ...]
    dtype: np.dtype
    opening: str  # tells this table from the same files opened at another time

    def __getitem__(self, index: Index) -> Array:
        out = aligned_empty(shape_of(index), self.dtype)
        streaming = any(group.rows > len(out) for _, group in self._met(index))
        for rows, columns in self._batches(index, streaming):
            fill_rows(out[rows.start - index[0].start : rows.stop - index[0].start], columns)
        return out

    @property
    def units(self) -> tuple[Lengths, ...]:
        return tuple(group.rows for group in self.groups), 1

    def scan(self, index: Index) -> Iterator[Placed]:
        for rows, columns in self._batches(index, streaming=True):
            fill_rows(block := np.empty(shape_of((rows, index[1])), self.dtype), columns)
            yield Placed((rows, index[1]), block)

    def scanned_at_once(self) -> int:
        return base.SCAN_BYTES

    def stored_bytes(self) -> int:
        sizes = in_threads(lambda path: retried(self._stored_in, path), dict.fromkeys(g.path for g in self.groups))
        return sum(sizes)

    def _stored_in(self, path: str) -> int:
        with _opened(self.source.filesystem, path, self.opening) as file:
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            columns = (group.column(j) for group in groups for j in range(group.num_columns))
            names = set(self.names)
            return sum(column.total_compressed_size for column in columns if column.path_in_schema in names)

    def _met(self, index: Index) -> Iterator[tuple[int, RowGroup]]:
        """The row groups that `index` meets, each with the row at which it starts."""
        rows = index[0]
        met = slice(bisect.bisect_right(self.starts, rows.start) - 1, bisect.bisect_left(self.starts, rows.stop))
        return zip(self.starts[met], self.groups[met], strict=True) if all(shape_of(index)) else iter(())

    def _batches(self, index: Index, streaming: bool) -> Iterator[tuple[slice, list[Array]]]:
        """Runs of the rows of `index`, each with its columns."""
        names = self.names[index[1]]
        step = max(_BATCH_BYTES // max(len(names) * self.dtype.itemsize, 1), 1)
        for path, found in groupby(self._met(index), lambda pair: pair[1].path):
            met = list(found)
            with _opened(self.source.filesystem, path, self.opening, streaming=streaming) as file:
                now = _row_groups(path, file)
                if not all(group in now for _, group in met) or not set(names) <= set(file.schema_arrow.names):
                    raise replaced(path)
                for start, group in met:
                    batches = file.iter_batches(step, [group.number], list(dict.fromkeys(names)), use_threads=False)
                    yield from _within(batches, start, index[0], names)
        if streaming or len(names) > _FEW_COLUMNS or type(self.source.filesystem) is not LocalFileSystem:
            require("pyarrow", "parquet").default_memory_pool().release_unused()

    def files(self) -> Location | None:
        plain = plain_filesystem(self.source.filesystem)
        view = repr((self.names, self.groups)) if plain is self.source.filesystem else None
        return None if self.source.root is None else Location(plain, self.source.root, view)


def _within(
    batches: Iterator["pyarrow.RecordBatch"], row: int, rows: slice, names: list[str]
) -> Iterator[tuple[slice, list[Array]]]:
    """The parts of a row group that lie in `rows`. The group starts at `row`, and may reach past either end."""
    for batch in batches:
        first = max(row, rows.start)
        end = min(row + len(batch), rows.stop)
        if first < end:
            columns = dict(zip(batch.schema.names, batch.slice(first - row, end - first).columns, strict=True))
            yield slice(first, end), [_values(columns[name]) for name in names]
        if (row := row + len(batch)) >= rows.stop:
            return


def _values(column: "pyarrow.Array") -> Array:
    return (column.cast("float64", safe=False) if column.null_count else column).to_numpy(zero_copy_only=False)
