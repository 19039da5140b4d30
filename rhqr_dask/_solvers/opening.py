"""`open_zarr`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._store import read
from .factorization import Factorization
from .principal import PCAResult
from .results import LstsqResult, SVDResult
from .summary import Summary


def open_zarr(store: Any, *, storage_options: Mapping[str, Any] | None = None) -> Any:
    """Open what `to_zarr` wrote, lazily: a Factorization, a Summary, or the result of `svd`, `lstsq` or `pca`.

    An unfinished store or a newer format is refused. Each chunk is checked as it is read.
    """
    stored = read(store, storage_options)
    kinds: dict[str, Any] = {"qr": Factorization, "svd": SVDResult, "lstsq": LstsqResult}
    kinds |= {"summary": Summary, "pca": PCAResult}
    return kinds[stored.kind]._from_store(stored)
