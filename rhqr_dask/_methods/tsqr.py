"""Randomized TSQR: an RHQR of each group of rows with a Psi of its own, and a tree of QRs over their R factors.

Read 1 gives R and leaves one small matrix for each group. With it, read 2 is one triangular product, after a
triangular solve where the group is ill conditioned.
"""

from typing import NamedTuple

import dask.array as da
import numpy as np

from .._core import RowMap, gram, householder_qr, orthonormalizer, whiten
from .._kernels import Array, adjoint, narrow, times
from .._reads import Chunk, Groups, Lazy, Ledger, Reader, attribute, item
from .._sketch import SketchSpec
from .reconstruct import basis_tiles, solve_chunk
from .tree import Forked, Group, Merged, Tree, merge_up


class Share(NamedTuple):
    """A child's rows of its parent's Q are X M.

    For an inner node, X is the child's own Q. For a group of rows, X is W diag(scale), or the basis Q0 of the group
    if the map to Q0 cannot be folded into M.
    """

    M: Array
    scale: Array | None = None
    Q0: RowMap | None = None

    def then(self, M: Array | None) -> "Share":
        return self if M is None else self._replace(M=self.M @ M)


class Triangle(NamedTuple):
    """The R of a node. A leaf also has the `share` that turns the rows of its group into their Q."""

    R: Array
    share: Share | None = None


class TreeFactors(NamedTuple):
    """W = Q R by a tree of local factors, as it stands after read 1."""

    R: Lazy
    tree: Tree
    groups: Groups
    reader: Reader

    def form_q(self, columns: int, times: Lazy | None = None, step: str = "Q") -> da.Array:
        """Q, or Q `times` a small matrix, in one read."""
        levels = self.tree.levels
        graph = self.reader.graph
        above = [times]
        for depth in reversed(range(len(levels))):
            call = (_shares,) if depth else (_row_maps, self.reader.dtype)
            # Waiting for the ledger lets the root report a bad entry first.
            nodes = [
                graph.add("down", *call, node, share, self.reader.ledger, at=(depth, i), small=True)
                for i, (node, share) in enumerate(zip(levels[depth], above, strict=True))
            ]
            children = len(levels[depth - 1] if depth else self.groups)
            above = [item(nodes[i // self.tree.width], i % self.tree.width) for i in range(children)]
        # Loading must wait for the shares, or chunks would pile up while they are computed.
        done = [graph.add("down-done", _nothing, node, at=(i,)) for i, node in enumerate(nodes)]
        ready = graph.tree("ready", _nothing, done)
        return self.reader.matrix(step, columns, _rows_of_q, ready, groups=self.groups, each=above)


def factor(reader: Reader, spec: SketchSpec, basis: str, groups: Groups) -> TreeFactors:
    tree = merge_up(reader, groups, _factor_group, spec, basis == "orthonormal", merge=_merge, columns=reader.k)
    return TreeFactors(attribute(tree.root, "R"), tree, groups, reader)


def _factor_group(group: Group, spec: SketchSpec, orthonormal: bool) -> Triangle:
    """group = (Q0 M) R, with Q0 M orthonormal or sketch-orthonormal to rounding."""
    psi = group.psi(spec)
    Q0, R = whiten(group.sketch(psi), group.dtype, exact=psi.omega is None)
    # Where the floor has filled a zero column, the top rows of Q0 do not follow from those of W.
    if folds := not Q0.fragile and R.diagonal().all():
        Q0 = Q0._replace(top=Q0.top[:0])
    tiles = basis_tiles(group.chunks, Q0, in_group=True)
    if orthonormal:
        M, R = orthonormalizer(gram(tiles, len(R), group.dtype), R)
    elif Q0.fragile:
        Z = psi.of_tiles(tiles, len(R), group.dtype)
        M, R = orthonormalizer(adjoint(Z) @ Z, R)
    else:
        M = np.eye(len(R))
    return Triangle(R, Share(Q0.first.matrix @ M, Q0.scale) if folds else Share(M, Q0=Q0))


def _merge(children: list[Triangle]) -> Forked:
    with np.errstate(over="ignore", invalid="ignore"):
        Q, R = householder_qr(np.concatenate([child.R for child in children]))
    blocks = np.split(Q, np.cumsum([len(child.R) for child in children[:-1]]))
    shares = [share.then(block) if share else Share(block) for (_, share), block in zip(children, blocks, strict=True)]
    return Forked(Triangle(narrow(R, R.dtype)), shares)


def _shares(node: Merged, above: Array | None, ledger: Ledger) -> list[Array]:
    return [share.then(above).M for share in node.kept]


def _row_maps(dtype: np.dtype, node: Merged, above: Array | None, ledger: Ledger) -> list[RowMap]:
    shares = (share.then(above) for share in node.kept)
    return [Q0.then(M) if Q0 else RowMap(scale, times(M, dtype), M[:0].astype(dtype)) for M, scale, Q0 in shares]


def _nothing(value: object) -> None:
    return None


def _rows_of_q(chunk: Chunk, ready: None, rows: RowMap) -> Array:
    return solve_chunk(chunk, rows, chunk.offset)
