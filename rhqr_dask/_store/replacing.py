"""What a run may replace: an earlier result, or arrays in the places of the new one, but never its own input."""

import os
import re
from collections.abc import Iterable, Sequence

import dask.array as da
from fsspec import AbstractFileSystem

from .._inputs import CHUNK_KEY, Location, Scan, ZarrArray, local_paths, location, retried
from .._zarr_internals import get, unwrapped
from .format import TABLE, WORK, read_header
from .keys import StoreKeys
from .run_folder import RunFolder

SWITCHED = "switched"  # marks an array of a summary, once the header has named it
_METADATA = {"zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata"}
_PARTIAL = re.compile(r".*\.[0-9a-f]{32}\.partial")


def _inside(path: str, folder: str) -> bool:
    return (path.replace(os.sep, "/") + "/").startswith(folder.replace(os.sep, "/").rstrip("/") + "/")


def _comparable(one: Location | None, other: Location | None) -> bool:
    """Whether the same data would have the same path in both."""
    if one is None or other is None or type(one.filesystem) is not type(other.filesystem):
        return False
    return one.is_local or bool({"s3", "gs", "abfs", "memory"} & {*_protocols(one.filesystem)})


def _protocols(filesystem: AbstractFileSystem) -> tuple[str, ...]:
    return (filesystem.protocol,) if isinstance(filesystem.protocol, str) else tuple(filesystem.protocol)


def _with_links(path: str) -> list[str]:
    """A local path, and all that the links under it lead to."""
    found = set()
    waiting = [os.path.realpath(path)]
    while waiting:
        if (path := waiting.pop()) not in found:
            found.add(path)
            waiting += [os.path.realpath(link) for link in local_paths(path) if os.path.islink(link)]
    return list(found)


class Guard:
    """Knows what the graphs of the sources read, and refuses an output that would change any of that."""

    def __init__(self, sources: Sequence[da.Array], output: StoreKeys) -> None:
        self._scan = Scan.of_graphs(sources)
        self._output = output
        self._place = location(output.store)

    def _overlap(self) -> ValueError:
        return ValueError(
            f"The output {self._output.name} overlaps the input, which is never written to. "
            "Choose a path that is neither the input, nor inside it, nor a folder above it."
        )

    def refuse_overlap(self) -> None:
        """Refuse what paths show to overlap. Paths cannot show the opposite, since data has many names."""
        scan = self._scan
        if any(unwrapped(array.store) is unwrapped(self._output.store) for array in scan.arrays.values()):
            raise self._overlap()
        if (place := self._place) is None:
            return
        paths = []
        for files in (value.files() for value in [*scan.inputs, *map(ZarrArray, scan.arrays.values())]):
            if files and _protocols(files.filesystem) == _protocols(place.filesystem):
                paths += _with_links(files.path) if place.is_local else [files.path]
        if any(_inside(path, place.path) or _inside(place.path, path) for path in paths):
            raise self._overlap()
        # A task that is given a folder above the output reads the output only if it is given the rest of the path too.
        for path in (os.path.realpath(text) for text in scan.strings if place.is_local and os.path.exists(text)):
            leads_in = _inside(place.path, path) and os.path.relpath(place.path, path) in scan.strings
            if leads_in or _inside(path, place.path):
                raise self._overlap()

    def require_apart(self, member: str, *, ours: bool) -> None:
        """Refuse to replace an array of the output that may be the input. The member "" is the output itself."""
        scan = self._scan
        output = self._output
        strangers = [array for array in scan.arrays.values() if not _comparable(location(array.store), self._place)]
        prefix = f"{member}/".lstrip("/")
        names = [key.removeprefix(prefix) for key in output.below(member)] if strangers else []
        chunks = sorted(filter(CHUNK_KEY.fullmatch, names))
        for name in {*chunks[:1], *chunks[-1:]}:
            stored = output.get(prefix + name)
            for array in strangers:
                data = retried(get, array.store, f"{array.path}/{name}".lstrip("/"))
                if data is not None and data.tobytes() == stored:
                    raise self._overlap()
        if not ours and (scan.opaque or any("://" in text for text in scan.strings)):
            raise FileExistsError(
                f"{output.name}/{member}".rstrip("/") + " is an array that rhqr_dask did not write, and the tasks "
                "that load the input may read it. Choose another path, or delete that array yourself."
            )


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
        failed = RunFolder.has_failed(keys, header)
        hint = "finish its run with resume=True (--resume), " if WORK in names and not failed else ""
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
