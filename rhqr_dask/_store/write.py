"""Writing a result so that a kill at any point loses neither finished work nor an earlier result."""

import errno
import json
import math
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import dask.array as da
import numpy as np

from .._inputs.listing import stamp, warn_of_absent_chunks
from .._kernels.arrays import Array
from . import checksums, format, replacing
from .checksums import DamagedError, Entries
from .format import FIRST_RELEASE, LATE, LEDGER, Build, Contents, Seal
from .guard import Guard
from .keys import StoreKeys, side_by_side
from .layout import Layout, tall_form
from .read import damaged, expected_entries
from .resume import Earlier, OtherRun, earlier_run
from .run_folder import RunFolder
from .stages import Stages
from .survey import survey


def write(
    contents: Contents,
    build: Build | None,
    sources: Sequence[da.Array],
    store: Any,
    layout: Layout,
    *,
    overwrite: bool,
    resume: bool,
    storage_options: Mapping[str, Any] | None,
    progress: bool,
) -> None:
    """`contents` are computed anew from the `sources` if there is a `build`, and otherwise taken as they are."""
    keys = StoreKeys.open(store, storage_options)
    keys.require_writable()
    if contents.long:
        layout.shapes((1,), tall_form(contents.members[contents.long]).chunks[1])
    guard = Guard([*sources, *(() if build else (member.array for member in contents.members.values()))], keys)
    guard.refuse_overlap()
    if build:
        warn_of_absent_chunks(sources)
    # A persisted result may be older than the files are now.
    description = _describe(contents, layout, stamp(sources) if build else None)
    try:
        earlier = _earlier(keys, description, contents, build, overwrite) if resume else None
        if earlier and earlier.complete and _is_sound(keys, earlier.description):
            return RunFolder.remove(keys)
        route = earlier.description.get("route", FIRST_RELEASE) if earlier and earlier.usable else None
        contents = build(route) if build else contents
        description["route"] = contents.route
        if earlier is None or not earlier.usable:
            # Starting a run again loses nothing, unless a finished result is still there beside it.
            again = earlier is not None and not replacing.holds_finished_work(keys, earlier.description["run"])
            replacing.check_replaceable(keys, guard, description["members"], overwrite or again)
            folder = RunFolder.begin(keys, description)
        elif earlier.complete:
            folder = _reopen(keys, earlier.description, description)
        else:
            folder = RunFolder(keys, earlier.description["run"])
            if "arrays" not in folder.names("stages"):
                replacing.check_replaceable(keys, guard, description["members"], True)
        _run(contents, layout, folder, {**description, "run": folder.run}, progress)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise OSError(
            error.errno,
            f"The disk ran out of space while {keys.name} was being written. Finished work is kept: free some "
            "space, then repeat the call with resume=True (--resume).",
        ) from error


def _describe(contents: Contents, layout: Layout, source: str | None) -> dict[str, Any]:
    arrays = [member.array for member in contents.members.values()]
    first, last = arrays[0], arrays[1 if contents.kind == "qr" else -1]
    shape = [None if math.isnan(size) else size for size in (first.shape[0], last.shape[-1])]
    chunks = (
        f"{0 if contents.ledger is None else len(contents.ledger)}, checksum {zlib.crc32(repr(first.chunks).encode())}"
    )
    description = {
        "format_version": format.VERSION,
        "kind": contents.kind,
        "members": [*contents.members, *LEDGER],
        "long": contents.long,
        "options": contents.options,
        "matrix": {"shape": shape, "dtype": str(first.dtype), "chunking": chunks},
        "layout": layout.describe(),
        "source": {"stamp": source},
    }
    return json.loads(json.dumps(description))


def _earlier(
    keys: StoreKeys, description: dict[str, Any], contents: Contents, build: Build | None, overwrite: bool
) -> Earlier | None:
    def read_source(route: str | None) -> Array:
        ledger = build(route).ledger if build else contents.ledger
        assert ledger is not None
        return ledger.compute()

    try:
        return earlier_run(keys, description, None if contents.ledger is None else read_source)
    except OtherRun as error:
        if overwrite:
            return None
        raise ValueError(str(error)) from None


def _is_sound(keys: StoreKeys, found: dict[str, Any]) -> bool:
    return keys.get(LATE) is None and not damaged(keys, found, deep=False)


