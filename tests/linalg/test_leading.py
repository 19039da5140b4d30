"""A few singular triplets: by a Gram matrix that is checked, and by iteration."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rhqr_dask as rq
from rhqr_dask._jobs import routes
from tests.checks import eps, orthogonality, wide
from tests.matrices import DTYPES, HARD, hard, normal, with_spectrum
from tests.probes import counted, lazy


@pytest.fixture
def narrow_gram(monkeypatch):
    monkeypatch.setattr(routes, "GRAM_COLUMNS", 20)
    monkeypatch.setattr(routes, "SPARSE_GRAM_COLUMNS", 20)


def assert_exact(A, result):
    U, s, Vh = result.compute()
    truth = np.linalg.svd(wide(A), compute_uv=False)
    assert U.dtype == Vh.dtype == A.dtype and orthogonality(U) <= 300 and orthogonality(Vh.T) <= 300
    scale = truth[0] or 1
    assert abs(s - truth[: len(s)]).max() <= 100 * eps(A) * scale
    for residual in (
        wide(A) / scale @ Vh.conj().T - U * (s / scale),
        U.conj().T @ (wide(A) / scale) - (s / scale)[:, None] * Vh,
    ):
        assert np.linalg.norm(residual, 2) <= 300 * eps(A)


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
def test_the_gram_route_keeps_the_promises(narrow_gram, name, dtype):
    A = hard(name, 1500, 32, dtype)
    assert rq.plan(lazy(A, 400), solver="svd", k=8).route == "gram"
    assert_exact(A, rq.svd(lazy(A, 400), k=8))


@pytest.mark.parametrize(("ratio", "reads"), [(1.5, 1), (20, 1), (40, 2), (1e15, 2)])
@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.grid
def test_a_failed_check_costs_one_read(narrow_gram, client, ratio, reads, flip, tmp_path):
    A = with_spectrum(3000, np.r_[np.geomspace(1, 1 / ratio, 6), np.full(26, 0.5 / ratio)])
    X, log = counted(da.from_array(A := A.T if flip else A, chunks=700), tmp_path)
    result, plan = rq.svd(X, k=6), rq.plan(X, solver="svd", k=6)
    result.s.compute()
    assert (log.reads(), plan.reads_for_r, plan.reads_to_persist, plan.reads) == (reads, 1, 2, 3)
    assert_exact(A, result)
    assert log.reads() == reads + 1
    assert_exact(A, result.to_zarr(tmp_path / "out"))
    assert log.reads() == reads + 2


@pytest.mark.parametrize("density", [0.02, 0.6])
@pytest.mark.parametrize("dtype", DTYPES)
def test_the_gram_matrix_of_sparse_chunks(density, dtype):
    A = scipy.sparse.random_array((4000, 200), density=density, random_state=np.random.default_rng(0), dtype=dtype)
    assert rq.plan(A, solver="svd", k=5).route == "gram"
    assert_exact(A.toarray(), rq.svd(A, k=5))


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("value", [0.1, 0.7, 1 / 3, 1.3])
def test_equal_terms_do_not_add_up_their_rounding_errors(narrow_gram, kind, value):
    A = np.zeros((20_000, 40))
    A[:, 0], A[:, 1] = value, 1.1 * value * (np.arange(20_000) % 125 > 0)
    exact = np.linalg.svd(np.sqrt([[160], [19_840]]) * A[:2, :2], compute_uv=False)
    assert abs(rq.svd(kind(A), k=2).s.compute() - exact).max() <= 100 * eps(A) * exact[0]


def test_filtered_rows(narrow_gram):
    X = lazy(A := normal(2000, 24), (500, 24))
    assert_exact(A[A[:, 0] > 0], rq.svd(X[X[:, 0] > 0], k=3))


SPECTRA = {
    "slow": 1 / np.arange(1, 301) ** 0.1,
    "repeated": np.r_[np.full(7, 2.0), np.linspace(1.9, 1, 293)],
    "cluster at k": np.r_[3, 2, 1 + 1e-5 * np.arange(40, 0, -1), np.linspace(0.9, 0.1, 258)],
    "graded": np.r_[np.geomspace(1, 1e-9, 10), np.geomspace(5e-10, 1e-11, 290)],
    "one huge": np.r_[1e8, np.linspace(1, 0.1, 299)],
    "rank 3": np.r_[3, 2, 1, np.zeros(297)],
    "flat": np.ones(300),
    "zero": np.zeros(300),
    "huge": 1e200 / np.arange(1, 301),
    "tiny": 1e-200 / np.arange(1, 301),
}


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("kind", ["tall", "wide complex", "diagonal"])
@pytest.mark.grid
def test_iteration_meets_its_tolerance(name, kind):
    s = SPECTRA[name]
    A = np.diag(s) if kind == "diagonal" else with_spectrum(700, s, float if kind == "tall" else complex)
    A = A.T if kind.startswith("wide") else A
    result = rq.svd(scipy.sparse.csr_array(A) if kind == "diagonal" else A, k=10, method="iterative").compute()
    U, found, Vh = result
    assert_allclose(found, s[:10], rtol=1e-6, atol=100 * eps(A) * s[0])
    assert orthogonality(U) <= 300 and orthogonality(Vh.T) <= 300 and (result.convergence.errors <= 1e-6).all()
    size = s[0] or 1
    for residual in (A / size @ Vh.conj().T - U * found / size, A.conj().T / size @ U - Vh.conj().T * found / size):
        assert (np.linalg.norm(residual, axis=0) <= 1.01 * result.convergence.residuals * found / size + 1e-6).all()


def test_iteration_refuses_subnormal_entries_with_a_fix_that_works():
    A = normal(300, 20) * 1e-310
    with pytest.raises(ValueError, match=r"too small to iterate on.*method='exact'"):
        rq.svd(A, k=3, method="iterative")
    assert_allclose(rq.svd(A, k=3, method="exact").s, np.linalg.svd(A, compute_uv=False)[:3], rtol=1e-6)


@given(st.integers(1, 40), st.integers(1, 40), st.data())
def test_iteration_at_any_shape_and_rank(n, m, data):
    k, rank = data.draw(st.integers(1, min(n, m))), data.draw(st.integers(0, min(n, m)))
    A = normal(n, rank) @ normal(rank, m, seed=1)
    truth = np.linalg.svd(A, compute_uv=False)
    assert_allclose(rq.svd(A, k=k, method="iterative").s, truth[:k], rtol=1e-6, atol=1e-13 * truth[0])


@pytest.mark.parametrize(("top", "low", "tol"), [(1 + 1e-5, 1, 1e-6), (1.01, 1, 1e-3), (1.1, 0.99, 1e-2)])
def test_a_nearly_flat_spectrum_is_not_taken_for_converged(top, low, tol):
    A = scipy.sparse.diags_array(np.r_[top, np.linspace(low, 1, 9999)])
    assert_allclose(rq.svd(A, k=1, tol=tol).s, top, rtol=tol)


@pytest.mark.parametrize("shape", [(400, 100), (100, 400)])
@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("factor", "level", "scale"), [(1, 1.7e18, False), (1, 1.7e12, True), (1e-170, 0, False), (1e170, 0, True)]
)
def test_an_iterative_pca_with_huge_means_and_extreme_scales(shape, kind, factor, level, scale):
    X = np.maximum(normal(*shape), 0) * factor
    X[:, 0], X[:, 1] = level, X[:, 1] + min(level, 1e11)
    found, exact = rq.pca(kind(X), 3, method="iterative", scale=scale), rq.pca(X, 3, scale=scale)
    assert_allclose(found.singular_values, exact.singular_values, rtol=1e-6)
    assert_allclose(np.linalg.norm(found.scores.compute() / exact.singular_values, axis=0), 1, rtol=1e-5)


def test_it_reports_its_reads_and_never_stops_silently(client, tmp_path):
    X, log = counted(da.from_array(with_spectrum(900, SPECTRA["slow"]), chunks=(450, 300)), tmp_path)
    loose, tight = (rq.svd(X, k=5, method="iterative", tol=tol) for tol in (1e-2, 1e-10))
    assert (
        log.reads() == loose.convergence.reads + tight.convergence.reads
        and loose.convergence.reads < tight.convergence.reads
    )
    assert_allclose(tight.to_zarr(tmp_path / "out").s, SPECTRA["slow"][:5], rtol=1e-10)
    with pytest.raises(np.linalg.LinAlgError, match=r"After 2 reads.*max_reads"):
        rq.svd(X, k=5, method="iterative", max_reads=2)
    with pytest.raises(ValueError, match="Say how many"):
        rq.svd(X, method="iterative")


def test_from_10000_columns_on_it_is_the_default_and_nothing_is_made_dense():
    A = (
        scipy.sparse.random_array((30_000, 20_000), density=2e-4, random_state=np.random.default_rng(0), format="csr")
        * np.arange(1, 20_001) ** -0.3
    )
    assert (
        rq.plan(A, solver="svd", k=5).route == "krylov"
        and rq.plan(A, solver="svd", k=5, method="exact").route == "gram"
    )
    rq.pca(A.tocsr()[:99, :99], 2, method="iterative")
    tracemalloc.start()
    s, p = rq.svd(A, k=5).s.compute(), rq.pca(A, 5)
    scores = p.scores.compute()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e8
    assert_allclose(s, scipy.sparse.linalg.svds(A, 5, return_singular_vectors=False, random_state=0)[::-1], rtol=1e-6)
    assert_allclose(np.linalg.norm(scores, axis=0), p.singular_values, rtol=1e-6)


@pytest.mark.parametrize("shape", [(500, 60), (60, 500)])
@pytest.mark.parametrize("kind", ["sparse", "complex", "gaps"])
@pytest.mark.parametrize(
    ("center", "scale", "weighted"), [(True, False, False), (True, True, True), (False, True, False)]
)
def test_an_iterative_pca_matches_the_exact_one(shape, kind, center, scale, weighted):
    X = normal(*shape, complex if kind == "complex" else float) * np.linspace(1, 3, shape[1])
    X = np.where(X.real > 1, X, 0) if kind == "sparse" else X + 1e4 * center
    X[:, 5] = 0.1
    if kind == "gaps":
        X[:, [0, 7]] = X[5, 9] = X[:20, 2] = np.nan
    options = {"center": center, "scale": scale, "missing": "drop" if kind == "gaps" else "raise"}
    options["weights"] = np.arange(len(X)) % 4 if weighted else None
    given = scipy.sparse.csr_array(X) if kind == "sparse" else lazy(X, 200)
    found, exact = rq.pca(given, 3, method="iterative", tol=1e-12, **options), rq.pca(X, 3, **options)
    assert found.rows == exact.rows and found.convergence.reads > 1 and exact.convergence is None
    for name in ("singular_values", "explained_variance_ratio", "mean", "scale"):
        assert_allclose(getattr(found, name), getattr(exact, name), rtol=1e-9)
    assert_allclose(found.components, exact.components, atol=1e-5)
    assert_allclose(found.scores, exact.scores, atol=1e-3)
