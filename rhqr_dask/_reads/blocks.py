"""The forms in which a block of a chunk reaches its task, and joining blocks into one array."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from .._inputs import Filled, Labels, RawRows, converted, is_pydata_sparse
from .._kernels.arrays import Array, owner, place
from .._types import Block, SparseMatrix


class Fresh(NamedTuple):
    """A block that was read for this task alone, which may overwrite it."""

    array: Array


# A block as it reaches its task.
Delivered: TypeAlias = Block | Filled | Fresh | RawRows


def in_memory(value: Delivered) -> Block | Filled:
    """The plain value that Fresh or RawRows stand for."""
    if isinstance(value, Fresh):
        return value.array
    return np.asarray(value) if isinstance(value, RawRows) else value


def as_block(block: Delivered) -> Block | Filled:
    block = in_memory(block)
    if is_pydata_sparse(block):
        return converted(block)
    if hasattr(block, "tocsr"):
        return block.tocsr()
    return block if np.ma.isMaskedArray(block) or isinstance(block, Filled | Labels) else np.asarray(block)


def cut(block: Block | Filled | RawRows, step: int) -> Iterator[Block | Filled]:
    if isinstance(block, RawRows):
        return block.tiles(step)
    return (block[row : row + step] for row in range(0, block.shape[0], step))


def rows_of(block: Block | Filled | RawRows, rows: range) -> Block | Filled:
    if isinstance(block, RawRows):
        return np.asarray(replace(block, rows=block.rows[rows.start : rows.stop]))
    return block[rows.start : rows.stop]


def _fill(out: Array, block: Block) -> None:
    if hasattr(block, "toarray"):
        block = block.toarray()
    place(out, np.ma.getdata(block))
    if np.ma.is_masked(block):
        out[np.ma.getmask(block)] = np.nan


def _as_csr(block: Block) -> SparseMatrix:
    """A dense block keeps its zeros, which spares SciPy's search for them and its copies."""
    if scipy.sparse.issparse(block) or not 0 < block.size < 2**31:
        return scipy.sparse.csr_array(block)
    n, m = block.shape
    indices = np.tile(np.arange(m, dtype=np.int32), n)
    indptr = np.arange(0, n * m + 1, m, dtype=np.int32)
    return scipy.sparse.csr_array((block.ravel(), indices, indptr), block.shape)


def join_sparse(blocks: Sequence[Block], dtype: np.dtype) -> SparseMatrix | None:
    """Blocks side by side as a CSR matrix without duplicates.

    None if more than an eighth of the columns are dense, or if a block is masked or Filled.
    """
    dense = [block for block in blocks if not scipy.sparse.issparse(block)]
    plain = all(type(block) is np.ndarray for block in dense)
    if not plain or 8 * sum(block.shape[1] for block in dense) > sum(block.shape[1] for block in blocks):
        return None
    parts = [_as_csr(block.astype(dtype, copy=False)) for block in blocks]
    matrix = parts[0] if len(parts) == 1 else scipy.sparse.hstack(parts, format="csr")
    if not matrix.has_canonical_format or not matrix.data.flags.c_contiguous:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    # The compiled loops do not check their indices.
    if matrix.nnz and not 0 <= matrix.indices.min() <= matrix.indices.max() < matrix.shape[1]:
        raise ValueError("A sparse block has column indices outside its shape. Check it with check_format().")
    return matrix


def join_blocks(delivered: Sequence[Delivered], dtype: np.dtype, buffer: Array | None = None) -> Array:
    """Blocks side by side in one C-ordered array: the only block, or the top of `buffer` if there is one.

    Masked entries become NaN.
    """
    blocks = [in_memory(block) for block in delivered]
    first = blocks[0]
    alone = len(blocks) == 1 and first.dtype == dtype
    if alone and type(first) is np.ndarray and first.flags.c_contiguous and first.flags.aligned:
        return first
    shape = first.shape[0], sum(block.shape[1] for block in blocks)
    out = np.empty(shape, dtype) if buffer is None else buffer[: shape[0]]
    column = 0
    for block in blocks:
        _fill(out[:, column : column + block.shape[1]], block)
        column += block.shape[1]
    return out


def lasting(chunks: Iterable[list[Delivered]]) -> list[list[Delivered]]:
    """The chunks in a form that can outlast their task. Views of a file or of a larger array are copied."""
    kept = [[in_memory(block) for block in blocks] for blocks in chunks]
    used = Counter[int]()
    for block in (block for blocks in kept for block in blocks if isinstance(block, np.ndarray)):
        used[id(owner(block))] += block.nbytes

    def compact(block: Delivered) -> Delivered:
        if not isinstance(block, np.ndarray):
            return block
        base = owner(block)
        wasteful = base.nbytes > 1.1 * used[id(base)] + 64  # `aligned_empty` adds 64 bytes
        return block.copy() if isinstance(base, np.memmap) or wasteful else block

    return [[compact(block) for block in blocks] for blocks in kept]
