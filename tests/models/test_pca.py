import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import xarray
import xeofs
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn import decomposition, preprocessing

import rhqr_dask as rq
from rhqr_dask._inputs import chunking
from rhqr_dask._jobs import routes
from rhqr_dask._models import pca_wide
from tests.matrices import data_file, normal, optdigits
from tests.probes import counted, lazy, stored

SHAPES = [(2000, 12), (12, 2000)]


def data(n, m, dtype=float):
    return normal(n, m, dtype) * np.linspace(1, 3, m) + 10 * normal(1, m, dtype, 1)


def assert_like_sklearn(p, X, k, atol=1e-10):
    peer = decomposition.PCA(k, svd_solver="full").fit(X)
    for name in ("components", "singular_values", "explained_variance", "explained_variance_ratio"):
        assert_allclose(getattr(p, name), getattr(peer, f"{name}_"), rtol=atol, atol=atol)
    return peer


@pytest.mark.parametrize("shape", [*SHAPES, (12, 12)])
@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("given", [np.asarray, scipy.sparse.csr_array, lambda X: lazy(X, 300)])
def test_it_follows_scikit_learn(shape, scale, given):
    X = data(*shape)
    X[:, 3] = 0.1
    p, scaler = rq.pca(given(X), 5, scale=scale), preprocessing.StandardScaler(with_std=scale).fit(X)
    peer = assert_like_sklearn(p, scaler.transform(X), 5)
    scores = peer.transform(scaler.transform(X))
    assert_allclose(p.mean, X.mean(axis=0))
    assert_allclose(p.total_variance, scaler.transform(X).var(axis=0, ddof=1).sum())
    assert isinstance(p.scores, da.Array)
    assert_allclose([p.scores, p.transform(given(X))], [scores, scores], atol=1e-9)
    assert_allclose(p.inverse_transform(p.scores), scaler.inverse_transform(peer.inverse_transform(scores)), atol=1e-9)


@given(
    st.integers(1, 9), st.integers(1, 9), st.booleans(), st.booleans(), st.booleans(), st.sampled_from([float, complex])
)
def test_the_definition_holds_for_any_shape(n, m, center, scale, weighted, dtype):
    X, w = data(n, m, dtype), np.arange(1.0, n + 1) if weighted else np.ones(n)
    p = rq.pca(lazy(X, 3), center=center, scale=scale, weights=w if weighted else None)
    mean = np.average(X, 0, w)
    deviation = np.sqrt(np.average(abs(X - mean) ** 2, 0, w)) if scale and n > 1 else 1
    Z = (X - center * mean) / deviation
    assert_allclose(p.singular_values, np.linalg.svd(Z * np.sqrt(w)[:, None], compute_uv=False), atol=1e-11)
    assert_allclose(p.components @ p.components.conj().T, np.eye(min(n, m)), atol=1e-14)
    assert_allclose(p.scores @ p.components, Z, atol=1e-10)
    assert_allclose(p.inverse_transform(p.transform(X)), X, atol=1e-10)


def _spectrum(dtype, values):
    U, V = (np.linalg.qr(normal(size, len(values), dtype, seed))[0] for seed, size in enumerate((40, 3000)))
    return (U * values @ V.conj().T).astype(dtype)


SINGLE = {
    "plain": data(40, 3000).astype("f4"),
    "large mean": (data(40, 3000) + 1e5).astype("f4"),
    "steep": _spectrum(np.float32, 10.0 ** -np.arange(12)),
    "rank 2": np.float32(np.arange(40)[:, None] % 3 * (np.arange(3000) % 7)),
    "huge": np.float32(1e36 * normal(40, 3000)),
    "tiny": np.float32(1e-36 * normal(40, 3000)),
    "complex": _spectrum(np.complex64, 2.0 ** -np.arange(12)),
}


@pytest.fixture
def by_gram(monkeypatch):
    monkeypatch.setattr(routes, "GRAM_COLUMNS", 40)
    monkeypatch.setattr(pca_wide, "_by_tree", None)


@pytest.mark.parametrize(("center", "scale"), [(True, False), (True, True), (False, False)])
@pytest.mark.parametrize("kind", SINGLE)
def test_a_wide_matrix_in_single_precision_takes_its_gram_matrix(by_gram, kind, center, scale):
    X, w = SINGLE[kind], np.arange(1.0, 41)
    p = rq.pca(lazy(X, (40, 700)), 10, center=center, scale=scale, weights=w)
    X = X.astype(np.result_type(X, float))
    mean = np.average(X, 0, w)
    deviation = np.sqrt(np.average(abs(X - mean) ** 2, 0, w)) if scale else np.ones(3000)
    Z = (X - center * mean) / np.where(deviation > 0, deviation, 1)
    weighted = Z * np.sqrt(w)[:, None]
    s = np.linalg.svd(weighted, compute_uv=False)[:10]
    close = {"rtol": 0, "atol": np.finfo("f4").eps * s[0]}
    assert_allclose(p.singular_values, s, **close)
    assert_allclose(np.linalg.norm(weighted @ p.components.conj().T, axis=0), s, **close)
    assert_allclose(p.scores, Z @ p.components.conj().T, **close)
    assert_allclose(p.components @ p.components.conj().T, np.eye(10), atol=300 * np.finfo(float).eps)


