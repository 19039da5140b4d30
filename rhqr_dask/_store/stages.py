"""The computation behind a store: the small arrays first, with checkpoints, then what is missing of the long one."""

from collections import defaultdict
from typing import NamedTuple

import dask.array as da
import numpy as np
import zarr
from dask.core import flatten
from dask.task_spec import DataNode, List, Task, TaskRef
from dask.typing import Key

from .._inputs import cells
from .._kernels import Array
from .._reads import Graph, Ledger, Loaded, Meter, ancestors, join_blocks, kept_bundles, use_scratch, whole, with_rows
from .._reads.execute import fetch, persist
from .._reads.graph import Lazy, annotations_of, item
from .._reads.loading import BlockKeys, block_keys, loaders
from .checksums import Entries, joined, write_block
from .format import Contents, Dimensions, Member, ledger_members, run_not_seen
from .layout import row_chunks, stored_block, stored_order, tall_form
from .notes import use_notes
from .pieces import PieceRun, Target, missing_runs, piece_rows
from .run_folder import CHECKPOINTS, PIECES, RunFolder


class _Output(NamedTuple):
    """The long array of a run, for the tasks that write it."""

    folder: RunFolder
    array: zarr.Array
    axes: Dimensions

    def write(self, target: Target, rows: Array) -> Entries:
        corner = stored_order(self.axes, (target.row, target.column))
        self.folder.check_current()
        try:
            entries = write_block(self.folder.keys, self.array, corner, stored_block(self.axes, rows))
        finally:
            self.folder.confess_if_late()
        self.folder.note_written(target.label, entries)
        return entries


def _write_pieces(output: _Output, run: PieceRun, loaded: Loaded) -> list[Entries | Array]:
    """The entries of what was written, and then a block for each range of loose rows."""
    pieces = [join_blocks(blocks, output.array.dtype) for blocks in loaded]
    block = np.concatenate(pieces) if len(pieces) > 1 else pieces[0]
    del pieces
    entries = output.write(run.target, block[run.within(run.whole)])
    return [entries, *(block[run.within(rows)].copy() for rows in run.loose)]


def _write_joint(output: _Output, target: Target, parts: list[Array]) -> Entries:
    return output.write(target, np.concatenate(parts))


def _add_writes(graph: Graph, output: _Output, runs: list[PieceRun], keys: BlockKeys, unit: int) -> dict[str, Lazy]:
    """Add the tasks that write these runs and their joints. Returns their entries, by their labels."""
    requests = [[keys[i][run.blocks] for i in run.pieces] for run in runs]
    entries: dict[str, Lazy] = {}
    joints: dict[Target, list[TaskRef]] = defaultdict(list)
    for i, (run, loader) in enumerate(zip(runs, loaders(graph, requests), strict=True)):
        write = graph.add("write", _write_pieces, output, run, loader.chunks, at=(i,))
        loader.mark(graph, write)
        # Picked apart, loose rows are freed with their joint, and do not wait for the tree over the entries.
        entries[run.target.label] = graph.pick("entries", write, 0, at=(i,)) if run.loose else item(write, 0)
        for j, rows in enumerate(run.loose, 1):
            joints[run.joint(rows, unit)].append(graph.pick("loose", write, j, at=(i, j)))
    for i, (target, parts) in enumerate(joints.items()):
        entries[target.label] = graph.add("joint", _write_joint, output, target, List(*parts), at=(i,))
    return entries


def _use_checkpoints(graph: Graph, folder: RunFolder, wanted: list[Key]) -> None:
    """Have each reduction behind the `wanted` keys save its result, or load it if it has been saved."""
    saved = folder.names(CHECKPOINTS)
    for key in ancestors(graph.tasks, wanted).keys() & graph.small & graph.labels.keys():
        if (label := graph.labels[key]) in saved:
            graph.tasks[key] = Task(key, folder.load_checkpoint, label)
        else:
            graph.tasks[key] = Task(key, folder.save_checkpoint, label, graph.tasks[key])


