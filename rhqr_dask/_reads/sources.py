"""Where the tasks of a read get their chunks from: storage, the scheduler, or a product with another matrix."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import dask.array as da
from dask.task_spec import List, TaskRef
from dask.tokenize import tokenize
from dask.typing import Key

from . import tasks
from .graph import Lazy, item, lazily
from .groups import Groups
from .loading import Loader, loaders

if TYPE_CHECKING:
    from .reader import Reader


def block_keys(arrays: Sequence[da.Array]) -> list[list[Key]]:
    """For each row chunk, the keys of its blocks in all the arrays."""
    return [
        [(array.name, i, j) for array in arrays for j in range(array.numblocks[1])]
        for i in range(arrays[0].numblocks[0])
    ]


class StoredSource(NamedTuple):
    """Blocks of Dask arrays. Every read runs the tasks that load them again."""

    keys: Sequence[list[Key]]

    def loaders(self, reader: Reader, step: str, groups: Groups, needed: Sequence[TaskRef]) -> list[Loader]:
        """A Loader for each group. After the first read, loading waits for the small values that are `needed`."""
        gate = [reader.ledger, *needed] if reader.ledger else []
        tag = tokenize(reader.graph.token, reader.graph.scope, step)
        return loaders(reader.graph, [self.keys[group.start : group.stop] for group in groups], tag, gate)

    def only(self, blocks: Sequence[int]) -> StoredSource:
        return StoredSource([[keys[j] for j in blocks] for keys in self.keys])


class HeldSource(NamedTuple):
    """Chunks that the scheduler holds, each as a list of blocks."""

    chunks: Sequence[Lazy]
    unpack: Lazy | None = None  # a function that turns each value that is held into a block

    def loaders(self, reader: Reader, step: str, groups: Groups, needed: Sequence[TaskRef]) -> list[Loader]:
        held = (List(*self.chunks[group.start : group.stop]) for group in groups)
        return [Loader(lazily(tasks.unpacked, chunks, self.unpack), loads=False) for chunks in held]

    def only(self, blocks: Sequence[int]) -> HeldSource:
        return self._replace(chunks=[List(*(item(chunk, j) for j in blocks)) for chunk in self.chunks])


class ProductSource(NamedTuple):
    """The matrix of another Reader times the small matrix M. Every read forms the product again."""

    left: Reader
    M: Lazy

    def loaders(self, reader: Reader, step: str, groups: Groups, needed: Sequence[TaskRef]) -> list[Loader]:
        left = self.left
        return [
            own._replace(chunks=lazily(tasks.multiplied, left.assignment(group), own.chunks, left.ledger, self.M))
            for group, own in zip(groups, left.source.loaders(left, step, groups, needed), strict=True)
        ]
