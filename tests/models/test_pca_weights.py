"""Samples that are dropped or have next to no weight leave no trace in a PCA, and get the right scores."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import rhqr_dask as rq
from tests.matrices import normal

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


@pytest.mark.parametrize("shape", [(3000, 1500), (1500, 3000)])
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
