"""Writing a result so that a kill at any point loses neither finished work nor an earlier result."""

import errno
import json
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import numpy as np
import zarr

from .._inputs import DamagedError, ScratchError, in_threads, listed, stamp, warn_of_absent_chunks
from .._reads import keeping_bundles
from .._types import StorageOptions, StoreLike, is_known
from . import checksums, format, replacing
from .checksums import Entries, survey
from .format import Contents, Header, Measured, Member, Seal, Shapes, Verdict, is_header_of, read_header, write_header
from .keys import StoreKeys
from .layout import Layout
from .notes import Notes
from .read import damaged, is_finished_and_sound, open_result
from .replacing import Guard
from .resume import Earlier, earlier_run, stored_run
from .run_folder import HAS_ARRAYS, NOTES, PIECES, RunFolder
from .stages import Stages


class Writing(NamedTuple):
    """The options of `to_zarr`, but for the layout."""

    overwrite: bool
    resume: bool
    storage_options: StorageOptions
    progress: bool
    verify: bool = False


@keeping_bundles()
def write(contents: Contents, store: StoreLike, layout: Layout, how: Writing) -> None:
    """Check the store and the layout, find any run to go on with, and write what that run still lacks."""
    keys = StoreKeys.open(store, how.storage_options)
    keys.require_writable()
    if contents.long:
        layout.shapes(contents.members[contents.long], None)  # a bad layout is refused before any work
    # Members that are stored as they are may come from a store themselves.
    as_is = [] if contents.build else [member.array for member in contents.members.values()]
    guard = Guard([*contents.sources, *as_is], keys)
    guard.refuse_overlap()
    if contents.build:
        warn_of_absent_chunks(contents.sources)
    try:
        contents, header, earlier = _going_on(keys, contents, layout, how)
        header = header._replace(verify=_must_verify(keys, contents, how, earlier))
        if earlier and is_finished_and_sound(keys, earlier.header):
            RunFolder.remove(keys)
            if header.verify and not _is_measured(earlier.header, contents):
                _verify_finished(keys, contents, earlier.header, header, how.progress)
            return
        if contents.build:
            contents = contents.build(earlier.header.route if earlier and earlier.usable else None, header.verify)
        header = header._replace(route=contents.route)
        folder = _take_over(keys, guard, header, earlier, how.overwrite)
        _Writer(contents, layout, folder, header._replace(run=folder.run), how.progress).write()
    except OSError as error:
        if isinstance(error, ScratchError) or error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise OSError(
            error.errno,
            f"The disk ran out of space while {keys.name} was being written. Finished work is kept: free some "
            "space, then repeat the call with resume=True (--resume).",
        ) from error


class _Call(NamedTuple):
    contents: Contents
    header: Header
    earlier: Earlier | None  # the run that it resumes


def _going_on(keys: StoreKeys, contents: Contents, layout: Layout, how: Writing) -> _Call:
    """What to write, and the run that this resumes.

    A run that did not cut the slabs of its source, as release 0.2 did not, goes on in the chunks that it had.
    """
    header = _describe(contents, layout)
    stored = stored_run(keys) if how.resume else None
    if stored is None or contents.uncut is None or "cut" in stored.source or stored.kind != contents.kind:
        return _Call(contents, header, earlier_run(keys, header, contents, how.overwrite) if how.resume else None)
    try:
        uncut = contents.uncut()
    except MemoryError as error:
        if how.overwrite:
            return _Call(contents, header, None)
        raise MemoryError(
            f"The run in {keys.name} was begun in chunks that are too large here. {str(error).partition('. ')[0]}. "
            "Resume it with more memory, or start again in smaller chunks with overwrite=True (--overwrite)."
        ) from None
    uncut_header = _describe(uncut, layout)
    earlier = earlier_run(keys, uncut_header, uncut, how.overwrite)
    return _Call(uncut, uncut_header, earlier) if earlier and earlier.usable else _Call(contents, header, earlier)


def _describe(contents: Contents, layout: Layout) -> Header:
    # A persisted result gets no stamp, since it may be older than the files are now.
    source = {"stamp": stamp(contents.sources) if contents.build else None}
    if contents.uncut:
        source["cut"] = "slabs"
    first, *_, last = (member.array for member in contents.members.values())
    shape = [size if is_known(size) else None for size in (first.shape[0], last.shape[-1])]
    row_chunks = 0 if contents.ledger is None else len(contents.ledger)
    chunking = f"{row_chunks}, checksum {zlib.crc32(repr(first.chunks).encode())}"
    # The round trip through JSON gives the values as a stored header has them, with lists for tuples.
    return Header(
        format_version=format.VERSION,
        kind=contents.kind,
        members=[*contents.members, *format.LEDGER],
        long=contents.long,
        options=json.loads(json.dumps(contents.options)),
        matrix={"shape": shape, "dtype": str(first.dtype), "chunking": chunking},
        layout=json.loads(json.dumps(layout.describe())),
        source=source,
        convergence=contents.convergence,
    )


