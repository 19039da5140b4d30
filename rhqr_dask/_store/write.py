"""Writing a result so that a kill at any point loses neither finished work nor an earlier result."""

from __future__ import annotations

import errno
import json
import math
import re
import zlib
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import zarr

from .._chunked.chunk import DERIVED
from .._chunked.inputs import OWN_PREFIX
from .._kernels.arrays import Array
from . import checkpoints, format
from .format import WORK, Contents
from .job import Job, row_chunks
from .layout import Layout
from .objects import Objects
from .sources import Sources
from .work import Work

_ZARR_FILES = {"zarr.json", ".zgroup", ".zarray", WORK}


class _OtherRun(ValueError):
    """The store holds a run of another source, or with other options."""


def write(
    contents: Contents,
    source: da.Array | None,
    store: Any,
    layout: Layout,
    *,
    overwrite: bool,
    resume: bool,
    storage_options: Mapping[str, Any] | None,
    progress: bool,
) -> None:
    objects = Objects.open(store, storage_options)
    layout.shapes((1,), contents.Q.chunks[1])
    sources = Sources(contents.Q if source is None else source)
    sources.refuse_overlap(objects)
    if contents.Q.name.startswith(OWN_PREFIX):  # it is read from an earlier result
        Sources(contents.Q).refuse_overlap(objects)
    description = _describe(contents, layout, sources)
    try:
        work = None
        if resume:
            try:
                finished, work = _earlier_run(objects, description, contents)
                if finished:
                    return Work.remove(objects)
            except _OtherRun as error:
                if not overwrite:
                    raise ValueError(str(error)) from None
        if work is None:
            refuse_existing(objects, overwrite)
            work = Work.begin(objects, description)
        _run(contents, layout, work, description, progress)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise OSError(
            error.errno,
            f"The disk ran out of space while {objects.name} was being written. Finished work is kept: free some "
            "space, then repeat the call with resume=True (--resume).",
        ) from error


def _describe(contents: Contents, layout: Layout, sources: Sources) -> dict[str, Any]:
    Q, R, ledger, options = contents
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


def _earlier_run(objects: Objects, wanted: dict[str, Any], contents: Contents) -> tuple[bool, Work | None]:
    """Whether the store is finished already, and if not, the work to go on from."""
    header, found = format.header(objects), Work.find(objects)
    complete = header is not None and header.get("complete") and (found is None or found["run"] == header["run"])
    earlier = header if complete else found
    if earlier is None:
        return False, None
    format.check_version(earlier, objects.name)
    for part in ("options", "matrix", "layout"):
        for name, value in wanted[part].items():
            if earlier[part].get(name) != value:
                raise _refusal(objects, f"its {name} was {earlier[part].get(name)!r}, and is now {value!r}")
    work = Work(objects, earlier["run"])
    usable = complete or earlier["checkpoints"] == checkpoints.VERSION
    if usable and (earlier["source"] != wanted["source"] or not wanted["source"]["files"]):
        # The source was moved or touched, or is not all in files that we know. Only its contents can tell.
        if complete or (usable := "record.0.0" in work.names("checkpoints")):
            ledger = format.read_ledger(objects) if complete else checkpoints.decode(work.get("checkpoints/record.0.0"))
            if not np.array_equal(ledger[:, :DERIVED], contents.ledger.compute()[:, :DERIVED]):
                raise _refusal(objects, "its source had other values or row chunks")
        elif earlier["source"]["files"] != wanted["source"]["files"]:
            raise _refusal(objects, "its source was other files, or they have changed")
    if not usable:
        return False, Work.begin(objects, wanted)
    return bool(complete), work


def _refusal(objects: Objects, reason: str) -> _OtherRun:
    return _OtherRun(
        f"Cannot resume the run in {objects.name}: {reason}. Resume with the same source and options, or "
        "replace it with overwrite=True (--overwrite)."
    )


def _holdings(objects: Objects) -> set[str]:
    """What the store holds, but for the traces of a run that was killed as it began."""
    names = {name for name in objects.children() if not name.endswith(".partial")}
    return names if Work.find(objects) else names - {WORK}


def refuse_existing(objects: Objects, overwrite: bool) -> None:
    names = _holdings(objects)
    if (names and names.isdisjoint(_ZARR_FILES)) or (WORK in objects.children() and not _is_ours(objects)):
        raise FileExistsError(
            f"{objects.name} holds files that are not a Zarr store, and will not be replaced. Choose another path."
        )
    if names and not overwrite:
        hint = "finish its run with resume=True (--resume), " if WORK in names else ""
        raise FileExistsError(
            f"{objects.name} already exists. Choose another path, {hint}or replace it with overwrite=True "
            "(--overwrite)."
        )


def _is_ours(objects: Objects) -> bool:
    """Whether the work folder is one of ours, rather than a user's folder of the same name."""
    return all(re.fullmatch(r"run\..*|[0-9a-f]{32}", name) for name in objects.children(WORK))


def _run(contents: Contents, layout: Layout, work: Work, description: dict[str, Any], progress: bool) -> None:
    objects, job = work.objects, Job(contents, work, progress)
    try:
        R, ledger = job.reduce()
    except ValueError:
        # Bad input: the next run will have another source, so nothing here could be resumed.
        if "arrays" not in work.names("stages"):
            Work.remove(objects)
        raise
    if "arrays" not in work.names("stages"):
        _create_arrays(contents.Q, R, ledger, layout, objects, {**description, "run": work.run})
        work.put("stages/arrays", b"")
    elif not np.array_equal(format.open_array(objects, "R")[...], R):
        raise ValueError(str(_refusal(objects, "its R differs from the one computed now")))
    for key in objects.below("Q"):
        if key.endswith(".partial"):
            objects.delete(key)
    stored = zarr.open_array(objects.store, path="Q", mode="r+", zarr_format=3)
    job.write_q(stored.with_config({"write_empty_chunks": True}), ledger)
    format.mark_complete(objects)
    Work.remove(objects)


def _create_arrays(
    Q: da.Array, R: Array, ledger: Array, layout: Layout, objects: Objects, description: dict[str, Any]
) -> None:
    format.write_header(objects, description)
    for name in set(objects.children()) - {WORK, "zarr.json"}:
        objects.delete(name)
    format.write_small(objects, R, ledger)
    rows = row_chunks(Q, ledger)
    chunks, shards = layout.shapes(rows, Q.chunks[1])
    format.create_array(
        objects,
        "Q",
        ("row", "basis"),
        shape=(sum(rows), Q.shape[1]),
        dtype=Q.dtype,
        chunks=chunks,
        shards=shards,
        compressors=layout.compressor,
    )
