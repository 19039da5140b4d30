"""`open_zarr`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._store import read
from .factorization import Factorization
from .results import LstsqResult, SVDResult


def open_zarr(store: Any, *, storage_options: Mapping[str, Any] | None = None) -> Any:
    """Open what `to_zarr` wrote, lazily: a Factorization, or the result of `svd` or `lstsq`.

    An unfinished store or a newer format is refused. Each chunk is checked as it is read.
    """
    stored = read(store, storage_options)
    kinds: dict[str, Any] = {"qr": Factorization, "svd": SVDResult, "lstsq": LstsqResult}
    return kinds[stored.kind]._from_store(stored)
