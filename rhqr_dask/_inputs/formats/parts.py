"""Which files make up a Parquet table: those that its writer meant, and each of them once.

As for Arrow, a folder's parts may have any name, and a name that starts with "_" or "." is hidden. Where the writer
keeps a list of the parts, in `_metadata` or in a Delta log, that list decides.
"""

import fnmatch
import glob
import os
import posixpath
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import fsspec
from dask.utils import natural_sort_key
from fsspec.implementations.local import LocalFileSystem

from ..._extras import require
from ..._warnings import warn
from ..ranged import RangedFile, naming_damage
from ..retry import in_threads, retried
from ..table import listed
from . import delta

if TYPE_CHECKING:
    import deltalake
    import pyarrow

SUFFIX = re.compile(r"\.(parquet|parq|pq)/?$")

_NOTES = re.compile(r"\.(md|rst|txt|json|ya?ml|toml|crc|md5|sha\d*)$|/(README|LICENSE)$")

# A folder is no table if so many of its files, the first, are no Parquet, and none is named as such.
_TRIED = 16


class ParquetFiles(NamedTuple):
    """The files of one table. `root` is the file or folder that was named, or None for a pattern or a list."""

    filesystem: fsspec.AbstractFileSystem
    root: str | None
    paths: list[str]
    plain: bool = True  # whether they are all files with Parquet's suffix that the name covers, and no others
    doubt: str | None = None  # why another library may take them in another order
    schema: "pyarrow.Schema | None" = None  # that of a Delta table, in which a column that a file lacks is null


def find_files(url: str, options: Mapping[str, object]) -> ParquetFiles:
    """The parts that a file, folder or pattern stands for. There may be none."""
    filesystem, root = fsspec.url_to_fs(url, **options)
    filesystem.invalidate_cache()
    return _files_at(filesystem, root)


def _files_at(filesystem: fsspec.AbstractFileSystem, root: str) -> ParquetFiles:
    if "http" in filesystem.protocol or _is_file(filesystem, root):
        return ParquetFiles(filesystem, root, [root])
    is_pattern = glob.has_magic(root) and not retried(filesystem.isdir, root)
    top = re.sub(r"/[^/]*[*?\[].*", "", root) if is_pattern else root
    names = _matching(filesystem, top, root) if is_pattern else _below(filesystem, root)
    found = _parquet_among(filesystem, _once(filesystem, sorted(set(names), key=natural_sort_key)))
    plain = all(map(SUFFIX.search, found))
    files = ParquetFiles(filesystem, None if is_pattern else root, found, plain, _sorting_doubt(found))
    folders = _tops(found, top)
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
    return ParquetFiles(found[0].filesystem, None, paths, [own.root for own in found] == paths, doubt)


def files_of_delta(table: "deltalake.DeltaTable", options: Mapping[str, object]) -> ParquetFiles:
    """The parts of the version that `table` has loaded."""
    filesystem, root = fsspec.url_to_fs(delta.url_of(table), **options)
    return _of_snapshot(ParquetFiles(filesystem, root, []), root, delta.snapshot_of(table, root))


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
    """The files that match, and those in the folders that do. A hidden name must be asked for by its first sign."""
    if type(filesystem) is LocalFileSystem:  # fsspec's glob does not follow links
        is_folder = {name.rstrip("/"): os.path.isdir(name) for name in glob.glob(pattern, recursive=True)}
    else:
        matches = retried(filesystem.glob, pattern, detail=True).items()
        is_folder = {name.rstrip("/"): info["type"] == "directory" or not info["size"] for name, info in matches}
    asked = [part for part in pattern[len(top) :].split("/") if _is_hidden(part)]
    found = []
    for name in is_folder:
        hidden = filter(_is_hidden, name[len(top) :].split("/"))
        if all(any(fnmatch.fnmatchcase(part, own) for own in asked) for part in hidden):
            found += _below(filesystem, name) if is_folder[name] else [name]
    return found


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
        return retried(filesystem.cat_file, path, start=0, end=4) if retried(filesystem.size, path) else b""

    paths = [path for path in paths if not _NOTES.search(path)]
    if not any(map(SUFFIX.search, paths)) and b"PAR1" not in in_threads(head, paths[:_TRIED]):
        return []
    heads = dict(zip(paths, in_threads(head, paths), strict=True))
    if others := [path for path in paths if heads[path] not in (b"PAR1", b"")]:
        warn(f"These files lie among the parts of a table, but are not Parquet and are left out: {listed(others)}.")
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
        return _of_snapshot(files, folder, delta.snapshot_at(filesystem, folder))
    if "metadata" in children and any(".metadata.json" in name for name in _children(filesystem, f"{folder}/metadata")):
        raise _versioned(folder, "an Iceberg", "Pass table.scan().to_arrow() of PyIceberg")
    if ".hoodie" in children:
        raise _versioned(folder, "a Hudi", "Read it with Hudi's own library")
    if "_metadata" in children and (named := _in_metadata(filesystem, folder)):
        _require_all(files, folder, named, "its _metadata", "If that is out of date, delete it.")
        if stale := {path for path in files.paths if path.startswith(f"{folder}/")} - named:
            warn(
                f"{folder}/_metadata does not list these parts, so they are left out: {listed(sorted(stale))}. If they "
                "belong to the table, delete _metadata."
            )
            paths = [path for path in files.paths if path not in stale]
            return files._replace(paths=paths, plain=False, doubt=_sorting_doubt(paths))
    return files


def _versioned(folder: str, kind: str, how: str) -> ValueError:
    return ValueError(
        f"{folder} is {kind} table, whose files also hold rows that were deleted. {how}, or write that to a new folder "
        "of Parquet files and pass its path."
    )


def _require_all(files: ParquetFiles, folder: str, named: set[str], where: str, fix: str) -> None:
    whole = files.root is not None and f"{folder}/".startswith(f"{files.root}/")
    if whole and (lost := sorted(named - set(files.paths))):
        raise FileNotFoundError(f"{folder} lacks parts that {where} lists: {listed(lost)}. {fix}")


def _in_metadata(filesystem: fsspec.AbstractFileSystem, folder: str) -> set[str]:
    """The parts that the folder's _metadata lists. Some writers store only the schema there."""
    damage = require("pyarrow", "parquet").ArrowInvalid
    with naming_damage(path := f"{folder}/_metadata", damage), RangedFile(filesystem, path) as file:
        metadata = require("pyarrow.parquet", "parquet").read_metadata(file)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    names = {group.column(0).file_path for group in groups if group.num_columns}
    return {posixpath.join(folder, name).replace("/./", "/") for name in names if name}


def _of_snapshot(files: ParquetFiles, folder: str, snapshot: delta.Snapshot) -> ParquetFiles:
    """The files, with those under `folder` as the Delta table there has them."""
    inside = {path for path in files.paths if path.startswith(f"{folder}/")}
    whole = files.root is not None and f"{folder}/".startswith(f"{files.root}/")
    others = [path for path in files.paths if path not in inside]
    paths = others + [path for path in snapshot.paths if whole or path in inside]
    doubt = f"the files of the Delta table {folder} have no fixed order" if len(paths) > 1 else None
    return files._replace(paths=paths, plain=False, doubt=doubt, schema=None if others else snapshot.schema)
