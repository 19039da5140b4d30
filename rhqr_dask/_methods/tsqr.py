"""Randomized TSQR: an RHQR of each chunk with a Psi of its own, and a tree of QRs over their R factors."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import List, TaskRef

from .._core.factorizations import householder_qr
from .._core.floor import RowMap, Solver, whiten
from .._core.refine import gram, orthonormalizer
from .._kernels.arrays import Array, adjoint, double, narrow
from .._reads.chunk import BadEntry, BadEntryError, Chunk
from .._reads.graph import Lazy, fan_in, field, lazily
from .._reads.reader import Reader, Subtotal, require_tall, total_rows
from .._sketch import SketchSpec
from .reconstruct import solve_chunk


class Merged(NamedTuple):
    """The children's R factors, stacked, equal the stacked `blocks` times the R in `subtotal`."""

    subtotal: Subtotal
    blocks: list[Array]


def qr(source: Reader, spec: SketchSpec, basis: str) -> tuple[da.Array, Lazy]:
    """Q as an array, and R: one read for R and another for Q."""
    graph, orthonormal = source.graph, basis == "orthonormal"
    width = tree_width(source.width, source.dtype)
    subtotals = source.leaves("local", _local_r, source.singles(), (spec, orthonormal))
    levels: list[list[TaskRef]] = []
    while len(subtotals) > 1 or not levels:
        at = [(len(levels), i // width) for i in range(0, len(subtotals), width)]
        children = [List(*subtotals[i : i + width]) for i in range(0, len(subtotals), width)]
        levels.append([graph.add("merge", _merge, c, at=a, small=True) for c, a in zip(children, at, strict=True)])
        subtotals = [graph.add("up", getattr, m, "subtotal", at=a) for m, a in zip(levels[-1], at, strict=True)]
    root = graph.add("root", _check_root, subtotals[0], source.k, small=True)
    source.ledger = graph.add("ledger", getattr, root, "ledger", small=True)

    # Down the tree: a node's share of the tree's Q is its block in its parent times the parent's share.
    def share(level: int, i: int, above: list[Lazy]) -> tuple[Lazy, ...]:
        return levels[level][i // width], i % width, above[i // width]

    above: list[Lazy] = [None]
    for level in range(len(levels) - 1, 0, -1):
        nodes = range(len(levels[level - 1]))
        above = [graph.add("down", _share, *share(level, i, above), at=(level, i), small=True) for i in nodes]
    shares = [lazily(tuple, List(*share(0, i, above))) for i in range(len(source.sizes))]
    # Loading must wait for the shares, or chunks would pile up while they are computed.
    done = [graph.add("down-done", _nothing, ref, at=(i,)) for i, ref in enumerate(above)]
    ready = graph.tree("ready", _nothing, done, 0)
    source.map("Q", _local_q, spec, orthonormal, ready, each=shares)
    return graph.array("Q", (source.sizes, (source.k,)), source.dtype), field(root, "value")


def tree_width(m: int, dtype: np.dtype) -> int:
    """Half the usual fan-in by bytes: a merge holds several copies of its children's R factors."""
    return fan_in(2 * m * m * double(dtype).itemsize)


def _local(chunk: Chunk, spec: SketchSpec, orthonormal: bool) -> tuple[RowMap, Array, Array]:
    """chunk = (Q0 M) R, with Q0 M orthonormal or sketch-orthonormal to rounding."""
    psi = spec.psi(chunk.rows, chunk.index)
    Z = psi.finish(psi.part(chunk.tiles(0), chunk.width, chunk.dtype))
    basis, R = whiten(Z, chunk.dtype, exact=psi.omega is None)
    if not (basis.fragile or orthonormal):
        return basis, np.eye(len(R)), R
    solver = Solver(basis)
    if orthonormal:
        G = gram(solver.tiles(chunk.tiles(0)), len(R), chunk.dtype)
    else:
        Z = psi.finish(psi.part(solver.tiles(chunk.tiles(0)), len(R), chunk.dtype))
        G = adjoint(Z) @ Z
    chunk.derived(solver.fingerprint)
    return basis, *orthonormalizer(G, R)


def _local_r(chunks: Iterator[Chunk], spec: SketchSpec, orthonormal: bool) -> Array | BadEntry:
    for chunk in chunks:
        try:
            result: Array | BadEntry = _local(chunk, spec, orthonormal)[2]
        except BadEntryError as error:
            if chunk.start is not None:
                raise
            # Its row in W is known only at the root, once the chunks before it have been counted.
            result = error.args[0]
    return result


def _merge(children: list[Subtotal]) -> Merged:
    ledger, before = np.concatenate([child.ledger for child in children]), 0
    for value, rows in children:
        if isinstance(value, BadEntry):
            return Merged(Subtotal(value._replace(row=before + value.row), ledger), [])
        before += total_rows(rows)
    stacked = np.concatenate([child.value for child in children])
    with np.errstate(over="ignore", invalid="ignore"):
        Q, R = householder_qr(stacked)
    narrow(R, R.dtype)
    return Merged(Subtotal(R, ledger), np.split(Q, np.cumsum([len(child.value) for child in children[:-1]])))


def _check_root(root: Subtotal, k: int) -> Subtotal:
    if isinstance(root.value, BadEntry):
        raise BadEntryError(root.value)
    require_tall(total_rows(root.ledger), k)
    return root


def _share(parent: Merged, child: int, above: Array | None) -> Array | None:
    if not parent.blocks:  # the root reports the bad entry
        return None
    return parent.blocks[child] if above is None else parent.blocks[child] @ above


def _nothing(value: object) -> None:
    return None


def _local_q(chunk: Chunk, spec: SketchSpec, orthonormal: bool, ready: None, share: tuple[Merged, int, Array]) -> Array:
    basis, M, _ = _local(chunk, spec, orthonormal)
    chunk.start = 0
    return solve_chunk(chunk, basis.then(M @ _share(*share)))
