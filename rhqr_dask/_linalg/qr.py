"""`qr`, its Job and its result."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import dask.array as da
from dask.base import DaskMethodsMixin
from zarr.abc.codec import BytesBytesCodec

from .._inputs import as_array, uncut, with_short_slabs
from .._jobs import Built, CommonOptions, Job, Purpose, Request, Route, StorableResult, describe, html_table
from .._kernels import Array
from .._methods import block
from .._methods.embedding import Embedding
from .._reads import Graph, aligned, is_wide, open_scratch, wants_progress
from .._sketch import SketchSpec, check_choice, check_integer
from .._store import Contents, Layout, Writing
from .._types import MatrixLike, StorageOptions, StoreLike
from .diagnostics import Diagnostics, diagnose, in_row_chunks
from .figures import Figures
from .noting import note_taker, promised_sketching
from .verify import judge, require_room_to_measure, with_sizes

PROMISES = {
    "conditioned": 'cond(Q) <= 4. Q is not orthonormal; basis="orthonormal" makes it so.',
    "sketch-orthonormal": "cond(Q) <= 4, and the sketch of Q is orthonormal.",
    "orthonormal": "Q is orthonormal.",
}

METHODS = ("reconstruct", "tsqr", "block")


class QRResult(NamedTuple):
    """Q and R as NumPy arrays."""

    Q: Array
    R: Array


class Factorization(StorableResult, DaskMethodsMixin):
    """W = Q R as Dask arrays. Get one from `qr` or `open_zarr`.

    It unpacks to ``Q, R`` and is a Dask collection: ``persist()`` gives another Factorization, and
    ``compute()`` a QRResult.

    Attributes
    ----------
    Q : (n, k) Dask array
    R : (k, m) Dask array
        Upper triangular, with k = min(n, m).
    method, basis : str
        As given to `qr`. The method is "reconstruct" if none was.
    measured : Diagnostics or None
        What ``to_zarr(verify=True)`` found.
    """

    _fields = QRResult._fields
    _computed_type = QRResult
    _kind = "qr"
    _dimensions = ("row", "basis"), ("basis", "column")

    def __init__(self, Q: da.Array, R: da.Array) -> None:
        self.Q = Q
        self.R = R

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

    @property
    def measured(self) -> Diagnostics | None:
        """The figures that ``to_zarr(verify=True)`` stored with this result, or None."""
        if self._measured is None:
            return None
        figures = Figures._make(self._measured[name] for name in Figures._fields)
        return Diagnostics._of(figures, self.basis, self.Q.dtype, self.R.shape[1])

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
        Q = in_row_chunks(self.Q, sizes)
        assert self._record is not None
        return diagnose(W, Q, self.R, self._record, self._embedding, self.basis, wants_progress(progress))

    def to_zarr(
        self,
        store: StoreLike,
        *,
        overwrite: bool = False,
        resume: bool = False,
        verify: bool = False,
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
        verify : bool
            Measure Q while it is written, and store the figures, which come back as `measured`. A broken promise
            raises a LinAlgError and leaves the store incomplete; a result that `overwrite` replaced is gone by then.
            A run stays verified when it is resumed. Rows that are not formed from W in this run, as with
            ``method="block"``, cost a read of Q and W.
        chunks, shards : int or (int, int), optional
            The rows, or the shape, of Q's stored chunks and shards. By default there are no shards, and the chunks
            are Q's own; if those are unequal, they have up to about 16 MiB.
        compressor : {None, "zstd", "blosc", "gzip"} or Zarr codec
            None by default: the digits of Q rarely compress.
        storage_options : dict, optional
            Passed to fsspec when `store` is a URL.
        progress : bool, optional
            Print progress bars. By default, only in Jupyter.
        """
        if verify and self._job.options.get("method") == "block":
            require_room_to_measure(self.Q, self._embedding.spec, self.basis)
        how = Writing(overwrite, resume, storage_options, wants_progress(progress), bool(verify))
        stored = self._save(store, Layout.checked(chunks, shards, compressor), how)
        # It can still be compared with W. The run has counted the rows of any chunks whose sizes were unknown.
        job = stored._finished()
        sources = [W if W.numblocks[0] == len(job.row_chunks) else uncut(W) for W in self._job.sources]
        sources = [with_sizes(W, job.row_chunks) for W in sources]
        return self._of(job._replace(sources=sources), stored._arrays(), stored._record)

    def _contents(self) -> Contents:
        promises = self._is_as_built and "basis" in self._job.options
        return super()._contents()._replace(judge=functools.partial(judge, self._job.sources) if promises else None)

    def __repr__(self) -> str:
        options = f"method={self.method!r}, basis={self.basis!r}"
        return f"<Factorization Q {self.Q.shape}, R {self.R.shape}, {self.Q.dtype}, {options}>"

    def _repr_html_(self) -> str:
        spec = self._embedding.spec
        rows = {
            "Q": describe(self.Q),
            "R": describe(self.R),
            "method": self.method,
            "basis": f"{self.basis}: {PROMISES[self.basis]}",
            "sketch": f"{spec.kind}, {spec.size:,} rows, seed {spec.seed}",
        }
        if (measured := self.measured) is not None:
            figures = measured._asdict().items()
            rows["measured"] = ", ".join(f"{name} {value:.3g}" for name, value in figures if value is not None)
        return html_table("Randomized Householder QR: W = Q R", rows)


