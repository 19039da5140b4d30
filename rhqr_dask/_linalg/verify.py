"""Judging a factorization once it is written: from the notes of its run, and from Q and W where rows have none."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef
from dask.utils import format_bytes

from .._inputs import listed
from .._jobs.memory import room
from .._kernels import Array, double
from .._reads import BadEntryError, Graph, Groups, Reader, Subtotal, grouped, lazily, now, whole
from .._sketch import SketchSpec
from .._store import Notes, Stored, Verdict, load
from .._types import Size, is_known
from .diagnostics import Diagnostics, in_row_chunks, reader_of
from .figures import Figures, RowSums, Sketching, figures_of, join_sums, measure
from .noting import promised_sketching

# A task adds its notes one to the next, so more of them would also mean more rounding error.
_NOTES_PER_TASK = 16


class _Total(NamedTuple):
    """The sums of consecutive rows. They are None if any notes turned out to be `lost`."""

    sums: RowSums | None
    lost: Sequence[range] = ()


def judge(sources: Sequence[da.Array], stored: Stored, notes: Notes | None, progress: bool) -> Verdict:
    """The figures of a stored result, and a complaint if they break a promise. `sources` holds W, if it is known."""
    sizes = stored.ledger.sizes
    W = with_sizes(sources[0], sizes) if sources else None
    check = _Check(W, in_row_chunks(stored.arrays["Q"], sizes), stored, notes, progress)
    noted = [group for group in notes.groups() if group.stop <= len(sizes)] if notes else []
    while not isinstance(found := check.figures(noted), Figures):
        noted = [group for group in noted if group not in found]
    failures = Diagnostics._of(found, check.options["basis"], check.Q.dtype, check.spec.m)._failures()
    if not failures:
        return Verdict(found._asdict())
    return Verdict(found._asdict(), _complaint(failures, check, noted))


def _complaint(failures: Mapping[str, str], check: "_Check", noted: Groups) -> str:
    """What has failed, the likely cause, and what to do."""
    complaint = "; ".join(failures.values())
    if list(failures) == ["backward_error"] and (columns := _subnormal_columns(load(check.R))):
        return (
            f"{complaint}. These columns are too small for {check.R.dtype} to hold their R in full: {listed(columns)}. "
            "Scale them up in W, and factor it again with overwrite=True (--overwrite)."
        )
    complaint += f". The sketch may have missed part of the range of W. {_advice(check.spec)}"
    if "backward_error" in failures and check.gaps(noted):
        complaint += " If instead W has changed since it was factored, restore it and repeat the call with resume=True."
    return complaint


def _subnormal_columns(R: Array) -> list[int]:
    largest = np.abs(R).max(axis=0, initial=0)
    return np.flatnonzero((largest > 0) & (largest < np.finfo(R.dtype).tiny)).tolist()


def with_sizes(W: da.Array, sizes: tuple[Size, ...]) -> da.Array:
    """W, with the rows that a run has counted in each chunk."""
    return da.Array(W.dask, W.name, (sizes, W.chunks[1]), meta=W)


def _advice(spec: SketchSpec) -> str:
    changes = {"seed": spec.seed + 1}
    if spec.size < (usual := SketchSpec.default(spec.m).size):
        changes["sketch_size"] = usual
    arguments = ", ".join(f"{name}={value}" for name, value in changes.items())
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in changes.items())
    return (
        f"Factor it again with qr(..., {arguments}).to_zarr(..., overwrite=True, verify=True), or add "
        f"{flags} --overwrite --verify to the command."
    )


class _Check:
    """Adds up the figures of one stored result."""

    def __init__(self, W: da.Array | None, Q: da.Array, stored: Stored, notes: Notes | None, progress: bool) -> None:
        self.W = W
        self.Q = Q
        self.R = stored.arrays["R"]
        self.options = stored.header.options
        self.spec = SketchSpec.stored(self.options, self.R.shape[1])
        self.sizes = stored.ledger.sizes
        self.notes = notes
        self.progress = progress

    def gaps(self, noted: Groups) -> list[range]:
        """The groups of chunks that have entries, but no note."""
        row_bytes = self.Q.shape[1] * self.Q.dtype.itemsize
        gaps = []
        end = len(self.sizes)
        for before, after in pairwise([range(0), *noted, range(end, end)]):
            first = before.stop
            sizes = self.sizes[first : after.start]
            groups = (group for group in grouped(sizes, row_bytes) if row_bytes and any(sizes[i] for i in group))
            gaps += [range(first + group.start, first + group.stop) for group in groups]
        return gaps

    def figures(self, noted: Groups) -> Figures | set[range]:
        """The figures, or else the groups whose notes turned out to be damaged."""
        gaps = self.gaps(noted)
        reader = reader_of(self.Q, self.W if gaps else None, self.R)
        graph = reader.graph
        sketching = promised_sketching(reader, self.spec, self.options["method"], self.options["basis"])
        nbytes = _sums_bytes(self.Q, self.spec, self.options["basis"])
        arguments = whole(self.R), sketching
        if noted:
            leaves = self._add_notes(graph, noted) | _add_gaps(reader, gaps, arguments)
            total = graph.tree("verify-sum", _join, [leaves[first] for first in sorted(leaves)], nbytes)
        elif gaps:
            sums = reader.reduce("measure", measure, *arguments, join=join_sums, nbytes=nbytes)
            total = graph.add("verify-sum", _Total, sums)
        else:
            total = graph.add("verify-sum", _Total, lazily(measure, (), *arguments))
        result = graph.add("verify", _finish, total, sketching, self.W is not None)
        try:
            return now(graph, result, progress=self.progress)[0]
        except BadEntryError:  # Q is not finite
            return Figures(math.nan, None if self.W is None else math.nan, math.nan, math.nan if sketching else None)

    def _add_notes(self, graph: Graph, noted: Groups) -> dict[int, TaskRef]:
        """A Total for each run of neighbouring notes, by the run's first chunk."""
        runs: list[list[range]] = []
        for group in noted:
            if not runs or len(runs[-1]) == _NOTES_PER_TASK or runs[-1][-1].stop != group.start:
                runs.append([])
            runs[-1].append(group)
        graph.meter("notes", "verify", 0)
        return {run[0].start: graph.add("notes", _read_notes, self.notes, run, at=(i,)) for i, run in enumerate(runs)}


