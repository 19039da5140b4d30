"""The stored format: a plain Zarr v3 group. docs/storage.md describes it."""

import json
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import zarr
from zarr.codecs import Crc32cCodec

from .._inputs.zarr.array import ZarrArray
from .._kernels.arrays import Array
from .._reads.chunk import READ, ROWS
from .._reads.graph import Graph
from .._zarr_internals import in_store
from . import checksums
from .checksums import DamagedError, Entries
from .keys import StoreKeys

VERSION = 2
ATTRIBUTE = "rhqr_dask"
WORK = "unfinished"
LATE = f"{WORK}/late"
TABLE = "checksums"
FIRST_RELEASE = "version 1"  # stands for the route of its runs: one sketch, and sparse chunks read as dense ones
LEDGER = ("chunk_rows", "chunk_fingerprints")


# What the header records of an array, so that neither its shape nor its table can be changed unnoticed.
Seal = dict[str, Any]

Dimensions = tuple[str, ...]


class Member(NamedTuple):
    array: da.Array
    dimensions: Dimensions
    attributes: Mapping[str, Any] | None = None


class Contents(NamedTuple):
    """A result to store. The member `long`, if there is one, is written chunk by chunk; the others are small."""

    kind: str
    members: Mapping[str, Member]
    long: str | None
    ledger: da.Array | None
    """None if the result cannot be traced to a source."""
    options: Mapping[str, Any]
    route: str | None = None
    graph: Graph | None = None
    """The graph that computes them, unless they are computed already."""


# Gives the contents anew with their graph, by the route of an earlier run if that is named.
Build = Callable[[str | None], Contents]


def root(keys: StoreKeys, prefix: str = "") -> dict[str, Any]:
    """The Zarr v3 metadata at the top of the store, or under `prefix`; empty if there is none."""
    try:
        found = json.loads(keys.get(f"{prefix}zarr.json") or b"{}")
    except ValueError:
        return {}
    return found if isinstance(found, dict) else {}


def header(keys: StoreKeys) -> dict[str, Any] | None:
    """What the group's attributes say of the result, or None if this is no result."""
    found = (root(keys).get("attributes") or {}).get(ATTRIBUTE)
    return {"kind": "qr", "long": "Q", "members": ["Q", "R", *LEDGER], **found} if isinstance(found, dict) else None


def check_version(found: Mapping[str, Any], name: str) -> None:
    version = found.get("format_version")
    if not isinstance(version, int) or version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, which is newer than this release reads (up to {VERSION}). "
            "Upgrade rhqr-dask."
        )


def write_header(keys: StoreKeys, description: Mapping[str, Any], attributes: Mapping[str, Any]) -> None:
    """Make the root an unfinished group, in one write. `attributes` are the user's own."""
    _put_root(keys, {"zarr_format": 3, "node_type": "group", "attributes": dict(attributes)}, description, False)


def _put_root(keys: StoreKeys, metadata: dict[str, Any], description: Mapping[str, Any], complete: bool) -> None:
    metadata["attributes"][ATTRIBUTE] = {**description, "complete": complete}
    if description["kind"] in ("svd", "lstsq"):  # where the first release's command line said it
        metadata["attributes"]["complete"] = complete
    keys.put("zarr.json", json.dumps(metadata, indent=2).encode())


def create_array(keys: StoreKeys, name: str, dimensions: Dimensions, compressor: Any = None, **options: Any) -> Any:
    """Every chunk is written, and a lost one reads as NaN rather than as zeros."""
    fill = np.nan if np.dtype(options["dtype"]).kind in "fc" else 0
    codecs = [*([compressor] if compressor and not isinstance(compressor, Crc32cCodec) else []), Crc32cCodec()]
    array = zarr.create_array(
        keys.retrying,
        name=name,
        dimension_names=dimensions,
        fill_value=fill,
        compressors=codecs,
        zarr_format=3,
        **options,
    )
    return in_store(array, keys.store)


def write_small(keys: StoreKeys, name: str, dimensions: Dimensions, values: Array, attributes: Any = None) -> Seal:
    layout: Any = {"shape": values.shape, "dtype": values.dtype, "chunks": [max(size, 1) for size in values.shape]}
    array = create_array(keys, name, dimensions, attributes=attributes, **layout)
    return write_table(keys, array, checksums.write_block(keys, array, (0,) * values.ndim, values))


