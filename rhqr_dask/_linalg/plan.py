"""`plan`: what a solver would do, from its graph."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dask.task_spec import DataNode
from dask.utils import format_bytes
from distributed import Future

from .._inputs import scratch_folder, warn_of_absent_chunks
from .._jobs import ROUTES, CommonOptions, Job, Purpose, describe, html_table, largest_task, scratch_bytes, text_table
from .._jobs.fetching import Fetched, fetched, warn_of_repeated_fetches
from .._jobs.memory import turning_scratch
from .._reads import runs_here, workers
from .._sketch import check_choice
from .._types import MatrixLike, StorageOptions
from .iterative import Stopping
from .lstsq import LstsqJob
from .qr import QRJob
from .svd import SVDJob

_OPTIONS = {"qr": ("method", "basis", "block_size"), "svd": ("k", "method"), "lstsq": ("method", "b")}
_SMALL = {"qr": "R", "svd": "s", "lstsq": "rank and s"}


@dataclass(frozen=True)
class Plan:
    """What a solver would do. Get one from `plan`; it prints as a table.

    Attributes
    ----------
    matrix : str
        A description of the matrix and its chunks.
    solver, method, basis : str
        The call that is planned.
    route : {"sketch", "tree", "gram", "krylov"}
        How R or s is found. `reason` says why.
    reads, reads_for_r, reads_to_persist : int
        The reads of the matrix: for the whole result in flat memory, for its small part, and for ``persist()`` or
        ``compute()``. Of an iteration, only the first read is counted.
    fetched, fetched_for_r, fetched_to_persist : int or None
        The bytes that those reads take from storage, compressed as they lie there. None if the matrix comes from
        your own code, or its storage tells no sizes.
    tasks : int
        The tasks of ``persist()``.
    memory_per_task : int or None
        The peak, in bytes. None if the chunk sizes are unknown.
    scratch : int or None
        The most bytes that lie on disk at a time, beside the result; `scratch_location` says where. None if the
        chunk sizes are unknown.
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
    scratch_location: str = ""
    fetched: int | None = None
    fetched_for_r: int | None = None
    fetched_to_persist: int | None = None

    def _rows(self) -> dict[str, object]:
        memory = "unknown" if self.memory_per_task is None else format_bytes(self.memory_per_task)
        options = {"method": self.method, "basis": self.basis} if self.solver == "qr" else {"solver": self.solver}
        return {
            "W": self.matrix,
            **options,
            "route": f"{ROUTES[self.route]}: {self.reason}",
            "reads of W": f"{self.reads} ({self.reads_for_r} for {_SMALL[self.solver]} alone)",
            "reads to persist": self.reads_to_persist,
            **self._fetched_row(),
            "tasks": f"{self.tasks:,}",
            "peak memory per task": memory,
            **({"scratch": f"{format_bytes(self.scratch)}, {self.scratch_location}"} if self.scratch else {}),
        }

    def _fetched_row(self) -> dict[str, str]:
        if not self.fetched:
            return {}
        whole, small, held = (format_bytes(n or 0) for n in (self.fetched, self.fetched_for_r, self.fetched_to_persist))
        return {"bytes fetched": f"{whole} ({small} for {_SMALL[self.solver]} alone, {held} to persist)"}

    def __str__(self) -> str:
        return text_table(self._rows())

    def _repr_html_(self) -> str:
        return html_table("Plan", self._rows())


