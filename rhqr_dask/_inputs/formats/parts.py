"""Which files make up a Parquet table: those that its writer meant, and each of them once.

As for Arrow, a folder's parts may have any name, and a name that starts with "_" or "." is hidden. Where the writer
keeps a list of the parts, in `_metadata` or in a Delta log, that list decides.
"""

import datetime
import fnmatch
import glob
import math
import os
import posixpath
import re
import urllib.parse
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import fsspec
from dask.utils import natural_sort_key
from fsspec.implementations.local import LocalFileSystem

from ..._extras import require
from ..._warnings import warn
from ..base import DamagedError
from ..ranged import RangedFile, naming_damage
from ..retry import in_threads, retried
from ..table import listed
from . import delta

if TYPE_CHECKING:
    import deltalake

SUFFIX = re.compile(r"\.(parquet|parq|pq)/?$")

# Files that often lie beside a table's parts, and are left out without a warning.
_NOTES = re.compile(r"\.(md|rst|txt|json|ya?ml|toml|crc|md5|sha\d*)$|/(README|LICENSE)$")

# Backups and unfinished files. After Parquet's suffix, only the name of a compression may follow.
_COPIES = re.compile(r"\.(parquet|parq|pq)(?!$|\.(gz|gzip|snappy|zstd?|lz4|br|brotli)$)\b[^/]*$|(\.bak|\.tmp|~)$")

_ICEBERG_METADATA = re.compile(r"(v\d+|\d+-[\da-f-]+)(\.gz)?\.metadata\.json(\.gz)?")

# Advice names up to so many files one by one.
_MOST_SPELLED = 10

# A folder is no table if so many of its files, the first, are no Parquet, and none is named as such.
_TRIED = 16


class ParquetFiles(NamedTuple):
    """The files of one table. `root` is the file or folder that was named, or None for a pattern or a list."""

    filesystem: fsspec.AbstractFileSystem
    root: str | None
    paths: list[str]
    pattern: str | None = None  # a glob that may match just these, for advice; None if each of them was named
    doubt: str | None = None  # why another library may take them in another order
    snapshot: delta.Snapshot | None = None  # if they are of a Delta table, in which a column that a file lacks is null

    def covers(self, folder: str) -> bool:
        """Whether all of this folder was asked for."""
        return self.root is not None and f"{folder}/".startswith(f"{self.root}/")

    def partition(self, name: object) -> Mapping[str, object] | None:
        """The value of each file in a folder such as name=value. None if no file is in one."""
        if self.snapshot:
            return self.snapshot.partitions.get(name) if isinstance(name, str) else None
        texts = {path: own[name] for path in self.paths if name in (own := _partitions_of(path))}
        values = _typed(set(texts.values()) - {"__HIVE_DEFAULT_PARTITION__"})
        return {path: values.get(text) for path, text in texts.items()} or None

    def as_code(self, label: str) -> str:
        """Code that gives just these files to Dask or Polars, which have other rules for a folder."""

        def url(path: str) -> str:
            return self.filesystem.unstrip_protocol(path).removeprefix("file://")

        if self.pattern is None:
            return label
        if sorted(retried(self.filesystem.glob, self.pattern), key=natural_sort_key) == self.paths:
            return repr(url(self.pattern))
        if len(self.paths) <= _MOST_SPELLED:
            return repr(list(map(url, self.paths)))
        if self.snapshot and self.snapshot.paths == self.paths:
            return f"deltalake.DeltaTable({url(self.snapshot.folder)!r}, version={self.snapshot.version}).file_uris()"
        return "the_list_of_its_parts"


