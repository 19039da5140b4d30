"""Samples that are dropped or have next to no weight leave no trace in a PCA, and get the right scores."""

import tracemalloc

import numpy as np
import pandas
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import rhqr_dask as rq
from tests.matrices import normal
from tests.probes import counted, lazy

SHAPES = [(200, 20), (20, 200)]
ITERATIVE = {"method": "iterative", "tol": 1e-12}


def half_zeros(n, m):
    return np.maximum(normal(n, m), 0)


def truth(X, w, scale):
    """The singular values and scale. Taking the heaviest sample from the others first keeps a constant exact."""
    X, w = X[w > 0], w[w > 0]
    Z = X - X[np.argmax(w)]
    Z = (Z - np.average(Z, 0, w)) * np.sqrt(w)[:, None]
    deviation = np.hypot.reduce(Z) / np.sqrt(w.sum())
    divisor = np.where(scale & (deviation > 0), deviation, 1)
    return np.linalg.svd(Z / divisor, compute_uv=False), divisor


def assert_true(p, X, w, scale):
    s, divisor = truth(X, w, scale)
    assert_allclose(p.scale, divisor, rtol=1e-12)
    assert_allclose(p.singular_values, s[: len(p.singular_values)], rtol=1e-12)
    assert_allclose(p.explained_variance_ratio, (s**2 / (s**2).sum())[: len(p.singular_values)], rtol=1e-11)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("value", "light"), [(1.7, 0), (1e15, 0), (1.7, 1e-24), (1e15, 1e-24), (1.7, 1e-7)])
@pytest.mark.parametrize("scale", [False, True])
def test_a_sparse_feature_that_is_constant_where_the_weight_is(shape, value, light, scale):
    X, w = half_zeros(*shape), np.abs(normal(shape[0], 1, seed=2))[:, 0]
    w[::3] = light
    X[:, 2] = value * (w > light)
    p = rq.pca(scipy.sparse.csr_array(X), 3, scale=scale, weights=w, **ITERATIVE)
    assert_true(p, X, w, scale)
    assert light or p.scale[2] == 1


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("exponent", [100, 290])
def test_sparse_features_of_any_size_are_scaled(shape, exponent):
    X = half_zeros(*shape) * np.logspace(-exponent, exponent, shape[1])
    assert_true(rq.pca(scipy.sparse.csr_array(X), 3, scale=True, **ITERATIVE), X, np.ones(len(X)), True)


def test_a_sparse_feature_of_ones_with_one_zero():
    X = half_zeros(100_000, 3)
    X[:, 1] = np.arange(len(X)) > 0
    p = rq.pca(scipy.sparse.csr_array(X), 1, scale=True, **ITERATIVE)
    assert p.scale[1] == pytest.approx(np.sqrt(len(X) - 1) / len(X), rel=1e-11)


def test_a_sparse_feature_that_only_samples_of_subnormal_weight_have():
    X, w = half_zeros(200, 20), np.r_[2.0**-1030, np.ones(128), np.zeros(71)]
    X[:, 4] = np.arange(200) == 0
    assert_true(rq.pca(scipy.sparse.csr_array(X), 3, scale=True, weights=w, **ITERATIVE), X, w, True)


@pytest.mark.parametrize("shape", [(2400, 1200), (1200, 2400)])
def test_a_full_sample_with_nearly_all_the_weight_does_not_make_the_others_dense_at_once(shape):
    X, w = normal(*shape) * (normal(*shape, seed=1) > 3), np.r_[1e9, np.ones(shape[0] - 1)]
    X[0] = 1
    A = scipy.sparse.csr_array(X)
    rq.pca(A[:20, :30], 1, **ITERATIVE)
    tracemalloc.start()
    p = rq.pca(A, 1, weights=w, method="iterative")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 2
    Z = (X - np.average(X, 0, w)) * np.sqrt(w)[:, None]
    assert_allclose(p.singular_values, np.linalg.norm(Z @ p.components[0]), rtol=1e-9)
    assert_allclose(p.total_variance, np.square(Z).sum() / (len(X) - 1), rtol=1e-9)


