"""The vectors of a Krylov basis: NumPy arrays, or row chunks that stay on the workers."""

import functools
import itertools
import pickle
import uuid
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import cloudpickle
import dask.array as da
import numpy as np
from dask.base import get_scheduler
from dask.task_spec import DataNode, List, TaskRef
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._core import as_finite
from .._inputs import Filled, as_array
from .._kernels import Array
from .._reads import Chunk, Function, Graph, Loaded, Reader, Tasks, aligned, as_columns, lazily, singles, workers
from .._reads.blocks import in_memory
from .._reads.execute import fetch, persist
from .._reads.graph import itself, realigned
from .._reads.loading import block_keys, loaders
from .._reads.shapes import overlaps, splice
from .._types import MatrixLike


class Long(Protocol):
    """A vector of length n, or a stack of such vectors (one per row), in the form that its KrylovVectors keeps."""


def applied(result: ArrayLike, dtype: np.dtype) -> Array:
    """A product with an operator, as a vector of `dtype`."""
    result = np.asarray(result).reshape(-1)
    if result.dtype.kind == "c" and dtype.kind != "c":
        raise TypeError("A or M gave a complex product but declares a real dtype. Give it a complex dtype.")
    return result.astype(dtype, copy=False)


class KrylovVectors:
    """Keeps long vectors as NumPy arrays. A `function` gets its `args` with each Long replaced by one chunk of it."""

    starts: object = 0  # pass it among the `args`, and the function gets the first row of its chunk

    def __init__(self, n: int, dtype: np.dtype) -> None:
        self.n = n
        self.dtype = dtype
        self._rows = np.empty((0, n), dtype)

    def vector(self, x: MatrixLike, label: str) -> Long:
        """A checked copy of the user's vector."""
        return as_finite(x, label, (1,)).astype(self.dtype)

    def operator(self, A: LinearOperator) -> Callable[[Long], Long]:
        """The product with the user's matrix or LinearOperator."""
        matvec = aslinearoperator(A).matvec
        return lambda x: applied(matvec(x), self.dtype)

    def result(self, x: Long, columns: int | None = None) -> Array | da.Array:
        """For the user: a vector, or a stack as a matrix with that many columns."""
        return np.asarray(x).T

    def each(self, function: Function, *args: object) -> Long:
        """A new Long, of the chunks that `function` gives."""
        return function(*args)

    def total(self, join: Function, function: Function, *args: object) -> Any:
        """The joined results of all chunks. This is the only synchronization."""
        return join([function(*args)])

    def stack(self, U: Long | None, u: Long, most: int) -> Long:
        """U with u as one more row. It will grow to `most` rows, and the old U is not used again."""
        if len(self._rows) < most:
            self._rows = np.empty((most, self.n), self.dtype)
        count = 0 if U is None else len(np.asarray(U))
        self._rows[count] = u
        return self._rows[: count + 1]


class ChunkedLong:
    """The task of each row chunk. Once those have run, `held` has their results or futures."""

    def __init__(self, refs: Sequence[TaskRef]) -> None:
        self.refs = refs
        self.held: Tasks = {}