def _typed(texts: set[str]) -> Mapping[str, object]:
    """What the writer had, for the values in the names of folders. Codes such as 01 and 1.10 stay as they are."""
    if texts <= {"true", "false"}:
        return {text: text == "true" for text in texts}
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text) for text in texts):
        return {text: int(text) for text in texts}
    if all(map(_is_printed_float, texts)):
        return {text: float(text) for text in texts}
    with suppress(ValueError):
        if all(re.match(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d", text) for text in texts):
            return {text: datetime.datetime.fromisoformat(text) for text in texts}
    return {text: text for text in texts}


def _is_printed_float(text: str) -> bool:
    """Whether this is a finite number as Python prints it, or that without its ".0"."""
    try:
        number = float(text)
    except ValueError:
        return False
    return math.isfinite(number) and text in (repr(number), repr(number).removesuffix(".0"))


def _partitions_of(path: str) -> dict[object, str]:
    pairs = (folder.split("=", 1) for folder in path.split("/")[:-1] if "=" in folder)
    return {urllib.parse.unquote(name): urllib.parse.unquote(value) for name, value in pairs}


def find_files(url: str, options: Mapping[str, object]) -> ParquetFiles:
    """The parts that a file, folder or pattern stands for. There may be none."""
    filesystem, root = fsspec.url_to_fs(url, **options)
    filesystem.invalidate_cache()
    return _files_at(filesystem, root)


def _files_at(filesystem: fsspec.AbstractFileSystem, root: str) -> ParquetFiles:
    if "http" in filesystem.protocol or _is_file(filesystem, root):
        return ParquetFiles(filesystem, root, [root])
    if type(filesystem) is LocalFileSystem and "=" in os.path.basename(real := os.path.realpath(root)):
        root = real  # a link to a partition, whose table may keep a list of its parts
    if glob.has_magic(root) and not retried(filesystem.isdir, root):
        top = re.sub(r"/[^/]*[*?\[].*", "", root)
        files = ParquetFiles(filesystem, None, _matching(filesystem, top, root), root)
    else:
        top = root
        files = ParquetFiles(filesystem, root, _parts_among(filesystem, _below(filesystem, root)), _all_in(root))
    files = files._replace(doubt=_sorting_doubt(files.paths))
    folders = _tops(files.paths, top)
    for folder, children in zip(folders, in_threads(lambda own: _children(filesystem, own), folders), strict=True):
        files = _as_written(files, folder, children)
    return files


def files_of_list(urls: Sequence[str], options: Mapping[str, object]) -> ParquetFiles:
    """The parts of several files, folders or patterns, in the order given."""
    filesystems, roots = zip(*(fsspec.url_to_fs(url, **options) for url in urls), strict=True)
    for url, filesystem in zip(urls, filesystems, strict=True):
        if filesystem != filesystems[0]:
            raise ValueError(f"{urls[0]} and {url} are on different filesystems. Copy them to one.")
    filesystems[0].invalidate_cache()
    found = in_threads(lambda root: _files_at(filesystems[0], root), roots)
    if empty := [url for url, own in zip(urls, found, strict=True) if not own.paths]:
        raise FileNotFoundError(f"There is no Parquet at {empty[0]}. A list of paths must name parts of one table.")
    if len(found) == 1:
        return found[0]
    paths = [path for own in found for path in own.paths]
    doubt = next(filter(None, (own.doubt for own in found)), None)
    pattern = _all_in(posixpath.commonpath(paths)) if any(own.pattern for own in found) else None
    return ParquetFiles(found[0].filesystem, None, paths, pattern, doubt)


def files_of_delta(table: "deltalake.DeltaTable", options: Mapping[str, object]) -> ParquetFiles:
    """The parts of the version that `table` has loaded."""
    filesystem, root = fsspec.url_to_fs(delta.url_of(table), **options)
    return _of_snapshot(ParquetFiles(filesystem, root, [], _all_in(root)), delta.snapshot_of(table, root))


def _all_in(folder: str) -> str:
    return f"{folder}/**/*.parquet"


def _is_file(filesystem: fsspec.AbstractFileSystem, path: str) -> bool:
    """On S3, an empty object may mark a folder of the same name."""
    if not retried(filesystem.isfile, path):
        return False
    return type(filesystem) is LocalFileSystem or retried(filesystem.size, path) != 0


def _is_hidden(name: str) -> bool:
    """Spark names a partition's folder after its column, which may start with an underscore."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _below(filesystem: fsspec.AbstractFileSystem, folder: str) -> list[str]:
    """The files under a folder that are not hidden, through links too."""
    if type(filesystem) is LocalFileSystem:
        return list(_walk(folder, frozenset())) if os.path.isdir(folder) else []
    names = retried(filesystem.find, f"{folder}/")
    inside = (name for name in names if name.startswith(f"{folder}/") and not name.endswith("/"))
    visible = [name for name in inside if not any(map(_is_hidden, name[len(folder) + 1 :].split("/")))]
    markers = {parent for name in names for parent in _parents(name)}
    return [name for name in visible if name not in markers]


def _walk(folder: str, above: frozenset[str]) -> Iterator[str]:
    if (real := os.path.realpath(folder)) not in above:
        for entry in (entry for entry in list(os.scandir(folder)) if not _is_hidden(entry.name)):
            yield from _walk(entry.path, above | {real}) if entry.is_dir() else [entry.path]


def _parents(path: str) -> Iterator[str]:
    while (parent := posixpath.dirname(path)) != path and parent:
        yield (path := parent)


def _matching(filesystem: fsspec.AbstractFileSystem, top: str, pattern: str) -> list[str]:
    """The parts that match, or else those in the folders that do. A hidden name must be asked for by its first sign.

    As for Dask and Polars, a pattern does not hide a file such as `_a.parquet`.
    """
    if type(filesystem) is LocalFileSystem:  # fsspec's glob does not follow links
        is_folder = {name.rstrip("/"): os.path.isdir(name) for name in glob.glob(pattern, recursive=True)}
    else:
        matches = retried(filesystem.glob, pattern, detail=True).items()
        is_folder = {name.rstrip("/"): info["type"] == "directory" or not info["size"] for name, info in matches}
    asked = [part for part in pattern[len(top) :].split("/") if _is_hidden(part)]

    def is_wanted(name: str) -> bool:
        *folders, last = name[len(top) :].split("/")
        named_as_part = last.startswith("_") and SUFFIX.search(last) and not is_folder[name]
        hidden = filter(_is_hidden, folders if named_as_part else [*folders, last])
        return all(any(fnmatch.fnmatchcase(part, own) for own in asked) for part in hidden)

    wanted = list(filter(is_wanted, is_folder))
    inside = [path for name in wanted if is_folder[name] for path in _below(filesystem, name)]
    if not (found := _parts_among(filesystem, [name for name in wanted if not is_folder[name]])):
        return _parts_among(filesystem, inside)
    if others := sorted({path for path in inside if SUFFIX.search(path)} - set(wanted)):
        warn(
            f"{pattern} matches files, so the folders that it matches too are left out, with {listed(others)}. To read "
            "both, pass a list of them."
        )
    return found


def _parts_among(filesystem: fsspec.AbstractFileSystem, paths: list[str]) -> list[str]:
    """In order, and without any that only repeats the rows of another."""
    parts = _parquet_among(filesystem, _once(filesystem, sorted(set(paths), key=natural_sort_key)))
    copies = set(filter(_COPIES.search, parts))
    if type(filesystem) is LocalFileSystem:
        links = {path for path in parts if not SUFFIX.search(path) and os.path.islink(path)}
        targets = {os.path.realpath(path) for path in parts if path not in links} if links else set()
        copies |= {path for path in links if os.path.realpath(path) in targets}
    if not 0 < len(copies) < len(parts):
        return parts
    warn(
        f"These files look like copies of a table's parts, and are left out: {listed(sorted(copies))}. If they belong "
        "to it, pass a list of all parts."
    )
    return [path for path in parts if path not in copies]


def _once(filesystem: fsspec.AbstractFileSystem, paths: list[str]) -> list[str]:
    """Without the folders that links lead to a second time, such as `latest`. A folder's own name goes first."""
    if type(filesystem) is not LocalFileSystem:
        return paths
    real = {folder: os.path.realpath(folder) for folder in dict.fromkeys(map(os.path.dirname, paths))}
    kept = {real[folder]: folder for folder in sorted(real, key=_count_links, reverse=True)}
    if again := [folder for folder in real if kept[real[folder]] != folder]:
        warn(f"{again[0]} is a link to {kept[real[again[0]]]}, whose rows are read only once.")
    return [path for path in paths if kept[real[os.path.dirname(path)]] == os.path.dirname(path)]


def _count_links(folder: str) -> int:
    return sum(map(os.path.islink, [folder, *_parents(folder)]))


def _parquet_among(filesystem: fsspec.AbstractFileSystem, paths: list[str]) -> list[str]:
    """A file without the suffix is known by its first bytes."""

    def head(path: str) -> bytes:
        if SUFFIX.search(path):
            return b"PAR1"
        try:
            return retried(filesystem.cat_file, path, start=0, end=4) if retried(filesystem.size, path) else b""
        except FileNotFoundError:
            return b"gone"

    paths = [path for path in paths if not _NOTES.search(path)]
    if not any(map(SUFFIX.search, paths)) and b"PAR1" not in in_threads(head, paths[:_TRIED]):
        return []
    heads = dict(zip(paths, in_threads(head, paths), strict=True))
    if others := [path for path in paths if heads[path] not in (b"PAR1", b"")]:
        warn(f"Among a table's parts, these are broken links or not Parquet, and are left out: {listed(others)}.")
    return [path for path in paths if heads[path] == b"PAR1"]


def _sorting_doubt(paths: list[str]) -> str | None:
    for ours, theirs in zip(paths, sorted(paths), strict=True):
        if ours != theirs:
            return f"{ours} is read before {theirs}, as Dask does, but pandas and Arrow sort them the other way"
    return None


def _tops(paths: list[str], top: str) -> list[str]:
    """The folders that may be the root of a table with these files: at or under `top`, or above it if it is a part."""
    while "=" in posixpath.basename(top) or posixpath.basename(top) == "data":
        top = posixpath.dirname(top)
    folders = {folder for path in paths for folder in _parents(path) if len(folder) >= len(top)}
    return sorted(folder for folder in folders | {top} if "=" not in posixpath.basename(folder))


def _children(filesystem: fsspec.AbstractFileSystem, folder: str) -> set[str]:
    try:
        names = os.listdir(folder) if type(filesystem) is LocalFileSystem else retried(filesystem.ls, folder, False)
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return set()
    return {posixpath.basename(name.rstrip("/")) for name in names}


def _as_written(files: ParquetFiles, folder: str, children: set[str]) -> ParquetFiles:
    """The files, of which those under `folder` are held to any list that its writer keeps there."""
    filesystem = files.filesystem
    if "_delta_log" in children:
        return _of_snapshot(files, delta.snapshot_at(filesystem, folder))
    if "metadata" in children and any(map(_ICEBERG_METADATA.fullmatch, _children(filesystem, f"{folder}/metadata"))):
        raise _versioned(folder, "an Iceberg", "Pass table.scan().to_arrow() of PyIceberg")
    if ".hoodie" in children:
        raise _versioned(folder, "a Hudi", "Read it with Hudi's own library")
    return _of_metadata(files, folder) if "_metadata" in children else files


def _versioned(folder: str, kind: str, how: str) -> ValueError:
    return ValueError(
        f"{folder} is {kind} table, whose files also hold rows that were deleted. {how}, or write that to a new folder "
        "of Parquet files and pass its path."
    )


def _of_metadata(files: ParquetFiles, folder: str) -> ParquetFiles:
    """The files, without those under `folder` that its _metadata does not list, unless that is itself out of date."""
    try:
        named = _row_groups_by_file(files.filesystem, f"{folder}/_metadata")
    except DamagedError:
        warn(f"{folder}/_metadata is not Parquet, so all parts in its folder are read.")
        return files
    named = {posixpath.join(folder, name).replace("/./", "/"): groups for name, groups in named.items() if name}
    inside = {path for path in files.paths if path.startswith(f"{folder}/")}
    lost = sorted(named.keys() - inside) if files.covers(folder) else []
    stale = inside - named.keys()
    if not (lost or stale) or not (first := min(inside - stale, default=None)):
        return files
    if [named[first]] != list(_row_groups_by_file(files.filesystem, first).values()):
        warn(f"{folder}/_metadata is older than the parts that it lists, so all parts in its folder are read.")
        return files
    if lost:
        raise FileNotFoundError(
            f"{folder} lacks parts that its _metadata lists: {listed(lost)}. If that is out of date, delete it."
        )
    warn(
        f"{folder}/_metadata does not list these parts, so they are left out: {listed(sorted(stale))}. If they "
        "belong to the table, delete _metadata."
    )
    paths = [path for path in files.paths if path not in stale]
    return files._replace(paths=paths, doubt=_sorting_doubt(paths))


def _row_groups_by_file(filesystem: fsspec.AbstractFileSystem, path: str) -> dict[str, list[tuple[int, int]]]:
    """The rows and bytes of each row group in a footer, by the file that it names for them."""
    with naming_damage(path, require("pyarrow", "parquet").ArrowInvalid), RangedFile(filesystem, path) as file:
        metadata = require("pyarrow.parquet", "parquet").read_metadata(file)
    found: dict[str, list[tuple[int, int]]] = {}
    for group in map(metadata.row_group, range(metadata.num_row_groups if metadata.num_columns else 0)):
        found.setdefault(group.column(0).file_path, []).append((group.num_rows, group.total_byte_size))
    return found


def _of_snapshot(files: ParquetFiles, snapshot: delta.Snapshot) -> ParquetFiles:
    """The files, with those in the folder of a Delta table as that table has them."""
    folder = snapshot.folder
    inside = {path for path in files.paths if path.startswith(f"{folder}/")}
    others = [path for path in files.paths if path not in inside]
    paths = others + [path for path in snapshot.paths if files.covers(folder) or path in inside]
    if not paths:
        raise ValueError(f"Version {snapshot.version} of the Delta table {folder} has no rows there. Add some.")
    doubt = f"the files of the Delta table {folder} have no fixed order" if len(paths) > 1 else None
    return files._replace(paths=paths, doubt=doubt, snapshot=None if others else snapshot)