ROUTES = {
    "exact": (lambda X: lazy(X, 70), {}),
    "iterative": (lambda X: lazy(X, 70), ITERATIVE),
    "sparse": (scipy.sparse.csr_array, ITERATIVE),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("why", ["gap", "no weight", "weight 0"])
@pytest.mark.parametrize(("size", "scale"), [(1e20, False), (1e200, True)])
def test_a_huge_sample_that_does_not_count_leaves_no_trace(shape, route, why, size, scale):
    X, w = normal(*shape), np.ones(shape[0])
    X[3] = size
    X[3, 0] = np.nan if why == "gap" else size
    w[3] = {"gap": 1, "no weight": np.nan, "weight 0": 0}[why]
    given, options = ROUTES[route]
    p = rq.pca(given(X), 3, scale=scale, weights=w, missing="drop", **options)
    others = np.arange(len(X)) != 3
    assert_true(p, X, 1.0 * others, scale)
    scores = p.scores.compute()
    assert_allclose(scores[others], (X[others] - X[others].mean(axis=0)) / p.scale @ p.components.T, atol=1e-12)
    assert p.rows == len(X) - (why != "weight 0")
    assert_array_equal(np.isnan(scores[3]), why != "weight 0")


@pytest.mark.parametrize("shape", SHAPES)
def test_a_sample_of_weight_0_does_not_overflow_the_products(shape):
    X, w = half_zeros(*shape) * 1e-10, 1.0 * (np.arange(shape[0]) != 3)
    X[3] = 1.7e308
    assert_true(rq.pca(scipy.sparse.csr_array(X), 3, weights=w, **ITERATIVE), X, w, False)


@pytest.mark.parametrize(("size", "reads"), [(1, 2), (30, 2), (1e4, 3), (1e20, 3)])
@pytest.mark.parametrize("where", [slice(None), slice(5, 6)], ids=["all", "one"])
def test_a_wide_matrix_is_read_again_only_if_a_dropped_sample_has_cost_digits(size, reads, where, tmp_path):
    X = normal(20, 200)
    X[3, where] = size
    X[3, 0] = np.nan
    given, log = counted(lazy(X, (20, 70)), tmp_path)
    assert_true(rq.pca(given, 5, missing="drop"), X, 1.0 * (np.arange(20) != 3), False)
    assert log.reads() == reads


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("method", ["exact", "iterative"])
def test_a_sample_that_is_dropped_for_its_weight_has_no_scores(shape, method, tmp_path):
    X, lacks = np.float32(normal(*shape)), np.arange(shape[0]) % 7 == 2
    p = rq.pca(lazy(X, 70), 2, weights=np.ma.array(np.ones(len(X), "f4"), mask=lacks), missing="drop", method=method)
    for scores in (p.scores.compute(), p.to_zarr(tmp_path).scores.compute()):
        assert scores.dtype == np.float32 and np.isnan(scores[lacks]).all()
        assert_allclose(scores[~lacks], p.transform(X[~lacks]), atol=1e-5)


def test_a_row_of_a_table_that_lacks_its_weight_has_no_scores():
    table = pandas.DataFrame(normal(50, 3), columns=list("abc")).assign(w=np.r_[np.nan, np.ones(49)])
    scores = rq.pca(table, 2, weights="w", missing="drop").scores.compute()
    assert_array_equal(np.isnan(scores), np.repeat(table[["w"]].isna(), 2, axis=1))


@pytest.mark.parametrize("light", [0, 1e-30, 1e-12])
@pytest.mark.parametrize(("k", "rank", "reads"), [(3, 20, 0), (18, 20, 1), (5, 3, 1)])
def test_the_scores_of_a_wide_matrix_are_its_transform_whatever_the_weights(light, k, rank, reads, tmp_path):
    X, w = normal(20, rank) @ normal(rank, 200, seed=1), np.r_[np.full(5, light), np.ones(14), np.nan]
    X[:5] = normal(5, 200, seed=2)
    given, log = counted(lazy(X, (20, 70)), tmp_path)
    p = rq.pca(given, k, weights=w, missing="drop")
    assert log.reads() == 2
    scores = p.scores.compute()
    assert log.reads() == reads
    assert_allclose(scores[:-1], (X[:-1] - p.mean) @ p.components.T, atol=1e-12)
    assert np.isnan(scores[-1]).all()
    assert_array_equal(p.to_zarr(tmp_path / "p").scores, scores)