def _add_gaps(reader: Reader, gaps: Groups, arguments: Sequence[object]) -> dict[int, TaskRef]:
    """A Total for each of the `gaps`, by its first chunk."""
    leaves = zip(gaps, reader.leaves("measure", measure, gaps, arguments) if gaps else [], strict=True)
    return {gap.start: reader.graph.add("measured", _total_of, leaf, at=(gap.start,)) for gap, leaf in leaves}


def _total_of(subtotal: Subtotal) -> _Total:
    return _Total(subtotal.value)


def _read_notes(notes: Notes, groups: Groups) -> _Total:
    total = None
    for group in groups:
        note = notes.get(group)
        own = _Total(None, [group]) if note is None else _Total(RowSums(*note))
        total = own if total is None else _join([total, own])
    assert total is not None
    return total


def _join(totals: Sequence[_Total]) -> _Total:
    lost = [group for total in totals for group in total.lost]
    return _Total(None, lost) if lost else _Total(join_sums([total.sums for total in totals if total.sums]))


def _finish(total: _Total, sketching: Sketching | None, compared: bool) -> Figures | set[range]:
    return figures_of(total.sums, sketching, compared) if total.sums else set(total.lost)


def _sums_bytes(Q: da.Array, spec: SketchSpec, basis: str) -> int:
    k = int(Q.shape[1])
    return (k + (spec.size if basis == "sketch-orthonormal" else 0)) * k * double(Q.dtype).itemsize


def require_room_to_measure(Q: da.Array, spec: SketchSpec, basis: str) -> None:
    """Block RHQR works on panels, but measuring takes whole rows. Refuse now what would fail after the last write."""
    # A task holds a chunk of Q and one of W, which Zarr may hold three times. Sums are added up a binary tree.
    per_row = 4 * Q.shape[1] * Q.dtype.itemsize
    beside = 6 * _sums_bytes(Q, spec, basis)
    rows = max(Q.chunks[0])
    need = beside + (rows * per_row if is_known(rows) else 0)
    free, where = room()
    if need > free:
        fitting = int((free - beside) // (2 * per_row))
        fix = f"Load W in chunks of at most {fitting:,} rows (--chunk-rows)" if fitting >= 1 else "Use more memory"
        raise MemoryError(
            f"To verify whole rows, one task would need about {format_bytes(need)}, but {where} has room for "
            f"{format_bytes(int(free))}. {fix}, or leave out verify=True (--verify)."
        )
