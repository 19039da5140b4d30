"""The stored format: a plain Zarr v3 group. docs/storage.md describes it."""

from __future__ import annotations

import json
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import zarr

from .._chunked.chunk import READ, ROWS
from .._chunked.inputs import as_array
from .._kernels.arrays import Array
from .objects import Objects

VERSION = 1
ATTRIBUTE = "rhqr_dask"
WORK = "unfinished"


class Contents(NamedTuple):
    Q: da.Array
    R: da.Array
    ledger: da.Array
    options: Mapping[str, Any]


def header(objects: Objects) -> dict[str, Any] | None:
    """What the group's attributes say of the result, or None if this is no result."""
    try:
        attributes = json.loads(objects.get("zarr.json") or b"{}").get("attributes", {})
    except ValueError:
        return None
    found = attributes.get(ATTRIBUTE)
    return found if isinstance(found, dict) else None


def check_version(found: Mapping[str, Any], name: str) -> None:
    version = found.get("format_version")
    if not isinstance(version, int) or version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, which is newer than this release reads (up to {VERSION}). "
            "Upgrade rhqr-dask."
        )


def write_header(objects: Objects, description: Mapping[str, Any]) -> None:
    """Make the root an unfinished group, in one write."""
    attributes = {ATTRIBUTE: {**description, "complete": False}}
    objects.put("zarr.json", json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode())


def create_array(objects: Objects, name: str, dimensions: tuple[str, ...], **options: Any) -> zarr.Array:
    """Every chunk is written, and a lost one reads as NaN rather than as zeros."""
    fill = np.nan if np.dtype(options["dtype"]).kind in "fc" else 0
    options = {"compressors": None, "config": {"write_empty_chunks": True}} | options
    return zarr.create_array(objects.store, name=name, dimension_names=dimensions, fill_value=fill, **options)


def write_small(objects: Objects, R: Array, ledger: Array) -> None:
    for name, dimensions, values in [
        ("R", ("basis", "column"), R),
        ("chunk_rows", ("chunk",), ledger[:, ROWS].astype(np.int64)),
        ("chunk_fingerprints", ("chunk",), ledger[:, READ]),
    ]:
        chunks = [max(size, 1) for size in values.shape]
        create_array(objects, name, dimensions, shape=values.shape, dtype=values.dtype, chunks=chunks)[...] = values


def open_array(objects: Objects, name: str) -> zarr.Array:
    return zarr.open_array(objects.store, path=name, mode="r", zarr_format=3)


def read_ledger(objects: Objects) -> Array:
    sizes = np.asarray(open_array(objects, "chunk_rows")[...])
    ledger = np.zeros((len(sizes), 3), np.uint64)
    ledger[:, ROWS], ledger[:, READ] = sizes, open_array(objects, "chunk_fingerprints")[...]
    return ledger


def mark_complete(objects: Objects) -> None:
    with warnings.catch_warnings():
        # xarray looks for consolidated metadata. Zarr warns of it, and of the work folder.
        warnings.simplefilter("ignore", UserWarning)
        zarr.consolidate_metadata(objects.store, zarr_format=3)
    root = json.loads(objects.get("zarr.json") or b"")
    root["attributes"][ATTRIBUTE]["complete"] = True
    objects.put("zarr.json", json.dumps(root, indent=2).encode())


def read(store: Any, storage_options: Mapping[str, Any] | None) -> tuple[Contents, tuple[int, ...]]:
    """The stored arrays, lazily, and the row chunks that W had."""
    objects = Objects.open(store, storage_options)
    found = header(objects)
    if found is not None:
        check_version(found, objects.name)
    elif not (children := objects.children()):
        raise FileNotFoundError(f"There is nothing at {objects.name}. Give the path that to_zarr wrote to.")
    elif WORK not in children:
        raise ValueError(f"{objects.name} was not written by rhqr_dask. To factor a matrix there, call qr on it.")
    if found is None or not found["complete"]:
        raise ValueError(
            f"{objects.name} is unfinished: its run was interrupted or is still going. To finish it, repeat the "
            "call with to_zarr(..., resume=True), or the command with --resume."
        )
    ledger = read_ledger(objects)
    Q, R = (as_array(open_array(objects, name), name) for name in "QR")
    contents = Contents(Q, R.rechunk(-1), da.from_array(ledger, chunks=-1), found["options"])
    return contents, tuple(map(int, ledger[:, ROWS]))
