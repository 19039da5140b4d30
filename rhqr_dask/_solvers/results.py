"""The named tuples that the solvers return: of Dask arrays, or after `compute()` of NumPy arrays.

Computing or persisting the fields together lets them share their reads.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import dask


class LstsqResult(NamedTuple):
    x: Any
    residuals: Any
    rank: Any
    s: Any

    def compute(self, **kwargs: Any) -> LstsqResult:
        return type(self)(*dask.compute(*self, **kwargs))

    def persist(self, **kwargs: Any) -> LstsqResult:
        return type(self)(*dask.persist(*self, **kwargs))


class SVDResult(NamedTuple):
    U: Any
    s: Any
    Vh: Any

    def compute(self, **kwargs: Any) -> SVDResult:
        return type(self)(*dask.compute(*self, **kwargs))

    def persist(self, **kwargs: Any) -> SVDResult:
        return type(self)(*dask.persist(*self, **kwargs))


class PivotedQRResult(NamedTuple):
    Q: Any
    R: Any
    perm: Any
    rank: Any

    def compute(self, **kwargs: Any) -> PivotedQRResult:
        return type(self)(*dask.compute(*self, **kwargs))

    def persist(self, **kwargs: Any) -> PivotedQRResult:
        return type(self)(*dask.persist(*self, **kwargs))
