"""Replacing a small result that cannot be computed again, so that at every moment the old or the new one is whole.

The new arrays are written beside the old ones, under names of their own. One write of the header then switches
to the new arrays, and only after that are the old ones deleted.

Several writers may do this at once. Each marks its arrays once it has switched, and never switches again. So marked
arrays that the header does not name are garbage, and any writer may delete them. Unmarked ones may yet be needed.
"""

import os
import re
import uuid
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from .._types import Json
from . import format, replacing
from .format import SUMMARY_VERSION, Header, Member, nodes_under, read_header, write_header
from .keys import StoreKeys
from .replacing import SWITCHED
from .run_folder import RunFolder

_ARRAY_OF_A_RUN = re.compile(r"\w+_[0-9a-f]{32}")


def check_target(keys: StoreKeys, kind: str, overwrite: bool) -> Sequence[str]:
    """The arrays that would be replaced. Only a result of the same kind ever is."""
    keys.require_writable()
    if not replacing.visible_children(keys):
        return []
    if header := read_header(keys):
        header.check_version(keys.name)
    suits = header.kind == kind if header else keys.get_json("zarr.json").get("node_type") == "group"
    if not suits or RunFolder.find(keys):
        raise FileExistsError(f"{keys.name} holds something other than a {kind}, which stays. Choose another path.")
    if not overwrite:
        raise FileExistsError(
            f"{keys.name} already exists. Choose another path, or replace it with overwrite=True (--overwrite)."
        )
    return header.members if header else []


def swap_in(keys: StoreKeys, kind: str, arrays: dict[str, Member], options: dict[str, Json], overwrite: bool) -> None:
    check_target(keys, kind, overwrite)
    run = uuid.uuid4().hex
    new = {f"{name}_{run}": array for name, array in arrays.items()}
    try:
        seals = {name: format.write_small(keys, name, member) for name, member in new.items()}
        if folder := keys.folder:
            _flush([path for name in new for path in (folder / name, *(folder / name).rglob("*"))] + [folder])
        nodes = {name: node for name, node in nodes_under(keys) if name in new or not _ARRAY_OF_A_RUN.fullmatch(name)}
        # Another writer may have finished since the first check.
        old = check_target(keys, kind, overwrite) if read_header(keys) else []
    except Exception:
        with suppress(OSError):
            replacing.clear(keys, new)
        raise
    written = Header(
        SUMMARY_VERSION, kind, members=list(new), long=None, options=options, run=run, seals=seals, complete=True
    )
    write_header(keys, written, nodes)
    for name in new:
        with suppress(FileNotFoundError):  # a later writer is deleting the array already
            keys.put(f"{name}/{SWITCHED}", b"")
    _delete_garbage(keys, {*old, *new})


def _delete_garbage(keys: StoreKeys, switched: set[str]) -> None:
    """Of the marked arrays and those known to have been `switched` to, delete all that the header does not name."""
    marked = {name for name in keys.children() if _ARRAY_OF_A_RUN.fullmatch(name) and SWITCHED in keys.children(name)}
    # The header is read after the marks. Otherwise a writer could switch to its arrays and mark them in between.
    if header := read_header(keys):
        if folder := keys.folder:
            _flush([folder / "zarr.json", folder])
        replacing.clear(keys, sorted((switched | marked) - set(header.members)))


def _flush(paths: list[Path]) -> None:
    """Force these files and folders to disk, or a power cut could keep a later write and lose an earlier one."""
    for path in paths:
        if path.is_file() or os.name == "posix":
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
