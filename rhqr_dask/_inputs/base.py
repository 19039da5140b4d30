"""The interface of an input."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

Index = tuple[slice, ...]


class Files(NamedTuple):
    """A file or folder on an fsspec filesystem.

    `view` tells apart the arrays that the same bytes can hold. It is None if the values can change while the
    listing of the files stays the same.
    """

    filesystem: Any
    path: str
    view: str | None


def replaced(path: str) -> RuntimeError:
    return RuntimeError(f"{path} has been replaced or changed since it was opened. Open it again, and repeat the call.")


class Input(ABC):
    """An array that can be read a block at a time. Unless it is in memory it travels to the workers."""

    shape: tuple[int, ...]
    dtype: np.dtype
    in_memory: ClassVar[bool] = False
    parts: tuple[Input, ...] = ()
    """The inputs that it is made of."""
    nonzeros: int | None = None
    """None unless its blocks are sparse."""

    @property
    def stored_chunks(self) -> tuple[int, ...]:
        """The shape of the pieces that can only be read whole."""
        return (1, 1)

    @abstractmethod
    def __getitem__(self, index: Index) -> Any:
        """A NumPy, masked or SciPy sparse block."""

    def files(self) -> Files | None:
        """Where all of the data lies, or None if that is not known."""
        return None
