"""The result of a principal component analysis, and its way to and from a Zarr store."""

from __future__ import annotations

import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from .._core.block_krylov import Convergence
from .._inputs import as_array, chunking, labelled
from .._inputs.labelled import MODE, Axes
from .._jobs.display import html_grid, shortened, text_grid
from .._kernels.arrays import Array, adjoint
from .._reads.progress import wants_progress
from .._store import Contents, Layout, Member, Stored, load, read, write
from .._store.labels import stored_axes, storing_axes
from . import affine
from .affine import Affine
from .components import Components
from .features import Features

_NO_LEDGER = np.zeros((0, 3), np.uint64)
_MEMBERS = ("components", "mean", "scale", "singular_values", "explained_variance", "explained_variance_ratio")


class Scores(NamedTuple):
    matrix: da.Array
    axes: Axes | None
    sources: Sequence[da.Array] = ()
    ledger: Array = _NO_LEDGER


def projection_on(found: Components) -> Affine:
    present = np.flatnonzero(~np.isnan(found.scale))
    M = adjoint(found.vectors[:, present]) / found.scale[present, None]
    return Affine(present, found.mean[present], M, np.zeros(M.shape[1]))


class PCAResult:
    """(X - mean) / scale is close to scores @ components. For an xarray, all of these are labelled.

    Attributes
    ----------
    components : (k, m) ndarray
        Orthonormal rows, each with its largest entry positive. NaN for a feature that was dropped.
    singular_values, explained_variance, explained_variance_ratio : (k,) ndarray
        A variance is a squared singular value over `rows` - 1. The ratio is to `total_variance`.
    total_variance : float
    mean, scale : (m,) ndarray
        Zeros without `center`, and ones without `scale`.
    rows : int
    columns : list or None
        The names of the features, if X was a table.
    convergence : Convergence or None
        The reads, residuals and errors of the iterative method.
    """

    def __init__(self, found: Components, features: Features, scores: Scores | None = None) -> None:
        self.convergence: Convergence | None = None
        self._found, self._features, self._scores = found, features, scores
        self.rows, self.columns = found.rows, features.names and list(features.names)
        s, freedom = found.singular_values, np.float64(found.rows - 1 or np.nan)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            self._values = np.array([s, s * s / freedom, np.square(s / found.total)])
            self.total_variance = float(np.square(found.total) / freedom)
        axes = features.axes
        self.components = self._labelled(found.vectors, None, axes)
        self.mean, self.scale = self._labelled(found.mean, axes), self._labelled(found.scale, axes)
        self.singular_values, self.explained_variance, self.explained_variance_ratio = (
            self._labelled(values, None) for values in self._values
        )

    def _leading(self, k: int) -> PCAResult:
        """The first k, without the scores and so without their source."""
        found = self._found
        return PCAResult(
            found._replace(vectors=found.vectors[:k], singular_values=found.singular_values[:k]), self._features
        )

    def _labelled(self, data: Any, *axes: Axes | None) -> Any:
        return labelled.label(data, *axes) if self._features.axes else data

    @property
    def scores(self) -> Any:
        """(n, k), lazily: the samples in terms of the components. A sample that was dropped has NaN."""
        if self._scores is None:
            raise AttributeError("A summary does not keep its rows, so this has no scores. Call transform(X).")
        return self._labelled(self._scores.matrix, self._scores.axes, None)

    def transform(self, X: Any, *, storage_options: Mapping[str, Any] | None = None) -> Any:
        """The scores of other samples, lazily. Features are matched by name if both have names. A gap gives NaN."""
        onto = projection_on(self._found)
        X, columns, samples = self._features.find(X, list(onto.columns), storage_options)
        scores = affine.apply({"X": X}, onto._replace(columns=columns))
        return labelled.label(scores, samples, None) if samples else scores

    def inverse_transform(self, Y: Any, *, storage_options: Mapping[str, Any] | None = None) -> Any:
        """The samples that have the scores Y, lazily."""
        found, samples = self._found, None
        if self._features.axes and labelled.is_data_array(Y):
            if MODE not in Y.dims:
                raise ValueError(f"Y has the dimensions {Y.dims}. Rename that of the components to {MODE!r}.")
            samples = Axes.of(Y, [dim for dim in Y.dims if dim != MODE])
            Y = labelled.as_matrix(Y, samples.dims, [MODE])
        Y, (k, m) = as_array(Y, "Y", storage_options=storage_options), found.vectors.shape
        if Y.shape[1] != k:
            raise ValueError(f"Y has {Y.shape[1]} columns, but there are {k} components. They must be equal.")
        rows = max(chunking.CHUNK_BYTES // (m * found.vectors.itemsize), 1)
        Y = Y.rechunk({0: rows if max(Y.chunks[0]) > rows else None, 1: -1})
        X = affine.apply({"Y": Y}, Affine(np.arange(k), np.zeros(k), found.vectors * found.scale, found.mean))
        return labelled.label(X, samples, self._features.axes) if samples else X

    def to_zarr(
        self,
        store: Any,
        *,
        overwrite: bool = False,
        resume: bool = False,
        storage_options: Mapping[str, Any] | None = None,
        progress: bool | None = None,
    ) -> PCAResult:
        """Write it as a Zarr group, with its scores if it has any, and return it as `open_zarr` would.

        The arguments are those of `Factorization.to_zarr`.
        """
        write(
            self._contents(),
            None,
            self._scores.sources if self._scores else [],
            store,
            Layout(None, None, None),
            overwrite=overwrite,
            resume=resume,
            storage_options=storage_options,
            progress=wants_progress(progress),
        )
        return self._from_store(read(store, storage_options))

    def _contents(self) -> Contents:
        found, scores, axes = self._found, self._scores, self._features.axes
        dims, shape = (tuple(map(str, axes.dims)), axes.shape) if axes else (("column",), (-1,))
        values = [
            found.vectors.reshape(len(found.vectors), *shape),
            found.mean.reshape(shape),
            found.scale.reshape(shape),
        ]
        dimensions = [(MODE, *dims), dims, dims, (MODE,), (MODE,), (MODE,)]
        members = {
            name: Member(_one_chunk(array), own)
            for name, array, own in zip(_MEMBERS, [*values, *self._values], dimensions, strict=True)
        }
        samples = scores.axes if scores else None
        if scores:
            along = str(samples.dims[0]) if samples and len(samples.dims) == 1 else "row"
            members["scores"] = Member(scores.matrix, (along, MODE))
        options: dict[str, Any] = {"rows": found.rows, "total": found.total, "columns": self._features.names}
        options["checksum"] = zlib.crc32(found.vectors.tobytes() + found.mean.tobytes() + found.scale.tobytes())
        for name, own in (("features", axes), ("samples", samples)):
            options[name] = own and storing_axes(own, members)
        ledger = _one_chunk(scores.ledger if scores else _NO_LEDGER)
        return Contents("pca", members, "scores" if scores else None, ledger, options)

    @classmethod
    def _from_store(cls, stored: Stored) -> PCAResult:
        vectors, mean, scale, s = (load(stored.arrays[name]) for name in _MEMBERS[:4])
        options = stored.options
        axes, samples = (options[name] and stored_axes(options[name], stored) for name in ("features", "samples"))
        found = Components(
            vectors.reshape(len(s), -1), s, options["total"], mean.ravel(), scale.ravel(), options["rows"]
        )
        scores = (
            Scores(stored.arrays["scores"], samples, (), stored.ledger.table) if "scores" in stored.arrays else None
        )
        return cls(found, Features(mean.size, options["columns"], axes), scores)

    def _table(self, most: int | None) -> tuple[str, list[list[str]]]:
        s, variance, ratio = self._values
        rows = [
            [str(i), f"{s[i]:.9g}", f"{variance[i]:.6g}", f"{ratio[i]:.2%}", f"{total:.2%}"]
            for i, total in enumerate(np.cumsum(ratio))
        ]
        title = f"Principal components of {self.rows:,} samples and {(~np.isnan(self._found.scale)).sum():,} features"
        return title, shortened([["mode", "singular value", "variance", "share", "sum"], *rows], most)

    def __str__(self) -> str:
        return text_grid(*self._table(None))

    def __repr__(self) -> str:
        return text_grid(*self._table(20))

    def _repr_html_(self) -> str:
        return html_grid(*self._table(20))


def _one_chunk(values: Array) -> da.Array:
    return da.from_array(values, chunks=-1, name=False)
