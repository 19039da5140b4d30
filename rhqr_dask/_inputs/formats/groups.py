"""Groups of Zarr and HDF5: a sparse matrix, or a mistake that lists the matrices inside."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse
import zarr

from ..._types import SparseMatrix
from ..base import Index, Input
from ..paths import Remote
from ..zarr.array import ZarrArray, refuse_tiny_objects
from .hdf5 import HDF5Dataset
from .packed import packing, unpacked, zarr_packing

if TYPE_CHECKING:
    import h5py

_NONZEROS_AT_ONCE = 2**22
_SPARSE_FORMATS = {"csr_matrix": "csr", "csc_matrix": "csc", "csr": "csr", "csc": "csc"}


def from_zarr(node: zarr.Array | zarr.Group, label: str) -> Input:
    if isinstance(node, zarr.Array):
        refuse_tiny_objects(node)
        return unpacked(ZarrArray(node), zarr_packing(node))
    return from_group(node, label, ZarrArray)


def from_hdf5(node: "h5py.HLObject", label: str, path: str | None = None, filesystem: Remote = None) -> Input:
    if hasattr(node, "shape"):
        return unpacked(HDF5Dataset(node, path, filesystem), packing(node.attrs))
    return from_group(node, label, lambda dataset: HDF5Dataset(dataset, path, filesystem))


def from_group(group: "zarr.Group | h5py.Group", label: str, as_input: Callable[..., Input] | None) -> Input:
    if as_input and _sparse_format(group):
        return SparseGroup(group, as_input)
    kind = "a Zarr" if isinstance(group, zarr.Group) else "an HDF5"
    if not (shapes := _shapes_in(group, "", 8)):
        raise ValueError(f"{label} is {kind} group without arrays. Pass an array.")
    names = sorted(shapes)
    best = max(names, key=lambda name: (name == "X", len(shapes[name]) > 1, math.prod(shapes[name])))
    raise ValueError(
        f"{label} is {kind} group, not an array. Pass one of its arrays ({', '.join(names[:30])}), "
        f"for example by adding /{best} to the path or [{best!r}] to the group."
    )


def _shapes_in(group: "zarr.Group | h5py.Group", prefix: str, depth: int) -> dict[str, tuple[int, ...]]:
    """The shape of each array below the group, by its path. Links can lead in a circle, hence the `depth`."""
    shapes = {}
    node: Any
    for name, node in group.members() if isinstance(group, zarr.Group) else group.items():
        if hasattr(node, "shape"):
            shapes[prefix + name] = node.shape or ()
        elif hasattr(node, "keys") and _sparse_format(node):
            shapes[prefix + name] = tuple(node.attrs.get("shape", ()))
        elif hasattr(node, "keys") and depth:
            shapes |= _shapes_in(node, f"{prefix}{name}/", depth - 1)
    return shapes


def _sparse_format(group: "zarr.Group | h5py.Group") -> str | None:
    return _SPARSE_FORMATS.get(str(group.attrs.get("encoding-type") or group.attrs.get("h5sparse_format")))


class SparseGroup(Input):
    """A sparse matrix as AnnData stores it: a group of `data`, `indices` and `indptr`.

    A CSC matrix is read as the CSR matrix of its transpose, so a few of its rows cost a pass over all of it.
    """

    def __init__(self, group: Any, as_input: Callable[..., Input]) -> None:
        self.parts = tuple(as_input(group[name]) for name in ("data", "indices", "indptr"))
        self.shape = tuple(map(int, group.attrs["shape" if "shape" in group.attrs else "h5sparse_shape"]))
        self.dtype = self.parts[0].dtype
        self.nonzeros = self.parts[0].shape[0]
        self._is_csc = _sparse_format(group) == "csc"

    def __getitem__(self, index: Index) -> SparseMatrix:
        data, indices, indptr = self.parts
        rows, columns = index[::-1] if self._is_csc else index
        width = self.shape[0 if self._is_csc else 1]
        starts = indptr[(slice(rows.start, rows.stop + 1),)].astype(np.int64)
        pieces = [scipy.sparse.csr_array((0, columns.stop - columns.start), dtype=self.dtype)]
        row = 0
        while row < len(starts) - 1:
            end = max(int(np.searchsorted(starts, starts[row] + _NONZEROS_AT_ONCE, "right")) - 1, row + 1)
            span = (slice(int(starts[row]), int(starts[end])),)
            own_starts = starts[row : end + 1] - starts[row]
            piece = scipy.sparse.csr_array((data[span], indices[span], own_starts), shape=(end - row, width))
            piece.check_format(full_check=True)
            pieces.append(piece if columns == slice(0, width) else piece[:, columns])
            row = end
        block = scipy.sparse.vstack(pieces, format="csr")
        return block.T.tocsr() if self._is_csc else block
