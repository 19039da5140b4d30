"""Guessed triangles: that they are taken where they should be, and cost no promise on either side of any check."""

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rhqr_dask as rq
from rhqr_dask._core import floor, growing, guessing, running
from rhqr_dask._jobs import routes
from rhqr_dask._kernels.centring import Tile
from rhqr_dask._methods.tree import Group
from rhqr_dask._reads import groups
from tests.checks import assert_promises, backward_error, orthogonality, wide
from tests.linalg.test_lstsq import karlson_walden
from tests.matrices import DTYPES, HARD, hard, normal, with_spectrum
from tests.probes import counted, lazy, stored
from tests.reads.test_transfers import sending_everything
from tests.store.test_resume import interrupted

EPS = np.finfo(float).eps


@pytest.fixture(autouse=True)
def two_runs(monkeypatch):
    """Each chunk is a group, and each half of them a run, as with thousands of columns."""
    monkeypatch.setattr(groups, "TALL_GROUP_BYTES", 0)
    monkeypatch.setattr(groups, "GROUP_BYTES", 0)
    monkeypatch.setattr(routes, "chains", lambda count, *_: groups._even_parts(count, 2))


@pytest.fixture
def sketched(monkeypatch):
    """The first chunk of each group that was sketched."""
    found = []
    psi = Group.psi
    monkeypatch.setattr(Group, "psi", lambda group, spec: found.append(group.chunks[0].index) or psi(group, spec))
    return found


def correlated(n, m, dtype=float, least=1e-2):
    return (with_spectrum(n, np.geomspace(1, least, m), np.result_type(dtype, float)) * n**0.5 + 0.3).astype(dtype)


def exactly(A, b):
    """Householder QR in double precision, of columns that are scaled so that it does not overflow."""
    scale = np.abs(wide(A)).max(axis=0)
    Q, R = np.linalg.qr(wide(A) / scale)
    return scipy.linalg.solve_triangular(R, Q.conj().T @ wide(b)) / scale


def gram_error(A, R):
    """|R^H R - A^H A| for columns of norm 1, at its largest among the first and last 12 columns, in eps."""
    chosen = np.unique(np.r_[:12, -12:0] % A.shape[1])
    A, R = A[:, chosen], R[:, chosen]
    size = np.abs(A).max(axis=0)
    A, R = ((M / np.where(size > 0, size, 1)).astype(np.longdouble) for M in (A, R))
    norms = np.sqrt((A * A).sum(axis=0))
    assert not R[:, norms == 0].any()
    norms[norms == 0] = 1
    return float(np.abs((R.T @ R - A.T @ A) / norms / norms[:, None]).max()) / EPS


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("m", [1, 4, 13, 64, 65, 66, 67, 210])
@pytest.mark.grid
def test_ordinary_data_is_never_sketched(m, dtype, sketched):
    A = correlated(5400, m, dtype)
    b = (A @ np.ones(m) + normal(5400, 1, dtype, 5)[:, 0]).astype(dtype)
    X, unit = lazy(A, (900, m)), np.finfo(dtype).eps
    assert_promises(A, rq.qr(X, basis="orthonormal"))
    x = exactly(A, b)
    assert np.linalg.norm(rq.lstsq(X, b).x.compute() - x) <= 1000 * unit * np.linalg.norm(x)
    fit, x = rq.summarize(X, b).regress(), exactly(np.c_[A, np.ones(5400)], b)
    assert np.linalg.norm(np.r_[fit.coef, fit.intercept] - x) <= 1000 * unit * np.linalg.norm(x)
    s = np.linalg.svd(wide(A) - wide(A).mean(axis=0), compute_uv=False)
    assert_allclose(rq.pca(X, method="exact").singular_values, s, rtol=max(unit, 1e-12))
    assert not sketched


def _late(change):
    def make(m):
        A = correlated(6000, m)
        change(A[5000:])
        return A

    return make


def _set(rows, where, values):
    rows[where] = values