def _must_verify(keys: StoreKeys, contents: Contents, how: Writing, earlier: Earlier | None) -> bool:
    """A run stays verified. Otherwise a plain resume would complete a result that has failed."""
    inherited = earlier is not None and (earlier.header.verify or earlier.header.measured is not None)
    verify = how.verify or inherited
    if verify and contents.judge is None:
        fix = "Leave out verify=True"
        if inherited:
            fix = f"To replace the verified run in {keys.name}, pass overwrite=True, and neither resume nor verify"
        raise ValueError(f"This result was put together or changed by hand, so it has no promises to verify. {fix}.")
    root = read_header(keys) if earlier and not contents.sources else None
    if root and (root.measured or {}).get("backward_error") is not None and RunFolder.has_failed(keys, root):
        raise ValueError(
            f"{keys.name} was measured against its W and breaks a promise. This result has no W, so it cannot finish "
            "that run. Choose another path, or pass overwrite=True without resume."
        )
    return verify


def _is_measured(header: Header, contents: Contents) -> bool:
    """Whether the header has all figures that this call could take. A copy without W got no backward error."""
    return header.measured is not None and (header.measured["backward_error"] is not None or not contents.sources)


def _verify_finished(keys: StoreKeys, contents: Contents, finished: Header, header: Header, progress: bool) -> None:
    """Add the figures to a result that was finished without them. It stays complete unless it fails."""
    assert contents.judge
    try:
        verdict = contents.judge(open_result(keys, finished), None, progress)
    except DamagedError as error:
        if not (found := list(damaged(keys, finished, deep=True))):
            raise
        raise DamagedError(
            f"These chunks of {keys.name} are damaged: {listed(found)}. Delete them, and repeat the call."
        ) from error
    if not is_header_of(keys, finished.run) or RunFolder.find(keys):
        raise format.run_not_seen(keys)
    if verdict.complaint:
        header = header._replace(route=finished.route)
        _reject(keys, header._replace(run=_reopen(keys, finished, header).run), verdict)
    write_header(keys, finished._replace(measured=verdict.measured), dict(format.nodes_under(keys)))


def _reject(keys: StoreKeys, header: Header, verdict: Verdict) -> NoReturn:
    """Leave the figures of a result that failed in its header, which is not complete."""
    write_header(keys, header._replace(measured=verdict.measured, complaint=verdict.complaint))
    raise np.linalg.LinAlgError(f"{keys.name} breaks a promise, and is left incomplete: {verdict.complaint}")


def _take_over(keys: StoreKeys, guard: Guard, header: Header, earlier: Earlier | None, overwrite: bool) -> RunFolder:
    """The folder of the run that writes now: a new run, an interrupted one, or a finished one that needs mending."""
    if earlier is None or not earlier.usable:
        # Starting a run again loses nothing, unless a finished result is still there beside it.
        again = earlier is not None and not replacing.holds_finished_work(keys, earlier.header.run)
        replacing.check_replaceable(keys, guard, header.members, overwrite or again)
        return RunFolder.begin(keys, header)
    if earlier.header.complete:
        return _reopen(keys, earlier.header, header)
    folder = RunFolder(keys, earlier.header.run)
    if not folder.has_arrays():
        replacing.check_replaceable(keys, guard, header.members, overwrite=True)
    if header.verify:
        folder.make_verified()
    return folder


def _reopen(keys: StoreKeys, finished: Header, header: Header) -> RunFolder:
    """Turn a finished but damaged result into an unfinished run that has written what its table lists."""
    entries: Entries = {}
    if name := finished.long:
        with suppress(DamagedError):
            entries = format.read_entries(keys, format.open_array(keys, name, finished.seals.get(name)), finished)
    # With the seals beside them, the figures can be kept if the same bytes are written again.
    description = header._replace(measured=finished.measured, seals=finished.seals) if finished.measured else header
    folder = RunFolder.begin(keys, description, finished.run if entries else None)
    if entries:
        folder.note_written("earlier", entries)
        folder.put(HAS_ARRAYS, b"")
        write_header(keys, header._replace(run=folder.run))
    return folder


