"""Block RHQR, left-looking: update a panel with the earlier reflectors, sketch it again, factor it.

U and S are parked in a scratch store, and a task fetches one of their panels at a time. In keys and loops, i numbers
the row chunks, j and k the panels, and c the strips or the panels of one strip.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import List, TaskRef

from .._core import diagonal_signs
from .._inputs import run_sizes, runs_within, split
from .._kernels import double
from .._reads import Graph, Lazy, Ledger, Reader, add_up, attribute, item, lazily, unpark_block
from .._sketch import SketchSpec
from . import block_tasks as tasks
from . import reconstruct

DEFAULT_BLOCK_SIZE = 256

# The first index in the scope of a key, for the steps that are repeated for each strip or panel.
_SKETCHING, _FACTORING, _FORMING = range(3)


class FactoredPanel(NamedTuple):
    """`width` columns from column `first` on, with the tasks that give their Panel and their Update."""

    first: int
    width: int
    X: list[TaskRef]  # its row chunks, after the update by the earlier panels
    panel: TaskRef
    update: TaskRef

    def term(self, i: int, C: Lazy) -> Lazy:
        """Row chunk i of U C, as `tasks.subtract` takes it."""
        return List(lazily(tasks.Term, self.X[i], self.panel), C)


def block_size_for(widths: Sequence[int], block_size: int | None) -> int:
    """By default panels follow the input's column chunks, within reason."""
    return block_size or (int(np.clip(max(widths), 32, 512)) if len(widths) > 1 else DEFAULT_BLOCK_SIZE)


class Strip(NamedTuple):
    """A run of column chunks that are read together, and the widths of its panels."""

    blocks: range
    panels: tuple[int, ...]


def strips(widths: Sequence[int], block_size: int) -> list[Strip]:
    runs = runs_within(widths, block_size)
    return [Strip(run, split(width, block_size)) for run, width in zip(runs, run_sizes(widths, runs), strict=True)]


