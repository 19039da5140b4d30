"""Reads of one matrix that run at once, for the calls that are not lazy."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import dask.array as da
from dask.task_spec import List

from .._core import MOST_BLOCKS, block_width, margin_for
from .._inputs import warn_of_absent_chunks
from .._kernels import double, working_dtype
from .._methods.tree import merge_up
from .._reads import Function, Graph, Lazy, Ledger, Reader, aligned, as_columns, kept_bundles, lazily
from .._reads.execute import fetch, persist
from .fetching import warn_of_repeated_fetches
from .memory import refuse_if_too_large, require_room
from .request import Request
from .routes import choose_route

T = TypeVar("T")


class Passes:
    """The reads of one call. Each is in double precision, is checked against the earlier ones, and is waited for.

    Within `keeping_bundles`, a matrix that is turned as a whole is turned once for all of them.
    """

    def __init__(
        self,
        request: Request,
        progress: bool,
        beside: Mapping[str, da.Array] | None = None,
        labels: Mapping[str, da.Array] | None = None,
    ) -> None:
        """`beside` has further columns to read, by their names. The `labels` become the `beside` of each Chunk."""
        self.request = request
        self.width: int = request.tall.shape[1]
        self.dtype = double(request.matrix.dtype)
        self.margin = margin_for(working_dtype(request.matrix.dtype))
        self.ledger: Ledger | None = None
        self.count = 0  # of the reads so far
        self._progress = progress
        self._refuse_if_too_large()
        sizes = request.matrix.chunks[0]
        self.arrays = {request.label: request.matrix}
        for name, array in (beside or {}).items():
            self.arrays[name] = aligned(array, sizes, name, request.label)
        self._labels = [aligned(as_columns(own), sizes, name, request.label) for name, own in (labels or {}).items()]
        warn_of_repeated_fetches(request.matrix, request.label)
        warn_of_absent_chunks([*self.arrays.values(), *self._labels])

    def _refuse_if_too_large(self) -> None:
        """The tasks must fit where they run, and the vectors of an iteration must fit this process."""
        iterative = self.request.method == "iterative"
        if iterative:
            k = self.request.k or 0
            vectors = 2 * min(MOST_BLOCKS * block_width(k, self.width), self.width)
            nbytes = vectors * (self.width + 2 * vectors) * self.dtype.itemsize
            what = f"{vectors:,} Krylov vectors of length {self.width:,} take"
            require_room(nbytes, what, "Use a smaller k, such as {}.", k)
        refuse_if_too_large(self.request, "krylov" if iterative else "tree")

    def reduce(self, step: str, leaf: Function, *args: object, join: Callable[[list[T]], T], nbytes: int = 0) -> T:
        """The join of leaf(chunks, *args) over all groups of chunks, for values of about `nbytes`."""
        return self._run(args, lambda reader, args: reader.reduce(step, leaf, *args, join=join, nbytes=nbytes))

    def gather(
        self, step: str, leaf: Function, *args: object, join: Function, finish: Function, nbytes: int, long_tasks: bool
    ) -> Any:
        """As `reduce`, and then finish(its value, *args) on a worker.

        `long_tasks` are for a leaf whose value may be as large as a group, and which takes its chunks one by one.
        """

        def add_read(reader: Reader, args: list[Lazy]) -> Lazy:
            if long_tasks:
                reader.use_few_groups()
            return lazily(finish, reader.reduce(step, leaf, *args, join=join, nbytes=nbytes), *args)

        return self._run(args, add_read)

    def merge(self, leaf: Function, *args: object, merge: Callable[[list], T]) -> T:
        """The merge of leaf(Group, *args) over the groups of the tree route, as for `merge_up`."""
        route = choose_route(self.request)
        add_tree = functools.partial(merge_up, merge=merge, columns=self.request.spec.m, runs=route.runs, tall=False)
        return self._run(args, lambda reader, args: add_tree(reader, route.groups, leaf, *args).root)

    def _run(self, args: tuple[object, ...], add_read: Callable[[Reader, list[Lazy]], Lazy]) -> Any:
        graph = Graph(inputs=[*self.arrays.values(), *self._labels])
        graph.reads_before = self.count
        kept = kept_bundles()
        graph.share_bundles(kept or {})
        reader = Reader.of(graph, self.arrays, in_double=True, transposed=self.request.transposed, ledger=self.ledger)
        reader = functools.reduce(Reader.beside, self._labels, reader)
        lazy = add_read(reader, [graph.constant(f"argument-{i}", arg) for i, arg in enumerate(args)])
        result = graph.add("result", list, List(lazy, reader.ledger)).key
        new = {key: copy for key, copy in graph.bundles.items() if kept is not None and key not in kept}
        done = persist(graph, [result, *new.values()], progress=self._progress)
        if kept is not None:
            kept |= {key: done[copy] for key, copy in new.items()}
        ((value, self.ledger),) = fetch([done[result]])
        self.count += 1
        return value