def _first_in_the_end(value):
    def make(m):
        A = correlated(6000, m)
        A[:, 1] = 0
        A[5500:5510, 1] = value * np.arange(1, 11)
        return A

    return make


def _dependent_until_the_end(m):
    A = correlated(6000, m)
    A[:5000, 1] = A[:5000, 0]
    A[5000:, 1] = A[5000:, 0] + 1e-9 * normal(1000, 1, seed=4)[:, 0]
    return A


# Mild in their first five chunks, and hard in the last.
LATE = {
    "one huge row": _late(lambda rows: _set(rows, 77, 1e9 * rows[77])),
    "huge dependent rows": _late(lambda rows: _set(rows, ..., 1e10 * rows[:, :1] + rows)),
    "a huge column": _late(lambda rows: _set(rows, (..., 0), 1e12 * rows[:, 0])),
    "a jump in the mean": _late(lambda rows: _set(rows, ..., rows + 1e9)),
    "squares that overflow": _late(lambda rows: _set(rows, ..., 1e170 * rows)),
    "equal rows": _late(lambda rows: _set(rows, ..., 30 * rows[0])),
    "a new column": _first_in_the_end(1.0),
    "a new column whose squares underflow": _first_in_the_end(1e-200),
    "a new direction": _dependent_until_the_end,
}


@pytest.mark.parametrize("name", LATE)
@pytest.mark.parametrize("m", [6, 70, 210])
@pytest.mark.grid
def test_hard_last_rows_keep_every_promise_in_one_read(name, m, tmp_path):
    A = LATE[name](m)
    X, log = counted(da.from_array(A, chunks=(1000, m)), tmp_path)
    f = rq.qr(X, basis="orthonormal")
    R = f.R.compute()
    assert log.reads() == 1
    Q = f.Q.compute()
    assert backward_error(A, Q, R) <= 100 and orthogonality(Q) <= 300
    log.clear()
    data = rq.summarize(X)._data
    assert log.reads() == 1
    assert gram_error(np.c_[np.ones(6000), A - data.shift], data.projection.R) <= 60  # twice LAPACK's worst


@pytest.mark.parametrize("name", [name for name in LATE if "flow" not in name])
@pytest.mark.parametrize("m", [6, 70])
@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.grid
def test_hard_last_rows_keep_the_backward_error_of_lstsq(name, m, noise):
    A = LATE[name](m)
    b = A @ normal(m, 1)[:, 0] + noise * normal(6000, 1, seed=3)[:, 0]
    x, _, rank, _ = rq.lstsq(lazy(A, (1000, m)), b).compute()
    assert rank == m and karlson_walden(A, b, x) <= 2


@pytest.mark.parametrize("name", ["one huge row", "huge dependent rows", "a jump in the mean", "squares that overflow"])
def test_only_the_hard_group_is_sketched(name, sketched):
    X = lazy(LATE[name](6), (1000, 6))
    rq.qr(X, basis="orthonormal").R.compute(), rq.lstsq(X, normal(6000, 1, seed=2)).compute(), rq.summarize(X)
    assert sketched == [5, 5, 5]


def test_a_column_whose_squares_underflow_is_not_taken_for_zero():
    A = LATE["a new column whose squares underflow"](6)
    x = np.array([1, 1e200, 3, 4, 5, 6])
    assert_allclose(rq.lstsq(lazy(A, (1000, 6)), A @ x).x, x, rtol=1e-10)
    assert_allclose(rq.summarize(lazy(A, (1000, 6)), A @ x).regress().coef, x, rtol=1e-10)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("m", [6, 70])
