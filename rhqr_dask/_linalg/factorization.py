"""The result of `qr`, and its way to and from a Zarr store."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import dask.array as da
from dask.task_spec import DataNode, GraphNode

from .._inputs import as_array, is_in_memory
from .._jobs.display import describe, html_table
from .._jobs.memory import refuse_if_result_too_large, refuse_if_too_large
from .._jobs.result import Arrays
from .._kernels.arrays import Array
from .._methods.embedding import Embedding
from .._reads.annotations import as_now
from .._reads.execute import collect
from .._reads.progress import wants_progress
from .._reads.shapes import aligned, chunked_like
from .._sketch import SketchSpec
from .._store import Layout, Stored, read, write
from .diagnostics import Diagnostics, diagnose
from .recipe import PROMISES, QRRecipe, qr_contents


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
    ) -> None:
        self.Q, self.R = Q, R
        self._ledger, self._embedding, self._options, self._source = ledger, embedding, options, source
        self._made_by: tuple[QRRecipe, list[str]] | None = None
        self._held: list[da.Array] | None = None

    def _follow(self, recipe: QRRecipe) -> None:
        self._made_by = recipe, [part.name for part in super()._parts()]
        self._build, self._again = as_now(recipe.build), as_now(recipe.again)

    @property
    def _recipe(self) -> QRRecipe | None:
        """How Q and R come about, unless they have been persisted, stored or replaced since."""
        same = self._made_by and self._made_by[1] == [part.name for part in super()._parts()]
        return self._made_by[0] if self._made_by and same else None

    def _parts(self) -> list[da.Array]:
        """Computed as a whole, Q takes the room of W anyway. So W is held in its place, and read once."""
        if (recipe := self._recipe) is None or is_in_memory(recipe.W):
            return super()._parts()
        self._held = self._held or self._build(keep=True)[1]
        return self._held

    def _rebuild(self, graph: Mapping[Any, Any], *, rename: Mapping[str, str] | None = None) -> Factorization:
        first = graph.get((self._parts()[0].name, 0, 0))
        if self._recipe and not rename and isinstance(first, GraphNode) and not isinstance(first, DataNode):
            return self  # it was only optimized, and its lazy Q must not come to hold W
        rebuilt = super()._rebuild(graph, rename=rename)
        rebuilt.Q = chunked_like(rebuilt.Q, self.Q)
        rebuilt._made_by = rebuilt._held = None
        return rebuilt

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
        if (recipe := self._recipe) and scheduler is None:
            refuse_if_too_large(recipe.W, recipe.cost)

    def persist(self, **kwargs: Any) -> Factorization:
        """Compute Q and R and keep them in memory: on a cluster, in the background and on the workers."""
        self._check_fit(kwargs.get("scheduler"))
        refuse_if_result_too_large([self.Q], kwargs.get("scheduler"))
        return super().persist(**kwargs)

    def compute(self, **kwargs: Any) -> QRResult:
        """Q and R as NumPy arrays."""
        self._check_fit(kwargs.get("scheduler"))
        refuse_if_result_too_large([self.Q], kwargs.get("scheduler"), here=True)
        return QRResult(*collect(self._parts()[:2], **kwargs))

    def sketch(self, X: Any) -> da.Array:
        """Psi X, lazily, for the Psi of this factorization. X is (n,) or (n, p)."""
        return self._embedding.apply(X, self._ledger)

    def diagnostics(self, *, source: Any = None, progress: bool | None = None) -> Diagnostics:
        """Measure cond(Q), the backward error and the loss of orthogonality now, in one more read.

        The result prints as a table, with each figure beside what the basis promises.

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
        Q = aligned(self.Q, sizes, "Q", "W")
        return diagnose(W, Q, self.R, self._ledger, self._embedding, self.basis, wants_progress(progress))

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
        self._check_fit()
        write(
            qr_contents(self.Q, self.R, self._ledger, self._options),
            self._again if self._recipe else None,
            [] if self._source is None else [self._source],
            store,
            Layout.checked(chunks, shards, compressor),
            overwrite=overwrite,
            resume=resume,
            storage_options=storage_options,
            progress=wants_progress(progress),
        )
        stored = self._from_store(read(store, storage_options))
        if (W := self._source) is not None:
            # The run has counted the rows of any chunks whose sizes were unknown.
            stored._source = da.Array(W.dask, W.name, (stored._embedding.sizes, W.chunks[1]), meta=W)
        return stored

    @classmethod
    def _from_store(cls, stored: Stored) -> Factorization:
        (Q, R), options = stored.arrays.values(), stored.options
        spec = SketchSpec(options["sketch"], options["sketch_size"], options["seed"], R.shape[1])
        embedding = Embedding(spec, stored.ledger.sizes, per_chunk=options["method"] == "tsqr")
        return cls(Q, R, da.from_array(stored.ledger.table, chunks=-1), embedding, options, None)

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
