"""For the tests of verify=True: a matrix that defeats a sketch, and the figures as NumPy finds them."""

import numpy as np

import rhqr_dask as rq
from tests.checks import backward_error, eps, wide
from tests.matrices import normal
from tests.probes import lazy


def defeating(n, m, rows, **options):
    """Each column is mostly a vector that the Psi of these options, for chunks of these rows, turns into zero."""
    W = normal(n, m)
    Psi = rq.qr(lazy(W, (rows, m)), **options).sketch(np.eye(n)).compute()
    unseen = normal(n, 1, seed=1)[:, 0]
    unseen -= Psi.T @ np.linalg.solve(Psi @ Psi.T, Psi @ unseen)
    return W + 30 * unseen[:, None]


def _loss(Q):
    """|Q^H Q - I| from sums in extended precision. One BLAS product of all rows can be off by more than the loss."""
    Q = Q.astype(np.clongdouble)
    return np.abs(np.linalg.eigvalsh((Q.conj().T @ Q - np.eye(Q.shape[1])).astype(complex))).max(initial=0)


def assert_measured(W, f):
    """The stored figures are those of the stored Q and R. Sums in double precision are right to a few of its eps."""
    Q, R = f.compute()
    found = f.measured
    close = {"rtol": 1e-9, "atol": 8 * np.finfo(float).eps}
    assert isinstance(found, rq.Diagnostics) and found.ok
    np.testing.assert_allclose(found.cond, np.linalg.cond(wide(Q)) if Q.size else 1, rtol=1e-12)
    np.testing.assert_allclose(found.orthogonality_loss, _loss(Q), **close)
    np.testing.assert_allclose(found.backward_error, backward_error(W, Q, R) * eps(Q), rtol=1e-6, atol=2e-16)
    if f.basis == "sketch-orthonormal":
        Z = f.sketch(wide(Q)).compute()
        np.testing.assert_allclose(found.sketch_orthogonality_loss, _loss(Z), **close)
    else:
        assert found.sketch_orthogonality_loss is None