@pytest.mark.parametrize("gap", [False, True])
def test_a_huge_sample_that_does_not_count_leaves_no_trace_in_the_gram_matrix(by_gram, tmp_path, gap):
    X = SINGLE["plain"].copy()
    X[0] *= 1e12
    X[0, 5] = np.nan if gap else 1
    lazy_x, log = counted(lazy(X, (40, 700)), tmp_path)
    p = rq.pca(lazy_x, 5, missing="drop", weights=np.r_[gap, np.ones(39)])
    peer = decomposition.PCA(5, svd_solver="full").fit(X[1:].astype(float))
    assert_allclose(p.singular_values, peer.singular_values_, rtol=1e-10)
    assert_allclose(p.components, peer.components_, atol=1e-10)
    assert log.reads() == 2 + gap


def test_double_precision_does_not_take_the_gram_matrix(monkeypatch):
    monkeypatch.setattr(routes, "GRAM_COLUMNS", 40)
    s = 10.0 ** -np.arange(12)
    assert_allclose(rq.pca(_spectrum(float, s), 10, center=False).singular_values, s[:10], rtol=0, atol=1e-14)


def test_optdigits_from_a_summary():
    X, _ = optdigits()
    p = (rq.summarize(X[:900]) + rq.summarize(X[900:])).pca(20)
    assert_allclose(p.transform(X), assert_like_sklearn(p, X, 20).transform(X), atol=1e-8)
    with pytest.raises(AttributeError, match=r"transform\(X\)"):
        _ = p.scores


@pytest.mark.parametrize("shape", [(20_000, 6), (6, 20_000)])
def test_float32_with_a_large_mean(shape):
    X = np.float32(data(*shape) + 1e5)
    p = rq.pca(lazy(X, 3000), 4)
    peer = assert_like_sklearn(p, X.astype(float) - 1e5, 4)
    assert p.scores.dtype == np.float32
    assert_allclose(p.scores, peer.transform(X.astype(float) - 1e5), atol=1e-4)


@pytest.mark.parametrize(("shape", "reads"), [((2000, 12), (1, 1)), ((12, 2000), (2, 0))])
def test_reads(client, shape, reads, tmp_path):
    X, log = counted(da.from_array(data(*shape), chunks=500), tmp_path)
    p = rq.pca(X, 3, scale=True, missing="drop")
    assert log.reads() == reads[0]
    p.scores.compute()
    assert log.reads() == reads[1]


@pytest.mark.filterwarnings("error:Sending large graph")
@pytest.mark.parametrize("has_scores", [True, False])
def test_components_go_to_a_store_without_a_trip_to_the_cluster(client, has_scores, tmp_path):
    X = data(12, 20_000) if has_scores else data(400, 300)
    p = rq.pca(X, 5) if has_scores else rq.summarize(X).pca()
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": p.components.nbytes // 2}):
        again = p.to_zarr(tmp_path / "p.zarr")
    assert np.array_equal(again.components, p.components) and np.array_equal(again.mean, p.mean)