@dataclass
class _Writer:
    """Computes and writes the arrays of one run."""

    contents: Contents
    layout: Layout
    folder: RunFolder
    header: Header
    progress: bool

    def write(self) -> None:
        folder = self.folder
        long = self.contents.long
        stages = Stages(self.contents, folder, self.progress)
        try:
            small = stages.reduce()
            shapes = self.layout.shapes(self.contents.members[long], stages.ledger) if long else None
        except ValueError:
            # The input or the layout is bad. The next run will have another, so nothing here could be resumed.
            if not folder.has_arrays():
                folder.remove_if_current()
            raise
        if self.header.verify and self.contents.graph is None:
            folder.delete(NOTES)  # this call takes none, so it may write other rows than an earlier one has noted
        # All is checked again for as long as a run that this one has replaced marks the store with a late write.
        while True:
            going_on = folder.has_arrays() and self._can_go_on(small, shapes)
            seals = {name: self._seal_again(name) for name in small} if going_on else self._create_arrays(small, shapes)
            if long:
                array = format.open_array(folder.keys, long)
                entries = self._finished_chunks(array) if going_on else {}
                entries |= stages.write_long(array, entries)
                folder.check_current()
                seals[long] = format.write_table(folder.keys, array, entries)
            if not folder.take_late_mark():
                break
        self._mark_complete(seals, self._verify(seals) if self.header.verify else None)

    def _verify(self, seals: Mapping[str, Seal]) -> Measured:
        """The figures of the arrays that have these seals, if they keep their promises."""
        assert self.contents.judge
        keys = self.folder.keys
        mended = RunFolder.find(keys)
        if mended and mended.measured and mended.seals == seals and _is_measured(mended, self.contents):
            return mended.measured
        stored = open_result(keys, self.header._replace(seals=seals))
        verdict = self.contents.judge(stored, Notes(self.folder), self.progress)
        self.folder.check_current()
        if verdict.complaint:
            _reject(keys, self.header, verdict)
        return verdict.measured

    def _can_go_on(self, small: Mapping[str, Member], shapes: Shapes | None) -> bool:
        """Whether the chunks that are there may stay. For that the stored small arrays must equal the new ones."""
        keys = self.folder.keys
        try:
            if self.contents.long and shapes and format.open_array(keys, self.contents.long).shape != shapes.array:
                return False
            stored = {name: format.read_whole(format.open_checked(keys, name, None)) for name in small}
        except ValueError:
            return False
        return all(np.array_equal(stored[name], member.array, equal_nan=True) for name, member in small.items())

    def _seal_again(self, name: str) -> Seal:
        """Write the table of a sound small array. The old table may be damaged, or absent as in format version 1."""
        keys = self.folder.keys
        array = format.open_array(keys, name)
        return format.write_table(keys, array, survey(keys, array, checksums.chunk_names(array)))

    def _finished_chunks(self, array: zarr.Array) -> Entries:
        """The chunks that this run has written and that are still as it wrote them. The others are deleted."""
        keys = self.folder.keys
        noted = self.folder.written()
        names = checksums.chunk_names(array)
        found = survey(keys, array, [name for name in names if noted is None or name in noted], progress=self.progress)
        finished = {name: entry for name, entry in found.items() if noted is None or entry == noted[name]}
        # Zarr would read a damaged shard before it writes it again.
        unsound = {f"{array.path}/{name}" for name in names if name not in finished}
        in_threads(keys.delete, [key for key in keys.below(array.path) if key in unsound or key.endswith(".partial")])
        return finished

    def _create_arrays(self, small: Mapping[str, Member], shapes: Shapes | None) -> dict[str, Seal]:
        """Replace what is in the store by the small arrays and an empty long one."""
        folder = self.folder
        folder.check_current()
        doomed = replacing.doomed(folder.keys, self.header.members)
        folder.delete(HAS_ARRAYS)
        write_header(folder.keys, self.header._replace(replaces=doomed))
        folder.take_late_mark()
        folder.delete(PIECES)
        if self.header.verify:
            folder.delete(NOTES)
        try:
            replacing.clear(folder.keys, doomed)
            seals = {name: format.write_small(folder.keys, name, member) for name, member in small.items()}
            if (long := self.contents.long) and shapes:
                format.create_array(folder.keys, long, self.contents.members[long], shapes, self.layout.compressor)
        finally:
            folder.confess_if_late()
        folder.put(HAS_ARRAYS, b"")
        return seals

    def _mark_complete(self, seals: Mapping[str, Seal], measured: Measured | None) -> None:
        self.folder.confess_if_late()
        nodes = dict(format.nodes_under(self.folder.keys))  # xarray looks for consolidated metadata
        if not is_header_of(self.folder.keys, self.header.run):
            raise format.run_not_seen(self.folder.keys)
        header = self.header._replace(seals=seals, verify=False, measured=measured, complete=True)
        write_header(self.folder.keys, header, nodes)
        self.folder.remove_if_current()