def plan(
    W: MatrixLike,
    *,
    solver: str = "qr",
    method: str | None = None,
    basis: str = "conditioned",
    sketch: str = "sparse",
    sketch_size: int | None = None,
    seed: int = 0,
    block_size: int | None = None,
    b: MatrixLike | None = None,
    k: int | None = None,
    storage_options: StorageOptions = None,
) -> Plan:
    """The route, reads, bytes, tasks, memory and scratch of a solver with the same arguments. Nothing is computed.

    Parameters
    ----------
    W, method, sketch, sketch_size, seed, storage_options
        As for the solver.
    solver : {"qr", "lstsq", "svd"}
        "qr" takes `basis` and `block_size`, "lstsq" needs `b`, and "svd" takes `k`.

    Examples
    --------
    >>> import dask.array as da, rhqr_dask as rq
    >>> W = da.ones((10**8, 100), chunks=(10**5, 100))
    >>> rq.plan(W, basis="orthonormal").reads, rq.plan(W, solver="lstsq", b=W[:, 0]).reads
    (2, 1)
    """
    given = {"method": method, "basis": None if basis == "conditioned" else basis, "block_size": block_size}
    _check_options(check_choice("solver", solver, _OPTIONS), given | {"b": b, "k": k})
    common = CommonOptions(sketch, sketch_size, seed, storage_options)
    job: Job
    if solver == "qr":
        job = QRJob.of(W, method, basis, block_size, common)
    elif solver == "svd":
        job = SVDJob.of(W, k, method, Stopping().tol, common)
    else:
        job = LstsqJob.of(W, b, None, method or "exact", common)
    return _plan_of(job, solver)


def _plan_of(job: Job, solver: str) -> Plan:
    label = job.request.label
    warn_of_absent_chunks(job.sources)
    warn_of_repeated_fetches(job.matrix, label)
    lazy = job.build(Purpose.LAZY)
    held = job.build(Purpose.HELD) if job.holding_saves_reads else lazy
    nodes = {key: node for array in held.all_arrays for key, node in array.dask.items()}
    small = lazy.arrays[-1 if solver == "lstsq" else 1]  # R or s
    reads = lazy.graph.count_reads(lazy.arrays, label)
    reads_for_r = lazy.graph.count_reads([small], label)
    reads_to_persist = held.graph.count_reads(held.arrays, label)
    costs = list(map(fetched, job.sources))
    parked = scratch_bytes(job.request)
    turned = turning_scratch(job.sources)
    return Plan(
        matrix=describe(job.matrix),
        method="reconstruct" if (solver, job.options["method"]) == ("svd", "exact") else job.options["method"],
        basis=job.request.basis,
        reads=reads,
        reads_for_r=reads_for_r,
        tasks=sum(not isinstance(node, DataNode | Future) for node in nodes.values()),
        memory_per_task=largest_task(job.request, job.route),
        solver=solver,
        route=job.route.name,
        reason=job.route.reason,
        reads_to_persist=reads_to_persist,
        scratch=None if parked is None else parked + turned,
        scratch_location=_scratch_location(parked, turned),
        fetched=_total(costs, reads),
        fetched_for_r=_total(costs, reads_for_r),
        fetched_to_persist=_total(costs, reads_to_persist),
    )


def _total(costs: Sequence[Fetched | None], reads: int) -> int | None:
    """The matrix comes first. A right-hand side is read once."""
    known = [cost for cost in costs if cost is not None]
    if len(known) < len(costs):
        return None
    matrix, *beside = known
    return matrix.over(reads) + sum(cost.over(1) for cost in beside)


def _scratch_location(parked: int | None, turned: int) -> str:
    """For the bytes that block RHQR parks, and those that turning the input takes."""
    folders = sorted({os.path.dirname(worker["local_directory"]) for worker in workers()})
    local = f"in {scratch_folder()}" if runs_here() else f"in the workers' local directories ({', '.join(folders[:3])})"
    beside = "in the store of to_zarr, or else in Dask's temporary-directory"
    if parked and turned:
        return f"of which {format_bytes(turned)} {local}, and the rest {beside}"
    return local if turned else beside if parked else ""


def _check_options(solver: str, given: Mapping[str, object]) -> None:
    for name, value in given.items():
        if value is not None and name not in _OPTIONS[solver]:
            owner = next(other for other, names in _OPTIONS.items() if name in names)
            raise ValueError(f"{name} has no effect with solver={solver!r}. Drop it, or use solver={owner!r}.")
    if solver == "lstsq" and given["b"] is None:
        raise ValueError("solver='lstsq' needs the right-hand side. Pass it as b.")
