"""Block RHQR, left-looking: update a panel with the earlier reflectors, sketch it again, factor it.

No task takes more than two panels of a row chunk. The scheduler holds U, and spills it when it must.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import List, TaskRef

from .._kernels.arrays import double
from .._reads.graph import Graph, Lazy, field, item, lazily
from .._reads.reader import Reader
from .._reads.tasks import add_up
from .._sketch import SketchSpec
from . import block_tasks as tasks
from . import reconstruct

DEFAULT_BLOCK_SIZE = 256


class Panel(NamedTuple):
    first: int
    width: int
    U: list[TaskRef]
    compact: Lazy
    update: TaskRef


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


def qr(reader: Reader, spec: SketchSpec, basis: str, block_size: int) -> tuple[da.Array, Lazy, Reader]:
    """Q as an array, R, and the Reader that has the ledger, in two reads."""
    graph = reader.graph
    panels, reader = _factor_panels(reader, spec, block_size)
    R: Lazy = graph.add("assemble", tasks.assemble, List(*(List(p.update, p.compact) for p in panels)), small=True)
    Q = _form_q(reader, panels, "basis" if basis == "orthonormal" else "Q")
    if basis == "orthonormal":
        R = _orthonormalize(reader, panels, Q, R)
    return graph.array("Q", (reader.sizes, [panel.width for panel in panels]), reader.dtype), R, reader


def _factor_panels(reader: Reader, spec: SketchSpec, block_size: int) -> tuple[list[Panel], Reader]:
    graph, reader = reader.graph, reader.counted()
    runs = strips([part.width for part in reader.columns], block_size)
    sketches, parts = [], []
    for c, (blocks, _) in enumerate(runs):
        Y, part = reader.strip(graph.scoped(0, c), blocks).sketch(spec)
        sketches.append(part.graph.add("scale", tasks.scaled_sketch, Y, reader.dtype, small=True))
        parts.append(part)
    reader = reader.after(graph.add("ledger", tasks.join_ledgers, List(*(part.ledger for part in parts)), small=True))
    panels: list[Panel] = []
    for part, sketched, (_, widths) in zip(parts, sketches, runs, strict=True):
        loaded = None
        for width, end in zip(widths, accumulate(widths), strict=True):
            scope, columns = graph.scoped(1, len(panels)), slice(end - width, end)
            earlier = List(*(panel.compact for panel in panels))
            update = scope.add("coefficients", tasks.coefficients, sketched, columns, earlier, small=True)
            # Waiting for the ledger of all strips finds a bad entry before any heavy work.
            if len(widths) == 1:
                each = panels[0].U if panels else None
                chunks = part.map("panel", tasks.load_panel, update, reader.ledger, each=each)
            else:
                loaded = loaded or part.map("strip", tasks.load, field(sketched, "scale"), update, reader.ledger)
                chunks = [scope.add("cut", tasks.cut, chunk, columns, at=(i,)) for i, chunk in enumerate(loaded)]
            for k in range(len(widths) == 1, len(panels)):
                chunks = [
                    scope.add("update", tasks.subtract, chunk, panels[k].U[i], item(field(update, "C"), k), at=(k, i))
                    for i, chunk in enumerate(chunks)
                ]
            first = sum(panel.width for panel in panels)
            U, compact = reconstruct.reflect(reader.intermediate(scope, chunks, width), spec, first)
            panels.append(Panel(first, width, U, compact, update))
    return panels, reader


def _form_q(reader: Reader, panels: list[Panel], step: str) -> list[list[TaskRef]]:
    """Panel j of Q is E_j less the sum of U_k C[k] over k <= j, with E_j the columns of the identity."""
    graph = reader.graph
    Q: list[list[TaskRef]] = []
    starts = [0, *accumulate(reader.sizes)]
    for j, panel in enumerate(panels):
        compacts = List(*(p.compact for p in panels[: j + 1]))
        C = graph.add("q-coefficients", tasks.q_coefficients, compacts, panel.first, at=(j,), small=True)
        Q.append([])
        for i in range(len(reader.sizes)):
            start = starts[i] if reader.known else lazily(tasks.chunk_start, reader.ledger, i)
            identity = lazily(tasks.identity_rows, panel.U[i], field(C, "signs"), panel.first, start)
            terms = [(panels[k].U[i], item(field(C, "C"), k)) for k in range(j, -1, -1)]
            Q[-1].append(_chain(graph, step, (i, j), identity, terms))
    return Q


def _orthonormalize(reader: Reader, panels: list[Panel], Q: list[list[TaskRef]], R: Lazy) -> Lazy:
    """Cholesky QR of the well-conditioned Q, by pairs of panels. Adds the blocks of "Q" and returns R."""
    graph, columns = reader.graph, []
    for j, panel in enumerate(panels):
        sums = []
        for k in range(j + 1):
            scope = graph.scoped(k, j)
            leaves = [
                scope.add("gram", tasks.inner, *pair, at=(i,)) for i, pair in enumerate(zip(Q[k], Q[j], strict=True))
            ]
            nbytes = panel.width * panels[k].width * double(reader.dtype).itemsize
            sums.append(scope.tree("gram-sum", add_up, leaves, nbytes))
        columns.append(List(*sums))
    refined = graph.add("refine", tasks.refine, List(*columns), R, small=True)
    for j in range(len(panels)):
        spans = [slice(p.first, p.first + p.width) for p in panels[: j + 1]]
        C = graph.add("refine-blocks", tasks.negated_blocks, item(refined, 0), spans, at=(j,), small=True)
        for i in range(len(reader.sizes)):
            terms = [(Q[k][i], item(C, k)) for k in range(j, -1, -1)]
            _chain(graph, "Q", (i, j), lazily(np.zeros_like, Q[j][i]), terms)
    return item(refined, 1)


def _chain(graph: Graph, step: str, at: tuple[int, int], total: Lazy, terms: list[tuple[Lazy, Lazy]]) -> TaskRef:
    """`total` less the products in `terms`, one task for each."""
    for k, term in enumerate(terms[:-1]):
        total = graph.add(f"{step}-partial", tasks.subtract, total, *term, at=(*at, k))
    return graph.add(step, tasks.subtract, total, *terms[-1], at=at)
