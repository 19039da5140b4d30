"""A stored result: a plain Zarr v3 group, with a header among its attributes. docs/format.md describes the format."""

import json
import math
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypedDict

import dask.array as da
import numpy as np
import zarr
from zarr.abc.codec import BytesBytesCodec
from zarr.codecs import Crc32cCodec

from .._core import Convergence
from .._inputs import DamagedError, Retrying, ZarrArray, object_counts
from .._inputs.boxes import whole_index
from .._kernels import Array
from .._reads import Graph, Ledger
from .._types import Json
from .._zarr_internals import in_store
from . import checksums
from .checksums import REPAIR, REWRITE, Entries
from .keys import StoreKeys

if TYPE_CHECKING:
    from .notes import Notes

VERSION = 2
SUMMARY_VERSION = 3  # only summaries differ from version 2, so earlier releases can still open all else
ATTRIBUTE = "rhqr_dask"
WORK = "unfinished"
TABLE = "checksums"
LEDGER = ("chunk_rows", "chunk_fingerprints")
FIRST_RELEASE = "version 1"  # stands for the route of its runs: one sketch, and sparse chunks read as dense ones

# These results repeat `complete` as an attribute of the group, where the first release's command line put it.
_REPEAT_COMPLETE = ("svd", "lstsq")

Dimensions = tuple[str, ...]

# The figures of a verified result, by their names. One that was not measured is None.
Measured = Mapping[str, float | None]


class Seal(TypedDict):
    """An array's shape and the CRC-32 of its table of checksums, so that neither can be changed unnoticed."""

    shape: list[int]
    table: int


class Header(NamedTuple):
    """docs/format.md describes the fields. The defaults are what format version 1 means by leaving one out."""

    format_version: int = 0
    kind: str = "qr"
    members: Sequence[str] = ("Q", "R", *LEDGER)
    long: str | None = "Q"
    options: Mapping[str, Any] = {}
    matrix: Mapping[str, Json] = {}
    layout: Mapping[str, Json] = {}
    source: Mapping[str, str | None] = {}
    route: str | None = FIRST_RELEASE
    convergence: Convergence | None = None
    verify: bool = False  # whether an unfinished run must be measured before it is complete
    measured: Measured | None = None
    complaint: str | None = None  # that of a Verdict, in a result that has failed
    run: str = ""
    checkpoints: int | None = None  # their version, which only the copy in the run's folder has
    replaces: Sequence[str] = ()  # the arrays that the run deletes, in case it is killed as it does
    seals: Mapping[str, Seal] = {}
    user_complete: bool = False  # whether the group's own attribute `complete` is the user's
    complete: bool = False

    @classmethod
    def parse(cls, stored: Mapping[str, Any]) -> Self:
        fields = {name: stored[name] for name in cls._fields if name in stored}
        if found := fields.get("convergence"):
            residuals = np.array(found["residuals"], float)
            fields["convergence"] = Convergence(found["reads"], residuals, np.array(found["errors"], float))
        if figures := fields.get("measured"):
            fields["measured"] = {name: None if value is None else float(value) for name, value in figures.items()}
        return cls(**fields)

    def to_json(self) -> dict[str, Json]:
        """Optional fields are left out while they have their defaults. Only a summary has no matrix and no route."""
        required = ["kind", "members", "long", "options", *(["route"] if self.matrix else [])]
        defaults = Header._field_defaults
        fields = {name: value for name, value in self._asdict().items() if name in required or value != defaults[name]}
        if found := self.convergence:
            residuals = list(map(_json_float, found.residuals.tolist()))
            errors = list(map(_json_float, found.errors.tolist()))
            fields["convergence"] = {"reads": int(found.reads), "residuals": residuals, "errors": errors}
        if self.measured:
            fields["measured"] = {name: _json_float(value) for name, value in self.measured.items()}
        return fields

    def check_version(self, store: str) -> None:
        if self.format_version not in range(1, SUMMARY_VERSION + 1):
            raise ValueError(
                f"{store} has format version {self.format_version}, which is newer than this release reads (up to "
                f"{SUMMARY_VERSION}). Upgrade rhqr-dask."
            )


def _json_float(value: float | None) -> float | str | None:
    """JSON has no numbers for infinity and NaN, so they become the texts "Infinity" and "NaN", as in Zarr."""
    return value if value is None or math.isfinite(value) else json.dumps(value)


