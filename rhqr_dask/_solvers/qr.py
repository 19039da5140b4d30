"""`qr` and `plan`: check the arguments and build the graph of one of the three methods."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import DataNode
from dask.utils import format_bytes
from distributed import Future

from .._inputs import as_array
from .._methods import block, reconstruct, tsqr
from .._methods.embedding import Embedding
from .._reads.graph import Graph
from .._reads.reader import Reader
from .._sketch import SketchSpec, check_choice, check_integer
from .factorization import PROMISES, Factorization
from .memory import footprint, peak_memory
from .tables import describe, html_table, text_table

METHODS = ("reconstruct", "tsqr", "block")


def qr(
    W: Any,
    *,
    method: str = "reconstruct",
    basis: str = "conditioned",
    sketch: str = "sparse",
    sketch_size: int | None = None,
    seed: int = 0,
    block_size: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Factorization:
    """Factor W = Q R by randomized Householder QR, lazily.

    By default Q is well conditioned but **not orthonormal**. Pass ``basis="orthonormal"`` for Q^H Q = I.

    Parameters
    ----------
    W : (n, m) array, path or URL
        A Dask, Zarr, NumPy, SciPy sparse or xarray array, or where a Zarr array or .npy file lies.
        It is read more than once and must not change meanwhile.
    method : {"reconstruct", "tsqr", "block"}
        recRHQR, randomized TSQR, or block RHQR (for thousands of columns).
    basis : {"conditioned", "sketch-orthonormal", "orthonormal"}
        The least that is promised of Q: cond(Q) <= 4; that, and Psi Q orthonormal; or Q orthonormal.
    sketch : {"sparse", "srht", "gaussian"}
        The distribution of Omega.
    sketch_size : int, optional
        The rows of Omega; max(4 m, 256) by default.
    seed : int
        Determines Omega.
    block_size : int, optional
        The most columns in a panel of ``method="block"``.
    storage_options : dict, optional
        Passed to fsspec when W is a URL.

    Returns
    -------
    Factorization
        Unpacks to Dask arrays Q (n, k) and R (k, m), with k = min(n, m) and diag(R) real and >= 0.

    Examples
    --------
    >>> import numpy as np, rhqr_dask as rq
    >>> W = np.random.default_rng(0).normal(size=(5000, 20))
    >>> Q, R = rq.qr(W).compute()
    >>> bool(np.allclose(Q @ R, W) and np.linalg.cond(Q) <= 4)
    True
    """
    f, _ = _build(W, method, basis, sketch, sketch_size, seed, block_size, storage_options)
    f._check_fit()
    return f


@dataclass(frozen=True)
class Plan:
    """What `qr` would do. `memory_per_task` is in bytes, and None if the chunk sizes are unknown."""

    matrix: str
    method: str
    basis: str
    reads: int
    reads_for_r: int
    tasks: int
    memory_per_task: int | None

    def _rows(self) -> dict[str, object]:
        memory = "unknown" if self.memory_per_task is None else format_bytes(self.memory_per_task)
        return {
            "W": self.matrix,
            "method": self.method,
            "basis": self.basis,
            "reads of W": f"{self.reads} ({self.reads_for_r} for R alone)",
            "tasks": f"{self.tasks:,}",
            "peak memory per task": memory,
        }

    def __str__(self) -> str:
        return text_table(self._rows())

    def _repr_html_(self) -> str:
        return html_table("Plan", self._rows())


def plan(
    W: Any,
    *,
    method: str = "reconstruct",
    basis: str = "conditioned",
    sketch: str = "sparse",
    sketch_size: int | None = None,
    seed: int = 0,
    block_size: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Plan:
    """The reads, tasks and peak memory per task of `qr` with the same arguments. Nothing is computed.

    Examples
    --------
    >>> import dask.array as da, rhqr_dask as rq
    >>> rq.plan(da.ones((10**8, 100), chunks=(10**5, 100)), basis="orthonormal").reads
    3
    """
    f, reads = _build(W, method, basis, sketch, sketch_size, seed, block_size, storage_options)
    assert f._source is not None and f._cost is not None
    tasks = sum(not isinstance(node, DataNode | Future) for node in dict(f.__dask_graph__()).values())
    return Plan(describe(f._source), method, basis, *reads, tasks, peak_memory(f._source, f._cost))


def _build(
    W: Any,
    method: str,
    basis: str,
    sketch: str,
    sketch_size: int | None,
    seed: int,
    block_size: int | None,
    storage_options: Mapping[str, Any] | None,
) -> tuple[Factorization, tuple[int, int]]:
    """The factorization, and its reads of W: for Q, and for R alone."""
    check_choice("method", method, METHODS)
    check_choice("basis", basis, PROMISES)
    if block_size is not None:
        block_size = check_integer("block_size", block_size, 1)
        if method != "block":
            raise ValueError(f"block_size has no effect with method={method!r}. Drop it, or use method='block'.")
    panel = (block_size or block.DEFAULT_BLOCK_SIZE) if method == "block" else None
    W = as_array(W, storage_options=storage_options, panel=panel)
    n, m = W.shape
    spec = SketchSpec.promising(sketch, sketch_size, seed, m)
    # A wide matrix is its own sketch, and has no panels to work through.
    used = "reconstruct" if method == "block" and (n < m or not m) else method
    width = block.block_size_for(W.chunks[1], block_size) if used == "block" else 0

    graph = Graph("qr", W.name, W.chunks, used, basis, spec, width, inputs=[W])
    source = Reader(graph, W=W)
    if used == "block":
        Q, R = block.qr(source, spec, basis, width)
    else:
        Q, R = (tsqr if used == "tsqr" else reconstruct).qr(source, spec, basis)
    f = Factorization(
        Q,
        graph.small_array("R", R, (source.k, m), source.dtype),
        graph.small_array("record", source.ledger, (len(source.sizes), 3), np.uint64),
        Embedding(spec, source.sizes, per_chunk=method == "tsqr"),
        {"method": method, "basis": basis, "block_size": width or None},
        W,
        footprint(W, spec, used, width),
    )
    return f, (source.reads, source.reads - (used != "block"))
