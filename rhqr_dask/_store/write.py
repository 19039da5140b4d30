"""Writing a result so that a kill at any point loses neither finished work nor an earlier result."""

from __future__ import annotations

import errno
import json
import math
import re
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import dask.array as da
import numpy as np
import zarr

from .._inputs import input_of
from .._kernels.arrays import Array
from .._reads.chunk import DERIVED
from . import checkpoints, format
from .format import WORK, Contents
from .input_files import InputFiles
from .keys import StoreKeys
from .layout import Layout
from .run_folder import RunFolder
from .stages import Stages, row_chunks

_ZARR_FILES = {"zarr.json", ".zgroup", ".zarray", WORK}


class _OtherRun(ValueError):
    """The store holds a run of another source, or with other options."""


def write(
    contents: Contents,
    build: Callable[[str | None], Contents] | None,
    source: da.Array | None,
    store: Any,
    layout: Layout,
    *,
    overwrite: bool,
    resume: bool,
    storage_options: Mapping[str, Any] | None,
    progress: bool,
) -> None:
    """`build` gives the contents anew with their graph, by the route of an earlier run if that is named."""
    keys = StoreKeys.open(store, storage_options)
    layout.shapes((1,), contents.Q.chunks[1])
    sources = InputFiles(contents.Q if source is None else source)
    sources.refuse_overlap(keys)
    if input_of(contents.Q):  # it is read from an earlier result
        InputFiles(contents.Q).refuse_overlap(keys)
    description = _describe(contents, layout, sources)
    try:
        folder = None
        if resume:
            try:
                finished, folder = _earlier_run(keys, description, contents)
                if finished:
                    return RunFolder.remove(keys)
            except _OtherRun as error:
                if not overwrite:
                    raise ValueError(str(error)) from None
        if folder is None:
            refuse_existing(keys, overwrite)
        route = (RunFolder.find(keys) or {}).get("route", "sketch") if folder else None
        contents = build(route) if build else contents
        description["route"] = contents.route
        folder = folder or RunFolder.begin(keys, description)
        _run(contents, layout, folder, description, progress)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise OSError(
            error.errno,
            f"The disk ran out of space while {keys.name} was being written. Finished work is kept: free some "
            "space, then repeat the call with resume=True (--resume).",
        ) from error


def _describe(contents: Contents, layout: Layout, sources: InputFiles) -> dict[str, Any]:
    Q, R, ledger, options, *_ = contents
    n = None if math.isnan(Q.shape[0]) else Q.shape[0]
    chunks = f"{len(ledger)}, checksum {zlib.crc32(repr(Q.chunks).encode())}"
    description = {
        "format_version": format.VERSION,
        "options": options,
        "matrix": {"shape": [n, R.shape[1]], "dtype": str(R.dtype), "chunking": chunks},
        "layout": layout.describe(),
        "source": sources.identity(),
    }
    return json.loads(json.dumps(description))


def _earlier_run(keys: StoreKeys, wanted: dict[str, Any], contents: Contents) -> tuple[bool, Any]:
    """Whether the store is finished already, and if not, the work to go on from: False to start it again."""
    header, found = format.header(keys), RunFolder.find(keys)
    complete = header is not None and header.get("complete") and (found is None or found["run"] == header["run"])
    earlier = header if complete else found
    if earlier is None:
        return False, None
    format.check_version(earlier, keys.name)
    for part in ("options", "matrix", "layout"):
        for name, value in wanted[part].items():
            if earlier[part].get(name) != value:
                raise _refusal(keys, f"its {name} was {earlier[part].get(name)!r}, and is now {value!r}")
    folder = RunFolder(keys, earlier["run"])
    usable = complete or checkpoints.usable(earlier)
    if usable and (earlier["source"] != wanted["source"] or not wanted["source"]["files"]):
        # The source was moved or touched, or is not all in files that we know. Only its contents can tell.
        if complete or (usable := "record.0.0" in folder.names("checkpoints")):
            ledger = format.read_ledger(keys) if complete else checkpoints.decode(folder.get("checkpoints/record.0.0"))
            if not np.array_equal(ledger[:, :DERIVED], contents.ledger.compute()[:, :DERIVED]):
                raise _refusal(keys, "its source had other values or row chunks")
        elif earlier["source"]["files"] != wanted["source"]["files"]:
            raise _refusal(keys, "its source was other files, or they have changed")
    return bool(complete), folder if usable else False


def _refusal(keys: StoreKeys, reason: str) -> _OtherRun:
    return _OtherRun(
        f"Cannot resume the run in {keys.name}: {reason}. Resume with the same source and options, or "
        "replace it with overwrite=True (--overwrite)."
    )


def _holdings(keys: StoreKeys) -> set[str]:
    """What the store holds, but for the traces of a run that was killed as it began."""
    names = {name for name in keys.children() if not name.endswith(".partial")}
    return names if RunFolder.find(keys) else names - {WORK}


def refuse_existing(keys: StoreKeys, overwrite: bool) -> None:
    names = _holdings(keys)
    if (names and names.isdisjoint(_ZARR_FILES)) or (WORK in keys.children() and not _is_ours(keys)):
        raise FileExistsError(
            f"{keys.name} holds files that are not a Zarr store, and will not be replaced. Choose another path."
        )
    if names and not overwrite:
        hint = "finish its run with resume=True (--resume), " if WORK in names else ""
        raise FileExistsError(
            f"{keys.name} already exists. Choose another path, {hint}or replace it with overwrite=True (--overwrite)."
        )


def _is_ours(keys: StoreKeys) -> bool:
    """Whether the work folder is one of ours, rather than a user's folder of the same name."""
    return all(re.fullmatch(r"run\..*|[0-9a-f]{32}", name) for name in keys.children(WORK))


def _run(contents: Contents, layout: Layout, folder: RunFolder, description: dict[str, Any], progress: bool) -> None:
    keys, stages = folder.keys, Stages(contents, folder, progress)
    try:
        R, ledger = stages.reduce()
    except ValueError:
        # Bad input: the next run will have another source, so nothing here could be resumed.
        if "arrays" not in folder.names("stages"):
            RunFolder.remove(keys)
        raise
    if "arrays" not in folder.names("stages"):
        _create_arrays(contents.Q, R, ledger, layout, keys, {**description, "run": folder.run})
        folder.put("stages/arrays", b"")
    elif not np.array_equal(format.open_array(keys, "R")[...], R):
        raise ValueError(str(_refusal(keys, "its R differs from the one computed now")))
    for key in keys.below("Q"):
        if key.endswith(".partial"):
            keys.delete(key)
    stored = zarr.open_array(keys.store, path="Q", mode="r+", zarr_format=3)
    stages.write_q(stored.with_config({"write_empty_chunks": True}), ledger)
    format.mark_complete(keys)
    RunFolder.remove(keys)


def _create_arrays(
    Q: da.Array, R: Array, ledger: Array, layout: Layout, keys: StoreKeys, description: dict[str, Any]
) -> None:
    format.write_header(keys, description)
    for name in set(keys.children()) - {WORK, "zarr.json"}:
        keys.delete(name)
    format.write_small(keys, R, ledger)
    rows = row_chunks(Q, ledger)
    chunks, shards = layout.shapes(rows, Q.chunks[1])
    format.create_array(
        keys,
        "Q",
        ("row", "basis"),
        shape=(sum(rows), Q.shape[1]),
        dtype=Q.dtype,
        chunks=chunks,
        shards=shards,
        compressors=layout.compressor,
    )
