"""The ways to find R or the singular values, and the choice between them."""

import math
from typing import NamedTuple

from .._inputs import is_sparse, run_sizes, stays_in_scratch
from .._kernels import double, working_dtype
from .._reads import Groups, grouped, singles
from .._store import FIRST_RELEASE
from . import memory
from .request import Request

ROUTES = {
    "sketch": "one sketch of all rows",
    "tree": "a factor for each group of rows, merged up a tree",
    "gram": "a Gram matrix, checked afterwards",
    "krylov": "block Krylov iteration, whose first read alone is counted here",
}

# Rows per column. A group's factor costs some 30 m^3 flops and is kept until Q is formed, so groups are made
# _WANTED times as tall as wide where that fits. Under _LEAST, another read is cheaper.
_WANTED = 32
_LEAST = 15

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
        return Route("sketch", "this basis is defined by one sketch of all rows")
    if suits_gram(request.spec.m, request.k, is_sparse(request.matrix)):
        return Route("gram", "k is far under the number of columns; if its check fails, that costs one more read")
    if request.in_memory:
        return Route("sketch", "the matrix is in memory, where another read costs less than local factors")
    too_large = Route("sketch", "a group of rows with its own factor would not fit a worker")
    cost = memory.footprint(request, "tree")
    room = memory.room().nbytes
    if cost.small > room and not math.isnan(sum(sizes)):
        return too_large
    tree = _tree(request, "it saves a read")
    rows = run_sizes(sizes, tree.groups)
    if sum(rows[:-1]) < _LEAST * request.spec.m * (len(rows) - 1):
        return Route("sketch", "the rows that fit one task are too few for a factor of their own to pay")
    if _kept_bytes(request, tree) > KEPT_BYTES and stays_in_scratch(request.matrix):
        return Route("sketch", "the matrix lies in scratch, where another read costs less than local factors")
    return too_large if (cost.peak(max(rows)) or 0) > room else tree


def earlier_route(request: Request, own: Route, name: str | None) -> Route:
    """The route that an earlier run with the same options took, in place of the one that was chosen now."""
    reason = "an earlier run took it"
    if name == FIRST_RELEASE:
        return Route(name, reason, own.groups if request.method == "tsqr" else (), sparse=False)
    if name is None or name == own.name:
        return own
    return _tree(request, reason) if name == "tree" else Route(name, reason)


def largest_task(request: Request, route: Route) -> int | None:
    """The peak memory of any task, in bytes. None if the sizes of the chunks are unknown."""
    sizes = request.tall.chunks[0]
    cost = memory.footprint(request, route.name)
    peak = cost.peak(max(run_sizes(sizes, route.groups or grouped(sizes, cost.loaded))))
    return None if peak is None else max(peak, memory.turning_peak(request.matrix))


def _kept_bytes(request: Request, tree: Route) -> int:
    """The factors of the groups, which wait in memory for the read that forms Q. Least squares keeps none."""
    entry = double(working_dtype(request.matrix.dtype)).itemsize
    return 0 if request.beside else len(tree.groups) * request.spec.m**2 * entry


def _tree(request: Request, reason: str) -> Route:
    row_bytes = (request.tall.shape[1] + request.beside) * working_dtype(request.matrix.dtype).itemsize
    return Route("tree", reason, grouped(request.tall.chunks[0], row_bytes, _WANTED * request.spec.m))