def test_a_sweep_across_the_check_loses_nothing_on_either_side(m, dtype, sketched):
    """The last rows grow along one direction, until the frame of the first no longer suits them."""
    fell_back = []
    for size in np.geomspace(1, 300, 12):
        A = correlated(6000, m)
        A[5000:] += size * normal(1000, 1, seed=7)
        A = A.astype(dtype)
        X = lazy(A, (1000, m))
        sketched.clear()
        assert_promises(A, rq.qr(X, basis="orthonormal"))
        fell_back.append(bool(sketched))
        b = wide(A) @ np.ones(m) + normal(6000, 1, seed=8)[:, 0]
        assert karlson_walden(wide(A), b, rq.lstsq(X, b).x.compute()) <= 5  # as for Householder QR
    assert fell_back == sorted(fell_back) and 0 < sum(fell_back) < 12


@pytest.mark.parametrize("m", [6, 70])
def test_the_backward_error_at_a_condition_number_of_1e12_on_either_side(m, sketched):
    fell_back = []
    for size in np.geomspace(1, 300, 12):
        U = normal(6000, m)
        U[5000:] += size / m**0.5 * normal(1000, 1, seed=7)
        A = U * np.geomspace(1, 1e-12, m) @ np.linalg.qr(normal(m, m))[0]
        b = A @ np.ones(m) + 1e-12 * normal(6000, 1, seed=8)[:, 0]
        sketched.clear()
        assert karlson_walden(A, b, rq.lstsq(lazy(A, (1000, m)), b).x.compute()) <= 2
        fell_back.append(bool(sketched))
    assert 0 < sum(fell_back) < 12


@pytest.mark.parametrize("m", [6, 70])
@pytest.mark.parametrize("least", np.geomspace(1, 1e-13, 14))
@pytest.mark.grid
def test_every_kind_of_frame_is_as_accurate_as_householder_qr(m, least, sketched):
    """No solve, the Cholesky factor of a sample, and its Householder factor follow each other."""
    s = np.geomspace(1, least, m)
    A = with_spectrum(6000, s)
    b = A @ np.ones(m)
    x, _, _, found = rq.lstsq(lazy(A, (1000, m)), b, rcond=0).compute()
    assert np.abs(found - s).max() <= 20 * EPS
    assert np.linalg.norm(A @ x - b) <= 10 * EPS * np.linalg.norm(x)
    assert not sketched


def test_ten_digits_at_a_condition_number_of_1e7():
    s = np.geomspace(1, 1e-7, 128)
    A = with_spectrum(30_000, s)
    summary = rq.summarize(lazy(A, (6000, -1)), A @ np.ones(128))
    assert np.abs(summary.regress(intercept=False).coef - 1).max() <= 1e-10
    assert summary.pca(center=False).singular_values[-1] == pytest.approx(1e-7, rel=1e-10)


@pytest.mark.parametrize("m", [6, 70])
@pytest.mark.parametrize("least", np.geomspace(1e-2, 1e-7, 11))
@pytest.mark.grid
def test_single_precision_data_is_right_to_its_rounding_in_every_component(m, least):
    A = with_spectrum(6000, np.geomspace(1, least, m), np.float32)
    s = np.linalg.svd(wide(A) - wide(A).mean(axis=0), compute_uv=False)
    assert_allclose(rq.summarize(lazy(A, (1000, m))).pca().singular_values, s, rtol=np.finfo("f4").eps)


@pytest.mark.parametrize("m", [6, 70])
@pytest.mark.parametrize("late", [0, 1e-12, 1e-6, 1, 1e8])
def test_the_residual_is_right_if_b_changes_in_the_last_rows(m, late):
    A = correlated(6000, m)
    noise = np.zeros(6000)
    noise[5000:] = late * scipy.linalg.null_space(A[5000:].T)[:, 0]
    b = A @ np.ones(m) + noise
    residuals = rq.lstsq(lazy(A, (1000, m)), b).residuals.compute()
    assert abs(np.sqrt(residuals[0]) - late) <= 4 * EPS * np.linalg.norm(b)


