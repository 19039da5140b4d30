"""The ways to find R or the singular values, and the choice between them."""

import math
from typing import NamedTuple

from .._inputs import is_sparse, run_sizes, stays_in_scratch, streams_through_scratch
from .._kernels import double, working_dtype
from .._reads import Groups, chains, grouped, singles
from .._store import FIRST_RELEASE
from . import memory
from .request import Request

ROUTES = {
    "sketch": "one sketch of all rows",
    "tree": "a factor for each group of rows, merged up a tree",
    "gram": "a Gram matrix, checked afterwards",
    "krylov": "block Krylov iteration, whose first read alone is counted here",
}

# Rows per column. A factor of its own costs a group 10 m^3 flops, or 30 if it must be sketched, and is kept until Q is
# formed. So groups are made _WANTED times as tall as wide where that fits. Under _LEAST another read is cheaper, unless
# a run of groups can share a factor: then a group only needs enough rows to guess from.
_WANTED = 32
_LEAST = 15
_LEAST_IN_RUNS = 1.6

# What a stored run calls a tree whose leaves are runs of groups. Its checkpoints differ from those of a plain tree.
_TREE_OF_RUNS = "tree of runs"

# Factors of groups that take more than this together are not kept to save a read that would fetch nothing.
KEPT_BYTES = 2**26

# From these widths on, and for k up to a quarter of them, a Gram matrix saves more time than another read costs.
GRAM_COLUMNS = 600
SPARSE_GRAM_COLUMNS = 200

# From this short side on, and for k up to this share of it, iterating is the default.
_ITERATIVE_SIDE = 10_000
_ITERATIVE_SHARE = 0.05


class Route(NamedTuple):
    name: str
    reason: str
    groups: Groups = ()  # the chunks that each leaf of a tree takes
    sparse: bool = True  # whether sparse chunks stay sparse
    runs: Groups = ()  # the groups that hand their sums from one to the next, if any do

    @property
    def stored_name(self) -> str:
        return _TREE_OF_RUNS if self.runs else self.name


def iterates(side: int, k: int | None, method: str | None) -> bool:
    """Whether the iterative method is used for k singular vectors of a matrix with this short side."""
    if method is not None or k is None:
        return method == "iterative"
    return side >= _ITERATIVE_SIDE and k <= _ITERATIVE_SHARE * side


def suits_gram(side: int, k: int | None, sparse: bool) -> bool:
    return k is not None and side >= max(SPARSE_GRAM_COLUMNS if sparse else GRAM_COLUMNS, 4 * k)


def choose_route(request: Request) -> Route:
    """The first rule that applies decides. The cluster matters only where the tree would be refused."""
    method = request.method
    sizes = request.tall.chunks[0]
    if iterates(request.spec.m, request.k, method):
        return Route("krylov", "it reads until the singular values have converged")
    if method in ("reconstruct", "block", "sketched"):
        return Route("sketch", f"method={method!r} was given")
    if method == "tsqr":
        return Route("tree", "method='tsqr' was given", singles(len(sizes)))
    if method == "tree":
        return _tree(request, "it takes one read")
    if request.basis != "orthonormal":
        return Route("sketch", "that defines this basis")
    if suits_gram(request.spec.m, request.k, is_sparse(request.matrix)):
        return Route("gram", "k is far under the number of columns; if its check fails, that costs one more read")
    if request.in_memory and not request.beside:
        return Route("sketch", "the matrix is in memory, where another read costs less than local factors")
    too_large = Route("sketch", "a group of rows with its own factor would not fit a worker")
    cost = memory.footprint(request, "tree")
    room = memory.room().nbytes
    if cost.small > room and not math.isnan(sum(sizes)):
        return too_large
    tree = _tree(request, "it saves a read")
    rows = run_sizes(sizes, tree.groups)
    least = _LEAST if streams_through_scratch(request.matrix) else _LEAST_IN_RUNS
    if sum(rows[:-1]) < least * request.spec.m * (len(rows) - 1):
        return Route("sketch", "the rows that fit one task are too few for a factor of their own to pay")
    if _kept_bytes(request, tree) > KEPT_BYTES and stays_in_scratch(request.matrix):
        return Route("sketch", "the matrix lies in scratch, where another read costs less than local factors")
    return too_large if (cost.peak(max(rows)) or 0) > room else tree


def earlier_route(request: Request, own: Route, name: str | None) -> Route:
    """The route that an earlier run with the same options took, in place of the one that was chosen now."""
    reason = "an earlier run took it"
    if name == FIRST_RELEASE:
        return Route(name, reason, own.groups if request.method == "tsqr" else (), sparse=False)
    if name is None or name == own.stored_name:
        return own
    if name in ("tree", _TREE_OF_RUNS):
        return _tree(request, reason, in_runs=name == _TREE_OF_RUNS)
    return Route(name, reason)


def largest_task(request: Request, route: Route) -> int | None:
    """The peak memory of any task, in bytes. None if the sizes of the chunks are unknown."""
    sizes = request.tall.chunks[0]
    cost = memory.footprint(request, route.name)
    peak = cost.peak(max(run_sizes(sizes, route.groups or grouped(sizes, cost.loaded))))
    return None if peak is None else max(peak, memory.turning_peak(request.matrix))


def _kept_bytes(request: Request, tree: Route) -> int:
    """The factors of the groups, which wait in memory for the read that forms Q. Least squares keeps none."""
    entry = double(working_dtype(request.matrix.dtype)).itemsize
    return 0 if request.beside else len(tree.runs or tree.groups) * request.spec.m**2 * entry


def _tree(request: Request, reason: str, in_runs: bool | None = None) -> Route:
    n, m = request.tall.shape
    dtype = working_dtype(request.matrix.dtype)
    row_bytes = (m + request.beside) * dtype.itemsize
    groups = grouped(request.tall.chunks[0], row_bytes, _WANTED * request.spec.m)
    # The sums of a run, and its factors, are about as heavy as a sketch.
    runs = chains(len(groups), n * row_bytes, 4 * m * m * double(dtype).itemsize)
    in_runs = not streams_through_scratch(request.matrix) if in_runs is None else in_runs
    return Route("tree", reason, groups, runs=runs if in_runs and len(runs) < len(groups) else ())
