import dask.array as da
import numpy as np
import pandas
import pytest
import scipy.linalg
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn import linear_model

import rhqr_dask as rq
from tests.matrices import hard, normal, optdigits, with_spectrum
from tests.nist import NAMES, digits, exact_solution, nist
from tests.probes import counted, lazy

A = normal(3000, 5) * [1, 10, 0.1, 1, 3] + [0, 50, -2, 1, 0]
B = A @ normal(5, 3, seed=1) + normal(3000, 3, seed=2) + 7
WEIGHTS = np.exp(normal(3000, 1, seed=3)[:, 0])


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("repeats", "in_place", "pieces"), [(1, False, 1), (1, False, 3), (1000, False, 3), (2000, True, 7)]
)
def test_nist_within_a_digit_of_householder_qr(name, repeats, in_place, pieces):
    X, y, coef, stderr, r2 = nist(name)
    (n, m), attainable = X.shape, digits(exact_solution(X, y), coef)
    rows = np.repeat(np.arange(n), repeats) if in_place else np.tile(np.arange(n), repeats)
    X, y, stderr = X[rows], y[rows], stderr * np.sqrt((n - m) / (n * repeats - m))
    R = np.linalg.qr(np.c_[X, y], "r")
    errors = (
        abs(R[m, m]) / np.sqrt(len(X) - m) * np.linalg.norm(scipy.linalg.solve_triangular(R[:m, :m], np.eye(m)), axis=1)
    )
    peer = scipy.linalg.solve_triangular(R[:m, :m], R[:m, m]), errors, 1 - R[m, m] ** 2 / np.sum(R[1:, m] ** 2)

    own = rq.summarize(lazy(X, (len(X) // pieces, -1)), y)
    fit, plain = own.regress(columns=range(1, m)), own.regress(intercept=False)
    assert (fit.rank, plain.rank) == (m - 1, m)
    for found in [
        (np.r_[fit.intercept, fit.coef], np.r_[fit.intercept_stderr, fit.stderr], fit.r2),
        (plain.coef, plain.stderr, plain.r2),
    ]:
        for ours, theirs, certified, most in zip(found, peer, (coef, stderr, r2), (attainable, 15, 15), strict=True):
            # On Filip, digits beyond those that the rounded data leave are chance.
            assert (
                digits(ours, certified) >= min(digits(theirs, certified), attainable if name == "Filip" else most) - 1
            )


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("weights", [None, WEIGHTS, np.where(WEIGHTS > 1, WEIGHTS, 0)])
@pytest.mark.parametrize("columns", [None, [3, 0], [-1]])
def test_it_follows_statsmodels(intercept, weights, columns):
    fit = rq.summarize(lazy(A, (700, 2)), B, weights=weights).regress(intercept=intercept, columns=columns)
    X = A if columns is None else A[:, columns]
    for j in range(3):
        peer = sm.WLS(B[:, j], sm.add_constant(X) if intercept else X, 1 if weights is None else weights).fit()
        assert_allclose(fit.coef[:, j], peer.params[intercept:], rtol=1e-9)
        assert_allclose(fit.stderr[:, j], peer.bse[intercept:], rtol=1e-10)
        assert_allclose(fit.covariance[j], peer.cov_params()[intercept:, intercept:], rtol=1e-8)
        assert_allclose(
            [fit.intercept[j], fit.intercept_stderr[j]], np.array([peer.params[0], peer.bse[0]]) * intercept
        )
        assert_allclose([fit.r2[j], fit.sigma[j] ** 2], [peer.rsquared, peer.scale], rtol=1e-9)
        assert_allclose(fit.predict(A)[:, j], peer.fittedvalues, atol=1e-9)
    assert_allclose(fit.predict(X), fit.predict(A))


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("rows", [3, 3000])
def test_ridge_follows_scikit_learn_and_the_sandwich_formula(intercept, rows):
    X, y, w = A[:rows], B[:rows, 0], WEIGHTS[:rows]
    fit = rq.summarize(X, y, weights=w).regress(intercept=intercept, ridge=30)
    peer = linear_model.Ridge(30, fit_intercept=intercept, solver="svd").fit(X, y, w)
    assert_allclose(np.r_[fit.coef, fit.intercept], np.r_[peer.coef_, peer.intercept_], rtol=1e-9)
    X = (X - intercept * np.average(X, 0, w)) * np.sqrt(w)[:, None]
    P = np.linalg.solve(X.T @ X + 30 * np.eye(5), X.T)
    freedom = rows - intercept - np.trace(2 * P @ X - P @ X @ P @ X)
    assert_allclose(fit.covariance, w @ (y - peer.predict(A[:rows])) ** 2 / freedom * P @ P.T, rtol=1e-7)


@pytest.mark.parametrize("name", ["duplicates", "zero columns", "constant columns", "all equal", "one-hot", "rank 5"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("offset", [0, 100])
def test_any_rank_gives_the_solution_of_least_norm(name, dtype, offset):
    exact = hard(name, 3000, 24) + offset
    X, y = exact.astype(dtype), exact @ np.ones(24) + normal(3000, 1, seed=9)[:, 0]
    U, s, Vh = np.linalg.svd(exact - exact.mean(axis=0), full_matrices=False)
    rank = (s > 1e-6).sum()
    fit = rq.summarize(lazy(X, (1000, 24)), y).regress()
    assert fit.rank == rank and "not unique" in repr(fit)
    assert_allclose(fit.coef, Vh[:rank].T @ (U[:, :rank].T @ y / s[:rank]), atol=1e-4 if dtype == "f4" else 1e-9)


def test_optdigits():
    X, y = optdigits()
    fit, peer = rq.summarize(X, y).regress(), linear_model.LinearRegression().fit(X, y)
    assert fit.rank == 61
    assert_allclose(fit.coef, peer.coef_, atol=1e-10)


def test_no_normal_equations():
    X = with_spectrum(20_000, np.geomspace(1, 1e-10, 12))
    assert_allclose(rq.summarize(lazy(X, (3000, 12)), X @ np.ones(12)).regress(intercept=False).coef, 1, rtol=1e-5)


@pytest.mark.parametrize(("dtype", "mean"), [("f4", 1e5), ("f8", 1e14)])
def test_a_large_mean_costs_no_digits(dtype, mean):
    X = (normal(5000, 3) + mean).astype(dtype)
    exact = X.astype(float) - mean
    fit = rq.summarize(lazy(X, (700, 3)), exact @ [1, 2, 3]).regress()
    assert_allclose(fit.coef, [1, 2, 3], rtol=1e-13)
    assert_allclose(fit.predict(X), exact @ [1, 2, 3], atol=1e-5 if dtype == "f4" else 1e-12)


def test_complex_data():
    X, y = normal(900, 3, complex) + 2j, normal(900, 1, complex, 1)[:, 0]
    fit, ones = rq.summarize(lazy(X, 200), y).regress(), np.c_[np.ones(900), X]
    x, (squares,), _, _ = np.linalg.lstsq(ones, y)
    covariance = squares / 896 * np.linalg.inv(ones.conj().T @ ones)
    assert_allclose(np.r_[fit.intercept, fit.coef], x)
    assert_allclose(fit.covariance, covariance[1:, 1:])
    assert_allclose(fit.intercept_stderr**2, covariance[0, 0].real)


def test_column_scales_do_not_matter():
    scale = np.logspace(-150, 150, 5)
    fit, plain = (rq.summarize(lazy(X, 700), B[:, 0]).regress() for X in (A * scale, A))
    assert_allclose([fit.coef * scale, fit.stderr * scale], [plain.coef, plain.stderr], rtol=1e-10)


def test_one_read_and_none_for_the_models(client, tmp_path):
    table, log = counted(da.from_array(np.c_[A, B[:, 0], WEIGHTS], chunks=(500, 7)), tmp_path)
    s = rq.summarize(table[:, :5], table[:, 5], weights=table[:, 6])
    assert log.reads() == 1
    s.regress(ridge=1).predict(table[:, :5]), s.pca(2).transform(table[:, :5])
    assert log.reads() == 0
    assert (s.rows, s.columns) == (3000, None)
    assert_allclose(s.mean, np.average(A, 0, WEIGHTS))


@given(st.lists(st.integers(0, 60), max_size=5), st.booleans())
def test_any_split_gives_the_result_of_one_read(cuts, weighted):
    w = np.where(WEIGHTS > 0.5, WEIGHTS, 0)[:60] if weighted else np.ones(60)
    parts = [rq.summarize(A[rows], B[rows], weights=w[rows]) for rows in np.split(np.arange(60), sorted(cuts))]
    merged, whole = sum(parts).regress(), rq.summarize(A[:60], B[:60], weights=w).regress()
    assert merged.rows == 60
    for name in ("coef", "intercept", "stderr", "r2"):
        assert_allclose(getattr(merged, name), getattr(whole, name), rtol=1e-10)


@pytest.mark.slow
def test_a_thousand_updates():
    """The mean drifts, one column is a sum of others, and one is constant."""
    X = normal(5000, 3) + np.linspace(1e6, 1e6 + 50, 5000)[:, None] * [1, 0, 0]
    X = np.c_[X, X[:, 1] + X[:, 2], np.full(5000, 0.1)]
    y = X[:, :3] @ [1, 2, 3] + normal(5000, 1, seed=1)[:, 0]
    s, whole = rq.summarize(X[:0], y[:0]), rq.summarize(X, y)
    for rows in np.split(np.arange(5000), 1000):
        s = s.update(X[rows], y[rows])
    fit, peer = s.regress(), whole.regress()
    assert (s.rows, fit.rank, peer.rank) == (5000, 3, 3)
    assert_allclose([fit.coef, fit.stderr], [peer.coef, peer.stderr], rtol=1e-12, atol=1e-15)
    assert_allclose(s.pca(3).singular_values, whole.pca(3).singular_values, rtol=1e-13)


@pytest.mark.parametrize("mean", [1e6, 1.7e9, 1e12, 1e14])
@pytest.mark.parametrize("position", [0, 2, 4])
@pytest.mark.parametrize("phase", [1, 1j], ids=["real", "complex"])
def test_a_large_mean_beside_dependent_columns_costs_no_digits(mean, position, phase):
    """The column holds whole numbers, so the mean is added exactly, and moves only the intercept."""
    dummies = np.eye(4)[np.random.default_rng(0).integers(4, size=2000)] * phase
    small = np.insert(dummies, position, np.round(8 * normal(2000, 1)[:, 0]), axis=1)
    y = small @ [1, 2, 3, 4, 5] + normal(2000, 1, seed=1)[:, 0]
    fit = rq.summarize(small + mean * np.eye(5)[position], y).regress()
    inverse = np.linalg.pinv(small - small.mean(axis=0), rcond=1e-9)
    assert fit.rank == 4
    assert_allclose(fit.coef, inverse @ (y - y.mean()), rtol=0, atol=1e-12)
    assert_allclose(fit.stderr, fit.sigma * np.linalg.norm(inverse, axis=1), rtol=1e-12)
    assert f"'x{position}'" not in repr(fit).splitlines()[-1]


@pytest.mark.parametrize("mean", [0, 1.7e9, 1e14])
@pytest.mark.parametrize("where", ["x", "y"])
@pytest.mark.parametrize("constant", ["dummies", "two sets", "column", "complex"])
def test_a_large_mean_costs_no_digits_if_the_columns_form_the_intercept(mean, where, constant):
    rng = np.random.default_rng(0)
    one, two = np.eye(4)[rng.integers(4, size=2000)], np.eye(3)[rng.integers(3, size=2000)]
    D = {"dummies": one, "two sets": np.c_[one, 5 * two], "column": np.full((2000, 1), 0.1), "complex": one * (1 + 2j)}
    D = D[constant]
    x, y = np.round(8 * normal(2000, 2)).T
    small, y = np.c_[x, D], y + 3 * x
    large = np.c_[x + mean * (where == "x"), D], y + mean * (where == "y")
    fit = rq.summarize(lazy(large[0], (300, -1)), large[1]).regress(intercept=False)
    # The mean moves the coefficients along those that form a constant, and leaves the residuals as they are.
    inverse = np.linalg.pinv(small, rcond=1e-9)
    ones = np.r_[0, np.linalg.pinv(D, rcond=1e-9).sum(axis=1)]
    moved = inverse - np.outer(ones, inverse[0]) * mean * (where == "x")
    residuals = y - small @ (inverse @ y)
    freedom = 2000 - np.linalg.matrix_rank(small)
    assert 2000 - fit.rank == freedom and ("dependent" in repr(fit)) == (constant == "two sets")
    assert_allclose(fit.coef, moved @ y + ones * mean * (where == "y"), rtol=1e-11)
    assert_allclose(fit.stderr, np.linalg.norm(residuals) / freedom**0.5 * np.linalg.norm(moved, axis=1), rtol=1e-12)
    assert_allclose(
        fit.robust(*large).stderr, (2000 / freedom) ** 0.5 * np.linalg.norm(moved * residuals, axis=1), rtol=1e-12
    )


def test_summaries_with_other_columns_are_refused():
    frame = pandas.DataFrame(np.c_[A, B], columns=list("abcdexyz"))
    s = rq.summarize(frame[list("abx")], "x")
    for other, b, message in [
        (frame[list("cax")], "x", r"\('a', 'b'\), and the other 2 columns \('c', 'a'\)"),
        (frame[list("abcx")], "x", "the other 3 columns"),
        (A[:, :2], B[:, 0], "without names"),
        (frame[list("aby")], "y", r"\('x'\), and that of the other 1 column \('y'\)"),
        (frame[list("ab")], None, "the other 0 columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            s + rq.summarize(other, b)
        with pytest.raises(ValueError, match=message):
            s.update(other, b)
    assert s.rows == 3000


@pytest.mark.parametrize("where", ["A", "b", "weights"])
def test_missing_entries(where):
    data = {"A": A.copy(), "b": B.copy(), "weights": WEIGHTS.copy()}
    data[where].reshape(3000, -1)[[1234, *range(2000, 2900)], -1] = np.nan
    data["A"], kept = lazy(data["A"], (400, 2)), np.r_[:1234, 1235:2000, 2900:3000]
    with pytest.raises(ValueError, match=f"{where} has a NaN at row (1234|2[048]00).*missing='drop'"):
        rq.summarize(**data)
    fit, peer = (
        rq.summarize(**data, missing="drop").regress(),
        rq.summarize(A[kept], B[kept], weights=WEIGHTS[kept]).regress(),
    )
    assert fit.rows == len(kept)
    assert_allclose([fit.coef, fit.stderr], [peer.coef, peer.stderr], rtol=1e-10)
    assert np.isnan(fit.predict(data["A"]).compute()[1234]).all() == (where == "A")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rq.summarize(A, B, weights=np.r_[WEIGHTS[1:], -1]), "weights has a negative number at row 2999"),
        (lambda: rq.summarize(A, B, weights=B), "one real number for each row"),
        (lambda: rq.summarize(A, B[1:]), "b has 2999 rows"),
        (lambda: rq.summarize(A * np.inf, B, missing="drop"), "an infinity at row 0"),
        (lambda: rq.summarize(A, missing="skip"), "'raise', 'drop'"),
        (lambda: rq.summarize(A).regress(), r"summarize\(A, b\)"),
        (lambda: rq.summarize(A, B).regress(ridge=-1), "ridge must be"),
        (lambda: rq.summarize(A, B).regress(columns=["a"]), "positions from 0 to 4"),
        (lambda: rq.summarize(A, B).regress(columns=[1, 1]), "twice"),
        (lambda: rq.summarize(A, B, weights=0 * WEIGHTS).regress(), "weights are all zero"),
        (lambda: rq.summarize(A * np.nan, B, missing="drop").regress(), "no rows"),
        (lambda: rq.summarize(A, B).regress().predict(A[:, :3]), "X has 3 columns"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_fit_prints_as_a_table_with_escaped_names():
    frame = pandas.DataFrame({"<img src=x>": A[:, 0], "two\n\x1b[2J": A[:, 1], "y&": 2 * A[:, 0] + B[:, 0] % 1e-9})
    s = rq.summarize(frame, "y&")
    fit = s.regress()
    lines = repr(fit).splitlines()
    assert lines[0].startswith("Fit of y&: 3,000 rows, R^2 1")
    assert lines[1].split() == ["coef", "stderr", "t", "p", "2.5%", "97.5%"]
    assert len(lines) == 5 and lines[3].split()[:3] == ["<img", "src=x>", "2"] and "\x1b" not in repr(fit) + repr(s)
    for html in (fit._repr_html_(), s._repr_html_()):
        assert "&lt;img src=x&gt;" in html and "<img" not in html and "y&amp;" in html
