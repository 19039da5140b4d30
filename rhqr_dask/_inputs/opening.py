"""What a path or URL names. An array inside a file is named as if the file were a folder: data.h5/group/X."""

import os
import re
import zipfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import TypeGuard

import fsspec
import zarr
from zarr.storage import ZipStore

from .._types import FilePath, Shaped, StorageOptions
from .collector import no_collection
from .formats import links
from .formats.groups import from_hdf5, group_error
from .formats.handles import NETCDF_3_SIGNATURES, File
from .formats.netcdf import open_variable
from .formats.npy import open_npy, open_remote_npy
from .formats.parquet import Parquet
from .formats.parts import SUFFIX, ParquetFiles, files_of_list, find_files
from .paths import Remote, locate
from .ranged import naming_damage
from .retry import retried
from .table import Table
from .zarr.array import open_node

_FORMATS = "a Zarr array, a .npy or Parquet file, or an array in an HDF5, NetCDF or zip file, as in data.h5/X"
_ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")
_IN_A_FILE = re.compile(
    r"(?P<file>\w+://[^/]*/[^?]*?\.(h5|hdf5|he5|h5ad|nc|nc4|cdf|zip))(?P<member>/[^?]*)?(?P<query>\?.*)?"
)
_TEXT = re.compile(r"\.(csv|tsv|txt)(\.\w+)?$")

_OTHER_FORMAT = re.compile(r"\.(zarr|npy|zip|h5|hdf5|h5ad|nc|csv|tsv)(/|$)")
_HEAD_BYTES = 2**12
_HDF5 = b"\x89HDF\r\n\x1a\n"

Opened = Table | zarr.Group | Shaped


def open_path(path: FilePath, label: str, storage_options: StorageOptions) -> Opened:
    path = locate(path)
    return _open_url(path, label, dict(storage_options or {})) if "://" in path else _open_local(path, label)


def is_list_of_paths(value: object) -> TypeGuard[Sequence[FilePath]]:
    return isinstance(value, list | tuple) and bool(value) and all(isinstance(own, str | os.PathLike) for own in value)


def open_list(paths: Sequence[FilePath], label: str, storage_options: StorageOptions) -> Table:
    if other := next((path for path in map(str, paths) if _OTHER_FORMAT.search(path) and not SUFFIX.search(path)), ""):
        raise ValueError(
            f"{label} is a list of paths, which must name parts of one Parquet table, but has {other}. Open other "
            "files with Dask, and join them with dask.array.concatenate or dask.dataframe.concat."
        )
    urls = list(map(locate, paths))
    return Parquet(files_of_list(urls, (storage_options or {}) if "://" in urls[0] else {}))


def _open_local(path: str, label: str) -> Opened:
    file = path
    while not os.path.exists(file):
        file = os.path.dirname(file)
    if not os.path.isfile(file):
        is_zarr = any(os.path.exists(os.path.join(path, name)) for name in _ZARR_METADATA)
        if not is_zarr and (found := find_files(path, {})).paths:
            return Parquet(found)
        if file == path:
            return open_node(path, {})
        if "*" in path and _TEXT.search(path):
            raise _text_error(path)
    elif file == path and path.endswith(".npy"):
        return open_npy(path)
    elif (value := _open_file(None, file, file, path[len(file) + 1 :], label)) is not None:
        return value
    raise FileNotFoundError(f"{path} does not exist. Give the path of {_FORMATS}.")


def _open_url(url: str, label: str, options: Mapping[str, object]) -> Opened:
    # In zip://W.npy::https://host/all.zip?signature=1, the first link with a path says what is meant.
    name = re.sub(r"\?[\w-]+=.*", "", next((link for link in url.split("::") if re.search("://.", link)), url))
    if name.endswith(".npy"):
        return open_remote_npy(url, options)
    if _TEXT.search(name):
        raise _text_error(url)
    inside = _IN_A_FILE.fullmatch(url)
    try:
        if not SUFFIX.search(name) and not (inside and inside["query"]):
            return open_node(url, options)
    except FileNotFoundError:
        if not inside and url.startswith("http"):
            raise
    if inside:
        filesystem, path = fsspec.url_to_fs(file := inside["file"] + (inside["query"] or ""), **options)
        filesystem.invalidate_cache()
        if (value := _open_file(filesystem, path, file, (inside["member"] or "").strip("/"), label)) is not None:
            return value
    elif (found := find_files(url, options)).paths:
        return Parquet(found)
    raise FileNotFoundError(f"There is no Zarr array at {url}. Give the URL of {_FORMATS}.")


