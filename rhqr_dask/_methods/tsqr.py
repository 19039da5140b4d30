"""Randomized TSQR: an RHQR of each group of rows with a Psi of its own, and a tree of QRs over their R factors.

Read 1 gives R and leaves one small matrix for each group. With it, read 2 is one triangular product, after a
triangular solve where the group is ill conditioned. Unless the method was asked for, a guessed triangle is tried in
place of each sketch, and groups that can share it also share that small matrix.
"""

from collections.abc import Sequence
from typing import NamedTuple

import dask.array as da
import numpy as np

from .._core import Basis, RowMap, gram, orthonormalizer, stacked_qr, whiten
from .._kernels import Array, Gram, adjoint, narrow, product, rotated, times
from .._reads import Chunk, Groups, Lazy, Ledger, Reader, attribute, lazily
from .._sketch import SketchSpec
from .reconstruct import basis_tiles, solve_chunk
from .tree import Forked, Group, Merged, Tree, merge_up

# A group with so few more rows than columns gets Householder QR, and keeps its Q. Any longer one is divided by its R.
_SPARE_ROWS = 256


class Share(NamedTuple):
    """A child's rows of its parent's Q are X M.

    For an inner node, X is the child's own Q. For a group of rows, X is W diag(scale), or the basis Q0 of the group
    if the map to Q0 cannot be folded into M.
    """

    M: Array
    scale: Array | None = None
    Q0: RowMap | None = None

    @classmethod
    def of(cls, Q0: RowMap, M: Array, folds: bool) -> "Share":
        return cls(product(Q0.first.matrix, M), Q0.scale) if folds else cls(M, Q0=Q0)

    def then(self, M: Array | None) -> "Share":
        return self if M is None else self._replace(M=product(self.M, M))


# One for each child or group. None stands for the share of the group before.
Shares = Sequence[Share | None]


def _then(shares: Shares, M: Array | None) -> list[Share | None]:
    return [share and share.then(M) for share in shares]


class Triangle(NamedTuple):
    """The R of a node. A leaf also has the `shares` that turn the rows of its groups into their Q."""

    R: Array
    shares: Shares | None = None


class _Open(NamedTuple):
    """A leaf whose last `groups` have passed with one `basis`, which began with the triangle of the `earlier` ones."""

    basis: Basis
    earlier: Shares = ()
    groups: int = 0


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
        above: list[Lazy | None] = [times]
        for depth in reversed(range(len(levels))):
            call = (_shares,) if depth else (_row_maps, self.reader.dtype)
            # Waiting for the ledger lets the root report a bad entry first.
            nodes = [
                graph.add("down", *call, node.merged, share, self.reader.ledger, at=(depth, i), small=True)
                for i, (node, share) in enumerate(zip(levels[depth], above, strict=True))
            ]
            counts = (len(node.children) for node in levels[depth])
            above = [lazily(_own, node, i) for node, count in zip(nodes, counts, strict=True) for i in range(count)]
        # Loading must wait for the shares, or chunks would pile up while they are computed.
        done = [graph.add("down-done", _nothing, node, at=(i,)) for i, node in enumerate(nodes)]
        ready = graph.tree("ready", _nothing, done)
        return self.reader.matrix(step, columns, _rows_of_q, ready, groups=self.groups, each=above)


def factor(reader: Reader, spec: SketchSpec, basis: str, groups: Groups) -> TreeFactors:
    """With a sketch of every group."""
    tree = merge_up(reader, groups, _factor_group, spec, basis == "orthonormal", merge=_merge, columns=reader.k)
    return TreeFactors(attribute(tree.root, "R"), tree, groups, reader)


def factor_by_guesses(reader: Reader, spec: SketchSpec, groups: Groups, runs: Groups = ()) -> TreeFactors:
    """An orthonormal Q, with a sketch of only those groups for which a guess fails."""
    tree = merge_up(reader, groups, _add_group, spec, merge=_merge, columns=reader.k, runs=runs)
    return TreeFactors(attribute(tree.root, "R"), tree, groups, reader)


