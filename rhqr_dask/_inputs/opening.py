"""What a path or URL names. An array inside a file is named as if the file were a folder: data.h5/group/X."""

import os
import re
import zipfile
from collections.abc import Mapping

import fsspec
import zarr
from zarr.storage import ZipStore

from .._extras import require
from .._types import FilePath, Shaped, StorageOptions
from .base import Table
from .formats.groups import from_group, from_hdf5
from .formats.hdf5 import open_hdf5
from .formats.npy import open_npy, open_remote_npy
from .formats.parquet import SUFFIX, Parquet, ParquetFiles, find_files
from .paths import Remote, locate
from .ranged import RangedFile
from .retry import retried
from .zarr.array import open_node

_FORMATS = "a Zarr array, a .npy or Parquet file, or an array in an HDF5, NetCDF or zip file, as in data.h5/X"
_ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")
_IN_A_FILE = re.compile(
    r"(?P<file>\w+://[^/]*/[^?]*?\.(h5|hdf5|he5|h5ad|nc|nc4|cdf|zip))(?P<member>/[^?]*)?(?P<query>\?.*)?"
)
_TEXT = re.compile(r"\.(csv|tsv|txt)(\.\w+)?$")

Opened = Table | zarr.Group | Shaped


def open_path(path: FilePath, label: str, storage_options: StorageOptions) -> Opened:
    path = locate(path)
    return _open_url(path, label, dict(storage_options or {})) if "://" in path else _open_local(path, label)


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
    head = retried(filesystem.cat_file, path, start=0, end=2**12)
    hdf5 = any(head.startswith(b"\x89HDF", offset) for offset in (0, 512, 1024, 2048))
    if head.startswith(b"PK"):
        return _open_zip(remote, path, url, member)
    if head.startswith((b"CDF\1", b"CDF\2", b"CDF\5")) or (hdf5 and re.search(r"\.(nc4?|cdf)(\?|$)", path)):
        return _open_netcdf(remote, path, url, member, label)
    if hdf5:
        with open_hdf5(path, remote) as root:
            if member and member not in root:
                return from_group(root, f"{url} has no member {member}, and", None)
            return from_hdf5(root[member or "/"], label, path if remote else None, remote)
    if member:
        return None
    if head.startswith(b"PAR1"):
        return Parquet(ParquetFiles(filesystem, path, [path]))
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


def _open_netcdf(remote: Remote, path: str, url: str, member: str, label: str) -> Opened:
    group, _, name = member.rpartition("/")
    options = {"cache": False, "decode_timedelta": False} | ({"group": group} if group else {})
    dataset = require("xarray", "netcdf").open_dataset(RangedFile(remote, path) if remote else path, **options)
    if name in dataset.variables:
        dataset[name].encoding.setdefault("source", url)
        return dataset[name]
    names = sorted(dataset.data_vars, key=lambda variable: -dataset[variable].size) or ["group/variable"]
    problem = f"{url} has no variable {member}" if member else f"{label} is a NetCDF file"
    raise ValueError(f"{problem}. Name one of its variables ({', '.join(names)}) by adding /{names[0]} to its path.")