def test_a_b_that_only_its_last_rows_explain_keeps_its_residual(sketched):
    """The guess of y is then far from least, and the residual would be the difference of two large sums."""
    A = correlated(6000, 6)
    A[:, 5] = np.r_[np.zeros(5000), normal(1000, 1, seed=2)[:, 0]]
    b = 1e9 * A[:, 5] + normal(6000, 1, seed=3)[:, 0]
    assert_allclose(rq.lstsq(lazy(A, (1000, 6)), b).residuals, np.linalg.lstsq(A, b)[1], rtol=1e-6)
    assert sketched == [5]


@pytest.mark.parametrize("name", ["duplicates", "zero columns", "constant columns", "one-hot", "all zero"])
@pytest.mark.parametrize("m", [8, 70])
def test_dependent_columns_need_no_sketch_in_a_regression(name, m, sketched):
    A = hard(name, 18_000, m)
    b = A @ np.ones(m) + normal(18_000, 1, seed=9)[:, 0]
    x, _, rank, _ = np.linalg.lstsq(A - A.mean(axis=0), b - b.mean(), rcond=1e-9)
    fit = rq.summarize(lazy(A, (3000, m)), b).regress()
    assert fit.rank == rank
    assert_allclose(fit.coef, x, atol=1e-11)
    assert not sketched or (name, m) == ("one-hot", 70)  # whose sample lacks some levels


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize(("m", "dtype"), [(12, "f4"), (12, "c16"), (210, "f8"), (210, "f4")])
@pytest.mark.grid
def test_hard_matrices_in_runs(name, m, dtype):
    W = hard(name, 5600, m, dtype)
    f = rq.qr(lazy(W, (700, m)), basis="orthonormal")
    Q, R = dask.compute(f.Q, f.R)
    assert backward_error(W, Q, R) <= 100 and orthogonality(Q) <= 300
    if dtype == "f8":
        data = rq.summarize(lazy(W, (700, m)))._data
        assert gram_error(np.c_[np.ones(5600), W - data.shift], data.projection.R) <= 100


def test_after_a_singular_group_its_triangle_is_the_guess(sketched):
    for name in ("duplicates", "zero columns"):
        W = hard(name, 6000, 12)
        sketched.clear()
        assert_promises(W, rq.qr(lazy(W, (1000, 12)), basis="orthonormal"))
        assert sorted(sketched) == [0, 3]


@given(
    st.lists(st.tuples(st.sampled_from(list(HARD)), st.integers(0, 700), st.integers(-4, 4)), min_size=1, max_size=6)
)
def test_any_sequence_of_chunks(kinds):
    blocks = [hard(name, 700, 7)[:rows] * 10.0**size for name, rows, size in kinds if "scaled" not in name]
    W = np.concatenate([normal(7, 7), *blocks])
    X = lazy(W, ((7, *map(len, blocks)), 7))
    assert_promises(W, rq.qr(X, basis="orthonormal"))
    data = rq.summarize(X)._data
    assert data.rows == len(W) and gram_error(np.c_[np.ones(len(W)), W - data.shift], data.projection.R) <= 100


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("m", [7, 16])
def test_a_guess_that_barely_passes_on_rows_that_are_mostly_equal(m, dtype, sketched):
    guessed = 0
    for seed in range(60):
        W = normal(900, m, dtype, seed)
        W[5 * m :] = W[-1] * 2 ** (-1.5 - seed / 30)
        sketched.clear()
        assert_promises(W, rq.qr(lazy(W, W.shape), basis="orthonormal"))
        guessed += not sketched
    assert guessed >= 10


def test_weights_and_gaps_along_a_run():
    A, w = correlated(6000, 6) + 1e6, np.exp(normal(6000, 1, seed=2)[:, 0])
    w[:1000] = w[4000:5000] = 0
    A[1000:2000, 3] = A[::7, 1] = A[:, 5] = np.nan
    kept = ~np.isnan(A[:, :5]).any(axis=1)
    p = rq.pca(lazy(A, (1000, 6)), weights=w, missing="drop")
    rest = A[kept, :5] - 1e6
    s = np.linalg.svd(np.sqrt(w[kept, None]) * (rest - np.average(rest, 0, w[kept])), compute_uv=False)
    assert p.rows == kept.sum()
    assert_allclose(p.singular_values, s, rtol=1e-12)


