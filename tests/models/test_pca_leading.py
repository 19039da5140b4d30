"""A few components from a Gram matrix: in single precision with a measured error, or from a triangle."""

import pickle

import dask.array as da
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose

import rhqr_dask as rq
from rhqr_dask._core import spectrum
from rhqr_dask._kernels import fingerprint, fingerprint_widened
from rhqr_dask._kernels.probing import ProbedGram
from rhqr_dask._models import pca_leading
from rhqr_dask._reads import groups
from rhqr_dask.estimators import PCA
from tests.checks import wide
from tests.matrices import HARD, hard, normal, with_spectrum
from tests.probes import counted, lazy, stored
from tests.store.test_resume import interrupted

N, M, K = 6000, 208, 10
EPS = float(np.finfo("f4").eps)


@pytest.fixture(autouse=True)
def a_group_for_each_chunk(monkeypatch):
    monkeypatch.setattr(groups, "TALL_GROUP_BYTES", 0)


@pytest.fixture
def in_double(monkeypatch):
    """For each group that was summed, its first chunk and whether that was in double precision."""
    found = {}
    summed = pca_leading._summed

    def noting(group, mean, dtype):
        found[group.chunks[0].index] = dtype == np.float64
        return summed(group, mean, dtype)

    monkeypatch.setattr(pca_leading, "_summed", noting)
    return found


def embeddings(decay=1.0, mean=1.0):
    return (with_spectrum(N, np.arange(1.0, M + 1) ** -decay) * N**0.5 + mean).astype("f4")


def truth(X):
    return np.linalg.svd(wide(X) - wide(X).mean(axis=0), full_matrices=False)[1:]


def assert_promise(X, found):
    s, _ = truth(X)
    assert np.abs(found - s[: len(found)]).max() <= 100 * EPS * s[0]


@pytest.mark.parametrize("mean", [0, 1, 1e4])
def test_embeddings_are_summed_in_single_precision_in_one_read(mean, in_double, tmp_path):
    X = embeddings(mean=mean)
    A, log = counted(da.from_array(X, chunks=(1000, M)), tmp_path)
    p, (s, Vh) = rq.pca(A, K), truth(X)
    assert log.reads() == 1 and list(in_double.values()) == [False] * 6
    assert_promise(X, p.singular_values)
    assert_allclose(abs(p.components @ Vh[:K].T), np.eye(K), atol=1e-4)
    assert_allclose(p.mean, wide(X).mean(axis=0), rtol=1e-13, atol=1e-15)
    assert p.total_variance == pytest.approx(s @ s / (N - 1), rel=10 * EPS)
    assert_allclose(p.scores, (wide(X) - p.mean) @ p.components.T, atol=1e-5)


def test_a_sweep_across_the_check_keeps_the_promise_on_either_side(in_double):
    fell_back = []
    for ratio in np.geomspace(3, 1e6, 14):
        X = with_spectrum(N, np.r_[ratio, np.linspace(1, 0.5, M - 1)], np.float32)
        assert_promise(X, rq.pca(lazy(X, (1000, M)), K).singular_values)
        fell_back.append(any(in_double.values()))
    assert fell_back == sorted(fell_back) and 0 < sum(fell_back) < 14


def _last_rows(name, X):
    rows = X[5000:]
    if name == "one huge row":
        rows[3] *= 1e6
    elif name == "small rows that a large one absorbs":
        rows[:] = X[0] * np.where(np.arange(1000) % 2, 1, -1)[:, None]
        rows[0] = 5000 * np.abs(X[0]).max()
    elif name == "squares that overflow":
        rows *= 1e25
    else:
        rows[:] = 1e4 * rows[:, :1] + rows
    return X


@pytest.mark.parametrize(
    "name", ["one huge row", "small rows that a large one absorbs", "squares that overflow", "huge dependent rows"]
)
def test_only_a_hard_last_group_is_summed_again(name, in_double, tmp_path):
    X = _last_rows(name, embeddings(mean=0))
    A, log = counted(da.from_array(X, chunks=(1000, M)), tmp_path)
    assert_promise(X, rq.pca(A, K).singular_values)
    assert [chunk for chunk, double in in_double.items() if double] == [5] and log.reads() == 1


