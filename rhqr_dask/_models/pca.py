"""`pca`."""

import itertools
import uuid
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from .._core.factorizations import householder_qr, svd
from .._inputs import Problem, is_sparse, labelled, take_problem
from .._inputs.labelled import Axes
from .._inputs.listing import warn_of_absent_chunks
from .._inputs.recognize import for_products
from .._inputs.table import RowChunks
from .._jobs.memory import footprint, local_memory, refuse_if_too_large, row_bytes
from .._kernels.arrays import Array, adjoint, working_dtype
from .._kernels.threads import one_blas_thread
from .._linalg import iterative
from .._methods import routes
from .._reads.execute import now
from .._reads.graph import Graph
from .._reads.progress import wants_progress
from .._reads.reader import Reader
from .._reads.shapes import adjoint_of
from .._sketch import SketchSpec, check_integer
from . import affine, components, iterative_pca, wide_pca
from .components import Components
from .features import Features, plain_names
from .gathering import Options, drops, gather, naming_columns, sample_weights, side_by_side
from .principal import PCAResult, Scores, projection_on
from .wide_pca import Treatment


class Samples(NamedTuple):
    """The input of `pca` as a matrix, and the labels of its two axes."""

    problem: Problem
    rows: Axes | None
    columns: Axes | None


def pca(
    X: Any,
    k: int | None = None,
    *,
    dim: Any = None,
    center: bool = True,
    scale: bool = False,
    weights: Any = None,
    missing: str = "raise",
    method: str | None = None,
    tol: float | None = None,
    max_reads: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> PCAResult:
    """The k leading principal components of the rows of X, now: as a rule in one read, or two if X is wide.

    Parameters
    ----------
    X : (n, m) array, data frame, path or URL
        Any input of `qr`, or an xarray of any dimension.
    k : int, optional
        By default all that there are.
    dim : name or list of names, optional
        The dimensions of an xarray that hold the samples. All others hold the features.
    center, scale : bool
        Subtract the mean of each feature; divide by its standard deviation, as scikit-learn's StandardScaler does.
    weights : (n,) array or name of a column, optional
        One for each sample, as for `summarize`.
    missing : {"raise", "drop"}
        "drop" leaves out the features that are missing in every sample, and then the samples that have a gap.
    method, tol, max_reads
        As for `svd`.
    storage_options, progress
        As for `summarize`.

    Returns
    -------
    PCAResult

    Examples
    --------
    >>> import numpy as np, rhqr_dask as rq
    >>> X = np.random.default_rng(0).normal(size=(5000, 3)) * [1, 10, 1] + 7
    >>> p = rq.pca(X, 1)
    >>> abs(p.components.round(1)), p.explained_variance_ratio.round(2), p.scores.shape
    (array([[0., 1., 0.]]), array([0.98]), (5000, 1))
    """
    k = None if k is None else check_integer("k", k, 1)
    options = Options(k, bool(center), bool(scale), drops(missing), wants_progress(progress))
    X = labelled.with_labels(X, "X", dim, storage_options) if not isinstance(X, Samples) else X
    problem, samples, axes = take_samples(X, dim, weights, storage_options)
    n, m = problem.A.shape
    stopping, convergence = iterative.choose((n, m), k, method, tol, max_reads), None
    if stopping and is_sparse(problem.A) and not axes:
        problem = problem._replace(A=for_products(X.problem.A if isinstance(X, Samples) else X, "X", None))
    components.count(k, m if np.isnan(n) else n, m)
    with naming_columns(problem.names):
        if stopping:
            found, scores, convergence = (iterative_pca.wide if n < m else iterative_pca.tall)(
                problem, options, stopping
            )
        else:
            found, scores = (_wide if n < m else _tall)(problem, options)
    result = PCAResult(found, Features(m, plain_names(problem.names.get("X")), axes), scores._replace(axes=samples))
    result.convergence = convergence
    return result


def take_samples(
    X: Any,
    dim: Any,
    weights: Any,
    storage_options: Mapping[str, Any] | None,
    columns: Sequence[Any] | None = None,
    rows: RowChunks = None,
) -> Samples:
    if isinstance(X, Samples):
        return X
    X, samples, features = labelled.with_labels(X, "X", dim, storage_options), None, None
    if labelled.is_data_array(X):
        dims = labelled.sample_dims(X, dim, "X")
        samples, features = Axes.of(X, dims), Axes.of(X, [other for other in X.dims if other not in dims])
        weights = _flat_weights(weights, samples) if labelled.is_data_array(weights) else weights
        X = labelled.as_matrix(X, samples.dims, features.dims)
    problem = take_problem(X, None, weights, label="X", storage_options=storage_options, columns=columns, rows=rows)
    return Samples(problem, samples, features)


def _flat_weights(weights: Any, samples: Axes) -> Any:
    if others := [dim for dim in weights.dims if dim not in samples.dims]:
        raise ValueError(
            f"weights is for the samples, along {samples.dims}, but has the dimensions {others}. To weight the "
            "features, as by their area, pass X * numpy.sqrt(weights)."
        )
    sizes = dict(zip(samples.dims, samples.shape, strict=True))
    weights = weights.expand_dims({dim: size for dim, size in sizes.items() if dim not in weights.dims})
    labelled.require_same(weights, samples, "weights", "X")
    return labelled.as_matrix(weights, samples.dims, ())


def _tall(problem: Problem, options: Options) -> tuple[Components, Scores]:
    arrays = side_by_side(problem, "X")
    (data, present), ledger = gather(arrays, options.drop, options.drop, options.progress)
    with one_blas_thread():
        found = components.of_triangle(data, present, options.k, options.center, options.scale)
    return found, Scores(affine.apply(arrays, projection_on(found), ledger), None, list(arrays.values()), ledger)


def _wide(problem: Problem, options: Options) -> tuple[Components, Scores]:
    """With the treated X^H = Q R and R sqrt(w) = U S V^H, the components are (Q U)^H and the scores R^H U."""
    X, weights = problem.A, sample_weights(problem, options.drop)
    (n, m), tall = X.shape, adjoint_of(X)
    if (nbytes := 4 * (options.k or n) * m * 8) > local_memory():
        raise MemoryError(
            f"{options.k or n:,} components of {m:,} features do not fit this machine. Ask for fewer, such as "
            f"k={max(int((options.k or n) * local_memory() / nbytes / 2), 1)}."
        )
    route = routes.tree(tall.chunks[0], n, row_bytes(tall), "it takes one read")
    refuse_if_too_large(tall, footprint(tall, SketchSpec.promising("sparse", None, 0, n), route), "X.T")
    warn_of_absent_chunks([X])
    assert route.groups is not None

    reads = itertools.count()

    def reader() -> Reader:
        graph = Graph(uuid.uuid4().hex, inputs=[X])
        graph.reads_before = next(reads)
        return Reader.of_adjoint(graph, X, "X").in_double()

    def treatment(kept: Array) -> Treatment:
        shares = np.where(kept, weights, 0)
        components.count(options.k, int(kept.sum()) if shares.any() else 0, m)
        return Treatment(shares / shares.sum(), options.center, options.scale, options.drop)

    def factor(kept: Array) -> tuple[Array, Array, Array]:
        tree = wide_pca.factor(reader(), treatment(kept), route.groups or ())
        (triangle, incomplete), ledger = now(
            tree.reader.graph, tree.root, tree.reader.ledger, progress=options.progress
        )
        return triangle.R, incomplete, ledger

    R, incomplete, ledger = factor(kept := ~np.isnan(weights))
    if (kept & incomplete).any():  # the means, and any deviations, are those of the samples that stay
        kept &= ~incomplete
        R = factor(kept)[0] if options.scale else R - (R @ treatment(kept).shares)[:, None] * options.center
    roots = np.sqrt(np.where(kept, weights, 0))
    with one_blas_thread():
        U, s, Vh = svd(R * roots)
    k = components.count(options.k, int(kept.sum()), m)
    second = reader().with_ledger(ledger)
    M = second.graph.constant("vectors", roots[:, None] * adjoint(Vh[:k]))
    (table,) = now(second.graph, wide_pca.features(second, treatment(kept), M), progress=options.progress)
    present = ~np.isnan(table[:, -1])
    k = components.count(options.k, int(kept.sum()), int(present.sum()))
    # Dividing by s would do, but for small singular values the vectors would not be orthogonal.
    vectors = adjoint(householder_qr(table[present, :k])[0])
    phases = components.phases(vectors)
    scores = np.where((~incomplete)[:, None], adjoint(R) @ U[:, :k] * phases, np.nan)
    found = Components(
        components.spread(vectors / phases[:, None], present),
        s[:k],
        components.norm(s[:, None]),
        table[:, -2].conj(),
        table[:, -1].real,
        int(kept.sum()),
    )
    return found, Scores(da.from_array(scores.astype(working_dtype(X.dtype)), name=False), None, [X])
