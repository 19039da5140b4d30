"""Rounding is charged to the rows that carry it, and a column that is left out is never known exactly."""

import numpy as np
import pandas
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rhqr_dask as rq
from tests.matrices import normal
from tests.probes import lazy

# Times near 1.7e9 that lie closer together than float32 can tell.
A = normal(3000, 3) * [1, 30, 1] + [0, 1.7e9, 5]
Y = (A - [0, 1.7e9, 0]) @ [1, 0.5, -2] + normal(3000, 1, seed=1)[:, 0]


def lapack(X, y, weights=None):
    """Householder QR is accurate row by row, with heavy rows first and the columns pivoted."""
    order = np.argsort(-(weights := np.ones(len(y)) if weights is None else weights), kind="stable")
    roots = np.sqrt(weights[order])
    Q, R, pivots = scipy.linalg.qr(
        roots[:, None] * np.c_[X - X[order[0]], np.ones(len(X))][order], mode="economic", pivoting=True
    )
    return scipy.linalg.solve_triangular(R, Q.T @ (roots * y[order]))[np.argsort(pivots)][:-1]


@pytest.mark.parametrize("rows", [0, 1, 300, 30_000])
@pytest.mark.parametrize("first", [False, True])
def test_a_batch_in_single_precision_does_not_coarsen_the_others(rows, first, tmp_path):
    X, y = np.resize(A, (rows, 3)).astype(np.float32), np.resize(Y, rows).astype(np.float32)
    parts = [rq.summarize(A, Y), rq.summarize(X, y)]
    s = sum(parts[::-1] if first else parts)
    fit = rq.open_zarr(s.to_zarr(tmp_path) and tmp_path).update(X[:0], y[:0]).regress()
    assert fit.rank == 3 and fit.predict(A).dtype == np.float64
    assert_allclose(fit.coef, lapack(np.r_[A, X], np.r_[Y, y]), rtol=1e-10)


@pytest.mark.parametrize("rows", [0, 1, 3000])
def test_rows_in_double_precision_do_not_make_rounding_noise_a_column(rows):
    """The third column is the sum of the others, but for the rounding of each batch."""
    X = normal(3000, 2) @ [[1, 0, 1], [0, 1, 1]]
    s = rq.summarize(X.astype(np.float32), Y).update(X[:rows], Y[:rows])
    assert s.regress().rank == 2 and abs(s.regress().coef).max() < 5


@pytest.mark.parametrize("heavy", [1e10, 1e20, 1e40, 1e200])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("route", ["one read", "an update"])
def test_a_heavy_row_hides_no_column(heavy, dtype, route):
    X, weights = (normal(3000, 3) + 5).astype(dtype), np.ones(3000)
    weights[2999 if route == "an update" else 1234] = heavy
    if route == "an update":
        s = rq.summarize(X[:-1], Y[:-1]).update(X[-1:], Y[-1:], weights=weights[-1:])
    else:
        s = rq.summarize(lazy(X, (400, 3)), Y, weights=weights)
    fit = s.regress()
    assert fit.rank == 3 and (fit.stderr > 0.01).all()
    assert_allclose(fit.coef, lapack(X.astype(float), Y, weights), rtol=max(np.finfo(dtype).eps, 1e-10))


@given(st.integers(0, 30), st.integers(1, 2), st.sampled_from([np.float32, np.float64]), st.booleans())
def test_weights_do_not_change_the_rank(exponent, count, dtype, dependent):
    X = normal(200, 3, seed=exponent) @ (
        np.diag([1, 1, 0]) + np.eye(3)[:, ::-1] * [0, 0, 1] / 3 if dependent else np.eye(3)
    )
    weights = np.where(np.arange(200) % 90 < 1, 10.0**exponent, 1) if count > 1 else np.r_[10.0**exponent, np.ones(199)]
    if count > 1:  # several heavy rows leave the light ones only what double precision holds beside them
        weights = np.minimum(weights, 1e20)
    assert rq.summarize(X.astype(dtype), Y[:200], weights=weights).regress().rank == 3 - dependent


def test_a_column_that_is_left_out_has_no_error_and_is_named():
    table = pandas.DataFrame({"x": A[:, 0], "one": 1.0, "time": A[:, 1].astype(np.float32), "y": Y})
    plain = rq.summarize(table, "y").regress()
    for fit in (plain, plain.robust(table)):
        assert (fit.coef[1:] == 0).all() and np.isfinite(fit.to_frame()[:2]).all(axis=None)
        assert np.isnan([fit.stderr[1:], fit.pvalues[1:], *fit.conf_int()[1:], *fit.covariance[:, 1:]]).all()
        assert repr(fit).splitlines()[4].split() == ["one", "0"] and "rounding varies in them: 'one', 'time'" in repr(
            fit
        )


@pytest.mark.parametrize(
    ("target", "expected"), [(np.float64, np.float64), (np.int64, np.float64), (np.float32, np.float32)]
)
def test_predictions_have_the_precision_of_the_target(target, expected):
    X = np.round(normal(500, 2) * 9).astype(np.float32)
    y = (X @ np.array([2.0, 3]) + (1.7e9 if expected is np.float64 else 0)).astype(target)
    found = rq.summarize(X, y).regress().predict(X).compute()
    assert found.dtype == expected
    assert_allclose(found, y, rtol=0, atol=1e-5)