def qr(
    W: MatrixLike,
    *,
    method: str | None = None,
    basis: str = "conditioned",
    sketch: str = "sparse",
    sketch_size: int | None = None,
    seed: int = 0,
    block_size: int | None = None,
    storage_options: StorageOptions = None,
) -> Factorization:
    """Factor W = Q R by randomized Householder QR, lazily.

    By default Q is well conditioned but **not orthonormal**. Pass ``basis="orthonormal"`` for Q^H Q = I.

    Parameters
    ----------
    W : (n, m) array, path or URL
        A Dask, Zarr, NumPy, sparse, xarray, HDF5 or NetCDF array, or a data frame or Arrow table. A path may name
        a Zarr array, a .npy file, a Parquet or Delta table, or an array in an HDF5 or NetCDF file.
        ``persist()`` and ``compute()`` read it once. Other uses of Q read it again, and it must not change meanwhile.
    method : {"reconstruct", "tsqr", "block"}, optional
        recRHQR, randomized TSQR, or block RHQR (for thousands of columns). By default recRHQR, which for an
        orthonormal Q runs on each group of rows where that saves a read. `plan` says what is chosen.
    basis : {"conditioned", "sketch-orthonormal", "orthonormal"}
        The least that is promised of Q: cond(Q) <= 4; that, and Psi Q orthonormal; or Q orthonormal.
    sketch : {"sparse", "srht", "gaussian"}
        The distribution of Omega.
    sketch_size : int, optional
        The rows of Omega; max(4 m, 256) by default.
    seed : int
        Determines Omega.
    block_size : int, optional
        The most columns in a panel of ``method="block"``.
    storage_options : dict, optional
        Passed to fsspec when W is a URL.

    Returns
    -------
    Factorization
        Unpacks to Dask arrays Q (n, k) and R (k, m), with k = min(n, m) and diag(R) real and >= 0.

    Examples
    --------
    >>> import numpy as np, rhqr_dask as rq
    >>> W = np.random.default_rng(0).normal(size=(5000, 20))
    >>> Q, R = rq.qr(W).compute()
    >>> bool(np.allclose(Q @ R, W) and np.linalg.cond(Q) <= 4)
    True
    """
    common = CommonOptions(sketch, sketch_size, seed, storage_options)
    return Factorization._lazy(QRJob.of(W, method, basis, block_size, common))


@dataclass(frozen=True, kw_only=True)
class QRJob(Job):
    method: str | None
    basis: str
    block_size: int | None  # None unless block RHQR is used

    @classmethod
    def of(cls, W: MatrixLike, method: str | None, basis: str, block_size: int | None, common: CommonOptions) -> Self:
        if method is not None:
            check_choice("method", method, METHODS)
        check_choice("basis", basis, PROMISES)
        if block_size is not None:
            block_size = check_integer("block_size", block_size, 1)
            if method != "block":
                raise ValueError(f"block_size has no effect with method={method!r}. Drop it, or use method='block'.")
        panel = (block_size or block.DEFAULT_BLOCK_SIZE) if method == "block" else None
        W = as_array(W, storage_options=common.storage_options, panel=panel)
        # A wide matrix is its own sketch, and has no panels to work through.
        has_panels = method == "block" and W.shape[1] and not is_wide(W)
        block_size = block.block_size_for(W.chunks[1], block_size) if has_panels else None
        W = with_short_slabs(W, panel=block_size) if has_panels else W
        return cls(matrix=W, spec=common.spec(W.shape[1]), method=method, basis=basis, block_size=block_size)

    def _request(self) -> Request:
        return Request("W", self.matrix, self.spec, method=self.method, basis=self.basis, block_size=self.block_size)

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"method": self.method or "reconstruct"}

    def _add_tasks(self, graph: Graph, route: Route, purpose: Purpose) -> Built:
        reader = self._reader(graph, route, purpose)
        if self.block_size:
            stored = purpose.stores
            held = reader.hold or self.request.in_memory
            lot = open_scratch(graph, stored=stored, held=held, nbytes=self.matrix.nbytes)
            arrays = block.Sweep(reader, self.spec, graph, lot, stored).qr(self.basis, self.block_size)
        else:
            factors = self._factor(reader, route)
            R = graph.small_array("R", factors.R, (reader.k, reader.width), reader.dtype)
            if purpose is Purpose.VERIFIED:
                reader.witness = note_taker(reader, R, promised_sketching(reader, self.spec, self.method, self.basis))
            arrays = [factors.form_q(reader.k), R]
        return Built(graph, arrays, reader.record())