def test_the_samples_of_a_wide_matrix_are_guessed_too(sketched):
    X = correlated(6000, 20).T
    s = np.linalg.svd(X - X.mean(axis=0), compute_uv=False)
    assert_allclose(rq.pca(lazy(X, (20, 1000)), 19).singular_values, s[:19], rtol=1e-12)
    assert not sketched


@pytest.mark.parametrize("row", [0, 999, 1000, 2500, 5999])
@pytest.mark.parametrize("known", [True, False])
def test_a_bad_entry_is_placed_whether_or_not_it_is_sampled(row, known):
    A = correlated(6000, 6)
    A[row, 2] = np.nan
    X = lazy(A, (1000, 6))
    X = X if known else X[da.ones(6000, dtype=bool, chunks=1000)]
    for call in (rq.summarize, lambda X: rq.qr(X, basis="orthonormal").R.compute()):
        with pytest.raises(ValueError, match=f"a NaN at row {row}, column 2"):
            call(X)


def _results(X, b):
    f = rq.qr(X, basis="orthonormal")
    return [*dask.compute(f.Q, f.R), rq.lstsq(X, b).x.compute(), rq.summarize(X, b).regress().coef]


@pytest.mark.parametrize("m", [6, 70])
def test_bits_depend_on_neither_the_scheduler_nor_the_loader(m, client, tmp_path):
    A, b = LATE["one huge row"](m), normal(6000, 1)
    on_cluster = _results(lazy(A, (1000, m)), b)
    with dask.config.set(scheduler="synchronous"):
        from_files = _results(stored(A, tmp_path / "A", (1000, m)), b)
    with dask.config.set(scheduler=sending_everything):
        sent = _results(lazy(A, (1000, m)), b)
    for values in zip(on_cluster, from_files, sent, strict=True):
        assert len({value.tobytes() for value in values}) == 1


@pytest.mark.parametrize("earlier", ["runs", "plain tree"])
@pytest.mark.parametrize("until", ["merge.1.0", "Q/c/3/0"])
def test_a_stopped_run_goes_on_with_the_tree_that_it_began(earlier, until, tmp_path, monkeypatch):
    A = LATE["one huge row"](6)
    X = stored(A, tmp_path / "A", (1000, 6))
    with dask.config.set(scheduler="synchronous"):
        with monkeypatch.context() as then:
            if earlier == "plain tree":
                then.setattr(routes, "chains", lambda count, *_: groups.singles(count))
                then.setattr("rhqr_dask._methods.tree.tree_width", lambda m, dtype: 2)
            expected = rq.qr(X, basis="orthonormal").Q.compute()
            assert interrupted(rq.qr(X, basis="orthonormal"), tmp_path / "out", until=until)
        if earlier == "plain tree":
            monkeypatch.setattr("rhqr_dask._methods.tree.tree_width", lambda m, dtype: 2)
        Q, _ = assert_promises(A, rq.qr(X, basis="orthonormal").to_zarr(tmp_path / "out", resume=True))
    np.testing.assert_array_equal(Q, expected)


@pytest.mark.parametrize("least", [0.9, 1.1])
def test_the_check_is_on_the_least_eigenvalue_over_the_largest_row(least):
    cosine = 1 - least * guessing.FINE * np.hypot(1, 0.91)
    G = np.array([[1e-30, cosine * 1e5], [0, 1e40]])
    assert (guessing.checked_root(G, guessing.FINE) is not None) == (least > 1)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("margin", [guessing.FINE, guessing.COARSE])
