"""What `overwrite` may delete: the arrays of an earlier result, and arrays in the places of the new one."""

import re
from collections.abc import Iterable

from .._inputs.listing import CHUNK_KEY
from .format import TABLE
from .guard import Guard
from .header import WORK, read_header
from .keys import StoreKeys
from .run_folder import RunFolder

SWITCHED = "switched"  # marks an array of a summary, once the header has named it
_METADATA = {"zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata"}
_PARTIAL = re.compile(r".*\.[0-9a-f]{32}\.partial")


def _node_type(keys: StoreKeys, prefix: str) -> str | None:
    if kind := keys.get_json(f"{prefix}zarr.json").get("node_type"):
        return kind
    return "array" if keys.get(f"{prefix}.zarray") else "group" if keys.get(f"{prefix}.zgroup") else None


def holds_finished_work(keys: StoreKeys, run: str) -> bool:
    """Whether there is more than the work of that run, and of others that did not finish."""
    if header := read_header(keys):
        return header.complete and header.run != run
    return _node_type(keys, "") is not None


def _refuse(keys: StoreKeys, what: str) -> FileExistsError:
    return FileExistsError(f"{keys.name} {what}, and will not be replaced. Choose another path.")


def visible_children(keys: StoreKeys) -> list[str]:
    """The names at the top of the store, without the partial files that a killed write has left."""
    return [name for name in keys.children() if not _PARTIAL.fullmatch(name)]


def check_replaceable(keys: StoreKeys, guard: Guard, members: Iterable[str], overwrite: bool) -> None:
    """Raise now if `clear` would delete what it must not."""
    children = visible_children(keys)
    names = set(children) - (set() if RunFolder.find(keys) else {WORK})
    kind = _node_type(keys, "")
    if (names - {WORK} and kind is None) or (WORK in children and not RunFolder.is_ours(keys)):
        raise _refuse(keys, "holds files that are not a Zarr store")
    header = read_header(keys)
    if header and header.kind == "summary":
        raise _refuse(keys, "holds a summary, whose rows may be gone")
    if names and not overwrite:
        hint = "finish its run with resume=True (--resume), " if WORK in names else ""
        raise FileExistsError(
            f"{keys.name} already exists. Choose another path, {hint}or replace it with overwrite=True (--overwrite)."
        )
    ours = header.members if header else ()
    if kind == "array":
        guard.require_apart("", ours=False)
    for name in sorted(names & {*members, *ours}):
        if name not in ours and _node_type(keys, f"{name}/") != "array":
            raise _refuse(keys, f"has a member {name} that is not a Zarr array")
        guard.require_apart(name, ours=name in ours)
    others = names - _METADATA - {*members, WORK}
    if ".zgroup" in names and any(_node_type(keys, f"{name}/") for name in others):
        raise _refuse(keys, "is a Zarr v2 group, whose other members a v3 result would hide")


def doomed(keys: StoreKeys, members: Iterable[str]) -> list[str]:
    """The arrays to delete; "" is the store itself. A run that was killed as it deleted them has left their names."""
    names = set(members)
    if header := read_header(keys):
        names.update(header.members, header.replaces)
    if _node_type(keys, "") == "array":
        names.add("")
    return sorted(names)


def clear(keys: StoreKeys, names: Iterable[str]) -> None:
    """Delete the metadata and chunks of these arrays. Any other file in their folders is not ours to delete."""
    for name in names:
        if name and keys.is_link(name):
            keys.delete(name)
            continue
        own = _METADATA | {TABLE, SWITCHED} if name else set()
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
