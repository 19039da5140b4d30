"""The facts about a call on which its route and its memory depend."""

import functools
from dataclasses import dataclass

import dask.array as da

from .._inputs import is_in_memory
from .._reads import adjoint_of
from .._sketch import SketchSpec


@dataclass(frozen=True)
class Request:
    label: str  # the name that errors give the matrix
    matrix: da.Array
    spec: SketchSpec
    transposed: bool = False  # whether the adjoint of the matrix is what is read
    method: str | None = None  # the user's `method`, or "tree" for a call that has no other way
    basis: str = "orthonormal"
    k: int | None = None  # how many singular vectors are wanted
    block_size: int | None = None
    beside: int = 0  # the columns of right-hand sides and weights that are read with the matrix
    beside_in_memory: bool = True

    @functools.cached_property
    def in_memory(self) -> bool:
        return self.beside_in_memory and is_in_memory(self.matrix)

    @functools.cached_property
    def tall(self) -> da.Array:
        """The matrix as it is read, in row chunks."""
        return adjoint_of(self.matrix) if self.transposed else self.matrix
