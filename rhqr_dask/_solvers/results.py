"""The named tuples that the solvers return: of Dask arrays, or after `compute()` of NumPy arrays.

Computing or persisting the fields together lets them share their reads.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import dask

from .._reads.execute import collect
from .._reads.shapes import chunked_like


class Together:
    """For a named tuple of Dask arrays."""

    _held: Callable[[], Iterable[Any]] | None = None

    def _holding(self, build: Callable[[], Iterable[Any]] | None) -> Self:
        """`build` gives the same fields from a graph that reads the matrix once and holds it."""
        self._held = build
        return self

    def _fields_to_run(self) -> Any:
        return self._held() if self._held else self

    def compute(self, **kwargs: Any) -> Self:
        return type(self)(*collect(list(self._fields_to_run()), **kwargs))

    def persist(self: Any, **kwargs: Any) -> Any:
        fields = dask.persist(*self._fields_to_run(), **kwargs)
        return type(self)(*(map(chunked_like, fields, self) if self._held else fields))


class _Lstsq(NamedTuple):
    x: Any
    residuals: Any
    rank: Any
    s: Any


class _SVD(NamedTuple):
    U: Any
    s: Any
    Vh: Any


class _PivotedQR(NamedTuple):
    Q: Any
    R: Any
    perm: Any
    rank: Any


class LstsqResult(_Lstsq, Together):
    """x, residuals, rank and s."""


class SVDResult(_SVD, Together):
    """U, s and Vh."""


class PivotedQRResult(_PivotedQR, Together):
    """Q, R, perm and rank."""
