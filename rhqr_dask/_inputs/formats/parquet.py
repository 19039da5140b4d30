"""Parquet files, one or many. Their footers give the rows of every chunk before anything is read."""

import bisect
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate
from typing import TYPE_CHECKING, NamedTuple

import dask.array as da
import fsspec
import numpy as np
from dask.utils import natural_sort_key
from fsspec.implementations.local import LocalFileSystem

from ..._extras import require
from ..._kernels.arrays import Array, aligned_empty
from .. import chunking
from ..base import Index, Input, RowChunks, Selection, Table, bytes_per_row, fill_rows, replaced
from ..paths import Location, plain_filesystem
from ..retry import in_threads, retried

if TYPE_CHECKING:
    import pyarrow
    from pyarrow.parquet import ParquetFile

SUFFIX = re.compile(r"\.(parquet|parq|pq)/?$")

_BATCH_BYTES = 2**23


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


@contextmanager
def _opened(filesystem: fsspec.AbstractFileSystem, path: str, *, streaming: bool = False) -> Iterator["ParquetFile"]:
    """A row group is fetched in a few large requests, or with `streaming` in small ones that bound the memory."""
    arrow = require("pyarrow", "parquet")
    parquet = require("pyarrow.parquet", "parquet")
    local = type(filesystem) is LocalFileSystem
    buffer_size = 2**16 if local else 2**19 if streaming else 0
    with arrow.OSFile(path) if local else filesystem.open(path, cache_type="none") as source:
        try:
            file = parquet.ParquetFile(source, pre_buffer=not buffer_size, buffer_size=buffer_size)
        except arrow.ArrowInvalid as error:
            raise ValueError(f"{path} is not a complete Parquet file ({error}). Write it again.") from None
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


def _footer(filesystem: fsspec.AbstractFileSystem, path: str) -> _Footer:
    """The columns and row groups of a file. The index that pandas may have stored is no column."""
    with _opened(filesystem, path) as file:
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
        footers = in_threads(lambda path: retried(_footer, files.filesystem, path), files.paths)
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
            columns = ParquetMatrix(self._files, self._groups, starts, names, (starts[-1], len(names)), selection.dtype)
            matrices.append(chunking.chunked(columns, [sizes, (len(names),)]))
        return matrices

    def _whole_groups(self, row_bytes: int) -> tuple[int, ...]:
        """A row group of over twice the size of a chunk is cut, and each piece then decodes all before it."""
        most = max(chunking.CHUNK_BYTES // row_bytes, 1)
        pieces: list[int] = []
        for group in self._groups:
            pieces += chunking.split(group.rows, -(-group.rows // max(round(group.rows / (2 * most)), 1)))
        return chunking.joined(pieces, most)


@dataclass(frozen=True)
class ParquetMatrix(Input):
    source: ParquetFiles
    groups: list[RowGroup]
    starts: list[int]
    names: list[str]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: Index) -> Array:
        rows = index[0]
        names = self.names[index[1]]
        out = aligned_empty((rows.stop - rows.start, len(names)), self.dtype)
        wanted: dict[str, list[int]] = {}
        for i in range(bisect.bisect_right(self.starts, rows.start) - 1, bisect.bisect_left(self.starts, rows.stop)):
            wanted.setdefault(self.groups[i].path, []).append(i)
        for path, numbers in wanted.items() if out.size else ():
            streaming = any(self.groups[i].rows > len(out) for i in numbers)
            with _opened(self.source.filesystem, path, streaming=streaming) as file:
                now = _row_groups(path, file)
                if not all(self.groups[i] in now for i in numbers) or not set(names) <= set(file.schema_arrow.names):
                    raise replaced(path)
                for i in numbers:
                    _decode(file, self.groups[i].number, names, out, self.starts[i] - rows.start)
        require("pyarrow", "parquet").default_memory_pool().release_unused()
        return out

    def files(self) -> Location | None:
        plain = plain_filesystem(self.source.filesystem)
        view = repr((self.names, self.groups)) if plain is self.source.filesystem else None
        return None if self.source.root is None else Location(plain, self.source.root, view)


def _decode(file: "ParquetFile", group: int, names: list[str], out: Array, row: int) -> None:
    """Decode a row group into `out`. The group starts at `row` of `out`, and may reach past either end."""
    step = max(_BATCH_BYTES // out[0].nbytes, 1)
    for batch in file.iter_batches(step, [group], list(dict.fromkeys(names)), use_threads=False):
        first = max(row, 0)
        end = min(row + len(batch), len(out))
        if first < end:
            columns = dict(zip(batch.schema.names, batch.slice(first - row, end - first).columns, strict=True))
            fill_rows(out[first:end], [_values(columns[name]) for name in names])
        if (row := row + len(batch)) >= len(out):
            return


def _values(column: "pyarrow.Array") -> Array:
    return (column.cast("float64", safe=False) if column.null_count else column).to_numpy(zero_copy_only=False)
