"""Which task writes which stored chunks of the long array. No two tasks write into the same one.

A piece is a Dask chunk of the array's tall form, and a unit is a stored chunk, or a shard if there are any. The task
that forms some pieces writes the units that they fill. Its other rows are loose: they go to a joint, a unit that is
put together from the rows of several tasks.
"""

from collections.abc import Callable, Hashable, Sequence
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple

import dask.array as da

from .._inputs import split
from .layout import is_regular


def piece_rows(rows: tuple[int, ...], unit: int) -> tuple[int, ...]:
    """These row chunks, or the units if none of them is longer than a unit, since most rows would then be loose."""
    return rows if unit < max(rows) else split(sum(rows), unit)


class Target(NamedTuple):
    """The corner at which a task writes, and the name under which it notes what it has written."""

    row: int
    column: int
    label: str


class PieceRun(NamedTuple):
    """Pieces, one below the other, that one task forms."""

    pieces: range
    blocks: slice  # of the column chunks
    rows: range
    column: int
    whole: range  # the rows that fill units
    loose: Sequence[range]  # the rows above and below those, unless their unit is done

    @property
    def target(self) -> Target:
        return Target(self.whole.start, self.column, f"{self.pieces[0]}-{self.pieces[-1]}.{self.blocks.start}")

    def within(self, rows: range) -> slice:
        return slice(rows.start - self.rows.start, rows.stop - self.rows.start)

    def joint(self, loose: range, unit: int) -> Target:
        """The unit that these loose rows belong to."""
        number = loose.start // unit
        return Target(number * unit, self.column, f"joint-{number}.{self.blocks.start}")


def _whole_units(rows: range, unit: int, total: int) -> range:
    first = min(-(-rows.start // unit) * unit, rows.stop)
    return range(first, total if rows.stop == total else max(rows.stop // unit * unit, first))


def missing_runs(
    tall: da.Array, unit: Sequence[int], is_done: Callable[[slice, slice], bool], maker: Callable[[int], Hashable]
) -> list[PieceRun]:
    """The pieces that meet a unit that is not done, from the top. Neighbours with the same `maker` go together."""
    apart = is_regular(tall.chunks[1]) and tall.chunks[1][0] % unit[1] == 0
    edges, columns = ([0, *accumulate(sizes)] for sizes in tall.chunks)
    runs = []
    for span in [slice(j, j + 1) for j in range(tall.numblocks[1])] if apart else [slice(0, tall.numblocks[1])]:
        across = slice(columns[span.start], columns[span.stop])
        states = [(is_done(slice(*ends), across), maker(i)) for i, ends in enumerate(pairwise(edges))]
        for (done, _), neighbours in groupby(range(len(states)), states.__getitem__):
            if done:
                continue
            first, *rest = neighbours
            pieces = range(first, first + 1 + len(rest))
            rows = range(edges[pieces.start], edges[pieces.stop])
            whole = _whole_units(rows, unit[0], edges[-1])
            ends = range(rows.start, whole.start), range(whole.stop, rows.stop)
            loose = [end for end in ends if end and not is_done(slice(end.start, end.stop), across)]
            runs.append(PieceRun(pieces, span, rows, across.start, whole, loose))
    return sorted(runs, key=lambda run: run.pieces.start)