def _reopen(keys: StoreKeys, found: dict[str, Any], description: dict[str, Any]) -> RunFolder:
    """Turn a finished but damaged result into an unfinished run that has written what its table lists."""
    entries = None
    with suppress(DamagedError):
        entries = found["long"] and expected_entries(keys, format.open_array(keys, found["long"]), found)
    folder = RunFolder.begin(keys, description, found["run"] if entries else None)
    if entries:
        folder.note_written("earlier", entries)
        folder.put("stages/arrays", b"")
        format.write_header(keys, {**description, "run": folder.run}, replacing.user_attributes(keys))
    return folder


def _run(contents: Contents, layout: Layout, folder: RunFolder, description: dict[str, Any], progress: bool) -> None:
    keys, stages = folder.keys, Stages(contents, folder, progress)
    try:
        small, ledger = stages.reduce()
    except ValueError:
        # Bad input: the next run will have another source, so nothing here could be resumed.
        if "arrays" not in folder.names("stages") and (RunFolder.find(keys) or {}).get("run") == folder.run:
            RunFolder.remove(keys)
        raise
    small |= format.ledger_arrays(ledger)
    going_on = "arrays" in folder.names("stages") and _can_go_on(keys, contents, small)
    while True:
        if going_on:
            seals = {name: _seal_again(keys, name) for name in small}
        else:
            seals = _create_arrays(contents, small, ledger, layout, folder, description)
        if contents.long:
            array = format.open_array(keys, contents.long)
            entries = _finished(folder, array, progress) if going_on else {}
            entries |= stages.write_long(array, ledger, entries)
            folder.check_current()
            seals[contents.long] = format.write_table(keys, array, entries)
        if not folder.take_late_mark():
            break
        going_on = _can_go_on(keys, contents, small)
    folder.confess_if_late()
    format.mark_complete(keys, description, seals)
    if (RunFolder.find(keys) or {}).get("run") == folder.run:
        RunFolder.remove(keys)


def _can_go_on(keys: StoreKeys, contents: Contents, small: Mapping[str, Array]) -> bool:
    """Chunks that are there go with the small arrays that were computed now only if those have the same bits."""
    try:
        if contents.long and not _has_shape(format.open_array(keys, contents.long), contents, small):
            return False
        stored = {
            name: format.read_whole(checksums.checked(keys, format.open_array(keys, name), None)) for name in small
        }
    except ValueError:
        return False
    return all(np.array_equal(stored[name], values, equal_nan=True) for name, values in small.items())


def _has_shape(array: Any, contents: Contents, small: Mapping[str, Array]) -> bool:
    shape = contents.members[array.path].array.shape
    return array.shape == tuple(small[LEDGER[0]].sum() if math.isnan(size) else size for size in shape)


def _seal_again(keys: StoreKeys, name: str) -> Seal:
    """For a small array that has been found right. Its table may be damaged, or absent as in format version 1."""
    array = format.open_array(keys, name)
    return format.write_table(keys, array, survey(keys, array, checksums.chunk_names(array)))


def _finished(folder: RunFolder, array: Any, progress: bool) -> Entries:
    """The chunks that this run has written and that are still as it wrote them. The others are deleted."""
    keys, noted = folder.keys, folder.written()
    names = checksums.chunk_names(array)
    found = survey(keys, array, [name for name in names if noted is None or name in noted], progress=progress)
    finished = {name: entry for name, entry in found.items() if noted is None or entry == noted[name]}
    # Zarr would read a damaged shard before it writes it again.
    unsound = {f"{array.path}/{name}" for name in names if name not in finished}
    side_by_side(keys.delete, [key for key in keys.below(array.path) if key in unsound or key.endswith(".partial")])
    return finished


def _create_arrays(
    contents: Contents,
    small: Mapping[str, Array],
    ledger: Array,
    layout: Layout,
    folder: RunFolder,
    description: dict[str, Any],
) -> dict[str, Seal]:
    keys = folder.keys
    folder.check_current()
    doomed = replacing.doomed(keys, description["members"])
    folder.delete("stages/arrays")
    format.write_header(keys, {**description, "replaces": doomed}, replacing.user_attributes(keys))
    folder.take_late_mark()
    folder.delete("pieces")
    dimensions = dict.fromkeys(LEDGER, ("chunk",)) | {name: m.dimensions for name, m in contents.members.items()}
    try:
        replacing.clear(keys, doomed)
        attributes = {name: member.attributes for name, member in contents.members.items()}
        seals = {
            name: format.write_small(keys, name, dimensions[name], values, attributes.get(name))
            for name, values in small.items()
        }
        if name := contents.long:
            sizes = layout.of_member(contents.members[name], ledger)
            format.create_array(keys, name, dimensions[name], layout.compressor, **sizes)
    finally:
        folder.confess_if_late()
    folder.put("stages/arrays", b"")
    return seals
