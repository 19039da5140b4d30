"""Block RHQR, left-looking: update a panel with the earlier reflectors, sketch it again, factor it.

U and S are parked in a scratch store, and a task fetches one of their panels at a time.
"""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from dataclasses import field as default
from itertools import accumulate
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import List, TaskRef

from .._kernels.arrays import double
from .._reads.graph import Graph, Lazy, field, item, lazily
from .._reads.reader import Reader
from .._reads.scratch import Scratch, unpark_block
from .._reads.tasks import add_up
from .._sketch import SketchSpec
from . import block_tasks as tasks
from . import reconstruct

DEFAULT_BLOCK_SIZE = 256


class Done(NamedTuple):
    """A panel that has been factored."""

    first: int
    width: int
    X: list[TaskRef]
    panel: TaskRef
    update: TaskRef

    def term(self, i: int, C: Lazy) -> Lazy:
        return List(lazily(tasks.Term, self.X[i], self.panel), C)


def block_size_for(widths: Sequence[int], block_size: int | None) -> int:
    """By default panels follow the input's column chunks, within reason."""
    return block_size or (int(np.clip(max(widths), 32, 512)) if len(widths) > 1 else DEFAULT_BLOCK_SIZE)


def strips(widths: Sequence[int], block_size: int) -> list[tuple[slice, list[int]]]:
    """Runs of column chunks that are read together, each with the widths of its panels."""
    runs, first, total = [], 0, 0
    for c, width in enumerate([*widths, block_size + 1]):
        if total and width and total + width > block_size:
            whole, rest = divmod(total, block_size)
            runs.append((slice(first, c), [block_size] * whole + [rest] * (rest > 0)))
            first, total = c, 0
        total += width
    return runs


def qr(
    reader: Reader, spec: SketchSpec, basis: str, block_size: int, scratch: Scratch
) -> tuple[da.Array, Lazy, Reader]:
    """Q as an array, R, and the Reader that has the ledger, in two reads."""
    graph, sweep = reader.graph, _Sweep(reader.counted(), spec, scratch, block_size)
    sweep.factor()
    R = sweep.r()
    Q = sweep.form_q("basis" if basis == "orthonormal" else "Q")
    if basis == "orthonormal":
        R = sweep.orthonormalize(Q, R)
    return graph.array("Q", (reader.sizes, [done.width for done in sweep.done]), reader.dtype), R, sweep.reader


