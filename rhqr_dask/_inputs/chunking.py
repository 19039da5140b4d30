"""Choosing the chunks of a matrix. They decide the bits of a result, so they depend on no machine."""

from .._kernels import working_dtype
from .._types import Size
from .base import Input, RowChunks
from .boxes import Lengths, joined

CHUNK_BYTES = 2**26

# 100 TB take 1.5 million chunks of that size, and 3 million where stored chunks fill them only by half.
MOST_CHUNKS = 4_000_000

# The stored chunks that share rows are read by one task up to this size. Beyond it they are cut, and so turned.
_LARGEST_STORED_BYTES = 2**28


def check_chunk_count(count: float, fix: str) -> None:
    if count > MOST_CHUNKS:
        raise MemoryError(
            f"The matrix would have {count:,} chunks, and a scheduler cannot hold the tasks of more than "
            f"{MOST_CHUNKS:,}. {fix}"
        )


def split(length: int, step: int) -> tuple[int, ...]:
    fix = f"Check that it really has {length:,} rows or columns. If so, use larger chunks."
    check_chunk_count(-(-length // step), fix)
    count, rest = divmod(length, step)
    return (step,) * count + (rest,) if rest or not count else (step,) * count


def row_chunks(n: int, row_bytes: int, rows: RowChunks, stored: Lengths = 1) -> tuple[int, ...]:
    """`rows` if they fit n rows, and otherwise about CHUNK_BYTES in whole `stored` chunks, unless those are huge."""
    if isinstance(rows, int):
        return split(n, rows)
    if rows and sum(rows) == n:
        return tuple(map(int, rows))
    most = max(CHUNK_BYTES // max(row_bytes, 1), 1)
    largest = _LARGEST_STORED_BYTES // max(row_bytes, 1)
    if isinstance(stored, tuple):
        return joined([piece for size in stored for piece in (split(size, most) if size > largest else [size])], most)
    return split(n, most if stored > largest else _multiple(stored, most))


def _multiple(stored: Lengths, most: int) -> int:
    """The length of as many regular stored chunks as fit in `most`, and at least of one."""
    unit = 1 if isinstance(stored, tuple) else max(stored, 1)
    return max(most // unit, 1) * unit


def sparse_chunks(value: Input) -> list[tuple[int, ...]]:
    """Chunks sized by their nonzeros, for a job that never makes a chunk dense."""
    n, m = value.shape
    least_row_bytes = 128 * 8  # a chunk has no more rows than a dense one of 128 columns
    nbytes = (8 + 4) * (value.nonzeros or 0)  # a double and its index, whatever the dtype
    long = row_chunks(max(n, m), max(nbytes // max(n, m, 1), least_row_bytes), None)
    return [(n,), long] if n < m else [long, (m,)]


def choose_chunks(value: Input, panel: int | None, rows: RowChunks) -> list[tuple[int, ...]]:
    """Chunks of about CHUNK_BYTES, made of whole stored chunks."""
    n, m = (*value.shape, 1)[:2]
    stored_rows, stored_columns = (*value.stored_chunks, 1)[:2]
    itemsize = working_dtype(value.dtype).itemsize
    width = max(m, 1)
    if m > n:
        width = _multiple(stored_columns, CHUNK_BYTES // (itemsize * max(n, 1)))
    elif panel:
        width = _multiple(stored_columns, panel)
    irregular = joined(stored_columns, width) if isinstance(stored_columns, tuple) else ()
    width = max(irregular, default=0) or width
    sizes = row_chunks(n, max(min(width, m), 1) * itemsize, rows, stored_rows)
    check_chunk_count(len(sizes) * (len(irregular) or -(-m // width)), "Check that its shape is right.")
    return [sizes, irregular or split(m, width)][: len(value.shape)]


def is_too_long(nbytes: Size) -> bool:
    """Whether a slab of this size must be cut."""
    return nbytes > _LARGEST_STORED_BYTES
