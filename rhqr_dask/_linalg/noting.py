"""Measuring a group's rows of Q in the task that forms them, while their rows of W are in hand."""

from collections.abc import Iterator

import dask.array as da

from .._kernels import Array, tile_rows
from .._reads import Chunk, Lazy, Reader, lazily, whole
from .._sketch import SketchSpec
from .._store import Notes, open_notes
from .figures import Gauge, Rows, Sketching


def promised_sketching(reader: Reader, spec: SketchSpec, method: str | None, basis: str) -> Lazy | None:
    """The Sketching of Q, if the basis promises anything of its sketch."""
    if basis != "sketch-orthonormal":
        return None
    return lazily(Sketching, spec, None if method == "tsqr" else reader.psi(spec))


def note_taker(reader: Reader, R: da.Array, sketching: Lazy | None) -> Lazy:
    """A Witness for the read that forms Q."""
    return lazily(_NoteTaker, whole(R), sketching, open_notes(reader.graph))


class _NoteTaker:
    def __init__(self, R: Array, sketching: Sketching | None, notes: Notes) -> None:
        self._gauge = Gauge(R)
        self._sketching = sketching
        self._notes = notes
        self._formed: list[Rows] = []

    def before(self, tile: Array) -> None:
        self._gauge.before(tile)

    def after(self, rows: Array) -> None:
        self._gauge.after(rows)

    def formed(self, chunk: Chunk, result: Array) -> None:
        self._formed.append(Rows(chunk.index, chunk.start or 0, chunk.rows, self._tiles(result)))

    def finish(self) -> None:
        gauge = self._gauge
        sketch = self._sketching.part(self._formed, gauge.k, gauge.dtype) if self._sketching else None
        self._notes.put(range(self._formed[0].number, self._formed[-1].number + 1), gauge.sums(sketch))
        self._formed.clear()  # their tiles refer back to this object, and would keep Q until garbage is collected

    def _tiles(self, Q: Array) -> Iterator[tuple[int, Array]]:
        step = tile_rows(Q.shape[1], Q.dtype)
        for row in range(0, len(Q), step):
            yield row, Q[row : row + step].astype(self._gauge.dtype, copy=False)
