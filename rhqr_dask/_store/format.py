"""The stored format: a plain Zarr v3 group. docs/storage.md describes it."""

from __future__ import annotations

import json
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import zarr

from .._inputs import as_array
from .._kernels.arrays import Array
from .._reads.chunk import READ, ROWS
from .._reads.graph import Graph
from .keys import StoreKeys

VERSION = 1
ATTRIBUTE = "rhqr_dask"
WORK = "unfinished"


class Contents(NamedTuple):
    Q: da.Array
    R: da.Array
    ledger: da.Array
    options: Mapping[str, Any]
    route: str | None = None
    graph: Graph | None = None
    """The graph that computes them, unless they are computed already."""


def header(keys: StoreKeys) -> dict[str, Any] | None:
    """What the group's attributes say of the result, or None if this is no result."""
    try:
        attributes = json.loads(keys.get("zarr.json") or b"{}").get("attributes", {})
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


def write_header(keys: StoreKeys, description: Mapping[str, Any]) -> None:
    """Make the root an unfinished group, in one write."""
    attributes = {ATTRIBUTE: {**description, "complete": False}}
    keys.put("zarr.json", json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode())


def create_array(keys: StoreKeys, name: str, dimensions: tuple[str, ...], **options: Any) -> zarr.Array:
    """Every chunk is written, and a lost one reads as NaN rather than as zeros."""
    fill = np.nan if np.dtype(options["dtype"]).kind in "fc" else 0
    options = {"compressors": None, "config": {"write_empty_chunks": True}} | options
    return zarr.create_array(keys.store, name=name, dimension_names=dimensions, fill_value=fill, **options)


def write_small(keys: StoreKeys, R: Array, ledger: Array) -> None:
    for name, dimensions, values in [
        ("R", ("basis", "column"), R),
        ("chunk_rows", ("chunk",), ledger[:, ROWS].astype(np.int64)),
        ("chunk_fingerprints", ("chunk",), ledger[:, READ]),
    ]:
        chunks = [max(size, 1) for size in values.shape]
        create_array(keys, name, dimensions, shape=values.shape, dtype=values.dtype, chunks=chunks)[...] = values


def open_array(keys: StoreKeys, name: str) -> zarr.Array:
    return zarr.open_array(keys.store, path=name, mode="r", zarr_format=3)


def read_ledger(keys: StoreKeys) -> Array:
    sizes = np.asarray(open_array(keys, "chunk_rows")[...])
    ledger = np.zeros((len(sizes), 3), np.uint64)
    ledger[:, ROWS], ledger[:, READ] = sizes, open_array(keys, "chunk_fingerprints")[...]
    return ledger


def mark_complete(keys: StoreKeys) -> None:
    with warnings.catch_warnings():
        # xarray looks for consolidated metadata. Zarr warns of it, and of the work folder.
        warnings.simplefilter("ignore", UserWarning)
        zarr.consolidate_metadata(keys.store, zarr_format=3)
    root = json.loads(keys.get("zarr.json") or b"")
    root["attributes"][ATTRIBUTE]["complete"] = True
    keys.put("zarr.json", json.dumps(root, indent=2).encode())


def read(store: Any, storage_options: Mapping[str, Any] | None) -> tuple[Contents, tuple[int, ...]]:
    """The stored arrays, lazily, and the row chunks that W had."""
    keys = StoreKeys.open(store, storage_options)
    found = header(keys)
    if found is not None:
        check_version(found, keys.name)
    elif not (children := keys.children()):
        raise FileNotFoundError(f"There is nothing at {keys.name}. Give the path that to_zarr wrote to.")
    elif WORK not in children:
        raise ValueError(f"{keys.name} was not written by rhqr_dask. To factor a matrix there, call qr on it.")
    if found is None or not found["complete"]:
        raise ValueError(
            f"{keys.name} is unfinished: its run was interrupted or is still going. To finish it, repeat the "
            "call with to_zarr(..., resume=True), or the command with --resume."
        )
    ledger = read_ledger(keys)
    Q, R = (as_array(open_array(keys, name), name) for name in "QR")
    contents = Contents(Q, R.rechunk(-1), da.from_array(ledger, chunks=-1), found["options"])
    return contents, tuple(map(int, ledger[:, ROWS]))
