"""`open_zarr`."""

from collections.abc import Mapping
from typing import Any

from ._linalg.factorization import Factorization
from ._linalg.results import LstsqResult, SVDResult
from ._models.principal import PCAResult
from ._models.summary import Summary
from ._store import read


def open_zarr(store: Any, *, storage_options: Mapping[str, Any] | None = None) -> Any:
    """Open what `to_zarr` wrote, lazily: a Factorization, a Summary, or the result of `svd`, `lstsq` or `pca`.

    An unfinished store or a newer format is refused. Each chunk is checked as it is read.
    """
    stored = read(store, storage_options)
    kinds: dict[str, Any] = {"qr": Factorization, "svd": SVDResult, "lstsq": LstsqResult}
    kinds |= {"summary": Summary, "pca": PCAResult}
    return kinds[stored.kind]._from_store(stored)