class ChunkedVectors(KrylovVectors):
    """Keeps long vectors as row chunks. Operations only add tasks. A synchronization runs them, keeps the vectors
    that are still referred to, and forgets the graph, so every iteration submits the same number of tasks.
    """

    starts: list[int]

    def __init__(self, sizes: tuple[int, ...], dtype: np.dtype) -> None:
        super().__init__(sum(sizes), dtype)
        self.starts = [0, *itertools.accumulate(sizes)][:-1]
        self._sizes = sizes
        self._operators = Graph()
        workers()  # which refuses a cluster that runs another release
        self._alive: weakref.WeakSet[ChunkedLong] = weakref.WeakSet()
        self._forget()

    def _forget(self) -> None:
        self._graph = Graph()
        self._steps = itertools.count()

    def _new(self, step: str, function: Function, arguments: Iterable[Sequence[object]]) -> ChunkedLong:
        scope = self._graph.scoped(next(self._steps))
        return self._track([scope.add(step, function, *args, at=(i,)) for i, args in enumerate(arguments)])

    def _track(self, refs: Sequence[TaskRef]) -> ChunkedLong:
        self._alive.add(chunks := ChunkedLong(refs))
        return chunks

    def _per_chunk(self, value: object) -> Sequence:
        """What stands for an argument in the task of each chunk."""
        if not isinstance(value, ChunkedLong):
            return self.starts if value is self.starts else [value] * len(self.starts)
        self._graph.tasks.update(value.held)
        return value.refs

    def vector(self, x: MatrixLike, label: str) -> ChunkedLong:
        x = aligned(as_columns(as_array(x, label, ndims=(1,), rows=self._sizes)), self._sizes, label, "A")
        self._graph.include(x.__dask_graph__())
        reader = Reader.of(self._graph.scoped(next(self._steps)), {label: x}, dtype=self.dtype)
        return self._track(reader.map("vector", _as_vector, groups=singles(len(self._sizes))))

    def operator(self, A: LinearOperator) -> Callable[[Long], Long]:
        if not hasattr(A, "matvec"):
            A = A if isinstance(A, da.Array) else as_array(A, "M", rows=self._sizes)
            return self._matrix(aligned(A, self._sizes, "M", "A"))
        if get_scheduler() is not None and not _can_travel(A):
            return functools.partial(self._apply_here, A)
        # A LinearOperator takes whole vectors, so one worker gathers them.
        key = f"rhqr-operator-{uuid.uuid4().hex}"
        self._operators.tasks[key] = DataNode(key, A)
        self._operators.tasks.update(persist(self._operators, [key]))

        def apply(x: Long) -> ChunkedLong:
            whole = self._new("product", _matvec, [(TaskRef(key), List(*self._per_chunk(x)), self.dtype)]).refs[0]
            cuts = [slice(start, start + size) for start, size in zip(self.starts, self._sizes, strict=True)]
            return self._new("split", np.copy, [(lazily(splice, List(whole), [cut]),) for cut in cuts])

        return apply

    def _apply_here(self, A: LinearOperator, x: Long) -> ChunkedLong:
        """A x in this process, for an operator that cannot be pickled, such as SciPy's ILU."""
        product = _matvec(A, [self.total(np.concatenate, itself, x)], self.dtype)
        return self._new("split", np.copy, [(part,) for part in np.split(product, self.starts[1:])])

    def _matrix(self, A: da.Array) -> Callable[[Long], Long]:
        self._operators.include(A.__dask_graph__())
        columns = overlaps(self._sizes, A.chunks[1])
        blocks = loaders(self._operators, [[[key]] for row in block_keys([A]) for key in row])

        def apply(x: Long) -> ChunkedLong:
            refs = self._per_chunk(x)
            parts = [lazily(splice, List(*(refs[c] for c in cuts)), list(cuts.values())) for cuts in columns]
            pairs = zip(blocks, itertools.cycle(parts))
            terms = self._new("product", _multiply, [(block.chunks, part, self.dtype) for block, part in pairs])
            for ref, block in zip(terms.refs, blocks, strict=True):
                self._graph.annotate(ref.key, block.annotations)
            if len(parts) == 1:
                return terms
            rows = [terms.refs[i : i + len(parts)] for i in range(0, len(blocks), len(parts))]
            return self._new("product-sum", sum, [(List(*row),) for row in rows])

        return apply

    def result(self, x: Long, columns: int | None = None) -> da.Array:
        refs = self._per_chunk(x)
        graph = self._with_operators()
        rest = () if columns is None else ((columns,),)
        for i, ref in enumerate(refs):
            graph.add("krylov", np.copy, lazily(np.transpose, ref), at=(i, *[0] * len(rest)))
        return graph.array("krylov", (self._sizes, *rest), self.dtype).persist()

    def _with_operators(self) -> Graph:
        graph = Graph()
        graph.tasks = self._operators.tasks | self._graph.tasks
        graph.annotations = self._operators.annotations | self._graph.annotations
        return graph

    def each(self, function: Function, *args: object) -> ChunkedLong:
        step = function.__name__.strip("_").replace("_", "-")
        return self._new(step, function, zip(*map(self._per_chunk, args), strict=True))

    def total(self, join: Function, function: Function, *args: object) -> Any:
        root = self._graph.tree("total", join, list(self.each(function, *args).refs))
        fresh = [chunks for chunks in self._alive if not chunks.held]
        keys = [ref.key for chunks in fresh for ref in chunks.refs]
        results = persist(self._with_operators(), [root.key, *keys])
        for chunks in fresh:
            chunks.held = {ref.key: results[ref.key] for ref in chunks.refs}
        self._forget()
        return fetch([results[root.key]])[0]

    def stack(self, U: Long | None, u: Long, most: int) -> ChunkedLong:
        return self.each(_stack, U, u)


def _as_vector(chunk: Chunk) -> Array:
    return chunk.whole()[:, 0]


def _can_travel(A: LinearOperator) -> bool:
    try:
        cloudpickle.dumps(A)
    except (TypeError, ValueError, pickle.PicklingError):
        return False
    return True


def _matvec(A: LinearOperator, parts: list[Array], dtype: np.dtype) -> Array:
    return applied(aslinearoperator(A).matvec(np.concatenate(parts)), dtype)


def _multiply(loaded: Loaded, x: Array, dtype: np.dtype) -> Array:
    (block,) = map(in_memory, next(loaded))
    block = block.toarray() if isinstance(block, Filled) else block
    if np.ma.is_masked(block):
        raise ValueError("A or M has masked entries. Fill them first, with dask.array.ma.filled.")
    return applied(realigned(block) @ x, dtype)


def _stack(U: Array | None, u: Array) -> Array:
    """A copy, since a task's inputs must not change."""
    return u[None] if U is None else np.concatenate([U, u[None]])
