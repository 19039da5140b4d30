"""missing="mean" gives the PCA of the matrix whose gaps hold the means, on every route."""

import dask.array as da
import numpy as np
import pandas
import pytest
import scipy.sparse
import xarray
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import decomposition, impute, pipeline, preprocessing

import rhqr_dask as rq
from rhqr_dask._jobs import routes
from rhqr_dask._models import affine, pca_wide
from rhqr_dask._reads import Chunk, groups
from tests.matrices import normal
from tests.probes import counted, lazy, stored

SHAPES = [(600, 24), (24, 600)]
EPS = float(np.finfo("f4").eps)
ITERATIVE = {"method": "iterative", "tol": 1e-12}
ROUTES = {
    "exact": (lambda X: lazy(X, 150), {}),
    "iterative": (lambda X: lazy(X, 150), ITERATIVE),
    "sparse exact": (scipy.sparse.csr_array, {}),
    "sparse iterative": (scipy.sparse.csr_array, ITERATIVE),
}


def with_gaps(X, share=0.1, seed=7):
    return np.where(np.random.default_rng(seed).random(X.shape) < share, np.nan, X).astype(X.dtype)


def genotypes(n, m):
    """Four populations, one after the other."""
    random = np.random.default_rng(0)
    frequencies = random.uniform(0.05, 0.6, (4, m))
    return with_gaps(random.binomial(2, frequencies[4 * np.arange(n) // n]).astype(float))


def imputed(X, w=None):
    """In double precision, without the features that no sample of any weight has."""
    X, w = X.astype(np.result_type(X, float)), np.ones(len(X)) if w is None else w
    present = w @ ~np.isnan(X) > 0
    X = X[:, present]
    return np.where(np.isnan(X), w @ np.nan_to_num(X) / (w @ ~np.isnan(X)), X), present


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("scale", [False, True])
def test_it_follows_scikit_learns_imputer(shape, route, scale):
    X, new = genotypes(*shape), with_gaps(normal(5, shape[1]), 0.3)
    X[: len(X) // 2, 3] = X[4] = np.nan  # whole chunks lack a feature, and a sample lacks all
    as_given, options = ROUTES[route]
    p = rq.pca(as_given(X), 3, missing="mean", scale=scale, **options)
    scaler, pca = preprocessing.StandardScaler(with_std=scale), decomposition.PCA(3, svd_solver="full")
    peer = pipeline.make_pipeline(impute.SimpleImputer(), scaler, pca).fit(X)
    for name in ("singular_values", "explained_variance", "explained_variance_ratio"):
        assert_allclose(getattr(p, name), getattr(pca, f"{name}_"), rtol=1e-11)
    assert_allclose(p.mean, np.nanmean(X, axis=0), rtol=1e-13)
    assert_allclose(p.scale, scaler.scale_ if scale else 1, rtol=1e-13)
    atol = 1e-5 if options else 1e-11  # iteration leaves the vectors right to the root of tol
    assert_allclose(p.components, pca.components_, atol=atol)
    assert_allclose(p.scores, peer.transform(X), atol=10 * atol)
    assert_allclose(p.transform(as_given(new)), peer.transform(new), atol=10 * atol)
    assert p.rows == len(X)


@pytest.mark.parametrize("shape", SHAPES)
def test_it_follows_statsmodels(shape):
    multivariate = pytest.importorskip("statsmodels.multivariate.pca")
    X = genotypes(*shape)
    X = X[:, np.nanstd(X, axis=0) > 0]
    p, peer = rq.pca(X, 3, missing="mean", scale=True), multivariate.PCA(imputed(X)[0], 3)
    assert_allclose(p.singular_values**2, peer.eigenvals, rtol=1e-11)
    assert_allclose(p.inverse_transform(p.scores), peer.projection, atol=1e-10)


@given(
    shape=st.tuples(st.integers(1, 9), st.integers(1, 9)),
    center=st.booleans(),
    scale=st.booleans(),
    weighted=st.booleans(),
    dtype=st.sampled_from([float, complex]),
    route=st.sampled_from(list(ROUTES)),
    share=st.sampled_from([0, 0.2, 0.6]),
    seed=st.integers(0, 99),
)
def test_the_definition_holds_for_any_gaps(shape, center, scale, weighted, dtype, route, share, seed):
    random = np.random.default_rng(seed)
    X = with_gaps((normal(*shape, dtype, seed) + 3) * (random.random(shape) < 0.7), share, seed + 1)
    w = random.choice([0, 0.5, 3], len(X)) if weighted else np.ones(len(X))
    full, present = imputed(X, w)
    assume(present.any())
    mean = np.average(full, 0, w)
    deviation = np.sqrt(np.average(abs(full - mean) ** 2, 0, w))
    Z = (full - center * mean) / np.where(scale & (deviation > 1e-14), deviation, 1)
    s = np.linalg.svd(Z * np.sqrt(w)[:, None], compute_uv=False)

    matrix = scipy.sparse.csr_array(X) if "sparse" in route else lazy(X, 3)
    options = {"center": center, "scale": scale, "weights": w if weighted else None, **ROUTES[route][1]}
    p = rq.pca(matrix, len(s), missing="mean", **options)
    assert_allclose(p.singular_values, s, atol=1e-11 * max(s[0], 1))
    assert_array_equal(np.isnan(p.components), np.tile(~present, (len(s), 1)))
    scores = Z @ p.components[:, present].conj().T
    assert_allclose([p.scores, p.transform(matrix)], [scores, scores], atol=1e-11 * max(s[0], 1))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("route", ROUTES)
def test_features_that_are_empty_constant_or_far_from_zero(shape, route):
    X, w = with_gaps(normal(*shape).round(2)), np.arange(shape[0]) % 3 * 0.7
    X[:, 0] = np.nan
    X[:, 1] = np.where(w > 0, np.nan, 1e20)
    X[:, 2] = X[:, 2] * 0 + 0.1
    X[:, 3] = np.where(w > 0, X[:, 3] * 0 + 1e15 / 7, 0)
    X[:, 4] = (X[:, 4] + 1.7e9) - 1.7e9
    full = imputed(X[:, 4:], w)[0]
    X[:, 4] += 1.7e9
    as_given, options = ROUTES[route]
    p = rq.pca(as_given(X), 3, missing="mean", scale=True, weights=w, **options)
    assert np.isnan([*p.components[:, :2], p.mean[:2], p.scale[:2]]).all()
    assert_array_equal([p.mean[2:4], p.scale[2:4]], [[0.1, 1e15 / 7], [1, 1]])
    Z = (full - np.average(full, 0, w)) * np.sqrt(w)[:, None]
    s = np.linalg.svd(Z / np.linalg.norm(Z, axis=0) * np.sqrt(w.sum()), compute_uv=False)
    assert_allclose(p.singular_values, s[:3], rtol=1e-8)  # a mean near 1.7e9 is rounded by 1e-7
    assert np.isfinite(p.scores).all()


@pytest.mark.parametrize(
    ("shape", "method"), [((3000, 168), None), ((3000, 168), "exact"), ((40, 900), None), ((40, 900), "exact")]
)
def test_float32_with_a_large_mean_is_filled_in_double_precision(shape, method, monkeypatch, tmp_path):
    monkeypatch.setattr(groups, "TALL_GROUP_BYTES", 0)
    if method is None:
        monkeypatch.setattr(routes, "GRAM_COLUMNS", 40)
        monkeypatch.setattr(pca_wide, "_by_tree", None)
    X = np.float32(genotypes(*shape) + 1e6)
    X[:, 5] = np.nan
    matrix, log = counted(lazy(X, (1000, 300)), tmp_path)
    p = rq.pca(matrix, 3, missing="mean", method=method)
    assert log.reads() == 2
    in_single = shape[0] > shape[1] and method is None
    assert p._found.products == ("float32" if in_single else None)
    full, present = imputed(X - np.float32(1e6))
    peer = decomposition.PCA(3, svd_solver="full").fit(full)
    assert_allclose(p.singular_values, peer.singular_values_, rtol=100 * EPS if in_single else EPS)
    assert_allclose(p.explained_variance_ratio, peer.explained_variance_ratio_, rtol=100 * EPS)
    assert_array_equal(np.isnan(p.mean), ~present)
    assert p.scores.dtype == np.float32
    assert_allclose(p.scores, peer.transform(full), atol=1e-4)


@pytest.mark.parametrize(("shape", "more"), [(SHAPES[0], 1), (SHAPES[1], 0)])
@pytest.mark.parametrize("method", ["exact", "iterative"])
def test_reads_of_a_store_on_a_cluster(client, shape, more, method, tmp_path):
    X, w = genotypes(*shape), np.arange(1.0, shape[0] + 1)
    found = []
    for name, values, missing in (("full", imputed(X, w)[0], "raise"), ("gaps", X, "mean")):
        matrix, log = counted(stored(values, tmp_path / name, (300, 300)), tmp_path)
        p = rq.pca(matrix, 2, missing=missing, method=method, scale=True, weights=w)
        found.append((log.reads(), p.scores.compute(), log.reads()))
    (reads, scores, reads_for_scores), ours = found
    assert (ours[0], ours[2]) == (reads + more * (method == "exact"), reads_for_scores)
    assert_allclose(ours[1], scores, atol=1e-9)


@pytest.mark.parametrize("shape", [(30_000, 12_000), (12_000, 30_000)])
def test_a_sparse_matrix_with_gaps_stays_sparse(shape, monkeypatch):
    random = np.random.default_rng(0)
    X = scipy.sparse.random_array(shape, density=1e-4, random_state=random, format="coo")
    X.data = with_gaps(X.data * (1.0 + X.col) ** -0.5)
    gaps = np.isnan(X.data)
    sums, lacking = (np.bincount(X.col, values, shape[1]) for values in (np.nan_to_num(X.data), gaps))
    full = X.copy()
    full.data[gaps] = (sums / (shape[0] - lacking))[X.col[gaps]]
    peer = decomposition.PCA(1, svd_solver="arpack", random_state=0).fit(full.tocsr())
    monkeypatch.setattr(Chunk, "tiles", None)
    p = rq.pca(X.tocsr(), 1, missing="mean")
    assert_allclose(p.singular_values, peer.singular_values_, rtol=1e-6)
    assert_allclose(p.scores, full @ p.components.T - p.mean @ p.components.T, atol=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("center", [False, True])
def test_a_stored_result_still_fills_gaps(shape, center, tmp_path):
    X, new = genotypes(*shape), with_gaps(normal(6, shape[1]), 0.3)
    X[:, 2] = np.nan
    p = rq.pca(X, 3, missing="mean", center=center)
    p.to_zarr(tmp_path / "first")
    opened = rq.open_zarr(tmp_path / "first").to_zarr(tmp_path / "second")
    full, present = imputed(X)
    means = full.mean(axis=0)
    Z = np.where(np.isnan(new[:, present]), means, new[:, present]) - center * means
    assert_allclose(opened.transform(new), Z @ p.components[:, present].T, atol=1e-12)
    assert_array_equal(opened.scores, p.scores)
    assert_allclose(xarray.open_zarr(tmp_path / "second").fill[present], means, rtol=1e-14)


def test_a_result_that_fills_is_not_taken_for_one_that_does_not(tmp_path):
    X = normal(50, 4)
    plain, filling = rq.pca(X, 2), rq.pca(X, 2, missing="mean")
    for i, (first, other) in enumerate([(plain, filling), (filling, plain)]):
        first.to_zarr(out := tmp_path / str(i))
        first.to_zarr(out, resume=True)
        with pytest.raises(ValueError, match="Cannot resume"):
            other.to_zarr(out, resume=True)
        scores = other.to_zarr(out, overwrite=True).transform(np.full((1, 4), np.nan))
        assert_array_equal(scores, np.full((1, 2), 0 if other is filling else np.nan))


def test_tables_xarrays_and_masks(tmp_path, monkeypatch):
    X = genotypes(60, 6)
    scores = decomposition.PCA(2).fit_transform(imputed(X)[0])
    masked = np.ma.array(np.nan_to_num(X).astype("i1"), mask=np.isnan(X))
    assert_allclose(rq.pca(masked, 2, missing="mean").scores, scores, atol=1e-12)
    table = pandas.DataFrame(X, columns=list("abcdef")).astype("Int8")
    table.to_parquet(tmp_path / "t.parquet")
    p = rq.pca(tmp_path / "t.parquet", 2, missing="mean")
    assert_allclose(p.transform(table[list("fedcba")]), scores, atol=1e-12)
    field = xarray.DataArray(X.reshape(60, 2, 3), {"fill": [1, 2]}, ("time", "fill", "x"))
    opened = rq.pca(field, 2, dim="time", missing="mean").to_zarr(tmp_path / "p")
    assert_allclose(opened.transform(field), scores, atol=1e-12)
    monkeypatch.setattr(affine, "_WHOLE_ROWS_BYTES", 0)  # so that each chunk of columns is taken on its own
    assert_allclose(p.transform(da.from_array(X, (25, 4))), scores, atol=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("route", ROUTES)
def test_what_cannot_be_filled(shape, route):
    as_given, options = ROUTES[route]
    X, w = genotypes(*shape), np.ones(shape[0])
    w[7] = np.nan
    with pytest.raises(ValueError, match=r"X has a NaN at .*missing='drop'.*missing='mean'"):
        rq.pca(as_given(X), 2, **options)
    with pytest.raises(ValueError, match=r"weights has a NaN at row 7\. .*a weight of 0"):
        rq.pca(as_given(X), 2, missing="mean", weights=w, **options)
    with pytest.raises(ValueError, match="There are 0 samples"):
        rq.pca(as_given(X), 2, missing="mean", weights=np.zeros(len(X)), **options)
    with pytest.raises(ValueError, match="and 0 features"):
        rq.pca(as_given(X * np.nan), 2, missing="mean", **options)
    X[9, 11] = np.inf
    with pytest.raises(ValueError, match="X has an infinity at row 9, column 11"):
        rq.pca(as_given(X), 2, missing="mean", **options)


def test_summaries_refuse_it():
    X = normal(9, 3)
    for call in (rq.summarize, rq.summarize(X).update):
        with pytest.raises(ValueError, match=r"missing='mean' is for pca alone.*missing='drop'"):
            call(X, missing="mean")
    with pytest.raises(ValueError, match="'raise', 'drop', 'mean'"):
        rq.pca(X, missing="median")