def _open_file(remote: Remote, path: str, url: str, member: str, label: str) -> Opened | None:
    """Open the file that the user calls `url`, by its first bytes. None if a `member` is named but it has none."""
    filesystem = remote or fsspec.filesystem("file")
    head = retried(filesystem.cat_file, path, start=0, end=_HEAD_BYTES)
    if head.startswith(b"PK"):
        return _open_zip(remote, path, url, member)
    if head.startswith(b"PAR1"):
        return None if member else Parquet(ParquetFiles(filesystem, path, [path]))
    classic = head.startswith(NETCDF_3_SIGNATURES)
    if classic or _is_hdf5(filesystem, path, head):
        file = File.at(remote, path)
        if classic or (head.startswith(_HDF5) and re.search(r"\.(nc4?|cdf)(\?|$)", path)):  # xarray takes no user block
            return open_variable(file, url, member, label, classic)
        return _open_hdf5(file, url, member, label)
    if member:
        return None
    if b"\0" not in head or _TEXT.search(path):
        raise _text_error(url)
    raise ValueError(f"{url} is in no format that is read here. Give the path of {_FORMATS}.")


def _text_error(path: str) -> ValueError:
    options = ", sep='\\t'" if ".tsv" in path else ""
    return ValueError(
        f"{path} is a text file, whose separator, header and types only you know. Pass "
        f"dask.dataframe.read_csv({path!r}{options}), with header=None if it has no header; or save that with "
        "to_parquet, and give its path."
    )


def _open_zip(remote: Remote, path: str, url: str, member: str) -> Opened:
    with (remote or fsspec.filesystem("file")).open(path) as file, zipfile.ZipFile(file) as archive:
        nodes = {folder for folder, name in map(os.path.split, archive.namelist()) if name in _ZARR_METADATA}
    if not nodes:
        raise ValueError(f"{url} is a zip file without a Zarr store. Unpack it, and give the path of {_FORMATS}.")
    # A store is often zipped together with its folder.
    top = os.path.commonpath(list(nodes))
    node = next((name for name in (f"{top}/{member}".strip("/"), member) if name in nodes), None)
    if node is None:
        raise FileNotFoundError(f"{url} has no member {member}. Add one of these to it: {sorted(nodes - {''})[:20]}.")
    if remote is None:
        return zarr.open(ZipStore(path, mode="r"), path=node, mode="r")
    return open_node(f"zip://{node}::{url}", {url.split("://")[0]: remote.storage_options})


def _is_hdf5(filesystem: fsspec.AbstractFileSystem, path: str, head: bytes) -> bool:
    """Its signature follows a block that is the user's own: of no bytes, or of 512 times a power of two."""
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
        return True
    size = retried(filesystem.size, path) or 0
    offsets = (_HEAD_BYTES << power for power in range(size.bit_length()) if _HEAD_BYTES << power < size)
    return any(retried(filesystem.cat_file, path, start=first, end=first + len(_HDF5)) == _HDF5 for first in offsets)


def _open_hdf5(file: File, url: str, member: str, label: str) -> Opened:
    with no_collection(bool(file.filesystem)), ExitStack() as stack:
        root = links.Node(stack.enter_context(links.open_hdf5(file)), file if file.filesystem else None)
        with naming_damage(url, KeyError, RuntimeError):
            if (node := links.member(root, member, stack)) is None:
                raise group_error(root.value, f"{url} has no member {member}, and")
            return from_hdf5(node, label)
