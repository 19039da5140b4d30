"""Groups of Zarr and HDF5: a sparse matrix, or a mistake that lists the matrices inside."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse
import zarr

from ..._kernels import Array
from ..._types import SparseMatrix
from ..._warnings import warn
from ..base import Input, Placed
from ..boxes import Chunks, Index, Lengths, edge_after, largest
from ..zarr.array import ZarrArray, is_overridden, refuse_unreadable
from .hdf5 import HDF5Dataset, is_in_file_object
from .links import Node, lies_elsewhere, member
from .packed import text_of, unpacked, zarr_packing

T = TypeVar("T")

_NONZEROS_AT_ONCE = 2**22

# The share of the stored bytes that may be fetched twice, where two bundles meet within a stored chunk.
_MOST_REFETCHED = 0.03

# An error lists the arrays of a group down to this depth. Links can lead in a circle.
_LISTED_DEPTH = 8

_SPARSE_FORMATS = {"csr_matrix": "csr", "csc_matrix": "csc", "csr": "csr", "csc": "csc"}
_SPARSE_PARTS = ("data", "indices", "indptr")


class _Sparse(NamedTuple):
    shape: tuple[int, ...]
    is_csc: bool


def from_zarr(node: zarr.Array | zarr.Group, label: str) -> Input:
    if isinstance(node, zarr.Group):
        if not (layout := _sparse_layout(node)):
            raise group_error(node, label)
        return SparseGroup([_checked(node[name]) for name in _SPARSE_PARTS], layout)
    stored = _checked(node)
    packing = zarr_packing(node)
    if packing and packing.changes and is_overridden(node):
        warn(f"{packing.name} has {' and '.join(packing.changes)}, but is used as its own __getitem__ gives it.")
    return stored if is_overridden(node) else unpacked(stored, packing)


def _checked(array: Any) -> ZarrArray:
    refuse_unreadable(array)
    return ZarrArray(array)


def from_hdf5(node: Node, label: str) -> Input:
    if not hasattr(node.value, "keys"):
        stored = HDF5Dataset(*node).checked()
        return unpacked(stored.reachable(), stored.packing())
    with ExitStack() as stack:
        layout = _sparse_layout(node.value)
        parts = [member(node, name, stack) for name in _SPARSE_PARTS] if layout else []
        if not layout or None in parts:
            raise group_error(node.value, label)
        return SparseGroup([HDF5Dataset(*part).checked().reachable() for part in parts if part], layout)


def group_error(group: Any, label: str) -> ValueError:
    kind = "a Zarr" if isinstance(group, zarr.Group) else "an HDF5"
    if not (shapes := _shapes_in(group, "", _LISTED_DEPTH)):
        return ValueError(f"{label} is {kind} group without arrays. Pass an array.")
    names = sorted(shapes)
    best = max(names, key=lambda name: (name == "X", len(shapes[name]) > 1, math.prod(shapes[name])))
    return ValueError(
        f"{label} is {kind} group, not an array. Pass one of its arrays ({', '.join(names[:30])}), "
        f"for example by adding /{best} to the path or [{best!r}] to the group."
    )


def _shapes_in(group: Any, prefix: str, depth: int) -> dict[str, tuple[int, ...]]:
    """The shape of each array below the group and down to this `depth`, by its path."""
    shapes = {}
    for name, node in group.members() if isinstance(group, zarr.Group) else _hdf5_members(group):
        if not hasattr(node, "keys"):
            shapes[prefix + name] = getattr(node, "shape", None) or ()
        elif layout := _sparse_layout(node):
            shapes[prefix + name] = layout.shape
        elif depth:
            shapes |= _shapes_in(node, f"{prefix}{name}/", depth - 1)
    return shapes


def _hdf5_members(group: Any) -> Iterator[tuple[str, Any]]:
    """Behind a URL, what lies in other files is named but not opened, and None stands for it."""
    remote = is_in_file_object(group)
    for name in group:
        node = None if remote and hasattr(group.get(name, getlink=True), "filename") else group.get(name)
        yield name, None if remote and hasattr(node, "is_virtual") and lies_elsewhere(node) else node


def _sparse_layout(group: Any) -> _Sparse | None:
    """10x Genomics stores genes by cells in CSC. That is read as Scanpy reads it, with a row for each cell."""
    attributes = group.attrs
    stated = attributes.get("encoding-type", attributes.get("h5sparse_format", ""))
    with suppress(KeyError):
        if form := _SPARSE_FORMATS.get(text_of(stated)):
            shape = attributes["shape" if "shape" in attributes else "h5sparse_shape"]
            return _Sparse(tuple(map(int, shape)), form == "csc")
        if not isinstance(group, zarr.Group) and {*_SPARSE_PARTS, "shape", "barcodes"} <= set(group):
            return _Sparse(tuple(map(int, group["shape"][()]))[::-1], False)
    return None


class SparseGroup(Input):
    """A sparse matrix as AnnData and 10x Genomics store it: a group of `data`, `indices` and `indptr`.

    A CSC matrix is read as the CSR matrix of its transpose. A line is a row of that, or of a CSR matrix.
    """

    def __init__(self, parts: Sequence[Input], layout: _Sparse) -> None:
        self.parts = tuple(parts)
        self._data, self._indices, self._indptr = parts
        self.shape = layout.shape
        self._is_csc = layout.is_csc
        self.dtype = self._data.dtype
        self.nonzeros = self._data.shape[0]

    def _by_lines(self, pair: Sequence[T]) -> tuple[T, T]:
        """Values for rows and columns as those for the lines and along them, or the other way round."""
        return (pair[1], pair[0]) if self._is_csc else (pair[0], pair[1])

    @property
    def _refetched(self) -> float:
        """The share of the stored bytes that is fetched twice for each cut between two lines, at most."""
        lengths = [largest(part.units[0], part.shape[0]) - 1 for part in self.parts]
        nbytes = np.array([part.dtype.itemsize for part in self.parts])
        return float(nbytes @ lengths / max(nbytes @ [part.shape[0] for part in self.parts], 1))

    @property
    def units(self) -> tuple[Lengths, ...]:
        lines, width = self._by_lines(self.shape)
        return self._by_lines([max(math.ceil(lines * min(self._refetched / _MOST_REFETCHED, 1)), 1), width])

    def fetches(self, chunks: Chunks) -> float:
        lines, along = map(len, self._by_lines(chunks))
        return (1 + (lines - 1) * self._refetched) * along

    def scanned_at_once(self) -> int:
        return sum(part.scanned_at_once() for part in self.parts)

    def __getitem__(self, index: Index) -> SparseMatrix:
        lines, along = self._by_lines(index)
        pieces = [scipy.sparse.csr_array((0, along.stop - along.start), dtype=self.dtype)]
        pieces += [piece if piece.shape[1] == pieces[0].shape[1] else piece[:, along] for _, piece in self._runs(lines)]
        block = scipy.sparse.vstack(pieces, format="csr")
        return block.T.tocsr() if self._is_csc else block

    def scan(self, index: Index) -> Iterator[Placed]:
        lines, along = self._by_lines(index)
        for run, piece in self._runs(lines):
            yield Placed(self._by_lines([run, along]), piece.T if self._is_csc else piece)

    def _runs(self, lines: slice) -> Iterator[tuple[slice, SparseMatrix]]:
        """These lines, a few at a time."""
        width = self._by_lines(self.shape)[1]
        starts = self._indptr[(slice(lines.start, lines.stop + 1),)].astype(np.int64)
        data, indices = (_InOrder(part, int(starts[0]), int(starts[-1])) for part in (self._data, self._indices))
        line = 0
        while line < len(starts) - 1:
            end = max(int(np.searchsorted(starts, starts[line] + _NONZEROS_AT_ONCE, "right")) - 1, line + 1)
            stop = int(starts[end])
            arrays = data.up_to(stop), indices.up_to(stop), starts[line : end + 1] - starts[line]
            piece = scipy.sparse.csr_array(arrays, shape=(end - line, width))
            piece.check_format(full_check=True)
            yield slice(lines.start + line, lines.start + end), piece
            line = end


class _InOrder:
    """The entries of a vector from `first` to `end`, taken in order. No stored chunk is fetched twice."""

    def __init__(self, vector: Input, first: int, end: int) -> None:
        self._vector = vector
        self._taken = first
        self._end = end
        self._ahead = np.empty(0, vector.dtype)

    def up_to(self, stop: int) -> Array:
        fetched = self._taken + len(self._ahead)
        if stop > fetched:
            edge = min(int(edge_after(np.array(stop), self._vector.units[0])), max(self._end, stop))
            more = self._vector[(slice(fetched, edge),)]
            self._ahead = np.concatenate([self._ahead, more]) if len(self._ahead) else more
        entries, self._ahead = np.split(self._ahead, [max(stop - self._taken, 0)])
        self._taken = stop
        return entries
