"""Replacing a small result that cannot be computed again, so that at every moment the old or the new one is whole.

The new arrays are written beside the old ones, under names of their own. One write of the header then switches
from those to these, and only after it are the old ones deleted.
"""

import os
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._kernels.arrays import Array
from . import format, replacing
from .format import Dimensions
from .keys import StoreKeys
from .run_folder import RunFolder


def check_target(keys: StoreKeys, kind: str, overwrite: bool) -> list[str]:
    """The arrays that would be replaced. Only a result of the same kind ever is."""
    keys.require_writable()
    if not replacing.visible_children(keys):
        return []
    found = format.header(keys)
    if found:
        format.check_version(found, keys.name)
    if (found["kind"] != kind if found else format.root(keys).get("node_type") != "group") or RunFolder.find(keys):
        raise FileExistsError(f"{keys.name} holds something other than a {kind}, which stays. Choose another path.")
    if not overwrite:
        raise FileExistsError(
            f"{keys.name} already exists. Choose another path, or replace it with overwrite=True (--overwrite)."
        )
    return found["members"] if found else []


def swap_in(
    kind: str,
    arrays: Mapping[str, tuple[Array, Dimensions]],
    options: Mapping[str, Any],
    store: Any,
    *,
    overwrite: bool,
    storage_options: Mapping[str, Any] | None,
) -> None:
    keys, run = StoreKeys.open(store, storage_options), uuid.uuid4().hex
    old = check_target(keys, kind, overwrite)
    new = {f"{name}_{run}": array for name, array in arrays.items()}
    try:
        seals = {name: format.write_small(keys, name, dimensions, values) for name, (values, dimensions) in new.items()}
        if folder := keys.folder:
            _flush([path for name in new for path in (folder / name, *(folder / name).rglob("*"))] + [folder])
    except Exception:
        with suppress(OSError):
            replacing.clear(keys, new)
        raise
    description = {"kind": kind, "members": list(new), "long": None, "options": options, "run": run, "seals": seals}
    format.switch_to(keys, {"format_version": format.VERSION, **description}, old)
    if folder:
        _flush([folder / "zarr.json", folder])
    replacing.clear(keys, old)


def _flush(paths: list[Path]) -> None:
    """Or a power cut could keep a later write and lose an earlier one."""
    for path in paths:
        if path.is_file() or os.name == "posix":
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