@pytest.mark.parametrize("shape", [(200_000, 50), (50, 200_000)])
def test_centring_leaves_a_sparse_matrix_sparse(shape):
    X = scipy.sparse.random_array(shape, density=0.002, random_state=np.random.default_rng(0), format="csr")
    rq.pca(X[:900, :900], 2)
    tracemalloc.start()
    p = rq.pca(X, 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200_000 * 50 * 8 / 2
    assert_allclose(p.singular_values, decomposition.PCA(2, svd_solver="arpack").fit(X).singular_values_)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("center", [False, True])
def test_empty_features_go_first_and_then_samples_with_a_gap(shape, scale, center):
    X, (n, m) = data(*shape), shape
    X[:, [0, 7]] = X[5, 9] = X[: n // 4, 2] = np.nan  # whole chunks lack feature 2
    rows, columns = np.setdiff1d(np.arange(n // 4, n), 5), np.setdiff1d(np.arange(m), [0, 7])
    with pytest.raises(ValueError, match=r"X has a NaN at .*missing='drop'"):
        rq.pca(X)
    p = rq.pca(lazy(X, 200), 4, missing="drop", scale=scale, center=center)
    peer = rq.pca(X[rows][:, columns], 4, scale=scale, center=center)
    assert p.rows == len(rows) and np.isnan(p.components[:, [0, 7]]).all()
    assert_allclose(p.components[:, columns], peer.components, atol=1e-11)
    assert_allclose([p.mean[columns], p.scale[columns]], [peer.mean, peer.scale])
    assert_allclose(p.explained_variance_ratio, peer.explained_variance_ratio)
    for scores in (p.scores.compute(), p.transform(X).compute()):
        assert_allclose(scores[rows], peer.scores, atol=1e-9)
        assert np.isnan(np.delete(scores, rows, axis=0)).all()


def test_scores_notice_a_changed_source(tmp_path):
    stored(data(900, 4), tmp_path, (300, 4))
    p = rq.pca(tmp_path)
    stored(data(900, 4) + 1, tmp_path, (300, 4), overwrite=True)
    with pytest.raises(RuntimeError, match="changed between two reads"):
        p.scores.compute()


@pytest.mark.parametrize("kind", ["path", "opened", "dask", "loaded", "zarr path"])
@pytest.mark.parametrize("scale", [False, True])
def test_the_eofs_of_an_ocean_field_match_xeofs(kind, scale, tmp_path, monkeypatch):
    monkeypatch.setattr(chunking, "CHUNK_BYTES", 30_000)
    path = data_file("tall/sst_ndjfm_anom.nc")
    sst = xarray.load_dataset(path).sst
    X = {"path": path / "sst", "loaded": sst, "zarr path": tmp_path / "sst"}.get(kind)
    if kind == "zarr path":
        sst.to_zarr(tmp_path, mode="w", consolidated=False)
    X = xarray.open_dataset(path, chunks={"latitude": 5} if kind == "dask" else None).sst if X is None else X
    p = rq.pca(X, 4, dim="time", missing="drop", scale=scale)
    peer = xeofs.single.EOF(4, standardize=scale, solver="full").fit(sst, "time")
    assert p.components.dims == ("mode", "latitude", "longitude") and p.scores.dims == ("time", "mode")
    signs = np.sign((p.components * peer.components().drop_vars("mode")).sum(["latitude", "longitude"]))
    for ours, theirs in [
        (p.components * signs, peer.components()),
        (p.scores * signs, peer.scores()),
        (p.explained_variance_ratio, peer.explained_variance_ratio()),
        (p.explained_variance, peer.explained_variance()),
    ]:
        xarray.testing.assert_allclose(ours, theirs.drop_vars("mode").transpose(*ours.dims), atol=1e-6)


def field():
    coords = {"run": ["a", "b", "c"], "time": xarray.date_range("2000", periods=40, calendar="noleap"), "x": [1.5, 2.5]}
    X = xarray.DataArray(data(120, 8).reshape(3, 40, 2, 4), dims=("run", "time", "x", "y"), coords=coords)
    return X.assign_coords(depth=(("x", "y"), np.ones((2, 4)), {"units": "m"})).transpose("x", "run", "y", "time")


def test_several_sample_dimensions_keep_their_labels(tmp_path):
    X, weights = field(), xarray.DataArray([1.0, 2, 3], {"run": ["a", "b", "c"]})
    p, plain = rq.pca(X, dim=["run", "time"], weights=weights), rq.pca(data(120, 8), weights=np.repeat([1, 2, 3], 40))
    assert_allclose(p.components.data.reshape(8, 8), plain.components, atol=1e-12)
    assert p.components.depth.attrs == {"units": "m"}
    xarray.testing.assert_allclose(p.inverse_transform(p.scores).transpose(*X.dims), X)
    xarray.testing.assert_allclose(p.transform(X.sel(run="b", drop=True)), p.scores.sel(run="b", drop=True))
    assert p.transform(X.isel(run=0, time=0)).dims == ("mode",)
    with pytest.raises(ValueError, match="differ along 'x'"):
        p.transform(X.isel(x=[1, 0]))
    again = p.to_zarr(tmp_path)
    for name in ("components", "scores", "mean", "explained_variance_ratio"):
        xarray.testing.assert_identical(getattr(again, name).compute(), getattr(p, name).compute())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rq.pca(field()), "dim='x'"),
        (lambda: rq.pca(field(), dim="year"), "one or more of the dimensions"),
        (lambda: rq.pca(field(), dim="time", weights=field().x), r"X \* numpy.sqrt\(weights\)"),
        (lambda: rq.pca(data(9, 4), dim="time"), "Drop it"),
        (lambda: rq.pca(data(9, 4), 5), "Use 4 or less"),
        (lambda: rq.pca(data(4, 9), weights=[1, 1, -1, 1]), "negative number at row 2"),
        (lambda: rq.pca(data(4, 9), weights=[1, 1]), "weights has 2 rows"),
        (lambda: rq.pca(data(4, 9) * np.nan, missing="drop"), "0 features"),
        (lambda: rq.pca(data(9, 4) * np.nan, missing="drop"), "0 features"),
        (lambda: rq.pca(data(9, 4), 2).inverse_transform(data(9, 4)), "2 components"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call()
