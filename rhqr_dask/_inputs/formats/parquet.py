"""Parquet files, one or many. Their footers give the rows of every chunk before anything is read."""

import bisect
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import dask.array as da
import fsspec
import numpy as np
from dask.utils import natural_sort_key
from fsspec.implementations.local import LocalFileSystem

from ..._extras import require
from ..._kernels.arrays import Array, aligned_empty
from .. import chunking
from ..base import Files, Index, Input, replaced
from ..paths import plain_filesystem
from ..retry import retried
from ..table import RowChunks, Selection, Table, fill_rows

SUFFIX = re.compile(r"\.(parquet|parq|pq)/?$")

_BATCH_BYTES = 2**23


class RowGroup(NamedTuple):
    path: str
    number: int
    rows: int
    nbytes: int


@contextmanager
def _opened(filesystem: Any, path: str, *, streaming: bool = False) -> Iterator[Any]:
    """A row group is fetched in a few large requests, or with `streaming` in small ones that bound the memory."""
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    local = type(filesystem) is LocalFileSystem
    streaming |= local
    with arrow.OSFile(path) if local else filesystem.open(path, cache_type="none") as source:
        try:
            file = parquet.ParquetFile(
                source, pre_buffer=not streaming, buffer_size=2**16 * (1 if local else 8) * streaming
            )
        except arrow.ArrowInvalid as error:
            raise ValueError(f"{path} is not a complete Parquet file ({error}). Write it again.") from None
        yield file


def _row_groups(path: str, file: Any) -> list[RowGroup]:
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    return [RowGroup(path, i, group.num_rows, group.total_byte_size) for i, group in enumerate(groups)]


def _kinds(schema: Any) -> dict[str, np.dtype | str]:
    """Without the index that pandas may have stored."""
    types, index = require("pyarrow", "parquet").types, (schema.pandas_metadata or {}).get("index_columns", [])

    def kind(stored: Any) -> np.dtype | str:
        if types.is_null(stored):
            return np.dtype(float)
        number = types.is_integer(stored) or types.is_floating(stored) or types.is_boolean(stored)
        return np.dtype(str(stored).replace("halffloat", "f2").replace("float", "f4")) if number else str(stored)

    return {field.name: kind(field.type) for field in schema if field.name not in index}


def find_files(url: str, options: dict[str, Any]) -> tuple[Any, str | None, list[str]]:
    """The filesystem, the file or folder unless `url` is a pattern, and the Parquet files there."""
    filesystem, root = fsspec.url_to_fs(url, **options)
    filesystem.invalidate_cache()
    if "http" in filesystem.protocol or retried(filesystem.isfile, root):
        return filesystem, root, [root]
    folder = retried(filesystem.isdir, root)
    names = retried(filesystem.find if folder else filesystem.glob, root)
    # Spark keeps unfinished files in folders that start with an underscore.
    found = [name for name in names if SUFFIX.search(name) and not (folder and re.search("/[_.]", name[len(root) :]))]
    return filesystem, root if folder else None, sorted(found, key=natural_sort_key)


class Parquet(Table):
    def __init__(self, filesystem: Any, root: str | None, paths: list[str]) -> None:
        def footer(path: str) -> tuple[dict[str, np.dtype | str], list[RowGroup]]:
            with _opened(filesystem, path) as file:
                return _kinds(file.schema_arrow), _row_groups(path, file)

        with ThreadPoolExecutor(16) as pool:
            schemas, groups = zip(*pool.map(lambda path: retried(footer, path), paths), strict=True)
        for path, schema in zip(paths, schemas, strict=True):
            if odd := schema.keys() ^ schemas[0].keys():
                raise ValueError(
                    f"Only one of {paths[0]} and {path} has the columns {sorted(odd)}. Give files with equal columns."
                )
        self._filesystem, self._root = filesystem, root
        self._groups = [group for own in groups for group in own if group.rows]
        self.names, self.kinds = list(schemas[0]), []
        for kinds in ({schema[name] for schema in schemas} for name in self.names):
            self.kinds.append(next((kind for kind in kinds if isinstance(kind, str)), None) or np.result_type(*kinds))

    def _leaving_out(self, label: str, names: list[Any]) -> str:
        return f"dask.dataframe.read_parquet({label}).drop(columns={names!r})"

    def _matrices(self, selections: Sequence[Selection], rows: RowChunks) -> list[da.Array]:
        starts = list(accumulate((group.rows for group in self._groups), initial=0))
        row_bytes = max(sum(len(s.positions) * s.dtype.itemsize for s in selections), 1)
        sizes = chunking.row_chunks(starts[-1], row_bytes, rows) if rows else self._whole_groups(row_bytes)
        matrices = []
        for positions, dtype in selections:
            names = [self.names[j] for j in positions]
            columns = ParquetMatrix(
                self._filesystem, self._root, self._groups, starts, names, (starts[-1], len(names)), dtype
            )
            matrices.append(chunking.chunked(columns, [sizes, (len(names),)]))
        return matrices

    def _whole_groups(self, row_bytes: int) -> tuple[int, ...]:
        """A row group of over twice the size of a chunk is cut, and each piece then decodes all before it."""
        sizes, most = [0], max(chunking.CHUNK_BYTES // row_bytes, 1)
        for group in self._groups:
            for piece in chunking.split(group.rows, -(-group.rows // max(round(group.rows / (2 * most)), 1))):
                if sizes[-1] and sizes[-1] + piece > most:
                    sizes.append(0)
                sizes[-1] += piece
        return tuple(sizes)


@dataclass(frozen=True)
class ParquetMatrix(Input):
    filesystem: Any
    root: str | None
    groups: list[RowGroup]
    starts: list[int]
    names: list[str]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: Index) -> Array:
        rows, names = index[0], self.names[index[1]]
        out = aligned_empty((rows.stop - rows.start, len(names)), self.dtype)
        wanted: dict[str, list[int]] = {}
        for i in range(bisect.bisect_right(self.starts, rows.start) - 1, bisect.bisect_left(self.starts, rows.stop)):
            wanted.setdefault(self.groups[i].path, []).append(i)
        for path, numbers in wanted.items() if out.size else ():
            streaming = any(self.groups[i].rows > len(out) for i in numbers)
            with _opened(self.filesystem, path, streaming=streaming) as file:
                now = _row_groups(path, file)
                if not all(self.groups[i] in now for i in numbers) or not set(names) <= set(file.schema_arrow.names):
                    raise replaced(path)
                for i in numbers:
                    _decode(file, self.groups[i].number, names, out, self.starts[i] - rows.start)
        require("pyarrow", "parquet").default_memory_pool().release_unused()
        return out

    def files(self) -> Files | None:
        plain = plain_filesystem(self.filesystem)
        view = repr((self.names, self.groups)) if plain is self.filesystem else None
        return None if self.root is None else Files(plain, self.root, view)


def _decode(file: Any, group: int, names: list[str], out: Array, row: int) -> None:
    """The row group starts at `row` of `out`, and may reach past either end."""
    step = max(_BATCH_BYTES // out[0].nbytes, 1)
    for batch in file.iter_batches(step, [group], list(dict.fromkeys(names)), use_threads=False):
        first, end = max(row, 0), min(row + len(batch), len(out))
        if first < end:
            columns = dict(zip(batch.schema.names, batch.slice(first - row, end - first).columns, strict=True))
            fill_rows(out[first:end], [_values(columns[name]) for name in names])
        if (row := row + len(batch)) >= len(out):
            return


def _values(column: Any) -> Array:
    return (column.cast("float64", safe=False) if column.null_count else column).to_numpy(zero_copy_only=False)
