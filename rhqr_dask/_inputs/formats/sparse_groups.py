"""Sparse matrices as AnnData stores them: a Zarr or HDF5 group of `data`, `indices` and `indptr`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from ..base import Index, Input

_NONZEROS_AT_ONCE = 2**22


def sparse_format(group: Any) -> str | None:
    kind = group.attrs.get("encoding-type") or group.attrs.get("h5sparse_format")
    return {"csr_matrix": "csr", "csc_matrix": "csc", "csr": "csr", "csc": "csc"}.get(str(kind))


class SparseGroup(Input):
    """A CSC matrix is read as the CSR matrix of its transpose, so a few of its rows cost a pass over all of it."""

    def __init__(self, group: Any, as_input: Callable[[Any], Input]) -> None:
        self.parts = tuple(as_input(group[name]) for name in ("data", "indices", "indptr"))
        self.shape = tuple(map(int, group.attrs["shape" if "shape" in group.attrs else "h5sparse_shape"]))
        self.dtype, self._flipped = self.parts[0].dtype, sparse_format(group) == "csc"
        self.nonzeros = self.parts[0].shape[0]

    def __getitem__(self, index: Index) -> Any:
        (data, indices, indptr), order = self.parts, -1 if self._flipped else 1
        (rows, columns), width = index[::order], self.shape[::order][1]
        starts = indptr[(slice(rows.start, rows.stop + 1),)].astype(np.int64)
        pieces, row = [scipy.sparse.csr_array((0, columns.stop - columns.start), dtype=self.dtype)], 0
        while row < len(starts) - 1:
            end = max(int(np.searchsorted(starts, starts[row] + _NONZEROS_AT_ONCE, "right")) - 1, row + 1)
            span = (slice(int(starts[row]), int(starts[end])),)
            piece = scipy.sparse.csr_array(
                (data[span], indices[span], starts[row : end + 1] - starts[row]), shape=(end - row, width)
            )
            piece.check_format(full_check=True)
            pieces.append(piece if columns == slice(0, width) else piece[:, columns])
            row = end
        block = scipy.sparse.vstack(pieces, format="csr")
        return block.T.tocsr() if self._flipped else block
