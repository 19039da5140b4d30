"""The interface of an input."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from .._types import Block
from .paths import Location

Index = tuple[slice, ...]

# How one axis is cut into stored chunks: their common length, or on an irregular grid the length of each.
Lengths = int | tuple[int, ...]


def replaced(path: str) -> RuntimeError:
    return RuntimeError(f"{path} has been replaced or changed since it was opened. Open it again, and repeat the call.")


class Input(ABC):
    """An array that can be read a block at a time. Unless it is in memory it travels to the workers."""

    shape: tuple[int, ...]
    dtype: np.dtype
    in_memory: ClassVar[bool] = False
    parts: tuple["Input", ...] = ()
    """The inputs that this one is made of."""
    nonzeros: int | None = None
    """The number of stored entries if the blocks are sparse, and otherwise None."""
    stored_chunks: tuple[Lengths, ...] = (1, 1)
    """The lengths, along each axis, of the pieces that can only be read whole."""

    @abstractmethod
    def __getitem__(self, index: Index) -> Block: ...

    def files(self) -> Location | None:
        """Where all of the data lies, or None if that is not known."""
        return None
