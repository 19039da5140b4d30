"""`open_zarr`."""

from typing import Any

from ._linalg.lstsq import LstsqResult
from ._linalg.qr import Factorization
from ._linalg.svd import SVDResult
from ._models.pca_result import PCAResult
from ._models.summary import Summary
from ._store import read
from ._types import StorageOptions, StoreLike

_RESULTS: tuple[Any, ...] = (Factorization, SVDResult, LstsqResult, Summary, PCAResult)


def open_zarr(store: StoreLike, *, storage_options: StorageOptions = None) -> Any:
    """Open what `to_zarr` wrote to `store`, lazily: a Factorization, Summary, SVDResult, LstsqResult or PCAResult.

    An unfinished store or a newer format is refused. Each chunk is checked as it is read. `storage_options` are
    passed to fsspec when `store` is a URL.
    """
    stored = read(store, storage_options)
    return {result._kind: result for result in _RESULTS}[stored.header.kind]._from_store(stored)