def test_the_check_decides_as_the_eigenvalues_of_lapack_do(margin, dtype):
    X = with_spectrum(300, np.r_[np.ones(299), 0], dtype)
    G = X.conj().T @ X
    G /= np.sqrt(np.outer(G.diagonal(), G.diagonal())).real
    scale = np.geomspace(1e-100, 1e100, 300)
    passes = []
    for shift in margin * np.geomspace(0.9, 1.2, 12):
        unit = (G + shift * np.eye(300)) / (1 + shift)
        passes.append(np.linalg.eigvalsh(unit)[0] > margin * np.linalg.norm(unit, axis=1).max())
        assert (guessing.checked_root(np.triu(unit * scale * scale[:, None]), margin) is not None) == passes[-1]
    assert any(passes) and not all(passes)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize(("least", "by_gram"), [(1e-1, True), (1e-4, True), (1e-6, False), (0, False)])
def test_a_wide_sketch_of_single_precision_is_factored_by_its_gram_matrix_if_safe(least, by_gram, dtype, monkeypatch):
    calls = []
    monkeypatch.setattr(floor, "householder_r", lambda Z, plain=floor.householder_r: calls.append(Z) or plain(Z))
    W = with_spectrum(3000, np.r_[np.geomspace(1, 0.1, 255), least], dtype)
    f = rq.qr(lazy(W, (1500, 256))).persist()
    Q, _ = assert_promises(W, f)
    assert (not calls) == by_gram
    assert orthogonality(f.sketch(Q).compute()) * least <= 3


@pytest.mark.parametrize("noise", [1, 1e-3, 1e-4, 1e-5, 1e-7, 0])
def test_fits_to_many_single_precision_columns_keep_their_residual_however_small(noise, sketched):
    A = correlated(3600, 210, np.float32)
    b = wide(A) @ np.ones(210)
    b += noise * b.std() * normal(3600, 1, seed=5)[:, 0]
    x, (squares,), *_ = rq.lstsq(lazy(A, (900, 210)), b).compute()
    expected = exactly(A, b)
    assert_allclose(x, expected, rtol=0, atol=1e-8 * np.abs(expected).max())
    assert_allclose(squares**0.5, np.linalg.norm(b - A @ expected), rtol=1e-6, atol=100 * EPS * np.linalg.norm(b))
    assert not sketched


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_stacked_triangles_of_many_columns_have_the_qr_of_lapack(dtype):
    triangles = [np.linalg.qr(correlated(1500 + 100 * i, 520, dtype), mode="r") for i in range(3)]
    blocks, R = growing.stacked_qr(triangles)
    assert all(np.array_equal(block, np.triu(block)) for block in blocks)
    assert orthogonality(Q := np.concatenate(blocks)) <= 100
    assert backward_error(np.concatenate(triangles), Q, R) <= 30


@pytest.mark.parametrize("m", [3, 64, 70])
@pytest.mark.parametrize("count", [0, 1, 2, 90])
def test_sums_in_a_frame_give_the_triangle_of_lapack(m, count):
    rows, weights = correlated(1500, m + count - 1), np.exp(normal(1500, 1)[:, 0])
    shift = rows.mean(axis=0)
    whole = np.sqrt(weights)[:, None] * np.c_[np.ones(1500), rows - shift]
    (start,) = running.starts(whole[::2], m, guessing.FINE)
    R, y, norms = start.grown(Tile(rows, shift, weights).cut(701), guessing.FINE).closed()
    Q, expected = np.linalg.qr(whole[:, :m])
    signs = np.sign(expected.diagonal())
    assert_allclose(np.c_[R, y], (Q * signs).T @ whole, atol=1e-11)
    assert_allclose(norms, np.linalg.norm(whole[:, m:] - Q @ (Q.T @ whole[:, m:]), axis=0), rtol=1e-11)


@pytest.mark.parametrize("size", [3e306, 1e307])
@pytest.mark.parametrize("rows", [200, 6000])
def test_a_b_whose_norm_overflows_is_an_error(size, rows):
    A = normal(6000, 4)
    with pytest.raises(ValueError, match=r"overflows float64.*Divide the input"):
        rq.summarize(lazy(A, (rows, 4)), size * A[:, 0])
