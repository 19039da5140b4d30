"""Blocks of an array in scratch, and any box of the array from there.

All boxes here have the axes in the order of the scratch, in which the axes of the long side come first.
"""

import math
import pickle
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse

from .._kernels.arrays import Array, aligned_empty
from .._kernels.mosaic import fill_from_rectangles
from .._types import Block
from .base import INDEX_BYTES, Placed
from .boxes import Index, boxes_within, moved, shape_of, whole_index
from .formats.arrays import Filled, converted, is_pydata_sparse
from .spool import Spool, spaced

_WRITE_BYTES = 2**23

# Sparse and masked blocks are pickled, in bands of rows of about this size.
_BAND_BYTES = 2**16


class Records(NamedTuple):
    """Boxes that lie in a spool, each in C order or pickled. Each field has a row for each box."""

    firsts: Array
    ends: Array
    offsets: Array
    lengths: Array
    kinds: Array  # the dtype of each, as text; empty for a pickled one

    def only(self, chosen: Array) -> "Records":
        return Records(*(field[chosen] for field in self))


class Ranges(Protocol):
    """Where the bytes of a bundle lie: a Spool, or the files of raw Zarr chunks."""

    def read(self, offsets: Array, lengths: Array, data: Array, starts: Array) -> None:
        """Copy the ranges with these offsets and lengths to the `starts` in the bytes `data`."""


class Bundle(NamedTuple):
    """What a task that wrote blocks to scratch returns."""

    spool: Ranges
    records: Records


class _Record(NamedTuple):
    first: list[int]
    end: list[int]
    offset: int
    length: int
    kind: str

    @classmethod
    def of(cls, box: Index, offset: int, length: int, kind: str = "") -> "_Record":
        return cls([part.start for part in box], [part.stop for part in box], offset, length, kind)


def write_bundle(spool: Spool, blocks: Iterable[Placed], axes: Sequence[int]) -> Bundle:
    """Write blocks, whose axes go to scratch in the order `axes`. Only one is held at a time."""
    records: list[_Record] = []
    for placed in blocks:
        if placed.block.shape != shape_of(placed.box):
            raise ValueError(
                f"The matrix holds a block of shape {placed.block.shape} where {shape_of(placed.box)} belongs. Check "
                "its declared chunks, or call its compute_chunk_sizes()."
            )
        if all(placed.block.shape):
            records += _write(spool, tuple(placed.box[axis] for axis in axes), _ordered(placed.block, axes))
        del placed
    return Bundle(spool, Records(*map(np.array, zip(*records, strict=True))))


def _ordered(block: Any, axes: Sequence[int]) -> Block:
    block = converted(block) if is_pydata_sparse(block) else block
    if scipy.sparse.issparse(block) and block.ndim == 2:
        return (block.T if axes[0] else block).tocsr()
    block = block.toarray() if isinstance(block, Filled) or scipy.sparse.issparse(block) else block
    return (block if np.ma.is_masked(block) else np.asarray(block)).transpose(axes)