def read_header(keys: StoreKeys) -> Header | None:
    """None if the store holds no result."""
    stored = (keys.get_json("zarr.json").get("attributes") or {}).get(ATTRIBUTE)
    return Header.parse(stored) if isinstance(stored, dict) else None


def is_header_of(keys: StoreKeys, run: str) -> bool:
    header = read_header(keys)
    return header is not None and header.run == run


def write_header(keys: StoreKeys, header: Header, nodes: Mapping[str, Json] | None = None) -> None:
    """Make the root a group with this header, in one write. `nodes` become its consolidated metadata."""
    attributes = _user_attributes(keys)
    repeats = header.kind in _REPEAT_COMPLETE
    header = header._replace(user_complete=repeats and "complete" in attributes)
    attributes[ATTRIBUTE] = header.to_json() | {"complete": header.complete}
    if repeats:
        attributes.setdefault("complete", header.complete)
    group: dict[str, Json] = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    if nodes is not None:
        group |= _consolidated(nodes)
    keys.put("zarr.json", json.dumps(group, indent=2).encode())


def _user_attributes(keys: StoreKeys) -> dict[str, Json]:
    """The attributes of the group, without any that rhqr_dask wrote."""
    root = keys.get_json("zarr.json")
    if not root and keys.get(".zgroup"):
        return json.loads(keys.get(".zattrs") or b"{}")
    attributes = dict(root.get("attributes") or {}) if root.get("node_type") == "group" else {}
    if isinstance(stored := attributes.pop(ATTRIBUTE, None), dict):
        header = Header.parse(stored)
        repeated = header.kind in _REPEAT_COMPLETE and not header.user_complete
        if repeated and attributes.get("complete") is header.complete:
            del attributes["complete"]
    return attributes


def _consolidated(nodes: Mapping[str, Json]) -> dict[str, Json]:
    return {"consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": nodes}}


def nodes_under(keys: StoreKeys, prefix: str = "") -> Iterator[tuple[str, Json]]:
    """The path and metadata of every array and group. Zarr's own walk never ends if S3 has a folder marker."""
    for name in sorted(set(keys.children(prefix.rstrip("/"))) - {WORK, "zarr.json"}):
        node = keys.get_json(f"{prefix}{name}/zarr.json")
        if node.get("node_type") == "array":
            yield prefix + name, node
        elif node.get("node_type") == "group" and not keys.is_link(prefix + name):
            yield prefix + name, node | _consolidated({})
            yield from nodes_under(keys, f"{prefix}{name}/")


class Member(NamedTuple):
    """One array of a result: a Dask array, or a NumPy array once it has been computed."""

    array: Any
    dimensions: Dimensions
    attributes: Mapping[str, Any] | None = None


class Stored(NamedTuple):
    header: Header
    arrays: dict[str, da.Array]
    ledger: Ledger
    metadata: dict[str, Any]  # Zarr's metadata of each array


class Verdict(NamedTuple):
    measured: Measured
    complaint: str | None = None  # the promises that are broken, and what to do about it


class Contents(NamedTuple):
    """A result to store. The member `long`, if there is one, is written chunk by chunk; the others are small."""

    kind: str
    members: Mapping[str, Member]
    long: str | None
    ledger: da.Array | None  # None if the result cannot be traced to a source
    options: Mapping[str, Any]
    sources: Sequence[da.Array] = ()
    convergence: Convergence | None = None
    build: "Callable[[str | None, bool], Contents] | None" = None
    """Builds them again with a `graph`: by an earlier run's route if one is named, and to take notes if the run is
    verified. None if they are stored as is."""
    route: str | None = None
    graph: Graph | None = None
    judge: "Callable[[Stored, Notes | None, bool], Verdict] | None" = None
    """Measures what was written, with the help of any notes, and with or without progress. None without promises."""
    uncut: "Callable[[], Contents] | None" = None
    """If the slabs of the source have been cut: the same call with the source's own chunks."""
    resembles: "Callable[[Header, Mapping[str, Array]], Mapping[str, Json]] | None" = None
    """For a result whose options record its bits. Given the header of a run, and such small arrays as it has written:
    its options that differ only because it was rounded differently."""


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
        Retrying(keys.store),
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
        array = zarr.open_array(Retrying(keys.store), path=name, mode="r", zarr_format=3)
    except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
        raise DamagedError(f"The array {name} of {keys.name} is missing or damaged ({error}). {REWRITE}") from None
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
    return ZarrArray(array)[whole_index(array.shape)]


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
