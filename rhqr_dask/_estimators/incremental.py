"""`IncrementalPCA`."""

from typing import ClassVar, Self

import dask.array as da
import numpy as np

from .._core import factorizations
from .._inputs import Problem
from .._kernels import Array, column_norms
from .._models.components import norm, phases
from .._models.pca import pca
from .._reads import Chunk, Graph, Reader
from .._types import MatrixLike
from . import arguments
from .arguments import FLAG, NONE, Rule, either, integer_from
from .decomposition import Decomposition, Spectrum, analyze, keeps_no_summary, require_enough


class IncrementalPCA(Decomposition):
    """Principal components of rows that come in batches, as scikit-learn's, but equal to those of `PCA`.

    Only if `summary_` is None does `partial_fit` forget the other components after each batch, as scikit-learn's does.

    Parameters
    ----------
    n_components : int, optional
        By default as many as the first batch has.
    whiten : bool
        Give the scores a variance of 1.
    batch_size : int, optional
        It only limits that default, since `fit` reads X by its own chunks.
    copy : bool
        Without effect. X is never changed.

    Attributes
    ----------
    summary_ : Summary or None
        None if the first batch was wide with over 1,000 features, or large enough for iteration.

    The others are scikit-learn's. The methods follow changes to `components_`, `mean_` and the variances.
    """

    _rules: ClassVar[dict[str, Rule]] = {
        "n_components": either(integer_from(1), NONE),
        "copy": FLAG,
        "batch_size": either(integer_from(1), NONE),
    }

    def __init__(
        self, n_components: int | None = None, *, whiten: bool = False, copy: bool = True, batch_size: int | None = None
    ) -> None:
        self.n_components = n_components
        self.whiten = whiten
        self.copy = copy
        self.batch_size = batch_size

    def fit(self, X: MatrixLike, y: object = None) -> Self:
        """Find the components of the rows of X, and forget earlier batches. `y` is ignored."""
        arguments.check(self, self._rules)
        problem = self._take(X, reset=True, k=self.n_components)
        self.batch_size_ = self.batch_size or 5 * self.n_features_in_
        found = analyze(problem, self.n_components)
        k = self.n_components or min(len(found.singular_values), self.batch_size_)
        return self._keep(found, k, _norms(found, problem.A))

    def partial_fit(self, X: MatrixLike, y: object = None, check_input: bool = True) -> Self:
        """Add the rows of X. `y` is ignored, and so is `check_input`: the read checks X in any case."""
        arguments.check(self, self._rules)
        if not hasattr(self, "summary_"):
            return self._start(self._take(X, reset=True, k=self.n_components))
        k = self.n_components_
        if self.n_components not in (None, k):
            raise ValueError(
                f"n_components is {self.n_components}, but earlier batches were fitted with {k}. Set it back, or "
                "call fit to start again."
            )
        problem = self._take(X, reset=False)
        if self.summary_ is None:
            return self._merge(Spectrum.of(pca(problem, progress=False), None))
        summary = self._grown(problem)
        found = Spectrum.of(summary.pca(k), summary)
        return self._keep(found, k, _norms(found, problem.A))

    def _start(self, problem: Problem) -> Self:
        if keeps_no_summary(problem.A, self.n_components):
            found = analyze(problem, self.n_components)
        else:
            summary = self._grown(problem)
            require_enough(self.n_components, summary.rows, self.n_features_in_)
            found = Spectrum.of(summary.pca(self.n_components), summary)
        return self._keep(found, len(found.singular_values), _norms(found, problem.A))

    def _merge(self, batch: Spectrum) -> Self:
        """The components kept so far, all those of the batch and the step between their means stand for the rows."""
        before = int(self.n_samples_seen_)
        rows = before + batch.rows
        step = batch.mean - self.mean_
        new = np.vstack([batch.singular_values[:, None] * batch.vectors, np.sqrt(before * batch.rows / rows) * step])
        _, s, Vh = factorizations.svd(np.vstack([self.singular_values_[:, None] * self.components_, new]))
        k = self.n_components_
        norms = np.hypot(np.sqrt(self.var_ * before), column_norms(new))
        mean = self.mean_ + step * (batch.rows / rows)
        vectors = Vh[:k] / phases(Vh[:k])[:, None]
        return self._keep(Spectrum(vectors, s[:k], norm(norms), mean, rows, summary=None), k, norms)

    def _keep(self, found: Spectrum, k: int, norms: Array) -> Self:
        """`norms` are those of the centred features."""
        self.n_samples_seen_ = found.rows
        self.var_ = np.square(norms) / found.rows
        return self._adopt(found, k)


def _norms(found: Spectrum, X: da.Array) -> Array:
    """Those of the centred features. Without a summary or all components they take a read of X, the fitted rows."""
    if found.summary is not None:
        return column_norms(found.summary._data.projection.R[1:, 1:])
    if len(found.singular_values) == min(found.rows, len(found.mean)):
        return column_norms(found.singular_values[:, None] * found.vectors)
    graph = Graph(inputs=[X])
    reader = Reader.of(graph, {"X": X}, dtype=found.mean.dtype)
    reader.map("squares", _squares, graph.constant("mean", found.mean))
    squares = graph.array("squares", ((1,) * len(reader.sizes), (len(found.mean),)), float)
    return np.sqrt(squares.sum(axis=0).compute())


def _squares(chunk: Chunk, mean: Array) -> Array:
    """The sum of squares of each column about its mean, as a row. A sparse chunk stays sparse."""
    total = np.zeros((1, chunk.width))
    for _, piece in chunk.pieces(0):
        if isinstance(piece, np.ndarray):
            total += np.square(column_norms(piece - mean))
        else:
            absent = piece.shape[0] - np.bincount(piece.indices, minlength=chunk.width)
            total += np.bincount(piece.indices, np.square(np.abs(piece.data - mean[piece.indices])), chunk.width)
            total += absent * np.square(np.abs(mean))
    return total