@dataclass
class _Sweep:
    reader: Reader
    spec: SketchSpec
    scratch: Scratch
    block_size: int
    done: list[Done] = default(default_factory=list)

    @property
    def graph(self) -> Graph:
        return self.reader.graph

    def _batches(self, terms: list[Lazy]) -> list[list[Lazy]]:
        """As tasks take them: one at a time, if they may be in memory. The sums come out the same either way."""
        step = max(len(terms), 1) if self.scratch.certain else 1
        return [terms[k : k + step] for k in range(0, len(terms), step)] or [[]]

    def _reflected(self, graph: Graph, step: str, start: Lazy, panels: list[Done], inverse: bool) -> Lazy:
        """A sketch after these reflectors, and their coefficients."""
        for k, batch in enumerate(self._batches([done.panel for done in panels])):
            start = graph.add(step, tasks.reflect_sketch, self.scratch.lot, start, List(*batch), inverse, at=(k,))
        return start

    def _difference(
        self, step: str, at: tuple[int, int], total: Lazy, batches: list[list[Lazy]], name: str | None = None
    ) -> TaskRef:
        """`total` less the products in the batches, for the row chunk at[0]. With a `name` it is parked."""
        graph, lot = self.graph, self.scratch.lot
        for k, batch in enumerate(batches):
            arguments = lot, total, False, List(*batch), at[0]
            if k < len(batches) - 1:
                total = graph.add(f"{step}-partial", tasks.subtract, *arguments, at=(*at, k))
        if name is None:
            return graph.add(step, tasks.subtract, *arguments, at=at)
        return graph.add(step, tasks.subtract_and_park, name, *arguments, at=at, small=True)

    def factor(self) -> None:
        graph, lot = self.graph, self.scratch.lot
        runs = strips([part.width for part in self.reader.columns], self.block_size)
        sketches, parts = [], []
        for c, (blocks, _) in enumerate(runs):
            Y, part = self.reader.strip(graph.scoped(0, c), blocks).sketch(self.spec)
            sketches.append(part.graph.add("scale", tasks.scaled_sketch, lot, f"Y{c}", Y, part.dtype, small=True))
            parts.append(part)
        # Waiting for the ledger of all strips finds a bad entry before any heavy work.
        ledger = graph.add("ledger", tasks.join_ledgers, List(*(part.ledger for part in parts)), small=True)
        self.reader = self.reader.after(ledger)
        for part, sketched, (_, widths) in zip(parts, sketches, runs, strict=True):
            self._factor_strip(part, sketched, widths)

    def _factor_strip(self, strip: Reader, sketched: TaskRef, widths: list[int]) -> None:
        lot, ends, loaded = self.scratch.lot, list(accumulate(widths)), None
        for c, (width, end) in enumerate(zip(widths, ends, strict=True)):
            j, columns = len(self.done), slice(end - width, end)
            scope, scale = self.graph.scoped(1, j), item(field(sketched, "scale"), columns)
            Y = self._reflected(scope, "reflect", lazily(tasks.panel_sketch, lot, sketched, columns), self.done, True)
            update = scope.add("coefficients", tasks.update, Y, scale, small=True)
            if len(widths) == 1:
                X = self._load_and_update(strip, update)
            else:
                arguments = lot, f"W{j}", field(sketched, "scale"), ends, update, self.reader.ledger
                loaded = loaded or self._kept(strip.map("strip", tasks.load_panels, *arguments))
                X = [
                    self._difference("X", (i, j), item(panels, c), self._updates(i, update), f"X{j}.{i}")
                    for i, panels in enumerate(loaded)
                ]
            self._reflect(scope, X, width, update)

    def _updates(self, i: int, update: TaskRef) -> list[list[Lazy]]:
        terms = [done.term(i, item(field(update, "C"), k)) for k, done in enumerate(self.done)]
        return self._batches(terms)

    def _load_and_update(self, strip: Reader, update: TaskRef) -> list[TaskRef]:
        """Taking the first updates in the task that loads a panel keeps a row chunk on one worker."""
        j, lot = len(self.done), self.scratch.lot
        batches = [self._updates(i, update) for i in range(len(strip.sizes))]
        ends = all(len(own) == 1 for own in batches)
        arguments = lot, f"X{j}" if ends else None, field(update, "scale"), self.reader.ledger
        X = strip.map("panel", tasks.update_chunk, *arguments, each=[List(*own[0]) for own in batches])
        if ends:
            return self._kept(X)
        return [self._difference("X", (i, j), X[i], own[1:] or [[]], f"X{j}.{i}") for i, own in enumerate(batches)]

    def _kept(self, refs: list[TaskRef]) -> list[TaskRef]:
        return [self.graph.reduced(ref) for ref in refs]

    def _reflect(self, scope: Graph, X: list[TaskRef], width: int, update: TaskRef) -> None:
        lot, first = self.scratch.lot, sum(done.width for done in self.done)
        unpack = lazily(functools.partial, unpark_block, lot)
        panel = self.reader.intermediate(scope.scoped(saves=False), X, width, unpack)
        reflected, panel = reconstruct.find_reflectors(panel, self.spec, first)
        arguments = lot, f"U{len(self.done)}", reflected, panel.psi(self.spec), panel.ledger
        self.done.append(Done(first, width, X, scope.add("keep", tasks.keep_panel, *arguments, small=True), update))

    def r(self) -> Lazy:
        graph = self.graph.scoped(saves=False)
        columns, signs = (
            List(*(graph.add(step, *call(done), at=(j,), small=True) for j, done in enumerate(self.done)))
            for step, call in (
                ("r-columns", lambda done: (tasks.columns_of_r, done.update, done.panel)),
                ("signs", lambda done: (tasks.signs_of, done.panel)),
            )
        )
        return graph.add("assemble", tasks.assemble_r, columns, signs, small=True)

    def form_q(self, step: str) -> list[list[TaskRef]]:
        """Panel j of Q is E_j less the sum of U_k C[k] over k <= j, with E_j the columns of the identity."""
        Q = []
        for j, last in enumerate(self.done):
            scope, panels = self.graph.scoped(2, j), self.done[j::-1]
            E = lazily(tasks.identity_sketch, last.panel, last.first, self.reader.psi(self.spec))
            C = scope.add(
                "q-coefficients", operator.getitem, self._reflected(scope, "reflect", E, panels, False), 1, small=True
            )
            chunks = []
            for i in range(len(self.reader.sizes)):
                batches = self._batches([done.term(i, item(C, k)) for k, done in enumerate(panels)])
                E = lazily(tasks.identity_chunk, last.panel, last.first, i)
                chunks.append(self._difference(step, (i, j), E, batches, None if step == "Q" else f"Q{j}.{i}"))
            Q.append(chunks)
        return Q

    def orthonormalize(self, Q: list[list[TaskRef]], R: Lazy) -> Lazy:
        """Cholesky QR of the well-conditioned Q, by pairs of panels. Adds the blocks of "Q" and returns R."""
        graph, lot, columns = self.graph.scoped(saves=False), self.scratch.lot, []
        for j, last in enumerate(self.done):
            sums = []
            for k, done in enumerate(self.done[: j + 1]):
                scope, pairs = self.graph.scoped(k, j), enumerate(zip(Q[k], Q[j], strict=True))
                leaves = [scope.add("gram", tasks.inner, lot, *pair[: 1 + (k < j)], at=(i,)) for i, pair in pairs]
                nbytes = last.width * done.width * double(self.reader.dtype).itemsize
                sums.append(scope.tree("gram-sum", add_up, leaves, nbytes))
            columns.append(List(*sums))
        root = graph.add("root", tasks.gram_root, List(*columns), small=True)
        for j in range(len(self.done)):
            spans = [slice(done.first, done.first + done.width) for done in self.done[: j + 1]]
            C = graph.add("refine-blocks", tasks.negated_inverse, root, spans, at=(j,), small=True)
            for i in range(len(self.reader.sizes)):
                batches = self._batches([List(Q[k][i], item(C, k)) for k in range(j, -1, -1)])
                self._difference("Q", (i, j), lazily(tasks.zeros_like, Q[j][i]), batches)
        return graph.add("refine", tasks.refined_r, root, R, small=True)
