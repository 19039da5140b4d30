"""The result of `qr`, and its way to and from a Zarr store."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import dask.array as da

from .._inputs import as_array
from .._kernels.arrays import Array
from .._methods.embedding import Embedding
from .._reads.shapes import aligned
from .._sketch import SketchSpec
from .._store import Contents, Layout, read, write
from .collection import Arrays
from .diagnostics import Diagnostics, diagnose
from .memory import Footprint, refuse_if_too_large
from .tables import describe, html_table

PROMISES = {
    "conditioned": 'cond(Q) <= 4. Q is not orthonormal; basis="orthonormal" makes it so.',
    "sketch-orthonormal": "cond(Q) <= 4, and the sketch of Q is orthonormal.",
    "orthonormal": "Q is orthonormal.",
}


def _wanted(progress: bool | None) -> bool:
    return "ipykernel" in sys.modules if progress is None else progress


class QRResult(NamedTuple):
    Q: Array
    R: Array


class Factorization(Arrays):
    """W = Q R as Dask arrays. Get one from `qr` or `open_zarr`.

    It unpacks to ``Q, R`` and is a Dask collection: ``persist()`` gives another Factorization, and
    ``compute()`` a named tuple of NumPy arrays.
    """

    _arrays = ("Q", "R", "_ledger")
    _computed = QRResult

    def __init__(
        self,
        Q: da.Array,
        R: da.Array,
        ledger: da.Array,
        embedding: Embedding,
        options: Mapping[str, Any],
        source: da.Array | None,
        cost: Footprint | None = None,
    ) -> None:
        self.Q, self.R, self._cost = Q, R, cost
        self._ledger, self._embedding, self._options, self._source = ledger, embedding, options, source

    @property
    def method(self) -> str:
        return self._options["method"]

    @property
    def basis(self) -> str:
        return self._options["basis"]

    def __iter__(self) -> Iterator[da.Array]:
        return iter((self.Q, self.R))

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: int) -> da.Array:
        return (self.Q, self.R)[index]

    def _check_fit(self, scheduler: Any = None) -> None:
        """The cluster may have been started after the call to `qr`."""
        if self._source is not None and self._cost is not None and scheduler is None:
            refuse_if_too_large(self._source, self._cost)

    def persist(self, **kwargs: Any) -> Factorization:
        """Compute Q and R and keep them in memory: on a cluster, in the background and on the workers."""
        self._check_fit(kwargs.get("scheduler"))
        return super().persist(**kwargs)

    def compute(self, **kwargs: Any) -> QRResult:
        """Q and R as NumPy arrays."""
        self._check_fit(kwargs.get("scheduler"))
        return super().compute(**kwargs)

    def sketch(self, X: Any) -> da.Array:
        """Psi X, lazily, for the Psi of this factorization. X is (n,) or (n, p)."""
        return self._embedding.apply(X, self._ledger)

    def diagnostics(self, *, source: Any = None, progress: bool | None = None) -> Diagnostics:
        """Measure cond(Q), the backward error and the loss of orthogonality now, in one more read.

        Parameters
        ----------
        source : (n, m) array or path, optional
            The W to compare with. A result from `open_zarr` has none, and without one no backward error.
        progress : bool, optional
            Print a progress bar. By default, only in Jupyter.
        """
        sizes, W = self._embedding.sizes, self._source
        if source is not None:
            W = as_array(source, "source", rows=sizes)
            if W.shape[1] != (m := self.R.shape[1]):
                raise ValueError(f"source has {W.shape[1]} columns, but R has {m}. They must be equal.")
            W = aligned(W, sizes, "source", "Q")
        return diagnose(W, aligned(self.Q, sizes, "Q", "W"), self.R, self._ledger, self._embedding, _wanted(progress))

    def to_zarr(
        self,
        store: Any,
        *,
        overwrite: bool = False,
        resume: bool = False,
        chunks: int | tuple[int, int] | None = None,
        shards: int | tuple[int, int] | None = None,
        compressor: Any = None,
        storage_options: Mapping[str, Any] | None = None,
        progress: bool | None = None,
    ) -> Factorization:
        """Compute the factorization now, write it as a Zarr group, and return it as `open_zarr` would.

        Parameters
        ----------
        store : path, URL or Zarr store
            It must be reachable from every worker.
        overwrite : bool
            Replace a Zarr store that is already there. It stays intact until R has been computed.
        resume : bool
            Go on with an interrupted run of the same source and options. With `overwrite`, any other is replaced.
        chunks, shards : int or (int, int), optional
            The rows, or the shape, of Q's stored chunks and shards. By default Q's own chunks, and no shards.
        compressor : {None, "zstd", "blosc", "gzip"} or Zarr codec
            None by default: the digits of Q rarely compress.
        storage_options : dict, optional
            Passed to fsspec when `store` is a URL.
        progress : bool, optional
            Print progress bars. By default, only in Jupyter.
        """
        self._check_fit()
        spec = self._embedding.spec
        options = {**self._options, "sketch": spec.kind, "sketch_size": spec.size, "seed": spec.seed}
        write(
            Contents(self.Q, self.R, self._ledger, options),
            self._source,
            store,
            Layout.checked(chunks, shards, compressor),
            overwrite=overwrite,
            resume=resume,
            storage_options=storage_options,
            progress=_wanted(progress),
        )
        stored = open_zarr(store, storage_options=storage_options)
        if (W := self._source) is not None:
            # The run has counted the rows of any chunks whose sizes were unknown.
            stored._source = da.Array(W.dask, W.name, (stored._embedding.sizes, W.chunks[1]), meta=W)
        return stored

    def __repr__(self) -> str:
        return (
            f"<Factorization Q {self.Q.shape}, R {self.R.shape}, {self.Q.dtype}, "
            f"method={self.method!r}, basis={self.basis!r}>"
        )

    def _repr_html_(self) -> str:
        spec = self._embedding.spec
        rows = {
            "Q": describe(self.Q),
            "R": describe(self.R),
            "method": self.method,
            "basis": f"{self.basis}: {PROMISES[self.basis]}",
            "sketch": f"{spec.kind}, {spec.size:,} rows, seed {spec.seed}",
        }
        return html_table("Randomized Householder QR: W = Q R", rows)


def open_zarr(store: Any, *, storage_options: Mapping[str, Any] | None = None) -> Factorization:
    """Open what `Factorization.to_zarr` wrote, lazily. An unfinished store or a newer format is refused."""
    (Q, R, ledger, options), sizes = read(store, storage_options)
    spec = SketchSpec(options["sketch"], options["sketch_size"], options["seed"], R.shape[1])
    embedding = Embedding(spec, sizes, per_chunk=options["method"] == "tsqr")
    return Factorization(Q, R, ledger, embedding, options, None)
