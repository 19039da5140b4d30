"""The arrays of a stored result, which is a plain Zarr v3 group. docs/storage.md describes the format."""

import zlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import zarr
from zarr.abc.codec import BytesBytesCodec
from zarr.codecs import Crc32cCodec

from .._core.block_krylov import Convergence
from .._inputs.zarr.array import ZarrArray
from .._inputs.zarr.grid import object_counts
from .._kernels.arrays import Array
from .._reads.graph import Graph
from .._reads.ledger import Ledger
from .._zarr_internals import in_store
from . import checksums
from .checksums import REPAIR, DamagedError, Entries
from .header import LEDGER, Header, Seal
from .keys import StoreKeys

TABLE = "checksums"

Dimensions = tuple[str, ...]


class Member(NamedTuple):
    """One array of a result: a Dask array, or a NumPy array once it has been computed."""

    array: Any
    dimensions: Dimensions
    attributes: Mapping[str, Any] | None = None


class Contents(NamedTuple):
    """A result to store. The member `long`, if there is one, is written chunk by chunk; the others are small."""

    kind: str
    members: Mapping[str, Member]
    long: str | None
    ledger: da.Array | None  # None if the result cannot be traced to a source
    options: Mapping[str, Any]
    route: str | None = None
    graph: Graph | None = None  # None if the members are computed already
    convergence: Convergence | None = None


# Gives the contents anew with their graph, by the route of an earlier run if that is named.
Build = Callable[[str | None], Contents]


class Shapes(NamedTuple):
    """The shape of a stored array, of each of its chunks, and of each of its shards."""

    array: tuple[int, ...]
    chunk: tuple[int, ...]
    shard: tuple[int, ...] | None = None


def create_array(
    keys: StoreKeys, name: str, member: Member, shapes: Shapes, compressor: BytesBytesCodec | None = None
) -> zarr.Array:
    """Every chunk is written, and a lost one reads as NaN rather than as zeros."""
    compressors = [] if compressor is None or isinstance(compressor, Crc32cCodec) else [compressor]
    array = zarr.create_array(
        keys.retrying,
        name=name,
        shape=shapes.array,
        chunks=shapes.chunk,
        shards=shapes.shard,
        dtype=member.array.dtype,
        dimension_names=member.dimensions,
        attributes=dict(member.attributes or {}),
        fill_value=np.nan if member.array.dtype.kind in "fc" else 0,
        compressors=[*compressors, Crc32cCodec()],
        zarr_format=3,
    )
    return in_store(array, keys.store)


def write_small(keys: StoreKeys, name: str, member: Member) -> Seal:
    values = member.array
    array = create_array(keys, name, member, Shapes(values.shape, tuple(max(size, 1) for size in values.shape)))
    return write_table(keys, array, checksums.write_block(keys, array, (0,) * values.ndim, values))


def write_table(keys: StoreKeys, array: zarr.Array, entries: Entries) -> Seal:
    table = np.array([entries[name] for name in checksums.chunk_names(array)], "<u8").tobytes()
    keys.put(f"{array.path}/{TABLE}", table)
    return Seal(shape=list(array.shape), table=zlib.crc32(table))


def open_array(keys: StoreKeys, name: str, seal: Seal | None = None) -> zarr.Array:
    try:
        array = zarr.open_array(keys.retrying, path=name, mode="r", zarr_format=3)
    except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
        raise DamagedError(
            f"The array {name} of {keys.name} is missing or damaged ({error}). To write it again, repeat the call "
            "with resume=True (--resume)."
        ) from None
    if seal and list(array.shape) != seal["shape"]:
        raise DamagedError(f"The metadata {name}/zarr.json of {keys.name} is damaged. {REPAIR}")
    return in_store(array, keys.store)


def read_table(keys: StoreKeys, array: zarr.Array, header: Header) -> Array | None:
    """The size and checksum of each chunk, by the chunk's position. Format version 1 has no tables."""
    if header.format_version == 1:
        return None
    key = f"{array.path}/{TABLE}"
    data = keys.get(key)
    grid = object_counts(array)
    if data is None or zlib.crc32(data) != header.seals[array.path]["table"] or len(data) != 16 * np.prod(grid):
        raise DamagedError(f"The table {key} of {keys.name} is missing or damaged. {REPAIR}")
    return np.frombuffer(data, "<u8").reshape(*grid, 2)


def read_entries(keys: StoreKeys, array: zarr.Array, header: Header) -> Entries:
    """The table, by the chunks' names. It is empty in format version 1."""
    if (table := read_table(keys, array, header)) is None:
        return {}
    entries = map(checksums.TableEntry._make, table.reshape(-1, 2).tolist())
    return dict(zip(checksums.chunk_names(array), entries, strict=True))


def open_checked(keys: StoreKeys, name: str, header: Header | None) -> zarr.Array:
    """The array, which refuses to read a chunk that is absent or, given a header, is not the one in its table."""
    array = open_array(keys, name, header.seals.get(name) if header else None)
    return in_store(array, checksums.Checked(keys, array, read_table(keys, array, header) if header else None))


def read_whole(array: zarr.Array) -> Array:
    return ZarrArray(array)[tuple(slice(0, size) for size in array.shape)]


def ledger_members(ledger: Ledger) -> dict[str, Member]:
    columns = [np.array(ledger.sizes, np.int64), ledger.fingerprints]
    return {name: Member(values, ("chunk",)) for name, values in zip(LEDGER, columns, strict=True)}


def read_ledger(keys: StoreKeys, header: Header) -> Ledger:
    return Ledger.of_columns(*(read_whole(open_checked(keys, name, header)) for name in LEDGER))


def run_not_seen(keys: StoreKeys) -> OSError:
    return OSError(
        f"A worker does not see this run at {keys.name}. The store must be on storage that all workers share (not "
        "in memory, nor on a local disk of one machine), and only one run may write to it at a time."
    )