@dataclass
class Sweep:
    """The panels of one factorization, from left to right."""

    reader: Reader
    spec: SketchSpec
    graph: Graph
    lot: TaskRef | None  # the task that gives the scratch store, or None for memory
    surely_parked: bool  # whether it is known already that this task will find a store
    done: list[FactoredPanel] = field(default_factory=list)

    def qr(self, basis: str, block_size: int) -> list[da.Array]:
        """Q and R, in two reads."""
        reader = self.reader
        reader.count_rows()
        self._factor(block_size)
        R = self._r()
        chunks = self._form_q("basis" if basis == "orthonormal" else "Q")
        if basis == "orthonormal":
            R = self._orthonormalize(chunks, R)
        Q = reader.graph.array("Q", (reader.sizes, [done.width for done in self.done]), reader.dtype)
        return [Q, reader.graph.small_array("R", R, (reader.k, reader.width), reader.dtype)]

    def _batches(self, terms: list[Lazy]) -> list[list[Lazy]]:
        """The terms that each task takes: all if they are parked, else one. The sums are the same either way."""
        step = max(len(terms), 1) if self.surely_parked else 1
        return [terms[k : k + step] for k in range(0, len(terms), step)] or [[]]

    def _reflected(self, graph: Graph, start: Lazy, panels: list[FactoredPanel], *, inverse: bool) -> Lazy:
        """The sketch `start` after the reflectors of these panels, with their coefficients, as a Reflecting."""
        for k, batch in enumerate(self._batches([done.panel for done in panels])):
            start = graph.add("reflect", tasks.reflect_sketch, self.lot, start, List(*batch), inverse, at=(k,))
        return start

    def _difference(
        self, step: str, at: tuple[int, int], total: Lazy, batches: list[list[Lazy]], name: str | None = None
    ) -> TaskRef:
        """`total` less the products in the batches, for the row chunk and panel `at`. With a `name` it is parked."""
        chunk, _ = at
        *earlier, last = (List(*batch) for batch in batches)
        for k, terms in enumerate(earlier):
            total = self.graph.add(f"{step}-partial", tasks.subtract, self.lot, None, total, terms, chunk, at=(*at, k))
        return self.graph.add(step, tasks.subtract, self.lot, name, total, last, chunk, at=at, small=name is not None)

    def _factor(self, block_size: int) -> None:
        runs = strips([span.width for span in self.reader.spans], block_size)
        parts = [self.reader.strip(self.graph.scoped(_SKETCHING, c), run.blocks) for c, run in enumerate(runs)]
        sketches = []
        for c, part in enumerate(parts):
            Y = part.sketch(self.spec)
            sketches.append(part.graph.add("scale", tasks.scaled_sketch, self.lot, f"Y{c}", Y, part.dtype, small=True))
        # Waiting for the ledger of all strips finds a bad entry before any heavy work.
        ledgers = List(*(part.ledger for part in parts))
        self.reader.ledger = self.graph.add("ledger", Ledger.side_by_side, ledgers, small=True)
        for part, sketched, run in zip(parts, sketches, runs, strict=True):
            self._factor_strip(part, sketched, run.panels)

    def _factor_strip(self, strip: Reader, sketched: TaskRef, widths: Sequence[int]) -> None:
        ends = list(accumulate(widths))
        loaded = None
        for c, (width, end) in enumerate(zip(widths, ends, strict=True)):
            j = len(self.done)
            scope = self.graph.scoped(_FACTORING, j)
            columns = slice(end - width, end)
            Y = self._reflected(scope, lazily(tasks.panel_sketch, self.lot, sketched, columns), self.done, inverse=True)
            update = scope.add("coefficients", tasks.update, Y, item(attribute(sketched, "scale"), columns), small=True)
            if len(widths) == 1:
                X = self._load_and_update(strip, update)
            else:
                arguments = self.lot, f"W{j}", attribute(sketched, "scale"), ends, update, self.reader.ledger
                loaded = loaded or list(map(self.graph.reduced, strip.map("strip", tasks.load_panels, *arguments)))
                X = [
                    self._difference("X", (i, j), item(panels, c), self._updates(i, update), f"X{j}.{i}")
                    for i, panels in enumerate(loaded)
                ]
            self._reflect(scope, X, width, update)

    def _updates(self, i: int, update: TaskRef) -> list[list[Lazy]]:
        return self._batches([done.term(i, item(attribute(update, "C"), k)) for k, done in enumerate(self.done)])

    def _load_and_update(self, strip: Reader, update: TaskRef) -> list[TaskRef]:
        """Taking the first updates in the task that loads a panel keeps a row chunk on one worker."""
        j = len(self.done)
        batches = [self._updates(i, update) for i in range(len(strip.sizes))]
        at_once = all(len(own) == 1 for own in batches)
        arguments = self.lot, f"X{j}" if at_once else None, attribute(update, "scale"), self.reader.ledger
        X = strip.map("panel", tasks.update_chunk, *arguments, each=[List(*own[0]) for own in batches])
        if at_once:
            return list(map(self.graph.reduced, X))
        return [self._difference("X", (i, j), X[i], own[1:] or [[]], f"X{j}.{i}") for i, own in enumerate(batches)]

    def _reflect(self, scope: Graph, X: list[TaskRef], width: int, update: TaskRef) -> None:
        first = sum(done.width for done in self.done)
        unpack = lazily(functools.partial, unpark_block, self.lot)
        panel = self.reader.intermediate(scope.scoped(saves=False), X, width, unpack)
        reflected = reconstruct.find_reflectors(panel, self.spec, first)
        arguments = self.lot, f"U{len(self.done)}", reflected, panel.psi(self.spec), panel.ledger
        kept = scope.add("keep", tasks.keep_panel, *arguments, small=True)
        self.done.append(FactoredPanel(first, width, X, kept, update))

    def _r(self) -> Lazy:
        graph = self.graph.scoped(saves=False)
        columns = []
        signs = []
        for j, done in enumerate(self.done):
            columns.append(graph.add("r-columns", tasks.columns_of_r, done.update, done.panel, at=(j,), small=True))
            signs.append(graph.add("signs", diagonal_signs, attribute(done.panel, "R"), at=(j,), small=True))
        return graph.add("assemble", tasks.assemble_r, List(*columns), List(*signs), small=True)

    def _form_q(self, step: str) -> list[list[TaskRef]]:
        """Panel j of Q is E_j less the sum of U_k C[k] over k <= j, with E_j the columns of the identity."""
        Q = []
        for j, last in enumerate(self.done):
            scope = self.graph.scoped(_FORMING, j)
            panels = self.done[j::-1]
            E = lazily(tasks.identity_sketch, last.panel, last.first, self.reader.psi(self.spec))
            C = scope.add("q-coefficients", getattr, self._reflected(scope, E, panels, inverse=False), "C", small=True)
            chunks = []
            for i in range(len(self.reader.sizes)):
                batches = self._batches([done.term(i, item(C, k)) for k, done in enumerate(panels)])
                E = lazily(tasks.identity_chunk, last.panel, last.first, i)
                chunks.append(self._difference(step, (i, j), E, batches, None if step == "Q" else f"Q{j}.{i}"))
            Q.append(chunks)
        return Q

    def _orthonormalize(self, Q: list[list[TaskRef]], R: Lazy) -> Lazy:
        """Cholesky QR of the well-conditioned Q, by pairs of panels. Adds the blocks of "Q" and returns R."""
        graph = self.graph.scoped(saves=False)
        columns = []
        for j, last in enumerate(self.done):
            sums = []
            for k, done in enumerate(self.done[: j + 1]):
                scope = self.graph.scoped(k, j)
                operands = zip(Q[k], Q[j], strict=True) if k < j else zip(Q[j])
                leaves = [scope.add("gram", tasks.inner, self.lot, *own, at=(i,)) for i, own in enumerate(operands)]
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
