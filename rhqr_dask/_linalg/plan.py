"""`plan`: what a solver would do, from its graph."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
from dask.task_spec import DataNode
from dask.utils import format_bytes
from distributed import Future

from .._inputs import is_in_memory
from .._inputs.listing import warn_of_absent_chunks
from .._jobs.display import describe, html_table, text_table
from .._jobs.memory import Footprint
from .._methods.routes import Route
from .._reads.graph import Graph
from .._sketch import SketchSpec, check_choice
from . import iterative, svd
from .lstsq import lstsq_recipe, take_system
from .recipe import qr_recipe, take_matrix

_ROUTES = {
    "sketch": "one sketch of all rows",
    "tree": "a factor for each group of rows, merged up a tree",
    "gram": "a Gram matrix, checked afterwards",
    "krylov": "block Krylov iteration, whose first read alone is counted here",
}
_SMALL = {"qr": "R", "svd": "s", "lstsq": "rank and s"}


@dataclass(frozen=True)
class Plan:
    """What a solver would do.

    `reads` counts the reads of the matrix for the whole result in flat memory, `reads_for_r` those for its small
    part, and `reads_to_persist` those of ``persist()`` and ``compute()``. `memory_per_task` is in bytes, and None
    if the chunk sizes are unknown. So is `scratch`, which is what block RHQR writes beside its result.
    """

    matrix: str
    method: str
    basis: str
    reads: int
    reads_for_r: int
    tasks: int
    memory_per_task: int | None
    solver: str = "qr"
    route: str = "sketch"
    reason: str = ""
    reads_to_persist: int = 1
    scratch: int | None = 0

    def _rows(self) -> dict[str, object]:
        memory = "unknown" if self.memory_per_task is None else format_bytes(self.memory_per_task)
        options = {"method": self.method, "basis": self.basis} if self.solver == "qr" else {"solver": self.solver}
        return {
            "W": self.matrix,
            **options,
            "route": f"{_ROUTES[self.route]}: {self.reason}",
            "reads of W": f"{self.reads} ({self.reads_for_r} for {_SMALL[self.solver]} alone)",
            "reads to persist": self.reads_to_persist,
            "tasks": f"{self.tasks:,}",
            "peak memory per task": memory,
            **({"scratch": format_bytes(self.scratch)} if self.scratch else {}),
        }

    def __str__(self) -> str:
        return text_table(self._rows())

    def _repr_html_(self) -> str:
        return html_table("Plan", self._rows())


def plan(
    W: Any,
    *,
    solver: str = "qr",
    method: str | None = None,
    basis: str = "conditioned",
    sketch: str = "sparse",
    sketch_size: int | None = None,
    seed: int = 0,
    block_size: int | None = None,
    b: Any = None,
    k: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Plan:
    """The route, reads, tasks and peak memory per task of a solver with the same arguments. Nothing is computed.

    Parameters
    ----------
    solver : {"qr", "lstsq", "svd"}
        "lstsq" needs `b`, and "svd" takes `k`. Each takes its own `method`.

    Examples
    --------
    >>> import dask.array as da, rhqr_dask as rq
    >>> W = da.ones((10**8, 100), chunks=(10**5, 100))
    >>> rq.plan(W, basis="orthonormal").reads, rq.plan(W, solver="lstsq", b=W[:, 0]).reads
    (2, 1)
    """
    given = {"method": method, "basis": None if basis == "conditioned" else basis, "block_size": block_size}
    _check_options(check_choice("solver", solver, _SMALL), given | {"b": b, "k": k})
    if solver == "qr":
        W = take_matrix(W, method, basis, block_size, storage_options)
        qr = qr_recipe(W, method, basis, SketchSpec.promising(sketch, sketch_size, seed, W.shape[1]), block_size)
        warn_of_absent_chunks([W])
        graph, lazy = qr.build()
        counts = _counts("W", graph, lazy, lazy[1], *((graph, lazy) if is_in_memory(W) else qr.build(keep=True)))
        return replace(_plan(W, solver, qr.method, basis, qr.route, qr.cost, counts), scratch=qr.scratch)
    A, b = (svd.take_matrix(W, k, method, storage_options), b) if b is None else take_system(W, b, storage_options)[:2]
    spec = SketchSpec.promising(sketch, sketch_size, seed, svd.short_side(A))
    recipe: Any
    if solver == "svd":
        stopping = iterative.choose(A.shape, k, method, None, None)
        recipe, method = svd.svd_recipe(A, k, spec, stopping), "iterative" if stopping else "reconstruct"
    else:
        recipe = lstsq_recipe(A, b, None, method := method or "exact", spec)
    warn_of_absent_chunks([A] if solver == "svd" else [A, recipe.b])
    graph, result = recipe.build()
    counts = _counts("A", graph, result, result.s, *(recipe.build(keep=True) if recipe.keeps else (graph, result)))
    return _plan(A, solver, method, "orthonormal", recipe.route, recipe.cost, counts)


def _check_options(solver: str, given: dict[str, Any]) -> None:
    allowed = {"qr": ("method", "basis", "block_size"), "lstsq": ("method", "b"), "svd": ("k", "method")}
    for name, value in given.items():
        if value is not None and name not in allowed[solver]:
            owner = next(other for other, names in allowed.items() if name in names)
            raise ValueError(f"{name} has no effect with solver={solver!r}. Drop it, or use solver={owner!r}.")
    if solver == "lstsq" and given["b"] is None:
        raise ValueError("solver='lstsq' needs the right-hand side. Pass it as b.")


def _counts(
    label: str, graph: Graph, whole: Sequence[da.Array], small: da.Array, held_graph: Graph, held: Sequence[da.Array]
) -> dict[str, int]:
    nodes = {key: node for array in held for key, node in array.dask.items()}
    return {
        "reads": graph.count_reads(whole, label),
        "reads_for_r": graph.count_reads([small], label),
        "reads_to_persist": held_graph.count_reads(held, label),
        "tasks": sum(not isinstance(node, DataNode | Future) for node in nodes.values()),
    }


def _plan(W: da.Array, solver: str, method: str, basis: str, route: Route, cost: Footprint, counts: Any) -> Plan:
    chosen: dict[str, Any] = {"solver": solver, "route": route.name, "reason": route.reason}
    return Plan(describe(W), method, basis, memory_per_task=cost.largest_task, **chosen, **counts)
