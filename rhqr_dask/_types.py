"""The types that several folders share."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Protocol, TypeAlias, TypeGuard

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from zarr.abc.store import Store


class Shaped(Protocol):
    """An array or a table of any library."""

    @property
    def shape(self) -> tuple[object, ...]: ...


FilePath: TypeAlias = str | os.PathLike[str]

# What a user may pass as a matrix or a vector. docs/inputs.md lists the kinds.
MatrixLike: TypeAlias = Shaped | ArrayLike | FilePath

# Where a result is stored, and the options that fsspec needs for a URL.
StoreLike: TypeAlias = FilePath | Store
StorageOptions: TypeAlias = Mapping[str, object] | None

SparseMatrix: TypeAlias = scipy.sparse.csr_array

# One block of a matrix, in memory. A NumPy block may be masked.
Block: TypeAlias = np.ndarray | SparseMatrix

# A number of rows or columns. As in Dask, it is NaN while it is unknown.
Size: TypeAlias = int | float

# A value that can be written to the header of a store.
Json: TypeAlias = "bool | int | float | str | Sequence[Json] | Mapping[str, Json] | None"


def is_known(size: Size) -> TypeGuard[int]:
    return not math.isnan(size)
