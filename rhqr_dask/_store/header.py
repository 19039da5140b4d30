"""The header, which describes a result and the run that writes it. It is an attribute of the result's Zarr group."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypedDict

import numpy as np

from .._core.block_krylov import Convergence
from .._types import Json
from .keys import StoreKeys

VERSION = 2
ATTRIBUTE = "rhqr_dask"
WORK = "unfinished"
LEDGER = ("chunk_rows", "chunk_fingerprints")
FIRST_RELEASE = "version 1"  # stands for the route of its runs: one sketch, and sparse chunks read as dense ones

# These results repeat `complete` as an attribute of the group, where the first release's command line put it.
_REPEAT_COMPLETE = ("svd", "lstsq")


class Seal(TypedDict):
    """An array's shape and the CRC-32 of its table of checksums, so that neither can be changed unnoticed."""

    shape: list[int]
    table: int


class Header(NamedTuple):
    """docs/storage.md describes the fields. The defaults are what format version 1 means by leaving one out."""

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
        return cls(**fields)

    def to_json(self) -> dict[str, Json]:
        """Optional fields are left out while they have their defaults. Only a summary has no matrix and no route."""
        required = ["kind", "members", "long", "options", *(["route"] if self.matrix else [])]
        defaults = Header._field_defaults
        fields = {name: value for name, value in self._asdict().items() if name in required or value != defaults[name]}
        if found := self.convergence:
            residuals = _json_floats(found.residuals)
            errors = _json_floats(found.errors)
            fields["convergence"] = {"reads": int(found.reads), "residuals": residuals, "errors": errors}
        return fields

    def check_version(self, store: str) -> None:
        if self.format_version not in range(1, VERSION + 1):
            raise ValueError(
                f"{store} has format version {self.format_version}, which is newer than this release reads (up to "
                f"{VERSION}). Upgrade rhqr-dask."
            )


def _json_floats(values: np.ndarray) -> list[float | str]:
    """JSON has no numbers for infinity and NaN, so they become the texts "Infinity" and "NaN", as in Zarr."""
    return [value if math.isfinite(value) else json.dumps(value) for value in values.tolist()]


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
