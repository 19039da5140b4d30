"""`pca`."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .._inputs import Axes, Problem, labelled, take_problem, uncut
from .._jobs import iterates
from .._kernels import eps, working_dtype
from .._linalg.iterative import Stopping, checked_k
from .._reads import is_wide, keeping_bundles, short_side, wants_progress
from .._types import MatrixLike, StorageOptions, is_known
from . import components, pca_iterative, pca_leading, pca_means, pca_wide, triangle
from .affine import Features, plain_names
from .pca_result import Analysis, PCAResult
from .preparation import Preparation, naming_columns

_FOR_GAPS = {
    "X": "With missing='mean' (--missing mean), each counts as the mean of its feature.",
    "weights": "missing='mean' fills no weights, but a weight of 0 keeps a sample out of the fit.",
}


def pca(
    X: MatrixLike,
    k: int | None = None,
    *,
    dim: Hashable | Sequence[Hashable] | None = None,
    center: bool = True,
    scale: bool = False,
    weights: MatrixLike | None = None,
    missing: str = "raise",
    method: str | None = None,
    tol: float | None = None,
    max_reads: int | None = None,
    storage_options: StorageOptions = None,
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
    missing : {"raise", "drop", "mean"}
        "drop" leaves out the features that are missing in every sample, and then the samples that have a gap.
        "mean" leaves out those features too, and counts any other gap as the weighted mean of its feature, also in
        `scores` and `transform`. That takes one more read if X is tall and the method is not iterative.
    method, tol, max_reads
        As for `svd`. Unless `method` is "exact", a few components of float32 data may be found from products in
        float32. Their singular values are then right to 100 eps of the largest.
    storage_options, progress
        As for `summarize`.

    Examples
    --------
    >>> import numpy as np, rhqr_dask as rq
    >>> X = np.random.default_rng(0).normal(size=(5000, 3)) * [1, 10, 1] + 7
    >>> p = rq.pca(X, 1)
    >>> abs(p.components.round(1)), p.explained_variance_ratio.round(2), p.scores.shape
    (array([[0., 1., 0.]]), array([0.98]), (5000, 1))
    """
    k = checked_k(k, method)
    preparation = Preparation.of(missing, center=center, scale=scale, drop_features=True, may_fill=True)
    stopping = Stopping.checked(tol, max_reads)
    shown = wants_progress(progress)
    problem = take_dataset(X, k, method, dim, weights, storage_options=storage_options)
    n, m = problem.A.shape
    components.count(k, n if is_known(n) else m, m)
    analyze = functools.partial(_analyze, k=k, method=method, preparation=preparation, stopping=stopping)
    analysis = analyze(problem, progress=shown)
    if (given := uncut(problem.A)) is not problem.A:
        analysis = analysis._replace(uncut=functools.partial(analyze, problem._replace(A=given), progress=False))
    features = Features(m, plain_names(problem.names.get("X")), problem.features, problem.was_unnamed)
    return PCAResult(analysis, features, problem.samples)


def _analyze(
    problem: Problem, k: int | None, method: str | None, preparation: Preparation, stopping: Stopping, progress: bool
) -> Analysis:
    with naming_columns(problem.names, _FOR_GAPS), keeping_bundles():
        if k and iterates(short_side(problem.A), k, method):
            analyze = pca_iterative.analyze_wide if is_wide(problem.A) else pca_iterative.analyze_tall
            return analyze(problem, k, preparation, stopping, progress)
        if is_wide(problem.A):
            return pca_wide.analyze(problem, k, preparation, progress)
        return _analyze_tall(problem, k, method, preparation, progress)


def _analyze_tall(
    problem: Problem, k: int | None, method: str | None, preparation: Preparation, progress: bool
) -> Analysis:
    passes = triangle.passes_over(problem, "X", progress)
    present = np.ones(passes.width, bool)
    if preparation.fills:
        means = pca_means.read(passes, preparation)
        present = means.present
        components.count(k, means.rows if means.weight else 0, int(present.sum()))
        preparation = preparation._replace(fill=means.mean)
    found = None
    if k and method is None and pca_leading.suits(problem, k, preparation):
        found = pca_leading.components_of(pca_leading.moments_of(passes, k, preparation.fill), k, present)
    if found is None:
        compressed = triangle.compress(passes, preparation)
        present = present & compressed.present
        data_eps = eps(working_dtype(problem.A.dtype))
        found = components.of_triangle(compressed.data, present, k, preparation, data_eps, exact=method == "exact")
    return Analysis.after(passes, found if preparation.fill is None else found.filling(preparation.fill, preparation))


def take_dataset(X: MatrixLike, k: int | None, method: str | None, dim: Any, weights: Any, **options: Any) -> Problem:
    """The input of `pca`, with the `options` of take_problem. An xarray is flattened into samples and features."""
    X = labelled.with_labels(X, "X", dim, options.get("storage_options"))
    samples = features = None
    if labelled.is_data_array(X):
        samples = Axes.of(X, labelled.sample_dims(X, dim, "X"))
        features = Axes.of(X, [other for other in X.dims if other not in samples.dims])
        weights = labelled.flat_weights(weights, samples) if labelled.is_data_array(weights) else weights
        X = labelled.as_matrix(X, samples.dims, features.dims, by_long_side=True)
    stays_sparse = functools.partial(iterates, k=k, method=method)
    problem = take_problem(X, None, weights, label="X", stays_sparse=stays_sparse, by_long_side=True, **options)
    return problem._replace(samples=samples, features=features) if samples else problem  # a Problem keeps its own