@pytest.mark.parametrize("name", [*HARD, "tiny", "repeated rows", "signs"])
@pytest.mark.grid
def test_hard_matrices_keep_the_promise(name):
    special = {
        "tiny": lambda: embeddings() * np.float32(1e-25),
        "repeated rows": lambda: np.tile(embeddings()[:12], (N // 12, 1)),
        "signs": lambda: np.float32(0.1) * np.sign(embeddings(mean=0)),
    }
    X = special[name]() if name in special else hard(name, N, M, np.float32)
    p = rq.pca(lazy(X, ((2000, 0, 100, 3900), M)), K)
    assert_promise(X, p.singular_values)
    assert_allclose(p.components @ p.components.T, np.eye(K), atol=1e-13)


def test_if_the_groups_together_fail_the_check_it_reads_again(monkeypatch, tmp_path):
    monkeypatch.setattr(pca_leading, "_keeps_promise", lambda moments, k: True)
    X = with_spectrum(N, np.r_[1e6, np.ones(M - 1)], np.float32)
    A, log = counted(da.from_array(X, chunks=(1000, M)), tmp_path)
    assert_promise(X, rq.pca(A, K).singular_values)
    assert log.reads() == 2


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8"])
@pytest.mark.parametrize("least", [1e-1, 1e-3, 1e-5, 1e-7])
@pytest.mark.grid
def test_the_exact_method_and_summaries_are_right_in_every_component(dtype, least, in_double):
    X = with_spectrum(N, np.r_[np.geomspace(1, least, K), np.full(M - K, least / 2)], dtype)
    s = truth(X)[0][:K]
    for p in (rq.pca(lazy(X, (1000, M)), K, method="exact"), rq.summarize(lazy(X, (1000, M))).pca(K)):
        assert_allclose(p.singular_values, s, rtol=np.finfo(dtype).eps, atol=20 * np.finfo(float).eps)
    assert not in_double


@pytest.mark.parametrize("tail", [1, 0.999999, 0.5])
@pytest.mark.parametrize("least", [1e-1, 1e-3, 1e-5, 1e-9])
@pytest.mark.grid
def test_a_few_components_in_double_precision_keep_the_promise_with_or_without_a_gap(least, tail):
    s = np.r_[np.geomspace(1, least, K), np.full(M - K, least * tail)]
    p = rq.pca(lazy(with_spectrum(N, s), (1000, M)), K, center=False)
    assert np.abs(p.singular_values - s[:K]).max() <= 100 * np.finfo(float).eps


@pytest.mark.parametrize("kind", ["embeddings", "repeated rows", "equal columns"])
def test_the_probe_does_not_underrate_the_error(kind):
    X = {
        "embeddings": embeddings(),
        "repeated rows": np.tile(embeddings()[:2], (N // 2, 1)),
        "equal columns": np.tile(embeddings()[:, :1], M),
    }[kind]
    gram = ProbedGram(np.zeros(M, "f4"), np.dtype("f4"))
    gram.add(X)
    G, probed = gram.upper_and_error()
    error = np.linalg.norm(G + np.triu(G, 1).T - wide(X).T @ wide(X), 2)
    assert error / 2 <= np.linalg.norm(probed, 2) <= 10 * error
    assert_allclose(gram.sums, wide(X).sum(axis=0))


@pytest.mark.parametrize("decay", [0, 1, 3])
def test_the_bounds_from_a_few_rows_are_under_the_singular_values_and_near_them(decay):
    X = wide(embeddings(decay, mean=0))
    X[:, :50] = 0
    s, bounds = np.linalg.svd(X, compute_uv=False)[:K], spectrum.least_leading(np.triu(X.T @ X), K, 0.0)
    assert (bounds <= s * (1 + 1e-9)).all() and (bounds >= s / 2).all()


@pytest.mark.parametrize("entry", [1.5, np.nan, np.inf])
def test_single_precision_has_the_fingerprint_of_its_double(entry):
    X = normal(33, 7, np.float32)
    X[5, 5] = entry
    assert fingerprint_widened(X, 9) == fingerprint(X.astype(float), 9)


def test_scores_notice_a_change_and_errors_name_their_place(tmp_path):
    X = embeddings()
    p = rq.pca(stored(X, tmp_path / "X", (1000, M)), K)
    zarr.open_array(tmp_path / "X")[4321, 7] += 1
    with pytest.raises(RuntimeError, match="changed between two reads"):
        p.scores.compute()
    X[0, 3] = np.nan
    with pytest.raises(ValueError, match="X has a NaN at row 0, column 3"):
        rq.pca(X, K)


@pytest.mark.parametrize("rank", [M, 30])
def test_the_estimator_is_as_fast_and_can_go_on(rank, in_double):
    X = with_spectrum(N, np.r_[1 / np.arange(1, rank + 1), np.zeros(M - rank)], np.float32) + np.float32(0.01)
    X[:, 5] = 3
    model = PCA(K).fit(X[:4000])
    assert list(in_double.values()) == [False]
    assert_promise(X[:4000], model.singular_values_)
    model = pickle.loads(pickle.dumps(model)).partial_fit(X[4000:])
    assert_promise(X, model.singular_values_)
    assert model.n_samples_ == N and not model.components_[:, 5].round(12).any()


@pytest.mark.filterwarnings("error")
def test_the_summary_of_such_an_estimator_warns_of_what_it_does_not_hold(tmp_path):
    X = embeddings(decay=2.0)
    summary = PCA(K).fit(X).summary_
    for own in (summary, summary + summary, rq.open_zarr(summary.to_zarr(tmp_path / "s") and tmp_path / "s")):
        own.pca(K)
        with pytest.warns(UserWarning, match=r"fewer components.*summarize\(X\)"):
            own.pca()
    assert_allclose(rq.summarize(X).pca().singular_values, truth(X)[0], rtol=EPS)
    assert_allclose(PCA().fit(X).summary_.pca().singular_values, truth(X)[0], rtol=EPS)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("decay", np.arange(1.5, 3.1, 0.125))
def test_that_summary_holds_the_fitted_components_however_near_they_were_to_the_limit(decay):
    X = embeddings(decay)
    assert_promise(X, PCA(K).fit(X).summary_.pca(K).singular_values)


@pytest.mark.parametrize("size", [1e-170, 1e170])
def test_the_scale_of_the_data_does_not_matter_beside_a_zero_column(size):
    X = normal(1000, M) * np.r_[np.full(5, 50), 0, np.ones(M - 6)]
    assert_allclose(rq.pca(X * size, 3).singular_values / size, truth(X)[0][:3], rtol=1e-13)


@pytest.mark.filterwarnings("error")
def test_a_column_that_underflows_is_summed_in_double_precision(in_double):
    X = normal(3000, M, np.float32)
    X[:, 1] = X[:, 0] * np.float32(1e-25)
    assert PCA(3).fit(X).summary_._data.projection.R[1:, 2].any() and in_double[0]
    for partner in range(0, M, 64):  # one of these cancels column 0 in the probe
        for sign in (1, -1):
            Y = np.zeros_like(X)
            Y[:, 0], Y[:, partner] = X[:, 1], sign * X[:, 1]
            assert_promise(Y, rq.pca(Y, 1).singular_values)


def test_a_store_from_products_in_float32_does_not_pass_for_an_exact_one(tmp_path):
    X = embeddings()
    rough, exact = rq.pca(X, K), rq.pca(X, K, method="exact")
    rough.to_zarr(tmp_path / "rough"), exact.to_zarr(tmp_path / "exact")
    np.testing.assert_array_equal(rough.to_zarr(tmp_path / "exact", resume=True).components, exact.components)
    with pytest.raises(ValueError, match="its products was 'float32'"):
        exact.to_zarr(tmp_path / "rough", resume=True)


def test_a_stopped_run_of_other_data_with_the_same_total_is_not_resumed(tmp_path):
    X = normal(3000, 5)
    assert interrupted(rq.pca(X, 3, scale=True), tmp_path / "out", until="scores/c/0/0")
    for other in (X + 5, normal(3000, 5, seed=1)):
        with pytest.raises(ValueError, match="Cannot resume"):
            rq.pca(other, 3, scale=True).to_zarr(tmp_path / "out", resume=True)
