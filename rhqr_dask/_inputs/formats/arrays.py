"""Arrays of other libraries, which slice themselves: NumPy, SciPy and pydata's `sparse`; and transposes."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
import scipy.sparse

from ..._extras import is_instance
from ..._kernels import Array
from ..._types import Block, SparseMatrix
from ..base import Input, Placed
from ..boxes import Chunks, Index, Lengths
from ..paths import Location

if TYPE_CHECKING:
    import sparse


class MemoryArray(Input):
    """A NumPy, masked or sparse array."""

    in_memory = True

    def __init__(self, array: Block) -> None:
        self._array = array
        self.shape = array.shape
        self.dtype = array.dtype
        self.nonzeros = array.size if scipy.sparse.issparse(array) else None  # SciPy's size counts stored entries

    def __getitem__(self, index: Index) -> Block:
        return self._array[index]


class Transposed(Input):
    """The transpose of a matrix on file."""

    def __init__(self, stored: Input) -> None:
        self.parts = (stored,)
        self.shape = stored.shape[::-1]
        self.dtype = stored.dtype
        self.stored_chunks = stored.stored_chunks  # not reversed: the chunks of stored runs follow from these

    def __getitem__(self, index: Index) -> Array:
        return self.parts[0][index[::-1]].T

    @property
    def units(self) -> tuple[Lengths, ...]:
        return self.parts[0].units[::-1]

    def fetches(self, chunks: Chunks) -> float:
        return self.parts[0].fetches(chunks[::-1])

    def scan(self, index: Index) -> Iterator[Placed]:
        return (Placed(box[::-1], block.T) for box, block in self.parts[0].scan(index[::-1]))

    def scanned_at_once(self) -> int:
        return self.parts[0].scanned_at_once()

    def files(self) -> Location | None:
        files = self.parts[0].files()
        return files._replace(view=f"transposed {files.view}") if files and files.view else files


def is_pydata_sparse(value: object) -> TypeGuard["sparse.SparseArray"]:
    return is_instance(value, "sparse", "SparseArray")


class Filled:
    """A sparse matrix whose absent entries are `fill`, with as much of SciPy's interface as a block needs."""

    def __init__(self, present: SparseMatrix, fill: complex) -> None:
        self._present = present
        self._fill = fill
        self.shape = present.shape
        self.dtype = present.dtype

    def __getitem__(self, index: object) -> "Filled":
        return Filled(self._present[index], self._fill)

    @property
    def T(self) -> "Filled":
        return Filled(self._present.T.tocsr(), self._fill)

    def copy(self) -> "Filled":
        return Filled(self._present.copy(), self._fill)

    def conj(self) -> "Filled":
        return Filled(self._present.conj(), np.conj(self._fill))

    def toarray(self) -> Array:
        dense = np.full(self.shape, self._fill, self.dtype)
        entries = self._present.tocoo()
        dense[entries.row, entries.col] = entries.data
        return dense


def converted(array: "sparse.SparseArray") -> Any:
    """A matrix in SciPy's form, or Filled; a vector as a dense one."""
    if array.ndim != 2:
        return array.todense()
    entries = array.asformat("coo")
    present = scipy.sparse.csr_array((entries.data, tuple(entries.coords)), shape=entries.shape)
    return present if array.fill_value == 0 else Filled(present, array.fill_value)
