"""The checked arguments of `qr`, from which its graph is built anew for each use: lazy, in memory, or to a store."""

import math
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da

from .._inputs import as_array, is_in_memory
from .._jobs.memory import Footprint, choose_route, footprint, row_bytes
from .._kernels.arrays import double, working_dtype
from .._methods import block, routes
from .._methods.routes import Route
from .._reads.graph import Graph
from .._reads.reader import Reader
from .._reads.scratch import open_scratch
from .._sketch import SketchSpec, check_choice, check_integer
from .._store import FIRST_RELEASE, Contents, Member

METHODS = ("reconstruct", "tsqr", "block")

PROMISES = {
    "conditioned": 'cond(Q) <= 4. Q is not orthonormal; basis="orthonormal" makes it so.',
    "sketch-orthonormal": "cond(Q) <= 4, and the sketch of Q is orthonormal.",
    "orthonormal": "Q is orthonormal.",
}

ONE_SKETCH = Route(None, "this basis is defined by one sketch of all rows")


@dataclass(frozen=True)
class QRRecipe:
    W: da.Array
    method: str
    basis: str
    spec: SketchSpec
    route: Route
    block_size: int
    """0 unless block RHQR is used."""

    @property
    def options(self) -> dict[str, Any]:
        return {"method": self.method, "basis": self.basis, "block_size": self.block_size or None, **self.spec.options}

    @property
    def cost(self) -> Footprint:
        return footprint(self.W, self.spec, self.route, self.block_size)

    @property
    def scratch(self) -> int | None:
        """About the bytes that block RHQR parks: U; W if it is cut into panels; Q before it is made orthonormal."""
        (n, m), dtype = self.W.shape, working_dtype(self.W.dtype)
        if not self.block_size or math.isnan(n):
            return None if self.block_size else 0
        runs = block.strips(self.W.chunks[1], self.block_size)
        columns = m * (1 + (self.basis == "orthonormal")) + sum(sum(panels) for _, panels in runs if len(panels) > 1)
        return n * columns * dtype.itemsize + (3 * self.spec.psi(n).size + 7 * m // 2) * m * double(dtype).itemsize

    def again(self, route: str | None) -> Contents:
        """By this route if one is named. The keys are new, since the scheduler may remember old ones as failed."""
        W, free = self.W, (self.method, self.basis) == ("reconstruct", "orthonormal")
        old = route == FIRST_RELEASE
        name = "sketch" if old else route
        taken = routes.named(name if free else None, self.route, W.chunks[0], W.shape[1], row_bytes(W))
        graph, (Q, R, ledger) = replace(self, route=taken).build(salt=uuid.uuid4().hex, sparse=not old)
        return qr_contents(Q, R, ledger, self.options)._replace(route=route if old else taken.name, graph=graph)

    def build(self, *, keep: bool = False, salt: str = "", sparse: bool = True) -> tuple[Graph, list[da.Array]]:
        """Q, R and the ledger.

        With `keep`, W is read once and held until Q replaces it. A run to a store has a `salt` for its keys.
        """
        W, spec = self.W, self.spec
        graph = Graph("qr", W.name, W.chunks, self.options, self.route.groups, keep, salt, inputs=[W])
        reader = replace(Reader.of(graph, {"W": W}, keep=keep), sparse=sparse)
        if self.block_size:
            scratch = open_scratch(graph, stored=bool(salt), held=keep or is_in_memory(W), nbytes=W.nbytes)
            Q, R, reader = block.qr(reader, spec, self.basis, self.block_size, scratch)
        else:
            factors = routes.factor(reader, spec, self.basis, self.route)
            Q, R, reader = factors.form_q(reader.k), factors.R, factors.reader
        R = graph.small_array("R", R, (reader.k, W.shape[1]), reader.dtype)
        return graph, [Q, R, reader.record()]


def qr_contents(Q: da.Array, R: da.Array, ledger: da.Array, options: Mapping[str, Any]) -> Contents:
    return Contents("qr", {"Q": Member(Q, ("row", "basis")), "R": Member(R, ("basis", "column"))}, "Q", ledger, options)


def take_matrix(W: Any, method: str | None, basis: str, block_size: int | None, storage_options: Any) -> da.Array:
    """W as `qr` reads it, once the options are known to be good."""
    if method is not None:
        check_choice("method", method, METHODS)
    check_choice("basis", basis, PROMISES)
    if block_size is not None:
        block_size = check_integer("block_size", block_size, 1)
        if method != "block":
            raise ValueError(f"block_size has no effect with method={method!r}. Drop it, or use method='block'.")
    panel = (block_size or block.DEFAULT_BLOCK_SIZE) if method == "block" else None
    return as_array(W, storage_options=storage_options, panel=panel)


def qr_recipe(W: da.Array, method: str | None, basis: str, spec: SketchSpec, block_size: int | None) -> QRRecipe:
    n, m = W.shape
    if method is None:
        route = choose_route(W, spec) if basis == "orthonormal" else ONE_SKETCH
    else:
        reason = f"method={method!r} was given"
        route = routes.per_chunk(W.chunks[0], reason) if method == "tsqr" else Route(None, reason)
    # A wide matrix is its own sketch, and has no panels to work through.
    panels = method == "block" and m and not n < m
    width = block.block_size_for(W.chunks[1], block_size and int(block_size)) if panels else 0
    return QRRecipe(W, method or "reconstruct", basis, spec, route, width)