class Stages:
    """The graph of a run to a store. `reduce` comes first, and `write_long` uses what it has computed."""

    ledger: Ledger  # `reduce` finds it

    def __init__(self, contents: Contents, folder: RunFolder, progress: bool) -> None:
        self._folder = folder
        self._progress = progress
        self._long = contents.members[contents.long] if contents.long else None
        self._tall = tall_form(self._long) if self._long else None
        self._members = {name: member for name, member in contents.members.items() if name != contents.long}
        ledger = da.zeros((0, 3), dtype=np.uint64) if contents.ledger is None else contents.ledger
        arrays = [*(member.array for member in self._members.values()), ledger]
        arrays = [array if array.npartitions == 1 else array.rechunk(-1) for array in arrays]
        self._small = [whole(array).key for array in arrays]
        self._graph = graph = contents.graph or Graph()
        for array in [*arrays, *([] if self._tall is None else [self._tall])]:
            graph.include({key: node for key, node in array.dask.items() if key not in graph.tasks})
            graph.annotations = annotations_of(array.dask) | graph.annotations
        use_scratch(graph, folder)
        use_notes(graph, folder)
        _use_checkpoints(graph, folder, self._small)

    def reduce(self) -> dict[str, Member]:
        """The small arrays, with those of the ledger. The work that the long array needs stays with the scheduler."""
        tasks = self._graph.tasks
        small = self._small
        before = ancestors(tasks, small)
        after = ancestors(tasks, [] if self._tall is None else flatten(self._tall.__dask_keys__()))
        used = {name for key in after.keys() - before.keys() for name in getattr(after[key], "dependencies", ())}
        kept = [key for key in used & before.keys() if isinstance(tasks[key], Task) and key not in small]
        # What is here already, as the components of a PCA are, may be large. It need not go to the cluster and back.
        computed = [key for key in small if not isinstance(tasks[key], DataNode)]
        results = persist(self._graph, [*computed, *kept], progress=self._progress)
        if (bundles := kept_bundles()) is not None:
            bundles |= {key: results[copy] for key, copy in self._graph.bundles.items() if copy in results}
        tasks.update(results)
        fetched = dict(zip(computed, fetch(results[key] for key in computed), strict=True))
        *values, ledger = (np.asarray(fetched[key] if key in fetched else tasks[key].value) for key in small)
        self.ledger = Ledger(ledger)
        members = zip(self._members.items(), values, strict=True)
        return {name: member._replace(array=array) for (name, member), array in members} | ledger_members(self.ledger)

    def write_long(self, array: zarr.Array, done: Entries) -> Entries:
        """Write the chunks that are not `done`."""
        assert self._long is not None and self._tall is not None
        dimensions = self._long.dimensions
        tall = self._tall
        folder = self._folder
        graph = self._graph.scoped(len(self._graph.tasks))  # so that a second call gets other keys
        unit = array.shards or array.chunks
        # The same keys, with row chunks that are known by now. Their tasks are in the graph already.
        tall = da.Array({tall.name: None}, tall.name, (row_chunks(tall, self.ledger), tall.chunks[1]), dtype=tall.dtype)
        unit_rows, unit_columns = (*stored_order(dimensions, unit), 1)[:2]
        if (sizes := piece_rows(tall.chunks[0], unit_rows)) != tall.chunks[0]:
            tall = with_rows(tall, sizes)
            graph.include(tall.dask.layers[tall.name])

        def is_done(*index: slice) -> bool:
            positions = (cell.position for cell in cells(stored_order(dimensions, index), unit))
            return all(array.metadata.encode_chunk_key(position) in done for position in positions)

        keys = block_keys([tall])
        runs = missing_runs(tall, (unit_rows, unit_columns), is_done, lambda i: graph.picked_from(keys[i][0]))
        if not runs:
            return {}
        writes = _add_writes(graph, _Output(folder, array, dimensions), runs, keys, unit_rows)
        nbytes = sum(len(run.rows) * sum(tall.chunks[1][run.blocks]) for run in runs) * array.dtype.itemsize
        graph.meters = {graph.name("write"): Meter(f"write {array.path}", nbytes)}
        # One result to wait for, so that the first failure stops the other writes.
        root = graph.tree("written", joined, list(writes.values())).key
        (entries,) = fetch(persist(graph, [root], progress=self._progress).values())
        if not writes.keys() <= folder.names(PIECES):
            raise run_not_seen(folder.keys)
        return entries