def _write(spool: Spool, index: Index, block: Any) -> Iterator[_Record]:
    whole = whole_index(block.shape)
    ones = [1] * block.ndim
    if type(block) is np.ndarray:
        runs = boxes_within(whole, ones, _WRITE_BYTES // block.itemsize)
        offsets = [spool.append(np.ascontiguousarray(block[run]).reshape(-1).view(np.uint8)) for run in runs]
        yield _Record.of(index, offsets[0], block.nbytes, block.dtype.str)
        return
    sparse = scipy.sparse.issparse(block)
    nbytes = max(block.size * (block.dtype.itemsize + (INDEX_BYTES if sparse else 0)), 1)
    entries = max(math.prod(block.shape) * _BAND_BYTES // nbytes, block.shape[1] if sparse else 1)
    for band in boxes_within(whole, ones, entries):
        data = pickle.dumps(block[band[0]].tocoo() if sparse else block[band], pickle.HIGHEST_PROTOCOL)
        yield _Record.of(moved(band, index), spool.append(data), len(data))


class _Parts(NamedTuple):
    """The parts of some records that lie in a box. Each field has a row for each part."""

    corners: Array  # within the box
    shapes: Array
    skips: Array  # the corner of the part within its record
    strides: Array  # of the record, in bytes
    offsets: Array  # of the bytes that hold the part
    lengths: Array
    kinds: Array


def _parts(records: Records, index: Index) -> _Parts:
    first = np.array([part.start for part in index])
    end = np.array([part.stop for part in index])
    records = records.only(((records.firsts < end) & (records.ends > first)).all(axis=1))
    corners = np.maximum(records.firsts, first)
    shapes = np.minimum(records.ends, end) - corners
    skips = corners - records.firsts
    strides = records.lengths[:, None] // (records.ends - records.firsts).cumprod(axis=1)
    raw = records.kinds != ""
    offsets = records.offsets + raw * (skips * strides).sum(axis=1)
    lengths = np.where(raw, ((shapes - 1) * strides).sum(axis=1) + strides[:, -1], records.lengths)
    return _Parts(corners - first, shapes, skips, strides, offsets, lengths, records.kinds)


def read_box(bundles: Sequence[Bundle], index: Index, long: int, dtype: np.dtype) -> Block:
    """A box as a matrix whose rows run through the first `long` axes. `dtype` serves if it is empty."""
    shape = shape_of(index)
    flat = math.prod(shape[:long]), math.prod(shape[long:])
    if not all(shape):
        return np.empty(flat, dtype)
    own = [_parts(bundle.records, index) for bundle in bundles]
    parts = _Parts(*map(np.concatenate, zip(*own, strict=True)))
    data, starts = spaced(parts.lengths)
    done = 0
    for bundle, part in zip(bundles, own, strict=True):
        if count := len(part.offsets):
            bundle.spool.read(part.offsets, part.lengths, data, starts[done : done + count])
        done += count
    if _are_rectangles(parts, shape, long):
        out = aligned_empty(flat, parts.kinds[0])
        sides = [slice(0, long), slice(long, None)]
        corners = [parts.corners[:, side] @ _steps(shape[side]) for side in sides]
        shapes = [parts.shapes[:, side].prod(axis=1) for side in sides]
        fill_from_rectangles(out, data, starts, np.stack(corners, axis=1), np.stack(shapes, axis=1))
        return out
    blocks = [_block(_Parts(*(field[i] for field in parts)), data[start:]) for i, start in enumerate(starts)]
    if all(map(scipy.sparse.issparse, blocks)):
        return _sparse_box(blocks, parts.corners, flat)
    return _dense_box(blocks, parts.corners, shape).reshape(flat)


def _steps(shape: Sequence[int]) -> Array:
    return np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))], np.int64)


def _are_rectangles(parts: _Parts, shape: Sequence[int], long: int) -> bool:
    """Whether the parts have one dtype, lie in scratch without gaps, and are rectangles of the flattened box."""
    if not parts.kinds[0] or (parts.kinds != parts.kinds[0]).any():
        return False
    spans = [(parts.shapes[:, side] - 1) @ _steps(shape[side]) + 1 for side in (slice(0, long), slice(long, None))]
    entries = parts.shapes.prod(axis=1)
    return bool(((spans[0] * spans[1] == entries) & (entries * parts.strides[:, -1] == parts.lengths)).all())


def _box(corner: Array, shape: Sequence[int] | Array) -> Index:
    return tuple(slice(int(first), int(first + size)) for first, size in zip(corner, shape, strict=True))


def _block(part: _Parts, data: Array) -> Block:
    if part.kinds:
        return np.ndarray(tuple(part.shapes), str(part.kinds), data, strides=tuple(part.strides))
    block = pickle.loads(data[: part.lengths].data)
    return (block.tocsr() if scipy.sparse.issparse(block) else block)[_box(part.skips, part.shapes)]


def _sparse_box(blocks: Sequence[Any], corners: Array, shape: tuple[int, int]) -> Block:
    entries = [block.tocoo() for block in blocks]
    rows = np.concatenate([own.row + corner[0] for own, corner in zip(entries, corners, strict=True)])
    columns = np.concatenate([own.col + corner[1] for own, corner in zip(entries, corners, strict=True)])
    return scipy.sparse.csr_array((np.concatenate([own.data for own in entries]), (rows, columns)), shape)


def _dense_box(blocks: Sequence[Any], corners: Array, shape: tuple[int, ...]) -> Array:
    out = aligned_empty(shape, np.result_type(*{block.dtype for block in blocks}))
    if any(map(np.ma.isMaskedArray, blocks)):
        out = np.ma.array(out, mask=False)
    for block, corner in zip(blocks, corners, strict=True):
        out[_box(corner, block.shape)] = block.toarray() if scipy.sparse.issparse(block) else block
    return out