def ledger_arrays(ledger: Array) -> dict[str, Array]:
    return dict(zip(LEDGER, (ledger[:, ROWS].astype(np.int64), ledger[:, READ]), strict=True))


def write_table(keys: StoreKeys, array: Any, entries: Entries) -> Seal:
    keys.put(f"{array.path}/{TABLE}", data := checksums.encode_table(array, entries))
    return _seal(array, data)


def _seal(array: Any, table: bytes) -> Seal:
    return {"shape": list(array.shape), "table": zlib.crc32(table)}


def open_array(keys: StoreKeys, name: str) -> Any:
    try:
        return in_store(zarr.open_array(keys.retrying, path=name, mode="r", zarr_format=3), keys.store)
    except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
        raise DamagedError(
            f"The array {name} of {keys.name} is missing or damaged ({error}). To write it again, repeat the call "
            "with resume=True (--resume)."
        ) from None


def read_table(keys: StoreKeys, array: Any, found: Mapping[str, Any]) -> Array | None:
    if found["format_version"] == 1:
        return None
    data, seal = keys.get(key := f"{array.path}/{TABLE}"), found["seals"][array.path]
    if list(array.shape) != seal["shape"]:
        raise DamagedError(f"The metadata {array.path}/zarr.json of {keys.name} is damaged. {checksums.REPAIR}")
    if data is None or _seal(array, data) != seal or len(data) != 16 * np.prod(checksums.grid(array)):
        raise DamagedError(f"The table {key} of {keys.name} is missing or damaged. {checksums.REPAIR}")
    return checksums.decode_table(array, data)


def open_checked(keys: StoreKeys, name: str, found: Mapping[str, Any]) -> Any:
    array = open_array(keys, name)
    return checksums.checked(keys, array, read_table(keys, array, found))


def read_whole(array: Any) -> Array:
    return ZarrArray(array)[tuple(slice(0, size) for size in array.shape)]


def read_ledger(keys: StoreKeys, found: Mapping[str, Any]) -> Array:
    rows, fingerprints = (read_whole(open_checked(keys, name, found)) for name in LEDGER)
    ledger = np.zeros((len(rows), 3), np.uint64)
    ledger[:, ROWS], ledger[:, READ] = rows, fingerprints
    return ledger


def _consolidated(members: dict[str, Any]) -> dict[str, Any]:
    return {"kind": "inline", "must_understand": False, "metadata": members}


def _nodes_under(keys: StoreKeys, prefix: str) -> Iterator[tuple[str, Any]]:
    """xarray looks for consolidated metadata. Zarr's own walk never ends if S3 has a folder marker."""
    for name in sorted(set(keys.children(prefix.rstrip("/"))) - {WORK, "zarr.json"}):
        node = root(keys, f"{prefix}{name}/")
        if node.get("node_type") == "array":
            yield prefix + name, node
        elif node.get("node_type") == "group" and not keys.is_link(prefix + name):
            yield prefix + name, node | {"consolidated_metadata": _consolidated({})}
            yield from _nodes_under(keys, f"{prefix}{name}/")


def mark_complete(keys: StoreKeys, description: Mapping[str, Any], seals: Mapping[str, Seal]) -> None:
    members = dict(_nodes_under(keys, ""))
    metadata = root(keys) | {"consolidated_metadata": _consolidated(members)}
    if metadata["attributes"][ATTRIBUTE].get("run") != description["run"]:
        raise replaced(keys)
    _put_root(keys, metadata, {**description, "seals": seals}, True)


def switch_to(keys: StoreKeys, description: Mapping[str, Any], without: Collection[str]) -> None:
    """Make the root describe other arrays that are already there, in one write."""
    members = {name: node for name, node in _nodes_under(keys, "") if name not in without}
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": root(keys).get("attributes") or {}}
    _put_root(keys, metadata | {"consolidated_metadata": _consolidated(members)}, description, True)


def replaced(keys: StoreKeys) -> OSError:
    return OSError(
        f"A worker does not see this run at {keys.name}. The store must be on storage that all workers share (not "
        "in memory, nor on a local disk of one machine), and only one run may write to it at a time."
    )
