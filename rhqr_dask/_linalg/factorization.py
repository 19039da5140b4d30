"""The result of `qr`, and its way to and from a Zarr store."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import dask.array as da
from dask.base import DaskMethodsMixin
from zarr.abc.codec import BytesBytesCodec

from .._inputs import as_array
from .._jobs import StorableResult
from .._jobs.display import describe, html_table
from .._kernels.arrays import Array
from .._methods.embedding import Embedding
from .._reads import aligned, wants_progress
from .._sketch import SketchSpec
from .._store import Layout, Writing
from .._types import MatrixLike, StorageOptions, StoreLike
from .diagnostics import Diagnostics, diagnose

PROMISES = {
    "conditioned": 'cond(Q) <= 4. Q is not orthonormal; basis="orthonormal" makes it so.',
    "sketch-orthonormal": "cond(Q) <= 4, and the sketch of Q is orthonormal.",
    "orthonormal": "Q is orthonormal.",
}


class QRResult(NamedTuple):
    """Q and R as NumPy arrays."""

    Q: Array
    R: Array


class Factorization(StorableResult, DaskMethodsMixin):
    """W = Q R as Dask arrays. Get one from `qr` or `open_zarr`.

    It unpacks to ``Q, R`` and is a Dask collection: ``persist()`` gives another Factorization, and
    ``compute()`` a QRResult.
    """

    _fields = QRResult._fields
    _computed_type = QRResult
    _kind = "qr"
    _dimensions = ("row", "basis"), ("basis", "column")

    def __init__(self, Q: da.Array, R: da.Array) -> None:
        self.Q = Q
        self.R = R

    def _long_field(self) -> str:
        return "Q"

    @property
    def _embedding(self) -> Embedding:
        spec = SketchSpec.stored(self._job.options, self.R.shape[1])
        return Embedding(spec, self._job.row_chunks, per_chunk=self.method == "tsqr")

    @property
    def method(self) -> str:
        return self._job.options["method"]

    @property
    def basis(self) -> str:
        return self._job.options["basis"]

    def __iter__(self) -> Iterator[da.Array]:
        return iter((self.Q, self.R))

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: int) -> da.Array:
        return (self.Q, self.R)[index]

    def sketch(self, X: MatrixLike) -> da.Array:
        """Psi X, lazily, for the Psi of this factorization. X is (n,) or (n, p)."""
        return self._embedding.apply(X, self._record)

    def diagnostics(self, *, source: MatrixLike | None = None, progress: bool | None = None) -> Diagnostics:
        """Measure cond(Q), the backward error and the loss of orthogonality now, in one more read.

        The result prints as a table, with each figure beside what the basis promises.

        Parameters
        ----------
        source : (n, m) array or path, optional
            The W to compare with. A result from `open_zarr` has none, and without one no backward error.
        progress : bool, optional
            Print a progress bar. By default, only in Jupyter.
        """
        sizes = self._job.row_chunks
        W = next(iter(self._job.sources), None)
        if source is not None:
            W = as_array(source, "source", rows=sizes)
            if W.shape[1] != (m := self.R.shape[1]):
                raise ValueError(f"source has {W.shape[1]} columns, but R has {m}. They must be equal.")
            W = aligned(W, sizes, "source", "Q")
        Q = aligned(self.Q, sizes, "Q", "W")
        assert self._record is not None
        return diagnose(W, Q, self.R, self._record, self._embedding, self.basis, wants_progress(progress))

    def to_zarr(
        self,
        store: StoreLike,
        *,
        overwrite: bool = False,
        resume: bool = False,
        chunks: int | tuple[int, int] | None = None,
        shards: int | tuple[int, int] | None = None,
        compressor: str | BytesBytesCodec | None = None,
        storage_options: StorageOptions = None,
        progress: bool | None = None,
    ) -> Self:
        """Compute the factorization now, write it as a Zarr group, and return it as `open_zarr` would.

        Parameters
        ----------
        store : path, URL or Zarr store
            It must be reachable from every worker.
        overwrite : bool
            Replace a result or a plain Zarr array that is already there; a group's other members stay. Nothing
            is deleted until R has been computed.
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
        how = Writing(overwrite, resume, storage_options, wants_progress(progress))
        stored = self._save(store, Layout.checked(chunks, shards, compressor), how)
        # It can still be compared with W. The run has counted the rows of any chunks whose sizes were unknown.
        job = stored._finished()
        sources = [da.Array(W.dask, W.name, (job.row_chunks, W.chunks[1]), meta=W) for W in self._job.sources]
        return self._of(job._replace(sources=sources), stored._arrays(), stored._record)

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
