"""What `overwrite` may delete: the arrays of an earlier result, and arrays in the places of the new one."""

import json
import re
from collections.abc import Iterable
from typing import Any

from .._inputs.listing import CHUNK_KEY
from . import format
from .format import ATTRIBUTE, TABLE, WORK
from .guard import Guard
from .keys import StoreKeys
from .run_folder import RunFolder

_METADATA = {"zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata"}
_HEADLESS = [{"U", "s", "Vh"}, {"x", "residuals", "rank", "s"}]
_PARTIAL = re.compile(r".*\.[0-9a-f]{32}\.partial")


def _node_type(keys: StoreKeys, prefix: str) -> str | None:
    if kind := format.root(keys, prefix).get("node_type"):
        return kind
    return "array" if keys.get(f"{prefix}.zarray") else "group" if keys.get(f"{prefix}.zgroup") else None


def _earlier_members(keys: StoreKeys) -> set[str]:
    """The arrays of the result that is there. The first release's svd and lstsq commands wrote no header."""
    if found := format.header(keys):
        return set(found["members"])
    if isinstance((format.root(keys).get("attributes") or {}).get("complete"), bool):
        children = set(keys.children())
        return next((names for names in _HEADLESS if names <= children), set())
    return set()


def holds_finished_work(keys: StoreKeys, run: str) -> bool:
    """Whether there is more than the work of that run, and of others that did not finish."""
    found = format.header(keys)
    return found["complete"] and found.get("run") != run if found else _node_type(keys, "") is not None


def _refuse(keys: StoreKeys, what: str) -> FileExistsError:
    return FileExistsError(f"{keys.name} {what}, and will not be replaced. Choose another path.")


def visible_children(keys: StoreKeys) -> list[str]:
    """Without what a killed write has left."""
    return [name for name in keys.children() if not _PARTIAL.fullmatch(name)]


def check_replaceable(keys: StoreKeys, guard: Guard, members: Iterable[str], overwrite: bool) -> None:
    """Raise now if `clear` would delete what it must not."""
    children = visible_children(keys)
    names = set(children) - (set() if RunFolder.find(keys) else {WORK})
    kind = _node_type(keys, "")
    if (names - {WORK} and kind is None) or (WORK in children and not RunFolder.is_ours(keys)):
        raise _refuse(keys, "holds files that are not a Zarr store")
    if (format.header(keys) or {}).get("kind") == "summary":
        raise _refuse(keys, "holds a summary, whose rows may be gone")
    if names and not overwrite:
        hint = "finish its run with resume=True (--resume), " if WORK in names else ""
        raise FileExistsError(
            f"{keys.name} already exists. Choose another path, {hint}or replace it with overwrite=True (--overwrite)."
        )
    ours = _earlier_members(keys)
    if kind == "array":
        guard.require_apart("", ours=False)
    for name in sorted(names & {*members, *ours}):
        if name not in ours and _node_type(keys, f"{name}/") != "array":
            raise _refuse(keys, f"has a member {name} that is not a Zarr array")
        guard.require_apart(name, ours=name in ours)
    others = names - _METADATA - {*members, WORK}
    if ".zgroup" in names and any(_node_type(keys, f"{name}/") for name in others):
        raise _refuse(keys, "is a Zarr v2 group, whose other members a v3 result would hide")


def user_attributes(keys: StoreKeys) -> dict[str, Any]:
    """Those of the group that the result goes into."""
    metadata = format.root(keys)
    if not metadata and keys.get(".zgroup"):
        return json.loads(keys.get(".zattrs") or b"{}")
    attributes = dict(metadata.get("attributes") or {}) if metadata.get("node_type") == "group" else {}
    attributes.pop(ATTRIBUTE, None)
    if "s" in _earlier_members(keys):
        attributes.pop("complete", None)
    return attributes


def doomed(keys: StoreKeys, members: Iterable[str]) -> list[str]:
    """The arrays to delete; "" is the store itself. A run that was killed as it deleted them has left their names."""
    found = format.header(keys) or {}
    names = {*members, *_earlier_members(keys), *found.get("replaces", ())}
    return sorted(names | ({""} if _node_type(keys, "") == "array" else set()))


def clear(keys: StoreKeys, names: Iterable[str]) -> None:
    """Delete the metadata and chunks of these arrays. Any other file in their folders is not ours to delete."""
    for name in names:
        if name and keys.is_link(name):
            keys.delete(name)
            continue
        own = _METADATA | {TABLE} if name else set()
        for child in keys.children(name):
            if child in own or _PARTIAL.fullmatch(child) or CHUNK_KEY.fullmatch(child):
                _delete_chunks(keys, name, child)
        if name and not keys.children(name):
            keys.delete(name)
    for child in (_METADATA - {"zarr.json"}) & set(keys.children()):
        keys.delete(child)


def _delete_chunks(keys: StoreKeys, array: str, child: str) -> None:
    prefix = f"{array}/".lstrip("/")
    below = [] if keys.is_link(prefix + child) else keys.below(prefix + child)
    own = [key for key in below if CHUNK_KEY.fullmatch(key.removeprefix(prefix)) or _PARTIAL.fullmatch(key)]
    for key in [prefix + child] if len(own) == len(below) else own:
        keys.delete(key)