def _add_group(group: Group, spec: SketchSpec, before: _Open | Triangle | None = None) -> _Open | Triangle:
    if (leaf := _opened(group, before)) and (basis := _tried(group, leaf.basis)):
        return leaf._replace(basis=basis, groups=leaf.groups + 1)
    del leaf  # or a failed guess would stay in memory while the group is sketched
    own = _factor_group(group, spec, orthonormal=True, keeps_q=group.rows <= group.width + _SPARE_ROWS)
    return own if before is None else _joined([before, own])


def _opened(group: Group, before: _Open | Triangle | None) -> _Open | None:
    """The leaf whose basis the group tries: from the rows `before`, or else from a sample. None without a guess."""
    if isinstance(before, _Open):
        return before
    basis = Basis.after(before.R, group.dtype) if before else Basis.guessed(group.sample(group.width))
    return basis and _Open(basis, (before and before.shares) or ())


def _tried(group: Group, basis: Basis) -> Basis | None:
    """The basis with the group's rows too, or None if they fail its check."""
    sums = Gram(group.width, group.dtype)
    with np.errstate(all="ignore"):
        for _, tile in basis_tiles(group.chunks, basis.Q0, in_group=True):
            sums.add(rotated(tile))  # a basis that barely passes would magnify the rounding of equal rows
        if grown := basis.grown(sums.upper()):
            return grown
    for chunk in group.chunks:
        chunk.forget_derived()
    return None


def _closed(leaf: _Open | Triangle) -> Triangle:
    if isinstance(leaf, Triangle):
        return leaf
    M, R = leaf.basis.closed()
    own = Share.of(leaf.basis.Q0, M, folds=not leaf.basis.Q0.fragile)
    return Triangle(R, [*_then(leaf.earlier, M), own, *[None] * (leaf.groups - 1)])


def _factor_group(group: Group, spec: SketchSpec, orthonormal: bool, keeps_q: bool = True) -> Triangle:
    """group = (Q0 M) R, with Q0 M orthonormal or sketch-orthonormal to rounding."""
    psi = group.psi(spec)
    Q0, R = whiten(group.sketch(psi), group.dtype, exact=psi.omega is None and keeps_q)
    # Where the floor has filled a zero column, the top rows of Q0 do not follow from those of W.
    if folds := not Q0.fragile and bool(R.diagonal().all()):
        Q0 = Q0._replace(top=Q0.top[:0])
    tiles = basis_tiles(group.chunks, Q0, in_group=True)
    if orthonormal:
        M, R = orthonormalizer(gram(tiles, len(R), group.dtype), R)
    elif Q0.fragile:
        Z = psi.of_tiles(tiles, len(R), group.dtype)
        M, R = orthonormalizer(adjoint(Z) @ Z, R)
    else:
        M = np.eye(len(R))
    return Triangle(R, [Share.of(Q0, M, folds)])


def _joined(nodes: list[_Open | Triangle]) -> Triangle:
    children = [_closed(node) for node in nodes]
    if len(children) == 1 and children[0].shares:
        return children[0]
    blocks, R = stacked_qr([child.R for child in children])
    shares: list[Share | None] = []
    for child, block in zip(children, blocks, strict=True):
        shares += _then(child.shares, block) if child.shares else [Share(block)]
    return Triangle(R, shares)


def _merge(nodes: list[_Open | Triangle]) -> Forked:
    R, shares = _joined(nodes)
    return Forked(Triangle(narrow(R, R.dtype)), list(shares or ()))


def _shares(node: Merged, above: Array | None, ledger: Ledger) -> list[Array]:
    return [share.then(above).M for share in node.kept]


def _row_maps(dtype: np.dtype, node: Merged, above: Array | None, ledger: Ledger) -> list[RowMap | None]:
    return [share and _row_map(share, dtype) for share in _then(node.kept, above)]


def _row_map(share: Share, dtype: np.dtype) -> RowMap:
    M, scale, Q0 = share
    if Q0:
        return Q0.then(M)
    assert scale is not None
    return RowMap(scale, times(M, dtype), M[:0].astype(dtype))


def _own(items: list, i: int) -> object:
    """Item i, where None stands for the item before."""
    return next(item for item in items[i::-1] if item is not None)


def _nothing(value: object) -> None:
    return None


def _rows_of_q(chunk: Chunk, ready: None, rows: RowMap) -> Array:
    return solve_chunk(chunk, rows, chunk.offset)
